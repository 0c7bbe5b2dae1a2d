"""Summing dated payments into a triangle."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.data import refuse_rows
from glmact.core.dates import to_dates
from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray, IntArray
from glmact.reserving.triangle.layout import check_span
from glmact.reserving.triangle.periods import grain_months, month_end, month_of, period_labels
from glmact.reserving.triangle.timeline import Timeline


def _day_numbers(values: pd.Series, role: str, dayfirst: bool | None) -> IntArray:
    """Return days since 1970; dividing the ticks is many times quicker than numpy's calendar."""
    dates = to_dates(values, f"The {role}", dayfirst).to_numpy()
    refuse_rows(values.index, np.isnat(dates), f"The {role} is missing", "Fill it in.")
    ticks = np.timedelta64(1, "D") // np.timedelta64(1, np.datetime_data(dates.dtype)[0])  # type: ignore[call-overload]
    return np.asarray(dates.view(np.int64) // ticks)


def valuation_end(valuation: Any, dayfirst: bool | None) -> int:
    """Return the month at which a valuation date ends, refusing one in mid-month."""
    day = to_dates(pd.Series([valuation]), "The valuation", dayfirst)
    if not day.dt.is_month_end.iloc[0]:
        raise GlmactError(f"The valuation must be the last day of a month, not {valuation}.")
    return int(month_of(day)[0]) + 1


def _starts_late(began: IntArray, first: np.datetime64, start: int, length: int) -> bool:
    """Whether claims, in days from the ``first``, are too dense for its lateness to be chance."""
    opens, closes = (
        (month_end(month) - pd.Timestamp(first)).days + 1 for month in (start, start + length)
    )
    covered = closes / (closes - opens)
    if covered >= 0.9:
        return False
    return bool(covered ** np.count_nonzero(np.bincount(began[began < closes])) < 1e-4)


def sum_claims(
    origin: pd.Series,
    date: pd.Series,
    amounts: FloatArray,
    *,
    grain: str,
    dev_grain: str,
    valuation: Any,
    year_end: int,
    dayfirst: bool | None,
) -> tuple[FloatArray, Timeline]:
    """Return the increments and their timeline, with diagonals counted back from the valuation."""
    length = grain_months("grain", grain)
    step = grain_months("dev_grain", dev_grain)
    if length % step:
        raise GlmactError("dev_grain must not be longer than grain.")
    check_count("year_end", year_end, 1, 12)
    if not len(origin):
        raise GlmactError("The triangle has no values: there are no claims.")
    if origin.dtype.kind in "iuf" and origin.between(1800, 2400).all() and not (origin % 1).any():
        if length < 12:
            raise GlmactError("The origins are years, so grain must be 'Y'. Or give their dates.")
        first_months = (12 * (origin.to_numpy(int) - 1971) + year_end).astype("datetime64[M]")
        origin = pd.Series(first_months.astype("datetime64[s]"), origin.index)
    began = _day_numbers(origin, "origin", dayfirst)
    paid = _day_numbers(date, "date", dayfirst)
    refuse_rows(origin.index, np.isnan(amounts), "The amount is missing", "Fill it in.")
    refuse_rows(origin.index, paid < began, "The date is before the origin", "Correct it.")

    span = np.array([began.min(), paid.max()]).astype("datetime64[D]")
    first, last = month_of(span).tolist()
    end = last + 1 + (year_end - last - 1) % step
    note = ""
    if valuation is not None:
        end = valuation_end(valuation, dayfirst)
    elif (day := np.datetime64(month_end(end), "D")) - span[1] > np.timedelta64(7, "D"):
        note = (
            f"The valuation is taken as {day}, and the last payment is dated {span[1]}. "
            "If the data stop earlier, give valuation=."
        )
        warn(note)
    if first >= end:
        raise GlmactError(f"The valuation {valuation} is before every claim.")
    start = first - (first - year_end) % length
    width = -((start - end) // step)
    count = -((start - end) // length)
    steps = length // step
    check_span(width, f"Claims from {first // 12} to {(end - 1) // 12}")
    first_age = end - start - (width - 1) * step

    # Each day's place is looked up. Whatever follows the valuation lands past the grid's end.
    last_day = np.datetime64(month_end(end), "D").astype(int)
    days = np.arange(span[0].astype(int), last_day + 2).astype("datetime64[D]")
    month = month_of(days) - start
    size = count * width
    by_origin = month // length * (width - steps)
    by_date = (month - first_age) // step + 1
    by_date[-1] = size
    began -= span[0].astype(int)
    paid -= span[0].astype(int)
    cell = by_origin.take(began, mode="clip")
    cell += by_date.take(paid, mode="clip")
    grid = np.bincount(cell, amounts, size)[:size].astype(float).reshape(count, width)
    labels = period_labels(start + length * np.arange(1, count + 1), length).rename("origin")
    if _starts_late(began, span[0], start, length):
        note += f" Origin {labels[0]} holds only part of its period, from {span[0]}."
    timeline = Timeline(labels, steps, start, step, first_age, note=note.strip())
    grid[timeline.diagonals(width) >= width] = np.nan
    return grid, timeline
