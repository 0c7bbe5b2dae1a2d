"""What a valuation keeps of one segment, and its form in JSON."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.reserving.review.by_origin import Override, read_override
from glmact.reserving.review.pairs import same_periods
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.periods import MAX_PERIODS
from glmact.reserving.triangle.timeline import Timeline

#: A triangle's width, the longest tail, and the year in which the last case reserves are paid.
_WIDEST = 3 * MAX_PERIODS
_LARGEST = 1e100


def weighted_sum(weights: FloatArray, amounts: FloatArray) -> FloatArray:
    """Return the sum over methods, to which one without weight adds nothing even if it is NaN."""
    return np.asarray(np.where(weights > 0, weights * amounts, 0.0).sum(axis=0))


@dataclass(frozen=True, eq=False)
class BookedMethod:
    """A method's part in a valuation. Its ``settings`` are text to compare, and are never run."""

    basis: str
    settings: dict[str, str]
    ultimates: FloatArray
    levels: FloatArray
    weights: FloatArray


@dataclass(frozen=True, eq=False)
class BookedSegment:
    """One segment of a valuation.

    ``ultimates`` are as booked, on the ``shares`` that were earned. ``expected`` holds the future
    increments of paid and of incurred claims, for whole origin periods.
    """

    paid: Triangle
    incurred: Triangle | None
    methods: dict[str, BookedMethod]
    overrides: dict[int, Override]
    shares: FloatArray
    ultimates: FloatArray
    expected: dict[str, FloatArray]

    @property
    def levels(self) -> FloatArray:
        """The claims of a whole origin period, at the rate expected of those yet to occur."""
        parts = [(method.weights, method.levels) for method in self.methods.values()]
        levels = weighted_sum(*np.transpose(parts, (1, 0, 2)))
        overridden = list(self.overrides)
        levels[overridden] = (self.ultimates / self.shares)[overridden]
        return levels

    @property
    def reserves(self) -> FloatArray:
        """Each origin's booked ultimate less its paid claims."""
        return self.ultimates - np.nan_to_num(self.paid.latest_values)


def _listed(values: FloatArray) -> list[Any]:
    return [None if value != value else value for value in values.tolist()]


def _triangle_dict(triangle: Triangle | None) -> dict[str, Any] | None:
    if triangle is None:
        return None
    values = triangle.cumulative_values if triangle.is_cumulative else triangle.incremental_values
    exposure = triangle.exposure_values
    return {
        "cumulative": triangle.is_cumulative,
        "rows": [_listed(row[:age]) for row, age in zip(values, triangle.ages, strict=True)],
        "exposure": None if exposure is None else _listed(exposure),
    }


def segment_dict(segment: BookedSegment) -> dict[str, Any]:
    """Return a segment in JSON's own types."""
    timeline = segment.paid.timeline
    labels = timeline.origins.tolist()
    months = {name: getattr(timeline, name) for name in ("start", "dev_months", "first_age")}
    return {
        "origins": labels if timeline.origins.dtype.kind == "i" else list(map(str, labels)),
        "timeline": {
            "steps": int(timeline.steps),
            **{name: None if value is None else int(value) for name, value in months.items()},
            "in_months": bool(timeline.in_months),
        },
        "ultimates": _listed(segment.ultimates),
        "earned": _listed(segment.shares),
        "overrides": {str(labels[at]): one.as_dict() for at, one in segment.overrides.items()},
        "methods": {
            name: {
                "basis": method.basis,
                "settings": method.settings,
                "ultimates": _listed(method.ultimates),
                "levels": _listed(method.levels),
                "weights": _listed(method.weights),
            }
            for name, method in segment.methods.items()
        },
        "paid": _triangle_dict(segment.paid),
        "incurred": _triangle_dict(segment.incurred),
        "expected": {
            name: [
                np.trim_zeros(row[age:], "b").tolist()
                for row, age in zip(grid, segment.paid.ages, strict=True)
            ]
            for name, grid in segment.expected.items()
        },
    }


def _numbers(values: Any, name: str, count: int | None = None, *, gaps: bool = False) -> FloatArray:
    kinds = (int, float, type(None)) if gaps else (int, float)
    is_sound = isinstance(values, list) and all(type(value) in kinds for value in values)
    if not is_sound or len(values) > _WIDEST or count not in (None, len(values)):
        raise GlmactError(f"{name} is not a list of the right count of numbers.")
    array = np.array(values, dtype=float)
    if (np.abs(array) > _LARGEST).any() or (np.isnan(array).any() and not gaps):
        raise GlmactError(f"{name} holds a number that is not finite.")
    return array


