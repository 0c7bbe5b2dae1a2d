"""The mixed exponential law."""

import numpy as np
from scipy import special

from glmact.core.types import FloatArray
from glmact.severity.whole.laws import Block, Derivatives, Law, Start, log_upper_gamma

MAX_COMPONENTS = 8


class MixedExponential(Law):
    """Exponential laws whose means are fixed multiples of the scale, which is the first mean.

    The free coordinates are the logs of the other means over the first, and then the logs of
    their weights over the first's.
    """

    name = "mixed_exponential"
    scale_meaning = "the mean of the smallest component"
    advice = "The losses do not support so many components: lower components=, or leave it out."
    wall = 40.0

    def __init__(self, components: int) -> None:
        self.components = components
        others = range(2, components + 1)
        self.shape_names = (*(f"ratio_{k}" for k in others), *(f"weight_{k}" for k in others))

    def parts(self, free: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the logs of every component's mean over the scale, and of its weight."""
        log_means, log_odds = (np.append(0.0, half) for half in np.split(free, 2))
        return log_means, log_odds - np.logaddexp.reduce(log_odds)

    @staticmethod
    def from_parts(log_means: FloatArray, log_weights: FloatArray) -> Start:
        """Put components in rising order; return the first's log mean, and the free shapes."""
        order = np.argsort(log_means)
        rest = order[1:]
        ratios = log_means[rest] - log_means[order[0]]
        return float(log_means[order[0]]), [*ratios, *(log_weights[rest] - log_weights[order[0]])]

    def shapes(self, free: FloatArray) -> FloatArray:
        log_means, log_weights = self.parts(free)
        return np.asarray(np.exp(np.append(log_means[1:], log_weights[1:])))

    def _mix(
        self, z: FloatArray, free: FloatArray, exact: FloatArray | float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the log density (``exact`` 1) or survival (0), and by component on a first axis,
        each one's share of it and the loss over its mean."""
        log_means, log_weights = (p.reshape(-1, *[1] * np.ndim(z)) for p in self.parts(free))
        logs = np.clip(z - log_means, -700, 700)
        relative = np.exp(logs)
        terms = log_weights + exact * logs - relative
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total, relative

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(self._mix(z, free, 1.0)[0])

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(np.minimum(self._mix(z, free, 0.0)[0], 0.0))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        # The log survival function is convex, so Newton's steps rise to the root and never pass it.
        rates = np.exp(-self.parts(free)[0])
        target = np.where(np.isfinite(log_sf), log_sf, 0.0)
        loss = np.zeros(np.shape(target))
        for _ in range(100):
            value, shares, _ = self._mix(np.log(loss), free, 0.0)
            step = np.maximum(value - target, 0) / np.tensordot(rates, shares, 1)
            loss = loss + step
            if np.all(step <= 1e-13 * loss + 1e-15):
                break
        return np.asarray(np.where(np.isfinite(log_sf), np.log(loss), np.inf))

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        terms = [
            log_weight + order * log_mean + log_upper_gamma(order + 1, np.exp(z - log_mean))
            for log_mean, log_weight in zip(*self.parts(free), strict=True)
        ]
        return np.asarray(special.gammaln(order + 1) + np.logaddexp.reduce(terms, axis=0))

    def starts(self, spread: float) -> list[Start]:
        count = self.components
        log_means = np.euler_gamma + max(spread, 0.5) * np.linspace(-1, 2, count + 2)[1:-1]
        return [self.from_parts(log_means, -np.arange(count, dtype=float))]

    def _sum_derivatives(
        self, z: FloatArray, free: FloatArray, exact: FloatArray | float, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Differentiate `_mix` by every log mean and log weight, taken as unconstrained.

        Returns each claim's gradient, its derivative by the log scale, and the summed Hessian.
        """
        _, shares, relative = self._mix(z, free, exact)
        slopes = shares * (relative - exact)
        bends = slopes * (relative - exact) - shares * relative
        gradient = np.vstack([slopes, shares])
        by_scale = np.vstack([bends, slopes]) - gradient * slopes.sum(axis=0)
        means, cross, odds = (np.diag(part @ weights) for part in (bends, slopes, shares))
        hessian = np.block([[means, cross], [cross, odds]]) - (gradient * weights) @ gradient.T
        return gradient * weights, by_scale * weights, hessian

    def derivatives(self, block: Block, free: FloatArray, spread: float) -> Derivatives:
        # Differences would cost the square of the number of shapes.
        exact = np.ones(len(block.loss))
        exact[block.censored] = 0.0
        deductible = np.full(len(block.loss), -np.inf)
        deductible[block.truncated] = block.deductible
        seen = self._sum_derivatives(block.loss, free, exact, block.weights)
        reach = self._sum_derivatives(deductible, free, 0.0, block.weights)
        gradient, by_scale, hessian = (a - b for a, b in zip(seen, reach, strict=True))
        count = self.components
        shapes = np.r_[1:count, count + 1 : 2 * count]
        return Derivatives(
            scale_score=gradient[:count].sum(axis=0),
            scale_curvature=-by_scale[:count].sum(axis=0),
            cross_curvature=-by_scale[shapes].T,
            shape_score=gradient[shapes].sum(axis=1),
            shape_curvature=-hessian[np.ix_(shapes, shapes)],
        )

    def splits(self, free: FloatArray) -> list[Start]:
        """Return starts with one more component: above the others, below them, or by a split."""
        log_means, log_weights = self.parts(free)
        added = [(log_means[-1] + 1.5, log_weights[-1] - 3), (log_means[0] - 1.5, log_weights[0])]
        found = [
            self.from_parts(np.append(log_means, mean), np.append(log_weights, weight))
            for mean, weight in added
        ]
        for at in range(self.components):
            means = np.append(log_means, log_means[at] + 0.6)
            weights = np.append(log_weights, log_weights[at] - 1.2)
            means[at] -= 0.4
            weights[at] -= 0.36
            found.append(self.from_parts(means, weights))
        return found
