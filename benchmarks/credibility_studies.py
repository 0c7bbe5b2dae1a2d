"""Two figures of the credibility evidence: ``python -m benchmarks.credibility_studies``."""

import warnings

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external


def staggered_panel(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate 100 risks, each seen for four of twelve periods, and their means in the 13th."""
    risks = np.arange(100)
    levels, slopes = rng.normal(100, 5, 100), rng.normal(2, 1, 100)
    risk = risks.repeat(4)
    period = (rng.integers(1, 10, 100)[:, None] + np.arange(4)).ravel()
    ratio = rng.normal(levels[risk] + slopes[risk] * (period - 6.5), 5)
    truth = {"risk": risks, "period": 13, "ratio": levels + slopes * 6.5}
    return pd.DataFrame({"risk": risk, "period": period, "ratio": ratio}), pd.DataFrame(truth)


def barycentres(panels: int = 200) -> pd.Series:
    """Return the mean squared error of next period's premium, by the form of credibility."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(panels):
        seen, future = staggered_panel(rng)
        guesses = {"collective only": ga.GLM("ratio ~ period", seen).fit().predict(future)}
        for form in (True, "exact"):
            model = ga.Credibility("ratio ~ period + (period | risk)", seen, barycentric=form)
            guesses[f"barycentric={form!r}"] = model.fit().predict(future)
        errors.append(pd.DataFrame(guesses).sub(future["ratio"], axis=0).pow(2).mean())
    return pd.DataFrame(errors).mean()


def cost_families() -> pd.DataFrame:
    """Fit both laws of cost to the Wisconsin property fund, and compare their totals."""
    policies = pd.read_csv(external("lgpif_policies.csv.gz"))
    claims = pd.read_csv(external("lgpif_claims.csv.gz"))[["policy_id", "year", "claim_cost"]]
    rows = {}
    for family in ("gamma", "lognormal"):
        result = ga.BonusMalus(
            "claim_count ~ entity_type",
            policies,
            policy="policy_id",
            cost_formula="claim_cost ~ entity_type",
            claims=claims,
            cost_family=family,
        ).fit()
        observed, *_, fitted = result.balance.iloc[1]
        rows[family] = {"aic": result.aic, "fitted over actual cost": fitted / observed}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore", ga.GlmactWarning)
    print(barycentres().round(1).to_string(), cost_families().round(2).to_string(), sep="\n\n")
