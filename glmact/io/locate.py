"""Finding the table in a grid of cells, among titles, notes, blank rows and totals."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import refuse_rows
from glmact.core.dates import is_date
from glmact.core.errors import GlmactError, listing, named, warn
from glmact.core.types import BoolArray
from glmact.io.numerals import is_number, lacks_number, readings

_SAMPLE = 200
_WORDS = r"(?:(?:grand|sub)[ -]?)?totals?|sum|summe|gesamt(?:summe)?|insgesamt|totaal|totale|totalt"
TOTAL = re.compile(
    rf"(?:\d{{4}}\S* )?(?:{_WORDS}|all years)(?: all years| général)?:?", re.IGNORECASE
)
_UNIT = re.compile(r"[\W_]*|[(\[].*[)\]]|[A-Z]{3}|[$€£] ?'?(?:000s?|k|m)|years?|months?")
_NOTE = re.compile(r"[#*]\W*[^\W\d]|\(\w\) |(?:notes?|sources?|quelle)\b", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Located:
    """A table's cells under their header, indexed by row number, and the text above it."""

    cells: pd.DataFrame
    title: str


def _figure(cell: object) -> bool:
    """Whether a cell is data rather than words: a number, a date or a short label with digits."""
    if not isinstance(cell, str) or is_number(cell) or is_date(cell):
        return True
    return bool(re.fullmatch(r"[A-Za-z]{0,3}[- ]?\d[-/\dQHM ]*", cell))


def _filled(grid: pd.DataFrame) -> BoolArray:
    filled = np.zeros(grid.shape, dtype=bool)
    for at, (_, values) in enumerate(grid.items()):
        codes, found = pd.factorize(values)
        filled[:, at] = np.array([bool(str(cell).strip()) for cell in found], dtype=bool)[codes]
    return filled


def _is_units(row: list[Any]) -> bool:
    """Whether a row holds only units or rules, as some files have under the header."""
    return all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in row) and not any(
        map(is_number, row)
    )


def _header_row(rows: list[list[Any]], filled: BoolArray) -> int:
    """Return the first row that spans the table, passing over titles that happen to."""
    figures = [sum(cell != "" and _figure(cell) for cell in row) for row in rows]
    data = filled[np.array(figures) > 0] if any(figures) else filled
    # A column belongs to the table if a figure stands in it, or most rows fill it.
    holds = np.array([[cell != "" and is_number(cell) for cell in row] for row in rows])
    belongs = (data.mean(axis=0) > 0.5) | (holds.any(axis=0) & (filled.sum(axis=0) > 1))
    used = np.flatnonzero(belongs if belongs.any() else filled.any(axis=0))
    needed = used[1:] if len(used) > 1 else used  # the corner may be empty
    comment = [
        str(row[int(np.argmax(fill))]).startswith("# ")
        for row, fill in zip(rows, filled, strict=True)
    ]
    share = np.where(comment, 0.0, filled[:, needed].mean(axis=1))
    header = int(np.argmax(share == share.max()))
    if (
        figures[header]
        and header
        and not figures[header - 1]
        and filled[header - 1].sum() > 1
        and share[header - 1] >= 0.5
    ):
        header -= 1  # a header that is too short for its rows, which is refused later
    while header + 2 < len(rows) and not figures[header + 1] and any(figures[header + 2 :]):
        if _is_units(rows[header + 1]) or any(map(lacks_number, rows[header + 1])):
            break
        if share[header + 1] < 1 and (figures[header + 2] or share[header + 2] < 1):
            break
        header += 1
    return header


def _is_note(row: list[Any], labelled: bool, width: int) -> bool:
    """Whether a row at the foot is a remark; ``labelled`` says that data rows start with words."""
    cells = [cell for cell in row if cell != ""]
    if _figure(cells[0]) or TOTAL.fullmatch(cells[0]):
        return False
    if re.fullmatch(r"[-=_`*~]{3,}", cells[0]) and len(cells) == 1:  # a rule under the table
        return True
    if _NOTE.match(cells[0]) and not (labelled and len(cells) == width > 1):
        return True
    if labelled:
        return len(cells) == 1 < width
    prose = len(cells[0].split()) > 1 or cells[0].endswith(":")
    return (
        prose
        and (width > 1 or len(cells[0].split()) > 2)
        and sum(map(is_number, cells)) <= 1 < len(re.findall(r"[^\W\d]", cells[0]))
    )


