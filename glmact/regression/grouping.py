"""Rows to groups for a table: a column's own levels, or bands of about equal volume."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmact.core.data import plain
from glmact.core.factors import to_levels
from glmact.core.pooling import MISSING
from glmact.core.types import FloatArray, IntArray

#: Numbers that differ by less than this share are one value, computed in two ways.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's group, as a position in ``labels``."""

    codes: IntArray
    labels: pd.Index

    def sum(self, values: FloatArray) -> FloatArray:
        """Return each group's total."""
        return np.bincount(self.codes, values, len(self.labels)).astype(float)

    @property
    def sizes(self) -> IntArray:
        """Each group's number of rows."""
        return np.bincount(self.codes, minlength=len(self.labels))


def dense_ranks(values: FloatArray, rounding: float = _ROUNDING) -> IntArray:
    """Number the distinct values in ascending order, taking those equal but for rounding as one."""
    distinct, codes = np.unique(values, return_inverse=True)
    with np.errstate(invalid="ignore"):
        is_tied = np.diff(distinct) < rounding * np.abs(distinct[1:])
    return np.asarray(np.r_[0, np.cumsum(~is_tied)][codes])


def equal_bands(ranks: IntArray, volume: FloatArray, count: int) -> IntArray:
    """Cut ranked rows into at most ``count`` bands of about equal volume.

    Tied rows stay together, or their order would decide the result.
    """
    volumes = np.bincount(ranks, volume)
    middles = (np.cumsum(volumes) - volumes / 2) / volumes.sum()
    bands = np.minimum((count * middles + 1e-9).astype(int), count - 1)
    return np.asarray(np.unique(bands, return_inverse=True)[1][ranks])


def group_rows(values: pd.Series, volume: FloatArray, bands: int) -> Groups:
    """Group rows by a column, in its own order, with any missing values last.

    Numbers and dates are banded if they have more than ``bands`` distinct values.
    """
    values = plain(values)
    known = values.notna().to_numpy()
    present = values[known]
    if values.dtype.kind in "iufM" and present.nunique() > bands:
        found, labels = _bands(present, volume[known], bands)
    else:
        levels = to_levels(str(values.name), present, present.index)
        found = levels.codes
        labels = list(levels.levels)
    codes = np.full(len(values), len(labels))
    codes[known] = found
    if not known.all():
        labels.append(MISSING)
    return Groups(codes, pd.Index(labels, name=values.name, tupleize_cols=False))


def _bands(values: pd.Series, volume: FloatArray, count: int) -> tuple[IntArray, list[object]]:
    is_dated = values.dtype.kind == "M"
    ranks = pd.factorize(values, sort=True)[0] if is_dated else dense_ranks(values.to_numpy(float))
    codes = equal_bands(ranks, volume, count)
    ends = values.groupby(codes).agg(["min", "max"])
    # The shortest form that tells all the ends apart.
    forms = ["%Y-%m-%d", ""] if is_dated else [f".{digits}g" for digits in range(4, 18)]
    distinct = set(ends["min"]) | set(ends["max"])
    for form in forms:
        texts = {end: _written(end, form) for end in distinct}
        if len(set(texts.values())) == len(texts):
            break
    pairs = zip(ends["min"], ends["max"], strict=True)
    return codes, [texts[a] if a == b else f"{texts[a]} to {texts[b]}" for a, b in pairs]


def _written(value: float | pd.Timestamp, form: str) -> str:
    if not isinstance(value, pd.Timestamp) and 1e4 <= abs(value) < 1e15:
        return f"{value:,.0f}" if "e" in format(value, form) else format(value, "," + form)
    return format(value, form)
