"""The responses' log-likelihood given the effects, and its derivatives in the linear predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmact.core.adapter import unit_deviances
from glmact.core.solver import observed_information, row_scores
from glmact.core.types import FloatArray
from glmact.families.density import log_densities
from glmact.families.traits import has_log_link, has_unit_scale, variance_power
from glmact.regression.fitting import Fit


@dataclass(frozen=True, eq=False)
class Responses:
    """Responses of any family; ``weights`` are divided by the residual dispersions."""

    family: families.Family
    response: FloatArray
    weights: FloatArray

    def loss(self, linear: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each row's half deviance, but for a constant, and its score.

        ``linear`` may hold several predictors for each row, with the rows last.
        """
        response, weights, linear = np.broadcast_arrays(self.response, self.weights, linear)
        flat = response.ravel(), weights.ravel(), linear.ravel()
        deviance = unit_deviances(self.family, flat[0], self.family.link.inverse(flat[2]))
        score = row_scores(self.family, *flat)[0]
        return weights * deviance.reshape(linear.shape) / 2, score.reshape(linear.shape)

    def information(self, linear: FloatArray) -> FloatArray:
        """Return each row's observed information."""
        return observed_information(self.family, self.response, self.weights, linear)

    def skew(self, linear: FloatArray) -> FloatArray:
        """Return the derivative of `information`."""
        step = 1e-4 * (np.abs(linear).min() or 1.0) if hasattr(self.family.link, "power") else 1e-4
        return (self.information(linear + step) - self.information(linear - step)) / (2 * step)


class Counts(Responses):
    """Poisson responses under the log link."""

    def loss(self, linear: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(linear)
        return self.weights * (mean - self.response * linear), self.weights * (self.response - mean)

    def information(self, linear: FloatArray) -> FloatArray:
        return np.asarray(self.weights * np.exp(linear))

    def skew(self, linear: FloatArray) -> FloatArray:
        return self.information(linear)


class Proportions(Responses):
    """Binomial responses under the logit link."""

    def loss(self, linear: FloatArray) -> tuple[FloatArray, FloatArray]:
        cumulant = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        score = self.response - np.exp(linear - cumulant)
        return self.weights * (cumulant - self.response * linear), self.weights * score

    def information(self, linear: FloatArray) -> FloatArray:
        return np.asarray(self.weights * special.expit(linear) * special.expit(-linear))

    def skew(self, linear: FloatArray) -> FloatArray:
        return np.asarray(-self.information(linear) * np.tanh(linear / 2))


def exponential_ratio(rate: float, x: FloatArray) -> FloatArray:
    """Return ``(exp(rate * x) - 1) / rate``, which is x at a rate of zero."""
    return np.expm1(rate * x) / rate if rate else x


class PowerSums(Responses):
    """Responses whose variance is a power of the mean, under the log link; the loss is 0 at 0."""

    def _parts(self, linear: FloatArray, order: int) -> FloatArray:
        """Return the loss's derivative of an order above zero."""
        power = variance_power(self.family)
        assert power is not None
        expected = (2 - power) ** (order - 1) * np.exp((2 - power) * linear)
        observed = (1 - power) ** (order - 1) * np.exp((1 - power) * linear)
        return np.asarray(self.weights * (expected - self.response * observed))

    def loss(self, linear: FloatArray) -> tuple[FloatArray, FloatArray]:
        power = variance_power(self.family)
        assert power is not None
        expected = exponential_ratio(2 - power, linear)
        observed = self.response * exponential_ratio(1 - power, linear)
        return self.weights * (expected - observed), -self._parts(linear, 1)

    def information(self, linear: FloatArray) -> FloatArray:
        return self._parts(linear, 2)

    def skew(self, linear: FloatArray) -> FloatArray:
        return self._parts(linear, 3)


def responses(data: Fit, scales: FloatArray) -> Responses:
    """Return the fitted rows' responses, in closed form where the link is canonical."""
    family = data.family
    kind = Responses
    if isinstance(family, families.Poisson) and has_log_link(family):
        kind = Counts
    elif isinstance(family, families.Binomial) and type(family.link) is links.Logit:
        kind = Proportions
    return kind(family, data.response, data.weights / scales)


def constants(data: Fit, scales: FloatArray) -> FloatArray:
    """Return what each row adds to twice its loss to make minus twice its log density."""
    mean = data.solution.mean
    if not has_unit_scale(data.family):  # beside the response, a small scale loses no digits
        mean = np.where(data.response > 0, data.response, mean)
    loss = responses(data, scales).loss(data.family.link(mean))[0]
    density = log_densities(data.family, data.response, mean, data.weights, scales)
    return np.asarray(-2 * (density + loss))
