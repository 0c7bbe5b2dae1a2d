"""How fast experience reveals the heterogeneity between policies: Pinquet's Tables 1 and 2."""

import numpy as np
from scipy import interpolate, special, stats

from glmact.core.types import FloatArray
from glmact.credibility.bonus_malus.quadrature import History, posterior
from glmact.credibility.bonus_malus.rule import BonusMalusRule

_KNOTS = 12
_COUNTS = 160
_NODES, _WEIGHTS = special.roots_hermitenorm(7)


def second_moments(
    rule: BonusMalusRule, delta: float, expected: FloatArray
) -> dict[str, FloatArray]:
    """Return each policy's mean squared coefficient, after so many ``expected`` claims."""
    knots, at = np.unique(expected, return_inverse=True)
    # The moments are smooth in the log of the expectation, and infinite for all or for none.
    smooth = len(knots) > 2 * _KNOTS and np.isfinite(knots).all()
    if smooth:
        decades = np.log10(knots[-1] / knots[0])
        knots = np.geomspace(knots[0], knots[-1] * 1.01, max(_KNOTS, int(4 * decades)))
    found = [
        _independent(rule, delta, due) if rule.covariance is None else _correlated(rule, due)
        for due in knots
    ]
    moments = {}
    for risk in found[0]:
        values = np.array([one[risk] for one in found])
        if smooth and np.isfinite(values).all():
            moments[risk] = interpolate.CubicSpline(np.log(knots), values)(np.log(expected))
        else:
            moments[risk] = np.full(len(expected), np.inf) if smooth else values[at]
    return moments


def _counts(low: float, high: float) -> tuple[FloatArray, FloatArray]:
    """Return numbers of claims, thinned out as they grow, and the log of how many each covers."""
    counts = np.unique(np.round(np.geomspace(max(low, 0) + 1, high + 3, _COUNTS))) - 1
    return counts, np.log(np.gradient(counts))


def _independent(rule: BonusMalusRule, delta: float, due: float) -> dict[str, float]:
    variance = rule.frequency_variance
    between = rule.cost_variance or 0.0
    revealed = 1.0 if due == np.inf else 1 - 1 / (1 + variance * due)
    found = {"frequency": 1 + variance * revealed}
    if rule.eta is None and rule.cost_variance is None:
        return found
    if rule.eta is not None and delta <= 2:
        return found | {"cost": np.inf}
    trust: FloatArray = np.ones(1)
    mass: FloatArray = np.ones(1)
    if due < np.inf:
        law, shape = (
            (stats.nbinom, (1 / variance, 1 / (1 + variance * due)))
            if variance > 1e-8
            else (stats.poisson, (due,))
        )
        counts, widths = _counts(*law.ppf([1e-10, 1 - 1e-10], *shape))
        half = rule.eta or ((rule.log_cost_variance or 0.0) / between if between else np.inf)
        trust = counts / (counts + half)
        mass = special.softmax(law.logpmf(counts, *shape) + widths)
    moment = np.exp(between * trust) if rule.eta is None else 1 + trust / (delta - 2)
    return found | {"cost": float(mass @ moment)}


def _correlated(rule: BonusMalusRule, due: float) -> dict[str, float]:
    """Sum over the number of claims, and integrate over their summed cost residual."""
    if due == np.inf:
        limits = {"frequency": rule.frequency_variance, "cost": rule.cost_variance or 0.0}
        return {risk: float(np.exp(value)) for risk, value in limits.items()}
    spread, link, own, noise = rule.factors()
    rate = due * np.exp(-(spread**2) / 2)
    low = rate * np.exp(-5 * spread)
    high = rate * np.exp((5 + 2 * spread) * spread)
    counts, widths = _counts(low - 7 * np.sqrt(low), high + 7 * np.sqrt(high) + 7)
    # Given the count the residual is nearly normal: place nodes by its moments, and reweight them.
    alone = History(np.full(len(counts), due), counts, 0 * counts, 0 * counts)
    nodes, weights, logs = posterior(alone, spread, link, own, noise)
    mass = special.softmax(logs + counts * np.log(rate) - special.gammaln(counts + 1) + widths)
    first = (weights * nodes).sum(axis=1)
    unsure = (weights * nodes**2).sum(axis=1) - first**2
    given = counts * (noise + counts * own)
    residual = (counts * link * first)[:, None] + np.outer(
        np.sqrt(given + (counts * link) ** 2 * unsure), _NODES
    )
    each = np.repeat(counts, len(_NODES))
    history = History(np.full(len(each), due), each, each, residual.ravel())
    density = posterior(history, spread, link, own, noise)[2].reshape(residual.shape)
    density += _NODES**2 / 2 + np.log(_WEIGHTS) - residual**2 / (2 * given + (given == 0))[:, None]
    joint = (mass[:, None] * special.softmax(density, axis=1)).ravel()
    found = rule.apply(history)
    return {risk: float(1 + joint @ (found[risk] - 1) ** 2) for risk in ("frequency", "cost")}
