"""Excel's old workbooks, .xls (Microsoft's [MS-XLS], in a [MS-CFB] compound file)."""

import struct
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from glmact.core.errors import GlmactError
from glmact.core.types import IntArray
from glmact.io.grid import UNCALCULATED
from glmact.io.workbook.book import ERRORS, PASSWORD, Book, Place, Survey, check_cells, span

_LAST_SECTOR = 0xFFFFFFFA
_BEGIN = 0x809
_END = 0x0A
_PASSWORD = 0x2F
_SHEET = 0x85
_STRINGS = 0xFC
_DIMENSIONS = 0x200
_NOT_CALCULATED = 0x5E
_FORMULA = 0x06
_TRUTH_OR_ERROR = 0x205
_SEVERAL_NUMBERS = 0xBD
_CELLS = {0x203, 0x204, 0x27E, 0xD6, 0xFD, _FORMULA, _TRUTH_OR_ERROR, _SEVERAL_NUMBERS}
_ROWS = 65_536
_COLUMNS = 256
_PAIR = struct.Struct("<HH")
#: In a formula, the token for "".
_EMPTY_TEXT = b"\x17\x00\x00"


def _chain(sectors: bytes, size: int, links: IntArray, first: int) -> bytes:
    """Return the sectors that are linked on from the first."""
    parts: list[bytes] = []
    while first < _LAST_SECTOR:
        if len(parts) * size > len(sectors):
            raise ValueError("its sectors link in a circle")
        parts.append(sectors[first * size : (first + 1) * size])
        first = int(links[first])
    return b"".join(parts)


def _sector_links(data: bytes, size: int) -> IntArray:
    """Return the table that gives each sector's successor."""
    places = list(struct.unpack_from("<109I", data, 76))
    more = struct.unpack_from("<I", data, 68)[0]
    while more < _LAST_SECTOR:
        if len(places) * 4 > len(data):
            raise ValueError("its sectors link in a circle")
        *listed, more = struct.unpack_from(f"<{size // 4}I", data, (more + 1) * size)
        places += listed
    used = [place for place in places if place < _LAST_SECTOR]
    if len(used) * size > len(data):
        raise EOFError("it lists more sectors than it has")
    return np.frombuffer(b"".join(data[(at + 1) * size : (at + 2) * size] for at in used), "<u4")


def _workbook_stream(data: bytes) -> bytes:
    shift = struct.unpack_from("<H", data, 30)[0]
    if shift not in (9, 12):
        raise ValueError("its header is not that of an .xls file")
    size = 1 << shift
    links = _sector_links(data, size)
    sectors = data[size:]
    first_entry, _, least, first_small = struct.unpack_from("<4I", data, 48)
    directory = _chain(sectors, size, links, first_entry)
    entries = {}
    for at in range(0, len(directory), 128):
        name = directory[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        entries[name.casefold()] = struct.unpack_from("<II", directory, at + 116)
    if "encryptedpackage" in entries:
        raise GlmactError(PASSWORD)
    found = entries.get("workbook") or entries.get("book")
    if found is None:
        raise GlmactError("The file is an Office document, but no workbook.")
    first, length = found
    if length > len(data):
        raise EOFError("it is shorter than it says")
    if length < least:  # a short stream lies in small sectors, within the root's
        sectors, size, links = (
            _chain(sectors, size, links, struct.unpack_from("<I", directory, 116)[0]),
            64,
            np.frombuffer(_chain(sectors, size, links, first_small), "<u4"),
        )
    return _chain(sectors, size, links, first)[:length]


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """Yield the kind and content of one sheet's records, without those of its charts."""
    depth = 0
    while True:
        kind, size = _PAIR.unpack_from(stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + size]
        at += 4 + size


def _check_dimensions(content: bytes) -> None:
    """Refuse a stated size that no sheet has, since memory would be set aside for it."""
    top, bottom, left, right = struct.unpack_from("<IIHH" if len(content) > 10 else "<4H", content)
    if max(top, bottom) > _ROWS or max(left, right) > _COLUMNS + 1 or 0 < bottom < top:
        raise ValueError("a sheet states an impossible size")


def _note_formulas(survey: Survey, formulas: dict[Place, bytes], *, calculated: bool) -> None:
    """Mark errors, and the zero or empty text that a program leaves if it does not calculate."""
    zeros = []
    blanks = []
    for place, content in formulas.items():
        result = content[6:14]
        kind = result[0] if result.endswith(b"\xff\xff") else None
        if kind == 2:
            survey.marks[place] = ERRORS.get(result[2], "#VALUE!")
        elif kind == 3 and _EMPTY_TEXT not in content[22:]:
            blanks.append(place)
        elif not any(result):
            zeros.append(place)
    has_values = len(zeros) + len(blanks) < len(formulas)
    if not calculated or (blanks and not has_values):
        survey.marks |= dict.fromkeys(zeros + blanks, UNCALCULATED)
    elif not has_values:
        survey.doubtful = zeros


def _survey_sheet(stream: bytes, start: int) -> tuple[Survey, int]:
    """Return a sheet's survey, and the number of cells that it spans."""
    survey = Survey()
    rows = set()
    columns = set()
    formulas = {}
    calculated = True
    for kind, content in _records(stream, start):
        if kind in _CELLS:
            place = _PAIR.unpack_from(content)
            rows.add(place[0])
            columns.add(place[1])
            if kind == _SEVERAL_NUMBERS:
                columns.add(int.from_bytes(content[-2:], "little"))
            elif kind == _FORMULA:
                formulas[place] = content
            elif kind == _TRUTH_OR_ERROR and content[7]:
                survey.marks[place] = ERRORS.get(content[6], "#VALUE!")
        elif kind == _DIMENSIONS:
            _check_dimensions(content)
        elif kind == _NOT_CALCULATED:
            calculated = False
    if max(columns, default=0) >= _COLUMNS:
        raise ValueError("a cell lies beyond the last column")
    _note_formulas(survey, formulas, calculated=calculated)
    return survey, span(rows) * span(columns)


def _sheet_starts(stream: bytes) -> list[int]:
    starts = []
    for kind, content in _records(stream, 0):
        if kind == _PASSWORD:
            raise GlmactError(PASSWORD)
        if kind == _SHEET:
            starts.append(int.from_bytes(content[:4], "little"))
        elif kind == _STRINGS and int.from_bytes(content[4:8], "little") > len(stream):
            raise ValueError("it states more strings than it could hold")
    return starts


class XlsBook(Book):
    """An .xls workbook, whose sheets are all read at once."""

    def __init__(self, data: bytes) -> None:
        stream = _workbook_stream(data)
        surveys = [_survey_sheet(stream, start) for start in _sheet_starts(stream)]
        check_cells(sum(cells for _, cells in surveys))
        self._book = CalamineWorkbook.from_filelike(BytesIO(data))
        self._surveys = {}
        self.sheets = {}
        for about, (survey, _) in zip(self._book.sheets_metadata, surveys, strict=True):
            if about.typ == SheetTypeEnum.WorkSheet:
                self._surveys[about.name] = survey
                self.sheets[about.name] = about.visible == SheetVisibleEnum.Visible

    def _survey(self, name: str) -> tuple[Any, Survey]:
        return self._book.get_sheet_by_name(name), self._surveys[name]
