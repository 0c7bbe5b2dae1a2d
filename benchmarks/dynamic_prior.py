"""Learn the default prior of DynamicReserve, cross-validate it, and print the published figures.

    python -m benchmarks.dynamic_prior [learn] [validate] [stress]

Only Schedule P accident years 1988 to 1997 are read. With no argument all three parts are run.

learn
    Fits the prior to the 200 paid squares; rounded, these are the defaults of DynamicPrior.
validate
    Learns it five times, each without a fifth of the companies, and scores those companies.
stress
    Scores the defaults on other views of the same years, beside Mack.
"""

import sys
import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import Unavailable, external
from glmact.reserving.methods.dynamic.posterior import approximate

#: Even full squares say little about speed and drift, which end near where they start.
START = ga.DynamicPrior(level=0.15, speed=0.02, drift=0.01, calendar=0.08, noise=0.04, power=0.6)
WIDENINGS, STEPS, FOLDS, VALUATION = (1.25, 2.0, 2.75), 3, 5, 1997
SCORES = ["triangles", "ks", "coverage", "below", "above", "crps", "mae", "bias"]
KEYS = ["line", "company"]


def squares_of(table: pd.DataFrame, value: str = "paid", exposure: bool = True) -> ga.Portfolio:
    assert table["origin"].max() <= VALUATION
    premium = "premium" if exposure else None
    return ga.Portfolio.from_long(table, KEYS, value=value, cumulative=True, exposure=premium)


def maximum_likelihood(squares: ga.Portfolio) -> ga.DynamicPrior:
    """Move the prior's medians up the marginal likelihood of the full squares."""
    models = [ga.DynamicReserve(square) for _, square in squares.items()]
    every, prior = [model._cells(*model._exposure()[:2]) for model in models], START
    for _ in range(STEPS):
        fits = [approximate(cells, prior) for cells in every]
        score = np.mean([mode for _, mode in fits], axis=0)
        information = 1 - np.mean([model.covariance(mode).diagonal() for model, mode in fits], 0)
        centre, spread = prior.moments()
        centre += spread * score / np.maximum(information, 0.3)  # a damped Newton step
        prior = ga.DynamicPrior(*np.exp(centre[:-1]).tolist(), float(centre[-1]))
    return prior


def coverage(squares: ga.Portfolio, prior: ga.DynamicPrior) -> float:
    inside = []
    for _, square in squares.items():
        result = ga.DynamicReserve(square.at(VALUATION), prior=prior).fit()
        outcome = square.latest.sum() - result.total["latest"]
        inside.append(0.05 <= result.cdf(outcome) <= 0.95)
    return float(np.mean(inside))


def learn(squares: ga.Portfolio) -> tuple[ga.DynamicPrior, float]:
    """Return the likeliest prior, widened until 90% ranges hold 90% of the squares' outcomes."""
    prior = maximum_likelihood(squares)
    slope, base = np.polyfit(WIDENINGS, [coverage(squares, prior.widened(w)) for w in WIDENINGS], 1)
    factor = float(np.clip((0.9 - base) / slope, WIDENINGS[0], WIDENINGS[-1]))
    return prior.widened(factor), factor


def show(title: str, estimator: object, squares: ga.Portfolio, **options: object) -> None:
    test = ga.calibration_test(estimator, squares, **options)
    percentiles = test.outcomes["percentile"]
    print(f"\n{title}: {len(test.failures)} failed; ", end="")
    print(f"{(percentiles < 0.01).sum()} under the 1% point, {(percentiles > 0.99).sum()} over 99%")
    print(test.scores("line")[SCORES].round(4).to_string(), flush=True)


def validate(table: pd.DataFrame) -> None:
    """Keep all of a company's lines in one fold, and fit each with a prior that never saw it."""
    companies = np.random.default_rng(0).permutation(table["company"].unique())
    fold = dict(zip(companies.tolist(), np.arange(len(companies)) % FOLDS, strict=True))
    priors = []
    for held in range(FOLDS):
        prior, factor = learn(squares_of(table[table["company"].map(fold) != held]))
        print(f"Fold {held + 1}: widened by {factor:.2f} to {prior}", flush=True)
        priors.append(prior)
    for value in ("paid", "incurred"):
        squares = squares_of(table, value)
        # An estimator sees only its triangle, so the triangle's amounts must lead to its fold.
        known = {
            triangle.cumulative_values.tobytes(): priors[fold[company]]
            for (_, company), triangle in squares.at(VALUATION).items()
        }
        show(f"Cross-validated, {value}", partial(_held_out, known), squares)


def _held_out(priors: dict[bytes, ga.DynamicPrior], triangle: ga.Triangle) -> ga.DynamicReserve:
    return ga.DynamicReserve(triangle, prior=priors[triangle.cumulative_values.tobytes()])


def other_squares(table: pd.DataFrame) -> pd.DataFrame:
    """Return the database's other squares that had premium and payments in every year by 1997."""
    names = {"accident_year": "origin", "development_lag": "dev", "net_earned_premium": "premium"}
    full = pd.read_csv(external("clrd_full.csv.gz")).drop(columns="company")
    full = full.rename(columns={**names, "company_code": "company"}).set_index(KEYS)
    latest = full[full["origin"] + full["dev"] == VALUATION + 1]
    active = latest[["premium", "paid"]].groupby(KEYS).min().gt(0).all(axis=1)
    keep = active.index[active].difference(table.set_index(KEYS).index)
    return full[full.index.isin(keep)].reset_index()


def stress(table: pd.DataFrame) -> None:
    rng, years = np.random.default_rng(0), np.arange(1988, VALUATION + 1)
    shuffled = table.groupby(KEYS)["origin"].transform(lambda x: rng.permutation(years)[x - 1988])
    views = {
        "paid": squares_of(table),
        "incurred": squares_of(table, "incurred"),
        "paid, without premium": squares_of(table, exposure=False),
        "paid, 1991-97 to lag 7": squares_of(table.query("origin >= 1991 and dev <= 7")),
        "paid, 1988-94 to lag 7": squares_of(table.query("origin <= 1994 and dev <= 7")),
        "paid, origins reversed": squares_of(table.assign(origin=1988 + 1997 - table["origin"])),
        "paid, origins shuffled": squares_of(table.assign(origin=shuffled)),
    }
    with suppress(Unavailable):
        views["paid, other companies and lines"] = squares_of(other_squares(table))
    for name, squares in views.items():
        show(f"DynamicReserve, {name}", ga.DynamicReserve, squares)
        show(f"Mack, {name}", ga.ChainLadder, squares, distribution="lognormal")


def main(parts: list[str]) -> None:
    if set(parts) - {"learn", "validate", "stress"}:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", ga.GlmactWarning)  # failures are counted in the tables
    table = ga.datasets.load("schedule_p")
    if "learn" in parts:
        prior, factor = learn(squares_of(table))
        print(f"Widened by {factor:.2f} to {prior}", flush=True)
    if "validate" in parts:
        validate(table)
    if "stress" in parts:
        stress(table)


if __name__ == "__main__":
    main(sys.argv[1:] or ["learn", "validate", "stress"])
