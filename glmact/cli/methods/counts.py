"""Frequency-severity, disposal rates and Berquist-Sherman."""

from functools import partial

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.chain_ladder import AVERAGING, LADDER_OPTIONS, with_selections
from glmact.cli.methods.tails import TAIL_OPTIONS
from glmact.reserving import BerquistSherman, DisposalRate, FrequencySeverity

_RESTATING = ("incurred", "reported", "closed", "open_counts", "adjust", "trend", "interpolation")

METHODS: Methods = {
    "frequency-severity": (
        partial(with_selections, FrequencySeverity),
        ("counts", *AVERAGING, "factors", "sigma", *TAIL_OPTIONS),
    ),
    "disposal-rate": (DisposalRate, ("reported", "closed", "trend", "latest", "pool_from")),
    "berquist-sherman": (partial(with_selections, BerquistSherman), (*_RESTATING, *LADDER_OPTIONS)),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add("--adjust", choices=["settlement", "case", "both"], help="what berquist-sherman restates")
    add("--interpolation", choices=["exponential", "linear"], help="of its payments")
    add("--pool-from", type=int, metavar="MONTHS", help="for disposal-rate: one severity from here")
