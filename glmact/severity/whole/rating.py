"""Limited means, increased limit factors and deductible credits, with intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import as_numbers, check_layer, check_number, check_probability
from glmact.core.errors import GlmactError, warn
from glmact.core.types import Data, FloatArray
from glmact.severity.whole.distribution import ClaimDistribution

Statistic = Callable[[ClaimDistribution], FloatArray]

#: The delta method's step, in standard errors.
_STEP = 1e-3


def _error(law: ClaimDistribution, statistic: Statistic) -> FloatArray:
    """Return a statistic's standard error, from its slope along each axis of the covariance."""
    variance = np.zeros(1)
    for move in _STEP * law.estimate.root.T:
        up = statistic(replace(law, point=law.point + move))
        down = statistic(replace(law, point=law.point - move))
        variance = variance + ((up - down) / (2 * _STEP)) ** 2
    return np.sqrt(variance)


def interval_table(
    law: ClaimDistribution, statistic: Statistic, index: pd.Index, alpha: float, share: bool = False
) -> pd.DataFrame:
    """Tabulate a statistic with an interval that is symmetric in its log, or a share's logit."""
    multiple = -special.ndtri(float(check_probability("alpha", alpha)) / 2)
    with np.errstate(all="ignore"):
        estimate = statistic(law)
        error = _error(law, statistic)
        reach = multiple * error / np.abs(estimate * (1 - estimate) if share else estimate)
        reach = np.where(error > 1e-12 * np.abs(estimate), reach, 0.0 * error)
        if share:
            ends = special.expit(special.logit(estimate) + np.array([-reach, reach]))
        else:
            ends = np.sort(estimate * np.exp([-reach, reach]), axis=0)
    columns = {"estimate": estimate, "se": error, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index)


def _amounts(name: str, values: Any, low: float = 0.0) -> FloatArray:
    found = np.atleast_1d(as_numbers(name, values, low))
    if found.ndim > 1 or not len(found):
        raise GlmactError(f"{name} must be one amount or a list of them.")
    return found


def _note_unlimited(law: ClaimDistribution, widths: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Leave no finite upper end on a figure that needs a mean which may not exist."""
    unlimited = np.broadcast_to(np.isinf(widths), len(table))
    if not unlimited.any() or np.isinf(law.tail_index):
        return table
    if law.tail_index <= 1:
        warn("The fitted mean is infinite, and so is any figure without a limit. Give a limit.")
    else:
        error = _error(law, lambda other: np.log(np.atleast_1d(other.tail_index)))[0]
        if np.log(law.tail_index) > 2 * error:
            return table
        warn("The data allow an infinite mean, so a figure without a limit has no upper end.")
    table.loc[unlimited, "upper"] = np.inf
    return table


class Rating(ABC):
    """What a rating manual takes from a fitted law. All amounts are ground-up.

    Intervals come from the delta method, and take the choice of law as right.
    """

    @abstractmethod
    def distribution(self, data: Data | None = None) -> ClaimDistribution:
        """Return the law of a ground-up loss."""

    def limited_mean(
        self, limits: Any, data: Data | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the limited expected value, E[min(loss, limit)], at each limit.

        Parameters
        ----------
        limits : float or list
        data : dict or DataFrame, optional
            The risk, as in `distribution`.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by limit.
        """
        limits = _amounts("limits", limits)
        law = self.distribution(data)
        index = pd.Index(limits, name="limit")
        table = interval_table(law, lambda one: one.limited_mean(limits), index, alpha)
        return _note_unlimited(law, limits, table)

    def increased_limit_factors(
        self,
        limits: Any,
        data: Data | None = None,
        *,
        base: float,
        deductible: float = 0.0,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the expected cost of cover up to each limit, over that of cover up to the base.

        Parameters
        ----------
        limits : float or list
        data : dict or DataFrame, optional
            The risk, as in `distribution`.
        base : float
            The basic limit, whose factor is 1.
        deductible : float
            Where cover starts. Set it to the data's own, to rely on nothing below that.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by limit. There is no risk load.
        """
        deductible = check_number("deductible", deductible, 0, closed=True)
        limits = _amounts("limits", limits, deductible)
        widths = np.append(limits, check_number("base", base, deductible)) - deductible
        law = self.distribution(data)

        def increase(one: ClaimDistribution) -> FloatArray:
            costs = one.layer_mean(deductible, widths)
            return np.asarray(costs[:-1] / costs[-1] - 1)

        table = interval_table(law, increase, pd.Index(limits, name="limit"), alpha)
        table[["estimate", "lower", "upper"]] = (table[["estimate", "lower", "upper"]] + 1).clip(0)
        return _note_unlimited(law, limits, table)

    def deductible_credits(
        self,
        deductibles: Any,
        data: Data | None = None,
        *,
        base: float = 0.0,
        policy_limit: float = np.inf,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the share of the expected cost that each deductible removes.

        Parameters
        ----------
        deductibles : float or list
            None may be below ``base``.
        data : dict or DataFrame, optional
            The risk, as in `distribution`.
        base : float
            The deductible that has no credit. At 0 the credits are loss elimination ratios.
        policy_limit : float
            The ground-up loss at which cover ends.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by deductible.
        """
        base = check_number("base", base, 0, closed=True)
        deductibles = _amounts("deductibles", deductibles, base)
        end = np.inf if policy_limit == np.inf else check_number("policy_limit", policy_limit, base)
        widths = np.append(np.minimum(deductibles, end), end) - base
        law = self.distribution(data)
        if np.isinf(end) and law.tail_index <= 1:
            raise GlmactError(
                "The fitted mean is infinite, so no deductible removes a share of it. Give a "
                "policy_limit."
            )

        def credit(one: ClaimDistribution) -> FloatArray:
            costs = one.layer_mean(base, widths)
            return np.asarray(costs[:-1] / costs[-1])

        index = pd.Index(deductibles, name="deductible")
        return interval_table(law, credit, index, alpha, share=True)

    def layer_interval(
        self, attachment: float, limit: float, data: Data | None = None, *, alpha: float = 0.05
    ) -> pd.Series:
        """Return the cost of a layer for each ground-up loss, with an interval.

        Parameters
        ----------
        attachment, limit : float
            The layer ``limit`` xs ``attachment``.
        data : dict or DataFrame, optional
            The risk, as in `distribution`.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        attachment, limit = check_layer(attachment, limit)
        law = self.distribution(data)
        index = pd.Index(["layer cost"])
        table = interval_table(law, lambda one: one.layer_mean(attachment, [limit]), index, alpha)
        return _note_unlimited(law, limit, table).drop(columns="se").iloc[0]

    def quantile_interval(
        self, level: float, data: Data | None = None, *, alpha: float = 0.05
    ) -> pd.Series:
        """Return a quantile of the ground-up loss, with an interval.

        Parameters
        ----------
        level : float
        data : dict or DataFrame, optional
            The risk, as in `distribution`.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        levels = [check_number("level", level, 0, 1)]
        law = self.distribution(data)
        table = interval_table(law, lambda one: one.ppf(levels), pd.Index(["quantile"]), alpha)
        return table.drop(columns="se").iloc[0]
