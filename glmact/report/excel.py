"""Documents as Excel workbooks, with numbers stored as numbers and text as text."""

import re
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.drawing.image import Image
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from glmact._version import __version__
from glmact.core.errors import GlmactError
from glmact.report.document import Chart, Document, Table
from glmact.report.figures import image
from glmact.report.text import column_formats

_BOLD = Font(bold=True)
_MARKED = PatternFill("solid", fgColor="E8F1F9")
_MOST_ROWS = 1_048_000


def _put(sheet: Any, row: int, column: int, value: Any, *, bold: bool = False) -> Any:
    cell = sheet.cell(row, column)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int | float) and np.isfinite(value):
        cell.value = value
    elif np.ndim(value) or not pd.isna(value):
        cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
        cell.data_type = "s"  # or a label that starts with "=" would become a formula
    if bold:
        cell.font = _BOLD
    return cell


def _excel_format(spec: str) -> str:
    match = re.fullmatch(r"\+?(,?)\.(\d+)([f%])", spec)
    if match is None:
        return "General"
    decimals = ("." + "0" * int(match[2])).rstrip(".")
    return ("#,##0" if match[1] else "0") + decimals + match[3].strip("f")


def _add_table(book: Workbook, table: Table) -> None:
    frame = table.frame
    depth = table.frame.index.nlevels
    if len(frame) > _MOST_ROWS:
        raise GlmactError(f"{table.title} has more rows than an Excel sheet holds. Use .html.")
    name = re.sub(r"[\\/*?:\[\]'\x00-\x1f]", " ", table.title)[:29].strip()
    sheet = book.create_sheet(name or "Table")
    _put(sheet, 1, 1, table.title, bold=True)
    _put(sheet, 2, 1, table.note or None)
    for at, label in enumerate([*frame.index.names, *frame.columns], 1):
        cell = _put(sheet, 3, at, label, bold=True)
        cell.alignment = Alignment(horizontal="right" if at > depth else "left")
        sheet.column_dimensions[get_column_letter(at)].width = max(14, len(str(label)) + 3)
    longest = max((len(str(label)) for label in frame.index), default=0)
    sheet.column_dimensions["A"].width = min(max(14, longest + 2), 60)
    formats = [_excel_format(spec) for spec in column_formats(table)]
    for row, (label, *values) in enumerate(frame.itertuples(name=None)):
        bold = table.total and row == len(frame) - 1
        for at, part in enumerate(label if depth > 1 else [label], 1):
            _put(sheet, row + 4, at, part, bold=bold).alignment = Alignment(horizontal="left")
        for at, value in enumerate(values):
            cell = _put(sheet, row + 4, depth + at + 1, value, bold=bold)
            cell.number_format = formats[at]
            if table.marked is not None and table.marked[row][at]:
                cell.fill = _MARKED
    sheet.freeze_panes = sheet.cell(4, depth + 1)


def workbook(document: Document) -> bytes:
    """Return an .xlsx file: a summary sheet, a sheet for each table, and one of plots."""
    book = Workbook()
    sheet = book.active
    sheet.title = "Summary"
    items = [item for section in document.sections for item in section.items]
    lines = [
        (document.title, None),
        *document.facts.items(),
        *(("Finding", finding.text) for finding in document.findings),
        *document.conventions.items(),
        *(("Note", item) for item in items if isinstance(item, str)),
        ("Made with", f"glmact {__version__}"),
    ]
    for row, (name, text) in enumerate(lines, 1):
        _put(sheet, row, 1, name, bold=True).alignment = Alignment(vertical="top")
        _put(sheet, row, 2, text).alignment = Alignment(wrap_text=True, vertical="top")
    sheet.column_dimensions["A"].width = 28
    sheet.column_dimensions["B"].width = 110
    for table in document.tables:
        _add_table(book, table)
    charts = [item for item in items if isinstance(item, Chart)]
    if charts:
        sheet = book.create_sheet("Plots")
        for at, chart in enumerate(charts):
            sheet.add_image(Image(BytesIO(image(chart, "png"))), f"A{1 + 22 * at}")
    buffer = BytesIO()
    book.save(buffer)
    return buffer.getvalue()
