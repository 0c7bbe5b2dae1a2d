"""Tables made from others: improved year by year, or blended into a standard."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray
from glmact.graduation.ages import OLDEST
from glmact.graduation.infancy import mu_and_q
from glmact.graduation.values.given import LifeTable, as_grid
from glmact.graduation.values.risk import Risk
from glmact.graduation.values.table import LAST_YEAR, Cells, MortalityTable

#: A yearly change in mortality beyond this is taken for a rate in per cent.
MOST_IMPROVEMENT = 0.25


class Improvement(ABC):
    """What carries a base year's rates to other years."""

    name: str
    #: The year of valuation when none is given, if the improvement has one of its own.
    default_year: int | None = None

    @abstractmethod
    def improve(self, mu: FloatArray, cells: Cells, base_year: int) -> FloatArray:
        """Return the forces in some cells, given those of the base year at the same ages.

        Parameters
        ----------
        mu : array
        cells : Cells
        base_year : int

        Returns
        -------
        array
        """

    def improvement_risks(self, cells: Cells, base_year: int) -> list[Risk]:
        """Return the errors that `improve` adds to the logs.

        Parameters
        ----------
        cells : Cells
        base_year : int

        Returns
        -------
        list of Risk
        """
        return []


class ImprovementScale(Improvement):
    """Given yearly falls in q. A year's rate leads to it from the year before."""

    name = "the given scale, on q"

    def __init__(self, rates: Any, *, infancy: bool) -> None:
        self._infancy = infancy
        if isinstance(rates, Real):
            rates = {0: rates}
        self.rates = as_grid(rates, "improvement", "year")
        wrong = ~(self.rates.abs() < MOST_IMPROVEMENT).all(axis=1)
        if wrong.any():
            raise GlmactError(
                f"The improvement is missing, or beyond {MOST_IMPROVEMENT:.0%} a year, at "
                f"{named('age', self.rates.index[wrong])}. Give 0.015 for 1.5%."
            )

    def improve(self, mu: FloatArray, cells: Cells, base_year: int) -> FloatArray:
        assert cells.years is not None
        first = min(int(cells.years.min()), base_year)
        steps = np.arange(first + 1, max(int(cells.years.max()), base_year) + 1)
        years = self.rates.columns.to_numpy()
        if len(steps) and steps[0] < years[0]:
            raise GlmactError(
                f"The improvement scale starts in {years[0]}, but is needed from {steps[0]}. "
                "Extend it, or check base_year."
            )
        falls = np.log1p(-self.rates.to_numpy()[:, np.minimum(steps, years[-1]) - years[0]])
        reached = np.pad(falls.cumsum(axis=1), [(0, 0), (1, 0)])
        ages = self.rates.index.to_numpy()
        row = np.clip(cells.ages, ages[0], ages[-1]) - ages[0]
        change = reached[row, cells.years - first] - reached[row, base_year - first]
        infants = (cells.ages == 0) & self._infancy
        q = mu_and_q(mu, infants)[1] * np.exp(change)
        return mu_and_q(-np.log1p(-np.minimum(q, 1 - 1e-13)), infants, from_q=True)[0]


class ImprovedTable(MortalityTable):
    """See `MortalityTable.improved`."""

    by_year = True

    def __init__(self, base: MortalityTable, improvement: Any, base_year: int) -> None:
        if base.by_year:
            raise GlmactError(
                f"The rates of {base.name} already change by year. Improve one year's table."
            )
        if not isinstance(improvement, Improvement):
            improvement = ImprovementScale(improvement, infancy=base.infancy)
        self.base = base
        self.improvement: Improvement = improvement
        self.base_year = check_count("base_year", base_year, 0, LAST_YEAR)
        self.name = f"{base.name} for {self.base_year}, improved by {improvement.name}"
        self.first_age = base.first_age
        self.last_age = base.last_age
        self.close = base.close
        self.is_select = base.is_select
        self.age_shift = base.age_shift
        self.infancy = base.infancy
        self.default_year = improvement.default_year
        self.force(Cells(np.array([base.last_age])).in_year(self.base_year))  # to refuse it now

    def force(self, cells: Cells) -> FloatArray:
        return self.improvement.improve(self.base.force(cells), cells, self.base_year)

    def risks(self, cells: Cells) -> list[Risk]:
        return [*self.improvement.improvement_risks(cells, self.base_year), *self.base.risks(cells)]


class BlendedTable(MortalityTable):
    """See `MortalityTable.blend`."""

    def __init__(self, own: MortalityTable, standard: Any, ages: tuple[int, int]) -> None:
        if np.shape(ages) != (2,):
            raise GlmactError(f"ages must be a pair such as (90, 100), not {ages!r}.")
        self.own = own
        self.standard: MortalityTable = (
            standard if isinstance(standard, MortalityTable) else LifeTable(standard)
        )
        self.start = check_count("The first of ages", ages[0], 0, OLDEST)
        self.end = check_count("The last of ages", ages[1], self.start + 1, OLDEST)
        first = max(own.first_age, self.standard.first_age - 1)
        last = min(own.last_age + 1, self.standard.last_age)
        if self.start < first or self.end > last:
            raise GlmactError(
                f"The blend must lie where both tables have rates: {first} to {last}."
            )
        if own.age_shift != self.standard.age_shift:
            raise GlmactError(
                "The two tables' ages mean different things, as their age_shift shows. Use a "
                "standard on the same basis."
            )
        self.name = f"{own.name}, blended into {self.standard.name} from {self.start} to {self.end}"
        self.first_age = own.first_age
        self.last_age = self.standard.last_age
        self.close = self.standard.close
        self.by_year = own.by_year or self.standard.by_year
        self.is_select = own.is_select or self.standard.is_select
        self.age_shift = own.age_shift
        self.infancy = own.infancy
        self.default_year = own.default_year or self.standard.default_year

    def _parts(self, cells: Cells) -> list[tuple[MortalityTable, FloatArray]]:
        """Return each table that is needed, with its weights."""
        weight = np.clip((cells.ages - self.start) / (self.end - self.start), 0, 1)
        parts = [(self.own, 1 - weight), (self.standard, weight)]
        return [(table, share) for table, share in parts if share.any()]

    def force(self, cells: Cells) -> FloatArray:
        found = np.zeros(len(cells.ages))
        for table, share in self._parts(cells):
            found[share > 0] += share[share > 0] * table.force(cells.take(share > 0))
        return found

    def risks(self, cells: Cells) -> list[Risk]:
        total = self.force(cells)
        found = []
        for table, share in self._parts(cells):
            used = share > 0
            part = cells.take(used)
            for one in table.risks(part):
                loadings = np.zeros((len(total), one.loadings.shape[1]))
                loadings[used] = one.times(share[used] * table.force(part) / total[used]).loadings
                found.append(Risk(one.source, one.kind, loadings))
        return found
