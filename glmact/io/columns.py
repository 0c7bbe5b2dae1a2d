"""Columns of cells as numbers, dates or text, under one dialect for the whole file."""

from contextlib import suppress

import numpy as np
import pandas as pd

from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, warn
from glmact.core.types import BoolArray
from glmact.io.numerals import Cells
from glmact.io.oddities import warn_of_currencies, warn_of_dates
from glmact.io.options import Dialect


def _example(name: str, column: Cells, where: BoolArray, index: pd.Index) -> str:
    at = int(np.argmax(where[column.codes]))
    return f"{column.cells[column.codes[at]]!r} in row {index[at]}, column {name!r}"


def _decimal_mark(columns: dict[str, Cells], index: pd.Index, delimiter: str | None) -> str:
    """Return the mark that settles cells such as 1,234, or refuse if nothing does."""
    doubtful = {name: column for name, column in columns.items() if column.ambiguous.any()}
    marks = set().union(*(column.marks() for column in columns.values()))
    if len(marks) == 1 or not doubtful:
        return min(marks, default=".")
    name, column = next(iter(doubtful.items()))
    if delimiter == "," and not marks:  # where commas separate fields, decimals take a point
        for name, column in doubtful.items():
            grouped = column.ambiguous & (np.abs(column.point) > np.abs(column.comma))
            if grouped.any():
                warn(
                    f"The comma of {_example(name, column, grouped, index)} is read as separating "
                    "thousands. If it is a decimal comma, give decimal=',' (--decimal ,)."
                )
                break
        return "."
    at = column.codes[np.argmax(column.ambiguous[column.codes])]
    cause = "the file uses both decimal marks" if marks else "nothing in the file settles it"
    raise GlmactError(
        f"{_example(name, column, column.ambiguous, index)} is ambiguous: it may be "
        f"{column.point[at]:g} or {column.comma[at]:g}, and {cause}. Give decimal='.' or "
        "decimal=',' (--decimal)."
    )


def _numbers(name: str, column: Cells, mark: str, index: pd.Index, *, given: bool) -> pd.Series:
    values, other = (column.point, column.comma)[:: 1 if mark == "." else -1]
    misfit = np.isnan(values) & column.number
    if given and misfit.any():
        raise GlmactError(f"{_example(name, column, misfit, index)} does not fit decimal={mark!r}.")
    values = np.where(column.dash, 0.0, np.where(misfit, other, values))
    if column.text.any():  # kept, so that whatever uses the column names the rows
        whole = [int(value) if value.is_integer() else value for value in values.tolist()]
        mixed = np.where(column.text, column.cells, np.array(whole, dtype=object))
        return pd.Series(mixed[column.codes], index, dtype=object)
    if np.all((values == np.round(values)) & (np.abs(values) < 2**53)):
        return pd.Series(values.astype(np.int64)[column.codes], index)
    return pd.Series(values[column.codes], index)


def _dates(columns: dict[str, pd.Series], dayfirst: bool | None) -> dict[str, pd.Series]:
    """Read date columns; one that is ambiguous alone follows another that is not."""
    if dayfirst is None:
        possible = set()
        for order in (True, False):
            with suppress(GlmactError):
                for values in columns.values():
                    to_dates(values.drop_duplicates(), "", order)
                possible.add(order)
        dayfirst = possible.pop() if len(possible) == 1 else None
    return {
        name: to_dates(values, f"Column {name!r}", dayfirst) for name, values in columns.items()
    }


def convert(
    cells: pd.DataFrame, dialect: Dialect, delimiter: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the typed table, and which of its cells were dashes that it holds as zeros."""
    index = cells.index
    point = (dialect.decimal or (delimiter == "," and ".")) == "."
    read = {name: Cells.read(values, point=point) for name, values in cells.items()}
    numeric = {n: c for n, c in read.items() if c.numeric and not c.identifiers}
    mark = dialect.decimal or _decimal_mark(numeric, index, delimiter)
    table = {}
    dates = {}
    for name, column in read.items():
        if name in numeric:
            table[name] = _numbers(name, column, mark, index, given=dialect.decimal is not None)
            warn_of_currencies(name, column)
            continue
        dated = (
            column.number.sum() == 0
            and np.mean([is_date(c) for c in column.cells[column.text][:200]]) > 0.9
        )
        blank = column.missing if dated else np.asarray(column.cells == "")
        labels = pd.Series(np.where(blank, None, column.cells)[column.codes], index, dtype=object)
        truths = labels.drop_duplicates().astype(str).str.lower()
        if truths.isin(["true", "false"]).all():
            labels = labels.astype(str).str.lower() == "true"
        table[name] = labels.infer_objects()
        if dated:
            dates[name] = labels
    table |= _dates(dates, dialect.dayfirst)
    for name in dates:
        warn_of_dates(name, read[name], table[name])
    dashes = {name: column.dash[column.codes] & (name in numeric) for name, column in read.items()}
    return pd.DataFrame(table), pd.DataFrame(dashes, index)
