"""The moments and the exact fractile behind Norberg's reserve principles."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import signal, stats

from glmact import aggregate
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

if TYPE_CHECKING:
    from glmact.reserving.models.ibnr.results import IBNRResults

_POINTS = 2**15


def credibility_powers(results: "IBNRResults") -> tuple[FloatArray, FloatArray]:
    """Approximate each level's posterior moments: (7.8) and (7.11), or (9.15) and (9.16)."""
    found, model, level = results.parameters, results.model, results._level
    m = found.level_moments()
    if found.risk_variance == 0:
        return np.ones(len(level)), np.ones(len(level))
    if not model.of_counts:
        second, third = (
            m[h] + (m[h + 1] - m[h]) / found.risk_variance * (level - 1) for h in (2, 3)
        )
        return second, third
    due = np.maximum(model.exposure * (~np.isnan(model.data) @ found.mean), 1e-30)
    own = np.cumprod((np.nansum(model.data, axis=1)[:, None] - np.arange(3)) / due[:, None], axis=1)
    noises = {
        2: 4 * m[3] / due + 2 * m[2] / due**2,
        3: 9 * m[5] / due + 18 * m[4] / due**2 + 6 * m[3] / due**3,
    }
    spreads = {h: max(m[2 * h] - m[h] ** 2, 0.0) for h in noises}
    second, third = (
        m[h] + spreads[h] / (spreads[h] + noises[h]) * (own[:, h - 1] - m[h]) for h in noises
    )
    return second, third


def central_moments(
    results: "IBNRResults", variance: FloatArray, skew: FloatArray
) -> tuple[float, float]:
    """Return the total's second and third moments from those of the levels: (6.15) and (6.18)."""
    first, second, third = (results._rates @ results._future.T) * results.model.exposure
    level = results._level
    return float(np.sum(second * level + first**2 * variance)), float(
        np.sum(third * level + 3 * first * second * variance + first**3 * skew)
    )


def fractile(results: "IBNRResults", level: float) -> float:
    """Return the quantile of (4.6), or of the convolution of (6.3) over the origins."""
    model, sizes = results.model, results.model.sizes
    assert sizes is not None
    due = (model.exposure * results._level)[:, None] * results.parameters.mean * results._future
    mean, spread = results.total[["reserve", "process_se"]]
    if not mean:
        return 0.0
    # By Cantelli's inequality the quantile lies below `top`, so no claim matters beyond it.
    top = mean + spread * np.sqrt(level / (1 - level)) + sizes.moments[0].max()
    single = (
        np.allclose(sizes.moments[1], sizes.moments[0, 0] ** 2) and np.ptp(sizes.moments[0]) == 0
    )
    step = sizes.moments[0, 0] if single else min(top / _POINTS, sizes.moments[0].min() / 30)
    if (points := int(top / step) + 2) > 4_000_000:
        raise GlmactError("There are too many claims for an exact fractile. Use 'normal_power'.")
    pmfs = {
        id(law): aggregate.discretise(law, step, limit=step * points) for law in set(sizes.laws)
    }
    claim = np.array([np.pad(pmfs[id(law)], (0, points + 2))[: points + 2] for law in sizes.laws])
    shapes = results._level**2 / np.where(
        results._level_variance > 0, results._level_variance, np.nan
    )
    total = np.ones(1)
    for rates, shape in zip(due, shapes, strict=True):
        if count := rates.sum():
            law = (
                stats.poisson(count)
                if np.isnan(shape)
                else stats.nbinom(shape, shape / (shape + count))
            )
            part = aggregate.compound(law, np.trim_zeros(rates @ claim / count, "b"), step=step).pmf
            total = signal.fftconvolve(total, np.asarray(part)[:points])[:points]
    return float(step * np.argmax(total.cumsum() >= level - 1e-12))
