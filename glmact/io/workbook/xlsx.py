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
_LAST_ROW = re.compile(rb'<row r="([0-9]+)')
_ADDRESS = re.compile(rb"""\br=["']([A-Z]+)([0-9]+)""")
_ERROR = re.compile(rb"""t=(["'])e\1(?=[^<]*>)""")
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_FORMULA = re.compile(
    rb"<f\b[^<>]*?(?:/>|>[^<]*</f>)\s*(?:<v\s*/>|<v\b[^<>]*>([^<]*)</v>)?(?=\s*</c>)"
)
_ZERO = re.compile(rb"0(\.0*)?")
_MOST_ROWS = 1_048_576
_MARKED = b' t="str"><v>%s</v>' % UNCALCULATED.encode()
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


def _is_compact(xml: bytes) -> bool:
    """Whether a sheet stays within columns A to Z and has few gaps, which is quick to see."""
    last = _LAST_ROW.match(xml, max(xml.rfind(b"<row "), 0))
    if last is None or int(last[1]) > min(2 * xml.count(b"<row ") + 1_000, _MOST_ROWS):
        return False
    return not re.search(rb"""r=["'][A-Z](?:[A-Z]|[0-9]{%d})""" % (len(last[1]) + 1), xml)


def _closed_up(xml: bytes, survey: Survey) -> bytes:
    """Move cells across the wide gaps of a sheet, which would otherwise be filled in."""
    if _is_compact(xml):
        return xml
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
        if b"#" in xml:  # which begins every error
            xml = _ERROR.sub(b't="str"', xml)
        xml = _closed_up(xml, survey)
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
        formulas = list(_FORMULA.finditer(xml))
        lacking = [found for found in formulas if not found[1] or _ZERO.fullmatch(found[1])]
        has_values = len(lacking) < len(formulas)
        pieces = []
        done = 0
        for found in lacking:
            start = xml.rfind(b"<c", 0, found.start())
            tag = xml[start : found.start()].rstrip().removesuffix(b">")
            kind = _TYPE.search(tag)
            if kind and kind[1] != b"n":  # such as a formula that gave empty text, or false
                continue
            if not found[1] or (asks and not has_values):
                pieces += [xml[done:start], _TYPE.sub(b"", tag), _MARKED]
                done = found.end()
            elif (asks or not (has_chain or has_values)) and (cell := _ADDRESS.search(tag)):
                survey.doubtful.append((int(cell[2]) - 1, column_number(cell[1].decode())))
        return b"".join([*pieces, xml[done:]])
