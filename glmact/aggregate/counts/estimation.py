"""Moment and maximum-likelihood estimates of the count laws, from a table of frequencies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmact.aggregate.counts.bivariate import (
    BivariateGeneralisedPoisson,
    BivariateLaw,
    BivariatePoisson,
    BivariatePoissonGamma,
    BivariatePoissonInverseGaussian,
)
from glmact.core.errors import ConvergenceError, GlmactError
from glmact.core.likelihood import minimise, observed_information
from glmact.core.types import BoolArray, FloatArray, IntArray

_FLOOR = 1e-10
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Cells:
    """The pairs that were seen, and how often."""

    x: IntArray
    y: IntArray
    weights: FloatArray

    def features(self) -> FloatArray:
        """Return x, y, x^2, y^2, xy and x^2 y, whose means the moment estimates use."""
        x = self.x.astype(float)
        y = self.y.astype(float)
        return np.array([x, y, x * x, y * y, x * y, x * x * y])

    def raw_moments(self) -> FloatArray:
        return np.asarray(self.features() @ self.weights / self.weights.sum())


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fitted law. ``free`` marks the parameters that are not at a limit of their range."""

    law: BivariateLaw
    free: BoolArray
    covariance: FloatArray


def central(raw: Any) -> tuple[Any, ...]:
    """Return the two means and variances, the covariance, and the moment of order (2, 1)."""
    x, y, xx, yy, xy, xxy = raw
    return x, y, xx - x * x, yy - y * y, xy - x * y, xxy - 2 * x * xy - xx * y + 2 * x * x * y


def _infeasible(reason: str) -> GlmactError:
    return GlmactError(
        f"No such law has these moments: {reason}. Fit by maximum likelihood, with method='ml'."
    )


def _matched(mean: Any, variance: Any, name: str) -> list[Any]:
    """Return the generalised Poisson rate and theta with this mean and variance."""
    if not (mean.real > 0 and variance.real > 0):
        raise _infeasible(
            f"{name} would have mean {mean.real:.4g} and variance {variance.real:.4g}"
        )
    m = np.sqrt(variance / mean)
    if (1 - 1 / m).real <= max(-1, -(mean / m).real):
        raise _infeasible(f"{name} would have theta {(1 - 1 / m).real:.4g}, which is too low")
    return [mean / m, 1 - 1 / m]


