"""Projections and experience studies, on simulated data of a small country and of a scheme."""

from functools import partial

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.recovery import Outcome, Study

AGES = np.arange(65, 85)
FITTED = 20
AHEAD = 10
EXPOSURE = 5000


def forecast(model: str | None, rng: np.random.Generator) -> dict[str, Outcome]:
    """Lee-Carter's model, or for the default the same with a drift that wanders, and shocks."""
    years = FITTED + AHEAD
    index = np.cumsum(rng.normal(-0.015, 0.02 if model else 0.009, years))
    if model is None:
        drift = [rng.normal(0, 0.01)]
        for _ in range(years - 1):
            drift.append(0.95 * drift[-1] + rng.normal(0, 0.01 * np.sqrt(1 - 0.95**2)))
        index = index + np.cumsum(drift) + rng.normal(0, 0.0135, years)
    mu = np.exp((-10.3 + 0.1 * AGES)[:, None] + np.outer(np.linspace(1.2, 0.8, len(AGES)), index))
    cells = pd.MultiIndex.from_product([AGES, range(FITTED)], names=["age", "year"]).to_frame()
    cells = cells.assign(deaths=rng.poisson(EXPOSURE * mu[:, :FITTED]).ravel(), exposure=EXPOSURE)
    fit = ga.MortalityProjection(
        "deaths ~ age + year", cells, exposure="exposure", model=model
    ).fit()
    row = fit.forecast(AHEAD).rates.loc[(75, years - 1)]
    return {"mu at 75, 10 years on": Outcome(mu[10, -1], *row[["mu", "lower", "upper"]])}


def by_amounts(rng: np.random.Generator) -> dict[str, Outcome]:
    """2,000 pensioners for five years, with lognormal pensions, at 90% of the standard."""
    entry = rng.uniform(60, 90, 2000)
    life = np.log1p(0.1 * rng.exponential(size=2000) / (0.9 * np.exp(-10.5 + 0.1 * entry))) / 0.1
    lives = {"entry": entry, "exit": entry + np.minimum(life, 5), "died": life < 5}
    cells = ga.exposure_by_age(
        lives, entry="entry", exit="exit", died="died", amount=rng.lognormal(8, 1, 2000)
    )
    standard = ga.LifeTable(mu={age: np.exp(-10.45 + 0.1 * age) for age in range(60, 100)})
    study = ga.ExperienceStudy(
        "amount_deaths ~ 1", cells, exposure="amount_exposure", standard=standard
    )
    return {"actual / expected": Outcome(90, *study.fit().total[["percent", "lower", "upper"]])}


STUDIES = [
    Study("MortalityProjection", "20 ages x 20 years", partial(forecast, None), 150),
    Study("MortalityProjection, Lee-Carter", "20 ages x 20 years", partial(forecast, "lc"), 150),
    Study("ExperienceStudy by amounts", "500 deaths", by_amounts, 200),
]
