"""Workbooks with sheets of formulas, each saved with its value.

openpyxl writes a formula without a value, which previews and other programs then read as empty or
zero. So the values are put into the saved sheets afterwards.
"""

import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl.styles import Alignment, Border, Font, NamedStyle, PatternFill, Side
from openpyxl.utils import get_column_letter

from glmact.core.errors import SHARED_SETTINGS, GlmactError
from glmact.report.document import Document
from glmact.report.excel import build_workbook, excel_format, sheet_name
from glmact.report.files import replace_file
from glmact.report.formulas import Term
from glmact.report.pages import fit_page, keep_blocks_whole, text_height
from glmact.report.text import visible

_RULE = Side("thin", color="6B7280")
_LOOKS: dict[str, dict[str, Any]] = {
    "formula": {},
    "data": {"font": Font(name="Calibri", size=11, color="1F5F99")},
    "input": {
        "font": Font(name="Calibri", size=11, color="1F5F99"),
        "fill": PatternFill("solid", fgColor="FFF6DD"),
    },
    "total": {"font": Font(name="Calibri", size=11, bold=True), "border": Border(top=_RULE)},
    "label": {"alignment": Alignment(horizontal="left")},
    "word": {"alignment": Alignment(horizontal="right")},
    "prose": {"alignment": Alignment(vertical="top", wrap_text=True)},
    "title": {"font": Font(name="Calibri", size=13, bold=True, color="1F5F99")},
    "corner": {"font": Font(name="Calibri", size=11, bold=True), "border": Border(bottom=_RULE)},
    "heading": {
        "font": Font(name="Calibri", size=11, bold=True),
        "border": Border(bottom=_RULE),
        "alignment": Alignment(horizontal="right", wrap_text=True),
    },
}
_FORMULA_CELL = re.compile(rb'<c r="([A-Z]+\d+)"([^>]*)>(<f>[^<]*</f>)<v(?: ?/>|></v>)')
_LABEL_WIDTH = 24.0
_PROSE_COLUMNS = 8
_MOST_CHARACTERS = 32_000


class LiveSheet:
    """A sheet of inputs and formulas. ``row`` is the next one that is free."""

    def __init__(self, book: "LiveBook", sheet: Any, width: float) -> None:
        self._book = book
        self.sheet = sheet
        self.width = width
        self.row = 1
        self.values: dict[bytes, float] = {}
        self._blocks: list[int] = []
        self._prefix = f"'{sheet.title}'!"

    def put(self, row: int, column: int, value: Any, spec: str = "", look: str = "") -> Term:
        """Write a formula, a number or text, and return a reference to the cell.

        ``spec`` is a format such as ``",.0f"``. A number looks like data unless told otherwise.
        """
        cell = self.sheet.cell(row, column)
        address = f"{get_column_letter(column)}{row}"
        number = np.nan
        if isinstance(value, Term):
            cell.value = "=" + value.text.replace(self._prefix, "")
            number = self.values[address.encode()] = float(value.value)
            look = look or "formula"
        elif isinstance(value, str):
            cell.value = visible(value, keep_lines=True)[:_MOST_CHARACTERS]
            cell.data_type = "s"  # or a label that starts with "=" would become a formula
            look = look or "label"
        elif value is not None and np.isfinite(value):
            cell.value = number = float(value)
        cell.style = self._book.style(look or "data", spec)
        return Term(self._prefix + address, number)

    def title(self, text: str, note: str = "") -> None:
        """Start a block with its title, and any note under it."""
        self.row += self.row > 1
        self._blocks.append(self.row)
        self.put(self.row, 1, text, look="title")
        self.row += 1
        if note:
            self.paragraph(note)

    def paragraph(self, text: str, label: str | None = None) -> None:
        """Write text that wraps across several columns, after any label."""
        first = 1 if label is None else 2
        if label is not None:
            self.put(self.row, 1, label, look="prose")
        self.prose(self.row, first, _PROSE_COLUMNS + 1, text)
        least = text_height(label or "", _LABEL_WIDTH) + 2
        heights = self.sheet.row_dimensions[self.row]
        heights.height = max(heights.height, least)
        self.row += 1

    def prose(self, row: int, first: int, last: int, text: str) -> None:
        """Write text that wraps across the columns from ``first`` to ``last``."""
        self.put(row, first, text, look="prose")
        self.sheet.merge_cells(None, row, first, row, last)
        room = (last - first) * self.width + (_LABEL_WIDTH if first == 1 else self.width)
        self.sheet.row_dimensions[row].height = text_height(text, room) + 2

    def table(self, corner: str, labels: Iterable[object], headings: Sequence[object]) -> int:
        """Write a table's headings and the labels of its rows; return the first of those rows."""
        self.put(self.row, 1, corner, look="corner")
        for column, heading in enumerate(headings, 2):
            self.put(self.row, column, str(heading), look="heading")
        heights = (text_height(str(heading), self.width) for heading in headings)
        self.sheet.row_dimensions[self.row].height = max(heights, default=None)
        first = self.row = self.row + 1
        for label in labels:
            self.put(self.row, 1, str(label), look="total" if label == "Total" else "label")
            self.row += 1
        return first

    def finish(self, footer: str) -> None:
        """Set the widths, and how the sheet prints."""
        widths = [_LABEL_WIDTH] + [self.width] * (self.sheet.max_column - 1)
        for column, width in enumerate(widths, 1):
            self.sheet.column_dimensions[get_column_letter(column)].width = width
        fit_page(self.sheet, widths, footer, labels=1)
        keep_blocks_whole(self.sheet, widths, self._blocks)
        self.sheet.freeze_panes = "B1"