def _stripped(grid: pd.DataFrame) -> list[list[Any]]:
    return [[c.strip() if isinstance(c, str) else c for c in row] for row in grid.to_numpy()]


def _total_rows(body: pd.DataFrame) -> BoolArray:
    """Mark totals. In a column of words, Total may be a category, so only a last one counts."""
    totals = np.zeros(len(body), dtype=bool)
    for _, values in list(body.items())[:4]:
        codes, found = pd.factorize(values)
        word = np.array([isinstance(c, str) and bool(TOTAL.fullmatch(c.strip())) for c in found])
        if word.any():
            others = [cell for cell in found[~word][:_SAMPLE] if str(cell).strip()]
            lone = word[codes].sum() == 1 and word[codes[-1]]
            if lone or all(
                _figure(cell.strip() if isinstance(cell, str) else cell) for cell in others
            ):
                totals |= word[codes]
    if 2 < len(body) <= 5_000 and str(body.iloc[-1, 0]).strip() == "" and body.shape[1] > 1:
        amounts = np.nan_to_num([[readings(cell) for cell in row[1:]] for row in _stripped(body)])
        stated = amounts[-1]
        sums = amounts[:-1].sum(axis=0)
        adds_up = (np.isclose(stated, sums) | (stated == 0)).all(axis=0) & stated.any(axis=0)
        totals[-1] |= adds_up.any()  # a total without a label
    return totals


def _name(cell: object) -> str:
    if hasattr(cell, "strftime"):
        return str(cell.strftime("%Y-%m-%d"))
    return " ".join(str(cell).split())


def locate(grid: pd.DataFrame) -> Located:
    """Return the table in a grid, warning of the rows left out below its header."""
    filled = _filled(grid)
    rows = filled.any(axis=1)
    columns = filled.any(axis=0)
    grid = grid.loc[rows, columns]
    filled = filled[np.ix_(rows, columns)]
    if len(grid) < 2:
        raise GlmactError("The file has no table: it needs a header and at least one row.")
    top = _stripped(grid.iloc[:_SAMPLE])
    header = _header_row(top, filled[:_SAMPLE])
    title = " ".join(str(cell) for row in top[:header] for cell in row if cell != "")
    names = [_name(cell) for cell in top[header]]
    if header and len(names) == 1:  # nothing tells a title and a name from a name and a bad value
        warn(f"{names[0]!r} in row {grid.index[header]} is read as the header, under {title!r}.")
    body = grid.iloc[header + 1 :]
    filled = filled[header + 1 :]

    first = [next(cell for cell in row if cell != "") for row in top[header + 1 :]]
    labelled = 2 * sum(map(_figure, first)) < len(first)
    keep = np.ones(len(body), dtype=bool)
    for back, row in enumerate(reversed(_stripped(body.iloc[-30:])), 1):
        if not _is_note(row, labelled, sum(map(bool, names))):
            break
        keep[-back] = False
    if len(top) > header + 2 and _is_units(top[header + 1]) and not _is_units(top[header + 2]):
        keep[0] = False
    if keep.any():
        keep[keep] = ~_total_rows(body[keep])
    if not keep.any():
        raise GlmactError("The file has no table: no rows of data follow its header.")
    if not keep.all():
        starts = [str(next(c for c in row if c != ""))[:30] for row in _stripped(body[~keep][:6])]
        warn(
            f"Left out as totals, units or notes: {named('row', body.index[~keep])} "
            f"({listing(map(repr, starts))})."
        )
    body = body[keep]
    filled = filled[keep]

    wanted = np.array([bool(name) for name in names])
    for at in np.flatnonzero(~wanted & filled.any(axis=0)).tolist():
        if not wanted[:at].any():
            names[at], wanted[at] = "index", True  # row labels under an empty corner
            continue
        stray = filled[:, at] & np.array([_figure(cell) for cell in body.iloc[:, at]])
        refuse_rows(
            body.index,
            stray,
            "There is a value with no column name above it",
            "Name the column, quote numbers that hold the delimiter, or give range= (--range).",
        )
        warn(
            f"Remarks beside the table are left out, in {named('row', body.index[filled[:, at]])}."
        )
    body = body.set_axis(names, axis=1).loc[:, wanted]
    if body.columns.has_duplicates:
        repeated = listing(map(repr, body.columns[body.columns.duplicated()].unique()))
        raise GlmactError(f"The header in row {grid.index[header]} repeats {repeated}. Rename it.")
    return Located(body, title)
