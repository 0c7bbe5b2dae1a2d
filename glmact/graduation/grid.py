"""A grid of cells, the penalty on its differences, and where the data's rows fall on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import linalg, sparse

from glmact.core.types import FloatArray, IntArray, Matrix


def differences(size: int, order: int) -> FloatArray:
    """Return the matrix that takes differences of some order."""
    return np.diff(np.eye(size), order, axis=0)


class Grid:
    """Cells numbered along the shorter side first, which keeps the penalty's band narrow.

    ``weights`` multiply the squared differences along each direction; 0 frees a difference.
    """

    def __init__(
        self, shape: Sequence[int], orders: Sequence[int], weights: Sequence[FloatArray]
    ) -> None:
        self.shape = tuple(shape)
        self.orders = tuple(orders)
        self.weights = tuple(weights)
        self.size = prod(shape)
        flip = len(shape) == 2 and orders[0] * shape[1] > orders[1] * shape[0]
        self._axes = range(len(shape))[:: -1 if flip else 1]
        places = np.arange(self.size).reshape([shape[axis] for axis in self._axes])
        #: Each cell's number, laid out as the grid is.
        self.places: IntArray = places.T if flip else places
        #: The weighted differences along one line in each direction.
        self.lines = [self.line(along, given) for along, given in enumerate(weights)]
        self.differences = [self.throughout(along, line) for along, line in enumerate(self.lines)]
        self._uppers = [sparse.triu(part.T @ part, format="coo") for part in self.differences]
        self.width = max(int((part.col - part.row).max()) for part in self._uppers)

    def line(self, along: int, weights: FloatArray) -> FloatArray:
        """Return the differences along one line, times the roots of their weights."""
        rows = differences(self.shape[along], self.orders[along]) * np.sqrt(weights)[:, None]
        return np.asarray(rows[weights > 0])

    def throughout(self, along: int, line: FloatArray) -> Matrix:
        """Return the sparse matrix that does to every line in a direction what ``line`` does."""
        parts = [line if axis == along else np.eye(self.shape[axis]) for axis in self._axes]
        whole = reduce(lambda a, b: sparse.kron(a, b, format="csr"), map(sparse.csr_array, parts))
        return sparse.csr_array(whole)

    def stride(self, along: int) -> int:
        """Return how far apart the numbers of neighbours in a direction are."""
        return int(np.diff(self.places, axis=along).flat[0])

    def band(self, smoothing: FloatArray, free: FloatArray | None = None) -> FloatArray:
        """Return the penalty in LAPACK's lower band storage, zero off the ``free`` cells."""
        band = np.zeros((self.width + 1, self.size), order="F")
        for weight, part in zip(smoothing, self._uppers, strict=True):
            kept = 1.0 if free is None else free[part.row] * free[part.col]
            band[part.col - part.row, part.row] += weight * part.data * kept
        return band

    @cached_property
    def spectra(self) -> list[tuple[FloatArray, FloatArray]]:
        """Each direction's eigenvalues of the penalty on a line, and its eigenvectors as rows."""
        found = []
        for line in self.lines:
            _, roots, vectors = linalg.svd(line)
            found.append((np.pad(roots**2, (0, len(vectors) - len(roots))), vectors))
        return found

    def eigenvalues(self, smoothing: FloatArray) -> FloatArray:
        """Return the whole penalty's eigenvalues, in the grid's shape."""
        pairs = zip(smoothing, self.spectra, strict=True)
        return np.asarray(reduce(np.add.outer, [weight * values for weight, (values, _) in pairs]))

    def log_determinant(self, smoothing: FloatArray) -> float:
        """Return the log of the product of the penalty's positive eigenvalues."""
        values = self.eigenvalues(smoothing)
        return float(np.log(values[values > 0]).sum())

    @property
    def unpenalised(self) -> int:
        """The number of shapes that the penalty leaves alone."""
        return prod(line.shape[1] - line.shape[0] for line in self.lines)


@dataclass(frozen=True, eq=False)
class Roughness:
    """The penalty, computed from differences so that heavy smoothing loses no digits."""

    grid: Grid
    smoothing: FloatArray

    def value(self, params: FloatArray) -> float:
        sums = [np.square(part @ params).sum() for part in self.grid.differences]
        return float(self.smoothing @ sums)

    def gradient(self, params: FloatArray) -> FloatArray:
        pairs = zip(self.smoothing, self.grid.differences, strict=True)
        return np.asarray(sum(weight * (part.T @ (part @ params)) for weight, part in pairs))

    def curvature(self, params: FloatArray) -> Matrix:
        pairs = zip(self.smoothing, self.grid.differences, strict=True)
        return sum(weight * (part.T @ part) for weight, part in pairs)


@dataclass(frozen=True, eq=False)
class Placement:
    """Rows at their ``cell``, or a ``share`` of the way to the next age, ``stride`` cells on."""

    cell: IntArray
    share: FloatArray
    stride: int
    size: int

    @cached_property
    def _next(self) -> IntArray:
        return self.cell + self.stride * (self.share > 0)

    @cached_property
    def matrix(self) -> Matrix:
        """The map from the grid's values to the rows'."""
        rows = np.tile(np.arange(len(self.cell)), 2)
        entries = np.r_[1 - self.share, self.share], (rows, np.r_[self.cell, self._next])
        return sparse.csr_array(entries, shape=(len(self.cell), self.size))

    def add_information(self, band: FloatArray, weights: FloatArray) -> FloatArray:
        """Return a band matrix with the information of weighted rows added."""
        total = band.copy(order="F")
        rest = 1 - self.share
        total[0] += np.bincount(self.cell, weights * rest**2, self.size)
        if self.share.any():
            total[0] += np.bincount(self._next, weights * self.share**2, self.size)
            total[self.stride] += np.bincount(self.cell, weights * rest * self.share, self.size)
        return total

    def variances(self, covariance: FloatArray) -> FloatArray:
        """Return the rows' variances, from the band of the grid's covariance."""
        rest = 1 - self.share
        own = rest**2 * covariance[0, self.cell] + self.share**2 * covariance[0, self._next]
        return np.asarray(own + 2 * rest * self.share * covariance[self.stride, self.cell])
