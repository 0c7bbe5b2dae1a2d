"""A file, long or wide, as a triangle."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import numbers, refuse_rows
from glmact.core.errors import GlmactError, listing, warn
from glmact.core.types import BoolArray
from glmact.io import roles
from glmact.io.evidence import Pooled, settle_kind, without_fillers
from glmact.io.oddities import warn_of_subtotals
from glmact.io.options import Dialect
from glmact.io.source import Source
from glmact.io.table import Sheet, read_sheet
from glmact.reserving import Triangle
from glmact.reserving.triangle.layout import before_origin

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_DEVELOPS = re.compile(r"\d|^(?:tail|later|thereafter|beyond)$")
Columns = dict[str, str]


def _from_serials(labels: pd.Series) -> pd.Series:
    """Read Excel's day numbers as dates, if all are the first or the last day of a month."""
    serials = pd.to_numeric(labels, errors="coerce") if labels.dtype.kind in "ifO" else None
    if serials is None or not serials.between(10_000, 80_000).all():
        return labels
    dates = _EXCEL_EPOCH + pd.to_timedelta(serials, unit="D")
    return dates if dates.dt.is_month_end.all() or dates.dt.is_month_start.all() else labels


def _whole(name: str) -> bool:
    return bool(re.fullmatch(r"\d+(\.0*)?|\d(\.\d+)?[eE]\+\d\d", name))


def _period_label(name: str) -> str:
    """Return a column's name without a plural, or the plus of an open-ended last period."""
    return re.sub(r"(?<=[a-z])s$|(?<=\d) ?\+(?!\d)", "", name.lower())


def _period_columns(names: Sequence[str]) -> list[str]:
    """Return the largest set of names that differ only in their numbers, such as Dev 1, Dev 2."""
    shapes: dict[str, list[str]] = {}
    for name in names:
        if re.search(r"\d", name):
            label = _period_label(name)
            shape = re.sub(r"\d+|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", "#", label)
            shapes.setdefault("#" if _whole(label) else shape, []).append(name)
    return max(shapes.values(), key=len, default=[])


def _check_header(periods: list[str], across: pd.Series, *, dated: bool) -> None:
    """Refuse a row of amounts that has been taken for the header, and note an open last period."""
    if len(across) > 3 and all(map(_whole, across)) and not dated:
        steps = np.diff(np.sort(across.astype(float)))
        if np.unique(steps, return_counts=True)[1].max() <= len(steps) / 3:
            raise GlmactError(
                f"The header {listing(periods, 4)} has no regular step, so it seems to hold "
                "amounts. Give every column a name, with the development periods over the "
                "amounts, or choose the cells with range= (--range)."
            )
    if open_ended := [name for name in periods if "+" in name and not _whole(name)]:
        warn(
            f"Read as a single development period: {listing(map(repr, open_ended))}. If it holds "
            "all later development, add no tail."
        )


def _long_columns(
    table: pd.DataFrame, named: Columns, by: Sequence[str], cumulative: bool | None
) -> Columns:
    found = dict(named)
    free = [name for name in table.columns if name not in (*named.values(), *by)]
    for role in ("dev", "calendar", "origin", "exposure"):
        if role not in named and not (
            role in ("dev", "calendar") and named.keys() & {"dev", "calendar"}
        ):
            if name := roles.find_role(free, role):
                found[role] = name
                free.remove(name)
        elif role in ("dev", "calendar"):
            free = [name for name in free if not roles.find_role([name], role)]
    if "origin" not in found or not found.keys() & {"dev", "calendar"}:
        option = (
            "origin= (--origin)"
            if "origin" not in found
            else "dev= or calendar= (--dev, --calendar)"
        )
        raise GlmactError(
            f"The columns {listing(map(repr, table.columns))} do not show a triangle's layout. "
            f"Give {option}, or head the columns of a wide triangle with their development periods."
        )
    if "dev" in found and not named.keys() >= {"dev", "calendar"}:
        found.pop("calendar", None)
    if "value" not in found:
        found["value"] = roles.find_value(table, free, cumulative)
    return found


