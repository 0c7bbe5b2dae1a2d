"""``glmact review``."""

import argparse
import re
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.cli import outputs
from glmact.core.errors import GlmactError, warn
from glmact.io.options import Dialect
from glmact.io.review.file import ReviewFile
from glmact.io.review.start import Start, starting_text
from glmact.report import check_report_path
from glmact.report.files import replace_file
from glmact.report.guard import check_not_input, same_file, unguarded
from glmact.reserving import BookReviewResults, Valuation
from glmact.reserving.report import stack
from glmact.reserving.triangle.periods import GRAINS

_COLUMNS = {
    "origin": "origin periods, or accident dates",
    "dev": "lags or ages in months",
    "calendar": "valuation periods, or payment dates",
    "value": "paid claims",
    "exposure": "premium or other volume",
}
_LAYOUT = ("grain", "dev_grain", "dev_unit", "year_end")
_DIALECT = [part.name for part in fields(Dialect)]
#: What a message may name as a call or a flag, and the line of a review file that does the same.
_REMEDIES = {
    r"fill_missing\(\)": "fill_missing = true, under [data] or a segment",
    r"trim\(\)": "trim = true, under [data] or a segment",
    r"realign\(\)": "realign = true, under [data] or a segment",
    r"with_exposure\(\)": 'exposure = "COLUMN", under [data]',
    r"--by\b|\bby=": 'by = ["COLUMN"], under [data]',
    r"--(?!by|init)[a-z]": "an option --name is a key, name = ..., of [data] or of the method",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the review file, such as review.toml")
    add("--valuation", metavar="DATE", help="in place of the file's own")
    add("--previous", metavar="PATH", help="the last valuation, in place of the file's own")
    add = parser.add_argument_group(
        "output (--report and --save replace the file's own)"
    ).add_argument
    add("--format", choices=["table", "csv", "json"], help="what to print (default: table)")
    add("--report", action="append", metavar="PATH", help="write .html or .xlsx; may be repeated")
    add("--save", metavar="PATH", help="save the valuation as .json, for the next review")
    add("--dry-run", action="store_true", default=None, help="print, and write no file")
    group = parser.add_argument_group("starting a review file (detected unless given)")
    add = group.add_argument
    add("--init", metavar="DATA", help="write FILE for this data file, and run nothing")
    add("--by", action="append", metavar="COLUMN[,COLUMN...]", help="the columns of the segments")
    add("--incurred", metavar="COLUMN_OR_FILE", help="incurred claims")
    add("--incurred-sheet", metavar="NAME", help="their sheet")
    add("--incurred-title", metavar="TEXT", help="the title of their table")
    for role, holds in _COLUMNS.items():
        add(f"--{role}", metavar="COLUMN", help=holds)
    add("--grain", choices=list(GRAINS), help="the length of an origin period")
    add("--dev-grain", choices=list(GRAINS), help="the length of a development period")
    add("--dev-unit", choices=["periods", "months"], help="what development labels count")
    add("--year-end", type=int, metavar="MONTH", help="when years end (default: 12)")
    for name in _DIALECT:
        if name != "dayfirst":
            add(f"--{name}", metavar="TEXT", help="as in glmact reserve")
    add = group.add_mutually_exclusive_group().add_argument
    add("--cumulative", action="store_const", const=True, help="amounts are cumulative")
    add("--incremental", action="store_const", const=False, dest="cumulative", help="they are not")
    add = group.add_mutually_exclusive_group().add_argument
    add("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    add("--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January")


def _refuse_unused(arguments: argparse.Namespace, names: list[str], why: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise GlmactError(f"--{name.replace('_', '-')} {why}")


def _start(arguments: argparse.Namespace) -> str:
    unused = ["previous", "format", "report", "save", "dry_run"]
    _refuse_unused(arguments, unused, "does not apply to --init, which runs nothing.")
    target = Path(arguments.file).expanduser()
    if target.exists():
        raise GlmactError(f"{target} exists, and may hold selections. Choose another name.")
    layout = {name: getattr(arguments, name) for name in _LAYOUT}
    places = {"sheet": arguments.incurred_sheet, "title": arguments.incurred_title}
    start = Start(
        arguments.init,
        Dialect(**{name: getattr(arguments, name) for name in _DIALECT}),
        {role: getattr(arguments, role) for role in _COLUMNS},
        layout | {"year_end": 12 if arguments.year_end is None else arguments.year_end},
        arguments.cumulative,
        [name.strip() for given in arguments.by or () for name in given.split(",")],
        arguments.incurred,
        arguments.valuation,
        {key: value for key, value in places.items() if value is not None},
    )
    replace_file(target, starting_text(start, target).encode(), "The review file")
    return f"Wrote {target}. Make your selections in it, then run: glmact review {target}"


def _targets(
    arguments: argparse.Namespace, file: ReviewFile, date: str
) -> tuple[list[Path], list[Path]]:
    """Return the reports and the valuation to write, refusing any bad one before the first."""
    if arguments.dry_run:
        _refuse_unused(arguments, ["report", "save"], "does not apply to --dry-run.")
        return [], []
    reports = file.outputs("report")
    saves = file.outputs("save")
    if arguments.report or arguments.save:
        reports = [Path(name) for name in arguments.report or ()]
        saves = [Path(arguments.save)] if arguments.save else []
    label = re.sub(r"[^\w-]", "-", date)
    reports, saves = (
        [Path(str(path).replace("{valuation}", label)).expanduser() for path in paths]
        for paths in (reports, saves)
    )
    for at, path in enumerate(reports):
        check_report_path(path)
        if any(same_file(path, other) for other in reports[:at]):
            raise GlmactError(f"{path} is given twice. Give each report a name of its own.")
    for path in saves:
        _check_valuation_path(path, date)
    return reports, saves


def _check_valuation_path(path: Path, date: str) -> None:
    """Refuse a path that cannot take the valuation, or that holds that of another date."""
    if path.suffix.lower() != ".json" or not path.parent.is_dir():
        raise GlmactError(f"The valuation needs a .json name in a folder that exists, not {path}.")
    check_not_input(path, "The valuation")
    held = date
    with suppress(GlmactError), unguarded():
        held = Valuation.load(path).label if path.is_file() else date
    if held != date:
        raise GlmactError(
            f"{path} holds the valuation at {held}, which this one, at {date}, would replace. "
            "Choose another name; {valuation} in a name stands for the date."
        )


def _content(book: BookReviewResults) -> dict[str, Any]:
    content = {"valuation": book.date, "total": book.overall, "segments": book.total}
    content["reserves"] = book.reserves
    if book.model.previous is not None:
        movement = book.movement()
        content["movement"] = movement.by_origin
        content["actual_vs_expected"] = movement.actual_vs_expected
    for name, view in book.views.items():
        content[name] = view if isinstance(view, pd.DataFrame) else view.total
    return content | {"segment_findings": book.segment_findings}


def _by_origin(book: BookReviewResults) -> pd.DataFrame:
    tables = {name: stack(one.reserves, one.total) for name, one in book.segments.items()}
    return pd.concat(tables, names=["segment"])


def _review(arguments: argparse.Namespace) -> str:
    starting = ["by", "incurred", "incurred_sheet", "incurred_title", "cumulative"]
    starting += [*_COLUMNS, *_LAYOUT, *_DIALECT]
    _refuse_unused(arguments, starting, "is for --init. Once the file exists, set it in [data].")
    file = ReviewFile.read(arguments.file)
    book = file.review(arguments.valuation, arguments.previous).fit()
    reports, saves = _targets(arguments, file, book.date)
    arguments.format = arguments.format or "table"
    content = _content(book) if arguments.format == "json" else {}
    text = outputs.render(arguments, book, _by_origin(book), **content)
    for path in reports:
        book.report(path)
    for path in saves:
        book.save(path)
    if written := [*reports, *saves]:
        warn(f"Wrote {', '.join(map(str, written))}.")
    return text


def run(arguments: argparse.Namespace) -> str:
    if arguments.init is not None:
        return _start(arguments)
    try:
        return _review(arguments)
    except GlmactError as error:
        message = str(error)
        hints = [line for call, line in _REMEDIES.items() if re.search(call, message)]
        if not hints or message.startswith("--"):
            raise
        raise GlmactError(f"{message}\nIn a review file: {'; '.join(hints)}.") from None
