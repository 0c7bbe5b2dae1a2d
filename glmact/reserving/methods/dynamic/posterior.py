"""The posterior of the dynamic model.

Given the volatilities the model is linear and normal, so the effects integrate out exactly.
The volatilities are then integrated on quasi-random nodes, placed by Laplace's approximation and
weighted by the exact posterior. Nothing is random.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg, special, stats

from glmact.core.errors import ConvergenceError
from glmact.core.likelihood import hessian_by_differences
from glmact.core.progress import track
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.cells import Cells
from glmact.reserving.methods.dynamic.design import Design, first_guess
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.methods.dynamic.profiles import first_level

#: With many observations the posterior is nearly normal, and each node costs more.
_NODES = 128
_FEWER_NODES = 64
_MANY_OBSERVATIONS = 1000
#: The levels have converged when none would move by more than this.
TOLERANCE = 1e-3
#: The volatilities can jump between two modes for ever, so they are held after the free passes.
_FREE_PASSES = 12
_PASSES = 300
#: How far the log levels may go from the first guess: freely, and once they have run away.
_FAR = 4.0
_NEAR = 0.5
#: The search for the mode, in prior standard deviations. The nodes only need to be near it,
#: since their weights are exact.
_SEARCH_STEPS = 200
_HALVINGS = 12
_LONGEST_STEP = 2.0
_NEAR_MODE = 0.02
#: Without an exposure the level must also follow the growth of the business.
_LEVEL_WITHOUT_EXPOSURE = 3.0
_ADVICE = "Look for a cell or an exposure in the wrong units, or use ChainLadder."


@contextmanager
def computable() -> Iterator[None]:
    """Turn an overflow or a singular matrix into an error that says what to look for."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError):
        raise ConvergenceError(
            "DynamicReserve cannot be computed: the amounts differ by too many orders of "
            f"magnitude. {_ADVICE}"
        ) from None


@dataclass(frozen=True, eq=False)
class Conditional:
    """The normal posterior of the coefficients, given the volatilities at ``point``.

    The coefficients are ``scales * unit``, and ``factor`` is the lower Cholesky factor of the
    precision of ``unit``. ``evidence`` is the log restricted likelihood, less a constant.
    """

    point: FloatArray
    scales: FloatArray
    unit: FloatArray
    factor: FloatArray
    residuals: FloatArray
    noise: FloatArray
    evidence: float

    @property
    def mean(self) -> FloatArray:
        return self.scales * self.unit

    @property
    def log_posterior(self) -> float:
        return self.evidence - float(self.point @ self.point) / 2

    def squares(self) -> FloatArray:
        """Return the expected square of each of ``unit``."""
        return np.asarray(self.unit**2 + np.square(self.root()).sum(axis=0))

    def root(self) -> FloatArray:
        """Return R such that ``R.T @ R`` is the covariance of ``unit``."""
        return np.asarray(linalg.lapack.dtrtri(self.factor, lower=True)[0])


