"""What a triangle holds, and the ways to look at it."""

from html import escape
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.report import Chart, Table, draw
from glmact.report.text import formatted, number_format
from glmact.reserving.triangle import charts
from glmact.reserving.triangle.basis import BASES
from glmact.reserving.triangle.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Table = TypeVar("_Table", pd.Series, pd.DataFrame)


class Grid:
    """The cells of a `Triangle`, as arrays, frames, text and plots.

    Parameters
    ----------
    values : array
        Origin by development; NaN where a cell is missing or in the future.
    timeline : Timeline
    cumulative : bool
    exposure : array, optional
    basis : str, optional
        What the amounts are, such as ``"paid"``.
    keep_width : bool
        Keep last columns that have no values.
    """

    def __init__(
        self,
        values: FloatArray,
        timeline: Timeline,
        *,
        cumulative: bool,
        exposure: FloatArray | None = None,
        basis: str | None = None,
        keep_width: bool = False,
    ) -> None:
        if not isinstance(cumulative, bool | np.bool_):
            raise GlmactError(f"cumulative must be True or False, not {cumulative!r}.")
        values = np.array(values, dtype=float)
        self.ages: IntArray = (~np.isnan(values) * np.arange(1, values.shape[1] + 1)).max(axis=1)
        if not self.ages.any():
            raise GlmactError("The triangle has no values.")
        if basis is not None:
            check_choice("basis", basis, BASES)
        if not keep_width:
            values = values[:, : self.ages.max()]
        self.basis = basis
        self.timeline = timeline
        self.is_cumulative = bool(cumulative)
        self.exposure_values = exposure
        self.cumulative_values: FloatArray = values if cumulative else values.cumsum(axis=1)
        self.incremental_values: FloatArray = values.copy() if cumulative else values
        if cumulative:  # np.diff(prepend=) would cost more than all the rest, across a portfolio
            self.incremental_values[:, 1:] -= values[:, :-1]
        for array in (self.ages, self.cumulative_values, self.incremental_values):
            array.flags.writeable = False

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of development periods."""
        return len(self.ages), self.cumulative_values.shape[1]

    @property
    def origins(self) -> pd.Index:
        """The origins' labels, oldest first."""
        return self.timeline.origins

    @property
    def latest_diagonal(self) -> int:
        """The position of the latest diagonal, counted from 0."""
        last = self.timeline.steps * np.arange(len(self.ages)) + self.ages - 1
        return int(last[self.ages > 0].max())

    @property
    def valuation(self) -> Any:
        """The label of the latest calendar period."""
        return self.timeline.calendar_labels(np.array([self.latest_diagonal])).tolist()[0]

    def future(self, width: int | None = None) -> BoolArray:
        """Mark the cells to forecast: those after each origin's last value.

        Parameters
        ----------
        width : int, optional
            The number of development periods, if more than the triangle's.

        Returns
        -------
        array of bool
        """
        ages = self.ages[:, None]
        return (np.arange(width or self.shape[1]) >= ages) & (ages > 0)

    def label(self, grid: Any) -> pd.DataFrame:
        """Label an array by origin and by development period.

        Parameters
        ----------
        grid : array

        Returns
        -------
        DataFrame
        """
        columns = pd.RangeIndex(1, grid.shape[1] + 1, name="dev")
        return pd.DataFrame(grid, self.origins, columns, copy=True)

    def by_age(self, table: Any = None) -> Any:
        """Label development by age in months, and not by period.

        Parameters
        ----------
        table : DataFrame or Series, optional
            Anything with an axis named ``dev``, such as `link_ratios` or a result's ``factors``.
            By default the cumulative amounts. A step is labelled by the age at which it starts.

        Returns
        -------
        DataFrame or Series
        """
        table = self.cumulative if table is None else table
        for axis, labels in enumerate(table.axes):
            if labels.name == "dev" and labels.dtype.kind == "i" and len(labels):
                ages = self.timeline.age_months(labels.max())[labels - 1]
                table = table.set_axis(pd.Index(ages, name="months"), axis=axis)
        return table

    def as_given(self, table: _Table) -> _Table:
        """Label development for display: `by_age` if it was given in months, else unchanged.

        Parameters
        ----------
        table : DataFrame or Series

        Returns
        -------
        DataFrame or Series
        """
        return self.by_age(table) if self.timeline.in_months else table

    @property
    def cumulative(self) -> pd.DataFrame:
        """Cumulative amounts, with development periods numbered from 1."""
        return self.label(self.cumulative_values)

    @property
    def incremental(self) -> pd.DataFrame:
        """Incremental amounts; one that follows a missing cumulative amount is unknown."""
        return self.label(self.incremental_values)

    @property
    def latest_values(self) -> FloatArray:
        """`latest` as an array."""
        return self.cumulative_values[np.arange(len(self.ages)), self.ages - 1]

    @property
    def latest(self) -> pd.Series:
        """Each origin's last cumulative amount; NaN if an increment before it is missing."""
        return pd.Series(self.latest_values, self.origins, name="latest")

    @property
    def exposure(self) -> pd.Series | None:
        """The premium or other volume of each origin, if there is one."""
        if self.exposure_values is None:
            return None
        return pd.Series(self.exposure_values, self.origins, name="exposure", copy=True)

    @property
    def link_ratios(self) -> pd.DataFrame:
        """Ratios of each cumulative amount's successor to it; NaN where that amount is zero."""
        before = self.cumulative_values[:, :-1]
        after = self.cumulative_values[:, 1:]
        return self.label(after / np.where(before == 0, np.nan, before))

    @property
    def _values(self) -> FloatArray:
        return self.cumulative_values if self.is_cumulative else self.incremental_values

    @property
    def missing(self) -> BoolArray:
        """Mark the cells that have no value although their time has passed."""
        past = self.timeline.diagonals(self.shape[1]) <= self.latest_diagonal
        return np.asarray(np.isnan(self._values) & past)

    @property
    def status(self) -> pd.DataFrame:
        """Each cell as ``"observed"``, ``"missing"`` or ``"future"``."""
        unknown = np.where(self.missing, "missing", "future")
        return self.label(np.where(np.isnan(self._values), unknown, "observed"))

    def to_long(self) -> pd.DataFrame:
        """Return a row for each observed cell."""
        row, col = np.nonzero(~np.isnan(self._values))
        table = {
            "origin": self.origins[row],
            "dev": col + 1,
            "calendar": self.timeline.calendar_labels(row * self.timeline.steps + col),
            "incremental": self.incremental_values[row, col],
            "cumulative": self.cumulative_values[row, col],
        }
        exposure = {} if self.exposure_values is None else {"exposure": self.exposure_values[row]}
        return pd.DataFrame({**table, **exposure})

    def require_whole_periods(self) -> None:
        """Refuse a short latest diagonal, which would be mistaken for a slow period."""
        if self.timeline.latest_fraction < 1:
            raise GlmactError(
                f"The latest diagonal covers {self.timeline.latest_fraction:.0%} of a development "
                "period, so it does not compare with the others. Use realign() to interpolate the "
                "others to it, drop_diagonals(1) to leave it out, or Triangle.from_claims."
            )

    def describe(self) -> str:
        """Say in a line what the triangle holds."""
        return self.timeline.describe(self.shape[1], self.latest_diagonal)

    def charts(self) -> dict[str, Chart]:
        """Return the plots, not yet drawn, by the name that `plot` takes."""
        cumulative = self.as_given(self.cumulative)
        found = {
            "development": charts.development("Development by origin", cumulative),
            "origins": charts.by_origin("Origins at the same age", cumulative),
            "cumulative": charts.heat_map("Cumulative amounts", cumulative),
            "incremental": charts.heat_map("Increments", self.as_given(self.incremental)),
        }
        if self.shape[1] > 1:
            ratios = self.as_given(self.link_ratios)
            found["heatmap"] = charts.heat_map("Link ratios", ratios, ".3f")
        return found

    def plot(self, kind: str = "development", *, ax: Any = None) -> "Figure":
        """Draw the triangle.

        Parameters
        ----------
        kind : {"development", "origins", "heatmap", "cumulative", "incremental"}
            A line for each origin; a line for each age; or a heat map of the link ratios, the
            amounts or the increments, in which a cell's colour is its rank within its column.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self.charts()
        check_choice("kind", kind, found)
        return draw([found[kind]], ax)

    def heatmap(self, *, ax: Any = None) -> "Figure":
        """Draw the link ratios, each coloured by its rank among those of its step.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot("heatmap", ax=ax)

    def _table(self) -> Table:
        kind = "Cumulative" if self.is_cumulative else "Incremental"
        note = "A question mark is a missing cell." if self.missing.any() else ""
        table = Table(kind, self.label(self._values), number_format(self._values))
        text = formatted(table, len(self.ages))[0].mask(self.missing, "?")
        return Table(f"{kind} triangle: {self.describe()}", self.as_given(text), note=note)

    def __repr__(self) -> str:
        table = self._table()
        body = table.frame.to_string(max_rows=40, max_cols=14)
        return "\n".join(filter(None, [table.title, body, table.note]))

    def _repr_html_(self) -> str:
        table = self._table()
        body = table.frame.to_html(max_rows=60, max_cols=30)
        return f"<p>{escape(table.title)}</p>{body}<p>{table.note}</p>"
