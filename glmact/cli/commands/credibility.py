"""``glmact credibility``."""

import argparse

import pandas as pd

from glmact.cli import inputs, outputs
from glmact.core.errors import GlmactError
from glmact.credibility import Credibility
from glmact.credibility.estimator import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="such as 'ratio ~ (1 | state)'; it is run as Python")
    add("--weights", metavar="COLUMN", help="volumes")
    add("--method", choices=METHODS, help="of the variance between risks (default: unbiased)")
    add("--barycentric", action="store_true", help="for a regression: orthogonal coefficients")
    add("--exact", action="store_true", help="with --barycentric: allow for own barycentres")
    add("--within", type=float, metavar="V", help="fix the variance within a risk")
    add("--between", type=float, nargs="+", metavar="V", help="fix the variances between risks")
    add("--collective", type=float, nargs="+", metavar="M", help="fix the mean or coefficients")
    outputs.add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    if arguments.exact and not arguments.barycentric:
        raise GlmactError("--exact goes with --barycentric.")
    model = Credibility(
        arguments.formula,
        inputs.load_table(arguments, [arguments.weights], [arguments.formula]),
        weights=arguments.weights,
        barycentric="exact" if arguments.exact else arguments.barycentric,
    )
    result = model.fit(
        method=arguments.method,
        within=arguments.within,
        between=arguments.between,
        collective=arguments.collective,
    )
    lowest = list(result.premiums.values())[-1]
    lines = getattr(result, "lines", pd.DataFrame(index=lowest.index))
    content = {"premiums": result.premiums, "within": result.within, "between": result.between}
    if model.is_regression:
        content["lines"] = lines
    text = outputs.render(
        arguments, result, lowest.join(lines.add_prefix("coefficient ")), **content
    )
    if arguments.report is not None:
        result.report(arguments.report)
    return text
