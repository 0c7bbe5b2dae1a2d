"""The part of each claim that some covers take, or leave."""

from dataclasses import dataclass

import numpy as np

from glmact.aggregate.totals.claims import Atoms, Claim, Continuous
from glmact.core.types import FloatArray
from glmact.severity.quadrature import TOLERANCE


@dataclass(frozen=True, eq=False)
class Payout:
    """A function of a claim that starts at 0, and rises by each slope from its knot to the next."""

    knots: FloatArray
    slopes: FloatArray

    @property
    def _widths(self) -> FloatArray:
        return np.diff(self.knots, append=np.inf)

    def __call__(self, claims: FloatArray) -> FloatArray:
        total = np.zeros(np.shape(claims))
        for start, width, slope in zip(self.knots, self._widths, self.slopes, strict=True):
            if slope:
                total += slope * np.clip(claims - start, 0, width)
        return total

    def largest_claim(self, paid: FloatArray) -> FloatArray:
        """Return the largest claim that pays no more than each amount, below the most it can."""
        starts = self.knots[self.slopes > 0]
        heights = self(starts)
        at = np.maximum(np.searchsorted(heights, paid, side="right") - 1, 0)
        return np.asarray(starts[at] + (paid - heights[at]) / self.slopes[self.slopes > 0][at])

    def capped(self, most: float) -> "Payout":
        """Return the payout with a cap on it."""
        if self(np.array(np.inf)) <= most:
            return self
        end = float(self.largest_claim(np.array(most)))
        below = self.knots < end
        return Payout(np.append(self.knots[below], end), np.append(self.slopes[below], 0.0))

    def of(self, claim: Claim) -> Claim:
        """Return the law of the payout on a claim."""
        if isinstance(claim, Atoms):
            # Subtracting an attachment leaves rounding error, which would hide a common step.
            decimals = 14 - int(np.ceil(np.log10(claim.top or 1.0)))
            return Atoms(claim.label, np.round(self(claim.values), decimals), claim.weights)
        assert isinstance(claim, Continuous)
        rising = np.flatnonzero(self.slopes)
        if not len(rising):
            return Atoms(claim.label, np.zeros(1), np.ones(1))
        if np.all(self.slopes[rising[0] : rising[-1] + 1] == self.slopes[rising[0]]):
            slope = float(self.slopes[rising[0]])
            attachment = slope * float(self.knots[rising[0]])
            limit = slope * float(self._widths[rising].sum())
            return Continuous(claim.label, claim.law, slope, attachment, limit)
        return Continuous(claim.label, _PaidLaw(claim, self), 1.0, 0.0, np.inf)


class _PaidLaw:
    """The survival function of a payout that is not one layer."""

    def __init__(self, claim: Continuous, payout: Payout) -> None:
        self._claim = claim
        self._payout = payout
        self._top = float(payout(np.array(claim.top)))
        self.tolerance = getattr(claim.law, "tolerance", TOLERANCE)
        finite = np.isfinite(claim.moments)
        self.tail_index = np.inf if finite.all() else finite.sum() + 1.0

    def support(self) -> tuple[float, float]:
        return 0.0, self._top

    def sf(self, paid: FloatArray) -> FloatArray:
        return np.where(paid < self._top, self._claim.sf(self._payout.largest_claim(paid)), 0.0)
