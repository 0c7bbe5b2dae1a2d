"""A function of a few columns as a table: propose axes, test the table, and learn from misses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.expression import Expression
from glmact.core.factors import combine
from glmact.core.types import FloatArray
from glmact.pricing.rating.axes import UNLISTED, Axis, CurveAxis, LevelAxis
from glmact.pricing.rating.knots import Probe, find_bands, find_curve
from glmact.pricing.rating.readings import Key, Readings
from glmact.pricing.rating.table import MOST_AXES, MOST_CELLS, RateTable, cross, significant
from glmact.pricing.rating.variables import Variable, constants
from glmact.regression.contributions import Grouping, Part, bare_column

#: The error allowed in a table without curves, which is only rounding.
EXACT = 2e-10
_ATTEMPTS = 6
_MOST_TESTED_ROWS = 50_000
_RANDOM_POINTS = 4_000
_CHUNK = 100_000
#: The most values of the other columns at which one column is probed, and how many a miss adds.
_CONTEXTS = 40
_NEW_CONTEXTS = 24
#: A surface of more cells than these is listed at whole numbers only, where its data are such.
_MOST_FINE_CELLS = 250_000


class TooFineError(UndefinedError):
    """A table that is better made with ``whole_numbers``."""


@dataclass(frozen=True, eq=False)
class Task:
    """A table to be made.

    ``function`` gives log relativities, and ``groups`` are as a `Contribution` has them.
    ``expressions`` are searched for the numbers and texts that they single out, and ``breaks``
    are more such numbers. With ``whole_numbers``, a curve of them need not hold in between.
    """

    name: str
    source: str
    variables: tuple[Variable, ...]
    function: Part
    expressions: tuple[Expression, ...]
    groups: tuple[Grouping, ...] = ()
    breaks: tuple[float, ...] = ()
    whole_numbers: bool = False

    @property
    def grouped(self) -> set[str]:
        return {name for group in self.groups for name in group.columns}


def _keys(points: pd.DataFrame) -> tuple[tuple[Key, ...], ...]:
    """Return each row's levels, spelt as they will be when a policy is read."""
    columns = map(Readings(points).levels, points.columns)
    return tuple(zip(*([keys[at] for at in codes] for codes, keys in columns), strict=True))


