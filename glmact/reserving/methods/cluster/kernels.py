"""The number of claims given their payments (Jessen, Mikosch and Samorodnitsky).

A law of claim numbers is a frozen discrete scipy.stats distribution. Sums are taken directly, in
logs: their recursion overflows, and costs the square of the number of payments.
"""

from typing import Any

import numpy as np
from scipy import special, stats

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

MAX_CLAIMS = 20_000_000
_NEGLIGIBLE = 60.0


def posterior(law: Any, payments: float, rate: float) -> tuple[FloatArray, FloatArray]:
    """Return claim numbers and their probabilities, after ``payments`` at ``rate`` a claim."""
    lowest, highest = law.support()
    centre = law.mean()
    reach = 12 * law.std() + 30
    low = centre - reach
    high = centre + reach
    if np.isfinite(highest) and highest <= 100_000:  # a table need not have one mode
        low = lowest
        high = highest
    while high - max(low, 0) <= MAX_CLAIMS:
        claims = np.arange(max(np.floor(low), lowest), min(np.ceil(high), highest) + 1.0)
        with np.errstate(divide="ignore"):
            logs = (
                law.logpmf(claims)
                + special.xlogy(payments, claims / max(centre, 1.0))
                - rate * claims
            )
        if not np.isfinite(logs.max()) or (payments and not rate):
            raise GlmactError(
                f"{payments:,.0f} payments are impossible under the given parameters."
            )
        floor = logs.max() - _NEGLIGIBLE
        is_cut_below = logs[0] > floor and claims[0] > lowest
        is_cut_above = logs[-1] > floor and claims[-1] < highest
        if not (is_cut_below or is_cut_above):
            weights = np.exp(logs[logs > floor] - logs.max())
            return claims[logs > floor], weights / weights.sum()
        width = high - low
        if is_cut_below:
            low -= width
        if is_cut_above:
            high += width
    raise GlmactError(
        f"The number of claims ranges over more than {MAX_CLAIMS:,} values. Check the exposure."
    )


def claim_moments(law: Any, payments: float, rate: float) -> tuple[float, float]:
    """Return the expected number of claims after so many payments, and its variance."""
    claims, weights = posterior(law, payments, rate)
    mean = float(weights @ claims)
    return mean, float(weights @ (claims - mean) ** 2)


def mean_variance(law: Any, rate: float) -> float:
    """Return the variance of the number of claims given the payments, averaged over those."""
    claims = np.arange(law.ppf(1e-13), law.ppf(1 - 1e-13) + 1.0)
    first, last = stats.poisson.ppf([1e-13, 1 - 1e-13], rate * claims[[0, -1]] + 1e-300)
    # Many payments are smooth in their number over its square root, so a coarser sum is as exact.
    stride = max(1, int(min(len(claims) * (last - first) / 2e6, np.sqrt(first) / 8)))
    grid = np.arange(first, last + 1, stride)
    if len(claims) * len(grid) > 2e8:
        raise GlmactError("There are too many claims to sum for the unconditional errors.")
    total = 0.0
    deviation = claims - law.mean()
    prior = stride * law.pmf(claims)
    for payments in np.array_split(grid, 1 + len(claims) * len(grid) // 1_000_000):
        joint = stats.poisson.pmf(payments[:, None], rate * claims) * prior
        mass = joint.sum(axis=1)
        explained = (joint @ deviation) ** 2 / np.where(mass > 0, mass, 1.0)
        total += float(np.sum(joint @ deviation**2 - explained))
    return total
