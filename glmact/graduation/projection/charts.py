"""Plots of a projection."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.types import FloatArray, IntArray
from glmact.report import Chart
from glmact.report.charts import points

#: The central ranges that a fan shades.
FAN_LEVELS = (0.5, 0.8, 0.95)


def _percent(value: float, _position: object = None) -> str:
    return f"{100 * value:.3g}%"


def _whole_years(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True, nbins=7)


def sample(count: int, most: int) -> IntArray:
    """Return evenly spread positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.intp))


def effect_chart(title: str, table: pd.DataFrame, name: str, *, percent: bool = False) -> Chart:
    """Plot one column of a table of effects, with a 95% band if the table has its errors."""

    def paint(ax: Any) -> None:
        whole = table
        if table.index.name != "age":  # so that the line breaks at a year left out
            whole = table.reindex(range(table.index[0], table.index[-1] + 1))
        ax.plot(whole.index, whole[name], color="C0")
        if f"{name}_se" in whole:
            reach = 1.96 * whole[f"{name}_se"]
            ends = whole[name] - reach, whole[name] + reach
            ax.fill_between(whole.index, *ends, color="C0", alpha=0.2, linewidth=0)
        if percent:
            ax.axhline(0, color="C6", linewidth=0.8)
            ax.yaxis.set_major_formatter(_percent)
        _whole_years(ax)
        ax.set(xlabel=table.index.name, ylabel=name)

    return Chart(title, paint)


def rates_chart(
    title: str,
    crude: pd.DataFrame,
    fitted: pd.DataFrame,
    future: Callable[[], tuple[pd.DataFrame, FloatArray]] | None = None,
) -> Chart:
    """Plot some ages' rates by year; ``future`` gives the forecast and the errors of its logs."""

    def paint(ax: Any) -> None:
        ahead = None if future is None else future()
        for at, row in enumerate(sample(len(fitted), 4)[::-1]):
            colour = f"C{at}"
            observed = crude.iloc[row]
            points(ax, observed.index, observed.where(observed > 0), s=8, color=colour)
            ax.plot(
                fitted.columns, fitted.iloc[row], color=colour, label=f"Age {fitted.index[row]}"
            )
            if ahead is not None:
                _fan(ax, ahead[0].iloc[row], ahead[1][row], colour)
        ax.set(yscale="log", xlabel="year", ylabel="Force of mortality")
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        _whole_years(ax)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))

    note = "Points are crude rates."
    if future is not None:
        note += " The fans hold 50%, 80% and 95% of the true rates, without the chance in deaths."
    return Chart(title, paint, note)


def _fan(ax: Any, centre: pd.Series, errors: FloatArray, colour: str) -> None:
    ax.plot(centre.index, centre, color=colour, linestyle="--")
    for level in FAN_LEVELS:
        reach = np.exp(special.ndtri((1 + level) / 2) * errors)
        ax.fill_between(
            centre.index, centre / reach, centre * reach, color=colour, alpha=0.15, lw=0
        )


def expectancy_chart(age: int, figures: Callable[[], tuple[pd.Series, pd.DataFrame]]) -> Chart:
    """Plot a period expectation of life: its past, and a fan from its scenarios by year."""

    def paint(ax: Any) -> None:
        past, scenarios = figures()
        ax.plot(past.index, past, color="C0")
        ax.plot(scenarios.columns, scenarios.median(), color="C0", linestyle="--")
        for level in FAN_LEVELS:
            ends = scenarios.quantile([(1 - level) / 2, (1 + level) / 2]).to_numpy()
            ax.fill_between(scenarios.columns, *ends, color="C0", alpha=0.15, linewidth=0)
        _whole_years(ax)
        ax.set(xlabel="year", ylabel="Years")

    return Chart(f"Period expectation of life at {age}", paint, "The fan holds 50%, 80% and 95%.")


def lines_chart(title: str, table: pd.DataFrame, ylabel: str, aim: float | None = None) -> Chart:
    """Plot a line for each column, and any share that they aim at."""

    def paint(ax: Any) -> None:
        for at, (name, values) in enumerate(table.items()):
            style = "-" if at < 7 else "--"
            ax.plot(table.index, values, style, marker="o", markersize=3, label=name)
        if aim is not None:
            ax.axhline(aim, color="C6", linewidth=0.8)
            ax.yaxis.set_major_formatter(_percent)
        _whole_years(ax)
        ax.set(xlabel=table.index.name, ylabel=ylabel)
        ax.legend()

    return Chart(title, paint)
