"""A sheet's cells before any table is found in them, and the addresses of cells."""

import re
from dataclasses import dataclass, replace

import pandas as pd

from glmact.core.errors import GlmactError

#: Stands in a grid for a formula that has no value.
UNCALCULATED = "#UNCALCULATED!"
_CORNER = r"\$?([A-Z]{1,3})?\$?([0-9]{1,9})?"
_RANGE = re.compile(rf"{_CORNER}(?::{_CORNER})?")


def column_number(letters: str) -> int:
    """Return the position from 0 of a column such as AB."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def column_letters(number: int) -> str:
    """Return the letters of the column at a position from 0."""
    before = column_letters(number // 26 - 1) if number >= 26 else ""
    return before + chr(ord("A") + number % 26)


def address(row: int, column: int) -> str:
    """Return a cell's address, such as C10."""
    return f"{column_letters(column)}{row}"


def is_range(text: str) -> bool:
    """Whether text is an address such as B3:L13, B:L or 3:13, rather than a name."""
    found = _RANGE.fullmatch(text.strip().upper())
    return found is not None and ":" in text and any(found.groups()[:2]) and any(found.groups()[2:])


@dataclass(frozen=True, eq=False)
class Grid:
    """A sheet's ``cells``, with "" for an empty one.

    They are labelled by the file's row numbers, from 1, and column positions, from 0; empty rows
    and columns may be absent. ``doubtful`` lists the formulas whose saved value may be stale.
    """

    cells: pd.DataFrame
    sheet: str = ""
    doubtful: tuple[tuple[int, int], ...] = ()

    def crop(self, text: str | None) -> "Grid":
        """Return the cells of a range, such as B3:L13."""
        if text is None:
            return self
        found = _RANGE.fullmatch(text.strip().upper())
        if found is None or not any(found.groups()):
            raise GlmactError(f"range must be like 'B3:L13', or a defined name, not {text!r}.")
        left, top, right, bottom = found.groups() if ":" in text else found.groups()[:2] * 2
        rows = slice(*(end and int(end) for end in (top, bottom)))
        columns = slice(*(end and column_number(end) for end in (left, right)))
        return replace(self, cells=self.cells.loc[rows, columns])
