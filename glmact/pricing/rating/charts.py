"""Plots of a rating plan's tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.types import FloatArray
from glmact.pricing.rating.axes import CurveAxis, LevelAxis, on_scale
from glmact.pricing.rating.table import RateTable
from glmact.regression.exposure_charts import exposure_bars, label_levels, level_chart
from glmact.report import Chart
from glmact.report.charts import amount_axis, label_axis

_MOST_LINES = 7
_MOST_NAMED = 60
_BINS = 30
_FEWEST_KNOTS = 8


def table_chart(table: RateTable) -> Chart | None:
    """Return the plot that suits a table; none for one of three dimensions or more."""
    if len(table.axes) > 2 or table.source == "combinations" or np.isnan(table.values).all():
        return None
    order = sorted(range(len(table.axes)), key=lambda at: _priority(table, at))
    volume = None if table.volume is None else table.volume.transpose(order)
    axes = tuple(table.axes[at] for at in order)
    table = replace(table, axes=axes, values=table.values.transpose(order), volume=volume)
    title = f"Relativities of {table.name}"
    if len(axes) == 2 and (isinstance(axes[1], CurveAxis) or len(axes[1]) > _MOST_LINES):
        return _heat_map(title, table)
    return _curves(title, table) if table.has_curve else _levels(title, table)


def _priority(table: RateTable, at: int) -> tuple[bool, int]:
    """Put a curve, or else the longer axis, along the foot of the plot."""
    return not isinstance(table.axes[at], CurveAxis), -len(table.axes[at])


def _series(table: RateTable) -> tuple[pd.DataFrame, FloatArray]:
    """Return a column for each level of any second axis, and the volume along the first."""
    first, *others = table.axes
    names = [f"{':'.join(others[0].reads)} {x}" for x in others[0].labels()] if others else [""]
    frame = pd.DataFrame(
        table.values.reshape(len(first), -1), first.labels().to_flat_index(), names
    )
    volume = np.zeros(frame.shape) if table.volume is None else table.volume.reshape(frame.shape)
    return frame.rename_axis(":".join(first.reads)).dropna(how="all", axis=1), volume.sum(axis=1)


def _levels(title: str, table: RateTable) -> Chart:
    frame, totals = _series(table)
    volume = pd.Series(totals, name="Volume")
    rows = np.flatnonzero(frame.notna().any(axis=1))
    axis = table.axes[0]
    is_banded = not isinstance(axis, LevelAxis)
    is_ordered = is_banded or not isinstance(frame.index[0], str | tuple)
    if len(rows) > _MOST_NAMED and not is_ordered:
        rows = rows[np.argsort(frame.iloc[rows, 0].to_numpy(), kind="stable")]
        frame = frame.rename_axis(f"{frame.index.name}, in order of relativity")
    shown = frame.iloc[rows], volume.iloc[rows]
    return level_chart(title, *shown, "Relativity", reference=1.0, joined=is_banded)


def used_knots(axis: CurveAxis, volume: FloatArray) -> slice:
    """Return the knots that span the data."""
    used = np.flatnonzero(volume[: len(axis.knots)] > 0)
    return slice(used[0], used[-1] + 1) if len(used) > 1 else slice(0, len(axis.knots))


def _histogram(ax: Any, axis: CurveAxis, knots: FloatArray, volume: FloatArray) -> None:
    """Draw the volume in even bins, spreading each knot's over the stretch nearest to it."""
    used = knots[volume > 0]
    if np.all(used == np.round(used)) and np.diff(knots).max() <= 1:
        exposure_bars(ax, used, volume[volume > 0], 0.85, "Volume")
        return
    if len(used) < _FEWEST_KNOTS:  # so few say too little of where the volume lies
        return
    places = on_scale(knots, axis.scale)
    reaches = np.r_[places[0], (places[1:] + places[:-1]) / 2, places[-1]]
    edges = np.linspace(places[0], places[-1], min(_BINS, len(knots)) + 1)
    totals = np.diff(np.interp(edges, reaches, np.r_[0, np.cumsum(volume)]))
    edges = edges if axis.scale == "linear" else np.exp(edges)
    exposure_bars(ax, (edges[1:] + edges[:-1]) / 2, totals, 0.92 * np.diff(edges), "Volume")


