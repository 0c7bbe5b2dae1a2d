"""The results of a bonus-malus system."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.data import as_frame, column
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.core.results import ModelResults
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import Column, Data, FloatArray
from glmact.credibility.bonus_malus.likelihood import Part
from glmact.credibility.bonus_malus.moments import Score
from glmact.credibility.bonus_malus.quadrature import History
from glmact.credibility.bonus_malus.revelation import second_moments
from glmact.credibility.bonus_malus.rule import BonusMalusRule
from glmact.regression import GLMResults
from glmact.report import Chart, Finding, Section, Table, format_number

if TYPE_CHECKING:
    from glmact.credibility.bonus_malus.estimator import BonusMalus

_RISKS = ("frequency", "cost")
_SAMPLE = 1_000


@dataclass(frozen=True, eq=False)
class Estimate:
    """The heterogeneity, and each formula's change from its a priori coefficients."""

    rule: BonusMalusRule
    shifts: list[FloatArray]
    covariance: FloatArray
    llf: float
    extra: dict[str, float]


class BonusMalusResults(ModelResults):
    """A fitted `BonusMalus`.

    Attributes
    ----------
    params : Series
        Coefficients of the log mean frequency, and of the log mean (gamma) or median cost.
    heterogeneity : Series
        The variances, with the gamma shapes or the correlation.
    rule : BonusMalusRule
        Gives the coefficients of any history.
    policies : DataFrame
        By policy: claims expected and seen, the cost residual, and the coefficients.
    tests : DataFrame
        For each risk, the existence condition and the score test of no heterogeneity.
    a_priori : dict of GLMResults
    """

    model: "BonusMalus"

    def __init__(
        self,
        model: "BonusMalus",
        priors: list[GLMResults],
        parts: list[Part],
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
        stated = {name: value for name, value in asdict(self.rule).items() if value is not None}
        self.heterogeneity = pd.Series({**stated, **estimate.extra}, name="estimate")
        self.tests = pd.DataFrame(
            [
                (s.observed, s.expected, s.exists, s.statistic, stats.norm.sf(s.statistic))
                for s in scores
            ],
            pd.Index(list(self.a_priori), name="risk"),
            ["observed", "expected", "exists", "statistic", "pvalue"],
        )
        linear = [
            part.fit.solution.linear
            + part.fit.matrix.dot(np.linalg.solve(part.fit.transform, shift))
            for part, shift in zip(parts, estimate.shifts, strict=True)
        ]
        costed = residual = np.zeros(len(model.labels))
        if model.cost is not None:
            cost = parts[1].fit.response
            each = (
                cost * np.exp(-linear[1]) - 1 if model.cost_family == "gamma" else cost - linear[1]
            )
            costed, residual = parts[1].total(), parts[1].total(each)  # type: ignore[assignment]
        history = History(
            parts[0].total(np.exp(linear[0])),
            parts[0].total(parts[0].fit.response),
            costed,
            residual,
        )
        columns = {"expected": history.expected, "claims": history.claims}
        columns |= {} if model.cost is None else {"cost_residual": residual}
        self.policies = pd.DataFrame({**columns, **self.rule.apply(history)}, model.labels)
        for note in self._boundaries():
            warn(note)

    def _boundaries(self) -> list[str]:
        rule = self.rule
        zero = {
            "frequency": rule.frequency_variance == 0,
            "cost": rule.eta == np.inf or rule.cost_variance == 0,
        }
        notes = [
            f"The variance of the {risk} effect is estimated at zero: policies differ no more than "
            f"chance explains, so every {risk} coefficient is 1."
            for risk, absent in zero.items()
            if absent
        ]
        if abs(self.heterogeneity.get("correlation", 0.0)) > 0.999:
            notes.append("The correlation is estimated at its limit, so the data say little of it.")
        return notes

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

    def _mean(self, risk: str, data: Data, exposure: Column | None) -> pd.Series:
        prior, shift = self.a_priori[risk], self._estimate.shifts[_RISKS.index(risk)]
        index, matrix, linear = prior._rows_to_predict(data, exposure, None)
        if risk == "cost":
            linear = (
                linear + ((self.rule.cost_variance or 0) + (self.rule.log_cost_variance or 0)) / 2
            )
        return pd.Series(
            np.exp(linear + matrix.select(prior._fit.identification.keep).dot(shift)), index
        )

    def rows(
        self, data: Data | None = None, exposure: Column | None = None
    ) -> tuple[pd.DataFrame, Any]:
        """Return rows to rate with their exposure: those given, or the fitted ones."""
        if data is not None:
            return as_frame(data), exposure
        frame = self.model.frequency.frame
        return frame._source.iloc[frame.positions], frame.exposure if exposure is None else exposure

    def predict(
        self, data: Data | None = None, *, exposure: Column | None = None, experience: bool = True
    ) -> pd.DataFrame:
        """Return each row's expected claims, and with a cost model its cost and pure premium.

        With ``experience`` each is multiplied by its policy's coefficient; a new policy's is 1.
        """
        table, exposure = self.rows(data, exposure)
        found = self._mean("frequency", table, exposure).to_frame("frequency")
        if self.model.cost is not None:
            found["cost"] = self._mean("cost", table, None).to_numpy()
            found["pure_premium"] = found.prod(axis=1) * np.exp(self.rule.covariance or 0.0)
        if not experience:
            return found
        labels = column(table, self.model.policy, "policy").to_numpy()
        return found * self.policies[found.columns].reindex(labels).fillna(1.0).to_numpy()

    def revelation(self, years: Any = (1, 5, 10, 20, np.inf), *, seed: Seed = 0) -> pd.DataFrame:
        """Return the coefficients of variation of the coefficients and premiums after some years.

        Each policy keeps the tariff of its first period, and at most 1,000 of them, evenly spread
        by frequency, stand for all. Only the correlated model is simulated.
        """
        horizons = pd.to_numeric(pd.Series(np.ravel(years)), errors="coerce").astype(float)
        if not (horizons > 0).all():
            raise GlmactError(f"years must be numbers above 0, not {years!r}.")
        first = self.rows()[0].iloc[np.unique(self.model.codes, return_index=True)[1]]
        timed = "exposure" in self.model.frequency.frame.sources
        tariff = self.predict(first, exposure=1.0 if timed else None, experience=False)
        tariff = tariff[tariff["frequency"] > 0].sort_values("frequency")
        size = min(len(tariff), _SAMPLE)
        tariff = tariff.iloc[((np.arange(size) + 0.5) * len(tariff) / size).astype(int)]
        rng, delta = (
            np.random.default_rng(seed_sequence(seed)),
            self._estimate.extra.get("delta", np.inf),
        )
        table = {}
        for year in [0.0, *horizons]:
            due, line = year * tariff["frequency"].to_numpy(), {}
            moments = second_moments(self.rule, delta, due, rng, 40_000 // size) if year else {}
            for risk in self.a_priori:
                share, moment = tariff[risk] / tariff[risk].mean(), moments.get(risk, 1.0)
                line[f"{risk} coefficient"] = np.mean(moment) - 1
                line[f"{risk} premium"] = np.mean(share**2 * moment) - 1
            table[f"{year:g}"] = line
        return pd.DataFrame(table).T.clip(lower=0).pow(0.5).rename_axis("years")

    def _title(self) -> str:
        return "Bonus-malus system"

    def _facts(self) -> dict[str, str]:
        found = {"Frequency": self.model.formula, "Cost": self.model.cost_formula or "not modelled"}
        found["Data"] = (
            f"{len(self.policies):,} policies, {self.policies['claims'].sum():,.0f} claims"
        )
        return found | ({"AIC": format_number(self.aic)} if self.method == "ml" else {})

    def _conventions(self) -> dict[str, str]:
        effects = "gamma for frequency" + f"; independent, for {self.model.cost_family} costs" * (
            self.model.cost is not None
        )
        return {
            "Effects": effects
            if self.rule.covariance is None
            else "jointly lognormal, by 32-point adaptive quadrature",
            "Estimator": "maximum likelihood"
            if self.method == "ml"
            else "moments; errors clustered by policy",
            "Coefficients": "multiply the a priori premium, and average 1",
        }

    def _findings(self) -> list[Finding]:
        weak = self.tests.index[self.tests["exists"] & (self.tests["pvalue"] > 0.05)]
        texts = [
            f"The heterogeneity in {risk} is not significant at 5%: its coefficients may be noise."
            for risk in weak
        ]
        priors = [note for prior in self.a_priori.values() for note in prior._estimation_notes()]
        return [Finding(text) for text in (*self.model.notes, *priors, *self._boundaries(), *texts)]

    def _tables(self) -> list[Table]:
        note = "A system exists if the policies' squared residuals exceed what chance would give."
        return [
            self._coefficient_table(),
            Table("Heterogeneity", self.heterogeneity.to_frame(), ".4f"),
            Table(
                "Existence and score tests", self.tests, {"pvalue": ".4f", "statistic": ".2f"}, note
            ),
        ]

    def _paint_scale(self, ax: Any) -> None:
        due = np.linspace(0, max(self.policies["expected"].quantile(0.95), 0.5), 60)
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

    def _sections(self) -> list[Section]:
        revealed = Table(
            "Heterogeneity revealed", self.revelation(), ".3f", "Coefficients of variation."
        )
        return [
            *super()._sections(),
            Section("Experience", [revealed, Table("Policies", self.policies)]),
        ]
