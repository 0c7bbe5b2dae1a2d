"""Critical values for the tests of signs and pattern, from a parametric bootstrap of the fit.

A smoother takes up just the long waves that these tests look for, so against their classical
distributions they almost never reject. Here deaths are simulated from the fitted rates, and each
set is refitted by one scoring step, with the smoothing held as it is.
"""

from typing import TYPE_CHECKING

import numpy as np

from glmact.core.matrix import indicators
from glmact.core.types import FloatArray

if TYPE_CHECKING:
    from glmact.graduation.adherence import Comparison

_BATCH = 250


class Patterns:
    """Measures of each test's fault, larger for worse, in columns of deaths and deviations."""

    def __init__(self, cells: "Comparison", min_expected: float, lags: int) -> None:
        groups = cells.groups(min_expected)
        variance = np.bincount(groups, cells.variance)
        kept = np.flatnonzero(variance > 0)
        self._sums = indicators(groups, len(variance)).T.tocsr()[kept]
        self._sd = np.sqrt(variance[kept])[:, None]
        self._part = cells.part[np.unique(groups, return_index=True)[1]][kept]
        ages, at = np.unique(cells.ages, return_inverse=True)
        self._by_age = indicators(at, len(ages)).T
        self._lags = lags

    def measure(self, deaths: FloatArray, deviations: FloatArray) -> dict[str, FloatArray]:
        z = self._sums @ deviations / self._sd
        up = z > 0
        starts = np.ones(up.shape, bool)
        starts[1:] = (up[1:] != up[:-1]) | (np.diff(self._part) != 0)[:, None]
        actual = self._by_age @ deaths
        expected = actual - self._by_age @ deviations
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = actual / actual.sum(axis=0) - expected / expected.sum(axis=0)
            found = {
                "signs": np.abs(up.sum(axis=0) - len(z) / 2),
                "grouping_of_signs": -np.sum(starts & up, axis=0),
                "runs": -starts.sum(axis=0),
                "kolmogorov_smirnov": np.abs(gaps.cumsum(axis=0)).max(axis=0),
            }
            for lag in range(1, self._lags + 1):
                found[serial_name(lag)] = self._correlation(z, lag)
        return found

    def _correlation(self, z: FloatArray, lag: int) -> FloatArray:
        paired = self._part[lag:] == self._part[:-lag]
        first, second = (
            part - part.sum(axis=0) / len(part) for part in (z[:-lag][paired], z[lag:][paired])
        )
        sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
        return np.asarray((first * second).sum(axis=0) / sizes)


def serial_name(lag: int) -> str:
    return "serial_correlation" if lag == 1 else f"serial_correlation_{lag}"


def bootstrap_pvalues(
    cells: "Comparison", min_expected: float, lags: int, draws: int, rng: np.random.Generator
) -> dict[str, float]:
    """Return the share of simulated fits that look worse than this one; a tie counts as half."""
    assert cells.refit is not None
    patterns = Patterns(cells, min_expected, lags)
    expected = cells.expected[:, None]
    observed = patterns.measure(cells.deaths[:, None], cells.deaths[:, None] - expected)
    # Deaths come in lumps of this size, which gives them their variance.
    lump = np.divide(
        cells.variance, cells.expected, out=np.ones(len(expected)), where=cells.variance > 0
    )[:, None]
    # Smoothing rates that are already smoothed moves them again, by what it makes of the residuals.
    further = cells.refit(cells.deaths[:, None] - expected)
    worse = dict.fromkeys(observed, 0.5)
    for start in range(0, draws, _BATCH):
        counts = rng.poisson(expected / lump, (len(lump), min(_BATCH, draws - start)))
        deaths = lump * counts.astype(float)
        deviations = deaths - expected - cells.refit(deaths - expected) + further
        for name, values in patterns.measure(deaths, deviations).items():
            worse[name] += np.sum(values > observed[name]) + np.sum(values == observed[name]) / 2
    return {name: count / (draws + 1) for name, count in worse.items()}
