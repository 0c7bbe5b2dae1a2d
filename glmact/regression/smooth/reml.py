"""Restricted maximum likelihood for the smooth terms' variances, on the working linear model.

The variances are chosen again at each step of the fit (Breslow and Clayton, 1993; Wood, Goude and
Shaw, 2015). Nothing here depends on the number of rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.regression.smooth.factors import BlockFactor, Blocks, WholeFactor

#: Variances are measured in sampling variances. The search keeps them above the first of these,
#: and an estimate below the second is zero.
_FLOOR = 1e-9
_ZERO = 1e-6


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The deviance as a quadratic in the smooth terms' effects, with all else fitted afresh.

    It is ``misfit - 2 * step @ score + step @ information @ step``, for a step from ``effects``.
    ``scale`` is None if it is to be estimated, on ``df`` degrees of freedom. ``gross`` is each
    column's information before the other terms took their share. ``blocks`` hold the same
    information in a quicker form, if a table has many levels.
    """

    information: FloatArray
    score: FloatArray
    effects: FloatArray
    misfit: float
    df: float
    scale: float | None
    gross: FloatArray
    blocks: Blocks | None = None

    @cached_property
    def target(self) -> FloatArray:
        """The score at effects of zero."""
        return np.asarray(self.score + self.information @ self.effects)

    def factor(self, spreads: FloatArray) -> WholeFactor | BlockFactor:
        """Return the factor of the penalised information of effects divided by ``spreads``."""
        if self.blocks is None:
            return WholeFactor(self.information, spreads)
        return BlockFactor(self.blocks, spreads)

    def penalised_misfit(self, spreads: FloatArray, standard: FloatArray) -> float:
        """Return the deviance plus the penalty, at effects of ``spreads * standard``.

        At a fixed scale only its changes matter, so ``misfit`` is left out.
        """
        step = spreads * standard - self.effects
        change = step @ (self.information @ step - 2 * self.score)
        if self.scale is not None:
            return float(change + standard @ standard)
        # Data without noise would ask for infinite variances.
        rounding = 1e-11 * (self.effects @ self.information @ self.effects + self.misfit)
        return float(
            max(self.misfit + float(change), 0.0) + standard @ standard + rounding + 1e-300
        )

    def given(self, own: BoolArray, spreads: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the information and the score at zero of some columns, with the others fitted."""
        target = self.target
        information = self.information[np.ix_(own, own)]
        others = ~own & (spreads > 0)
        if self.blocks is not None and others[self.blocks.place].any():
            spreads = spreads * others
            others = np.ones_like(others)
            factor = self.factor(spreads)
        else:
            factor = WholeFactor(self.information[np.ix_(others, others)], spreads[others])
        cross = self.information[np.ix_(others, own)] * spreads[others, None]
        shares = factor.solve(cross)
        return information - cross.T @ shares, target[own] - shares.T @ (spreads * target)[others]


@dataclass(frozen=True, eq=False)
class _Point:
    point: FloatArray
    factor: WholeFactor | BlockFactor
    standard: FloatArray
    scale: float
    value: float


class RestrictedLikelihood:
    """Minus twice the restricted log-likelihood, as a criterion for `newton_search`.

    A variance, over the scale, is its ``units`` times the squared hyperbolic sine of a coordinate,
    so that zero is a regular point. ``owner`` is each column's component, ``loading`` is 0 for a
    column that is left out and otherwise 1, and ``held`` is NaN for a variance that is estimated.
    """

    def __init__(
        self,
        model: WorkingModel,
        owner: IntArray,
        loading: FloatArray,
        units: FloatArray,
        held: FloatArray,
    ) -> None:
        self.model = model
        self.owner = owner
        self.loading = loading
        self.held = held
        self.free = np.isnan(held)
        self.units = units[self.free]
        self._target = model.target
        self._starts = np.searchsorted(owner, np.arange(len(held)))
        self._last: _Point | None = None
        self._hessian: FloatArray = np.zeros((0, 0))

    def coordinates(self, variances: FloatArray) -> FloatArray:
        """Return the point at which the estimated variances are these."""
        return np.asarray(np.arcsinh(np.sqrt(variances[self.free] / self.units)))

    def variances(self, point: FloatArray, snap: bool = False) -> FloatArray:
        """Return every variance, over the scale; ``snap`` sets negligible ones to zero."""
        relative = np.sinh(point) ** 2
        found = self.held.copy()
        found[self.free] = self.units * np.where(snap & (relative < _ZERO), 0, relative + _FLOOR)
        return found

    def scale(self, point: FloatArray) -> float:
        """Return the scale that is fixed, or else best, at a point."""
        return self._at(point).scale

    def _at(self, point: FloatArray) -> _Point:
        if self._last is None or not np.array_equal(point, self._last.point):
            model = self.model
            spreads = np.sqrt(self.variances(point))[self.owner] * self.loading
            factor = model.factor(spreads)
            standard = factor.solve(spreads * self._target)
            misfit = model.penalised_misfit(spreads, standard)
            scale = model.scale or misfit / model.df
            value = model.df * np.log(misfit) if model.scale is None else misfit / scale
            self._last = _Point(point, factor, standard, scale, value + factor.log_determinant())
        return self._last

    def trial(self, point: FloatArray) -> float:
        return self._at(point).value

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        at = self._at(point)
        effects = at.standard / np.sqrt(at.scale)
        squares = np.add.reduceat(effects**2, self._starts)[self.free]
        # Derivatives in each variance, times that variance.
        credibilities, second = at.factor.learned(effects, self._starts)
        first = credibilities[self.free] - squares
        second = second[self.free][:, self.free]
        if self.model.scale is None:
            second = second - np.outer(squares, squares) / self.model.df
        relative = np.sinh(point) ** 2 + _FLOOR
        slopes = np.sinh(2 * point) / relative
        bends = 2 * np.cosh(2 * point) / relative
        self._hessian = second * np.outer(slopes, slopes) + np.diag(first * bends)
        return at.value, first * slopes

    def leading_hessian(self, point: FloatArray) -> FloatArray:
        """Return the whole Hessian, at the point last evaluated."""
        return self._hessian
