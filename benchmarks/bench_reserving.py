"""Mack, the bootstrap and the over-dispersed Poisson model, errors included; and start-up."""

import compileall
from collections.abc import Iterator
from functools import partial

import chainladder as cl
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import glmact as ga
from benchmarks.harness import ROOT, Row, faster, python, scales, seconds

CROSS = "incremental ~ C(origin) + C(dev)"


def simulated(size: int) -> ga.Triangle:
    rng = np.random.default_rng(0)
    amounts = rng.gamma(5, 1000 * np.exp(-np.arange(size) / size * 4), (size, size))
    known = np.add.outer(np.arange(size), np.arange(size)) < size
    return ga.Triangle.from_wide(np.where(known, amounts, np.nan), cumulative=False)


def odp(triangle: ga.Triangle) -> pd.DataFrame:
    return ga.ReserveGLM(CROSS, triangle).fit().reserves


def statsmodels_odp(table: pd.DataFrame) -> pd.Series:
    return smf.glm(CROSS, table, family=ga.families.Poisson()).fit(scale="X2").bse


def signed_bootstrap() -> Row:
    """Time a quarterly triangle whose late periods are recoveries, beside one that has none."""
    plain = simulated(40)
    amounts = plain.incremental_values * np.where(np.isin(np.arange(40), (30, 35, 38)), -1, 1)
    signed = ga.Triangle.from_wide(amounts, cumulative=False)
    times = []
    for triangle in (plain, signed):
        result = ga.ReserveGLM(CROSS, triangle, negative_periods="signed").fit()
        times.append(seconds(partial(result.simulate, 10_000, seed=1), 2))
    return scales("10,000 draws, 40 x 40: from positive periods to signed", *times, 2)


def run() -> Iterator[Row]:
    ashe, theirs = ga.datasets.load_triangle("taylor_ashe"), cl.load_sample("genins")

    def mack() -> object:
        result = ga.ChainLadder(ashe).fit()
        return result.reserves, result.total

    def peer_mack() -> object:
        model = cl.MackChainladder().fit(theirs)
        return model.summary_, model.total_mack_std_err_

    def peer_bootstrap() -> object:
        draws = cl.BootstrapODPSample(n_sims=10_000, random_state=1).fit_transform(theirs)
        return cl.Chainladder().fit(draws).ibnr_.sum("origin")

    yield faster("Mack, 10 x 10", seconds(mack, 20), "chainladder", seconds(peer_mack, 10), 20)
    ours = seconds(lambda: ga.ReserveGLM(CROSS, ashe).fit().simulate(10_000, seed=1).total, 20)
    yield faster("10,000 bootstrap draws", ours, "chainladder", seconds(peer_bootstrap, 3), 40)
    yield signed_bootstrap()
    for triangle, target, repeats in ((ashe, 1, 20), (simulated(120), 10, 3)):
        size, ours = triangle.shape[0], seconds(partial(odp, triangle), repeats)
        peer = seconds(partial(statsmodels_odp, triangle.to_long()), repeats)
        yield faster(f"Over-dispersed Poisson, {size} x {size}", ours, "smf.glm", peer, target)
    # pip compiled statsmodels to bytecode when it installed it, but not this editable checkout.
    compileall.compile_dir(ROOT / "glmact", quiet=1)
    ours, peer = (
        seconds(partial(python, f"import {name}")) for name in ("glmact", "statsmodels.api")
    )
    yield faster("`import glmact`", ours, "statsmodels.api", peer, 1)
