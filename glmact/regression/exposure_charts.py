"""Plots of rates and relativities over bars of exposure, with labels that do not collide."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmact.report import Chart
from glmact.report.charts import amount_axis
from glmact.report.text import visible

_LONGEST_LABEL = 22
_FONT_SIZE = 8.5
_SMALLEST_FONT = 6.5
#: What a label needs when it stands upright, in font sizes.
_LINE = 1.35
#: The share of a panel that is left to the axes once both vertical scales have their labels.
_USABLE = 0.8
#: The share of the axes' height that the tallest bar fills.
_BAR_HEIGHT = 0.4
_MANY_LEVELS = 24
_MOST_BARS = 150


def describe_volume(roles: Mapping[str, object]) -> str:
    """Name a row's volume, given which of weights and exposure are in use."""
    if "exposure" in roles:
        return "Exposure"
    return "Weight" if "weights" in roles else "Policies"


def exposure_bars(ax: Any, x: Any, volume: Any, width: Any, label: str = "Exposure") -> None:
    """Draw bars of volume along the foot of a plot, behind it, on a scale of their own."""
    tallest = float(np.max(volume, initial=0))
    if not tallest > 0:
        return
    bars = ax.twinx()
    if len(volume) > _MOST_BARS:
        bars.fill_between(x, volume, step="mid", color="#d5d9df", linewidth=0)
    else:
        bars.bar(x, volume, width, color="#d5d9df", linewidth=0)
    bars.set_ylim(0, tallest / _BAR_HEIGHT)
    bars.grid(visible=False)
    amount_axis(bars.yaxis)
    bars.set_yticks([tick for tick in bars.get_yticks() if 0 <= tick <= 1.3 * tallest])
    bars.tick_params(axis="y", colors="#6b7280", length=0)
    bars.set_ylabel(label, color="#6b7280", loc="bottom", parse_math=False)
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)


def _shortened(label: object) -> str:
    text = visible(" ".join(str(label).split()))
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def _text_width(text: str) -> float:
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    font = FontProperties(size=_FONT_SIZE)
    return float(TextToPath().get_text_width_height_descent(text, font, ismath=False)[0])


def label_levels(ax: Any, labels: Sequence[object]) -> None:
    """Label positions 0, 1, 2 and so on: level if they fit, else upright, or else thinned."""
    texts = [_shortened(label) for label in labels]
    width = _USABLE * ax.get_position().width * ax.figure.get_figwidth() * 72
    pitch = width / (max(len(texts), 1) + 0.4)
    is_upright = any(_text_width(text) + _FONT_SIZE > pitch for text in texts)
    size = float(np.clip(pitch / _LINE, _SMALLEST_FONT, _FONT_SIZE))
    stride = int(np.ceil(_LINE * size / pitch - 1e-9))
    rotation = 90 if is_upright else 0
    ax.set_xticks(range(0, len(texts), stride), texts[::stride], rotation=rotation, fontsize=size)
    ax.set_xlim(-0.7, len(texts) - 0.3)
    ax.grid(visible=False, axis="x")


def level_chart(
    title: str,
    series: pd.DataFrame,
    volume: pd.Series,
    ylabel: str,
    *,
    bounds: tuple[Any, Any] | None = None,
    reference: float | None = None,
    joined: bool = False,
) -> Chart:
    """Plot each column of ``series`` by level, over bars of ``volume``, whose name labels them.

    ``bounds`` are an interval for the first column, ``reference`` is the height of a guide line,
    and ``joined`` draws lines between levels that have an order.
    """

    def paint(ax: Any) -> None:
        at = np.arange(len(series))
        values = series.where(np.isfinite(series))
        exposure_bars(ax, at, volume.to_numpy(), 0.8, str(volume.name))
        if reference is not None:
            ax.axhline(reference, color="C6", linewidth=0.8)
        size = 4.5 if len(at) <= 2 * _MANY_LEVELS else 2.5
        for number, (name, column) in enumerate(values.items()):
            style = {"color": f"C{number % 7}", "markersize": size, "label": str(name)}
            ax.plot(at, column.to_numpy(), "o-" if joined else "o", linewidth=1.2, **style)
        if bounds is not None:
            _draw_intervals(ax, at, *bounds)
        if series.shape[1] > 1:
            ax.legend()
        label_levels(ax, list(series.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel=series.index.name, ylabel=ylabel)

    return Chart(title, paint, wide=len(series) > _MANY_LEVELS)


def _draw_intervals(ax: Any, at: Any, lower: Any, upper: Any) -> None:
    """Draw intervals, without letting that of a thin level flatten all the others."""
    low, high = ax.get_ylim()
    margin = max(high - low, 0.25 * abs(high))
    lower = np.asarray(lower, dtype=float)
    upper = np.minimum(np.asarray(upper, dtype=float), high + 2 * margin)
    ax.vlines(at, lower, upper, color="C0", linewidth=1.2, alpha=0.7)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, low - margin), min(top, high + margin))
