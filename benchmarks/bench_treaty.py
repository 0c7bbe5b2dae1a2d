"""A three-layer tower beside gemact and actuar, and a severity regression on a million claims."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import glmact as ga
from benchmarks.harness import (
    Row,
    Unavailable,
    agrees,
    faster,
    fits_in,
    peak_megabytes,
    rscript,
    scales,
    seconds,
)
from glmact import aggregate

#: Attachment, limit, aggregate deductible and reinstatements at 100%.
TOWER = [(2e6, 3e6, 1e6, 2), (5e6, 5e6, 0, 1), (1e7, 1e7, 0, 1)]

ACTUAR = """
price <- function(attachment, limit, deductible, reinstatements) {
  step <- limit / 3000
  kept <- levpareto1(attachment + step * 0:3000, 1.5, 1e6)
  claim <- -diff(c(1, diff(kept) / step, 0))
  total <- aggregateDist("recursive", model.freq = "poisson", model.sev = claim, lambda = 2.5,
                         x.scale = step, tol = 1e-12, maxit = 1e6)
  chance <- diff(c(0, total(knots(total))))
  paid <- pmin(pmax(knots(total) - deductible, 0), (reinstatements + 1) * limit)
  loss <- sum(chance * paid)
  cat(sprintf("%.6f", c(loss, loss / (1 + sum(chance * pmin(paid / limit, reinstatements))))), "")
}
"""


def our_tower() -> np.ndarray:
    """Return each layer's expected loss and premium, for 2.5 Pareto claims a year above 1m."""
    layers = [
        aggregate.Layer(start, limit, aggregate_deductible=kept, reinstatements=[1] * times)
        for start, limit, kept, times in TOWER
    ]
    priced = aggregate.Treaty(stats.poisson(2.5), stats.pareto(1.5, scale=1e6), layers).fit()
    return priced.layers[["expected_loss", "premium"]].to_numpy()


def against_actuar() -> Iterator[Row]:
    calls = "\n".join(f"price{layer}" for layer in TOWER)
    theirs = np.array(rscript(ACTUAR + calls, "actuar").split(), float).reshape(-1, 2)
    gap = np.abs(our_tower() / theirs - 1).max()
    yield agrees("Three-layer tower: losses and premiums", "relative gap to actuar", gap, 1e-6)


def against_gemact() -> Iterator[Row]:
    """gemact gets the coarsest grid, of a power of two points, that gives five figures."""
    try:
        import gemact
        import twiggy
    except ImportError:
        raise Unavailable("needs gemact") from None
    twiggy.emitters.clear()  # gemact logs each call, which would count against its time

    def theirs(points: int) -> np.ndarray:
        layers = [
            gemact.Layer(
                deductible=start,
                cover=limit,
                aggr_deductible=kept,
                n_reinst=times,
                reinst_percentage=1,
            )
            for start, limit, kept, times in TOWER
        ]
        model = gemact.LossModel(
            frequency=gemact.Frequency("poisson", {"mu": 2.5}, threshold=1e6),
            severity=gemact.Severity("genpareto", {"c": 1 / 1.5, "loc": 1e6, "scale": 1e6 / 1.5}),
            policystructure=gemact.PolicyStructure(layers),
            aggr_loss_dist_method="fft",
            sev_discr_method="massdispersal",
            n_sev_discr_nodes=points,
            n_aggr_dist_nodes=16 * points,
        )
        losses = [model.mean(idx=at) for at in range(len(layers))]
        return np.column_stack([losses, model.pure_premium_dist])

    ours = our_tower()
    for points in 2 ** np.arange(5, 14):
        if (gap := np.abs(theirs(int(points)) / ours - 1).max()) < 1e-5:
            break
    task = f"Three-layer tower (gemact on {points:,} points a layer)"
    yield faster(
        task, seconds(our_tower, 20), "gemact", seconds(lambda: theirs(int(points)), 20), 1
    )
    yield agrees("Its losses and premiums", "relative gap to gemact", gap, 1e-5)


def truncated_claims(size: int) -> pd.DataFrame:
    """Simulate lognormal claims with three terms, four deductibles and two limits."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"zone": rng.integers(0, 10, size), "year": rng.integers(2015, 2025, size)}
    )
    table["value"] = rng.lognormal(0, 0.5, size)
    table["excess"] = rng.choice([250.0, 500, 1000, 5000], size)
    table["cap"] = rng.choice([1e5, 1e6], size)
    scale = 1000 * 1.05 ** (table["zone"] + table["year"] - 2015) * np.sqrt(table["value"])
    law = stats.lognorm(1.5, scale=scale)
    table["loss"] = np.minimum(law.isf(law.sf(table["excess"]) * rng.random(size)), table["cap"])
    return table


def regression(claims: pd.DataFrame) -> ga.SeverityResults:
    formula = "loss ~ C(zone) + year + np.log(value)"
    return ga.Severity(formula, claims, deductible="excess", policy_limit="cap").fit()


def a_million_claims() -> Iterator[Row]:
    code = "from benchmarks.bench_treaty import *; regression(truncated_claims(10**6)).summary()"
    yield fits_in("Lognormal regression, a million truncated claims", peak_megabytes(code), 1000)
    small, large = truncated_claims(10**5), truncated_claims(10**6)
    times = seconds(lambda: regression(small), 3), seconds(lambda: regression(large), 2)
    yield scales("The same, 100,000 to a million claims", *times, 12)


def run() -> Iterator[Row]:
    yield from a_million_claims()
    yield from against_actuar()
    yield from against_gemact()
