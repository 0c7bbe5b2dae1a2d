"""Whittaker-Henderson graduation, as a penalised Poisson regression."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from statsmodels.genmod.families import links

from glmact.core.checks import check_choice, check_count, check_number, check_probability
from glmact.core.data import numbers
from glmact.core.errors import ConvergenceError, GlmactError, UndefinedError, listing
from glmact.core.estimator import Estimator
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.graduation.curve import Curve
from glmact.graduation.experience import OLDEST, Experience
from glmact.graduation.extension import Extension
from glmact.graduation.fitted import estimate_scale
from glmact.graduation.results import MortalityResults
from glmact.graduation.smoothing import SEARCH, Grid, Smooth, Smoother
from glmact.regression.glm import scale_rule
from glmact.report import Finding, Table

METHODS = ("reml", "aic", "bic", "gcv")
MAX_CELLS = 40_000
MAX_SIDE = 2_000
#: How many steps a surface extends beyond the data: in age, and forwards in its other direction.
AGE_REACH = 70
FORWARD_REACH = 60


class Whittaker(Estimator):
    """Smooth log mu, minimising the Poisson deviance plus ``smoothing`` times squared differences.

    Parameters
    ----------
    formula : str
        ``"deaths ~ age"``, or for a surface such as ``"deaths ~ age + year"``. The values must lie
        on an even grid, which may have gaps.
    data : DataFrame
    exposure : str or array
        Central exposure.
    order : int or pair of int
        Of the differences, from 1 to 4. Heavy smoothing tends to a polynomial of one degree less.
    smoothing : float or pair of float, optional
        A pair follows the formula's order. By default `fit` chooses it.
    weights, variance_ratio, duplicates, age, age_basis
        As in `Graduation`.

    Examples
    --------
    >>> import glmact as ga
    >>> men = ga.datasets.load("danish_mortality").query(
    ...     "sex == 'male' and year == 2012 and 40 <= age <= 98")
    >>> result = ga.Whittaker("deaths ~ age", men, exposure="exposure").fit()
    >>> round(result.edf, 2), round(float(result.rates.loc[70, "mu"]), 5)
    (7.69, 0.02327)
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        order: int | Sequence[int] = 2,
        smoothing: float | Sequence[float] | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
    ) -> None:
        self.formula = formula
        self.experience = cells = Experience(
            formula,
            data,
            exposure=exposure,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
        )
        self.axes = cells.plain_columns()
        if cells.age not in self.axes or len(self.axes) > 2:
            raise GlmactError(
                f"Whittaker takes 'deaths ~ age' or 'deaths ~ age + year', with plain numeric "
                f"columns, unlike {formula!r}. Fit each group apart, or use Graduation."
            )
        orders = [check_count("order", value, 1, 4) for value in self._each("order", order)]
        self.smoothing = None if smoothing is None else self._smoothing(smoothing)
        cells.require_ages(max(orders[self.axes.index(cells.age)] + 1, 3), "this smoothing")
        values = [numbers(cells.table, name, "part of the formula") for name in self.axes]
        self.points = [_even_points(*axis) for axis in zip(self.axes, values, orders, strict=True)]
        shape = [len(points) for points in self.points]
        if prod(shape) > MAX_CELLS:
            raise GlmactError(f"The grid has {prod(shape):,} cells; the limit is {MAX_CELLS:,}.")
        self.grid = Grid(shape, orders)

    def _each(self, name: str, value: Any) -> list[Any]:
        values = list(value) if np.ndim(value) else [value] * len(self.axes)
        if len(values) != len(self.axes):
            raise GlmactError(f"Give one {name}, or one for each of {listing(self.axes)}.")
        return values

    def _smoothing(self, given: float | Sequence[float]) -> FloatArray:
        return np.array([check_number("smoothing", v, 0) for v in self._each("smoothing", given)])

    def steps(self, table: pd.DataFrame) -> IntArray:
        """Return each row's steps from the grid's corner, a column for each direction."""
        found = []
        for name, points in zip(self.axes, self.points, strict=True):
            values = numbers(table, name, "part of the formula")
            step = points[1] - points[0]
            at = (values - points[0]) / step
            if (off := ~(np.abs(at - np.round(at)) < 1e-6)).any():
                raise GlmactError(
                    f"Whittaker gives rates only on its grid, where {name} runs from {points[0]:g} "
                    f"in steps of {step:g}, and not at {listing(np.unique(values[off]))}. "
                    "Graduation and MortalityLaw give rates at any age."
                )
            found.append(np.clip(np.round(at), -1e9, 1e9).astype(np.intp))
        return np.column_stack(found)

    def fit(
        self,
        *,
        method: str | None = None,
        smoothing: float | Sequence[float] | None = None,
        scale: str | float | None = None,
        maxiter: int = 200,
    ) -> "WhittakerResults":
        """Fit the graduation.

        Parameters
        ----------
        method : {"reml", "aic", "bic", "gcv"}, optional
            How to choose the smoothing if it is not given; by REML by default.
        smoothing : float or pair of float, optional
            In place of the model's.
        scale : {"deviance", "pearson"} or float, optional
            As in `Graduation.fit`. The choice of smoothing allows for it.
        maxiter : int
        """
        check_choice("method", method, (None, *METHODS))
        given = self.smoothing if smoothing is None else self._smoothing(smoothing)
        if given is not None and method is not None:
            raise GlmactError("Give the smoothing, or a method to choose it by, and not both.")
        rule = 1.0 if scale is None else scale_rule(scale, None)
        data = self.experience
        cell = self.grid.places[tuple(self.steps(data.table).T)]
        smoother = Smoother(self.grid, cell, *data.observations(), check_count("maxiter", maxiter))
        if given is not None and given.max() > (most := 1e11 * smoother.mean_deaths):
            raise GlmactError(
                f"Smoothing above {most:.3g} drowns these data in rounding error. Its limit is a "
                "polynomial, which Graduation fits."
            )
        try:
            if given is None:
                method = method or "reml"
                given = smoother.choose(method, None if isinstance(rule, str) else rule)
            fit = smoother.fit(given)
        except ConvergenceError as error:
            raise ConvergenceError(
                f"{error} The deaths may lie in too few cells. Lower the order, give more "
                "smoothing, or leave out the ages that have no deaths."
            ) from None
        return WhittakerResults(self, smoother, fit, method, rule)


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


