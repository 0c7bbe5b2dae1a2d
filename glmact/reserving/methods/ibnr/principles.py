"""Norberg's reserve principles, and the moments and the exact fractile behind them.

Equations are numbered as in Norberg (1986).
"""

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from glmact import aggregate
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.types import FloatArray
from glmact.reserving.methods.ibnr import prediction, products

if TYPE_CHECKING:
    from glmact.reserving.methods.ibnr.results import IBNRResults

Loading = float | Callable[[float], float]
PRINCIPLES = (
    "mean",
    "loaded",
    "fractile",
    "normal_power",
    "credibility_loaded",
    "credibility_normal_power",
)
KNOWN_LAW = ("counts_fixed", "counts_permanent", "counts_gamma")
_CREDIBILITY = ("counts_distribution_free", "amounts_unrestricted", "amounts_common_severity")
_POINTS = 2**15
_MAX_POINTS = 4_000_000


def defined(case: str) -> tuple[str, ...]:
    """Return the principles that Norberg defines for a case."""
    if case in _CREDIBILITY:
        return ("mean", "loaded", "credibility_loaded", "credibility_normal_power")
    if case in KNOWN_LAW:
        return ("mean", "loaded", "fractile", "normal_power")
    if case == "amounts_permanent":
        return ("mean", "loaded", "normal_power")
    return ("mean", "loaded")


def reserve(results: "IBNRResults", name: str, level: float, loading: Loading) -> float:
    """Return the total reserve under a principle: (3.5) to (3.13)."""
    case = results.model.case
    mean = float(results.total["reserve"])
    if name not in defined(case):
        raise UndefinedError(
            f"Norberg defines no {name!r} reserve for the case {case!r}. Choose from "
            f"{', '.join(map(repr, defined(case)))}, or use simulate()."
        )
    if name == "mean":
        return mean
    if name == "fractile":
        return _fractile(results, level)
    if name.startswith("credibility"):
        variance, third = credibility_moments(results)
    elif "normal_power" in defined(case):
        spread = results.level_variances
        own = results.level_means
        skew = 2 * spread**2 / np.where(own > 0, own, 1.0)  # of the gamma posterior
        variance, third = _central_moments(results, own, spread, skew)
    else:
        variance = _prior_variance(results)
        third = np.nan
    if name.endswith("loaded"):
        variance = max(variance, 0.0)  # the rule that follows (3.12)
        return mean + float(loading(variance) if callable(loading) else loading * np.sqrt(variance))
    if variance == 0 and third == 0:
        return mean
    if np.isnan(third) and case == "amounts_unrestricted":
        raise _lacking(results, "'3', '1111', '112' and '13'", "three")
    if np.isnan(third):
        raise GlmactError("The claim sizes have no third moment. Cap them.")
    if variance <= 0 or abs(third) >= 3 * variance**1.5:
        fault = "the variance is not positive" if variance <= 0 else "the skewness is beyond 3"
        raise GlmactError(f"The normal-power approximation fails, since {fault}.")
    normal = stats.norm.ppf(level)
    return float(mean + normal * np.sqrt(variance) + (normal**2 - 1) / 6 * third / variance)


def _prior_variance(results: "IBNRResults") -> float:
    """Return the variance before any experience: (7.7) and (8.20)."""
    volume = results.model.exposure
    ahead = results.projection.future * results.mean_sizes
    between = ((ahead @ results.parameters.between()) * ahead).sum(axis=1)
    return float(
        volume**2 @ between
        + volume @ (results.projection.future * results.cumulants[1]).sum(axis=1)
    )


def _lacking(results: "IBNRResults", keys: str, exposures: str) -> GlmactError:
    if results.model.parameters is not None:
        return GlmactError(
            "This principle needs moments above the second. Give the products "
            f"{keys} in IBNRParameters, or choose 'mean' or 'loaded'."
        )
    if results.parameters.products is None:
        return GlmactError(
            "Moments above the second are not estimated once the covariance has been repaired, "
            f"nor for more than {products.MAX_WIDTH} periods. Give parameters."
        )
    return GlmactError(
        f"The products {keys} need complete origins of {exposures} different exposures."
    )


