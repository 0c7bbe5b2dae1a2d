"""What every table of mortality can do, whether given, graduated, improved or projected."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.graduation.survival import CLOSINGS, annuity_values, decrements
from glmact.graduation.values.contracts import WITHIN_YEAR, Annuity
from glmact.graduation.values.interest import YieldCurve, check_interest
from glmact.graduation.values.risk import Risk
from glmact.graduation.values.valuation import Book, Life, MortalityScenarios, Valuation, check_ages

#: The scenarios behind a table's own errors and intervals.
DRAWS = 2_000
LAST_YEAR = 3000


@dataclass(frozen=True, eq=False)
class Cells:
    """Whole ages, each with a calendar year and a duration where those are known."""

    ages: IntArray
    years: IntArray | None = None
    durations: IntArray | None = None

    def take(self, kept: BoolArray) -> "Cells":
        years = None if self.years is None else self.years[kept]
        durations = None if self.durations is None else self.durations[kept]
        return Cells(self.ages[kept], years, durations)

    def in_year(self, year: int) -> "Cells":
        return replace(self, years=np.full(len(self.ages), year))


class MortalityTable(Valuation):
    """A force of mortality for each year of age, which may depend on the year and on duration.

    Attributes
    ----------
    name : str
    first_age, last_age : int
    close : {"constant", "certain"}
        Whether the last age is open-ended, or all who reach it die within the year.
    by_year, is_select : bool
        Whether the rates depend on the calendar year, and on the years since selection.
    age_shift : float
        How far a life's exact age exceeds its label as the year of age starts: 0, or 0.5 for an
        insurer's table by age last birthday at the policy anniversary.
    infancy : bool
        Whether deaths at age 0 come early in the year, as real infants' do. The force there is
        then the central rate.
    """

    name: str
    first_age: int
    last_age: int
    close: str
    by_year = False
    is_select = False
    age_shift = 0.0
    infancy = False
    #: The year of valuation when none is given.
    default_year: int | None = None

    @abstractmethod
    def force(self, cells: Cells) -> FloatArray:
        """Return the central force of mortality; each kind of table supplies this.

        Parameters
        ----------
        cells : Cells

        Returns
        -------
        array
        """

    def risks(self, cells: Cells) -> list[Risk]:
        """Return the errors in the logs of `force`.

        Parameters
        ----------
        cells : Cells

        Returns
        -------
        list of Risk
        """
        return []

    @property
    def _table(self) -> "MortalityTable":
        return self

    def valuation_year(self, year: int | None) -> int | None:
        """Return the year given, or else the table's own.

        Parameters
        ----------
        year : int or None

        Returns
        -------
        int or None
        """
        year = self.default_year if year is None else check_count("year", year, 0, LAST_YEAR)
        if year is None and self.by_year:
            raise GlmactError(f"The rates of {self.name} change by year. Give year=.")
        return year

    def lives(
        self, ages: Sequence[int], year: int | None, cohort: bool, duration: int | None
    ) -> list[Life]:
        """Return the rates that lives of some ages meet from the start of a year.

        Parameters
        ----------
        ages : list of int
        year, cohort, duration
            As in `annuity`.

        Returns
        -------
        list of Life
        """
        if duration is not None:
            duration = check_count("duration", duration, 0)
        if max(ages) > self.last_age:
            raise GlmactError(f"Give an age of at most {self.last_age}, where {self.name} ends.")
        found = {}
        for age in sorted(set(ages)):  # the youngest reaches furthest, and the rest reuse that
            ahead = np.arange(self.last_age - age + 1)
            years = None if year is None else year + ahead * bool(cohort)
            cells = Cells(age + ahead, years, None if duration is None else duration + ahead)
            infant = self.infancy and age == 0
            found[age] = Life(age, self.force(cells), self.close, self.risks(cells), infant)
        return [found[age] for age in ages]

    def describe(self, year: int | None, cohort: bool, duration: int | None) -> dict[str, str]:
        """Name the conventions under which lives meet the rates.

        Parameters
        ----------
        year, cohort, duration
            As in `annuity`.

        Returns
        -------
        dict
        """
        found = {"table": self.name}
        if self.by_year and cohort:
            found["year"] = f"cohort rates, for a life of that age at the start of {year}"
        elif self.by_year:
            found["year"] = f"period rates, those of {year} at every age"
        if self.is_select:
            is_ultimate = duration is None
            found["selection"] = "ultimate rates" if is_ultimate else f"from duration {duration}"
        found["age"] = "exact ages"
        if self.age_shift:
            found["age"] = f"the table's own ages, at which lives are {self.age_shift:g} year older"
        return found | {"closing": f"closed at age {self.last_age}: {CLOSINGS[self.close]}"}

    def _values(self, book: Book, alpha: float) -> pd.DataFrame:
        estimates = book.estimates()
        columns = {"estimate": estimates, "se": 0.0, "lower": estimates, "upper": estimates}
        if book.risks:
            values = book.simulate(DRAWS, seed_sequence(0))
            columns["se"] = values.std(axis=0, ddof=1)
            columns["lower"] = np.quantile(values, alpha / 2, axis=0)
            columns["upper"] = np.quantile(values, 1 - alpha / 2, axis=0)
        return book.labelled(pd.DataFrame(columns, book.index), book.describe_risks(DRAWS))

    def scenarios(self, draws: int = 10_000, *, seed: Seed = None) -> MortalityScenarios:
        """Return simulated futures of the table, for the whole distribution of any value.

        Parameters
        ----------
        draws : int
        seed : int, optional

        Returns
        -------
        MortalityScenarios
            With `annuity`, `assurance` and `life_expectancy`, which give a row for each scenario.
        """
        return MortalityScenarios(self, draws, seed)

    def life_table(
        self,
        age: int | None = None,
        *,
        year: int | None = None,
        cohort: bool = True,
        duration: int | None = None,
        radix: float = 100_000,
        interest: float | None = None,
    ) -> pd.DataFrame:
        """Return the period or cohort life table; its ``attrs`` state the conventions.

        Parameters
        ----------
        age : int, optional
            Where it starts; by default at the first age.
        year, cohort, duration
            As in `annuity`.
        radix : float
        interest : float, optional
            Adds the whole-life annuity-due at this annual rate.

        Returns
        -------
        DataFrame
            By age: any ``year``, ``mu``, ``q``, ``l``, ``d`` and the complete expectation ``e``,
            with ``e_se`` by the delta method if the rates are uncertain.
        """
        year = self.valuation_year(year)
        first = check_count("age", self.first_age if age is None else age, 0)
        life = self.lives(check_ages("age", first), year, cohort, duration)[0]
        ahead = np.arange(len(life.mu))
        radix = check_number("radix", radix, 0)
        columns: dict[str, Any] = decrements(life.mu, radix, infant=life.infant)
        if year is not None and self.by_year:
            columns = {"year": year + ahead * bool(cohort)} | columns
        conventions = self.describe(year, cohort, duration)
        conventions["within_year"] = WITHIN_YEAR["constant"]
        wanted = {"e": (0.0, "continuous")}
        if interest is not None:
            wanted["annuity"] = check_interest(interest), "due"
            conventions["annuity"] = f"annuities are whole-life and due, at {100 * interest:g}%"
        for name, (rate, timing) in wanted.items():
            columns[name], slopes = annuity_values(
                life.mu, rate, timing, self.close, infant=life.infant
            )
            if life.risks:
                columns[f"{name}_se"] = _delta_errors(slopes * life.mu, life.risks)
        table = pd.DataFrame(columns, pd.Index(life.age + ahead, name="age"))
        book = Book(Annuity(curve=YieldCurve(0.0)), [[life]], "joint", "constant", conventions)
        return book.labelled(table, "errors by the delta method" if life.risks else "no errors")

    def improved(self, improvement: Any, *, base_year: int) -> "MortalityTable":
        """Return the table with its rates falling from year to year.

        Parameters
        ----------
        improvement : MortalityForecast, float, Series or DataFrame
            A forecast moves mu in proportion to its own rates, and brings its uncertainty.
            Otherwise this is the yearly fall in q, such as 0.015: for all ages, by age, or with
            ages down and years across, where the last year holds from then on.
        base_year : int
            The calendar year to which this table's rates apply.

        Returns
        -------
        MortalityTable
        """
        from glmact.graduation.values.derived import ImprovedTable

        return ImprovedTable(self, improvement, base_year)

    def blend(self, standard: Any, *, ages: tuple[int, int]) -> "MortalityTable":
        """Return the table graded into a standard at old ages, where data are thin.

        Parameters
        ----------
        standard : MortalityTable, or Series of q by age
        ages : (first, last)
            The standard's weight in mu rises evenly from 0 at the first to 1 at the last.

        Returns
        -------
        MortalityTable
            It ends where the standard does.
        """
        from glmact.graduation.values.derived import BlendedTable

        return BlendedTable(self, standard, ages)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.name}, ages {self.first_age} to {self.last_age}>"


def _delta_errors(slopes: FloatArray, risks: Sequence[Risk]) -> FloatArray:
    """Return the errors of values with given slopes on log mu; one source's errors add up."""
    size = max(one.loadings.shape[1] for one in risks)
    totals = {id(one.source): np.zeros((len(slopes), size)) for one in risks}
    for one in risks:
        totals[id(one.source)][:, : one.loadings.shape[1]] += slopes @ one.loadings
    return np.asarray(np.sqrt(np.square(np.hstack(list(totals.values()))).sum(axis=1)))
