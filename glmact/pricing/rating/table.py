"""One table of a rating plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, suggestion
from glmact.core.pooling import MISSING
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.pricing.rating.axes import (
    Axis,
    BandAxis,
    CurveAxis,
    LevelAxis,
    Location,
    Status,
    on_scale,
)
from glmact.pricing.rating.readings import Readings, level_key

#: Where a table's relativities come from.
SOURCES = {
    "fitted": "fitted",
    "credibility": "credibility-weighted",
    "random": "random effects, relative to the collective",
    "offset": "fixed by an offset",
    "manual": "set by hand",
    "combinations": "the combinations that the data identify",
}
MOST_CELLS = 1_000_000
MOST_AXES = 8


def cross(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return every combination of the frames' rows, the last frame varying fastest."""
    rows = np.indices([len(frame) for frame in frames]).reshape(len(frames), -1)
    parts = [frame.iloc[at].reset_index(drop=True) for frame, at in zip(frames, rows, strict=True)]
    return pd.concat(parts, axis=1)


@dataclass(frozen=True, eq=False)
class RateTable:
    """Relativities on a grid.

    Attributes
    ----------
    name : str
    axes : tuple of Axis
    values : array
        A dimension for each axis; NaN for a cell that has no price.
    source : str
        One of `SOURCES`.
    volume : array or None
        The fitted exposure in each cell, or on a curve nearest to each knot.
    base : int or None
        The base cell's position in the flattened ``values``.
    bounds : tuple of float
        The least and the most that a curve gives, however far it carries on.
    """

    name: str
    axes: tuple[Axis, ...]
    values: FloatArray
    source: str = "fitted"
    volume: FloatArray | None = None
    base: int | None = None
    bounds: tuple[float, float] = (0.0, np.inf)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(name for axis in self.axes for name in axis.reads)

    @property
    def has_curve(self) -> bool:
        return any(isinstance(axis, CurveAxis) for axis in self.axes)

    def locate(self, readings: Readings) -> list[Location]:
        """Find each policy's place on each axis."""
        return [axis.locate(readings) for axis in self.axes]

    def read(self, locations: Sequence[Location]) -> FloatArray:
        """Return the relativities at some places, whatever their status."""
        if not self.has_curve:
            return np.asarray(self.values[tuple(found.position for found in locations)])
        logs = np.zeros(len(locations[0].position))
        is_zero: BoolArray = np.zeros(len(logs), dtype=bool)
        zeros = self.values == 0
        own = np.log(np.where(zeros, 1.0, self.values))
        is_regular = not zeros.any() and not np.isnan(own).any()
        with np.errstate(all="ignore"):
            for corner in product(*map(_neighbours, locations, map(len, self.axes))):
                cell = tuple(position for position, _ in corner)
                weight = reduce(np.multiply, [weight for _, weight in corner])
                part = weight * own[cell]
                if not is_regular:  # a corner that has no weight must not spread its gap or zero
                    part[weight == 0] = 0.0
                    is_zero |= (weight != 0) & zeros[cell]
                logs += part
            return np.asarray(np.clip(np.exp(logs) * ~is_zero, *self.bounds))

    def look_up(self, policies: pd.DataFrame | Readings) -> FloatArray:
        """Return each policy's relativity, or NaN if the table has none for it."""
        locations = self.locate(policies if isinstance(policies, Readings) else Readings(policies))
        is_placed = np.all([found.is_placed for found in locations], axis=0)
        return np.where(is_placed, self.read(locations), np.nan)

    def cells(self, readings: Readings) -> IntArray:
        """Return each policy's nearest cell in the flattened ``values``, or -1."""
        locations = self.locate(readings)
        cells = np.ravel_multi_index(
            [found.nearest for found in locations], self.values.shape, "clip"
        )
        is_found = np.all([found.is_placed for found in locations], axis=0)
        return np.where(is_found, cells, -1)

    def weighed(self, readings: Readings, volume: FloatArray) -> "RateTable":
        """Return the table with some policies' volume totalled by cell."""
        cells = self.cells(readings)
        totals = np.bincount(cells[cells >= 0], volume[cells >= 0], self.values.size).astype(float)
        return replace(self, volume=significant(totals, 9).reshape(self.values.shape))

    def stand_in(self, rule: str) -> float:
        """Return the relativity that a rule gives to a policy for which the table has none."""
        is_priced = ~np.isnan(self.values)
        weights = is_priced * (1.0 if self.volume is None else self.volume)
        if rule == "base" or not weights.any():
            return 1.0 if self.base is None else float(self.values.flat[self.base])
        if rule == "highest":
            # A curve's knots reach past the data, to relativities that no policy has.
            return float(self.values[weights > 0 if self.has_curve else is_priced].max())
        return float(np.average(self.values[is_priced], weights=weights[is_priced]))

    @cached_property
    def index(self) -> pd.Index:
        """The label of each cell, in the order of the flattened ``values``."""
        if len(self.axes) == 1:
            return self.axes[0].labels()
        return pd.MultiIndex.from_frame(
            cross([a.labels().to_frame(index=False) for a in self.axes])
        )

    def frame(self) -> pd.DataFrame:
        """Return a row for each cell that has a price."""
        columns = {"relativity": self.values.ravel()}
        if self.volume is not None:
            columns["volume"] = self.volume.ravel()
        return pd.DataFrame(columns, self.index).dropna(subset="relativity")

    def on_axes(self, axes: Sequence[Axis]) -> "RateTable":
        """Return the table as read at the positions of other axes, with its base and volume."""
        values = self.look_up(cross([axis.points() for axis in axes]))
        shape = [len(axis) for axis in axes]
        table = replace(
            self, axes=tuple(axes), values=values.reshape(shape), volume=None, base=None
        )
        own = Readings(cross([axis.points() for axis in self.axes]))
        if self.base is not None and (base := int(table.cells(own)[self.base])) >= 0:
            table = replace(table, base=base)
        pairs = zip(self.axes, axes, strict=True)
        is_split = any(isinstance(old, BandAxis) and len(new) > len(old) for old, new in pairs)
        # How a band's volume divides between its parts is not known.
        return table if self.volume is None or is_split else table.weighed(own, self.volume.ravel())

    def capped(self, low: float, high: float) -> "RateTable":
        """Return the table with every relativity brought within bounds."""
        table = self
        (axis, *others) = self.axes
        if isinstance(axis, CurveAxis) and not others:
            knots = np.union1d(axis.knots, _crossings(axis, self.values, low, high))
            table = self.on_axes([replace(axis, knots=knots)])
        bounds = self.bounds
        if self.has_curve:
            least, most = np.clip(self.bounds, low, high).tolist()
            bounds = least, most
        return replace(table, values=np.clip(table.values, low, high), bounds=bounds)

    def edited(self, changes: Mapping[Any, float], add: bool) -> "RateTable":
        """Return the table with other relativities in some cells; ``add`` allows new levels."""
        table = self._with_levels(list(changes)) if add else self
        values = table.values.copy()
        for label, value in changes.items():
            name = f"The relativity of {label!r} in {self.name}"
            values.flat[table._cell_of(label)] = check_number(
                name, value, *self.bounds, closed=True
            )
        return replace(table, values=values)

    def _with_levels(self, labels: list[Any]) -> "RateTable":
        (axis, *others) = self.axes
        if others or not isinstance(axis, LevelAxis):
            raise GlmactError(f"add=True is for a table of levels, and {self.name} is not one.")
        keys = tuple(tuple(map(_key_of, self._parts(label))) for label in labels)
        joint = axis.union(replace(axis, keys=keys))
        assert joint is not None
        return self.on_axes([joint])

    def _parts(self, label: Any) -> tuple[Any, ...]:
        parts = label if isinstance(label, tuple) else (label,)
        if len(parts) != len(self.columns):
            raise GlmactError(
                f"A cell of {self.name} is named by its {' and '.join(self.columns)}, "
                f"not by {label!r}."
            )
        return parts

    def _cell_of(self, label: Any) -> int:
        values = dict(zip(self.columns, self._parts(label), strict=True))
        positions = []
        for axis in self.axes:
            parts = tuple(values[name] for name in axis.reads)
            position = _position(axis, parts)
            if position < 0:
                shown = parts if len(parts) > 1 else parts[0]
                hint = suggestion(shown, axis.labels().tolist())
                if isinstance(axis, LevelAxis) and len(self.axes) == 1:
                    hint += " To add a level, give add=True."
                raise GlmactError(f"The table {self.name} has no row {shown!r}. {hint}")
            positions.append(position)
        return int(np.ravel_multi_index(positions, self.values.shape))


