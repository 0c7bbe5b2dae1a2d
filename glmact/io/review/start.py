"""A first review file, written from what a data file holds."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, counted, held_warnings, listing, warn
from glmact.io import roles
from glmact.io.options import Dialect
from glmact.io.review.file import HOW_TO_SKIP, ReviewFile
from glmact.io.review.tables import VERSION, Table
from glmact.io.table import read_sheet
from glmact.io.triangle import read_long
from glmact.reserving import BookReview
from glmact.reserving.portfolio.book_review import FailedSegmentsError
from glmact.reserving.review.valuation import valuation_label
from glmact.reserving.triangle.basis import basis_of

#: A column of text with more values than this holds references or descriptions, not segments.
_MOST_SEGMENTS = 1_000
_MOST_LISTED_SEGMENTS = 50
#: What a listing may call its payment dates, besides the names of a triangle's calendar column.
_PAYMENT_DATES = ("date", "paid on", "paid date", "date paid", "movement date")
_ROLES = ("origin", "dev", "calendar", "exposure")

_HEAD = """\
# A reserve review. Run it with: glmact review {name}
version = {version}
title = "Reserve review"
valuation = {valuation}
# previous = "valuation-YYYY-MM-DD.json"  # last time's, to explain the movement
earned = true  # leave out claims that have yet to occur; false books whole origin periods
"""
_LADDER = """
[methods.{data}]
method = "chain-ladder"
data = "{data}"
"""
_OPTIONS = """\
# latest = 5  # the keys are the arguments of ga.ChainLadder
# factors = { "step 1" = 2.5 }
# tail = 1.02
"""
_CAPE_COD = """
[methods.cape_cod]
method = "cape-cod"
data = "{data}"
pattern = "{data}"
"""
_WEIGHTS = """
# Each origin's weights add to 1. Give a number, or a table by origin and by age,
# such as {{ default = 0.5, "24m" = 0, {origin} = 1 }}: "24m" is up to 24 months old.
[weights]
{weights}
"""
_OVERRIDE = """
# [{table}overrides.{origin}]
# ultimate = 0  # or reserve, ibnr or loss_ratio
# reason = ""
"""
_SKIPPED = """
# These segments are in no total. Give each methods that suit it, and delete its skip.
"""
_FOOT = """
[totals]
# correlation = 0.25  # between segments; any error of the whole book needs it
# discount = 0.03
# level = 0.75  # of a risk adjustment
# one_year = true
# cost_of_capital = 0.06  # of a risk margin

[output]
report = ["review-{valuation}.html", "review-{valuation}.xlsx"]
save = "valuation-{valuation}.json"
"""


@dataclass(frozen=True)
class Start:
    """What the user says of the data; whatever is None or empty is detected."""

    file: str
    dialect: Dialect
    columns: dict[str, str | None]
    layout: dict[str, Any]
    cumulative: bool | None = None
    by: Sequence[str] = ()
    incurred: str | None = None
    valuation: str | None = None
    #: The ``sheet`` or ``title`` of incurred claims, where it is not that of paid ones.
    incurred_place: dict[str, str] = field(default_factory=dict)


def _toml(value: Any) -> str:
    """Write text, a number, a flag or a list of them; JSON's forms are TOML's but for one mark."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _key(name: object) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else _toml(str(name))


def _lines(table: Table) -> str:
    return "".join(f"{_key(key)} = {_toml(value)}\n" for key, value in table.items())


