"""What the workbook formats share: limits, closing up gaps, and building the grid."""

import posixpath
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from python_calamine import CalamineWorkbook

from glmact.core.errors import GlmactError
from glmact.core.types import IntArray
from glmact.io.grid import Grid

#: The most cells in the rectangle that a sheet's values span, once wide gaps are closed up.
MAX_CELLS = 50_000_000
PASSWORD = "The workbook has a password. Save a copy without one."
#: The binary formats' codes for errors.
ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
ERRORS |= {42: "#N/A"}
_WIDEST_GAP = 32
_SMALL = 200_000

#: A row and a column, both from 0.
Place = tuple[int, int]


def check_cells(count: int) -> None:
    """Refuse a sheet that is past the limit."""
    if count > MAX_CELLS:
        raise GlmactError(
            f"The sheet spans more than the limit of {MAX_CELLS:,} cells. Clear any stray cells "
            "far from the table, or save the table as CSV."
        )


def span(positions: Collection[int]) -> int:
    """Return how many rows or columns lie from the first of some to the last."""
    return max(positions) - min(positions) + 1 if positions else 0


def is_small(rows: Collection[int], columns: Collection[int]) -> bool:
    """Whether a sheet spans so few cells that its gaps cost nothing."""
    return span(rows) * span(columns) <= _SMALL


def close_gaps(positions: Collection[int]) -> dict[int, int]:
    """Return new positions for the used rows or columns that lie beyond a wide gap."""
    old = np.array(sorted(positions), dtype=np.int64)
    new = old - np.cumsum(np.maximum(np.diff(old, prepend=old[:1]) - _WIDEST_GAP, 0))
    return dict(zip(old[old != new].tolist(), new[old != new].tolist(), strict=True))


@dataclass(eq=False)
class Survey:
    """What the reader of values misses on a sheet, and where cells were moved to for it.

    ``marks`` holds the text for errors and uncalculated formulas, and ``merged`` the first and last
    cells of merged ranges. All places are the file's own.
    """

    marks: dict[Place, str] = field(default_factory=dict)
    doubtful: list[Place] = field(default_factory=list)
    merged: list[tuple[Place, Place]] = field(default_factory=list)
    moved_rows: dict[int, int] = field(default_factory=dict)
    moved_columns: dict[int, int] = field(default_factory=dict)

    def close_up(self, rows: Collection[int], columns: Collection[int]) -> None:
        """Plan to close the wide gaps among the used rows and columns, and check the limit."""
        if not is_small(rows, columns):
            self.moved_rows = close_gaps(rows)
            self.moved_columns = close_gaps(columns)
        height = span([self.moved_rows.get(row, row) for row in rows])
        check_cells(height * span([self.moved_columns.get(column, column) for column in columns]))


class Book(ABC):
    """A workbook; ``sheets`` says of each worksheet whether it is visible."""

    sheets: dict[str, bool]

    @abstractmethod
    def _survey(self, name: str) -> tuple[Any, Survey]:
        """Return a sheet as python-calamine reads it, and what that misses."""

    def defined_names(self) -> dict[str, str]:
        """Return the ranges that have names, by those names in lower case."""
        return {}

    def grid(self, name: str) -> Grid:
        """Return a sheet's cells."""
        sheet, survey = self._survey(name)
        cells = _cells(sheet, survey)
        if survey.marks:
            cells = _with_marks(cells, survey.marks)
        _fill_merged_labels(cells, [*survey.merged, *(sheet.merged_cell_ranges or ())])
        doubtful = tuple((row + 1, column) for row, column in survey.doubtful)
        return Grid(cells.set_axis(cells.index + 1), name, doubtful)


def _original(first: int, count: int, moved: Mapping[int, int]) -> IntArray:
    """Return the file's own positions for those that were read; only used ones are meaningful."""
    positions = np.arange(first, first + count)
    for old, new in moved.items():
        if 0 <= new - first < count:
            positions[new - first] = old
    return positions


