"""The output options that every command shares."""

import argparse
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import warn
from glmact.core.results import Result
from glmact.report import check_report_path


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --format and --report."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="what to print (default: table)",
    )
    group.add_argument("--report", metavar="PATH", help="also write a report, as .html or .xlsx")


def check_output(arguments: argparse.Namespace) -> None:
    """Refuse a bad --report before any work is done."""
    if arguments.report is not None:
        check_report_path(arguments.report)


def render(arguments: argparse.Namespace, result: Result, table: pd.DataFrame, **extra: Any) -> str:
    """Return the summary, or ``table`` as CSV, or everything as JSON, as --format asks."""
    if arguments.format == "table":
        return result.summary().as_text()
    if arguments.format == "csv":
        for finding in result.findings:  # CSV has no place for them
            if finding.warning:
                warn(finding.text)
        return to_csv(table)
    content = {
        "method": result.title(),
        **(extra or {"table": table}),
        "params": result.params,
        "conventions": result.conventions,
        "findings": [finding.text for finding in result.findings],
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def to_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, in which a spreadsheet will not run a label as a formula."""

    def guard(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    flat = table.reset_index(allow_duplicates=True).astype(object).map(guard).rename(columns=guard)
    return str(flat.to_csv(index=False, lineterminator="\n")).rstrip("\n")


def _plain(value: Any) -> Any:
    """Return JSON's own types; a number that is not finite becomes null."""
    if isinstance(value, pd.DataFrame):
        return [_plain(row) for row in value.reset_index().to_dict("records")]
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)
