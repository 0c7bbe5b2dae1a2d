"""Gamma process error with one scale, drawn for whole origins and then shared among their cells.

A sum of such gammas is a gamma, and the cells' shares of it are Dirichlet and independent of it.
So the cells have exactly the law that drawing each alone would give them.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.simulation import Draws, StagedDraw

#: Takes a generator and a count, and returns that many rows of expected future increments.
Means = Callable[[np.random.Generator, int], FloatArray]
#: Gammas of tiny shapes may all underflow, and their sum is then shared as the shapes are.
_FLOOR = 1e-200


def changed_sign(mean: FloatArray, negative: BoolArray) -> BoolArray:
    """Mark the draws in which some mean has the other sign than its estimate."""
    return np.asarray(((mean < 0) != negative).any(axis=1))


class StagedGamma(StagedDraw):
    """Amounts about drawn ``means``, with ``scale`` times their size as the variance.

    An origin's payments and its recoveries, the cells of negative mean, are summed apart.
    """

    def __init__(self, means: Means, scale: float, future: BoolArray, negative: BoolArray) -> None:
        self._means = means
        self._scale = scale
        self._negative = negative
        self._origins = len(future)
        self._row = np.nonzero(future)[0]
        edges = np.searchsorted(self._row, np.arange(self._origins + 1))
        self._cells = [slice(start, stop) for start, stop in pairwise(edges)]

    def _sums(self, amounts: FloatArray, recoveries: IntArray) -> FloatArray:
        """Return the sizes of the payments, and of the recoveries, by origin and draw.

        ``amounts`` has a row for each cell, and ``recoveries`` holds flat places in it.
        """
        size = amounts.shape[1]
        cell, draw = np.divmod(recoveries, size)
        flat = amounts.reshape(-1)
        held = flat[recoveries]
        sums = np.empty((2, self._origins, size))
        groups = self._row[cell] * size + draw
        sums[1] = np.bincount(groups, held, sums[1].size).reshape(-1, size)
        flat[recoveries] = 0.0
        for origin, cells in enumerate(self._cells):
            amounts[cells].sum(axis=0, out=sums[0, origin])
        flat[recoveries] = held
        return np.abs(sums, out=sums)

    def _first_stage(
        self, rng: np.random.Generator, mean: FloatArray
    ) -> tuple[FloatArray, IntArray, int]:
        """Return the drawn sums, the recoveries' places, and a seed for the shares."""
        recoveries = np.flatnonzero(mean < 0)
        sums = self._sums(mean, recoveries)
        sums[np.isinf(sums)] = np.nan
        random = sums > 0
        sums[random] = self._scale * rng.standard_gamma(sums[random] / self._scale)
        return sums, recoveries, int(rng.integers(2**63))

    def origin_sums(self, rng: np.random.Generator, size: int) -> Draws:
        mean = np.ascontiguousarray(self._means(rng, size).T)
        paid, recovered = self._first_stage(rng, mean)[0]
        return Draws((paid - recovered).T, changed_sign(mean.T, self._negative))

    def __call__(self, rng: np.random.Generator, size: int) -> Draws:
        mean = np.ascontiguousarray(self._means(rng, size).T)
        changed = changed_sign(mean.T, self._negative)
        sums, recoveries, seed = self._first_stage(rng, mean)
        shapes = np.abs(mean, out=mean)
        shapes /= self._scale
        shapes[~np.isfinite(shapes)] = 0.0
        amounts = np.random.default_rng(seed).standard_gamma(shapes)
        shapes *= _FLOOR
        amounts += shapes
        whole = self._sums(amounts, recoveries)
        to_paid, to_recovered = sums / np.where(whole > 0, whole, 1.0)
        cell, draw = np.divmod(recoveries, size)
        recovered = amounts[cell, draw] * to_recovered[self._row[cell], draw]
        for origin, cells in enumerate(self._cells):
            amounts[cells] *= to_paid[origin]
        amounts[cell, draw] = -recovered
        return Draws(amounts.T, changed)
