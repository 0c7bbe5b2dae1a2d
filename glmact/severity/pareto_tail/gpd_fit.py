"""Estimates of the generalised Pareto: censored maximum likelihood, and weighted moments."""

from dataclasses import dataclass

import numpy as np

from glmact.core.errors import ConvergenceError
from glmact.core.types import BoolArray, FloatArray

_GRID = np.linspace(0.0, 1.0, 40)
_START_POINTS = 200


def log_ratio(z: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return log(1 + z) / z and its first two derivatives, by series where z is near 0."""
    near = np.abs(z) < 1e-3
    safe = np.where(near, 1.0, z)
    inverse = 1 / (1 + safe)
    value = np.log1p(safe) / safe
    first = (inverse - value) / safe
    second = -(inverse * inverse + 2 * first) / safe
    if near.any():
        s = z[near]
        value[near] = 1 - s * (1 / 2 - s * (1 / 3 - s * (1 / 4 - s / 5)))
        first[near] = -1 / 2 + s * (2 / 3 - s * (3 / 4 - s * 4 / 5))
        second[near] = 2 / 3 - s * (3 / 2 - s * (12 / 5 - s * 10 / 3))
    return value, first, second


@dataclass(frozen=True, eq=False)
class ExcessLikelihood:
    """The likelihood of excesses; a point holds the log scale's coefficients, then the shape."""

    excess: FloatArray
    observed: BoolArray
    design: FloatArray
    offset: FloatArray

    def log_scale(self, point: FloatArray) -> FloatArray:
        return self.design @ point[:-1] + self.offset

    def evaluate(
        self, point: FloatArray, curvature: bool = False
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return the log-likelihood (-inf off the support), score and, if asked, information."""
        shape = point[-1]
        log_scale = self.log_scale(point)
        seen = self.observed
        score = np.zeros(len(point))
        information = np.zeros((len(point), len(point)))
        if not (shape > -1 and np.abs(log_scale).max() < 200):
            return -np.inf, score, information
        unit = self.excess * np.exp(-log_scale)
        z = shape * unit
        if z.min() <= -1 or unit.max() > 1e90:
            return -np.inf, score, information
        ratio, first, second = log_ratio(z)
        share = unit / (1 + z)
        power = 1 + shape * seen
        square = unit * unit
        value = -float(log_scale @ seen + (unit * ratio) @ power)
        score[:-1] = (power * share - seen) @ self.design
        score[-1] = -(share @ seen + square @ first)
        if curvature:
            bend = share / (1 + z)
            information[:-1, :-1] = (self.design.T * (power * bend)) @ self.design
            information[-1, :-1] = information[:-1, -1] = (bend * (unit - seen)) @ self.design
            information[-1, -1] = (square * unit) @ second - (share * share) @ seen
        return value, score, information

    def start(self) -> FloatArray:
        """Return a point near the highest peak."""
        if self.design.shape[1] == 1 and np.all(self.design == 1):
            scale, shape = _search(self.excess * np.exp(-self.offset), self.observed)
            return np.array([np.log(scale), shape])
        targets = np.column_stack([np.log(self.excess) - self.offset, np.ones(len(self.excess))])
        slopes, constant = np.linalg.lstsq(self.design, targets, rcond=None)[0].T
        rest = np.exp(targets[:, 0] - self.design @ slopes)
        scale, shape = _search(rest, self.observed)
        return np.append(slopes + np.log(scale) * constant, max(shape, 0.0))


def _search(excess: FloatArray, observed: BoolArray) -> tuple[float, float]:
    """Scan the likelihood, which is explicit given shape / scale (Grimshaw, 1993), for a peak."""
    largest = excess.max()
    if len(excess) > 2 * _START_POINTS:
        ranks = (np.arange(_START_POINTS) + 0.5) * len(excess) / _START_POINTS
        chosen = np.argsort(excess)[ranks.astype(int)]
        if observed[chosen].any():
            excess = excess[chosen]
            observed = observed[chosen]
    grid = -2.9 + _GRID * (2.9 + np.arcsinh(np.log(largest / excess.min()) + 3))
    slope = np.expm1(np.sinh(grid)) / largest
    logs = np.log1p(slope[:, None] * excess)
    count = observed.sum()
    shape = logs.sum(axis=1) / count
    scale = shape / slope
    height = -count * np.log(scale) - logs @ observed
    peaks = 1 + np.flatnonzero(
        (height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:]) & (shape[1:-1] > -1)
    )
    if not len(peaks):
        return float(excess.mean()), 0.0
    best = peaks[np.argmax(height[peaks])]
    # The top of the parabola through the peak and its neighbours saves a Newton step.
    left, middle, right = height[best - 1 : best + 2].tolist()
    move = (right - left) / (2 * (2 * middle - left - right) or 1.0)
    finer = float(np.expm1(np.sinh(grid[best] + move * (grid[1] - grid[0])))) / largest
    found = float(np.log1p(finer * excess).sum() / count)
    if found <= -1 or not found:
        return float(scale[best]), float(shape[best])
    return float(found / finer), found


def maximise(likelihood: ExcessLikelihood, maxiter: int) -> tuple[FloatArray, FloatArray, float]:
    """Return the estimate, the inverse of its observed information, and the log-likelihood."""
    point = likelihood.start()
    value, score, information = likelihood.evaluate(point, True)
    for _ in range(maxiter if np.isfinite(value) else 0):
        sizes, axes = np.linalg.eigh(information)
        inverse = (axes / np.maximum(np.abs(sizes), 1e-10)) @ axes.T
        step = inverse @ score
        if sizes[0] > 0 and step @ score < 1e-16 * len(likelihood.excess):
            return point + step, inverse, value
        step /= max(1.0, float(np.abs(step).max()))
        for _ in range(40):
            trial = likelihood.evaluate(point + step, True)
            if trial[0] >= value - 1e-13 * (abs(value) + len(likelihood.excess)):
                point = point + step
                (value, score, information) = trial
                break
            step /= 2
        else:
            break
        if point[-1] < -1 + 1e-6:
            break
    if point[-1] < -0.9:
        raise ConvergenceError(
            "The likelihood is irregular: it has no maximum, and keeps rising as the shape falls "
            "to -1. The losses stop abruptly. If they are capped, give policy_limit=; otherwise "
            "lower the threshold, or use method='pwm'."
        )
    raise ConvergenceError(
        f"The tail fit did not converge (maxiter={maxiter}; the shape reached {point[-1]:.3g}). "
        "Raise maxiter, lower the threshold or simplify the formula."
    )


def weighted_moments(excess: FloatArray) -> tuple[FloatArray, FloatArray | None]:
    """Return (log scale, shape) from unbiased probability-weighted moments, and the covariance.

    The covariance is that of Hosking and Wallis (1987), which exists for a shape below 1/2.
    """
    size = len(excess)
    mean = excess.mean()
    weighted = np.sort(excess) @ np.linspace(1.0, 0.0, size) / size
    scale = 2 * mean * weighted / (mean - 2 * weighted)
    shape = 2 - mean / (mean - 2 * weighted)
    point = np.array([np.log(scale), shape])
    if shape >= 0.5:
        return point, None
    cross = -(2 - shape) * (2 - 6 * shape + 7 * shape**2 - 2 * shape**3)
    spread = [
        [7 - 18 * shape + 11 * shape**2 - 2 * shape**3, cross],
        [cross, (1 - shape) * (2 - shape) ** 2 * (1 - shape + 2 * shape**2)],
    ]
    return point, np.array(spread) / (size * (1 - 2 * shape) * (3 - 2 * shape))
