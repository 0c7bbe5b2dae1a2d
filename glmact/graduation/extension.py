"""A Whittaker-Henderson fit carried beyond its grid.

The fitted cells are held fixed, and the new ones are those of least penalty. Their error is
that of the fitted cells, carried over, plus the wandering that the penalty allows.
"""

import numpy as np
from scipy import linalg

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray
from glmact.graduation.banded import BandFactor
from glmact.graduation.grid import Grid, Roughness
from glmact.graduation.smoothing import Smooth


class Extension:
    """A larger grid, with ``before`` and ``after`` more cells along each direction."""

    def __init__(self, fit: Smooth, before: IntArray, after: IntArray) -> None:
        inner = fit.grid
        smoothing = fit.penalty.roughness.smoothing
        fitted = fit.solution.params[: inner.size]
        self.before = before
        ends = zip(inner.weights, before, after, strict=True)
        weights = [np.pad(given, (first, last), "edge") for given, first, last in ends]
        self.grid = Grid((before + inner.shape + after).tolist(), inner.orders, weights)
        window = tuple(slice(b, b + n) for b, n in zip(before, inner.shape, strict=True))
        self.known = np.empty(inner.size, np.intp)
        self.known[inner.places.ravel()] = self.grid.places[window].ravel()
        self.free = np.ones(self.grid.size)
        self.free[self.known] = 0
        # Further apart than this the weaker penalty is lost to rounding, and matters little.
        self.penalty = Roughness(self.grid, np.minimum(smoothing, 1e5 * smoothing.min()))
        self.values = np.zeros(self.grid.size)
        self.values[self.known] = fitted
        if len(smoothing) == 1:
            # One new difference for each new cell: a square system, and a polynomial continuation.
            rows = self.grid.differences[0].toarray()
            rows = rows[rows[:, self.free > 0].any(axis=1)]
            self._root = np.zeros((self.grid.size, len(rows)))
            self._root[self.free > 0] = linalg.inv(rows[:, self.free > 0])
            self._carry = -self._root @ rows[:, self.known]
            self.values += self._carry @ fitted
            return
        try:
            band = self.grid.band(self.penalty.smoothing, self.free)
            band[0] += 1 - self.free
            self._factor = BandFactor(band)
            for _ in range(20):
                step = self._factor.solve(self.free * self.penalty.gradient(self.values))
                self.values -= step
                if np.abs(step).max() < 1e-6:
                    return
        except np.linalg.LinAlgError:
            pass
        raise GlmactError("This surface cannot be extrapolated accurately. Use a lower order.")

    def pull_back(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return combinations' loadings on the fitted cells, and on independent further errors."""
        if len(self.penalty.smoothing) == 1:
            further = self._root.T @ columns / np.sqrt(self.penalty.smoothing[0])
            return columns[self.known] + self._carry.T @ columns, further
        new = columns * self.free[:, None]
        carried = columns - self.penalty.gradient(self._factor.solve(new))
        return carried[self.known], self._factor.whiten(new)
