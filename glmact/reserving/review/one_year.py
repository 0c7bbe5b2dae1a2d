"""The one-year view of reserve risk: the claims development result."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, UndefinedError, counted
from glmact.core.results import Result
from glmact.core.simulation import Seed
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.reserving import report
from glmact.reserving.clock import describe_periods
from glmact.reserving.review.rereserving import SLOW_CHUNK
from glmact.reserving.simulation import ReserveSimulation, run

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

UNSTABLE = (
    "The one-year error exceeds the error to ultimate: some refits are unstable, and neither "
    "error should be relied on."
)


def one_year(
    result: "ReserveResult",
    draws: int | None,
    seed: Seed,
    method: str | None,
    periods: int | None,
    progress: bool | None,
) -> "OneYear":
    """Use the method's formula where there is one, unless a simulation is asked for."""
    check_choice("method", method, (None, "formula", "bootstrap", "parametric"))
    if method == "formula" and draws is not None:
        raise GlmactError("The formula takes no draws. Leave out one or the other.")
    triangle = result.triangle
    periods = (
        triangle.timeline.periods_a_year if periods is None else check_count("periods", periods)
    )
    diagonals = triangle.timeline.diagonals(result.projection.future.shape[1])
    year = result.projection.future & (diagonals <= triangle.latest_diagonal + periods)
    if method == "formula" or (method is None and draws is None):
        if result.projection.error_gaps:
            return OneYear(result, year, periods, np.full(len(year) + 1, np.nan))
        try:
            return OneYear(result, year, periods, result.one_year_variances(year))
        except UndefinedError:
            if method == "formula":
                raise
    sampler = result.one_year_sampler(year, method)
    if draws is None:
        draws = 1_000 if sampler.chunk <= SLOW_CHUNK else 10_000
    simulation = run(result, sampler, draws, seed, progress)
    variances = np.r_[simulation.by_origin.to_numpy().var(axis=0, ddof=1), simulation.std() ** 2]
    return OneYear(result, year, periods, variances, simulation)


