"""A fitted smooth term: its values anywhere, its bands and its test."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.axes import Axis
from glmact.core.checks import check_probability
from glmact.core.data import as_frame
from glmact.core.errors import GlmactError, listing
from glmact.core.factors import combine
from glmact.core.smooth_design import Known, SmoothDesign
from glmact.core.types import Data, FloatArray, IntArray
from glmact.regression.smooth.significance import term_test

if TYPE_CHECKING:
    from glmact.regression.glm_results import GLMResults


@dataclass(frozen=True, eq=False, repr=False)
class Smooth:
    """One ``s(...)`` term of a fitted model, on the scale of the linear predictor.

    Attributes
    ----------
    edf : float
        Its effective degrees of freedom: 0 if it is shrunk to nothing, and 1 for a straight line.
    statistic, df, pvalue : float
        The score test that it is zero.
    shape_cost : float
        The rise in the scaled, penalised deviance that its ``shape`` causes.
    coefficients, covariance_root : array
        Those of its basis functions, and R such that ``R @ R.T`` is their covariance.
    """

    design: SmoothDesign
    coefficients: FloatArray
    covariance_root: FloatArray
    edf: float
    statistic: float
    df: float
    pvalue: float
    shape_cost: float
    #: The rows of `table`, as places in each axis' grid, and the volume of data at each.
    places: tuple[IntArray, ...]
    volume: FloatArray

    @property
    def name(self) -> str:
        """The term without its options, such as ``s(age)``."""
        return self.design.term.name

    @property
    def code(self) -> str:
        """The term as the formula writes it."""
        return self.design.term.code

    @property
    def kind(self) -> str:
        """``"spline"``, ``"fused"`` or ``"credibility"``."""
        return self.design.term.kind

    @property
    def shape(self) -> str | None:
        """``"increasing"``, ``"decreasing"`` or None."""
        return self.design.term.shape

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Its variables, each with its knots, breaks or levels."""
        return self.design.axes

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return list(dict.fromkeys(name for axis in self.axes for name in axis.columns))

    @property
    def rule(self) -> str:
        """What it does beyond the data, in words."""
        return "; ".join(axis.describe() for axis in self.axes)

    def effect(self, data: Data) -> FloatArray:
        """Return what the term adds to the linear predictor of some rows.

        Parameters
        ----------
        data : DataFrame
            It needs only the term's own `columns`.

        Returns
        -------
        array
        """
        table = as_frame(data)
        return self.design.encode(self.design.evaluate(table), table.index).dot(self.coefficients)

    def at(self, *values: Any) -> FloatArray:
        """Return the term at given values of its variables.

        Parameters
        ----------
        *values : array
            One for each of the `axes`, all of one length.

        Returns
        -------
        array
        """
        series = [pd.Series(one if np.ndim(one) else [one]) for one in values]
        if len(series) != len(self.axes) or len({len(one) for one in series}) > 1:
            names = listing(axis.label for axis in self.axes)
            raise GlmactError(f"{self.name} takes values of {names}, in arrays of one length.")
        return self.design.encode(series, pd.RangeIndex(len(series[0]))).dot(self.coefficients)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the term over the range of its data.

        Parameters
        ----------
        alpha : float
            The pointwise bands have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            The effect, its error and band, and the volume (exposure times weight) nearest each row.
        """
        check_probability("alpha", alpha)
        pairs = list(zip(self.axes, self.places, strict=True))
        values = [pd.Series(axis.grid[place]) for axis, place in pairs]
        columns = self.design.encode(values, pd.RangeIndex(len(self.volume)))
        effect = columns.dot(self.coefficients)
        error = np.linalg.norm(columns.dot(self.covariance_root), axis=1)
        reach = -special.ndtri(alpha / 2) * error
        labels = [
            pd.Index(axis.labels, name=axis.label, tupleize_cols=False)[place]
            for axis, place in pairs
        ]
        index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
        found = {"effect": effect, "se": error, "lower": effect - reach, "upper": effect + reach}
        return pd.DataFrame(found | {"volume": self.volume}, index)

    def __repr__(self) -> str:
        return f"<Smooth {self.name}: {self.edf:.2f} degrees of freedom; see .table()>"


def fitted_smooths(results: "GLMResults") -> dict[str, Smooth]:
    """Return a result's smooth terms, by name."""
    fit = results.solved
    smoothing = fit.smoothing
    if smoothing is None:
        return {}
    frame = results.model.frame
    volume = results.volume
    df_resid = results.df_resid if isinstance(results.scale_rule, str) else np.inf
    params = fit.params
    start = fit.matrix.ordinary_count
    known: Known = {}
    found = {}
    for at, design in enumerate(frame.design.smooths):
        own = slice(start, start + design.width)
        start = own.stop
        term = Smooth(
            design,
            params[own],
            results.covariance_root[own],
            float(fit.column_df[fit.matrix.smooth_slices[at]].sum()),
            *term_test(smoothing, at, smoothing.scale, df_resid),
            0.0,
            *_table_rows(design, frame.data, volume, known),
        )
        if term.shape is not None:
            term = replace(term, shape_cost=smoothing.shape_cost(at))
        found[term.name] = term
    return found


def _table_rows(
    design: SmoothDesign, data: pd.DataFrame, volume: FloatArray, known: Known
) -> tuple[tuple[IntArray, ...], FloatArray]:
    """Return the whole grid, or of a credibility table the cells with data, and their volumes."""
    pairs = zip(design.axes, design.evaluate(data, known), strict=True)
    places = [axis.locate(values, data.index) for axis, values in pairs]
    if design.cells is not None:
        cell, example = combine(places, len(data))
        return tuple(place[example] for place in places), np.bincount(cell, volume).astype(float)
    shape = [len(axis.grid) for axis in design.axes]
    totals = np.bincount(np.ravel_multi_index(places, shape), volume, int(np.prod(shape)))
    return np.unravel_index(np.arange(len(totals)), shape), totals.astype(float)
