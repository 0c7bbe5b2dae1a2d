"""Dates from text, without guessing between day-first and month-first."""

import datetime
import re

import numpy as np
import pandas as pd

from glmact.core.data import refuse_rows, rows
from glmact.core.errors import GlmactError

_MONTHS = "january february march april may june july august september october november december"
_TIME = r"(?:[ T]\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?\s*(?:[AaPp][Mm]|Z|[+-]\d{2}:?\d{2})?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d{{1,2}})[-/.](\d{{1,2}}){_TIME}|(\d{{4}})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d){_TIME}")
_DAY_NAME = re.compile(rf"(\d{{1,2}})[-/. ]*([A-Za-z]{{3,9}})[-/., ]*(\d{{4}}|\d\d){_TIME}")
_NAME_DAY = re.compile(rf"([A-Za-z]{{3,9}})\.? (\d{{1,2}}),? (\d{{4}}){_TIME}")


def month_number(name: str) -> int:
    """Return 1 to 12 for an English month name or its abbreviation, and 0 for other text."""
    found = (at for at, month in enumerate(_MONTHS.split(), 1) if month.startswith(name.lower()))
    return next(found, 0) if len(name) >= 3 else 0


def is_date(value: object) -> bool:
    """Whether a value is a date, or text in the shape of one."""
    if isinstance(value, str):
        patterns = (_YEAR_FIRST, _YEAR_LAST, _DAY_NAME, _NAME_DAY)
        return any(pattern.fullmatch(value.strip()) for pattern in patterns)
    return isinstance(value, datetime.date | np.datetime64)


def full_year(text: str) -> int:
    """Read a year; two digits are taken to lie between 1969 and 2068, as POSIX has it."""
    year = int(text)
    return year if len(text) > 2 else year + (1900 if year >= 69 else 2000)


def _readings(value: object) -> tuple[datetime.date | None, datetime.date | None]:
    """Return what a value means if days come first, and what it means if months do."""

    def date(year: int, month: int, day: int) -> datetime.date | None:
        try:
            return datetime.date(year, month, day)
        except ValueError:
            return None

    if isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return stamp.date(), stamp.date()
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    only = None
    if match := _YEAR_FIRST.fullmatch(text):
        only = date(*(int(part) for part in match.groups() if part))
    elif match := _YEAR_LAST.fullmatch(text):
        year = full_year(match[4])
        first = int(match[1])
        second = int(match[3])
        return date(year, second, first), date(year, first, second)
    elif match := _DAY_NAME.fullmatch(text):
        only = date(full_year(match[3]), month_number(match[2]), int(match[1]))
    elif match := _NAME_DAY.fullmatch(text):
        only = date(int(match[3]), month_number(match[1]), int(match[2]))
    return only, only


def to_dates(values: pd.Series, what: str, dayfirst: bool | None = None) -> pd.Series:
    """Return a column as local dates without a time zone; a missing value stays missing.

    Text such as 01/02/2020 is read only if ``dayfirst`` is given, or some other value in the
    column can be read one way alone.
    """
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values
    codes, found = pd.factorize(values)
    both = np.array([_readings(value) for value in found], dtype="datetime64[D]").reshape(-1, 2)
    both = np.vstack([both, np.full((1, 2), "NaT", both.dtype)])  # the row for code -1
    unread = np.isnat(both)
    unread[-1] = False
    if dayfirst is None and not unread.any() and np.any(both[:-1, 0] != both[:-1, 1]):
        at = int(np.argmax(both[:-1, 0] != both[:-1, 1]))
        raise GlmactError(
            f"{what} is ambiguous: {found[at]!r} in {rows(values.index, codes == at)} "
            "may have the day or the month first. Give dayfirst=True or dayfirst=False "
            "(--dayfirst or --monthfirst)."
        )
    side = int(unread[:, 0].sum() > unread[:, 1].sum() if dayfirst is None else not dayfirst)
    if unread[:, side].any():
        example = found[int(np.argmax(unread[:, side]))]
        advice = f"Write dates such as {str(example)!r} as 2020-12-31."
        refuse_rows(values.index, unread[codes, side], f"{what} is not a valid date", advice)
    return pd.Series(both[:, side].astype("datetime64[s]")[codes], values.index, name=values.name)
