"""A booked valuation as plain data, which the next review compares itself with."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmact._version import __version__
from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, counted, listing
from glmact.core.types import FloatArray
from glmact.report.files import replace_file
from glmact.reserving.review.by_origin import Override, read_override
from glmact.reserving.review.pairs import same_periods
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.periods import MAX_PERIODS, month_end
from glmact.reserving.triangle.timeline import Timeline

FORMAT = "glmact valuation"
VERSION = 1
MAX_BYTES = 200_000_000
#: A triangle's width, the longest tail, and the year in which the last case reserves are paid.
_WIDEST = 3 * MAX_PERIODS
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class BookedMethod:
    """A method's part in a valuation. Its ``settings`` are text to compare, and are never run."""

    basis: str
    settings: dict[str, str]
    ultimates: FloatArray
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
    def reserves(self) -> FloatArray:
        """Each origin's booked ultimate less its paid claims."""
        return self.ultimates - np.nan_to_num(self.paid.latest_values)


def valuation_label(triangle: Triangle) -> str:
    """Return a triangle's valuation date, or without dates the label of its latest diagonal."""
    timeline = triangle.timeline
    if timeline.start is None or timeline.dev_months is None:
        return str(triangle.valuation)
    return f"{month_end(timeline.valued_at(triangle.latest_diagonal)):%Y-%m-%d}"


class Valuation:
    """What a review booked, with its data and selections: numbers and text, and no code.

    A review's ``to_valuation()`` makes one, and its ``save("name.json")`` writes one.

    Parameters
    ----------
    segments : dict
        By name. The review of one triangle has one segment, whose name is empty.
    """

    def __init__(self, segments: Mapping[str, BookedSegment]) -> None:
        self.segments = dict(segments)

    @property
    def label(self) -> str:
        """The valuation date; the latest, if the segments differ."""
        return max(valuation_label(segment.paid) for segment in self.segments.values())

    @property
    def total(self) -> pd.DataFrame:
        """Each segment's ``paid``, ``reserve`` and ``ultimate``."""
        rows = [
            (np.nansum(one.paid.latest_values), one.reserves.sum(), one.ultimates.sum())
            for one in self.segments.values()
        ]
        names = pd.Index(list(self.segments), name="segment")
        return pd.DataFrame(rows, names, ["paid", "reserve", "ultimate"])

    def segment(self, name: str) -> "Valuation":
        """Return one segment as a valuation of its own.

        Parameters
        ----------
        name : str

        Returns
        -------
        Valuation
        """
        check_choice("name", name, self.segments)
        return Valuation({name: self.segments[name]})

    def only_segment(self) -> BookedSegment:
        """Return the segment of a valuation that has just one."""
        if len(self.segments) > 1:
            raise GlmactError(
                f"The previous valuation has {counted(len(self.segments), 'segment')} "
                f"({listing(self.segments, 3)}). Choose one with its segment(name)."
            )
        return next(iter(self.segments.values()))

    def to_json(self) -> str:
        """Return the valuation as JSON, with a line for each segment."""
        lines = (
            f"  {json.dumps(name)}: {json.dumps(_segment_dict(segment), allow_nan=False)}"
            for name, segment in self.segments.items()
        )
        head = {"format": FORMAT, "version": VERSION, "glmact": __version__, "date": self.label}
        return json.dumps(head)[:-1] + ',\n "segments": {\n' + ",\n".join(lines) + "\n}}\n"

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the valuation as JSON.

        Parameters
        ----------
        path : path

        Returns
        -------
        Path
        """
        content = self.to_json().encode()
        _check_size(len(content), "The valuation")
        replace_file(Path(path), content, "The valuation")
        return Path(path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Valuation":
        """Read a valuation that `save` wrote. Nothing in the file is run.

        Parameters
        ----------
        path : path

        Returns
        -------
        Valuation
        """
        try:
            file = Path(path).expanduser()
            _check_size(file.stat().st_size, str(path))
            with file.open("rb") as stream:
                content = stream.read(MAX_BYTES + 1)
        except (OSError, ValueError) as error:
            if isinstance(error, GlmactError):
                raise
            cause = getattr(error, "strerror", None) or error
            raise GlmactError(f"The valuation {path} cannot be read: {cause}.") from None
        return cls.from_json(content, str(path))

    @classmethod
    def from_json(cls, text: str | bytes, source: str = "The text") -> "Valuation":
        """Read what `to_json` gave.

        Parameters
        ----------
        text : str or bytes
        source : str
            Where it came from, for messages.

        Returns
        -------
        Valuation
        """
        _check_size(len(text), source)
        remedy = "Run that quarter's review again, and save it with a name that ends in .json."
        try:
            content = json.loads(text)
        except (ValueError, RecursionError):
            content = None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise GlmactError(f"{source} is not a saved valuation, or is cut short. {remedy}")
        version = content.get("version")
        if type(version) is not int or version != VERSION:
            raise GlmactError(
                f"{source} is a valuation of version {version!r}, and this glmact reads version "
                f"{VERSION}. Upgrade glmact."
            )
        try:
            segments = {name: _read_segment(one) for name, one in content["segments"].items()}
            if not segments:
                raise GlmactError("It has no segments.")
        except GlmactError as error:
            raise GlmactError(f"The valuation {source} is damaged. {error} {remedy}") from None
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
            cause = f"It lacks {error}" if isinstance(error, KeyError) else "A value is misshapen"
            raise GlmactError(f"The valuation {source} is damaged. {cause}. {remedy}") from None
        return cls(segments)

    def __repr__(self) -> str:
        return f"<Valuation at {self.label}: {counted(len(self.segments), 'segment')}>"


def as_valuation(previous: Any) -> Valuation:
    """Return a valuation, a review's results or a path as a `Valuation`."""
    if isinstance(previous, str | PathLike):
        return Valuation.load(previous)
    if not isinstance(previous, type) and hasattr(previous, "to_valuation"):
        previous = previous.to_valuation()
    if not isinstance(previous, Valuation):
        raise GlmactError(
            "The previous valuation must be a fitted review, a Valuation or the path of one, "
            f"not {type(previous).__name__}."
        )
    return previous


