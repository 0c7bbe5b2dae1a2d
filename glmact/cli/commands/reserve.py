"""``glmact reserve``."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.cli import inputs, methods, outputs
from glmact.cli.methods.dynamic import pooled
from glmact.cli.reserving import triangles, views
from glmact.cli.reserving.wording import Reworded, Wording
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, warn
from glmact.report import Document, Section, Summary, Table, check_report_path, write
from glmact.report.text import number_format
from glmact.reserving import ReserveResult, ReserveSimulation, Triangle, diagnose, report
from glmact.reserving.portfolio.fitting import fit_all

_DESCRIPTION = """\
Estimate the reserve of a triangle or of many, with its error and distribution.

  glmact reserve paid.csv --latest 5 --tail 1.02 --discount 0.03 --report paid.html
  glmact reserve paid.csv --method bornhuetter-ferguson --exposure premium --loss-ratio 0.7
  glmact reserve claims.csv --origin accident --date paid_on --value amount --by line

BY_ORIGIN is one value, a value for each origin (0.7,0.72,...), or 2023=0.7,2024=0.72.
BY_STEP is the same, keyed by step or by starting age: 1=2.5,24m=1.4,default=1.1."""
_DIAGNOSED = ("incurred", "reported", "closed")
_BOOK_VIEWS = {"cash_flows": "Present values", "one_year": "One-year errors"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE [options]"
    parser.description = _DESCRIPTION
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    common = parser.add_argument_group("common options")
    methods.add_common_arguments(common)
    views.add_common_arguments(common)
    common.add_argument(
        "--by",
        action="append",
        metavar="COLUMN[,COLUMN...]",
        help="reserve a triangle for each value of these columns",
    )
    common.add_argument(
        "--correlation", type=float, metavar="X", help="between any two of them, for the total"
    )
    outputs.add_output_arguments(parser)
    inputs.add_triangle_arguments(parser)
    triangles.add_arguments(parser)
    views.add_arguments(parser)
    methods.add_method_arguments(parser)


def _builder(arguments: argparse.Namespace, by: list[str]) -> tuple[triangles.Source, Any]:
    """Read the data, and return them with the function that gives a triangle its estimator."""
    given = [name for name in triangles.COMPANIONS if triangles.Source.is_given(arguments, name)]
    spare = {"paid", *(_DIAGNOSED if arguments.diagnostics else ())}
    method, needs = methods.estimator(arguments, given, spare)
    source = triangles.Source(arguments, by)

    def build(triangle: Triangle) -> Any:
        others = source.companions(triangle)
        model = method(triangle, **{name: others[name] for name in needs})
        return views.adjusted(model, arguments, others.get("paid"))

    return source, build


def _book_views(many: Any, arguments: argparse.Namespace) -> dict[str, pd.DataFrame]:
    asked = views.requested(arguments)
    needs_correlation = "one_year" in asked or arguments.risk_level is not None
    if needs_correlation and arguments.correlation is None and arguments.pool is None:
        raise GlmactError("A total's one-year error or risk adjustment needs --correlation.")
    return {
        name: getattr(many, name)(correlation=arguments.correlation, **options)
        for name, options in asked.items()
    }


def _fit_book(arguments: argparse.Namespace, source: triangles.Source, build: Any) -> Any:
    draws = arguments.simulations or None
    if arguments.pool is None:
        return fit_all(build, source.data, None, draws, arguments.seed, None)
    if arguments.earned or arguments.earned_share or source.is_given(arguments, "paid"):
        raise GlmactError("--pool takes neither --earned nor --paid.")
    incurred = None
    if source.is_given(arguments, "incurred"):
        incurred = source.data.map(lambda paid: source.companions(paid)["incurred"])
    return pooled(source.data, incurred, arguments).fit(draws=draws, seed=arguments.seed)


def _run_many(arguments: argparse.Namespace, wording: Wording) -> str:
    correlation = arguments.correlation
    if correlation is not None:
        check_number("--correlation", correlation, -1, 1, closed=True)
    if arguments.diagnostics:
        raise GlmactError("--diagnostics is for one triangle, and not for --by.")
    asked = views.requested(arguments)
    if correlation is not None and arguments.format == "csv" and not (arguments.report or asked):
        raise GlmactError("CSV has a row a triangle and no total. Drop --correlation.")
    by = [name.strip() for given in arguments.by for name in given.split(",")]
    source, build = _builder(arguments, by)
    many = _fit_book(arguments, source, build)
    many.require_fits()
    extras = _book_views(many, arguments)
    amounts = number_format(1.0001 * many.total["latest"].abs().max())
    tables = [
        Table(_BOOK_VIEWS[name], table, amounts, total=True) for name, table in extras.items()
    ]
    if arguments.format == "table":
        text = wording.summary(Summary(_extended(many.summary(correlation).document, tables)))
    else:
        fitted = many.triangle_table()
        messages = ("failures", "warnings", "triangle_findings")
        content = {"total": fitted} | {
            name: wording.table(getattr(many, name)) for name in messages
        }
        if correlation is not None or arguments.pool is not None:
            content["aggregate"] = many.totals(correlation)
        table = fitted.reindex(source.data.index).assign(failure=content["failures"]["cause"])
        for name, extra in extras.items():
            table = table.join(_new_columns(name, extra.iloc[:-1].set_axis(fitted.index)))
        shown: Any = Reworded(many, wording)
        text = outputs.render(arguments, shown, table, **content, **extras, reserves=many.reserves)
    if arguments.report is not None and tables:
        write(_extended(many.document(), tables), arguments.report)
    elif arguments.report is not None:
        many.report(arguments.report, correlation)
    return text


def _extended(document: Document, tables: list[Table]) -> Document:
    sections = [Section(table.title, [table]) for table in tables]
    return replace(document, sections=[*document.sections, *sections])


def _new_columns(view: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return what a view adds to the table of reserves."""
    if view == "one_year":
        return table[["se"]].add_prefix("one_year_")
    return table.drop(columns="reserve")


