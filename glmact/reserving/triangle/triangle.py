"""The run-off triangle."""

from collections.abc import Mapping
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.data import as_frame, numbers, per_row
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.report import Table
from glmact.report.text import formatted, number_format
from glmact.reserving.triangle import regrain
from glmact.reserving.triangle.claims import sum_claims
from glmact.reserving.triangle.layout import (
    exposure_by_label,
    exposure_by_origin,
    lay_out,
    warn_of_filled_future,
)
from glmact.reserving.triangle.periods import grain_months
from glmact.reserving.triangle.timeline import Timeline
from glmact.reserving.triangle.wide import stack_wide


class Triangle:
    """Claims by origin and development period. Build one with a ``from_`` method.

    A cell is *observed* (zero included), *missing* (unknown, though its time has passed) or
    *future*. A triangle never changes; its methods return new ones.

    Attributes
    ----------
    timeline : Timeline
    cumulative_values, incremental_values : array
        Read-only, with NaN for missing and future cells.
    ages : array of int
        The last development period in which each origin has a value; 0 if it has none.

    Examples
    --------
    >>> import glmact as ga
    >>> tri = ga.Triangle.from_wide([[10, 15, 18], [12, 17], [11]], cumulative=True)
    >>> tri.latest.tolist()
    [18.0, 17.0, 11.0]
    """

    def __init__(
        self,
        values: FloatArray,
        timeline: Timeline,
        *,
        cumulative: bool,
        exposure: FloatArray | None = None,
    ) -> None:
        if not isinstance(cumulative, bool | np.bool_):
            raise GlmactError(f"cumulative must be True or False, not {cumulative!r}.")
        values = np.array(values, dtype=float)
        self.ages: IntArray = (~np.isnan(values) * np.arange(1, values.shape[1] + 1)).max(axis=1)
        if not self.ages.any():
            raise GlmactError("The triangle has no values.")
        values = values[:, : self.ages.max()]
        self.timeline = timeline
        self.is_cumulative = bool(cumulative)
        self.exposure_values = exposure
        self.cumulative_values: FloatArray = values if cumulative else values.cumsum(axis=1)
        self.incremental_values: FloatArray = values.copy() if cumulative else values
        if cumulative:  # np.diff(prepend=) would cost more than all the rest, across a portfolio
            self.incremental_values[:, 1:] -= values[:, :-1]
        for array in (self.ages, self.cumulative_values, self.incremental_values):
            array.flags.writeable = False

    @classmethod
    def from_long(
        cls,
        data: Data,
        origin: Column = "origin",
        dev: Column | None = None,
        value: Column = "value",
        *,
        cumulative: bool,
        calendar: Column | None = None,
        exposure: Any = None,
        grain: str | None = None,
        dev_grain: str | None = None,
        dev_unit: str | None = None,
        year_end: int = 12,
        dayfirst: bool | None = None,
    ) -> "Triangle":
        """Build a triangle from a table with a row for each cell.

        Parameters
        ----------
        data : DataFrame
        origin : str
            Years, whole numbers, periods (2019Q3, 2019-07, 201907), or each period's first or
            last day.
        dev : str, optional
            Lags from 0 or from 1, or ages in months. By default the column ``"dev"``.
        value : str
        cumulative : bool
        calendar : str, optional
            Valuation years, periods or dates, in place of ``dev``.
        exposure : str, Series, dict or array, optional
            A column that is constant within each origin, or a value for each origin: by label,
            or in a list that is oldest first whatever the order of the rows.
        grain, dev_grain : {"Y", "H", "Q", "M"}, optional
            The length of origin and development periods, where the labels do not show it.
        dev_unit : {"periods", "months"}, optional
            By default, labels that go up in threes, sixes or twelves are months.
        year_end : int
            The month in which years end. A fiscal year is named for the year it ends in.
        dayfirst : bool, optional
            Settles dates such as 01/02/2020.
        """
        frame = as_frame(data)
        if dev is not None and calendar is not None:
            raise GlmactError("Give dev= or calendar=, not both.")
        origins = per_row(frame, origin, "origin")
        lags = per_row(frame, "dev" if dev is None else dev, "dev") if calendar is None else None
        grid, timeline, row = lay_out(
            origins,
            lags,
            None if calendar is None else per_row(frame, calendar, "calendar"),
            numbers(frame, value, "value"),
            grain=grain,
            dev_grain=dev_grain,
            dev_unit=dev_unit,
            year_end=year_end,
            dayfirst=dayfirst,
        )
        triangle = cls(grid, timeline, cumulative=cumulative)
        warn_of_filled_future(grid, timeline, cumulative=cumulative)
        exposure = exposure_by_origin(frame, exposure, origins, timeline, row)
        return triangle.with_exposure(exposure)

    @classmethod
    def from_wide(
        cls,
        data: Any,
        *,
        cumulative: bool,
        exposure: Any = None,
        grain: str | None = None,
        dev_grain: str | None = None,
        dev_unit: str | None = None,
        year_end: int = 12,
        dayfirst: bool | None = None,
        latest_fraction: float = 1.0,
    ) -> "Triangle":
        """Build a triangle from a frame, an array or a list of rows; unknown cells are NaN.

        A frame has the origins as its index, or as a first column named in words, and development
        labels as its columns. ``latest_fraction`` says that the latest diagonal covers only that
        part of a period. The other arguments are those of `from_long`.
        """
        long, exposure = stack_wide(data, exposure)
        triangle = cls.from_long(
            long,
            cumulative=cumulative,
            exposure=exposure,
            grain=grain,
            dev_grain=dev_grain,
            dev_unit=dev_unit,
            year_end=year_end,
            dayfirst=dayfirst,
        )
        if latest_fraction == 1:
            return triangle
        fraction = check_number("latest_fraction", latest_fraction, 0, 1)
        return triangle.restated(timeline=replace(triangle.timeline, latest_fraction=fraction))

    @classmethod
    def from_claims(
        cls,
        data: Data,
        origin: Column,
        date: Column,
        value: Column | None = None,
        *,
        grain: str = "Y",
        dev_grain: str | None = None,
        valuation: Any = None,
        year_end: int = 12,
        exposure: Any = None,
        dayfirst: bool | None = None,
    ) -> "Triangle":
        """Sum payments, or count them if ``value`` is not given, into a triangle.

        Arguments not listed here are those of `from_long`.

        Parameters
        ----------
        origin, date : str
            The dates of the accident (or its year) and of the payment.
        grain, dev_grain : {"Y", "H", "Q", "M"}
            ``dev_grain`` is ``grain`` by default.
        valuation : date, optional
            A month's last day; later payments are left out. Diagonals are counted back from it,
            so annual origins valued in June have ages of 6, 18, 30 months. By default it is the
            end of the development period of the last payment.
        """
        frame = as_frame(data)
        grid, timeline = sum_claims(
            per_row(frame, origin, "origin"),
            per_row(frame, date, "date"),
            np.ones(len(frame)) if value is None else numbers(frame, value, "value"),
            grain=grain,
            dev_grain=dev_grain or grain,
            valuation=valuation,
            year_end=year_end,
            dayfirst=dayfirst,
        )
        return cls(grid, timeline, cumulative=False).with_exposure(exposure)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of development periods."""
        return len(self.ages), self.cumulative_values.shape[1]

    @property
    def origins(self) -> pd.Index:
        """The origins' labels, oldest first."""
        return self.timeline.origins

    @property
    def latest_diagonal(self) -> int:
        """The position of the latest diagonal, counted from 0."""
        last = self.timeline.steps * np.arange(len(self.ages)) + self.ages - 1
        return int(last[self.ages > 0].max())

    @property
    def valuation(self) -> Any:
        """The label of the latest calendar period."""
        return self.timeline.calendar_labels(np.array([self.latest_diagonal])).tolist()[0]

    def future(self, width: int | None = None) -> BoolArray:
        """Mark the cells to forecast: those after each origin's last value, up to ``width``."""
        ages = self.ages[:, None]
        return (np.arange(width or self.shape[1]) >= ages) & (ages > 0)

    def label(self, grid: Any) -> pd.DataFrame:
        """Return an origin-by-development array as a labelled frame."""
        columns = pd.RangeIndex(1, grid.shape[1] + 1, name="dev")
        return pd.DataFrame(grid, self.origins, columns, copy=True)

    @property
    def cumulative(self) -> pd.DataFrame:
        """Cumulative amounts, with development periods numbered from 1."""
        return self.label(self.cumulative_values)

    @property
    def incremental(self) -> pd.DataFrame:
        """Incremental amounts; one that follows a missing cumulative amount is unknown."""
        return self.label(self.incremental_values)

    @property
    def latest_values(self) -> FloatArray:
        """`latest` as an array."""
        return self.cumulative_values[np.arange(len(self.ages)), self.ages - 1]

    @property
    def latest(self) -> pd.Series:
        """Each origin's last cumulative amount; NaN if an increment before it is missing."""
        return pd.Series(self.latest_values, self.origins, name="latest")

    @property
    def exposure(self) -> pd.Series | None:
        """The premium or other volume of each origin, if there is one."""
        if self.exposure_values is None:
            return None
        return pd.Series(self.exposure_values, self.origins, name="exposure", copy=True)

    @property
    def link_ratios(self) -> pd.DataFrame:
        """Ratios of each cumulative amount's successor to it; NaN where that amount is zero."""
        before = self.cumulative_values[:, :-1]
        after = self.cumulative_values[:, 1:]
        return self.label(after / np.where(before == 0, np.nan, before))

    @property
    def _values(self) -> FloatArray:
        return self.cumulative_values if self.is_cumulative else self.incremental_values

    @property
    def missing(self) -> BoolArray:
        """Mark the cells that have no value although their time has passed."""
        past = self.timeline.diagonals(self.shape[1]) <= self.latest_diagonal
        return np.asarray(np.isnan(self._values) & past)

    @property
    def status(self) -> pd.DataFrame:
        """Each cell as ``"observed"``, ``"missing"`` or ``"future"``."""
        unknown = np.where(self.missing, "missing", "future")
        return self.label(np.where(np.isnan(self._values), unknown, "observed"))

    def to_long(self) -> pd.DataFrame:
        """Return a row for each observed cell."""
        row, col = np.nonzero(~np.isnan(self._values))
        table = {
            "origin": self.origins[row],
            "dev": col + 1,
            "calendar": self.timeline.calendar_labels(row * self.timeline.steps + col),
            "incremental": self.incremental_values[row, col],
            "cumulative": self.cumulative_values[row, col],
        }
        exposure = {} if self.exposure_values is None else {"exposure": self.exposure_values[row]}
        return pd.DataFrame({**table, **exposure})

    def restated(
        self,
        values: FloatArray | None = None,
        timeline: Timeline | None = None,
        rows: slice = slice(None),
    ) -> "Triangle":
        """Return the triangle with other values of the same kind, another timeline or some rows."""
        timeline = timeline or self.timeline
        skipped = (rows.start or 0) * timeline.steps * (timeline.dev_months or 0)
        start = None if timeline.start is None else timeline.start + skipped
        return Triangle(
            (self._values if values is None else values)[rows],
            replace(timeline, origins=timeline.origins[rows], start=start),
            cumulative=self.is_cumulative,
            exposure=None if self.exposure_values is None else self.exposure_values[rows],
        )

    def with_exposure(self, exposure: Any) -> "Triangle":
        """Return the triangle with an exposure: by origin label, oldest first, or one number."""
        if isinstance(exposure, pd.Series | Mapping):
            exposure = exposure_by_label(
                exposure, self.timeline, self.ages > 0, self.latest_diagonal
            )
        if exposure is not None:
            if isinstance(exposure, str) or np.shape(exposure) not in ((), self.ages.shape):
                raise GlmactError(
                    f"The exposure needs a number for each of {len(self.ages)} origins."
                )
            exposure = numbers(pd.DataFrame(index=self.origins), exposure, "exposure").copy()
        return Triangle(
            self._values, self.timeline, cumulative=self.is_cumulative, exposure=exposure
        )

    def fill_missing(self) -> "Triangle":
        """Take every missing cell to be a period without payments."""
        values = np.where(self.missing, 0.0, self._values)
        if self.is_cumulative:
            carried = pd.DataFrame(self._values).ffill(axis=1).fillna(0.0).to_numpy()
            values = np.where(self.missing, carried, self._values)
        return self.restated(values)

    def drop_diagonals(self, count: int) -> "Triangle":
        """Return the triangle as it stood ``count`` valuations earlier."""
        last = self.latest_diagonal - check_count("count", count, 0, self.latest_diagonal)
        values = np.where(self.timeline.diagonals(self.shape[1]) <= last, self._values, np.nan)
        timeline = replace(self.timeline, latest_fraction=1.0) if count else self.timeline
        return self.restated(values, timeline, slice(last // timeline.steps + 1))

    def at(self, valuation: Any) -> "Triangle":
        """Return the triangle as it stood at an earlier calendar period or date."""
        last = self.latest_diagonal
        return self.drop_diagonals(last - self.timeline.diagonal_at(valuation, last))

    def trim(self) -> "Triangle":
        """Drop the oldest origins while they have no claims, and the columns only they reach."""
        has_claims = np.nan_to_num(self._values).any(axis=1)
        return self.restated(rows=slice(int(np.argmax(has_claims)), None))

    def to_grain(
        self, grain: str | None = None, dev_grain: str | None = None, *, year_end: int | None = None
    ) -> "Triangle":
        """Merge origins into periods of ``grain``, and keep a valuation every ``dev_grain``.

        With ``grain`` alone, development takes the same grain; with ``dev_grain`` alone, the
        origins stay. Valuations are counted back from the latest. Exposures are summed, except
        that a latest origin whose period is not over is left without one.
        """
        self.require_whole_periods()
        if not (grain or dev_grain):
            raise GlmactError("to_grain needs a grain or a dev_grain: 'Y', 'H', 'Q' or 'M'.")
        old = self.timeline
        length = grain_months("grain", grain) if grain else old.steps * (old.dev_months or 0)
        step = grain_months("dev_grain", dev_grain) if dev_grain else length
        grid, timeline, row = regrain.coarsen(
            self.cumulative_values, old, self.latest_diagonal, length, step, year_end
        )
        self._require_latest("to_grain", merged=np.bincount(row)[row] > 1)
        exposure = None
        if self.exposure_values is not None:
            exposure = regrain.sum_exposure(
                self.exposure_values, old, timeline, row, self.latest_diagonal
            )
        return Triangle(grid, timeline, cumulative=True, exposure=exposure)

    def _require_latest(self, action: str, merged: BoolArray | bool = False) -> None:
        """Refuse to restate the triangle if a missing cell would hide amounts that are known."""
        stops = (self.missing & (np.arange(self.shape[1]) >= self.ages[:, None])).any(axis=1)
        hidden = (np.isnan(self.latest_values) & (self.ages > 0)) | (stops & merged)
        if hidden.any():
            raise GlmactError(
                f"{action} would lose known amounts, since missing cells hide the latest "
                f"cumulative amount of {named('origin', self.origins[hidden])}. If nothing was "
                "paid there, call fill_missing() first."
            )

    def realign(self) -> "Triangle":
        """Interpolate the earlier diagonals to the anniversaries of a part-period latest one."""
        if self.timeline.latest_fraction == 1:
            return self
        self._require_latest("realign")
        grid, timeline = regrain.realign(
            self.cumulative_values, self.timeline, self.latest_diagonal
        )
        return Triangle(grid, timeline, cumulative=True, exposure=self.exposure_values)

    def require_whole_periods(self) -> None:
        """Refuse a short latest diagonal, which would be mistaken for a slow period."""
        if self.timeline.latest_fraction < 1:
            raise GlmactError(
                f"The latest diagonal covers {self.timeline.latest_fraction:.0%} of a development "
                "period, so it does not compare with the others. Use realign() to interpolate the "
                "others to it, drop_diagonals(1) to leave it out, or Triangle.from_claims."
            )

    def describe(self) -> str:
        """Say in a line what the triangle holds."""
        return self.timeline.describe(self.shape[1], self.latest_diagonal)

    def _table(self) -> Table:
        kind = "Cumulative" if self.is_cumulative else "Incremental"
        note = "A question mark is a missing cell." if self.missing.any() else ""
        table = Table(kind, self.label(self._values), number_format(self._values))
        text = formatted(table, len(self.ages))[0].mask(self.missing, "?")
        return Table(f"{kind} triangle: {self.describe()}", text, note=note)

    def __repr__(self) -> str:
        table = self._table()
        body = table.frame.to_string(max_rows=40, max_cols=14)
        return "\n".join(filter(None, [table.title, body, table.note]))

    def _repr_html_(self) -> str:
        table = self._table()
        body = table.frame.to_html(max_rows=60, max_cols=30)
        return f"<p>{escape(table.title)}</p>{body}<p>{table.note}</p>"
