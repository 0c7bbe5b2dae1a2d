"""The run-off triangle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.data import as_frame, numbers, per_row
from glmact.core.errors import GlmactError
from glmact.core.types import Column, Data
from glmact.reserving.triangle.basis import basis_of
from glmact.reserving.triangle.claims import sum_claims
from glmact.reserving.triangle.layout import (
    exposure_by_origin,
    lay_out,
    warn_of_filled_future,
)
from glmact.reserving.triangle.periods import read_periods
from glmact.reserving.triangle.reshaping import Reshaping
from glmact.reserving.triangle.valuation import locate
from glmact.reserving.triangle.wide import stack_wide


class Triangle(Reshaping):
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
