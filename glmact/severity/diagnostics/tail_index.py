"""How heavy is the tail? The estimators and plots of Resnick (1997).

A path over the number k of largest losses costs one sort. Each is a table with ``shape``, its
``se``, ``alpha`` (1 / shape) and ``theta`` (log k / log n, the alt scale). A k at which ties leave
the estimator undefined has no row.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.severity.losses import as_losses

_LEAST = 10


def _descending(losses: Any) -> FloatArray:
    return np.sort(as_losses(losses, _LEAST))[::-1]


def _path(
    ordered: FloatArray, shape: FloatArray, variance: FloatArray, smooth: int = 1
) -> pd.DataFrame:
    """Tabulate estimates for k = 1, 2, ..., or their means over k + 1 to ``smooth`` times k."""
    k = np.arange(1, len(shape) + 1)
    if check_count("smooth", smooth, 1, 10) > 1:
        k = k[: len(shape) // smooth]
        gaps, shapes, variances = (
            (total[smooth * k] - total[k]) / ((smooth - 1) * k)
            for values in (np.isnan(shape), shape, variance)
            for total in [np.r_[0, np.nancumsum(values)]]
        )
        shape = np.where(gaps > 0, np.nan, shapes)
        variance = variances * 2 / (smooth - 1) * (1 - np.log(smooth) / (smooth - 1))
    defined = ~np.isnan(shape)
    if not defined.any():
        raise GlmactError("Heavy ties among the largest losses leave the estimator undefined.")
    k = k[defined]
    shape = shape[defined]
    variance = variance[defined]
    columns = {
        "threshold": ordered[np.minimum(k, len(ordered) - 1)],
        "shape": shape,
        "se": np.sqrt(variance / k),
        "alpha": np.divide(1, shape, out=np.full(len(k), np.inf), where=shape > 0),
        "theta": np.log(k) / np.log(len(ordered)),
    }
    return pd.DataFrame(columns, pd.Index(k, name="k"))


def hill(losses: Any) -> pd.DataFrame:
    """Return Hill's estimator, the mean log ratio of the k largest losses to the next, by k.

    Examples
    --------
    >>> from glmact.severity import diagnostics
    >>> import glmact as ga
    >>> losses = ga.datasets.load("danish_fire").query("loss > 1")["loss"]
    >>> print(diagnostics.hill(losses).loc[1500, "alpha"].round(1))
    1.4
    """
    return smoo_hill(losses, 1)


def smoo_hill(losses: Any, smooth: int = 2) -> pd.DataFrame:
    """Return the mean of Hill's estimator over k + 1 to ``smooth`` times k, by k."""
    ordered = _descending(losses)
    logs = np.log(ordered / ordered[0])
    shape = np.cumsum(logs[:-1]) / np.arange(1, len(logs)) - logs[1:]
    shape[shape <= 0] = np.nan
    return _path(ordered, shape, shape**2, smooth)


def moment_estimator(losses: Any, smooth: int = 1) -> pd.DataFrame:
    """Return the estimator of Dekkers, Einmahl and de Haan, which allows any sign of shape, by k.

    ``smooth`` above 1 averages it as `smoo_hill` does. ``alpha`` is infinite at a shape of 0 or
    less.
    """
    ordered = _descending(losses)
    logs = np.log(ordered / ordered[0])
    k = np.arange(1, len(ordered))
    mean = np.cumsum(logs[:-1]) / k
    spread = np.cumsum(logs[:-1] ** 2) / k - mean**2
    first = mean - logs[1:]
    shape = first + 0.5 - first**2 / (2 * np.where(spread > 0, spread, np.nan))
    low = np.minimum(shape, 0)
    light = (1 - low) ** 2 * (1 - 2 * low) * (1 - low + 6 * low**2) / (1 - 3 * low) / (1 - 4 * low)
    return _path(ordered, shape, np.where(shape >= 0, 1 + shape**2, light), smooth)


def dynamic_qq(losses: Any) -> pd.DataFrame:
    """Return the slope of the Pareto QQ plot of the k largest losses, by k."""
    ordered = _descending(losses)
    k = np.arange(1, len(ordered) + 1)
    logs = np.log(ordered / ordered[0])
    ranks = -np.log(k)
    centre = np.cumsum(ranks) / k
    spread = np.cumsum(ranks**2) - k * centre**2
    spread[logs == 0] = np.nan
    shape = (np.cumsum(ranks * logs) - centre * np.cumsum(logs)) / spread
    return _path(ordered, shape, 2 * shape**2)


def alt_scale(path: pd.DataFrame, size: int = 200) -> pd.DataFrame:
    """Return the rows of a path at k = ceil(n ** theta), for ``size`` even steps of theta."""
    if not isinstance(path, pd.DataFrame) or "theta" not in path:
        raise GlmactError("alt_scale takes a path, such as hill(losses).")
    theta = np.linspace(0, 1, check_count("size", size, 2, 1_000_000))
    theta = theta[(theta >= path["theta"].iloc[0]) & (theta <= path["theta"].iloc[-1])]
    chosen = path.iloc[np.searchsorted(path["theta"], theta - 1e-14)]
    return chosen.reset_index().assign(theta=theta).set_index("theta")


def exponential_qq(losses: Any) -> pd.DataFrame:
    """Return the losses, largest first, beside unit exponential quantiles."""
    ordered = _descending(losses)
    rank = pd.RangeIndex(1, len(ordered) + 1, name="rank")
    return pd.DataFrame({"exponential": np.log((len(rank) + 1) / rank), "loss": ordered}, rank)


def pareto_qq(losses: Any, k: int | None = None) -> pd.DataFrame:
    """Return the logs of the ``k`` largest losses (or all) beside unit exponential quantiles."""
    table = exponential_qq(losses)
    k = len(table) if k is None else check_count("k", k, 3, len(table))
    top = table.iloc[:k]
    shifted = top["exponential"] - np.log((len(table) + 1) / (k + 1))
    return pd.DataFrame({"exponential": shifted, "log_loss": np.log(top["loss"])})


def static_qq(losses: Any, k: int | None = None) -> pd.Series:
    """Return the least-squares line through `pareto_qq`: shape, se, alpha, intercept and k."""
    table = pareto_qq(losses, k)
    if table["log_loss"].nunique() == 1:
        raise GlmactError(f"Heavy ties: the {len(table)} largest losses are equal. Raise k.")
    shape, intercept = np.polyfit(table["exponential"], table["log_loss"], 1)
    line = shape, shape * np.sqrt(2 / len(table)), 1 / shape, intercept, len(table)
    return pd.Series(line, ["shape", "se", "alpha", "intercept", "k"])


def mean_excess(losses: Any) -> pd.DataFrame:
    """Return the mean excess over each distinct loss that at least three exceed, with its se.

    A rising straight line suggests a generalised Pareto tail. The se presumes a finite variance.
    """
    ordered = _descending(losses)
    count = 3 + np.flatnonzero(ordered[3:] < ordered[2:-1])
    if not len(count):
        raise GlmactError("Heavy ties: no loss is exceeded by three others.")
    shifted = ordered - ordered[0]
    mean = np.cumsum(shifted)[count - 1] / count
    spread = np.maximum(np.cumsum(shifted**2)[count - 1] / count - mean**2, 0)
    columns = {
        "exceedances": count,
        "estimate": np.cumsum(ordered)[count - 1] / count - ordered[count],
        "se": np.sqrt(spread / (count - 1)),
    }
    return pd.DataFrame(columns, pd.Index(ordered[count], name="threshold")).iloc[::-1]