class _Tabulator:
    """The search for one table's axes."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.rng = np.random.default_rng(0)
        self.numbers = np.union1d(constants(task.expressions)[0], task.breaks)
        self.data = pd.DataFrame({item.name: item.values for item in task.variables})
        examples = combine([item.codes for item in task.variables], len(self.data))[1]
        if len(examples) > _MOST_TESTED_ROWS:
            examples = self.rng.choice(examples, _MOST_TESTED_ROWS, replace=False)
        self.tested = self.data.iloc[examples].reset_index(drop=True)
        self.misses = self.tested.iloc[:0]
        #: For a numeric column: the range past which the formula raises an error.
        self.domains: dict[str, tuple[float, float]] = {}
        self.truth = self.evaluate(self.tested)

    def evaluate(self, frame: pd.DataFrame) -> FloatArray:
        """Call the function, giving NaN outside its domain."""
        is_inside = np.ones(len(frame), dtype=bool)
        for name, (low, high) in self.domains.items():
            numbers = frame[name].to_numpy(dtype=float)
            is_inside &= ~((numbers < low) | (numbers > high))
        values = np.full(len(frame), np.nan)
        inside = np.flatnonzero(is_inside)
        for start in range(0, len(inside), _CHUNK):
            rows = inside[start : start + _CHUNK]
            chunk = frame if len(rows) == len(frame) else frame.iloc[rows]
            with np.errstate(all="ignore"):
                values[rows] = self.task.function(chunk.reset_index(drop=True))
        return values

    def _attempt(self, name: str, values: object) -> FloatArray | None:
        """Evaluate a fitted row with other values in one column; None if that raises an error."""
        others = self.tested.iloc[[int(np.argmax(np.isfinite(self.truth)))]].drop(columns=name)
        try:
            return self.evaluate(cross([pd.DataFrame({name: values}), others]))
        except GlmactError:
            return None

    # Levels.

    def has_levels(self, variable: Variable) -> bool:
        """Whether the function exists only at the column's own values."""
        if not variable.is_numeric or not len(variable.numbers):
            return True
        if variable.values.dtype.kind in "iu" and np.abs(variable.numbers).max() >= 2**53:
            return True  # codes too long for a float
        rows = self.tested.iloc[:2_000].dropna(subset=variable.name)
        numbers = rows[variable.name].to_numpy(dtype=float)
        inwards = np.where(numbers < variable.numbers[-1], 1.0, -1.0)
        span = float(np.ptp(variable.numbers)) or max(abs(float(variable.numbers[0])), 1.0)
        nudge = np.maximum(3.7e-6 * span, 4 * np.spacing(np.abs(numbers)))
        try:
            beside = self.evaluate(rows.assign(**{variable.name: numbers + inwards * nudge}))
        except GlmactError:  # as when the column indexes an array
            return variable.is_whole
        return bool(np.isnan(beside).all())

    def levels(self, variable: Variable) -> tuple[Axis, pd.DataFrame]:
        """Return the axis of a column's fitted values, and of any others that the formula names."""
        name = variable.name
        values = variable.values.iloc[variable.examples]
        readers = [item for item in self.task.expressions if name in item.columns]
        derived = [item for item in readers if bare_column(item.code) != name]
        if derived and (values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)):
            raise UndefinedError(f"{derived[0].code} is worked out from the dates in {name}")
        if derived and (variable.is_numeric or pd.api.types.infer_dtype(values) == "string"):
            numbers, texts = constants(derived)
            whole = numbers[(numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)]
            named = pd.Series(whole if variable.is_numeric else texts, dtype=values.dtype)
            named = named[~named.isin(values) & ~named.isin(self.data.columns)]
            found = self._attempt(name, named) if len(named) else None
            if found is not None and not np.isnan(found).all():
                values = pd.concat([values, named[~np.isnan(found)]])
        points = values.to_frame(name)
        return LevelAxis((name,), _keys(points)), points

    def group_levels(self, group: Grouping) -> tuple[Axis, pd.DataFrame]:
        """Return the axis of the groups that occur, and of one more that stands for any other."""
        names = group.columns
        variables = {variable.name: variable for variable in self.task.variables}
        examples = combine([variables[name].codes for name in names], len(self.data))[1]
        points = self.data.iloc[examples][list(names)]
        if group.listed is not None:
            points = points[points[names[0]].isin(group.listed) | points[names[0]].isna()]
        axis = LevelAxis(names, _keys(points), "new" if len(points) == len(examples) else "pooled")
        columns = {}
        for name in names:
            values = points[name].tolist()
            if variables[name].is_numeric:
                new = 2 * int(np.abs(variables[name].numbers).max(initial=0)) + 3
                columns[name] = pd.Series([*values, new])
            else:
                columns[name] = pd.Series([*values, UNLISTED], dtype=object)
        return axis, pd.DataFrame(columns)

    # Bands and curves.

    def learn_domain(self, variable: Variable) -> None:
        """Find where the formula stops being defined, as a spline does past its outer knots."""
        low, high = variable.numbers[[0, -1]]
        far = 1e12 * max(high - low, abs(low), abs(high), 1.0)
        self.domains[variable.name] = (
            self._limit(variable.name, low, low - far),
            self._limit(variable.name, high, high + far),
        )

    def _limit(self, name: str, inside: float, outside: float) -> float:
        if self._attempt(name, [outside]) is not None:
            return float(np.sign(outside - inside) * np.inf)
        between = self.numbers[(self.numbers - inside) * (outside - self.numbers) > 0]
        for guess in [inside, *between]:  # the limit is most often the data's, or one that is named
            is_last = self._attempt(name, [np.nextafter(guess, outside)]) is None
            if is_last and self._attempt(name, [guess]) is not None:
                return float(guess)
        # It need not be exact, since a policy past it is flagged, so bisect the log distance.
        near = 1e-18
        far = 1.0
        for _ in range(14):
            share = np.sqrt(near * far)
            if self._attempt(name, [inside + share * (outside - inside)]) is None:
                far = share
            else:
                near = share
        return inside + near * (outside - inside) if near > 1e-18 else inside

    def _contexts(self, variable: Variable) -> pd.DataFrame:
        """Return rows of the other columns that cover each one's range, and the misses so far."""
        others = [item for item in self.task.variables if item is not variable]
        if not others:
            return pd.DataFrame(index=[0])
        rows = []
        for other in others:
            count = _CONTEXTS // len(others)
            picks = np.linspace(0, len(other.examples) - 1, count)
            if other.is_numeric and len(other.numbers) > count:
                even = np.linspace(other.numbers[0], other.numbers[-1], count // 3)
                picks = np.r_[picks[::4], np.searchsorted(other.numbers, even)]
            rows += other.examples[picks.round().astype(int)].tolist()
        names = [other.name for other in others]
        found = self.data.iloc[rows][names]
        if len(self.misses):
            found = pd.concat([found, self.misses[names]])
        return found.drop_duplicates()

    def _is_whole(self, name: str) -> bool:
        """Whether a column's table is only for whole numbers."""
        variable = next(item for item in self.task.variables if item.name == name)
        return self.task.whole_numbers and variable.is_whole

    def numeric_axis(self, variable: Variable, tolerance: float) -> tuple[Axis, pd.DataFrame]:
        """Return bands if the function is a step function of the column, and otherwise knots."""
        name = variable.name
        contexts = self._contexts(variable)

        def function(numbers: FloatArray) -> FloatArray:
            frame = cross([pd.DataFrame({name: numbers}), contexts])
            return self.evaluate(frame).reshape(len(numbers), -1)

        hints = np.r_[self.numbers, self.domains[name], self.misses[name].to_numpy(dtype=float)]
        probe = Probe(
            name,
            function,
            low=variable.numbers[0],
            high=variable.numbers[-1],
            typical=variable.typical,
            hints=np.unique(hints[np.isfinite(hints)]),
            base=float(variable.base.iloc[0]) if self.task.source == "fitted" else np.nan,
            is_whole=variable.is_whole,
            is_alone=len(self.task.variables) == 1,
        )
        axis = find_bands(probe) or find_curve(probe, tolerance)
        if isinstance(axis, CurveAxis) and self._is_whole(name):
            axis = _at_whole_numbers(axis)
        if variable.is_filled and not np.isnan(function(np.array([np.nan]))).all():
            axis = replace(axis, missing=True)
        return axis, axis.points()

    # The table, and its test.

    def fill(self, found: Sequence[tuple[Axis, pd.DataFrame]]) -> RateTable:
        """Return the table of the function's values on some axes."""
        shape = [len(axis) for axis, _ in found]
        curves = {axis.column for axis, _ in found if isinstance(axis, CurveAxis)}
        has_whole = any(item.is_whole for item in self.task.variables if item.name in curves)
        if prod(shape) > _MOST_FINE_CELLS and has_whole and not self.task.whole_numbers:
            raise TooFineError(f"{self.task.name} needs {prod(shape):,} cells.")
        if prod(shape) > MOST_CELLS and curves:
            raise GlmactError(
                f"it needs {prod(shape):,} cells, and the limit is {MOST_CELLS:,}. Give a larger "
                "tolerance= (--tolerance), or work the term out in a column of the data"
            )
        if prod(shape) > MOST_CELLS or len(shape) > MOST_AXES:
            raise UndefinedError(
                f"it needs {prod(shape):,} cells in {len(shape)} dimensions, and the limits are "
                f"{MOST_CELLS:,} and {MOST_AXES}"
            )
        with np.errstate(over="ignore"):
            values = np.exp(self.evaluate(cross([points for _, points in found])))
        values = np.where(np.isinf(values), np.nan, values).reshape(shape)
        return RateTable(self.task.name, tuple(a for a, _ in found), values, self.task.source)

    def random_points(self, found: Sequence[tuple[Axis, pd.DataFrame]]) -> pd.DataFrame:
        """Return policies unlike the fitted ones, from anywhere in the table."""
        parts = []
        for axis, points in found:
            part = points.iloc[self.rng.integers(len(points), size=_RANDOM_POINTS)]
            if isinstance(axis, CurveAxis):
                places = self.rng.uniform(0, len(axis.knots) - 1, _RANDOM_POINTS)
                numbers = np.interp(places, np.arange(len(axis.knots)), axis.knots)
                if self._is_whole(axis.column):
                    numbers = np.clip(numbers.round(), *axis.knots[[0, -1]])
                part = pd.DataFrame({axis.column: numbers})
            elif not isinstance(axis, LevelAxis):
                fitted = self.tested[list(axis.reads)]
                part = fitted.iloc[self.rng.integers(len(fitted), size=_RANDOM_POINTS)]
            parts.append(part.reset_index(drop=True))
        return pd.concat(parts, axis=1)

    def errors(self, table: RateTable, frame: pd.DataFrame, truth: FloatArray) -> FloatArray:
        """Return how far the table is from the function; infinitely, if only one gives a price."""
        with np.errstate(all="ignore"):
            found = np.log(table.look_up(frame))
            is_same = (found == truth) | (
                np.isnan(found) & ~np.isfinite(truth) & (truth != -np.inf)
            )
            return np.where(is_same, 0.0, np.nan_to_num(np.abs(found - truth), nan=np.inf))

    def learn_misses(self, frame: pd.DataFrame, errors: FloatArray, allowed: float) -> None:
        """Keep the worst miss, and a spread of the others, to probe beside them next time."""
        wrong = self.rng.permutation(np.flatnonzero(errors > allowed))[:_NEW_CONTEXTS]
        found = frame.iloc[np.r_[np.argmax(errors), wrong]]
        self.misses = pd.concat([self.misses, found]) if len(self.misses) else found


def tabulate(task: Task, tolerance: float) -> tuple[RateTable, float]:
    """Return a function's table, and the most by which its log was seen to miss."""
    search = _Tabulator(task)
    fixed = {group.columns[0]: search.group_levels(group) for group in task.groups}
    numeric = []
    for variable in (item for item in task.variables if item.name not in task.grouped):
        if search.has_levels(variable):
            fixed[variable.name] = search.levels(variable)
        else:
            search.learn_domain(variable)
            numeric.append(variable)
    wrong = []
    for attempt in range(_ATTEMPTS):
        share = 0.9 * 0.85**attempt * tolerance / max(len(numeric), 1)
        axes = fixed | {variable.name: search.numeric_axis(variable, share) for variable in numeric}
        found = [axes[item.name] for item in task.variables if item.name in axes]
        table = search.fill(found)
        frame = search.tested
        errors = search.errors(table, frame, search.truth)
        if numeric:
            points = search.random_points(found)
            frame = pd.concat([frame, points], ignore_index=True)
            errors = np.r_[errors, search.errors(table, points, search.evaluate(points))]
        allowed = tolerance if table.has_curve else EXACT
        if errors.max() <= allowed:
            return _tidied(table, float(errors.max()))
        wrong.append(np.count_nonzero(errors > allowed))
        # A jump along a diagonal is missed about as often on each finer grid.
        is_stuck = attempt >= 2 and wrong[-1] > 0.5 * wrong[-2] and 0.01 < errors.max() < np.inf
        if is_stuck or not numeric:
            break
        search.learn_misses(frame, errors, allowed)
    names = " and ".join(variable.name for variable in task.variables)
    raise UndefinedError(f"no grid of levels, bands and knots in {names} reproduces it")


def _at_whole_numbers(axis: CurveAxis) -> CurveAxis:
    """Replace each knot by the whole numbers beside it; an end that is carried on stays put."""
    first, last = axis.knots[[0, -1]]
    low = np.ceil(first) if axis.below == "refer" else first
    high = np.floor(last) if axis.above == "refer" else last
    knots = np.unique(np.clip(np.r_[np.floor(axis.knots), np.ceil(axis.knots)], low, high))
    return replace(axis, knots=knots) if len(knots) > 1 else axis


def _tidied(table: RateTable, error: float) -> tuple[RateTable, float]:
    """Drop the digits of an approximate table that mean nothing, unless a slope rests on them."""
    curves = [axis for axis in table.axes if isinstance(axis, CurveAxis)]
    if error < 2e-5 or any("line" in (axis.below, axis.above) for axis in curves):
        return table, error
    return replace(table, values=significant(table.values, 7)), error + 5e-7
