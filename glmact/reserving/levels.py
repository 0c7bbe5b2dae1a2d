"""Bringing origins to one level of cost and of premium rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray
from glmact.reserving.triangle import Triangle


def is_by_origin(given: Any) -> bool:
    """Whether an argument has a value for each origin, and not one for all."""
    return isinstance(given, Mapping | pd.Series | list | tuple) or bool(np.ndim(given))


def _read(triangle: Triangle, given: Any, name: str) -> FloatArray | None:
    try:
        return triangle.with_exposure(given).exposure_values
    except GlmactError as error:
        raise GlmactError(str(error).replace("exposure", name)) from None


def by_origin(triangle: Triangle, given: Any, name: str) -> FloatArray:
    """Return a number, list or mapping as a value for each origin; zero for one without data."""
    values = _read(triangle, given, name)
    if values is None:
        raise GlmactError(
            "The triangle has no exposure, such as premium. Give it one with with_exposure() "
            "(--exposure COLUMN)."
        )
    if (bad := ~(values >= 0) & (triangle.ages > 0)).any():
        raise GlmactError(
            f"The {name} is missing or negative for {named('origin', triangle.origins[bad])}. "
            "Correct it, or use ChainLadder."
        )
    values = np.where(triangle.ages > 0, values, 0.0)
    if not values.any():
        raise GlmactError(f"The {name} is zero for every origin. Correct it, or use ChainLadder.")
    return values


def exposure_with_claims(triangle: Triangle) -> FloatArray:
    """Return the exposure from which to estimate a loss ratio, refusing claims without any."""
    exposure = by_origin(triangle, triangle.exposure_values, "exposure")
    claims = np.nan_to_num(triangle.cumulative_values).any(axis=1)
    if (bad := claims & (exposure == 0)).any():
        raise GlmactError(
            f"There are claims but no exposure for {named('origin', triangle.origins[bad])}, "
            "so there is no loss ratio. Correct the exposure, or use ChainLadder."
        )
    return exposure


def _with_default(triangle: Triangle, given: dict[Any, Any], name: str) -> dict[Any, Any]:
    """Give any ``"default"`` to the origins that are not named."""
    if "default" not in given:
        return given
    values = [given.pop("default")] * triangle.shape[0]
    for label, value in given.items():
        try:  # the default would hide a misspelt origin
            values[triangle.timeline.origin_position(label)] = value
        except GlmactError as error:
            raise GlmactError(f"The {name} cannot be read. {error}") from None
    return dict(zip(triangle.origins, values, strict=True))


def labelled(triangle: Triangle, given: Any, name: str) -> Any:
    """Return a list as a Series, so that it keeps its origins on another triangle."""
    if isinstance(given, Mapping | pd.Series):
        return pd.Series(_with_default(triangle, dict(given.items()), name), dtype=object)
    return (
        pd.Series(_read(triangle, given, name), triangle.origins) if is_by_origin(given) else given
    )


def _factors(triangle: Triangle, given: Any, name: str) -> FloatArray:
    """Return a factor for each origin, refusing what looks like a rate or a percentage."""
    values = _read(triangle, given, name)
    assert values is not None
    values = np.where(triangle.ages > 0, values, 1.0)
    if (bad := ~(values > 0)).any() or not 0.3 < values[triangle.ages > 0][-1] < 10:
        place = int(np.argmax(bad)) if bad.any() else np.flatnonzero(triangle.ages)[-1]
        raise GlmactError(
            f"The {name} of origin {triangle.origins[place]} is {values[place]:g}. By origin, give "
            "the factor that brings it to the current level, such as 1.05; trend_factors and "
            "on_level_factors work them out."
        )
    return values


def _check_trend(rate: Any) -> float:
    return check_number("trend (0.03 for 3%)", rate, -1, 1)


@dataclass(frozen=True, eq=False)
class Levels:
    """The factors that bring each origin's claims, and its exposure, to the current level."""

    triangle: Triangle
    given_trend: Any
    given_on_level: Any
    trend: FloatArray
    on_level: FloatArray

    @classmethod
    def read(cls, triangle: Triangle, trend: Any, on_level: Any) -> "Levels":
        """Read a yearly rate or factors by origin, and any on-level factors."""
        trend = labelled(triangle, trend, "trend")
        on_level = labelled(triangle, on_level, "on_level")
        if is_by_origin(trend):
            by_trend = _factors(triangle, trend, "trend")
        else:
            years = np.arange(triangle.shape[0])[::-1] * triangle.timeline.origin_months / 12
            by_trend = (1 + _check_trend(trend)) ** years
        by_rates: FloatArray = np.ones(triangle.shape[0])
        if on_level is not None:
            by_rates = _factors(triangle, on_level, "on_level")
        return cls(triangle, trend, on_level, by_trend, by_rates)

    @property
    def are_flat(self) -> bool:
        """Whether every factor is 1."""
        return bool(np.all(self.trend == 1) and np.all(self.on_level == 1))

    def carry(self, triangle: Triangle, *, keep_level: bool) -> dict[str, Any]:
        """Return the arguments for another triangle.

        A rate trends to the latest origin. With ``keep_level`` it goes on trending to this
        triangle's latest, at whose level a loss ratio has been given.
        """
        trend = self.given_trend
        own = [str(label) for label in self.triangle.origins]
        other = [str(label) for label in triangle.origins]
        shared = next((label for label in other if label in own), None)
        if keep_level and not is_by_origin(trend) and trend and shared and own[-1] != other[-1]:
            anchor = other.index(shared) + len(own) - 1 - own.index(shared)
            years = (anchor - np.arange(len(other))) * triangle.timeline.origin_months / 12
            trend = pd.Series((1 + trend) ** years, triangle.origins)
        return {"trend": trend, "on_level": self.given_on_level}

    def conventions(self) -> dict[str, str]:
        """Name the trend and the rate level."""
        trend = "factors given by origin"
        if not is_by_origin(self.given_trend):
            latest = self.triangle.origins[-1]
            trend = f"{100 * self.given_trend:g}% a year, to origin {latest}"
            if self.triangle.timeline.dev_months is None:
                trend += "; each origin period is taken to be a year"
        found = {"Trend": trend if np.any(self.trend != 1) else "none"}
        if self.given_on_level is not None:
            found["On-level"] = "the exposure is brought to current rates by given factors"
        return found


