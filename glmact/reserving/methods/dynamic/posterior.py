"""The posterior of the dynamic model.

Given the six volatilities the model is linear and normal, so the effects integrate out exactly.
The volatilities are then integrated on quasi-random nodes, placed by Laplace's approximation and
weighted by the exact posterior. Nothing is random.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, special, stats

from glmact.core.errors import ConvergenceError
from glmact.core.likelihood import hessian_by_differences, minimise
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.design import Cells, Design, first_level, linearise
from glmact.reserving.methods.dynamic.prior import EFFECTS, NAMES, DynamicPrior

NODES = 128
#: The levels have converged when none would move by more than this.
TOLERANCE = 1e-3
#: The volatilities can jump between two modes for ever, so they are held after the free passes.
_FREE_PASSES = 12
_PASSES = 300
#: How far the log levels may go from the first guess: freely, and once they have run away.
_FAR = 4.0
_NEAR = 0.5
_MAXITER = 200
_REACH = 25.0


@dataclass(frozen=True, eq=False)
class Conditional:
    """The normal posterior of the coefficients, given the volatilities.

    The coefficients are ``scales * unit``, and ``factor`` is the lower Cholesky factor of the
    precision of ``unit``. ``evidence`` is the log restricted likelihood, less a constant.
    """

    scales: FloatArray
    unit: FloatArray
    factor: FloatArray
    residuals: FloatArray
    noise: FloatArray
    evidence: float

    @property
    def mean(self) -> FloatArray:
        return self.scales * self.unit

    def whiten(self, rows: FloatArray) -> FloatArray:
        """Return a column for each linear combination, whose squares sum to its variance."""
        scaled = (rows * self.scales).T
        return np.asarray(linalg.lapack.dtrtrs(self.factor, scaled, lower=True)[0])

    def colour(self, shocks: FloatArray) -> FloatArray:
        """Turn columns of independent unit shocks into rows of errors in the coefficients."""
        errors = linalg.lapack.dtrtrs(self.factor, shocks, lower=True, trans=1)[0]
        return np.asarray(errors.T * self.scales)


def noise_variances(
    theta: FloatArray, sizes: FloatArray, multipliers: FloatArray, floors: FloatArray
) -> FloatArray:
    """Return the variances of cells' shares, from the terms that `Design.noise_terms` gives."""
    return np.asarray(multipliers * np.exp(2 * (theta[-2] + theta[-1] * sizes)) + floors)


class LinearModel:
    """A design with its data and prior. A ``point`` is the volatilities in prior units."""

    def __init__(self, design: Design, prior: DynamicPrior) -> None:
        cells = design.cells
        self.design = design
        (self.centre, self.spread) = prior.moments()
        self.matrix = design.matrix(cells.observed)
        self.terms = design.noise_terms(cells.observed)
        self.response = (cells.increments / design.volume[:, None] - design.offset)[cells.observed]
        self.random = design.blocks > 0
        #: Whether the design is about levels that were held back, and not about the estimates.
        self.is_held = False

    def theta(self, point: FloatArray) -> FloatArray:
        """Return the logs of the five standard deviations, and the power."""
        return self.centre + self.spread * point

    def given(self, point: FloatArray) -> Conditional:
        """Solve for the coefficients at some volatilities."""
        theta = self.theta(point)
        scales = np.exp(np.concatenate([[0.0], theta[: len(EFFECTS)]]))[self.design.blocks]
        noise = noise_variances(theta, *self.terms)
        root = np.sqrt(noise)
        weighted = self.matrix * scales / root[:, None]
        precision = weighted.T @ weighted
        precision.flat[:: len(scales) + 1] += self.random
        factor = np.linalg.cholesky(precision)
        unit = linalg.lapack.dpotrs(factor, (self.response / root) @ weighted, lower=True)[0]
        residuals = self.response / root - weighted @ unit
        misfit = residuals @ residuals + unit[self.random] @ unit[self.random]
        evidence = -misfit / 2 - np.log(root).sum() - np.log(factor.diagonal()).sum()
        return Conditional(scales, unit, factor, residuals, noise, float(evidence))

    def leverage(self, fit: Conditional) -> FloatArray:
        """Return each observed cell's weight in its own fitted value."""
        return np.asarray(np.square(fit.whiten(self.matrix)).sum(axis=0) / fit.noise)

    def objective(self, point: FloatArray) -> tuple[float, FloatArray]:
        """Return minus the log posterior of the volatilities, and its gradient."""
        try:
            fit = self.given(point)
        except np.linalg.LinAlgError:  # so far out that the precision is singular in rounding
            return 1e12 * (1 + float(point @ point)), 2e12 * point
        inverse = linalg.lapack.dtrtri(fit.factor, lower=True)[0]
        effects = np.bincount(self.design.blocks, fit.unit**2 + (inverse**2).sum(axis=0) - 1)[1:]
        above_floor = 1 - self.terms[2] / fit.noise
        cells = (fit.residuals**2 + self.leverage(fit) - 1) * above_floor
        slope = np.concatenate([effects, [cells.sum(), cells @ self.terms[0]]])
        return float(point @ point / 2 - fit.evidence), point - self.spread * slope

    def mode(self, start: FloatArray) -> FloatArray:
        """Return the most probable volatilities."""
        bounds = [(-_REACH, _REACH)] * len(start)
        found = minimise(self.objective, start, bounds, maxiter=_MAXITER, gtol=1e-4, ftol=1e-12)
        # The nodes only need to be near the mode, since their weights are exact.
        if not np.abs(found.jac).max() < 0.05 * np.sqrt(len(self.response)):
            raise ConvergenceError(
                "The volatilities of DynamicReserve did not converge. Look for a cell or an "
                "exposure in the wrong units, or use ChainLadder."
            )
        return np.asarray(found.x)

    def covariance(self, mode: FloatArray) -> FloatArray:
        """Return the covariance of Laplace's approximation, at most twice the prior's."""
        slope = self.objective(mode)[1]
        hessian = hessian_by_differences(lambda at: self.objective(at)[1], mode, slope, 0.02)
        values, vectors = np.linalg.eigh(hessian)
        return np.asarray(vectors / np.maximum(values, 0.5) @ vectors.T)