class LinearModel:
    """A design's observations with a prior. A ``point`` is the volatilities in prior units."""

    def __init__(self, design: Design, prior: DynamicPrior) -> None:
        self.names = design.names
        self.columns = design.columns
        self.uses_exposure = design.cells.uses_exposure
        self.matrix, self.response, self.noise = design.observations()
        self.is_random = design.columns != "pattern"
        #: Marks the volatility that scales each coefficient, if one does.
        self.owners = 1.0 * (design.columns[:, None] == np.array(design.names))
        self.centre, self.spread = self._moments(prior)

    def _moments(self, prior: DynamicPrior) -> tuple[FloatArray, FloatArray]:
        if not self.uses_exposure:
            prior = replace(prior, level=min(_LEVEL_WITHOUT_EXPOSURE * prior.level, 10))
        return prior.moments(self.names)

    def with_prior(self, prior: DynamicPrior) -> "LinearModel":
        """Return the same observations with another prior."""
        other = copy(self)
        other.centre, other.spread = self._moments(prior)
        return other

    def theta(self, point: FloatArray) -> FloatArray:
        """Return the logs of the standard deviations, and the powers."""
        return self.centre + self.spread * point

    def given(self, point: FloatArray) -> Conditional:
        """Solve for the coefficients at some volatilities."""
        theta = self.theta(point)
        scales = np.exp(self.owners @ theta)
        noise = self.noise.variances(theta)
        root = np.sqrt(noise)
        weighted = self.matrix / root[:, None]
        precision = (weighted.T @ weighted) * scales * scales[:, None]
        precision.flat[:: len(scales) + 1] += self.is_random
        factor, failed = linalg.lapack.dpotrf(precision, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The precision is singular.")
        response = self.response / root
        unit = linalg.lapack.dpotrs(factor, scales * (response @ weighted), lower=True)[0]
        residuals = response - weighted @ (scales * unit)
        misfit = residuals @ residuals + unit**2 @ self.is_random
        evidence = -misfit / 2 - np.log(root).sum() - np.log(factor.diagonal()).sum()
        return Conditional(point, scales, unit, factor, residuals, noise, float(evidence))

    def leverage(self, fit: Conditional, root: FloatArray) -> FloatArray:
        """Return each observation's weight in its own fitted value, given the fit's root."""
        return np.asarray(np.square(self.matrix @ (root * fit.scales).T).sum(axis=1) / fit.noise)

    def score(self, fit: Conditional) -> tuple[FloatArray, FloatArray]:
        """Return the slope of the log posterior of the volatilities, and a rough curvature.

        A shock counts as one more observation, of zero. The curvature is the average of the
        observed and expected information, as if residuals were uncorrelated.
        """
        root = fit.root()
        above_floor = 1 - self.noise.floors / fit.noise
        rows = self.spread * np.vstack([self.noise.rows * above_floor[:, None], self.owners])
        squares = np.concatenate([fit.residuals, fit.unit]) ** 2
        free = 1 - np.concatenate([self.leverage(fit, root), np.square(root).sum(axis=0)])
        curvature = rows.T * np.abs(free * (free + squares)) @ rows
        return (squares - free) @ rows - fit.point, curvature + np.eye(len(fit.point))

    def mode(self, start: FloatArray) -> Conditional:
        """Return the fit at the most probable volatilities, found by scoring."""
        fit = self.given(start)
        for _ in range(_SEARCH_STEPS):
            slope, curvature = self.score(fit)
            step = np.linalg.solve(curvature, slope)
            if step @ slope < _NEAR_MODE**2:
                return fit
            better = self._climb(fit, step / max(np.abs(step).max() / _LONGEST_STEP, 1.0))
            if better is None:  # rounding hides any further gain
                break
            fit = better
        if not step @ slope < 1:
            raise ConvergenceError(f"DynamicReserve's volatilities did not converge. {_ADVICE}")
        return fit

    def _climb(self, fit: Conditional, step: FloatArray) -> Conditional | None:
        for halvings in range(_HALVINGS):
            with suppress(np.linalg.LinAlgError):  # so far out that it is singular in rounding
                trial = self.given(fit.point + step / 2**halvings)
                if trial.log_posterior > fit.log_posterior:
                    return trial
        return None

    def covariance(self, mode: Conditional) -> FloatArray:
        """Return the covariance of Laplace's approximation, at most twice the prior's."""

        def gradient(point: FloatArray) -> FloatArray:
            return -self.score(self.given(point))[0]

        hessian = hessian_by_differences(gradient, mode.point, -self.score(mode)[0], 0.02)
        values, vectors = np.linalg.eigh(hessian)
        return np.asarray(vectors / np.maximum(values, 0.5) @ vectors.T)


@dataclass(frozen=True, eq=False)
class Approximation:
    """The model made linear about its own levels, and its fit at the likeliest volatilities.

    ``is_held`` says that the design is about levels that were held back, and not the estimates.
    """

    design: Design
    model: LinearModel
    mode: Conditional
    is_held: bool


def approximate(cells: Cells, prior: DynamicPrior) -> Approximation:
    """Iterate the levels and the volatilities until they settle.

    In an erratic triangle the levels can run away, one origin's explaining a large payment while
    the pattern shrinks to match. They are then held near the first guess, and the model says so.
    """
    with suppress(ConvergenceError, FloatingPointError, np.linalg.LinAlgError):
        found = _iterate(cells, prior, _FAR)
        if not found.is_held:
            return found
    return _iterate(cells, prior, _NEAR)


def _iterate(cells: Cells, prior: DynamicPrior, reach: float) -> Approximation:
    """Take Gauss-Newton steps until the levels settle, within ``reach`` of the first guess."""
    first = first_level(cells)
    design = Design(cells, first_guess(cells, first))
    model = LinearModel(design, prior)
    fit = model.mode(np.zeros(len(design.names)))
    stride = 1.0
    last = np.zeros(len(first) + 2)
    for done in track(iter(range(_PASSES)), "Fitting", progress_for(cells)):
        target = design.level(fit.mean)
        # Only the levels' differences matter, so the bounds share their centre.
        centre = first + np.average(target - first, weights=cells.observed.sum(axis=1))
        step = np.clip(target, centre - reach, centre + reach) - design.guess.level
        change = np.concatenate([step, design.trust(fit.mean) - design.guess.trust])
        if done and np.abs(change).max() < TOLERANCE:
            mode = fit if done <= _FREE_PASSES else model.mode(fit.point)
            return Approximation(design, model, mode, bool(np.abs(target - centre).max() > reach))
        # Steps are shortened when one undoes the last.
        stride = stride / 2 if change @ last < -0.3 * (last @ last) else min(1.1 * stride, 1.0)
        last = change
        jumps = design.jumps(fit.squares()) if done < _FREE_PASSES else design.guess.jumps
        guess = design.moved(fit.mean, stride * np.clip(step, -0.7, 0.7), stride, jumps)
        design = Design(cells, guess)
        model = LinearModel(design, prior)
        fit = model.mode(fit.point) if done < _FREE_PASSES else model.given(fit.point)
    raise ConvergenceError(f"The levels of DynamicReserve did not converge. {_ADVICE}")


def progress_for(cells: Cells) -> bool | None:
    """Return whether to show progress: only a large triangle can take long enough."""
    return None if cells.observed.sum() > _MANY_OBSERVATIONS else False


@cache
def _standard_nodes(count: int, dimensions: int) -> FloatArray:
    """Return Sobol points with their mirror images, with exactly the normal's covariance."""
    half = count // 2
    nodes = special.ndtri(stats.qmc.Sobol(dimensions, scramble=False).random(half) + 0.25 / half)
    nodes = np.vstack([nodes, -nodes])
    return np.asarray(nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / count)).T)


def quadrature(model: LinearModel, mode: Conditional) -> tuple[FloatArray, FloatArray]:
    """Return points, and what to add to each one's log posterior to have its log weight."""
    count = _FEWER_NODES if len(model.response) > _MANY_OBSERVATIONS else _NODES
    nodes = _standard_nodes(count, len(mode.point))
    points = mode.point + nodes @ np.linalg.cholesky(model.covariance(mode)).T
    return points, (nodes**2).sum(axis=1) / 2
