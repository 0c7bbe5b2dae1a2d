"""The file argument and reading options that every command shares."""

import argparse
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
import patsy.builtins

from glmact.io.options import Dialect
from glmact.io.roles import respell
from glmact.io.table import read_sheet
from glmact.io.triangle import read_long
from glmact.reserving import Triangle
from glmact.reserving.triangle.periods import GRAINS

#: A name in Q(), or one that is no function, module or keyword argument.
_COLUMN_NAME = re.compile(
    r"""Q\('([^']*)'\)|Q\("([^"]*)"\)|\b([^\W\d]\w*)\b(?!\s*(?:[(.]|=[^=]))"""
)
_COLUMNS = {
    "origin": "origin periods",
    "dev": "lags or ages in months",
    "calendar": "valuation periods, in place of --dev",
    "value": "amounts",
    "exposure": "premium or other volume",
}


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that say how to read it."""
    parser.add_argument(
        "file",
        metavar="FILE",
        help="CSV, TSV, .xlsx, .xlsb, .xls, .ods or Parquet, gzipped or not; - for standard input",
    )
    group = parser.add_argument_group("reading the file (detected unless given)")
    add = group.add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--range", metavar="CELLS", help="the cells to read, such as B3:L13")
    add("--title", metavar="WORDS", help="one of several tables, by the words above it")
    add("--labels", action="append", metavar="COLUMN", help="keep this column as text")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--delimiter", metavar="CHAR", type=_delimiter, help="a character, or tab")
    add("--decimal", metavar="MARK", choices=[".", ","], help="the decimal mark: . or ,")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January")


def _dialect(arguments: argparse.Namespace) -> Dialect:
    return Dialect(
        **{field.name: getattr(arguments, field.name, None) for field in fields(Dialect)}
    )


def load_table(
    arguments: argparse.Namespace,
    columns: Iterable[str | None],
    formulas: Iterable[str | None] = (),
) -> pd.DataFrame:
    """Read FILE as a table, indexed by the file's row numbers so that errors name those.

    Its columns take the case and spacing that they have in ``columns`` and ``formulas``.
    """
    table = read_sheet(arguments.file, _dialect(arguments)).checked()
    text = " ".join(filter(None, formulas))
    words = {"".join(found) for found in _COLUMN_NAME.findall(text)} - {*patsy.builtins.__all__}
    return table.rename(columns=respell(list(table), words | {*filter(None, columns)}))


def add_triangle_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that say how to read it as a triangle."""
    add_file_arguments(parser)
    group = parser.add_argument_group("the triangle (detected unless given)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--cumulative", action="store_const", const=True, help="amounts are cumulative")
    add("--incremental", action="store_const", const=False, dest="cumulative", help="they are not")
    add = group.add_argument
    for role, holds in _COLUMNS.items():
        add(f"--{role}", metavar="COLUMN", help=holds)
    add("--grain", choices=list(GRAINS), help="the length of an origin period")
    add("--dev-grain", choices=list(GRAINS), help="the length of a development period")
    add("--dev-unit", choices=["periods", "months"], help="what development labels count")
    add("--year-end", type=int, default=12, metavar="MONTH", help="when years end (default: 12)")
    add("--valuation", metavar="PERIOD", help="cut the data back to this period or date")


def load_long(
    arguments: argparse.Namespace, by: Sequence[str] = ()
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Read FILE as a long table of triangles, with the arguments that ``from_long`` needs."""
    layout = ("grain", "dev_grain", "dev_unit", "year_end")
    return read_long(
        arguments.file,
        _dialect(arguments),
        cumulative=arguments.cumulative,
        columns={role: getattr(arguments, role) for role in _COLUMNS},
        layout={name: getattr(arguments, name) for name in layout},
        by=by,
    )


def load_triangle(arguments: argparse.Namespace) -> Triangle:
    """Read FILE as a triangle."""
    table, keywords = load_long(arguments)
    triangle = Triangle.from_long(table, **keywords)
    return triangle if arguments.valuation is None else triangle.at(arguments.valuation)
