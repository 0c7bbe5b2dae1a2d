"""A smooth term applied to data: its axes, and its columns on any rows."""

from collections.abc import Mapping, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmact.core.axes import Axis, BandAxis, CurveAxis, LevelAxis, OrderedAxis, as_levels, matching
from glmact.core.checks import vector
from glmact.core.coded import CodedColumns, identity, row_product
from glmact.core.errors import GlmactError, named
from glmact.core.expression import Expression, unboxed
from glmact.core.factors import Levels, combine, factor_values, lookalike_note
from glmact.core.smooth_formula import SmoothTerm
from glmact.core.types import FloatArray, IntArray

#: The default number of knots: of a curve, of a curve for each level, and along a surface's side.
CURVE_KNOTS = 30
LEVEL_KNOTS = 12
SURFACE_KNOTS = 8
FUSED_BANDS = 100


#: The values of the variables that have been read from some rows, which terms can share.
Known = dict[str, Levels | FloatArray]


def _read_all(expressions: list[Expression], data: pd.DataFrame, known: Known | None) -> list[Any]:
    known = {} if known is None else known
    for item in expressions:
        if item.code not in known:
            known[item.code] = factor_values(item.code, item.evaluate(data), data.index)
    return [known[item.code] for item in expressions]


class SmoothDesign:
    """The basis of a smooth term, learned from the fitted rows.

    It is the product of its axes' bases, with the last varying fastest. A credibility table has a
    column for each cell that the data hold, and one more for all the others.

    Attributes
    ----------
    notes : list of str
        What looks like a fault in the data or in the term.
    """

    def __init__(
        self,
        term: SmoothTerm,
        expressions: Mapping[str, Expression],
        data: pd.DataFrame,
        known: Known | None = None,
    ) -> None:
        self.term = term
        self.notes: list[str] = []
        own = [expressions[code] for code in term.variables]
        values = _read_all(own, data, known)
        self.axes = tuple(
            self._learn_axis(at, expression, values[at], data) for at, expression in enumerate(own)
        )
        self.cells: IntArray | None = None
        self.width = prod(axis.width for axis in self.axes)
        if term.kind == "credibility":
            self.cells = np.sort(pd.unique(self._cell_numbers(values, data.index)))
            self.width = len(self.cells) + 1

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return [f"{self.term.name}[{at}]" for at in range(self.width)]

    def evaluate(self, data: pd.DataFrame, known: Known | None = None) -> list[Any]:
        """Return each axis' values on some rows."""
        return _read_all([axis.expression for axis in self.axes], data, known)

    def encode(self, values: Sequence[Any], index: pd.Index) -> CodedColumns:
        """Return the columns at each axis' values."""
        if self.cells is not None:
            place = pd.Index(self.cells).get_indexer(self._cell_numbers(values, index))
            return CodedColumns.of(np.where(place < 0, self.width - 1, place), identity(self.width))
        parts = [axis.encode(one, index) for axis, one in zip(self.axes, values, strict=True)]
        if len(parts) == 1:
            return CodedColumns.of(*parts[0])
        codes, example = combine([codes for codes, _ in parts], len(index))
        bases = [basis[own[example]] for own, basis in reversed(parts)]
        return CodedColumns.of(codes, sparse.csr_array(reduce(row_product, bases)))

    def zeros(self, size: int) -> CodedColumns:
        """Return columns of zeros."""
        return CodedColumns.of(np.zeros(size, dtype=np.intp), sparse.csr_array((1, self.width)))

    def _cell_numbers(self, values: Sequence[Any], index: pd.Index) -> IntArray:
        if self.width >= 2**62 and self.cells is None:
            raise GlmactError(f"{self.term.name} has too many cells. Band its numbers with split=.")
        codes = [axis.encode(one, index)[0] for axis, one in zip(self.axes, values, strict=True)]
        return np.asarray(np.ravel_multi_index(codes, [axis.width for axis in self.axes]))

    def _learn_axis(
        self, at: int, expression: Expression, found: Levels | FloatArray, data: pd.DataFrame
    ) -> Axis:
        term = self.term
        code = expression.code
        order = declared_order(expression.evaluate(data)) if isinstance(found, Levels) else None
        if not isinstance(found, Levels) and found.shape[1] != 1:
            raise GlmactError(f"In {term.code}, {code} must give one value for each row.")
        if term.kind == "credibility":
            return self._table_axis(expression, order, found, data.index)
        if term.by and at == len(term.variables) - 1:
            if not isinstance(found, Levels):
                raise GlmactError(
                    f"In {term.code}, by= takes a factor. Write by=C({code}) for a curve at each "
                    f"of its values, or s({term.variables[0]}, {code}) for a surface."
                )
            return self._level_axis(expression, found.levels, None)
        if not isinstance(found, Levels):
            return self._number_axis(at, expression, np.sort(pd.unique(found[:, 0])))
        if order is None and all(isinstance(level, int | float) for level in found.levels):
            order = tuple(sorted(found.levels))
        if order is None:
            raise GlmactError(
                f"In {term.code}, {code} is a factor with no order. If it holds numbers, convert "
                f"it. Otherwise give its order, as C({code}, levels=[...]) or an ordered "
                f"Categorical; or write s({code}, kind='credibility'), or s(x, by={code})."
            )
        positions = np.unique(found.recode(order)).astype(float)
        return OrderedAxis(order, self._number_axis(at, expression, positions))

    def _number_axis(self, at: int, expression: Expression, distinct: FloatArray) -> Axis:
        term = self.term
        if len(distinct) < 2:
            raise GlmactError(
                f"{expression.code} has a single value, so {term.code} has nothing to fit. "
                "Remove the term."
            )
        if term.kind == "fused":
            count = min(term.k[at] or FUSED_BANDS, len(distinct))
            starts = distinct[len(distinct) * np.arange(1, count) // count]
            return BandAxis(expression, starts, float(distinct[0]))
        is_surface = len(term.variables) - term.by > 1
        default = SURFACE_KNOTS if is_surface else LEVEL_KNOTS if term.by else CURVE_KNOTS
        given = term.knots[at]
        if given is None:
            knots = spread_knots(distinct, term.k[at] or default)
        else:
            knots = np.unique([*given, min(distinct[0], given[0]), max(distinct[-1], given[-1])])
        points = 30 if is_surface else 100
        return CurveAxis(
            expression, distinct, knots, beyond=term.beyond, log=term.log[at], points=points
        )

    def _table_axis(
        self,
        expression: Expression,
        order: tuple[Any, ...] | None,
        found: Levels | FloatArray,
        index: pd.Index,
    ) -> Axis:
        code = expression.code
        split = self.term.split.get(code)
        if split is None:
            return self._level_axis(expression, as_levels(code, found, index).levels, None)
        if not isinstance(found, Levels):
            breaks = np.unique(vector(f"The breaks of {code} in split=", split, -np.inf))
            return BandAxis(expression, breaks, float(found.min()))
        if order is None:
            return self._level_axis(expression, found.levels, split)
        self._note_absent(code, order, split)
        starts = np.array([order.index(level) for level in matching(order, split)], dtype=float)
        return OrderedAxis(order, BandAxis(expression, starts if len(starts) else np.zeros(1), 0))

    def _level_axis(
        self, expression: Expression, levels: tuple[Any, ...], apart: list[Any] | None
    ) -> Axis:
        self.notes += lookalike_note(expression.code, levels)
        self._note_absent(expression.code, levels, apart or [])
        return LevelAxis(expression, levels, apart)

    def _note_absent(self, code: str, levels: tuple[Any, ...], wanted: list[Any]) -> None:
        if absent := [repr(level) for level in wanted if not matching(levels, [level])]:
            self.notes.append(
                f"split= in {self.term.name} names {named('level', absent)} of {code}, which the "
                "data do not hold."
            )


def spread_knots(distinct: FloatArray, count: int) -> FloatArray:
    """Return knots at evenly spaced quantiles of some sorted values."""
    knots = np.quantile(distinct, np.linspace(0, 1, min(count, len(distinct))))
    # Values that differ only by rounding, as 0.3 and 0.1 + 0.2 do, would give a singular basis.
    is_apart = np.diff(knots) > 1e-9 * np.abs(knots[1:]) + 1e-13 * np.ptp(knots)
    kept = knots[np.r_[True, is_apart]]
    return np.concatenate([knots[:1], kept[1:-1], knots[-1:]])


def declared_order(value: Any) -> tuple[Any, ...] | None:
    """Return the levels of an ordered Categorical, or those given to ``C(x, levels=)``."""
    if hasattr(value, "contrast") and value.levels is not None:
        return tuple(value.levels)
    dtype = getattr(unboxed(value), "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return tuple(dtype.categories.tolist())
    return None
