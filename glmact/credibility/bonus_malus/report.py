"""The summary, plots and report of a bonus-malus system."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmact.report import Chart, Finding, Section, Table, format_number

if TYPE_CHECKING:
    from glmact.credibility.bonus_malus.results import BonusMalusResults


def _absent(result: "BonusMalusResults") -> dict[str, bool]:
    rule = result.rule
    cost = rule.eta == np.inf or rule.cost_variance == 0
    return {"frequency": rule.frequency_variance == 0, "cost": cost}


def cautions(result: "BonusMalusResults") -> list[str]:
    """Say which estimates lie on a boundary, or rest on one policy."""
    notes = [
        f"The variance of the {risk} effect is estimated at zero: policies differ no more than "
        f"chance explains, so every {risk} coefficient is 1."
        for risk, absent in _absent(result).items()
        if absent
    ]
    if abs(result.heterogeneity.get("correlation", 0.0)) > 0.999:
        notes.append("The correlation is estimated at its limit, so the data say little of it.")
    if result.method == "moments" and len(result.policies) >= 20:
        notes += [
            f"One policy has {score.largest:.0%} of the weight in the moment estimate for {risk}, "
            "which is therefore unreliable. Use method='ml'."
            for risk, score in zip(result.a_priori, result._scores, strict=True)
            if score.largest > 0.2
        ]
    return notes


def facts(result: "BonusMalusResults") -> dict[str, str]:
    model, policies = result.model, result.policies
    found = {"Frequency": model.formula, "Cost": model.cost_formula or "not modelled"}
    found["Data"] = (
        f"{len(policies):,} policies, {result.nobs:,} periods, "
        f"{policies['claims'].sum():,.0f} claims"
    )
    return found | ({"AIC": format_number(result.aic)} if result.method == "ml" else {})


def conventions(result: "BonusMalusResults") -> dict[str, str]:
    model, effects = result.model, "gamma for frequency"
    if result.rule.covariance is not None:
        effects = "jointly lognormal, by 32-point adaptive quadrature; variances are of the logs"
    elif model.cost is not None:
        law = "inverse gamma" if model.cost_family == "gamma" else "lognormal"
        effects += f", and independently {law} for cost"
    found = {"Effects": effects}
    if model.cost is not None:
        centre = "mean" if model.cost_family == "gamma" else "median"
        found["Costs"] = f"{model.cost_family}; the formula gives the log of the {centre}"
    found["Estimator"] = (
        "maximum likelihood" if result.method == "ml" else "moments; errors clustered by policy"
    )
    if result.method != "ml" and result.rule.covariance is not None:
        found["Estimator"] += ", taking the covariance as known"
    return found | {"Coefficients": "multiply the a priori premium, and average 1"}


def findings(result: "BonusMalusResults") -> list[Finding]:
    texts = [*result.model.notes]
    texts += [note for prior in result.a_priori.values() for note in prior._estimation_notes()]
    texts += cautions(result)
    absent = _absent(result)
    texts += [
        f"The score test finds no heterogeneity in {risk} at 5%. Unless a few large policies "
        "dominate that test, the coefficients may be noise."
        for risk, pvalue in result.tests["pvalue"].items()
        if pvalue > 0.05 and not absent[str(risk)]
    ]
    if result.heterogeneity.get("delta", np.inf) <= 2:
        texts.append(
            "With delta at most 2 the cost effect has an infinite variance. Compare the aic of "
            "cost_family='lognormal'."
        )
    if "cost" in result.balance.index:
        observed, fitted = result.balance.loc["cost"]
        if abs(fitted / observed - 1) > 0.1:
            texts.append(
                f"The claims' fitted costs add up to {fitted / observed:.0%} of their actual cost. "
                "Check the cost family and the largest claims before using the level of premiums."
            )
    return [Finding(text) for text in texts]


def tables(result: "BonusMalusResults") -> list[Table]:
    heterogeneity = result.heterogeneity.to_frame()
    if result.method == "ml":
        heterogeneity["se"] = result.heterogeneity_se
    note = "A system exists if the policies' squared residuals exceed what chance would give."
    formats = {"pvalue": ".4f", "statistic": ".2f"}
    return [
        Table("Heterogeneity", heterogeneity, ".4f"),
        Table("Existence and score tests", result.tests, formats, note),
        Table("Balance", result.balance, ",.0f", "Total claims and cost, fitted after experience."),
    ]


def _paint_scale(result: "BonusMalusResults", ax: Any) -> None:
    due = np.linspace(0, np.clip(result.policies["expected"].quantile(0.95), 0.5, 3), 60)
    for claims in range(4):
        ax.plot(due, result.rule.coefficients(due, claims)["frequency"], label=f"{claims} seen")
    ax.set(xlabel="Claims expected so far", ylabel="Frequency coefficient", ylim=(0, None))
    ax.legend(ncols=2)


def _paint_spread(result: "BonusMalusResults", ax: Any) -> None:
    name = result.policies.columns[-1]
    ax.hist(result.policies[name], bins=40, log=True, color="C5")
    ax.set(xlabel=f"Coefficient for the {name.replace('_', ' ')}", ylabel="Policies")


def charts(result: "BonusMalusResults") -> dict[str, Chart]:
    return {
        "scale": Chart("Coefficient by history", partial(_paint_scale, result)),
        "coefficients": Chart("Coefficients in the portfolio", partial(_paint_spread, result)),
    }


def experience(result: "BonusMalusResults") -> Section:
    revealed = result.revelation().rename("{:g}".format)
    formats = dict.fromkeys(result.policies, ".3f") | {"claims": ",.0f", "costs": ",.0f"}
    return Section(
        "Experience",
        [
            Table("Heterogeneity revealed", revealed, ".3f", "Coefficients of variation."),
            Table("Policies", result.policies, formats),
        ],
    )
