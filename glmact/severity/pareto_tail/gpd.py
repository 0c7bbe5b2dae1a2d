"""The generalised Pareto law above a threshold, in forms that are smooth through shape 0."""

from dataclasses import dataclass
from math import comb, factorial, prod
from typing import Any, Protocol

import numpy as np
from scipy import special

from glmact.core.types import FloatArray
from glmact.severity.losses import amount


class TailLaw(Protocol):
    """The law of a loss, given that it exceeds ``threshold``."""

    @property
    def threshold(self) -> float: ...

    def hazard(self, loss: Any) -> FloatArray:
        """Return minus the log of the survival function."""

    def loss_at(self, hazard: Any) -> FloatArray:
        """Invert `hazard`."""

    def layer_mean(self, attachment: Any, limit: Any) -> FloatArray:
        """Return the mean payment of a layer that attaches at or above the threshold."""

    def layer_square(self, attachment: float, limit: float) -> float:
        """Return the mean square of that payment."""

    def moment(self, order: int) -> float:
        """Return a raw moment of the loss."""


def unit_hazard(excess: Any, shape: float) -> FloatArray:
    """Return log(1 + shape * excess) / shape, which is infinite past the end of the support."""
    excess = np.asarray(excess, dtype=float)
    if abs(shape) < 1e-100:
        return np.asarray(excess)
    with np.errstate(divide="ignore", over="ignore"):
        return np.asarray(np.log1p(np.maximum(shape * excess, -1.0)) / shape)


def growth(rate: float, time: Any) -> FloatArray:
    """Return (exp(rate * time) - 1) / rate, the inverse of `unit_hazard`."""
    time = np.asarray(time, dtype=float)
    if abs(rate) < 1e-100:
        return np.asarray(time)
    with np.errstate(over="ignore"):
        return np.asarray(np.expm1(rate * time) / rate)


def _second_difference_of_exp(*nodes: float) -> float:
    """Return the divided difference of exp on three nodes, however close they are."""
    low, middle, high = sorted(nodes)
    with np.errstate(over="ignore"):
        if high - low < 1e-5:
            return float(np.exp(sum(nodes) / 3) / 2)
        upper = special.exprel(middle - high)
        lower = np.exp(middle - high) * special.exprel(low - middle)
        return float(np.exp(high) * (upper - lower) / (high - low))


@dataclass(frozen=True)
class GeneralisedPareto:
    """The `TailLaw` with survival function (1 + shape (x - threshold) / scale) ** (-1 / shape)."""

    threshold: float
    scale: float
    shape: float

    def __str__(self) -> str:
        return f"generalised Pareto (shape {self.shape:.4g}, scale {amount(self.scale)})"

    def hazard(self, loss: Any) -> FloatArray:
        return unit_hazard(np.maximum(loss - self.threshold, 0.0) / self.scale, self.shape)

    def loss_at(self, hazard: Any) -> FloatArray:
        return self.threshold + self.scale * growth(self.shape, hazard)

    def _above(self, attachment: Any) -> tuple[FloatArray, FloatArray]:
        """Return the chance of reaching a point, and the scale of the excess over it."""
        scale = self.scale + self.shape * (attachment - self.threshold)
        return np.exp(-self.hazard(attachment)), np.where(scale > 0, scale, 1.0)

    def layer_mean(self, attachment: Any, limit: Any) -> FloatArray:
        reach, scale = self._above(attachment)
        return reach * scale * growth(self.shape - 1, unit_hazard(limit / scale, self.shape))

    def layer_square(self, attachment: float, limit: float) -> float:
        reach, scale = self._above(attachment)
        shape = self.shape
        depth = float(unit_hazard(limit / scale, self.shape))
        if np.isfinite(depth):
            nodes = 0.0, (shape - 1) * depth, (2 * shape - 1) * depth
            unit = depth**2 * _second_difference_of_exp(*nodes)
        else:
            unit = 1 / ((1 - shape) * (1 - 2 * shape)) if shape < 0.5 else np.inf
        return float(2 * reach * scale**2 * unit)

    def moment(self, order: int) -> float:
        if order * self.shape >= 1:
            return np.inf
        return sum(
            comb(order, power)
            * self.threshold ** (order - power)
            * self.scale**power
            * factorial(power)
            / prod(1 - j * self.shape for j in range(1, power + 1))
            for power in range(order + 1)
        )
