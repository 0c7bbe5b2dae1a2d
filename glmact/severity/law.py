"""What every law of a loss derives from its cdf, quantiles and moments, under scipy's names."""

from abc import ABC, abstractmethod
from math import comb
from typing import Any

import numpy as np

from glmact.core.checks import as_numbers, check_choice, either, unwrap
from glmact.core.errors import UndefinedError
from glmact.core.types import FloatArray
from glmact.severity.losses import uniforms


class LossLaw(ABC):
    """A law in the manner of a frozen scipy.stats one. A moment that does not exist is ``inf``."""

    @abstractmethod
    def cdf(self, x: Any) -> Any:
        """Return the chance that a loss is at most ``x``."""

    @abstractmethod
    def isf(self, q: Any) -> Any:
        """Return the least loss that is exceeded with chance at most ``q``."""

    @abstractmethod
    def ppf(self, q: Any) -> Any:
        """Return the least loss at which `cdf` reaches ``q``."""

    @abstractmethod
    def moment(self, order: int) -> float:
        """Return a raw moment."""

    def logcdf(self, x: Any) -> Any:
        """Return the log of `cdf`.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        with np.errstate(divide="ignore"):
            return unwrap(np.log(self.cdf(x)))

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def interval(self, confidence: Any) -> tuple[Any, Any]:
        """Return the range that holds a share of the losses, with equal chances on each side.

        Parameters
        ----------
        confidence : float or array
            The share, such as 0.9.

        Returns
        -------
        tuple
        """
        outside = (1 - as_numbers("confidence", confidence, 0, 1)) / 2
        return self.ppf(outside), self.isf(outside)

    def mean(self) -> float:
        """Return the mean."""
        return self.moment(1)

    def _central_moment(self, order: int) -> float:
        raw = [1.0, *(self.moment(power) for power in range(1, order + 1))]
        if np.isinf(raw[-1]):
            return np.inf
        return sum(comb(order, k) * raw[k] * (-raw[1]) ** (order - k) for k in range(order + 1))

    def var(self) -> float:
        """Return the variance."""
        return max(self._central_moment(2), 0.0)

    def std(self) -> float:
        """Return the standard deviation."""
        return float(np.sqrt(self.var()))

    def stats(self, moments: str = "mv") -> tuple[float, ...]:
        """Return the mean, variance, skewness or excess kurtosis.

        Parameters
        ----------
        moments : str
            Any of the letters ``"mvsk"``.

        Returns
        -------
        tuple of float
        """
        for letter in moments:
            check_choice("moments", letter, "mvsk")
        variance = self.var()
        found = {"m": self.mean(), "v": variance}
        for letter, order, normal in (("s", 3, 0), ("k", 4, 3)):
            if letter not in moments:
                continue
            if not variance:
                raise UndefinedError("Every loss is the same, so there is no skewness or kurtosis.")
            scale = variance ** (order / 2) if variance < np.inf else 1.0
            found[letter] = self._central_moment(order) / scale - normal
        return tuple(found[letter] for letter in "mvsk" if letter in moments)

    def _from_uniform(self, chances: FloatArray) -> Any:
        return self.isf(chances)

    def rvs(
        self, size: Any = None, random_state: Any = None, *, seed: Any = None, draws: Any = None
    ) -> Any:
        """Draw losses.

        Parameters
        ----------
        size : int or tuple, optional
            ``draws`` is another name for it.
        seed : int, optional
            ``random_state`` is scipy's name for it.

        Returns
        -------
        float or array
        """
        size = either("size", size, "draws", draws)
        return self._from_uniform(uniforms(size, random_state, seed))
