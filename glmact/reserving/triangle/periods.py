"""Labels of origins and valuations, read as whole numbers of months or of periods.

A month is numbered ``12 * year + month - 1``, so a period runs from its first month up to, and not
including, the month it *ends* at.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import refuse_rows, rows
from glmact.core.dates import full_year, is_date, month_number, to_dates
from glmact.core.errors import GlmactError, listing
from glmact.core.types import IntArray

GRAINS = {"Y": 12, "H": 6, "Q": 3, "M": 1}
GRAIN_NAMES = {12: "annual", 6: "half-yearly", 3: "quarterly", 1: "monthly"}
#: A century of months; also the limit on each side of a triangle.
MAX_PERIODS = 1_200

_YEAR_PART = re.compile(r"(\d{4})[-/. ]?([HSQM])\s?(\d{1,2})", re.IGNORECASE)
_PART_YEAR = re.compile(r"([HSQM])(\d{1,2})[-/. ]+(\d{4}|\d\d)", re.IGNORECASE)
_COUNT_YEAR = re.compile(r"(\d)([HQ])[-/. ]?(\d{4}|\d\d)", re.IGNORECASE)
_YEAR_MONTH = re.compile(r"(\d{4})[-/](\d{1,2})|((?:19|20|21)\d\d)\.?(\d\d)")
_MONTH_YEAR = re.compile(r"(\d{1,2}|[A-Za-z]{3,9})[-/. ]+(\d{4})|([A-Za-z]{3,9})[-/. ]+(\d\d)")
_SPLIT_YEAR = re.compile(r"\D*(\d{4})[-/](\d{4}|\d\d)")
_NUMBERED = re.compile(r"(\D*?)(\d+)(\D*)")


def grain_months(name: str, grain: str) -> int:
    """Return the months in a grain: "Y", "H", "Q" or "M"."""
    check_choice(name, grain, GRAINS)
    return GRAINS[grain]


def month_of(dates: Any) -> IntArray:
    """Return the number of each date's month."""
    return np.asarray(np.asarray(dates).astype("datetime64[M]").astype(np.int64) + 12 * 1970)


def month_end(end: int) -> pd.Timestamp:
    """Return the last day before month number ``end``."""
    return pd.Timestamp(np.datetime64(end - 12 * 1970, "M") - np.timedelta64(1, "D"))


