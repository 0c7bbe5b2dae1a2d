"""Splitting one long table into triangles, with its labels read only once."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import column, numbers, per_row, refuse_rows
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, Column, FloatArray, IntArray
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.basis import basis_of
from glmact.reserving.triangle.layout import lay_out, warn_of_filled_future
from glmact.reserving.triangle.timeline import Timeline

#: The cells of all triangles together, which take about 3 GB while they are built.
MAX_CELLS = 100_000_000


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
    col = np.zeros(len(first), dtype=int)
    filled = ~np.isnan(grid)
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
    values = numbers(frame, value, "value")
    dated = calendar is not None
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
    grids = np.full((len(index), *shape), np.nan)
    grids[group[known], row[known], col[known]] = values[known]
    warn_of_filled_future(np.fmax.reduce(np.abs(grids)), whole, cumulative=cumulative)
    problems = _repeated_cells(frame.index[known], grids, group[known], row[known], col[known])
    exposures = None
    if volumes is not None:
        given = ~np.isnan(volumes)
        exposures = np.full(grids.shape[:2], np.nan)
        exposures[group[given], row[given]] = volumes[given]
        varies = given & (exposures[group, row] != volumes)
        for at, own in pd.Series(row[varies]).groupby(group[varies]):
            where = named("origin", whole.origins[np.unique(own)])
            problems.setdefault(at, f"The exposure differs within {where}. Give one value for it.")
    listed = np.zeros(grids.shape[:2], dtype=bool)
    listed[group, row] = True
    spans = np.c_[listed.argmax(axis=1), shape[0] - listed[:, ::-1].argmax(axis=1)].tolist()
    latest = np.where(np.isnan(grids), -1, whole.diagonals(shape[1]).astype(np.int32)).max((1, 2))
    basis = basis_of(value)
    current = (latest == latest.max()).tolist()

    @cache
    def timeline(first: int, end: int, is_current: bool) -> Timeline:
        skipped = first * whole.steps * (whole.dev_months or 0)
        return replace(
            whole,
            origins=whole.origins[first:end],
            start=None if whole.start is None else whole.start + skipped,
            latest_fraction=whole.latest_fraction if is_current else 1.0,
        )

    def build(at: int, first: int, end: int) -> Triangle | str:
        line = timeline(first, end, current[at])
        volume = None if exposures is None else exposures[at, first:end]
        try:
            grid = grids[at, first:end]
            return Triangle(grid, line, cumulative=cumulative, exposure=volume, basis=basis)
        except GlmactError as error:
            return str(error)

    return index, [problems.get(at) or build(at, *span) for at, span in enumerate(spans)]


def _repeated_cells(
    labels: pd.Index, grids: FloatArray, group: IntArray, row: IntArray, col: IntArray
) -> dict[int, str]:
    """Describe, by triangle, the rows that give one cell between them."""
    if np.count_nonzero(~np.isnan(grids)) == len(labels):
        return {}
    twice = pd.Index(np.ravel_multi_index((group, row, col), grids.shape)).duplicated(keep=False)
    return {
        at: f"The same cell is given more than once in {named('row', labels[own])}. "
        "Add the column that tells them apart to by=, or sum the rows."
        for at, own in pd.Series(np.flatnonzero(twice)).groupby(group[twice])
    }
