"""Plots that several subjects need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.types import FloatArray
from glmact.report.document import Chart

_MOST_POINTS = 20_000


def short_number(value: float, _position: object = None) -> str:
    """Write an axis label such as 2.5m."""
    for size, suffix in ((1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:,.6g}{suffix}"
    return f"{value:,.6g}"


def amount_axis(axis: Any) -> None:
    """Label an axis with amounts, not with a power of ten in its corner."""
    axis.set_major_formatter(short_number)
    if axis.get_scale() == "linear":
        axis.get_major_locator().set_params(nbins=6)


def label_axis(axis: Any, labels: Sequence[object], most: int = 10) -> None:
    """Put at most ``most`` of the labels at positions 0, 1, 2 and so on."""
    at = range(0, len(labels), max(1, -(-len(labels) // most)))
    texts = [str(labels[i]) for i in at]
    crowded = axis.axis_name == "x" and sum(map(len, texts)) > 44
    style = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(at, texts, **style)


def points(ax: Any, x: Any, y: Any, **style: Any) -> None:
    """Scatter points; of very many, draw an even sample and the extremes."""
    x = np.asarray(x)
    y = np.asarray(y)
    if len(y) > _MOST_POINTS:
        order = np.argsort(y)
        shown = np.r_[order[:200], order[-200:], np.arange(0, len(y), len(y) // _MOST_POINTS + 1)]
        x = x[shown]
        y = y[shown]
    many = len(y) > 500
    defaults = {"s": 6 if many else 18, "alpha": 0.35 if many else 0.75, "linewidths": 0}
    ax.scatter(x, y, rasterized=many, **{**defaults, **style})


def residual_chart(
    title: str,
    x: Any,
    residuals: FloatArray,
    xlabel: str,
    ylabel: str = "Standardised residual",
    labels: Sequence[object] | None = None,
) -> Chart:
    """Plot residuals against ``x``; with ``labels``, x holds positions and each gets its mean."""

    def paint(ax: Any) -> None:
        ax.axhline(0, color="C6", linewidth=0.8)
        points(ax, x, residuals)
        if labels is None:
            amount_axis(ax.xaxis)
        else:
            means = pd.Series(residuals).groupby(np.asarray(x)).mean()
            ax.plot(means.index, means.to_numpy(), color="C1", label="Mean")
            label_axis(ax.xaxis, labels)
            ax.legend()
        ax.set(xlabel=xlabel, ylabel=ylabel)

    return Chart(title, paint)


def qq_chart(
    residuals: FloatArray, title: str = "Normal QQ plot", ylabel: str = "Standardised residual"
) -> Chart:
    """Plot ordered residuals against normal quantiles."""

    def paint(ax: Any) -> None:
        ordered = np.sort(residuals[np.isfinite(residuals)])
        normal = special.ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1))
        ax.axline((0, 0), slope=1, color="C1", linewidth=1)
        points(ax, normal, ordered)
        ax.set(xlabel="Normal quantile", ylabel=ylabel)

    return Chart(title, paint)


def heat_map(title: str, frame: pd.DataFrame, label: str = "Standardised residual") -> Chart:
    """Colour a grid of values about zero; the axes take the names of the frame's own."""

    def paint(ax: Any) -> None:
        values = frame.to_numpy(dtype=float)
        reach = float(np.abs(values[np.isfinite(values)]).max(initial=1.0))
        shown = ax.imshow(
            values, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
        )
        ax.figure.colorbar(shown, ax=ax, label=label)
        label_axis(ax.xaxis, list(frame.columns), 8)
        label_axis(ax.yaxis, list(frame.index), 12)
        ax.set(xlabel=frame.columns.name, ylabel=frame.index.name, facecolor="#e9ebee")
        ax.grid(visible=False)

    return Chart(title, paint)


def interval_chart(
    title: str, estimates: pd.Series, lower: Any, upper: Any, ylabel: str, base: float | None = None
) -> Chart:
    """Plot labelled estimates with their intervals, and a line at ``base``."""

    def paint(ax: Any) -> None:
        at = np.arange(len(estimates))
        if base is not None:
            ax.axhline(base, color="C6", linewidth=0.8)
        ax.vlines(at, lower, upper, color="C0", linewidth=1.2)
        ax.plot(at, estimates.to_numpy(), "o", color="C0", markersize=4.5)
        label_axis(ax.xaxis, list(estimates.index), 24)
        ax.set(xlabel=estimates.index.name, ylabel=ylabel)

    return Chart(title, paint)
