"""Norberg's structure parameters, and their estimators.

Sections and equations are numbered as in Norberg (1986).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from glmact.core.errors import ConvergenceError, GlmactError, named
from glmact.core.likelihood import minimise
from glmact.core.types import FloatArray
from glmact.credibility.hierarchy import between_variance
from glmact.reserving.methods.chain_ladder import mack

#: The powers of the delay that the noise may follow, under a standard normal prior; the degrees
#: of freedom that this trend is worth beside a period's own; and the most passes that it takes.
_SLOPES = np.linspace(-4, 4, 81)
_TREND_DF = 8.0
_REWEIGHTINGS = 30


@dataclass(frozen=True, eq=False)
class IBNRParameters:
    """The structure of a `CredibilityIBNR` model, for one unit of exposure.

    Parameters
    ----------
    mean : array
        The expected count or amount in each development period.
    within : array, optional
        For amounts: each period's variance given the origin's risk conditions.
    risk_variance : float
        The variance of an origin's risk level, whose mean is 1: Norberg's kappa_2 less 1.
    covariance : matrix, optional
        In its place, for the unrestricted model: the covariance between origins of the means.
    third : array, optional
        For amounts: each period's third central moment given the risk; by default a gamma's.
    risk_moments : list, optional
        The level's third to sixth moments about zero; by default a gamma's.
    products : dict, optional
        With ``covariance``, for the credibility principles. If B_h[d] is the h-th cumulant of
        period d given the risk, ``"112"`` holds the means of B_1[d] B_1[e] B_2[f], and so on for
        ``"111"``, ``"12"``, ``"3"``, ``"1111"`` and ``"13"``.
    """

    mean: FloatArray
    within: FloatArray | None = None
    risk_variance: float = 0.0
    covariance: FloatArray | None = None
    third: FloatArray | None = None
    risk_moments: FloatArray | None = None
    products: Mapping[str, FloatArray] | None = None

    def between(self) -> FloatArray:
        """Return the covariance between origins of the periods' means."""
        if self.covariance is not None:
            return self.covariance
        return self.risk_variance * np.outer(self.mean, self.mean)

    def level_moments(self) -> FloatArray:
        """Return the risk level's moments about zero, of orders 0 to 6."""
        moments = np.r_[1.0, np.cumprod(1 + self.risk_variance * np.arange(6))]
        higher = moments[3:] if self.risk_moments is None else self.risk_moments
        return np.concatenate([moments[:3], higher])


def additive(data: FloatArray, exposure: FloatArray) -> FloatArray:
    """Return each period's total over the exposure that has reached it: (5.3) and (8.42)."""
    volume = exposure @ ~np.isnan(data)
    # The last periods, if no business has reached them, have no claims.
    is_gap = (volume == 0) & ((np.cumsum(volume[::-1])[::-1] > 0) | (not volume[1:].any()))
    if is_gap.any():
        raise GlmactError(
            f"No origin with exposure reaches {named('dev', np.flatnonzero(is_gap) + 1)}. "
            "Give the model's parameters."
        )
    return np.asarray(np.nansum(data, axis=0) / np.where(volume > 0, volume, 1.0))


