"""Selecting factors."""

import argparse
from functools import partial
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.cli.reserving import values
from glmact.core.errors import GlmactError
from glmact.reserving import ChainLadder, Pattern, Triangle
from glmact.reserving.triangle.periods import GRAINS

AVERAGING = ("average", "latest", "drop_high", "drop_low", "exclude_calendar")
SELECTING = (*AVERAGING, "exclude", "factors", "credibility")
PATTERN_OPTIONS = ("pattern", "pattern_form", "pattern_grain")
LADDER_OPTIONS = (*SELECTING, *PATTERN_OPTIONS, "last_sigma", "sigma", "sigma_from", *TAIL_OPTIONS)
_FORMS = ("shares", "increments", "factors", "cumulative-factors")


def _cell(text: str) -> tuple[str, int | str]:
    origin, _, dev = text.rpartition(":")
    if not origin or not dev.removesuffix("m").isdecimal():
        raise argparse.ArgumentTypeError(f"give ORIGIN:DEV, such as 1982:7, not {text!r}")
    return origin, int(dev) if dev.isdecimal() else dev


def _pattern(text: str) -> Any:
    if text in ("chainladder", "additive"):
        return text
    if "=" not in text.replace(":", "="):
        raise argparse.ArgumentTypeError(
            f"give chainladder, additive, or shares by age such as 12=0.3,24=0.6,36=1, not {text!r}"
        )
    return values.numbers(text)


def _credibility(text: str) -> Any:
    return text if text == "estimate" else values.numbers(text)


def read_selections(options: dict[str, Any]) -> dict[str, Any]:
    """Return a method's options with a `Pattern` in place of the three options that give one."""
    options = dict(options)
    for name in options.keys() & {"factors", "sigma"}:
        if isinstance(options[name], float):  # the list of a triangle with one step
            options[name] = [options[name]]
    form = options.pop("pattern_form", None)
    grain = options.pop("pattern_grain", None)
    if isinstance(options.get("pattern"), dict):
        given = {(form or "shares").replace("-", "_"): options["pattern"], "grain": grain}
        options["pattern"] = Pattern.from_dict(given)
    elif form or grain:
        raise GlmactError("--pattern-form and --pattern-grain need --pattern AGE=X,AGE=X,...")
    return options


def with_selections(method: Any, triangle: Triangle, **options: Any) -> Any:
    """Build a chain ladder, or a method that takes its options."""
    if isinstance(options.get("pattern"), str):
        raise GlmactError("This method takes --pattern only as AGE=X,AGE=X,...")
    return with_tail(method, triangle, **read_selections(options))


METHODS: Methods = {"chainladder": (partial(with_selections, ChainLadder), LADDER_OPTIONS)}


def _add_by_step(group: Group, flag: str, text: str, read: Any = values.numbers) -> None:
    group.add_argument(flag, type=read, action=values.Merge, metavar="BY_STEP", help=text)


def add_common_arguments(group: Group) -> None:
    text = "of link ratios: volume (default), simple, regression or geometric"
    _add_by_step(group, "--average", text, values.names)
    _add_by_step(group, "--latest", "use the ratios of the latest so many diagonals")
    _add_by_step(group, "--factors", "selected factors, such as 12m=2.5,24m=1.4")


def add_arguments(group: Group) -> None:
    add = group.add_argument
    _add_by_step(group, "--drop-high", "drop so many of the highest ratios")
    _add_by_step(group, "--drop-low", "and of the lowest")
    add(
        "--exclude",
        type=_cell,
        action="append",
        metavar="ORIGIN:DEV",
        help="leave out the link ratio from this cell, or for glm and loglinear the cell",
    )
    add("--exclude-calendar", action="append", metavar="PERIOD", help="leave out this diagonal")
    add(
        "--pattern",
        type=_pattern,
        action=values.Merge,
        metavar="AGE=X,...",
        help="a benchmark by age in months; or, for methods with priors, additive",
    )
    add(
        "--pattern-form", choices=_FORMS, metavar="FORM", help=f"what it gives: {', '.join(_FORMS)}"
    )
    add("--pattern-grain", choices=list(GRAINS), help="the length of its origin periods")
    text = "the triangle's weight against the pattern, from 0 (default) to 1; or estimate"
    _add_by_step(group, "--credibility", text, _credibility)
    _add_by_step(group, "--sigma", "selected values of Mack's sigma")
    add("--last-sigma", choices=["mack", "loglinear"], help="for a step with one ratio")
    add("--sigma-from", choices=["all", "kept"], help="whether sigma counts dropped ratios")
