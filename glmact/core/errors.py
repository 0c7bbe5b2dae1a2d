"""Errors and warnings, and helpers to word them."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from types import FrameType

from glmact.core.types import FloatArray


class GlmactError(ValueError):
    """The data or the arguments do not allow the result that was asked for."""


class ConvergenceError(GlmactError):
    """An iterative fit found no solution.

    ``drift`` is the last change in each row's linear predictor, where the solver knows it.
    """

    def __init__(self, message: str, drift: FloatArray | None = None) -> None:
        super().__init__(message)
        self.drift = drift


class UndefinedError(GlmactError, AttributeError):
    """The model does not define this statistic; ``hasattr`` reports it as absent."""


class GlmactWarning(UserWarning):
    """The result stands, but rests on something the user should know."""


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside glmact, and its level for ``warnings.warn``."""
    frame = sys._getframe(1)
    level = 1
    inside = ("glmact", "functools", "contextlib")
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in inside:
        frame = frame.f_back
        level = level + 1
    return frame, level


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GlmactWarning)
        yield caught


def warn(message: str) -> None:
    """Issue a `GlmactWarning` that points at the user's own line."""
    warnings.warn(message, GlmactWarning, stacklevel=user_frame()[1])


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a message, and count the rest."""
    rest = iter(items)
    shown = ", ".join(str(item) for item in islice(rest, most))
    more = sum(1 for _ in rest)
    return f"{shown} and {more:,} more" if more else shown


def named(noun: str, items: Iterable[object]) -> str:
    """Return, say, ``row 3`` or ``rows 3, 7``."""
    items = list(items)
    return f"{noun}{'s' if len(items) != 1 else ''} {listing(items)}"


def counted(count: int, noun: str) -> str:
    """Return, say, ``1 row`` or ``2,000 rows``."""
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or lists them."""
    by_lower = {str(item).lower(): repr(item) for item in known}
    close = get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]}?"
    return f"Choose from {listing(by_lower.values(), 12)}."
