"""The results of a reserving GLM."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, counted, listing, named
from glmact.core.matrix import DesignMatrix, dense, indicators, scale_rows
from glmact.core.solver import mean_bounds
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.families.traits import describe_family, has_log_link
from glmact.regression.fitting import Fit
from glmact.regression.glm_results import GLMResults
from glmact.regression.report import scale_convention
from glmact.regression.smooth import report as smooth_report
from glmact.report import Chart, Finding, Table, format_number
from glmact.reserving.diagnostics import cells, reached_width
from glmact.reserving.methods.glm import sampling as glm_sampling
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Sampler
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.cells import cell_table

if TYPE_CHECKING:
    from glmact.reserving.methods.glm.estimator import ReserveGLM


@dataclass(frozen=True, eq=False)
class FutureCells:
    """The future cells' ``linear`` predictor, whose error is ``matrix @ root @ noise``.

    ``live`` marks those that are not at a limit, and ``sign`` is that of each one's mean.
    """

    matrix: DesignMatrix
    root: FloatArray
    offset: FloatArray
    linear: FloatArray
    live: BoolArray
    sign: FloatArray


class ReserveGLMResults(ReserveResult, GLMResults):
    """A fitted `ReserveGLM`: a reserve result, with all that a fitted `GLM` offers.

    Values by row, such as ``fittedvalues``, are indexed by origin and dev.
    """

    model: "ReserveGLM"

    def __init__(self, model: "ReserveGLM", fit: Fit, scale: str | float) -> None:
        matrix, offset, linear = encode_future(model, fit)
        GLMResults.__init__(self, model, fit, scale=scale)
        self._project(matrix.select(fit.identification.keep), self.covariance_root, offset, linear)

    def _project(
        self, matrix: DesignMatrix, root: FloatArray, offset: FloatArray, linear: FloatArray
    ) -> None:
        """Forecast from the future cells' predictor, whose error is ``matrix @ root @ noise``."""
        model = self.model
        fit = self.solved
        triangle = model.triangle
        future = model.triangle.future(model.horizon)
        live = np.isfinite(linear) & (model.signs[future] != 0)
        self.future_cells = FutureCells(matrix, root, offset, linear, live, model.signs[future])
        #: The future cells' means, before any change of sign.
        self._future_mean = np.where(live, fit.inverse_link(linear), 0.0)
        with np.errstate(all="ignore"):  # an overflow is refused below, by name
            slope = self.family.link.inverse_deriv(np.where(self.future_cells.live, linear, 1.0))
            self._future_slope = np.where(
                self.future_cells.live, slope * self.future_cells.sign, 0.0
            )
            increments = np.zeros(future.shape)
            increments[future] = self._future_mean * self.future_cells.sign
            process, gradient = self._sum_cells(np.nonzero(future)[0], len(future))
            variances = self._split_variance(
                np.r_[process, process.sum()], np.vstack([gradient, gradient.sum(axis=0)])
            )
        self._set_forecast(triangle, increments, *variances, self._scale_notes())

    def _sum_cells(self, group: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
        """Return groups' process variance, and the root of their parameter covariance."""
        variance = np.where(
            self.future_cells.live, self.scale * self.family.variance(self._future_mean), 0.0
        )
        slopes = scale_rows(self.future_cells.matrix.tocsr(), self._future_slope)
        gradient = dense(indicators(group, count).T @ slopes)
        return np.bincount(group, variance, count).astype(float), gradient @ self.future_cells.root

    def _split_variance(
        self, process: FloatArray, gradient: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the process and parameter variances of what `_sum_cells` returns."""
        return process, np.square(gradient).sum(axis=1)

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        return self._split_variance(*self._sum_cells(place, len(periods)))

    def _row_signs(self) -> FloatArray:
        known = ~np.isnan(self.triangle.incremental_values)
        return np.asarray(self.model.signs[:, : known.shape[1]][known])

    def _per_row(
        self, regular: FloatArray, name: str, idle: float | FloatArray = 0.0, limit: float = 0.0
    ) -> pd.Series:
        values = super()._per_row(regular, name, idle, limit)
        return values * self._row_signs() if name.startswith("resid") else values

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Fitted increments, by origin and dev."""
        return self._fitted()

    def _fitted(self) -> pd.Series:
        return super()._fitted() * self._row_signs()

    @cached_property
    def resid_response(self) -> pd.Series:
        """Observed less fitted increments."""
        observed = self.triangle.incremental_values
        return (observed[~np.isnan(observed)] - self.fittedvalues).rename("resid_response")

    def encode_rows(
        self, data: Data | None, exposure: Column | None, offset: Column | None
    ) -> tuple[pd.Index, DesignMatrix, FloatArray]:
        """Return the labels, design and linear predictor of some cells.

        Parameters
        ----------
        data, exposure, offset
            As in `predict`.

        Returns
        -------
        tuple
        """
        if np.any(self.model.signs != 1):
            raise GlmactError("With signed periods, read fittedvalues and forecast instead.")
        return super().encode_rows(data, exposure, offset)

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        known = ~np.isnan(self.triangle.incremental_values)
        residuals, fitted = np.full((2, *known.shape), np.nan)
        residuals[known] = self.resid_standardized
        fitted[known] = self.fittedvalues
        return residuals, fitted

    def _sampler(self, method: str | None) -> Sampler:
        if self.solved.smoothing is not None and method == "bootstrap":
            raise GlmactError(
                "Resampling residuals would leave out the error that smoothing causes. "
                "Use method='parametric'."
            )
        if self.solved.smoothing is not None and method is None:
            method = "parametric"
        return glm_sampling.sampler(self, method)

    def _refit(self, triangle: Triangle) -> ReserveResult:
        return self.model.with_triangle(triangle).fit(scale=self.scale_rule)

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        return glm_sampling.reforecaster(self, year)

    def _describe_limit(self) -> str:
        limit = np.zeros(self.model.used.shape, dtype=bool)
        limit[self.model.used] = ~self.solved.regular
        where = _whole_periods(self.model, limit, self.model.used)
        return f"Nothing is paid, net, in {where}: {counted(int(limit.sum()), 'cell')}"

    def _title(self) -> str:
        return "Reserve by generalised linear model"

    def _facts(self) -> dict[str, str]:
        df_resid = round(self.df_resid, 1)
        return {
            **super()._facts(),
            "Formula": self.model.formula,
            "Family": describe_family(self.family),
            "Scale": f"{format_number(self.scale)}, on {df_resid:,} degrees of freedom",
        }

    def _conventions(self) -> dict[str, str]:
        model = self.model
        width = self.triangle.shape[1]
        tail = f"none: development ends at period {width}"
        found = {
            "Scale": scale_convention(self.scale_rule),
            "Parameter error": "delta method on the coefficients' covariance",
            "Tail": tail if model.horizon == width else f"the formula, to period {model.horizon}",
        }
        if model.excluded.any():
            found["Excluded cells"] = cells(self.triangle, model.excluded, most=1000)
        if model.negative_periods == "signed":
            found["Negative periods"] = "signed: negative means, with the variance of their size"
        return found | smooth_report.conventions(self)

    def _method_findings(self) -> list[Finding]:
        texts = [note for note in self.estimation_notes() if note not in self.projection.error_gaps]
        used = self.model.used
        negative = used & (self.model.signs[:, : used.shape[1]] < 0)
        if negative.any():
            texts.append(
                f"Negative means are fitted for {_whole_periods(self.model, negative, used)}; the "
                "coefficients describe their size. The reserve is then not the chain ladder's."
            )
        texts += self._extrapolation_notes() + self._scatter_notes()
        return [*map(Finding, texts), *smooth_report.findings(self)]

    def _extrapolation_notes(self) -> list[str]:
        """Say how much of the reserve rests on a smooth term beyond its data."""
        notes = []
        table = cell_table(self.triangle, self.projection.future)
        amounts = np.abs(self._future_mean)
        for term in self.smooths.values() if amounts.any() else ():
            for axis in term.axes:
                values = axis.expression.evaluate(table)
                share = amounts @ axis.is_beyond(values, table.index) / amounts.sum()
                if share > 0.01:
                    notes.append(
                        f"{share:.0%} of the reserve lies where {term.name} has no data, and is "
                        f"{axis.describe()}. The errors do not allow for a change of course there."
                    )
        return notes

    def _scatter_notes(self) -> list[str]:
        """Caution where a curve alone stands for the origins, which seldom lie on one."""
        formula = self.model.frame.formula
        curves = [term for term in formula.smooths if term.kind == "spline"]
        own = {code for term in formula.random for code in term.groups}
        own |= {term.variables[0] for term in formula.smooths if term.kind == "credibility"}
        own |= {code for term in formula.terms for code in term}
        names = [term.name for term in curves if "origin" in term.variables]
        if not names or own & {"origin", "C(origin)"}:
            return []
        return [
            f"{names[0]} takes the origins to lie on a curve. If they scatter about it, the errors "
            "are too small. C(origin) assumes no curve."
        ]

    def _method_tables(self) -> list[Table]:
        return [self.coefficient_table(), *smooth_report.tables(self)]

    def _charts(self) -> dict[str, Chart]:
        return super()._charts() | smooth_report.charts(self)


def _whole_periods(model: "ReserveGLM", marked: BoolArray, among: BoolArray) -> str:
    """Name marked cells as whole periods and origins where they are, else one by one."""
    whole = marked | ~among
    columns, rows = (np.asarray(whole.all(axis) & marked.any(axis)) for axis in (0, 1))
    rest = marked & ~columns & ~rows[:, None]
    parts: list[Any] = [
        columns.any() and named("development period", np.flatnonzero(columns) + 1),
        rows.any() and (marked & ~columns).any() and named("origin", model.triangle.origins[rows]),
        rest.any() and cells(model.triangle, rest),
    ]
    return " and ".join(filter(None, parts))


def encode_future(model: "ReserveGLM", fit: Fit) -> tuple[DesignMatrix, FloatArray, FloatArray]:
    """Return the future cells' design, offset and linear predictor, or say why there is none."""
    future = model.triangle.future(model.horizon)
    frame = model.frame
    table = cell_table(model.triangle, future)
    if not len(table):
        return frame.matrix.take(slice(0)), np.zeros(0), np.zeros(0)
    values = frame.design.values(table)
    for code in frame.design.levels:
        if np.any(unseen := values[code] < 0):
            name = (frame.expressions[code].columns or ["dev"])[0]
            raise GlmactError(
                f"The forecast is not identified: no fitted cell gives {code} a value at {name} "
                f"{listing(np.unique(table[name][unseen]))}. Make the formula smooth in {name}, "
                f"with a trend or a spline, make it random with (1 | {name}), or exclude fewer "
                "cells."
            )
    matrix = frame.design.build(values, len(table))
    offset = frame.formula_offset(table)
    linear = fit.linear(matrix, offset)
    if has_log_link(fit.family) and (width := reached_width(model.triangle)) > 1:
        # Past the oldest origin with claims, a period's own effect has nothing to go on.
        linear = np.where(np.isnan(linear) & (table["dev"].to_numpy() > width), -np.inf, linear)
    unknown = np.zeros(future.shape, dtype=bool)
    unknown[future] = np.isnan(linear)
    if unknown.any():
        advice = "Remove an aliased term, or exclude fewer cells."
        if not fit.regular.all():
            advice = "Only origins or periods without claims bear on them. Use a smoother formula."
        where = _whole_periods(model, unknown, future)
        raise GlmactError(f"The data do not identify the forecast for {where}. {advice}")
    unknown[future] = fit.inverse_link(linear) < mean_bounds(fit.family)[0]
    if unknown.any():
        raise GlmactError(
            f"The link gives a negative mean at {cells(model.triangle, unknown)}. Use the log link."
        )
    return matrix, offset, linear