def _relative(file: str, target: Path) -> str:
    path = Path(file).expanduser().absolute()
    try:
        return Path(os.path.relpath(path, target.absolute().parent)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def _amount_column(table: pd.DataFrame, basis: str, option: str) -> str | None:
    numeric = table.select_dtypes("number").columns
    found = [
        name
        for name in numeric
        if basis_of(name) == basis and not any(roles.find_role([name], role) for role in _ROLES)
    ]
    if len(found) > 1:
        raise GlmactError(
            f"{listing(map(repr, found))} could each be {basis} claims. Give {option}."
        )
    return found[0] if found else None


def _segment_columns(table: pd.DataFrame, taken: list[Any], most: int) -> list[str]:
    """Return the columns of words that divide the rows, and do not repeat another's division."""
    found: list[str] = []
    count = 1
    for name, values in table.select_dtypes(exclude=["number", "datetime", "bool"]).items():
        is_words = all(isinstance(cell, str) for cell in values.drop_duplicates())
        has_role = name in taken or any(roles.find_role([name], role) for role in _ROLES)
        if is_words and not has_role and values.nunique() < len(table):
            groups = table.groupby([*found, name], observed=True).ngroups
            if count < groups <= most and not roles.is_dated(values):
                found.append(name)
                count = groups
    return found


def _listing_columns(table: pd.DataFrame, start: Start) -> Table | None:
    """Return the columns of accident and payment dates, if payments fall on any day of a month."""
    if start.columns.get("dev"):
        return None
    found = {}
    for role, key in (("origin", "origin"), ("calendar", "date")):
        given = start.columns.get(role)
        name = roles.match_column(list(table), given, role) if given else None
        found[key] = name or roles.find_role(list(table), role)
    if found["date"] is None:
        dates = (name for name in table if roles.plain_name(name) in _PAYMENT_DATES)
        found["date"] = next(dates, None)
    if None in found.values() or not all(map(is_date, table[found["date"]].head(50))):
        return None
    days = to_dates(table[found["date"]], "The date", start.dialect.dayfirst).dt
    return None if (days.is_month_end | days.is_month_start).all() else found


def _last_quarter_end(table: pd.DataFrame, column: str, start: Start) -> str:
    """Return the end of the last quarter that a listing covers, to within a week."""
    last = to_dates(table[column], "The date", start.dialect.dayfirst).max()
    quarter = (last + pd.Timedelta(days=8)).to_period("Q") - 1
    return f"{quarter.end_time:%Y-%m-%d}"


def _incurred(start: Start, table: pd.DataFrame, target: Path) -> tuple[str | None, Table]:
    """Return the column of incurred claims in the paid claims' table, or else where they are."""
    is_file = start.incurred is not None and Path(start.incurred).expanduser().is_file()
    if not is_file and not start.incurred_place:
        if start.incurred is None:
            return _amount_column(table, "incurred", "--incurred"), {}
        return roles.match_column(list(table), start.incurred, "--incurred"), {}
    place: Table = dict(start.incurred_place)
    file = str(start.incurred) if is_file else start.file
    other = read_sheet(file, replace(start.dialect, **place)).table
    column = None if is_file else start.incurred
    column = column or _amount_column(other, "incurred", "a file with only one")
    if is_file:
        place = {"file": _relative(file, target), **place}
    return None, place if column is None else place | {"value": column}


def _data_table(start: Start, target: Path) -> tuple[Table, Table, str | None]:
    """Return the ``[data]`` table, that of any second file, and any valuation that is known."""
    table = read_sheet(start.file, start.dialect).table
    given = {role: name for role, name in start.columns.items() if name}
    paid = given.pop("value", None) or _amount_column(table, "paid", "--value")
    incurred, second = _incurred(start, table, target)
    if incurred is not None and paid is None:
        raise GlmactError("The file has incurred claims but no column of paid ones. Give --value.")
    listed = _listing_columns(table, start)
    most = _MOST_SEGMENTS if listed is None else _MOST_LISTED_SEGMENTS
    by = list(start.by) or _segment_columns(table, list(given.values()), most)
    layout = {k: v for k, v in start.layout.items() if v is not None and (k, v) != ("year_end", 12)}
    valuation = start.valuation
    if listed is None:
        columns = _cell_columns(start, {**given, "value": paid}, by)
        paid = columns.pop("value", None)
    else:
        columns = listed
        layout = {"grain": "Y", "dev_grain": "Q"} | layout
        valuation = valuation or _last_quarter_end(table, listed["date"], start)
    dialect = {key: value for key, value in asdict(start.dialect).items() if value is not None}
    data = {"file": _relative(start.file, target), **dialect, "by": by or None, **columns}
    data |= {**layout, "paid": paid, "incurred": incurred}
    return {key: value for key, value in data.items() if value is not None}, second, valuation


def _cell_columns(start: Start, columns: dict[str, str | None], by: list[str]) -> Table:
    """Return the columns of a file of cells, and whether its amounts are cumulative."""
    _, found = read_long(
        start.file,
        start.dialect,
        cumulative=start.cumulative,
        columns=columns,
        layout=start.layout,
        by=by,
    )
    named = {role: found[role] for role in (*_ROLES, "value") if role in found}
    if named["value"].startswith("wide:"):  # its columns have no names to record
        named = {role: name for role, name in columns.items() if name}
    return {**named, "cumulative": found["cumulative"]}


def _skips(causes: dict[str, str]) -> str:
    """Return the lines that leave out some segments, each with its cause."""
    if not causes:
        return ""
    tables = [f"[segments.{_key(name)}]\nskip = {_toml(why)}\n" for name, why in causes.items()]
    return _SKIPPED + "".join(tables)


def _text(
    target: Path,
    data: Table,
    second: Table,
    valuation: Any,
    review: BookReview | None,
    skipped: dict[str, str],
) -> str:
    """Return the file. Without the ``review`` of a first draft, it has only its chain ladders."""
    sides = ["paid", "incurred"] if second or "incurred" in data else ["paid"]
    is_day = is_date(valuation) and re.fullmatch(r"\d{4}-\d\d-\d\d", str(valuation))
    name = re.sub(r"[\x00-\x1f\x7f]", "?", target.name)
    text = _HEAD.format(
        name=name, version=VERSION, valuation=valuation if is_day else _toml(valuation)
    )
    if valuation is None:
        text = text.replace("valuation = null\n", "")
    text += f"\n[data]\n{_lines(data)}"
    text += "# fill_missing = true  # take a missing cell to be a period without movement\n"
    if second:
        text += f"\n[data.incurred]\n{_lines(second)}"
    text += _LADDER.format(data="paid") + _OPTIONS
    if "incurred" in sides:
        text += _LADDER.format(data="incurred")
    if review is None:
        return text + _skips(skipped)
    segments = {name: one for name, one in review.segments.items() if name not in skipped}
    triangles = [segment.triangle for segment in segments.values()]
    if all(one.exposure is not None and (one.exposure > 0).all() for one in triangles):
        text += _CAPE_COD.format(data=sides[-1])
    origin = _key(triangles[0].origins[-1])
    weights = _lines(dict.fromkeys(sides, 1 / len(sides))).rstrip()
    text += _WEIGHTS.format(origin=origin, weights=weights)
    first = f"segments.{_key(next(iter(segments)))}." if "by" in data else ""
    if "by" in data:
        text += "\n# A segment's own methods, weights and overrides go under its name:\n"
        text += "".join(f"# [segments.{_key(name)}]\n" for name in segments)
        text += f"\n# [{first}methods.paid]\n# tail = 1.05\n"
    return text + _OVERRIDE.format(table=first, origin=origin) + _skips(skipped) + _FOOT


def _draft(target: Path, data: Table, second: Table, valuation: Any) -> tuple[BookReview, Table]:
    """Return a review of the segments that can be built, and why each other cannot."""

    def read(skipped: dict[str, str]) -> BookReview:
        return ReviewFile.read(
            target, _text(target, data, second, valuation, None, skipped)
        ).review()

    try:
        return read({}), {}
    except FailedSegmentsError as error:
        skipped = {name: why.removesuffix(HOW_TO_SKIP) for name, why in error.causes.items()}
        with suppress(GlmactError):  # no segment is left
            return read(skipped), skipped
        cause = str(error)
    except GlmactError as error:
        cause = str(error)
    raise GlmactError(f"{cause}\nIf the file has several segments, name their columns with --by.")


def _unfitted(draft: BookReview) -> dict[str, str]:
    """Return why some segments cannot be fitted; if none can, the file's methods need changing."""
    try:
        draft.fit(progress=False)
    except FailedSegmentsError as error:
        if len(error.causes) < len(draft.segments):
            return error.causes
    return {}


def starting_text(start: Start, target: Path) -> str:
    """Return a review file for some data, which skips any segments that it cannot reserve."""
    if start.file == "-":
        raise GlmactError("A review file names its data, so they cannot be standard input.")
    data, second, valuation = _data_table(start, target)
    with held_warnings():  # the review will give them when it runs
        draft, skipped = _draft(target, data, second, valuation)
        skipped |= _unfitted(draft)
    if skipped:
        warn(
            f"A chain ladder cannot reserve {counted(len(skipped), 'segment')}, which the file "
            f"leaves out of every total: {listing(skipped)}. It gives each one's cause."
        )
    latest = max(valuation_label(segment.triangle) for segment in draft.segments.values())
    return _text(target, data, second, latest, draft, skipped)
