"""How fast experience reveals the heterogeneity between policies: Pinquet's Tables 1 and 2."""

import numpy as np
from scipy import stats

from glmact.core.types import FloatArray
from glmact.credibility.bonus_malus.quadrature import History
from glmact.credibility.bonus_malus.rule import BonusMalusRule

_MOST_CLAIMS = 2_000


def second_moments(
    rule: BonusMalusRule, delta: float, expected: FloatArray, rng: np.random.Generator, repeats: int
) -> dict[str, FloatArray]:
    """Return each policy's mean squared coefficient, after so many ``expected`` claims."""
    variance, forever = rule.frequency_variance, np.isinf(expected).all()
    if rule.covariance is not None and not forever:
        return _simulated(rule, expected, rng, repeats)
    if rule.covariance is not None:
        limits = {"frequency": variance, "cost": rule.cost_variance or 0.0}
        return {name: np.full(len(expected), np.exp(value)) for name, value in limits.items()}
    revealed = np.ones(len(expected)) if forever else 1 - 1 / (1 + variance * expected)
    found: dict[str, FloatArray] = {"frequency": 1 + variance * revealed}
    if rule.eta is None and rule.cost_variance is None:
        return found
    between = rule.cost_variance or 0.0
    half = rule.eta or ((rule.log_cost_variance or 0.0) / between if between else np.inf)

    def moment(trust: FloatArray) -> FloatArray:
        if rule.eta is None:
            return np.asarray(np.exp(between * trust))
        return 1 + trust / (delta - 2) if delta > 2 else np.where(trust > 0, np.inf, 1.0)

    if forever or (rule.eta is not None and delta <= 2):
        return {**found, "cost": moment(np.ones(len(expected)))}
    due = expected[:, None]
    law = stats.nbinom(1 / variance, 1 / (1 + variance * due)) if variance else stats.poisson(due)
    count = np.arange(min(law.isf(1e-10).max(), _MOST_CLAIMS) + 1)
    values = moment(count / (count + half))
    return {**found, "cost": law.pmf(count) @ values + law.sf(count[-1]).ravel() * values[-1]}


def _simulated(
    rule: BonusMalusRule, expected: FloatArray, rng: np.random.Generator, repeats: int
) -> dict[str, FloatArray]:
    spread, link, own, noise = rule.factors()
    due = np.tile(expected, repeats)
    shared, separate = rng.standard_normal((2, len(due)))
    claims = rng.poisson(due * np.exp(spread * shared - spread**2 / 2)).astype(float)
    residual = rng.normal(
        claims * (link * shared + np.sqrt(own) * separate), np.sqrt(claims * noise)
    )
    found = rule.apply(History(due, claims, claims, residual))
    # A coefficient's mean is 1 exactly, which is used to cut the simulation's noise.
    return {
        name: 1 + ((found[name] - 1) ** 2).reshape(repeats, -1).mean(axis=0)
        for name in ("frequency", "cost")
    }
