"""Plots of a fitted tail against the losses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart
from glmact.report.charts import points, short_number
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.sample import LossSample


def log_axis(ax: Any, name: str) -> None:
    """Give a drawn axis a log scale, labelled with plain amounts."""
    from matplotlib import ticker

    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif decades < 2.6:
        is_crowded = name == "x" and decades > 1.8  # labels side by side need more room
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if is_crowded else (1, 2, 5)))
    axis.set_major_formatter(short_number)
    axis.set_minor_formatter(ticker.NullFormatter())


def plotting_positions(values: FloatArray, observed: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the uncensored values in order, with product-limit survival chances.

    Without censoring the i-th largest of n has i / (n + 1).
    """
    order = np.lexsort((~observed, values))
    at_risk = np.arange(len(values), 0, -1, dtype=float)
    seen = observed[order]
    survival = np.cumprod(np.where(seen, at_risk / (at_risk + 1), 1.0), dtype=float)
    return values[order][seen], survival[seen]


def tail_chart(sample: LossSample, laws: Mapping[str, LossDistribution]) -> Chart:
    """Plot the observed and fitted chances of exceeding each amount, on log scales."""

    def paint(ax: Any) -> None:
        above = sample.above
        losses, survival = plotting_positions(sample.losses[above], sample.observed[above])
        points(ax, losses, sample.probability * survival, label="Observed")
        grid = np.geomspace(sample.threshold or losses[0], 1.5 * losses[-1], 200)
        for at, (name, law) in enumerate(laws.items()):
            chance = law.sf(grid)
            shown = chance > sample.probability * survival[-1] / 30
            ax.plot(grid[shown], chance[shown], color=f"C{at + 1}", linewidth=1.4, label=name)
        log_axis(ax, "x")
        log_axis(ax, "y")
        ax.set(xlabel="Loss", ylabel="Chance of a larger loss")
        ax.legend()

    return Chart("Tail estimate", paint)


def residual_qq_chart(hazards: FloatArray, observed: BoolArray) -> Chart:
    """Plot fitted cumulative hazards, which are unit exponential if the model holds."""

    def paint(ax: Any) -> None:
        values, survival = plotting_positions(hazards, observed)
        ax.axline((0, 0), slope=1, color="C1", linewidth=1)
        points(ax, -np.log(survival), values)
        ax.set(xlabel="Exponential quantile", ylabel="Residual (fitted cumulative hazard)")

    return Chart("QQ plot of the exceedances", paint)


def residual_order_chart(hazards: FloatArray, observed: BoolArray) -> Chart:
    """Plot the residuals in the order of the data, to show any trend that is left."""

    def paint(ax: Any) -> None:
        order = np.arange(1, len(hazards) + 1)
        ax.axhline(1, color="C1", linewidth=1, label="Expected")
        points(ax, order[observed], hazards[observed])
        if not observed.all():
            points(ax, order[~observed], hazards[~observed], marker="^", color="C3", label="Capped")
        ax.set(xlabel="Exceedance, in the order of the data", ylabel="Residual")
        ax.legend()

    return Chart("Residuals in order", paint)
