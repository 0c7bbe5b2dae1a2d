"""A reserve's forecast as tables: by origin, by calendar period and in total."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, named, warn
from glmact.core.results import Result
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving import diagnostics
from glmact.reserving.projection import Projection, calendar_periods, error_columns
from glmact.reserving.triangle import Triangle

_POINT_ESTIMATE = "The method gives a point estimate only. For an error, use another method."
_INTERPOLATED = (
    "Interpolated diagonals are smoother than real ones, and nothing measures how far off they "
    "are. For an error, use Triangle.from_claims, or drop_diagonals(1) in place of realign()."
)


class Forecast(Result):
    """The part of a `ReserveResult` that holds the forecast, and sets it out in tables."""

    triangle: Triangle
    #: Whether `_residual_grids` gives fitted cumulative amounts, and not increments.
    _fits_cumulative = False
    _estimates: tuple[str, ...] = ("reserves", "total", "by_calendar")
    _for_prediction: tuple[str, ...] = ()

    def _set_forecast(
        self,
        triangle: Triangle,
        increments: FloatArray,
        process: FloatArray | None = None,
        parameter: FloatArray | None = None,
        error_gaps: Sequence[str] = (),
        future: BoolArray | None = None,
    ) -> None:
        """Store a forecast, refusing one that is not finite.

        ``increments`` is origin by development, and may be wider than the triangle; only its
        ``future`` cells are read, which by default are all after each origin's latest. The
        variances are by origin, followed by that of the total. Leave them out for a point
        estimate. Some may be NaN if ``error_gaps`` says why.
        """
        self.triangle = triangle
        self._future: BoolArray = triangle.future(increments.shape[1]) if future is None else future
        self._increments = np.where(self._future, increments, 0.0)
        variances = np.full((2, len(increments) + 1), np.nan)
        if process is not None and parameter is not None:
            variances = np.array([process, parameter], dtype=float)
        if np.isnan(variances).all() and not error_gaps:
            error_gaps = [_POINT_ESTIMATE]
        if triangle.timeline.interpolated:
            if not any(_INTERPOLATED in gap for gap in error_gaps):
                error_gaps = [*error_gaps, _INTERPOLATED]
            variances[:] = np.nan
        if error_gaps:  # an origin with nothing to forecast has no error to miss
            is_open = self._future.any(axis=1)
            variances[:, ~np.r_[is_open, is_open.any()]] = 0.0
        gaps = list(error_gaps) if np.isnan(variances).any() else []
        self.projection = Projection(
            triangle, self._future, self._increments, variances[0], variances[1], gaps
        )
        checked = np.where(np.isnan(variances) & bool(error_gaps), 0.0, variances).sum(axis=0)
        broken = ~np.isfinite(self._increments.sum(axis=1) + checked[:-1])
        if broken.any() or not np.isfinite(checked[-1]):
            where = named("origin", triangle.origins[broken]) if broken.any() else "the total"
            raise GlmactError(
                f"The reserve or its error overflows for {where}. Use a simpler model."
            )
        for note in [*diagnostics.gaps(triangle), *diagnostics.stale_origins(triangle)]:
            warn(note)

    # What a method supplies.

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        """Return the process and parameter variances of each of ``projection.calendar_periods``."""
        unknown = np.full(len(self.projection.calendar_periods[0]), np.nan)
        return unknown, unknown

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        """Return standardised residuals and fitted values, in the triangle's shape."""
        return np.full(self.triangle.shape, np.nan), np.full(self.triangle.shape, np.nan)

    # What a method may improve on.

    def _origin_levels(self) -> FloatArray:
        """Return `origin_levels`: by default the fitted past increments plus the future ones."""
        columns = self.projection.columns
        if self._fits_cumulative:  # such a method scales up whatever has emerged
            return columns["ultimate"][:-1]
        fitted = self._residual_grids()[1]
        is_past = ~self.triangle.future()
        past = np.where(np.isnan(fitted), self.triangle.incremental_values, fitted)
        levels = np.where(is_past, past, 0.0).sum(axis=1) + columns["reserve"][:-1]
        return np.where(np.isnan(levels), columns["ultimate"][:-1], levels)

    @property
    def _columns(self) -> dict[str, FloatArray]:
        """Each field of `reserves` by origin, followed by its total."""
        return self.projection.columns

    @property
    def _calendar_periods(self) -> tuple[IntArray, IntArray]:
        """The diagonals that hold future cells, and each future cell's place among them."""
        if "projection" in vars(self):
            return self.projection.calendar_periods
        return calendar_periods(self.triangle, self._future)

    # The tables.

    def origin_levels(self) -> FloatArray:
        """Return what the method expects of each whole origin period, at the rate it sees there.

        Claims that have yet to occur come at this rate. It is the chain ladder's ultimate, and
        Bornhuetter-Ferguson's prior, to which one large claim so far adds nothing.
        """
        return self._origin_levels()

    @property
    def fitted_increments(self) -> pd.DataFrame:
        """What the method expects of each past increment; NaN where it expects nothing."""
        fitted = self._residual_grids()[1]
        if self._fits_cumulative:
            before = self.triangle.cumulative_values[:, :-1]
            fitted = fitted - np.c_[np.zeros(len(before)), before]
        return self.triangle.label(fitted)

    @property
    def fittedvalues(self) -> Any:
        """`fitted_increments`, unless the method has fitted values of its own kind."""
        return self.fitted_increments

    @property
    def reserves(self) -> pd.DataFrame:
        """By origin: latest, reserve, ultimate, and the prediction error ``se`` with its parts."""
        values = np.column_stack(list(self._columns.values()))
        return pd.DataFrame(values[:-1], self.triangle.origins, list(self._columns))

    @property
    def total(self) -> pd.Series:
        """The fields of `reserves` for all origins together."""
        return pd.Series({name: sums[-1] for name, sums in self._columns.items()}, name="total")

    @property
    def by_calendar(self) -> pd.DataFrame:
        """The reserve and its errors, by the calendar period in which it falls due."""
        periods, place = self._calendar_periods
        reserve = np.bincount(place, self._increments[self._future], len(periods)).astype(float)
        unknown = np.full(len(periods), np.nan)
        variances = (unknown, unknown) if self.projection.error_gaps else self._calendar_variances()
        columns = {"reserve": reserve, **error_columns(*variances)}
        return pd.DataFrame(columns, self.triangle.timeline.calendar_labels(periods))

    @property
    def forecast(self) -> pd.DataFrame:
        """Expected future increments; NaN in the past."""
        return self.triangle.label(np.where(self._future, self._increments, np.nan))

    @property
    def completed(self) -> pd.DataFrame:
        """The cumulative triangle, completed with the forecast."""
        triangle = self.triangle
        known = np.full(self._future.shape, np.nan)
        known[:, : triangle.shape[1]] = triangle.cumulative_values
        projected = triangle.latest_values[:, None] + self._increments.cumsum(axis=1)
        return triangle.label(np.where(triangle.future(self._future.shape[1]), projected, known))

    @property
    def residuals(self) -> pd.DataFrame:
        """Standardised residuals, origin by development; NaN where a cell has none."""
        return self.triangle.label(self._residual_grids()[0])
