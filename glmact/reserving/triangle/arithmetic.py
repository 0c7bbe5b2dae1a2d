"""Sums, differences, products and ratios of triangles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.data import numbers
from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray
from glmact.reserving.triangle.grid import Grid
from glmact.reserving.triangle.timeline import Timeline

_SPACING = ("steps", "start", "dev_months", "first_age")


def same_spacing(one: Timeline, other: Timeline) -> bool:
    """Whether two timelines agree on their dates and ages, as far as both know them."""
    pairs = ((getattr(one, name), getattr(other, name)) for name in _SPACING)
    is_same = all(None in pair or pair[0] == pair[1] for pair in pairs)
    return is_same and one.latest_fraction == other.latest_fraction


def _reach(triangle: Grid) -> int:
    """Return the latest diagonal; one without a value still counts if the triangle is that wide."""
    return max(triangle.latest_diagonal, triangle.shape[1] - 1)


def require_alike(one: Grid, other: Grid, names: tuple[str, str] = ("One", "the other")) -> None:
    """Refuse two triangles that differ in their origins, ages or valuation."""
    labels = [[str(origin) for origin in side.origins] for side in (one, other)]
    is_spaced_alike = same_spacing(one.timeline, other.timeline)
    is_valued_alike = _reach(one) == _reach(other)
    if labels[0] == labels[1] and is_spaced_alike and is_valued_alike and one.shape == other.shape:
        return
    remedy = "Bring them to one valuation with at(), and to one grain with to_grain()."
    if labels[0] != labels[1] and labels[0][-1] == labels[1][-1]:
        remedy = "If one starts later, give it the other's older origins with padded_to()."
    elif labels[0] == labels[1] and is_spaced_alike and is_valued_alike:
        remedy = "Build both with the same development periods."
    raise GlmactError(
        f"The two triangles must cover the same periods. {names[0]} has {one.describe()}; "
        f"{names[1]} has {other.describe()}. {remedy}"
    )


def _joint_timeline(one: Timeline, other: Timeline) -> Timeline:
    known: dict[str, Any] = {
        name: getattr(other, name) for name in _SPACING if getattr(one, name) is None
    }
    return replace(
        one,
        **known,
        note=" ".join(dict.fromkeys([one.note, other.note])).strip(),
        in_months=one.in_months or other.in_months,
        interpolated=one.interpolated or other.interpolated,
        shares_exposure=one.shares_exposure or other.shares_exposure,
    )


def _apply(operation: np.ufunc, left: Any, right: Any) -> FloatArray:
    """Work cell by cell; a ratio to zero is unknown, and so is missing."""
    with np.errstate(all="ignore"):
        values = np.asarray(operation(left, right))
    if operation is np.divide:
        values = np.where(right == 0, np.nan, values)
    if np.isinf(values).any():
        raise GlmactError("The amounts overflow. Give them in a larger unit.")
    if np.isnan(values).all():
        raise GlmactError("No cell of the result has a value: each is missing or a ratio to zero.")
    return values


class Arithmetic(Grid):
    """The operators of a `Triangle`."""

    # These make numpy and pandas leave ``number * triangle`` to the triangle.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def _with_triangle(self, other: Grid, operation: np.ufunc) -> Self:
        require_alike(self, other)
        is_sum = operation in (np.add, np.subtract)
        # Increments that follow a missing one are known, though their running totals are not.
        cumulative = not is_sum or self.is_cumulative or other.is_cumulative
        cells = [
            side.cumulative_values if cumulative else side.incremental_values
            for side in (self, other)
        ]
        timeline = _joint_timeline(self.timeline, other.timeline)
        exposure = None
        if self.exposure_values is not None and other.exposure_values is not None:
            if np.array_equal(self.exposure_values, other.exposure_values, equal_nan=True):
                exposure = self.exposure_values
                if operation is np.add:
                    timeline = replace(timeline, shares_exposure=True)
            elif is_sum:
                exposure = operation(self.exposure_values, other.exposure_values)
        return type(self)(
            _apply(operation, *cells),
            timeline,
            cumulative=cumulative,
            exposure=exposure,
            basis=self.basis if is_sum and self.basis == other.basis else None,
            keep_width=True,
        )

    def _by_origin(self, given: Mapping[Any, Any] | pd.Series) -> FloatArray:
        """Return values keyed by origin as a column."""
        if isinstance(given, pd.Series) and given.index.name in ("dev", "months"):
            raise GlmactError("The values are by development period. Give them by origin.")
        by_label = {str(label): value for label, value in given.items()}
        if len(by_label) < len(given):
            raise GlmactError("An origin is given more than once. Give one value an origin.")
        wanted = [by_label.get(str(origin), np.nan) for origin in self.origins]
        values = numbers(pd.DataFrame(index=self.origins), wanted, "values by origin")
        if (absent := np.isnan(values) & (self.ages > 0)).any():
            raise GlmactError(f"There is no value for {named('origin', self.origins[absent])}.")
        return values[:, None]

    def _combine(self, other: Any, operation: np.ufunc, *, reflected: bool = False) -> Self:
        if isinstance(other, Grid):
            return self._with_triangle(other, operation)
        operand: Any
        if isinstance(other, Mapping | pd.Series):
            operand = self._by_origin(other)
        elif isinstance(other, int | float | np.number):
            operand = check_number("A number to combine with a triangle", other)
        else:
            raise GlmactError(
                "A triangle combines with another Triangle, a number, or a dict or Series by "
                f"origin, and not with a {type(other).__name__}."
            )
        is_scaling = operation is np.multiply or (operation is np.divide and not reflected)
        is_linear = is_scaling or (operation is not np.divide and not np.any(operand))
        cumulative = self.is_cumulative or not is_linear
        cells = self.cumulative_values if cumulative else self.incremental_values
        sides = (operand, cells) if reflected else (cells, operand)
        return type(self)(
            _apply(operation, *sides),
            self.timeline,
            cumulative=cumulative,
            exposure=self.exposure_values,
            basis=self.basis if is_linear else None,
            keep_width=True,
        )

    def __add__(self, other: Any) -> Self:
        return self._combine(other, np.add)

    def __radd__(self, other: Any) -> Self:
        return self._combine(other, np.add, reflected=True)

    def __sub__(self, other: Any) -> Self:
        return self._combine(other, np.subtract)

    def __rsub__(self, other: Any) -> Self:
        return self._combine(other, np.subtract, reflected=True)

    def __mul__(self, other: Any) -> Self:
        return self._combine(other, np.multiply)

    def __rmul__(self, other: Any) -> Self:
        return self._combine(other, np.multiply, reflected=True)

    def __truediv__(self, other: Any) -> Self:
        return self._combine(other, np.divide)

    def __rtruediv__(self, other: Any) -> Self:
        return self._combine(other, np.divide, reflected=True)

    def __neg__(self) -> Self:
        return self._combine(-1, np.multiply)
