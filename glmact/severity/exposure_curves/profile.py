"""The size of a claim that a risk profile and its exposure curves imply."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glmact.core.checks import as_numbers, unwrap
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray
from glmact.severity.exposure_curves.mbbefd import ExposureLaw

#: A curve with more sizes than this has them merged, in bands that keep the expected loss.
_MOST_SIZES = 300


def _merged(sizes: FloatArray, claims: FloatArray) -> tuple[FloatArray, FloatArray]:
    distinct, codes = np.unique(sizes, return_inverse=True)
    if len(distinct) <= _MOST_SIZES:
        return distinct, np.bincount(codes, claims).astype(float)
    logs = np.log(sizes / distinct[0])
    codes = np.unique(np.floor(logs / logs.max() * _MOST_SIZES), return_inverse=True)[1]
    totals = np.bincount(codes, claims).astype(float)
    return np.bincount(codes, claims * sizes) / totals, totals


class ProfileLoss:
    """A loss from any band of a risk profile, each band in proportion to its number of claims.

    Attributes
    ----------
    claims : float
        The expected number of losses, of every size, for the profile's premium.
    """

    def __init__(
        self, curves: Sequence[ExposureLaw], codes: IntArray, sizes: FloatArray, losses: FloatArray
    ) -> None:
        self.label = f"a risk profile of {len(sizes):,} bands"
        self._bands: list[tuple[ExposureLaw, float, float]] = []
        for code, curve in enumerate(curves):
            own = (codes == code) & (losses > 0)
            merged = _merged(sizes[own], losses[own] / (sizes[own] * curve.mean()))
            self._bands += [(curve, size, claims) for size, claims in zip(*merged, strict=True)]
        self.claims = float(sum(claims for _, _, claims in self._bands))
        if not self.claims:
            raise GlmactError("The risk profile has no expected loss.")

    def _mix(self, by_band: Callable[[ExposureLaw, float], Any]) -> Any:
        total = sum(claims * by_band(curve, size) for curve, size, claims in self._bands)
        return unwrap(total / self.claims)

    def sf(self, x: Any) -> Any:
        """Return the chance that a loss exceeds ``x``."""
        x = as_numbers("x", x)
        return self._mix(lambda curve, size: curve.sf(x / size))

    def limited_mean(self, limit: Any) -> Any:
        """Return the limited expected value, E[min(loss, limit)]."""
        limit = as_numbers("limit", limit, 0)
        return self._mix(lambda curve, size: size * curve.limited_mean(limit / size))

    def support(self) -> tuple[float, float]:
        """Return the least and the greatest possible loss."""
        return 0.0, max(size * curve.support()[1] for curve, size, _ in self._bands)
