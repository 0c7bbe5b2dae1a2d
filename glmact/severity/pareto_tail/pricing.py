"""Quantiles, frequencies and layer prices from any fitted tail."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import as_numbers, check_choice, check_number, check_probability, unwrap
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.severity.losses import amount
from glmact.severity.pareto_tail.distribution import LossDistribution

BASES = ("loss", "exceedance", "year")
LEVELS = (0.99, 0.995, 0.999, 0.9999)


class TailPricing(ABC):
    """What follows from a loss distribution and a yearly frequency.

    Amounts are before policy limits. ``per`` is ``"loss"`` (any loss like those in the data),
    ``"exceedance"`` (a loss above the threshold) or ``"year"`` (a Poisson number of losses).
    """

    @abstractmethod
    def distribution(self) -> LossDistribution:
        """Return the law of a loss: the observed ones up to the threshold, then the fitted tail."""

    @property
    @abstractmethod
    def frequency(self) -> float:
        """The expected number of losses above the threshold in a year."""

    def conditional_distribution(self) -> LossDistribution:
        """Return the law of a loss, given that it exceeds the threshold."""
        return replace(self.distribution(), body=np.empty(0), probability=1.0)

    @property
    def exceedance_probability(self) -> float:
        """The chance that a loss exceeds the threshold."""
        return self.distribution().probability

    @property
    def loss_frequency(self) -> float:
        """The expected number of losses of any size in a year: the count for `distribution`."""
        return self.frequency / self.exceedance_probability

    def _basis(self, per: str) -> LossDistribution:
        check_choice("per", per, BASES)
        return self.conditional_distribution() if per == "exceedance" else self.distribution()

    def tail_probability(self, loss: Any) -> Any:
        """Return the chance that a loss exceeds ``loss``: the tail estimate of McNeil (1997).

        Parameters
        ----------
        loss : float or array

        Returns
        -------
        float or array
        """
        return self.distribution().sf(as_numbers("loss", loss))

    def exceedance_frequency(self, loss: Any) -> Any:
        """Return the expected number of losses above ``loss`` in a year.

        Parameters
        ----------
        loss : float or array

        Returns
        -------
        float or array
        """
        self._check_seen(loss)
        return self.loss_frequency * self.tail_probability(loss)

    def quantile(self, level: Any) -> Any:
        """Return the unconditional quantile: a share ``level`` of all losses are at most this.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        return self.distribution().ppf(check_probability("level", level))

    def conditional_quantile(self, level: Any) -> Any:
        """Return the quantile among the losses that exceed the threshold.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        return self.conditional_distribution().ppf(check_probability("level", level))

    def annual_quantile(self, level: Any) -> Any:
        """Return the quantile of a year's largest loss; 0.995 gives the 1-in-200 event.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        return self.attachment_point(-np.log(check_probability("level", level)))

    def attachment_point(self, frequency: Any) -> Any:
        """Return the amount that losses exceed ``frequency`` times a year, on average.

        Parameters
        ----------
        frequency : float or array

        Returns
        -------
        float or array
        """
        frequency = as_numbers("frequency", frequency, 0)
        most = self.loss_frequency
        if np.any((frequency <= 0) | (frequency > most * (1 + 1e-12))):
            raise GlmactError(
                f"The frequency must be above 0 and at most {most:,.6g}, the yearly number of "
                "losses of any size. Ask for a rarer loss."
            )
        return self.distribution().isf(np.minimum(frequency / most, 1.0))

    def expected_shortfall(self, level: Any, per: str = "loss") -> Any:
        """Return the mean of the largest ``1 - level`` of the losses, or of the exceedances.

        Parameters
        ----------
        level : float or array
        per : {"loss", "exceedance"}

        Returns
        -------
        float or array
        """
        check_choice("per", per, BASES[:2])
        law = self._basis(per)
        levels = check_probability("level", level)
        edges = np.asarray(law.ppf(levels))
        excess = [law.layer_moments(float(edge), np.inf)[0] for edge in edges.ravel()]
        shortfall = edges + np.reshape(excess, edges.shape) / (1 - levels)
        return _said_if_infinite(unwrap(shortfall), "mean", "expected shortfall")

    tvar = expected_shortfall

    def _check_seen(self, loss: Any) -> None:
        law = self.distribution()
        if not len(law.body) and np.any(as_numbers("loss", loss) < law.threshold):
            warn(
                f"The data hold no loss at or below the threshold, {amount(law.threshold)}, so "
                "this figure leaves out any such losses."
            )

    def layer_moments(self, attachment: float, limit: float, per: str) -> tuple[float, float]:
        """Return the mean and variance of the layer's payment.

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.
        per : {"loss", "exceedance", "year"}

        Returns
        -------
        tuple of float
        """
        mean, square = self._basis(per).layer_moments(attachment, limit)
        if per != "exceedance":
            self._check_seen(attachment)
        if per == "year":
            return self.loss_frequency * mean, self.loss_frequency * square
        return mean, max(square - mean * mean, 0.0) if np.isfinite(square) else np.inf

    def layer_cost(self, attachment: float, limit: float, per: str = "loss") -> float:
        """Return the expected payment of the layer ``limit`` xs ``attachment``.

        Parameters
        ----------
        attachment : float
            The retention.
        limit : float
            The layer's width, so that it ends at ``attachment + limit``; ``inf`` for no end.
        per : {"loss", "exceedance", "year"}
            A year has unlimited free reinstatements.

        Returns
        -------
        float
        """
        cost = self.layer_moments(attachment, limit, per)[0]
        return float(_said_if_infinite(cost, "mean", "cost of an unlimited layer"))

    def layer_variance(self, attachment: float, limit: float, per: str = "loss") -> float:
        """Return the variance of the layer's payment, with the parameters taken as known.

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.
        per : {"loss", "exceedance", "year"}

        Returns
        -------
        float
        """
        variance = self.layer_moments(attachment, limit, per)[1]
        return float(_said_if_infinite(variance, "variance", "variance of an unlimited layer"))

    def layer_price(
        self, attachment: float, limit: float, loading: float, per: str = "loss"
    ) -> float:
        """Return the variance principle's price: the cost plus ``loading`` times the variance.

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.
        loading : float
        per : {"loss", "exceedance", "year"}

        Returns
        -------
        float
        """
        if not check_number("loading", loading, 0, closed=True):
            return self.layer_cost(attachment, limit, per)
        mean, variance = self.layer_moments(attachment, limit, per)
        price = mean + loading * variance
        return float(_said_if_infinite(price, "variance", "price of an unlimited layer"))

    def quantile_table(self, yearly: bool) -> pd.DataFrame:
        """Tabulate the high quantiles, and the expected shortfall if it is finite.

        Parameters
        ----------
        yearly : bool
            Add the quantiles of a year's largest loss.

        Returns
        -------
        DataFrame
        """
        levels = np.array(LEVELS)
        columns = {"of all losses": self.quantile(levels)}
        columns["of exceedances"] = self.conditional_quantile(levels)
        if yearly and self.loss_frequency >= -np.log(levels[0]):
            columns["of a year's largest"] = self.annual_quantile(levels)
        if np.isfinite(self.distribution().mean()):
            columns["shortfall, all losses"] = self.expected_shortfall(levels)
        return pd.DataFrame(columns, pd.Index([f"{p:.2%}" for p in levels], name="level"))


def _said_if_infinite(value: Any, moment: str, what: str) -> Any:
    if np.any(np.isinf(value)):
        least = "1" if moment == "mean" else "1/2"
        warn(
            f"The fitted tail has an infinite {moment} (its shape is {least} or more), so the "
            f"{what} is infinite. Use a quantile, or a layer with a limit."
        )
    return value


def no_years() -> UndefinedError:
    """Return the error for a yearly figure asked of a model without a period."""
    return UndefinedError(
        "A yearly figure needs the length of the period that the losses cover. "
        "Give years= when building the model."
    )
