"""Graduations of a small pension scheme, with about 400 deaths under Gompertz's law."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import glmact as ga
from benchmarks.recovery import Outcome, Study

AGES = np.arange(60, 101)
FORCE = np.exp(-10.9 + 0.103 * AGES)
EXPOSURE = 900 * np.exp(-0.09 * (AGES - 60))


def expectancy(force: np.ndarray) -> float:
    """Return the complete expectation of life, with the last force holding for ever."""
    alive = np.exp(-np.r_[0, force[:-1].cumsum()])
    return float(np.sum(alive * np.r_[-np.expm1(-force[:-1]), 1] / force))


def run(method: Callable[..., Any], rng: np.random.Generator) -> dict[str, Outcome]:
    data = {"age": AGES, "deaths": rng.poisson(FORCE * EXPOSURE), "exposure": EXPOSURE}
    row = method("deaths ~ age", data, exposure="exposure").fit().life_expectancy(65).iloc[0]
    return {"e65": Outcome(expectancy(FORCE[5:]), *row[["estimate", "lower", "upper"]])}


STUDIES = [
    Study(method.__name__, "400 deaths", partial(run, method), 200)
    for method in (ga.Graduation, ga.MortalityLaw, ga.Whittaker)
]
