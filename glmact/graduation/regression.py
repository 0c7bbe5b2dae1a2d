"""Graduation by formula, as a GLM (Renshaw, Haberman and Hatzopoulos, 1997)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from glmact.core.checks import check_choice, check_number
from glmact.core.data import as_frame
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.estimator import Estimator
from glmact.core.formula import Formula, written
from glmact.core.smooth_formula import with_smooths
from glmact.core.types import Column, Data, FloatArray, Matrix
from glmact.graduation import report
from glmact.graduation.curve import Curve
from glmact.graduation.experience import Experience
from glmact.graduation.results import MortalityResults
from glmact.graduation.standard import Standard, StandardSpec, make_standard
from glmact.regression import GLM, HGLM, GLMResults, HGLMResults, Smooth
from glmact.regression.glm import scale_rule
from glmact.regression.hierarchical.terms import Variances
from glmact.regression.smooth import report as smooth_report
from glmact.report import Chart, Finding, Table

_RESPONSE = "crude_response_"
_POWERS = {"identity": 1.0, "sqrt": 0.5}


class Graduation(Estimator):
    """Graduate mortality by a formula for a transform of the rate.

    Parameters
    ----------
    formula : str
        Deaths on the left, whichever the response. The right describes the link of the rate, and
        may hold any covariates, ``offset()``, random terms, and smooth ones such as ``s(age)``,
        which by default go on beyond the data as straight lines.
    data : DataFrame
    exposure : str or array
        Years at risk.
    response : {"deaths", "exposure"}
        Poisson deaths given exposure, or the dual: gamma exposure given deaths. The dual weights
        out cells without deaths, and under the log link its coefficients have the opposite sign.
    exposure_type : {"central", "initial"}, optional
        With initial exposure deaths are binomial, and the rate is q. By default it is central,
        unless the column's name says initial.
    link : str or float, optional
        For mu: ``"log"`` (the default), ``"identity"``, ``"sqrt"`` or a power. For q: ``"logit"``
        (the default) or ``"cloglog"``.
    standard : MortalityTable, Series, dict or str, optional
        A standard table, whose link is added to the formula's. A Series' index is named for the
        data's columns, a dict is by age, and a string names a column. Except in a column, its
        ages are exact ones, and it is interpolated to the data's age basis or bands.
    weights : str or array, optional
        Variance weights.
    variance_ratio : str, array or float, optional
        What duplicate policies multiply the variance of the deaths by.
    duplicates : (mean, mean square), optional
        The first two moments of the number of policies that a life holds. Under either response
        the variance ratio is the second over the first: the first term of (5.5) in Renshaw et al.
        (1997), which overstates it, is left out. ``(mean, mean square, "printed")`` keeps it.
    effects : {"normal", "conjugate"}
        The law of any random terms.
    age : str, optional
        The column of ages, if it is not named age.
    age_basis : {"last", "nearest", "next"}, optional
        The birthday by which ages are counted: that of a table from `exposure_by_age`, or else
        the last.
    standard_rate : {"q", "mu", "exact_mu"}, optional
        What the standard holds: ``"mu"`` is the force over each year of age, and ``"exact_mu"``
        that at its start, as many published tables give it. By default its name tells, such as
        ``qx``, or its ending at 1; failing that, it is taken to be the rate that is graduated.

    Examples
    --------
    >>> import glmact as ga
    >>> men = ga.datasets.load("danish_mortality").query(
    ...     "sex == 'male' and year == 2012 and 40 <= age <= 98")
    >>> result = ga.Graduation("deaths ~ age", men, exposure="exposure").fit()
    >>> result.params.round(4).tolist()
    [-10.7194, 0.1005]
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        response: str = "deaths",
        exposure_type: str | None = None,
        link: str | float | links.Link | None = None,
        standard: StandardSpec | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        effects: str = "normal",
        age: str | None = None,
        age_basis: str | None = None,
        standard_rate: str | None = None,
    ) -> None:
        check_choice("effects", effects, ("normal", "conjugate"))
        if standard is None and standard_rate is not None:
            raise GlmactError("standard_rate says what standard= holds. Give both or neither.")
        self.formula = formula
        self.standard: Standard | None = None
        if standard is not None:
            self.standard, data = make_standard(standard, standard_rate, as_frame(data))
        self.experience = cells = Experience(
            with_smooths(formula, beyond="linear"),
            data,
            exposure=exposure,
            response=response,
            exposure_type=exposure_type,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
            also=() if self.standard is None else self.standard.columns,
        )
        design = cells.frame.design
        cells.require_ages(3, "a graduation")
        if not design.levels and not cells.groups:
            count = cells.frame.matrix.ordinary_count
            cells.require_ages(count + 1, f"a formula with {count} coefficients")
        if cells.dual and cells.frame.random and effects == "conjugate":
            raise GlmactError("The dual model takes normal effects only. Use response='deaths'.")
        self.link = _rate_link(link, cells.initial)
        fitted_link = self.link
        self._sign = 1.0
        if cells.dual and isinstance(self.link, links.Power):
            fitted_link = links.Power(-self.link.power)
        elif cells.dual:
            self._sign = -1.0
        self.family = cells.family(fitted_link)
        crude, weight = cells.observations()
        table = cells.table.assign(**{_RESPONSE: crude})[cells.used]
        arguments = (
            _crude_formula(cells.frame.formula, is_inverse=self._sign < 0),
            table,
            self.family,
        )
        given: dict[str, Any] = {"weights": weight[cells.used], "offset": self.offset(table)}
        self._model = (
            HGLM(*arguments, effects=effects, **given)
            if cells.frame.random
            else GLM(*arguments, **given)
        )
        self.frame = self._model.frame

    def offset(self, table: pd.DataFrame) -> FloatArray:
        """Return what the offsets and the standard table add to the regression's predictor.

        Parameters
        ----------
        table : DataFrame

        Returns
        -------
        array
        """
        offset = self.experience.frame.formula_offset(table)
        if self.standard is not None:
            offset = offset + self.link(self.standard.rates(table, self.experience))
        return np.asarray(self._sign * offset)

    def fit(
        self, *, scale: str | float | None = None, variances: Variances = None, maxiter: int = 200
    ) -> "GraduationResults":
        """Fit the graduation.

        Parameters
        ----------
        scale : {"deviance", "pearson"} or float, optional
            A constant dispersion, for duplicates of which nothing is known; 1 by default.
        variances : dict or float, optional
            Variances of random terms to hold fixed, as in `HGLM.fit`.
        maxiter : int

        Returns
        -------
        GraduationResults
        """
        rule = 1.0 if scale is None else scale_rule(scale, self.family)
        if isinstance(self._model, HGLM):
            return GraduationResults(
                self, self._model.fit(scale=rule, variances=variances, maxiter=maxiter), rule
            )
        if variances is not None:
            raise GlmactError("variances is for random terms, and the formula has none.")
        return GraduationResults(self, self._model.fit(scale=rule, maxiter=maxiter), rule)