def credibility_moments(results: "IBNRResults") -> tuple[float, float]:
    """Return the credibility approximations of the total's second and third predictive moments."""
    found = results.parameters
    model = results.model
    if found.covariance is not None:
        variance, third = products.predictive_moments(model.data, model.exposure, found)
        if np.isnan(variance):
            raise _lacking(results, "'111' and '12'", "two")
        return variance, third
    level = prediction.credibility_level(model.data, model.exposure, found)[0]
    square, cube = _credibility_powers(results, level)
    skew = cube - 3 * square * level + 2 * level**3
    return _central_moments(results, level, square - level**2, skew)


def _credibility_powers(results: "IBNRResults", level: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Approximate each level's posterior moments: (7.8) and (7.11), or (9.15) and (9.16)."""
    found = results.parameters
    model = results.model
    moments = found.level_moments()
    if found.risk_variance == 0:
        return np.ones(len(level)), np.ones(len(level))
    if not model.of_counts:
        second, third = (
            moments[order]
            + (moments[order + 1] - moments[order]) / found.risk_variance * (level - 1)
            for order in (2, 3)
        )
        return second, third
    due = np.maximum(model.exposure * (~np.isnan(model.data) @ found.mean), 1e-30)
    own = np.cumprod((np.nansum(model.data, axis=1)[:, None] - np.arange(3)) / due[:, None], axis=1)
    noises = {
        2: 4 * moments[3] / due + 2 * moments[2] / due**2,
        3: 9 * moments[5] / due + 18 * moments[4] / due**2 + 6 * moments[3] / due**3,
    }
    spreads = {order: max(moments[2 * order] - moments[order] ** 2, 0.0) for order in noises}
    second, third = (
        moments[order]
        + spreads[order]
        / np.maximum(spreads[order] + noises[order], 1e-300)
        * (own[:, order - 1] - moments[order])
        for order in noises
    )
    return second, third


def _central_moments(
    results: "IBNRResults", level: FloatArray, variance: FloatArray, skew: FloatArray
) -> tuple[float, float]:
    """Return the total's second and third moments from those of the levels: (6.15) and (6.18)."""
    ahead = np.where(results.projection.future, results.cumulants, 0.0).sum(axis=2)
    first, second, third = ahead * results.model.exposure
    total_variance = np.sum(second * level + first**2 * variance)
    total_third = np.sum(third * level + 3 * first * second * variance + first**3 * skew)
    return float(total_variance), float(total_third)


def _fractile(results: "IBNRResults", level: float) -> float:
    """Return the quantile of (4.6), or of the convolution of (6.3) over the origins."""
    model = results.model
    sizes = results.model.sizes
    assert sizes is not None
    due = (
        (model.exposure * results.level_means)[:, None]
        * results.parameters.mean
        * results.projection.future
    )
    mean, spread = results.total[["reserve", "process_se"]]
    if not mean:
        return 0.0
    # By Cantelli's inequality the quantile lies below `top`, so no claim matters beyond it.
    means = results.mean_sizes[due > 0]
    top = mean + spread * np.sqrt(level / (1 - level)) + means.max()
    step = max(sizes.unit, min(top / _POINTS, means.min() / 30))
    if (points := int(top / step) + 2) > _MAX_POINTS:
        raise GlmactError("There are too many claims for an exact fractile. Use 'normal_power'.")

    @lru_cache(int(due.shape[1]))
    def claim(place: int) -> FloatArray:
        pmf = aggregate.discretise(sizes.laws[place], step, limit=step * points)
        return np.pad(pmf, (0, points + 2))[: points + 2]

    from scipy.signal import fftconvolve  # slow to import

    total = np.ones(1)
    spreads = results.level_variances
    for rates, places, own, variance in zip(
        due, sizes.place, results.level_means, spreads, strict=True
    ):
        if count := rates.sum():
            shape = own**2 / variance if variance > 1e-12 * own**2 else None
            law = stats.nbinom(shape, shape / (shape + count)) if shape else stats.poisson(count)
            mixed = np.zeros(points + 2)
            for place in np.unique(places[rates > 0]).tolist():
                mixed += rates[places == place].sum() / count * claim(place)
            part = aggregate.compound(law, np.trim_zeros(mixed, "b"), step=step).pmf
            total = fftconvolve(total, np.asarray(part)[:points])[:points]
    if not (reached := total.cumsum() >= level - 1e-12).any():
        raise GlmactError(f"The level {level} is too near 1 for an exact fractile.")
    return float(step * np.argmax(reached))
