"""``glmact tariff``."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmact import families
from glmact.cli import inputs, outputs, plans
from glmact.core.checks import check_count, check_number
from glmact.core.data import column
from glmact.core.errors import GlmactError, counted
from glmact.core.results import Result
from glmact.pricing import RatingPlan, Tariff, TariffResults, premium_changes, validate
from glmact.pricing.validation.cross import content_order
from glmact.report import Chart, Finding, Section, Table

_FAMILIES = ("poisson", "quasi-poisson", "gamma", "tweedie")
_LIMITS = {
    "max_interactions": "the most interactions; 0 gives main effects only",
    "max_order": "the most variables in one",
    "max_cells": "the most cells in one",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add(
        "--formula",
        required=True,
        help="the response and the rating variables, such as 'claims ~ age + zone'; run as Python",
    )
    add("--family", choices=_FAMILIES, default="poisson", help="(default: poisson)")
    add("--power", type=float, help="the variance power of tweedie (default: 1.5)")
    add("--exposure", metavar="COLUMN", help="multiplies the mean")
    add("--weights", metavar="COLUMN", help="variance weights")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add = parser.add_argument_group("the search").add_argument
    add("--fixed", metavar="TERMS", help="terms to keep as written, such as 'zone + s(age)'")
    for name, text in _LIMITS.items():
        add(f"--{name.replace('_', '-')}", type=int, metavar="N", help=text)
    add("--groups", metavar="COLUMN", help="rows to hold out together, such as a policy's years")
    add("--folds", type=int, default=5, metavar="N", help="(default: 5)")
    add("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    add = parser.add_argument_group("checking it").add_argument
    add(
        "--holdout", type=float, metavar="SHARE", help="validate on this share, left out of the fit"
    )
    add("--current", metavar="PLAN", help="compare with a saved plan, or a column of predictions")
    plans.add_rule_arguments(parser, "refer")
    outputs.add_output_arguments(parser)
    plans.add_plan_argument(parser)


class _Handover(Result):
    """A tariff, its plan, and any check of the plan, as one report."""

    def __init__(self, fit: TariffResults, plan: RatingPlan, checks: list[Result]) -> None:
        self.fit = fit
        self.plan = plan
        self.checks = checks
        self.params = pd.Series({"base_rate": plan.base_rate})

    def _title(self) -> str:
        return "Tariff"

    def _facts(self) -> dict[str, str]:
        found = self.fit.facts() | self.plan.facts()
        for check in self.checks:
            found |= {f"{check.title()}: {name.lower()}": x for name, x in check.facts().items()}
        return found

    def _conventions(self) -> dict[str, str]:
        parts = [*self.checks, self.plan, self.fit]
        return {name: text for part in parts for name, text in part.conventions.items()}

    def _findings(self) -> list[Finding]:
        return [found for part in (self.fit, self.plan, *self.checks) for found in part.findings]

    def _tables(self) -> list[Table]:
        firsts = [part.tables()[0] for part in (self.fit, *self.checks)]
        return [*firsts, *self.plan.tables()]

    def _charts(self) -> dict[str, Chart]:
        return self.plan.charts()

    def _sections(self) -> list[Section]:
        search, *others = self.fit.document().sections
        checks = [part for check in self.checks for part in check.document().sections]
        overview, *tables = self.plan.document().sections
        diagnostics = [part for part in others if part.title == "Diagnostics"]
        return [replace(overview, title="The plan"), search, *checks, *tables, *diagnostics]


def _family(arguments: argparse.Namespace) -> families.Family:
    if arguments.family == "tweedie":
        power = 1.5 if arguments.power is None else check_number("--power", arguments.power, 1, 2)
        return families.Tweedie(var_power=power)
    if arguments.power is not None:
        raise GlmactError("--power is for --family tweedie.")
    if arguments.family == "gamma":
        return families.Gamma(families.links.Log())
    return families.Poisson() if arguments.family == "poisson" else families.OverdispersedPoisson()


def _held_out(table: pd.DataFrame, arguments: argparse.Namespace) -> Any:
    """Mark a share of the rows, or of the groups, at random."""
    share = check_number("--holdout", arguments.holdout, 0, 1)
    units = content_order(table)
    if arguments.groups is not None:
        labels = column(table, arguments.groups, "--groups").astype(str)
        units = pd.factorize(labels, sort=True, use_na_sentinel=False)[0]
    count = int(units.max(initial=0)) + 1
    rng = np.random.default_rng(check_count("--seed", arguments.seed, 0))
    is_held = (rng.permutation(count) < round(share * count))[units]
    if is_held.all() or not is_held.any():
        raise GlmactError(
            f"--holdout {share:g} of {counted(len(table), 'row')} leaves none to fit or none to "
            "test. Give a share such as 0.2."
        )
    return is_held


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    plans.check_plan_paths(arguments)
    family = _family(arguments)
    current, compared = plans.current_premiums(arguments.current)
    roles = {name: getattr(arguments, name) for name in ("exposure", "weights", "offset", "groups")}
    table = inputs.load_table(
        arguments, [*roles.values(), *compared], [arguments.formula, arguments.fixed]
    )
    for name in [current] if isinstance(current, str) else []:
        column(table, name, "--current")
    is_held = None if arguments.holdout is None else _held_out(table, arguments)
    limits = {name: value for name in _LIMITS if (value := getattr(arguments, name)) is not None}
    training = table if is_held is None else table[~is_held]
    model = Tariff(arguments.formula, training, family, fixed=arguments.fixed, **roles, **limits)
    fit = model.fit(seed=arguments.seed, folds=arguments.folds)
    plan = plans.with_rules(plans.plan_of(fit, arguments), arguments)

    content: dict[str, Any] = {"formula": fit.formula, "trials": fit.trials}
    checks: list[Result] = []
    if is_held is not None:
        models = {"tariff": fit} if current is None else {"current": current, "tariff": fit}
        checks.append(scores := validate(models, table[is_held]))
        content["validation"] = scores.table
    elif current is not None:
        checks.append(changes := premium_changes(current, plan, table))
        content["premium_changes"] = changes.table
    result = _Handover(fit, plan, checks)
    base = pd.DataFrame({"relativity": plan.params[:1]})
    relativities = pd.concat([base, plan.relativities()]) if plan.names else base
    text = outputs.render(arguments, result, relativities, relativities=relativities, **content)
    if arguments.report is not None:
        result.report(arguments.report)
    plans.save(plan, arguments)
    return text
