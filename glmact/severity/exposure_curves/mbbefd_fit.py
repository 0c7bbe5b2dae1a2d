"""The MBBEFD distribution fitted to destruction rates by maximum likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import exprel
from statsmodels.tools.numdiff import approx_fprime

from glmact.core.data import refuse_rows
from glmact.core.errors import ConvergenceError, GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.likelihood import climb, peak_covariance
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table
from glmact.severity.exposure_curves.mbbefd import MBBEFD
from glmact.severity.exposure_curves.mbbefd_solve import LOG_RANGE
from glmact.severity.losses import as_losses, pile_at_top
from glmact.severity.pareto_tail.plots import log_axis
from glmact.severity.pareto_tail.sample import check_ties
from glmact.severity.results import LikelihoodResults

_LEAST = 10
_ADVICE = (
    "The rates do not follow an MBBEFD law with b and g in the range of floating point. Check "
    "that they are shares of the largest possible loss, not of a far larger amount."
)


def _log_odds(log_b: float, log_slope: float, x: Any) -> Any:
    """Return log(cdf / sf), where ``log_slope`` is the log of the density at 0."""
    rise = -log_b * x
    return log_slope + np.log(x * exprel(-np.abs(rise))) + np.maximum(rise, 0)


def _hidden_total_losses(rates: FloatArray) -> list[str]:
    """Say if the rates stop at a common value below 1, as total losses net of a deductible do."""
    if rates.max() == 1:
        return []
    return pile_at_top(rates, "divide by it, so that a total loss is exactly 1", "rate")


def fit_rates(rates: Any, swiss_re: bool) -> "MBBEFDResults":
    """Check the rates, and maximise their likelihood."""
    values = as_losses(rates, _LEAST)
    index = rates.index if isinstance(rates, pd.Series) else pd.RangeIndex(len(values))
    advice = "Give shares, not percentages, and cap a total loss at 1."
    refuse_rows(index, values > 1 + 1e-12, "The destruction rate is above 1", advice)
    values[values > 1 - 1e-12] = 1.0
    partial = values[values < 1]
    if len(partial) < _LEAST:
        raise GlmactError(f"Too few partial losses: {len(partial)}, where {_LEAST} are needed.")
    check_ties(partial, "partial losses", "divide by the cap")

    def unpack(point: FloatArray) -> tuple[float, float]:
        # The density at 0 is nearly uncorrelated with b, which g is not.
        if not swiss_re:
            return np.sinh(point[0]), point[1]
        c = np.exp(point[0])
        log_b = 3.1 - 0.15 * c * (1 + c)
        return log_b, np.log(np.expm1(c * (0.78 + 0.12 * c)) / exprel(-log_b))

    def loglik(point: FloatArray) -> float:
        log_b, log_slope = unpack(point)
        density = log_slope - log_b * partial
        density -= 2 * np.logaddexp(0, _log_odds(log_b, log_slope, partial))
        totals = (len(values) - len(partial)) * np.logaddexp(0, _log_odds(log_b, log_slope, 1.0))
        return float(density.sum() - totals)

    def logs(point: FloatArray) -> FloatArray:
        log_b, log_slope = unpack(point)
        return np.array([log_b, np.logaddexp(0, _log_odds(log_b, log_slope, 1.0))])

    slope = -np.log(np.median(partial))
    starts = [[at, slope - less] for at in range(-6, 4) for less in (0, 2)]
    point = climb(loglik, [[np.log(c)] for c in (0.5, 1, 2, 3, 5, 8, 15)] if swiss_re else starts)
    covariance = peak_covariance(loglik, point, _ADVICE)
    # The variance of b holds its square, so a fitted b has half the range of a given one.
    if np.abs(logs(point)).max() > LOG_RANGE / 2:
        raise ConvergenceError(_ADVICE)
    curve = MBBEFD(*np.exp(logs(point)))
    params = pd.Series({"c": np.exp(point[0])} if swiss_re else {"b": curve.b, "g": curve.g})
    jacobian = np.eye(1) if swiss_re else approx_fprime(point, logs, 1e-6, centered=True)
    jacobian = params.to_numpy()[:, None] * jacobian
    for text in _hidden_total_losses(values):
        warn(text)
    return MBBEFDResults(curve, values, params, jacobian @ covariance @ jacobian.T)


class CurveModel(Estimator):
    """The ``model`` of a curve fitted by `MBBEFD.fit`, which needs no formula."""


class MBBEFDResults(LikelihoodResults):
    """An MBBEFD law fitted by maximum likelihood.

    Attributes
    ----------
    curve : MBBEFD
    params : Series
        ``b`` and ``g``, or the Swiss Re parameter ``c``.
    """

    def __init__(
        self, curve: MBBEFD, rates: FloatArray, params: pd.Series, covariance: FloatArray
    ) -> None:
        super().__init__(CurveModel(), params, covariance)
        self.curve = curve
        self._rates = np.sort(rates)
        self.nobs = len(rates)

    @property
    def llf(self) -> float:
        """The log-likelihood, in which a total loss counts by its probability."""
        return float(np.sum(self.curve.logpdf(self._rates)))

    def distribution(self) -> MBBEFD:
        """Return the fitted law."""
        return self.curve

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha`` for log b, log(g - 1) or log c, undone.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            The two ends, by parameter.
        """
        floor = (self.params.index == "g").astype(float)
        room = self.params - floor
        reach = super().conf_int(alpha).sub(self.params, axis=0).div(room, axis=0)
        with np.errstate(over="ignore"):
            return np.exp(reach).mul(room, axis=0).add(floor, axis=0)

    def _observed_curve(self, x: FloatArray) -> FloatArray:
        return np.array([np.minimum(self._rates, at).sum() / self._rates.sum() for at in x])

    def _title(self) -> str:
        return "MBBEFD exposure curve"

    def _facts(self) -> dict[str, str]:
        counts = {"Losses": f"{self.nobs:,}", "Total losses": f"{np.sum(self._rates == 1):,}"}
        return counts | self._likelihood_facts()

    def _conventions(self) -> dict[str, str]:
        return {
            "Method": "maximum likelihood; errors from the observed information",
            "Intervals": "symmetric in log b and log(g - 1), or in log c",
            "Total loss": "a rate of 1",
        }

    def _findings(self) -> list[Finding]:
        rates = self._rates
        found = _hidden_total_losses(rates)
        curve = self.curve
        if rates[-1] < 1:
            found.append("No total loss was seen, so its chance is an extrapolation.")
        partial = rates[rates < 1]
        shares = curve.cdf(partial) / (1 - curve.total_loss_probability)
        test = stats.kstest(shares, "uniform", method="asymp")
        if test.pvalue < 0.05:
            found.append(
                f"The partial losses fit poorly: their cdf is out by up to {test.statistic:.1%}, "
                "which Kolmogorov's test rejects at 5%."
            )
        if abs(curve.mean() - rates.mean()) > 2 * curve.std() / np.sqrt(self.nobs):
            found.append(
                f"The fitted mean, {curve.mean():.4g}, is over two standard errors from the "
                f"observed {rates.mean():.4g}. For pricing, compare MBBEFD.from_moments()."
            )
        return [Finding(text) for text in found]

    def _tables(self) -> list[Table]:
        at = np.array([0.01, 0.05, 0.1, 0.2, 0.5])
        curve = self.curve
        rates = self._rates
        names = ["mean", "standard deviation", "total loss", *(f"curve at {x:.0%}" for x in at)]
        seen = rates.mean(), rates.std(), np.mean(rates == 1), *self._observed_curve(at)
        fit = curve.mean(), curve.std(), curve.total_loss_probability, *curve.exposure_curve(at)
        frame = pd.DataFrame({"observed": seen, "fitted": fit}, names)
        return [self._parameter_table(), Table("Observed and fitted", frame, ".4g")]

    def _charts(self) -> dict[str, Chart]:
        def curves(ax: Any) -> None:
            x = np.linspace(0, 1, 101) ** 2
            ax.plot(x, self._observed_curve(x), label="Observed")
            ax.plot(x, self.curve.exposure_curve(x), label="Fitted")
            ax.set(xlabel="Deductible / largest possible loss", ylabel="Share of loss retained")
            ax.legend()

        def cdf(ax: Any) -> None:
            x = np.geomspace(self._rates[0], 1, 300)
            ax.plot(x, np.searchsorted(self._rates, x, "right") / self.nobs, label="Observed")
            ax.plot(x, self.curve.cdf(x), label="Fitted")
            log_axis(ax, "x")
            ax.set(xlabel="Destruction rate", ylabel="Share of losses at or below")
            ax.legend()

        return {"curve": Chart("Exposure curve", curves), "cdf": Chart("Distribution", cdf)}
