"""What a fitted GLM derives from its rows: fitted values, residuals and likelihoods."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.genmod import families, generalized_linear_model

from glmact.core.adapter import glm_statistics
from glmact.core.checks import check_choice, check_count
from glmact.core.data import rows
from glmact.core.errors import UndefinedError, warn
from glmact.core.frame import ModelFrame
from glmact.core.inference import ModelResults
from glmact.core.matrix import DesignMatrix
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import BoolArray, Column, FloatArray
from glmact.families.density import are_rates
from glmact.families.traits import describe_family, has_likelihood, has_unit_scale
from glmact.regression import residuals
from glmact.regression.covariance import observed_weights
from glmact.regression.fitting import Fit
from glmact.regression.grouping import group_rows

if TYPE_CHECKING:
    from glmact.regression.glm import RegressionModel


class GLMStatistics(ModelResults):
    """The statistics of `GLMResults`, which holds the fit that they are derived from."""

    model: "RegressionModel"
    solved: Fit
    family: families.Family
    family_estimate: pd.Series | None
    scale_rule: str | float
    nobs: int
    _frame: ModelFrame

    @cached_property
    def _statistics(self) -> generalized_linear_model.GLMResults:
        """statsmodels' own results class, on the regular rows."""
        fit = self.solved
        family = copy(self.family)
        weights = fit.weights / fit.repeats
        trials: FloatArray = np.ones(self.nobs)
        if isinstance(family, families.Binomial):
            family.n = trials = self.model.trials[fit.regular]
            weights = weights / trials
        return glm_statistics(family, fit.response, fit.solution.mean, weights, trials, self.scale)

    def _per_row(
        self, regular: FloatArray, name: str, idle: float | FloatArray = 0.0, limit: float = 0.0
    ) -> pd.Series:
        """Label values of the regular rows, with ``idle`` and ``limit`` for the others."""
        values = np.full(len(self.solved.regular), limit)
        values[self.solved.regular] = regular
        return self._frame.spread(values, idle, name)

    @cached_property
    def _without_deviance(self) -> BoolArray:
        response = self.solved.response
        defined = getattr(self.family, "has_deviance", None)
        return np.zeros(len(response), bool) if defined is None else np.asarray(~defined(response))

    def _deviance_like(self, name: str) -> pd.Series:
        with np.errstate(all="ignore"):
            values = np.where(self._without_deviance, np.nan, getattr(self._statistics, name))
        if self._without_deviance.any():
            warn(f"{name} is NaN where the response has no deviance. Use resid_pearson there.")
        return self._per_row(values, name)

    def _require_deviance(self) -> None:
        if self._without_deviance.any():
            where = rows(self._frame.data.index[self.solved.regular], self._without_deviance)
            raise UndefinedError(
                f"The deviance is undefined: the response is not positive in {where}. "
                "Use pearson_chi2; anova() needs only differences, and still works."
            )

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Fitted means; NaN for a row of zero weight that the fitted rows cannot predict."""
        return self._fitted()

    def _fitted(self) -> pd.Series:
        means = self.model.as_given(self._solver_means())
        return self._frame.spread(means, self.solved.inverse_link(self._idle_linear()), "fitted")

    @property
    def mu(self) -> pd.Series:
        """The fitted means."""
        return self.fittedvalues

    def _idle_linear(self) -> FloatArray:
        matrix, known, offset, exposure = self._frame.encode_idle()
        linear = self.solved.linear(matrix, self.model.total_offset(offset, exposure))
        return np.where(known, linear, np.nan)

    @cached_property
    def resid_response(self) -> pd.Series:
        """Response less fitted mean."""
        idle = self._frame.idle_response() - self.fittedvalues.to_numpy()[~self._frame.active]
        residuals = np.zeros(len(self.solved.regular))
        residuals[self.solved.regular] = self.solved.response - self.solved.solution.mean
        return self._frame.spread(self.model.as_given(residuals), idle, "resid_response")

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals, not divided by the scale."""
        return self._per_row(self._statistics.resid_pearson, "resid_pearson")

    @cached_property
    def resid_working(self) -> pd.Series:
        """Residuals on the scale of the linear predictor."""
        mean = self.solved.solution.mean
        working = (self.solved.response - mean) * self.family.link.deriv(mean)
        return self._per_row(working, "resid_working")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals, not divided by the scale."""
        return self._deviance_like("resid_deviance")

    @cached_property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe residuals, divided by the root of the scale."""
        return self._deviance_like("resid_anscombe")

    @cached_property
    def resid_standardized(self) -> pd.Series:
        """Pearson residuals scaled to unit variance; NaN for a row that is fitted exactly."""
        unfitted = 1 - self._leverage
        varies = (unfitted > 1e-8) & (self.scale > 0)
        spread = np.sqrt(np.where(varies, self.scale * unfitted, np.nan))
        values = self._statistics.resid_pearson / spread
        return self._per_row(values, "resid_standardized", np.nan, np.nan)

    def quantile_residuals(self, seed: Seed = 0) -> pd.Series:
        """Return randomised quantile residuals (Dunn and Smyth, 1996).

        Each response's place in its fitted distribution is put on the normal scale, at a random
        point within the probability of a count or of a zero. If the model is right they are
        standard normal, even where most responses are zero.

        Parameters
        ----------
        seed : int

        Returns
        -------
        Series
            NaN for a row that does not inform the fit.
        """
        rng = np.random.default_rng(seed_sequence(seed))
        values = residuals.quantile_residuals(self.solved, self.scale, rng)
        return self._per_row(values, "quantile_residual", np.nan, np.nan)

    def grouped_residuals(self, by: Column | None = None, *, bands: int = 50) -> pd.DataFrame:
        """Return the Pearson residuals of groups of rows, which are near normal when rows are not.

        Parameters
        ----------
        by : str or array, optional
            A column of the data, in the model or not. By default, the fitted rate.
        bands : int
            Numbers with more distinct values are cut into so many bands of equal volume.

        Returns
        -------
        DataFrame
            Each group's ``rows``, ``volume``, ``actual`` and ``fitted`` totals, and ``residual``:
            their difference over its standard deviation.
        """
        fit = self.solved
        volume = self.volume[fit.regular]
        if by is None:
            rates = self._ranking_means()[fit.regular] * self.model.weights[fit.regular] / volume
            values = pd.Series(rates, name="fitted rate")
        else:
            values = self._frame.argument(by, "by")[fit.regular]
        groups = group_rows(values, volume, check_count("bands", bands))
        weights = self.model.weights[fit.regular]
        return residuals.grouped_residuals(fit, self.scale, groups, weights, volume)

    def _ranking_means(self) -> FloatArray:
        """Return the means by which to rank the fitted rows, in the units of the solver."""
        return self._solver_means()

    def _solver_means(self) -> FloatArray:
        means = np.array(self.model.endog, dtype=float)
        means[self.solved.regular] = self.solved.solution.mean
        return means

    @property
    def volume(self) -> FloatArray:
        """Each fitted row's weight times its exposure."""
        weights = self.model.weights
        if self.model.volumes is not None:
            weights = weights * self.model.volumes
        return weights * (1.0 if self._frame.exposure is None else self._frame.exposure)

    @cached_property
    def _leverage(self) -> FloatArray:
        observed = observed_weights(self.solved)
        return self.solved.leverage(observed if observed.min() >= 0 else None) / self.solved.repeats

    @cached_property
    def leverage(self) -> pd.Series:
        """The hat matrix's diagonal, from the observed information unless a row's is negative."""
        return self._per_row(self._leverage, "leverage")

    def get_hat_matrix_diag(self, observed: bool = True) -> pd.Series:
        """Return the hat matrix's diagonal, under statsmodels' name.

        Parameters
        ----------
        observed : bool
            Take it from the observed information, as `leverage` does, or else the expected.

        Returns
        -------
        Series
        """
        if observed:
            return self.leverage
        return self._per_row(self.solved.leverage() / self.solved.repeats, "leverage")

    @cached_property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance; NaN where ``resid_standardized`` is."""
        odds = self.leverage / (1 - self.leverage).clip(lower=1e-8)
        return (self.resid_standardized**2 * odds / self.solved.edf).rename("cooks_distance")

    @property
    def deviance(self) -> float:
        """The deviance, not divided by the scale."""
        self._require_deviance()
        return self.solved.solution.deviance

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of a model with an intercept and the offset only."""
        self._require_deviance()
        return self._null_fit.solution.deviance

    @cached_property
    def _null_fit(self) -> Fit:
        ones = DesignMatrix.wrap(np.ones((len(self.model.endog), 1)))
        fit: Fit = self.model.solve_design(ones, self.family)
        return fit

    @property
    def pearson_chi2(self) -> float:
        """The sum of squared Pearson residuals."""
        return self.solved.pearson_chi2

    @property
    def _has_free_scale(self) -> bool:
        return isinstance(self.scale_rule, str) and not has_unit_scale(self.family)

    def _require_likelihood(self) -> None:
        fit = self.solved
        is_mixed = isinstance(self.family, families.NegativeBinomial)
        if not has_likelihood(self.family) or (
            is_mixed and are_rates(fit.response, fit.weights / fit.repeats)
        ):
            raise UndefinedError(
                f"{describe_family(self.family)}, has no likelihood for these responses, and so "
                "no llf, aic or bic. Compare such models by their deviances."
            )

    @property
    def _likelihood_scale(self) -> float | None:
        if self._has_free_scale:
            return None
        return 1.0 if has_unit_scale(self.family) else float(self.scale)

    @cached_property
    def _loglike(self) -> float:
        return self.solved.loglike(self._likelihood_scale)

    @property
    def llf(self) -> float:
        """The log-likelihood, at the scale that maximises it unless the scale is fixed.

        A Poisson, binomial or negative binomial law has a scale of 1, and a quasi-likelihood
        model has no likelihood.
        """
        self._require_likelihood()
        return self._loglike

    @property
    def _parameter_count(self) -> float:
        return self.solved.rank + self._has_free_scale + (self.family_estimate is not None)

    @property
    def _sample_size(self) -> float:
        frequencies = self._frame.frequencies
        return len(self.solved.regular) if frequencies is None else float(frequencies.sum())

    @property
    def llnull(self) -> float:
        """The `llf` of a model with an intercept and the offset only."""
        self._require_likelihood()
        return self._null_fit.loglike(self._likelihood_scale)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return a pseudo R-squared, from `llf` and `llnull`.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's, or McFadden's.

        Returns
        -------
        float
        """
        names = {"cox": "cs", "lr": "cs", "mcfadden": "mcf"}
        kind = names.get(str(kind).lower(), str(kind).lower())
        check_choice("kind", kind, ("cs", "mcf"))
        if kind == "mcf":
            return 1 - self.llf / self.llnull
        return float(-np.expm1(2 * (self.llnull - self.llf) / self._sample_size))
