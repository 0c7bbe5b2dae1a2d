"""The Poisson cluster model for payment counts (Jessen, Mikosch and Samorodnitsky)."""

from typing import Any

import numpy as np
from scipy import stats

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import GlmactError, named, warn
from glmact.core.types import FloatArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.cluster.results import ClusterResults
from glmact.reserving.methods.ibnr.structure import additive
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import check_same_ages

LAWS = ("poisson", "binomial", "negative-binomial")


class PoissonCluster(ReservingMethod):
    """Each claim starts a Poisson stream of payments; the triangle counts those payments.

    The model is that of Jessen, Mikosch and Samorodnitsky.

    Parameters
    ----------
    triangle : Triangle
        Of payment counts. Its exposure is each origin's expected number of claims.
    claims : {"poisson", "binomial", "negative-binomial"}, scipy.stats law, or list
        The law of the number of claims. A frozen law, or the probabilities of 0, 1, 2, ... claims,
        holds for every origin, and needs no exposure.
    variance_ratio : float, optional
        The variance of a binomial (below 1) or negative binomial (above 1) number of claims over
        its mean. By default it is estimated from the origins' totals.
    payments_per_claim : float, optional
    delays : list, optional
        The share of payments in each development period; it may run past the triangle.
        Give both or neither; by default they are estimated.
    payment_mean, payment_variance : float
        Of one payment's amount. The defaults predict counts.
    payment_covariance : float
        Between two payments of one claim, if those are exchangeable.

    Examples
    --------
    >>> import glmact as ga
    >>> result = ga.PoissonCluster(ga.datasets.load_triangle("payment_counts")).fit()
    >>> list(result.claims)
    ['expected', 'payments', 'claims', 'se']
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        claims: Any = "poisson",
        variance_ratio: float | None = None,
        payments_per_claim: float | None = None,
        delays: Any = None,
        payment_mean: float = 1.0,
        payment_variance: float = 0.0,
        payment_covariance: float = 0.0,
    ) -> None:
        self.claims = claims if isinstance(claims, str) else _given_law(claims)
        if isinstance(claims, str):
            check_choice("claims", claims, LAWS)
        if variance_ratio is not None:
            if not isinstance(claims, str) or claims == "poisson":
                raise GlmactError("variance_ratio is for claims='binomial' or 'negative-binomial'.")
            bounds = (0, 1) if claims == "binomial" else (1, np.inf)
            check_number("variance_ratio", variance_ratio, *bounds)
        if (payments_per_claim is None) != (delays is None):
            raise GlmactError("Give both payments_per_claim and delays, or neither.")
        self.variance_ratio = variance_ratio
        self.rates = None
        if delays is not None:
            payments = check_number("payments_per_claim", payments_per_claim, 0)
            self.rates = payments * _shares(delays, "delays", whole=False)
        self.payment_mean = check_number("payment_mean", payment_mean, 0)
        self.payment_variance = check_number("payment_variance", payment_variance, 0, closed=True)
        self.payment_covariance = check_number(
            "payment_covariance", payment_covariance, 0, self.payment_variance, closed=True
        )
        self._read(triangle)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        if self.rates is not None:
            check_same_ages(self.triangle.timeline, triangle.timeline, "delays")
        return {}

    def _read(self, triangle: Triangle) -> None:
        self.triangle = check_triangle(triangle)
        counts = triangle.incremental_values
        past = np.arange(triangle.shape[1]) < triangle.ages[:, None]
        if np.any(bad := past & ~((counts >= 0) & (counts == np.round(counts)))):
            raise GlmactError(
                f"The model needs counts of payments, but the increment is negative, fractional or "
                f"missing at {cells(triangle, bad)}. For amounts use ReserveGLM."
            )
        if self.rates is not None and len(self.rates) < triangle.shape[1]:
            raise GlmactError(
                f"delays needs a share for each of {triangle.shape[1]} development periods."
            )
        if not isinstance(self.claims, str):
            self.means: FloatArray = np.full(len(counts), float(self.claims.mean()))
        elif triangle.exposure is None:
            raise GlmactError(
                "The expected numbers of claims are needed: give them as the triangle's exposure, "
                "or give their law as claims=."
            )
        else:
            self.means = np.where(triangle.ages > 0, triangle.exposure.to_numpy(), 0.0)
        if np.any(bad := ~(self.means >= 0) | ((self.means == 0) & (triangle.latest_values > 0))):
            where = named("origin", triangle.origins[bad])
            raise GlmactError(
                f"The expected number of claims must be positive; not so for {where}."
            )

    def fit(self) -> ClusterResults:
        """Estimate what was not given, and predict."""
        counts = self.triangle.incremental_values
        rates = self.rates
        if rates is None:
            rates = additive(counts, self.means)
        ratio, note = self._ratio(rates)
        laws = [self._law(mean, ratio) for mean in self.means]
        if note:
            warn(note)
        return ClusterResults(self, laws, rates, ratio, note)

    def _ratio(self, rates: FloatArray) -> tuple[float, str]:
        """Return the claim numbers' variance over their mean; an estimate is by moments."""
        if not isinstance(self.claims, str) or self.claims == "poisson" or self.variance_ratio:
            return self.variance_ratio or 1.0, ""
        rate = np.r_[0, rates.cumsum()][self.triangle.ages]
        used = rate * self.means > 0
        rate = rate[used]
        due = rate * self.means[used]
        df = len(due) - (self.rates is None)
        if df < 1:
            raise GlmactError(
                "One origin cannot show how claim numbers vary. Give variance_ratio=."
            )
        # A total's variance is its mean times 1 + rate * ratio.
        dispersion = np.sum((self.triangle.latest_values[used] - due) ** 2 / due) / df
        ratio = float((dispersion - 1) / rate.mean())
        if ratio <= 0 and self.claims == "binomial":
            raise GlmactError(
                "The totals vary too little for any binomial law. Give variance_ratio=."
            )
        if (ratio < 1) == (self.claims == "binomial"):
            return ratio, ""
        return (
            1.0,
            f"The claim numbers' variance ratio is estimated at {ratio:.3g}, which no "
            f"{self.claims} law has, so they are taken as Poisson.",
        )

    def _law(self, mean: float, ratio: float) -> Any:
        if not isinstance(self.claims, str):
            return self.claims
        if mean == 0:
            return stats.poisson(0)
        if ratio < 1:
            trials = max(round(mean / (1 - ratio)), np.floor(mean) + 1)
            return stats.binom(int(trials), mean / trials)
        return stats.nbinom(mean / (ratio - 1), 1 / ratio) if ratio > 1 else stats.poisson(mean)


def _shares(values: Any, name: str, *, whole: bool) -> FloatArray:
    shares = np.array([check_number(name, value, 0, 1, closed=True) for value in np.ravel(values)])
    is_over = shares.sum() > 1.002  # printed shares are rounded
    if is_over or (whole and abs(shares.sum() - 1) > 1e-6):
        raise GlmactError(f"{name} must be probabilities, but they sum to {shares.sum():.6g}.")
    return shares


def _given_law(claims: Any) -> Any:
    if not hasattr(claims, "mean") or isinstance(claims, np.ndarray) or hasattr(claims, "iloc"):
        shares = _shares(claims, "claims", whole=True)
        return stats.rv_discrete(values=(np.arange(len(shares)), shares / shares.sum()))
    if not hasattr(claims, "logpmf") or claims.support()[0] < 0 or not np.isfinite(claims.var()):
        raise GlmactError("claims must be a law on 0, 1, 2, ... with a finite variance.")
    return claims
