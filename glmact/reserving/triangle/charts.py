"""Plots of a frame of origin by development."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.report import Chart
from glmact.report.charts import amount_axis, label_axis, short_number

#: A heat map with more rows or columns than this has no room for figures in its cells.
_MOST_FIGURES = 13
_MOST_AGES = 6


def _development_label(frame: pd.DataFrame) -> str:
    return "Age in months" if frame.columns.name == "months" else "Development period"


def development(title: str, frame: pd.DataFrame) -> Chart:
    """Plot a line for each origin."""

    def paint(ax: Any) -> None:
        from matplotlib import cm, colormaps, colors

        scale = colors.Normalize(0, max(len(frame) - 1, 1))
        shades = cm.ScalarMappable(scale, colormaps["viridis"])
        marker = "." if len(frame) <= 20 else ""
        for row, values in enumerate(frame.to_numpy()):
            ax.plot(values, marker=marker, color=shades.to_rgba(np.array(row)), linewidth=1.2)
        bar = ax.figure.colorbar(shades, ax=ax, label="Origin")
        label_axis(bar.ax.yaxis, list(frame.index), 6)
        label_axis(ax.xaxis, list(frame.columns), 12)
        amount_axis(ax.yaxis)
        ax.set(xlabel=_development_label(frame))

    return Chart(title, paint)


def by_origin(title: str, frame: pd.DataFrame) -> Chart:
    """Plot a line for each of a few ages, so that a drift from origin to origin shows."""

    def paint(ax: Any) -> None:
        comparable = frame.loc[:, frame.count() > 1]
        stride = max(comparable.shape[1] // (2 * _MOST_AGES), 1)
        shown = comparable.iloc[:, stride - 1 :: stride].iloc[:, :_MOST_AGES]
        for age, values in shown.items():
            ax.plot(values.to_numpy(), marker=".", label=str(age))
        label_axis(ax.xaxis, list(frame.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Origin")
        if shown.shape[1]:
            place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(title=str(frame.columns.name).capitalize(), **place)

    return Chart(title, paint)


def heat_map(title: str, frame: pd.DataFrame, style: str | None = None) -> Chart:
    """Colour each cell by its rank within its column, and print it if there is room."""

    def paint(ax: Any) -> None:
        count = frame.count()
        ranks = (2 * frame.rank() - count - 1) / (count - 1).clip(lower=1)
        # The scale stops short of the darkest shades, on which the figures could not be read.
        shown = ax.imshow(ranks.to_numpy(float), cmap="RdBu_r", vmin=-1.7, vmax=1.7, aspect="auto")
        bar = ax.figure.colorbar(shown, ax=ax, label="Rank within the column")
        bar.ax.set_ylim(-1, 1)
        bar.set_ticks([-1, 1], labels=["Lowest", "Highest"])
        if max(frame.shape) <= _MOST_FIGURES:
            for row, col in np.argwhere(frame.notna().to_numpy()):
                value = frame.iloc[row, col]
                text = format(value, style) if style else short_number(float(f"{value:.3g}"))
                ax.text(col, row, text, ha="center", va="center", fontsize=7)
        label_axis(ax.xaxis, list(frame.columns), _MOST_FIGURES)
        label_axis(ax.yaxis, list(frame.index), _MOST_FIGURES)
        ax.set(xlabel=_development_label(frame), ylabel="Origin", facecolor="#e9ebee")
        ax.grid(visible=False)

    return Chart(title, paint)
