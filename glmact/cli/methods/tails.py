"""Tails, for the methods with factors."""

from collections.abc import Callable
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.core.errors import GlmactError
from glmact.reserving import Pattern, Tail, Triangle

TAIL_OPTIONS = (
    "tail",
    "tail_first",
    "tail_last",
    "tail_periods",
    "tail_attachment_age",
    "tail_decay",
    "tail_se",
    "tail_sigma",
)


def with_tail(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    """Build an estimator, gathering the tail's options into a `Tail`."""
    details = {key[5:]: options.pop(key) for key in TAIL_OPTIONS[1:] if key in options}
    if "tail" in options:
        options["tail"] = Tail(options["tail"], **details)
    elif details and isinstance(options.get("pattern"), Pattern):
        options["tail"] = Tail(options["pattern"], **details)
    elif details:
        raise GlmactError(f"--tail-{next(iter(details)).replace('_', '-')} needs --tail.")
    return method(triangle, **options)


def number_or_name(text: str) -> float | str:
    """Read a tail factor, or the name of a curve."""
    try:
        return float(text)
    except ValueError:
        return text.replace("-", "_")


METHODS: Methods = {}


def _step(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def add_common_arguments(group: Group) -> None:
    text = "a factor, or a curve: exponential, inverse-power or weibull"
    group.add_argument("--tail", type=number_or_name, metavar="TAIL", help=text)


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--tail-first",
        type=_step,
        metavar="STEP",
        help="fit the curve from this step, or age (36m)",
    )
    add("--tail-last", type=_step, metavar="STEP", help="and up to this one")
    add("--tail-periods", type=int, metavar="N", help="the tail's length (default: 100)")
    add("--tail-attachment-age", type=int, metavar="MONTHS", help="replace the factors from here")
    add("--tail-decay", type=float, metavar="X", help="each period's payment over the one before")
    add("--tail-se", type=number_or_name, metavar="X", help="the tail factor's error, or curve")
    add("--tail-sigma", type=float, metavar="X", help="Mack's sigma for the tail")