def _melt(
    sheet: Sheet, periods: list[str], named: Columns, by: Sequence[str]
) -> tuple[pd.DataFrame, Columns, BoolArray]:
    """Return a wide table as a long one, its columns' roles, and which amounts were dashes."""
    table = sheet.table
    position = sheet.table.columns.get_loc
    rest = [name for name in table.columns if name not in (*periods, *by, *named.values())]
    exposure = named.get("exposure") or roles.find_role(rest, "exposure")
    rest = [name for name in rest if name != exposure]
    labels = [name for name in rest if not roles.is_derived(name) and table[name].nunique() > 1]
    origin = (
        named.get("origin") or roles.find_role(rest, "origin") or next(iter(labels or rest), None)
    )
    across = pd.Series(map(_period_label, periods))
    heads = _from_serials(across)
    dated = roles.is_dated(heads)
    _check_header(periods, across, dated=dated)
    unused = [name for name in rest if name not in (origin, "index") and table[name].nunique()]
    # The last development period has one value only, where a segment's label fills its column.
    for name in (name for name in unused if name in labels or table[name].hasnans):
        among = position(periods[0]) < position(name) < position(periods[-1])
        if not roles.is_derived(name) and (among or _DEVELOPS.search(roles.plain_name(name))):
            raise GlmactError(
                f"Column {name!r} does not match the development columns {listing(periods, 3)}. "
                "Rename it, or leave it out with range= (--range)."
            )
    if unused:
        warn(f"Left out, as no development period: {listing(map(repr, unused))}.")
    down = table[origin] if origin else pd.Series(np.arange(1, len(table) + 1), table.index)
    if not by:
        repeated = down.duplicated(keep=False).to_numpy() & down.notna().to_numpy()
        refuse_rows(
            table.index,
            repeated,
            "The same origin is given more than once",
            "Keep one, choose one table with range= (--range), or give --by.",
        )
    amounts = np.column_stack([numbers(table, name, "amounts") for name in periods])
    row = np.repeat(np.arange(len(table)), len(periods))
    sides = [down.iloc[row].array, np.tile(heads, len(table))]
    turned = dated and (
        not roles.is_dated(_from_serials(down)) or roles.find_role([origin or ""], "calendar")
    )
    if "origin" not in named and origin and (turned or roles.find_role([origin], "dev")):
        sides.reverse()  # development runs down the page
    # Names with a colon cannot clash with those of the segments, whatever the file calls them.
    columns = {role: f"wide:{role}" for role in ("origin", "dev", "value")}
    long = pd.DataFrame(
        dict(zip(columns.values(), [*sides, amounts.ravel()], strict=True)), table.index[row]
    )
    for name in filter(None, [exposure, *by]):
        long[name] = table[name].iloc[row].array
    columns |= {"exposure": exposure} if exposure else {}
    return long, columns, sheet.dashes[periods].to_numpy().ravel()


