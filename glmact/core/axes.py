"""The variables of smooth terms: how each is turned into a basis, and tabulated."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from glmact.core.coded import identity
from glmact.core.data import plain, refuse_rows
from glmact.core.errors import GlmactError, listing, named, warn
from glmact.core.expression import Expression
from glmact.core.factors import Levels, factor_values, to_levels
from glmact.core.formula import unquoted
from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix

#: A variable of no more values than this is tabulated at each of them.
_FEW_VALUES = 130


def read(code: str, values: Any, index: pd.Index) -> Levels | FloatArray:
    """Return an expression's values as levels or as numbers, unless that has been done."""
    is_read = isinstance(values, Levels) or (isinstance(values, np.ndarray) and values.ndim == 2)
    return values if is_read else factor_values(code, values, index)


class Axis(ABC):
    """One variable of a smooth term. Its basis functions sum to one at every value.

    Attributes
    ----------
    kind : {"curve", "bands", "levels"}
    width : int
        The number of basis functions.
    grid, labels : array
        The values at which the term is tabulated, and what the table calls them.
    """

    kind: str
    width: int
    grid: Any
    labels: Any
    #: The rule beyond the data, if the basis is a spline.
    beyond: str | None = None

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.code = expression.code
        self.label = unquoted(expression.code)
        self.columns = expression.columns

    @abstractmethod
    def locate(self, values: Any, index: pd.Index) -> IntArray:
        """Return each value's place in the `grid`, or the nearest."""

    def encode(self, values: Any, index: pd.Index) -> tuple[IntArray, Matrix]:
        """Return a code for each value, and the basis functions at each code."""
        return self.locate(values, index), identity(self.width)

    def patterns(self, gram: FloatArray) -> dict[str, Matrix]:
        """Return the ways in which an effect can vary along the axis, as basis coefficients.

        The columns of each have independent coefficients of one variance. ``gram`` is the weighted
        cross-product of the basis, by which they are centred.
        """
        return {"levels": identity(self.width)}

    @abstractmethod
    def describe(self) -> str:
        """Say what the term does at values that the data do not hold."""

    def is_defined(self, values: pd.Series) -> BoolArray:
        """Mark the values that `encode` takes."""
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
        return np.asarray(np.isfinite(numbers))

    def is_beyond(self, values: Any, index: pd.Index) -> BoolArray:
        """Mark the numbers that are outside the range of the data."""
        return np.zeros(len(index), dtype=bool)

    def numbers(self, values: Any, index: pd.Index) -> FloatArray:
        """Return values that must be numbers."""
        found = read(self.code, values, index)
        if isinstance(found, Levels) and all(isinstance(x, int | float) for x in found.levels):
            return np.array(found.levels, dtype=float)[found.codes]
        if isinstance(found, Levels) or found.shape[1] != 1:
            raise GlmactError(f"{self.code} was numeric in the fitted data, and is not here.")
        return found[:, 0]


