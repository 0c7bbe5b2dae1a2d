"""Past claims, brought to the coming year, for a burning cost and a claim count."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.aggregate.totals.poisson_gamma import PoissonGamma
from glmact.aggregate.treaties.programme import Programme
from glmact.core.checks import check_count, check_number, vector
from glmact.core.data import as_frame, numbers, per_row, refuse_rows, to_floats
from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, listing, named
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.severity.whole.claims import check_losses, read_policy_terms

MAX_YEARS = 1000
_LAST_YEAR = 3000


def claim_years(table: pd.DataFrame, year: Column, dayfirst: bool | None = None) -> IntArray:
    """Return each claim's year, from a column of years or of dates."""
    given = per_row(table, year, "year")
    refuse_rows(table.index, given.isna().to_numpy(), "The year is missing", "Correct it.")
    if given.dtype.kind == "M" or is_date(given.iloc[0]):
        given = to_dates(given, "The year", dayfirst).dt.year
    years = to_floats(given, "The year")
    refuse_rows(table.index, years % 1 != 0, "The year is not a whole number", "Correct it.")
    advice = "It may be a spreadsheet's day number, or a month. Give years, or dates as dates."
    refuse_rows(table.index, np.abs(years) > _LAST_YEAR, "The year is not a year", advice)
    return years.astype(np.int64)


def _period(years: Any, seen: IntArray) -> pd.Index:
    if years is None:
        check_count(
            "The number of years from the first claim to the last", np.ptp(seen) + 1, 1, MAX_YEARS
        )
        return pd.RangeIndex(seen.min(), seen.max() + 1, name="year")
    advice = "List every year that was observed, such as range(2015, 2025)."
    if not isinstance(years, Iterable) or isinstance(years, str):
        raise GlmactError(f"years is {years!r}. {advice}")
    listed = np.unique(vector("years", list(years), -np.inf)).astype(np.int64)
    if len(outside := np.setdiff1d(seen, listed)):
        raise GlmactError(f"There are claims in {named('year', outside)}, outside years. {advice}")
    return pd.Index(listed, name="year")


def _volumes(exposure: Any, future: float | None, years: pd.Index) -> FloatArray:
    """Return each year's exposure over that of the coming year."""
    if exposure is None and future is None:
        return np.ones(len(years))
    if not isinstance(exposure, Mapping | pd.Series) or future is None:
        raise GlmactError(
            "Give exposure by year, such as {2023: 950, 2024: 990}, and the next year's as future."
        )
    by_year = pd.Series(exposure)
    if not by_year.index.is_unique:
        raise GlmactError("exposure lists a year twice. Give one total for each.")
    if len(lacking := years.difference(by_year.index)):
        raise GlmactError(f"exposure has no value for {named('year', lacking)}. Add it.")
    volumes = vector("exposure", by_year[years].to_numpy())
    if not volumes.all():
        raise GlmactError(
            f"exposure is zero in {listing(years[volumes == 0])}. Leave it out of years."
        )
    return volumes / check_number("future", future, 0)


