"""GLM, HGLM, credibility and bonus-malus."""

from functools import cache, partial

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import external
from benchmarks.recovery import Outcome, Study, wald

F = ga.families
GAMMA = F.Gamma(F.links.Log())
SLOPE, VARIANCE = 0.3, 0.2


def tweedie(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Draw Tweedie amounts of power 1.5 and scale 40."""
    return rng.gamma(rng.poisson(np.sqrt(mean) / 20), 20 * np.sqrt(mean))


#: Each response's family, its typical mean, and how to draw it.
RESPONSES = {
    "Poisson": (F.Poisson(), 0.15, lambda rng, mean: rng.poisson(mean)),
    "gamma": (GAMMA, 1000, lambda rng, mean: rng.gamma(1, mean)),
    "Tweedie": (F.Tweedie(var_power=1.5), 100, tweedie),
    "binomial": (F.Binomial(), 0.2, lambda rng, odds: rng.binomial(1, odds / (1 + odds))),
    "over-dispersed": (F.OverdispersedPoisson(), 0.5, lambda rng, mean: 3 * rng.poisson(mean / 3)),
}


def slope(result: ga.GLMResults, name: str = "x") -> Outcome:
    return Outcome(SLOPE, result.params[name], *result.conf_int().loc[name])


def glm(response: str, size: int, rng: np.random.Generator) -> dict[str, Outcome]:
    family, level, draw = RESPONSES[response]
    x = rng.normal(size=size)
    data = {"x": x, "y": draw(rng, level * np.exp(SLOPE * x))}
    return {"slope": slope(ga.GLM("y ~ x", data, family).fit())}


def tweedie_power(rng: np.random.Generator) -> dict[str, Outcome]:
    data = {"y": tweedie(rng, np.full(500, 100.0))}
    result = ga.GLM("y ~ 1", data, F.Tweedie(var_power=1.3)).fit(estimate="power")
    return {"power": Outcome(1.5, *result.family_estimate)}


def variance(result: ga.HGLMResults, truth: float) -> Outcome:
    """A variance estimated at zero has no interval, and counts as a miss unless that is true."""
    row = result.variance_table().iloc[0].fillna(0)
    return Outcome(truth, row["estimate"], row["lower"], row["upper"])


def hglm(
    response: str, effects: str, groups: int, size: int, rng: np.random.Generator
) -> dict[str, Outcome]:
    family, level, draw = RESPONSES[response]
    multipliers = rng.lognormal(0, np.sqrt(VARIANCE), groups)
    if effects == "conjugate":
        shape = 1 / VARIANCE
        multipliers = (
            shape / rng.gamma(shape + 1, 1, groups)
            if response == "gamma"
            else rng.gamma(shape, VARIANCE, groups)
        )
    group, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    data = {"group": group, "x": x, "y": draw(rng, level * np.exp(SLOPE * x) * multipliers[group])}
    result = ga.HGLM("y ~ x + (1 | group)", data, family, effects=effects).fit()
    collective = np.exp([result.params["Intercept"], *result.conf_int().loc["Intercept"]])
    return {"variance": variance(result, VARIANCE), "collective": Outcome(level, *collective)}


def buhlmann_straub(rng: np.random.Generator) -> dict[str, Outcome]:
    risk, volume = np.repeat(np.arange(20), 5), rng.uniform(5, 50, 100)
    means = rng.gamma(10, 10, 20)
    data = {"risk": risk, "volume": volume, "y": rng.gamma(volume / 5, 5 * means[risk] / volume)}
    result = ga.Credibility("y ~ (1 | risk)", data, weights="volume").fit()
    first = result.premiums["risk"].iloc[0]
    return {
        "collective": wald(100, result.params.item(), result.bse.item()),
        "a risk's premium": wald(means[0], first["premium"], np.sqrt(first["mse"])),
    }


def bonus_malus(rng: np.random.Generator) -> dict[str, Outcome]:
    policy, x = np.repeat(np.arange(2000), 4), np.repeat(rng.normal(size=2000), 4)
    claims = rng.poisson(0.12 * np.exp(SLOPE * x) * rng.gamma(2, 0.5, 2000)[policy])
    result = ga.BonusMalus(
        "claims ~ x", {"policy": policy, "x": x, "claims": claims}, policy="policy"
    ).fit()
    spread = wald(0.5, result.heterogeneity.iloc[0], result.heterogeneity_se.iloc[0])
    return {"variance": spread, "slope": slope(result, "frequency: x")}


@cache
def cars() -> pd.DataFrame:
    return pd.read_csv(external("australian_car.csv.gz"))


def shuffled_costs(rng: np.random.Generator) -> dict[str, Outcome]:
    data = cars().query("claim_count > 0")
    data = data.assign(label=rng.integers(0, 100, len(data)), flag=rng.integers(0, 2, len(data)))
    plain = ga.GLM("claim_cost ~ flag", data, GAMMA).fit()
    return {
        "variance": variance(ga.HGLM("claim_cost ~ (1 | label)", data, GAMMA).fit(), 0.0),
        "a flag, by GLM": Outcome(0.0, plain.params["flag"], *plain.conf_int().loc["flag"]),
    }


def shuffled_policies(response: str, rng: np.random.Generator) -> dict[str, Outcome]:
    data = cars().sample(10_000, random_state=rng).assign(label=rng.integers(0, 50, 10_000))
    column = "claim_count" if response == "Poisson" else "claim_cost"
    model = ga.HGLM(
        f"I({column} / exposure) ~ (1 | label)", data, RESPONSES[response][0], weights="exposure"
    )
    return {"variance": variance(model.fit(), 0.0)}


STUDIES = [
    Study("GLM, Poisson", "1,000 policies", partial(glm, "Poisson", 1000)),
    Study("GLM, gamma", "100 claims", partial(glm, "gamma", 100)),
    Study("GLM, binomial", "300 policies", partial(glm, "binomial", 300)),
    Study("GLM, Tweedie", "500 policies", tweedie_power, 100),
    Study(
        "HGLM, Poisson, normal",
        "1,000 policies of 5 years",
        partial(hglm, "Poisson", "normal", 1000, 5),
        200,
    ),
    Study(
        "HGLM, Poisson, conjugate",
        "50 fleets of 60",
        partial(hglm, "Poisson", "conjugate", 50, 60),
        200,
    ),
    Study(
        "HGLM, over-dispersed, conjugate",
        "500 groups of 6",
        partial(hglm, "over-dispersed", "conjugate", 500, 6),
        200,
    ),
    Study(
        "HGLM, binomial, normal",
        "50 groups of 40",
        partial(hglm, "binomial", "normal", 50, 40),
        200,
    ),
    Study(
        "HGLM, gamma, normal",
        "300 groups of 3 claims",
        partial(hglm, "gamma", "normal", 300, 3),
        200,
    ),
    Study(
        "HGLM, gamma, conjugate",
        "50 groups of 20 claims",
        partial(hglm, "gamma", "conjugate", 50, 20),
        200,
    ),
    Study(
        "HGLM, Tweedie, normal", "50 groups of 40", partial(hglm, "Tweedie", "normal", 50, 40), 200
    ),
    Study("HGLM, gamma", "Real claims, 100 random labels", shuffled_costs, 100),
    Study(
        "HGLM, Poisson",
        "Real policies, 50 random labels",
        partial(shuffled_policies, "Poisson"),
        100,
    ),
    Study(
        "HGLM, Tweedie",
        "Real policies, 50 random labels",
        partial(shuffled_policies, "Tweedie"),
        100,
    ),
    Study("Credibility", "20 risks of 5 years", buhlmann_straub),
    Study("BonusMalus", "2,000 policies of 4 years", bonus_malus, 200),
]
