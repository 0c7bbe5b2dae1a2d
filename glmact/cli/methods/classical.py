"""The chain ladder and the reserving GLM."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.cli.methods.practice import TAIL_OPTIONS, with_tail
from glmact.families import QuasiLikelihood
from glmact.reserving import ChainLadder, ReserveGLM, Triangle
from glmact.reserving.glm import CROSS_CLASSIFIED


def _glm(
    triangle: Triangle, formula: str = CROSS_CLASSIFIED, power: float | None = None, **options: Any
) -> ReserveGLM:
    return ReserveGLM(
        formula, triangle, None if power is None else QuasiLikelihood(power), **options
    )


#: Each method's estimator, and the options that are passed to it when given.
METHODS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "chainladder": (
        partial(with_tail, ChainLadder),
        ("average", "latest", "last_sigma", "exclude", *TAIL_OPTIONS),
    ),
    "glm": (_glm, ("formula", "power", "horizon", "negative_periods", "exclude")),
}


def _cell(text: str) -> tuple[str, int]:
    origin, _, dev = text.rpartition(":")
    if not origin or not dev.isdecimal():
        raise argparse.ArgumentTypeError(f"give ORIGIN:DEV, such as 1982:7, not {text!r}")
    return origin, int(dev)


def add_arguments(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--formula",
        help=f"for glm and loglinear (default: {CROSS_CLASSIFIED!r}); it is run as Python",
    )
    add("--power", type=float, help="for glm: the variance power (default: 1)")
    add(
        "--horizon",
        type=int,
        metavar="DEV",
        help="for glm and loglinear: forecast up to this period",
    )
    add(
        "--negative-periods",
        choices=["error", "signed"],
        help="for glm: fit periods of negative sum",
    )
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