def _curves(title: str, table: RateTable) -> Chart:
    axis = table.axes[0]
    assert isinstance(axis, CurveAxis)

    def paint(ax: Any) -> None:
        volume = _series(table)[1]
        used = used_knots(axis, volume)
        knots = axis.knots[used]
        _histogram(ax, axis, knots, volume[used])
        # Between the knots it is the log that is straight, which a line on this scale is not.
        even = (np.linspace if axis.scale == "linear" else np.geomspace)(knots[0], knots[-1], 100)
        fine = replace(axis, knots=np.union1d(knots, even[1:-1]), missing=False)
        frame = _series(replace(table, volume=None).on_axes([fine, *table.axes[1:]]))[0]
        ax.axhline(1, color="C6", linewidth=0.8)
        for at, (name, values) in enumerate(frame.items()):
            ax.plot(fine.knots, values.to_numpy(), color=f"C{at}", linewidth=1.6, label=name)
        if len(table.axes) > 1:
            ax.legend()
        ax.set(xlabel=axis.column, ylabel="Relativity")
        _scale_axis(ax, "x", axis, knots)

    return Chart(title, paint)


def _scale_axis(ax: Any, which: str, axis: CurveAxis, knots: FloatArray) -> None:
    if axis.scale == "log" and knots[-1] > 20 * knots[0]:
        ax.set(**{f"{which}scale": "log"})
    amount_axis(getattr(ax, f"{which}axis"))


def _heat_map(title: str, table: RateTable) -> Chart:
    def paint(ax: Any) -> None:
        from matplotlib.colors import LogNorm

        volume = np.ones(table.values.shape) if table.volume is None else table.volume
        shown = []
        places = []
        for at, axis in enumerate(table.axes):
            if isinstance(axis, CurveAxis):
                knots = axis.knots[used_knots(axis, volume.sum(axis=1 - at))]
                spaced = np.linspace if axis.scale == "linear" else np.geomspace
                axis = replace(axis, knots=spaced(knots[0], knots[-1], 60), missing=False)
            shown.append(axis)
            places.append(axis.knots if isinstance(axis, CurveAxis) else np.arange(len(axis)))
        values = replace(table, volume=None).on_axes(shown).values
        values = np.where(values > 0, values, np.nan)
        reach = np.exp(np.abs(np.log(values[~np.isnan(values)])).max(initial=0.01))
        style = {"cmap": "RdBu_r", "shading": "nearest", "rasterized": True}
        mesh = ax.pcolormesh(*places, values.T, norm=LogNorm(1 / reach, reach), **style)
        marks = np.geomspace(1 / reach, reach, 5)
        bar = ax.figure.colorbar(mesh, ax=ax, label="Relativity", ticks=marks, format="%.2f")
        bar.minorticks_off()
        for which, axis in zip("xy", shown, strict=True):
            if isinstance(axis, CurveAxis):
                _scale_axis(ax, which, axis, axis.knots)
            elif which == "x":
                label_levels(ax, list(axis.labels()))
            else:
                label_axis(ax.yaxis, list(axis.labels()), 14)
            ax.set(**{f"{which}label": ":".join(axis.reads)})
        ax.grid(visible=False)
        ax.set_facecolor("#e9ebee")

    return Chart(title, paint)


def overview_chart(ranges: pd.DataFrame) -> Chart:
    """Plot the lowest and highest relativity of each table."""

    def paint(ax: Any) -> None:
        at = np.arange(len(ranges))
        ax.axvline(1, color="C6", linewidth=0.8)
        ax.hlines(at, ranges["lowest"], ranges["highest"], color="C0", linewidth=5)
        if ranges["highest"].max() > 20 * ranges["lowest"].min() > 0:
            ax.set_xscale("log")
            amount_axis(ax.xaxis)
        label_axis(ax.yaxis, list(ranges.index), 24)
        ax.set(xlabel="Relativity", ylim=(max(len(at), 1) - 0.5, -0.5))

    return Chart("Range of each table", paint, wide=len(ranges) > _MOST_LINES)
