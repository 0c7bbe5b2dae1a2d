"""Bühlmann-Straub credibility, applied level by level up a hierarchy (Jewell, 1975)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from glmact.core.types import FloatArray, IntArray


def credibility_weights(volume: FloatArray, within: float, between: float) -> FloatArray:
    """Return Z = volume / (volume + within / between); Bühlmann and Straub (1970)."""
    if between <= 0:  # homogeneous risks: own experience carries no information
        return np.zeros_like(volume)
    return volume / (volume + within / between)


def pool(
    values: FloatArray, weights: FloatArray, group: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each group's weight, weighted mean, and weighted sum of squares about that mean."""
    total = np.bincount(group, weights).astype(float)
    mean = np.bincount(group, weights * values) / total
    return total, mean, np.bincount(group, weights * (values - mean[group]) ** 2).astype(float)


def between_variance(
    means: FloatArray, volume: FloatArray, parent: IntArray, within: float, method: str
) -> float:
    """Estimate the variance of risks about their parents; some parent must have two of them.

    The estimate is not truncated, so a negative one says that the risks look homogeneous.
    """
    total, _, squares = pool(means, volume, parent)
    df = np.bincount(parent) - 1
    squares = squares * (np.ptp(means) > 0)
    excess = (squares - df * within)[df > 0]
    spread = (total - np.bincount(parent, volume**2) / total)[df > 0]
    pooled = float(excess.sum() / spread.sum())
    if method == "unbiased" and excess.max() > 0:  # Bühlmann and Gisler (2005): parent by parent
        return float(np.maximum(excess / spread, 0).mean())
    if method != "iterative" or pooled <= 0:
        return pooled
    # Bichsel and Straub's equation falls steadily in the variance, so it has this one root.
    ceiling = float(np.ptp(means)) ** 2 * len(means)

    def gap(log_between: float) -> float:
        precision = 1 / (np.exp(log_between) + within / volume)
        return float(pool(means, precision, parent)[2].sum() - df.sum())

    ends = np.log(pooled) - 40, np.log(ceiling)
    return float(np.exp(optimize.brentq(gap, *ends, xtol=1e-14))) if gap(ends[0]) > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Tier:
    """The risks of one level. ``between`` is as estimated or given, and may be negative."""

    parent: IntArray
    mean: FloatArray
    credibility: FloatArray
    between: float


def climb(
    means: FloatArray,
    volume: FloatArray,
    parents: list[IntArray],
    within: float,
    given: list[float | None],
    method: str,
) -> tuple[list[Tier], float, float]:
    """Return the tiers from the top, the collective mean, and that mean's variance.

    ``parents`` and ``given`` run from the top level, whose parents are all 0, to the lowest.
    """
    tiers = []
    for parent, between in zip(reversed(parents), reversed(given), strict=True):
        if between is None:
            between = between_variance(means, volume, parent, within, method)
        credibility = credibility_weights(volume, within, between)
        tiers.append(Tier(parent, means, credibility, between))
        if between > 0:  # otherwise the level adds nothing, and its volumes pass straight up
            volume = credibility
            within = between
        volume, means, _ = pool(means, volume, parent)
    return tiers[::-1], float(means[0]), within / float(volume[0])


def descend(
    tiers: list[Tier], collective: float, variance: float
) -> list[tuple[FloatArray, FloatArray]]:
    """Return each tier's premiums and their mean squared errors."""
    found: list[tuple[FloatArray, FloatArray]] = []
    premium: FloatArray = np.array([collective])
    error: FloatArray = np.array([variance])
    for tier in tiers:
        rest = 1 - tier.credibility
        premium = tier.credibility * tier.mean + rest * premium[tier.parent]
        error = rest * max(tier.between, 0.0) + rest**2 * error[tier.parent]
        found.append((premium, error))
    return found
