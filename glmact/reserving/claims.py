"""Summing dated payments into a triangle."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import refuse_rows
from glmact.core.dates import to_dates
from glmact.core.errors import GlmactError, check_count
from glmact.core.types import FloatArray
from glmact.reserving.layout import check_span
from glmact.reserving.periods import grain_months, month_end, month_of, period_labels
from glmact.reserving.timeline import Timeline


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
    length, step = grain_months("grain", grain), grain_months("dev_grain", dev_grain)
    if length % step:
        raise GlmactError("dev_grain must not be longer than grain.")
    check_count("year_end", year_end, 1, 12)
    if not len(origin):
        raise GlmactError("The triangle has no values: there are no claims.")
    if origin.dtype.kind in "iu" and origin.between(1800, 2400).all() and length == 12:
        first_months = 12 * (origin.to_numpy() - 1) + year_end - 12 * 1970
        origin = pd.Series(
            first_months.astype("datetime64[M]").astype("datetime64[s]"), origin.index
        )
    origin, date = to_dates(origin, "The origin", dayfirst), to_dates(date, "The date", dayfirst)
    index = origin.index
    for name, values in (("origin", origin), ("date", date), ("amount", amounts)):
        refuse_rows(index, np.asarray(pd.isna(values)), f"The {name} is missing", "Fill it in.")
    began, paid = (dates.to_numpy().astype("datetime64[D]") for dates in (origin, date))
    refuse_rows(index, paid < began, "The date is before the origin", "Correct it.")

    origin_month, paid_month = month_of(origin), month_of(date)
    end = int(paid_month.max()) + 1
    if valuation is None:
        end += (year_end - end) % step
    else:
        day = to_dates(pd.Series([valuation]), "The valuation", dayfirst)
        if not day.iloc[0].is_month_end:
            raise GlmactError(f"The valuation must be the last day of a month, not {valuation}.")
        end = int(month_of(day)[0]) + 1
    first = int(origin_month.min())
    start = first - (first - year_end) % length
    if first >= end:
        raise GlmactError(f"The valuation {valuation} is before every claim.")
    width = -((start - end) // step)
    check_span(width, f"Claims from {origin.min():%Y-%m-%d} valued at {month_end(end)!s:.10}")
    first_age = end - start - (width - 1) * step
    count, steps = -((start - end) // length), length // step

    inside = paid_month < end
    row = (origin_month - start) // length
    diagonal = (paid_month - start - first_age) // step + 1
    cell = row * (width - steps) + diagonal
    if not inside.all():
        cell, amounts = cell[inside], amounts[inside]
    grid = np.bincount(cell, amounts, count * width).astype(float).reshape(count, width)
    labels = period_labels(start + length * np.arange(1, count + 1), length).rename("origin")
    note = ""
    if (valuation is None and not date.max().is_month_end) or (
        valuation is None and paid_month.max() + 1 < end
    ):
        note = (
            f"The valuation is taken as {month_end(end):%Y-%m-%d}, and the last payment is dated "
            f"{date.max():%Y-%m-%d}. If the data stop earlier, give valuation=."
        )
    timeline = Timeline(labels, steps, start, step, first_age, note=note)
    grid[timeline.diagonals(width) >= width] = np.nan
    return grid, timeline
