"""Reserving by a GLM on the increments."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import ConvergenceError, GlmactError, named
from glmact.core.frame import ModelFrame
from glmact.core.smooth_formula import with_smooths
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.families import OverdispersedPoisson
from glmact.regression.glm import RegressionModel, scale_rule
from glmact.regression.hierarchical.specification import fit_mixed, pose_problem
from glmact.regression.hierarchical.terms import Variances
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.glm.random_terms import ReserveHGLMResults, reserving_law
from glmact.reserving.methods.glm.results import ReserveGLMResults
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.cells import cell_table, mark_cells, surviving_cells
from glmact.reserving.triangle.periods import MAX_PERIODS

CROSS_CLASSIFIED = "incremental ~ C(origin) + C(dev)"
_NOUNS = {"dev": "development period", "origin": "origin"}


class ReserveGLM(RegressionModel, ReservingMethod):
    """A GLM for a triangle's increments (Renshaw and Verrall, 1998; England and Verrall, 1999).

    Parameters
    ----------
    formula : str
        Of ``incremental``, in the integers ``origin``, ``dev`` and ``calendar``, and ``exposure``.
        It may hold random terms, such as ``(1 | origin)`` and ``(1 | calendar)``, and smooth
        ones, such as ``s(dev)``, which by default go on beyond the data as straight lines.
    triangle : Triangle
    family : Family, optional
        Over-dispersed Poisson by default.
    exclude : list of (origin, dev), optional
        Cells to leave out of the fit. They still count in the latest amounts.
    exclude_calendar : list, optional
        Diagonals to leave out, by their calendar labels. A year is all of its diagonals.
    horizon : int, optional
        The last development period to forecast, for a formula that is smooth in ``dev``.
    negative_periods : {"error", "signed"}
        No positive mean fits a factor level whose increments sum to a negative amount.
        ``"signed"`` gives such a development period or origin negative means, with the variance
        of their absolute value, and gives mean zero to one whose increments cancel.
    effects : {"conjugate", "normal"}, optional
        The law of random effects, as in `HGLM`. By default conjugate, where the family and the
        terms allow it.
    namespace : dict, optional
        The functions and constants that the formula names; by default, the caller's.

    Examples
    --------
    >>> import glmact as ga
    >>> raa = ga.datasets.load_triangle("raa")
    >>> result = ga.ReserveGLM("incremental ~ C(origin) + C(dev)", raa).fit()
    >>> round(result.total["reserve"]), round(result.total["se"])
    (52135, 17613)
    """

    def __init__(
        self,
        formula: str,
        triangle: Triangle,
        family: Family | None = None,
        *,
        exclude: Iterable[tuple[Any, int]] = (),
        exclude_calendar: Any = (),
        horizon: int | None = None,
        negative_periods: str = "error",
        effects: str | None = None,
        namespace: Mapping[str, object] | None = None,
    ) -> None:
        parsed = with_smooths(formula, namespace, beyond="linear")
        self.triangle = check_triangle(triangle)
        check_choice("negative_periods", negative_periods, ("error", "signed"))
        if parsed.responses != ("incremental",):
            raise GlmactError(
                f"A reserving formula starts with 'incremental ~', unlike {formula!r}."
            )
        if effects is not None and not parsed.random:
            raise GlmactError(f"effects is for random terms, and {formula!r} has none.")
        width = triangle.shape[1]
        self.horizon = (
            width if horizon is None else check_count("horizon", horizon, width, MAX_PERIODS)
        )
        self.negative_periods = negative_periods
        known = ~np.isnan(triangle.incremental_values)
        self.excluded = mark_cells(triangle, exclude, known, "increment")
        self._named_cells = [
            f"({triangle.origins[row]}, {col + 1})" for row, col in np.argwhere(self.excluded)
        ]
        for label in [exclude_calendar] if np.ndim(exclude_calendar) == 0 else exclude_calendar:
            diagonals = triangle.timeline.diagonals_in(label, triangle.latest_diagonal)
            self.excluded |= known & np.isin(triangle.timeline.diagonals(width), diagonals)
        #: The cells that are fitted, in the order of the model's rows.
        self.used: BoolArray = known & ~self.excluded
        data = cell_table(triangle, known).assign(incremental=triangle.incremental_values[known])
        _check_exposure(triangle, formula)
        frame = ModelFrame(
            parsed, data, weights=self.used[known].astype(float), namespace=namespace
        )
        self.period_factors = self._find_period_factors(frame)
        #: The sign of every cell's mean.
        self.signs: FloatArray = np.ones((triangle.shape[0], self.horizon))
        if negative_periods == "signed":
            frame.response, self.signs = self.reflect(frame.response)
        super().__init__(frame, family or OverdispersedPoisson())
        self.effects = effects
        #: The law of the random effects, if there are any.
        self.law = reserving_law(frame, self.family, effects) if parsed.random else None

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        known = ~np.isnan(triangle.incremental_values)
        extended = self.horizon > self.triangle.shape[1]
        return {
            "exclude": surviving_cells(self.triangle, self.excluded, triangle, known),
            "exclude_calendar": (),
            "horizon": max(self.horizon, triangle.shape[1]) if extended else None,
            "namespace": self.namespace,
        }

    def _remember(self, arguments: dict[str, Any]) -> None:
        # Excluded diagonals travel as cells, and the formula keeps what it needs of a namespace.
        super()._remember(arguments | {"exclude": (), "namespace": None})

    @property
    def settings(self) -> dict[str, str]:
        """The options that the method was given, as text; its triangle is not among them."""
        return super().settings | {"exclude": f"[{', '.join(self._named_cells)}]"}

    @property
    def namespace(self) -> dict[str, object]:
        """The functions and constants that the formula took from its caller."""
        options = [source for term in self.frame.formula.smooths for source in term.sources]
        return {
            name: value
            for expression in [*self.frame.expressions.values(), *options]
            for name, value in expression.outside.items()
        }

    def _find_period_factors(self, frame: ModelFrame) -> dict[str, IntArray]:
        """Return each row's dev and origin positions, where the formula has a level for each."""
        row, col = np.nonzero(self.used)
        found: dict[str, IntArray] = {}
        for name, positions in (("dev", col), ("origin", row)):
            for code, levels in frame.design.levels.items():
                reads_it = (
                    frame.expressions[code].columns == [name] and (code,) in frame.design.slices
                )
                if reads_it and len(levels) == np.count_nonzero(np.bincount(positions)):
                    found[name] = positions
        return found

    def reflect(self, response: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Turn periods of negative sum positive; return the response and every cell's sign.

        Parameters
        ----------
        response : array
            The increments of the cells that are fitted.

        Returns
        -------
        tuple of arrays
        """
        signs = np.ones((self.triangle.shape[0], self.horizon))
        for _ in range(sum(signs.shape)):  # each turn raises the total, so this ends
            before = response
            for name, positions in self.period_factors.items():
                size = signs.shape[name == "dev"]
                turn = _period_signs(positions, response, size)
                response = response * turn[positions]
                signs *= turn if name == "dev" else turn[:, None]
            if np.array_equal(before, response):
                break
        return response, signs

    def fit(
        self,
        *,
        scale: str | float | None = None,
        method: str | None = None,
        variances: Variances = None,
        maxiter: int = 200,
    ) -> ReserveGLMResults:
        """Fit the model and forecast the future cells.

        Parameters
        ----------
        scale : {"pearson", "deviance"} or float, optional
            As in `GLM.fit`, or with random terms as in `HGLM.fit`.
        method, variances : optional
            For random terms, as in `HGLM.fit`.
        maxiter : int

        Returns
        -------
        ReserveGLMResults
        """
        rule = scale_rule(scale, self.family)
        maxiter = check_count("maxiter", maxiter)
        if self.law is None and (method is not None or variances is not None):
            raise GlmactError("method and variances are for a formula with random terms.")
        try:
            fit = self.solve_formula(self.family, rule, maxiter)
        except ConvergenceError as error:
            raise ConvergenceError(self._diagnose(error)) from None
        if self.law is None:
            return ReserveGLMResults(self, fit, rule)
        options: dict[str, Any] = {"method": method, "variances": variances}
        options |= {"scale": scale, "maxiter": maxiter}
        problem = pose_problem(self.frame, fit, self.law, basis=None, **options)
        return ReserveHGLMResults(self, fit_mixed(problem, method is None), options)

    def _diagnose(self, error: ConvergenceError) -> str:
        for name, positions in self.period_factors.items():
            turn = _period_signs(positions, self.endog, int(positions.max()) + 1)
            if np.any(bad := turn <= 0):
                labels = (
                    self.triangle.origins if name == "origin" else pd.RangeIndex(1, len(bad) + 1)
                )
                sums = ", ".join(f"{x:,.6g}" for x in np.bincount(positions, self.endog)[bad][:6])
                return (
                    f"The increments of {named(_NOUNS[name], labels[np.flatnonzero(bad)])} sum to "
                    f"{sums}, which no positive mean can fit. Give negative_periods='signed' "
                    "(--negative-periods signed) to fit negative means there, exclude the cells, "
                    f"use a formula that is smooth in {name}, or use ChainLadder."
                )
        where = ""
        if error.drift is not None and np.abs(error.drift).max() > 0:
            moving = np.zeros(self.used.shape, dtype=bool)
            moving[self.used] = np.abs(error.drift) > np.abs(error.drift).max() / 2
            where = f" No mean could be found for {cells(self.triangle, moving)}."
        cause = (
            " Negative increments outweigh the positive ones there." if self.endog.min() < 0 else ""
        )
        return (
            f"{error}{where}{cause} Exclude those cells, simplify the formula, or use ChainLadder."
        )


def _period_signs(positions: IntArray, response: FloatArray, size: int) -> FloatArray:
    """Return -1 for a period of negative sum, 0 for one whose amounts cancel, and otherwise 1."""
    sums, gross = (np.bincount(positions, values, size) for values in (response, np.abs(response)))
    return np.where(gross == 0, 1.0, np.where(np.abs(sums) <= 1e-12 * gross, 0.0, np.sign(sums)))


def _check_exposure(triangle: Triangle, formula: str) -> None:
    if not re.search(r"\bexposure\b", formula):
        return
    if triangle.exposure is None:
        raise GlmactError(
            "The formula uses exposure, but the triangle has none. Use with_exposure()."
        )
    lacking = triangle.exposure.isna().to_numpy() & (triangle.ages > 0)
    if lacking.any():
        raise GlmactError(
            f"The exposure is missing for {named('origin', triangle.origins[lacking])}."
        )