class Family:
    """How a law is estimated; this one is Vernic's.

    The search runs in working coordinates, whose range is a box.
    """

    title = "Bivariate generalised Poisson"
    low = np.array([_FLOOR, 0.0] * 3)
    high = np.array([np.inf, 0.999] * 3)

    def build(self, params: FloatArray) -> BivariateLaw:
        return BivariateGeneralisedPoisson(*params)

    def by_moments(self, raw: Any) -> list[Any]:
        """Solve Vernic's (3.2); the moments may be complex, for exact derivatives."""
        x, y, x_variance, y_variance, covariance, third = central(raw)
        if not covariance.real > 1e-14:
            raise _infeasible(f"the covariance is {covariance.real:.4g}, and must be positive")
        if (third / covariance).real < -1 / 3:
            raise _infeasible("the moment of order (2, 1) is below minus a third of the covariance")
        shared = covariance / ((1 + np.sqrt(1 + 3 * third / covariance)) / 3) ** 2
        return [
            *_matched(x - shared, x_variance - covariance, "the first count's own part"),
            *_matched(y - shared, y_variance - covariance, "the second count's own part"),
            *_matched(shared, covariance, "the shared part"),
        ]

    def to_params(self, working: FloatArray) -> FloatArray:
        # Below -rate / 2 a count is 0 or 1, and theta no longer adds anything to the rate.
        rate, share = working.reshape(-1, 2).T
        least = -np.minimum(rate / 2, 1)
        return np.column_stack([rate, least + (1 - least) * share]).ravel()

    def _start(self, means: list[float], thetas: list[float]) -> FloatArray:
        rate = np.maximum(np.array(means) * (1 - np.array(thetas)), 1e-6)
        least = -np.minimum(rate / 2, 1)
        return np.column_stack([rate, (thetas - least) / (1 - least)]).ravel()

    def starts(self, raw: FloatArray) -> list[FloatArray]:
        x, y, x_variance, y_variance, covariance, _ = central(raw)
        least = min(x, y)
        thetas = [1 - np.sqrt(m / max(v, m)) for m, v in ((x, x_variance), (y, y_variance))]
        guess = float(np.clip(covariance, 0.01 * least, 0.9 * least))
        return [
            self._start([x - shared, y - shared, shared], [*thetas, theta])
            for shared, theta in ((guess, 0.0), (guess / 4, 0.5), (least / 2, min(thetas)))
        ]

    def settle(self, working: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return the parameters with any absent part at zero, and which are free."""
        absent = np.repeat(working[::2] < 10 * _FLOOR, 2)
        inside = (working > self.low + 1e-9) & (working < self.high - 1e-9)
        return np.where(absent, 0, self.to_params(working)), inside & ~absent


class SingleFamily(Family):
    """One generalised Poisson count, as a pair whose second member is always zero."""

    title = "Generalised Poisson"
    low = Family.low[:2]
    high = Family.high[:2]

    def build(self, params: FloatArray) -> BivariateLaw:
        law = BivariateGeneralisedPoisson(params[0], params[1], 0, 0, 0, 0)
        law.parameter_values = {"lambda": params[0], "theta": params[1]}
        return law

    def by_moments(self, raw: Any) -> list[Any]:
        return _matched(raw[0], central(raw)[2], "the count")

    def starts(self, raw: FloatArray) -> list[FloatArray]:
        return [self._start([raw[0]], [1 - np.sqrt(raw[0] / max(central(raw)[2], raw[0]))])]


class PoissonFamily(Family):
    title = "Bivariate Poisson"
    low = np.full(3, _FLOOR)
    high = np.full(3, np.inf)

    def build(self, params: FloatArray) -> BivariateLaw:
        return BivariatePoisson(*params)

    def by_moments(self, raw: Any) -> list[Any]:
        x, y, _, _, covariance, _ = central(raw)
        if not 0 < covariance.real < min(x.real, y.real):
            raise _infeasible(
                f"the covariance {covariance.real:.4g} is not between 0 and each mean"
            )
        return [x - covariance, y - covariance, covariance]

    def to_params(self, working: FloatArray) -> FloatArray:
        return working

    def starts(self, raw: FloatArray) -> list[FloatArray]:
        shares = min(raw[:2]) * np.array([0.05, 0.7])
        return [np.array([raw[0] - shared, raw[1] - shared, shared]) for shared in shares]

    def settle(self, working: FloatArray) -> tuple[FloatArray, BoolArray]:
        free = working > 10 * _FLOOR
        return working * free, free


class GammaFamily(Family):
    """Working coordinates: the two means, and the risk level's squared variation."""

    title = "Bivariate Poisson-gamma"
    low = np.full(3, _FLOOR)
    high = np.full(3, np.inf)

    def build(self, params: FloatArray) -> BivariateLaw:
        return BivariatePoissonGamma(*params)

    def to_params(self, working: Any) -> FloatArray:
        x, y, variation = working
        return np.array([y / x, 1 / variation, 1 / variation / x])

    def starts(self, raw: Any) -> list[FloatArray]:
        x, y, x_variance, y_variance, covariance, _ = central(raw)
        variance = x_variance + y_variance + 2 * covariance
        if not variance.real > (x + y).real * (1 + 1e-9):
            raise GlmactError(
                f"The sum of the counts has variance {variance.real:.4g} and mean "
                f"{(x + y).real:.4g}, so the risk level's variance is estimated at zero, by "
                "moments and by maximum likelihood (method='ml') alike. Use law='poisson'."
            )
        return [np.array([x, y, (variance - x - y) / (x + y) ** 2])]

    def by_moments(self, raw: Any) -> list[Any]:
        return list(self.to_params(self.starts(raw)[0]))

    def settle(self, working: FloatArray) -> tuple[FloatArray, BoolArray]:
        return self.to_params(working), np.ones(3, bool)


class InverseGaussianFamily(GammaFamily):
    title = "Bivariate Poisson-inverse Gaussian"

    def build(self, params: FloatArray) -> BivariateLaw:
        return BivariatePoissonInverseGaussian(*params)

    def to_params(self, working: Any) -> FloatArray:
        x, y, variation = working
        return np.array([y / x, x, variation * x])


FAMILIES = {
    "generalised_poisson": Family(),
    "poisson": PoissonFamily(),
    "poisson_gamma": GammaFamily(),
    "poisson_inverse_gaussian": InverseGaussianFamily(),
}


def fit_moments(family: Family, cells: Cells) -> Estimate:
    """Match the sample moments; the covariance is by the delta method."""
    raw = cells.raw_moments()
    total = cells.weights.sum()
    params = np.array(family.by_moments(raw), dtype=float)
    slopes = np.array([family.by_moments(raw + 1e-30j * row) for row in np.eye(6)]).imag.T / 1e-30
    influence = slopes @ (cells.features() - raw[:, None])
    covariance = (influence * cells.weights) @ influence.T / total**2
    return Estimate(family.build(params), np.ones(len(params), bool), covariance)


def _slopes(work: Callable[[FloatArray], Any], at: FloatArray, steps: FloatArray) -> FloatArray:
    """Return one-sided derivatives along each coordinate whose step is not zero."""
    base = work(at)
    return np.array([(work(at + row) - base) / row.sum() for row in np.diag(steps) if row.any()])


def fit_likelihood(family: Family, cells: Cells, maxiter: int) -> Estimate:
    """Maximise the likelihood from several starts; the covariance is from its curvature."""
    saturated = np.log(cells.weights / cells.weights.sum())

    def logs(working: FloatArray) -> FloatArray:
        law = family.build(family.to_params(np.clip(working, family.low, family.high)))
        return np.maximum(law.log_probabilities(cells.x, cells.y), -1e3)

    def loss(working: FloatArray) -> float:
        return float(cells.weights @ (saturated - logs(working)))

    def units(working: FloatArray) -> FloatArray:
        """Return rough standard errors, in which the search is well scaled."""
        scores = _slopes(logs, working, 1e-6 * (working + 1e-4))
        return np.asarray(1 / np.sqrt(scores**2 @ cells.weights + 1 / (working + 0.1) ** 2))

    def gradient(working: FloatArray, unit: FloatArray) -> FloatArray:
        """Return central differences in those units, one-sided at a limit."""
        up, down = (np.clip(working + s * unit, family.low, family.high) for s in (1e-4, -1e-4))
        rises = [
            loss(np.where(own, up, working)) - loss(np.where(own, down, working))
            for own in np.eye(len(working), dtype=bool)
        ]
        return np.asarray(rises * unit / (up - down))

    def in_units(origin: FloatArray, unit: FloatArray, at: FloatArray) -> tuple[float, FloatArray]:
        return loss(origin + unit * at), gradient(origin + unit * at, unit)

    def climb(working: FloatArray) -> tuple[float, FloatArray, bool]:
        best = loss(working)
        for _ in range(_ROUNDS):
            origin = working
            unit = units(working)
            box = np.column_stack([family.low - origin, family.high - origin]) / unit[:, None]
            scaled = partial(in_units, origin, unit)
            found = minimise(scaled, 0 * origin, box, maxiter=maxiter, ftol=1e-13, gtol=1e-6)
            working = np.clip(origin + unit * found.x, family.low, family.high)
            gain = best - found.fun
            best = float(found.fun)
            if gain < 1e-7 + 1e-14 * cells.weights.sum():
                return best, working, True
        return best, working, False

    climbs = [climb(start) for start in family.starts(cells.raw_moments())]
    least = min(value for value, _, _ in climbs)
    done = [point for value, point, converged in climbs if converged and value < least + 1e-6]
    if not done:
        raise ConvergenceError("The likelihood did not settle. Raise maxiter, or try another law.")
    working = done[0]
    params, free = family.settle(working)
    room = np.minimum(working - family.low, family.high - working) / 4
    steps = np.minimum(0.01 * units(working), room) * free
    moves = np.diag(steps)[free]
    curvature = observed_information(
        lambda z: -loss(working + z @ moves), np.zeros(free.sum()), 1.0
    )
    if curvature is None:
        raise ConvergenceError(
            "The likelihood has no single peak: the counts are too few or too alike to identify "
            "this law. Try one with fewer parameters, such as law='poisson'."
        )
    slopes = (_slopes(family.to_params, working, steps / 1000) * steps[free, None])[:, free]
    return Estimate(family.build(params), free, slopes.T @ np.linalg.solve(curvature, slopes))
