"""Splitting one long table into triangles, with its labels read only once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import column, numbers, per_row, refuse_rows, rows
from glmact.core.errors import GlmactError, named, warn
from glmact.core.types import BoolArray, Column, FloatArray, IntArray
from glmact.reserving.layout import lay_out, zero_filled
from glmact.reserving.timeline import Timeline
from glmact.reserving.triangle import Triangle

#: The cells of all triangles together, each of which is held twice: 3.2 GB.
MAX_CELLS = 200_000_000


def _keys(frame: pd.DataFrame, by: str | Sequence[str]) -> tuple[pd.Index, IntArray]:
    """Return the sorted keys, and each row's place among them."""
    names = list(by) if isinstance(by, list | tuple) else [by]
    parts = [column(frame, name, "by") for name in names]
    if not names or len(set(names)) < len(names):
        raise GlmactError("by must name one or more columns, each once.")
    for name, part in zip(names, parts, strict=True):
        missing = part.isna().to_numpy()
        refuse_rows(frame.index, missing, f"Column {name!r} (by) is missing", "Fill it in.")
    groups = pd.concat(parts, axis=1).groupby(names, observed=True)
    return groups.size().index, groups.ngroup().to_numpy()


def _places(
    origins: pd.Series, times: pd.Series, dated: bool, known: BoolArray, layout: dict[str, Any]
) -> tuple[IntArray, IntArray, Timeline]:
    """Return each row's origin and development position, by laying out the distinct cells."""
    pairs = pd.factorize(origins, use_na_sentinel=False)[0] * len(times)
    pairs += pd.factorize(times, use_na_sentinel=False)[0]
    _, first, cell = np.unique(pairs, return_index=True, return_inverse=True)
    numbered = np.where(np.bincount(cell, known) > 0, np.arange(len(first)), np.nan)
    dev, calendar = (None, times.iloc[first]) if dated else (times.iloc[first], None)
    grid, timeline, row = lay_out(origins.iloc[first], dev, calendar, numbered, **layout)
    col, filled = np.zeros(len(first), dtype=int), ~np.isnan(grid)
    col[grid[filled].astype(int)] = np.nonzero(filled)[1]
    return row[cell], col[cell], timeline


def split_table(
    frame: pd.DataFrame,
    by: str | Sequence[str],
    origin: Column,
    dev: Column | None,
    calendar: Column | None,
    value: Column,
    exposure: Column | None,
    cumulative: bool,
    layout: dict[str, Any],
) -> tuple[pd.Index, list[Triangle | str]]:
    """Return the keys, and for each its triangle or the reason that there is none."""
    if dev is not None and calendar is not None:
        raise GlmactError("Give dev= or calendar=, not both.")
    index, group = _keys(frame, by)
    values, dated = numbers(frame, value, "value"), calendar is not None
    volumes = None if exposure is None else numbers(frame, exposure, "exposure")
    times = calendar if calendar is not None else "dev" if dev is None else dev
    known = ~np.isnan(values)
    if not known.any():
        raise GlmactError("The table has no values.")
    row, col, whole = _places(
        per_row(frame, origin, "origin"),
        per_row(frame, times, "calendar" if dated else "dev"),
        dated,
        known,
        layout,
    )
    shape = (len(whole.origins), int(col.max()) + 1)
    if len(index) * shape[0] * shape[1] > MAX_CELLS:
        raise GlmactError(
            f"{len(index):,} triangles of {shape[0]} by {shape[1]} exceed {MAX_CELLS:,} cells. "
            "Check by=, look for a mistyped year, or take the table in parts."
        )
    largest = np.full(shape, np.nan)
    np.fmax.at(largest, (row, col), np.abs(values))
    if zero_filled(largest, whole, cumulative=cumulative).sum() > 2:
        warn(
            "In every triangle the cells past one diagonal are zero, and are taken as observed. "
            "If they stand for the future, make them NaN or cut them off with at(valuation)."
        )
    diagonal = np.where(known, whole.steps * row + col, -1)
    latest = diagonal.max()

    @cache
    def timeline(first: int, last: int, current: bool) -> Timeline:
        skipped = first * whole.steps * (whole.dev_months or 0)
        return replace(
            whole,
            origins=whole.origins[first : last + 1],
            start=None if whole.start is None else whole.start + skipped,
            latest_fraction=whole.latest_fraction if current else 1.0,
        )

    def build(own: IntArray) -> Triangle | str:
        first, last, filled = int(row[own].min()), int(row[own].max()), own[known[own]]
        line = timeline(first, last, bool(diagonal[own].max() == latest))
        grid = np.full((last - first + 1, shape[1]), np.nan)
        grid[row[filled] - first, col[filled]] = values[filled]
        if np.count_nonzero(~np.isnan(grid)) < len(filled):
            twice = pd.Index(row[filled] * shape[1] + col[filled]).duplicated(keep=False)
            return (
                f"The same cell is given more than once in {rows(frame.index[filled], twice)}. "
                "Add the column that tells them apart to by=, or sum the rows."
            )
        try:
            volume = None if volumes is None else _by_origin(volumes[own], row[own] - first, line)
            return Triangle(grid, line, cumulative=cumulative, exposure=volume)
        except GlmactError as error:
            return str(error)

    ends = np.cumsum(np.bincount(group))[:-1]
    return index, [build(own) for own in np.split(np.argsort(group, kind="stable"), ends)]


def _by_origin(volumes: FloatArray, row: IntArray, timeline: Timeline) -> FloatArray:
    given, exposure = ~np.isnan(volumes), np.full(len(timeline.origins), np.nan)
    exposure[row[given]] = volumes[given]
    if (varies := given & (exposure[row] != volumes)).any():
        where = named("origin", timeline.origins[np.unique(row[varies])])
        raise GlmactError(f"The exposure differs within {where}. Give one value an origin.")
    return exposure
