"""The predictive distribution of the dynamic model: its moments, its shape and its draws."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from glmact.core.matrix import indicators
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.posterior import LinearModel, noise_variances, quadrature
from glmact.reserving.simulation import Draws


class Predictive:
    """A mixture, over the nodes of the volatilities, of forecasts of the future cells.

    At each node the total is a shifted lognormal with the linear model's mean and variance.

    Attributes
    ----------
    points, weights : array
        The nodes.
    mean : array
        Of each future cell, in row-major order.
    process, parameter : array
        Variances by origin, of the total, and then by future diagonal.
    sources : array
        The total's variance due to noise, to each block of the design, and to the volatilities.
    effects : tuple of arrays
        The mean and variance of each row of ``contrasts`` times the coefficients.
    """

    def __init__(self, model: LinearModel, mode: FloatArray, contrasts: FloatArray) -> None:
        design = model.design
        future = model.design.cells.future
        row, col = np.nonzero(future)
        origins = len(future)
        self.model = model
        self._volume = design.volume[row]
        self._terms = design.noise_terms(future)
        self._offset = self._volume * design.offset[future]
        periods, place = np.unique(design.cells.diagonals[future], return_inverse=True)
        groups = [indicators(row, origins), indicators(0 * row, 1), indicators(place, len(periods))]
        matrix = self._matrix()
        sums = np.vstack([group.T @ matrix for group in groups])
        rows = np.vstack([sums, contrasts])

        self.points, logs = quadrature(model, mode)
        coefficients = []
        variances = []
        parts = []
        for at, point in enumerate(self.points):
            fit = model.given(point)
            squares = np.square(fit.whiten(rows))
            logs[at] += fit.evidence
            coefficients.append(fit.mean)
            variances.append(squares.sum(axis=0))
            # In Cholesky order, each block adds what is lost by not knowing it as well.
            parts.append(np.bincount(design.blocks, squares[:, origins]))
        self.weights = weights = special.softmax(logs)
        noise = np.array([self._noise(point) for point in self.points])
        means = np.array(coefficients) @ rows.T
        between = weights @ (means - weights @ means) ** 2
        variance = weights @ np.array(variances) + between

        self.mean: FloatArray = matrix @ (weights @ np.array(coefficients)) + self._offset
        self.process = np.concatenate([group.T @ (weights @ noise) for group in groups])
        self.parameter: FloatArray = variance[: len(sums)]
        self.effects = (weights @ means)[len(sums) :], variance[len(sums) :]
        self.sources = np.r_[self.process[origins], weights @ np.array(parts), between[origins]]
        self._centres = means[:, origins] + self._offset.sum()
        self._errors = np.sqrt(np.sum(parts, axis=1) + noise.sum(axis=1))
        # As skew as a gamma whose mean is the size of what is outstanding, while the error is
        # small beside that; the skewness never passes 2.3, so the upper tail cannot explode.
        reach = self._volume @ design.size[col] + self._errors
        variation = 2 / 3 * self._errors / np.where(reach > 0, reach, 1.0)
        self._shapes = np.sqrt(np.log1p(np.maximum(variation, 1e-6) ** 2))

    def _matrix(self) -> FloatArray:
        design = self.model.design
        return self._volume[:, None] * design.matrix(design.cells.future)

    def _noise(self, point: FloatArray) -> FloatArray:
        return self._volume**2 * noise_variances(self.model.theta(point), *self._terms)

    def cdf(self, total: FloatArray) -> FloatArray:
        """Return the probability that the total is at most each amount."""
        if not self._errors.any():
            return np.asarray(total >= 0, dtype=float)
        shapes = self._shapes
        standard = (total[..., None] - self._centres) / self._errors
        growth = np.maximum(1 + standard * np.sqrt(np.expm1(shapes**2)), 1e-300)
        return np.asarray(special.ndtr(np.log(growth) / shapes + shapes / 2) @ self.weights)

    def bracket(self, level: float) -> tuple[float, float]:
        """Return the least and the greatest of the nodes' quantiles of the total."""
        ends = self._centres + self._errors * _skewed(special.ndtri(level), self._shapes)
        return float(ends.min()), float(ends.max())

    def sampler(self) -> Callable[[np.random.Generator, int], Draws]:
        """Return a function that draws the future cells."""
        matrix = self._matrix()
        total = matrix.sum(axis=0)

        @cache
        def node(at: int) -> tuple[Callable[[FloatArray], FloatArray], FloatArray]:
            fit = self.model.given(self.points[at])
            noise = self._noise(self.points[at])
            with_total = matrix @ fit.colour(fit.whiten(total[None]))[0] + noise
            rows = [matrix @ fit.mean + self._offset, np.sqrt(noise), with_total / with_total.sum()]
            return fit.colour, np.array(rows)

        def draw(rng: np.random.Generator, size: int) -> Draws:
            if not len(matrix):
                return Draws(np.empty((size, 0)))
            chosen = rng.choice(len(self.weights), size, p=self.weights)
            shocks = rng.standard_normal((size, len(total)))
            used, place = np.unique(chosen, return_inverse=True)
            for at in used.tolist():
                shocks[chosen == at] = node(at)[0](shocks[chosen == at].T)
            mean, noise, loading = np.stack([node(at)[1] for at in used.tolist()], axis=1)[:, place]
            errors = shocks @ matrix.T + noise * rng.standard_normal(mean.shape)
            # The total is skewed, and the cells follow by their regression on it. What is left
            # of them is independent of the total, so every mean and covariance is kept.
            normal = errors.sum(axis=1)
            error = self._errors[chosen]
            change = error * _skewed(normal / error, self._shapes[chosen]) - normal
            return Draws(mean + errors + loading * change[:, None])

        return draw


def _skewed(normal: FloatArray, shape: FloatArray) -> FloatArray:
    """Map standard normal values to a lognormal's, standardised to mean 0 and variance 1."""
    return np.asarray(np.expm1(shape * normal - shape**2 / 2) / np.sqrt(np.expm1(shape**2)))
