"""Bornhuetter-Ferguson, Benktander, Cape Cod and the Munich chain ladder; and the tail options."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from glmact.cli.methods import READING
from glmact.core.errors import GlmactError
from glmact.io import read_triangle
from glmact.reserving import (
    Benktander,
    BornhuetterFerguson,
    CapeCod,
    ChainLadder,
    MunichChainLadder,
    Tail,
    Triangle,
)

TAIL_OPTIONS = ("tail", "tail_first", "tail_periods", "tail_se", "tail_sigma")
_PATTERN = ("pattern", "average", "latest", *TAIL_OPTIONS[:-1])
_PRIOR = ("loss_ratio", "prior", "prior_cv", "prior_correlation", *_PATTERN)


def with_tail(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    """Build an estimator, gathering the tail's options into a `Tail`."""
    details = {key[5:]: options.pop(key) for key in TAIL_OPTIONS[1:] if key in options}
    if "tail" in options:
        options["tail"] = Tail(options["tail"], **details)
    elif details:
        raise GlmactError(f"--tail-{next(iter(details))} needs --tail.")
    return method(triangle, **options)


def _with_pattern(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    if chosen := {key: options.pop(key) for key in ("average", "latest") if key in options}:
        if options.get("pattern") == "additive":
            raise GlmactError(f"--{next(iter(chosen))} does not apply to --pattern additive.")
        options["pattern"] = ChainLadder(triangle, **chosen)
    return with_tail(method, triangle, **options)


def _munich(
    paid: Triangle,
    incurred: str | None = None,
    incurred_value: str | None = None,
    incurred_sheet: str | None = None,
    last_sigma: str = "mack",
    valuation: str | None = None,
    **reading: Any,
) -> MunichChainLadder:
    if incurred is None:
        raise GlmactError("--method munich needs the incurred triangle, as --incurred FILE.")
    try:
        second = read_triangle(
            incurred,
            cumulative=paid._given_cumulative,
            value=incurred_value,
            sheet=incurred_sheet,
            **reading,
        )
        second = second if valuation is None else second.at(valuation)
    except GlmactError as error:
        raise GlmactError(
            f"In --incurred (see --incurred-value and --incurred-sheet): {error}"
        ) from None
    return MunichChainLadder(paid, second, last_sigma=last_sigma)


#: Each method's estimator, and the options that are passed to it when given.
METHODS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "bornhuetter-ferguson": (partial(_with_pattern, BornhuetterFerguson), _PRIOR),
    "benktander": (partial(_with_pattern, Benktander), ("iterations", *_PRIOR)),
    "cape-cod": (partial(_with_pattern, CapeCod), ("trend", "decay", *_PATTERN)),
    "munich": (_munich, ("incurred", "incurred_value", "incurred_sheet", "last_sigma", *READING)),
}


def _numbers(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a number, or one for each origin with commas between, not {text!r}"
        ) from None
    return values if len(values) > 1 else values[0]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.replace("-", "_")


def add_arguments(group: argparse._ArgumentGroup) -> None:
    add, priors = group.add_argument, "for bornhuetter-ferguson and benktander"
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
    add(
        "--tail",
        type=_number_or_name,
        metavar="TAIL",
        help="for those three and chainladder: a factor, exponential or inverse-power",
    )
    add("--tail-first", type=int, metavar="STEP", help="fit the tail's curve from this step")
    add("--tail-periods", type=int, metavar="N", help="the tail's length (default: 100)")
    add("--tail-se", type=_number_or_name, metavar="X", help="the tail factor's error, or curve")
    add("--tail-sigma", type=float, metavar="X", help="for chainladder: the tail's sigma")
    add("--incurred", metavar="FILE", help="for munich: incurred amounts, cumulative if FILE's are")
    add("--incurred-value", metavar="COLUMN", help="their column")
    add("--incurred-sheet", metavar="NAME", help="their sheet")
