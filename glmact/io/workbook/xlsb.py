"""Excel's binary workbooks, .xlsb (Microsoft's [MS-XLSB])."""

import struct
import zipfile
from collections.abc import Iterator
from typing import Any

from glmact.core.errors import GlmactError
from glmact.io.workbook.book import ERRORS, Book, Survey, open_with, related_parts

_ROW = 0
_VALUES = range(2, 12)
_ERROR_VALUES = (3, 11)
_FORMULAS = range(8, 12)
_NUMBER_FORMULA = 9
_SHORT_CELLS = range(13, 19)
_RICH_TEXT = 62
_SHEET = 156
_MERGED = 176
_NUMBER = struct.Struct("<I")


def _records(data: bytes | bytearray) -> Iterator[tuple[int, int]]:
    """Yield each record's kind and where its content starts; kinds and sizes use 7 bits a byte."""
    at = 0
    end = len(data)
    while at < end:
        kind = data[at]
        at += 1
        if kind > 127:
            kind = (kind & 127) | (data[at] << 7)
            at += 1
        size = 0
        for shift in (0, 7, 14, 21):
            byte = data[at]
            at += 1
            size |= (byte & 127) << shift
            if byte < 128:
                break
        if at + size > end:
            raise EOFError("a record runs past the end of its part")
        yield kind, at
        at += size


def _text(data: bytes | bytearray, at: int) -> tuple[str, int]:
    """Return a counted string, and where it ends."""
    count = _NUMBER.unpack_from(data, at)[0]
    end = at + 4 + (0 if count == 0xFFFFFFFF else 2 * count)
    return data[at + 4 : end].decode("utf-16-le"), end


def _move_cells(data: bytearray, survey: Survey) -> None:
    for kind, at in _records(data):
        if kind == _ROW or kind in _VALUES:
            moved = survey.moved_rows if kind == _ROW else survey.moved_columns
            position = _NUMBER.unpack_from(data, at)[0]
            _NUMBER.pack_into(data, at, moved.get(position, position))


def _survey_sheet(data: bytearray) -> Survey:
    survey = Survey()
    rows = set()
    columns = set()
    row = 0
    has_values = False
    for kind, at in _records(data):
        if kind in _VALUES:
            column = _NUMBER.unpack_from(data, at)[0]
            rows.add(row)
            columns.add(column)
            if kind in _ERROR_VALUES:
                survey.marks[row, column] = ERRORS.get(data[at + 8], "#VALUE!")
            if kind == _NUMBER_FORMULA and not any(data[at + 8 : at + 16]):
                survey.doubtful.append((row, column))
            elif kind in _FORMULAS:
                has_values = True
        elif kind == _ROW:
            row = _NUMBER.unpack_from(data, at)[0]
        elif kind == _RICH_TEXT:
            survey.marks[row, _NUMBER.unpack_from(data, at)[0]] = _text(data, at + 9)[0]
        elif kind == _MERGED:
            top, bottom, left, right = struct.unpack_from("<4I", data, at)
            survey.merged.append(((top, left), (bottom, right)))
        elif kind in _SHORT_CELLS:
            raise GlmactError(
                "The .xlsb file holds cells in a short form that is not read. Save it from Excel, "
                "or as .xlsx."
            )
    if has_values:  # then the zeros were calculated too
        survey.doubtful.clear()
    survey.close_up(rows, columns)
    return survey


class XlsbBook(Book):
    """An .xlsb workbook."""

    main_part = "xl/workbook.bin"

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        parts = related_parts(archive, self.main_part)
        data = archive.read(self.main_part)
        self._paths = {}
        self.sheets = {}
        for kind, at in _records(data):
            if kind == _SHEET:
                link, end = _text(data, at + 8)
                name = _text(data, end)[0]
                if link in parts:
                    self._paths[name] = parts[link]
                    self.sheets[name] = _NUMBER.unpack_from(data, at)[0] == 0

    def _survey(self, name: str) -> tuple[Any, Survey]:
        data = bytearray(self._archive.read(self._paths[name]))
        survey = _survey_sheet(data)
        if survey.moved_rows or survey.moved_columns:
            _move_cells(data, survey)
        if "xl/calcChain.bin" in self._archive.namelist():
            survey.doubtful.clear()
        book = open_with(self._archive, {self._paths[name]: bytes(data)})
        return book.get_sheet_by_name(name), survey
