"""The sizes of single claims, by development period, by origin or by cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.errors import GlmactError, silenced
from glmact.core.simulation import signed_gamma
from glmact.core.types import FloatArray, IntArray

#: In one cell, over all the draws of a chunk.
_EXACT_CLAIMS = 1_000_000


def _law(size: Any) -> Any:
    if hasattr(size, "rvs"):
        if getattr(size, "numargs", 0):
            raise GlmactError("Give the law of the sizes its parameters, as in stats.gamma(2).")
        law = size
    else:
        try:
            values, counts = np.unique(np.asarray(size, dtype=float), return_counts=True)
        except (TypeError, ValueError):
            values = np.empty(0)
            counts = np.empty(0, dtype=np.intp)
        if not (len(values) and np.isfinite(values).all() and np.ndim(size) < 2):
            raise GlmactError(
                "sizes takes a number, a list of claim amounts, a scipy.stats law, or a dict of "
                "those."
            )
        law = stats.rv_discrete(values=(values, counts / counts.sum()))
    if law.support()[0] < 0:
        raise GlmactError("Claim sizes cannot be negative.")
    return law


def _moments(law: Any) -> list[float]:
    """Return the first three moments about zero; NaN for one that does not exist."""
    if hasattr(law, "xk"):
        return [float(law.pk @ (1.0 * law.xk) ** order) for order in (1, 2, 3)]
    with np.errstate(all="ignore"), silenced():
        # Not law.moment(), which integrates a divergent moment to a finite number.
        mean, variance, skew = (x if np.isfinite(x) else np.nan for x in law.stats("mvs"))
        return [mean, variance + mean**2, skew * variance**1.5 + 3 * mean * variance + mean**3]


def _keys(sizes: Mapping[Any, Any], by: str, origins: pd.Index, width: int) -> list[Any]:
    """Return each cell's key. Labels are compared as text, so that "2020Q1" names a period."""
    known = {tuple(map(str, key)) if isinstance(key, tuple) else str(key): key for key in sizes}
    found = []
    for origin in map(str, origins):
        for dev in map(str, range(1, width + 1)):
            key, name = {
                "dev": (dev, f"dev {dev}"),
                "origin": (origin, f"origin {origin}"),
                "cell": ((origin, dev), f"origin {origin} dev {dev}"),
            }[by]
            if key not in known:
                raise GlmactError(
                    f"sizes has nothing for {name}. Add it, or say what the keys are with "
                    "sizes_by='dev', 'origin' or 'cell'."
                )
            found.append(known[key])
    return found


class Sizes:
    """The ``laws``; each cell's ``place`` among them, and its first three ``moments`` about 0."""

    def __init__(self, sizes: Any, by: str, origins: pd.Index, width: int) -> None:
        given = [sizes] * (len(origins) * width)
        if isinstance(sizes, Mapping):
            given = [sizes[key] for key in _keys(sizes, by, origins, width)]
        elif by != "dev":
            raise GlmactError(f"sizes_by={by!r} needs sizes as a dict.")
        place, distinct = pd.factorize(np.array([id(size) for size in given]))
        by_id = {id(size): size for size in given}
        self.laws = [_law(by_id[key]) for key in distinct]
        self.place: IntArray = place.reshape(len(origins), width)
        self._moments: FloatArray = np.array([_moments(law) for law in self.laws]).T
        if not np.all(self._moments[:2] > 0):
            raise GlmactError("Claim sizes need a positive mean and a finite variance. Cap them.")
        self.moments: FloatArray = self._moments[:, self.place]

    @property
    def constant(self) -> bool:
        """Whether each cell's claims all have one size."""
        mean, second = self._moments[:2]
        return bool(np.all(second - mean**2 <= 1e-14 * second))

    @property
    def unit(self) -> float:
        """An amount of which every size is a multiple; 0 if none is known."""
        if self.constant and np.ptp(self._moments[0]) == 0:
            return float(self._moments[0, 0])
        if not all(hasattr(law, "xk") for law in self.laws):
            return 0.0
        values = np.concatenate([law.xk for law in self.laws])
        whole = np.all(values == np.round(values)) and values.max() < 2**53
        return float(np.gcd.reduce(values.astype(np.int64))) if whole else 0.0

    def total(self, rng: np.random.Generator, counts: FloatArray, place: int) -> FloatArray:
        """Return sums of so many claims; of very many, gamma variates with their moments."""
        mean, second = self._moments[:2, place]
        variance = max(second - mean**2, 0.0)
        if variance <= 1e-14 * second:
            return np.asarray(counts * mean)
        if counts.sum() > _EXACT_CLAIMS:
            return signed_gamma(rng, counts * mean, counts * variance)
        owner = np.repeat(np.arange(len(counts)), counts.astype(int))
        law = self.laws[place]
        drawn = (
            rng.choice(law.xk, len(owner), p=law.pk)
            if hasattr(law, "xk")
            else law.rvs(size=len(owner), random_state=rng)
        )
        return np.bincount(owner, drawn, len(counts)).astype(float)
