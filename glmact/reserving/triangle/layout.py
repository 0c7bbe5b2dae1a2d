"""Placing labelled values on a triangle's grid."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count
from glmact.core.data import numbers, refuse_rows
from glmact.core.errors import GlmactError, listing, named, warn
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.triangle.periods import (
    MAX_PERIODS,
    Periods,
    grain_months,
    period_labels,
    read_periods,
)
from glmact.reserving.triangle.timeline import Timeline


def check_span(count: int, what: str) -> None:
    """Refuse a side too long to be meant, before anything is allocated for it."""
    if count > MAX_PERIODS:
        raise GlmactError(
            f"{what} would need {count:,} periods; the limit is {MAX_PERIODS:,}. "
            "Look for a mistyped year or date."
        )


def _origin_rows(
    origins: Periods, months: int | None, year_end: int
) -> tuple[IntArray, pd.Index, int | None, int | None]:
    """Return each value's row, the rows' labels, their first month and their length in months."""
    first = int(origins.values.min())
    last = int(origins.values.max())
    if origins.kind in ("number", "text"):
        check_span(last - first + 1, f"Origins from {first} to {last}")
        names = origins.names
        labels = [names.get(at, str(at)) if names else at for at in range(first, last + 1)]
        dated = origins.years and months in (None, 12)
        start = 12 * (first - 1) + year_end if dated else None
        return origins.values - first, pd.Index(labels), start, 12 if dated else months
    spacing = int(np.gcd.reduce(np.r_[origins.values - first, 12]))
    length = months or origins.months or spacing
    if origins.kind == "span" and origins.months == 1 and spacing > 1 and months is None:
        length = spacing  # months a year apart, such as 2019-07 and 2020-07, name longer periods
    if spacing % length or length < origins.months:
        raise GlmactError(
            f"The origins are not periods of {length} months. For claim-level rows use "
            "Triangle.from_claims; to coarsen a triangle use to_grain."
        )
    if origins.kind == "date":
        at_end = not origins.starts
    else:
        at_end = origins.months == 1 and (first + 1 - year_end) % length == 0
    start = first + 1 - length if at_end else first
    count = (last - first) // length + 1
    check_span(count, f"Origins from {first // 12} to {last // 12}")
    labels = period_labels(start + length * np.arange(1, count + 1), length)
    return (origins.values - first) // length, labels, start, length


def _staircase(row: IntArray, col: IntArray) -> int:
    """Return how many columns older each origin is than the next, where that is evident."""
    last = np.full(row.max() + 1, -1)
    np.maximum.at(last, row, col)
    rows = np.flatnonzero(last >= 0)

    def on_latest(steps: int) -> int:
        ends = steps * rows + last[rows]
        return int(np.count_nonzero(ends == ends.max()))

    # A vote, so that a trapezoid or an origin with absent rows does not hide the staircase.
    steps = max((1, 2, 3, 4, 6, 12), key=on_latest)
    return steps if on_latest(steps) >= 3 else 1


def _age_columns(
    row: IntArray, age: IntArray, length: int | None, step: int | None
) -> tuple[IntArray, int, int, float]:
    """Return the columns of ages in months, their spacing, first age and latest fraction."""
    valued = np.unique(age + row * (length or 0))
    earlier = valued[:-1]
    fraction = 1.0
    regular = step or int(np.gcd.reduce(np.r_[np.diff(earlier), length or 12]))
    if length and len(earlier) >= (1 if step else 2) and valued[-1] - earlier[-1] < regular:
        fraction = (valued[-1] - earlier[-1]) / regular
        valued = earlier
    spacing = int(np.gcd.reduce(np.r_[np.diff(valued), length or 12]))
    if step and spacing % step:
        raise GlmactError(
            f"The valuations are {spacing} months apart, which dev_grain does not fit. "
            "Leave it out, and use to_grain to coarsen the triangle."
        )
    step = step or spacing
    first = int(valued[0] - 1) % step + 1
    return -((first - age) // step), step, first, float(fraction)


def _calendar_ages(
    valued: Periods,
    origins: Periods,
    row: IntArray,
    start: int | None,
    length: int | None,
    known: BoolArray | slice = slice(None),
) -> tuple[IntArray, bool]:
    """Return each valuation's age, and whether that is in months rather than periods."""
    if start is None or length is None:
        if not (valued.kind == origins.kind == "number"):
            raise GlmactError(
                "Origins that are only numbered cannot be matched with dated valuations. "
                "Give years or dates for both, or give dev= instead of calendar=."
            )
        return valued.values - origins.values + 1, False
    begins = start + row * length
    if valued.years:
        return 12 * valued.values + ((start - 1) % 12 + 1 if length == 12 else 12) - begins, True
    if valued.kind not in ("span", "date"):
        raise GlmactError("The calendar must hold years, periods or dates. For lags give dev=.")
    age = valued.values - begins
    spacing = int(np.gcd.reduce(np.r_[valued.values - valued.values.min(), length]))
    # If an origin is valued in its own first month, labels name the periods that they begin.
    names_period = age[known].min() == 0
    if valued.kind == "span":
        return age + (spacing if valued.months == 1 and names_period else valued.months), True
    if not valued.starts:
        return age + 1, True
    # The first of a month is otherwise the morning after a valuation.
    return age + (spacing if names_period else 0), True