def is_json(target: object, remove_data: bool) -> bool:
    """Whether ``save`` is asked for a valuation, and not for a pickle."""
    wanted = isinstance(target, str | PathLike) and Path(target).suffix.lower() == ".json"
    if wanted and remove_data:
        raise GlmactError("A valuation needs its triangles. Leave out remove_data.")
    return wanted


def _check_size(size: int, source: str) -> None:
    if size > MAX_BYTES:
        raise GlmactError(
            f"{source} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB for a valuation. "
            "Review the book in parts."
        )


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


def _segment_dict(segment: BookedSegment) -> dict[str, Any]:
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
    return Triangle(values, timeline, cumulative=content["cumulative"], exposure=exposure)


def _read_method(content: dict[str, Any], count: int) -> BookedMethod:
    check_choice("basis", content["basis"], ("paid", "incurred"))
    return BookedMethod(
        content["basis"],
        {name: str(text) for name, text in content["settings"].items()},
        _numbers(content["ultimates"], "A method's ultimates", count, gaps=True),
        _numbers(content["weights"], "A method's weights", count),
    )


def _read_segment(content: dict[str, Any]) -> BookedSegment:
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
    whole = segment.ultimates / segment.shares
    weighted = np.sum(
        [np.where(one.weights, one.weights * one.ultimates, 0) for one in segment.methods.values()],
        axis=0,
    )
    weighted[list(segment.overrides)] = whole[list(segment.overrides)]
    sums = [weighted]
    for name, triangle in (("paid", segment.paid), ("incurred", segment.incurred)):
        if triangle is not None:
            latest = np.where(triangle.ages > 0, triangle.latest_values, 0.0)
            sums.append(latest + segment.expected[name].sum(axis=1))
    scale = np.abs(whole).max() + np.nanmax(np.abs(segment.paid.latest_values), initial=0.0)
    if not np.allclose(sums, whole, rtol=0, atol=1e-8 * scale):
        raise GlmactError("Its ultimates do not follow from its methods, data and payments.")
