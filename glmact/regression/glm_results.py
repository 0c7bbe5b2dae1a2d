"""The results of a generalised linear model."""

from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmact.core.checks import check_choice, either
from glmact.core.data import refuse_rows, rows
from glmact.core.errors import UndefinedError, counted, listing, silenced, warn
from glmact.core.matrix import DesignMatrix
from glmact.core.solver import mean_bounds
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.regression import deviance, relativities
from glmact.regression import report as glm_report
from glmact.regression.contributions import Contribution, fixed_contributions
from glmact.regression.covariance import sandwich_root
from glmact.regression.dispersion import dispersion_test
from glmact.regression.export import to_statsmodels
from glmact.regression.fitting import Fit
from glmact.regression.glm_statistics import GLMStatistics
from glmact.regression.prediction import prediction_results
from glmact.regression.smooth import report as smooth_report
from glmact.regression.smooth.term import Smooth, fitted_smooths
from glmact.report import Chart, Finding, Section, Table

if TYPE_CHECKING:
    from glmact.pricing import RatingPlan
    from glmact.regression.glm import RegressionModel


class GLMResults(GLMStatistics):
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

    _estimates: tuple[str, ...] = ("family", "family_estimate", "aliased", "at_limit", "smooths")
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
        self.df_model = fit.edf - 1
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
        #: The covariance of the parameters is this times its transpose.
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
        low, high = mean_bounds(self.family)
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

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows of the fit.
        exposure, offset : str or array, optional
        which : {"mean", "linear"}
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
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
        """Return statsmodels' prediction object: means, standard errors and ``summary_frame()``.

        Parameters
        ----------
        data, exposure, offset, exog
            As in `predict`.

        Returns
        -------
        PredictionResultsMean
        """
        data = either("data", data, "exog", exog)
        index, matrix, linear = self.encode_rows(data, exposure, offset)
        variance = matrix.select(self.solved.identification.keep).squared_norms(
            self.covariance_root
        )
        return prediction_results(self, index, linear, self.solved.inverse_link(linear), variance)

    # Smooth terms.

    @cached_property
    def smooths(self) -> dict[str, Smooth]:
        """The ``s(...)`` terms, by their names without options, such as ``"s(age)"``."""
        return fitted_smooths(self)

    def coefficient_table(self) -> Table:
        """Return `coefficients` as a table of the summary, less those of any smooth terms."""
        table = super().coefficient_table()
        return replace(table, frame=table.frame[: self.solved.matrix.ordinary_count])

    def wald_test_terms(self, *, scalar: bool = True) -> pd.DataFrame:
        """Test each term as a whole: by Wald's test, or if it is smooth by its score test.

        Parameters
        ----------
        scalar : bool
            Accepted as in statsmodels; the statistics are always numbers.

        Returns
        -------
        DataFrame
            The statistic, p-value and degrees of freedom of each term.
        """
        tests = super().wald_test_terms(scalar=scalar)
        if not self.smooths:
            return tests
        return pd.concat([tests, smooth_report.smooth_table(self.smooths)[tests.columns]])

    # Analyses.

    def anova(self, kind: str = "sequential", test: str | None = None) -> pd.DataFrame:
        """Return the analysis of deviance.

        Parameters
        ----------
        kind : {"sequential", "drop"}
            Add the terms in turn, or drop each one that no interaction contains.
        test : {"F", "chi2"}, optional
            By default F if the scale is estimated, and chi-square otherwise.

        Returns
        -------
        DataFrame
        """
        return deviance.by_term(self, kind, test)

    def relativities(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each main effect's multipliers, with intervals of level ``1 - alpha``.

        A factor's levels are relative to its base level, and a numeric term's multiplier is for
        one unit. Under the logit link they are odds ratios.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        return relativities.table(self, alpha)

    def contributions(self) -> list[Contribution]:
        """Return the parts of the linear predictor, each as a function of its own columns.

        Returns
        -------
        list of Contribution
        """
        return fixed_contributions(self._frame, self.solved)

    def rating_plan(self, *, tolerance: float = 1e-3, whole_numbers: bool = False) -> "RatingPlan":
        """Return the model as a base rate and tables of relativities; it needs the log link.

        Parameters
        ----------
        tolerance : float
            The most by which tabulating its curves may move a prediction, as a share of it.
            Factors, bands and straight lines are exact.
        whole_numbers : bool
            Tabulate a variable such as age only at whole numbers, if the data held no others. Its
            tables are shorter, and a fraction is interpolated without regard to the tolerance.

        Returns
        -------
        RatingPlan
        """
        # pricing is built on this package, so it is looked up only when a plan is asked for.
        plan_class = import_module("glmact.pricing").RatingPlan
        plan: RatingPlan = plan_class.from_result(
            self, tolerance=tolerance, whole_numbers=whole_numbers
        )
        return plan

    def dispersion_test(self) -> pd.Series:
        """Test whether the variance exceeds that of the family at scale 1.

        Returns
        -------
        Series
        """
        return dispersion_test(self.solved)

    def to_statsmodels(self) -> Any:
        """Return the same fit as ``sm.GLM`` results, on a dense design of the rows in ``nobs``."""
        return to_statsmodels(self)

    def get_influence(self) -> Any:
        """Return statsmodels' influence measures, through `to_statsmodels`."""
        return self.to_statsmodels().get_influence()

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, through `to_statsmodels`.

        Parameters
        ----------
        *args, **kwargs
            Those of statsmodels' ``get_margeff``.

        Returns
        -------
        statsmodels.discrete.discrete_margins.DiscreteMargins
        """
        exported = self.to_statsmodels()
        if self.solved.offset.any() or np.any(self.solved.weights != 1):
            raise UndefinedError(
                "statsmodels' marginal effects ignore exposures, offsets and weights, which this "
                "model has. See relativities(), or compare predict() on changed rows."
            )
        with silenced(UserWarning):  # it warns of weights, though they are all 1
            return exported.get_margeff(*args, **kwargs)

    def _title(self) -> str:
        return "Generalised linear model"

    def _facts(self) -> dict[str, str]:
        return glm_report.facts(self)

    def _conventions(self) -> dict[str, str]:
        return glm_report.conventions(self) | smooth_report.conventions(self)

    def _findings(self) -> list[Finding]:
        notes = [*self._frame.notes, *self.estimation_notes()]
        notes += glm_report.balance_notes(self)
        return [*map(Finding, notes), *smooth_report.findings(self), *glm_report.diagnostics(self)]

    def _tables(self) -> list[Table]:
        return [self.coefficient_table(), *smooth_report.tables(self)]

    def _charts(self) -> dict[str, Chart]:
        return (
            smooth_report.charts(self)
            | glm_report.charts(self)
            | glm_report.relativity_charts(self)
        )

    def _default_charts(self) -> list[str]:
        return [name for name in self._charts() if not name.startswith("relativities")][:6]

    def _sections(self) -> list[Section]:
        first, *others = glm_report.sections(self)
        return [first, *smooth_report.sections(self), *others]
