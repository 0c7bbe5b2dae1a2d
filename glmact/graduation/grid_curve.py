"""A Whittaker-Henderson fit's rates and their errors, on its grid and beyond."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod.families import links

from glmact.core.errors import GlmactError
from glmact.core.types import BoolArray, FloatArray, Matrix
from glmact.graduation.curve import Curve
from glmact.graduation.experience import OLDEST, Experience
from glmact.graduation.extension import Extension
from glmact.graduation.grid import Placement
from glmact.graduation.lattice import MAX_SIDE, Effects, Lattice, effects_design
from glmact.graduation.smoothing import Smooth

#: How many steps a surface extends beyond the data: in age, and forwards in its other direction.
AGE_REACH = 70
FORWARD_REACH = 60
_BATCH = 200


class GridCurve(Curve):
    """``effects`` pairs each set of effects with its precision at unit scale."""

    def __init__(
        self,
        data: Experience,
        lattice: Lattice,
        fit: Smooth,
        effects: Sequence[tuple[Effects, float]],
        scale: float,
    ) -> None:
        super().__init__(data, links.Log())
        self.lattice = lattice
        self.fit = fit
        self.effects = list(effects)
        self.scale = scale
        ages = lattice.ages
        count = len(lattice.axes)
        self.step = float(ages[1] - ages[0])
        most = AGE_REACH if count == 2 else MAX_SIDE
        self.before = np.zeros(count, np.intp)
        self.after = np.full(count, FORWARD_REACH)
        self.before[lattice.along] = min(ages[0] // self.step, most)
        self.after[lattice.along] = min((OLDEST + 1 - ages[-1]) // self.step, most)

    @cached_property
    def extension(self) -> Extension:
        return Extension(self.fit, self.before, self.after)

    def _locate(self, table: pd.DataFrame) -> tuple[Placement, bool]:
        """Return where the rows fall, and whether that is on the extended grid."""
        lattice = self.lattice
        steps, share = lattice.steps(table)
        furthest = steps.copy()
        furthest[:, lattice.along] += share > 0
        if np.all((steps >= 0) & (furthest < lattice.shape)):
            return lattice.place(self.fit.grid, steps, share), False
        for at, (name, points) in enumerate(zip(lattice.axes, lattice.points, strict=True)):
            ends = np.array([-self.before[at], len(points) - 1 + self.after[at]])
            if steps[:, at].min() < ends[0] or furthest[:, at].max() > ends[1]:
                low, high = points[0] + ends * (points[1] - points[0])
                raise GlmactError(f"The smoothing extends to {name} {low:g} to {high:g} only.")
        return lattice.place(self.extension.grid, steps + self.before, share), True

    def _effects(self, table: pd.DataFrame) -> Matrix:
        design = effects_design([one for one, _ in self.effects], table)
        return sparse.csr_array((len(table), 0)) if design is None else design

    def smooth_part(self, table: pd.DataFrame) -> FloatArray:
        placement, beyond = self._locate(table)
        fitted = self.fit.solution.params[: self.fit.grid.size]
        return np.asarray(placement.matrix @ (self.extension.values if beyond else fitted))

    def linear(self, table: pd.DataFrame) -> FloatArray:
        effects = self._effects(table) @ self.fit.solution.params[self.fit.grid.size :]
        return np.asarray(self.smooth_part(table) + effects)

    def doubts(self, table: pd.DataFrame, mu: FloatArray) -> list[str]:
        found = super().doubts(table, mu)
        if self.effects:
            year = self.effects[0][0].year
            if (table[year] > (last := self.experience.cells[year].max())).any():
                found.append(
                    f"After {last:g} the surface is only continued, and its band is too narrow for "
                    "a forecast. Use MortalityProjection."
                )
        return found

    def _whitened(self, table: pd.DataFrame, combinations: Matrix) -> FloatArray:
        """Return the loadings of combinations of the rows (a column each) on independent errors."""
        placement, beyond = self._locate(table)
        cells = (placement.matrix.T @ combinations).toarray()
        parts = []
        if beyond:
            cells, further = self.extension.pull_back(cells)
            parts.append(further)
        whole = np.vstack([cells, (self._effects(table).T @ combinations).toarray()])
        parts += [self.fit.factor.band.whiten(cells), self.fit.factor.border_root.T @ whole]
        for effects, precision in self.effects:
            parts.append((effects.designs(table)[1].T @ combinations).toarray() / precision**0.5)
        return np.asarray(np.sqrt(self.scale) * np.vstack(parts))

    def _design(self, table: pd.DataFrame, placement: Placement) -> Matrix:
        return sparse.csr_array(sparse.hstack([placement.matrix, self._effects(table)]))

    def _is_fitted(self, table: pd.DataFrame) -> BoolArray:
        """Mark the rows that lie on the grid, and have no effect that was not estimated."""
        steps, share = self.lattice.steps(table)
        found = np.all(steps >= 0, axis=1)
        steps[:, self.lattice.along] += share > 0
        found &= np.all(steps < self.lattice.shape, axis=1)
        for effects, _ in self.effects:
            found &= np.isin(effects.read(table)[0], effects.levels)
        return np.asarray(found)

    def variance(self, table: pd.DataFrame, loadings: FloatArray | None = None) -> FloatArray:
        if loadings is not None:
            return self._variances(table, sparse.csc_array(loadings.T))
        found = np.empty(len(table))
        is_fitted = self._is_fitted(table)
        rows = table[is_fitted]
        placement = self._locate(rows)[0]
        found[is_fitted] = self.scale * self.fit.variances(placement, self._design(rows, placement))
        rest = table[~is_fitted]
        if len(rest):
            found[~is_fitted] = self._variances(rest, sparse.eye_array(len(rest), format="csc"))
        return found

    def _variances(self, table: pd.DataFrame, combinations: Matrix) -> FloatArray:
        starts = range(0, combinations.shape[1], _BATCH)
        parts = (self._whitened(table, combinations[:, at : at + _BATCH]) for at in starts)
        return np.concatenate([np.square(part).sum(axis=0) for part in parts])

    def covariance(self, table: pd.DataFrame, columns: FloatArray) -> FloatArray:
        if self._is_fitted(table).all():
            design = self._design(table, self._locate(table)[0])
            return np.asarray(self.scale * (design @ self.fit.factor.solve(design.T @ columns)))
        root = self._whitened(table, sparse.eye_array(len(table), format="csc"))
        return np.asarray(root.T @ (root @ columns))
