"""One tail refitted at many thresholds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import as_numbers, check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.results import Result
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis
from glmact.severity.losses import amount, layer_name, optional_loading
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.plots import log_axis
from glmact.severity.pareto_tail.sample import LossSample
from glmact.severity.pareto_tail.tail_fit import TailEstimate, estimate_tail

MAX_THRESHOLDS = 10_000
_FEWEST = 15


def _grid(sample: LossSample, thresholds: int | Sequence[float]) -> FloatArray:
    if np.ndim(thresholds):
        given = as_numbers("Each threshold", thresholds, 0).ravel()
        check_count("The number of thresholds", len(given), 1, MAX_THRESHOLDS)
        return np.unique(given)
    count = check_count("thresholds (how many, or a list)", thresholds, 2, MAX_THRESHOLDS)
    known = np.sort(sample.losses[sample.observed])[::-1]
    if len(known) <= _FEWEST + 1:
        raise GlmactError(
            f"Too few losses to scan: {len(known)} uncensored, where {_FEWEST + 2} are needed."
        )
    most = min(max(len(known) // 4, 2 * sample.count, 4 * _FEWEST), len(known) - 1)
    return np.unique(known[np.linspace(_FEWEST, most, count).round().astype(int)])


def headline(
    fit: TailEstimate,
    level: float,
    layer: tuple[float, float] | None = None,
    loading: float | None = None,
) -> dict[str, float]:
    """Return the shape and its error and, without terms, the scale, a quantile and prices."""
    row = {"shape": fit.shape, "se": np.nan}
    if fit.covariance is not None and (fit.shape > -0.5 or fit.method == "pwm"):
        row["se"] = float(np.sqrt(fit.covariance[-1, -1]))
    if fit.sample.matrix is not None:
        return row
    tail = fit.law(fit.point, np.ones(1), 0.0)
    chance = fit.sample.probability
    row["scale"] = tail.scale
    # A figure in the tail needs no body, whose sorting is the slow part of a scan.
    if 1 - level < chance * (1 - 1e-9):
        row["quantile"] = float(tail.loss_at(np.log(chance / (1 - level))))
    else:
        row["quantile"] = LossDistribution(fit.sample.body, chance, tail).ppf(level)
    if layer is not None and layer[0] >= tail.threshold and loading is None:
        row["layer_cost"] = chance * float(tail.layer_mean(*layer))
    elif layer is not None:
        cost, square = LossDistribution(fit.sample.body, chance, tail).layer_moments(*layer)
        row["layer_cost"] = cost
        if loading is not None:
            variance = square - cost**2 if np.isfinite(square) else np.inf
            row["layer_price"] = cost + loading * variance if loading else cost
    return row


def scan_thresholds(
    sample: LossSample,
    names: list[str],
    thresholds: int | Sequence[float],
    level: float,
    layer: tuple[float, float] | None,
    loading: float | None,
    method: str,
    alpha: float,
    *,
    quiet: bool = False,
) -> "ThresholdScan":
    """Fit at each threshold, and keep the reason for any that fails."""
    level = check_number("level", level, 0, 1)
    alpha = check_number("alpha", alpha, 0, 1)
    loading = optional_loading(loading, layer)
    if layer is not None and sample.matrix is not None:
        raise GlmactError(
            "With terms in the formula a scan shows the shape alone, since each risk has its own "
            "layer cost. Leave out the layer."
        )
    rows = {}
    failures = {}
    for threshold in _grid(sample, thresholds).tolist():
        try:
            fit = estimate_tail(replace(sample, threshold=threshold), names, method, 100)
        except GlmactError as error:
            failures[threshold] = str(error)
            continue
        rows[threshold] = {"exceedances": fit.sample.count, **headline(fit, level, layer, loading)}
        if method == "ml":
            rows[threshold]["llf"] = fit.llf
    if not rows:
        raise GlmactError(f"No threshold could be fitted. {next(iter(failures.values()))}")
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="threshold"))
    reach = -special.ndtri(alpha / 2) * table["se"]
    table.insert(3, "lower", table["shape"] - reach)
    table.insert(4, "upper", table["shape"] + reach)
    scan = ThresholdScan(table, failures, sample.threshold, level, layer, loading, method, alpha)
    if failures and not quiet:
        warn(scan.findings[0].text)
    return scan


class ThresholdScan(Result):
    """The shape, a quantile and a layer's cost, by threshold.

    Attributes
    ----------
    table : DataFrame
        By threshold: exceedances, shape with its se, lower and upper, scale, quantile,
        layer_cost, layer_price and llf. The error is NaN at a shape where it is not defined.
    params : Series
        The shape, by threshold.
    failures : Series
        Why any threshold could not be fitted.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        failures: dict[float, str],
        chosen: float,
        level: float,
        layer: tuple[float, float] | None,
        loading: float | None,
        method: str,
        alpha: float,
    ) -> None:
        self.table = table
        self.params = table["shape"]
        self.failures = pd.Series(failures, dtype=object, name="reason").rename_axis("threshold")
        self.level = level
        self.layer = layer
        self.method = method
        self.alpha = alpha
        self.loading = loading
        self._chosen = chosen

    def _title(self) -> str:
        return "Generalised Pareto tail, by threshold"

    def _conventions(self) -> dict[str, str]:
        method = "maximum likelihood" if self.method == "ml" else "probability-weighted moments"
        said = {"Method": method, "Intervals": f"Wald, {100 * (1 - self.alpha):g}%, for the shape"}
        if "quantile" in self.table:
            said["Quantile"] = f"{100 * self.level:g}% of all losses"
        if self.layer is not None:
            said["Layer"] = f"{layer_name(*self.layer)}, cost for each loss of any size"
        if self.loading is not None:
            said["Price"] = f"cost + {self.loading:g} x variance"
        return said

    def _findings(self) -> list[Finding]:
        found = []
        if len(self.failures):
            found.append(
                f"{len(self.failures)} of the thresholds could not be fitted, and are left out; "
                f".failures says why. At {amount(self.failures.index[0])}: {self.failures.iloc[0]}"
            )
        if self.table["se"].isna().any():
            where = "-0.5 or below" if self.method == "ml" else "0.5 or above"
            found.append(f"No standard error is defined where the shape is {where}.")
        if self.params.max() >= 1:
            found.append("At some thresholds the shape is 1 or more: the mean is infinite there.")
        return [Finding(text) for text in found]

    def _tables(self) -> list[Table]:
        shown = self.table.drop(columns="llf", errors="ignore")
        shown = shown.rename(index=lambda at: f"{at:,.0f}" if at >= 1e6 else f"{at:,.7g}")
        formats = dict.fromkeys(["shape", "se", "lower", "upper"], ".3f")
        return [Table("Threshold scan", shown, formats)]

    def _charts(self) -> dict[str, Chart]:
        def chart(column: str, title: str, label: str) -> Chart:
            def paint(ax: Any) -> None:
                table = self.table
                if column == "shape":
                    band = table["lower"], table["upper"]
                    ax.fill_between(table.index, *band, color="C0", alpha=0.15, linewidth=0)
                ax.plot(table.index, table[column], "o-", markersize=3, linewidth=1.2)
                if self._chosen >= table.index[0] / 2:
                    ax.axvline(self._chosen, color="C1", linewidth=1, label="Chosen threshold")
                    ax.legend()
                if table.index[0] > 0:
                    log_axis(ax, "x")
                amount_axis(ax.yaxis)
                ax.set(xlabel="Threshold", ylabel=label)

            return Chart(title, paint)

        charts = {"shape": chart("shape", "Shape by threshold", "Shape, with its interval")}
        if "quantile" in self.table:
            title = f"{100 * self.level:g}% quantile by threshold"
            charts["quantile"] = chart("quantile", title, "Quantile of all losses")
        if self.layer is not None:
            title = f"Layer {layer_name(*self.layer)} by threshold"
            charts["layer_cost"] = chart("layer_cost", title, "Cost for each loss")
        if self.loading is not None:
            charts["layer_price"] = chart(
                "layer_price", "Price by threshold", "Price for each loss"
            )
        return charts