class CurveAxis(Axis):
    """Natural cubic splines, held as B-splines, in a number or in its log.

    Attributes
    ----------
    knots : array
        In the variable's own units. The first and last are the ends of the data.
    log, shift
        Whether the splines are in ``log(x + shift)``.
    """

    kind = "curve"

    def __init__(
        self,
        expression: Expression,
        distinct: FloatArray,
        knots: FloatArray,
        *,
        beyond: str,
        log: bool,
        points: int,
    ) -> None:
        super().__init__(expression)
        self.knots = knots
        self.beyond = beyond
        self.log = log
        self.shift = log_shift(distinct) if log and knots[0] <= 0 else 0.0
        if log and knots[0] + self.shift <= 0:
            raise GlmactError(f"With log=True, the knots of {self.code} must be above its lowest.")
        self.width = len(knots) + 2
        #: Whether more knots could add any detail.
        self.is_saturated = len(knots) >= len(distinct)
        if len(distinct) <= _FEW_VALUES * points / 100:
            self.grid = distinct
        elif log:
            self.grid = (
                np.geomspace(knots[0] + self.shift, knots[-1] + self.shift, points) - self.shift
            )
        else:
            self.grid = np.linspace(knots[0], knots[-1], points)
        self.labels = self.grid

    def _position(self, numbers: FloatArray) -> FloatArray:
        """Return numbers on the splines' own scale, which is from 0 to 1 over the data."""
        ends = self.knots[[0, -1]]
        if self.log:
            numbers = np.log(numbers + self.shift)
            ends = np.log(ends + self.shift)
        return np.asarray((numbers - ends[0]) / (ends[1] - ends[0]))

    def _splines(self) -> BSpline:
        inner = np.clip(self._position(self.knots[1:-1]), 0, 1)
        return BSpline(np.r_[np.zeros(4), inner, np.ones(4)], np.eye(self.width), 3)

    def locate(self, values: Any, index: pd.Index) -> IntArray:
        return np.searchsorted((self.grid[1:] + self.grid[:-1]) / 2, self.numbers(values, index))

    def encode(self, values: Any, index: pd.Index) -> tuple[IntArray, Matrix]:
        numbers = self.numbers(values, index)
        if self.beyond == "constant":
            numbers = np.clip(numbers, self.knots[0], self.knots[-1])
        elif self.log:
            problem = f"{self.code} is too low to have a log"
            refuse_rows(index, numbers + self.shift <= 0, problem, "Use beyond='constant'.")
        codes, distinct = pd.factorize(numbers)
        if not len(codes):
            return codes, sparse.csr_array((0, self.width))
        position = self._position(distinct)
        inside = np.clip(position, 0, 1)
        splines = self._splines()
        basis = sparse.csr_array(BSpline.design_matrix(inside, splines.t, 3))
        if self.beyond == "linear" and np.any(position != inside):
            excess = np.column_stack([np.minimum(position, 0), np.maximum(position - 1, 0)])
            basis = basis + sparse.csr_array(excess) @ sparse.csr_array(splines([0, 1], nu=1))
        return codes, basis

    def patterns(self, gram: FloatArray) -> dict[str, Matrix]:
        """Return a straight line, and bends whose sum of squares is the integral of f'' squared."""
        splines = self._splines()
        volume = gram.sum(axis=0) / gram.sum()
        line = (splines.t[1:-3] + splines.t[2:-2] + splines.t[3:-1]) / 3
        line = line - volume @ line
        if len(self.knots) == 2:
            return {"line": line[:, None]}
        # f'' is linear between the knots and zero at the ends (Green and Silverman, 1994).
        gaps = np.diff(splines.t[3:-3])
        roughness = np.diag(gaps[:-1] + gaps[1:]) / 3 + np.diag(gaps[1:-1], 1) / 6
        curvatures = np.linalg.inv(linalg.cholesky(roughness))
        conditions = np.vstack([splines(splines.t[3:-3], nu=2), volume, line @ gram])
        targets = np.pad(curvatures, ((1, 3), (0, 0)))
        sizes = np.abs(conditions).max(axis=1, keepdims=True)
        bends = np.linalg.solve(conditions / sizes, targets / sizes)
        return {"line": line[:, None], "bends": bends}

    def is_defined(self, values: pd.Series) -> BoolArray:
        has_log = not self.log or self.beyond == "constant" or (values + self.shift > 0).to_numpy()
        return super().is_defined(values) & has_log

    def is_beyond(self, values: Any, index: pd.Index) -> BoolArray:
        numbers = self.numbers(values, index)
        return np.asarray((numbers < self.knots[0]) | (numbers > self.knots[-1]))

    def describe(self) -> str:
        rule = "constant" if self.beyond == "constant" else "a straight line"
        if self.log and self.beyond == "linear":
            rule += " in its log"
        return f"{rule} outside {self.label} {self.knots[0]:g} to {self.knots[-1]:g}"


def log_shift(distinct: FloatArray) -> float:
    """Return what to add to sorted values before taking logs, so that a zero has one."""
    return 0.0 if distinct[0] > 0 else float(distinct[1] - 2 * distinct[0])


class BandAxis(Axis):
    """Bands of a number: each runs from one of the ``breaks`` to just below the next."""

    kind = "bands"

    def __init__(self, expression: Expression, breaks: FloatArray, lowest: float) -> None:
        super().__init__(expression)
        self.breaks = breaks
        self.width = len(breaks) + 1
        self.grid = np.r_[
            lowest if lowest < breaks[0] else breaks[0] - max(1, abs(breaks[0])), breaks
        ]
        inner = [f"{low:.10g} to under {high:.10g}" for low, high in pairwise(breaks)]
        self.labels = [f"under {breaks[0]:.10g}", *inner, f"{breaks[-1]:.10g} and over"]

    def locate(self, values: Any, index: pd.Index) -> IntArray:
        return np.searchsorted(self.breaks, self.numbers(values, index), side="right")

    def patterns(self, gram: FloatArray) -> dict[str, Matrix]:
        """Return the step at each break."""
        steps = np.tri(self.width, self.width - 1, -1)
        return {"steps": steps - gram.sum(axis=0) @ steps / gram.sum()}

    def describe(self) -> str:
        return "the first and last bands are open-ended"


