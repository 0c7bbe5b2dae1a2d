"""The file argument and reading options that every command shares."""

import argparse

import pandas as pd

from glmact.io import read_table, read_triangle
from glmact.reserving import Triangle


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that say how to read it."""
    parser.add_argument("file", metavar="FILE", help="the data")


def load_table(arguments: argparse.Namespace) -> pd.DataFrame:
    """Read FILE as a table."""
    return read_table(arguments.file)


def add_triangle_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the options that say how to read it as a triangle."""
    add_file_arguments(parser)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--cumulative", action="store_true", default=None, help="amounts are cumulative"
    )
    kind.add_argument(
        "--incremental",
        action="store_false",
        dest="cumulative",
        default=None,
        help="amounts are incremental",
    )


def load_triangle(arguments: argparse.Namespace) -> Triangle:
    """Read FILE as a triangle."""
    return read_triangle(arguments.file, cumulative=arguments.cumulative)