class OneYear(Result):
    """How far a reserve may move in a year; `ReserveResult.one_year` returns it.

    The *loss* is the year's payments plus the reserve at its end, less the reserve now: the claims
    development result with its sign turned.

    Attributes
    ----------
    reserves : DataFrame
        By origin: the ``reserve``, the ``payments`` expected in the year, the standard error
        ``se`` of the loss, and the error to ultimate, ``ultimate_se``. A simulation adds the
        ``mean_loss``.
    total : Series
        The same for all origins together.
    """

    def __init__(
        self,
        result: "ReserveResult",
        year: BoolArray,
        periods: int,
        variances: FloatArray,
        simulation: ReserveSimulation | None = None,
    ) -> None:
        self.result = result
        self.params = result.params
        self.periods = periods
        self._simulation = simulation
        reserve = result.projection.columns["reserve"]
        due = (result.projection.increments * year).sum(axis=1)
        columns = {"reserve": reserve, "payments": np.r_[due, due.sum()], "se": np.sqrt(variances)}
        columns["ultimate_se"] = result.projection.columns["se"]
        if simulation is not None:
            columns["mean_loss"] = np.r_[simulation.by_origin.mean(), simulation.mean()] - reserve
        table = pd.DataFrame(columns)
        table.loc[np.isnan(reserve)] = np.nan
        self.reserves: pd.DataFrame = table.iloc[:-1].set_axis(result.triangle.origins)
        self.total: pd.Series = table.iloc[-1].rename("total")

    def _draws(self) -> ReserveSimulation:
        self.result.projection.require_errors()
        if self._simulation is None:
            raise UndefinedError(
                "The formula gives a standard error but no distribution. "
                "Use one_year(method='bootstrap')."
            )
        return self._simulation

    @property
    def losses(self) -> FloatArray:
        """The total loss of each draw."""
        return np.asarray(self._draws().total - self.total["reserve"])

    def quantile(self, level: Any) -> Any:
        """Return the loss's quantile at a level, or a Series for several.

        Parameters
        ----------
        level : float or list
            A probability, such as 0.995.

        Returns
        -------
        float or Series
        """
        return self._draws().quantile(level) - self.total["reserve"]

    def tvar(self, level: Any) -> Any:
        """Return the mean of the losses above the quantile, or a Series for several levels.

        Parameters
        ----------
        level : float or list
            A probability, such as 0.995.

        Returns
        -------
        float or Series
        """
        return self._draws().tvar(level) - self.total["reserve"]

    expected_shortfall = tvar

    def risk_measures(self, levels: Any = (0.75, 0.9, 0.95, 0.99, 0.995)) -> pd.DataFrame:
        """Return quantiles and TVaR of the loss, each with its Monte Carlo standard error.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        DataFrame
        """
        table = self._draws().risk_measures(levels)
        table[["quantile", "tvar"]] -= self.total["reserve"]
        return table

    def _title(self) -> str:
        return f"One-year view: {self.result.title()}"

    def _facts(self) -> dict[str, str]:
        error, whole = self.total[["se", "ultimate_se"]]
        share = f" ({error / whole:.0%} of the error to ultimate)" if whole > 0 else ""
        found = {**report.facts(self.result), "One-year error": format_number(error) + share}
        if self._simulation is not None:
            found["Draws"] = self._simulation.facts()["Draws"]
        return found

    def _conventions(self) -> dict[str, str]:
        triangle = self.result.triangle
        found = {
            "Horizon": f"{counted(self.periods, 'development period')}; "
            f"{describe_periods(triangle)}",
            "Loss": "payments plus the closing reserve, less the opening one; undiscounted",
            "One-year error": "Merz and Wüthrich (2008), linear approximation",
            "Held fixed": "any selected factors, priors and given tail factor",
        }
        if self._simulation is not None:
            found["One-year error"] = "standard deviation of the loss, refitting after each draw"
            found |= self._simulation.conventions
        return {**self.result.conventions, **found}

    def _findings(self) -> list[Finding]:
        found = [finding for finding in self.result.findings if finding.warning]
        found += self.result.range_findings() + self.result.one_year_findings()
        if self.result.projection.increments[:, self.result.triangle.shape[1] :].any():
            text = (
                "A year's data say little about the tail, so most of its uncertainty is not in "
                "the one-year error. A change of judgement about the tail would add to it."
            )
            found.append(Finding(text, warning=False))
        if self._simulation is None:
            return found
        mean, error, whole = self.total[["mean_loss", "se", "ultimate_se"]]
        if len(self.losses) >= 500 and abs(mean) > error / 4 + 1e-9 * abs(self.total["reserve"]):
            text = (
                f"The mean loss is {format_number(mean)}, not zero: the method tends to revise "
                "its own estimate. The standard error is measured about that mean."
            )
            found.append(Finding(text))
        leeway = 1.25 if len(self.losses) >= 500 else 2.0  # for the noise of the draws
        if error > leeway * whole > 0:
            found.append(Finding(UNSTABLE))
        return [*self._simulation.draw_findings(), *found]

    def _tables(self) -> list[Table]:
        amounts = report.amount_format(self.result)
        table = report.stack(self.reserves, self.total)
        note = "se is the standard error of the year's loss; ultimate_se is that of the run-off."
        tables = [Table("One-year error by origin", table, amounts, note, total=True)]
        if self._simulation is not None:
            measures = self.risk_measures().rename(index=lambda level: f"{100 * level:g}%")
            tables.append(Table("Distribution of the loss", measures, amounts))
        return tables

    def _charts(self) -> dict[str, Chart]:
        charts = {"errors": Chart("Error over one year and to ultimate", self._paint_errors)}
        if self._simulation is not None:
            charts["distribution"] = Chart(
                "Payments plus closing reserve", self._simulation.charts()["distribution"].draw
            )
        return charts

    def _paint_errors(self, ax: Any) -> None:
        at = np.arange(len(self.reserves))
        ax.bar(at - 0.2, self.reserves["se"], 0.4, color="C0", label="One year")
        ax.bar(at + 0.2, self.reserves["ultimate_se"], 0.4, color="C5", label="To ultimate")
        label_axis(ax.xaxis, list(self.reserves.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Origin", ylabel="Standard error")
        ax.legend()