def period_labels(ends: IntArray, months: int) -> pd.Index:
    """Label periods by their ends; a fiscal year takes the name of the year it ends in."""
    last = np.asarray(ends) - 1
    if months == 12:
        return pd.Index(last // 12)
    if months == 1 or np.any(ends % months):
        return pd.PeriodIndex.from_ordinals(last - 12 * 1970, freq="M")
    if months == 3:
        return pd.PeriodIndex.from_ordinals(last // 3 - 4 * 1970, freq="Q")
    return pd.Index([f"{month // 12}H{month % 12 // 6 + 1}" for month in last])


@dataclass(frozen=True, eq=False)
class Periods:
    """Some rows' labels, read as one ``kind``.

    ``"number"``: whole numbers, such as years. ``"span"``: quarters or the like, of ``months``
    each, with ``values`` their first month. ``"date"``: ``values`` is each date's month, and
    ``starts`` says that all fall on the first of it. ``"text"``: labels without an order.
    ``names`` gives the user's own label for a value, where that differs from it.
    """

    kind: str
    values: IntArray
    months: int = 0
    starts: bool = False
    names: dict[int, Any] | None = None

    @property
    def years(self) -> bool:
        return self.kind == "number" and bool(np.all((self.values >= 1800) & (self.values < 2400)))


def _whole(value: object) -> int | None:
    try:
        number = float(str(value))
    except ValueError:
        return None
    return int(number) if number.is_integer() and abs(number) < 1e15 else None


def _span(label: object) -> tuple[int, int] | None:
    """Return the first month and the length of a label such as 2019Q3, 2019-07 or 201907."""
    if isinstance(label, pd.Period):
        first, last = (label.asfreq("M", how).ordinal + 12 * 1970 for how in ("start", "end"))
        return (
            (first, last - first + 1)
            if label.days_in_month and label.freqstr[0] in "YAQM"
            else None
        )
    text = str(label if isinstance(label, str) else _whole(label)).strip()
    if match := _YEAR_PART.fullmatch(text):
        year, unit, part = match.groups()
    elif match := _PART_YEAR.fullmatch(text):
        unit, part, year = match.groups()
    elif match := _COUNT_YEAR.fullmatch(text):
        part, unit, year = match.groups()
    elif match := _YEAR_MONTH.fullmatch(text):
        (year, part) = filter(None, match.groups())
        unit = "M"
    elif match := _MONTH_YEAR.fullmatch(text):
        (part, year) = filter(None, match.groups())
        unit = "M"
    else:
        return None
    months = GRAINS[unit.upper().replace("S", "H")]
    count = int(part) if part.isdigit() else month_number(part)
    return (
        (12 * full_year(year) + (count - 1) * months, months) if 0 < count * months <= 12 else None
    )


def _split_year(label: object) -> int | None:
    """Return the year in which a label such as 2019/20 ends."""
    match = _SPLIT_YEAR.fullmatch(str(label).strip())
    follows = match and str(int(match[1]) + 1).endswith(match[2])
    return int(match[1]) + 1 if match and follows else None


def _numbered(labels: list[Any]) -> list[int] | None:
    """Return the numbers in labels that differ in nothing else, such as AY1 and AY2."""
    matches = [_NUMBERED.fullmatch(str(label).strip()) for label in labels]
    shapes = {match and (match[1].strip().lower(), match[3].lower()) for match in matches}
    return (
        [int(match[2]) for match in matches if match] if len(shapes) == 1 and all(matches) else None
    )


def _across_centuries(numbers: list[Any]) -> list[int]:
    """Read 98, 99, 00, 01 as years, which as plain numbers would be far apart and out of order."""
    found = set(numbers)
    wraps = {0, 99} <= found <= {*range(40), *range(69, 100)}
    return [full_year(f"{number:02}") for number in numbers] if wraps else numbers


def read_periods(values: pd.Series, role: str, dayfirst: bool | None = None) -> Periods:
    """Read a column of labels, all of which must be of one kind."""
    refuse_rows(values.index, values.isna().to_numpy(), f"The {role} is missing", "Fill it in.")
    codes, found = pd.factorize(values)
    labels = found.tolist()
    spans = [_span(label) for label in labels]
    wholes = [_whole(label) for label in labels]
    split = [_split_year(label) for label in labels]
    if all(
        is_date(label) or is_date(str(whole)) for label, whole in zip(labels, wholes, strict=True)
    ):
        dates = to_dates(values, f"The {role}", dayfirst)
        return Periods("date", month_of(dates), starts=bool((dates.dt.day == 1).all()))
    if all(spans) and not (all(split) and len(labels) > 1):
        firsts, lengths = np.array(spans).T
        if np.ptp(lengths):
            raise GlmactError(f"The {role} mixes periods of different lengths: {listing(labels)}.")
        return Periods("span", firsts[codes], months=int(lengths[0]))
    if None not in wholes:
        return Periods("number", np.array(_across_centuries(wholes))[codes])
    if numbers := (list(filter(None, split)) if all(split) else _numbered(labels)):
        numbers = _across_centuries(numbers)
        return Periods(
            "number", np.array(numbers)[codes], names=dict(zip(numbers, labels, strict=True))
        )
    plain = [isinstance(label, str) and not re.search(r"\d", label) for label in labels]
    if not all(plain):
        known = [
            any(kinds) for kinds in zip(spans, wholes, split, map(is_date, labels), strict=True)
        ]
        odd = ~np.array(known) if any(known) and not all(known) else np.ones(len(labels), bool)
        raise GlmactError(
            f"The {role} is not one kind of period in {rows(values.index, odd[codes])}: "
            f"{listing(map(repr, found[odd]), 3)}. Use years, whole numbers, labels such as "
            "2019Q3 or 2019-07, or dates, and remove any total row."
        )
    return Periods("text", codes, names=dict(enumerate(labels)))
