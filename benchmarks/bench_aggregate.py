"""Compound Poisson totals of lognormal(3, 1) claims on a unit grid to 2,000, and a large book."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.harness import (
    Row,
    Unavailable,
    agrees,
    faster,
    fits_in,
    peak_megabytes,
    rscript,
    seconds,
)
from glmact import aggregate

LEVELS = [0.5, 0.9, 0.99, 0.995, 0.999]
TASK = "Compound Poisson, mean 500"
CLAIM = stats.lognorm(1, scale=np.exp(3))

ACTUAR = f"""
claim <- diff(c(0, plnorm(0:1999 + 0.5, 3, 1), 1))
run <- function() aggregateDist("recursive", model.freq = "poisson", model.sev = claim,
                                lambda = 500, maxit = 1e6)
times <- replicate(5, system.time(run())[["elapsed"]])
cat(min(times), quantile(run(), c({", ".join(map(str, LEVELS))})))
"""


def claim_probabilities() -> np.ndarray:
    return aggregate.discretise(CLAIM, 1.0, method="rounding", limit=2000)


def against_actuar() -> Iterator[Row]:
    """Both start from the same probabilities."""
    claim, count = claim_probabilities(), stats.poisson(500)
    ours = seconds(lambda: aggregate.compound(count, claim).quantile(LEVELS), 30)
    theirs, *quantiles = map(float, rscript(ACTUAR, "actuar").split())
    yield faster(TASK, ours, "actuar", theirs, 10)
    gap = np.abs(aggregate.compound(count, claim).quantile(LEVELS) - quantiles).max()
    yield agrees("Its quantiles", "largest gap to actuar", gap, 0)


def against_gemact() -> Iterator[Row]:
    """Both start from the lognormal law; gemact is given a short grid that serves."""
    try:
        import gemact
        import twiggy
    except ImportError:
        raise Unavailable("needs gemact") from None
    twiggy.emitters.clear()  # gemact logs each call, which would count against its time
    count = stats.poisson(500)
    terms = {
        "frequency": gemact.Frequency("poisson", {"mu": 500}),
        "severity": gemact.Severity("lognormal", {"shape": 1, "scale": float(np.exp(3))}),
        "policystructure": gemact.PolicyStructure(gemact.Layer(cover=2000)),
        "aggr_loss_dist_method": "fft",
        "sev_discr_method": "massdispersal",
        "n_sev_discr_nodes": 2001,
        "sev_discr_step": 1,
        "n_aggr_dist_nodes": 24_000,  # on longer grids it stops at a negative probability
    }

    def theirs() -> np.ndarray:
        return gemact.LossModel(**terms).ppf(np.array(LEVELS))

    def ours() -> np.ndarray:
        total = aggregate.compound(count, CLAIM, 1.0, discretisation="rounding", limit=2000)
        return total.quantile(LEVELS)

    yield faster(
        TASK + ", with discretisation", seconds(ours, 30), "gemact", seconds(theirs, 30), 1
    )
    yield agrees("Its quantiles", "largest gap to gemact", np.abs(ours() - theirs()).max(), 0)


def many_claims() -> Iterator[Row]:
    claim, at = claim_probabilities(), np.arange(2001)
    total = aggregate.compound(stats.poisson(100_000), claim)
    mean = total.pmf @ total.grid
    variance = total.pmf @ (total.grid - mean) ** 2
    for name, found, power in (("mean", mean, 1), ("variance", variance, 2)):
        error = abs(found / (100_000 * claim @ at**power) - 1)
        yield agrees("Compound Poisson, mean 100,000", f"relative error of the {name}", error, 1e-6)


def large_book(costs: bool) -> float:
    """Return the 99.5% loss of 100,000 simulated policies, each with its own history."""
    rng = np.random.default_rng(1)
    expected = rng.gamma(2, 0.05, 100_000)
    cost = rng.lognormal(3.5, 0.4, 100_000) if costs else None
    book = aggregate.PoissonGamma(expected, 0.8, cost=cost)
    book = book.given(rng.poisson(3 * expected), 3 * expected)
    return book.total(CLAIM, 1.0, limit=2000).quantile(0.995)


def run() -> Iterator[Row]:
    yield from many_claims()
    for costs, task in ((False, "one severity"), (True, "each with its own mean claim")):
        peak = peak_megabytes(f"from benchmarks.bench_aggregate import *; large_book({costs})")
        yield fits_in(f"100,000 Poisson-gamma policies, {task}", peak, 1000)
    yield from against_actuar()
    yield from against_gemact()
