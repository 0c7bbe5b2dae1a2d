"""A forecast of mortality, which is also a table to value on."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError, held_warnings, named, warn
from glmact.core.results import Result
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import FloatArray, IntArray
from glmact.graduation.infancy import mu_and_q
from glmact.graduation.projection import ages as by_age
from glmact.graduation.projection import charts
from glmact.graduation.projection.assumptions import Outlook
from glmact.graduation.projection.dynamics import LogRates
from glmact.graduation.survival import annuity_values
from glmact.graduation.values.derived import Improvement
from glmact.graduation.values.risk import Risk, check_draws
from glmact.graduation.values.table import Cells, MortalityTable
from glmact.report import Chart, Finding, Section, Table
from glmact.report.charts import heat_map

if TYPE_CHECKING:
    from glmact.graduation.projection.results import MortalityProjectionResults

MOST_YEARS = 150
#: How far beyond the data a valuation may follow a life.
_FURTHEST = 200
#: The most numbers that `simulate` returns, which is 2 GB of them.
MOST_VALUES = 250_000_000
#: Values rest on the rule for old ages if the data stop before this age.
_OLD_ENOUGH = 80


class MortalityForecast(Result, MortalityTable, Improvement):
    """Future mortality, with its uncertainty.

    It is a `MortalityTable`, so it gives life tables, annuities and assurances, which follow
    each life as far beyond the forecast's years and ages as they need. Given to another table's
    ``improved``, it supplies the improvement alone.

    Attributes
    ----------
    ages, years : array
        Those of `rates`, and of `simulate`'s last two axes.
    result : MortalityProjectionResults
    """

    by_year = True
    close = "certain"
    last_age = by_age.LAST_AGE
    _estimates = ("rates", "improvement")

    def __init__(
        self, result: "MortalityProjectionResults", outlook: Outlook, horizon: int, alpha: float
    ) -> None:
        surface = outlook.dynamics.surface
        self.result = result
        self.params = result.params
        self.outlook = outlook
        self.alpha = check_number("alpha", alpha, 0, 1)
        self.ages = surface.ages
        self.years = surface.years[-1] + np.arange(
            1, check_count("years", horizon, 1, MOST_YEARS) + 1
        )
        self.name = f"the {outlook.dynamics.name} forecast"
        self.first_age = max(int(np.ceil(surface.ages[0] - result.age_shift)), 0)
        self.infancy = bool(result.infants.any())
        self.default_year = int(self.years[0])
        self._law = self._longest = outlook.law(len(self.years))
        self._notes = self._doubts()
        for note in self._notes:
            warn(note)

    def _frame(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(
            values, pd.Index(self.ages, name="age"), pd.Index(self.years, name="year")
        )

    @cached_property
    def _errors(self) -> FloatArray:
        return self._law.errors()[:, 1:]

    @cached_property
    def rates(self) -> pd.DataFrame:
        """By age and year: the median ``mu``, its range ``lower`` to ``upper``, and ``q``.

        ``log_se`` is the standard deviation of log mu. The range is of the true rate; a crude one
        has the chance in its deaths besides.
        """
        mu = np.exp(self._law.centre[:, 1:]).ravel()
        errors = self._errors.ravel()
        reach = np.exp(-special.ndtri(self.alpha / 2) * errors)
        q = mu_and_q(mu, np.repeat(self.result.infants, len(self.years)))[1]
        columns = {"mu": mu, "lower": mu / reach, "upper": mu * reach, "q": q}
        index = pd.MultiIndex.from_product([self.ages, self.years], names=["age", "year"])
        return pd.DataFrame(columns | {"log_se": errors}, index)

    @cached_property
    def improvement(self) -> pd.DataFrame:
        """The fall in the median mu since the year before, with ages down and years across.

        The default model's blips for single years of birth are in `rates`, but not in this.
        """
        return self._frame(-np.expm1(np.diff(self._law.underlying)))

    def simulate(self, draws: int = 1000, *, seed: Seed = None) -> FloatArray:
        """Simulate the future force of mortality.

        Parameters
        ----------
        draws : int
        seed : int, optional
            With one seed, more draws or more years add to the same paths.

        Returns
        -------
        array
            Of mu, as draws x ages x years.
        """
        draws = check_draws(draws)
        if draws * len(self.ages) * len(self.years) > MOST_VALUES:
            raise GlmactError(
                f"That is more than the limit of {MOST_VALUES:,} rates. Draw fewer at a time; "
                "scenarios() values any number without keeping the rates."
            )
        return self._law.draw(draws, seed_sequence(seed))

    # As a table.

    def _reaching(self, years: IntArray) -> tuple[LogRates, IntArray]:
        """Return a law that reaches some years, and their positions among the fit's and its own."""
        fitted = self.outlook.dynamics.surface.years
        if years.min() < fitted[0] or years.max() > fitted[-1] + _FURTHEST:
            raise GlmactError(
                f"The projection gives rates from {fitted[0]} to {fitted[-1] + _FURTHEST}, but "
                f"{years.min()} to {years.max()} are needed. Check year and base_year."
            )
        if years.max() - fitted[-1] > self._longest.horizon:
            self._longest = self.outlook.law(int(years.max() - fitted[-1]))
        return self._longest, years - fitted[0]

    def _log_rates(self, weights: FloatArray, years: IntArray, *, underlying: bool) -> FloatArray:
        """Return weighted sums over the fit's ages, each in its own year."""
        law, columns = self._reaching(years)
        dynamics = self.outlook.dynamics
        grids = [dynamics.fitted, law.centre[:, 1:]]
        if underlying:
            # The past is joined to the future, so that the jump-off cancels.
            past = dynamics.underlying + law.centre[:, :1] - dynamics.underlying[:, -1:]
            grids = [past, law.underlying[:, 1:]]
        return np.asarray(np.sum(weights * np.hstack(grids).T[columns], axis=1))

    def _loadings(self, weights: FloatArray, years: IntArray) -> FloatArray:
        """Return the errors of `_log_rates`. The past shares those of the data's last year."""
        law, _ = self._reaching(years)
        ahead = np.maximum(years - self.years[0] + 1, 0)
        row, age = np.nonzero(weights)
        cells = age * (law.horizon + 1) + ahead[row]
        picks = sparse.csr_array((weights[row, age], (row, cells)), (len(years), law.centre.size))
        return np.asarray(picks @ law.design @ law.root)

    def _rate_weights(self, ages: IntArray) -> FloatArray:
        if ages.min() < self.first_age:
            raise GlmactError(
                f"The projection starts at age {self.first_age}, and so has no rate for age "
                f"{ages.min()}. Fit it to younger ages, or use it to improve a table that has them."
            )
        at = self.outlook.dynamics.surface.at
        return by_age.rate_weights(at, ages.astype(float), self._law.centre[:, 0])

    def force(self, cells: Cells) -> FloatArray:
        assert cells.years is not None
        weights = self._rate_weights(cells.ages)
        return np.exp(self._log_rates(weights, cells.years, underlying=False))

    def risks(self, cells: Cells) -> list[Risk]:
        assert cells.years is not None
        if self.ages[-1] < _OLD_ENOUGH <= cells.ages.max():
            warn(
                f"The projection's data stop at age {self.ages[-1]}, so values for life rest on "
                "extrapolation. Fit older ages, or use it to improve a table that has them."
            )
        return [Risk(self, "trend", self._loadings(self._rate_weights(cells.ages), cells.years))]

    def describe(self, year: int | None, cohort: bool, duration: int | None) -> dict[str, str]:
        return super().describe(year, cohort, duration) | {"old_ages": self._old_ages()}

    def _old_ages(self) -> str:
        return (
            f"above the data, log mu keeps the slope of their last {by_age.SLOPE_SPAN} years of "
            f"age, which fades to 0 from age {by_age.SLOWING_AGE} to {by_age.LAST_AGE}"
        )

    # As an improvement of another table.

    def _changes(self, cells: Cells, base_year: int) -> tuple[FloatArray, IntArray, IntArray]:
        assert cells.years is not None
        at = self.outlook.dynamics.surface.at
        weights = by_age.improvement_weights(at, cells.ages.astype(float))
        return weights, cells.years, np.full(len(weights), base_year)

    def improve(self, mu: FloatArray, cells: Cells, base_year: int) -> FloatArray:
        weights, years, base = self._changes(cells, base_year)
        later = self._log_rates(weights, years, underlying=True)
        return mu * np.exp(later - self._log_rates(weights, base, underlying=True))

    def improvement_risks(self, cells: Cells, base_year: int) -> list[Risk]:
        weights, years, base = self._changes(cells, base_year)
        self._reaching(np.r_[years, base])
        return [Risk(self, "trend", self._loadings(weights, years) - self._loadings(weights, base))]

    # Description.

    def _doubts(self) -> list[str]:
        """Say where the central forecast is one that nobody would sign."""
        centre = self._law.underlying
        yearly = (centre[:, 0] - centre[:, -1]) / len(self.years)
        found = []
        if len(self.years) >= 5 and (wild := (yearly > 0.08) | (yearly < -0.03)).any():
            found.append(
                f"Implausible forecast: at {named('age', self.ages[wild])}, mortality falls by "
                "over 8% a year or rises by over 3%. Keep to ages with more deaths, try another "
                "model, or give a long-term rate."
            )
        return found

    def _title(self) -> str:
        return f"Mortality forecast: {self.outlook.dynamics.name}"

    def _facts(self) -> dict[str, str]:
        facts = self.result.facts()
        span = f"{self.years[0]} to {self.years[-1]}"
        return {"Experience": facts["Experience"], "Forecast": span}

    def _conventions(self) -> dict[str, str]:
        found = self.result.conventions | self.outlook.assumptions.describe()
        return found | {"Life tables": self._old_ages()}

    def _findings(self) -> list[Finding]:
        notes = list(self._notes)
        if self.ages[-1] >= _OLD_ENOUGH and "warnings" in self._expectancies.attrs:
            notes.append(self._expectancies.attrs["warnings"])
        return [*self.result.findings, *map(Finding, notes)]

    @cached_property
    def _expectancies(self) -> pd.DataFrame:
        ages = [age for age in (0, 45, 65, 75, 85) if self.first_age <= age <= self.ages[-1]]
        ages = ages[-3:] or [self.first_age]
        with held_warnings():
            period = self.life_expectancy(ages, cohort=False, alpha=self.alpha)
            table = self.life_expectancy(ages, alpha=self.alpha)
        table.insert(0, "period", period["estimate"])
        return table.rename(columns={"estimate": "cohort"})

    def _tables(self) -> list[Table]:
        ages = self.ages[charts.sample(len(self.ages), 4)]
        years = self.years[charts.sample(len(self.years), 3)]
        rates = self.rates.assign(improvement=self.improvement.to_numpy().ravel())
        shown = rates.loc[(ages, years), ["mu", "lower", "upper", "improvement"]]
        formats = dict.fromkeys(["mu", "lower", "upper"], ".6f") | {"improvement": ".2%"}
        level = f"Ranges are {100 * (1 - self.alpha):g}%"
        tables = [Table("Forecast", shown, formats, f"{level}. rates has every age and year.")]
        if self.ages[-1] >= _OLD_ENOUGH:
            title = f"Expectation of life at the start of {self.years[0]}"
            note = f"{level}, and are of the cohort figure."
            tables.append(Table(title, self._expectancies, ".2f", note))
        return tables

    def _expectancy_figures(self, age: int) -> tuple[pd.Series, pd.DataFrame]:
        past = self.outlook.dynamics.surface.years
        years = self.years[charts.sample(len(self.years), 8)]
        scenarios = self.scenarios(1000, seed=0)
        cells = Cells(np.arange(age, self.last_age + 1))
        forces = {year: self.force(cells.in_year(year)) for year in past}
        known = {
            year: annuity_values(mu, 0, "continuous", self.close)[0][0]
            for year, mu in forces.items()
        }
        with held_warnings():
            drawn = {
                year: scenarios.life_expectancy(age, year=year, cohort=False)[age] for year in years
            }
        return pd.Series(known), pd.DataFrame(drawn)

    def _charts(self) -> dict[str, Chart]:
        dynamics = self.outlook.dynamics
        surface = dynamics.surface
        crude = self.result.rates["crude"].unstack()
        fitted = surface.frame(np.exp(dynamics.fitted))
        future = self._frame(np.exp(self._law.centre[:, 1:]))
        past = surface.frame(dynamics.underlying).diff(axis=1).iloc[:, 1:]
        falls = 100 * pd.concat([-np.expm1(past), self.improvement], axis=1)
        found = {
            "fan": charts.rates_chart(
                "Forecast rates", crude, fitted, lambda: (future, self._errors)
            ),
            "improvement": heat_map("Yearly improvement", falls.clip(-8, 8), "Per cent, up to 8"),
        }
        if self.ages[-1] >= _OLD_ENOUGH:
            age = max(65, self.first_age)
            found["expectancy"] = charts.expectancy_chart(
                age, lambda: self._expectancy_figures(age)
            )
        return found | {"residuals": self.result.charts()["residuals"]}

    def _sections(self) -> list[Section]:
        fit = self.result.charts()
        own = [chart for name, chart in self._charts().items() if name not in fit]
        grid = self.rates["mu"].unstack()
        return [
            Section("Forecast", [*self._tables(), *own]),
            Section("Fit", [*self.result.tables(), *fit.values()]),
            Section("Rates", [Table("Median force of mortality", grid, ".6f")]),
        ]

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the longest law, which is large and is made again when needed."""
        state = dict(vars(self))
        return state | {"_longest": state["_law"]} if "_law" in state else state
