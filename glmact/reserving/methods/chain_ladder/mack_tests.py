"""Mack's (1994) tests of the chain ladder's assumptions, on a grid of link ratios."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray


def _outcome(statistic: float, expected: float, variance: float, alpha: float) -> pd.Series:
    if variance <= 0:
        raise GlmactError("The triangle has too few distinct link ratios for this test.")
    spread = np.sqrt(variance)
    reach = stats.norm.isf(alpha / 2) * spread
    return pd.Series(
        {
            "statistic": statistic,
            "expected": expected,
            "variance": variance,
            "lower": expected - reach,
            "upper": expected + reach,
            "pvalue": 2 * stats.norm.sf(abs(statistic - expected) / spread),
        }
    )


def calendar_test(ratios: FloatArray, diagonals: IntArray, alpha: float) -> pd.Series:
    """Test whether large ratios, and small ones, gather on the same diagonals."""
    side = np.sign(ratios - pd.DataFrame(ratios).median().to_numpy())
    size = int(diagonals.max(initial=0)) + 1
    large, small = (np.bincount(diagonals[side == sign], minlength=size) for sign in (1, -1))
    count = (large + small)[large + small > 1]
    central = stats.binom.pmf((count - 1) // 2, count - 1, 0.5) * count
    expected = (count - central) / 2
    variance = (count - 1) * (count / 4 - central / 2) + expected - expected**2
    return _outcome(np.minimum(large, small).sum(), expected.sum(), variance.sum(), alpha)


def correlation_test(ratios: FloatArray, alpha: float) -> pd.Series:
    """Test the rank correlation of each origin's successive ratios, pooled over development."""
    total = weight = 0.0
    for first, second in pairwise(ratios.T):
        both = ~np.isnan(first + second)
        if both.sum() > 1 and np.ptp(first[both]) and np.ptp(second[both]):
            ranks = stats.rankdata([first[both], second[both]], axis=1)
            total += (both.sum() - 1) * np.corrcoef(ranks)[0, 1]
            weight += both.sum() - 1
    return _outcome(total / max(weight, 1), 0.0, 1 / weight if weight else 0.0, alpha)