def _rate_link(link: str | float | links.Link | None, initial: bool) -> links.Link:
    if isinstance(link, links.Power):
        link = float(link.power)
    elif isinstance(link, links.Link):
        link = type(link).__name__.lower()
    binomial = {"logit": links.Logit, "cloglog": links.CLogLog}
    if link is not None and (isinstance(link, str) and link in binomial) != initial:
        raise GlmactError(
            f"link={link!r} does not suit this exposure. Central exposure takes 'log', 'identity', "
            "'sqrt' or a power; exposure_type='initial' takes 'logit' or 'cloglog'."
        )
    if initial:
        return binomial[str(link or "logit")]()
    if isinstance(link, str):
        check_choice("link", link, ["log", *_POWERS])
        link = _POWERS.get(link)
    power = 0.0 if link is None else check_number("link", link, -5, 5, closed=True)
    return links.Power(power) if power else links.Log()


def _crude_formula(formula: Formula, is_inverse: bool) -> Formula:
    """Rewrite a formula for the crude response, without the offsets.

    A shape is that of the rate's link, so it is reversed where the predictor ``is_inverse`` to it.
    """
    opposite = {"increasing": "decreasing", "decreasing": "increasing", None: None}
    smooths = formula.smooths
    if is_inverse:
        smooths = tuple(replace(term, shape=opposite[term.shape]) for term in smooths)
    parts = [written(formula.terms), *(term.code for term in smooths)]
    parts += [term.code for term in formula.random]
    text = f"{_RESPONSE} ~ {' + '.join(parts)}"
    return replace(formula, text=text, responses=(_RESPONSE,), offsets=(), smooths=smooths)


class _FormulaCurve(Curve):
    def __init__(self, model: Graduation, regression: GLMResults) -> None:
        super().__init__(model.experience, model.link)
        self.model = model
        self.regression = regression

    def linear(self, table: pd.DataFrame) -> FloatArray:
        linear = self.regression.predict(table, offset=self.model.offset(table), which="linear")
        return np.asarray(self.model._sign * linear.to_numpy())

    def variance(self, table: pd.DataFrame, loadings: FloatArray | None = None) -> FloatArray:
        if loadings is None:
            prediction = self.regression.get_prediction(table, offset=self.model.offset(table))
            return np.asarray(prediction.linpred.var_pred)
        return np.asarray(
            sum(np.square(loadings @ part).sum(axis=1) for part in self._roots(table))
        )

    def covariance(self, table: pd.DataFrame, columns: FloatArray) -> FloatArray:
        return np.asarray(sum(part @ (part.T @ columns) for part in self._roots(table)))

    def _roots(self, table: pd.DataFrame) -> list[Matrix]:
        """Return the rows' loadings on blocks of independent errors."""
        result = self.regression
        if isinstance(result, HGLMResults):
            return _mixed_roots(result, table, self.model.offset(table))
        matrix = self.model.frame.design.encode(table).select(result.solved.identification.keep)
        return [matrix.dot(result.covariance_root)]


