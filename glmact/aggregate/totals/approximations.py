"""Approximations to a total from its first three moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glmact.core.checks import amounts, check_probability, like_input


@dataclass(frozen=True)
class NormalPower:
    """The law of mean + std (Z + skewness (Z^2 - 1) / 6), for a standard normal Z.

    Z is held at -3 / skewness, below which the parabola would turn back. The approximation is
    meant for the upper tail, and for a skewness below about one.
    """

    mean: float
    std: float
    skewness: float

    def _score(self, x: Any) -> Any:
        shifted = (np.clip(amounts("x", x), -1e150, 1e150) - self.mean) / self.std
        shifted = shifted + self.skewness / 6
        square = 1 + 2 * self.skewness * shifted / 3
        return np.where(square < 0, -np.inf, 2 * shifted / (1 + np.sqrt(np.abs(square))))

    def cdf(self, x: Any) -> Any:
        """Return P(total <= x)."""
        return like_input(special.ndtr(self._score(x)))

    def sf(self, x: Any) -> Any:
        """Return P(total > x)."""
        return like_input(special.ndtr(-self._score(x)))

    def ppf(self, level: Any) -> Any:
        """Return the quantile."""
        z = np.maximum(special.ndtri(check_probability("level", level)), -3 / self.skewness)
        return like_input(self.mean + self.std * (z + self.skewness * (z**2 - 1) / 6))


def translated_gamma(mean: float, std: float, skewness: float) -> Any:
    """Return the shifted gamma law with these moments, as a frozen scipy.stats object."""
    from scipy import stats

    return stats.gamma(4 / skewness**2, mean - 2 * std / skewness, std * skewness / 2)
