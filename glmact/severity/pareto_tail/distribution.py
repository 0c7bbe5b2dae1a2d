"""The whole loss distribution: the observed losses up to a threshold, and a fitted tail."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from glmact.core.checks import as_numbers, check_count, check_layer, unwrap
from glmact.core.errors import UndefinedError
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import FloatArray
from glmact.severity.law import LossLaw
from glmact.severity.losses import MAX_PARAMETER_DRAWS, amount
from glmact.severity.pareto_tail.gpd import TailLaw
from glmact.severity.pareto_tail.uncertainty import TailError


@dataclass(frozen=True, eq=False, repr=False)
class LossDistribution(LossLaw):
    """An empirical body spliced to a fitted tail, in the manner of a frozen scipy.stats law.

    The body is discrete, so there is no density. A moment that does not exist is ``inf``.

    Attributes
    ----------
    body : array
        The losses at or below the threshold, in ascending order and equally likely.
    probability : float
        The chance that a loss exceeds the threshold.
    tail : object
        The law of a loss that does.
    before_limits : bool
        Whether the fitted losses had policy limits, which this law ignores.
    error, trials
        For `resample`: the error of the tail, and the losses behind ``probability``.
    """

    body: FloatArray
    probability: float
    tail: TailLaw
    before_limits: bool = False
    error: TailError | None = None
    trials: float = 0.0

    @property
    def threshold(self) -> float:
        """Where the tail starts."""
        return self.tail.threshold

    @property
    def _atom(self) -> float:
        return (1 - self.probability) / max(len(self.body), 1)

    @cached_property
    def _running_total(self) -> FloatArray:
        return np.asarray(np.r_[0.0, np.cumsum(self.body)])

    def sf(self, x: Any) -> Any:
        """Return the chance that a loss exceeds ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x)
        above = len(self.body) - np.searchsorted(self.body, x, side="right")
        chance = self._atom * above + self.probability * np.exp(-self.tail.hazard(x))
        return unwrap(np.minimum(chance, 1.0))

    def cdf(self, x: Any) -> Any:
        """Return the chance that a loss is at most ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = as_numbers("x", x)
        below = np.searchsorted(self.body, x, side="right")
        chance = self._atom * below - self.probability * np.expm1(-self.tail.hazard(x))
        return unwrap(np.minimum(chance, 1.0))

    def isf(self, q: Any) -> Any:
        """Return the least loss that is exceeded with chance at most ``q``.

        Parameters
        ----------
        q : float or array

        Returns
        -------
        float or array
        """
        q = as_numbers("q", q, 0, 1)
        with np.errstate(divide="ignore"):
            loss = self.tail.loss_at(np.maximum(np.log(self.probability) - np.log(q), 0.0))
        if self._atom > 0:
            # The allowance keeps a level that falls on a step from rounding up to the next.
            rank = np.ceil((1 - q - 1e-15) / self._atom - 1e-9)
            inside = self.body[np.clip(rank - 1, 0, len(self.body) - 1).astype(int)]
            loss = np.where(rank <= len(self.body), inside, loss)
        return unwrap(loss)

    def ppf(self, q: Any) -> Any:
        """Return the least loss at which `cdf` reaches ``q``.

        Parameters
        ----------
        q : float or array

        Returns
        -------
        float or array
        """
        return self.isf(1 - as_numbers("q", q, 0, 1))

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible loss."""
        return self.isf(1.0), self.isf(0.0)

    def moment(self, order: int) -> float:
        """Return a raw moment.

        Parameters
        ----------
        order : int

        Returns
        -------
        float
        """
        order = check_count("order", order, 0, 12)
        body = self._atom * float(np.sum(self.body**order))
        return body + self.probability * self.tail.moment(order)

    def limited_mean(self, limit: Any) -> Any:
        """Return the limited expected value, E[min(loss, limit)].

        Parameters
        ----------
        limit : float or array

        Returns
        -------
        float or array
        """
        limit = as_numbers("limit", limit, 0)
        inside = np.minimum(limit, self.threshold)
        below = np.searchsorted(self.body, inside, side="right")
        body = self._running_total[below] + inside * (len(self.body) - below)
        tail = inside + self.tail.layer_mean(self.threshold, limit - inside)
        return unwrap(self._atom * body + self.probability * tail)

    def layer_moments(self, attachment: float, limit: float) -> tuple[float, float]:
        """Return the mean and mean square of min(max(loss - attachment, 0), limit).

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.

        Returns
        -------
        tuple of float
        """
        attachment, limit = check_layer(attachment, limit)
        start = max(attachment, self.threshold)
        certain = min(start - attachment, limit)  # paid on every loss in the tail
        mean = float(self.tail.layer_mean(start, limit - certain))
        square = self.tail.layer_square(start, limit - certain)
        if not certain:
            return self.probability * mean, self.probability * square
        paid = np.clip(self.body - attachment, 0.0, limit)
        return (
            self._atom * float(paid.sum()) + self.probability * (certain + mean),
            self._atom * float(paid @ paid)
            + self.probability * (certain**2 + 2 * certain * mean + square),
        )

    def resample(self, draws: int, seed: Seed = None) -> list["LossDistribution"]:
        """Return the law at parameters drawn to show the error of the estimates.

        The tail and the chance of reaching it vary; the observed body does not.

        Parameters
        ----------
        draws : int
        seed : int, optional

        Returns
        -------
        list of LossDistribution
        """
        draws = check_count("draws", draws, 2, MAX_PARAMETER_DRAWS)
        if self.error is None:
            raise UndefinedError("This tail has no standard errors. Fit it by method='ml'.")
        rng = np.random.default_rng(seed_sequence(seed))
        chances = np.full(draws, self.probability)
        if self.probability < 1 and self.trials:
            exceedances = self.probability * self.trials
            levels = (rng.permutation(draws) + 0.5) / draws
            chances = special.betaincinv(exceedances, self.trials - exceedances, levels)
        pairs = zip(chances.tolist(), self.error.draw(draws, rng), strict=True)
        return [replace(self, probability=chance, tail=tail) for chance, tail in pairs]

    @property
    def label(self) -> str:
        """The law in words, for a report."""
        text = f"{self.tail} above {amount(self.threshold)}"
        if len(self.body):
            text = (
                f"{self.probability:.2%} of losses are {text}; the rest are like the "
                f"{len(self.body):,} observed up to there"
            )
        return f"{text}; before policy limits" if self.before_limits else text

    def __repr__(self) -> str:
        return f"<LossDistribution: {self.label}>"
