"""Policies whose claims differ only in scale, gathered into a bounded number of risks."""

from functools import cached_property
from typing import Any

import numpy as np

from glmact.aggregate.totals.claims import Claim, Lattice, as_claim
from glmact.core.types import FloatArray, IntArray

MAX_BANDS = 100
_NARROWEST = 0.02


class Bands:
    """The claim of each band of policies.

    Up to `MAX_BANDS` distinct scales are kept exactly. More are put in narrow geometric bands,
    each at the mean scale of its expected claims, so that the expected loss does not change.
    """

    def __init__(
        self,
        scale: FloatArray,
        expected: FloatArray,
        severity: Any,
        attachment: float,
        limit: float | None,
    ) -> None:
        self.codes: IntArray
        centres, self.codes = np.unique(scale, return_inverse=True)
        self.terms: dict[str, str] = {}
        if len(centres) > MAX_BANDS:
            logs = np.log(scale / centres[0])
            width = max(_NARROWEST, logs.max() / (MAX_BANDS - 1))
            self.codes = np.unique(np.floor(logs / width), return_inverse=True)[1]
            weights = expected + 1e-300
            centres = np.bincount(self.codes, weights * scale) / np.bincount(self.codes, weights)
            change = (weights @ centres[self.codes] ** 2) / (weights @ scale**2) - 1
            self.terms["Claim scales"] = (
                f"in {len(centres)} bands, each {np.expm1(width):.1%} wide, which keeps their "
                f"mean and changes their mean square by {change:.3%}"
            )
        self.claims = [as_claim(severity, None, attachment, limit, one) for one in centres]
        self._known: dict[object, Any] = {}

    def remembered(self, band: int, method: str, *arguments: Any) -> Any:
        """Call a method of a band's claim, once for all the mixtures that hold it."""
        key = (band, method, *(np.asarray(one).tobytes() for one in arguments))
        if key not in self._known:
            self._known[key] = getattr(self.claims[band], method)(*arguments)
        return self._known[key]


class Mixture(Claim):
    """A claim that falls in one of several bands."""

    def __init__(self, bands: Bands, shares: FloatArray) -> None:
        self.bands = bands
        self.label = bands.claims[0].label
        self.shares = {int(at): float(shares[at] / shares.sum()) for at in np.flatnonzero(shares)}
        self.top = max(bands.claims[at].top for at in self.shares)

    def _mix(self, method: str, points: FloatArray) -> Any:
        return sum(s * self.bands.remembered(at, method, points) for at, s in self.shares.items())

    @cached_property
    def moments(self) -> Any:  # type: ignore[override]
        return sum(share * self.bands.claims[at].moments for at, share in self.shares.items())

    def sf(self, x: FloatArray) -> Any:
        return self._mix("sf", x)

    def areas(self, edges: FloatArray) -> Any:
        return self._mix("areas", edges)

    def lattice(self, step: float, size: int, rule: str) -> Lattice:
        # Lengths are powers of two, so that mixtures share their bands' work.
        size = 2 ** (size - 1).bit_length()
        pmf = np.zeros(size)
        tail = 0.0
        moments = np.zeros(3)
        for at, share in self.shares.items():
            part = self.bands.remembered(at, "lattice", step, size, rule)
            pmf[: len(part.pmf)] += share * part.pmf
            tail = tail + share * part.tail
            moments = moments + share * part.moments
        return Lattice(pmf[: np.flatnonzero(pmf).max(initial=0) + 1], tail, moments)
