"""The results of Bornhuetter-Ferguson, Benktander and Cape Cod."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.inference import ModelResults
from glmact.core.types import BoolArray, FloatArray
from glmact.families import OverdispersedPoisson
from glmact.regression.glm import GLM
from glmact.regression.glm_results import GLMResults
from glmact.reserving import report
from glmact.reserving.diagnostics import cells, warn_of_part_exposure
from glmact.reserving.methods.priors import pattern, sampling
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.methods.priors.views import PriorViews
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Sampler
from glmact.reserving.triangle.cells import cell_table
from glmact.reserving.workings import Priors

if TYPE_CHECKING:
    from glmact.reserving.methods.priors.estimator import CapeCod, PriorMethod


class PriorResults(PriorViews, ModelResults):
    """A fitted `BornhuetterFerguson` or `Benktander`.

    Attributes
    ----------
    params : Series
        The development factors, and any tail factor.
    factors : Series
        By step; NaN, and not in ``params``, for a step that starts before any origin has claims.
    scale : float
        The over-dispersion of the increments.
    prior_cv : float
        The priors' coefficient of variation, as given or estimated.
    """

    _own_levels = True

    def __init__(self, model: "PriorMethod", fit: PriorFit, is_cv_given: bool) -> None:
        self._keep(model, fit, is_cv_given)
        triangle = model.triangle
        with np.errstate(all="ignore"):  # an overflow is refused below, by name
            increments = np.outer(fit.levels, fit.shares)
            future = triangle.future(len(fit.shares))
            process = fit.scale * np.abs(increments * future).sum(axis=1)
            parameter = fit.variance(self._reserve_gradient())
        self._set_forecast(
            triangle, increments, np.r_[process, process.sum()], parameter, fit.error_gaps
        )
        if self._own_levels:
            self._check_units()
        warn_of_part_exposure(triangle, model.volume)
        params, slopes = self._parameters()
        covariance = slopes @ fit.covariance @ slopes.T
        ModelResults.__init__(
            self, model, params, covariance, scale=fit.scale, df_resid=fit.df_resid
        )
        fit.release()

    def _reserve_gradient(self) -> FloatArray:
        """Return the derivatives in the fit's inputs of each origin's reserve, and of the total."""
        future = self.model.triangle.future(len(self._fit.shares))
        gradient = self._fit.gradient(future, np.nonzero(future)[0], len(future))
        return np.vstack([gradient, gradient.sum(axis=0)])

    def _parameters(self) -> tuple[pd.Series, FloatArray]:
        """Return the parameters, and their derivatives in the fit's inputs."""
        fit = self._fit
        names = [f"factor[{step}]" for step in self.factors.index]
        if fit.tail is not None:
            names.append("tail")
        params = pd.Series(fit.inputs[: len(names)], names)
        slopes = np.eye(len(fit.inputs))
        return params.iloc[fit.idle :].copy(), slopes[fit.idle : len(names)]

    @property
    def prior_se(self) -> pd.Series:
        """The part of ``parameter_se`` that comes from the priors: by origin, then in total."""
        count = self.triangle.shape[0]
        gradient = self._reserve_gradient()
        from_priors = np.arange(gradient.shape[1])[::-1] < count
        errors = np.sqrt(self._fit.variance(gradient * from_priors))
        return pd.Series(errors, report.with_total(self).index, name="prior_se")

    def to_glm(self) -> GLMResults:
        """Fit the increments by a GLM whose offset is the log of the prior times the pattern.

        For Bornhuetter-Ferguson that offset is the whole forecast, so the intercept tests the
        priors: it is zero if they are right on the whole. For Cape Cod the offset holds the
        exposure, and the intercept is the log of the loss ratio. The GLM's errors take the pattern
        as known.
        """
        triangle = self.triangle
        known = ~np.isnan(self.triangle.incremental_values)
        if self.model.iterations > 1:
            raise UndefinedError("Benktander's method is a credibility blend, and not a GLM.")
        expected = np.outer(self.model.volume, self._fit.shares[: known.shape[1]])
        fitted = known & (expected > 0)
        if (bad := known & ~fitted & (triangle.incremental_values != 0)).any():
            raise GlmactError(
                f"The GLM's log link needs a positive expected amount at {cells(triangle, bad)}."
            )
        data = cell_table(triangle, fitted).assign(
            incremental=triangle.incremental_values[fitted], expected=expected[fitted]
        )
        formula = "incremental ~ 1 + offset(log(expected))"
        family = OverdispersedPoisson()
        return GLM(formula, data, family, weights=self._glm_weights()[np.nonzero(fitted)[0]]).fit()

    def _glm_weights(self) -> FloatArray:
        return np.ones(self.triangle.shape[0])

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        fit = self._fit
        sizes = np.bincount(place, np.abs(self._increments[self._future]), len(periods))
        return fit.scale * sizes, fit.variance(fit.gradient(self._future, place, len(periods)))

    def _sampler(self, method: str | None) -> Sampler:
        variance = self.projection.columns["se"][-1] ** 2
        return sampling.sampler(self._fit, self._future, variance, method)

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        return Reforecaster(partial(self._fit.reforecast, year))

    def _title(self) -> str:
        count = self.model.iterations
        return {1: "Bornhuetter-Ferguson", 2: "Benktander"}.get(
            count, f"Benktander, with {count:,} iterations"
        )


class CapeCodResults(PriorResults):
    """A fitted `CapeCod`. ``params`` ends with the ``loss_ratio`` at the current levels."""

    model: "CapeCod"
    _own_levels = False

    def _parameters(self) -> tuple[pd.Series, FloatArray]:
        fit = self._fit
        params, slopes = super()._parameters()

        def loss_ratio(inputs: FloatArray) -> FloatArray:
            factors, latest, volume = fit.split(inputs)
            developed = fit.part_developed(pattern.shares(factors, fit.idle), fit.ages)
            return self.model.loss_ratios(latest, developed, volume)[..., -1:]

        params["loss_ratio"] = loss_ratio(fit.inputs)[0]
        return params, np.vstack([slopes, fit.slope(loss_ratio(fit.nudged()))])

    def _glm_weights(self) -> FloatArray:
        if self.model.decay < 1:
            raise UndefinedError("With decay each origin has its own weights, so no one GLM fits.")
        return np.asarray(1 / self.model.cost_levels)

    def _priors(self) -> Priors:
        return replace(super()._priors(), given=None, decay=self.model.decay)

    def _title(self) -> str:
        return "Cape Cod"

    def _facts(self) -> dict[str, str]:
        ratio = self.params["loss_ratio"]
        error = self.bse["loss_ratio"]
        levels = self.model.levels
        level = f"for origin {self.triangle.origins[-1]}"
        if levels.on_level[-1] != 1 or levels.trend[-1] != 1:
            level = "at current rates and costs"
        text = f"{ratio:.4g} {level} (standard error {error:.2g})"
        return {**super()._facts(), "Loss ratio": text}

    def _level_conventions(self) -> dict[str, str]:
        model = self.model
        return {
            "Scale": "Pearson, about the expected ultimates times the pattern",
            **model.levels.conventions(),
            "Decay": "none: all origins share a loss ratio"
            if model.decay == 1
            else f"{model.decay:g} an origin; the errors omit any bias from this smoothing",
        }

    def _level_notes(self) -> list[str]:
        return []