def approximate(cells: Cells, prior: DynamicPrior) -> tuple[LinearModel, FloatArray]:
    """Return the model made linear about its own levels, and the mode of its volatilities.

    In an erratic triangle the levels can run away, one origin's explaining a large payment while
    the pattern shrinks to match. They are then held near the first guess, and the model says so.
    """
    with suppress(ConvergenceError, FloatingPointError, np.linalg.LinAlgError):
        model, mode = _iterate(cells, prior, _FAR)
        if not model.is_held:
            return model, mode
    return _iterate(cells, prior, _NEAR)


def _iterate(cells: Cells, prior: DynamicPrior, reach: float) -> tuple[LinearModel, FloatArray]:
    """Take Gauss-Newton steps until the levels settle, within ``reach`` of the first guess."""
    guess = first_level(cells)
    model = LinearModel(linearise(cells, guess), prior)
    mode = model.mode(np.zeros(len(NAMES)))
    stride = 1.0
    last = np.zeros(len(cells.exposure))
    for done in range(_PASSES):
        design = model.design
        mean = model.given(mode).mean
        is_level = design.blocks == 1
        target = cells.paths["level"] @ mean[is_level]
        # Only the levels' differences matter, so the bounds share their centre.
        centre = guess + np.average(target - guess, weights=cells.observed.sum(axis=1))
        step = np.clip(target, centre - reach, centre + reach) - design.level
        if done and np.abs(step).max() < TOLERANCE:
            model.is_held = bool(np.abs(target - centre).max() > reach)
            return model, mode if done <= _FREE_PASSES else model.mode(mode)
        # Steps are shortened when one undoes the last.
        stride = stride / 2 if step @ last < -0.3 * (last @ last) else min(1.1 * stride, 1.0)
        last = step
        step = stride * np.clip(step, -0.7, 0.7)
        shares = design.matrix(np.ones_like(cells.future)) @ np.where(is_level, 0.0, mean)
        shares = design.shares + stride * (shares.reshape(design.shares.shape) - design.shares)
        amounts = shares * (design.volume * np.exp(step))[:, None]
        model = LinearModel(linearise(cells, design.level + step, amounts), prior)
        if done < _FREE_PASSES:
            mode = model.mode(mode)
    raise ConvergenceError(
        "The levels of DynamicReserve did not converge. Look for a cell or an exposure in the "
        "wrong units, or use ChainLadder."
    )


@cache
def _standard_nodes() -> FloatArray:
    """Return Sobol points with their mirror images, with exactly the normal's covariance."""
    half = NODES // 2
    nodes = special.ndtri(stats.qmc.Sobol(len(NAMES), scramble=False).random(half) + 0.25 / half)
    nodes = np.vstack([nodes, -nodes])
    return np.asarray(nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / NODES)).T)


def quadrature(model: LinearModel, mode: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return points, and what to add to each one's evidence to have its log weight."""
    nodes = _standard_nodes()
    points = mode + nodes @ np.linalg.cholesky(model.covariance(mode)).T
    return points, ((nodes**2).sum(axis=1) - (points**2).sum(axis=1)) / 2