class _GridCurve(Curve):
    scale = 1.0

    def __init__(self, model: Whittaker, fit: Smooth) -> None:
        super().__init__(model.experience, links.Log())
        self.model = model
        self.fit = fit
        along = model.axes.index(model.experience.age)
        ages = model.points[along]
        count = len(model.axes)
        self.step = float(ages[1] - ages[0])
        most = AGE_REACH if count == 2 else MAX_SIDE
        self.before = np.zeros(count, np.intp)
        self.after = np.full(count, FORWARD_REACH)
        self.before[along] = min(ages[0] // self.step, most)
        self.after[along] = min((OLDEST + 1 - ages[-1]) // self.step, most)

    @cached_property
    def extension(self) -> Extension:
        return Extension(self.fit, self.before, self.after)

    def _locate(self, table: pd.DataFrame) -> tuple[IntArray, bool]:
        """Return the rows' cells, and whether those are of the extended grid."""
        steps = self.model.steps(table)
        grid = self.model.grid
        if np.all((steps >= 0) & (steps < grid.shape)):
            return grid.places[tuple(steps.T)], False
        for at, (name, points) in enumerate(zip(self.model.axes, self.model.points, strict=True)):
            ends = np.array([-self.before[at], len(points) - 1 + self.after[at]])
            if steps[:, at].min() < ends[0] or steps[:, at].max() > ends[1]:
                low, high = points[0] + ends * (points[1] - points[0])
                raise GlmactError(f"The smoothing extends to {name} {low:g} to {high:g} only.")
        return self.extension.grid.places[tuple((steps + self.before).T)], True

    def linear(self, table: pd.DataFrame) -> FloatArray:
        cells, beyond = self._locate(table)
        return (self.extension.values if beyond else self.fit.solution.params)[cells]

    def variance(self, table: pd.DataFrame, loadings: FloatArray | None = None) -> FloatArray:
        cells, beyond = self._locate(table)
        if loadings is None and not beyond:
            return self.scale * self.fit.variances[cells]
        count = len(cells)
        size = (self.extension.grid if beyond else self.model.grid).size
        picks = sparse.csc_array((np.ones(count), cells, np.arange(count + 1)), (size, count))
        combined = (
            picks if loadings is None else sparse.csc_array(picks @ sparse.csc_array(loadings.T))
        )
        found = np.empty(combined.shape[1])
        todo = np.arange(len(found))
        if loadings is None:
            fitted = np.full(size, np.nan)
            fitted[self.extension.known] = self.fit.variances
            found = fitted[cells]
            todo = np.flatnonzero(self.extension.free[cells])
        for start in range(0, len(todo), 200):
            part = todo[start : start + 200]
            columns = combined[:, part].toarray()
            columns, further = self.extension.pull_back(columns) if beyond else (columns, 0.0)
            found[part] = self.fit.factor.quadratic(columns) + further
        return self.scale * found


class WhittakerResults(MortalityResults):
    """A fitted `Whittaker`. ``params`` are log mu at each point of the grid.

    Errors and bands treat the penalty as a prior, and the smoothing as known.

    Attributes
    ----------
    smoothing : float or tuple of float
        A pair for a surface, in the formula's order.
    method : str or None
        What chose the smoothing.
    """

    def __init__(
        self,
        model: Whittaker,
        smoother: Smoother,
        fit: Smooth,
        method: str | None,
        rule: str | float,
    ) -> None:
        curve = _GridCurve(model, fit)
        chosen = fit.penalty.smoothing
        curve.scale = estimate_scale(model.experience, fit.solution.mean, fit.edf, rule)
        self._fit = fit
        self.method = method
        self._places = model.grid.places.ravel()
        self._relative = chosen / smoother.mean_deaths
        self.smoothing = float(chosen[0]) if len(chosen) == 1 else tuple(chosen.tolist())
        points = [p.astype(np.int64) if np.all(p % 1 == 0) else p for p in model.points]
        index = pd.MultiIndex.from_product(points, names=model.axes)
        params = fit.solution.params[self._places]
        super().__init__(
            model,
            curve,
            pd.Series(params, index if len(points) > 1 else index.get_level_values(0)),
            np.empty((0, 0)),
            edf=fit.edf,
            scale=curve.scale,
            scale_rule=rule,
        )
        del self.cov_params_default  # large for a surface, so made only when asked for

    @cached_property
    def cov_params_default(self) -> FloatArray:  # type: ignore[override]
        """The covariance of ``params``."""
        if len(self._places) > 6_000:
            raise UndefinedError("The covariance of over 6,000 cells is too large. See bse.")
        inverse = self._fit.factor.solve(np.eye(len(self._places)))
        return np.asarray(self.scale * inverse[np.ix_(self._places, self._places)])

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of log mu."""
        return pd.Series(np.sqrt(self.scale * self._fit.variances[self._places]), self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise intervals for log mu, in columns 0 and 1."""
        reach = -special.ndtri(check_probability("alpha", alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    def _title(self) -> str:
        return "Whittaker-Henderson graduation"

    def _conventions(self) -> dict[str, str]:
        return super()._conventions() | {
            "Smoothing": f"{f'chosen by {self.method.upper()}' if self.method else 'given'}; it "
            "multiplies squared differences of log mu, which are added to the deviance",
            "Bands": "pointwise, with the penalty as a prior and the smoothing as known",
        }

    def _findings(self) -> list[Finding]:
        found = super()._findings()
        orders = self.model.grid.orders
        for name, order, size in zip(self.model.axes, orders, self._relative, strict=True):
            if self.method and size > SEARCH[1] / 100:
                text = f"log mu is in effect a polynomial of degree {order - 1} in {name}."
                found.append(Finding(f"The smoothing chosen is so heavy that {text}", False))
            elif self.method and size < SEARCH[0] * 10:
                found.append(Finding(f"Next to no smoothing was chosen along {name}."))
        return found

    def estimate_tables(self) -> list[Table]:
        columns = {"order": self.model.grid.orders, "smoothing": self._fit.penalty.smoothing}
        return [Table("Penalty", pd.DataFrame(columns, pd.Index(self.model.axes, name="along")))]
