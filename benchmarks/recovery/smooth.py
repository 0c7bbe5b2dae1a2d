"""Smooth terms and tariffs, on simulated books of policies that have one claim in ten years."""

from functools import partial

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.recovery import Outcome, Study, reserving, wald

POISSON = ga.families.Poisson()
GAMMA = ga.families.Gamma(ga.families.links.Log())
RISKS = pd.DataFrame({"age": [22, 50], "bonus": [120, 60], "noise": 0.5, "years": 1.0, "fleet": -1})


def log_rate(data: pd.DataFrame) -> np.ndarray:
    young = 0.9 * np.exp(-(data["age"] - 18) / 8)
    return np.asarray(-2.7 + young + 0.6 * np.log(data["bonus"] / 50))


def book(rng: np.random.Generator, size: int) -> pd.DataFrame:
    columns = {"age": rng.integers(18, 86, size), "bonus": rng.integers(50, 151, size)}
    columns |= {"noise": rng.random(size), "years": rng.uniform(0.5, 1.5, size)}
    return pd.DataFrame(columns | {"fleet": rng.integers(0, 50, size)})


def outcomes(result: ga.GLMResults) -> dict[str, Outcome]:
    found = result.get_prediction(RISKS).summary_frame()
    rows = found[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy()
    pairs = zip(["young driver", "middle-aged driver"], np.exp(log_rate(RISKS)), rows, strict=True)
    return {f"mean of a {name}": Outcome(truth, *row) for name, truth, row in pairs}


def counts(terms: str, rng: np.random.Generator) -> dict[str, Outcome]:
    data = book(rng, 20_000)
    data["y"] = rng.poisson(data["years"] * np.exp(log_rate(data)))
    return outcomes(ga.GLM(f"y ~ {terms}", data, POISSON, exposure="years").fit())


def costs(rng: np.random.Generator) -> dict[str, Outcome]:
    data = book(rng, 2_000)
    data["y"] = rng.gamma(0.7, np.exp(log_rate(data)) / 0.7)
    return outcomes(ga.GLM("y ~ s(age) + s(bonus) + s(noise)", data, GAMMA).fit())


def fleets(rng: np.random.Generator) -> dict[str, Outcome]:
    data = book(rng, 10_000)
    risk = rng.gamma(5, 0.2, 50)[data["fleet"]]
    data["y"] = rng.poisson(data["years"] * np.exp(log_rate(data)) * risk)
    formula = "y ~ s(age) + s(bonus) + (1 | fleet)"
    result = ga.HGLM(formula, data, POISSON, effects="conjugate", exposure="years").fit()
    curve = result.smooths["s(age)"]
    row = result.variance_table().iloc[0]
    ends = curve.design.encode([RISKS["age"]], RISKS.index)
    contrast = np.array([1, -1])
    error = float(np.linalg.norm(contrast @ ends.dot(curve.covariance_root)))
    truth = contrast @ log_rate(RISKS.assign(bonus=50))
    return {
        "variance": Outcome(0.2, *row[["estimate", "lower", "upper"]]),
        "age 22 against 50": wald(truth, contrast @ curve.at(RISKS["age"]), error),
    }


def tariff(rng: np.random.Generator) -> dict[str, Outcome]:
    data = book(rng, 20_000)
    data["y"] = rng.poisson(data["years"] * np.exp(log_rate(data)))
    return outcomes(ga.Tariff("y ~ age + bonus + noise", data, exposure="years").fit(seed=1))


def reserves(terms: str, square: reserving.Square, rng: np.random.Generator) -> dict[str, Outcome]:
    return reserving.run(partial(ga.ReserveGLM, f"incremental ~ {terms}"), square, rng)


STUDIES = [
    Study("GLM, s()", "2,400 claims", partial(counts, "s(age) + s(bonus) + s(noise)"), 100),
    Study(
        "GLM, s() with shapes",
        "2,400 claims",
        partial(counts, "s(age, shape='decreasing') + s(bonus, shape='increasing')"),
        100,
    ),
    Study("GLM, s()", "2,000 gamma costs", costs, 100),
    Study("HGLM, s()", "1,200 claims in 50 fleets", fleets, 60),
    Study("Tariff", "2,400 claims", tariff, 30),
    Study(
        "ReserveGLM, s(dev)",
        "Over-dispersed Poisson",
        partial(reserves, "C(origin) + s(dev)", reserving.varied),
        150,
    ),
    Study(
        "ReserveGLM, s(origin) and s(dev)",
        "The same, with origins on a trend",
        partial(reserves, "s(origin) + s(dev)", reserving.over_dispersed),
        150,
    ),
    Study(
        "ReserveGLM, s(origin) and s(dev)",
        "The same, with origins 15% off the trend",
        partial(reserves, "s(origin) + s(dev)", reserving.varied),
        150,
    ),
]
