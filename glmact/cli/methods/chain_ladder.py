"""The chain ladder."""

import argparse
from functools import partial

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.reserving import ChainLadder


def _cell(text: str) -> tuple[str, int]:
    origin, _, dev = text.rpartition(":")
    if not origin or not dev.isdecimal():
        raise argparse.ArgumentTypeError(f"give ORIGIN:DEV, such as 1982:7, not {text!r}")
    return origin, int(dev)


METHODS: Methods = {
    "chainladder": (
        partial(with_tail, ChainLadder),
        ("average", "latest", "last_sigma", "exclude", *TAIL_OPTIONS),
    ),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--exclude",
        type=_cell,
        action="append",
        metavar="ORIGIN:DEV",
        help="leave out this cell (glm, loglinear), or the link ratio from it (chainladder)",
    )
    add("--average", choices=["volume", "simple", "regression"], help="of link ratios")
    add("--latest", type=int, metavar="N", help="use the ratios of the latest N diagonals")
    add("--last-sigma", choices=["mack", "loglinear"], help="for chainladder and munich")
