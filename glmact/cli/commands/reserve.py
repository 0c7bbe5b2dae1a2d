"""``glmact reserve``."""

import argparse
from typing import Any

from glmact.cli import inputs, methods, outputs
from glmact.core.errors import warn
from glmact.reserving.review import with_total

HELP = "estimate the reserve of a triangle, with its error and distribution"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_triangle_arguments(parser)
    methods.add_method_arguments(parser)
    group = parser.add_argument_group("simulation")
    group.add_argument("--simulations", type=int, metavar="N", help="simulate N outcomes")
    group.add_argument("--seed", type=int, default=0, help="their seed (default: 0)")
    outputs.add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    result = methods.estimator(arguments)(inputs.load_triangle(arguments)).fit()
    table, simulation = with_total(result), None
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
