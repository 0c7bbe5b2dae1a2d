"""A triangle cut back, filled in, or moved to other periods."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.data import numbers
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.triangle import regrain
from glmact.reserving.triangle.arithmetic import Arithmetic, require_alike
from glmact.reserving.triangle.layout import (
    exposure_by_label,
)
from glmact.reserving.triangle.periods import grain_months
from glmact.reserving.triangle.timeline import Timeline


class Reshaping(Arithmetic):
    """The methods of a `Triangle` that return another."""

    def restated(
        self,
        values: FloatArray | None = None,
        timeline: Timeline | None = None,
        rows: slice = slice(None),
    ) -> Self:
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
        return type(self)(
            (self._values if values is None else values)[rows],
            replace(timeline, origins=timeline.origins[rows], start=start),
            cumulative=self.is_cumulative,
            exposure=None if self.exposure_values is None else self.exposure_values[rows],
            basis=self.basis,
        )

    def with_exposure(self, exposure: Any) -> Self:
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
        return type(self)(
            self._values,
            timeline,
            cumulative=self.is_cumulative,
            exposure=exposure,
            basis=self.basis,
            keep_width=True,
        )

    def with_basis(self, basis: str | None) -> Self:
        """Return the triangle marked as paid or as incurred claims.

        Parameters
        ----------
        basis : {"paid", "incurred", None}

        Returns
        -------
        Triangle
        """
        return type(self)(
            self._values,
            self.timeline,
            cumulative=self.is_cumulative,
            exposure=self.exposure_values,
            basis=basis,
            keep_width=True,
        )

    def padded_to(self, other: "Reshaping") -> Self:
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
        extra = len(other.origins) - len(self.origins) if isinstance(other, Reshaping) else -1
        if extra < 0:
            raise GlmactError("padded_to needs a Triangle that has all the origins of this one.")
        require_alike(self, other.restated(rows=slice(extra, None)))
        values = np.where(np.isnan(other.cumulative_values) & ~other.missing, np.nan, 0.0)
        values[extra:] = np.nan
        values[extra:, : self.shape[1]] = self._values
        exposure = self.exposure_values
        return type(self)(
            values,
            replace(self.timeline, origins=other.origins, start=other.timeline.start),
            cumulative=self.is_cumulative,
            exposure=None if exposure is None else np.r_[np.zeros(extra), exposure],
            basis=self.basis,
        )

    def fill_missing(self) -> Self:
        """Take every missing cell to be a period without payments."""
        values = np.where(self.missing, 0.0, self._values)
        if self.is_cumulative:
            carried = pd.DataFrame(self._values).ffill(axis=1).fillna(0.0).to_numpy()
            values = np.where(self.missing, carried, self._values)
        return self.restated(values)

    def drop_diagonals(self, count: int) -> Self:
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

    def at(self, valuation: Any) -> Self:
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

    def trim(self) -> Self:
        """Drop the oldest origins while they have no claims, and the columns only they reach."""
        has_claims = np.nan_to_num(self._values).any(axis=1)
        return self.restated(rows=slice(int(np.argmax(has_claims)), None))

    def to_grain(
        self, grain: str | None = None, dev_grain: str | None = None, *, year_end: int | None = None
    ) -> Self:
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
        return type(self)(grid, timeline, cumulative=True, exposure=exposure, basis=self.basis)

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

    def realign(self) -> Self:
        """Interpolate the earlier diagonals to the anniversaries of a part-period latest one."""
        if self.timeline.latest_fraction == 1:
            return self
        self._require_latest("realign")
        grid, timeline = regrain.realign(
            self.cumulative_values, self.timeline, self.latest_diagonal
        )
        return type(self)(
            grid, timeline, cumulative=True, exposure=self.exposure_values, basis=self.basis
        )
