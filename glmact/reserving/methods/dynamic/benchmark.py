"""Pooling the development patterns of like triangles."""

from collections.abc import Sequence

import numpy as np

from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.cells import Benchmark, Cells
from glmact.reserving.methods.dynamic.profiles import average_rates, first_level, smooth_rates

#: How far the true shares of like triangles differ, which caps the weight of the largest.
_BETWEEN = 0.2
_ROUNDS = 50


class Pool:
    """The shares by development period of triangles with the same ages and kinds of amount.

    A triangle's share of a period has Bühlmann's weight: nearly 1 if it rests on many steady
    cells, and less if on few or erratic ones.
    """

    def __init__(self, members: Sequence[Cells]) -> None:
        self._ages = max((cells.ages for cells in members), key=len)
        shape = (len(members), len(self._ages))
        kinds = list(members[0].amounts)
        self._weights = {kind: np.zeros(shape) for kind in kinds}
        self._signed = {kind: np.zeros(shape) for kind in kinds}
        absolute = {kind: np.zeros(shape) for kind in kinds}
        for at, cells in enumerate(members):
            volume = cells.exposure * np.exp(first_level(cells))
            within = _scatter(cells.amounts["paid"], volume) ** 2
            for kind, grid in cells.amounts.items():
                place = np.s_[at, : grid.shape[1]]
                counts = (~np.isnan(grid)).sum(axis=0)
                self._weights[kind][place] = counts / (counts + within / _BETWEEN**2)
                self._signed[kind][place] = average_rates(grid, volume)
                absolute[kind][place] = average_rates(np.abs(grid), volume)
        scales = _scales(absolute["paid"], self._weights["paid"])[:, None]
        self._signed = {kind: rates / scales for kind, rates in self._signed.items()}
        self._sizes = {
            kind: smooth_rates(
                (weights * absolute[kind] / scales).sum(axis=0), weights.sum(axis=0), self._ages
            )
            for kind, weights in self._weights.items()
        }

    def benchmark(self, without: int | None = None) -> Benchmark | None:
        """Return the pooled pattern; a member's own leaves it out, lest its data count twice."""
        others = np.arange(len(self._weights["paid"])) != without
        if not others.any():
            return None
        width = np.count_nonzero(self._weights["paid"][others].sum(axis=0))
        patterns: dict[str, FloatArray] = {
            kind: np.average(rates[others, :width], 0, self._weights[kind][others, :width])
            for kind, rates in self._signed.items()
            if kind != "incurred"
        }
        return Benchmark(self._ages, patterns, self._sizes, int(others.sum()))


def _scatter(increments: FloatArray, volume: FloatArray) -> float:
    """Return a cell's typical distance from its period's average, over its size."""
    errors = increments - np.outer(volume, average_rates(increments, volume))
    known = ~np.isnan(increments)
    freedom = known.sum() - known.any(axis=0).sum() - known.any(axis=1).sum() + 1
    scatter = np.nansum(np.abs(errors)) / np.nansum(np.abs(increments))
    return float(max(scatter * np.sqrt(known.sum() / max(freedom, 1)), 1e-6))


def _scales(rates: FloatArray, weights: FloatArray) -> FloatArray:
    """Return what each triangle would pay over all the periods, some of which it may lack."""
    scales = rates.sum(axis=1)
    for _ in range(_ROUNDS):
        shares = np.average(rates / scales[:, None], axis=0, weights=weights)
        scales = rates.sum(axis=1) * shares.sum() / np.maximum((weights > 0) @ shares, 1e-12)
    return np.asarray(scales)
