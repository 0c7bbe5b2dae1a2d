"""The results of a bonus-malus system."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.checks import either
from glmact.core.data import as_frame, refuse_rows
from glmact.core.errors import GlmactError, UndefinedError, listing, warn
from glmact.core.inference import ModelResults
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.credibility.bonus_malus import panel
from glmact.credibility.bonus_malus.estimation import Estimate
from glmact.credibility.bonus_malus.moments import Score
from glmact.credibility.bonus_malus.quadrature import History
from glmact.credibility.bonus_malus.revelation import second_moments
from glmact.regression import GLMResults
from glmact.report import Chart, Finding, Section, Table, format_number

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
    _estimates = ("heterogeneity", "heterogeneity_se", "tests", "policies", "rule")
    _for_prediction = ("model", "a_priori", "_estimate")

    def __init__(
        self,
        model: "BonusMalus",
        priors: list[GLMResults],
        scores: list[Score],
        estimate: Estimate,
        method: str,
    ) -> None:
        self.a_priori = dict(zip(_RISKS, priors, strict=False))
        self._estimate = estimate
        self.rule = estimate.rule
        self.method = method
        fitted = zip(self.a_priori.items(), estimate.shifts, strict=True)
        params = pd.concat(
            [(prior.params + shift).add_prefix(f"{name}: ") for (name, prior), shift in fitted]
        )
        super().__init__(model, params, estimate.covariance)
        self.nobs = len(model.codes)
        self.scores = scores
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
        for note in self._cautions():
            warn(note)

    @property
    def llf(self) -> float:
        """The marginal log-likelihood of the counts and costs."""
        if self.method != "ml":
            raise UndefinedError("A fit by moments has no likelihood. Use fit(method='ml').")
        return float(self._estimate.llf)

    @property
    def _parameter_count(self) -> float:
        return len(self.params) + 1 + 2 * (self.model.cost is not None) + self.model.correlated

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The number of claims and their cost in all: observed, and fitted after experience."""
        rated = self.policies
        cost = self.model.cost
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
        return frame.source_rows(), frame.exposure

    def linear_predictor(
        self, risk: str, table: pd.DataFrame, exposure: Column | None = None
    ) -> FloatArray:
        """Return the a priori log of the ``"frequency"`` or the ``"cost"`` of some rows."""
        prior = self.a_priori[risk]
        shift = self._estimate.shifts[_RISKS.index(risk)]
        _, matrix, linear = prior.encode_rows(table, exposure, None)
        return np.asarray(linear + matrix.select(prior.solved.identification.keep).dot(shift))

    def _mean_cost(self, table: pd.DataFrame) -> FloatArray:
        spread = (self.rule.cost_variance or 0.0) + (self.rule.log_cost_variance or 0.0)
        return np.asarray(np.exp(self.linear_predictor("cost", table) + spread / 2))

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
        expected = total(codes, np.exp(self.linear_predictor("frequency", periods, exposure)))
        costed = residual = 0 * expected
        if costs is not None:
            claims, owner = costs
            cost = self.a_priori["cost"].model.frame.evaluate_response(claims)
            linear = self.linear_predictor("cost", claims)
            if self.model.cost_family == "gamma":
                refuse_rows(claims.index, cost <= 0, "The cost is not positive", "Correct it.")
            each = cost / np.exp(linear) - 1 if self.model.cost_family == "gamma" else cost - linear
            costed = total(owner, None)
            residual = total(owner, each)
        history = History(expected, total(codes, counts), costed, residual)
        columns = {"expected": expected, "claims": history.claims}
        columns |= {} if self.model.cost is None else {"costs": costed, "cost_residual": residual}
        return pd.DataFrame({**columns, **self.rule.apply(history)}, labels)

    def experience(
        self, data: Data, claims: Data | None = None, *, exposure: Column | None = None
    ) -> pd.DataFrame:
        """Rate other histories, or longer ones, without refitting.


        Parameters
        ----------
        data, claims : DataFrame
            Laid out as for the fit, with each policy's whole history.
        exposure : str or array, optional
            By default, the column that the fit used.

        Returns
        -------
        DataFrame
            A row a policy, as in `policies`.
        """
        model = self.model
        periods = as_frame(data)
        codes, found = pd.factorize(panel.policy_labels(periods, model.policy), sort=True)
        labels = pd.Index(found, name=model.policy)
        costs = None
        notes = list[str]()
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
        exog: Data | None = None,
    ) -> pd.DataFrame:
        """Return each row's expected claims, and with a cost model its cost and pure premium.

        Each is multiplied by its policy's coefficient, which is 1 for a new policy.

        Parameters
        ----------
        data, exog : DataFrame, optional
            The rows to rate, under either name; by default, the fitted ones.
        exposure : str or array, optional
            By default, the column that the fit used.
        experience : bool or DataFrame
            False for the a priori values, or a table from `experience`.

        Returns
        -------
        DataFrame
        """
        data = either("data", data, "exog", exog)
        table, fitted = self.rows(data)
        linear = self.linear_predictor("frequency", table, fitted if exposure is None else exposure)
        found = pd.DataFrame({"frequency": np.exp(linear)}, table.index)
        if self.model.cost is not None:
            if lacking := self._lacking(table):
                raise GlmactError(
                    f"The cost depends on {listing(lacking)}, which the rows to predict lack. "
                    "Pass rows that have it; the coefficients alone are in policies."
                )
            found["cost"] = self._mean_cost(table)
            dependence = np.exp(self.rule.covariance or 0.0)
            found["pure_premium"] = found["frequency"] * found["cost"] * dependence
        if not isinstance(experience, pd.DataFrame) and not experience:
            return found
        rated = experience if isinstance(experience, pd.DataFrame) else self.policies
        labels = panel.policy_labels(table, self.model.policy).astype(object)
        at = rated.index.get_indexer(labels)
        if len(at) and (at < 0).all():
            old = rated.index.tolist()[0]
            new = labels.iloc[0]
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

        Parameters
        ----------
        years : sequence of float
            Lengths of history.

        Returns
        -------
        DataFrame
            A row for each length.
        """
        horizons = pd.to_numeric(pd.Series(np.ravel(years)), errors="coerce").astype(float)
        if not (horizons > 0).all():
            raise GlmactError(f"years must be numbers above 0, not {years!r}.")
        periods, exposure = self.rows()
        first = np.unique(self.model.codes, return_index=True)[1]
        rate = np.exp(
            self.linear_predictor("frequency", periods, None if exposure is None else 1.0)
        )
        first = first[rate[first] > 0]
        tariff = {"frequency": rate[first]}
        if self.model.cost is not None:
            with suppress(GlmactError):  # the factors may be a claim's, or levels without one
                tariff["cost"] = self._mean_cost(periods)[first]
        delta = self.heterogeneity.get("delta", np.inf)
        table = {}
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

    def _absent(self) -> dict[str, bool]:
        rule = self.rule
        cost = rule.eta == np.inf or rule.cost_variance == 0
        return {"frequency": rule.frequency_variance == 0, "cost": cost}

    def _cautions(self) -> list[str]:
        """Say which estimates lie on a boundary, or rest on one policy."""
        notes = [
            f"The variance of the {risk} effect is estimated at zero: policies differ no more "
            f"than chance explains, so every {risk} coefficient is 1."
            for risk, absent in self._absent().items()
            if absent
        ]
        if abs(self.heterogeneity.get("correlation", 0.0)) > 0.999:
            notes.append("The correlation is estimated at its limit, so the data say little of it.")
        if self.method == "moments" and len(self.policies) >= 20:
            notes += [
                f"One policy has {score.largest:.0%} of the weight in the moment estimate for "
                f"{risk}, which is therefore unreliable. Use method='ml'."
                for risk, score in zip(self.a_priori, self.scores, strict=True)
                if score.largest > 0.2
            ]
        return notes

    def _facts(self) -> dict[str, str]:
        model = self.model
        policies = self.policies
        found = {"Frequency": model.formula, "Cost": model.cost_formula or "not modelled"}
        found["Data"] = (
            f"{len(policies):,} policies, {self.nobs:,} periods, "
            f"{policies['claims'].sum():,.0f} claims"
        )
        return found | ({"AIC": format_number(self.aic)} if self.method == "ml" else {})

    def _conventions(self) -> dict[str, str]:
        model = self.model
        effects = "gamma for frequency"
        if self.rule.covariance is not None:
            effects = (
                "jointly lognormal, by 32-point adaptive quadrature; variances are of the logs"
            )
        elif model.cost is not None:
            law = "inverse gamma" if model.cost_family == "gamma" else "lognormal"
            effects += f", and independently {law} for cost"
        found = {"Effects": effects}
        if model.cost is not None:
            centre = "mean" if model.cost_family == "gamma" else "median"
            found["Costs"] = f"{model.cost_family}; the formula gives the log of the {centre}"
        found["Estimator"] = (
            "maximum likelihood" if self.method == "ml" else "moments; errors clustered by policy"
        )
        if self.method != "ml" and self.rule.covariance is not None:
            found["Estimator"] += ", taking the covariance as known"
        return found | {"Coefficients": "multiply the a priori premium, and average 1"}

    def _findings(self) -> list[Finding]:
        texts = [*self.model.notes]
        texts += [note for prior in self.a_priori.values() for note in prior.estimation_notes()]
        texts += self._cautions()
        absent = self._absent()
        texts += [
            f"The score test finds no heterogeneity in {risk} at 5%. Unless a few large policies "
            "dominate that test, the coefficients may be noise."
            for risk, pvalue in self.tests["pvalue"].items()
            if pvalue > 0.05 and not absent[str(risk)]
        ]
        if self.heterogeneity.get("delta", np.inf) <= 2:
            texts.append(
                "With delta at most 2 the cost effect has an infinite variance. Compare the aic of "
                "cost_family='lognormal'."
            )
        if "cost" in self.balance.index:
            observed, fitted = self.balance.loc["cost"]
            if abs(fitted / observed - 1) > 0.1:
                texts.append(
                    f"The claims' fitted costs add up to {fitted / observed:.0%} of their actual "
                    "cost. Check the cost family and the largest claims before using the level of "
                    "premiums."
                )
        return [Finding(text) for text in texts]

    def _tables(self) -> list[Table]:
        heterogeneity = self.heterogeneity.to_frame()
        if self.method == "ml":
            heterogeneity["se"] = self.heterogeneity_se
        note = "A system exists if the policies' squared residuals exceed what chance would give."
        formats = {"pvalue": ".4f", "statistic": ".2f"}
        return [
            self.coefficient_table(),
            Table("Heterogeneity", heterogeneity, ".4f"),
            Table("Existence and score tests", self.tests, formats, note),
            Table(
                "Balance", self.balance, ",.0f", "Total claims and cost, fitted after experience."
            ),
        ]

    def _paint_scale(self, ax: Any) -> None:
        due = np.linspace(0, np.clip(self.policies["expected"].quantile(0.95), 0.5, 3), 60)
        for claims in range(4):
            ax.plot(due, self.rule.coefficients(due, claims)["frequency"], label=f"{claims} seen")
        ax.set(xlabel="Claims expected so far", ylabel="Frequency coefficient", ylim=(0, None))
        ax.legend(ncols=2)

    def _paint_spread(self, ax: Any) -> None:
        name = self.policies.columns[-1]
        ax.hist(self.policies[name], bins=40, log=True, color="C5")
        ax.set(xlabel=f"Coefficient for the {name.replace('_', ' ')}", ylabel="Policies")

    def _charts(self) -> dict[str, Chart]:
        return {
            "scale": Chart("Coefficient by history", self._paint_scale),
            "coefficients": Chart("Coefficients in the portfolio", self._paint_spread),
        }

    def _experience_section(self) -> Section:
        revealed = self.revelation().rename("{:g}".format)
        formats = dict.fromkeys(self.policies, ".3f") | {"claims": ",.0f", "costs": ",.0f"}
        return Section(
            "Experience",
            [
                Table("Heterogeneity revealed", revealed, ".3f", "Coefficients of variation."),
                Table("Policies", self.policies, formats),
            ],
        )

    def _sections(self) -> list[Section]:
        return [*super()._sections(), self._experience_section()]