def _key_of(label: Any) -> Any:
    return None if isinstance(label, str) and label == MISSING else level_key(label)


def _position(axis: Axis, parts: tuple[Any, ...]) -> int:
    """Find a level, a knot, or a band by its label or by a number within it."""
    if isinstance(axis, LevelAxis):
        return axis.position_of(tuple(map(_key_of, parts)))
    labels = axis.labels().tolist()
    if parts[0] in labels:
        return int(labels.index(parts[0]))
    value = parts[0].mid if isinstance(parts[0], pd.Interval) else parts[0]
    found = axis.locate(Readings(pd.DataFrame({axis.reads[0]: [value]})))
    is_band = found.share is None and found.status[0] == Status.FOUND
    return int(found.position[0]) if is_band else -1


def _neighbours(found: Location, size: int) -> list[tuple[IntArray, FloatArray]]:
    """Return the positions between which policies lie on one axis, with their weights."""
    if found.share is None:
        return [(found.position, np.ones(len(found.position)))]
    following = np.minimum(found.position + 1, size - 1)
    return [(found.position, 1 - found.share), (following, found.share)]


def _crossings(axis: CurveAxis, values: FloatArray, low: float, high: float) -> FloatArray:
    """Return where a curve, or the lines that carry it on, reach either of two relativities."""
    places = on_scale(axis.knots, axis.scale)
    least = np.zeros(len(places) - 1)
    most = np.ones(len(places) - 1)
    least[0] = -np.inf if axis.below == "line" else 0.0
    most[-1] = np.inf if axis.above == "line" else 1.0
    with np.errstate(all="ignore"):
        logs = np.log(values[: len(places)])
        shares = (np.log([[low], [high]]) - logs[:-1]) / np.diff(logs)
        found = (places[:-1] + shares * np.diff(places))[(shares > least) & (shares < most)]
        found = found if axis.scale == "linear" else np.exp(found)
    return np.asarray(found[np.isfinite(on_scale(found, axis.scale))])


