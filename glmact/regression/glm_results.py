"""The results of a generalised linear model."""

from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families, generalized_linear_model

from glmact.core.adapter import glm_statistics
from glmact.core.checks import check_choice, either
from glmact.core.data import refuse_rows, rows
from glmact.core.errors import UndefinedError, counted, listing, warn
from glmact.core.inference import ModelResults
from glmact.core.matrix import DesignMatrix
from glmact.core.solver import mean_bounds
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.families.density import are_rates
from glmact.families.traits import describe_family, has_likelihood, has_unit_scale
from glmact.regression import deviance, relativities
from glmact.regression import report as glm_report
from glmact.regression.covariance import observed_weights, sandwich_root
from glmact.regression.dispersion import dispersion_test
from glmact.regression.export import to_statsmodels
from glmact.regression.fitting import Fit
from glmact.regression.prediction import prediction_results
from glmact.report import Chart, Finding, Section, Table

if TYPE_CHECKING:
    from glmact.regression.glm import RegressionModel


class GLMResults(ModelResults):
    """A fitted `GLM`. Names and meanings are those of statsmodels' ``GLMResults``.

    Attributes
    ----------
    aliased : list of str
        Columns that earlier ones span. They are left out of ``params``.
    at_limit : list of str
        Columns left out because some rows are fitted exactly, at an infinite predictor.
    family : Family
        As fitted, with any estimated power or dispersion.
    family_estimate : Series or None
        That estimate, with its 95% profile-likelihood interval.
    nobs : int
        Rows that inform the fit: not those of zero weight, nor those at a limit.
    """

    converged = True

    _estimates: tuple[str, ...] = ("family", "family_estimate", "aliased", "at_limit")
    _for_prediction: tuple[str, ...] = ("model", "solved", "covariance_root", "_frame")

    def __init__(
        self,
        model: "RegressionModel",
        fit: Fit,
        *,
        scale: str | float,
        cov_type: str = "nonrobust",
        clusters: IntArray | None = None,
        use_t: bool = False,
        profiled: pd.Series | None = None,
    ) -> None:
        self.model = model
        self.solved = fit
        self._frame = model.frame
        self.family = fit.family
        self.family_estimate = profiled
        self.scale_rule = scale
        self.cov_type = cov_type
        self.nobs = fit.matrix.shape[0]
        self.df_model = fit.matrix.shape[1] - 1
        self.iterations = fit.solution.iterations
        names = np.array(model.frame.design.names, dtype=object)
        found = fit.identification
        self.aliased = list(names[found.aliased])
        self.at_limit = list(names[~found.keep & ~found.aliased])
        value = self._estimate_scale(scale)
        if cov_type == "nonrobust":
            root = fit.inner_root() * np.sqrt(value)
        else:
            root = sandwich_root(fit, cov_type, None if clusters is None else clusters[fit.regular])
        #: The covariance of the parameters is ``_root @ _root.T``.
        self.covariance_root = fit.transform @ root
        params = pd.Series(fit.params, index=list(names[found.keep]))
        covariance = self.covariance_root @ self.covariance_root.T
        super().__init__(model, params, covariance, scale=value, df_resid=fit.df_resid, use_t=use_t)
        if clusters is not None:
            self.df_resid_inference = len(np.unique(clusters[fit.regular])) - 1
        for note in self.estimation_notes():
            warn(note)

    def _estimate_scale(self, rule: str | float) -> float:
        if not isinstance(rule, str):
            return rule
        if self.solved.df_resid <= 0:
            return np.nan
        return (
            self.solved.pearson_chi2 if rule == "pearson" else self.deviance
        ) / self.solved.df_resid

    def _scale_notes(self) -> list[str]:
        if not np.isnan(self.scale):
            return []
        return [
            "The scale cannot be estimated, so every error is NaN: "
            f"{counted(self.nobs, 'observation')} with information, and as many coefficients. "
            "Simplify the formula, or fix the scale."
        ]

    def estimation_notes(self) -> list[str]:
        """Say what the data did not determine."""
        notes = self._scale_notes()
        if self.aliased:
            notes.append(
                f"Aliased and left out: {listing(self.aliased)}. Earlier terms already span "
                "these columns, so they have no estimate of their own."
            )
        if not self.solved.regular.all():
            notes.append(
                f"{self._describe_limit()} fitted exactly, at an infinite predictor, and left out "
                f"of the scale and degrees of freedom. There is no finite estimate for "
                f"{listing(self.at_limit)}; the other coefficients describe the remaining rows."
                f"{self._describe_dependents()}"
            )
        return notes

    def _describe_dependents(self) -> str:
        """Name the coefficients that have a value only because those at a limit are held at 0."""
        keep = self.solved.identification.keep
        alone = self.solved.contrasts(
            DesignMatrix.wrap(sparse.eye_array(len(keep), format="csr")[keep])
        )
        dependent = self.params.index[~np.isfinite(alone)]
        if not len(dependent):
            return ""
        return (
            f" Read {listing(dependent)} only through predict() and relativities(): these "
            "coefficients take the missing ones as zero."
        )

    def _describe_limit(self) -> str:
        frame = self._frame
        limit = ~self.solved.regular
        whole = [
            f"{code} = {levels[at]}"
            for code, levels in frame.design.levels.items()
            for at in np.flatnonzero(np.bincount(frame.values[code], ~limit) == 0)
        ]
        where = listing(whole) or rows(frame.data.index, limit)
        values = " or ".join(f"{value:g}" for value in np.unique(self.model.endog[limit]))
        return f"The response is always {values} for {where}: {counted(int(limit.sum()), 'row')}"

    # Statistics of the fit, from statsmodels' own results class on the regular rows.

    @cached_property
    def _statistics(self) -> generalized_linear_model.GLMResults:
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
        means = np.array(self.model.endog, dtype=float)
        means[self.solved.regular] = self.solved.solution.mean
        means = self.model.as_given(means)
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
        room = 1 - self._leverage
        spread = np.sqrt(np.where((room > 1e-8) & (self.scale > 0), self.scale * room, np.nan))
        values = self._statistics.resid_pearson / spread
        return self._per_row(values, "resid_standardized", np.nan, np.nan)

    @cached_property
    def _leverage(self) -> FloatArray:
        observed = observed_weights(self.solved)
        return self.solved.leverage(observed if observed.min() >= 0 else None) / self.solved.repeats

    @cached_property
    def leverage(self) -> pd.Series:
        """The hat matrix's diagonal, from the observed information unless a row's is negative."""
        return self._per_row(self._leverage, "leverage")

    @cached_property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance; NaN where ``resid_standardized`` is."""
        odds = self.leverage / (1 - self.leverage).clip(lower=1e-8)
        return (self.resid_standardized**2 * odds / len(self.params)).rename("cooks_distance")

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

    # Prediction.

    def encode_rows(
        self, data: Data | None, exposure: Column | None, offset: Column | None
    ) -> tuple[pd.Index, DesignMatrix, FloatArray]:
        """Return the labels, design and linear predictor of new rows, or of the fit's own."""
        if data is None:
            data, given = self._frame.all_rows()
            exposure = given.get("exposure") if exposure is None else exposure
            offset = given.get("offset") if offset is None else offset
        table, shift, amounts = self._frame.new_rows(data, exposure=exposure, offset=offset)
        matrix = self._frame.design.encode(table)
        linear = self.solved.linear(matrix, self.model.total_offset(shift, amounts))
        refuse_rows(
            table.index,
            np.isnan(linear),
            "The fitted data do not identify the mean",
            f"It depends on {listing(self.aliased + self.at_limit)}, which has no estimate.",
        )
        mean = self.solved.inverse_link(linear)
        (low, high) = mean_bounds(self.family)
        refuse_rows(
            table.index,
            ~(np.isfinite(mean) & (mean >= low) & (mean <= high)),
            "The predicted mean is outside the family's range",
            "The model does not extend that far from the data.",
        )
        return table.index, matrix, linear

    def predict(
        self,
        data: Data | None = None,
        *,
        exposure: Column | None = None,
        offset: Column | None = None,
        which: str = "mean",
        exog: Data | None = None,
    ) -> pd.Series:
        """Predict the mean, or with ``which="linear"`` the linear predictor.

        An exposure or offset that the fit took from a column is read from the same column of
        ``data``, unless given here; ``exposure=1`` gives rates.
        """
        data = either("data", data, "exog", exog)
        check_choice("which", which, ("mean", "linear"))
        index, _, linear = self.encode_rows(data, exposure, offset)
        return pd.Series(
            self.solved.inverse_link(linear) if which == "mean" else linear, index=index
        )

    def get_prediction(
        self,
        data: Data | None = None,
        *,
        exposure: Column | None = None,
        offset: Column | None = None,
        exog: Data | None = None,
    ) -> Any:
        """Return statsmodels' prediction object: means, standard errors and ``summary_frame()``."""
        data = either("data", data, "exog", exog)
        index, matrix, linear = self.encode_rows(data, exposure, offset)
        variance = matrix.select(self.solved.identification.keep).squared_norms(
            self.covariance_root
        )
        return prediction_results(self, index, linear, self.solved.inverse_link(linear), variance)

    # Analyses.

    def anova(self, kind: str = "sequential", test: str | None = None) -> pd.DataFrame:
        """Return the analysis of deviance.

        Parameters
        ----------
        kind : {"sequential", "drop"}
            Add the terms in turn, or drop each one that no interaction contains.
        test : {"F", "chi2"}, optional
            By default F if the scale is estimated, and chi-square otherwise.
        """
        return deviance.by_term(self, kind, test)

    def relativities(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each main effect's multipliers, with intervals of level ``1 - alpha``.

        A factor's levels are relative to its base level, and a numeric term's multiplier is for
        one unit. Under the logit link they are odds ratios.
        """
        return relativities.table(self, alpha)

    def dispersion_test(self) -> pd.Series:
        """Test whether the variance exceeds that of the family at scale 1."""
        return dispersion_test(self.solved)

    def to_statsmodels(self) -> Any:
        """Return the same fit as ``sm.GLM`` results, on a dense design of the rows in ``nobs``."""
        return to_statsmodels(self)

    def get_influence(self) -> Any:
        """Return statsmodels' influence measures, through `to_statsmodels`."""
        return self.to_statsmodels().get_influence()

    def _title(self) -> str:
        return "Generalised linear model"

    def _facts(self) -> dict[str, str]:
        return glm_report.facts(self)

    def _conventions(self) -> dict[str, str]:
        return glm_report.conventions(self)

    def _findings(self) -> list[Finding]:
        notes = [*self._frame.notes, *self.estimation_notes()]
        notes += glm_report.balance_notes(self)
        return [*map(Finding, notes), *glm_report.diagnostics(self)]

    def _tables(self) -> list[Table]:
        return [self.coefficient_table()]

    def _charts(self) -> dict[str, Chart]:
        return glm_report.charts(self)

    def _sections(self) -> list[Section]:
        return glm_report.sections(self)
