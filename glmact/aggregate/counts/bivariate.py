"""Laws for two dependent claim counts; Vernic (1997)."""

from abc import ABC, abstractmethod
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.aggregate.counts.generalised_poisson import CountLaw, GeneralisedPoisson, Marginal
from glmact.core.checks import (
    amounts,
    check_choice,
    check_count,
    check_number,
    either,
    like_input,
    whole_numbers,
)
from glmact.core.errors import GlmactError
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.core.types import FloatArray, IntArray

MAX_PAIR = 10_000


class BivariateLaw(ABC):
    """The joint law of two counts, X and Y."""

    #: The parameters by name, in the order in which the law takes them.
    parameter_values: dict[str, float]

    @abstractmethod
    def log_probabilities(self, x: IntArray, y: IntArray) -> FloatArray:
        """Return the log probabilities of some cells."""

    @abstractmethod
    def _pgf(self, s: FloatArray, t: FloatArray) -> Any: ...

    @abstractmethod
    def _marginal(self, which: int) -> CountLaw: ...

    @abstractmethod
    def _moment(self, r: int, s: int) -> float: ...

    @abstractmethod
    def _draw(self, rng: np.random.Generator, draws: int) -> tuple[Any, Any]: ...

    @property
    def params(self) -> pd.Series:
        """The parameters."""
        return pd.Series(self.parameter_values)

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.6g}" for value in self.parameter_values.values())
        return f"{type(self).__name__}({values})"

    @staticmethod
    def _paired(first: Any, second: Any) -> Any:
        try:
            return np.broadcast_arrays(first, second)
        except ValueError:
            raise GlmactError(
                f"The two arguments have shapes {first.shape} and {second.shape}, which differ."
            ) from None

    def logpmf(self, x: Any, y: Any) -> Any:
        """Return log P(X = x, Y = y).

        Parameters
        ----------
        x, y : int or array

        Returns
        -------
        float or array
        """
        x, y = self._paired(amounts("x", x), amounts("y", y))
        (x, first) = whole_numbers("x", x, MAX_PAIR)
        (y, second) = whole_numbers("y", y, MAX_PAIR)
        logs = self.log_probabilities(x.ravel(), y.ravel()).reshape(x.shape)
        return like_input(np.where(first & second, logs, -np.inf))

    def pmf(self, x: Any, y: Any) -> Any:
        """Return P(X = x, Y = y).

        Parameters
        ----------
        x, y : int or array

        Returns
        -------
        float or array
        """
        return like_input(np.exp(self.logpmf(x, y)))

    def pgf(self, s: Any, t: Any) -> Any:
        """Return E[s^X t^Y] for real arguments; infinite where the series diverges.

        Parameters
        ----------
        s, t : float or array

        Returns
        -------
        float or array
        """
        with np.errstate(all="ignore"):
            return like_input(self._pgf(*self._paired(amounts("s", s), amounts("t", t))))

    def mgf(self, s: Any, t: Any) -> Any:
        """Return E[exp(s X + t Y)].

        Parameters
        ----------
        s, t : float or array

        Returns
        -------
        float or array
        """
        return self.pgf(*(np.exp(np.minimum(amounts("s and t", one), 300)) for one in (s, t)))

    def marginal(self, which: int) -> CountLaw:
        """Return the law of X (0) or of Y (1), which `compound` takes as a count.

        Parameters
        ----------
        which : {0, 1}

        Returns
        -------
        CountLaw
        """
        check_choice("which", which, (0, 1))
        return self._marginal(which)

    def mean(self) -> FloatArray:
        """Return the two means."""
        return np.array([self._marginal(which).mean() for which in (0, 1)])

    def central_moment(self, r: int, s: int) -> float:
        """Return E[(X - EX)^r (Y - EY)^s], for orders up to 4.

        Parameters
        ----------
        r, s : int

        Returns
        -------
        float
        """
        return self._moment(check_count("r", r, 0, 4), check_count("s", s, 0, 4))

    def cov(self) -> FloatArray:
        """Return the covariance matrix."""
        return np.array([[self._moment(2 - i - j, i + j) for j in (0, 1)] for i in (0, 1)])

    def corr(self) -> float:
        """Return the correlation; zero if a count is constant."""
        cov = self.cov()
        return float(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])) if cov[0, 1] else 0.0

    def rvs(
        self,
        draws: int | None = None,
        seed: Seed = None,
        *,
        size: int | None = None,
        random_state: Seed = None,
    ) -> IntArray:
        """Draw pairs, one a row.

        Parameters
        ----------
        draws : int
            ``size`` is scipy's name for it.
        seed : int, optional
            ``random_state`` is scipy's name for it.

        Returns
        -------
        array
        """
        draws = either("draws", draws, "size", size)
        seed = either("seed", seed, "random_state", random_state)
        rng = np.random.default_rng(seed_sequence(seed))
        return np.column_stack(self._draw(rng, check_count("draws", draws, 1, MAX_DRAWS)))


