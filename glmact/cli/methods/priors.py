"""Bornhuetter-Ferguson, Benktander and Cape Cod."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.core.errors import GlmactError
from glmact.reserving import Benktander, BornhuetterFerguson, CapeCod, ChainLadder, Triangle

_PATTERN = ("pattern", "average", "latest", *TAIL_OPTIONS[:-1])
_PRIOR = ("loss_ratio", "prior", "prior_cv", "prior_correlation", *_PATTERN)


def _with_pattern(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    if chosen := {key: options.pop(key) for key in ("average", "latest") if key in options}:
        if options.get("pattern") == "additive":
            raise GlmactError(f"--{next(iter(chosen))} does not apply to --pattern additive.")
        options["pattern"] = ChainLadder(triangle, **chosen)
    return with_tail(method, triangle, **options)


def _numbers(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a number, or one for each origin with commas between, not {text!r}"
        ) from None
    return values if len(values) > 1 else values[0]


METHODS: Methods = {
    "bornhuetter-ferguson": (partial(_with_pattern, BornhuetterFerguson), _PRIOR),
    "benktander": (partial(_with_pattern, Benktander), ("iterations", *_PRIOR)),
    "cape-cod": (partial(_with_pattern, CapeCod), ("trend", "decay", *_PATTERN)),
}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    priors = "for bornhuetter-ferguson and benktander"
    add("--loss-ratio", type=_numbers, metavar="X[,X...]", help=f"{priors}: times --exposure")
    add("--prior", type=_numbers, metavar="X[,X...]", help=f"{priors}: expected ultimates")
    add(
        "--prior-cv",
        type=float,
        metavar="X",
        help="the priors' relative error (default: estimated)",
    )
    add("--prior-correlation", type=float, metavar="X", help="between origins (default: 0)")
    add("--iterations", type=int, metavar="N", help="for benktander (default: 2)")
    add("--trend", type=float, metavar="RATE", help="for cape-cod: yearly, such as 0.03")
    add("--decay", type=float, metavar="X", help="for cape-cod: from 0 to 1 (default: 1)")
    add("--pattern", choices=["chainladder", "additive"], help="for those three methods")
