"""Poisson claims whose risk levels are lognormal before experience.

Such a level, before or after Poisson experience, is a limit of sums of independent gamma variables
(Bondesson, 1992), and so is any sum of such levels. The portfolio's count is therefore a sum of
negative binomial counts, which are found here by matching its Laplace transform.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from glmact.aggregate.counts.compounding import Pool
from glmact.core.errors import warn
from glmact.core.types import FloatArray, IntArray
from glmact.credibility.bonus_malus.quadrature import History, posterior

#: The gamma scales on offer, for each doubling.
_SCALES = 6
#: The share by which the log of the transform should be missed at most, and may be.
_CLOSE = 1e-6
_MISFIT = 1e-3


@dataclass(frozen=True, eq=False)
class LognormalLevels:
    """Each group's history, and the parameters that `posterior` takes. A priori the mean is one."""

    history: History
    factors: tuple[float, float, float, float]

    def take(self, groups: IntArray) -> "LognormalLevels":
        return replace(self, history=History(*(v[groups] for v in vars(self.history).values())))

    def updated(self, claims: FloatArray, expected: FloatArray) -> "LognormalLevels":
        past = self.history
        later = replace(past, claims=past.claims + claims, expected=past.expected + expected)
        return replace(self, history=later)

    @cached_property
    def _rule(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each group's possible levels, their chances, and the log of its integral."""
        nodes, chances, log_integral = posterior(self.history, *self.factors)
        spread = self.factors[0]
        return np.exp(spread * nodes - spread**2 / 2), chances, log_integral

    @cached_property
    def mean(self) -> FloatArray:
        levels, chances, _ = self._rule
        return np.asarray((levels * chances).sum(axis=1))

    @cached_property
    def _gaps(self) -> FloatArray:
        return np.asarray(self._rule[0] / self.mean[:, None] - 1)

    @cached_property
    def relative_variance(self) -> FloatArray:
        return np.asarray((self._gaps**2 * self._rule[1]).sum(axis=1))

    def _log_transform(self, loads: FloatArray) -> FloatArray:
        """Return log E[exp(-load (level / mean - 1))], for each group's own load."""
        near = loads * np.sqrt(self.relative_variance) < 0.05
        found = np.empty(len(loads))
        # Near zero the first-order terms cancel, so they are left out of the sum.
        powers = -loads[near, None] * self._gaps[near]
        found[near] = np.log1p(((np.expm1(powers) - powers) * self._rule[1][near]).sum(axis=1))
        # Further out the nodes must follow the integrand, as they do after more exposure.
        far = np.flatnonzero(~near)
        exposed = self.take(far).updated(np.zeros(len(far)), loads[far] / self.mean[far])
        found[far] = exposed._rule[2] - self._rule[2][far] + loads[far]
        return found

    def pool(self, groups: IntArray, means: FloatArray) -> Pool:
        """Return the count of claims of some groups, which expect these numbers."""
        mean = float(means.sum())
        columns = np.column_stack([means, *vars(self.take(groups).history).values()])
        kinds, first, times = np.unique(columns, axis=0, return_index=True, return_counts=True)
        levels = self.take(groups[first])
        deviations = kinds[:, 0] * np.sqrt(levels.relative_variance)
        deviation = float(np.sqrt(times @ deviations**2))
        if deviation**2 <= 1e-12 * mean:
            return Pool("", mean)
        slopes = []
        targets = []
        # From where the transform gives the moments, to where it has vanished or no count looks.
        for slope in min(1e-4 / deviation, 1e-3) * 2 ** np.arange(0, 60, 0.5):
            slopes.append(slope)
            targets.append(float(times @ levels._log_transform(slope * kinds[:, 0])))
            if slope > 4 or (slope * deviation > 15 and targets[-1] - slope * mean < -40):
                break
        # A rare, vast gamma variable would lengthen every grid, so none larger is used than needed.
        for largest in deviations.max() * 2 ** np.arange(1.0, 4 + 6 * self.factors[0]):
            pool, misfit = _matching_pool(
                mean, deviation, np.array(slopes), np.array(targets), largest
            )
            if misfit < _CLOSE:
                break
        if misfit > _MISFIT:
            warn(
                f"The risk levels vary so much that their law is matched only to {misfit:.1%}. "
                "Check high quantiles against a fit with effects='conjugate'."
            )
        return pool


def _matching_pool(
    mean: float, deviation: float, slopes: FloatArray, targets: FloatArray, largest: float
) -> tuple[Pool, float]:
    """Find gamma variables and a constant with this mean, spread and transform; and the misfit."""
    least = min(0.01 / slopes[-1], deviation**2 / mean / 100)
    scales = 2 ** np.arange(np.log2(least), np.log2(largest), 1 / _SCALES)
    loads = np.outer(slopes, scales)
    series = loads**2 * (1 / 2 - loads * (1 / 3 - loads / 4))
    transforms = np.where(loads < 1e-4, series, loads - np.log1p(loads)) / targets[:, None]
    # The unknowns are each scale's shape, and last the constant. The two moments weigh most.
    moments = np.array([[*scales / mean, 1 / mean], [*(scales / deviation) ** 2, 0.0]])
    matrix = np.vstack([np.pad(transforms, ((0, 0), (0, 1))), 1e3 * moments])
    sizes = np.linalg.norm(matrix, axis=0)
    wanted = np.append(np.ones(len(slopes)), [1e3, 1e3])
    shapes = optimize.nnls(matrix / sizes, wanted, maxiter=100 * len(sizes))[0] / sizes
    misfit = float(np.abs(matrix @ shapes - wanted).max())
    shapes *= mean / (shapes[:-1] @ scales + shapes[-1])
    return Pool("", float(shapes[-1]), -shapes[:-1], -scales), misfit
