"""Checks of the arguments that users pass in."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, listing, named
from glmact.core.types import BoolArray, FloatArray, IntArray


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of ``choices``."""
    choices = list(choices)
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        raise GlmactError(
            f"{name}={value!r} is not known. Choose from {listing(map(repr, choices), 20)}."
        )


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return an argument that must be a whole number within bounds."""
    number = isinstance(value, int | float | np.integer | np.floating)
    whole = number and not isinstance(value, bool) and float(value).is_integer()  # type: ignore[arg-type]
    count = int(value) if whole else None  # type: ignore[call-overload]
    if count is None or count < least or (most is not None and count > most):
        bounds = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise GlmactError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(count)


def check_number(
    name: str, value: object, low: float = -np.inf, high: float = np.inf, *, closed: bool = False
) -> float:
    """Return an argument that must be a finite number between bounds (``closed``: or on one)."""
    number = np.nan
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        number = float(value)
    if not np.isfinite(number) or not (low <= number <= high if closed else low < number < high):
        above, below = ("at least", "at most") if closed else ("above", "below")
        bounds = [
            f" {word} {end:g}" for word, end in ((above, low), (below, high)) if np.isfinite(end)
        ]
        raise GlmactError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")
    return number


def check_probability(name: str, value: object) -> FloatArray:
    """Return one or more probabilities, each strictly between 0 and 1."""
    try:
        levels = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        levels = np.asarray(np.nan)
    if not np.all((levels > 0) & (levels < 1)):
        raise GlmactError(f"{name} must lie between 0 and 1 (0.995 for 99.5%), not {value!r}.")
    return levels


def as_numbers(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> FloatArray:
    """Return a number or array within closed bounds; an infinity may pass, a NaN may not."""
    try:
        given = np.asarray(value)
        values = np.asarray(given if given.dtype.kind in "iufO" else np.nan, dtype=float)
    except (TypeError, ValueError):
        values = np.asarray(np.nan)
    wrong = ~((values >= low) & (values <= high))
    if wrong.any():
        bounds = f" of at least {low:g}" if np.isfinite(low) else ""
        bounds = f" from {low:g} to {high:g}" if np.isfinite(high) else bounds
        shown = float(values[wrong][0]) if values.ndim else value
        raise GlmactError(f"{name} must be a number{bounds}, not {shown!r}.")
    return values


def unwrap(values: Any) -> Any:
    """Return a float for a single value, and an array otherwise."""
    return float(values) if np.ndim(values) == 0 else np.asarray(values)


def check_layer(attachment: Any, limit: Any) -> tuple[float, float]:
    """Return a layer's attachment point and width, which may be infinite."""
    unlimited = isinstance(limit, float) and limit == np.inf
    return (
        check_number("attachment", attachment, 0, closed=True),
        np.inf if unlimited else check_number("limit (the layer's width, or inf)", limit, 0),
    )


def optional_layer(attachment: Any, limit: Any) -> tuple[float, float] | None:
    """Return a layer if one is given."""
    if (attachment is None) != (limit is None):
        raise GlmactError("A layer needs both an attachment and a limit (its width, or inf).")
    return None if attachment is None else check_layer(attachment, limit)


def amounts(name: str, value: Any) -> FloatArray:
    """Return a number or an array as floats; infinities pass, text and NaN do not."""
    try:
        values = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise GlmactError(f"{name} must hold numbers, not {type(value).__name__}.") from None
    if np.isnan(values).any():
        raise GlmactError(f"{name} holds a missing value. Correct or remove it.")
    return values


def vector(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> FloatArray:
    """Return one or more finite numbers from ``low`` to ``high``, as a new vector."""
    values = np.atleast_1d(amounts(name, value))
    if values.ndim != 1 or not len(values):
        raise GlmactError(f"{name} must be a vector of numbers, not of shape {values.shape}.")
    wrong = ~np.isfinite(values) | (values < low) | (values > high)
    if wrong.any():
        bounds = f" and at least {low:g}" if np.isfinite(low) else ""
        bounds += f" and at most {high:g}" if np.isfinite(high) else ""
        raise GlmactError(
            f"{name} must be finite{bounds}, but is {values[wrong][0]:g} at "
            f"{named('position', np.flatnonzero(wrong))}."
        )
    return values


def aligned(**columns: FloatArray) -> list[FloatArray]:
    """Repeat single values to the common length of the vectors."""
    if len({len(values) for values in columns.values()} - {1}) > 1:
        lengths = ", ".join(f"{name} has {len(values):,}" for name, values in columns.items())
        raise GlmactError(f"Give one value a policy, or one for all: {lengths}.")
    return [values.copy() for values in np.broadcast_arrays(*columns.values())]


def check_same_rows(**columns: Any) -> None:
    """Refuse Series that are labelled differently, since they would be matched by position."""
    series = [(name, one) for name, one in columns.items() if isinstance(one, pd.Series)]
    for name, one in series[1:]:
        if not one.index.equals(series[0][1].index):
            raise GlmactError(
                f"The index of {name} does not match that of {series[0][0]}. Reindex it, or pass "
                "an array (.to_numpy()) to match by position."
            )


def whole_numbers(name: str, value: Any, most: int) -> tuple[IntArray, BoolArray]:
    """Return counts as integers, and which were counts at all; the others become zero."""
    values = amounts(name, value)
    valid = np.isfinite(values) & (values >= 0) & (values == np.floor(values))
    if np.any(valid & (values > most)):
        raise GlmactError(f"{name} must be at most {most:,}, not {values[valid].max():,.0f}.")
    return np.where(valid, values, 0).astype(np.int64), valid


def like_input(values: FloatArray) -> Any:
    """Return a float for a single value, and the array otherwise."""
    return float(values) if np.ndim(values) == 0 else values


def either(name: str, value: Any, other_name: str, other: Any) -> Any:
    """Return an argument that has two names, of which at most one may be given."""
    if value is not None and other is not None:
        raise GlmactError(f"Give {name} or {other_name}, not both: they mean the same.")
    return other if value is None else value
