"""Whittaker-Henderson smoothing of log mu on a grid, by banded linear algebra."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.linalg import lapack
from statsmodels.genmod import families

from glmact.core.errors import ConvergenceError
from glmact.core.matrix import indicators
from glmact.core.solver import Solution, irls
from glmact.core.types import FloatArray, IntArray, Matrix

#: The range searched, as multiples of the mean deaths in a cell.
SEARCH = (1e-5, 1e9)


def differences(size: int, order: int) -> FloatArray:
    """Return the matrix that takes differences of some order."""
    return np.diff(np.eye(size), order, axis=0)


class Grid:
    """Cells numbered along the shorter side first, which keeps the penalty's band narrow."""

    def __init__(self, shape: Sequence[int], orders: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.orders = tuple(orders)
        self.size = prod(shape)
        flip = len(shape) == 2 and orders[0] * shape[1] > orders[1] * shape[0]
        axes = range(len(shape))[:: -1 if flip else 1]
        places = np.arange(self.size).reshape([shape[axis] for axis in axes])
        #: Each cell's number, laid out as the grid is.
        self.places: IntArray = places.T if flip else places
        self.differences: list[Matrix] = [
            sparse.csr_array(
                reduce(
                    lambda a, b: sparse.kron(a, b, format="csr"),
                    [sparse.csr_array(differences(shape[a], order * (a == along))) for a in axes],
                )
            )
            for along, order in enumerate(orders)
        ]
        self._uppers = [sparse.triu(part.T @ part, format="coo") for part in self.differences]
        self.width = max(int((part.col - part.row).max()) for part in self._uppers)

    def band(self, smoothing: FloatArray, free: FloatArray | None = None) -> FloatArray:
        """Return the penalty in LAPACK's lower band storage, zero off the ``free`` cells."""
        band = np.zeros((self.width + 1, self.size), order="F")
        for weight, part in zip(smoothing, self._uppers, strict=True):
            kept = 1.0 if free is None else free[part.row] * free[part.col]
            band[part.col - part.row, part.row] += weight * part.data * kept
        return band

    @cached_property
    def _spectra(self) -> list[FloatArray]:
        pairs = zip(self.shape, self.orders, strict=True)
        return [np.r_[linalg.svdvals(differences(n, k)) ** 2, np.zeros(k)] for n, k in pairs]

    def log_determinant(self, smoothing: FloatArray) -> float:
        """Return the log of the product of the penalty's positive eigenvalues."""
        parts = [weight * part for weight, part in zip(smoothing, self._spectra, strict=True)]
        values = reduce(np.add.outer, parts)
        return float(np.log(values[values > 0]).sum())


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


class BandFactor:
    """The Cholesky factor of a band matrix with ``diagonal`` added."""

    def __init__(self, band: FloatArray, diagonal: FloatArray) -> None:
        total = band.copy(order="F")
        total[0] += diagonal
        self.lower, failed = lapack.dpbtrf(total, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(self.lower[0]).all():
            raise np.linalg.LinAlgError("not positive definite")

    def solve(self, values: FloatArray) -> FloatArray:
        return np.asarray(lapack.dpbtrs(self.lower, values, lower=1)[0])

    def quadratic(self, columns: FloatArray) -> FloatArray:
        """Return each column's ``c @ inverse @ c``."""
        return np.asarray(np.square(lapack.dtbtrs(self.lower, columns, uplo="L")[0]).sum(axis=0))

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower[0]).sum())

    def inverse_diagonal(self) -> FloatArray:
        """Return the inverse's diagonal, a block at a time, from the last backwards."""
        width = len(self.lower) - 1
        size = self.lower.shape[1]
        step = max(width, 64)
        found = np.empty(size)
        later = np.zeros((0, 0))
        offsets, columns = np.indices((width + 1, step))
        for start in reversed(range(0, size, step)):
            count = min(step, size - start)
            panel = np.zeros((step + width, count))
            at = columns[:, :count]
            panel[offsets[:, :count] + at, at] = self.lower[:, start : start + count]
            inverse = lapack.dtrtri(panel[:count], lower=1)[0]
            coupling = panel[count : count + len(later)] @ inverse
            block = inverse.T @ inverse + coupling.T @ later @ coupling
            found[start : start + count] = block.diagonal()
            later = block[:width, :width]
        return found


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fit at given smoothing; the solution's parameters are log mu."""

    penalty: Roughness
    solution: Solution
    information: FloatArray

    @property
    def factor(self) -> BandFactor:
        assert isinstance(self.solution.factor, BandFactor)
        return self.solution.factor

    @cached_property
    def variances(self) -> FloatArray:
        """Of log mu, at unit scale."""
        return self.factor.inverse_diagonal()

    @property
    def edf(self) -> float:
        return float(self.variances @ self.information)