class LiveBook:
    """A document's workbook, to which live sheets are added."""

    def __init__(self, document: Document) -> None:
        self._book = build_workbook(document)
        self._title = document.title
        self._sheets: list[LiveSheet] = []
        self._styles: set[str] = set()

    def sheet(self, title: str, widest: str, *, in_front: bool = True) -> LiveSheet:
        """Add a sheet whose columns can show ``widest``: before the fixed sheets, or after them."""
        place = len(self._sheets) if in_front else None
        sheet = self._book.create_sheet(sheet_name(title, self._book.sheetnames), place)
        self._sheets.append(LiveSheet(self, sheet, max(1.1 * len(widest) + 3, 12.0)))
        return self._sheets[-1]

    def style(self, look: str, spec: str) -> str:
        """Return the name of a look with a number format; named styles are quick to apply."""
        name = f"glmact {look} {spec}".strip()
        if name not in self._styles:
            settings = {"font": Font(name="Calibri", size=11), **_LOOKS[look]}
            self._book.add_named_style(
                NamedStyle(name, number_format=excel_format(spec), **settings)
            )
            self._styles.add(name)
        return name

    def content(self) -> bytes:
        """Return the .xlsx file."""
        for live in self._sheets:
            live.finish(self._title)
        for place, sheet in enumerate(self._book.worksheets):
            sheet.sheet_view.tabSelected = place == 0
        self._book.active = 0
        saved = BytesIO()
        self._book.save(saved)
        values = {live.sheet.path.lstrip("/"): live.values for live in self._sheets}
        filled = BytesIO()
        with (
            zipfile.ZipFile(saved) as old,
            zipfile.ZipFile(filled, "w", zipfile.ZIP_DEFLATED) as new,
        ):
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, _with_values(part, values[name]) if name in values else part)
        return filled.getvalue()


def _with_values(sheet: bytes, values: dict[bytes, float]) -> bytes:
    """Put each formula's value beside it; one that is not a number is the empty text."""

    def filled(found: re.Match[bytes]) -> bytes:
        address, attributes, formula = found.groups()
        value = values[address]
        attributes = re.sub(rb' t="\w+"', b"", attributes)
        if not np.isfinite(value):
            return b'<c r="%s"%s t="str">%s<v></v>' % (address, attributes, formula)
        return b'<c r="%s"%s>%s<v>%r</v>' % (address, attributes, formula, value)

    content, count = _FORMULA_CELL.subn(filled, sheet)
    if count != len(values):
        raise GlmactError(
            "This version of openpyxl writes formulas in a form to which their values cannot be "
            "added. Write the report as .html, or install openpyxl 3.1."
        )
    return content


def write_live(document: Document, add_sheets: Callable[[LiveBook], object], target: Path) -> Path:
    """Write a document as a workbook, with the live sheets that ``add_sheets`` adds."""
    try:
        with SHARED_SETTINGS:
            book = LiveBook(document)
            add_sheets(book)
            content = book.content()
    except OSError as error:  # openpyxl builds each sheet in a temporary file
        raise GlmactError(
            f"The report cannot be made: {error.strerror or error}. Free some space in the folder "
            "for temporary files, or write it as .html."
        ) from None
    replace_file(target, content, "The report")
    return target
