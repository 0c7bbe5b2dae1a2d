"""Excel's XML workbooks, .xlsx and .xlsm (ECMA-376)."""

import re
import zipfile
from collections.abc import Callable, Mapping
from typing import Any
from xml.etree import ElementTree

from glmact.core.errors import warn
from glmact.io.grid import UNCALCULATED, column_letters, column_number
from glmact.io.workbook.book import (
    Book,
    Survey,
    is_small,
    local_name,
    open_with,
    related_parts,
)

_PREFIX = re.compile(rb"<(\w+:)worksheet\b")
_EMPTY_CELL = re.compile(rb"<c r=[^<>]*/>")
_COLUMN = re.compile(rb"""r=["']([A-Z]+)[0-9]""")
_ROW = re.compile(rb"""r=["'][A-Z]+([0-9]+)""")
_ADDRESS = re.compile(rb"""\br=["']([A-Z]+)([0-9]+)""")
_ERROR = re.compile(rb"""t=(["'])e\1(?=[^<]*>)""")
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_FORMULA = re.compile(
    rb"<c\b([^<>]*)>\s*<f\b[^<>]*?(?:/>|>[^<]*</f>)\s*(?:<v\s*/>|<v\b[^<>]*>([^<]*)</v>)?\s*</c>"
)
_ZERO = re.compile(rb"0(\.0*)?")
_CHUNK = 1 << 22
_TRUE = ("1", "true")


def _distinct(pattern: re.Pattern[bytes], xml: bytes) -> set[bytes]:
    """Return a pattern's distinct matches within tags, a piece of the sheet at a time."""
    found: set[bytes] = set()
    start = 0
    while start < len(xml):
        end = xml.find(b"<", start + _CHUNK)
        end = len(xml) if end < 0 else end
        found.update(pattern.findall(xml, start, end))
        start = end
    return found


def _used(xml: bytes) -> tuple[set[int], set[int]]:
    rows = {int(row) - 1 for row in _distinct(_ROW, xml)}
    return rows, {column_number(letters.decode()) for letters in _distinct(_COLUMN, xml)}


def _renamed(
    xml: bytes, pattern: bytes, moved: Mapping[int, int], name: Callable[[int], str]
) -> bytes:
    """Rewrite the part of each address that ``pattern`` has a slot for, where it has moved."""
    names = {name(old).encode(): name(new).encode() for old, new in moved.items()}
    if not names:
        return xml
    # Naming the few strays is far quicker than visiting every cell.
    wanted = b"|".join(names) if len(names) < 50 else b"[A-Z]+|[0-9]+"
    return re.sub(pattern % wanted, lambda found: found[1] + names.get(found[2], found[2]), xml)


def _closed_up(xml: bytes, survey: Survey) -> bytes:
    """Move cells across the wide gaps of a sheet, which would otherwise be filled in."""
    rows, columns = _used(xml)
    if not is_small(rows, columns):
        xml, removed = _EMPTY_CELL.subn(b"", xml)  # those with only a format
        if removed:
            rows, columns = _used(xml)
    survey.close_up(rows, columns)
    in_column = rb"""(r=["'])(%s)(?=[0-9]+["'][^<]*>)"""
    in_row = rb"""(r=["'][A-Z]*)(%s)(?=["'][^<]*>)"""
    xml = _renamed(xml, in_column, survey.moved_columns, column_letters)
    return _renamed(xml, in_row, survey.moved_rows, lambda row: str(row + 1))


class XlsxBook(Book):
    """An .xlsx workbook."""

    main_part = "xl/workbook.xml"

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._elements = list(ElementTree.fromstring(archive.read(self.main_part)).iter())
        parts = related_parts(archive, self.main_part)
        self._paths = {}
        self.sheets = {}
        for sheet in self._all("sheet"):
            about = {local_name(key): value for key, value in sheet.items()}
            if about["id"] in parts:
                self._paths[about["name"]] = parts[about["id"]]
                self.sheets[about["name"]] = about.get("state", "visible") == "visible"
        self._calculation = dict(pair for item in self._all("calcPr") for pair in item.items())

    def _all(self, name: str) -> list[ElementTree.Element]:
        return [element for element in self._elements if local_name(element.tag) == name]

    def defined_names(self) -> dict[str, str]:
        return {
            item.attrib["name"].casefold(): item.text or "" for item in self._all("definedName")
        }

    def _survey(self, name: str) -> tuple[Any, Survey]:
        xml = self._archive.read(self._paths[name])
        if prefix := _PREFIX.search(xml, 0, 2_000):
            xml = xml.replace(b"<" + prefix[1], b"<").replace(b"</" + prefix[1], b"</")
        survey = Survey()
        if b"</f>" in xml:
            xml = self._mark_uncalculated(xml, survey)
        xml = _closed_up(_ERROR.sub(b't="str"', xml), survey)
        return open_with(self._archive, {self._paths[name]: xml}).get_sheet_by_name(name), survey

    def _mark_uncalculated(self, xml: bytes, survey: Survey) -> bytes:
        """Mark the formulas that have no value, or only the zero that some programs write.

        Such a program asks for a calculation on loading, and leaves no chain of calculation.
        """
        settings = self._calculation
        if settings.get("calcMode") == "manual" and settings.get("calcOnSave", "1") not in _TRUE:
            warn(
                "The workbook is set to calculate only on request, so its formulas may hold stale "
                "values. Calculate it (F9) and save it."
            )
        asks = settings.get("fullCalcOnLoad") in _TRUE
        has_chain = "xl/calcChain.xml" in self._archive.namelist()
        has_values = any(
            found[2] and not _ZERO.fullmatch(found[2]) for found in _FORMULA.finditer(xml)
        )

        def mark(found: re.Match[bytes]) -> bytes:
            attributes, value = found.groups()
            is_zero = bool(value and _ZERO.fullmatch(value))
            if value and not is_zero:
                return found[0]
            kind = _TYPE.search(attributes)
            if kind and kind[1] != b"n":  # such as a formula that gave empty text, or false
                return found[0]
            if not value or (asks and not has_values):
                return b'<c%s t="str"><v>%s</v></c>' % (
                    _TYPE.sub(b"", attributes),
                    UNCALCULATED.encode(),
                )
            if (asks or not (has_chain or has_values)) and (cell := _ADDRESS.search(attributes)):
                survey.doubtful.append((int(cell[2]) - 1, column_number(cell[1].decode())))
            return found[0]

        return _FORMULA.sub(mark, xml)
