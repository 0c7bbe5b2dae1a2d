"""The dynamic model's own plots."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.report import Chart
from glmact.report.charts import label_axis


def sources_chart(sources: pd.DataFrame) -> Chart:
    """Return the shares of the total's variance as bars."""

    def paint(ax: Any) -> None:
        shares = sources["share"][::-1]
        ax.barh([name.capitalize() for name in shares.index], 100 * shares, color="C0")
        ax.set(xlabel="Share of the total's variance (%)")

    return Chart("Sources of uncertainty", paint)


def effect_chart(table: pd.DataFrame, title: str, ylabel: str, now: int | None = None) -> Chart:
    """Return an effect's path with its 90% interval; ``now`` is the place of the valuation."""

    def paint(ax: Any) -> None:
        at = np.arange(len(table))
        estimate = table["estimate"]
        reach = 1.645 * table["se"]
        ax.axhline(0, color="C6", linewidth=0.8)
        ax.fill_between(at, estimate - reach, estimate + reach, alpha=0.2, label="90% interval")
        ax.plot(at, estimate.to_numpy(), color="C0")
        if now is not None:
            ax.axvline(now, color="C1", ls="--", label="Valuation")
        label_axis(ax.xaxis, list(table.index), 7)
        ax.set(xlabel=str(table.index.name).capitalize(), ylabel=f"{ylabel} (0 is the average)")
        ax.legend()

    return Chart(title, paint)
