"""The fitted tail of one risk, and profile-likelihood intervals for what follows from it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmact.core.checks import as_numbers, check_choice, check_layer, check_number
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.core.types import FloatArray
from glmact.severity.losses import amount
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.gpd import GeneralisedPareto
from glmact.severity.pareto_tail.pricing import BASES, TailPricing, no_years
from glmact.severity.pareto_tail.tail_fit import TailEstimate
from glmact.severity.pareto_tail.uncertainty import ParetoError
from glmact.severity.profile import Region

IRREGULAR = (
    "The likelihood is irregular at a shape of -0.5 or below, so standard errors and intervals "
    "do not have their stated level."
)


def tail_region(fit: TailEstimate, alpha: float, count: float = 0, chance: float = 0) -> Region:
    """Return the likelihood region, with one more coordinate if the ``count`` of exceedances is.

    The count is binomial if ``chance`` is given and Poisson otherwise; the coordinate is the
    change in its log odds or log mean.
    """
    if fit.method != "ml" or fit.covariance is None:
        raise UndefinedError("Profile-likelihood intervals need a fit by method='ml'.")
    if not count:
        return Region(lambda at: fit.likelihood.evaluate(at)[:2], fit.point, fit.covariance, alpha)

    def joint(point: FloatArray) -> tuple[float, FloatArray]:
        value, score, _ = fit.likelihood.evaluate(point[1:])
        rise = np.expm1(min(point[0], 300))
        total = np.log1p(chance * rise) / chance if chance else rise
        slope = count * (1 - (1 + rise) / (1 + chance * rise))
        return value + count * (point[0] - total), np.concatenate([[slope], score])

    covariance = linalg.block_diag(1 / (count * (1 - chance)), fit.covariance)
    return Region(joint, np.r_[0.0, fit.point], covariance, alpha)


def interval(fit: TailEstimate, region: Region, name: str, *values: float) -> pd.Series:
    """Label an estimate and its two ends, and warn if the likelihood is irregular there."""
    if fit.shape <= -0.5:
        warn(IRREGULAR)
    elif region.reached_wall:
        warn(f"The interval for the {name} is cut off at shape -1, where the likelihood ends.")
    return pd.Series(values, ["estimate", "lower", "upper"], name=name)


class RiskTail(TailPricing):
    """The tail for one set of rating factors, as `ParetoTailResults.at` returns it.

    It has the quantiles, prices and intervals of a model without terms.

    Parameters
    ----------
    fit : TailEstimate
    row : array
        The risk's row of the design.
    offset : float
    frequency : float or None
        Its yearly number of losses above the threshold, if that is known.

    Attributes
    ----------
    scale, shape : float
    """

    def __init__(
        self, fit: TailEstimate, row: FloatArray, offset: float, frequency: float | None
    ) -> None:
        self._fit = fit
        self._row = row
        self._offset = offset
        self._frequency = frequency
        self._law = fit.law(fit.point, row, offset)
        self.scale = self._law.scale
        self.shape = self._law.shape

    @cached_property
    def _occurrence(self) -> tuple[float, float]:
        return self._fit.occurrence(self._row, self._offset)

    @property
    def _error(self) -> ParetoError | None:
        fit = self._fit
        if fit.covariance is None:
            return None
        to_risk = np.vstack([self._row @ fit.transform[:-1], fit.transform[-1]])
        return ParetoError(self._law, to_risk @ fit.covariance @ to_risk.T)

    def distribution(self) -> LossDistribution:
        """Return the law of a loss; the body is that of all the risks together."""
        sample = self._fit.sample
        chance, trials = self._occurrence
        return LossDistribution(sample.body, chance, self._law, sample.limited, self._error, trials)

    def conditional_distribution(self) -> LossDistribution:
        """Return the law of a loss, given that it exceeds the threshold."""
        return LossDistribution(np.empty(0), 1.0, self._law, self._fit.sample.limited, self._error)

    def _check_seen(self, loss: Any) -> None:
        super()._check_seen(loss)
        sample = self._fit.sample
        below = np.any(as_numbers("loss", loss) < sample.threshold)
        if below and sample.matrix is not None and len(sample.body):
            warn(
                f"Below the threshold, {amount(sample.threshold)}, this figure uses the losses of "
                "all the risks together, whatever their terms."
            )

    @property
    def frequency(self) -> float:
        """The expected number of losses above the threshold in a year."""
        sample = self._fit.sample
        if self._frequency is not None:
            return self._frequency
        if sample.matrix is not None:
            raise GlmactError(
                "With terms in the formula, a yearly figure needs this risk's yearly number of "
                "losses above the threshold: at(data, frequency=...)."
            )
        if sample.years is None:
            raise no_years()
        return sample.probability * len(sample.losses) / sample.years

    def _interval(
        self,
        name: str,
        estimate: float,
        statistic: Callable[[GeneralisedPareto, float], float],
        per: str,
        alpha: float,
    ) -> pd.Series:
        """Profile a function of the tail and of the expected exceedances ``per`` unit."""
        fit = self._fit
        rate = 1.0
        count = 0.0
        chance = 0.0
        if per == "loss":
            rate = chance = self._occurrence[0]
            count = chance * self._occurrence[1] if chance < 1 else 0.0
        elif per == "year":
            rate = self.frequency
            sample = fit.sample
            if self._frequency is None:  # the count itself, unless low limits hid some losses
                count = 1 / ((1 - sample.probability) / sample.count + 1 / len(sample.losses))
        region = tail_region(fit, alpha, count, chance)

        def value(point: FloatArray) -> float:
            law = fit.law(point[-len(fit.point) :], self._row, self._offset)
            if not count:
                return statistic(law, rate)
            if chance:
                return statistic(law, special.expit(special.logit(chance) + point[0]))
            return statistic(law, rate * np.exp(point[0]))

        hints = [sign * region.root[-1] for sign in (-1, 1)]
        if not 0 < estimate < np.inf or name == "cost of an unlimited layer":
            # Where the statistic is flat or infinite, the ends of the shape show the way.
            hints += [region.extreme(lambda at: at[-1], sign, hints)[1] for sign in (-1, 1)]
        if estimate == 0:

            def reach(point: FloatArray) -> float:
                return float(fit.law(point[-len(fit.point) :], self._row, 0.0).loss_at(100.0))

            hints.append(region.extreme(reach, 1, hints)[1])
        region.reached_wall = False
        return interval(fit, region, name, estimate, *region.bounds(value, hints))

    def quantile_interval(self, level: float, per: str = "loss", alpha: float = 0.05) -> pd.Series:
        """Return a quantile with its profile-likelihood interval.

        The uncertain rate of exceedances is allowed for.

        Parameters
        ----------
        level : float
        per : {"loss", "exceedance", "year"}
            For `quantile`, `conditional_quantile` or `annual_quantile`.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        check_choice("per", per, BASES)
        level = check_number("level", level, 0, 1)
        quantiles = self.quantile, self.conditional_quantile, self.annual_quantile
        estimate = quantiles[BASES.index(per)](level)
        threshold = self._law.threshold
        if estimate <= threshold:
            raise GlmactError(
                f"The {level:g} quantile is not above the threshold, so the fitted tail gives it "
                "no interval. Raise the level or lower the threshold."
            )
        rarity = -np.log(level) if per == "year" else 1 - level

        def statistic(law: GeneralisedPareto, rate: float) -> float:
            return float(law.loss_at(np.log(rate / rarity)))

        found = self._interval("quantile", estimate, statistic, per, alpha)
        if found["lower"] < threshold:
            warn("The interval reaches below the threshold, where it extrapolates the tail.")
        return found

    def layer_interval(
        self, attachment: float, limit: float, per: str = "loss", alpha: float = 0.05
    ) -> pd.Series:
        """Return `layer_cost` with its profile-likelihood interval.

        The uncertain rate of exceedances is allowed for. An unlimited layer has no upper end if
        the shape's interval reaches 1.

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.
        per : {"loss", "exceedance", "year"}
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        attachment, limit = check_layer(attachment, limit)
        if attachment < self._law.threshold:
            raise GlmactError(
                f"The layer attaches below the threshold, {amount(self._law.threshold)}, so the "
                "fitted tail gives it no interval. Lower the threshold."
            )

        def statistic(law: GeneralisedPareto, rate: float) -> float:
            return float(rate * law.layer_mean(attachment, limit))

        name = "layer cost" if np.isfinite(limit) else "cost of an unlimited layer"
        return self._interval(
            name, self.layer_moments(attachment, limit, per)[0], statistic, per, alpha
        )

    def __repr__(self) -> str:
        return f"<RiskTail: {self._law}>"
