"""Workbooks as grids of cells: .xlsx, .xlsb, .xls and .ods.

python-calamine reads the values. It reads an error or an uncalculated formula as an empty cell or
a zero, and fills in the whole rectangle round a stray cell, so each format's module first surveys
the sheet for those.
"""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, PasswordError

from glmact.core.errors import GlmactError, listing, suggestion
from glmact.io.grid import Grid, is_range
from glmact.io.options import Dialect
from glmact.io.source import check_size
from glmact.io.workbook.book import PASSWORD, Book
from glmact.io.workbook.ods import OdsBook
from glmact.io.workbook.xls import XlsBook
from glmact.io.workbook.xlsb import XlsbBook
from glmact.io.workbook.xlsx import XlsxBook

_COMPOUND = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_DAMAGE = (
    *(CalamineError, ParseError, zipfile.BadZipFile, zlib.error, struct.error, EOFError),
    *(LookupError, ValueError, OverflowError, OSError, RuntimeError),
)


def is_workbook(data: bytes) -> bool:
    """Whether a file begins as a workbook does."""
    return data.startswith((_COMPOUND, _ZIP))


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except GlmactError:
        raise
    except PasswordError:
        raise GlmactError(PASSWORD) from None
    except BaseException as error:
        # A panic in the reader's Rust code has a class that cannot be imported.
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise GlmactError(
            f"The workbook is damaged or cut short: {error}. Open it and save it again."
        ) from None


def _open(data: bytes) -> Book:
    if data.startswith(_COMPOUND):
        return XlsBook(data)
    archive = zipfile.ZipFile(BytesIO(data))
    check_size(sum(item.file_size for item in archive.infolist()))
    for kind in (XlsxBook, XlsbBook, OdsBook):
        if kind.main_part in archive.namelist():
            return kind(archive)
    raise GlmactError("The file is a zip archive, and no workbook. Unpack it first.")


def _holds_table(grid: Grid) -> bool:
    """Whether a sheet has three rows with a figure among their cells."""

    def figure(value: object) -> bool:
        text = str(value)
        return 2 * sum(map(str.isdigit, text)) >= max(len(text), 1)

    return sum(any(map(figure, row)) for row in grid.cells.iloc[:200].to_numpy()) >= 3


def _named_sheet(names: list[str], sheet: str | int) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    raise GlmactError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, names)}")


def read_grids(data: bytes, dialect: Dialect, *, several: bool = False) -> tuple[list[Grid], bool]:
    """Return the sheet to read, or with ``several`` all that hold a table if none is named.

    Also returns whether the dialect's range was applied: it may be a table's title instead.
    """
    sheet = dialect.sheet
    cells = dialect.range
    with _refusing_damage():
        book = _open(data)
        if cells is not None:
            cells = book.defined_names().get(cells.casefold(), cells)
        if cells is not None and "!" in cells:
            name, cells = cells.rsplit("!", 1)
            sheet = name.strip("'").replace("''", "'")
        by_title = cells == dialect.range and cells is not None and not is_range(cells)
        names = list(book.sheets)
        if sheet is not None or len(names) == 1:
            grids = [book.grid(_named_sheet(names, sheet or 0))]
        else:
            visible = (book.grid(name) for name in names if book.sheets[name])
            grids = [grid for grid in visible if _holds_table(grid)]
    if not grids or (len(grids) > 1 and not (several or by_title)):
        found = [grid.sheet for grid in grids] or names
        raise GlmactError(
            f"The workbook has sheets {listing(map(repr, found))}. "
            "Choose one with sheet= (--sheet)."
        )
    return grids if by_title else [grid.crop(cells) for grid in grids], not by_title
