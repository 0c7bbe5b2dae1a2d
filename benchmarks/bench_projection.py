"""Lee-Carter on England and Wales against R's gnm, and the memory of valuing many paths."""

from collections.abc import Iterator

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

# The ages' levels are eliminated, which is gnm's fast way to fit them.
GNM = """
d <- read.csv("{path}"); d$age <- factor(d$age); d$year <- factor(d$year); set.seed(1)
time <- system.time(fit <- gnm(deaths ~ Mult(age, year), eliminate = age, offset = log(exposure),
                               family = poisson, data = d, verbose = FALSE))
cat(time[["elapsed"]], format(deviance(fit), digits = 15))
"""
VALUES = """
from benchmarks.bench_projection import *
future = project(pd.read_csv({path!r}), None).forecast(50)
future.scenarios(10_000, seed=1).annuity([40, 65, 85], 0.03, frequency=12)
future.simulate(10_000, seed=1)
"""


def project(data: pd.DataFrame, model: str | None) -> ga.MortalityProjectionResults:
    return ga.MortalityProjection(
        "deaths ~ age + year", data, exposure="exposure", model=model
    ).fit()


def run() -> Iterator[Row]:
    path = external("ew_male_mortality.csv")
    task = "10,000 paths of 101 ages x 50 years, valued and kept"
    yield fits_in(task, peak_megabytes(VALUES.format(path=str(path))), 1000)
    data = pd.read_csv(path)
    theirs, deviance = map(float, rscript(GNM.format(path=path.as_posix()), "gnm").split())
    ours = seconds(lambda: project(data, "lee-carter"))
    yield faster("Lee-Carter, 101 ages x 51 years", ours, "gnm", theirs, 20)
    gap = abs(project(data, "lee-carter").deviance / deviance - 1)
    yield agrees("Its deviance", "relative gap to gnm", gap, 1e-6)
