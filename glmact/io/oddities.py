"""What reads without an error, yet may not mean what it seems to."""

import re

import numpy as np
import pandas as pd

from glmact.core.data import rows
from glmact.core.dates import is_date
from glmact.core.errors import GlmactError, listing, warn
from glmact.io.numerals import Cells, is_number
from glmact.io.words import TOTAL

#: Two-digit years read as the 2030s to 2060s, though a birth date would be a century older.
_LATE_YEAR = re.compile(r"\d{1,2}([-/. ]?)(?:\d{1,2}|[A-Za-z]{3,9})\1[3-6]\d")


def warn_of_currencies(name: str, column: Cells) -> None:
    """Warn if a column's amounts carry different currency signs, which are all dropped."""
    if len(found := column.currencies()) > 1:
        warn(
            f"Column {name!r} mixes {listing(sorted(found))}, and its amounts are read as they "
            "stand. Convert them to one currency."
        )


def warn_of_dates(name: str, column: Cells, dates: pd.Series) -> None:
    """Warn of a doubtful century, and of dates that a spreadsheet may have turned round."""
    text = np.array([isinstance(cell, str) for cell in column.cells])
    late = np.array([bool(_LATE_YEAR.fullmatch(str(cell))) for cell in column.cells])[column.codes]
    if (late := late & (dates.dt.year > 2000).to_numpy()).any():
        warn(
            f"Column {name!r} has two-digit years, read as {dates[late].iloc[0].year} or so, "
            f"in {rows(dates.index, late)}. For the century before, write all four digits."
        )
    known = dates.notna().to_numpy()
    early = (dates.dt.day <= 12).to_numpy()
    typed = text[column.codes][known]
    if typed.any() and not typed.all() and np.all(typed != early[known]):
        warn(
            f"In column {name!r}, only days up to the 12th are real dates and the rest are text. "
            "Excel does this when it takes days for months, so check the real dates."
        )


def check_header(table: pd.DataFrame) -> None:
    """Refuse a table whose first row of data would be lost as its header."""
    names = list(table.columns)
    if not all(is_number(name) or is_date(name) for name in names):
        return
    steps = np.diff(pd.to_numeric(pd.Series(names), errors="coerce"))
    if len(names) < 3 or np.ptp(steps) != 0:  # evenly spaced numbers head a table by period
        raise GlmactError(
            f"The first row, {listing(names, 4)}, holds data and no names. Add a header above it."
        )


def warn_of_oddities(table: pd.DataFrame, dashes: pd.DataFrame) -> None:
    """Name dashes read as zero, and text or infinities among numbers."""
    for name, values in table.items():
        odd = {"a dash, read as zero,": dashes[name].to_numpy()}
        if values.dtype.kind == "f":
            odd["an infinity"] = np.isinf(values.to_numpy(dtype=float, na_value=np.nan))
        elif values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
            odd["text among its numbers"] = np.array([isinstance(cell, str) for cell in values])
        for what, where in odd.items():
            if where.any():
                warn(f"Column {name!r} has {what} in {rows(table.index, where)}.")


def mentions_totals(column: Cells) -> bool:
    """Whether any of a column's labels is a word such as Total."""
    return any(TOTAL.fullmatch(str(label)) for label in column.cells[column.text])


def warn_of_subtotals(table: pd.DataFrame) -> None:
    """Warn of rows labelled as totals that add up to the others; else Total is just a category."""
    for name, labels in table.select_dtypes(exclude=["number", "datetime", "bool"]).items():
        found = labels.drop_duplicates().tolist()
        words = [label for label in found if isinstance(label, str) and TOTAL.fullmatch(label)]
        for word in words:
            amounts = table.select_dtypes("number").drop(columns=name, errors="ignore")
            own = (labels == word).to_numpy(dtype=bool, na_value=False)
            rest = amounts[~labels.isin(words)].sum().to_numpy(dtype=float)
            if np.any(
                np.isclose(amounts[own].sum().to_numpy(dtype=float), rest, 1e-3) & (rest != 0)
            ):
                warn(
                    f"{word!r} in column {name!r} adds up the other rows, and is kept in "
                    f"{rows(table.index, own)}. Leave it out, or amounts count twice."
                )
