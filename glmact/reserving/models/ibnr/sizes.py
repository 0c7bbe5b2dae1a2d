"""The sizes of single claims, by development period."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from glmact.core.errors import GlmactError
from glmact.core.simulation import signed_gamma
from glmact.core.types import FloatArray

_EXACT_CLAIMS = 2_000_000


def _law(size: Any) -> Any:
    if hasattr(size, "rvs"):
        law = size
    else:
        try:
            values, counts = np.unique(np.asarray(size, dtype=float), return_counts=True)
        except (TypeError, ValueError):
            values, counts = np.empty(0), np.empty(0, dtype=np.intp)
        if not (len(values) and np.isfinite(values).all()):
            raise GlmactError(
                "sizes takes a number, claim amounts or a scipy.stats law, or a dict by dev."
            )
        law = stats.rv_discrete(values=(values, counts / counts.sum()))
    if law.support()[0] < 0:
        raise GlmactError("Claim sizes cannot be negative.")
    return law


class Sizes:
    """A law for each period; ``moments`` holds their first three about zero."""

    def __init__(self, sizes: Any, width: int) -> None:
        if isinstance(sizes, Mapping):
            if lacking := [dev for dev in range(1, width + 1) if dev not in sizes]:
                raise GlmactError(f"sizes has nothing for dev {lacking[0]}.")
            self.laws = [_law(sizes[dev]) for dev in range(1, width + 1)]
        else:
            self.laws = [_law(sizes)] * width
        with np.errstate(all="ignore"):
            found = {id(law): [law.moment(order) for order in (1, 2, 3)] for law in set(self.laws)}
        self.moments: FloatArray = np.array([found[id(law)] for law in self.laws], dtype=float).T
        if not np.all(np.isfinite(self.moments[:2]) & (self.moments[:2] > 0)):
            raise GlmactError("Claim sizes need a positive mean and a finite variance. Cap them.")

    def total(self, rng: np.random.Generator, counts: FloatArray, dev: int) -> FloatArray:
        """Return sums of so many claims; of very many, gamma variates with their moments."""
        mean, second = self.moments[:2, dev]
        variance = max(second - mean**2, 0.0)
        if counts.sum() > _EXACT_CLAIMS or variance <= 1e-14 * second:
            return signed_gamma(rng, counts * mean, counts * variance)
        owner, law = np.repeat(np.arange(counts.size), counts.ravel().astype(int)), self.laws[dev]
        drawn = (
            rng.choice(law.xk, len(owner), p=law.pk)
            if hasattr(law, "xk")
            else law.rvs(size=len(owner), random_state=rng)
        )
        return np.bincount(owner, drawn, counts.size).reshape(counts.shape).astype(float)
