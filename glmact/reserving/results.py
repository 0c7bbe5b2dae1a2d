"""The result that every reserving method returns."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from glmact.core.errors import SHARED_SETTINGS, UndefinedError
from glmact.core.simulation import Seed
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Document, Finding, Section, Table, check_report_path, write
from glmact.reserving import diagnostics, report
from glmact.reserving.forecast import Forecast
from glmact.reserving.review import rereserving
from glmact.reserving.review.backtest import Backtest
from glmact.reserving.review.cash_flows import CashFlows
from glmact.reserving.review.one_year import OneYear, one_year
from glmact.reserving.review.run_off import RunOff, run_off
from glmact.reserving.simulation import ReserveSimulation, Sampler, run
from glmact.reserving.triangle import Triangle
from glmact.reserving.workings import Workings

if TYPE_CHECKING:
    from glmact.reserving.review.review_results import ReviewResults


class ReserveResult(Forecast):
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

    model: Any
    #: Whether claims that have yet to occur are left out.
    is_earned = False
    #: Whether the errors were sized to hold real outcomes, and not derived from a model alone.
    has_calibrated_errors = False

    # What a method supplies, besides the hooks of `Forecast`.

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

    def _workings(self) -> Workings | None:
        """Return the factors and priors behind the ultimates, if a workbook can follow them."""
        return None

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

    def workings(self) -> Workings | None:
        """Return what a workbook needs to work out the ultimates by formula, if it can."""
        return self._workings()

    def one_year_findings(self) -> list[Finding]:
        """Return what the method has to say of its one-year error."""
        return []

    def range_findings(self) -> list[Finding]:
        """Return the cautions that go with any quantile or margin taken from the errors."""
        return []

    def method_tables(self) -> list[Table]:
        """Return the tables of the method's own parameters."""
        return self._method_tables()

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

        Returns
        -------
        ReserveSimulation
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

        Returns
        -------
        OneYear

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

        Such an origin's ultimate loses the unearned share of its `origin_levels`. Its payments
        come sooner than the whole period's, and its errors are smaller.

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

        Returns
        -------
        Backtest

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

        The workbook of a review, a chain ladder or a method with priors has live formulas.

        Parameters
        ----------
        path : path
        simulation : ReserveSimulation, optional
            The distribution to show. By default it is that of 10,000 draws from ``seed``.
        seed : int

        Returns
        -------
        Path
        """
        target = check_report_path(path)
        with SHARED_SETTINGS:
            document = report.document(self, self._report_sections, simulation, seed)
            return self._write(document, target)

    def _write(self, document: Document, target: Path) -> Path:
        if target.suffix.lower() != ".xlsx" or self._workings() is None:
            return write(document, target)
        from glmact.report.live import write_live
        from glmact.reserving.review.review_sheets import add_method

        return write_live(document, lambda book: add_method(book, self), target)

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
