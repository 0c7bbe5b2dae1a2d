"""The results of a hierarchical generalised linear model."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_choice, check_probability, either
from glmact.core.data import as_frame, refuse_rows
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.core.matrix import DesignMatrix
from glmact.core.solver import mean_bounds
from glmact.core.types import Column, Data, FloatArray
from glmact.regression.contributions import Contribution, random_contribution
from glmact.regression.glm_results import GLMResults
from glmact.regression.hierarchical import criteria, effects, report
from glmact.regression.hierarchical.estimation import MixedFit
from glmact.regression.hierarchical.laws import is_linear
from glmact.regression.hierarchical.specification import maximum_likelihood
from glmact.regression.hierarchical.system import Term
from glmact.regression.hierarchical.terms import component_name
from glmact.regression.prediction import prediction_results
from glmact.regression.smooth import report as smooth_report
from glmact.report import Chart, Finding, Section, Table

if TYPE_CHECKING:
    from glmact.regression.glm import RegressionModel


class HGLMResults(GLMResults):
    """A fitted `HGLM`. Fitted values and residuals include the random effects.

    ``params`` are the fixed effects. With a dispersion formula, ``scale`` is the geometric mean of
    the rows' `dispersions`, and the residuals and deviance allow for their differences.

    Attributes
    ----------
    method : {"moments", "marginal", "laplace", "eql"}
    effects : str
        The law of the random effects, such as "normal" or "gamma".
    df_effective : float
        The trace of the hat matrix: what the fixed and random effects spend together.
    """

    solved: MixedFit

    _estimates: tuple[str, ...] = (
        "family",
        "family_estimate",
        "aliased",
        "at_limit",
        "smooths",
        "variance_components",
        "random_effects",
    )

    def __init__(
        self,
        model: "RegressionModel",
        fit: MixedFit,
        to_coefficients: pd.DataFrame | None = None,
        profiled: pd.Series | None = None,
    ) -> None:
        GLMResults.__init__(self, model, fit, scale=fit.scale, profiled=profiled)
        problem = fit.problem
        self.method = problem.method
        self.effects = problem.terms[0].law.name
        self.df_effective = fit.df_effective
        self.dispersion_transform = to_coefficients
        if problem.basis.shape[1]:
            by_eql = "pearson" if problem.pearson else "deviance"
            self.scale_rule = {"eql": by_eql, "moments": "moments"}.get(self.method, "likelihood")

    # Variance components.

    @cached_property
    def component_places(self) -> list[tuple[str, int, int]]:
        """The name, term and effect of each variance component."""
        return [
            (component_name(design, name), at, k)
            for at, design in enumerate(self._frame.random)
            for k, name in enumerate(design.design.names)
        ]

    @property
    def variance_components(self) -> pd.Series:
        """The dispersion of each random effect, by grouping; a slope is named ``"group: x"``.

        For normal and gamma effects it is their variance. `conventions` defines it for the others.
        """
        roots = self.solved.dispersions.roots
        values = {name: np.square(roots[at][k]).sum() for name, at, k in self.component_places}
        return pd.Series(values, name="variance").rename_axis("component")

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """Each term's covariance matrix, by the name that ``fit(variances=)`` takes."""
        parts = zip(self.solved.problem.terms, self.solved.dispersions.roots, strict=True)
        names = [design.design.names for design in self._frame.random]
        return {
            term.label: pd.DataFrame(root @ root.T, labels, labels)
            for (term, root), labels in zip(parts, names, strict=True)
        }

    def variance_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variance components, with intervals of level ``1 - alpha``.

        An interval is Wald's for the log of the variance of a typical group's experience, which is
        the component plus sampling error. A component that is fixed or zero has none.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
        """
        check_probability("alpha", alpha)
        estimates = self.variance_components
        terms = self.solved.problem.terms
        errors = pd.Series(self.solved.variance_errors, estimates.index)
        errors = errors.where((estimates > 0) & (errors > 0))
        noise = self.solved.sampling_variances
        total = estimates + noise
        with np.errstate(over="ignore"):
            reach = np.exp(-special.ndtri(alpha / 2) * errors / total)
        columns = {"estimate": estimates, "se": errors}
        columns |= {"lower": (total / reach - noise).clip(lower=0), "upper": total * reach - noise}
        groups = [terms[at].count for _, at, _ in self.component_places]
        return pd.DataFrame(columns).assign(groups=groups)

    def variance_test(self, component: str | None = None) -> pd.DataFrame | pd.Series:
        """Test that a variance is zero, allowing for zero being the edge of its range.

        The model is refitted without the effect, and twice the loss in the log-likelihood, or in
        the adjusted profile, is referred to a mixture of chi-square laws (Self and Liang, 1987).

        Parameters
        ----------
        component : str, optional

        Returns
        -------
        Series or DataFrame
            The statistic and p-value of one component, or by default of all that were estimated.
        """
        terms = self.solved.problem.terms
        free = {name: (at, k) for name, at, k in self.component_places if terms[at].given is None}
        if not free:
            raise GlmactError("Every variance was fixed, so there is none to test.")
        if component is not None:
            check_choice("component", component, free)
        names = pd.Index(list(free) if component is None else [component], name="component")
        rows = [criteria.variance_test(self.solved, *free[name]) for name in names]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue"])
        return table if component is None else table.iloc[0]

    @cached_property
    def dispersions(self) -> pd.Series:
        """Each row's residual dispersion; NaN for a row that does not inform the fit."""
        return self._per_row(self.solved.dispersions.scales, "dispersion", np.nan, np.nan)

    def dispersion_coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients of the log of the residual dispersion, with Wald intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
        """
        check_probability("alpha", alpha)
        fit = self.solved
        table = self.dispersion_transform
        if not len(fit.residual):
            raise UndefinedError(f"The residual dispersion is fixed at {self.scale:g}.")
        table = pd.DataFrame([1.0], ["Intercept"]) if table is None else table
        change = table.to_numpy()
        names = table.index
        level = np.log(fit.problem.scale) * fit.problem.basis.mean(axis=0)
        estimate = change @ (fit.residual + level)
        error = np.sqrt(np.diag(change @ fit.residual_covariance @ change.T))
        reach = -special.ndtri(alpha / 2) * error
        columns = {"estimate": estimate, "se": error}
        return pd.DataFrame(columns | {"lower": estimate - reach, "upper": estimate + reach}, names)

    # Random effects.

    @cached_property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """A table for each grouping, by group, and also by effect where there are slopes.

        ``estimate`` is on the scale of the effects' law (a multiplier for gamma effects), with its
        prediction error ``se`` and a 95% interval. ``linear`` is what it adds to the linear
        predictor, ``credibility`` the weight of the group's own experience, and ``residual`` the
        standardised deviance residual of the effect.
        """
        return self.effect_tables()

    def effect_tables(self, alpha: float = 0.05) -> dict[str, pd.DataFrame]:
        """Return `random_effects` with intervals of level ``1 - alpha``."""
        check_probability("alpha", alpha)
        parts: dict[str, list[pd.DataFrame]] = {}
        for at, design in enumerate(self._frame.random):
            table = effects.effect_table(self.solved, at, design, alpha)
            parts.setdefault(design.term.name, []).append(table)
        tables = {name: pd.concat(found) for name, found in parts.items()}
        return {
            name: table.loc["Intercept"]
            if list(table.index.unique("effect")) == ["Intercept"]
            else table
            for name, table in tables.items()
        }

    @property
    def groups(self) -> pd.DataFrame:
        """Each fitted row's group, as its position in the table of `random_effects`."""
        codes = {design.term.name: design.codes for design in self._frame.random}
        return pd.DataFrame(codes, self._frame.data.index)

    @cached_property
    def prior_means(self) -> pd.Series:
        """Each fitted row's a priori mean: from the fixed effects, offset and exposure alone."""
        linear = self.solved.linear(self._frame.matrix, self.model.offset)
        means = self.model.as_given(self.solved.inverse_link(linear))
        return pd.Series(means, self._frame.data.index, name="prior_mean")

    def _ranking_means(self) -> FloatArray:
        # A group's own effect follows its claims, so ranking by it would sort the residuals too.
        return self.solved.inverse_link(self.solved.linear(self._frame.matrix, self.model.offset))

    def contributions(self) -> list[Contribution]:
        """Return the fixed parts of the linear predictor, and one for each random term.

        Returns
        -------
        list of Contribution
        """
        return super().contributions() + [
            random_contribution(design, self.solved.modes.effects(at), self._frame.data)
            for at, design in enumerate(self._frame.random)
        ]

    @cached_property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance, over the effective number of parameters."""
        odds = self.leverage / (1 - self.leverage).clip(lower=1e-8)
        return (self.resid_standardized**2 * odds / self.df_effective).rename("cooks_distance")

    # Likelihoods.

    @property
    def conditional_llf(self) -> float:
        """The responses' log-likelihood given the effects, or their extended quasi-likelihood."""
        self._require_deviance()
        return criteria.conditional_loglike(self.solved)

    @property
    def hlik(self) -> float:
        """The log h-likelihood: `conditional_llf` plus the log density of the effects."""
        return self.conditional_llf + criteria.effects_loglike(self.solved)

    @property
    def caic(self) -> float:
        """The conditional AIC (Vaida and Blanchard, 2005), which charges for `df_effective`."""
        return -2 * self.conditional_llf + 2 * self.df_effective

    @cached_property
    def _loglike(self) -> float:
        fit = maximum_likelihood(self.solved.problem)
        pairs = zip(fit.problem.terms, fit.dispersions.roots, strict=True)
        has_gained = any(term.given is None and root.any() for term, root in pairs)
        if has_gained and report.excess_noise_notes(fit):
            warn(
                "The responses are heavier-tailed than the family, so llf, aic and bic favour "
                "random terms even where groups do not differ. Judge those by variance_test()."
            )
        return -(fit.criterion - fit.smooth_penalty) / 2

    @property
    def llf(self) -> float:
        """The maximum of the marginal log-likelihood.

        After the method of moments this takes another fit. A linear model fitted by "eql" gives
        its restricted log-likelihood.
        """
        fit = self.solved
        if self.method == "moments":
            return self._loglike
        if self.method != "eql":
            self._require_likelihood()
            return -(fit.criterion - fit.smooth_penalty) / 2
        if not is_linear(self.family):
            raise UndefinedError(
                "method='eql' maximises no marginal likelihood, so there is no llf, aic or bic. "
                "See hlik and caic."
            )
        count = fit.matrix.ordinary_count
        constant = (self.nobs - count) * np.log(2 * np.pi) - np.log(fit.problem.data.weights).sum()
        constant -= 2 * np.linalg.slogdet(fit.transform[:count, :count])[1]
        return -float(fit.criterion + constant) / 2

    @property
    def _parameter_count(self) -> float:
        if self.method == "eql":
            raise UndefinedError(
                "aic and bic need a fit by maximum likelihood, such as method='laplace'. See caic."
            )
        problem = self.solved.problem
        free = [term.width for term in problem.terms if term.given is None]
        variances = sum(width * (width + 1) // 2 for width in free)
        is_profiled = self.family_estimate is not None
        return float(self.solved.rank + problem.basis.shape[1] + variances + is_profiled)

    # Prediction.

    def _idle_linear(self) -> FloatArray:
        linear = super()._idle_linear()
        table = self._frame.all_rows()[0][~self._frame.active]
        if len(table):
            with suppress(GlmactError):  # nothing in an idle row may stop a fit
                terms = effects.encode_terms(self.solved, self._frame.random, table)
                return linear + effects.random_part(self.solved, terms)
        return linear * np.nan

    def encode_with_effects(
        self, data: Data | None, exposure: Column | None, offset: Column | None, random: bool
    ) -> tuple[pd.Index, DesignMatrix, list[Term], FloatArray]:
        """Return the labels, fixed design, random terms and linear predictor of some rows."""
        index, matrix, linear = self.encode_rows(data, exposure, offset)
        table = self._frame.all_rows()[0] if data is None else as_frame(data)
        terms = effects.encode_terms(self.solved, self._frame.random, table)
        for term, design in zip(terms, self._frame.random, strict=True):
            if not random:
                term.codes[:] = -1
            elif (term.codes < 0).all():
                effects.check_label_types(design, table)
        linear = linear + effects.random_part(self.solved, terms)
        mean = self.solved.inverse_link(linear)
        (low, high) = mean_bounds(self.family)
        valid = np.isfinite(mean) & (mean >= low) & (mean <= high)
        problem = "The random effects take the mean outside the family's range"
        refuse_rows(index, ~valid, problem, "Use the log or the logit link.")
        return index, matrix, terms, linear

    def predict(
        self,
        data: Data | None = None,
        *,
        exposure: Column | None = None,
        offset: Column | None = None,
        which: str = "mean",
        random: bool = True,
        exog: Data | None = None,
    ) -> pd.Series:
        """Predict with each group's own effects; an unseen group gets the collective.

        Parameters
        ----------
        data : DataFrame, optional
        exposure, offset : str or array, optional
            As in `GLMResults.predict`.
        which : {"mean", "linear", "expected"}
            ``"mean"`` is at the estimated effects. ``"expected"`` averages over their uncertainty,
            which is the premium to charge when normal effects act through a curved link.
        random : bool
            If false, treat every group as unseen: the a priori prediction.

        Returns
        -------
        Series
        """
        data = either("data", data, "exog", exog)
        check_choice("which", which, ("mean", "linear", "expected"))
        index, _, terms, linear = self.encode_with_effects(data, exposure, offset, random)
        if which == "expected" and not effects.modes_are_means(self.solved):
            return pd.Series(effects.expected_means(self.solved, terms, linear), index)
        return pd.Series(linear if which == "linear" else self.solved.inverse_link(linear), index)

    def get_prediction(
        self,
        data: Data | None = None,
        *,
        exposure: Column | None = None,
        offset: Column | None = None,
        exog: Data | None = None,
    ) -> Any:
        """Return statsmodels' prediction object, with the errors of fixed and random effects.

        The error for an unseen group includes the whole variance of its effects.

        Parameters
        ----------
        data, exposure, offset, exog
            As in `predict`.

        Returns
        -------
        PredictionResults
        """
        data = either("data", data, "exog", exog)
        fit = self.solved
        index, matrix, terms, linear = self.encode_with_effects(data, exposure, offset, True)
        variance = fit.variances(matrix, terms) + effects.unseen_variance(fit, terms)
        return prediction_results(self, index, linear, fit.inverse_link(linear), variance)

    # What only a model without random terms defines.

    def _without(self, name: str, advice: str) -> NoReturn:
        raise UndefinedError(f"A model with random terms has no {name}. {advice}")

    @property
    def null_deviance(self) -> float:
        """Not defined with random terms."""
        self._without("null deviance", "Compare models by caic.")

    @property
    def llnull(self) -> float:
        """Not defined with random terms."""
        self._without("null likelihood", "Take the llf of the smaller model that you mean.")

    def anova(self, kind: str = "sequential", test: str | None = None) -> pd.DataFrame:
        """Not defined with random terms: use ``wald_test`` and `variance_test`."""
        self._without("analysis of deviance", "Use wald_test_terms() and variance_test().")

    def dispersion_test(self) -> pd.Series:
        """Not defined with random terms."""
        self._without(
            "dispersion test", "Add a random term with a group for each row, and test it."
        )

    def to_statsmodels(self) -> Any:
        """Not defined with random terms."""
        self._without("counterpart in sm.GLM", "See leverage and resid_standardized.")

    def _title(self) -> str:
        return "Hierarchical generalised linear model"

    def _facts(self) -> dict[str, str]:
        return report.facts(self)

    def _conventions(self) -> dict[str, str]:
        return report.conventions(self)

    def _findings(self) -> list[Finding]:
        notes = [*self._frame.notes, *self.estimation_notes()]
        balances = [*report.balance(self), *report.prior_balance(self)]
        variances = [*smooth_report.findings(self), *report.variance_findings(self)]
        return [*map(Finding, notes), *variances, *balances]

    def _tables(self) -> list[Table]:
        return report.tables(self)

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self)

    def _sections(self) -> list[Section]:
        return report.sections(self)