class BivariateGeneralisedPoisson(BivariateLaw):
    """Vernic's law: X = N1 + N3 and Y = N2 + N3, for independent `GeneralisedPoisson` counts.

    Parameters
    ----------
    lambda_1, theta_1, lambda_2, theta_2, lambda_3, theta_3 : float
        The rate and theta of each; N3 counts the events that cause both kinds of claim.

    Examples
    --------
    >>> from glmact import aggregate
    >>> law = aggregate.BivariateGeneralisedPoisson(1, 0.2, 2, 0, 0.5, 0.5)
    >>> law.mean(), round(law.central_moment(1, 1), 6)
    (array([2.25, 3.  ]), 4.0)
    """

    def __init__(
        self,
        lambda_1: float,
        theta_1: float,
        lambda_2: float,
        theta_2: float,
        lambda_3: float,
        theta_3: float,
    ) -> None:
        pairs = ((lambda_1, theta_1), (lambda_2, theta_2), (lambda_3, theta_3))
        self.components = [GeneralisedPoisson(*pair) for pair in pairs]
        self.parameter_values = {}
        for at, part in enumerate(self.components, 1):
            self.parameter_values |= {f"lambda_{at}": part.rate, f"theta_{at}": part.theta}

    def log_probabilities(self, x: IntArray, y: IntArray) -> FloatArray:
        """Return the log probabilities of some cells.

        Parameters
        ----------
        x, y : array

        Returns
        -------
        array
        """
        shared = np.minimum(x, y)
        first, second, both = (
            part.log_probabilities(int(counts.max(initial=0)) + 1)
            for part, counts in zip(self.components, (x, y, shared), strict=True)
        )
        logs = np.empty(len(x))
        k = np.arange(len(both))[:, None]
        rows = max(2**20 // len(both), 1)
        for start in range(0, len(x), rows):
            at = slice(start, start + rows)
            terms = first[x[at] - k] + second[y[at] - k] + both[k]
            logs[at] = np.logaddexp.reduce(np.where(k <= shared[at], terms, -np.inf), axis=0)
        return logs

    def _pgf(self, s: FloatArray, t: FloatArray) -> Any:
        first, second, both = self.components
        return first.pgf(s) * second.pgf(t) * both.pgf(s * t)

    def _marginal(self, which: int) -> CountLaw:
        from scipy.signal import convolve

        own, both = (self.components[at].tabulated.pmf for at in (which, 2))
        pmf = convolve(own, both, method="direct" if len(own) * len(both) < 1e9 else "fft")
        return Marginal(f"count {which} of {self!r}", np.maximum(pmf, 0))

    def mean(self) -> FloatArray:
        """Return the two means."""
        return np.array([part.mean() + self.components[2].mean() for part in self.components[:2]])

    def _moment(self, r: int, s: int) -> float:
        first, second, both = (
            [part.central_moment(order) for order in range(r + s + 1)] for part in self.components
        )
        cells = ((i, j) for i in range(r + 1) for j in range(s + 1) if 1 not in (i, j))
        return sum(
            comb(r, i) * comb(s, j) * first[i] * second[j] * both[r + s - i - j] for i, j in cells
        )

    def _draw(self, rng: np.random.Generator, draws: int) -> tuple[Any, Any]:
        first, second, both = (part.rvs(draws, rng) for part in self.components)
        return first + both, second + both


class BivariatePoisson(BivariateGeneralisedPoisson):
    """X = N1 + N3 and Y = N2 + N3, for independent Poisson counts with these means.

    Parameters
    ----------
    lambda_1, lambda_2, lambda_3 : float
        The means of N1, N2 and N3.
    """

    def __init__(self, lambda_1: float, lambda_2: float, lambda_3: float) -> None:
        super().__init__(lambda_1, 0.0, lambda_2, 0.0, lambda_3, 0.0)
        self.parameter_values = {
            name: v for name, v in self.parameter_values.items() if name.startswith("lambda")
        }


class MixedPoisson(BivariateLaw):
    """Given a risk level L, X and Y are independent Poisson counts of means L and ratio * L."""

    ratio: float

    @abstractmethod
    def _mixed_logs(self, volume: float, size: int) -> FloatArray:
        """Return the log probabilities of a Poisson count of mean ``volume`` times L."""

    @abstractmethod
    def _level_mgf(self, t: FloatArray) -> Any: ...

    @abstractmethod
    def _level_cumulant(self, order: int) -> float: ...

    @abstractmethod
    def _levels(self, rng: np.random.Generator, draws: int) -> FloatArray: ...

    def log_probabilities(self, x: IntArray, y: IntArray) -> FloatArray:
        # Given their sum, the counts split binomially.
        """Return the log probabilities of some cells.

        Parameters
        ----------
        x, y : array

        Returns
        -------
        array
        """
        total = x + y
        split = special.gammaln(total + 1) - special.gammaln(x + 1) - special.gammaln(y + 1)
        split += y * np.log(self.ratio) - total * np.log1p(self.ratio)
        sums = self._mixed_logs(1 + self.ratio, int(total.max(initial=0)) + 1)
        return np.asarray(sums[total] + split)

    def _pgf(self, s: FloatArray, t: FloatArray) -> Any:
        converges = np.isfinite(self._level_mgf(np.abs(s) - 1 + self.ratio * (np.abs(t) - 1)))
        return np.where(converges, self._level_mgf(s - 1 + self.ratio * (t - 1)), np.inf)

    def _marginal(self, which: int) -> CountLaw:
        return _MixedMarginal(self, which)

    def _moment(self, r: int, s: int) -> float:
        stirling = special.stirling2(*np.indices((5, 5)), exact=True).astype(float)

        def cumulant(i: int, j: int) -> float:
            orders = ((a, b) for a in range(i + 1) for b in range(j + 1) if a + b and i + j > 1)
            terms = (
                stirling[i, a] * stirling[j, b] * self.ratio**b * self._level_cumulant(a + b)
                for a, b in orders
            )
            return float(sum(terms))

        # Each moment is a sum of cumulants times lower moments.
        moments = {(0, 0): 1.0}
        for i, j in list(np.ndindex(r + 1, s + 1))[1:]:
            top = (i - 1, j) if i else (0, j - 1)
            moments[i, j] = sum(
                comb(top[0], a) * comb(top[1], b) * cumulant(i - a, j - b) * moments[a, b]
                for a, b in np.ndindex(top[0] + 1, top[1] + 1)
            )
        return moments[r, s]

    def _draw(self, rng: np.random.Generator, draws: int) -> tuple[Any, Any]:
        levels = self._levels(rng, draws)
        return rng.poisson(levels), rng.poisson(self.ratio * levels)


class _MixedMarginal(CountLaw):
    def __init__(self, law: MixedPoisson, which: int) -> None:
        self.law = law
        self.which = which

    def log_probabilities(self, size: int) -> FloatArray:
        return self.law._mixed_logs(self.law.ratio**self.which, size)

    def __repr__(self) -> str:
        return f"count {self.which} of {self.law!r}"


class BivariatePoissonGamma(MixedPoisson):
    """Poisson counts of means L and ``ratio * L``, where L is gamma with this shape and rate.

    Parameters
    ----------
    ratio, shape, rate : float
    """

    def __init__(self, ratio: float, shape: float, rate: float) -> None:
        given = {"ratio": ratio, "shape": shape, "rate": rate}
        self.parameter_values = {
            name: check_number(name, value, 0) for name, value in given.items()
        }
        self.ratio, self.shape, self.rate = self.parameter_values.values()

    def _mixed_logs(self, volume: float, size: int) -> FloatArray:
        n = np.arange(1, size)
        steps = np.log((self.shape + n - 1) / n * volume / (self.rate + volume))
        return np.cumsum(np.append(-self.shape * np.log1p(volume / self.rate), steps))

    def _level_mgf(self, t: FloatArray) -> Any:
        return np.where(t < self.rate, np.exp(-self.shape * np.log1p(-t / self.rate)), np.inf)

    def _level_cumulant(self, order: int) -> float:
        return float(self.shape * special.gamma(order) / self.rate**order)

    def _levels(self, rng: np.random.Generator, draws: int) -> FloatArray:
        return rng.gamma(self.shape, 1 / self.rate, draws)


class BivariatePoissonInverseGaussian(MixedPoisson):
    """Poisson counts of means L and ``ratio * L``, where L is inverse Gaussian.

    L has mean ``mu`` and variance ``mu * gamma``.

    Parameters
    ----------
    ratio, mu, gamma : float
    """

    def __init__(self, ratio: float, mu: float, gamma: float) -> None:
        given = {"ratio": ratio, "mu": mu, "gamma": gamma}
        self.parameter_values = {
            name: check_number(name, value, 0) for name, value in given.items()
        }
        self.ratio, self.mu, self.gamma = self.parameter_values.values()

    def _mixed_logs(self, volume: float, size: int) -> FloatArray:
        mean = volume * self.mu
        spread = 1 + 2 * volume * self.gamma
        # Willmot's (1987) recursion, for the ratio of each probability to the one before.
        ratios = [mean / spread**0.5]
        for n in range(2, size):
            ratios.append(
                ((spread - 1) * (1 - 1.5 / n) + mean**2 / (n * n - n) / ratios[-1]) / spread
            )
        return np.cumsum(np.append(-2 * mean / (1 + spread**0.5), np.log(ratios)))[:size]

    def _level_mgf(self, t: FloatArray) -> Any:
        square = 1 - 2 * self.gamma * t
        return np.where(square >= 0, np.exp(2 * self.mu * t / (1 + np.sqrt(square))), np.inf)

    def _level_cumulant(self, order: int) -> float:
        return float(self.mu * np.prod(self.gamma * np.arange(1, 2 * order - 2, 2)))

    def _levels(self, rng: np.random.Generator, draws: int) -> FloatArray:
        return rng.wald(self.mu, self.mu**2 / self.gamma, draws)
