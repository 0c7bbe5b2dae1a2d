"""``glmact tail``."""

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

from glmact.cli import inputs, outputs
from glmact.core.checks import check_count
from glmact.core.data import column, numbers
from glmact.core.errors import GlmactError, listing
from glmact.report import Finding
from glmact.severity import ParetoTail, diagnostics
from glmact.severity.pareto_tail.estimator import METHODS
from glmact.severity.pareto_tail.sample import LEAST_EXCEEDANCES

_LOSS_NAMES = ("loss", "losses", "amount", "claim", "incurred", "cost", "severity")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file_arguments(parser)
    group = parser.add_argument_group("the model")
    add = group.add_mutually_exclusive_group().add_argument
    add("--threshold", type=float, help="fit the losses above this (default: the largest tenth)")
    add("--exceedances", type=int, metavar="K", help="or fit the K largest")
    add = group.add_argument
    add("--loss", metavar="COLUMN", help="the amounts (detected unless given)")
    add("--above", type=float, metavar="AMOUNT", help="ignore the losses at or below this")
    add("--policy-limit", metavar="COLUMN", help="a column or amount at which losses are capped")
    add("--years", type=float, help="the length of the period, for yearly figures")
    add("--method", choices=METHODS, default="ml", help="(default: ml)")
    add = parser.add_argument_group("what to estimate").add_argument
    add("--level", type=float, action="append", help="a quantile (default: 0.995 and 0.999)")
    add("--attachment", type=float, help="where a layer starts")
    add("--limit", type=float, help="the layer's width, or inf")
    add("--loading", type=float, help="price the layer at cost + LOADING x variance")
    add("--alpha", type=float, default=0.05, help="intervals have level 1 - ALPHA (default: 0.05)")
    add = parser.add_argument_group("the report's tests of independence").add_argument
    add("--unordered", action="store_true", help="omit them: the rows are not in order of time")
    add("--draws", type=int, default=199, help="shuffles (default: 199)")
    add("--seed", type=int, default=0, help="(default: 0)")
    outputs.add_output_arguments(parser)
    parser.add_argument(
        "--show",
        choices=["figures", "scan", "stress", "comparison"],
        help="the table that --format csv prints (default: figures)",
    )


def loss_column(table: pd.DataFrame) -> Any:
    """Return the name of the column that holds the losses, if only one can."""
    numeric = [name for name in table if column(table, name).dtype.kind in "iuf"]
    likely = [name for name in table if str(name).strip().lower() in _LOSS_NAMES]
    words = {name: set(re.split(r"[\s_.]+", str(name).strip().lower())) for name in numeric}
    compound = [name for name in numeric if words[name] <= set(_LOSS_NAMES)]  # as claim_cost is
    for found in (likely, numeric, [] if likely else compound):
        if len(found) == 1:
            return found[0]
    raise GlmactError(f"Say which column holds the losses with --loss: {listing(table, 12)}.")


def _losses(arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[Finding]]:
    """Return the losses and limits under fixed names, and notes on what was chosen."""
    table = inputs.load_table(arguments, [arguments.loss, arguments.policy_limit])
    name = loss_column(table) if arguments.loss is None else arguments.loss
    notes = []
    if arguments.loss is None:
        guess = str(name).strip().lower() not in _LOSS_NAMES
        why = ", the only one of numbers. Give --loss to confirm or change that" if guess else ""
        notes.append(Finding(f"The losses are those of column {name!r}{why}.", warning=guess))
    amounts = numbers(table, name if isinstance(name, str) else table[name], "--loss")
    data = pd.DataFrame({"loss": amounts, "cap": np.inf}, table.index)
    if arguments.policy_limit is not None:
        try:
            named = arguments.policy_limit in table
            data["cap"] = table[arguments.policy_limit] if named else float(arguments.policy_limit)
        except ValueError:
            column(table, arguments.policy_limit, "--policy-limit")  # raises, with a suggestion
    if arguments.above is not None:
        small = data["loss"] <= arguments.above
        text = f"Losses at or below {arguments.above:,.10g} are ignored: {small.sum():,} of them."
        notes.append(Finding(text, warning=False))
        data = data[~small]
    return data, notes


def _threshold(losses: pd.Series, wanted: int | None) -> float:
    ordered = np.sort(losses[losses > 0])[::-1]
    if len(ordered) <= LEAST_EXCEEDANCES:
        raise GlmactError(
            f"Too few positive losses: {len(ordered)}, where over {LEAST_EXCEEDANCES} are needed."
        )
    if wanted is None:
        wanted = min(max(len(ordered) // 10, 25), len(ordered) - 1)
    return float(ordered[check_count("--exceedances", wanted, LEAST_EXCEEDANCES, len(ordered) - 1)])


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    if arguments.show is not None and arguments.format != "csv":
        raise GlmactError("--show chooses the table of --format csv. Give both.")
    data, notes = _losses(arguments)
    threshold = arguments.threshold
    if threshold is None:
        threshold = _threshold(data["loss"], arguments.exceedances)
    if None not in (arguments.above, arguments.threshold) and threshold < arguments.above:
        raise GlmactError("--threshold is below --above, where there are no losses. Raise it.")
    model = ParetoTail("loss ~ 1", data, threshold, policy_limit="cap", years=arguments.years)
    fit = model.fit(arguments.method)
    study = fit.study(
        levels=arguments.level or (0.995, 0.999),
        attachment=arguments.attachment,
        limit=arguments.limit,
        loading=arguments.loading,
        alpha=arguments.alpha,
    )
    study.remarks += notes
    if arguments.threshold is None and arguments.exceedances is None:
        text = "The threshold is a rule of thumb. Check it on the scan, and give --threshold."
        study.remarks.append(Finding(text))
    if arguments.report is not None:
        losses = model.sample.losses
        try:
            study.diagnostics = diagnostics.review(
                losses,
                k=min(fit.nobs, len(losses) - 1),
                draws=arguments.draws,
                ordered=not arguments.unordered,
                seed=arguments.seed,
            )
        except GlmactError as error:
            study.remarks.append(Finding(f"No diagnostics: {error}"))
        if study.diagnostics and not model.sample.observed.all():
            text = "The diagnostics take capped losses as exact, so they understate the tail."
            study.remarks.append(Finding(text))
    tables = {
        "figures": study.figures,
        "scan": study.scan and study.scan.table,
        "stress": study.stress,
        "comparison": study.comparison,
    }
    shown = tables[arguments.show or "figures"]
    if shown is None:
        raise GlmactError(f"There is no {arguments.show} table; --format table says why.")
    text = outputs.render(
        arguments, study, shown, threshold=threshold, exceedances=fit.nobs, **tables
    )
    if arguments.report is not None:
        study.report(arguments.report)
    return text