def _mixed_roots(result: HGLMResults, table: pd.DataFrame, offset: FloatArray) -> list[Matrix]:
    """Add to the error of the fitted effects the whole variance of each unseen group's."""
    fit = result.solved
    prior = result.solved.modes.prior
    _, matrix, terms, _ = result.encode_with_effects(table, None, offset, True)
    white = fit.modes.factor.whiten(fit.rows(matrix, terms))
    parts = [part for part in white if part is not None]
    for term, design, root, law in zip(
        terms, result.model.frame.random, prior.roots, prior.laws, strict=True
    ):
        unseen = np.flatnonzero(term.codes < 0)
        names = list(dict.fromkeys(name for group in design.groups for name in group.columns))
        labels = table.iloc[unseen].reset_index(drop=True)
        for at in labels.groupby(names, observed=True).indices.values():
            part = np.zeros((len(table), root.shape[1]))
            part[unseen[at]] = term.matrix[unseen[at]] @ root / law.unit**0.5
            parts.append(part)
    return parts


class GraduationResults(MortalityResults):
    """A fitted `Graduation`.

    Attributes
    ----------
    regression : GLMResults or HGLMResults
        The regression of the crude rates, or of exposure per death, with its own diagnostics.
    """

    def __init__(self, model: Graduation, regression: GLMResults, rule: str | float) -> None:
        self.regression = regression
        super().__init__(
            model,
            _FormulaCurve(model, regression),
            regression.params,
            regression.cov_params_default,
            edf=getattr(regression, "df_effective", regression.solved.edf),
            scale=regression.scale,
            scale_rule=rule,
            nobs=regression.nobs,
        )
        self._notes += regression.estimation_notes()  # which the regression has warned of

    @property
    def _is_smoothed(self) -> bool:
        formula = self.experience.frame.formula
        return bool(formula.smooths or formula.random)

    def _mixed(self) -> HGLMResults:
        if not isinstance(self.regression, HGLMResults):
            raise UndefinedError("The formula has no random terms, such as (1 | scheme).")
        return self.regression

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The effects of any random terms, as in `HGLMResults`."""
        return self._mixed().random_effects

    @property
    def variance_components(self) -> pd.Series:
        """The variances of any random terms, as in `HGLMResults`."""
        return self._mixed().variance_components

    @property
    def smooths(self) -> dict[str, Smooth]:
        """Any smooth terms, as in `GLMResults`."""
        return self.regression.smooths

    def coefficient_table(self) -> Table:
        """Return `coefficients` as a table of the summary, less those of any smooth terms."""
        table = super().coefficient_table()
        return replace(table, frame=table.frame[: self.regression.solved.matrix.ordinary_count])

    def wald_test_terms(self, *, scalar: bool = True) -> pd.DataFrame:
        """Test each term as a whole, as `GLMResults.wald_test_terms` does.

        Parameters
        ----------
        scalar : bool

        Returns
        -------
        DataFrame
        """
        return self.regression.wald_test_terms(scalar=scalar)

    def anova(self, kind: str = "sequential") -> pd.DataFrame:
        """Return the analysis of deviance, as `GLMResults.anova` does.

        Parameters
        ----------
        kind : str

        Returns
        -------
        DataFrame
        """
        return self.regression.anova(kind)

    def _title(self) -> str:
        return "Graduation by formula"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        link = self.model.link
        rate = "q" if self.experience.initial else "mu"
        form = f"{type(link).__name__.lower()}({rate})"
        if isinstance(link, links.Power):
            form = "mu" if link.power == 1 else f"mu^{link.power:g}"
        found = {"Coefficients": f"describe -{form}" if model._sign < 0 else f"describe {form}"}
        if model.standard is not None:
            found["Coefficients"] += ", less the same of the standard table"
            found["Standard table"] = model.standard.describe(self.experience)
        if isinstance(self.regression, HGLMResults):
            found["Random terms"] = (
                f"{self.regression.effects} effects, method {self.regression.method!r}; rates "
                "include them, and errors take their variances as known"
            )
        return super()._conventions() | found | smooth_report.conventions(self.regression)

    def _findings(self) -> list[Finding]:
        mixed = isinstance(self.regression, HGLMResults)
        own = self.regression.findings if mixed else smooth_report.findings(self.regression)
        if self.model.standard is not None:
            own += map(Finding, self.model.standard.notes(self.experience))
        return list(dict.fromkeys([*super()._findings(), *own]))

    def _charts(self) -> dict[str, Chart]:
        return super()._charts() | smooth_report.charts(self.regression)

    def _standard_rates(self) -> FloatArray | None:
        standard = self.model.standard
        return None if standard is None else standard.rates(self.experience.table, self.experience)

    def estimate_tables(self) -> list[Table]:
        return [report.in_full(table) for table in self.regression.tables()]
