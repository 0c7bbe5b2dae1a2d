"""Whittaker smoothing of England and Wales against mgcv, and memory."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import (
    Row,
    agrees,
    external,
    faster,
    fits_in,
    peak_megabytes,
    rscript,
    seconds,
)

# The same penalty: second differences along each direction of one coefficient a cell.
MGCV = """
d <- read.csv("{path}"); d <- d[order(d$age, d$year), ]
a <- length(unique(d$age)); y <- length(unique(d$year)); X <- diag(a * y)
rough <- function(n) crossprod(diff(diag(n), differences = 2))
S <- list(kronecker(rough(a), diag(y)), kronecker(diag(a), rough(y)))
time <- system.time(fit <- gam(deaths ~ X - 1 + offset(log(exposure)), poisson, d,
                               paraPen = list(X = S), method = "REML"))
cat(time[["elapsed"]], coef(fit))
"""
RECORDS = """
import numpy as np, glmact as ga
rng = np.random.default_rng(0); entry = rng.uniform(20, 80, 1_000_000)
lives = {"entry": entry, "exit": entry + rng.uniform(0, 30, len(entry)), "died": entry % 1 < 0.2}
ga.exposure_by_age(lives, entry="entry", exit="exit", died="died")
"""


def smooth(data: pd.DataFrame, method: str | None = "reml") -> pd.DataFrame:
    """Fit mgcv's model, or without a method the default."""
    return ga.Whittaker("deaths ~ age + year", data, exposure="exposure").fit(method=method).rates


def against_mgcv(ages: int, years: int) -> Iterator[Row]:
    data = pd.read_csv(external("ew_male_mortality.csv"))
    data = data[data["age"].between(100 - ages, 99) & (data["year"] > 2011 - years)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cells.csv"
        data.to_csv(path, index=False)
        output = rscript(MGCV.format(path=path.as_posix()), "mgcv", timeout=300)
    theirs, *logs = map(float, output.split())
    task = f"Whittaker with REML, {ages} ages x {years} years"
    yield faster(task, seconds(lambda: smooth(data), 3), "mgcv", theirs, 20)
    ours = np.log(smooth(data).sort_index(level=["age", "year"])["mu"])
    yield agrees("Its log rates", "largest gap to mgcv", float(np.abs(ours - logs).max()), 1e-3)


def run() -> Iterator[Row]:
    yield fits_in("A million simulated lives split by age", peak_megabytes(RECORDS), 1000)
    whole = f"pd.read_csv({str(external('ew_male_mortality.csv'))!r})"
    code = f"from benchmarks.bench_graduation import *; smooth({whole}, None)"
    yield fits_in("Whittaker with REML, 101 ages x 51 years", peak_megabytes(code), 1000)
    try:
        yield from against_mgcv(60, 30)
    except subprocess.TimeoutExpired:  # mgcv is dense, and needs a fast BLAS for that grid
        yield from against_mgcv(40, 20)
