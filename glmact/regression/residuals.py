"""Residuals that can be read on policy data, where most responses are zero."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.genmod import families

from glmact.core.errors import UndefinedError
from glmact.core.solver import mean_bounds
from glmact.core.types import FloatArray
from glmact.families.density import are_rates, best_scale
from glmact.families.traits import describe_family, has_likelihood, variance_power
from glmact.regression.fitting import Fit
from glmact.regression.grouping import Groups

#: Above this share of responses at the edge of their range, ordinary residuals fall on curves.
_COARSE_SHARE = 0.2
#: The most claim counts over which a Tweedie probability is summed; more are thinned out.
_TWEEDIE_TERMS = 400

#: The probabilities of a smaller response, of that very response, and of a larger one.
Places = tuple[FloatArray, FloatArray, FloatArray]


def is_coarse(fit: Fit) -> bool:
    """Whether many responses lie on the edge of the family's range, as claim counts do at zero."""
    on_edge = np.isin(fit.response, mean_bounds(fit.family))
    return bool(np.average(on_edge, weights=fit.repeats) > _COARSE_SHARE)


def quantile_residuals(fit: Fit, scale: float, rng: np.random.Generator) -> FloatArray:
    """Return the regular rows' randomised quantile residuals; Dunn and Smyth (1996)."""
    if not scale > 0:
        raise UndefinedError("Quantile residuals need a positive scale, which this fit lacks.")
    with np.errstate(all="ignore"):
        below, mass, above = _places(fit, scale)
    # The draws go to the rows in an order of their own, so that the data's order changes nothing.
    order = np.lexsort((fit.solution.mean.astype(np.float32), fit.response))
    share = np.empty(len(order))
    share[order] = rng.random(len(order))
    lower = np.maximum(below + share * mass, np.finfo(float).tiny)
    upper = np.maximum(above + (1 - share) * mass, np.finfo(float).tiny)
    # Each tail is read from its own side, where its small probabilities keep their digits.
    distance = special.ndtri(np.minimum(lower, upper))
    return np.asarray(np.where(lower < upper, distance, -distance))


def _places(fit: Fit, scale: float) -> Places:
    family = fit.family
    response = fit.response
    mean = fit.solution.mean
    weights = fit.weights / fit.repeats
    power = variance_power(family)
    if mean_bounds(family)[1] == 1 and scale == 1 and _are_counts(weights):
        return _of_counts(fit, stats.binom(np.round(weights), mean), response * weights)
    if isinstance(family, families.NegativeBinomial):
        size = 1 / family.alpha
        return _of_counts(fit, stats.nbinom(size, size / (size + mean)), response)
    if power == 1:
        volume = weights if are_rates(response, weights) else 1.0
        return _of_counts(fit, _count_law(mean * volume, scale), response * volume)
    if power is not None and 1 < power < 2 and response.min() >= 0:
        if has_likelihood(
            family
        ):  # the chance of a zero rests on the scale, and Pearson's is noisy
            scale = best_scale(family, response, mean, weights, fit.repeats)[0]
        return _tweedie_places(response, mean, scale / weights, power)
    spread = scale / weights
    if power == 0:
        law = stats.norm(mean, np.sqrt(spread))
    elif power == 2 and response.min() > 0:
        law = stats.gamma(1 / spread, scale=mean * spread)
    elif power == 3 and response.min() > 0:
        law = stats.invgauss(mean * spread, scale=1 / spread)
    else:
        raise _no_distribution(fit)
    return law.cdf(response), np.zeros(len(mean)), law.sf(response)


def _no_distribution(fit: Fit) -> UndefinedError:
    return UndefinedError(
        f"{describe_family(fit.family)}, gives these responses no distribution, and so no "
        "quantile residuals. Use grouped_residuals()."
    )


def _are_counts(values: FloatArray) -> bool:
    return bool(values.min() >= 0 and np.allclose(values, np.round(values), rtol=1e-9, atol=1e-6))


def _count_law(mean: FloatArray, scale: float) -> Any:
    """Return Poisson's law, or the negative binomial one whose variance is ``scale * mean``."""
    if scale <= 1 + 1e-6:
        return stats.poisson(mean)
    return stats.nbinom(mean / (scale - 1), 1 / scale)


def _of_counts(fit: Fit, law: Any, counts: FloatArray) -> Places:
    if not _are_counts(counts):
        raise _no_distribution(fit)
    counts = np.round(counts)

    return law.cdf(counts - 1), law.pmf(counts), law.sf(counts)


def _tweedie_places(
    response: FloatArray, mean: FloatArray, dispersion: FloatArray, power: float
) -> Places:
    """Sum the gamma laws of 1, 2, ... claims, weighted by their Poisson probabilities."""
    claims = mean ** (2 - power) / ((2 - power) * dispersion)
    paid = response > 0
    below = np.where(paid, np.exp(-claims), 0.0)
    mass = np.where(paid, 0.0, np.exp(-claims))
    above = np.where(paid, 0.0, -np.expm1(-claims))
    shape = (2 - power) / (power - 1)
    size = (response / (dispersion * (power - 1) * mean ** (power - 1)))[paid]
    expected = claims[paid]
    reach = 8 * np.sqrt(expected) + 12
    first = np.maximum(np.floor(expected - reach), 1)
    stride = np.ceil(2 * reach / _TWEEDIE_TERMS)
    terms = int(np.max((expected + reach - first) / stride, initial=0)) + 1
    for step in range(terms):
        count = first + step * stride
        chance = stride * stats.poisson.pmf(count, expected)
        below[paid] += chance * special.gammainc(count * shape, size)
        above[paid] += chance * special.gammaincc(count * shape, size)
    return below, mass, above


def grouped_residuals(
    fit: Fit, scale: float, groups: Groups, weights: FloatArray, volume: FloatArray
) -> pd.DataFrame:
    """Total the regular rows by group, and standardise each group's miss."""
    mean = fit.solution.mean
    actual = groups.sum(weights * fit.response)
    fitted = groups.sum(weights * mean)
    # The fit's own weights also hold any differences in dispersion.
    variance = scale * groups.sum(weights**2 * fit.family.variance(mean) / fit.weights)
    columns = {
        "rows": groups.sizes,
        "volume": groups.sum(volume),
        "actual": actual,
        "fitted": fitted,
        "residual": (actual - fitted) / np.sqrt(np.where(variance > 0, variance, np.nan)),
    }
    return pd.DataFrame(columns, groups.labels)
