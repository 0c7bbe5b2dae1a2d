"""Bonus-malus coefficients from the parameters of heterogeneity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.credibility.bonus_malus.quadrature import History, posterior


@dataclass(frozen=True)
class BonusMalusRule:
    """The heterogeneity between policies, which turns a history into coefficients.

    Parameters
    ----------
    frequency_variance : float
        The variance of the gamma frequency effect; in the correlated model, of its normal log.
    eta : float, optional
        For gamma costs: the number of claims at which a policy's own costs get half the weight.
    cost_variance, log_cost_variance : float, optional
        For lognormal costs: the variance of the log cost effect, and of a log cost given it.
    covariance : float, optional
        Of the two log effects. Giving it, even as 0, selects the correlated lognormal model.

    Examples
    --------
    >>> import glmact as ga
    >>> rule = ga.BonusMalusRule(0.555, eta=1.45)
    >>> rule.coefficients(expected=0.5, cost_ratios=[2.0])["cost"].round(3).item()
    1.408
    """

    frequency_variance: float
    eta: float | None = None
    cost_variance: float | None = None
    log_cost_variance: float | None = None
    covariance: float | None = None

    def __post_init__(self) -> None:
        check_number("frequency_variance", self.frequency_variance, 0, closed=True)
        parts = (self.cost_variance, self.log_cost_variance, self.covariance)
        if self.eta is not None and any(part is not None for part in parts):
            raise GlmactError("Give eta for gamma costs, or the variances of lognormal ones.")
        if self.eta is not None and self.eta != np.inf:
            check_number("eta", self.eta, 0)
        if any(part is not None for part in parts):
            between = check_number("cost_variance", self.cost_variance, 0, closed=True)
            check_number("log_cost_variance", self.log_cost_variance, 0)
            reach = np.sqrt(between * self.frequency_variance) * (1 + 1e-12)
            check_number("covariance", self.covariance or 0.0, -reach, reach, closed=True)

    def factors(self) -> tuple[float, float, float, float]:
        """Return the lognormal parameters in the Cholesky form that `posterior` takes."""
        spread = float(np.sqrt(self.frequency_variance))
        link = (self.covariance or 0.0) / (spread or 1.0)
        return (
            spread,
            link,
            max((self.cost_variance or 0.0) - link**2, 0.0),
            self.log_cost_variance or 1.0,
        )

    def apply(self, history: History) -> dict[str, FloatArray]:
        """Return the coefficients of histories held as arrays."""
        variance = self.frequency_variance
        count = history.costed
        residual = history.residual
        frequency = (1 + variance * history.claims) / (1 + variance * history.expected)
        if self.eta is not None:
            cost = 1 + residual / (self.eta + count)
        elif self.cost_variance is None:
            return {"frequency": frequency}
        else:
            spread, link, own, noise = self.factors()
            trust = own / (noise + count * own)
            cost = np.exp(trust * (residual - count * own / 2) - link**2 / 2)
            if self.covariance is not None:
                nodes, weights, _ = posterior(history, spread, link, own, noise)
                slope = (link * (1 - count * trust))[:, None]
                frequency, tilt, both = (
                    (weights * np.exp(power * nodes)).sum(axis=1)
                    for power in (spread, slope, spread + slope)
                )
                scale = np.exp(-variance / 2)
                pure = both * cost * scale * np.exp(-self.covariance)
                return {"frequency": frequency * scale, "cost": cost * tilt, "pure_premium": pure}
        return {"frequency": frequency, "cost": cost, "pure_premium": frequency * cost}

    def coefficients(
        self, expected: Any, claims: Any = None, *, cost_ratios: Any = ()
    ) -> pd.DataFrame:
        """Return the multipliers of the a priori frequency, cost and pure premium.

        Parameters
        ----------
        expected : float or array
            The a priori number of claims over the whole history.
        claims : int or array, optional
            The number seen; by default, as many as there are ``cost_ratios``.
        cost_ratios : list
            Each claim's cost over its a priori mean (gamma) or median (lognormal).

        Returns
        -------
        DataFrame
            A row a history.
        """
        try:
            ratios = np.asarray(cost_ratios, dtype=float).ravel()
            given = np.atleast_1d(expected, len(ratios) if claims is None else claims)
            due, seen = np.array(np.broadcast_arrays(*given), dtype=float).reshape(2, -1)
        except (TypeError, ValueError):
            raise GlmactError(
                "expected, claims and cost_ratios must be numbers that align."
            ) from None
        if not (np.all((due >= 0) & (due < np.inf)) and np.all((ratios > 0) & (ratios < np.inf))):
            raise GlmactError("expected must be at least 0, and cost_ratios above 0; all finite.")
        if not np.all(np.isfinite(seen) & (seen >= len(ratios)) & (seen == np.round(seen))):
            raise GlmactError("claims must be a whole number, and no fewer than the cost_ratios.")
        if len(ratios) and self.eta is None and self.cost_variance is None:
            raise GlmactError("This rule has no cost model, so it takes no cost_ratios.")
        residual = (np.log(ratios) if self.eta is None else ratios - 1).sum()
        history = History(
            due, seen, np.full(len(due), float(len(ratios))), np.full(len(due), residual)
        )
        return pd.DataFrame({"expected": due, "claims": seen, **self.apply(history)})
