"""Life expectancies and annuities from a force of mortality that is constant in each year of age.

Each function returns the value at every age, and its derivatives with respect to every force.
"""

import numpy as np
from scipy import special

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

TIMINGS = ("due", "arrears", "continuous")
CLOSINGS = {
    "constant": "the last age is open-ended, and its force of mortality holds for ever",
    "certain": "all who reach the last age die within the year, evenly over it",
}


def _one_year(force: FloatArray, delta: float, timing: str) -> tuple[FloatArray, FloatArray]:
    """Return the value of one year's payments to a life alive at its start, and its derivative."""
    total = force + delta
    if timing == "due":
        return np.ones(len(force)), np.zeros(len(force))
    if timing == "arrears":
        return np.exp(-total), -np.exp(-total)
    value = special.exprel(-total)
    small = np.abs(total) < 1e-5
    slope = (np.exp(-total) - value) / np.where(small, 1.0, total)
    return value, np.where(small, total / 3 - 0.5, slope)


def annuity_values(
    mu: FloatArray,
    interest: float,
    timing: str,
    close: str,
    deferred: int = 0,
    term: int | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Value 1 a year for life, or for ``term`` years after ``deferred``, at each age of a table."""
    size = len(mu)
    delta = float(np.log1p(interest))
    pay, pay_slope = _one_year(mu, delta, timing)
    decay = mu + delta
    reached = np.r_[0, np.cumsum(decay[:-1])]
    years = np.arange(size) - np.arange(size)[:, None]  # from the row's age to the column's
    weight = np.exp(np.where(years >= 0, reached[:, None] - reached, -np.inf))
    stop = np.inf if term is None else deferred + term
    count = ((years >= deferred) & (years < stop)).astype(float)
    count_slope = np.zeros((size, size))
    if close == "certain":
        even = float(special.hyp1f1(1, 3, -delta)) / 2  # the integral of (1 - t) v^t
        pay[-1] = {"due": 1.0, "arrears": 0.0, "continuous": even}[timing]
        pay_slope[-1] = 0.0
    else:
        first, last = (np.maximum(end - years[:, -1], 0) for end in (deferred, stop))
        count[:, -1], count_slope[:, -1] = _geometric(float(decay[-1]), first, last)
    terms = weight * count * pay
    later = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1] - terms
    slopes = weight * (count * pay_slope + count_slope * pay) - later * (years >= 0)
    return terms.sum(axis=1), slopes


def _geometric(decay: float, first: FloatArray, last: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sum exp(-decay k) from k = first to last - 1, and differentiate with respect to decay."""
    if np.isfinite(last).all():
        k = np.arange(int(last.max()))
        terms = np.exp(-decay * k) * ((k >= first[:, None]) & (k < last[:, None]))
        return terms.sum(axis=1), -terms @ k
    if decay <= 0:
        raise GlmactError(
            "The table cannot be closed at a constant force: mortality at the last age is zero, or "
            "is outweighed by negative interest. End it at another age, or use close='certain'."
        )
    total = np.exp(-decay * first) / -np.expm1(-decay)
    return total, -total * (first + np.exp(-decay) / -np.expm1(-decay))