class Smoother:
    """Penalised Poisson regression of crude rates on the cells that they fall in."""

    def __init__(
        self, grid: Grid, cell: IntArray, crude: FloatArray, weights: FloatArray, maxiter: int
    ) -> None:
        self.grid = grid
        self.cell = cell
        self.crude = crude
        self.weights = weights
        self.maxiter = maxiter
        self.design = indicators(cell, grid.size)
        self.mean_deaths = float(crude @ weights) / grid.size
        self._start: FloatArray | None = None

    def _by_cell(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.cell, values, self.grid.size).astype(float, copy=False)

    def fit(self, smoothing: FloatArray) -> Smooth:
        """Minimise the deviance plus the penalty, starting from the last fit."""
        penalty = Roughness(self.grid, smoothing)
        band = self.grid.band(smoothing)
        if self._start is None:
            deaths = self.crude * self.weights + 0.1
            target = self._by_cell(deaths * np.log(deaths / self.weights))
            try:
                self._start = BandFactor(band, self._by_cell(deaths)).solve(target)
            except np.linalg.LinAlgError:
                raise ConvergenceError("The cells with exposure determine no fit.") from None
        solution = irls(
            self.design,
            self.crude,
            families.Poisson(),
            weights=self.weights,
            penalty=penalty,
            start=self._start,
            factorize=lambda working, _: BandFactor(band, self._by_cell(working)),
            max_iter=self.maxiter,
            tolerance=1e-8,
        )
        self._start = solution.params
        return Smooth(penalty, solution, self._by_cell(solution.working_weights))

    def criterion(self, fit: Smooth, method: str, scale: float | None) -> float:
        """Return what ``method`` minimises; a scale of None is profiled out."""
        size = len(self.cell)
        deviance = fit.solution.deviance

        def misfit(value: float, df: float) -> float:
            return value / scale if scale is not None else df * np.log(max(value, 1e-12))

        if method == "reml":  # by Laplace's approximation
            total = deviance + fit.penalty.value(fit.solution.params)
            spread = fit.factor.log_determinant() - self.grid.log_determinant(fit.penalty.smoothing)
            return misfit(total, size - prod(self.grid.orders)) + spread
        if method == "gcv":
            return float(size * np.log(max(deviance, 1e-12) / max(size - fit.edf, 1e-9) ** 2))
        return float(misfit(deviance, size) + (2 if method == "aic" else np.log(size)) * fit.edf)

    def choose(self, method: str, scale: float | None) -> FloatArray:
        """Scan the range for the best smoothing, and refine it."""
        count = len(self.grid.shape)
        bounds = np.log(np.multiply(SEARCH, self.mean_deaths))

        def objective(logs: FloatArray) -> float:
            try:
                return self.criterion(self.fit(np.exp(np.atleast_1d(logs))), method, scale)
            except ConvergenceError:
                return 1e300

        scan = np.linspace(bounds[1], bounds[0], 29 if count == 1 else 11)
        values = [objective(np.full(count, value)) for value in scan]
        if min(values) == 1e300:
            self.fit(np.full(count, self.mean_deaths))  # to raise the solver's own error
        best = np.full(count, scan[np.argmin(values)])
        step = scan[0] - scan[1]
        if count == 1:
            near = np.clip([best[0] - step, best[0] + step], *bounds)
            found = optimize.minimize_scalar(objective, bounds=near, options={"xatol": 1e-6})
        else:
            # The directions may want very different amounts, and a criterion is flat at extremes.
            for along in np.eye(count, dtype=bool):
                trials = [np.where(along, value, best) for value in scan]
                best = trials[int(np.argmin([objective(trial) for trial in trials]))]
            simplex = best + np.vstack([np.zeros(count), np.eye(count)]) * np.where(
                best > bounds.mean(), -1.0, 1.0
            )
            # Beyond a bound the criterion is extended, since clipping would collapse the simplex.
            found = optimize.minimize(
                lambda x: objective(np.clip(x, *bounds)) + np.square(x - np.clip(x, *bounds)).sum(),
                best,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-4, "maxfev": 600},
            )
        if not found.success:
            raise ConvergenceError(f"The search by {method.upper()} did not settle.")
        return np.asarray(np.exp(np.clip(np.atleast_1d(found.x), *bounds)))
