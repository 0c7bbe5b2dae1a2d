"""``glmact reserve``."""

import argparse
from typing import Any

from glmact.cli import inputs, methods, outputs
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, warn
from glmact.reserving import Portfolio
from glmact.reserving.portfolio.fitting import fit_all
from glmact.reserving.report import with_total


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_triangle_arguments(parser)
    methods.add_method_arguments(parser)
    group = parser.add_argument_group("many triangles")
    group.add_argument(
        "--by",
        action="append",
        metavar="COLUMN[,COLUMN...]",
        help="reserve a triangle for each value of these columns",
    )
    group.add_argument(
        "--correlation", type=float, metavar="X", help="between any two of them, for the total"
    )
    group = parser.add_argument_group("simulation")
    group.add_argument("--simulations", type=int, metavar="N", help="simulate N outcomes")
    group.add_argument("--seed", type=int, default=0, help="their seed (default: 0)")
    outputs.add_output_arguments(parser)


def _run_many(arguments: argparse.Namespace) -> str:
    if arguments.method == "munich":
        raise GlmactError("--by does not apply to --method munich, which pairs two triangles.")
    correlation = arguments.correlation
    estimator = methods.estimator(arguments)
    if correlation is not None:
        check_number("--correlation", correlation, -1, 1, closed=True)
    by = [name.strip() for given in arguments.by for name in given.split(",")]
    data, keywords = inputs.load_long(arguments, by)
    book = Portfolio.from_long(data, by, **keywords)
    if arguments.valuation is not None:
        book = book.at(arguments.valuation)
    many = fit_all(estimator, book, None, arguments.simulations or None, arguments.seed, None)
    many.require_fits()
    if arguments.format == "table":
        text = many.summary(correlation).as_text()
    else:
        fitted = many.triangle_table()
        content = {"total": fitted, "failures": many.failures, "warnings": many.warnings}
        content["triangle_findings"] = many.triangle_findings
        if correlation is not None:
            if arguments.format == "csv" and arguments.report is None:
                raise GlmactError("CSV has a row a triangle and no total. Drop --correlation.")
            content["aggregate"] = many.totals(correlation)
        table = fitted.reindex(book.index).assign(failure=many.failures["cause"])
        text = outputs.render(arguments, many, table, **content, reserves=many.reserves)
    if arguments.report is not None:
        many.report(arguments.report, correlation)
    return text


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    if arguments.by:
        return _run_many(arguments)
    if arguments.correlation is not None:
        raise GlmactError("--correlation needs --by.")
    result = methods.estimator(arguments)(inputs.load_triangle(arguments)).fit()
    table = with_total(result)
    simulation = None
    content: dict[str, Any] = {"reserves": result.reserves, "total": result.total}
    content["by_calendar"] = result.by_calendar
    if arguments.simulations:
        simulation = result.simulate(arguments.simulations, arguments.seed)
        table = table.join(simulation.table().add_prefix("simulated_"))
        content["simulation"] = {
            "draws": len(simulation.total),
            "seed": simulation.seed,
            "method": simulation.method,
            "degenerate": simulation.degenerate,
            "mean": simulation.mean(),
            "sd": simulation.std(),
            "risk_measures": simulation.risk_measures(),
        }
    text = outputs.render(arguments, result, table, **content)
    if simulation is not None and arguments.format == "table":
        text += f"\n\n{simulation.summary()}"
    elif simulation is not None:
        for finding in simulation.findings:
            warn(finding.text)
    if arguments.report is not None:
        result.report(arguments.report, simulation, seed=arguments.seed)
    return text
