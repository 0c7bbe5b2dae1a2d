"""Reading FILE, and the further triangles that some methods need, and reshaping them."""

import argparse
import os
import re
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.cli import inputs
from glmact.cli.reserving import values
from glmact.core.checks import check_count, check_number
from glmact.core.dates import is_date
from glmact.core.errors import GlmactError, held_warnings, listing, warn
from glmact.reserving import Portfolio, Triangle
from glmact.reserving.triangle.periods import GRAINS, month_end

#: The further triangles, by option, with what each holds.
COMPANIONS = {
    "incurred": "incurred claims: for munich, dynamic, berquist-sherman and --diagnostics",
    "paid": "paid claims, if FILE holds incurred ones: the reserve is then all that is unpaid",
    "counts": "the claim counts that go with FILE's amounts, for frequency-severity",
    "reported": "reported counts: for berquist-sherman, disposal-rate and --diagnostics",
    "closed": "closed counts, for the same",
    "open_counts": "open counts, which for case adequacy can replace those two",
}
#: What is said of FILE, and does not hold for another file.
_OF_ONE_FILE = ("sheet", "range", "title", "encoding", "delimiter")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for claim listings, for reshaping, and for further triangles."""
    add = parser.add_argument_group(
        "a claim listing", "A row for each payment, with --origin its accident date."
    ).add_argument
    add("--date", metavar="COLUMN", help="the payment's date; --value is its amount")
    add("--count", action="store_true", help="count the rows, in place of --value")
    add = parser.add_argument_group("mending and reshaping, in this order").add_argument
    add(
        "--latest-fraction",
        type=float,
        metavar="X",
        help="the last diagonal is so much of a period",
    )
    add("--fill-missing", action="store_true", help="take missing cells to have no payments")
    add("--drop-diagonals", type=int, metavar="N", help="leave out the latest N diagonals")
    add("--realign", action="store_true", help="interpolate the others to a short last diagonal")
    add("--to-grain", choices=list(GRAINS), help="merge origins and development to this length")
    add("--to-dev-grain", choices=list(GRAINS), help="merge development periods to this length")
    add("--trim", action="store_true", help="drop the oldest origins while they have no claims")
    add(
        "--exposures",
        type=values.numbers,
        action=values.Merge,
        metavar="BY_ORIGIN",
        help="premium or other volume, in place of a column",
    )
    add = parser.add_argument_group(
        "further triangles", "Each SOURCE is another column of FILE, or a file of the same kind."
    ).add_argument
    for name, text in COMPANIONS.items():
        add(f"--{name.replace('_', '-')}", metavar="SOURCE", help=text)
    add("--incurred-value", metavar="COLUMN", help="the column, or table, of incurred claims")
    add("--incurred-sheet", metavar="NAME", help="their sheet")


def _changed(arguments: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**{**vars(arguments), **changes})


def _check_listing(arguments: argparse.Namespace) -> None:
    if arguments.origin is None:
        raise GlmactError("A claim listing needs its accident dates, as --origin COLUMN.")
    if (arguments.value is None) != arguments.count:
        raise GlmactError(
            "A claim listing needs either its amounts, as --value COLUMN, or --count."
        )
    for name in ("dev", "calendar", "dev_unit", "cumulative", "latest_fraction"):
        if getattr(arguments, name):
            raise GlmactError(f"--{name.replace('_', '-')} does not apply to a claim listing.")
    if arguments.exposure is not None:
        raise GlmactError("A claim listing has no exposure. Give it by origin, with --exposures.")


def _from_day_numbers(dates: pd.Series) -> pd.Series:
    """Read Excel's day numbers as dates; years, and dates such as 20201231, are out of range."""
    if dates.dtype.kind not in "if" or not dates.dropna().between(10_000, 80_000).all():
        return dates
    return pd.to_datetime(dates, unit="D", origin="1899-12-30")


def _read_listing(arguments: argparse.Namespace, by: list[str]) -> Triangle | Portfolio:
    _check_listing(arguments)
    columns = [arguments.origin, arguments.date, arguments.value]
    table = inputs.load_table(arguments, [*columns, *by])
    dates = table.columns.intersection([arguments.origin, arguments.date])
    table = table.assign(**{name: _from_day_numbers(table[name]) for name in dates})
    names = ("dev_grain", "year_end", "dayfirst")
    options = {name: getattr(arguments, name) for name in names} | {"grain": arguments.grain or "Y"}
    valuation = arguments.valuation
    if valuation is not None and not is_date(valuation):  # a period stands for its last day
        with held_warnings():
            end = Triangle.from_claims(table, *columns, **options).timeline.end_of(valuation)
        if end is None:
            raise GlmactError(f"--valuation must be a date or a period, not {valuation!r}.")
        valuation = month_end(end)
    whole = Triangle.from_claims(table, *columns, valuation=valuation, **options)
    if not by:
        return whole
    for name in set(by) - set(table.columns):
        raise GlmactError(f"The file has no column {name!r}. It has {listing(map(repr, table))}.")
    if table[by].isna().any(axis=None):
        raise GlmactError(f"Some rows have no {' or '.join(by)}. Fill it in.")
    # Every segment is valued at the whole listing's date, whenever its own last payment was.
    options["valuation"] = month_end(whole.timeline.valued_at(whole.latest_diagonal))
    segments = {}
    for key, rows in table.groupby(by):
        try:
            segments[key] = Triangle.from_claims(rows, *columns, **options)
        except GlmactError as error:
            warn(f"{listing(key)} is left out. {error}")
    return Portfolio(segments, by)


