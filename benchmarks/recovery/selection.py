"""Selections, growth curves and methods with counts; the truth is the amount that is later paid."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import glmact as ga
from benchmarks.recovery import Outcome, Study
from benchmarks.recovery.reserving import PATTERN, PREMIUM, outcome, run, steps, triangle_of, varied

TRUE_PATTERN = ga.Pattern(dict(zip(range(12, 121, 12), PATTERN.cumsum(), strict=True)))
#: The share of claims that close in each year, and what one then costs.
CLOSING = np.array([0.3, 0.28, 0.16, 0.1, 0.06, 0.04, 0.025, 0.015, 0.012, 0.008])
COSTS = np.array([1, 2, 3, 4, 5, 6, 6, 6, 6, 6])


def along_a_curve(law: Any, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Draw over-dispersed increments about a growth curve, for ten years."""
    shares = np.diff(law.cdf(np.arange(6, 120, 12)), prepend=0)
    levels = 0.7 * PREMIUM * np.exp(spread * rng.normal(size=10))
    return rng.gamma(np.outer(levels, shares) / 3, 3)


def benchmarked(rng: np.random.Generator) -> dict[str, Outcome]:
    """The benchmark's development at each step is about 20% out."""
    excess = (TRUE_PATTERN.factors - 1) * rng.lognormal(-0.02, 0.2, 9)
    pattern = ga.Pattern.from_factors(1 + excess)
    return run(partial(ga.ChainLadder, pattern=pattern, credibility="estimate"), steps, rng)


def claim_by_claim(method: Any, speeding: float, rng: np.random.Generator) -> dict[str, Outcome]:
    """Draw claims that close in order of cost; the last two diagonals may close them sooner."""
    counts = rng.poisson(0.5 * PREMIUM)
    reported = rng.multinomial(counts, [0.8, 0.15, 0.05, *[0] * 7])
    closed = rng.multinomial(counts, CLOSING).cumsum(axis=1)
    is_recent = np.add.outer(range(10), range(10)) >= 8
    sooner = rng.binomial(np.diff(closed, append=closed[:, -1:]), speeding * is_recent)
    paid = np.zeros((10, 10))
    for origin, count in enumerate(counts):
        costs = np.repeat(COSTS, np.diff(closed[origin], prepend=0)) * rng.gamma(1, 1, count)
        paid[origin] = np.r_[0, costs.cumsum()][closed[origin] + sooner[origin]]
    increments = np.diff(paid, prepend=0)
    closures = np.diff(closed + sooner, prepend=0)
    model = method(*map(triangle_of, (increments, reported, closures)))
    return outcome(model.fit(), increments)


def frequency_severity(paid: ga.Triangle, reported: ga.Triangle, closed: ga.Triangle) -> Any:
    return ga.FrequencySeverity(paid, closed)


def berquist_sherman(
    paid: ga.Triangle, reported: ga.Triangle, closed: ga.Triangle, **options: Any
) -> Any:
    return ga.BerquistSherman(paid, reported=reported, closed=closed, **options)


STUDIES = [
    Study(
        "ChainLadder, without high and low",
        "Mack's model",
        partial(run, partial(ga.ChainLadder, drop_high=1, drop_low=1), steps),
    ),
    Study("ChainLadder, with a benchmark", "Mack's model, benchmark 20% out", benchmarked),
    Study(
        "ExpectedLoss",
        "Priors 15% out",
        partial(run, partial(ga.ExpectedLoss, loss_ratio=0.7), varied),
    ),
    Study(
        "Clark",
        "Loglogistic growth",
        partial(
            run,
            partial(ga.Clark, max_age=120),
            partial(along_a_curve, stats.fisk(1.4, scale=24), 0.15),
        ),
    ),
    Study(
        "Clark, Cape Cod",
        "Weibull growth, one loss ratio",
        partial(
            run,
            partial(ga.Clark, growth="weibull", form="cape-cod", max_age=120),
            partial(along_a_curve, stats.weibull_min(1.2, scale=30), 0.0),
        ),
    ),
    Study("FrequencySeverity", "Single claims", partial(claim_by_claim, frequency_severity, 0.0)),
    Study("DisposalRate", "Single claims", partial(claim_by_claim, ga.DisposalRate, 0.0)),
    Study(
        "BerquistSherman",
        "Single claims, closed sooner",
        partial(claim_by_claim, berquist_sherman, 0.3),
    ),
    Study(
        "BerquistSherman, linear",
        "Single claims, closed sooner",
        partial(claim_by_claim, partial(berquist_sherman, interpolation="linear"), 0.3),
    ),
]
