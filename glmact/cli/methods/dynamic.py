"""The dynamic model."""

from typing import Any

from glmact.cli.methods import Group, Methods
from glmact.cli.methods.tails import TAIL_OPTIONS, with_tail
from glmact.core.errors import GlmactError
from glmact.reserving import DynamicReserve, Triangle
from glmact.reserving.methods.dynamic.tail import CASE


def _dynamic(paid: Triangle, **options: Any) -> Any:
    if options.get("tail") != CASE:
        return with_tail(DynamicReserve, paid, **options)
    for name in options.keys() & set(TAIL_OPTIONS[1:]):
        raise GlmactError(f"--{name.replace('_', '-')} does not apply to --tail case.")
    return DynamicReserve(paid, **options)


METHODS: Methods = {"dynamic": (_dynamic, TAIL_OPTIONS)}


def add_arguments(group: Group) -> None:
    """Add nothing: the model's options are shared with other methods."""
