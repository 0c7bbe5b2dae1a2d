"""Deaths and exposures on a grid of ages and calendar years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_count
from glmact.core.data import numbers, refuse_rows
from glmact.core.errors import GlmactError, counted, listing, named
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.graduation.ages import AGE_BASES
from glmact.graduation.experience import Experience
from glmact.graduation.values.table import LAST_YEAR

LEAST_YEARS = 5
MOST_YEARS = 150
LEAST_AGES = 3
#: No population's force of mortality is above 1 before this age, or above 3 after it.
_VERY_OLD = 90
#: Chance does not turn so many expected deaths into none.
_MANY_DEATHS = 30


@dataclass(frozen=True, eq=False)
class Surface:
    """A row for each age and a column for each year.

    Attributes
    ----------
    ages, years : array
        The labels; a band's is its first age.
    at : array
        The exact age at which each row's year of age starts, or for a band the equivalent one.
    deaths, exposure : array
        Exposure is central.
    weights : array
        Variance weights, which are 0 in an empty cell and in a year left out.
    """

    ages: IntArray
    years: IntArray
    at: FloatArray
    deaths: FloatArray
    exposure: FloatArray
    weights: FloatArray
    excluded: tuple[int, ...] = ()

    _row_data = ("deaths", "exposure", "weights")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ages), len(self.years)

    @property
    def used(self) -> BoolArray:
        return self.weights > 0

    @property
    def has_single_ages(self) -> bool:
        return bool(np.all(np.diff(self.ages) == 1))

    def cells(self) -> tuple[IntArray, IntArray]:
        """Return the row and the column of each cell that informs the fit."""
        row, column = np.nonzero(self.used)
        return row, column

    def observations(self) -> tuple[FloatArray, FloatArray]:
        """Return the deaths and exposures of `cells`, scaled so that the deaths are Poisson."""
        return (self.deaths * self.weights)[self.used], (self.exposure * self.weights)[self.used]

    def cohorts(self, horizon: int = 0) -> IntArray:
        """Return each cell's cohort, counted from the oldest, with some more years added."""
        younger = self.ages[-1] - self.ages
        return np.asarray(younger[:, None] + np.arange(len(self.years) + horizon))

    @property
    def first_cohort(self) -> int:
        """The year of birth of cohort 0, taken as year less age."""
        return int(self.years[0] - self.ages[-1])

    def frame(self, values: FloatArray) -> pd.DataFrame:
        """Label an array of the grid's shape."""
        return pd.DataFrame(
            values, pd.Index(self.ages, name="age"), pd.Index(self.years, name="year")
        )

    def between(self, first: int, last: int) -> "Surface":
        """Return some of the years."""
        kept = (self.years >= first) & (self.years <= last)
        return replace(
            self,
            years=self.years[kept],
            deaths=self.deaths[:, kept],
            exposure=self.exposure[:, kept],
            weights=self.weights[:, kept],
            excluded=tuple(year for year in self.excluded if first <= year <= last),
        )

    def unit_deviances(self, log_mu: FloatArray) -> FloatArray:
        half = special.kl_div(self.deaths, self.exposure * np.exp(log_mu))
        return np.asarray(2 * self.weights * np.where(self.used, np.maximum(half, 0), 0))

    def pearson_residuals(self, log_mu: FloatArray) -> FloatArray:
        expected = np.where(self.used, self.exposure * np.exp(log_mu), 1.0)
        return np.asarray((self.deaths - expected) * np.sqrt(self.weights / expected))

    def scale(self, log_mu: FloatArray, edf: float, rule: str | float | None) -> float:
        """Return the scale that a rule gives; by default Pearson's, but at least 1."""
        if isinstance(rule, float):
            return rule
        spare = self.used.sum() - edf
        if spare < 0.5:
            raise GlmactError(
                f"The model has {edf:,.0f} parameters for {self.used.sum():,} cells. Add ages or "
                "years, or choose a simpler model."
            )
        if rule == "deviance":
            return float(self.unit_deviances(log_mu).sum() / spare)
        pearson = float(np.square(self.pearson_residuals(log_mu)).sum() / spare)
        return max(pearson, 1.0) if rule is None else pearson

    def require_years(self) -> None:
        """Refuse a grid that has too few years to show a trend, or no deaths."""
        years = self.years[self.used.any(axis=0)]
        if len(years) < LEAST_YEARS:
            raise GlmactError(
                f"Too few years: a projection needs at least {LEAST_YEARS}, and the data have "
                f"{len(years)} ({listing(years)}). Add years; or graduate these data, and improve "
                "the table by a projection of a population."
            )
        if not self.deaths[self.used].any():
            raise GlmactError("There are no deaths in the years that are fitted.")