def trend_factors(triangle: Triangle, rates: Any) -> pd.Series:
    """Return the factors that bring each origin's claims to the latest origin's level of cost.

    Parameters
    ----------
    triangle : Triangle
    rates : float, list, dict or Series
        One yearly rate, such as 0.03; or for each origin, the yearly rate at which costs grew
        since the origin before it.

    Returns
    -------
    Series
        By origin, for the ``trend`` of `ExpectedLoss` or `CapeCod`. Multiply it by any other
        adjustment of the claims, such as for a change in the law.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[4, 8, 9], [6, 9], [7]], cumulative=True)
    >>> ga.trend_factors(paid, {2: 0.1, 3: 0.2}).round(2).tolist()
    [1.32, 1.2, 1.0]
    """
    if isinstance(rates, Mapping | pd.Series):  # the first origin's rate is never used
        first = triangle.origins[0]
        rates = {first: 0.0} | {key: rate for key, rate in rates.items() if str(key) != str(first)}
    yearly = _read(triangle, rates, "trend")
    if yearly is None:
        raise GlmactError("trend_factors needs a rate, such as 0.03.")
    growth = np.log1p([_check_trend(rate) for rate in yearly[1:].tolist()])
    growth *= triangle.timeline.origin_months / 12
    factors = np.exp(np.r_[np.cumsum(growth[::-1])[::-1], 0.0])
    return pd.Series(factors, triangle.origins, name="trend")


def _earned_since(elapsed: FloatArray, term: float) -> FloatArray:
    """Return the months of exposure earned on policies written since a date, so long after it."""
    if not term:
        return np.maximum(elapsed, 0)
    # Such policies' share of those in force grows evenly, from none to all, over one term.
    return np.asarray(np.clip(elapsed, 0, term) ** 2 / (2 * term) + np.maximum(elapsed - term, 0))


def on_level_factors(triangle: Triangle, rate_changes: Any, *, term: float = 12) -> pd.Series:
    """Return the factors that bring each origin's earned premium to the latest rates.

    This is the parallelogram method: policies are taken to be written evenly through time.

    Parameters
    ----------
    triangle : Triangle
        With dated origins, which are accident or calendar periods.
    rate_changes : dict or Series
        Each change, such as 0.05 for 5% more, by the date from which policies were written at it.
    term : float
        The policies' length in months. Give 0 for changes that apply at once to all policies in
        force, or for origins that are underwriting periods.

    Returns
    -------
    Series
        By origin, for the ``on_level`` of `ExpectedLoss` or `CapeCod`.

    Examples
    --------
    >>> import glmact as ga
    >>> raa = ga.datasets.load_triangle("raa")
    >>> ga.on_level_factors(raa, {"1989-01-01": 0.5}).tail(3).tolist()
    [1.5, 1.2, 1.0]
    """
    term = check_number("term, in months,", term, 0, 1200, closed=True)
    timeline = triangle.timeline
    if timeline.start is None:
        raise GlmactError("The triangle's origins are only numbered, so they have no rate level.")
    if not isinstance(rate_changes, Mapping | pd.Series) or not len(rate_changes):
        raise GlmactError("rate_changes must be a dict by date, such as {'2021-07-01': 0.05}.")
    dates = [date for date, _ in rate_changes.items()]
    for date in dates:
        if not is_date(date):
            raise GlmactError(f"A rate change needs a date, such as '2021-07-01', not {date!r}.")
    days = to_dates(pd.Series(dates), "The date of a rate change").dt
    months = (12 * days.year + days.month - 1 + (days.day - 1) / days.days_in_month).to_numpy()
    changes = [
        check_number("A rate change (0.05 for 5%)", change, -1, 3)
        for _, change in rate_changes.items()
    ]
    order = np.argsort(months)
    rate_levels = np.cumprod(np.r_[1.0, 1 + np.array(changes)[order]])
    edges = timeline.start + timeline.origin_months * np.arange(triangle.shape[0] + 1)
    earned = _earned_since(np.subtract.outer(edges, months[order]), term)
    average = 1 + np.diff(earned, axis=0) / timeline.origin_months @ np.diff(rate_levels)
    return pd.Series(rate_levels[-1] / average, triangle.origins, name="on_level")
