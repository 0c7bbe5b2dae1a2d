"""OpenDocument spreadsheets, .ods (OASIS OpenDocument 1.3)."""

import html
import re
import zipfile
from itertools import product
from typing import Any

from python_calamine import SheetVisibleEnum

from glmact.core.errors import GlmactError
from glmact.io.grid import UNCALCULATED
from glmact.io.workbook.book import PASSWORD, Book, Survey, check_cells, open_with

_ITEM = re.compile(
    rb"<table:(table|table-row)(\s[^<>]*)?>"
    rb"|<table:((?:covered-)?table-cell)([^<>]*?)(?:/>|>(.*?)</table:\3>)",
    re.DOTALL,
)
_SPACES = re.compile(
    rb"<table:table-cell([^<>]*)>\s*<text:p>(?:\s|<text:s\b[^<>]*/>)+</text:p>\s*</table:table-cell>"
)
_COLUMNS_REPEATED = re.compile(rb'table:number-columns-repeated="([0-9]+)"')
_ROWS_REPEATED = re.compile(rb'table:number-rows-repeated="([0-9]+)"')
_COLUMNS_SPANNED = re.compile(rb'table:number-columns-spanned="([0-9]+)"')
_ROWS_SPANNED = re.compile(rb'table:number-rows-spanned="([0-9]+)"')
_NAMED_RANGE = re.compile(rb"<table:named-range\s[^<>]*>")
_ERROR = re.compile(rb">(#[A-Z/0]+[!?]?)<")


def _count(pattern: re.Pattern[bytes], attributes: bytes) -> int:
    found = pattern.search(attributes)
    return int(found[1]) if found else 1


def _emptied(cell: re.Match[bytes]) -> bytes:
    repeats = _count(_COLUMNS_REPEATED, cell[1])
    return b'<table:table-cell table:number-columns-repeated="%d"/>' % repeats


def _mark(attributes: bytes, content: bytes | None) -> str | None:
    """Return the text for an error, or for a formula that has no value."""
    if b'value-type="error"' in attributes:
        found = _ERROR.search(content or b"")
        return found[1].decode() if found else "#VALUE!"
    has_value = re.search(rb"office:(\w+-)?value=", attributes) or b"<text:p" in (content or b"")
    return UNCALCULATED if b"table:formula=" in attributes and not has_value else None


def _survey_sheets(xml: bytes) -> list[Survey]:
    """Survey every sheet, and check the limit on all together, since they are read at once."""
    surveys: list[Survey] = []
    calculated = set()
    earlier = height = width = row = rows = column = 0
    for found in _ITEM.finditer(xml):
        kind, about, _, attributes, content = found.groups()
        if kind == b"table":
            surveys.append(Survey())
            earlier += height * width
            height = width = row = rows = 0
            continue
        if kind == b"table-row":
            row += rows
            rows = _count(_ROWS_REPEATED, about or b"")
            column = 0
            continue
        columns = _count(_COLUMNS_REPEATED, attributes)
        survey = surveys[-1]
        is_formula = b"table:formula=" in attributes
        if is_formula or b"value-type=" in attributes:
            height = row + rows
            width = max(width, column + columns)
            check_cells(earlier + height * width)
        if (is_formula or b'"error"' in attributes) and (mark := _mark(attributes, content)):
            places = product(range(row, row + rows), range(column, column + columns))
            survey.marks |= dict.fromkeys(places, mark)
        elif is_formula and re.search(rb'office:value="0(\.0*)?"', attributes):
            survey.doubtful.append((row, column))
        elif is_formula:
            calculated.add(survey)
        if b"-spanned=" in attributes:
            bottom = row + _count(_ROWS_SPANNED, attributes) - 1
            right = column + _count(_COLUMNS_SPANNED, attributes) - 1
            survey.merged.append(((row, column), (bottom, right)))
        column += columns
    for survey in calculated:  # where some formulas have values, the zeros were calculated too
        survey.doubtful.clear()
    return surveys


class OdsBook(Book):
    """An .ods workbook."""

    main_part = "content.xml"

    def __init__(self, archive: zipfile.ZipFile) -> None:
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise GlmactError(PASSWORD)
        # A stray space would stretch the sheet as far as any value does.
        xml = _SPACES.sub(_emptied, archive.read(self.main_part))
        surveys = _survey_sheets(xml)
        self._ranges = _NAMED_RANGE.findall(xml)
        self._book = open_with(archive, {self.main_part: xml})
        self._surveys = dict(zip(self._book.sheet_names, surveys, strict=True))
        self.sheets = {
            about.name: about.visible == SheetVisibleEnum.Visible
            for about in self._book.sheets_metadata
        }

    def defined_names(self) -> dict[str, str]:
        names = {}
        for tag in self._ranges:
            about = dict(re.findall(r'table:([\w-]+)="([^"]*)"', tag.decode()))
            cells = html.unescape(about["cell-range-address"])  # such as $Paid.$A$1:.$K$11
            if found := re.fullmatch(r"\$?(.+?)\.([$\w]+):.*\.([$\w]+)", cells):
                names[html.unescape(about["name"]).casefold()] = "{}!{}:{}".format(*found.groups())
        return names

    def _survey(self, name: str) -> tuple[Any, Survey]:
        return self._book.get_sheet_by_name(name), self._surveys[name]
