"""Existence conditions, score tests and moment estimators, from the a priori residuals."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from glmact.core.errors import GlmactError
from glmact.credibility.bonus_malus.likelihood import Part


@dataclass(frozen=True)
class Score:
    """A bonus-malus system exists if the ``observed`` sum of squares exceeds the ``expected``.

    ``variance`` is the moment estimate of the heterogeneity, and ``noise`` the a priori variance
    of a claim's cost residual. ``largest`` is the most weight that one policy has in ``variance``.
    """

    observed: float
    expected: float
    statistic: float
    variance: float
    largest: float
    noise: float = 0.0

    @property
    def exists(self) -> bool:
        return self.statistic > 0


def frequency_score(periods: Part) -> Score:
    """Pinquet's section 2.5."""
    claims = periods.total(periods.fit.response)
    due = periods.total(periods.fit.solution.mean)
    observed = float(np.sum((claims - due) ** 2))
    expected = float(claims.sum())
    excess = observed - expected
    squares = float(due @ due)
    largest = float(due.max()) ** 2 / squares
    return Score(observed, expected, excess / np.sqrt(2 * squares), excess / squares, largest)


def cost_score(costs: Part, family: str) -> Score:
    """Pinquet's sections 2.6 and 2.7; the gamma statistic's variance allows for estimating d."""
    response = costs.fit.response
    mean = costs.fit.solution.mean
    count = costs.total()
    residual = response / mean - 1 if family == "gamma" else response - mean
    observed = float(np.sum(costs.total(residual) ** 2))
    own = float(residual @ residual)
    pairs = float(count @ (count - 1))
    noise = own / len(residual)
    if pairs == 0 or noise < 1e-20:
        cause = "no policy has two claims" if pairs == 0 else "the cost formula fits them exactly"
        raise GlmactError(
            f"Heterogeneity in costs cannot be estimated: {cause}. Drop cost_formula."
        )
    expected = own
    spread = np.sqrt(2 * pairs) * noise
    if family == "gamma":
        shape = stats.gamma.fit(1 + residual, floc=0)[0]
        single = 2 * shape * (shape + 1) - 1 / (special.polygamma(1, shape) - 1 / shape)
        expected = len(residual) / shape
        spread = np.sqrt(2 * pairs * shape**2 + len(residual) * single) / shape**2
    statistic = (observed - expected) / spread
    largest = count.max() * (count.max() - 1) / pairs
    return Score(observed, expected, statistic, (observed - own) / pairs, float(largest), noise)


def correlated_moments(
    periods: Part, costs: Part, frequency: Score, cost: Score
) -> tuple[float, float, float]:
    """Return the log effects' frequency variance, covariance and cost variance: equation (6)."""
    claims = periods.total(periods.fit.response)
    due = periods.total(periods.fit.solution.mean)
    residual = costs.total(costs.fit.response - costs.fit.solution.mean)
    # His denominator is the expected number of pairs of claims, all of which he has costs for.
    share = len(costs.policy) / claims.sum()
    pairs = float(share * (due @ due) * (1 + frequency.variance))
    covariance = float((claims - due) @ residual / pairs)
    return (
        float(np.log1p(frequency.variance)),
        covariance,
        float((cost.observed - cost.expected) / (pairs * share) - covariance**2),
    )
