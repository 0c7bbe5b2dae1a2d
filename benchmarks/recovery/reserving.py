"""Reserving methods on 10 by 10 triangles; the truth is the amount that is later paid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import glmact as ga
from benchmarks.recovery import Outcome, Study, wald

PATTERN = np.array([0.25, 0.25, 0.16, 0.11, 0.08, 0.06, 0.04, 0.025, 0.015, 0.01])
PREMIUM = 1000 * 1.05 ** np.arange(10)
MEANS = 0.7 * np.outer(PREMIUM, PATTERN)
PAST = np.add.outer(range(10), range(10)) < 10
CROSS = "incremental ~ C(origin) + C(dev)"
Square = Callable[[np.random.Generator], np.ndarray]


def over_dispersed(rng: np.random.Generator, spread: float = 0.0) -> np.ndarray:
    """Draw increments of variance 3 times their mean, with gamma levels of a given spread."""
    levels = rng.gamma(spread**-2, spread**2, (10, 1)) if spread else 1.0
    return rng.gamma(MEANS * levels / 3, 3)


def varied(rng: np.random.Generator) -> np.ndarray:
    return over_dispersed(rng, 0.15)


def steps(rng: np.random.Generator, power: int = 1) -> np.ndarray:
    """Draw Mack's model, or at a power of 0 Kremer's, whose errors have a constant variance."""
    developed = PATTERN.cumsum()
    amounts = [MEANS[:, 0] * rng.uniform(0.6, 1.4, 10)]
    for step, factor in enumerate(developed[1:] / developed[:-1]):
        spread = 25 * 0.7**step * (amounts[-1] / 400) ** (power / 2)
        amounts.append(factor * amounts[-1] + spread * rng.normal(size=10))
    return np.diff(np.transpose(amounts), prepend=0)


def lognormal(rng: np.random.Generator) -> np.ndarray:
    return MEANS * rng.lognormal(0, 0.25, MEANS.shape)


def growing_sizes(rng: np.random.Generator) -> np.ndarray:
    """Draw Poisson numbers of claims whose mean size grows tenfold with the delay."""
    sizes = 0.5 * np.arange(1, 11)
    return rng.gamma(2 * rng.poisson(MEANS * rng.gamma(25, 0.04, (10, 1)) / sizes), sizes / 2)


def clusters(rng: np.random.Generator) -> np.ndarray:
    return 1.0 * rng.poisson(np.outer(rng.poisson(PREMIUM), 3 * PATTERN))


def triangle_of(increments: np.ndarray) -> ga.Triangle:
    return ga.Triangle.from_wide(
        np.where(PAST, increments, np.nan), cumulative=False, exposure=PREMIUM
    )


def outcome(result: Any, increments: np.ndarray) -> dict[str, Outcome]:
    doubts = ("extrapolated far beyond", "errors are too small")
    cautioned = any(doubt in finding.text for finding in result.findings for doubt in doubts)
    return {"reserve": wald(increments[~PAST].sum(), *result.total[["reserve", "se"]], cautioned)}


def run(
    method: Callable[[ga.Triangle], Any], square: Square, rng: np.random.Generator, **options: Any
) -> dict[str, Outcome]:
    increments = square(rng)
    return outcome(method(triangle_of(increments)).fit(**options), increments)


def munich(rng: np.random.Generator) -> dict[str, Outcome]:
    """Case reserves are noisy estimates of what is still to be paid."""
    increments = steps(rng)
    paid = increments.cumsum(axis=1)
    incurred = paid + (paid[:, -1:] - paid) * rng.lognormal(-0.1, 0.1, paid.shape)
    second = triangle_of(np.diff(incurred, prepend=0))
    return outcome(ga.MunichChainLadder(triangle_of(increments), second).fit(draws=300), increments)


STUDIES = [
    Study("ChainLadder", "Mack's model", partial(run, ga.ChainLadder, steps), 1000),
    Study(
        "ReserveGLM", "Over-dispersed Poisson", partial(run, partial(ga.ReserveGLM, CROSS), varied)
    ),
    Study(
        "ReserveGLM, random origins",
        "The same, with gamma levels",
        partial(
            run,
            partial(ga.ReserveGLM, "incremental ~ C(dev) + offset(log(exposure)) + (1 | origin)"),
            varied,
        ),
        200,
    ),
    Study(
        "BornhuetterFerguson",
        "Priors 15% out",
        partial(run, partial(ga.BornhuetterFerguson, loss_ratio=0.7), varied),
    ),
    Study(
        "Benktander", "Priors 15% out", partial(run, partial(ga.Benktander, loss_ratio=0.7), varied)
    ),
    Study("CapeCod", "One loss ratio", partial(run, ga.CapeCod, over_dispersed)),
    Study("MunichChainLadder", "Mack's model, noisy case reserves", munich, 200),
    Study("DynamicReserve", "Over-dispersed Poisson", partial(run, ga.DynamicReserve, varied), 200),
    Study(
        "NonlinearChainLadder",
        "Kremer's model",
        partial(run, ga.NonlinearChainLadder, partial(steps, power=0), draws=300),
        200,
    ),
    Study(
        "ThresholdChainLadder",
        "Kremer's model",
        partial(run, ga.ThresholdChainLadder, partial(steps, power=0), draws=300),
        200,
    ),
    Study(
        "LogLinearReserve",
        "Lognormal increments",
        partial(run, partial(ga.LogLinearReserve, CROSS), lognormal, draws=300),
    ),
    Study(
        "CredibilityIBNR",
        "Claims that grow with the delay",
        partial(run, ga.CredibilityIBNR, growing_sizes, draws=40),
        200,
    ),
    Study("PoissonCluster", "Its own model", partial(run, ga.PoissonCluster, clusters), 200),
]
