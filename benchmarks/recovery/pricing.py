"""The errors of a validation's gain and of a one-way rate, on simulated motor policies."""

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.recovery import Outcome, Study, wald

SIZE = 5_000


def policies(rng: np.random.Generator) -> pd.DataFrame:
    """Simulate a year's claims, at 0.08 a year in the country and 0.16 in town."""
    data = pd.DataFrame({"town": rng.random(SIZE) < 0.5, "years": rng.uniform(0.2, 1, SIZE)})
    data["true"] = np.where(data["town"], 0.16, 0.08) * data["years"]
    data["claims"] = rng.poisson(data["true"])
    return data.assign(cost=rng.gamma(1.5 * data["claims"], 1_000))


def gain(rng: np.random.Generator) -> dict[str, Outcome]:
    data = policies(rng)
    flat = 0.12 * data["years"]
    truth = 2 * np.sum(data["true"] * np.log(data["true"] / flat) - data["true"] + flat)
    found = ga.validate({"flat": flat, "true": "true"}, data, actual="claims", exposure="years")
    return {"gain": wald(truth, *found.table.loc["true", ["gain", "gain_se"]])}


def one_way(rng: np.random.Generator) -> dict[str, Outcome]:
    table = ga.one_way("cost ~ town", policies(rng), exposure="years")["town"]
    return {"pure premium": wald(0.08 * 1_500, *table.iloc[0][["rate", "se"]])}


STUDIES = [
    Study("validate", "5,000 policies, 360 claims", gain),
    Study("one_way", "A level with 120 claims", one_way),
]
