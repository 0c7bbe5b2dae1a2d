"""The Munich chain ladder."""

from functools import partial

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.chain_ladder import with_selections
from glmact.cli.methods.tails import TAIL_OPTIONS, number_or_name
from glmact.reserving import MunichChainLadder

_OPTIONS = ("incurred", "last_sigma", "sigma", "incurred_tail", *TAIL_OPTIONS)
METHODS: Methods = {"munich": (partial(with_selections, MunichChainLadder), _OPTIONS)}


def add_arguments(group: Group) -> None:
    text = "the tail of incurred claims; --tail is that of paid"
    group.add_argument("--incurred-tail", type=number_or_name, metavar="TAIL", help=text)
