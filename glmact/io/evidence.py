"""What a triangle's amounts say of themselves: whether they cumulate, and where they stop."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, counted, warn
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.triangle.layout import filled_future, lay_out
from glmact.reserving.triangle.timeline import Timeline

_KINDS = {True: "cumulative", False: "incremental"}


class Pooled:
    """A long table's amounts on one grid, summed over any segments."""

    def __init__(self, table: pd.DataFrame, values: FloatArray, arguments: dict[str, Any]) -> None:
        self._lag = "dev" if "dev" in arguments else "calendar"
        names = [arguments["origin"], arguments[self._lag]]
        self._cell = (
            table.groupby(names, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        )
        self._labels = table[names].iloc[np.unique(self._cell, return_index=True)[1]]
        self._arguments = arguments
        known = np.bincount(self._cell, ~np.isnan(values)) > 0
        self._sums = np.bincount(self._cell, np.nan_to_num(values)).astype(float)
        self._sizes = np.bincount(self._cell, np.abs(np.nan_to_num(values))).astype(float)
        self._places, self._timeline = self._lay_out(known)

    def _lay_out(self, known: BoolArray) -> tuple[FloatArray, Timeline]:
        origin, lag = (self._labels.iloc[:, at] for at in (0, 1))
        options = ("grain", "dev_grain", "dev_unit", "year_end", "dayfirst")
        return lay_out(
            origin,
            lag if self._lag == "dev" else None,
            None if self._lag == "dev" else lag,
            np.where(known, np.arange(len(known)), np.nan),
            **{name: self._arguments[name] for name in options},
        )[:2]

    def _grid(self, by_cell: FloatArray) -> FloatArray:
        return np.where(
            np.isnan(self._places), np.nan, by_cell[np.nan_to_num(self._places).astype(int)]
        )

    def _rows(self, where: BoolArray) -> BoolArray:
        return np.isin(self._cell, self._places[where])

    def fillers(self, *, cumulative: bool) -> BoolArray:
        """Mark the table's rows that only fill the future."""
        return self._rows(
            filled_future(self._grid(self._sizes), self._timeline, cumulative=cumulative)
        )

    def after_claims(self) -> BoolArray:
        """Mark the rows that follow some amount of the same origin."""
        sizes = self._grid(self._sizes)
        return self._rows(np.nancumsum(sizes, axis=1) > 0)

    def origin_ahead(self, values: FloatArray) -> object | None:
        """Return the one origin, if any, that runs past the diagonal on which the others end."""
        known = self._grid(np.bincount(self._cell, ~np.isnan(values)).astype(float)) > 0
        last = np.where(known, self._timeline.diagonals(known.shape[1]), -1).max(axis=1)
        ends, counts = np.unique(last[last >= 0], return_counts=True)
        alone = len(ends) > 1 and counts[-1] == 1 and counts[-2] >= 3
        return self._timeline.origins[np.argmax(last)] if alone else None

    def looks_cumulative(self) -> bool | None:
        """Return the kind of the amounts if their shape leaves no real doubt."""
        rows = [row[np.nan_to_num(row) != 0] for row in self._grid(self._sums)]
        long = [row for row in rows if len(row) >= 4]
        if len(long) < 2:
            return None
        steps = np.concatenate([np.diff(row) for row in rows])
        oldest = max(long, key=len)
        # Increments can rise for years too, but they do not then level off at their peak.
        if (
            np.mean(steps >= 0) >= 0.9
            and len(oldest) >= 5
            and abs(oldest[-1] / oldest[-2] - 1) < 0.1
        ):
            return True
        older = [row for row in long if len(row) >= len(oldest) / 2]
        faded = np.mean([row[-1] < row.max() / 2 for row in older])
        return False if faded >= 0.8 and len(older) > 1 and np.mean(steps < 0) >= 0.4 else None


def settle_kind(given: bool | None, stated: bool | None, evident: bool | None) -> bool:
    """Return whether amounts are cumulative, saying what was assumed or what disagrees."""
    trend = f"along each origin they {'rise and level off' if evident else 'die away'}"
    reasons = {"the header says so": stated, trend: evident}
    if given is not None:
        for reason, kind in reasons.items():
            if kind is not None and kind != given:
                warn(
                    f"The amounts are read as {_KINDS[given]}, as asked, but seem to be "
                    f"{_KINDS[kind]}: {reason}."
                )
                break
        return given
    kinds = set(reasons.values()) - {None}
    if len(kinds) != 1:
        cause = "The header and the amounts disagree on" if kinds else "The file does not show"
        raise GlmactError(
            f"{cause} whether the amounts are cumulative. Give --cumulative or --incremental "
            "(cumulative=True or False)."
        )
    kind = bool(kinds.pop())
    reason = trend if stated is None else "the header says so"
    warn(f"The amounts are assumed to be {_KINDS[kind]}: {reason}.")
    return kind


def without_fillers(
    pooled: Pooled, values: FloatArray, dashes: BoolArray, *, cumulative: bool
) -> FloatArray:
    """Blank the zeros, dashes and repeated amounts that stand for no value."""
    future = pooled.fillers(cumulative=cumulative) & ~np.isnan(values)
    if np.any(future & ~dashes):
        count = counted(int(future.sum()), "repeated amount" if values[future].any() else "zero")
        warn(f"{count} beyond the latest diagonal: read as the future.")
    # A cumulative amount does not fall to nothing, so a dash after claims is a missing value.
    unknown = dashes & pooled.after_claims() & cumulative
    if np.any(dashes & ~future & ~unknown):
        warn("Dashes up to the latest diagonal are read as zeros.")
    return np.where(future | unknown, np.nan, values)
