"""Errors and warnings, and helpers to word them."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from difflib import get_close_matches
from itertools import islice
from types import FrameType
from typing import Any

from glmact.core.types import FloatArray

#: Held while a file is parsed or a report is drawn. pandas and matplotlib save and restore the
#: process's warning filters and settings as they work, which overlapping threads would scramble.
SHARED_SETTINGS = threading.RLock()

_HELD: ContextVar[list[warnings.WarningMessage] | None] = ContextVar("held", default=None)
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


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
    """Collect this thread's `GlmactWarning`s in place of showing them.

    Unlike ``warnings.catch_warnings``, it changes nothing that other threads see.

    Yields
    ------
    list of warnings.WarningMessage
    """
    caught: list[warnings.WarningMessage] = []
    token = _HELD.set(caught)
    try:
        yield caught
    finally:
        _HELD.reset(token)


class _ByThread(type):
    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(kind, _SILENCED.get()) and not issubclass(kind, GlmactWarning)


class _Silenced(Warning, metaclass=_ByThread):
    """The category of whatever the thread that warns has silenced."""


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Ignore other libraries' warnings, in this thread alone.

    ``warnings.catch_warnings`` saves and restores the filters, so threads that overlap leave each
    other's behind. This adds one filter, which is inert in other threads, and takes it out again.

    Parameters
    ----------
    *categories : subclasses of Warning
        By default all of them. A `GlmactWarning` is never silenced: see `held_warnings`.
    """
    rule = ("ignore", None, _Silenced, None, 0)
    filters: Any = warnings.filters
    token = _SILENCED.set(_SILENCED.get() + (categories or (Warning,)))
    filters.insert(0, rule)
    try:
        yield
    finally:
        _SILENCED.reset(token)
        with suppress(ValueError):  # the block reset the filters
            filters.remove(rule)


def warn(message: str) -> None:
    """Issue a `GlmactWarning` that points at the user's own line."""
    frame, level = user_frame()
    held = _HELD.get()
    if held is None:
        warnings.warn(message, GlmactWarning, stacklevel=level)
    else:
        where = frame.f_code.co_filename, frame.f_lineno
        held.append(warnings.WarningMessage(GlmactWarning(message), GlmactWarning, *where))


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
