"""The shape of the dynamic model's distribution: skewed origins, with the forecast's moments.

The origins' reserves are jointly lognormal, each shifted by its own amount, and all their variances
share an uncertain scale. Cells follow their origins by regression. What is left of them is
independent of the origins and sums to zero in each, so every mean and covariance is kept.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special, stats

from glmact.core.matrix import indicators
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.methods.dynamic.forecast import Forecast, whitening
from glmact.reserving.simulation import Draws

#: The standard deviation of the log of the variances' scale, and the values that it takes.
_SCALE_DOUBT = 0.5
_SCALE_COUNT = 5
#: The least distance from an origin's mean down to its lower bound, in standard errors: for one
#: that has been paid in full, whose claims may be recovered, and for one with half or more to pay.
_LEAST_REACH = (1.2, 0.4)
#: The quasi-random points, at each scale, behind the total's quantiles.
_POINTS = 2**14


@dataclass(frozen=True, eq=False)
class Outstanding:
    """What the shape needs to know of each origin.

    ``rising`` marks those whose claims only rise. ``share`` is the part of an origin's typical
    absolute increments that is still to come, and ``size`` is that part in money.
    """

    rising: BoolArray
    share: FloatArray
    size: FloatArray

    def reach(self, mean: FloatArray, error: FloatArray, origins: BoolArray) -> FloatArray:
        """Return how far some origins' reserves can fall below their means.

        An uncertain reserve can fall to zero, which makes it lognormal. One that is well known has
        its bound lower, and is less skew. Where claims fall, the skewness is a gamma's.
        """
        least = np.interp(self.share[origins], [0, 0.5], _LEAST_REACH) * error
        rising = np.maximum(mean * np.clip(mean / error / 2, 1, 2), least)
        return np.where(self.rising[origins], rising, 1.5 * (self.size[origins] + error))


def _scales() -> tuple[FloatArray, FloatArray]:
    """Return factors on the errors, whose squares average one, and their probabilities."""
    points, weights = special.roots_hermitenorm(_SCALE_COUNT)
    weights = weights / weights.sum()
    variances = np.exp(_SCALE_DOUBT * points)
    return np.sqrt(variances / (weights @ variances)), weights


@lru_cache(maxsize=4)
def _normal_points(dimensions: int) -> FloatArray:
    """Return scrambled Sobol points as normal values, with their mirror images."""
    points = stats.qmc.Sobol(dimensions, seed=0).random(_POINTS // 2)
    normal = special.ndtri(np.clip(points, 1e-9, 1 - 1e-9))
    return np.vstack([normal, -normal])


@dataclass(frozen=True, eq=False)
class _Lognormal:
    """Errors ``reach * (exp(loadings @ normal - variance / 2) - 1)``, of mean zero."""

    reach: FloatArray
    loadings: FloatArray

    @classmethod
    def matching(cls, covariance: FloatArray, reach: FloatArray) -> "_Lognormal":
        """Match a covariance; one that no lognormal has is met as nearly as can be."""
        logs = np.log1p(np.maximum(covariance / reach / reach[:, None], -0.5))
        spreads = np.sqrt(logs.diagonal())
        values, vectors = np.linalg.eigh(logs / spreads / spreads[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return cls(reach, root * (spreads / np.linalg.norm(root, axis=1))[:, None])

    def errors(self, normal: FloatArray) -> FloatArray:
        variances = np.square(self.loadings).sum(axis=1)
        return np.asarray(self.reach * np.expm1(normal @ self.loadings.T - variances / 2))

    def along_total(self) -> "_Lognormal":
        """Return the same distribution, turned so that the first normal value moves the total."""
        gradient = self.reach @ self.loadings
        mirror = gradient / np.linalg.norm(gradient) + np.eye(len(gradient))[0]
        turn = np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
        return _Lognormal(self.reach, self.loadings @ turn)


class Distribution:
    """The distribution of some future cells, each of which belongs to an ``origin``."""

    def __init__(self, cells: Forecast, origin: IntArray, outstanding: Outstanding) -> None:
        to_origin = indicators(origin, len(outstanding.rising)).T
        reserves = cells.combine(to_origin)
        is_open = reserves.errors > 0
        self.cells = cells
        self._to_origin = to_origin.tocsr()[is_open]
        self._reserves = reserves[is_open]
        self._scales, self._weights = _scales()
        self._outstanding = outstanding
        self._is_open = is_open

    @cached_property
    def _lognormals(self) -> list[_Lognormal]:
        reserves = self._reserves
        covariance = reserves.covariance(reserves)
        return [
            _Lognormal.matching(
                scale**2 * covariance,
                self._outstanding.reach(reserves.mean, scale * reserves.errors, self._is_open),
            )
            for scale in self._scales
        ]

    @cached_property
    def _slopes(self) -> FloatArray:
        """Each cell's regression on the origins' reserves."""
        white = whitening(self._reserves.covariance(self._reserves))
        return np.asarray(self.cells.covariance(self._reserves) @ white @ white.T)

    def draw(self, rng: np.random.Generator, size: int) -> Draws:
        """Draw the cells."""
        if not self._is_open.any():
            return Draws(np.tile(self.cells.mean, (size, 1)))
        chosen = rng.choice(_SCALE_COUNT, size, p=self._weights)
        errors = self._scales[chosen, None] * self.cells.normal_errors(rng, size)
        skewed = rng.standard_normal((size, len(self._reserves.mean)))
        for at, lognormal in enumerate(self._lognormals):
            skewed[chosen == at] = lognormal.errors(skewed[chosen == at])
        change = skewed - (self._to_origin @ errors.T).T
        return Draws(self.cells.mean + errors + change @ self._slopes.T)

    def _totals(self) -> tuple[FloatArray, FloatArray]:
        """Return rising totals, and the probability below each, from fixed quasi-random points."""
        normal = _normal_points(len(self._reserves.mean))
        totals = np.concatenate(
            [part.along_total().errors(normal).sum(axis=1) for part in self._lognormals]
        )
        order = np.argsort(totals)
        weights = self._weights[order // _POINTS] / _POINTS
        return self.cells.mean.sum() + totals[order], weights.cumsum() - weights / 2

    def cdf(self, total: FloatArray) -> FloatArray:
        """Return the probability that the total is at most each amount."""
        if not self._is_open.any():
            return np.asarray(total >= self.cells.mean.sum(), dtype=float)
        return np.asarray(np.interp(total, *self._curve, left=0.0, right=1.0))

    def quantile(self, levels: FloatArray) -> FloatArray:
        """Return the total's quantiles."""
        if not self._is_open.any():
            return np.full(levels.shape, self.cells.mean.sum())
        totals, probabilities = self._curve
        return np.asarray(np.interp(levels, probabilities, totals))

    @cached_property
    def _curve(self) -> tuple[FloatArray, FloatArray]:
        """The total's distribution function, thinned to what is needed away from the tails."""
        totals, probabilities = self._totals()
        ranks = special.ndtr(np.linspace(-4.5, 4.5, 1801))
        kept = np.unique(np.rint(ranks * (len(totals) - 1)).astype(int))
        return totals[kept], probabilities[kept]
