"""The dynamic model with incurred claims, and pooled; the truth is what is later paid."""

import numpy as np

import glmact as ga
from benchmarks.recovery import Outcome, Study
from benchmarks.recovery.reserving import PAST, PREMIUM, triangle_of, varied

DIAGONAL = np.add.outer(range(10), range(10))


def ranged(result: ga.DynamicReserveResults, truth: float) -> dict[str, Outcome]:
    return {"reserve": Outcome(truth, result.total["reserve"], *result.quantile([0.025, 0.975]))}


def joint(rng: np.random.Generator) -> dict[str, Outcome]:
    """Case reserves are noisy estimates of what is still to be paid, and their strength drifts."""
    increments = varied(rng)
    paid = increments.cumsum(axis=1)
    adequacy = np.exp(rng.normal(0, 0.08, 19).cumsum())[DIAGONAL]
    incurred = paid + (paid[:, -1:] - paid) * adequacy * rng.lognormal(-0.2, 0.15, paid.shape)
    second = triangle_of(np.diff(incurred, prepend=0))
    result = ga.DynamicReserve(triangle_of(increments), incurred=second).fit()
    return ranged(result, increments[~PAST].sum())


def young(rng: np.random.Generator) -> dict[str, Outcome]:
    """A segment of four origins is reserved to the tenth period, beside two mature ones."""
    increments = varied(rng)[6:]
    values = np.where(PAST[6:], increments, np.nan)[:, :4]
    triangle = ga.Triangle.from_wide(values, cumulative=False, exposure=PREMIUM[6:])
    book = {"young": triangle, "one": triangle_of(varied(rng)), "two": triangle_of(varied(rng))}
    result = ga.DynamicPortfolio(ga.Portfolio(book)).fit()["young"]
    return ranged(result, increments[~PAST[6:]].sum())


STUDIES = [
    Study("DynamicReserve, with incurred", "Noisy case reserves that drift", joint, 100),
    Study("DynamicPortfolio", "A young segment beside two mature ones", young, 60),
]
