"""Columns of cells as numbers, dates or text, under one dialect for the whole file."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, warn
from glmact.core.types import BoolArray, FloatArray
from glmact.io.labels import holds_labels
from glmact.io.numerals import Cells
from glmact.io.oddities import warn_of_currencies, warn_of_dates
from glmact.io.options import Dialect
from glmact.io.roles import match_column


def _example(name: str, column: Cells, where: BoolArray, index: pd.Index) -> str:
    at = int(np.argmax(where[column.codes]))
    return f"{column.cells[column.codes[at]]!r} in row {index[at]}, column {name!r}"


def _decimal_mark(
    columns: dict[str, Cells], index: pd.Index, delimiter: str | None, shown: set[str]
) -> str:
    """Return the mark that settles cells such as 1,234, or refuse if nothing does."""
    doubtful = {name: column for name, column in columns.items() if column.ambiguous.any()}
    marks = shown.union(*(column.marks() for column in columns.values()))
    if len(marks) == 1 or not doubtful:
        return min(marks, default=".")
    name, column = next(iter(doubtful.items()))
    if delimiter == "," and not marks:  # where commas separate fields, decimals take a point
        for name, column in doubtful.items():
            grouped = column.ambiguous & (np.abs(column.point) > np.abs(column.comma))
            if grouped.any():
                warn(
                    f"The comma of {_example(name, column, grouped, index)} is read as separating "
                    "thousands. If it is a decimal comma, give ',' as decimal= (--decimal)."
                )
                break
        return "."
    at = column.codes[np.argmax(column.ambiguous[column.codes])]
    cause = "the file uses both decimal marks" if marks else "nothing in the file settles it"
    raise GlmactError(
        f"{_example(name, column, column.ambiguous, index)} is ambiguous: it may be "
        f"{column.point[at]:g} or {column.comma[at]:g}, and {cause}. Say whether the "
        "decimal mark is '.' or ',' with decimal= (--decimal)."
    )


def _numbers(name: str, column: Cells, mark: str, index: pd.Index, *, given: bool) -> pd.Series:
    values = column.point if mark == "." else column.comma
    other = column.comma if mark == "." else column.point
    misfit = np.isnan(values) & column.number
    if given and misfit.any():
        raise GlmactError(f"{_example(name, column, misfit, index)} does not fit decimal={mark!r}.")
    values = np.where(column.dash, 0.0, np.where(misfit, other, values))
    if column.text.any():  # kept, so that whatever uses the column names the rows
        whole = [int(value) if value.is_integer() else value for value in values.tolist()]
        mixed = np.where(column.text, column.cells, np.array(whole, dtype=object))
        return pd.Series(mixed[column.codes], index, dtype=object)
    return pd.Series(whole_if_possible(values)[column.codes], index, copy=False)


def whole_if_possible(values: FloatArray) -> Any:
    """Return numbers as integers if that loses nothing."""
    for part in (values[:100], values):  # the first few usually settle it
        if not np.all((part == np.round(part)) & (np.abs(part) < 2**53)):
            return values
    return values.astype(np.int64)


def is_dated(column: Cells) -> bool:
    """Whether a column holds dates, and hardly anything else."""
    texts = column.cells[column.text][:200]
    return not column.number.any() and 0.9 * len(texts) < sum(map(is_date, texts))


def _labels(column: Cells, blank: BoolArray, index: pd.Index) -> pd.Series:
    """Return a column as text, or as truths; its type is settled on the distinct cells."""
    cells = column.cells
    if column.number.any():  # a workbook's numbers among labels are labels too
        cells = np.array([str(cell) for cell in cells], dtype=object)
    labels = pd.Series(np.where(blank, None, cells), dtype=object)
    if len(labels) < 10 and all(str(label).lower() in ("true", "false") for label in labels):
        labels = labels.astype(str).str.lower() == "true"
    return pd.Series(labels.infer_objects().array.take(column.codes), index, copy=False)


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


def label_columns(names: Sequence[str], dialect: Dialect) -> set[str]:
    """Return the columns that the user has asked to keep as text."""
    return {match_column(names, name, "labels") for name in dialect.label_columns}


def convert(
    read: Mapping[str, Cells],
    index: pd.Index,
    dialect: Dialect,
    delimiter: str | None,
    shown: Iterable[str] = (),
) -> tuple[dict[str, pd.Series], dict[str, BoolArray]]:
    """Return typed columns, and which rows of any were dashes that they hold as zeros.

    ``shown`` holds the decimal marks that the file's other columns show.
    """
    asked = label_columns(list(read), dialect)
    numeric = {
        name: column
        for name, column in read.items()
        if name not in asked and column.numeric and not holds_labels(name, column)
    }
    mark = dialect.decimal or _decimal_mark(numeric, index, delimiter, set(shown))
    table = {}
    dates = {}
    dashes = {}
    for name, column in read.items():
        if name in numeric:
            table[name] = _numbers(name, column, mark, index, given=dialect.decimal is not None)
            warn_of_currencies(name, column)
            if column.dash.any():
                dashes[name] = column.dash[column.codes]
        elif name not in asked and is_dated(column):
            cells = np.where(column.missing, None, column.cells)[column.codes]
            table[name] = dates[name] = pd.Series(cells, index, dtype=object)
        else:
            table[name] = _labels(column, np.asarray(column.cells == ""), index)
    table |= _dates(dates, dialect.dayfirst)
    for name in dates:
        warn_of_dates(name, read[name], table[name])
    return table, dashes
