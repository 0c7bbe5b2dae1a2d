"""The results of a bonus-malus system."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.data import as_frame, refuse_rows
from glmact.core.errors import GlmactError, UndefinedError, listing, warn
from glmact.core.results import ModelResults
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.credibility.bonus_malus import panel, report
from glmact.credibility.bonus_malus.estimation import Estimate
from glmact.credibility.bonus_malus.moments import Score
from glmact.credibility.bonus_malus.quadrature import History
from glmact.credibility.bonus_malus.revelation import second_moments
from glmact.regression import GLMResults
from glmact.report import Chart, Finding, Section, Table

if TYPE_CHECKING:
    from glmact.credibility.bonus_malus.estimator import BonusMalus

_RISKS = ("frequency", "cost")


class BonusMalusResults(ModelResults):
    """A fitted `BonusMalus`.

    Attributes
    ----------
    params : Series
        Coefficients of the log mean frequency, and of the log mean (gamma) or median cost.
    heterogeneity : Series
        The variances, with the gamma shapes or the correlation.
    heterogeneity_se : Series
        Their standard errors; NaN on a boundary, and for a fit by moments.
    rule : BonusMalusRule
        Gives the coefficients of any history.
    policies : DataFrame
        By policy: claims expected and seen, the cost residual, and the coefficients.
    tests : DataFrame
        For each risk, the existence condition and the score test of no heterogeneity.
    a_priori : dict of GLMResults
        The ``"frequency"`` and ``"cost"`` tariffs, fitted without heterogeneity.
    """

    model: "BonusMalus"

    def __init__(
        self,
        model: "BonusMalus",
        priors: list[GLMResults],
        scores: list[Score],
        estimate: Estimate,
        method: str,
    ) -> None:
        self.a_priori = dict(zip(_RISKS, priors, strict=False))
        self._estimate, self.rule, self.method = estimate, estimate.rule, method
        fitted = zip(self.a_priori.items(), estimate.shifts, strict=True)
        params = pd.concat(
            [(prior.params + shift).add_prefix(f"{name}: ") for (name, prior), shift in fitted]
        )
        super().__init__(model, params, estimate.covariance)
        self.nobs, self._scores = len(model.codes), scores
        self.heterogeneity = pd.Series(estimate.values, name="estimate", dtype=float)
        self.heterogeneity_se = pd.Series(estimate.errors, self.heterogeneity.index, float, "se")
        self.tests = pd.DataFrame(
            [
                (s.observed, s.expected, s.exists, s.statistic, stats.norm.sf(s.statistic))
                for s in scores
            ],
            pd.Index(list(self.a_priori), name="risk"),
            ["observed", "expected", "exists", "statistic", "pvalue"],
        )
        periods = self.rows()[0]
        costs = None if model.cost is None else (model.cost.frame.data, model.cost_codes)
        self.policies = self._rate(
            model.labels, periods, model.codes, model.frequency.frame.exposure, costs
        )
        for note in report.cautions(self):
            warn(note)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood of the counts and costs."""
        if self.method != "ml":
            raise UndefinedError("A fit by moments has no likelihood. Use fit(method='ml').")
        return float(self._estimate.llf)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which compares cost families on the same data."""
        others = 1 + 2 * (self.model.cost is not None) + self.model.correlated
        return 2 * (len(self.params) + others - self.llf)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The number of claims and their cost in all: observed, and fitted after experience."""
        rated, cost = self.policies, self.model.cost
        totals = {"frequency": (rated["claims"].sum(), rated["expected"] @ rated["frequency"])}
        if cost is not None:
            amounts = cost.endog if self.model.cost_family == "gamma" else np.exp(cost.endog)
            coefficients = rated["cost"].to_numpy()[self.model.cost_codes]
            totals["cost"] = amounts.sum(), self._mean_cost(cost.frame.data) @ coefficients
        return pd.DataFrame(totals, ["observed", "fitted"]).T.rename_axis("risk")

    def rows(self, data: Data | None = None) -> tuple[pd.DataFrame, FloatArray | None]:
        """Return the rows to rate: those given, or the fitted ones with their exposure."""
        if data is not None:
            return as_frame(data), None
        frame = self.model.frequency.frame
        return frame._source.iloc[frame.positions], frame.exposure

    def _linear(self, risk: str, table: pd.DataFrame, exposure: Column | None = None) -> FloatArray:
        prior, shift = self.a_priori[risk], self._estimate.shifts[_RISKS.index(risk)]
        _, matrix, linear = prior._rows_to_predict(table, exposure, None)
        return np.asarray(linear + matrix.select(prior._fit.identification.keep).dot(shift))

    def _mean_cost(self, table: pd.DataFrame) -> FloatArray:
        spread = (self.rule.cost_variance or 0.0) + (self.rule.log_cost_variance or 0.0)
        return np.asarray(np.exp(self._linear("cost", table) + spread / 2))

    def _lacking(self, table: pd.DataFrame) -> list[str]:
        """Name the cost formula's rating factors that a table does not have."""
        frame = self.a_priori["cost"].model.frame
        codes = [code for code in frame.expressions if code not in frame.formula.responses]
        return sorted({name for c in codes for name in frame.expressions[c].columns} - set(table))

    def _rate(
        self,
        labels: pd.Index,
        periods: pd.DataFrame,
        codes: IntArray,
        exposure: Column | None,
        costs: tuple[pd.DataFrame, IntArray] | None,
    ) -> pd.DataFrame:
        """Total the policies' periods and claims, and apply the rule."""

        def total(owner: IntArray, values: FloatArray | None) -> FloatArray:
            return np.bincount(owner, values, len(labels)).astype(float)

        counts = self.model.frequency.frame.evaluate_response(periods)
        panel.check_counts(periods.index, counts)
        expected = total(codes, np.exp(self._linear("frequency", periods, exposure)))
        costed = residual = 0 * expected
        if costs is not None:
            claims, owner = costs
            cost = self.a_priori["cost"].model.frame.evaluate_response(claims)
            linear = self._linear("cost", claims)
            if self.model.cost_family == "gamma":
                refuse_rows(claims.index, cost <= 0, "The cost is not positive", "Correct it.")
            each = cost / np.exp(linear) - 1 if self.model.cost_family == "gamma" else cost - linear
            costed, residual = total(owner, None), total(owner, each)
        history = History(expected, total(codes, counts), costed, residual)
        columns = {"expected": expected, "claims": history.claims}
        columns |= {} if self.model.cost is None else {"costs": costed, "cost_residual": residual}
        return pd.DataFrame({**columns, **self.rule.apply(history)}, labels)

    def experience(
        self, data: Data, claims: Data | None = None, *, exposure: Column | None = None
    ) -> pd.DataFrame:
        """Rate other histories, or longer ones, without refitting; the table is like `policies`.

        ``data`` and ``claims`` are laid out as for the fit, and hold each policy's whole history.
        """
        model, periods = self.model, as_frame(data)
        codes, found = pd.factorize(panel.policy_labels(periods, model.policy), sort=True)
        labels, costs, notes = pd.Index(found, name=model.policy), None, list[str]()
        if claims is not None:
            if model.cost_formula is None:
                raise GlmactError("This fit has no cost model, so it takes no claims.")
            table, notes = panel.match_claims(model.cost_formula, as_frame(claims), periods, labels)
            costs = (table, labels.get_indexer(table[model.policy])) if len(table) else None
        rated = self._rate(labels, periods, codes, exposure, costs)
        if model.cost is not None:
            notes += panel.count_notes(labels, *rated[["claims", "costs"]].to_numpy().T)
        for note in notes:
            warn(note)
        return rated

    def predict(
        self,
        data: Data | None = None,
        *,
        exposure: Column | None = None,
        experience: bool | pd.DataFrame = True,
    ) -> pd.DataFrame:
        """Return each row's expected claims, and with a cost model its cost and pure premium.

        Each is multiplied by its policy's coefficient, which is 1 for a new policy.
        ``experience`` may be False, for the a priori values, or a table from `experience`.
        """
        table, fitted = self.rows(data)
        linear = self._linear("frequency", table, fitted if exposure is None else exposure)
        found = pd.DataFrame({"frequency": np.exp(linear)}, table.index)
        if self.model.cost is not None:
            if lacking := self._lacking(table):
                raise GlmactError(
                    f"The cost depends on {listing(lacking)}, which the rows to predict lack. "
                    "Pass rows that have it; the coefficients alone are in policies."
                )
            found["cost"] = self._mean_cost(table)
            found["pure_premium"] = found.prod(axis=1) * np.exp(self.rule.covariance or 0.0)
        if not isinstance(experience, pd.DataFrame) and not experience:
            return found
        rated = experience if isinstance(experience, pd.DataFrame) else self.policies
        labels = panel.policy_labels(table, self.model.policy).astype(object)
        at = rated.index.get_indexer(labels)
        if len(at) and (at < 0).all():
            old, new = rated.index.tolist()[0], labels.iloc[0]
            if isinstance(old, str) != isinstance(new, str):
                warn(
                    f"No {self.model.policy} is recognised, so every coefficient is 1: the rated "
                    f"labels are like {old!r} and these like {new!r}. Convert them."
                )
        return found * np.where(at[:, None] < 0, 1.0, rated[found.columns].to_numpy()[at])

    def revelation(self, years: Any = (1, 5, 10, 20, np.inf)) -> pd.DataFrame:
        """Return the coefficients of variation of the coefficients and premiums after some years.

        Each policy keeps the tariff of its first row. If the fit had no ``exposure``, time is
        counted in periods like that row. The cost premium is left out if the cost formula cannot
        rate every policy.
        """
        horizons = pd.to_numeric(pd.Series(np.ravel(years)), errors="coerce").astype(float)
        if not (horizons > 0).all():
            raise GlmactError(f"years must be numbers above 0, not {years!r}.")
        periods, exposure = self.rows()
        first = np.unique(self.model.codes, return_index=True)[1]
        rate = np.exp(self._linear("frequency", periods, None if exposure is None else 1.0))
        first = first[rate[first] > 0]
        tariff = {"frequency": rate[first]}
        if self.model.cost is not None:
            with suppress(GlmactError):  # the factors may be a claim's, or levels without one
                tariff["cost"] = self._mean_cost(periods)[first]
        delta, table = self.heterogeneity.get("delta", np.inf), {}
        for year in [0.0, *horizons]:
            moments = second_moments(self.rule, delta, year * tariff["frequency"]) if year else {}
            line = {}
            for risk in self.a_priori:
                moment = moments.get(risk, np.ones(1))
                line[f"{risk} coefficient"] = np.mean(moment) - 1
                if risk in tariff:
                    share = tariff[risk] / tariff[risk].mean()
                    line[f"{risk} premium"] = np.mean(share**2 * moment) - 1
            table[year] = line
        found = pd.DataFrame(table).T.clip(lower=0).pow(0.5)
        return found.rename_axis("periods" if exposure is None else "years")

    def _title(self) -> str:
        return "Bonus-malus system"

    def _facts(self) -> dict[str, str]:
        return report.facts(self)

    def _conventions(self) -> dict[str, str]:
        return report.conventions(self)

    def _findings(self) -> list[Finding]:
        return report.findings(self)

    def _tables(self) -> list[Table]:
        return [self._coefficient_table(), *report.tables(self)]

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self)

    def _sections(self) -> list[Section]:
        return [*super()._sections(), report.experience(self)]
