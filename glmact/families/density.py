"""Log densities under variance weights, and the scale at which they are highest.

Each is minus half the scaled deviance plus the density at a mean equal to the response, which
keeps its digits however small the scale is.
"""

import numpy as np
from scipy import optimize, special
from statsmodels.genmod import families

from glmact.core.adapter import unit_deviances
from glmact.core.types import FloatArray
from glmact.families.traits import has_unit_scale, variance_power

#: Bands of a Tweedie row's mean number of claims, in which its series is summed from one claim.
_FEW_CLAIMS = (3.0, 40.0)
#: A term whose log is this far below the largest adds nothing in double precision.
_NEGLIGIBLE = 37.0


def stirling_error(x: FloatArray | float) -> FloatArray:
    """Return what Stirling's formula lacks of ``log(gamma(x))``, accurately for large x."""
    small = np.minimum(x, 20.0)
    large = np.maximum(x, 20.0)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    square = 1 / large**2
    series = (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680))) / large
    return np.where(np.less(x, 20), direct, series)


def _is_whole(values: FloatArray) -> bool:
    return bool(np.allclose(values, np.round(values), rtol=1e-9, atol=1e-9))


def are_rates(response: FloatArray, weights: FloatArray) -> bool:
    """Whether weighted responses are counts over their weights, and not counts themselves."""
    if np.all(weights == 1):
        return False
    return not _is_whole(response) or (_is_whole(response * weights) and not _is_whole(weights))


def log_densities(
    family: families.Family,
    response: FloatArray,
    mean: FloatArray,
    weights: FloatArray,
    scale: FloatArray | float = 1.0,
) -> FloatArray:
    """Return each row's log density. A proportion or a rate has the probability of its count."""
    with np.errstate(all="ignore"):
        if isinstance(family, families.Binomial):
            return _binomial(response, mean, weights)
        if isinstance(family, families.Poisson) and are_rates(response, weights):
            counts = weights * response
            expected = weights * mean
            return np.asarray(
                special.xlogy(counts, expected) - expected - special.gammaln(counts + 1)
            )
        power = variance_power(family)
        if has_unit_scale(family) or power is None:
            return np.asarray(family.loglike_obs(response, mean, weights / scale, 1.0))
        dispersions = scale / weights
        deviances = unit_deviances(family, response, mean)
        return np.asarray(_saturated(power, response, dispersions) - deviances / (2 * dispersions))


def _binomial(share: FloatArray, mean: FloatArray, trials: FloatArray) -> FloatArray:
    events = trials * share
    others = trials * (1 - share)
    ways = special.gammaln(trials + 1) - special.gammaln(events + 1) - special.gammaln(others + 1)
    return np.asarray(ways + special.xlogy(events, mean) + special.xlog1py(others, -mean))


def _saturated(power: float, response: FloatArray, dispersions: FloatArray) -> FloatArray:
    """Return the log density of each response when it is its own mean."""
    if 1 < power < 2:
        density = np.zeros(len(response))
        paid = response > 0
        claims = response[paid] ** (2 - power) / ((2 - power) * dispersions[paid])
        density[paid] = _tweedie_series(claims, (2 - power) / (power - 1)) - np.log(response[paid])
        return density
    density = -np.log(2 * np.pi * dispersions * np.abs(response) ** power) / 2
    return np.asarray(density - stirling_error(1 / dispersions) if power == 2 else density)


def _tweedie_series(claims: FloatArray, shape: float) -> FloatArray:
    """Return the log of y times the Tweedie density of y at mean y (Dunn and Smyth, 2005).

    The sum is over the number of claims, whose mean is ``claims``; each is gamma with the given
    ``shape``.
    """
    total = np.empty(len(claims))
    bands = np.searchsorted(_FEW_CLAIMS, claims)
    for band in np.flatnonzero(np.bincount(bands)):
        rows = bands == band
        add_up = _sum_from_one if band < len(_FEW_CLAIMS) else _sum_from_centre
        total[rows] = add_up(claims[rows], shape)
    return np.asarray(total + np.log(np.sqrt(shape) / (2 * np.pi)))


