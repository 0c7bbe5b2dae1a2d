"""The tail options, which several methods share."""

from collections.abc import Callable
from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.core.errors import GlmactError
from glmact.reserving import Tail, Triangle

TAIL_OPTIONS = ("tail", "tail_first", "tail_periods", "tail_se", "tail_sigma")


def with_tail(method: Callable[..., Any], triangle: Triangle, **options: Any) -> Any:
    """Build an estimator, gathering the tail's options into a `Tail`."""
    details = {key[5:]: options.pop(key) for key in TAIL_OPTIONS[1:] if key in options}
    if "tail" in options:
        options["tail"] = Tail(options["tail"], **details)
    elif details:
        raise GlmactError(f"--tail-{next(iter(details))} needs --tail.")
    return method(triangle, **options)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.replace("-", "_")


METHODS: Methods = {}


def add_arguments(group: Group) -> None:
    add = group.add_argument
    add(
        "--tail",
        type=_number_or_name,
        metavar="TAIL",
        help="for methods with factors: a factor, exponential or inverse-power",
    )
    add("--tail-first", type=int, metavar="STEP", help="fit the tail's curve from this step")
    add("--tail-periods", type=int, metavar="N", help="the tail's length (default: 100)")
    add("--tail-se", type=_number_or_name, metavar="X", help="the tail factor's error, or curve")
    add("--tail-sigma", type=float, metavar="X", help="for chainladder: the tail's sigma")
