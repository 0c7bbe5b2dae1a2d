"""Tails, exposure curves and claim counts."""

from typing import Any

import numpy as np
from scipy import stats

import glmact as ga
from benchmarks.recovery import Outcome, Study


def parameter(result: Any, name: str, truth: float, doubt: str = "\0") -> Outcome:
    """Return a parameter with `conf_int`'s interval; ``doubt`` is in any finding against that."""
    cautioned = any(doubt in finding.text for finding in result.findings)
    return Outcome(truth, result.params[name], *result.conf_int().loc[name], cautioned)


def pareto_tail(rng: np.random.Generator) -> dict[str, Outcome]:
    law = stats.genpareto(0.5, 10, 7)
    result = ga.ParetoTail("loss ~ 1", {"loss": law.rvs(60, random_state=rng)}, threshold=10).fit()
    return {
        "shape": parameter(result, "shape", 0.5),
        "99% point": Outcome(law.ppf(0.99), *result.quantile_interval(0.99)),
    }


def simple_pareto(rng: np.random.Generator) -> dict[str, Outcome]:
    result = ga.SimplePareto(
        "loss ~ 1", {"loss": 10 + 10 * rng.pareto(1.5, 60)}, threshold=10
    ).fit()
    return {"alpha": parameter(result, "alpha", 1.5)}


def truncated_lognormal(rng: np.random.Generator) -> dict[str, Outcome]:
    result = ga.TruncatedLognormal(
        "loss ~ 1", {"loss": rng.lognormal(2, 1, 300)}, threshold=5
    ).fit()
    return {"sigma": parameter(result, "sigma", 1.0)}


def block_maxima(rng: np.random.Generator) -> dict[str, Outcome]:
    law = stats.genextreme(-0.3, 20, 5)
    result = ga.GEV("loss ~ 1", {"loss": law.rvs(40, random_state=rng)}).fit()
    return {"shape": parameter(result, "shape", 0.3)}


def exposure_curve(rng: np.random.Generator) -> dict[str, Outcome]:
    curve = ga.MBBEFD.swiss_re(3)
    result = ga.MBBEFD.fit(curve.rvs(300, seed=rng))
    return {"b": parameter(result, "b", curve.b), "g": parameter(result, "g", curve.g)}


def counts(rng: np.random.Generator) -> dict[str, Outcome]:
    law = ga.aggregate.BivariateGeneralisedPoisson(0.6, 0.15, 0.4, 0.15, 0.3, 0.15)
    x, y = law.rvs(500, seed=rng).T
    pair = ga.aggregate.BivariateCounts({"x": x, "y": y}, "x", "y").fit()
    single = ga.aggregate.UnivariateCounts({"x": x}, "x").fit()
    return {
        "common rate": parameter(pair, "lambda_3", 0.3),
        "one count's theta": parameter(single, "theta", 0.15),
    }


STUDIES = [
    Study("ParetoTail", "60 excesses", pareto_tail, 200),
    Study("SimplePareto", "60 excesses", simple_pareto),
    Study("TruncatedLognormal", "About 200 excesses", truncated_lognormal, 200),
    Study("GEV", "40 maxima", block_maxima, 200),
    Study("MBBEFD", "300 destruction rates", exposure_curve, 200),
    Study("BivariateCounts, UnivariateCounts", "500 pairs", counts, 100),
]
