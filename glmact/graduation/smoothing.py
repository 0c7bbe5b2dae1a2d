"""Whittaker-Henderson smoothing of log mu on a grid, by banded linear algebra."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, sparse
from statsmodels.genmod import families

from glmact.core.errors import ConvergenceError
from glmact.core.matrix import scale_rows
from glmact.core.solver import Solution, irls
from glmact.core.types import FloatArray, Matrix
from glmact.graduation.banded import BandFactor, BorderedFactor
from glmact.graduation.grid import Grid, Placement, Roughness

#: The range searched, as multiples of the mean deaths in a cell.
SEARCH = (1e-5, 1e9)


@dataclass(frozen=True, eq=False)
class Penalty:
    """The grid's roughness, and a ridge of ``precisions`` on any effects that follow its cells."""

    roughness: Roughness
    precisions: FloatArray

    def value(self, params: FloatArray) -> float:
        cells, effects = np.split(params, [self.roughness.grid.size])
        return self.roughness.value(cells) + float(self.precisions @ effects**2)

    def gradient(self, params: FloatArray) -> FloatArray:
        cells, effects = np.split(params, [self.roughness.grid.size])
        return np.concatenate([self.roughness.gradient(cells), self.precisions * effects])

    def curvature(self, params: FloatArray) -> Matrix:
        ridge = sparse.diags_array(self.precisions)
        return sparse.block_diag([self.roughness.curvature(params), ridge])

    def log_determinant(self) -> float:
        own = self.roughness.grid.log_determinant(self.roughness.smoothing)
        return own + float(np.log(self.precisions).sum())


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fit at given smoothing. The solution's parameters are the cells' log mu, then effects."""

    penalty: Penalty
    solution: Solution
    smoother: "Smoother"

    _row_data = ("smoother",)

    @property
    def grid(self) -> Grid:
        return self.penalty.roughness.grid

    @property
    def factor(self) -> BorderedFactor:
        assert isinstance(self.solution.factor, BorderedFactor)
        return self.solution.factor

    def variances(self, placement: Placement, design: Matrix) -> FloatArray:
        """Return the variance of log mu, at unit scale, in rows with a place and a whole design."""
        own = placement.variances(self.factor.band.inverse_band)
        return np.asarray(own + np.square(design @ self.factor.border_root).sum(axis=1))

    @cached_property
    def edf(self) -> float:
        variances = self.variances(self.smoother.placement, self.smoother.design)
        return float(variances @ self.solution.working_weights)

    def reml(self, scale: float | None) -> float:
        """Return minus twice the log of Laplace's marginal likelihood; None profiles the scale."""
        total = self.solution.deviance + self.penalty.value(self.solution.params)
        spare = len(self.solution.mean) - self.grid.unpenalised
        spread = self.factor.log_determinant() - self.penalty.log_determinant()
        if scale is None:
            return float(spare * np.log(max(total, 1e-12)) + spread)
        return float(total / scale + spare * np.log(scale) + spread)


class Smoother:
    """Penalised Poisson regression of crude rates on the grid, and on any further ``effects``."""

    def __init__(
        self,
        placement: Placement,
        crude: FloatArray,
        weights: FloatArray,
        maxiter: int,
        effects: Matrix | None = None,
    ) -> None:
        self.placement = placement
        self.crude = crude
        self.weights = weights
        self.maxiter = maxiter
        self.effects = sparse.csr_array((len(crude), 0)) if effects is None else effects
        self.design = placement.matrix
        if effects is not None:
            self.design = sparse.csr_array(sparse.hstack([placement.matrix, effects]))
        self.mean_deaths = float(crude @ weights) / placement.size
        self._start: FloatArray | None = None

    def _factor(
        self, band: FloatArray, precisions: FloatArray, working: FloatArray
    ) -> BorderedFactor:
        own = BandFactor(self.placement.add_information(band, working))
        if not len(precisions):
            return BorderedFactor(own, np.zeros((self.placement.size, 0)), np.zeros((0, 0)))
        weighted = scale_rows(self.effects, working)
        corner = (self.effects.T @ weighted).toarray() + np.diag(precisions)
        return BorderedFactor(own, self.placement.matrix.T @ weighted, corner)

    def fit(self, penalty: Penalty, *, rough: bool = False) -> Smooth:
        """Minimise the deviance plus the penalty, starting from the last fit.

        A ``rough`` fit, for a search, keeps each factor for several steps and stops sooner.
        """
        band = penalty.roughness.grid.band(penalty.roughness.smoothing)
        if self._start is None:
            deaths = self.crude * self.weights + 0.1
            target = self.design.T @ (deaths * np.log(deaths / self.weights))
            try:
                self._start = self._factor(band, penalty.precisions, deaths).solve(target)
            except np.linalg.LinAlgError:
                raise ConvergenceError("The cells with exposure determine no fit.") from None
        steps = itertools.count()
        factors: list[BorderedFactor] = []

        def factorize(working: FloatArray, _: FloatArray) -> BorderedFactor:
            if not rough or next(steps) % 6 == 0:
                factors[:] = [self._factor(band, penalty.precisions, working)]
            return factors[0]

        solution = irls(
            self.design,
            self.crude,
            families.Poisson(),
            weights=self.weights,
            penalty=penalty,
            start=self._start,
            factorize=factorize,
            max_iter=self.maxiter,
            tolerance=1e-5 if rough else 1e-8,
        )
        self._start = solution.params
        return Smooth(penalty, solution, self)

    def fit_plain(self, grid: Grid, smoothing: FloatArray) -> Smooth:
        """Fit the grid alone, with one smoothing along each direction."""
        return self.fit(Penalty(Roughness(grid, smoothing), np.zeros(0)))

    def criterion(self, fit: Smooth, method: str, scale: float | None) -> float:
        """Return what ``method`` minimises; a scale of None is profiled out."""
        if method == "reml":
            return fit.reml(scale)
        size = len(self.crude)
        deviance = max(fit.solution.deviance, 1e-12)
        if method == "gcv":
            return float(size * np.log(deviance / max(size - fit.edf, 1e-9) ** 2))
        misfit = size * np.log(deviance) if scale is None else deviance / scale
        return float(misfit + (2 if method == "aic" else np.log(size)) * fit.edf)

    def choose(self, grid: Grid, method: str, scale: float | None) -> FloatArray:
        """Scan the range for the best smoothing, and refine it."""
        count = len(grid.shape)
        bounds = np.log(np.multiply(SEARCH, self.mean_deaths))

        def objective(logs: FloatArray) -> float:
            try:
                fit = self.fit_plain(grid, np.exp(np.atleast_1d(logs)))
                return self.criterion(fit, method, scale)
            except ConvergenceError:
                return 1e300

        scan = np.linspace(bounds[1], bounds[0], 29 if count == 1 else 11)
        values = [objective(np.full(count, value)) for value in scan]
        if min(values) == 1e300:
            self.fit_plain(
                grid, np.full(count, self.mean_deaths)
            )  # to raise the solver's own error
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
