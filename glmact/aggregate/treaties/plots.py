"""Plots of a priced treaty."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.aggregate.treaties.yearly import YearlyLoss
from glmact.report import Chart
from glmact.report.charts import amount_axis, label_axis, points
from glmact.severity.pareto_tail.plots import log_axis

if TYPE_CHECKING:
    from glmact.aggregate.treaties.estimator import Treaty

_COSTS = {"expected_loss": "Fitted", "burning_cost": "Burning cost", "exposure_cost": "Exposure"}


def tower_chart(model: "Treaty") -> Chart:
    """Plot the yearly number of claims above each amount, over the layers."""

    def paint(ax: Any) -> None:
        layers = model.programme.layers
        kept = model.programme.kept
        ends = [end for one in layers for end in (one.attachment, one.attachment + one.limit)]
        ends = [end for end in ends if 0 < end < np.inf] or [model.basis.claim.reach(0.1) or 1.0]
        grid = np.geomspace(min(ends) / 3, max(ends) * 2, 300)
        for at, layer in enumerate(layers):
            span = np.clip([layer.attachment, layer.attachment + layer.limit], grid[0], grid[-1])
            ax.axvspan(*span, color="C5", alpha=0.3 if at % 2 else 0.15, linewidth=0)
        bases = {"Fitted": (model.basis, "C0"), "Exposure": (model.exposure_basis, "C2")}
        for name, (basis, colour) in bases.items():
            if basis is not None:
                above = basis.claims * basis.claim.sf(grid / kept)
                ax.plot(grid, np.where(above > 1e-6, above, np.nan), color=colour, label=name)
        if model.history is not None:
            claims = np.sort(kept * model.history.claims)[::-1]
            claims = claims[claims > grid[0]]
            above = np.arange(1, len(claims) + 1) / model.history.volume
            points(ax, claims, above, color="C1", label="Past claims")
        log_axis(ax, "x")
        log_axis(ax, "y")
        ax.set(xlabel="Claim", ylabel="Claims a year above it")
        ax.legend()

    return Chart("Claims and the tower", paint, "The shaded bands are the layers.")


def losses_chart(losses: Callable[[], Mapping[str, YearlyLoss]]) -> Chart:
    """Plot the tails of the gross, ceded and net loss."""

    def paint(ax: Any) -> None:
        for name, loss in losses().items():
            loss.draw_tail(ax, label=name.capitalize())
        ax.axhline(0.005, color="C6", linewidth=0.8, linestyle="--", label="1 in 200")
        log_axis(ax, "y")
        ax.legend()

    return Chart("A year's loss", paint)


def cost_chart(layers: pd.DataFrame) -> Chart:
    """Plot each cover's fitted cost, with any interval, beside its other costs."""

    def paint(ax: Any) -> None:
        shown = layers.replace(np.inf, np.nan)
        columns = [name for name in _COSTS if name in shown]
        at = np.arange(len(shown))
        height = 0.8 / len(columns)
        for place, name in enumerate(columns):
            middle = at + (place + 0.5) * height - 0.4
            ax.barh(
                middle,
                shown[name],
                height,
                color=f"C{list(_COSTS).index(name)}",
                label=_COSTS[name],
            )
        if "expected_loss_lower" in shown:
            ends = shown["expected_loss_lower"], shown["expected_loss_upper"]
            ax.hlines(at + height / 2 - 0.4, *ends, color="black", linewidth=1, label="Interval")
        label_axis(ax.yaxis, list(shown.index), 25)
        amount_axis(ax.xaxis)
        ax.set(xlabel="Expected loss")
        ax.grid(axis="y", visible=False)
        ax.legend()

    return Chart("Cost of each cover", paint)


def as_if_chart(as_if: pd.DataFrame, fitted: float) -> Chart:
    """Plot what the covers would have paid in each past year."""

    def paint(ax: Any) -> None:
        at = np.arange(len(as_if))
        below = np.zeros(len(as_if))
        for name, paid in as_if.iloc[:, 1:].items():
            ax.bar(at, paid, bottom=below, label=name)
            below = below + paid.to_numpy()
        if np.isfinite(fitted):
            ax.axhline(fitted, color="C6", linewidth=1, linestyle="--", label="Fitted mean")
        label_axis(ax.xaxis, list(as_if.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Year", ylabel="Ceded loss", ylim=(0, 1.45 * below.max() or None))
        ax.legend(ncols=2, loc="upper left")

    return Chart("Past years, as if", paint)
