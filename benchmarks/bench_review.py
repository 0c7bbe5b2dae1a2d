"""A quarterly review of 50 simulated segments, with four methods each."""

from collections.abc import Iterator
from functools import partial

import chainladder as cl
import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import Row, agrees, faster, scales, seconds

QUARTERS = pd.period_range("2015Q1", periods=40, freq="Q")
LOSS_RATIO = 0.7


def simulated(segments: int) -> pd.DataFrame:
    """Return ten years of accident quarters, with paid and incurred claims at every quarter."""
    rng = np.random.default_rng(0)
    count = len(QUARTERS)
    origin, dev = np.nonzero(np.add.outer(range(count), range(count)) < count)
    premium = rng.uniform(5e5, 5e6, (segments, 1, 1)) * 1.01 ** np.arange(count)[:, None]
    decay = rng.uniform(0.75, 0.9, (segments, 1, 1))
    means = LOSS_RATIO * premium * (1 - decay) * decay ** np.arange(count)
    paid = rng.gamma(means / 2_000, 2_000).cumsum(axis=-1)
    incurred = paid + 0.7 * (paid[..., -1:] - paid) * rng.lognormal(0, 0.1, paid.shape)
    columns = {
        "segment": np.repeat(np.arange(segments), len(origin)),
        "origin": np.tile(QUARTERS[origin].to_timestamp(), segments),
        "valued": np.tile(QUARTERS[origin + dev].to_timestamp(how="end").normalize(), segments),
        "paid": paid[:, origin, dev].ravel(),
        "incurred": incurred[:, origin, dev].ravel(),
        "premium": premium[:, origin, 0].ravel(),
    }
    return pd.DataFrame(columns)


def books(table: pd.DataFrame) -> list[ga.Portfolio]:
    options = {"calendar": "valued", "cumulative": True, "exposure": "premium"}
    return [
        ga.Portfolio.from_long(table, "segment", value=value, **options)
        for value in ("paid", "incurred")
    ]


def review(paid: ga.Portfolio, incurred: ga.Portfolio) -> np.ndarray:
    """Return the booked ultimates; the review works out every method's errors as well."""
    reviews = {}
    for (key, first), (_, second) in zip(paid.items(), incurred.items(), strict=True):
        methods = {
            "paid": ga.ChainLadder(first),
            "incurred": ga.ChainLadder(second),
            "bf": ga.BornhuetterFerguson(first, LOSS_RATIO),
            "cape_cod": ga.CapeCod(second),
        }
        reviews[key] = ga.ReserveReview(first, second, methods=methods)
    return ga.BookReview(reviews).fit(progress=False).total["ultimate"].to_numpy()


def from_table(table: pd.DataFrame) -> np.ndarray:
    return review(*books(table))


def peer_triangles(table: pd.DataFrame) -> list[tuple[cl.Triangle, ...]]:
    columns = ["paid", "incurred", "premium"]
    whole = cl.Triangle(table, "origin", "valued", columns, index="segment", cumulative=True)
    each = (whole.iloc[at] for at in range(len(whole)))
    return [(one["paid"], one["incurred"], one["premium"].latest_diagonal) for one in each]


def peer_review(triangles: list[tuple[cl.Triangle, ...]]) -> np.ndarray:
    totals = []
    for paid, incurred, premium in triangles:
        fits = [
            cl.Chainladder().fit(paid),
            cl.Chainladder().fit(incurred),
            cl.BornhuetterFerguson(apriori=LOSS_RATIO).fit(paid, sample_weight=premium),
            cl.CapeCod().fit(incurred, sample_weight=premium),
        ]
        totals.append(np.mean([np.nansum(fit.ultimate_.values) for fit in fits]))
    return np.array(totals)


def run() -> Iterator[Row]:
    table = simulated(50)
    task = "A review of 50 quarterly segments, four methods each"
    triangles = peer_triangles(table)
    found: list[np.ndarray] = []
    peer = seconds(lambda: found.append(peer_review(triangles)), 1)
    yield faster(task, seconds(partial(review, *books(table)), 3), "chainladder", peer, 10)
    gap = float(np.abs(from_table(table) / found[0] - 1).max())
    yield agrees("Its booked ultimates", "relative to chainladder's", gap, 1e-8)
    # Ten small reviews in a row last as long as the large one, and so meet the same noise.
    small = seconds(lambda: [from_table(table) for _ in range(10)], 1) / 10
    large = seconds(partial(from_table, simulated(500)), 1)
    yield scales("The review, 50 to 500 segments, from the table", small, large, 12)
