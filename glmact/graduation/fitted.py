"""The statistics of a graduation's fit, under statsmodels' names."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError, counted, warn
from glmact.core.inference import ModelResults
from glmact.core.types import FloatArray
from glmact.graduation.curve import Curve
from glmact.graduation.experience import Experience


def pearson_residuals(data: Experience, rate: FloatArray) -> FloatArray:
    """Return standardised deviations at unit scale: of deaths, or under the dual of exposure."""
    expected = rate * data.exposure
    variance = data.deaths if data.dual else expected * (1 - rate if data.initial else 1)
    ratio = np.divide(data.weights, variance, out=np.zeros(len(rate)), where=variance > 0)
    deviation = np.where(data.used, data.deaths - expected, 0.0)
    return np.asarray((-1 if data.dual else 1) * deviation * np.sqrt(ratio))


def estimate_scale(data: Experience, rate: FloatArray, edf: float, rule: str | float) -> float:
    """Return a fixed scale, or the deviance or Pearson's statistic over the degrees of freedom."""
    if not isinstance(rule, str):
        return rule
    terms = data.unit_deviances(rate) if rule == "deviance" else pearson_residuals(data, rate) ** 2
    df = data.used.sum() - edf
    if df < 0.5 or not terms.sum() > 1e-9:
        raise GlmactError("The scale cannot be estimated: the model fits exactly. Fix the scale.")
    return float(terms.sum() / df)


class FitStatistics(ModelResults):
    """Fitted values, residuals and likelihoods, for the rows that have exposure."""

    converged = True

    _for_prediction = ("model", "curve", "experience")

    def __init__(
        self,
        model: Any,
        curve: Curve,
        params: pd.Series,
        covariance: FloatArray,
        *,
        edf: float,
        scale: float,
        scale_rule: str | float,
        notes: Sequence[str] = (),
        nobs: int | None = None,
    ) -> None:
        self.curve = curve
        self.experience = curve.experience
        data = self.experience
        self.edf = edf
        self.scale_rule = scale_rule
        self._notes = list(notes)
        self.nobs = int(data.used.sum()) if nobs is None else nobs
        self.weighted_out = int((~data.used).sum())
        super().__init__(model, params, covariance, scale=scale, df_resid=self.nobs - edf)
        #: The cells that have a rate: a spline, say, may not reach one that was left out.
        self._known = curve.reaches(data.cells)
        self._linear = np.full(len(data.cells), np.nan)
        self._linear[self._known] = curve.linear(data.cells[self._known])
        self._row_rates = curve.rate(self._linear)[data.cell]
        if not self._known.all():
            self._notes.append(
                f"The model gives no rate for {counted(int((~self._known).sum()), 'cell')} that "
                f"the fit left out ({curve.ages(data.cells, ~self._known)}); they are not listed."
            )
        if isinstance(scale_rule, str) and scale < 0.9:
            self._notes.append(
                f"The scale is estimated at {scale:.2g}, which narrows every interval. Duplicates "
                "can only raise it, and cells with few deaths bias the deviance. Leave it at 1."
            )
        force = curve.force(self._linear[self._known])
        self._notes += curve.doubts(data.cells[self._known], force)
        for note in self._notes:
            warn(note)

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        return self.experience.frame.spread(values, 0.0, name)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Expected deaths, or under the dual model expected exposure; 0 for a row left out."""
        data = self.experience
        rate = self._row_rates
        if data.dual:
            return self._by_row(data.deaths / np.where(data.used, rate, 1.0), "fitted")
        return self._by_row(rate * data.exposure, "fitted")

    @cached_property
    def resid_response(self) -> pd.Series:
        """Actual less expected deaths, or under the dual model exposure."""
        data = self.experience
        actual = data.exposure * data.used if data.dual else data.deaths
        return self._by_row(actual, "resid_response") - self.fittedvalues.to_numpy()

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals, not divided by the scale."""
        return self._by_row(pearson_residuals(self.experience, self._row_rates), "resid_pearson")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals, not divided by the scale."""
        size = self._by_row(
            np.sqrt(self.experience.unit_deviances(self._row_rates)), "resid_deviance"
        )
        return size * np.sign(self.resid_response.to_numpy())

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the scale."""
        return float(self.experience.unit_deviances(self._row_rates).sum())

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return float(np.square(self.resid_pearson).sum())

    @property
    def _has_likelihood(self) -> bool:
        return self.scale_rule == 1

    @property
    def _scale_is_estimated(self) -> bool:
        return isinstance(self.scale_rule, str)

    @property
    def llf(self) -> float:
        """The log-likelihood of the deaths or of the exposures, given any random effects."""
        saturated = self.experience.saturated_loglike()
        if saturated is None or not self._has_likelihood:
            raise UndefinedError(
                "With weights, duplicates or a scale there is only a quasi-likelihood, and so no "
                "llf, aic or bic. Compare deviances."
            )
        return saturated - self.deviance / 2

    @property
    def _parameter_count(self) -> float:
        return self.edf
