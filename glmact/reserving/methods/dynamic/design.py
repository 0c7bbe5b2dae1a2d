"""The dynamic model as a linear mixed model, about a current estimate of each origin's size.

The increment of origin i in development period j, which falls in calendar period k, is

    exposure[i] * exp(level[i]) * (pattern[j] + speed[i] * shift[j] + calendar[k] * size[j] + noise)

``size`` is a smooth, positive profile of the absolute increments, and ``shift`` is how that
profile changes when claims age faster. Only the level is not linear.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize
from statsmodels.genmod.families import Poisson

from glmact.core.solver import irls
from glmact.core.types import BoolArray, FloatArray, IntArray

#: The prior standard deviation of the level's slope in log exposure, over the level's own.
_ELASTICITY = 2.0
_SMOOTHING = 1e-3
_FLOOR = 1e-3
#: The least noise of a cell over its size, which keeps a perfectly regular triangle computable.
_LEAST_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class Cells:
    """A triangle as the model sees it.

    ``increments`` is NaN where nothing is to be fitted, and ``exposure`` is positive. ``ages`` and
    ``period``, the length of a development period, are in years.
    """

    increments: FloatArray
    future: BoolArray
    exposure: FloatArray
    steps: int
    period: float
    ages: FloatArray

    @cached_property
    def observed(self) -> BoolArray:
        return np.asarray(~np.isnan(self.increments))

    @cached_property
    def diagonals(self) -> IntArray:
        rows, columns = np.indices(self.future.shape)
        return np.asarray(self.steps * rows + columns)

    @cached_property
    def paths(self) -> dict[str, FloatArray]:
        """Turn independent unit shocks into each effect's path, centred on the observed cells."""
        origins = len(self.exposure)
        count = int(self.diagonals.max()) + 1
        years = self.steps * self.period
        walk = np.sqrt(years) * np.tri(origins, k=-1)[:, :-1]
        trend = years * np.arange(origins)[:, None]
        index = np.sqrt(self.period) * np.tri(count, k=-1)[:, :-1]
        # Premium also moves with rates and reinsurance, so claims need not follow it one for one.
        level = np.c_[walk, _ELASTICITY * np.log(self.exposure)]
        rows = np.nonzero(self.observed)[0]
        paths = {"level": level, "speed": walk, "drift": trend}
        centred = {name: path - path[rows].mean(axis=0) for name, path in paths.items()}
        return centred | {"calendar": index - index[self.diagonals[self.observed]].mean(axis=0)}


def size_profile(cells: Cells, volume: FloatArray) -> FloatArray:
    """Return each development period's typical absolute increment for a unit of volume.

    It is a Poisson smoothing spline in the root of age, held a little above zero so that a tail
    in which nothing has yet been paid is not taken to be certain.
    """
    amounts = np.nansum(np.abs(cells.increments), axis=0)
    weights = volume @ cells.observed
    rate = amounts.sum() / weights.sum()
    count = len(amounts)
    weights = weights / weights.sum()
    amounts = amounts / amounts.sum() + _FLOOR * weights
    spacing = np.diff(3 * np.sqrt(cells.ages / cells.ages[-1]))
    bends = np.diff(np.diff(np.eye(count), axis=0) / spacing[:, None], axis=0)
    bends[:1] *= 0.3  # the first period is often unlike the rest
    penalty = _SMOOTHING * count * bends.T @ bends
    rates = amounts / weights
    start = np.log(rates + 0.01)
    smooth = irls(
        np.eye(count),
        rates,
        Poisson(),
        weights=weights,
        penalty=penalty,
        start=start,
        tolerance=1e-6,
    )
    return np.asarray(rate * smooth.mean)