def as_levels(code: str, values: Any, index: pd.Index) -> Levels:
    """Return values as a factor; each distinct number is a level."""
    if isinstance(values, pd.Series | pd.Index) and values.dtype.kind in "OmM":
        # Labels of any types may stand together here, as dates or flags do beside "(missing)".
        return to_levels(code, plain(pd.Series(values)), index)
    found = read(code, values, index)
    if isinstance(found, Levels):
        return found
    if found.shape[1] != 1:
        raise GlmactError(f"{code} must give one value for each row.")
    is_whole = np.array_equal(found, np.round(found)) and np.abs(found).max(initial=0) < 2**53
    return to_levels(code, pd.Series(found[:, 0].astype(np.int64 if is_whole else float)), index)


class LevelAxis(Axis):
    """The levels of a factor. The last basis function is for all that do not stand ``apart``."""

    kind = "levels"
    unseen = "collective"

    def __init__(
        self, expression: Expression, levels: tuple[Any, ...], apart: Sequence[Any] | None = None
    ) -> None:
        super().__init__(expression)
        self.levels = levels
        self.apart = levels if apart is None else matching(levels, apart)
        self.width = len(self.apart) + 1
        alone = set(self.apart)
        pooled = [level for level in levels if level not in alone][:1]
        self.grid = pd.Index([*self.apart, *pooled], tupleize_cols=False)
        self.labels = [*self.apart, *("(other)" for _ in pooled)]

    def locate(self, values: Any, index: pd.Index) -> IntArray:
        found = as_levels(self.code, values, index)
        if found.levels and not set(found.levels) & set(self.levels):
            self._check_types(found.levels[0])
        codes = found.recode(self.apart)
        return np.where(codes < 0, self.width - 1, codes)

    def is_defined(self, values: pd.Series) -> BoolArray:
        return np.asarray(values.notna() & ~values.isin([np.inf, -np.inf]))

    def _check_types(self, new: Any) -> None:
        if isinstance(new, str) != isinstance(self.levels[0], str):
            warn(
                f"No {self.label} is recognised, so all get the collective: the fitted labels are "
                f"like {self.levels[0]!r} and these like {new!r}. Convert them."
            )

    def describe(self) -> str:
        rule = "gets the collective" if self.apart == self.levels else "counts as (other)"
        return f"a new {self.label} {rule}"


def matching(levels: Sequence[Any], wanted: Sequence[Any]) -> tuple[Any, ...]:
    """Return the levels that are named, by their values or by their text."""
    names = {*wanted, *map(str, wanted)}
    return tuple(level for level in levels if level in names or str(level) in names)


class OrderedAxis(Axis):
    """Levels in order, which an ``inner`` axis takes as the numbers 0, 1, 2 and so on."""

    kind = "levels"
    unseen = "error"

    def __init__(self, levels: tuple[Any, ...], inner: Axis) -> None:
        super().__init__(inner.expression)
        self.levels = levels
        self.inner = inner
        self.width = inner.width
        self.grid = self.labels = pd.Index(list(levels), tupleize_cols=False)

    def locate(self, values: Any, index: pd.Index) -> IntArray:
        found = as_levels(self.code, values, index)
        codes = found.recode(self.levels)
        if np.any(codes < 0):
            new = (repr(level) for level in found.levels if level not in self.levels)
            raise GlmactError(
                f"{self.code} has no estimate for {named('level', new)}: its order holds only "
                f"{listing(map(repr, self.levels))}."
            )
        return codes

    def encode(self, values: Any, index: pd.Index) -> tuple[IntArray, Matrix]:
        return self.inner.encode(self.locate(values, index), index)

    def patterns(self, gram: FloatArray) -> dict[str, Matrix]:
        return self.inner.patterns(gram)

    def is_defined(self, values: pd.Series) -> BoolArray:
        return np.asarray(values.isin(self.levels))

    def describe(self) -> str:
        return f"a level outside the order of {self.label} is refused"
