"""Smooth terms beside mgcv: the same fit, the same recovery of curves, and speed."""

import tempfile
from collections.abc import Callable, Iterator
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
    scales,
    seconds,
)

FAMILIES = {
    "gaussian()": ga.families.Gaussian(),
    "poisson()": ga.families.Poisson(),
    "Gamma(log)": ga.families.Gamma(ga.families.links.Log()),
}
SMOOTHS = ["driver_age", "vehicle_age", "bonus_malus", "log_density"]
FACTORS = ["area", "vehicle_brand", "vehicle_gas", "region"]
#: The first three are the test functions of Gu and Wahba (1991), scaled to suit a log link.
CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "a": lambda x: 0.5 * np.sin(np.pi * x),
    "b": lambda x: np.exp(2 * x) / 8,
    "c": lambda x: 0.025 * x**11 * (10 * (1 - x)) ** 6 + 1.25 * (10 * x) ** 3 * (1 - x) ** 10,
    "d": lambda x: 0 * x,
}


def simulated(family: str, size: int, seed: int) -> pd.DataFrame:
    """Simulate four curves, of which the last is flat."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((size, 4)), columns=list(CURVES))
    data["truth"] = linear = sum(curve(data[name]) for name, curve in CURVES.items()) - 1.5
    draws = {
        "gaussian()": rng.normal(linear, 0.7),
        "poisson()": rng.poisson(np.exp(linear)),
        "Gamma(log)": rng.gamma(1.5, np.exp(linear) / 1.5),
    }
    return data.assign(y=draws[family])


def in_mgcv(data: pd.DataFrame, code: str) -> np.ndarray:
    """Run R code on the data as ``d``, and return the numbers that it leaves in ``out``."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        read = f'd <- read.csv("{path.as_posix()}", stringsAsFactors = TRUE)'
        text = rscript(f"{read}\n{code}\ncat(format(out, digits = 15))", "mgcv")
    return np.array(text.split(), dtype=float)


def same_basis(family: str) -> Row:
    """Without shrinkage, a curve is mgcv's cubic regression spline: the same knots and penalty."""
    data = simulated(family, 1000, 1)
    terms = " + ".join(f"s({name}, k=12, shrink=False)" for name in "abc")
    ours = ga.GLM(f"y ~ {terms}", data, FAMILIES[family]).fit().get_prediction().linpred
    terms = " + ".join(f's({name}, bs = "cr", k = 12)' for name in "abc")
    code = f"""
        m <- bam(y ~ {terms}, {family}, d, control = list(epsilon = 1e-12))
        out <- unlist(predict(m, se.fit = TRUE))
    """
    linear, error = in_mgcv(data, code).reshape(2, -1)
    gaps = np.r_[ours.predicted_mean - linear, np.sqrt(ours.var_pred) - error] / np.tile(error, 2)
    task = f"Three curves by REML, {family}"
    measured = "largest gap to bam in a predictor or its error, in standard errors"
    return agrees(task, measured, float(np.abs(gaps).max()), 0.01)


def recovery(family: str, repeats: int = 20) -> Row:
    """Set each package's default curves against the truth."""
    samples = [simulated(family, 500, seed).assign(sample=seed) for seed in range(repeats)]
    terms = " + ".join(f"s({name})" for name in CURVES)
    fits = [ga.GLM(f"y ~ {terms}", data, FAMILIES[family]).fit() for data in samples]
    ours = np.concatenate([fit.predict(which="linear") for fit in fits])
    code = f"""
        fit <- function(part) predict(gam(y ~ {terms}, {family}, part, method = "REML"))
        out <- unlist(lapply(split(d, d$sample), fit))
    """
    data = pd.concat(samples)
    errors = [np.sqrt(np.mean((one - data["truth"]) ** 2)) for one in (ours, in_mgcv(data, code))]
    ratio = errors[0] / errors[1]
    task = f"Four simulated curves, {family}, {repeats} samples of 500"
    measured = "root mean square error {:.4f}; gam {:.4f}".format(*errors)
    return Row(task, measured, f"{ratio:.2f}x its error", "at most 1.05x", ratio <= 1.05)


def policies() -> pd.DataFrame:
    data = pd.read_parquet(external("freMTPL2freq.parquet"))
    data = data.assign(log_density=np.log(data["density"]))
    return data[["claim_count", "exposure", *SMOOTHS, *FACTORS]]


def rate(data: pd.DataFrame) -> ga.GLMResults:
    """Fit from the table, with the covariance, which bam also gives."""
    terms = " + ".join([*(f"s({name})" for name in SMOOTHS), *FACTORS])
    result = ga.GLM(
        f"claim_count ~ {terms}", data, ga.families.Poisson(), exposure="exposure"
    ).fit()
    result.cov_params()
    return result


def speed() -> Iterator[Row]:
    data = policies()
    task = "Four smooths and four factors, 678,013 policies"
    ours = seconds(lambda: rate(data), 2)
    tenth = data.sample(frac=0.1, random_state=1)
    yield scales(f"{task}, against a tenth", seconds(lambda: rate(tenth), 2), ours, 12)
    yield fits_in(task, peak_megabytes(f"from {__name__} import *; rate(policies())"), 1500)
    terms = " + ".join([*(f's({name}, bs = "cr")' for name in SMOOTHS), *FACTORS])
    code = f"""
        f <- claim_count ~ {terms} + offset(log(exposure))
        out <- system.time(bam(f, poisson, d, discrete = TRUE))[["elapsed"]]
    """
    yield faster(task, ours, "bam(discrete=TRUE)", in_mgcv(data, code)[0], 5)


def run() -> Iterator[Row]:
    yield from map(same_basis, FAMILIES)
    yield from map(recovery, FAMILIES)
    yield from speed()
