"""Choosing some of a triangle's cells."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError
from glmact.core.types import BoolArray
from glmact.reserving.triangle.steps import check_same_ages, read_keys
from glmact.reserving.triangle.triangle import Triangle


def mark_cells(
    triangle: Triangle, pairs: Iterable[tuple[Any, Any]], present: BoolArray, noun: str
) -> BoolArray:
    """Mark (origin, dev) pairs, refusing one that is not among the ``present`` cells."""
    marked = np.zeros(present.shape, dtype=bool)
    pairs = list(pairs) if isinstance(pairs, Iterable) else [pairs]
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise GlmactError(f"exclude takes a list of (origin, dev) pairs, not {pair!r}.")
    devs = read_keys(triangle.timeline, [dev for _, dev in pairs], triangle.shape[1], "exclude")
    for (origin, _), dev in zip(pairs, devs, strict=True):
        row = triangle.timeline.origin_position(origin)
        if dev > present.shape[1] or not present[row, dev - 1]:
            raise GlmactError(f"There is no {noun} to exclude at origin {origin} dev {dev}.")
        marked[row, dev - 1] = True
    return marked


def surviving_cells(
    old: Triangle, marked: BoolArray, new: Triangle, present: BoolArray
) -> list[tuple[Any, Any]]:
    """Return the cells marked in one triangle that are ``present`` in another, as pairs."""
    if marked.any():
        check_same_ages(old.timeline, new.timeline, "excluded cells")
    rows = {str(label): row for row, label in enumerate(new.origins)}
    pairs = [(str(old.origins[row]), int(col) + 1) for row, col in np.argwhere(marked)]
    return [
        (label, f"dev {dev}")
        for label, dev in pairs
        if label in rows and dev <= present.shape[1] and present[rows[label], dev - 1]
    ]


def cell_table(triangle: Triangle, where: BoolArray) -> pd.DataFrame:
    """Return some cells with the columns that a reserving formula sees."""
    row, col = np.nonzero(where)
    timeline = triangle.timeline
    columns = {
        "origin": timeline.origin_numbers[row],
        "dev": col + 1,
        "calendar": timeline.calendar_numbers(row * timeline.steps + col),
    }
    if triangle.exposure is not None:
        columns["exposure"] = triangle.exposure.to_numpy()[row]
    levels = [triangle.origins, pd.RangeIndex(1, where.shape[1] + 1)]
    index = pd.MultiIndex(levels, [row, col], names=["origin", "dev"], verify_integrity=False)
    return pd.DataFrame(columns, index)