class ClaimHistory:
    """Past claims as if they happened in the coming year, for a `Treaty`'s burning cost.

    Claims are taken as final: develop any that are open first.

    Parameters
    ----------
    data : DataFrame
        A row for each claim.
    loss : str or array
        The ground-up amount.
    year : str or array
        Each claim's year, or its date.
    deductible, policy_limit : str, array or float, optional
        As in `Severity`. The treaty sees the loss up to the limit, less the deductible.
    years : list of int, optional
        Every year observed, with or without a claim. By default, from the first claim to the last.
    trend : float
        The yearly growth of losses, such as 0.03. Deductibles and limits stay as they were.
    to_year : int, optional
        The year to price; by default the one after the last.
    exposure : dict or Series, optional
        The volume of business by year, such as policies or premium at today's rates. Each year's
        totals are scaled to the coming volume before any aggregate term or stop loss applies.
    future : float, optional
        That of the year to price.

    Attributes
    ----------
    claims : array
        What each claim would cost in the year to price.
    counts : Series
        The number of claims by year.

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire")
    >>> history = ga.aggregate.ClaimHistory(fires, loss="loss", year="date")
    >>> round(history.count().mean())
    197
    """

    def __init__(
        self,
        data: Data,
        *,
        loss: Column,
        year: Column,
        deductible: Column | None = None,
        policy_limit: Column | None = None,
        years: Iterable[int] | None = None,
        trend: float = 0.0,
        to_year: int | None = None,
        exposure: Mapping[int, float] | pd.Series | None = None,
        future: float | None = None,
    ) -> None:
        table = as_frame(data)
        if not len(table):
            raise GlmactError("The history has no claims.")
        losses = numbers(table, loss, "loss")
        refuse_rows(table.index, ~(losses >= 0), "The loss is missing or negative", "Correct it.")
        floors, limits = read_policy_terms(table, deductible, policy_limit)
        check_losses(table.index, losses, floors, limits)
        seen = claim_years(table, year)
        self.years = _period(years, seen)
        self.trend = check_number("trend (0.03 for 3% a year)", trend, -1, 1)
        last = int(self.years[-1])
        self.to_year = last + 1
        if to_year is not None:
            self.to_year = check_count("to_year", to_year, int(self.years[0]), last + 100)
        self._volumes = _volumes(exposure, future, self.years)
        self._has_exposure = exposure is not None
        indexed = losses * (1 + self.trend) ** (self.to_year - seen).astype(float)
        self.claims: FloatArray = np.clip(indexed, floors, limits) - floors
        self._places = self.years.get_indexer(seen)
        counts = np.bincount(self._places, minlength=len(self.years))
        self.counts = pd.Series(counts, self.years, name="claims")

    @property
    def volume(self) -> float:
        """How many years like the coming one the history is worth."""
        return float(self._volumes.sum())

    def count(self, growth: float = 1.0, *, dispersed: bool = True) -> PoissonGamma:
        """Return the coming year's number of claims, with the error of its level.

        Parameters
        ----------
        growth : float
            A multiplier, such as the ``growth`` of a trended `Severity` law.
        dispersed : bool
            As in `PoissonGamma.from_counts`.

        Returns
        -------
        PoissonGamma
        """
        future = check_number("growth", growth, 0)
        counts = self.counts.to_numpy()
        return PoissonGamma.from_counts(counts, self._volumes, future=future, dispersed=dispersed)

    def as_if(self, programme: Programme) -> pd.DataFrame:
        """Return each year's gross loss at the coming exposure, and what each cover would pay.

        Parameters
        ----------
        programme : Programme
            A `Treaty`'s covers.

        Returns
        -------
        DataFrame
            A row for each year.
        """
        # Yearly terms are set for the coming volume, which a smaller past book would seldom reach.
        repeats = 1 / self._volumes[self._places]
        gross = np.bincount(self._places, repeats * self.claims, len(self.years)).astype(float)
        subjects = programme.subjects(gross, self.claims, self._places, repeats)
        paid = [cover.pays(one) for cover, one in zip(programme.covers, subjects, strict=True)]
        return pd.DataFrame(
            np.column_stack([gross, *paid]), self.years, ["gross", *programme.names]
        )

    def average(self, by_year: pd.DataFrame) -> FloatArray:
        """Average amounts over the past years, weighted by their exposure.

        Parameters
        ----------
        by_year : DataFrame
            A row for each year, as `as_if` gives.

        Returns
        -------
        array
            A value for each column.
        """
        return np.asarray(self._volumes @ by_year.to_numpy() / self.volume)

    def describe(self) -> str:
        """Say how the claims were adjusted."""
        text = f"{len(self.claims):,} claims of {self.years[0]} to {self.years[-1]}, taken as final"
        if self.trend:
            text += f", grown by {self.trend:.2%} a year to {self.to_year}"
        return f"{text}, scaled to the coming exposure" if self._has_exposure else text

    def notes(self) -> list[str]:
        """Say if the number of claims drifts, which an average over the years would miss."""
        rates = self.counts.to_numpy() / self._volumes
        if len(rates) < 4 or not np.ptp(rates):
            return []
        line = stats.linregress(self.years.to_numpy(), rates)
        if line.pvalue >= 0.02:
            return []
        return [
            f"The number of claims changes by {line.slope / rates.mean():+.1%} of its mean each "
            "year, so its average, and the burning cost, may not hold for the coming year. Check "
            "for growth in exposure, for inflation, and for claims not yet reported."
        ]

    def __repr__(self) -> str:
        return f"<ClaimHistory: {self.describe()}>"
