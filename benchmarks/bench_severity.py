"""Threshold scans, diagnostics of a million losses, interval coverage, and real exposure curves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import integrate, stats

import glmact as ga
from benchmarks.harness import Row, agrees, external, faster, fits_in, peak_megabytes, seconds

MILLION = """
import numpy as np
from glmact.severity import diagnostics
losses = 1 + np.random.default_rng(1).pareto(1.5, 1_000_000)
diagnostics.hill(losses), diagnostics.rank_test(losses)
"""


def scan() -> Iterator[Row]:
    losses = ga.datasets.load("danish_fire").query("loss > 1")["loss"].to_numpy()

    def ours() -> pd.DataFrame:
        model = ga.ParetoTail("loss ~ 1", {"loss": losses}, threshold=10)
        return model.scan(30, attachment=50, limit=150).table

    table = ours()
    excesses = [losses[losses > threshold] - threshold for threshold in table.index]

    def theirs() -> list[tuple[float, ...]]:
        return [stats.genpareto.fit(excess, floc=0) for excess in excesses]

    task = f"Scan of {len(table)} thresholds, Danish fire losses"
    yield faster(task, seconds(ours), "scipy's genpareto.fit", seconds(theirs, 3), 10)
    peer = [-stats.genpareto.nnlf(*pair) for pair in zip(theirs(), excesses, strict=True)]
    yield agrees(
        "Its log-likelihoods", "scipy's less ours, at most", max(peer - table["llf"]), 1e-9
    )


def memory() -> Iterator[Row]:
    yield fits_in("Hill path and rank test, a million losses", peak_megabytes(MILLION), 1000)


def coverage(samples: int = 1000) -> Iterator[Row]:
    law, rng = stats.genpareto(0.5), np.random.default_rng(1)
    cost = integrate.quad(law.sf, 20, 80)[0]
    truth = {"shape": 0.5, "99.9% quantile": law.ppf(0.999), "layer cost": cost}
    covered = []
    for _ in range(samples):
        losses = {"loss": law.rvs(1000, random_state=rng)}
        res = ga.ParetoTail("loss ~ 1", losses, law.ppf(0.9)).fit()
        found = res.shape_interval(), res.quantile_interval(0.999), res.layer_interval(20, 60)
        pairs = zip(found, truth.values(), strict=True)
        covered.append([ends["lower"] < value < ends["upper"] for ends, value in pairs])
    for name, share in zip(truth, np.mean(covered, axis=0), strict=True):
        task = f"Coverage of the 95% profile interval, {name}"
        measured = f"{samples:,} simulated samples of about 100 exceedances"
        yield Row(task, measured, f"{share:.1%}", "93% to 97%", 0.93 <= share <= 0.97)


def curves() -> Iterator[Row]:
    for name in ("destruction_rates", "belgian_fire"):
        rates = pd.read_csv(external(f"{name}.csv"))["destruction_rate"]
        res, matched = ga.MBBEFD.fit(rates), ga.MBBEFD.from_moments(rates.mean(), rates.std())
        gain = res.llf - matched.logpdf(rates).sum()
        measured = f"{res.curve}, mean {res.curve.mean():.4f}; observed mean {rates.mean():.4f}"
        target = "log-likelihood above the moment fit's"
        yield Row(f"MBBEFD fit to {name}", measured, f"{gain:+.1f}", target, gain > 0)


def run() -> Iterator[Row]:
    for part in (scan, memory, coverage, curves):
        yield from part()