def read_long(
    source: Source,
    dialect: Dialect,
    *,
    cumulative: bool | None,
    columns: dict[str, str | None],
    layout: dict[str, Any],
    by: Sequence[str] = (),
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return a file as a long table, and the arguments with which ``from_long`` reads it.

    ``columns`` holds any names given for origin, dev, calendar, value and exposure, and ``layout``
    the grains. The columns ``by`` keep the spelling that they are given in.
    """
    sheet = read_sheet(source, dialect)
    spelling = {roles.match_column(list(sheet.table), name, "--by"): name for name in by}
    table, dashes = (part.rename(columns=spelling) for part in (sheet.table, sheet.dashes))
    sheet = Sheet(table, dashes, sheet.title)
    if by:
        warn_of_subtotals(table)
    names = list(table.columns)
    named = {role: roles.match_column(names, name, role) for role, name in columns.items() if name}
    periods = _period_columns([name for name in names if name not in (*named.values(), *by)])
    lagged = any(
        roles.find_role([name], role) for name in names[1:] for role in ("dev", "calendar")
    )
    if (
        len(periods) > 1
        and not named.keys() & {"dev", "calendar", "value"}
        and not (lagged and len(periods) < 4)
    ):
        table, found, dashes = _melt(sheet, periods, named, by)
        header = " ".join(
            name for name in names if name not in periods[1:] and not roles.is_derived(name)
        )
    else:
        found = _long_columns(table, named, by, cumulative)
        dashes = sheet.dashes[found["value"]].to_numpy()
        header = found["value"]
    table = table.assign(
        **{
            found[role]: _from_serials(table[found[role]])
            for role in found.keys() & {"origin", "dev", "calendar"}
        }
    )
    if "calendar" not in found and roles.is_dated(table[found["dev"]]):
        found["calendar"] = found.pop("dev")  # a "development year" of 1995 is a valuation
    arguments = {**found, **layout, "dayfirst": dialect.dayfirst}

    values = numbers(table, found["value"], "amounts")
    if "calendar" in found:
        values = _without_early_zeros(table, values, arguments)
    if not by:  # a fault in the cells is more to the point than a doubt about their kind
        Triangle.from_long(table, **{**arguments, "value": values * 0}, cumulative=True)
    pooled = Pooled(table, values, arguments)
    stated = roles.stated_kind(header)
    stated = roles.stated_kind(sheet.title) if stated is None else stated
    cumulative = settle_kind(cumulative, stated, pooled.looks_cumulative())
    values = without_fillers(pooled, values, dashes, cumulative=cumulative)
    if not by and (ahead := pooled.origin_ahead(values)) is not None:
        warn(
            f"Origin {ahead} runs past the diagonal on which the others end. Look for a shifted "
            "or mistyped cell there."
        )
    return table.assign(**{found["value"]: values}), {**arguments, "cumulative": cumulative}


def _without_early_zeros(table: pd.DataFrame, values: Any, arguments: dict[str, Any]) -> Any:
    """Blank the zeros that fill a table by calendar period before each origin begins."""
    early = before_origin(
        table[arguments["origin"]],
        table[arguments["calendar"]],
        arguments["grain"],
        arguments["year_end"],
        arguments["dayfirst"],
    )
    return np.where(early & (values == 0), np.nan, values)


def read_triangle(
    source: Source,
    *,
    cumulative: bool | None = None,
    origin: str | None = None,
    dev: str | None = None,
    calendar: str | None = None,
    value: str | None = None,
    exposure: str | None = None,
    grain: str | None = None,
    dev_grain: str | None = None,
    dev_unit: str | None = None,
    year_end: int = 12,
    sheet: str | int | None = None,
    range: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Triangle:
    """Read a long or wide triangle from any file that `read_table` reads.

    Parameters
    ----------
    source : path, open file, or "-" for standard input
    cumulative : bool, optional
        Without it, the header or clear evidence decides, and a warning says what was assumed.
    origin, dev, calendar, value, exposure : str, optional
        Column names, in any case. By default they are recognised from the header.
    grain, dev_grain, dev_unit, year_end
        As in `Triangle.from_long`.
    sheet, range, encoding, delimiter, decimal, dayfirst
        As in `read_table`.

    Examples
    --------
    >>> import glmact as ga
    >>> ga.read_triangle(ga.datasets.path("raa"), cumulative=True).shape
    (10, 10)
    """
    table, arguments = read_long(
        source,
        Dialect(sheet, range, encoding, delimiter, decimal, dayfirst),
        cumulative=cumulative,
        columns={
            "origin": origin,
            "dev": dev,
            "calendar": calendar,
            "value": value,
            "exposure": exposure,
        },
        layout={"grain": grain, "dev_grain": dev_grain, "dev_unit": dev_unit, "year_end": year_end},
    )
    return Triangle.from_long(table, **arguments)
