"""A wide table whose periods turn out to be calendar periods, and not origins.

Such a table widens from one period to the next, where a triangle by origin narrows.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, warn
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.io import roles
from glmact.reserving.triangle.periods import read_periods


def _ranks(labels: pd.Series, dayfirst: bool | None) -> IntArray | None:
    """Return each label's place in order, if all are periods at even steps."""
    numbers = labels.astype(str).str.extract(r"^\D*(\d+)\D*$")[0]
    if roles.is_dated(labels) and not labels.hasnans:
        values = read_periods(labels, "period", dayfirst).values
    elif numbers.notna().all():
        values = numbers.astype(float).to_numpy()
    else:
        return None
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks if len(distinct) > 2 and not np.ptp(np.diff(distinct)) else None


def _widens(period: IntArray, lag: IntArray, amounts: FloatArray) -> bool:
    """Whether the amounts fill just that half of a table in which no lag outruns its period.

    They must run along its edge and down to its last periods, as a late starter's do not.
    """
    if np.any(np.nan_to_num(amounts[lag > period])):
        return False
    is_padded = not np.isnan(amounts[lag > period]).all()
    held = ~np.isnan(amounts) & ~(is_padded & (amounts == 0))
    edge = np.unique(lag[held & (lag == period)])
    reaches_end = np.any(held & (period >= period.max() - 1) & (lag >= 2))
    return bool(reaches_end and len(edge) >= max(3, min(lag.max(), period.max()) / 2))


def by_origin(
    long: pd.DataFrame, columns: dict[str, str], layout: dict[str, Any], *, said: bool, turned: bool
) -> tuple[pd.DataFrame, dict[str, str], BoolArray]:
    """Return a melted table with its true origins, its columns' roles, and the rows that are kept.

    ``said`` is whether the labels down the side are named as calendar periods.
    """
    origins, lags = (long[columns[role]] for role in ("origin", "dev"))
    everything = np.ones(len(long), dtype=bool)
    if roles.is_dated(lags):
        return long, columns, everything
    period, lag = (_ranks(labels, layout["dayfirst"]) for labels in (origins, lags))
    if period is None or lag is None:
        return long, columns, everything
    amounts = long[columns["value"]].to_numpy()
    is_dated = roles.is_dated(origins)
    if is_dated and _widens(period, lag, amounts):
        return _shifted(long, columns, period, lag)
    if _widens(period, lag, amounts) or _widens(lag, period, amounts):
        raise GlmactError(
            "The amounts fill the wrong half of the table for origins by lags, so one side seems "
            "to be calendar periods. Label the origins and the calendar periods with years or "
            "dates, or start every origin's amounts at the first lag."
        )
    if (
        said
        and is_dated
        and not turned
        and np.nan_to_num(amounts[period + lag > period.max()]).any()
    ):
        warn(
            "The periods down the side are named as calendar periods, but are read as origins. If "
            "they are not, give a long table, with a column of origins."
        )
    return long, columns, everything


def _shifted(
    long: pd.DataFrame, columns: dict[str, str], period: IntArray, lag: IntArray
) -> tuple[pd.DataFrame, dict[str, str], BoolArray]:
    """Give each cell the origin that lies so many lags before its calendar period."""
    warn(
        "The periods are read as calendar periods, since each has one more lag than the one "
        "before. An amount's origin is its calendar period less its lag."
    )
    kept = lag <= period
    source = np.unique(period, return_index=True)[1][(period - lag)[kept]]
    moved = long[kept].copy()
    moved[columns["origin"]] = long[columns["origin"]].iloc[source].array
    if "exposure" in columns:
        # A period's premium belongs to the origin that begins in it, which is its first cell.
        name = columns["exposure"]
        moved[name] = np.where(lag[kept] == 0, moved[name], np.nan)
    return moved, columns, kept