def _diagnostics(source: triangles.Source) -> Any:
    others = source.companions(source.data)
    if "paid" in others:
        others["incurred"] = source.data
    found = {name: others[name] for name in _DIAGNOSED if name in others}
    return diagnose(others.get("paid", source.data), **found)


def _simulation_content(simulation: ReserveSimulation) -> dict[str, Any]:
    return {
        "draws": len(simulation.total),
        "seed": simulation.seed,
        "method": simulation.method,
        "degenerate": simulation.degenerate,
        "mean": simulation.mean(),
        "sd": simulation.std(),
        "risk_measures": simulation.risk_measures(),
    }


def _view_content(name: str, view: Any) -> dict[str, Any]:
    """Return a view's figures, for JSON."""
    parts = {
        "cash_flows": ("total", "by_origin", "by_calendar"),
        "one_year": ("total", "reserves"),
        "diagnostics": ("trends",),
    }
    return {part: getattr(view, part) for part in parts[name]} | {"conventions": view.conventions}


def _own_summary(view: Any, result: ReserveResult) -> Document:
    """Return a view's summary without what that of its reserve has already said."""
    document: Document = view.summary().document
    said = result.conventions.items()
    conventions = {
        key: text for key, text in document.conventions.items() if (key, text) not in said
    }
    known = set(result.findings)
    findings = [finding for finding in document.findings if finding not in known]
    return replace(document, conventions=conventions, findings=findings)


def _write_report(
    arguments: argparse.Namespace,
    result: ReserveResult,
    simulation: ReserveSimulation | None,
    extras: dict[str, Any],
    wording: Wording,
) -> None:
    if not extras:
        result.report(arguments.report, simulation, seed=arguments.seed)
        return
    summaries = [_own_summary(view, result) for view in extras.values()]

    def body(distribution: Sequence[Any]) -> list[Section]:
        first, *rest = report.sections(result, result.method_tables(), distribution)
        added = [
            Section(one.title.partition(":")[0], [*one.tables, *view.charts().values()])
            for one, view in zip(summaries, extras.values(), strict=True)
        ]
        return [first, *added, *rest]

    document = report.document(result, body, simulation, arguments.seed)
    for one in summaries:
        document = replace(
            document,
            facts={**one.facts, **document.facts},
            conventions={**document.conventions, **one.conventions},
            findings=[*document.findings, *one.findings],
        )
    _write(wording.document(document), result, check_report_path(arguments.report))


def _write(document: Document, result: ReserveResult, path: Path) -> None:
    """Write a report; a workbook keeps the method's live formulas, if it has any."""
    if path.suffix.lower() != ".xlsx" or result.workings() is None:
        write(document, path)
        return
    # Imported late, as only a workbook needs its library.
    from glmact.report.live import write_live
    from glmact.reserving.review.review_sheets import add_method

    write_live(document, lambda book: add_method(book, result), path)


def _as_data(
    arguments: argparse.Namespace,
    result: Any,
    simulation: ReserveSimulation | None,
    extras: dict[str, Any],
) -> str:
    """Return the figures as CSV or JSON."""
    table = report.with_total(result)
    content = {
        "reserves": result.reserves,
        "total": result.total,
        "by_calendar": result.by_calendar,
    }
    if simulation is not None:
        table = table.join(simulation.table().add_prefix("simulated_"))
        content["simulation"] = _simulation_content(simulation)
    for name, view in extras.items():
        content[name] = _view_content(name, view)
        if name != "diagnostics":
            by_origin = view.by_origin if name == "cash_flows" else view.reserves
            totals = report.stack(by_origin.reindex(columns=view.total.index), view.total)
            table = table.join(_new_columns(name, totals))
    return outputs.render(arguments, result, table, **content)


def _run_one(arguments: argparse.Namespace, wording: Wording) -> str:
    if arguments.correlation is not None:
        raise GlmactError("--correlation needs --by.")
    if arguments.pool is not None:
        raise GlmactError("--pool needs --by.")
    source, build = _builder(arguments, [])
    result = build(source.data).fit()
    simulation = None
    if arguments.simulations:
        method = arguments.simulation_method
        simulation = result.simulate(arguments.simulations, arguments.seed, method=method)
    asked = views.requested(arguments)
    extras = {name: getattr(result, name)(**options) for name, options in asked.items()}
    if arguments.diagnostics:
        extras["diagnostics"] = _diagnostics(source)
    further = [] if simulation is None else [simulation.summary().document]
    further += [_own_summary(view, result) for view in extras.values()]
    if arguments.format == "table":
        text = "\n\n".join(map(wording.summary, [result.summary(), *map(Summary, further)]))
    else:
        text = _as_data(arguments, Reworded(result, wording), simulation, extras)
        for document in further:
            for finding in document.findings:
                warn(finding.text)
    if arguments.report is not None:
        _write_report(arguments, result, simulation, extras, wording)
    return text


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    wording = Wording(vars(arguments))
    with wording.applied():
        return (_run_many if arguments.by else _run_one)(arguments, wording)
