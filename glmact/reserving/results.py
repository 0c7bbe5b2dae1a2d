"""The result that every reserving method returns."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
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
from glmact.reserving.simulation import ReserveSimulation, Sampler, run
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:  # that package builds on this module, so the methods import it when called
    from glmact.reserving.review.backtest import Backtest
    from glmact.reserving.review.cash_flows import CashFlows
    from glmact.reserving.review.one_year import OneYear


_INTERPOLATED = (
    "Interpolated diagonals are smoother than real ones, and nothing measures how far off they "
    "are. For an error, use Triangle.from_claims, or drop_diagonals(1) in place of realign()."
)


def check_triangle(triangle: object, *, needs_claims: bool = True) -> Triangle:
    """Return the argument of an estimator, refusing one that it cannot reserve."""
    if not isinstance(triangle, Triangle):
        raise GlmactError(
            f"A Triangle is needed, not {type(triangle).__name__}. Build one with "
            "Triangle.from_long, from_wide or from_claims."
        )
    triangle.require_whole_periods()
    if triangle.shape[1] < 2:
        raise GlmactError("The triangle has one development period, so it shows no development.")
    if (
        needs_claims
        and not np.nan_to_num([triangle.incremental_values, triangle.cumulative_values]).any()
    ):
        raise GlmactError("The triangle has no claims: every amount is zero.")
    return triangle


def _error_columns(process: FloatArray, parameter: FloatArray) -> dict[str, FloatArray]:
    variances = {"se": process + parameter, "process_se": process, "parameter_se": parameter}
    return {name: np.sqrt(variance) for name, variance in variances.items()}


class ReserveResult(Result):
    """Reserves with their errors, by origin, by calendar period and in total.

    A method calls `_set_forecast`, and supplies the variances by calendar period, the residuals
    and a sampler. The tables, simulation, plots and report follow from those; the one-year view
    and the back-test refit ``model.with_triangle(...)``.

    Attributes
    ----------
    triangle : Triangle
    """

    triangle: Triangle
    model: Any

    def _set_forecast(
        self,
        triangle: Triangle,
        increments: FloatArray,
        process: FloatArray,
        parameter: FloatArray,
        error_gaps: Sequence[str] = (),
    ) -> None:
        """Store a forecast, refusing one that is not finite.

        ``increments`` is origin by development, and may be wider than the triangle; only its
        future cells are read. The variances are by origin, followed by that of the total. They
        may be NaN if ``error_gaps`` says why.
        """
        self.triangle = triangle
        self._future: BoolArray = triangle.future(increments.shape[1])
        self._increments = np.where(self._future, increments, 0.0)
        variances = np.array([process, parameter])
        if triangle.timeline.interpolated:
            error_gaps = [*error_gaps, _INTERPOLATED]
            variances[:] = np.nan
        if error_gaps:  # an origin with nothing to forecast has no error to miss
            is_open = self._future.any(axis=1)
            variances[:, ~np.r_[is_open, is_open.any()]] = 0.0
        self._process, self._parameter = variances
        self._error_gaps = list(error_gaps) if np.isnan(variances).any() else []
        checked = np.where(np.isnan(variances) & bool(error_gaps), 0.0, variances).sum(axis=0)
        broken = ~np.isfinite(self._increments.sum(axis=1) + checked[:-1])
        if broken.any() or not np.isfinite(checked[-1]):
            where = named("origin", triangle.origins[broken]) if broken.any() else "the total"
            raise GlmactError(
                f"The reserve or its error overflows for {where}. Use a simpler model."
            )
        for note in [*diagnostics.gaps(triangle), *diagnostics.stale_origins(triangle)]:
            warn(note)

    def _require_errors(self) -> None:
        """Refuse what needs the reserve's distribution, if its error is not known."""
        if self._error_gaps:
            raise UndefinedError(f"The reserve has no distribution. {' '.join(self._error_gaps)}")

    @abstractmethod
    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        """Return the process and parameter variances of each of `_calendar_periods`."""

    @abstractmethod
    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        """Return standardised residuals and fitted values, in the triangle's shape."""

    @abstractmethod
    def _sampler(self, method: str | None) -> Sampler:
        """Return the sampler of future cells that ``method`` names; None is the default one."""

    def _refit(self, triangle: Triangle) -> "ReserveResult":
        """Fit the same method to another triangle; override it to pass on options of ``fit``."""
        from glmact.reserving.review.rereserving import refit

        return refit(self, triangle)

    def _one_year_variances(self, year: BoolArray) -> FloatArray:
        """Return the variance of each ultimate's change over ``year``, then of the total's."""
        raise UndefinedError(
            f"{self._title()} has no formula for the one-year error. Leave method out, to "
            "re-reserve by simulation."
        )

    def _reforecast(self, year: BoolArray, paid: FloatArray) -> FloatArray:
        """Return the increments expected after ``year``, for a stack of what is paid in it.

        All three are shaped like the forecast. A draw that cannot be refitted is NaN. Override
        this where a stack can be refitted faster than one triangle at a time.
        """
        from glmact.reserving.review.rereserving import reforecast

        return reforecast(self, year, paid)

    def _one_year_sampler(self, year: BoolArray, method: str | None) -> Sampler:
        """Return a sampler of the cells of ``year``, and of the forecast that follows from them."""
        from glmact.reserving.review.rereserving import sampler

        return sampler(self, year, method)

    def _method_findings(self) -> list[Finding]:
        """Say what is particular to the method."""
        return []

    @abstractmethod
    def _method_tables(self) -> list[Table]:
        """Return the tables of the method's parameters."""

    @cached_property
    def _calendar_periods(self) -> tuple[IntArray, IntArray]:
        """The diagonals that hold future cells, and each future cell's place among them."""
        diagonals = self.triangle.timeline.diagonals(self._future.shape[1])
        periods, place = np.unique(diagonals[self._future], return_inverse=True)
        return periods, place

    @cached_property
    def _columns(self) -> dict[str, FloatArray]:
        """The columns of `reserves`, each followed by its total."""
        present = self.triangle.ages > 0
        latest, reserve = self.triangle.latest_values, self._increments.sum(axis=1)
        latest, reserve = np.r_[latest, latest[present].sum()], np.r_[reserve, reserve.sum()]
        columns = {"latest": latest, "reserve": reserve, "ultimate": latest + reserve}
        columns |= _error_columns(self._process, self._parameter)
        shown = np.r_[present, True]
        return {name: np.where(shown, values, np.nan) for name, values in columns.items()}

    @property
    def reserves(self) -> pd.DataFrame:
        """By origin: latest, reserve, ultimate, and the prediction error ``se`` with its parts."""
        values = np.column_stack(list(self._columns.values()))
        return pd.DataFrame(values[:-1], self.triangle.origins, list(self._columns))

    @property
    def total(self) -> pd.Series:
        """The fields of `reserves` for all origins together."""
        return pd.Series({name: values[-1] for name, values in self._columns.items()}, name="total")

    @property
    def by_calendar(self) -> pd.DataFrame:
        """The reserve and its errors, by the calendar period in which it falls due."""
        periods, place = self._calendar_periods
        reserve = np.bincount(place, self._increments[self._future], len(periods)).astype(float)
        unknown = np.full(len(periods), np.nan)
        variances = (unknown, unknown) if self._error_gaps else self._calendar_variances()
        columns = {"reserve": reserve, **_error_columns(*variances)}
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
        self._require_errors()
        return run(self, self._sampler(method), draws, seed, progress)

    def one_year(
        self,
        draws: int | None = None,
        seed: Seed = 0,
        *,
        method: str | None = None,
        periods: int | None = None,
        progress: bool | None = None,
    ) -> "OneYear":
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
        from glmact.reserving.review.one_year import one_year

        return one_year(self, draws, seed, method, periods, progress)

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
    ) -> "CashFlows":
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

        Examples
        --------
        >>> import glmact as ga
        >>> paid = ga.Triangle.from_wide([[50, 100], [50, 100], [110]], cumulative=True)
        >>> flows = ga.ChainLadder(paid).fit().cash_flows(discount=0.1, timing=1)
        >>> print(round(flows.total["present_value"], 2))
        100.0
        """
        from glmact.reserving.review.cash_flows import CashFlows

        return CashFlows(self, inflation, discount, timing, level, measure, draws, seed, method)

    def backtest(
        self, holdout: int = 1, *, draws: int = 2_000, seed: Seed = 0, method: str | None = None
    ) -> "Backtest":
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
        from glmact.reserving.review.backtest import Backtest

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
        return write(report.document(self, simulation, seed), path)

    def _facts(self) -> dict[str, str]:
        return report.facts(self)

    def _findings(self) -> list[Finding]:
        return [
            *diagnostics.data_findings(self.triangle, self._increments),
            *(
                Finding(f"The reserve stands, but its error is NaN. {gap}")
                for gap in self._error_gaps
            ),
            *self._method_findings(),
            *diagnostics.residual_findings(self.triangle, *self._residual_grids()),
        ]

    def _tables(self) -> list[Table]:
        return [report.reserve_table(self), *self._method_tables()]

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self)

    def _sections(self) -> list[Section]:
        return report.sections(self, [])
