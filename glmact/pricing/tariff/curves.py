"""Candidate terms that are splines: a curve, a surface, or a curve for each level."""

from functools import cached_property

import numpy as np
import pandas as pd

from glmact.core.errors import ConvergenceError
from glmact.core.expression import Expression
from glmact.core.smooth_design import SmoothDesign
from glmact.core.smooth_formula import with_smooths
from glmact.core.types import FloatArray
from glmact.pricing.tariff.candidate import Candidate
from glmact.pricing.tariff.experience import moved
from glmact.pricing.tariff.variables import curve_code
from glmact.regression.smooth.components import TermBasis, term_bases
from glmact.regression.smooth.reml import WorkingModel
from glmact.regression.smooth.smoothing import Smoothing

_STEPS = 8
#: Scoring stops at a step that changes the log relativities by less than this, on average.
_SMALL_STEP = 0.1
_LARGEST_STEP = 1.5


class Curve(Candidate):
    """The spline that ``s()`` would fit, at the centres of the bins and without main effects."""

    kind = "curve"
    _is_adopted = False
    _basis: tuple[TermBasis, FloatArray] | None = None

    @property
    def code(self) -> str:
        return curve_code(self.variables)

    @cached_property
    def name(self) -> str:
        return with_smooths(f"y ~ {self.code}", {}).smooths[0].name

    @property
    def size(self) -> int:
        return self._design.width

    @cached_property
    def _cells(self) -> pd.DataFrame:
        sides = [b.centres if b.is_ordered else pd.Categorical(range(b.count)) for b in self.bins]
        return pd.MultiIndex.from_product(sides, names=["x", "z"][: len(sides)]).to_frame(
            index=False
        )

    @cached_property
    def _design(self) -> SmoothDesign:
        cells = self._cells
        term = with_smooths(f"y ~ {curve_code(self.variables, cells.columns)}", {}).smooths[0]
        return SmoothDesign(term, {name: Expression(name, cells, {}) for name in cells}, cells)

    def _columns(self, expected: FloatArray) -> tuple[TermBasis, FloatArray]:
        """Return the term's components, and their columns on the cells."""
        if self._basis is None:
            design = self._design
            block = design.encode(design.evaluate(self._cells), self._cells.index)
            main_effects = {("curve", "x"), ("curve", "z"), ("levels", "z")}
            # A fold may leave a thin variable with one value, about which nothing can be centred.
            weights = expected + 1e-6 * expected.mean() + 1e-300
            (basis,) = term_bases([design], [block], weights, main_effects)
            self._basis = basis, block.dot(basis.transform)
        return self._basis

    def learn(self, sums: FloatArray, power: float) -> FloatArray:
        basis, columns = self._columns(sums[1])
        params = np.zeros(basis.width)
        effects: FloatArray = np.zeros(self.cell_count)
        smoothing = None
        if not sums.sum(axis=1).min() > 0:
            return effects
        for _ in range(_STEPS):
            actual, expected = moved(sums, effects, power)
            information = columns.T @ (expected[:, None] * columns)
            score = columns.T @ (actual - expected * actual.sum() / expected.sum())
            model = WorkingModel(information, score, params, 0, np.inf, 1.0, information.diagonal())
            try:
                smoothing = (smoothing or Smoothing.first((basis,), model)).choose(model)
            except (ConvergenceError, np.linalg.LinAlgError):  # the steps so far still stand
                break
            move = columns @ (smoothing.effects - params)
            length = _LARGEST_STEP / np.max(move[expected > 0], initial=_LARGEST_STEP)
            params = params + length * (smoothing.effects - params)
            effects = _keeping_balance(sums, np.clip(columns @ params, -10, 10), power)
            if np.average(move**2, weights=expected) < _SMALL_STEP**2 and length == 1:
                break
        return effects

    def adopt(self, sums: FloatArray) -> bool:
        is_new = not self._is_adopted
        self._is_adopted = True
        return is_new


def _keeping_balance(sums: FloatArray, effects: FloatArray, power: float) -> FloatArray:
    """Shift effects so that they leave the total of actual over expected as it was."""
    before = sums.sum(axis=1)
    after = moved(sums, effects, power).sum(axis=1)
    return np.asarray(effects + np.log(after[0] / after[1] * before[1] / before[0]))
