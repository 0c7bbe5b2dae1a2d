"""The ages and years that a Whittaker-Henderson fit covers, and the effects laid over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from scipy import sparse

from glmact.core.data import numbers
from glmact.core.errors import GlmactError, listing
from glmact.core.types import FloatArray, IntArray, Matrix
from glmact.graduation.adaptive import Stretch
from glmact.graduation.experience import Experience
from glmact.graduation.grid import Grid, Placement
from glmact.graduation.shocks import severity

MAX_CELLS = 40_000
MAX_SIDE = 2_000
#: Where childhood's steep fall, the accident hump and young adulthood end.
STAGES = (5, 25, 40)
#: The fewest differences from which a stage's own smoothing is estimated.
_LEAST_DIFFERENCES = 3


class Lattice:
    """Evenly spaced ``points`` along each of the formula's ``axes``; age is number ``along``."""

    def __init__(self, data: Experience, axes: list[str], orders: list[int]) -> None:
        self.axes = axes
        self.orders = orders
        self.along = axes.index(data.age)
        self.has_bands = data.bands is not None
        self.points = []
        self._band_width = 1.0
        for name, order in zip(axes, orders, strict=True):
            values = numbers(data.table, name, "part of the formula")
            if name == data.age and data.bands is not None:
                self.points.append(np.arange(data.age_range[0], np.ceil(values.max()) + 1))
                self._band_width = float(np.median(np.diff(data.bands.first)))
            else:
                self.points.append(_even_points(name, values, order))
        self.shape = [len(points) for points in self.points]
        if prod(self.shape) > MAX_CELLS:
            raise GlmactError(
                f"The grid has {prod(self.shape):,} cells; the limit is {MAX_CELLS:,}."
            )

    @property
    def ages(self) -> FloatArray:
        return self.points[self.along]

    def grid(self, infancy: bool) -> Grid:
        """Return the grid, with age 0 left out of the differences in age if ``infancy``."""
        weights = [np.ones(n - order) for n, order in zip(self.shape, self.orders, strict=True)]
        # With bands, the smoothing is as if of differences from band to band.
        weights[self.along] *= self._band_width ** (2 * self.orders[self.along] - 1)
        if infancy:
            weights[self.along][0] = 0
        return Grid(self.shape, self.orders, weights)

    def stretches(self, grid: Grid, by_stage: bool) -> list[Stretch]:
        """Return a stretch for each direction, or ``by_stage`` for each stage of life."""
        found = []
        for along, name in enumerate(self.axes):
            left = grid.weights[along] > 0
            first = self.points[along][0]
            for end in STAGES if by_stage and along == self.along else ():
                younger = left & (self.ages[: len(left)] < end)
                least = _LEAST_DIFFERENCES * self._band_width
                if younger.sum() >= least and (left & ~younger).sum() >= least:
                    found.append(Stretch(f"{name} {first:g} to {end - 1}", along, younger))
                    left = left & ~younger
                    first = end
            is_whole = first == self.points[along][0]
            found.append(Stretch(name if is_whole else f"{name} from {first:g}", along, left))
        return found

    def steps(self, table: pd.DataFrame) -> tuple[IntArray, FloatArray]:
        """Return each row's steps from the corner in each direction, and any part-step in age."""
        found = []
        share = np.zeros(len(table))
        for along, (name, points) in enumerate(zip(self.axes, self.points, strict=True)):
            values = numbers(table, name, "part of the formula")
            step = points[1] - points[0]
            at = (values - points[0]) / step
            if along == self.along and self.has_bands:
                share = at % 1
                at = np.floor(at)
            if (off := ~(np.abs(at - np.round(at)) < 1e-6)).any():
                raise GlmactError(
                    f"Whittaker gives rates only on its grid, where {name} runs from {points[0]:g} "
                    f"in steps of {step:g}, and not at {listing(np.unique(values[off]))}. "
                    "Graduation and MortalityLaw give rates at any age."
                )
            found.append(np.clip(np.round(at), -1e9, 1e9).astype(np.intp))
        return np.column_stack(found), share

    def place(self, grid: Grid, steps: IntArray, share: FloatArray) -> Placement:
        """Return where rows fall on this grid, or on one that extends it."""
        return Placement(grid.places[tuple(steps.T)], share, grid.stride(self.along), grid.size)


def _even_points(name: str, values: FloatArray, order: int) -> FloatArray:
    """Return the coarsest even grid that holds the values."""
    found = np.unique(values)
    if len(found) <= order:
        raise GlmactError(
            f"Differences of order {order} need at least {order + 1} values of {name}, and the "
            f"data have {len(found)}. Lower the order, or leave {name} out."
        )
    gaps = np.diff(found)
    step = float(np.gcd.reduce(gaps.astype(np.int64)) if np.all(gaps % 1 == 0) else gaps.min())
    at = (found - found[0]) / step
    if at[-1] >= MAX_SIDE or np.abs(at - np.round(at)).max() > 1e-7:
        raise GlmactError(
            f"{name} does not lie on an even grid of at most {MAX_SIDE:,} points. Round it to "
            "whole years, or make cells of individual records with exposure_by_age."
        )
    return np.asarray(found[0] + step * np.arange(round(at[-1]) + 1))


@dataclass(frozen=True, eq=False)
class Effects:
    """Independent effects on a surface: of each year of birth, or of each calendar year."""

    kind: str
    age: str
    year: str
    levels: pd.Index

    @classmethod
    def of(cls, kind: str, table: pd.DataFrame, age: str, year: str) -> "Effects":
        keys = cls(kind, age, year, pd.Index([])).read(table)[0]
        return cls(kind, age, year, pd.Index(np.unique(keys), name=kind))

    def read(self, table: pd.DataFrame) -> tuple[IntArray, FloatArray]:
        """Return each row's level, and its loading on that level's effect."""
        ages = table[self.age].to_numpy(dtype=float)
        years = table[self.year].to_numpy(dtype=float)
        if self.kind == "cohort":
            return np.round(years - ages).astype(np.intp), np.ones(len(table))
        return np.round(years).astype(np.intp), severity(ages)

    def designs(self, table: pd.DataFrame) -> tuple[Matrix, Matrix]:
        """Return the rows' designs for the fitted levels, and for the levels that are new."""
        keys, loadings = self.read(table)
        levels = self.levels.append(pd.Index(np.setdiff1d(keys, self.levels)))
        entries = loadings, (np.arange(len(table)), levels.get_indexer(keys))
        whole = sparse.csc_array(entries, shape=(len(table), len(levels)))
        return whole[:, : len(self.levels)], whole[:, len(self.levels) :]


def effects_design(effects: Sequence[Effects], table: pd.DataFrame) -> Matrix | None:
    """Return the rows' design for all the fitted effects, if there are any."""
    if not effects:
        return None
    return sparse.csr_array(sparse.hstack([one.designs(table)[0] for one in effects]))
