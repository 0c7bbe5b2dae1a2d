"""The result that every reserving method returns."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError, named, warn
from glmact.core.results import Result
from glmact.core.simulation import Seed
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.report import Chart, Finding, Section, Table, check_report_path, write
from glmact.reserving import diagnostics, report
from glmact.reserving.projection import Projection, calendar_periods, error_columns
from glmact.reserving.review import rereserving
from glmact.reserving.review.backtest import Backtest
from glmact.reserving.review.cash_flows import CashFlows
from glmact.reserving.review.one_year import OneYear, one_year
from glmact.reserving.review.run_off import RunOff, run_off
from glmact.reserving.simulation import ReserveSimulation, Sampler, run
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.review.review_results import ReviewResults

_POINT_ESTIMATE = "The method gives a point estimate only. For an error, use another method."
_INTERPOLATED = (
    "Interpolated diagonals are smoother than real ones, and nothing measures how far off they "
    "are. For an error, use Triangle.from_claims, or drop_diagonals(1) in place of realign()."
)


class ReserveResult(Result):
    """Reserves with their errors, by origin, by calendar period and in total.

    A subclass sets ``model`` and ``params``, calls `_set_forecast`, and supplies `_title`. That is
    enough for a point estimate. A method with errors also supplies `_calendar_variances`,
    `_residual_grids` and `_sampler`, and any may add `_method_tables`. The tables, simulation,
    plots and report follow from those; the one-year view and the back-test `refit`.

    Attributes
    ----------
    triangle : Triangle
    projection : Projection
        The forecast on arrays.
    """

    triangle: Triangle
    model: Any
    #: Whether claims that have yet to occur are left out.
    is_earned = False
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

    def _sampler(self, method: str | None) -> Sampler:
        """Return the sampler of future cells that ``method`` names; None is the default one."""
        raise UndefinedError(f"{self._title()} has no distribution to draw from.")

    def _method_tables(self) -> list[Table]:
        """Return the tables of the method's parameters."""
        return []

    # What a method may improve on.

    def _method_findings(self) -> list[Finding]:
        """Say what is particular to the method."""
        return []

    def _refit(self, triangle: Triangle) -> "ReserveResult":
        """Fit the same method to another triangle; override it to pass on options of ``fit``."""
        refitted: ReserveResult = self.model.with_triangle(triangle).fit()
        return refitted

    def _one_year_variances(self, year: BoolArray) -> FloatArray:
        """Return the variance of each ultimate's change over ``year``, then of the total's."""
        raise UndefinedError(
            f"{self._title()} has no formula for the one-year error. Leave method out, to "
            "re-reserve by simulation."
        )

    def _reforecaster(self, year: BoolArray) -> rereserving.Reforecaster:
        """Return how to forecast again after ``year``; override it to refit many draws at once."""
        return rereserving.by_refitting(self, year)

    def _one_year_sampler(self, year: BoolArray, method: str | None) -> Sampler:
        """Return a sampler of the cells of ``year``, and of the forecast that follows from them."""
        source = self._sampler(method)
        return rereserving.sampler(source, self._reforecaster(year), self._future, year)

    def _earned(self, share: Any) -> "ReserveResult":
        """Return the result for claims that have occurred."""
        from glmact.reserving.review.earned import EarnedResults
        from glmact.reserving.review.timing import earned_shares

        is_over = bool((earned_shares(self.triangle, share) == 1).all())
        return self if is_over else EarnedResults(self, share)

    def _unpaid(self, paid: Triangle) -> "ReviewResults":
        """Return a review in which this result, of incurred claims, has all the weight."""
        from glmact.reserving.review.reserve_review import ReserveReview

        return ReserveReview(paid, self.triangle, methods={"incurred": self}).fit()

    def _report_sections(self, distribution: Sequence[Table | Chart | str]) -> list[Section]:
        """Return the body of the report, around the items that show the distribution."""
        return report.sections(self, self._method_tables(), distribution)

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

    # What the views of a result use.

    def refit(self, triangle: Triangle) -> "ReserveResult":
        """Fit the same method, with the same options, to another triangle.

        Parameters
        ----------
        triangle : Triangle

        Returns
        -------
        ReserveResult
        """
        return self._refit(triangle)

    def sampler(self, method: str | None = None) -> Sampler:
        """Return the sampler of future cells that `simulate` runs.

        Parameters
        ----------
        method : {"bootstrap", "parametric"}, optional

        Returns
        -------
        Sampler
        """
        self.projection.require_errors()
        return self._sampler(method)

    def one_year_variances(self, year: BoolArray) -> FloatArray:
        """Return by formula the variance of each ultimate's change, and then of the total's.

        Parameters
        ----------
        year : array of bool
            The cells of ``projection.future`` that become known.

        Returns
        -------
        array
        """
        return self._one_year_variances(year)

    def one_year_sampler(self, year: BoolArray, method: str | None = None) -> Sampler:
        """Return the sampler that `one_year` runs.

        Parameters
        ----------
        year : array of bool
            The cells of ``projection.future`` that are simulated. The rest are forecast again.
        method : {"bootstrap", "parametric"}, optional

        Returns
        -------
        Sampler
        """
        self.projection.require_errors()
        return self._one_year_sampler(year, method)

    def method_tables(self) -> list[Table]:
        """Return the tables of the method's own parameters."""
        return self._method_tables()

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
        return triangle.label(np.where(self._future, projected, known))

    @property
    def residuals(self) -> pd.DataFrame:
        """Standardised residuals, origin by development; NaN where a cell has none."""
        return self.triangle.label(self._residual_grids()[0])

    def simulate(
        self,
        draws: int = 10_000,
        seed: Seed = None,
        *,
        method: str | None = None,
        progress: bool | None = None,
    ) -> ReserveSimulation:
        """Simulate the outstanding claims, with parameter and process error.

        Parameters
        ----------
        draws : int
        seed : int, optional
            Without one, the result records the seed that was drawn.
        method : {"bootstrap", "parametric"}, optional
            Resample residuals (the default where the method can), or draw the parameters.
        progress : bool, optional
            By default a bar appears on a terminal once the work has taken two seconds.
        """
        return run(self, self.sampler(method), draws, seed, progress)

    def one_year(
        self,
        draws: int | None = None,
        seed: Seed = 0,
        *,
        method: str | None = None,
        periods: int | None = None,
        progress: bool | None = None,
    ) -> OneYear:
        """Measure how far the estimated ultimates may move in the next twelve months.

        Parameters
        ----------
        draws : int, optional
            Giving it asks for a simulation. By default there are 10,000 draws for a method with
            a closed form, and 1,000 for one that is refitted a draw at a time.
        seed : int
        method : {"formula", "bootstrap", "parametric"}, optional
            The formula of Merz and Wüthrich (2008), which is the default where it applies; or
            re-reserving, in which the year is simulated as in `simulate` and the method refitted.
        periods : int, optional
            The number of development periods to look ahead, in place of a year's.
        progress : bool, optional

        Examples
        --------
        >>> import glmact as ga
        >>> result = ga.ChainLadder(ga.datasets.load_triangle("merz_wuthrich")).fit()
        >>> round(result.one_year().total["se"])
        81081
        """
        return one_year(self, draws, seed, method, periods, progress)

    def run_off(
        self, method: str | None = None, *, draws: int | None = None, seed: Seed = 0
    ) -> RunOff:
        """Split the error to ultimate among future years, as a risk margin needs.

        Parameters
        ----------
        method : {"formula", "allocated", "proportional"}, optional
            The formula of Merz and Wüthrich (2014) is the default where it applies. Otherwise the
            first year is that of `one_year`, and the rest of the variance is allocated to later
            years by their reserves. ``"proportional"`` scales the first year's error by them.
        draws, seed
            Of that first year's simulation.

        Returns
        -------
        RunOff

        Examples
        --------
        >>> import glmact as ga
        >>> result = ga.ChainLadder(ga.datasets.load_triangle("merz_wuthrich")).fit()
        >>> result.run_off().by_year["se"].round().tolist()[:3]
        [81081.0, 52222.0, 38517.0]
        """
        return run_off(self, method, draws, seed)

    def earned(self, share: Any = None) -> "ReserveResult":
        """Leave out the claims that have yet to occur, in origin periods that are not over.

        Such an origin's ultimate is cut to the share that is earned. Its payments come sooner
        than the whole period's, and its errors are smaller.

        Parameters
        ----------
        share : float, list or dict, optional
            The part of the latest origin's claims that has occurred, or a part by origin. By
            default it is the part of the period that has passed. Give it for seasonal claims,
            changing exposure, or underwriting years.

        Returns
        -------
        ReserveResult
            This one, if every origin period is over.
        """
        return self._earned(share)

    def unpaid(self, paid: Triangle) -> "ReviewResults":
        """Turn a result on incurred claims, whose reserve is only IBNR, into all that is unpaid.

        Parameters
        ----------
        paid : Triangle
            Its volume-weighted factors time the payments.

        Returns
        -------
        ReviewResults
        """
        return self._unpaid(paid)

    def cash_flows(
        self,
        *,
        inflation: Any = 0.0,
        discount: Any = 0.0,
        timing: float = 0.5,
        level: float | None = None,
        measure: str = "quantile",
        draws: int = 10_000,
        seed: Seed = 0,
        method: str | None = None,
        paid: Triangle | None = None,
    ) -> CashFlows:
        """Inflate and discount the expected payments of each calendar period.

        Parameters
        ----------
        inflation : float, list or dict
            Yearly inflation beyond any that the forecast already carries on from the past: one
            rate, or a rate for each year ahead (1, 2, ...), of which the last continues.
        discount : float, list, dict or Series
            One yearly effective rate, or spot rates: a list for terms of 1, 2, ... years, or a
            mapping from terms in years.
        timing : float
            When in its period a payment falls: 0.5 for the middle, 1 for the end.
        level : float, optional
            Add a risk adjustment at this level, such as 0.75.
        measure : {"quantile", "tvar"}
        draws, seed, method
            Of the simulation behind a risk adjustment, as in `simulate`.
        paid : Triangle, optional
            For a result on incurred claims, whose own movements are not cash; see `unpaid`.

        Returns
        -------
        CashFlows

        Examples
        --------
        >>> import glmact as ga
        >>> paid = ga.Triangle.from_wide([[50, 100], [50, 100], [110]], cumulative=True)
        >>> flows = ga.ChainLadder(paid).fit().cash_flows(discount=0.1, timing=1)
        >>> print(round(flows.total["present_value"], 2))
        100.0
        """
        result = self if paid is None else self.unpaid(paid)
        return CashFlows(result, inflation, discount, timing, level, measure, draws, seed, method)

    def backtest(
        self, holdout: int = 1, *, draws: int = 2_000, seed: Seed = 0, method: str | None = None
    ) -> Backtest:
        """Refit without the latest diagonals, and score the forecast of them.

        Parameters
        ----------
        holdout : int
            The number of diagonals to leave out.
        draws, seed, method
            Of the simulation that gives the forecast's distribution, as in `simulate`.

        Examples
        --------
        >>> import glmact as ga
        >>> result = ga.ChainLadder(ga.datasets.load_triangle("raa")).fit()
        >>> int(result.backtest(holdout=2).total["cells"])
        13
        """
        return Backtest(self, holdout, draws, seed, method)

    def report(
        self,
        path: str | PathLike[str],
        simulation: ReserveSimulation | None = None,
        *,
        seed: Seed = 0,
    ) -> Path:
        """Write a reserve review as ``.html`` or ``.xlsx``.

        Its distribution is that of ``simulation``, or by default of 10,000 draws from ``seed``.
        """
        check_report_path(path)
        return write(report.document(self, self._report_sections, simulation, seed), path)

    def _facts(self) -> dict[str, str]:
        return report.facts(self)

    def _findings(self) -> list[Finding]:
        return [
            *diagnostics.data_findings(self.triangle, self._increments),
            *(
                Finding(f"The reserve stands, but its error is NaN. {gap}")
                for gap in self.projection.error_gaps
            ),
            *self._method_findings(),
            *diagnostics.residual_findings(self.triangle, *self._residual_grids()),
        ]

    def _tables(self) -> list[Table]:
        return [report.reserve_table(self), *self._method_tables()]

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self, *self._residual_grids())

    def _sections(self) -> list[Section]:
        return self._report_sections([])
