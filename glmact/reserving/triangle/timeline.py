"""Where a triangle's rows and columns stand in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, counted, listing
from glmact.core.types import IntArray
from glmact.reserving.triangle.periods import (
    GRAIN_NAMES,
    month_end,
    month_of,
    period_labels,
    read_periods,
)


def _day(date: Any) -> pd.Timestamp:
    return to_dates(pd.Series([date]), "The valuation").iloc[0]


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
    in_months : bool
        Whether development was labelled by ages in months.
    interpolated : bool
        Whether the earlier diagonals are interpolated, and not observed.
    shares_exposure : bool
        Whether the amounts are a sum of triangles whose equal exposures were counted once.
    """

    origins: pd.Index
    steps: int = 1
    start: int | None = None
    dev_months: int | None = None
    first_age: int | None = None
    latest_fraction: float = 1.0
    note: str = ""
    in_months: bool = False
    interpolated: bool = False
    shares_exposure: bool = False

    @property
    def periods_a_year(self) -> int:
        """The development periods in a year; origins that are only numbered count as years."""
        return 12 // self.dev_months if self.dev_months else self.steps

    @property
    def age_grid(self) -> tuple[int, int] | None:
        """The first age and the spacing of the ages, in months, if they are known."""
        return (self.first_age, self.dev_months) if self.first_age and self.dev_months else None

    @property
    def origin_months(self) -> int:
        """The length of an origin period; origins that are only numbered count as years."""
        return self.steps * self.dev_months if self.dev_months else 12

    def age_months(self, width: int) -> IntArray:
        """Return the age at the end of each development period, taking undated origins as years."""
        step = self.dev_months or 12 // self.steps
        return (self.first_age or step) + step * np.arange(width)

    def name_dev(self, period: int) -> str:
        """Name a development period for a message, in the unit that the user gave."""
        return f"age {self.age_months(period)[-1]}m" if self.in_months else f"dev {period}"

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

    def valued_at(self, latest: int) -> int:
        """Return the month at which the latest diagonal is valued, even if it is a short one."""
        short = round((self.dev_months or 0) * (1 - self.latest_fraction))
        return int(self.ends(np.array(latest))) - short

    def _months(self, label: Any) -> tuple[int, int] | None:
        """Return the first month and the end of a year or another period."""
        period = read_periods(pd.Series([label]), "valuation")
        first = int(period.values[0])
        if period.kind == "span":
            return first, first + period.months
        if not period.years or self.start is None:
            return None
        # Only annual origins show where a fiscal year ends.
        annual = self.steps * (self.dev_months or 0) == 12
        end = 12 * first + ((self.start - 1) % 12 + 1 if annual else 12)
        return end - 12, end

    def end_of(self, valuation: Any) -> int | None:
        """Return the month at which a date or a period ends; None if it is only a number."""
        if is_date(valuation):
            day = _day(valuation) + pd.Timedelta(days=1)
            return int(12 * day.year + day.month - 1)
        months = self._months(valuation)
        return None if months is None else months[1]

    def diagonal_at(self, valuation: Any, latest: int, beyond: int = 0) -> int:
        """Return the last diagonal known at a label or a date, up to ``beyond`` past the latest."""
        every = np.arange(latest + beyond + 1)
        labels = [str(label) for label in self.calendar_labels(every)]
        if str(valuation) in labels:
            return labels.index(str(valuation))
        if self.start is not None:
            ends = self.ends(every)
            ends[latest] = self.valued_at(latest)
            end = self.end_of(valuation)
            if end is not None and ends[0] <= end < ends[-1] + (self.dev_months or 0):
                return int(np.searchsorted(ends, end, side="right")) - 1
        raise GlmactError(
            f"{valuation!r} is outside the calendar periods {labels[0]} to {labels[-1]}."
        )

    def diagonals_in(self, period: Any, latest: int) -> IntArray:
        """Return the diagonals that make up a calendar period, or the one that holds a date."""
        every = np.arange(latest + 1)
        labels = [str(label) for label in self.calendar_labels(every)]
        found = np.array(labels) == str(period)
        if not found.any() and self.start is not None and self.dev_months:
            ends = self.ends(every)
            step = self.dev_months
            if is_date(period):
                month = month_of(_day(period).to_datetime64())
                found = (ends - step <= month) & (month < ends)
            elif months := self._months(period):
                found = (ends > months[0]) & (ends - step < months[1])
                if found.any() and np.any((months - ends[0]) % step):
                    raise GlmactError(
                        f"{period!r} is not made of whole diagonals. Name them by their labels: "
                        f"{listing(np.array(labels)[found].tolist())}."
                    )
        if not found.any():
            raise GlmactError(
                f"{period!r} is outside the calendar periods {labels[0]} to {labels[-1]}."
            )
        return np.flatnonzero(found)

    def describe(self, width: int, latest: int) -> str:
        """Say in a line what the rows, the columns and the valuation are."""
        count = len(self.origins)
        months = self.dev_months
        origin = GRAIN_NAMES.get(self.steps * (months or 0), "") if self.start is not None else ""
        development = f"{GRAIN_NAMES.get(months or 0, '')} development period".strip()
        text = f"{counted(count, f'{origin} origin'.strip())} "
        text += f"({self.origins[0]} to {self.origins[-1]}), {counted(width, development)}"
        if months is None and self.steps > 1:
            text += f" ({self.steps} to an origin period)"
        if months is not None and self.first_age != months:
            text += f" (the first ends at {self.first_age} months)"
        if self.start is not None and months is not None:
            text += f", valued at {month_end(self.valued_at(latest)):%Y-%m-%d}"
        return text
