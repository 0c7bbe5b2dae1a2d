"""The columns of a whole life table, from a force that is constant in each year of age.

``infant`` says that the table starts with the first year of life, which has its own rule.
"""

import numpy as np
from scipy import special

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.graduation import infancy

TIMINGS = ("due", "arrears", "continuous")
CLOSINGS = {
    "constant": "the last age is open-ended, and its force of mortality holds for ever",
    "certain": "all who reach the last age die within the year, evenly over it",
}
#: Gauss-Legendre points in a year; they integrate a force of up to 10 to twelve digits.
NODES, WEIGHTS = special.roots_sh_legendre(12)
ENDLESS = (
    "The table cannot be closed at a constant force: mortality at the last age is zero, or is "
    "outweighed by negative interest or by increases. End it at another age, or use "
    "close='certain'."
)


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


def decrements(mu: FloatArray, radix: float, *, infant: bool) -> dict[str, FloatArray]:
    """Return the columns ``mu``, ``q``, ``l`` and ``d``."""
    q = np.r_[-np.expm1(-mu[:-1]), 1.0]
    lost = mu[:-1].copy()
    if infant:
        q[:1] = infancy.chance(mu[:1])
        lost[:1] = -np.log1p(-q[:1])
    alive = radix * np.exp(-np.r_[0, np.cumsum(lost)])
    return {"mu": mu, "q": q, "l": alive, "d": alive * q}


def _from_birth(
    mu: FloatArray, interest: float, timing: str, close: str
) -> tuple[FloatArray, FloatArray]:
    """Put the first year of life before the values from age 1."""
    later, later_slopes = annuity_values(mu[1:], interest, timing, close)
    times = {"due": np.zeros(1), "arrears": np.ones(1), "continuous": NODES}[timing]
    amounts = (WEIGHTS if timing == "continuous" else 1.0) / (1 + interest) ** times

    def reached(rate: FloatArray) -> FloatArray:
        return (1 - infancy.chance(rate)) / (1 + interest)

    def value(rate: FloatArray) -> FloatArray:
        return np.asarray(infancy.survival(rate, times) @ amounts + reached(rate) * later[0])

    slopes = np.pad(later_slopes, (1, 0))
    slopes[0] = np.r_[infancy.slope(value, mu[:1]), reached(mu[:1]) * later_slopes[0]]
    return np.r_[value(mu[:1]), later], slopes


def annuity_values(
    mu: FloatArray, interest: float, timing: str, close: str, *, infant: bool = False
) -> tuple[FloatArray, FloatArray]:
    """Value 1 a year for life at each age of a table, with a row of derivatives for each."""
    if infant:
        return _from_birth(mu, interest, timing, close)
    size = len(mu)
    delta = float(np.log1p(interest))
    pay, pay_slope = _one_year(mu, delta, timing)
    decay = mu + delta
    if close == "certain":
        even = float(special.hyp1f1(1, 3, -delta)) / 2  # the integral of (1 - t) v^t
        pay[-1] = {"due": 1.0, "arrears": 0.0, "continuous": even}[timing]
        pay_slope[-1] = 0.0
    elif decay[-1] > 0:
        # The last age's years make a geometric series.
        years = 1 / -np.expm1(-decay[-1])
        pay_slope[-1] = years * (pay_slope[-1] - pay[-1] * (years - 1))
        pay[-1] *= years
    else:
        raise GlmactError(ENDLESS)
    reached = np.r_[0, np.cumsum(decay[:-1])]
    is_ahead = np.arange(size) >= np.arange(size)[:, None]  # from the row's age to the column's
    weight = np.exp(np.where(is_ahead, reached[:, None] - reached, -np.inf))
    terms = weight * pay
    later = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1] - terms
    return terms.sum(axis=1), weight * pay_slope - later * is_ahead


def closing_doubts(mu: FloatArray, last_age: int, close: str) -> list[str]:
    """Say so if a table ends so early, or so low, that its end distorts the answers."""
    share = float(np.exp(-mu[:-1].sum()))
    peak = int(mu.argmax())
    if last_age - (len(mu) - 1 - peak) >= 60 and mu[-1] < 0.75 * mu[peak]:
        return [
            "Mortality falls by over a quarter towards the end of the table, which overstates "
            "life expectancies and annuities at the oldest ages. If deaths there go "
            "unrecorded, leave those ages out of the fit, and extrapolate."
        ]
    if mu[-1] >= 0.25 or share < 0.01:
        return []
    if last_age >= 115:
        return [
            f"Implausible survival: {share:.0%} of lives reach age {last_age}. Leave out the "
            "oldest ages if their deaths are doubtful, blend into a standard there, or give a "
            "long-term rate of improvement that tapers with age."
        ]
    return [
        f"The table closes at age {last_age}, which many lives reach and where mortality "
        f"is still low, so life expectancies and annuities rest on the closing rule "
        f"({CLOSINGS[close]}). Extend the table to an older age."
    ]
