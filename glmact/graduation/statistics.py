"""The classical tests of a graduation, on arrays.

A test that depends on order takes ``runs``: the standardised deviations of each sub-table, such
as each sex, in order of age.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from glmact.core.types import FloatArray, IntArray


class Outcome(NamedTuple):
    """A test's figures; the statistic is NaN if it does not apply, and ``detail`` says why."""

    detail: str
    statistic: float = np.nan
    pvalue: float = np.nan
    df: float = np.nan


def group_thin(size: FloatArray, least: float) -> IntArray:
    """Number groups of neighbours that each reach ``least``; a remainder joins the last group."""
    groups = np.zeros(len(size), np.intp)
    current = 0
    total = 0.0
    for at, value in enumerate(size):
        groups[at] = current
        total = total + value
        if total >= least and total > 0:
            current = current + 1
            total = 0.0
    return np.minimum(groups, max(current - 1, 0))


def chi_square(z: FloatArray, parameters: float) -> Outcome:
    """Are the deviations too large?"""
    df = len(z) - parameters
    statistic = float(z @ z)
    if df < 0.5:
        return Outcome("no degrees of freedom are left")
    detail = f"{len(z):,} groups less {parameter_count(parameters)}"
    return Outcome(detail, statistic, special.chdtrc(df, statistic), df)


def standardised_deviations(z: FloatArray) -> Outcome:
    """Are the deviations spread as a standard normal sample is?"""
    if len(z) < 12:
        return Outcome("needs 12 groups")
    reach = [k for k in (1, 2, 3) if len(z) * special.ndtr(-k) >= 5]
    upper = np.array(reach or [special.ndtri(0.75)], dtype=float)
    cuts = np.r_[-upper[::-1], 0, upper]
    expected = len(z) * np.diff(special.ndtr(np.r_[-np.inf, cuts, np.inf]))
    counts = np.bincount(np.searchsorted(cuts, z), minlength=len(expected))
    statistic = float(np.sum((counts - expected) ** 2 / expected))
    beyond = (f"{np.sum(np.abs(z) > k):,} beyond {k}" for k in (2, 3))
    detail = ", ".join([f"sd {np.sqrt(z @ z / len(z)):.2f}", *beyond])
    return Outcome(detail, statistic, special.chdtrc(len(cuts), statistic), len(cuts))


def signs(z: FloatArray) -> Outcome:
    """Are as many deviations positive as negative? Exact, and two-sided."""
    positive = int(np.sum(z > 0))
    negative = int(np.sum(z < 0))
    if positive + negative < 2:
        return Outcome("needs 2 deviations")
    tail = special.bdtr(min(positive, negative), positive + negative, 0.5)
    return Outcome(f"{positive:,} positive, {negative:,} negative", positive, min(1.0, 2 * tail))


def _log_choose(n: int, k: IntArray) -> FloatArray:
    inside = (k >= 0) & (k <= n)
    k = np.clip(k, 0, n)
    value = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    return np.where(inside, value, -np.inf)


def _clumps(runs: Sequence[FloatArray], both: bool) -> Outcome:
    """Count runs of positive signs, or of ``both``, against their exact law given the signs."""
    count = 0
    laws = []
    for z in runs:
        up = z[z != 0] > 0
        plus = int(up.sum())
        minus = int((~up).sum())
        t = np.arange(len(up) + 1)
        if not plus or not minus:
            continue  # one sign has only one order
        starts = np.r_[True, up[1:] != up[:-1]]
        count += int(np.sum(starts if both else starts & up))
        if both:
            more = (t + 1) // 2 - 1
            fewer = t // 2 - 1
            ways = np.logaddexp(
                _log_choose(plus - 1, more) + _log_choose(minus - 1, fewer),
                _log_choose(plus - 1, fewer) + _log_choose(minus - 1, more),
            )
        else:
            ways = _log_choose(plus - 1, t - 1) + _log_choose(minus + 1, t)
        laws.append(special.softmax(ways))
    if not laws:
        return Outcome("needs deviations of both signs")
    law = reduce(np.convolve, laws)
    detail = f"{law @ np.arange(len(law)):,.1f} expected"
    return Outcome(detail, count, min(1.0, float(law[: count + 1].sum())))


def grouping_of_signs(runs: Sequence[FloatArray]) -> Outcome:
    """Are there too few groups of positive deviations? Exact."""
    return _clumps(runs, both=False)


def runs_of_signs(runs: Sequence[FloatArray]) -> Outcome:
    """Are there too few runs of either sign? Exact."""
    return _clumps(runs, both=True)


def serial_correlation(runs: Sequence[FloatArray], lag: int) -> Outcome:
    """Are deviations ``lag`` apart positively correlated? Refers r sqrt(m) to the normal."""
    first = np.concatenate([z[:-lag] for z in runs])
    second = np.concatenate([z[lag:] for z in runs])
    if len(first) < 4 or not np.ptp(first) or not np.ptp(second):
        return Outcome("needs 4 pairs that vary")
    r = float(np.corrcoef(first, second)[0, 1])
    statistic = r * np.sqrt(len(first) + lag)
    return Outcome(f"r = {r:.3f} at lag {lag}", statistic, special.ndtr(-statistic))


def cumulative_deviations(deviation: float, variance: float, over: str) -> Outcome:
    """Is the total deviation too large?"""
    if not variance > 0:
        return Outcome(f"the fit fixes the total at {over}")
    statistic = deviation / np.sqrt(variance)
    return Outcome(f"{deviation:+,.1f} at {over}", statistic, 2 * special.ndtr(-abs(statistic)))


def kolmogorov_smirnov(deaths: FloatArray, expected: FloatArray, variance: FloatArray) -> Outcome:
    """Are deaths spread over the ages as expected? The arrays are totals by age."""
    if len(deaths) < 2 or not deaths.any():
        return Outcome("needs deaths and 2 ages")
    gap = np.abs(np.cumsum(deaths / deaths.sum() - expected / expected.sum())).max()
    statistic = float(gap * np.sqrt(deaths.sum() * expected.sum() / variance.sum()))
    return Outcome(f"largest gap {gap:.4f}", statistic, special.kolmogorov(statistic))


def smoothness(ages: Sequence[FloatArray], rates: Sequence[FloatArray]) -> Outcome:
    """Find the largest third difference, as a share of the mean of its four rates."""
    worst = -1.0
    where = np.nan
    for age, rate in zip(ages, rates, strict=True):
        if len(age) < 4:
            continue
        steps = np.lib.stride_tricks.sliding_window_view(np.diff(age), 3)
        size = np.convolve(rate, np.full(4, 0.25), "valid")
        even = (np.ptp(steps, axis=1) < 1e-9) & (size > 0)
        shares = np.abs(np.diff(rate, 3))[even] / (size * steps[:, 0] ** 3)[even]
        if shares.max(initial=-1) > worst:
            worst = float(shares.max())
            where = age[:-3][even][shares.argmax()]
    if worst < 0:
        return Outcome("needs rates at 4 evenly spaced ages")
    return Outcome(f"largest from age {where:g}", worst)


def parameter_count(parameters: float) -> str:
    """Return, say, ``1 parameter`` or ``7.69 parameters``."""
    figure = f"{parameters:,.4g}"
    return "1 parameter" if figure == "1" else f"{figure} parameters"