def _dev_ages(dev: Periods, unit: str | None, index: pd.Index) -> tuple[IntArray, bool]:
    """Return development labels counted from 1 or in months, and whether in months."""
    check_choice("dev_unit", unit, (None, "periods", "months"))
    if dev.kind != "number" or dev.years:
        raise GlmactError(
            "The development labels must be lags or ages in months. "
            "For valuation dates or years give calendar= instead of dev=."
        )
    refuse_rows(index, dev.values < 0, "The development label is negative", "Correct it.")
    found = np.unique(dev.values)
    spacing = int(np.gcd.reduce(np.diff(found))) if len(found) > 1 else max(int(found[0]), 1)
    if unit is None and spacing > 1 and spacing % 3:
        raise GlmactError(
            f"Development labels {listing(found)} may be lags or months. "
            "Give dev_unit='periods' or dev_unit='months'."
        )
    in_months = unit == "months" or (unit is None and spacing > 1)
    return dev.values + (0 if found[0] else spacing if in_months else 1), in_months


def lay_out(
    origin: pd.Series,
    dev: pd.Series | None,
    calendar: pd.Series | None,
    values: FloatArray,
    *,
    grain: str | None,
    dev_grain: str | None,
    dev_unit: str | None,
    year_end: int,
    dayfirst: bool | None,
) -> tuple[FloatArray, Timeline, IntArray]:
    """Return the grid of values, its timeline, and the grid row of each input row."""
    check_count("year_end", year_end, 1, 12)
    known = ~np.isnan(values)
    if not known.any():
        raise GlmactError("The triangle has no values.")
    origins = read_periods(origin, "origin", dayfirst)
    if origins.kind == "text":
        origins = _oldest_first(origins, known)
    row, labels, start, length = _origin_rows(
        origins, (grain and grain_months("grain", grain)) or None, year_end
    )
    step = grain_months("dev_grain", dev_grain) if dev_grain else None
    if calendar is not None:
        valued = read_periods(calendar, "calendar period", dayfirst)
        age, in_months = _calendar_ages(valued, origins, row, start, length, known)
        early = known & (age <= 0)
        refuse_rows(origin.index, early, "The valuation is before the origin begins", "Correct it.")
    else:
        assert dev is not None
        age, in_months = _dev_ages(read_periods(dev, "development"), dev_unit, origin.index)
        # Lags 0 to 9 and lags 1 to 10 are told apart by all labels; all else by the known cells.
        if (
            dev_unit is None
            and not in_months
            and length
            and _in_part_months(row[known], age[known], length)
        ):
            in_months = True
    if length and step and length % step:
        raise GlmactError("dev_grain must not be longer than the origin period.")

    first = step
    fraction = 1.0
    if in_months:
        col, step, first, fraction = _age_columns(row[known], age[known], length, step)
    else:
        col = age[known] - 1
    check_span(int(col.max()) + 1, f"Development up to {age[known].max()}")
    steps = length // step if length and step else _staircase(row[known], col)
    if length and not step:
        steps = steps if length % steps == 0 else 1
        first = step = length // steps

    width = int(col.max()) + 1
    repeated = pd.Index(row[known] * width + col).duplicated(keep=False)
    refuse_rows(
        origin.index[known],
        repeated,
        "The same cell is given more than once",
        "Select one segment, sum the rows, or use Triangle.from_claims for claim-level rows.",
    )
    grid = np.full((len(labels), width), np.nan)
    grid[row[known], col] = values[known]
    timeline = Timeline(labels.rename("origin"), steps, start, step, first, fraction)
    return grid, replace(timeline, in_months=in_months and calendar is None), row


def _in_part_months(row: IntArray, age: IntArray, length: int) -> bool:
    """Whether labels such as 12, 24, 29 are months with a short latest diagonal, not lags."""
    valued = np.unique(age + row * length)
    return len(valued) > 3 and length > 1 and int(np.gcd.reduce(np.diff(valued[:-1]))) % 3 == 0


def _oldest_first(origins: Periods, known: FloatArray) -> Periods:
    """Order labels that have no order of their own by how much is known of each."""
    names = origins.names or {}
    counts = np.bincount(origins.values, known)
    order = sorted(names, key=lambda code: (-counts[code], names[code]))
    ranked = {rank: names[code] for rank, code in enumerate(order)}
    return replace(origins, values=np.argsort(order)[origins.values], names=ranked)