def _own_levels(
    data: FloatArray, exposure: FloatArray, mean: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return each origin's experience over what was expected, and that volume."""
    volume = exposure * (~np.isnan(data) @ mean)
    if np.count_nonzero(volume) < 2:
        raise GlmactError(
            "One origin cannot show how risk varies. Use a permanent case, or give parameters."
        )
    return np.nansum(data, axis=1) / np.where(volume > 0, volume, 1.0), volume


def _chain_ladder_mean(data: FloatArray, exposure: FloatArray) -> FloatArray | None:
    """Return the chain ladder's pattern, scaled to the data; None unless it is one of shares."""
    some = np.nansum(data, axis=0) > 0
    mean = np.zeros(data.shape[1])
    reach = ~np.isnan(data[:, some])
    cumulative = np.nan_to_num(data[:, some]).cumsum(axis=1)
    before = (cumulative[:, :-1] * reach[:, 1:]).sum(axis=0)
    after = (cumulative[:, 1:] * reach[:, 1:]).sum(axis=0)
    if not (some.any() and np.all((before > 0) & (after > before))):
        return None
    mean[some] = np.diff(np.r_[0, np.cumprod((before / after)[::-1])[::-1], 1])
    return np.asarray(mean * np.nansum(data[:, some]) / (exposure @ ~np.isnan(data) @ mean))


def _pearson(data: FloatArray, exposure: FloatArray, mean: FloatArray) -> float:
    """Return the Pearson statistic of each origin's own level times the periods' means."""
    size = np.outer(exposure, mean) * ~np.isnan(data)
    misses = data - _own_levels(data, exposure, mean)[0][:, None] * size
    return float(np.sum(misses[size > 0] ** 2 / size[size > 0]))


def _pattern(data: FloatArray, exposure: FloatArray, plain: FloatArray) -> FloatArray:
    """Return the chain ladder's pattern, or the additive means ``plain`` if they fit better."""
    pattern = _chain_ladder_mean(data, exposure)
    if pattern is None or _pearson(data, exposure, plain) < _pearson(data, exposure, pattern):
        return plain
    return pattern


def _relative_noise(
    amounts: FloatArray, exposure: FloatArray, plain: FloatArray, units: FloatArray
) -> FloatArray:
    """Improve ``units``, each period's variance over its mean relative to the other periods'.

    A period's own estimate is blended with a power of the delay that is fitted to them all, since
    the last periods have few cells or none to spare.
    """
    data = amounts / units
    pattern = _pattern(data, exposure, plain / units)
    size = np.outer(exposure, pattern) * ~np.isnan(data)
    misses = np.nan_to_num(data) - _own_levels(data, exposure, pattern)[0][:, None] * size
    squares = (misses**2 / np.where(size > 0, size, np.inf)).sum(axis=0)
    shares = [size / np.maximum(size.sum(axis, keepdims=True), 1e-300) for axis in (0, 1)]
    df = ((size > 0) * (1 - shares[0]) * (1 - shares[1])).sum(axis=0)
    if df.sum() < 1 or squares.sum() <= 1e-20 * size.sum():
        return units
    squares *= units
    squares *= df.sum() / squares.sum()
    delay = np.log(np.arange(1, len(plain) + 1))
    trends = np.exp(np.outer(_SLOPES, delay - df @ delay / df.sum()))
    levels = (squares / trends).sum(axis=1) / df.sum()
    weights = special.softmax(-df.sum() / 2 * np.log(levels) - _SLOPES**2 / 2)
    trend = np.exp(weights @ np.log(levels[:, None] * trends))
    return np.asarray((squares + _TREND_DF * trend) / (df + _TREND_DF))


def varying_sizes(amounts: FloatArray, exposure: FloatArray) -> IBNRParameters:
    """Section 9, in which the size of a claim, and so the noise, may vary with the delay.

    Measured in units of its own variance over its mean, each period is like a count of claims,
    to which `buhlmann_straub` applies.
    """
    plain = additive(amounts, exposure)
    upright = amounts * np.sign(plain)
    plain = np.abs(plain)
    units: FloatArray = np.ones(len(plain))
    for _ in range(_REWEIGHTINGS):
        last = units
        units = _relative_noise(upright, exposure, plain, units)
        if np.ptp(np.log(units / last)) < 0.01:
            break
    found = buhlmann_straub(amounts / units, exposure, counts=False)
    assert found.within is not None
    return IBNRParameters(found.mean * units, found.within * units**2, found.risk_variance)


def buhlmann_straub(data: FloatArray, exposure: FloatArray, *, counts: bool) -> IBNRParameters:
    """Sections 7 and 9, with each period's variance in proportion to its mean.

    The additive means of a large book are no pattern to measure origins against: each carries the
    average level of the origins that reach it. So the variances come from the chain ladder's
    pattern where that fits better, and the means from the exposures times the credibility levels.
    Without credibility those are the additive means, and with full credibility the chain ladder's.
    """
    plain = additive(data, exposure)
    seen = ~np.isnan(data)
    signs = np.sign(plain)
    data = data * signs
    plain = np.abs(plain)
    pattern = _pattern(data, exposure, plain)
    own, volume = _own_levels(data, exposure, pattern)
    noise = 1.0
    if not counts:
        cells = np.count_nonzero(np.outer(exposure, pattern) * seen)
        df = cells - np.count_nonzero(volume) - np.count_nonzero(pattern) + 1
        if df < 1:
            raise GlmactError(
                "There are too few cells with claims to estimate a variance. Give parameters."
            )
        noise = _pearson(data, exposure, pattern) / df
    used = volume > 0
    mean = plain
    between = between_variance(
        own[used], volume[used], np.zeros(used.sum(), np.intp), noise, "ohlsson"
    )
    if between > 0 and own.min() >= 0:  # levels of both signs could cancel in a denominator
        credibility = np.where(used, between * volume / (between * volume + noise), 0.0)
        collective = credibility @ own / credibility.sum()
        reach = (exposure * (collective + credibility * (own - collective))) @ seen
        if np.all(reach[plain > 0] > 0):
            mean = collective * np.nansum(data, axis=0) / np.where(plain > 0, reach, 1.0)
            between = between / collective**2
            noise = noise / collective
    return IBNRParameters(signs * mean, None if counts else noise * mean, between)


def fixed_pattern(counts: FloatArray, exposure: FloatArray, *, simple: bool) -> IBNRParameters:
    """Section 4: the chain ladder's pattern (4.11), or that of the complete origins (4.15)."""
    rows = counts[~np.isnan(counts[:, -1])] if simple else counts
    cumulative = rows.cumsum(axis=1)
    factors = mack.estimate_links(cumulative, mack.usable_links(cumulative)).factors
    if np.isnan(factors).any():
        where = named("dev", np.flatnonzero(np.isnan(factors)) + 1)
        raise GlmactError(
            f"No claim is seen to develop from {where}. Use trim(), or case='counts_gamma'."
        )
    shares = np.diff(np.r_[0, 1 / np.cumprod(factors[::-1])[::-1], 1])
    return IBNRParameters(shares * np.nansum(counts) / (exposure @ ~np.isnan(counts) @ shares))


def factorial_moments(counts: FloatArray, exposure: FloatArray, *, simple: bool) -> IBNRParameters:
    """Section 7.3.A: (7.16) and (7.17) on all origins, or (7.18) and (7.19) on the complete."""
    mean = additive(counts, exposure)
    used = ~np.isnan(counts[:, -1]) if simple else np.ones(len(counts), dtype=bool)
    if simple and used.sum() < 2:
        raise GlmactError("This estimator needs two complete origins. Use estimator='factorial'.")
    volume = _own_levels(counts[used], exposure[used], mean)[1]
    falling = np.cumprod(np.nansum(counts[used], axis=1)[:, None] - np.arange(6), axis=1)
    moments = falling.sum(axis=0) / (volume[:, None] ** np.arange(1, 7)).sum(axis=0)
    moments /= moments[0] ** np.arange(1, 7)
    return IBNRParameters(mean, risk_variance=float(moments[1] - 1), risk_moments=moments[2:])


def asymptotic_moments(counts: FloatArray, exposure: FloatArray) -> IBNRParameters:
    """Section 7.3.B: (7.22) and (7.23), from the levels of section 4."""
    pattern = fixed_pattern(counts, exposure, simple=False).mean
    own, volume = _own_levels(counts, exposure, pattern)
    own = own[volume > 0]
    volume = volume[volume > 0]
    second = np.mean(own**2) - own.mean() * np.mean(1 / volume)
    return IBNRParameters(pattern * own.mean(), risk_variance=float(second / own.mean() ** 2 - 1))


def gamma_likelihood(counts: FloatArray, exposure: FloatArray) -> IBNRParameters:
    """Section 6: maximise (6.19). Periods without claims keep a mean of zero."""
    start = buhlmann_straub(counts, exposure, counts=True)
    plain = additive(counts, exposure)
    some = start.mean > 0
    by_dev = np.nansum(counts, axis=0)
    totals = np.nansum(counts, axis=1)
    reach = (exposure[:, None] * ~np.isnan(counts))[:, some]
    if np.sum((totals - reach @ plain[some]) ** 2 - totals) <= 0:  # falling from the start
        return IBNRParameters(plain)
    unit = np.r_[np.sqrt(by_dev[some]), 1.0]

    def minus_loglike(point: FloatArray) -> tuple[float, FloatArray]:
        values = np.exp(point / unit)
        mean = values[:-1] * start.mean[some]
        shape = values[-1]
        due = reach @ mean
        level = (shape + totals) / (shape + due)
        grown = np.log1p(due / shape)
        rising = np.where(
            totals > 0,
            special.gammaln(np.maximum(totals, 1)) - special.betaln(shape, np.maximum(totals, 1)),
            0,
        )
        value = by_dev[some] @ np.log(mean) + np.sum(
            rising - totals * np.log(shape) - (shape + totals) * grown
        )
        slope = np.sum(special.digamma(shape + totals) - special.digamma(shape) - grown + 1 - level)
        return -value, -np.r_[by_dev[some] - mean * (level @ reach), shape * slope] / unit

    first = np.r_[np.zeros(some.sum()), -np.log(max(start.risk_variance, 1e-4))]
    with np.errstate(all="ignore"):
        found = minimise(minus_loglike, first, gtol=1e-6, ftol=0.0)
    if not np.abs(found.jac).max() < 1e-2:
        raise ConvergenceError(
            "The gamma likelihood has no maximum that could be found. Use estimator='moments'."
        )
    values = np.exp(found.x / unit)
    mean = start.mean.copy()
    mean[some] *= values[:-1]
    return IBNRParameters(mean, risk_variance=float(1 / values[-1]))


def permanent_amounts(amounts: FloatArray, exposure: FloatArray) -> IBNRParameters:
    """Section 10, by moments. A period seen once takes its variance by Mack's rule."""
    mean = additive(amounts, exposure)
    count = (exposure > 0) @ (1.0 * ~np.isnan(amounts))
    residual = np.nan_to_num(amounts - np.outer(exposure, mean))
    squares = (residual**2 / np.where(exposure > 0, exposure, 1.0)[:, None]).sum(axis=0)
    within = mack.extrapolate_mack(squares / np.where(count > 1, count - 1, np.nan))
    if np.isnan(within).any():
        raise GlmactError("One origin cannot show how amounts vary. Give parameters.")
    # Fisher's k-statistic; fewer than three origins show no skewness.
    unbias = np.where(count > 2, count**2 / np.maximum((count - 1) * (count - 2), 1), 0.0)
    return IBNRParameters(
        mean, within, third=unbias * (residual**3).sum(axis=0) / (exposure @ ~np.isnan(amounts))
    )


def least_squares(amounts: FloatArray, exposure: FloatArray, *, common: bool) -> IBNRParameters:
    """Sections 8.3 and 9.3 with uniform weights: (8.42) to (8.45), and (9.18) if ``common``."""
    mean = additive(amounts, exposure)
    seen = 1.0 * ~np.isnan(amounts)
    filled = np.nan_to_num(amounts)
    products = filled.T @ filled / (seen.T * exposure**2 @ seen)
    second, third, fourth = (exposure**power @ seen for power in (2, 3, 4))
    determinant = fourth * second - third**2
    squares = filled**2
    if np.any(flat := determinant <= 1e-10 * third**2):
        raise GlmactError(
            "Norberg's estimators tell the two variances apart by differences in exposure, and the "
            f"origins that reach {named('dev', np.flatnonzero(flat) + 1)} have none. Give "
            "parameters, or use case='amounts_common_severity' with estimator='pooled'."
        )
    within = (fourth * (exposure @ squares) - third * (exposure**2 @ squares)) / determinant
    if common:
        pairs = np.triu_indices(len(mean), 1)
        return IBNRParameters(
            mean, within, float(products[pairs].sum() / np.outer(mean, mean)[pairs].sum() - 1)
        )
    np.fill_diagonal(
        products, (second * (exposure**2 @ squares) - third * (exposure @ squares)) / determinant
    )
    return IBNRParameters(mean, within, covariance=products - np.outer(mean, mean))