def significant(values: FloatArray, digits: int) -> FloatArray:
    """Round to significant digits, so that a file holds no more of them than mean anything."""
    rounded = [float(f"{value:.{digits}g}") for value in values.ravel().tolist()]
    return np.reshape(rounded, values.shape)


def typed_table(columns: str | tuple[str, ...], relativities: Mapping[Any, float]) -> RateTable:
    """Return a table from relativities by level, by tuple of levels, or by ``pd.Interval``."""
    names = columns if isinstance(columns, tuple) else (columns,)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < max(len(names), 1):
        raise GlmactError(f"A table is named by its column, or a tuple of them, not {columns!r}.")
    name = ":".join(names)
    if not isinstance(relativities, Mapping | pd.Series) or not len(relativities):
        raise GlmactError(f"Give the relativities of {name} as a dict, such as {{'A': 1.2}}.")
    labels = list(relativities.keys())
    values = [
        check_number(f"The relativity of {label!r} in {name}", value, 0, closed=True)
        for label, value in relativities.items()
    ]
    if all(isinstance(label, pd.Interval) for label in labels) and len(names) == 1:
        return _banded_table(name, labels, values)
    keys = [tuple(map(_key_of, key if isinstance(key, tuple) else (key,))) for key in labels]
    if {len(key) for key in keys} != {len(names)} or len(set(keys)) < len(keys):
        raise GlmactError(f"Name each cell of {name} once, by a value for each of its columns.")
    return RateTable(name, (LevelAxis(names, tuple(keys)),), np.array(values), "manual")


def _banded_table(name: str, bands: list[pd.Interval], values: list[float]) -> RateTable:
    if not all(isinstance(band.left, int | float | np.number) for band in bands):
        raise GlmactError(f"The bands of {name} must be of numbers.")
    firsts = [b.left if b.closed_left else np.nextafter(float(b.left), np.inf) for b in bands]
    ends = [np.nextafter(float(b.right), np.inf) if b.closed_right else b.right for b in bands]
    starts = np.unique(np.array([*firsts, *ends], dtype=float))
    axis = BandAxis(name, False, starts[np.abs(starts) < np.finfo(float).max])
    points = axis.points()[name].to_numpy()
    inside = np.array(
        [(points >= first) & (points < end) for first, end in zip(firsts, ends, strict=True)]
    )
    if inside.sum(axis=0).max() > 1:
        raise GlmactError(f"The bands of {name} overlap. Give each number one band.")
    found = np.where(inside.any(axis=0), np.array(values) @ inside, np.nan)
    return RateTable(name, (axis,), found, "manual")
