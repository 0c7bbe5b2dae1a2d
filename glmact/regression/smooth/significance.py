"""Tests that a smooth term is zero.

They use the score with the term left out, so they do not depend on the smoothing that the term
chose for itself, which is what makes a Wald test of a selected term too eager.
"""

import numpy as np
from scipy import special

from glmact.core.types import FloatArray
from glmact.regression.smooth.smoothing import Smoothing

#: A curve is tested on its smoothest patterns, in each of these numbers.
_ORDERS = (1, 2, 4, 8, 16)


def term_test(
    smoothing: Smoothing, at: int, scale: float, df_resid: float = np.inf
) -> tuple[float, float, float]:
    """Return a chi-square statistic for one term, its degrees of freedom and the p-value.

    ``scale`` is that of the working model, and was estimated if ``df_resid`` is finite.
    """
    own = smoothing.columns_of(at)
    information, score = smoothing.model.given(own, smoothing.spreads)
    sizes = _pattern_sizes(smoothing, own)
    information = information * sizes * sizes[:, None]
    score = score * sizes
    if not (scale > 0 and information.trace() > 1e-9 * smoothing.model.gross[own] @ sizes**2):
        return np.nan, 0.0, np.nan
    if smoothing.bases[at].term.kind == "credibility":
        # Lin's (1997) test of a variance, with Satterthwaite's degrees of freedom.
        unit = np.square(information).sum() / information.trace()
        statistics = np.array([score @ score / unit / scale])
        orders = np.array([information.trace() / unit])
    else:
        statistics, orders = _nested_statistics(information, score / np.sqrt(scale))
    if np.isfinite(df_resid):
        pvalues = special.fdtrc(orders, df_resid, statistics / orders)
    else:
        pvalues = special.chdtrc(orders, statistics)
    best = np.lexsort([-statistics, pvalues])[0]
    return float(statistics[best]), float(orders[best]), min(1.0, len(orders) * pvalues[best])


def _pattern_sizes(smoothing: Smoothing, own: np.ndarray) -> FloatArray:
    """Weigh a term's columns so that lines count before bends, whatever their units."""
    owner = smoothing.owner[own]
    gross = np.bincount(owner, smoothing.model.gross[own], len(smoothing.components))
    bends = np.array([part.patterns.count("bends") for part in smoothing.components])
    return np.asarray(np.sqrt(0.25**bends / np.where(gross > 0, gross, np.inf))[owner])


def _nested_statistics(information: FloatArray, score: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return Neyman's (1937) smooth tests of several orders, and those orders."""
    sizes, patterns = np.linalg.eigh(information)
    chosen = np.flatnonzero(sizes > 1e-9 * sizes[-1])[::-1][: _ORDERS[-1]]
    squares = np.cumsum((score @ patterns[:, chosen]) ** 2 / sizes[chosen])
    orders = np.unique(np.minimum(_ORDERS, len(chosen)))
    return squares[orders - 1], orders.astype(float)