def _sum_from_one(claims: FloatArray, shape: float) -> FloatArray:
    """Sum the series for small means, whose terms all lie among the first few."""
    counts = np.arange(1.0, 4 * _FEW_CLAIMS[-1])
    constants = (1 + shape) * counts * (1 - np.log(counts))
    constants -= stirling_error(counts) + stirling_error(counts * shape)
    slopes = (1 + shape) * np.log(claims)
    widest = constants + counts * slopes.max()
    needed = np.flatnonzero(~(widest < widest.max() - _NEGLIGIBLE))[-1] + 1
    terms = constants[:needed, None] + counts[:needed, None] * slopes
    peaks = terms.max(axis=0)
    # The floor keeps exp() from the slow arithmetic of numbers that underflow.
    sums = np.exp(np.maximum(terms - peaks, -2 * _NEGLIGIBLE)).sum(axis=0)
    return np.asarray(peaks + np.log(sums) - (1 + shape) * claims)


def _sum_from_centre(claims: FloatArray, shape: float) -> FloatArray:
    """Sum the series outwards. Where its terms are spread widely, every few give the sum."""
    stride = np.maximum(np.floor(np.sqrt(claims / (1 + shape)) / 1.5), 1.0)
    centre = np.maximum(np.round(claims), 1.0)

    def log_terms(count: FloatArray, mean: FloatArray) -> FloatArray:
        excess = (count - mean) / mean
        distance = count * np.log1p(excess) - (count - mean)
        kinds, kind = np.unique(count, return_inverse=True)
        errors = stirling_error(kinds) + stirling_error(kinds * shape)
        return np.asarray(-(1 + shape) * distance - errors[kind])

    total = log_terms(centre, claims)
    for direction in (-1, 1):
        rows = np.flatnonzero(np.isfinite(total))
        count = centre.copy()
        while len(rows):  # the terms fall faster than geometrically on both sides
            count[rows] += direction * stride[rows]
            rows = rows[count[rows] >= 1]
            terms = log_terms(count[rows], claims[rows])
            total[rows] = np.logaddexp(total[rows], terms)
            rows = rows[terms > total[rows] - _NEGLIGIBLE]
    return np.asarray(total + np.log(stride))


def best_scale(
    family: families.Family,
    response: FloatArray,
    mean: FloatArray,
    weights: FloatArray,
    repeats: FloatArray | None = None,
) -> tuple[float, float]:
    """Return the scale that maximises the likelihood at given means, and that log-likelihood."""
    repeats = np.ones(len(response)) if repeats is None else repeats
    deviance = float((repeats * weights) @ unit_deviances(family, response, mean))
    if not deviance > 0:
        return 0.0, np.inf
    power = variance_power(family)
    if power in (0, 3):
        scale = deviance / float(repeats.sum())
        return scale, float(repeats @ log_densities(family, response, mean, weights, scale))
    paid = response != 0
    amounts = response[paid]
    volumes = weights[paid]
    counts = repeats[paid]

    def loss(log_scale: float) -> float:
        scale = np.exp(log_scale)
        if power is None:
            return -float(repeats @ log_densities(family, response, mean, weights, scale))
        return float(deviance / (2 * scale) - counts @ _saturated(power, amounts, scale / volumes))

    start = np.log(deviance / (float(counts.sum()) or 1.0))
    step = 0.5
    if power is None or power <= 1.2:
        # Near a power of 1 the likelihood has several peaks, so a grid chooses among them.
        grid = start + np.linspace(-6, 3, 10 if power is None else 73)
        start = float(grid[np.argmin([loss(point) for point in grid])])
        step = grid[1] - grid[0]
    found = optimize.minimize_scalar(
        loss, bracket=(start - step / 2, start), options={"xtol": 1e-6}
    )
    return float(np.exp(found.x)), -float(found.fun)