def _grid(rows: Any, name: str, starts: list[int], fill: float) -> FloatArray:
    """Return rows of different lengths as a grid, each placed from its own start."""
    if not isinstance(rows, list) or len(rows) != len(starts):
        raise GlmactError(f"{name} does not have a row for each origin.")
    arrays = [_numbers(row, name, gaps=bool(np.isnan(fill))) for row in rows]
    width = max(start + len(row) for start, row in zip(starts, arrays, strict=True))
    grid = np.full((len(rows), max(width, 1)), fill)
    for at, (start, row) in enumerate(zip(starts, arrays, strict=True)):
        grid[at, start : start + len(row)] = row
    return grid


def _read_timeline(content: dict[str, Any]) -> Timeline:
    labels = content["origins"]
    kinds = {type(label) for label in labels}
    if kinds not in ({int}, {str}) or not len(set(labels)) == len(labels) <= MAX_PERIODS:
        raise GlmactError("Its origins are not a list of different labels.")
    given = content["timeline"]
    bounds = {"start": (12 * 1700, 12 * 2400), "dev_months": (1, 12), "first_age": (1, 1200)}
    months = [
        None if given[name] is None else check_count(name, given[name], *bound)
        for name, bound in bounds.items()
    ]
    start, step, first = months
    if start is not None and None in months:
        raise GlmactError("Its timeline has a start but no ages.")
    steps = check_count("steps", given["steps"], 1, MAX_PERIODS)
    origins = pd.Index(labels, name="origin")
    return Timeline(origins, steps, start, step, first, in_months=given["in_months"] is True)


def _read_triangle(content: dict[str, Any], name: str, timeline: Timeline) -> Triangle:
    count = len(timeline.origins)
    exposure = content["exposure"]
    if exposure is not None:
        exposure = _numbers(exposure, "exposure", count, gaps=True)
    values = _grid(content["rows"], name, [0] * count, np.nan)
    cumulative = content["cumulative"]
    return Triangle(values, timeline, cumulative=cumulative, exposure=exposure, basis=name)


def _read_method(content: dict[str, Any], count: int) -> BookedMethod:
    check_choice("basis", content["basis"], ("paid", "incurred"))
    return BookedMethod(
        content["basis"],
        {name: str(text) for name, text in content["settings"].items()},
        _numbers(content["ultimates"], "A method's ultimates", count, gaps=True),
        _numbers(content["levels"], "A method's levels", count, gaps=True),
        _numbers(content["weights"], "A method's weights", count),
    )


def read_segment(content: dict[str, Any]) -> BookedSegment:
    """Return the segment that `segment_dict` gave, checking every value."""
    timeline = _read_timeline(content)
    count = len(timeline.origins)
    paid = _read_triangle(content["paid"], "paid", timeline)
    incurred = None
    if content["incurred"] is not None:
        incurred = _read_triangle(content["incurred"], "incurred", timeline)
        if not same_periods(paid, incurred):
            raise GlmactError("Its paid and incurred claims end at different ages.")
    bases = ["paid"] if incurred is None else ["paid", "incurred"]
    ages = paid.ages.tolist()
    segment = BookedSegment(
        paid,
        incurred,
        {name: _read_method(one, count) for name, one in content["methods"].items()},
        {
            timeline.origin_position(label): read_override(one, label)
            for label, one in content["overrides"].items()
        },
        _numbers(content["earned"], "earned", count),
        _numbers(content["ultimates"], "ultimates", count),
        {name: _grid(content["expected"][name], "expected", ages, 0.0) for name in bases},
    )
    _check_sums(segment)
    return segment


def _check_sums(segment: BookedSegment) -> None:
    """Refuse a segment whose booked ultimates no longer follow from the rest, as after an edit."""
    if not segment.methods or not ((segment.shares > 1e-9) & (segment.shares <= 1)).all():
        raise GlmactError("It has no methods, or an earned share outside 0 to 1.")
    whole = segment.ultimates + (1 - segment.shares) * segment.levels
    parts = [(method.weights, method.ultimates) for method in segment.methods.values()]
    weighted = weighted_sum(*np.transpose(parts, (1, 0, 2)))
    for at, override in segment.overrides.items():
        incurred = np.nan if segment.incurred is None else segment.incurred.latest_values[at]
        given = override.ultimate(segment.paid.latest_values[at], incurred, np.nan)
        is_ratio = override.field == "loss_ratio" and abs(override.value) < _LARGEST
        weighted[at] = whole[at] if is_ratio else given / segment.shares[at]
    sums = [weighted]
    for name, triangle in (("paid", segment.paid), ("incurred", segment.incurred)):
        if triangle is not None:
            latest = np.where(triangle.ages > 0, triangle.latest_values, 0.0)
            sums.append(latest + segment.expected[name].sum(axis=1))
    scale = np.abs(whole).max() + np.nanmax(np.abs(segment.paid.latest_values), initial=0.0)
    if not np.allclose(sums, whole, rtol=0, atol=1e-8 * scale):
        raise GlmactError("Its ultimates do not follow from its methods, data and payments.")