def lump_size(cells: Cells, volume: FloatArray) -> float:
    """Return the size of payment that explains the cells in which nothing was paid.

    If payments come in lumps, a cell is empty with probability ``exp(-mean / lump)``. Only periods
    with both empty and other cells tell, since a period may have no payments by its nature.
    """
    amounts = np.abs(cells.increments)
    means = np.outer(volume, np.nansum(amounts, axis=0) / (volume @ cells.observed))
    telling = cells.observed & (means > 0)
    empty = means[telling & (amounts == 0)].sum()
    paid = means[telling & (amounts > 0)]
    if not empty:
        return 0.0

    def score(log_lump: float) -> float:
        return float(np.sum(paid / np.expm1(np.minimum(paid / np.exp(log_lump), 500))) - empty)

    low = np.log(paid.min() / 600)
    high = np.log(2 * (paid.sum() + empty))
    return float(np.exp(optimize.brentq(score, low, high, xtol=1e-6))) if score(low) < 0 else 0.0


def speed_shift(cells: Cells, size: FloatArray) -> FloatArray:
    """Return the change in each period's share per unit of log speed.

    If a share F(t) is paid by age t, a faster clock pays F(t * exp(speed)), which to first order
    is speed * t * F'(t) more.
    """
    following = np.r_[size[1:], size[-1] * min(size[-1] / size[-2], 1.0)]
    return np.diff(cells.ages / cells.period * np.sqrt(size * following), prepend=0.0)


@dataclass(frozen=True, eq=False)
class Design:
    """The model made linear about ``level``, at which the shares were estimated as ``shares``.

    ``volume`` is each origin's size in money at that level, and ``size`` sums to one. The columns
    are the pattern, which has a flat prior, and then the unit shocks of each effect.
    """

    cells: Cells
    volume: FloatArray
    size: FloatArray
    level: FloatArray
    shares: FloatArray

    @cached_property
    def blocks(self) -> IntArray:
        """For each column, 0 for the pattern or the effect's place counted from 1."""
        widths = [len(self.size), *(path.shape[1] for path in self.cells.paths.values())]
        return np.repeat(np.arange(len(widths)), widths)

    def matrix(self, where: BoolArray) -> FloatArray:
        """Return the rows for some cells, in shares of their origins' volumes."""
        (row, col) = np.nonzero(where)
        paths = self.cells.paths
        size = self.size[col, None]
        shift = speed_shift(self.cells, self.size)[col, None]
        return np.hstack(
            [
                size * np.eye(len(self.size))[col],
                self.shares[where][:, None] * paths["level"][row],
                shift * paths["speed"][row],
                shift * paths["drift"][row],
                size * paths["calendar"][self.cells.diagonals[where]],
            ]
        )

    @cached_property
    def offset(self) -> FloatArray:
        """What a cell's share has besides its row of the matrix."""
        return -self.shares * self.level[:, None]

    @cached_property
    def lump(self) -> float:
        return lump_size(self.cells, self.volume)

    def noise_terms(self, where: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return some cells' log sizes relative to a tenth, variance multipliers and floors.

        The floor is the variance of a Poisson number of exponential lumps. Without it, a stray
        payment among empty cells would be read as a huge level.
        """
        row, col = np.nonzero(where)
        size = self.size[col]
        volume = self.volume[row]
        multipliers = self.volume[self.cells.observed.any(axis=1)].mean() / volume
        floors = multipliers * (_LEAST_NOISE * size) ** 2 + 2 * self.lump * size / volume
        return np.log(10 * size), multipliers, floors


def linearise(cells: Cells, level: FloatArray, amounts: FloatArray | None = None) -> Design:
    """Return the design at ``level``, given the expected amounts there or a first guess at them."""
    volume = cells.exposure * np.exp(level)
    size = size_profile(cells, volume)
    volume = volume * size.sum()
    size = size / size.sum()
    if amounts is None:
        amounts = np.outer(volume, np.nansum(cells.increments, axis=0) / (volume @ cells.observed))
    return Design(cells, volume, size, level, amounts / volume[:, None])


def first_level(cells: Cells) -> FloatArray:
    """Guess each origin's level from its absolute increments, with a little credibility to 0."""
    size = size_profile(cells, cells.exposure)
    seen = np.nansum(np.abs(cells.increments), axis=1) / (cells.exposure * size.sum())
    return np.asarray(np.log((seen + 0.1) / (cells.observed @ size / size.sum() + 0.1)))
