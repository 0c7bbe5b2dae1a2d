"""Where a triangle's rows and columns stand in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, listing
from glmact.core.types import IntArray
from glmact.reserving.periods import GRAIN_NAMES, month_end, period_labels, read_periods


@dataclass(frozen=True, eq=False)
class Timeline:
    """The origins of a triangle and the spacing of its valuations.

    Cell (i, j), counted from 0, lies on diagonal ``i * steps + j``.

    Attributes
    ----------
    origins : Index
        Labels of consecutive origin periods, oldest first.
    steps : int
        Development periods in one origin period.
    start : int or None
        The month in which the first origin begins; None if the origins are only numbered.
    dev_months, first_age : int or None
        The length of a development period, and an origin's age at its first valuation.
    latest_fraction : float
        How much of a development period the latest diagonal covers.
    note : str
        Any restatement of the data, for reports.
    """

    origins: pd.Index
    steps: int = 1
    start: int | None = None
    dev_months: int | None = None
    first_age: int | None = None
    latest_fraction: float = 1.0
    note: str = ""

    def diagonals(self, width: int) -> IntArray:
        """Return the diagonal of every cell."""
        return self.steps * np.arange(len(self.origins))[:, None] + np.arange(width)

    def ends(self, diagonals: IntArray) -> IntArray:
        """Return the month at which each diagonal is valued."""
        if self.start is None or self.first_age is None or self.dev_months is None:
            raise GlmactError("The triangle's origins are only numbered, so it has no dates.")
        return self.start + self.first_age + self.dev_months * diagonals

    @property
    def origin_numbers(self) -> IntArray:
        """The origins as a formula sees them: their labels if those are integers, else from 1."""
        if self.origins.dtype.kind == "i":
            return np.asarray(self.origins)
        return np.arange(1, len(self.origins) + 1)

    def calendar_numbers(self, diagonals: IntArray) -> IntArray:
        """Return ``origin + dev - 1``, or with finer development a count of its periods from 1."""
        return diagonals + (int(self.origin_numbers[0]) if self.steps == 1 else 1)

    def calendar_labels(self, diagonals: IntArray) -> pd.Index:
        """Return the labels of diagonals."""
        if self.start is None or (self.steps == 1 and self.origins.dtype.kind == "i"):
            return pd.Index(self.calendar_numbers(diagonals), name="calendar")
        return period_labels(self.ends(diagonals), self.dev_months or 0).rename("calendar")

    def origin_position(self, label: Any) -> int:
        """Return the row of an origin."""
        texts = [str(origin) for origin in self.origins]
        if str(label) not in texts:
            raise GlmactError(
                f"There is no origin {label!r}; the origins are {listing(texts, 12)}."
            )
        return texts.index(str(label))

    def diagonal_at(self, valuation: Any, count: int) -> int:
        """Return the last of the first ``count`` diagonals that is known at a label or a date."""
        every = np.arange(count)
        labels = [str(label) for label in self.calendar_labels(every)]
        if str(valuation) in labels:
            return labels.index(str(valuation))
        if self.start is not None:
            ends, given = self.ends(every), pd.Series([valuation])
            end = None
            if is_date(valuation):
                day = to_dates(given, "The valuation").iloc[0] + pd.Timedelta(days=1)
                end = 12 * day.year + day.month - 1
            elif (period := read_periods(given, "valuation")).kind == "span":
                end = int(period.values[0]) + period.months
            elif period.years:
                end = 12 * int(period.values[0]) + (self.start - 1) % 12 + 1
            if end is not None and ends[0] <= end < ends[-1] + (self.dev_months or 0):
                return int(np.searchsorted(ends, end, side="right")) - 1
        raise GlmactError(
            f"{valuation!r} is outside the calendar periods {labels[0]} to {labels[-1]}."
        )

    def describe(self, width: int, latest: int) -> str:
        """Say in a line what the rows, the columns and the valuation are."""
        count, months = len(self.origins), self.dev_months
        origin = GRAIN_NAMES.get(self.steps * (months or 0), "") if self.start is not None else ""
        parts = [str(count), origin, f"origin{'s' * (count != 1)}"]
        parts += [f"({self.origins[0]} to {self.origins[-1]}),", str(width)]
        parts += [GRAIN_NAMES.get(months or 0, ""), f"development period{'s' * (width != 1)}"]
        text = " ".join(filter(None, parts))
        if months is None and self.steps > 1:
            text += f" ({self.steps} to an origin period)"
        if months is not None and self.first_age != months:
            text += f" (the first ends at {self.first_age} months)"
        if self.start is not None and months is not None:
            short = round(months * (1 - self.latest_fraction))
            text += f", valued at {month_end(int(self.ends(np.array(latest))) - short):%Y-%m-%d}"
        return text
