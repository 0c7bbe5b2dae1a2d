"""Which way round a wide triangle stands: its origins down the page, or across it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray
from glmact.io import roles
from glmact.reserving.triangle.layout import before_origin


@dataclass(frozen=True, eq=False)
class Sides:
    """A wide table's labels and amounts, the name in its corner, and any words that span it."""

    down: pd.Series
    across: pd.Series
    amounts: FloatArray
    corner: str
    span: str


def _turned_by_dates(sides: Sides, layout: dict[str, Any]) -> bool | None:
    """Return the only way round, if any, in which no amount comes before its origin begins."""
    row, column = np.nonzero(np.nan_to_num(sides.amounts))
    labels = [
        sides.down.iloc[row].reset_index(drop=True),
        sides.across.iloc[column].reset_index(drop=True),
    ]
    possible = []
    for turned in (False, True) if len(row) else ():
        origin, calendar = labels[::-1] if turned else labels
        with suppress(GlmactError):
            options = layout["grain"], layout["year_end"], layout["dayfirst"]
            if not before_origin(origin, calendar, *options).any():
                possible.append(turned)
    return possible[0] if len(possible) == 1 else None


def _numbers(labels: pd.Series) -> FloatArray:
    return np.asarray(pd.to_numeric(labels.astype(str).str.extract(r"(\d+)")[0]), dtype=float)


def _says_development(labels: pd.Series) -> bool | None:
    """Return whether labels are plainly development periods (Dev 1; 12, 24), or origins (AY 1)."""
    word = re.sub(r"[\d.]", "", str(labels.iloc[0]))
    if roles.has_role(word, "dev"):
        return True
    if roles.has_role(word, "origin") and not re.search("(?i)year|period|quarter", word):
        return False
    steps = np.diff(np.unique(_numbers(labels)))
    return True if len(steps) > 1 and np.all(steps == steps[0]) and steps[0] in (3, 6, 12) else None


def _turned_by_words(sides: Sides) -> bool | None:
    """Return the way round that the labels, or the words over them, leave in no doubt."""
    for role, turned in (("dev", False), ("origin", True)):
        if roles.has_role(sides.span, role):
            return turned
    down = _says_development(sides.down)
    across = _says_development(sides.across)
    if down != across:
        return not across if down is None else down
    if re.search(r"\w\s*[\\/]\s*\w", sides.corner):  # both are named, as in origin \ dev
        return roles.has_role(sides.corner, "dev")
    return None


def _rises(amounts: FloatArray) -> float:
    steps = np.diff(amounts)
    steps = steps[~np.isnan(steps)]
    return float(np.mean(steps >= 0)) if len(steps) >= 6 else np.nan


def _remains(amounts: FloatArray) -> float:
    """Return the size of the last third of the first row's amounts, against that of them all."""
    sizes = np.abs(amounts[0][~np.isnan(amounts[0])])
    return (
        float(sizes[-(len(sizes) // 3) :].mean() / sizes.mean())
        if len(sizes) > 5 and sizes.any()
        else np.nan
    )


def _turned_by_amounts(sides: Sides) -> bool | None:
    """Return the way round in which alone the amounts build up, or die away, as claims do."""
    order = np.ix_(
        np.argsort(_numbers(sides.down), kind="stable"), np.argsort(_numbers(sides.across))
    )
    amounts = sides.amounts[order]
    for turned, grid in ((False, amounts), (True, amounts.T)):
        if _rises(grid) >= 0.9 and _rises(grid.T) <= 0.75:
            return turned
    for turned, grid in ((False, amounts), (True, amounts.T)):
        if _remains(grid) < 1 / 3 and _remains(grid.T) > 2 / 3:
            return turned
    return None


def _note(sides: Sides, *, turned: bool, reason: str) -> None:
    way = "across the top" if turned else "down the side"
    option = "origin" if turned else "dev"
    warn(
        f"The origins are taken to run {way}, {reason}. If the table stands the other way round, "
        f"give {sides.corner!r} as {option}= (--{option})."
    )


def is_turned(sides: Sides, layout: dict[str, Any]) -> bool:
    """Return whether the origins run across the top, with a note wherever that was judged."""
    dated = roles.is_dated(sides.down), roles.is_dated(sides.across)
    if all(dated):
        named = roles.has_role(sides.corner, "calendar")
        turned = _turned_by_dates(sides, layout)
        if turned and not named:
            _note(sides, turned=True, reason="since no amount comes before its origin begins")
        return named if turned is None else turned
    if any(dated):  # lags are never years
        return dated[1]
    if (turned := _turned_by_words(sides)) is not None:
        if turned and not roles.has_role(sides.corner, "dev"):
            _note(sides, turned=True, reason="as the labels show")
        return turned
    evident = _turned_by_amounts(sides)
    if roles.has_role(sides.corner, "dev"):  # which may name its column, or the row beside it
        if evident is None:
            _note(sides, turned=True, reason=f"since {sides.corner!r} heads the first column")
            return True
        _note(sides, turned=evident, reason="since only then do the amounts develop as claims do")
        return evident
    if evident:
        _note(sides, turned=False, reason="though the amounts seem to develop down the page")
    return False
