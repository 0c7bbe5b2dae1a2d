"""A Poisson model with an effect for each policy: against R, at scale, and for bias."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.harness import (
    Row,
    agrees,
    faster,
    fits_in,
    peak_megabytes,
    rscript,
    scales,
    seconds,
)

FIXED = "claims ~ zone + age + power + urban"
VARIANCE = 0.5


def portfolio(policies: int, effects: str = "normal", seed: int = 1) -> pd.DataFrame:
    """Simulate five years a policy, at about 0.1 claims a year, with 9 fixed coefficients."""
    rng, policy = np.random.default_rng(seed), np.repeat(np.arange(policies), 5)
    zone, size = rng.integers(0, 6, policies)[policy], len(policy)
    data = pd.DataFrame({"policy": policy, "zone": pd.Categorical.from_codes(zone, list("abcdef"))})
    data["branch"] = policy // 200
    data["age"], data["power"] = rng.normal(size=size), rng.normal(size=size)
    data["urban"], data["years"] = rng.integers(0, 2, size), rng.uniform(0.8, 1.2, size)
    if effects == "normal":
        risk = np.exp(rng.normal(-VARIANCE / 2, np.sqrt(VARIANCE), policies))
    else:
        risk = rng.gamma(1 / VARIANCE, VARIANCE, policies)
    rating = 0.05 * (zone - 2.5) + 0.2 * data["age"] - 0.1 * data["power"] + 0.1 * data["urban"]
    data["claims"] = rng.poisson(0.093 * data["years"] * np.exp(rating) * risk[policy])
    return data


def fit(
    data: pd.DataFrame, groups: str = "policy", effects: str = "normal", method: str | None = None
) -> ga.HGLMResults:
    """Fit from the table, with the standard errors of the coefficients and of the variances."""
    formula, family = f"{FIXED} + (1 | {groups})", ga.families.Poisson()
    result = ga.HGLM(formula, data, family, effects=effects, exposure="years").fit(method=method)
    result.coefficients(), result.variance_table()
    return result


def _in_r(data: pd.DataFrame, package: str, option: str) -> list[float]:
    """Return the seconds that R takes, its variance, and its coefficients."""
    call, part = ("glmmTMB", "$cond") if package == "glmmTMB" else ("glmer", "")
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "policies.csv"), index=False)
        code = f"""
            d <- read.csv("{path.as_posix()}", stringsAsFactors = TRUE)
            d$policy <- factor(d$policy)
            f <- {FIXED} + offset(log(years)) + (1 | policy)
            time <- system.time({{
                m <- {call}(f, d, family = poisson{option})
                v <- vcov(m)
            }})[["elapsed"]]
            cat(format(c(time, VarCorr(m){part}$policy[1], fixef(m){part}), digits = 12))
        """
        return [float(word) for word in rscript(code, package).split()]


def _bias(effects: str, portfolios: int = 20) -> Row:
    estimates = [
        fit(portfolio(20_000, effects, seed), effects=effects).variance_components.item()
        for seed in range(portfolios)
    ]
    mean, error = np.mean(estimates), np.std(estimates, ddof=1) / np.sqrt(portfolios)
    task = f"HGLM, {effects} effects, 0.1 claims a year: relative bias of the variance"
    measured = f"mean of {portfolios} estimates {mean:.3f} (error {error:.3f}); true {VARIANCE}"
    return agrees(task, measured, float(abs(mean / VARIANCE - 1)), 0.05)


def crossed() -> Iterator[Row]:
    """Fit lme4's InstEval: 73,421 ratings of 1,128 lecturers by 2,972 students."""
    formula = "y ~ service + (1 | s) + (1 | d)"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ratings.csv")
        code = f"""
            write.csv(InstEval, "{path.as_posix()}")
            time <- system.time(m <- lmer({formula}, InstEval))[["elapsed"]]
            cat(format(c(time, VarCorr(m)$s[1], VarCorr(m)$d[1], fixef(m)), digits = 12))
        """
        time, *theirs = map(float, rscript(code, "lme4").split())
        data = pd.read_csv(path)
    fits = []
    ours = seconds(lambda: fits.append(ga.HGLM(formula, data).fit()), 2)
    task = "Crossed effects on InstEval"
    yield faster(task, ours, "lmer", time, 3)
    gap = np.abs(np.r_[fits[0].variance_components, fits[0].params] - theirs).max()
    yield agrees(task, "largest gap to lmer's estimates", float(gap), 1e-4)


def run() -> Iterator[Row]:
    yield from map(_bias, ("conjugate", "normal"))
    data, large = portfolio(20_000), portfolio(200_000)
    ours, task = seconds(lambda: fit(data), 3), "HGLM, 100,000 rows in 20,000 groups"
    yield scales(f"{task}, then ten times that", ours, seconds(lambda: fit(large), 2), 15)
    for groups in ("policy", "branch/policy"):
        code = f"from benchmarks.bench_hglm import *; fit(portfolio(200_000), {groups!r}).summary()"
        yield fits_in(f"HGLM, a million rows, by {groups}", peak_megabytes(code), 2000)
    yield faster(task, ours, "glmer(nAGQ=0)", _in_r(data, "lme4", ", nAGQ = 0")[0], 3)
    time, *theirs = _in_r(data, "glmmTMB", "")
    yield faster(task, ours, "glmmTMB", time, 10)
    same = fit(data, method="laplace")
    gap = np.abs(np.r_[same.variance_components, same.params] - theirs).max()
    yield agrees(f"{task}, by Laplace", "largest gap to glmmTMB's estimates", float(gap), 1e-3)
    yield from crossed()
