"""The run-off triangle."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.data import as_frame, numbers, per_row
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, Column, Data, FloatArray
from glmact.reserving.triangle import regrain
from glmact.reserving.triangle.arithmetic import Arithmetic, require_alike
from glmact.reserving.triangle.basis import basis_of
from glmact.reserving.triangle.claims import sum_claims
from glmact.reserving.triangle.layout import (
    exposure_by_label,
    exposure_by_origin,
    lay_out,
    warn_of_filled_future,
)
from glmact.reserving.triangle.periods import grain_months, read_periods
from glmact.reserving.triangle.timeline import Timeline
from glmact.reserving.triangle.valuation import locate
from glmact.reserving.triangle.wide import stack_wide


class Triangle(Arithmetic):
    """Claims by origin and development period. Build one with a ``from_`` method.

    A cell is *observed* (zero included), *missing* (unknown, though its time has passed) or
    *future*. A triangle never changes; its methods return new ones.

    Triangles add, subtract, multiply and divide, cell by cell on their cumulative amounts: with
    one of the same periods, with a number, or with a dict or Series by origin. A ratio to zero is
    missing. Equal exposures are kept, and different ones are added or subtracted with the amounts.

    Attributes
    ----------
    timeline : Timeline
    cumulative_values, incremental_values : array
        Read-only, with NaN for missing and future cells.
    ages : array of int
        The last development period in which each origin has a value; 0 if it has none.
    basis : {"paid", "incurred", None}
        What the amounts are, if their column's name or `with_basis` has said.

    Examples
    --------
    >>> import glmact as ga
    >>> tri = ga.Triangle.from_wide([[10, 15, 18], [12, 17], [11]], cumulative=True)
    >>> tri.latest.tolist()
    [18.0, 17.0, 11.0]
    >>> (1.5 * tri - tri).latest.tolist()
    [9.0, 8.5, 5.5]
    """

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
        valuation: Any = None,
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
        valuation : date or period, optional
            When the data are valued; later diagonals are left out. A date within the last period
            of undated rows says that this diagonal is a short one: see `realign`.

        Returns
        -------
        Triangle
        """
        frame = as_frame(data)
        if dev is not None and calendar is not None:
            raise GlmactError("Give dev= or calendar=, not both.")
        origins = per_row(frame, origin, "origin")
        lags = per_row(frame, "dev" if dev is None else dev, "dev") if calendar is None else None
        valued = None if calendar is None else per_row(frame, calendar, "calendar")
        grid, timeline, row = lay_out(
            origins,
            lags,
            valued,
            numbers(frame, value, "value"),
            grain=grain,
            dev_grain=dev_grain,
            dev_unit=dev_unit,
            year_end=year_end,
            dayfirst=dayfirst,
        )
        triangle = cls(grid, timeline, cumulative=cumulative, basis=basis_of(value))
        exposure = exposure_by_origin(frame, exposure, origins, timeline, row)
        if valuation is None:
            warn_of_filled_future(grid, timeline, cumulative=cumulative)
            return triangle.with_exposure(exposure)
        is_dated = valued is not None and read_periods(valued, "calendar", dayfirst).kind == "date"
        later, fraction = locate(
            timeline, triangle.latest_diagonal, valuation, dayfirst, is_dated=is_dated
        )
        triangle = triangle.restated(timeline=replace(timeline, latest_fraction=fraction))
        triangle = triangle.drop_diagonals(later)
        if np.shape(exposure) == (len(grid),) and not isinstance(exposure, pd.Series):
            exposure = exposure[: triangle.shape[0]]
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

        Arguments not listed here are those of `from_long`.

        Parameters
        ----------
        data : DataFrame, array or list of lists
            A frame has the origins as its index, or as a first column named in words, and
            development labels as its columns.
        latest_fraction : float
            The part of a period that the latest diagonal covers.

        Returns
        -------
        Triangle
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

        Returns
        -------
        Triangle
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
        return cls(grid, timeline, cumulative=False, basis=basis_of(value)).with_exposure(exposure)

    def restated(
        self,
        values: FloatArray | None = None,
        timeline: Timeline | None = None,
        rows: slice = slice(None),
    ) -> "Triangle":
        """Return the triangle with other values of the same kind, another timeline or some rows.

        Parameters
        ----------
        values : array, optional
            Cumulative if the triangle is.
        timeline : Timeline, optional
        rows : slice

        Returns
        -------
        Triangle
        """
        timeline = timeline or self.timeline
        skipped = (rows.start or 0) * timeline.steps * (timeline.dev_months or 0)
        start = None if timeline.start is None else timeline.start + skipped
        return Triangle(
            (self._values if values is None else values)[rows],
            replace(timeline, origins=timeline.origins[rows], start=start),
            cumulative=self.is_cumulative,
            exposure=None if self.exposure_values is None else self.exposure_values[rows],
            basis=self.basis,
        )

    def with_exposure(self, exposure: Any) -> "Triangle":
        """Return the triangle with an exposure, such as premium.

        Parameters
        ----------
        exposure : number, list, dict or Series
            For all origins, oldest first, or by origin label.

        Returns
        -------
        Triangle
        """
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
        timeline = self.timeline
        if timeline.shares_exposure:
            timeline = replace(timeline, shares_exposure=False)
        return Triangle(
            self._values,
            timeline,
            cumulative=self.is_cumulative,
            exposure=exposure,
            basis=self.basis,
            keep_width=True,
        )

    def with_basis(self, basis: str | None) -> "Triangle":
        """Return the triangle marked as paid or as incurred claims.

        Parameters
        ----------
        basis : {"paid", "incurred", None}

        Returns
        -------
        Triangle
        """
        return Triangle(
            self._values,
            self.timeline,
            cumulative=self.is_cumulative,
            exposure=self.exposure_values,
            basis=basis,
            keep_width=True,
        )

    def padded_to(self, other: "Triangle") -> "Triangle":
        """Add the older origins of another triangle, with no claims and no exposure.

        A segment that started late can then be added to one that did not.

        Parameters
        ----------
        other : Triangle
            With the same grains and valuation.

        Returns
        -------
        Triangle
        """
        extra = len(other.origins) - len(self.origins) if isinstance(other, Triangle) else -1
        if extra < 0:
            raise GlmactError("padded_to needs a Triangle that has all the origins of this one.")
        require_alike(self, other.restated(rows=slice(extra, None)))
        values = np.where(np.isnan(other.cumulative_values) & ~other.missing, np.nan, 0.0)
        values[extra:] = np.nan
        values[extra:, : self.shape[1]] = self._values
        exposure = self.exposure_values
        return Triangle(
            values,
            replace(self.timeline, origins=other.origins, start=other.timeline.start),
            cumulative=self.is_cumulative,
            exposure=None if exposure is None else np.r_[np.zeros(extra), exposure],
            basis=self.basis,
        )

    def fill_missing(self) -> "Triangle":
        """Take every missing cell to be a period without payments."""
        values = np.where(self.missing, 0.0, self._values)
        if self.is_cumulative:
            carried = pd.DataFrame(self._values).ffill(axis=1).fillna(0.0).to_numpy()
            values = np.where(self.missing, carried, self._values)
        return self.restated(values)

    def drop_diagonals(self, count: int) -> "Triangle":
        """Return the triangle as it stood some valuations earlier.

        Parameters
        ----------
        count : int

        Returns
        -------
        Triangle
        """
        last = self.latest_diagonal - check_count("count", count, 0, self.latest_diagonal)
        values = np.where(self.timeline.diagonals(self.shape[1]) <= last, self._values, np.nan)
        timeline = replace(self.timeline, latest_fraction=1.0) if count else self.timeline
        return self.restated(values, timeline, slice(last // timeline.steps + 1))

    def at(self, valuation: Any) -> "Triangle":
        """Return the triangle as it stood at an earlier calendar period or date.

        Parameters
        ----------
        valuation : period or date

        Returns
        -------
        Triangle
        """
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

        Valuations are counted back from the latest. Exposures are summed, except that a latest
        origin whose period is not over is left without one.

        Parameters
        ----------
        grain, dev_grain : {"Y", "H", "Q", "M"}, optional
            With ``grain`` alone, development takes the same grain; with ``dev_grain`` alone, the
            origins stay.
        year_end : int, optional
            The month in which years end.

        Returns
        -------
        Triangle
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
        return Triangle(grid, timeline, cumulative=True, exposure=exposure, basis=self.basis)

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
        return Triangle(
            grid, timeline, cumulative=True, exposure=self.exposure_values, basis=self.basis
        )
