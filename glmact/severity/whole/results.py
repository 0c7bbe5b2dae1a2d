"""A fitted `Severity`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from glmact.core.checks import check_choice, either
from glmact.core.data import as_frame, refuse_rows
from glmact.core.errors import GlmactError, UndefinedError, listing, suggestion
from glmact.core.matrix import DesignMatrix
from glmact.core.types import Column, Data, FloatArray
from glmact.report import Chart, Finding, Table
from glmact.severity.losses import amount, is_constant
from glmact.severity.results import LikelihoodResults
from glmact.severity.whole import remarks
from glmact.severity.whole.checks import FitChecks
from glmact.severity.whole.claims import fitted_policy_terms
from glmact.severity.whole.distribution import ClaimDistribution
from glmact.severity.whole.fitting import Estimate, Part
from glmact.severity.whole.rating import Rating
from glmact.severity.whole.risks import Risks, Rows, gather

if TYPE_CHECKING:
    from glmact.severity.whole.estimator import Severity


def _reported_parameters(part: Part, prefix: str) -> tuple[pd.Series, FloatArray]:
    """Return a part's parameters on the user's scale, and the root of their covariance."""
    width = len(part.names)
    free = part.point[width:]
    moves = 1e-6 * np.eye(len(free))
    slopes = [
        (part.law.shapes(free + move) - part.law.shapes(free - move)) / 2e-6 for move in moves
    ]
    jacobian = linalg.block_diag(np.eye(width), np.reshape(slopes, moves.shape).T)
    names = [prefix + name for name in (*part.names, *part.law.shape_names)]
    return pd.Series(np.r_[part.point[:width], part.law.shapes(free)], names), jacobian @ part.root


def _range_of(amounts: FloatArray) -> str:
    """Write the least and the greatest of some amounts, or their one value."""
    return " to ".join(f"{end:,.10g}" for end in np.unique([amounts.min(), amounts.max()]))


class SeverityResults(LikelihoodResults, Rating):
    """A fitted law of ground-up losses.

    Attributes
    ----------
    params : Series
        The coefficients of the log scale, and then the law's shapes. A spliced tail adds its own,
        which start with ``tail``.
    law : str
    threshold : float or None
        Where a spliced tail starts.
    nobs : int
        The number of claims.
    aliased : list of str
        The columns that repeat earlier ones, and are left out.
    """

    model: "Severity"
    _for_prediction = ("model", "_estimate")
    _estimates = ("aliased", "tail_index")

    def __init__(self, model: "Severity", estimate: Estimate) -> None:
        self._estimate = estimate
        pairs = zip(estimate.parts, ("", "tail "), strict=False)
        values, roots = zip(*(_reported_parameters(*pair) for pair in pairs), strict=True)
        params = pd.concat(values)
        if not params.index.is_unique:
            clash = listing(params.index[params.index.duplicated()])
            raise GlmactError(f"A term named {clash} would clash with the parameter. Rename it.")
        root = linalg.block_diag(*roots)
        if estimate.power_from:  # the coefficients have no estimate
            params = params[-1:]
            root = root[-1:]
        super().__init__(model, params, root @ root.T)
        self.nobs = round(model.claims.count)
        self.aliased = model.aliased
        self.law = estimate.body.law.name.replace(" body", " spliced to a Pareto tail")
        self.threshold = None if estimate.tail is None else estimate.threshold

    @property
    def llf(self) -> float:
        """The log-likelihood of the claims, given that each exceeded its deductible."""
        return float(sum(part.llf for part in self._estimate.parts))

    @property
    def _parameter_count(self) -> float:
        return len(self._estimate.point)

    @property
    def tail_index(self) -> float:
        """The order from which moments are infinite; at 1 or less there is no mean."""
        last = self._estimate.parts[-1]
        return last.law.tail_index(last.point[len(last.names) :])

    @property
    def _shape_names(self) -> list[str]:
        names = list(self._estimate.body.law.shape_names)
        return names if self.threshold is None else [*names, "tail shape"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals, which for a shape are symmetric in its log.

        Parameters
        ----------
        alpha : float
            The level is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The ends, in columns 0 and 1. A weight's are symmetric in its logit, and those of a
            tail's shape in log(1 + shape).
        """
        bounds = super().conf_int(alpha)
        for name in self._shape_names:
            value = self.params[name]
            reach = bounds.loc[name] - value
            if name.startswith("weight_"):
                bounds.loc[name] = special.expit(special.logit(value) + reach / value / (1 - value))
            else:
                floor = -1.0 if name == "tail shape" else 0.0
                ratios = np.exp(np.minimum(reach / (value - floor), 700))
                bounds.loc[name] = floor + (value - floor) * ratios
        return bounds

    @cached_property
    def checks(self) -> FitChecks:
        """The tests and plots of the fit; ``checks.exceedances`` counts large claims."""
        claims = self.model.claims
        curve = self._estimate.curve(claims.matrix, claims.offset, self._estimate.point)
        return FitChecks(claims, curve)

    @property
    def resid(self) -> pd.Series:
        """Each claim's cumulative hazard from its deductible: unit exponential, or censored."""
        return self.model.frame.spread(self.checks.residuals, np.nan, "residual")

    def _require_scale(self, what: str) -> None:
        if self._estimate.power_from:
            raise UndefinedError(
                f"The claims do not identify the scale, so the fit has no {what}. Use reported() "
                "or payments(), which need only the losses above their deductibles."
            )

    def _encode(self, data: Data) -> tuple[pd.DataFrame, DesignMatrix, FloatArray]:
        frame = self.model.frame
        given = as_frame(data.to_dict() if isinstance(data, pd.Series) else data)
        if is_constant(frame) and isinstance(data, Mapping) and not data:
            given = pd.DataFrame(index=[0])
        if not len(given):
            raise GlmactError("The data describe no risk. Give at least one row.")
        table, offset, _ = frame.new_rows(given)
        matrix = frame.design.encode(table)
        identification = self.model.identification
        refuse_rows(
            table.index,
            np.isnan(identification.classify(matrix)),
            "The fitted claims do not identify the scale",
            f"It depends on {listing(self.aliased)}, which has no estimate.",
        )
        return table, matrix.select(identification.keep), offset

    def predict(
        self, data: Data | None = None, *, which: str = "mean", exog: Data | None = None
    ) -> pd.Series:
        """Predict each row's ground-up loss, before any deductible or limit.

        Parameters
        ----------
        data : DataFrame, optional
            By default the fitted claims. ``exog`` is statsmodels' name for it.
        which : {"mean", "median", "scale"}

        Returns
        -------
        Series
        """
        check_choice("which", which, ("mean", "median", "scale"))
        self._require_scale("ground-up prediction")
        data = either("data", data, "exog", exog)
        table, matrix, offset = self._encode(self.model.frame.data if data is None else data)
        curve = self._estimate.curve(matrix, offset, self._estimate.point)
        with np.errstate(all="ignore"):
            if which == "mean":
                values = curve.mean()
            elif which == "median":
                values = curve.loss_at(np.full(len(table), np.log(0.5)))
            else:
                values = np.exp(curve.log_scale)
        return pd.Series(values, table.index, name=which)

    def _law_of(self, risks: Risks, what: str, is_moved: bool = False) -> ClaimDistribution:
        estimate = self._estimate
        risks = gather(risks, estimate)
        label = f"fitted {self.law}; {what}"
        if len(risks.weights) > 1:
            label += f"; a mix of {len(risks.weights):,} kinds of risk"
        if risks.band:
            label += f", in bands {np.expm1(risks.band):.1%} wide"
        return ClaimDistribution(estimate, risks, estimate.point, label, is_moved)

    def distribution(self, data: Data | None = None) -> ClaimDistribution:
        """Return the law of a ground-up loss, before any deductible or limit.

        Parameters
        ----------
        data : dict or DataFrame, optional
            The risk's values of the formula's columns; not needed without terms. Several rows
            give their mix, in equal shares.

        Returns
        -------
        ClaimDistribution
            It goes with a count of all losses, those below a deductible included.

        See Also
        --------
        reported, payments : The laws that go with a count of claims.
        """
        self._require_scale("ground-up law")
        if data is None and not is_constant(self.model.frame):
            raise GlmactError(
                "The scale depends on the formula's terms, so say which risk is meant, as in "
                "res.distribution({'zone': 'A'}). For the mix of all the claims, use "
                "res.reported() or res.payments()."
            )
        table, matrix, offset = self._encode({} if data is None else data)
        size = len(table)
        rows = Rows(matrix, offset, np.zeros(size))
        risks = Risks(rows, np.full(size, np.inf), np.zeros(size), np.full(size, 1 / size), rows)
        what = "ground-up losses of every size"
        if self.model.is_truncated:
            what += ", those below a deductible included"
        return replace(self._law_of(risks, what), has_unreported=self.model.is_truncated)

    def _fitted_risks(self, at: Mapping[str, Any] | None) -> tuple[Rows, Rows]:
        """Return the fitted claims' rows with some columns changed, and as they were."""
        claims = self.model.claims
        before = Rows(claims.matrix, claims.offset, claims.deductible)
        if at is None:
            return before, before
        table = self.model.frame.data
        if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
            raise GlmactError("at must give one value for each column, such as {'year': 2025}.")
        for name in at.keys() - set(table):
            raise GlmactError(f"The formula does not use {name!r}. {suggestion(name, table)}")
        _, matrix, offset = self._encode(table.assign(**at))
        if self._estimate.power_from and (matrix.tocsr() != claims.matrix.tocsr()).nnz:
            raise GlmactError(
                "The losses follow a pure power, which hides any trend or other term. Give a known "
                "trend in place of a fitted one, as an offset."
            )
        return Rows(matrix, offset, claims.deductible), before

    def _claims_law(
        self,
        at: Mapping[str, Any] | None,
        deductible: Column | None,
        policy_limit: Column | None,
        deduct: bool,
    ) -> ClaimDistribution:
        claims = self.model.claims
        rows, before = self._fitted_risks(at)
        own = claims.deductible, claims.limit
        floors, limits = fitted_policy_terms(self.model.frame, deductible, policy_limit, own)
        if floors.min() < self._estimate.power_from:
            self._require_scale("law below the deductibles")
        if deductible is not None:
            rows = Rows(rows.matrix, rows.offset, floors)
        deducted = floors if deduct else np.zeros(len(floors))
        risks = Risks(rows, limits, deducted, claims.weights / claims.count, before)
        what = "payments after deductibles and limits" if deduct else "claims as reported"
        if deductible is not None:
            what += f", with new deductibles of {_range_of(floors)}"
        if policy_limit is not None:
            what += f", with new policy limits of {_range_of(limits)}"
        if at:
            what += f", at {listing(f'{name} {value}' for name, value in at.items())}"
        return self._law_of(risks, what, is_moved=rows is not before)

    def reported(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        deductible: Column | None = None,
        policy_limit: Column | None = None,
    ) -> ClaimDistribution:
        """Return the law of a loss like those fitted: above its deductible, and cut at its limit.

        Nothing is deducted, which suits a list of the losses above a reporting level.

        Parameters
        ----------
        at : dict, optional
            New values for some of the formula's columns, such as ``{"year": 2025}``.
        deductible, policy_limit : str, array or float, optional
            New terms for the fitted claims' policies; by default their own.

        Returns
        -------
        ClaimDistribution
            The mix of the fitted claims' risks. It goes with their count, times its ``growth``.
        """
        return self._claims_law(at, deductible, policy_limit, deduct=False)

    def payments(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        deductible: Column | None = None,
        policy_limit: Column | None = None,
    ) -> ClaimDistribution:
        """Return the law of what the insurer pays on a claim: `reported`, less the deductible.

        Parameters
        ----------
        at, deductible, policy_limit
            As in `reported`.

        Returns
        -------
        ClaimDistribution
            The mix of the fitted claims' risks. It goes with their count, times its ``growth``.
        """
        return self._claims_law(at, deductible, policy_limit, deduct=True)

    def _title(self) -> str:
        return f"Severity, {self.law.replace('_', ' ')}: {self.model.formula}"

    def _facts(self) -> dict[str, str]:
        claims = self.model.claims
        facts = {
            "Claims": f"{self.nobs:,}",
            "With a deductible": f"{claims.weights @ (claims.deductible > 0):,.0f}",
            "At their policy limit": f"{claims.weights @ claims.censored:,.0f}",
        }
        if self.threshold is not None:
            above = claims.weights @ (claims.loss > self.threshold)
            facts["Threshold"] = f"{self.threshold:,.10g}, exceeded by {above:,.0f}"
        return facts | self._likelihood_facts()

    def _conventions(self) -> dict[str, str]:
        said = {
            "Method": "maximum likelihood; errors from the observed information",
            "Losses": "ground-up, truncated at their deductible and censored at their limit",
            "Terms": f"for the log of the scale, which is {self._estimate.body.law.scale_meaning}",
        }
        if self.threshold is not None:
            terms = "with its own coefficients" if self.model.tail_terms else "common to all risks"
            said["Tail"] = f"generalised Pareto, {terms}; tail Intercept is the log of its scale"
        if self.law == "mixed_exponential":
            how = "as given" if self.model.components else "by AIC; errors take it as known"
            said["Components"] = f"{len(self._shape_names) // 2 + 1}, {how}"
        return said

    def alarms(self) -> list[str]:
        """Return what is grave enough for a warning at the time of the fit."""
        return remarks.alarms(self, self._estimate)

    def _findings(self) -> list[Finding]:
        return remarks.findings(self, self._estimate)

    def _tables(self) -> list[Table]:
        whole = self.coefficient_table()
        is_shape = whole.frame.index.isin(self._shape_names)
        shapes = whole.frame.loc[is_shape, ["estimate", "se", "lower", "upper"]]
        tables = [
            Table("Coefficients of the log scale", whole.frame[~is_shape], whole.formats),
            Table("Shapes", shapes, note=whole.note),
        ]
        formats = {"observed": ",.0f", "fitted": ",.1f", "pvalue": ".4f"}
        note = "Fitted numbers allow for each claim's deductible and policy limit."
        large = self.checks.exceedances.rename(index=amount)
        tables.append(Table("Claims above an amount", large, formats, note))
        return [table for table in tables if len(table.frame)]

    def _charts(self) -> dict[str, Chart]:
        checks = self.checks
        return {
            "survival": checks.survival_chart(lambda: {"Fitted": self.reported()}),
            "qq": checks.qq_chart(),
            "product_limit": checks.product_limit_chart(),
            "residuals": checks.residual_chart(),
        }