def _cells(sheet: Any, survey: Survey) -> pd.DataFrame:
    """Return the rows and columns that hold anything, with whole numbers as integers."""
    if sheet.start is None:
        return pd.DataFrame(index=pd.RangeIndex(0), columns=pd.RangeIndex(0), dtype=object)
    lines = sheet.to_python()
    width = len(lines[0])
    used = [at for at, line in enumerate(lines) if line.count("") < width]
    values = np.array([lines[at] for at in used], dtype=object).reshape(len(used), width)
    rows = _original(sheet.start[0], len(lines), survey.moved_rows)[used]
    columns = _original(sheet.start[1], width, survey.moved_columns)
    filled = (values != "").any(axis=0)
    values = values[:, filled]
    for column in values.T:
        places = np.flatnonzero([type(cell) is float for cell in column.tolist()])
        numbers = column[places].astype(float)
        whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)
        column[places[whole]] = numbers[whole].astype(np.int64)
    return pd.DataFrame(values, rows, columns[filled], dtype=object)


def _with_marks(cells: pd.DataFrame, marks: Mapping[Place, str]) -> pd.DataFrame:
    places = np.array(list(marks))
    rows = np.union1d(cells.index, places[:, 0])
    columns = np.union1d(cells.columns, places[:, 1])
    check_cells(len(rows) * len(columns))
    values = np.full((len(rows), len(columns)), "", dtype=object)
    known = np.ix_(rows.searchsorted(cells.index), columns.searchsorted(cells.columns))
    values[known] = cells.to_numpy()
    values[rows.searchsorted(places[:, 0]), columns.searchsorted(places[:, 1])] = [*marks.values()]
    return pd.DataFrame(values, rows, columns, dtype=object)


def _fill_merged_labels(cells: pd.DataFrame, merged: list[tuple[Place, Place]]) -> None:
    """Repeat a label that is merged down over its rows.

    Only labels lead their rows. An amount merged further right is not repeated: it would then
    count several times.
    """
    down: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, right) in merged:
        if left == right and bottom > top:
            down.setdefault(left, []).append((top, bottom))
    if not down:
        return
    # Whether all the cells to the left, if any, are merged labels themselves.
    leading = np.ones(len(cells), dtype=bool)
    rows = cells.index.to_numpy()
    for column in cells.columns[cells.columns <= max(down)]:
        values = cells[column].to_numpy(copy=True)
        covered = values == ""
        for top, bottom in down.get(column, ()):
            first, end = rows.searchsorted([top, bottom + 1])
            if first < end and rows[first] == top and leading[first:end].all():
                values[first:end] = values[first]
                covered[first:end] = True
        cells[column] = pd.Series(values, cells.index, dtype=object)
        leading &= covered


def local_name(tag: str) -> str:
    """Return an XML name without its namespace."""
    return tag.rpartition("}")[2]


def related_parts(archive: zipfile.ZipFile, main_part: str) -> dict[str, str]:
    """Return the path of each worksheet in an Excel archive, by the id of its relationship."""
    folder, name = posixpath.split(main_part)
    paths = {path.casefold(): path for path in archive.namelist()}
    parts = {}
    for link in ElementTree.fromstring(archive.read(f"{folder}/_rels/{name}.rels")):
        if link.get("Type", "").endswith("/worksheet"):
            path = posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))
            parts[link.attrib["Id"]] = paths[path.lstrip("/").casefold()]
    return parts


def open_with(archive: zipfile.ZipFile, changed: Mapping[str, bytes]) -> Any:
    """Open an archive in python-calamine with some parts changed, and without other sheets."""
    buffer = BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for path in dict.fromkeys(archive.namelist()):
            if path in changed:
                copy.writestr(path, changed[path])
            elif not path.startswith(("xl/worksheets/", "xl/media/", "xl/pivotCache/")):
                copy.writestr(path, archive.read(path))
    buffer.seek(0)
    return CalamineWorkbook.from_filelike(buffer)
