"""Errors by the delta method, for a forecast with a known gradient and independent cells."""

import numpy as np
from scipy import sparse

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError
from glmact.core.matrix import indicators
from glmact.core.simulation import signed_gamma
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle


def covariance_root(covariance: FloatArray) -> FloatArray:
    """Return the symmetric root of a covariance that may be singular and of mixed scales."""
    errors = np.sqrt(np.diag(covariance))
    unit = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.asarray(errors[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def one_each(values: FloatArray, parameter: IntArray, count: int) -> sparse.csr_array:
    """Return the gradient of cells that each depend on one of ``count`` parameters."""
    return sparse.csr_array((values, (np.arange(len(values)), parameter)), (len(values), count))


def spread_over(shares: FloatArray, future: BoolArray) -> FloatArray:
    """Return the part of what each origin has left that falls in each of its future cells."""
    # By size, since a pattern that rises and falls can have next to nothing left on balance.
    weights = future * np.where(np.abs(shares) > 1e-12, np.abs(shares), 0.0)
    next_cell = future & (future.cumsum(axis=1) == 1)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, next_cell)
    return np.asarray(weights / np.where(weights.any(axis=1), weights.sum(axis=1), 1.0)[:, None])


class DeltaResult(ReserveResult):
    """A result whose future increments are over-dispersed Poisson about uncertain means."""

    #: Whether a mean's error is in proportion to it, so that simulated means keep their sign.
    _errors_are_relative = True

    def _set_moments(
        self,
        triangle: Triangle,
        increments: FloatArray,
        process: FloatArray,
        gradient: sparse.csr_array,
        covariance: FloatArray,
        error_gaps: list[str],
    ) -> None:
        """Store a forecast and the grid of its cells' ``process`` variances.

        ``gradient`` has a row for each future cell, in row-major order, and a column for each of
        the parameters, which have the given ``covariance``.
        """
        future = triangle.future(increments.shape[1])
        self._cell_variances = process[future]
        self._cell_gradient = gradient
        self._parameter_covariance = covariance
        row = np.nonzero(future)[0]
        by_origin = self._variances_of(row, len(future))
        in_total = self._variances_of(0 * row, 1)
        variances = np.hstack([by_origin, in_total])
        self._set_forecast(triangle, increments, variances[0], variances[1], error_gaps)

    def _variances_of(self, group: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
        """Return the process and parameter variances of each group of future cells."""
        process = np.bincount(group, self._cell_variances, count).astype(float)
        gradient = sparse.csr_array(indicators(group, count).T @ self._cell_gradient).toarray()
        with np.errstate(all="ignore"):  # an overflow is refused by name
            parameter = ((gradient @ self._parameter_covariance) * gradient).sum(axis=1)
        return process, np.maximum(parameter, 0.0)

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self.projection.calendar_periods
        return self._variances_of(place, len(periods))

    def _process_sizes(self) -> FloatArray:
        """Return the mean of the gamma variate that gives each future cell its process error."""
        return np.abs(self.projection.increments[self.projection.future])

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        if method == "bootstrap":
            raise GlmactError(f"{self._title()} resamples no residuals. Use method='parametric'.")
        means = self.projection.increments[self.projection.future]
        root = covariance_root(self._parameter_covariance)
        gradient = self._cell_gradient
        sizes = self._process_sizes()
        spread = np.sqrt(np.square(gradient @ root).sum(axis=1))
        log_spread = np.sqrt(np.log1p((spread / np.where(means != 0, means, np.inf)) ** 2))
        unit = np.sign(means) * log_spread / np.where(spread > 0, spread, 1.0)

        def draw(rng: np.random.Generator, size: int) -> Draws:
            errors = (gradient @ (root @ rng.standard_normal((len(root), size)))).T
            if self._errors_are_relative:
                growth = np.exp(unit * errors - log_spread**2 / 2)
                return Draws(signed_gamma(rng, means * growth, self._cell_variances * growth))
            shocks = signed_gamma(rng, np.broadcast_to(sizes, errors.shape), self._cell_variances)
            return Draws(means + errors + shocks - sizes)

        law = "lognormal" if self._errors_are_relative else "normal"
        return Sampler(f"{law} means, with the delta method's errors; gamma process error", draw)
