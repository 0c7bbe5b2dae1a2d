"""Checks of the arrays that users pass in."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray, IntArray

_SUM_TOLERANCE = 1e-8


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


def _advice(name: str, value: Any) -> str:
    """Say what to pass in place of something that is no distribution."""
    if callable(getattr(value, "fit", None)):
        return "Call its fit() first."
    if hasattr(value, "predict"):
        return "For a regression, use PoissonGamma.from_fit(frequency, cost=...), and its total()."
    if name == "count":
        return "For a Poisson count, write scipy.stats.poisson(mean)."
    return "One such is scipy.stats.lognorm(1.5, scale=1000)."


def probabilities(name: str, value: Any) -> FloatArray:
    """Return the probabilities of 0, 1, 2 and so on, which must sum to one."""
    if not hasattr(value, "__len__") or isinstance(value, str | dict):
        raise GlmactError(
            f"{name} must be a frozen scipy.stats distribution or a vector of probabilities, "
            f"not {type(value).__name__}. {_advice(name, value)}"
        )
    values, index = vector(name, value), getattr(value, "index", None)
    if values.max() > 1 + _SUM_TOLERANCE:
        raise GlmactError(
            f"{name} must hold probabilities, but reaches {values.max():,.6g}. For observed "
            "values, write v, n = numpy.unique(observed, return_counts=True) and pass "
            "scipy.stats.rv_discrete(values=(v, n / n.sum()))."
        )
    if hasattr(index, "to_numpy") and not np.array_equal(np.asarray(index), np.arange(len(value))):
        raise GlmactError(
            f"{name} is read by position, but its index is not 0, 1, 2 and so on. Reindex it, "
            "or pass scipy.stats.rv_discrete(values=(amounts, probabilities))."
        )
    total = values.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise GlmactError(
            f"The probabilities of {name} sum to {total:.10g}, not 1. Add the missing tail to "
            "the last one, divide by the sum, or pass the distribution itself."
        )
    scaled: FloatArray = values[: np.flatnonzero(values)[-1] + 1] / total
    return scaled


def sums_by(codes: IntArray, values: FloatArray) -> FloatArray:
    """Add up the values that have each code."""
    return np.bincount(codes, values, 1).astype(float)


def like_input(values: FloatArray) -> Any:
    """Return a float for a single value, and the array otherwise."""
    return float(values) if np.ndim(values) == 0 else values


def parameters(frozen: Any) -> dict[str, float]:
    """Return the arguments of a frozen scipy.stats distribution by name, having checked them."""
    family = frozen.dist
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {**dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise GlmactError(
            f"The {family.name} distribution has an array of parameters. Give one distribution; "
            "sum_policies and PoissonGamma take many."
        )
    found = {name: float(value) for name, value in given.items()}
    with np.errstate(all="ignore"):
        if not np.isfinite(list(found.values())).all() or np.isnan(frozen.support()[0]):
            raise GlmactError(f"{describe(family.name, found)} has parameters out of range.")
    return found


def describe(name: str, values: dict[str, float]) -> str:
    """Write a law as, say, ``poisson(mu=3)``."""
    return f"{name}({', '.join(f'{key}={value:.6g}' for key, value in values.items())})"


def freeze(name: str, law: Any) -> Any:
    """Freeze a scipy.stats family that has no shape parameters; refuse one that has."""
    if not hasattr(law, "freeze"):
        return law
    if law.shapes:
        raise GlmactError(f"{name} needs its parameters: write {law.name}({law.shapes}).")
    return law.freeze()


def whole_numbers(name: str, value: Any, most: int) -> tuple[IntArray, BoolArray]:
    """Return counts as integers, and which were counts at all; the others become zero."""
    values = amounts(name, value)
    valid = np.isfinite(values) & (values >= 0) & (values == np.floor(values))
    if np.any(valid & (values > most)):
        raise GlmactError(f"{name} must be at most {most:,}, not {values[valid].max():,.0f}.")
    return np.where(valid, values, 0).astype(np.int64), valid
