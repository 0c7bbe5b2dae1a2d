"""Wide triangles, with a column for each development period, as long tables."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import as_frame, column, numbers, plain, to_floats
from glmact.core.errors import GlmactError
from glmact.reserving.triangle.layout import check_span


def stack_wide(data: Any, exposure: Any) -> tuple[pd.DataFrame, Any]:
    """Return a table of origin, dev and value, and the exposure keyed by origin."""
    frame = _as_wide_frame(data, exposure if isinstance(exposure, str) else None)
    if isinstance(exposure, str):
        name = exposure
        exposure = numbers(frame, name, "exposure")
        frame = frame.drop(columns=name)
    if (
        np.ndim(exposure) == 1
        and not isinstance(exposure, pd.Series)
        and len(exposure) == len(frame)
    ):
        exposure = pd.Series(np.asarray(exposure), frame.index)
    count, width = frame.shape
    cells = [to_floats(plain(values), f"Column {name!r}") for name, values in frame.items()]
    long = pd.DataFrame(
        {
            "origin": frame.index.take(np.tile(np.arange(count), width)),
            "dev": frame.columns.repeat(count),
            "value": np.concatenate([np.empty(0), *cells]),
        }
    )
    return long.set_axis(long["origin"].array), exposure


def _as_wide_frame(data: Any, exposure: str | None) -> pd.DataFrame:
    """Return wide data with the origins as its index."""
    if isinstance(data, np.ndarray | list | tuple):
        if not len(data) or any(np.ndim(row) != 1 for row in data):
            raise GlmactError("A wide triangle needs a row of values for each origin.")
        check_span(max(len(data), *map(len, data)), "The array")
        width = max(map(len, data))
        frame = pd.DataFrame([[*row, *[np.nan] * (width - len(row))] for row in data])
        return frame.set_axis(frame.index + 1).set_axis(frame.columns + 1, axis=1)
    frame = as_frame(data)
    if frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise GlmactError("A wide triangle has one level of row labels and one of column labels.")
    first = frame.columns[0] if frame.shape[1] else None
    if (
        isinstance(first, str)
        and first != exposure
        and not any(map(str.isdigit, first.removeprefix("Unnamed: 0")))
    ):
        return frame.drop(columns=first).set_axis(pd.Index(column(frame, first)))
    return frame
