"""Whole loss distributions under mixed deductibles and limits, and treaty prices."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

import glmact as ga
from benchmarks.recovery import Outcome, Study
from glmact import aggregate

TERMS = {"deductible": "excess", "policy_limit": "cap"}
TREND = 0.05


class TwoExponentials:
    """Means of 0.5 and 5, with weights of 0.7 and 0.3."""

    def sf(self, x: Any) -> Any:
        return 0.7 * np.exp(-x / 0.5) + 0.3 * np.exp(-x / 5)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return random_state.exponential(random_state.choice([0.5, 5], size, p=[0.7, 0.3]))


#: Each law at a scale of one, which is 1,000 in the last year.
LAWS = {
    "lognormal": stats.lognorm(1.3),
    "gamma": stats.gamma(1.5),
    "weibull": stats.weibull_min(0.7),
    "pareto": stats.lomax(2),
    "loglogistic": stats.burr12(1.6, 1),
    "burr": stats.burr12(1.8, 1.0),
    "mixed_exponential": TwoExponentials(),
}


def through_policies(losses: np.ndarray, rng: np.random.Generator, **columns: Any) -> pd.DataFrame:
    """Return the losses that an insurer would see, with four deductibles and three limits."""
    excess = rng.choice([0, 100, 500, 1000], len(losses))
    cap = rng.choice([5000, 25_000, np.inf], len(losses))
    table = pd.DataFrame({"loss": np.minimum(losses, cap), "excess": excess, "cap": cap, **columns})
    return table[losses > excess]


def ends(row: pd.Series) -> list[float]:
    return row[["estimate", "lower", "upper"]].tolist()


def severity(name: str, rng: np.random.Generator) -> dict[str, Outcome]:
    law = LAWS[name]
    year = rng.integers(2015, 2025, 800)
    losses = 1000 * np.exp(TREND * (year - 2024)) * law.rvs(800, random_state=rng)
    fit = ga.Severity("loss ~ year", through_policies(losses, rng, year=year), name, **TERMS).fit()
    small, basic, high = (integrate.quad(law.sf, 0, limit)[0] for limit in (0.5, 2, 20))
    risk = {"year": 2024}
    factor = fit.increased_limit_factors(20_000, risk, base=2000).iloc[0]
    credit = fit.deductible_credits(500, risk, policy_limit=20_000).iloc[0]
    return {
        "trend": Outcome(TREND, *ends(fit.coefficients().loc["year"])),
        "limit factor": Outcome(high / basic, *ends(factor)),
        "deductible credit": Outcome(small / high, *ends(credit)),
    }


def spliced(rng: np.random.Generator) -> dict[str, Outcome]:
    body = stats.lognorm(1, scale=1000)
    tail = stats.genpareto(0.4, 3000, 2500)
    below = body.ppf(body.cdf(3000) * rng.random(800))
    losses = np.where(rng.random(800) < 0.15, tail.rvs(800, random_state=rng), below)
    fit = ga.Severity("loss ~ 1", through_policies(losses, rng), threshold=3000, **TERMS).fit()
    cost = 0.15 * integrate.quad(tail.sf, 5000, 20_000)[0]
    return {
        "tail shape": Outcome(0.4, *ends(fit.coefficients().loc["tail shape"])),
        "layer cost": Outcome(cost, *ends(fit.layer_interval(5000, 15_000))),
    }


def treaty(rng: np.random.Generator) -> dict[str, Outcome]:
    """Ten years of claims above a reporting level, from a lognormal law."""
    law = stats.lognorm(1.5, scale=1000)
    layer = aggregate.Layer(20_000, 30_000, aggregate_deductible=5000, reinstatements=[1])
    truth = aggregate.Treaty(stats.poisson(30), law, layer).fit().params.item()
    losses = law.rvs(rng.poisson(300), random_state=rng)
    losses = losses[losses > 1000]
    fit = ga.Severity("loss ~ 1", {"loss": losses}, deductible=1000).fit()
    count = aggregate.PoissonGamma.from_counts(len(losses), 10)
    priced = aggregate.Treaty(count, fit.reported(), layer).fit(
        uncertainty=True, parameter_draws=128
    )
    row = priced.layers.iloc[0]
    return {"premium": Outcome(truth, *row[["premium", "premium_lower", "premium_upper"]])}


STUDIES = [
    *(
        Study(f"Severity, {name}", "800 losses, mixed deductibles", partial(severity, name), 200)
        for name in LAWS
    ),
    Study("Severity, spliced", "800 losses, mixed deductibles", spliced, 200),
    Study("Treaty, with uncertainty", "About 150 claims in 10 years", treaty, 100),
]
