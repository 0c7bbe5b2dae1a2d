"""Actual and expected claims under the tariff so far, by cell and by fold.

Under the log link and a variance that is a power of the mean, two sums say all that a cell's rows
know of a relativity: the weighted actual claims, and the weighted expected ones.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from glmact.core.types import FloatArray, IntArray
from glmact.families.traits import has_unit_scale, variance_power
from glmact.pricing.tariff.variables import Bins
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.likelihood import exponential_ratio


def cell_codes(bins: Sequence[Bins]) -> IntArray:
    """Return each row's place in the grid of some variables' bins, the last varying fastest."""
    codes = bins[0].codes
    for one in bins[1:]:
        codes = codes * one.count + one.codes
    return codes


def moved(sums: FloatArray, effects: FloatArray, power: float) -> FloatArray:
    """Return actual and expected sums, once the logs of their means have risen by ``effects``."""
    return np.stack(
        [sums[0] * np.exp((1 - power) * effects), sums[1] * np.exp((2 - power) * effects)]
    )


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums by fold and cell: ``sums`` of actual and expected, and ``squares`` of their gaps."""

    sums: FloatArray
    squares: FloatArray
    power: float

    def judge(self, effects: FloatArray) -> tuple[float, float]:
        """Return the fall in deviance from giving each fold its ``effects``, and its error."""
        actual, expected = self.sums
        gain = actual * exponential_ratio(1 - self.power, effects)
        gain = gain - expected * exponential_ratio(2 - self.power, effects)
        return 2 * float(gain.sum()), 2 * float(np.sqrt(np.sum(effects**2 * self.squares)))


class Experience:
    """The rows' weighted actual and expected claims, which change as terms are added.

    Attributes
    ----------
    scale : float
        The variance of a cell's actual less expected, for each unit of expected. It is measured,
        so that neither over-dispersion nor the rows of one policy pass for a pattern.
    """

    def __init__(self, fit: Fit, folds: IntArray, groups: IntArray | None) -> None:
        self.folds = folds
        self.fold_count = int(folds.max()) + 1
        self.groups = groups
        # A negative binomial is a Poisson with weights, to first order.
        self.power = variance_power(fit.family) or 1.0
        working = fit.solution.working_weights
        self.rows: FloatArray = np.zeros((2, len(folds)))
        self.rows[:, fit.regular] = working * fit.response / fit.solution.mean, working
        self._inflation = len(working) / max(fit.df_resid, 1)
        self._least_scale = 1.0 if has_unit_scale(fit.family) else np.finfo(float).tiny ** 0.5
        self._measure()

    def _measure(self) -> None:
        gaps = self.rows[0] - self.rows[1]
        self.squares = self._inflation * gaps**2
        if self.groups is not None and gaps.any():
            together = np.square(np.bincount(self.groups, gaps)).sum()
            self.squares *= max(1.0, together / (gaps @ gaps))
        self.scale = max(float(self.squares.sum() / self.rows[1].sum()), self._least_scale)

    def sums(self, codes: IntArray, count: int) -> FloatArray:
        """Return the actual and the expected of each cell."""
        return np.array([np.bincount(codes, row, count) for row in self.rows])

    def tally(self, codes: IntArray, count: int) -> Tally:
        """Return the sums of each fold and cell."""
        joint = self.folds * count + codes
        size = self.fold_count * count
        squares = np.bincount(joint, self.squares, size).astype(float).reshape(-1, count)
        return Tally(self.sums(joint, size).reshape(2, -1, count), squares, self.power)

    def apply(self, codes: IntArray, effects: FloatArray) -> None:
        """Add each cell's effect to the log of its rows' means. Call `rebalance` after the last."""
        if not effects.any():
            return
        for row, factors in zip(self.rows, moved(np.ones(2), effects, self.power), strict=True):
            if np.any(factors != 1):
                row *= factors[codes]

    def rebalance(self) -> None:
        """Fit the base rate again, and measure the scale."""
        actual, expected = self.rows.sum(axis=1)
        self.rows = moved(self.rows, np.log(actual / expected), self.power)
        self._measure()

    def without(self, effects: FloatArray) -> "Experience":
        """Return the experience as it would be without a term that has these effects, by row."""
        other = copy(self)
        other.rows = moved(self.rows, -effects, self.power)
        other.rebalance()
        return other
