"""What the fitted data say of each rating variable: its values, its range and its base."""

import ast
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.axes import BandAxis
from glmact.core.data import column
from glmact.core.expression import Expression
from glmact.core.factors import combine, to_levels
from glmact.core.frame import ModelFrame
from glmact.core.types import FloatArray, IntArray
from glmact.pricing.rating.table import significant

#: A numeric column with more distinct values than these is taken to be continuous.
_DISCRETE = 300
_MOST_HINTS = 5_000


def _scalars(value: Any, depth: int = 2) -> Iterator[Any]:
    """Yield the numbers and texts in one of the user's variables."""
    if isinstance(value, str | int | float | np.number):
        yield value
    elif depth and isinstance(value, Mapping | pd.Series):
        yield from _scalars(list(value.keys()), depth)
    elif depth and isinstance(value, list | tuple | set | range | np.ndarray | pd.Index):
        for item in value if len(value) <= _MOST_HINTS else ():
            yield from _scalars(item, depth - 1)


def constants(expressions: Iterable[Expression]) -> tuple[FloatArray, list[str]]:
    """Return the numbers and the texts that some expressions name, which the data may lack."""
    found: list[Any] = []
    for expression in expressions:
        nodes = ast.walk(ast.parse(expression.code, mode="eval"))
        found += [node.value for node in nodes if isinstance(node, ast.Constant)]
        for value in expression.outside.values():
            found += _scalars(value.ravel() if isinstance(value, np.ndarray) else value)
    numbers = np.array([x for x in found if isinstance(x, int | float | np.number)], dtype=float)
    numbers = numbers[np.abs(numbers) < 1e100]
    return np.unique(np.r_[numbers, -numbers]), sorted({x for x in found if isinstance(x, str)})


class Variable:
    """A column of the fitted rows.

    Parameters
    ----------
    name : str
    frame : ModelFrame
    volume : array
        Each row's exposure, or zero for a row that may not be the base.
    """

    def __init__(self, name: str, frame: ModelFrame, volume: FloatArray) -> None:
        self.name = name
        self._frame = frame
        self._volume = volume
        given = column(frame.data, name) if name in frame.data else frame.argument(name, "offset")
        self.values = given.reset_index(drop=True)
        self.is_numeric = self.values.dtype.kind in "iuf"
        predictors = [e for c, e in frame.expressions.items() if c not in frame.formula.responses]
        readers = [expression for expression in predictors if name in expression.columns]
        #: Whether the formula itself says what a missing value means.
        self.is_filled = bool(readers) and all(name not in e.required for e in readers)

    @cached_property
    def codes(self) -> IntArray:
        """Each row's place among the distinct values, in their own order with missing ones last."""
        if self.is_numeric:
            return np.asarray(pd.factorize(self.values, sort=True, use_na_sentinel=False)[0])
        known = self.values.notna().to_numpy()
        levels = to_levels(self.name, self.values[known], self.values.index[known])
        codes = np.full(len(known), len(levels.levels))
        codes[known] = levels.codes
        return codes

    @cached_property
    def examples(self) -> IntArray:
        """A row that holds each distinct value."""
        return combine([self.codes], len(self.codes))[1]

    @cached_property
    def numbers(self) -> FloatArray:
        """The distinct values of a numeric column, in order."""
        values = self.values.to_numpy(dtype=float)[self.examples]
        return np.asarray(values[np.isfinite(values)])

    @property
    def is_whole(self) -> bool:
        return bool(np.all(self.numbers == np.round(self.numbers)))

    @cached_property
    def typical(self) -> FloatArray:
        """Numbers that show where the data lie: all of them, or round ones and the commonest."""
        if len(self.numbers) <= _DISCRETE:
            return self.numbers
        quantiles = significant(np.quantile(self.numbers, np.linspace(0, 1, 101)), 3)
        counts = np.bincount(self.codes)
        commonest = np.argsort(-counts, kind="stable")[:20]
        repeated = self.examples[commonest[counts[commonest] > 1]]
        found = np.r_[quantiles, self.values.to_numpy(dtype=float)[repeated]]
        return np.unique(found[np.isfinite(found)])

    @cached_property
    def base(self) -> pd.Series:
        """The base value, as a column of one row: the level or band of the largest exposure.

        A continuous variable has no such value, and takes a round one near its weighted median.
        """
        volume = self._volume * self.values.notna().to_numpy()
        if self.is_numeric:
            bands = self._bands()
            volume = volume * (bands == _largest(np.bincount(bands, volume)))
        totals = np.bincount(self.codes, volume)
        if not self.is_numeric or len(self.numbers) <= _DISCRETE or totals.max() > totals.sum() / 4:
            return self.values.iloc[[self.examples[_largest(totals)]]]
        numbers = self.values.to_numpy(dtype=float)[self.examples]
        median = numbers[np.searchsorted(np.cumsum(totals), totals.sum() / 2)]
        low, high = numbers[totals > 0][[0, -1]]
        rounded = (float(f"{median:.{digits}g}") for digits in range(2, 18))
        value = next(
            x for x in rounded if low <= x <= high and abs(x - median) <= (high - low) / 20
        )
        return pd.Series([value], name=self.name).astype(self.values.dtype)

    def _bands(self) -> IntArray:
        """Number the combinations of the factors that are made of this column alone."""
        design = self._frame.design
        own = [code for code in design.levels if design.expressions[code].columns == [self.name]]
        codes = [self._frame.values[code] for code in own]
        for smooth in design.smooths:
            (axis, *others) = smooth.axes
            if not others and isinstance(axis, BandAxis) and axis.columns == [self.name]:
                codes.append(
                    axis.locate(smooth.evaluate(self._frame.data)[0], self._frame.data.index)
                )
        return combine(codes, len(self.values))[0]


def _largest(totals: FloatArray | IntArray) -> int:
    """Return the first of the largest, so that rounding in a sum breaks no tie."""
    return int(np.argmax(totals >= totals.max() * (1 - 1e-12)))
