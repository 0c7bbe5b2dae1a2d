"""Distribution-free tests that losses, in the order given, are independent and alike.

Each returns its count, the count's ``expected`` value and ``se``, the normal ``statistic`` and a
two-sided ``pvalue``. ``ties="adjust"`` allows for equal losses; ``"ignore"`` uses the textbook
moments, which are for continuous data.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.severity.losses import as_losses

_MOST_TIED = 0.05


def _prepare(losses: Any, ties: str) -> tuple[FloatArray, FloatArray]:
    """Return the losses, and the sizes of their groups of equal values."""
    check_choice("ties", ties, ("adjust", "ignore"))
    values = as_losses(losses, 10)
    if ties == "ignore":
        return values, np.ones(len(values))
    return values, np.unique(values, return_counts=True)[1].astype(float)


def _pairs(sizes: Any) -> float:
    return float(np.sum(sizes * (sizes - 1)) / 2)


def _tied_share(groups: FloatArray) -> float:
    share = _pairs(groups) / _pairs(groups.sum())
    if share > _MOST_TIED:
        raise GlmactError(
            f"Heavy ties: {share:.0%} of the pairs of losses are equal, so this test's variance "
            "does not hold. Use rank_test or permutation_tests."
        )
    return share


def _test(name: str, count: Any, expected: Any, variance: Any) -> pd.Series:
    score = (count - expected) / np.sqrt(variance)
    figures = count, expected, np.sqrt(variance), score, 2 * special.ndtr(-abs(score))
    return pd.Series(figures, ["count", "expected", "se", "statistic", "pvalue"], name=name)


def turning_point_test(losses: Any, ties: str = "adjust") -> pd.Series:
    """Count the losses above both neighbours or below both; too few suggest dependence."""
    values, groups = _prepare(losses, ties)
    _tied_share(groups)
    n = len(values)
    steps = np.sign(np.diff(values))
    smaller = np.cumsum(groups) - groups
    larger = n - np.cumsum(groups)
    expected = groups @ (smaller * (smaller - 1) + larger * (larger - 1)) / (n * (n - 1))
    count = np.count_nonzero(steps[1:] * steps[:-1] < 0)
    return _test("turning points", count, expected, (16 * n - 29) / 90)


def difference_sign_test(losses: Any, ties: str = "adjust") -> pd.Series:
    """Count the losses that exceed the one before; an excess suggests a rising trend."""
    values, groups = _prepare(losses, ties)
    n = len(values)
    count = np.count_nonzero(np.diff(values) > 0)
    return _test("difference sign", count, (n - 1) * (1 - _tied_share(groups)) / 2, (n + 1) / 12)


def rank_test(losses: Any, ties: str = "adjust") -> pd.Series:
    """Count the pairs in which the later loss is larger, in O(n log n); it detects a trend.

    Without ties the variance is n (n - 1) (2n + 5) / 72, which Resnick (1997) prints with an 8.
    """
    values, groups = _prepare(losses, ties)
    n = len(values)
    pairs = _pairs(float(len(values)))
    unequal = pairs - _pairs(np.unique(values, return_counts=True)[1])
    tau = stats.kendalltau(np.arange(n), values, method="asymptotic").statistic
    count = round((unequal + tau * np.sqrt(pairs * unequal)) / 2)
    variance = (n * (n - 1.0) * (2 * n + 5) - groups @ ((groups - 1) * (2 * groups + 5))) / 72
    return _test("rank", count, (pairs - _pairs(groups)) / 2, variance)


def randomness_tests(losses: Any, ties: str = "adjust") -> pd.DataFrame:
    """Return the turning-point, difference-sign and rank tests, a row each."""
    tests = turning_point_test, difference_sign_test, rank_test
    return pd.DataFrame([test(losses, ties) for test in tests]).rename_axis("test")