def exposure_by_origin(
    frame: pd.DataFrame, exposure: Any, origins: pd.Series, timeline: Timeline, row: IntArray
) -> Any:
    """Return a long table's exposure as `Triangle.with_exposure` takes it."""
    by_row = isinstance(exposure, str) or (
        np.ndim(exposure) == 1 and len(exposure) == len(frame) != len(timeline.origins)
    )
    if by_row:
        spread = pd.Series(numbers(frame, exposure, "exposure")).groupby(row).agg(["min", "max"])
        varies = spread.index[spread["min"] < spread["max"]]
        if len(varies):
            where = named("origin", timeline.origins[varies])
            raise GlmactError(f"The exposure differs within {where}. Give one value an origin.")
        exposure = spread["min"].reindex(range(len(timeline.origins))).to_numpy()
    elif isinstance(exposure, pd.Series | Mapping):  # keyed by the user's labels, or by ours
        ours = dict(zip(origins, timeline.origins[row], strict=True))
        labels = pd.Index([ours.get(label, label) for label, _ in exposure.items()], dtype=object)
        exposure = pd.Series([amount for _, amount in exposure.items()], labels, dtype=object)
    return exposure


def exposure_by_label(given: Any, timeline: Timeline, present: BoolArray, latest: int) -> list[Any]:
    """Return a Series or mapping as a value for each origin; a ``present`` one must have one."""
    origins = timeline.origins
    amounts = dict[str, Any]()
    for label, amount in given.items():
        name = str(int(label) if isinstance(label, float) and label.is_integer() else label)
        if name in amounts and not pd.Series([amount]).equals(pd.Series([amounts[name]])):
            raise GlmactError(
                f"The exposure differs within origin {name}. Give one value an origin."
            )
        amounts[name] = amount
    if absent := [label for label in origins[present] if str(label) not in amounts]:
        raise GlmactError(f"The exposure has no value for {named('origin', absent)}.")
    begun = latest >= timeline.steps * len(origins)
    if begun and (origins.dtype.kind == "i" or isinstance(origins, pd.PeriodIndex)):
        following = origins[-1] + (1 if origins.dtype.kind == "i" else _ordinals(timeline))
        if pd.to_numeric(amounts.get(str(following), 0), errors="coerce") > 0:
            warn(
                f"Origin {following} has begun by the valuation and has a value for its exposure, "
                "but the triangle has no row for it, so it gets no reserve. If it has no claims "
                "yet, give it a zero."
            )
    return [amounts.get(str(label), np.nan) for label in origins]


def _ordinals(timeline: Timeline) -> int:
    """Return the step between origins that are labelled by quarters or by months."""
    months = timeline.steps * (timeline.dev_months or 1)
    return months if timeline.origins.freqstr == "M" else 1


def before_origin(
    origin: pd.Series, calendar: pd.Series, grain: str | None, year_end: int, dayfirst: bool | None
) -> BoolArray:
    """Mark the rows that are valued before their origin begins."""
    origins = read_periods(origin, "origin", dayfirst)
    valued = read_periods(calendar, "calendar period", dayfirst)
    months = grain_months("grain", grain) if grain else None
    row, _, start, length = _origin_rows(origins, months, year_end)
    return _calendar_ages(valued, origins, row, start, length)[0] <= 0


def filled_future(grid: FloatArray, timeline: Timeline, *, cumulative: bool) -> BoolArray:
    """Mark the cells past the latest diagonal, if all hold zeros or repeat a cumulative amount."""
    zeros = _zero_filled(grid, timeline, cumulative=cumulative)
    if zeros.any() or not cumulative or np.isnan(grid[-1, -1]):
        return zeros
    return _zero_filled(np.diff(grid, prepend=0), timeline, cumulative=False)


def warn_of_filled_future(grid: FloatArray, timeline: Timeline, *, cumulative: bool) -> None:
    """Warn if cells that are taken as observed seem only to fill the future."""
    filled = filled_future(grid, timeline, cumulative=cumulative)
    if filled.sum() > 2:
        holds = "repeats the amount before it" if grid[filled].any() else "is zero"
        warn(
            f"Every cell past one diagonal {holds}, and is taken as observed. If those cells "
            "stand for the future, make them NaN or cut them off with at(valuation)."
        )


def _zero_filled(grid: FloatArray, timeline: Timeline, *, cumulative: bool) -> BoolArray:
    """Mark the cells past the latest diagonal, if every one of them holds a zero.

    Increments do run out, so theirs count only if they begin just where the future would.
    """
    count, width = grid.shape
    amounts = np.nan_to_num(grid) != 0
    # Zeros hide the staircase that shows how many columns there are to an origin.
    finer = timeline.steps == 1 and width % count == 0 and width // count in (2, 3, 4, 12)
    for steps in (width // count, 1) if finer else (timeline.steps,):
        diagonals = replace(timeline, steps=steps).diagonals(width)
        youngest = steps * (count - 1)
        latest = int(diagonals[amounts].max(initial=youngest))
        beyond = diagonals > latest
        if latest < youngest + steps or (cumulative and steps == timeline.steps):
            falls = not cumulative or np.any(beyond.any(axis=1) & amounts.any(axis=1))
            return np.asarray(beyond & (amounts.any() and falls and np.all(grid[beyond] == 0)))
    return np.zeros(grid.shape, dtype=bool)