def build_surface(data: Experience, year: str, excluded: Sequence[int]) -> Surface:
    """Sum an experience's rows into a grid, refusing what cannot be projected."""
    data.require_ages(LEAST_AGES, "a projection")
    index = data.table.index
    row_years = numbers(data.table, year, "year")
    is_year = (row_years % 1 == 0) & (row_years >= 0) & (row_years <= LAST_YEAR)
    refuse_rows(index, ~is_year, f"{year} is not a calendar year", "Give years such as 2019.")
    years = np.arange(row_years.min(), row_years.max() + 1).astype(np.intp)
    if len(years) > MOST_YEARS:
        raise GlmactError(
            f"The data span {years[0]} to {years[-1]}, and the limit is {MOST_YEARS} years. Keep "
            "the recent ones."
        )
    ages, at, row = _rows(data)
    cell = row * len(years) + (row_years - years[0]).astype(np.intp)

    def total(values: FloatArray) -> FloatArray:
        sums = np.bincount(cell, values, len(ages) * len(years))
        return sums.astype(float).reshape(len(ages), -1)

    exposure = total(data.exposure)
    variance = total(data.exposure * data.inflation)
    weights = np.divide(exposure, variance, out=np.zeros(exposure.shape), where=exposure > 0)
    left_out = _check_excluded(excluded, years)
    weights[:, np.isin(years, left_out)] = 0
    surface = Surface(ages, years, at, total(data.deaths), exposure, weights, left_out)
    surface.require_years()
    _refuse_gaps(surface)
    _refuse_impossible(surface)
    _refuse_unreported(surface)
    return surface


def _rows(data: Experience) -> tuple[IntArray, FloatArray, IntArray]:
    """Return the grid's labels of age, its exact ages, and its row for each of the data's."""
    shift = AGE_BASES[data.age_basis]
    fitted = np.unique(data.cells[data.age].to_numpy(dtype=float))
    if data.bands is not None:
        labels = data.bands.first_of(fitted)
        return labels.astype(np.intp), fitted - shift, np.searchsorted(fitted, data.ages)
    problem = f"{data.age} is not in whole years"
    refuse_rows(data.table.index, data.ages % 1 != 0, problem, "Label bands as in '60-64'.")
    if np.median(np.diff(fitted)) > 1:
        raise GlmactError(
            f"The ages ({listing(f'{age:g}' for age in fitted)}) are more than a year apart. If "
            "they stand for bands, label each as in '60-64'."
        )
    ages = np.arange(fitted[0], fitted[-1] + 1).astype(np.intp)
    return ages, ages - shift, np.searchsorted(ages, data.ages)


def _check_excluded(excluded: Sequence[int], years: IntArray) -> tuple[int, ...]:
    listed = np.ravel(np.asarray(excluded, dtype=object)).tolist()
    found = {check_count("Each of exclude_years", year, 0, LAST_YEAR) for year in listed}
    return tuple(sorted(found & set(years.tolist())))


def _refuse_gaps(surface: Surface) -> None:
    absent = ~surface.used.any(axis=0) & ~np.isin(surface.years, surface.excluded)
    present = surface.years[~absent]
    if (step := np.diff(present).min()) > 1:
        raise GlmactError(
            f"There is a gap in the years after each one: they are {step} or more apart. Give "
            "single years. If each row is a period, label it by its middle year, and name the "
            "years between in exclude_years= (--exclude-years)."
        )
    if absent.any():
        raise GlmactError(
            f"There is a gap in the years: no exposure in {listing(surface.years[absent])}. Add "
            "the data, or name those years in exclude_years= (--exclude-years) to bridge the gap."
        )


def _refuse_impossible(surface: Surface) -> None:
    """Refuse a cell with more deaths than chance could give at any human rate."""
    highest = np.where(surface.ages < _VERY_OLD, 1.0, 3.0)[:, None]
    deaths = surface.deaths * surface.weights
    expected = highest * surface.exposure * surface.weights
    # A death or two may fall in a sliver of exposure.
    wrong = (deaths > 5) & (special.gammainc(np.maximum(deaths, 1), expected) < 1e-9)
    if wrong.any():
        row, column = np.nonzero(wrong)
        cells = (
            f"{surface.ages[r]} in {surface.years[c]}" for r, c in zip(row, column, strict=True)
        )
        rate = (surface.deaths[wrong] / surface.exposure[wrong]).max()
        raise GlmactError(
            f"The death rate is impossible in {counted(len(row), 'cell')} ({named('age', cells)}): "
            f"deaths are up to {rate:,.3g} times the exposure. Check that the columns are not "
            "swapped, and that exposure is in years and not in thousands."
        )


def _refuse_unreported(surface: Surface) -> None:
    """Refuse a year with exposure but no deaths, if the other years' rates would give it many."""
    deaths = surface.deaths * surface.weights
    exposure = surface.exposure * surface.weights
    totals = exposure.sum(axis=1)
    expected = deaths.sum(axis=1) / np.where(totals > 0, totals, np.inf) @ exposure
    if (barren := ~deaths.any(axis=0) & (expected > _MANY_DEATHS)).any():
        raise GlmactError(
            f"There is exposure in {listing(surface.years[barren])} but no deaths, where about "
            f"{expected[barren].sum():,.0f} are expected. Add them, or name those years in "
            "exclude_years= (--exclude-years)."
        )
