"""An Excel sheet as a grid of cells."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from itertools import islice
from typing import Any

import pandas as pd

from glmact.core.errors import GlmactError, listing, suggestion
from glmact.io.source import check_size

MAX_CELLS = 50_000_000
Bounds = tuple[int | None, int | None, int | None, int | None]


def parse_range(text: str) -> Bounds:
    """Return the first column and row, then the last, of a range such as B3:L13."""
    from openpyxl.utils import range_boundaries

    try:
        bounds: Bounds = range_boundaries(text.strip().upper())
    except (ValueError, TypeError, AttributeError):
        raise GlmactError(
            f"range must be like 'B3:L13', or a defined name, not {text!r}."
        ) from None
    return bounds


def crop(grid: pd.DataFrame, text: str | None) -> pd.DataFrame:
    """Return the cells of a range; the grid's rows count from 1 and its columns from 0."""
    if text is None:
        return grid
    left, top, right, bottom = parse_range(text)
    return grid.loc[top:bottom, (left or 1) - 1 : None if right is None else right - 1]


@contextmanager
def _opened(data: bytes, *, values: bool) -> Iterator[Any]:
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            with closing(load_workbook(BytesIO(data), read_only=True, data_only=values)) as book:
                yield book
    except GlmactError:
        raise
    except Exception as error:  # openpyxl lets errors of every kind through
        raise GlmactError(f"The file is not a readable .xlsx workbook: {error}.") from None


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    return iter(sheet.iter_rows(values_only=True))


def _grid(sheet: Any) -> pd.DataFrame:
    rows = {}
    width = 0
    for number, row in enumerate(_rows(sheet), 1):
        if any(value is not None for value in row):
            rows[number] = {at: value for at, value in enumerate(row) if value is not None}
            width = max(width, max(rows[number]) + 1)
            if width * len(rows) > MAX_CELLS:
                raise GlmactError(f"The sheet has more than the limit of {MAX_CELLS:,} cells.")
    cells = [[row.get(at, "") for at in range(width)] for row in rows.values()]
    return pd.DataFrame(cells, list(rows), dtype=object)


def _holds_table(sheet: Any) -> bool:
    """Whether a visible sheet has three rows with a figure among their cells."""

    def figure(value: object) -> bool:
        text = "" if value is None else str(value)
        return 2 * sum(map(str.isdigit, text)) >= max(len(text), 1)

    count = sum(any(map(figure, row)) for row in islice(_rows(sheet), 200))
    return bool(sheet.sheet_state == "visible" and count >= 3)


def _choose(book: Any, sheet: str | int | None) -> str:
    names: list[str] = [item.title for item in book.worksheets]
    if sheet is None:
        found = names if len(names) == 1 else [n for n in names if _holds_table(book[n])]
        if len(found) != 1:
            raise GlmactError(
                f"The workbook has sheets {listing(map(repr, found or names))}. "
                "Choose one with sheet= (--sheet)."
            )
        return found[0]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    for name in names:
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    raise GlmactError(f"The workbook has no sheet {sheet!r}. {suggestion(sheet, names)}")


def read_grid(data: bytes, sheet: str | int | None, cells: str | None) -> pd.DataFrame:
    """Return a sheet's values, indexed by row number, with "" for an empty cell."""
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            check_size(sum(item.file_size for item in archive.infolist()))
            parts = [name for name in archive.namelist() if "worksheets/" in name]
            formulas = any(b"</f>" in archive.read(name) for name in parts)
    except GlmactError:
        raise
    except Exception as error:
        raise GlmactError(f"The workbook is damaged or cut short: {error}.") from None
    with _opened(data, values=True) as book:
        if cells in book.defined_names:
            cells = book.defined_names[cells].attr_text
        if cells and "!" in cells:
            title, cells = cells.rsplit("!", 1)
            sheet = title.strip("'").replace("''", "'")
        name = _choose(book, sheet)
        grid = crop(_grid(book[name]), cells)
    if formulas:
        _require_saved_values(data, name, cells)
    return grid


def _require_saved_values(data: bytes, name: str, cells: str | None) -> None:
    """A formula that was never calculated would otherwise pass for an empty cell."""
    with _opened(data, values=False) as written, _opened(data, values=True) as saved:
        bounds = (
            dict(zip(("min_col", "min_row", "max_col", "max_row"), parse_range(cells), strict=True))
            if cells
            else {}
        )
        for book in (written, saved):
            book[name].reset_dimensions()
        for rows in zip(
            written[name].iter_rows(**bounds), saved[name].iter_rows(**bounds), strict=True
        ):
            for formula, result in zip(*rows, strict=True):
                # A formula that gave empty text is saved with the type "str".
                if formula.data_type == "f" and result.value is None and result.data_type == "n":
                    raise GlmactError(
                        f"Cell {formula.coordinate} is a formula with no saved value. Open the "
                        "workbook in Excel and save it, or leave the cell out with range=."
                    )
