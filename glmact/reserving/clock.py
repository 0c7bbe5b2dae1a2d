"""A triangle's periods in years, and curves of rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.reserving.triangle import Triangle

#: A longer term is taken to be a calendar year, given by mistake.
_LONGEST_TERM = 200


def describe_periods(triangle: Triangle) -> str:
    """Say how long a development period is taken to be."""
    if months := triangle.timeline.dev_months:
        return f"a development period is {months} month{'s' * (months != 1)}"
    return "the triangle has no dates, so each origin period is taken to be a year"


def check_rate(name: str, rate: Any) -> float:
    """Return a yearly rate, refusing one that looks like a percentage."""
    return check_number(f"{name} (0.03 for 3%)", rate, -1, 1)


def rates_by_term(name: str, given: Any) -> pd.Series:
    """Return one rate, a list for years 1, 2, ... or a mapping, as rates by ascending term."""
    if not isinstance(given, Mapping | pd.Series):
        many = isinstance(given, list | tuple) or np.ndim(given)
        given = dict(enumerate(given if many else [given], 1))
    pairs = sorted(
        (
            check_number(f"A term of {name}, in years from the valuation,", term, 0, _LONGEST_TERM),
            check_rate(name, rate),
        )
        for term, rate in given.items()
    )
    terms = pd.Index([term for term, _ in pairs], name="term")
    if not len(terms) or terms.has_duplicates:
        raise GlmactError(f"{name} needs a rate, or one rate for each of some terms.")
    return pd.Series([rate for _, rate in pairs], terms, name=name)


def _accumulate(times: FloatArray, rates: pd.Series, logs: FloatArray) -> FloatArray:
    """Interpolate log growth between the terms, and carry on at the last rate after them."""
    terms = rates.index.to_numpy()
    beyond = np.maximum(times - terms[-1], 0) * np.log1p(rates.iloc[-1])
    return np.asarray(np.exp(np.interp(times, np.r_[0, terms], np.r_[0, logs]) + beyond))


def discount_factors(spot: pd.Series, times: FloatArray) -> FloatArray:
    """Return the value now of 1 at each time, with constant forward rates between the terms."""
    return 1 / _accumulate(times, spot, spot.index.to_numpy() * np.log1p(spot.to_numpy()))


def price_index(rates: pd.Series, times: FloatArray) -> FloatArray:
    """Return the price level at each time; a rate holds from the term before it up to its own."""
    lengths = np.diff(rates.index.to_numpy(), prepend=0.0)
    return _accumulate(times, rates, np.cumsum(lengths * np.log1p(rates.to_numpy())))
