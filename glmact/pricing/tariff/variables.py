"""The rating variables of a tariff: their kinds, their bins, and how a formula writes them."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.axes import as_levels, log_shift
from glmact.core.expression import Expression
from glmact.core.factors import Levels, factor_values
from glmact.core.formula import unquoted
from glmact.core.smooth_design import declared_order
from glmact.core.types import FloatArray, IntArray

#: A variable with no more values than this can have a relativity for each, beside its curve.
MOST_VALUES = 256
#: With fewer values than this, the curve can follow each by itself.
_FEW_STEPS = 10
#: The most bins along each variable of a term, by the number of variables in it.
_BINS = {1: MOST_VALUES, 2: 48, 3: 24, 4: 12}
#: In a pair, a number with no more values than this keeps them all, so that a break can be exact.
_WHOLE_IN_PAIR = 100
MAX_ORDER = max(_BINS)


@dataclass(frozen=True, eq=False)
class Bins:
    """A variable in bins, which are the finest bands or groups of levels that a term may use.

    ``marks`` holds the value at which each bin starts, or its level. ``is_whole`` says that no bin
    holds two values; if one does in a factor, it is the last, and holds the smallest levels.
    """

    codes: IntArray
    marks: list[Any]
    centres: FloatArray
    is_ordered: bool
    is_whole: bool

    @property
    def count(self) -> int:
        return len(self.marks)


class Variable:
    """A rating variable on the fitted rows.

    Attributes
    ----------
    values : list
        Its distinct values or levels, in order; ``codes`` are the rows' places among them.
    is_ordered : bool
        Whether it gets a curve. A number with two values is a flag, and so a factor.
    log : bool
        Whether it is so skewed that the curve is better drawn against its log.
    """

    def __init__(
        self, expression: Expression, value: Any, index: pd.Index, volume: FloatArray
    ) -> None:
        # Spelt as s() will spell it, since a result names its terms so.
        self.code = code = ast.unparse(ast.parse(expression.code, mode="eval"))
        self.label = unquoted(code)
        self.columns = expression.columns
        found = as_levels(code, value, index)
        self.codes = found.codes
        self.values = list(found.levels)
        self.is_number = not isinstance(factor_values(code, value, index), Levels)
        has_order = self.is_number or declared_order(value) is not None
        self.is_ordered = has_order and len(self.values) > 2
        self.volume: FloatArray = np.bincount(self.codes, volume).astype(float)
        self.positions = np.array(self.values if self.is_number else range(len(self.values)), float)
        self.log = self.is_ordered and self.is_number and self._is_skewed()
        self._bins: dict[int, Bins] = {}

    def _is_skewed(self) -> bool:
        if self.positions[0] < 0:
            return False
        skewness = _skewness(self.positions, self.volume)
        logs = np.log(self.positions + log_shift(self.positions))
        return skewness > 1 and abs(_skewness(logs, self.volume)) < skewness / 2

    @property
    def is_scale(self) -> bool:
        """Whether it is a scale of many steps, each with rows enough for a relativity."""
        count = len(self.values)
        return self.is_ordered and _FEW_STEPS <= count <= min(MOST_VALUES, len(self.codes) / 10)

    def bins(self, order: int) -> Bins:
        """Return the bins for a term of ``order`` variables."""
        if order not in self._bins:
            count = len(self.values)
            is_main_factor = order == 1 and not self.is_ordered
            is_exact = order == 2 and self.is_ordered and count <= _WHOLE_IN_PAIR
            self._bins[order] = self._binned(count if is_main_factor or is_exact else _BINS[order])
        return self._bins[order]

    def _binned(self, most: int) -> Bins:
        is_whole = len(self.values) <= most
        if is_whole:
            place: IntArray = np.arange(len(self.values))
            marks = self.values
        elif self.is_ordered:
            place, marks = self._bands(most)
        else:
            largest = np.sort(np.argsort(-self.volume, kind="stable")[: most - 1])
            place = np.full(len(self.values), most - 1)
            place[largest] = np.arange(most - 1)
            marks = [*(self.values[at] for at in largest), None]
        centres = np.bincount(place, self.volume * self.positions) / np.bincount(place, self.volume)
        return Bins(place[self.codes], marks, centres, self.is_ordered, is_whole)

    def _bands(self, most: int) -> tuple[IntArray, list[Any]]:
        """Band the values, more finely at the ends, where the unusual risks are."""
        shares = np.sin(np.linspace(0, np.pi / 2, most + 1)[1:-1]) ** 2
        below = (np.cumsum(self.volume) - self.volume / 2) / self.volume.sum()
        starts = np.unique(np.clip(np.searchsorted(below, shares), 1, len(below) - 1))
        breaks = self.positions[starts]
        if self.is_number:
            breaks = np.minimum(_round_breaks(breaks, self.positions), self.positions[-1])
        band = np.searchsorted(breaks, self.positions, side="right")
        used, place = np.unique(band, return_inverse=True)
        marks = [self.values[0], *(breaks[used[1:] - 1].tolist())]
        if not self.is_number:
            marks[1:] = [self.values[int(at)] for at in marks[1:]]
        return place, marks


def _skewness(values: FloatArray, weights: FloatArray) -> float:
    deviations = values - np.average(values, weights=weights)
    second, third = (np.average(deviations**power, weights=weights) for power in (2, 3))
    return float(third / second**1.5)


def _round_breaks(breaks: FloatArray, values: FloatArray) -> FloatArray:
    """Round each break as far as the distance to its neighbours allows."""
    gaps = np.diff(np.r_[values[0], breaks, np.inf])
    digits = np.ceil(-np.log10(np.minimum(gaps[:-1], gaps[1:]) / 2)).astype(int)
    return np.unique(
        [round(float(one), int(count)) for one, count in zip(breaks, digits, strict=True)]
    )


def literal(value: Any) -> str:
    """Write a break or a level as a formula can hold it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return repr(int(value))
    return repr(value if isinstance(value, str | int | float) else str(value))


def curve_code(variables: Sequence[Variable], codes: Sequence[str] | None = None) -> str:
    """Write a curve, a surface or a curve for each level, in the variables or in ``codes``."""
    names = [variable.code for variable in variables] if codes is None else list(codes)
    logs = [variable.log for variable in variables if variable.is_ordered]
    if not variables[-1].is_ordered:
        names[-1] = f"by={names[-1]}"
    if any(logs):
        names.append("log=True" if all(logs) else f"log={logs}")
    return f"s({', '.join(names)})"
