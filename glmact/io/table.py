"""Any supported file as a table."""

from dataclasses import dataclass
from io import BytesIO

import pandas as pd

from glmact.core.errors import GlmactError
from glmact.io import delimited, workbook
from glmact.io.columns import convert
from glmact.io.locate import locate
from glmact.io.oddities import check_header, warn_of_oddities
from glmact.io.options import Dialect
from glmact.io.source import Source, check_size, decode, read_bytes


@dataclass(frozen=True, eq=False)
class Sheet:
    """A file's table, indexed by its row numbers; ``dashes`` marks zeros that were dashes."""

    table: pd.DataFrame
    dashes: pd.DataFrame
    title: str = ""

    def checked(self) -> pd.DataFrame:
        """Return the table, with a warning for each oddity among its numbers."""
        check_header(self.table)
        warn_of_oddities(self.table, self.dashes)
        return self.table


def read_sheet(source: Source, dialect: Dialect) -> Sheet:
    """Read a file, whose kind is told by its content and not by its name."""
    data = read_bytes(source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise GlmactError(
            "This is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV."
        )
    excel = data.startswith(b"PK\x03\x04")
    if dialect.sheet is not None and not excel:
        raise GlmactError("sheet= (--sheet) is for Excel workbooks, and this file is not one.")
    if data.startswith(b"PAR1"):
        if dialect.range is not None:
            raise GlmactError("range= (--range) does not apply to a Parquet file.")
        table = _read_parquet(data)
        return Sheet(table, pd.DataFrame(False, table.index, table.columns))
    if excel:
        found = locate(workbook.read_grid(data, dialect.sheet, dialect.range))
        delimiter = None
    else:
        text = delimited.one_newline(decode(data, dialect.encoding))
        grid, delimiter = delimited.read_grid(text, dialect.delimiter)
        found = locate(workbook.crop(grid, dialect.range))
        delimited.warn_of_odd_rows(text, delimiter, found.cells)
    return Sheet(*convert(found.cells, dialect, delimiter), found.title)


def _read_parquet(data: bytes) -> pd.DataFrame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise GlmactError("Reading Parquet needs pyarrow: pip install pyarrow.") from None
    try:
        file = parquet.ParquetFile(BytesIO(data))
        about = file.metadata
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_size(max(stored, 8 * about.num_rows * about.num_columns))
        table = file.read().to_pandas(date_as_object=False)
    except (pyarrow.ArrowException, OSError) as error:
        raise GlmactError(f"The Parquet file is damaged or cut short: {error}") from None
    unnamed = isinstance(table.index, pd.RangeIndex) and table.index.start == 0
    table = table.reset_index(drop=unnamed and table.index.name is None, allow_duplicates=True)
    table.columns = [" ".join(str(name).split()) for name in table.columns]
    if table.columns.has_duplicates:
        raise GlmactError("The Parquet file repeats a column name. Rename it.")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def read_table(
    source: Source,
    *,
    sheet: str | int | None = None,
    range: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, gzipped or not, as people really keep them.

    Titles, notes, blank rows and totals are left out. Numbers may have thousands separators,
    currency signs and brackets. What the file leaves ambiguous is an error that names the option
    to settle it, and whatever is assumed or left out below the header is a warning.

    Parameters
    ----------
    source : path, open file, or "-" for standard input
    sheet : str or int, optional
        A sheet's name, or its position from 0. By default, the only sheet that holds a table.
    range : str, optional
        The cells to read, header included, such as ``"B3:L13"``; or a workbook's defined name.
    encoding : str, optional
        By default UTF-8 or UTF-16, and failing those Windows-1252.
    delimiter : str, optional
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        Settles dates such as 01/02/2020.

    Examples
    --------
    >>> import io
    >>> import glmact as ga
    >>> ga.read_table(io.StringIO("year;paid\\n2023;1.234,50\\n2024;(80,00)"))["paid"].tolist()
    [1234.5, -80.0]
    """
    dialect = Dialect(sheet, range, encoding, delimiter, decimal, dayfirst)
    return read_sheet(source, dialect).checked().reset_index(drop=True)
