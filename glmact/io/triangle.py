"""A file, long or wide, as a triangle."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import numbers
from glmact.core.errors import SHARED_SETTINGS, GlmactError, listing, warn
from glmact.core.types import BoolArray
from glmact.io import roles
from glmact.io.evidence import Pooled, settle_kind, without_fillers
from glmact.io.exhibits import ForTriangle
from glmact.io.lags import period_columns, worded_lags
from glmact.io.oddities import warn_of_subtotals
from glmact.io.options import Dialect
from glmact.io.source import Source
from glmact.io.table import Sheet, read_sheet
from glmact.io.units import amount_scale, exposure_factor
from glmact.io.wide import Columns, from_serials, melt
from glmact.io.words import plain_name
from glmact.reserving import Triangle
from glmact.reserving.triangle.layout import before_origin

_LAGS = ("dev", "calendar")


def _lag_columns(table: pd.DataFrame, free: list[str]) -> Columns:
    """Return the column of lags, or failing that of valuations.

    Of the CAS database's DevelopmentYear and DevelopmentLag, only the values tell which is which.
    """
    found = [name for name in free if roles.has_role(name, "dev")]
    lags = [name for name in found if not roles.is_dated(from_serials(table[name]))]
    if name := roles.find_role(lags or found, "dev"):
        return {"dev": name}
    name = roles.find_role(free, "calendar")
    return {"calendar": name} if name else {}


def _long_columns(
    table: pd.DataFrame, named: Columns, by: Sequence[str], cumulative: bool | None
) -> Columns:
    found = dict(named)
    free = [name for name in table.columns if name not in (*named.values(), *by)]
    if not named.keys() & set(_LAGS):
        found |= _lag_columns(table, free)
    free = [name for name in free if not any(roles.has_role(name, role) for role in _LAGS)]
    for role in ("origin", "exposure"):
        if role not in named and (name := roles.find_role(free, role)):
            found[role] = name
            free.remove(name)
    if "origin" not in found or not found.keys() & set(_LAGS):
        option = "dev= or calendar= (--dev, --calendar)"
        if "origin" not in found:
            option = "origin= (--origin)"
        raise GlmactError(
            f"The columns {listing(map(repr, table.columns))} do not show a triangle's layout. "
            f"Give {option}, or head the columns of a wide triangle with their development periods."
        )
    if "value" not in found:
        amounts = [name for name in free if not roles.has_role(name, "exposure")]
        found["value"] = roles.find_value(table, amounts or free, cumulative)
    return found


def _as_long(
    sheet: Sheet, named: Columns, by: Sequence[str], cumulative: bool | None
) -> tuple[pd.DataFrame, Columns, BoolArray]:
    """Return a table that is long already, its columns' roles, and which amounts were dashes."""
    table = sheet.table
    found = _long_columns(table, named, by, cumulative)
    if "dev" in found and table[found["dev"]].dtype.kind == "O":
        labels = table[found["dev"]]
        lags = worded_lags([str(label) for label in labels.drop_duplicates()])
        if labels.isin(list(lags)).all():
            table = table.assign(**{found["dev"]: labels.map(lags)})
    if "exposure" in found:
        factor = exposure_factor(sheet, found["exposure"], [found["value"]])
        exposure = factor * numbers(table, found["exposure"], "exposure")
        table = table.assign(**{found["exposure"]: exposure})
    return table, found, sheet.dashes[found["value"]].to_numpy()


def _named_columns(sheet: Sheet, given: Columns) -> Columns:
    """Return the columns that the user named, in the file's spelling.

    Of a wide table, the value may instead be named by its title, and the exposure by its row.
    """
    names = list(sheet.table.columns)
    is_wide = len(period_columns(names)) > 1
    titles = plain_name(" ".join([sheet.title, names[0]])).split()
    named = {}
    for role, name in given.items():
        is_column = plain_name(name) in map(plain_name, names[1:])
        if (
            is_wide
            and not is_column
            and role == "value"
            and {*plain_name(name).split()} <= {*titles}
        ):
            continue
        is_row = is_wide and role == "exposure" and not is_column
        named[role] = name if is_row else roles.match_column(names, name, role)
    return named


def _wide_periods(names: list[str], named: Columns, by: Sequence[str]) -> Columns:
    """Return the periods' columns if the table is wide, and otherwise none."""
    periods = period_columns([name for name in names if name not in (*named.values(), *by)])
    lagged = any(roles.has_role(name, role) for name in names[1:] for role in _LAGS)
    lag_named = bool(named.keys() & set(_LAGS))
    if len(periods) < 2 or "value" in named or (lag_named and "origin" in named):
        return {}
    # A long table may have a few columns such as paid_1 and paid_2.
    has_origin = any(roles.has_role(name, "origin") for name in names if name not in named.values())
    return {} if (lagged and len(periods) < 4) or (lag_named and has_origin) else periods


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
    given = {role: name for role, name in columns.items() if name}
    sheet = read_sheet(source, dialect, ForTriangle(given, by))
    with SHARED_SETTINGS:
        return _interpret(sheet, cumulative, given, {**layout, "dayfirst": dialect.dayfirst}, by)


def _interpret(
    sheet: Sheet, cumulative: bool | None, given: Columns, layout: dict[str, Any], by: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    spelling = {roles.match_column(list(sheet.table), name, "--by"): name for name in by}
    table, dashes = (part.rename(columns=spelling) for part in (sheet.table, sheet.dashes))
    sheet = replace(sheet, table=table, dashes=dashes)
    if by:
        warn_of_subtotals(table)
    names = list(table.columns)
    named = _named_columns(sheet, given)
    if periods := _wide_periods(names, named, by):
        amount_scale(sheet, list(periods))
        table, found, dashes = melt(sheet, periods, named, by, layout)
        later = list(periods)[1:]
        header = " ".join(
            name for name in names if name not in later and not roles.is_derived(name)
        )
    else:
        table, found, dashes = _as_long(sheet, named, by, cumulative)
        header = found["value"]
    labels = [found[role] for role in found.keys() & {"origin", *_LAGS}]
    table = table.assign(**{name: from_serials(table[name]) for name in labels})
    if "calendar" not in found and roles.is_dated(table[found["dev"]]):
        found["calendar"] = found.pop("dev")  # a "development year" of 1995 is a valuation
    arguments = {**found, **layout}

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
    title: str | None = None,
    valuation: Any = None,
) -> Triangle:
    """Read a long or wide triangle from any file that `read_table` reads.

    Parameters
    ----------
    source : path, open file, or "-" for standard input
    cumulative : bool, optional
        Without it, the header or clear evidence decides, and a warning says what was assumed.
    origin, dev, calendar, value, exposure : str, optional
        Column names, in any case. By default they are recognised from the header. Naming a wide
        table's first column as ``origin`` or as ``dev`` says which way round the table stands.
    grain, dev_grain, dev_unit, year_end, valuation
        As in `Triangle.from_long`.
    sheet, range, encoding, delimiter, decimal, dayfirst, title
        As in `read_table`. Tables of factors need not be told apart by ``title``.

    Returns
    -------
    Triangle

    Examples
    --------
    >>> import glmact as ga
    >>> ga.read_triangle(ga.datasets.path("raa"), cumulative=True).shape
    (10, 10)
    """
    table, arguments = read_long(
        source,
        Dialect(sheet, range, encoding, delimiter, decimal, dayfirst, title),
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
    with SHARED_SETTINGS:
        return Triangle.from_long(table, **arguments, valuation=valuation)
