"""The plot of a smooth term: a curve with its band, a surface, or a table's cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.regression.exposure_charts import (
    describe_volume,
    exposure_bars,
    label_levels,
    level_chart,
)
from glmact.regression.smooth.term import Smooth
from glmact.report import Chart
from glmact.report.charts import amount_axis, label_axis

_BOUNDS = ["effect", "lower", "upper"]
#: Effects that span more than this are shown on the link's scale, where both ends can be read.
_WIDEST_MULTIPLIERS = 3.0
_MOST_CURVES = 7
_MOST_BANDS = 4


def term_chart(term: Smooth, multiplies: bool, roles: Mapping[str, object]) -> Chart:
    """Return the plot that suits a term; if it ``multiplies`` the mean, as relativities."""

    def paint(ax: Any) -> None:
        table = term.table()
        label = "Effect on the log of the mean" if multiplies else "Effect on the linear predictor"
        neutral = 0.0
        if multiplies and np.ptp(table["effect"]) < _WIDEST_MULTIPLIERS:
            table[_BOUNDS] = np.exp(table[_BOUNDS].clip(upper=20))
            label = "Relativity"
            neutral = 1.0
        volume = describe_volume(roles)
        if len(term.axes) - term.design.term.by > 1:
            _paint_cells(ax, term, table, label, neutral)
        elif len(term.axes) > 1 or term.axes[0].kind == "curve":
            _paint_curves(ax, term, table, label, volume)
            ax.axhline(neutral, color="C6", linewidth=0.8)
        else:
            bounds = table["lower"], table["upper"]
            bars = table["volume"].rename(volume)
            level_chart("", table[["effect"]], bars, label, bounds=bounds, reference=neutral).draw(
                ax
            )

    return Chart(term.name, paint, f"{term.edf:.1f} degrees of freedom. Bands are 95%, pointwise.")


def _paint_curves(ax: Any, term: Smooth, table: pd.DataFrame, label: str, volume: str) -> None:
    axis = term.axes[0]
    x = axis.grid if axis.kind == "curve" else np.arange(len(axis.grid))
    columns = {name: table[name].to_numpy().reshape(len(x), -1) for name in table}
    edges = np.r_[1.5 * x[0] - x[1] / 2, (x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2]
    gaps = np.diff(x)
    widths = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    exposure_bars(ax, x, columns["volume"].sum(axis=1), 0.9 * widths, volume)
    order = np.argsort(-columns["volume"].sum(axis=0), kind="stable")
    ax.plot(x, columns["effect"][:, order[_MOST_CURVES:]], color="0.7", linewidth=0.6)
    for colour, at in enumerate(np.sort(order[:_MOST_CURVES])):
        name = str(term.axes[-1].labels[at])
        if len(order) <= _MOST_BANDS:
            bounds = columns["lower"][:, at], columns["upper"][:, at]
            ax.fill_between(x, *bounds, color=f"C{colour}", linewidth=0, alpha=0.18)
        ax.plot(x, columns["effect"][:, at], color=f"C{colour}", label=name)
    if len(term.axes) > 1:
        ax.legend(title=term.axes[-1].label)
    if axis.kind != "curve":
        label_levels(ax, list(axis.labels))
    elif getattr(axis, "log", False) and x[0] > 0 and x[-1] > 30 * x[0]:
        ax.set_xscale("log")
    else:
        ax.set_xlim(edges[0], edges[-1])
        amount_axis(ax.xaxis)
    ax.set(xlabel=axis.label, ylabel=label)


def _paint_cells(ax: Any, term: Smooth, table: pd.DataFrame, label: str, neutral: float) -> None:
    """Colour a grid: the first variable across, and the combinations of the others up."""
    from matplotlib import colors

    across = term.axes[0]
    rows, row = np.unique(np.column_stack(term.places[1:]), axis=0, return_inverse=True)
    values = np.full((len(rows), len(across.grid)), np.nan)
    values[row.ravel(), term.places[0]] = table["effect"]
    effects = np.log(table["effect"]) if neutral else table["effect"]
    reach = max(float(effects[table["volume"] > 0].abs().max()), 1e-3)
    norm = colors.LogNorm(*np.exp([-reach, reach])) if neutral else colors.Normalize(-reach, reach)
    is_surface = len(term.axes) == 2 and all(axis.kind == "curve" for axis in term.axes)
    x = across.grid if is_surface else np.arange(values.shape[1])
    y = term.axes[1].grid if is_surface else np.arange(len(values))
    shown = ax.pcolormesh(
        x, y, values, norm=norm, cmap="RdBu_r", shading="nearest", rasterized=True
    )
    ticks = np.linspace(-reach, reach, 5)
    bar = ax.figure.colorbar(shown, ax=ax, label=label, format="{x:.3g}")
    bar.set_ticks(np.exp(ticks) if neutral else ticks)
    bar.minorticks_off()
    if is_surface:
        is_empty = table["volume"].to_numpy() == 0
        empty = x[term.places[0][is_empty]], y[term.places[1][is_empty]]
        ax.plot(*empty, ".", color="0.45", markersize=1.5)
    else:
        label_levels(ax, [_text(one) for one in across.labels])
        names = [
            ", ".join(_text(a.labels[k]) for a, k in zip(term.axes[1:], one, strict=True))
            for one in rows
        ]
        label_axis(ax.yaxis, names, 16)
        ax.set_xlim(-0.5, len(x) - 0.5)
    ylabel = ", ".join(axis.label for axis in term.axes[1:])
    ax.set(xlabel=across.label, ylabel=ylabel, facecolor="#e9ebee")
    ax.grid(visible=False)


def _text(label: object) -> str:
    return f"{label:.4g}" if isinstance(label, float) else str(label)