def _read(arguments: argparse.Namespace, by: list[str]) -> tuple[Any, bool]:
    """Return the file's triangles, cut back to the valuation, and whether they are cumulative."""
    if arguments.date is not None:
        return _read_listing(arguments, by), False
    if arguments.count:
        raise GlmactError("--count is for a claim listing, with --date COLUMN.")
    table, keywords = inputs.load_long(arguments, by)
    found = (
        Portfolio.from_long(table, by, **keywords) if by else Triangle.from_long(table, **keywords)
    )
    if arguments.valuation is not None:
        found = found.at(arguments.valuation)
        _note_valuation(found, arguments)
    return found, keywords["cumulative"]


def _note_valuation(found: Any, arguments: argparse.Namespace) -> None:
    """Say so if a date that was asked for falls between two diagonals."""
    triangle = found.items()[0][1] if isinstance(found, Portfolio) else found
    timeline = triangle.timeline
    if timeline.start is None or not is_date(arguments.valuation):
        return
    end = timeline.valued_at(triangle.latest_diagonal)
    if end != timeline.end_of(arguments.valuation):
        warn(
            f"No diagonal is valued at {arguments.valuation}, so the data are cut back to "
            f"{month_end(end):%Y-%m-%d}. If the last diagonal was taken at that date, give "
            "--latest-fraction and --realign in place of --valuation."
        )


def _reshaped(triangle: Triangle, arguments: argparse.Namespace) -> Triangle:
    if arguments.latest_fraction not in (None, 1):
        fraction = check_number("--latest-fraction", arguments.latest_fraction, 0, 1)
        triangle = triangle.restated(timeline=replace(triangle.timeline, latest_fraction=fraction))
    if arguments.fill_missing:
        triangle = triangle.fill_missing()
    if arguments.drop_diagonals is not None:
        check_count("--drop-diagonals", arguments.drop_diagonals, 0, triangle.latest_diagonal)
        triangle = triangle.drop_diagonals(arguments.drop_diagonals)
    if arguments.realign:
        triangle = triangle.realign()
    if arguments.to_grain or arguments.to_dev_grain:
        with held_warnings() if arguments.exposures is not None else nullcontext():
            triangle = triangle.to_grain(arguments.to_grain, arguments.to_dev_grain)
    return triangle


class Source:
    """The triangle of FILE, or with ``by`` its portfolio, and the further triangles beside it."""

    def __init__(self, arguments: argparse.Namespace, by: list[str]) -> None:
        if by and arguments.exposures is not None:
            raise GlmactError("--exposures is for one triangle. With --by, give --exposure COLUMN.")
        self._arguments = arguments
        self._by = by
        found, self._cumulative = _read(arguments, by)
        self.data: Any = found.map(self._prepare) if by else self._prepare(found)
        segments = self.data.items() if isinstance(self.data, Portfolio) else []
        #: Which segment each triangle of a portfolio is.
        self._keys = {id(triangle): key for key, triangle in segments}
        self._companions = {
            name: self._read_companion(name)
            for name in COMPANIONS
            if self.is_given(arguments, name)
        }

    @staticmethod
    def is_given(arguments: argparse.Namespace, name: str) -> bool:
        """Whether an option names a further triangle."""
        parts = ("", "_value", "_sheet")
        return any(getattr(arguments, name + part, None) is not None for part in parts)

    def _prepare(self, triangle: Triangle) -> Triangle:
        arguments = self._arguments
        triangle = _reshaped(triangle, arguments)
        if arguments.trim:
            triangle = triangle.trim()
        if arguments.exposures is not None:
            triangle = triangle.with_exposure(arguments.exposures)
        return triangle

    def _read_companion(self, name: str) -> Any:
        own = self._arguments
        source = getattr(own, name)
        value = getattr(own, f"{name}_value", None)
        if source is not None and value is None and not _is_file(source):
            value = source
            source = None
        is_other_file = source not in (None, own.file)
        changes: dict[str, Any] = {"value": value, "count": False, "exposure": None}
        if own.date is None:
            changes["cumulative"] = self._cumulative
        if is_other_file:
            changes |= {"file": source, **dict.fromkeys(_OF_ONE_FILE)}
        if sheet := getattr(own, f"{name}_sheet", None):
            changes |= {"sheet": sheet, "range": None}
        arguments = _changed(own, **changes)
        try:
            try:
                return _read(arguments, self._by)[0]
            except GlmactError:
                if own.date or not (is_other_file or sheet):
                    raise
                # Its columns need not have the names that FILE's have.
                return _read(_changed(arguments, origin=None, dev=None, calendar=None), self._by)[0]
        except GlmactError as error:
            hint = " (see --incurred-value and --incurred-sheet)" if name == "incurred" else ""
            raise GlmactError(f"In --{name.replace('_', '-')}{hint}: {error}") from None

    def companions(self, triangle: Triangle) -> dict[str, Triangle]:
        """Return the further triangles that go with FILE's, or with one of its segments."""
        found = {}
        for name, data in self._companions.items():
            other = _reshaped(data[self._keys[id(triangle)]] if self._by else data, self._arguments)
            extra = len(other.origins) - len(triangle.origins)
            if self._arguments.trim and extra > 0:
                if np.nan_to_num(other.cumulative_values[:extra]).any():
                    warn(f"--trim also drops old origins that have claims in --{name}.")
                other = other.restated(rows=slice(extra, None))
            found[name] = other.with_basis(name) if name in ("paid", "incurred") else other
        return found


def _is_file(source: str) -> bool:
    """Whether a SOURCE is a file: one that exists, or a name that ends as a file's does."""
    return os.path.isfile(source) or bool(
        re.search(r"\.(csv|tsv|txt|xls\w?|ods|parquet|gz)$", source, re.I)
    )
