"""The options that the commands on rating plans share."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from glmact.core.checks import check_number
from glmact.io.options import Dialect
from glmact.io.roles import respell
from glmact.io.table import read_sheet
from glmact.pricing import RatingPlan
from glmact.pricing.rating.plan import TOLERANCES
from glmact.pricing.rating.scoring import CASES, choices_for
from glmact.pricing.rating.storage import check_plan_path
from glmact.regression import GLMResults

#: Text that a file's reader could take for a number.
_CODE = re.compile(r"[-+(]?[.,]?\d[\d.,]*([eE]\d+)?[%)]?")
_WHEN = {
    "unseen": "a level that the plan lacks",
    "missing": "a missing or unreadable value",
    "outside": "a number past the end of a curve",
}


def add_rule_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    """Add --unseen, --missing and --outside."""
    title = f"what to do with an odd policy, which is flagged anyway (default: {default})"
    group = parser.add_argument_group(title)
    for case in CASES:
        group.add_argument(f"--{case}", choices=choices_for(case), help=f"for {_WHEN[case]}")


def with_rules(plan: RatingPlan, arguments: argparse.Namespace) -> RatingPlan:
    """Return the plan with any rules that the options set."""
    return plan.with_rules(**{case: getattr(arguments, case) for case in CASES})


def add_plan_argument(parser: argparse.ArgumentParser) -> None:
    """Add --plan, and the options of its tables."""
    add = parser.add_argument_group("the rating plan").add_argument
    add("--whole-numbers", action="store_true", help="tabulate ages and the like at those only")
    add("--tolerance", type=float, default=1e-3, help="of its curves (default: 0.001)")
    add(
        "--plan",
        action="append",
        default=[],
        metavar="PATH",
        help="save the rating plan, as .json to score with or .xlsx to read; may be repeated",
    )


def check_plan_paths(arguments: argparse.Namespace) -> None:
    """Refuse a bad --plan before any work is done."""
    for path in arguments.plan:
        check_plan_path(path)
    check_number("--tolerance", arguments.tolerance, *TOLERANCES, closed=True)


def plan_of(result: GLMResults, arguments: argparse.Namespace) -> RatingPlan:
    """Return a fit's plan, tabulated as the options ask."""
    return result.rating_plan(tolerance=arguments.tolerance, whole_numbers=arguments.whole_numbers)


def save(plan: RatingPlan, arguments: argparse.Namespace) -> None:
    """Save the plan wherever --plan asks."""
    for path in arguments.plan:
        plan.save(path)


def current_premiums(text: str | None) -> tuple[Any, list[str]]:
    """Return what --current names, a saved plan or a column, and the columns that it reads."""
    if text is None:
        return None, []
    if not text.lower().endswith((".json", ".xlsx")):
        return text, [text]
    plan = RatingPlan.load(text)
    return plan, plan_columns(plan)


def plan_columns(plan: RatingPlan) -> list[str]:
    """Return every column that a plan can read, in scoring or in validation."""
    basis = plan.contents.basis
    roles = (basis.exposure, basis.weights, basis.response, basis.divisor)
    return [*plan.columns, *filter(None, roles)]


def load_policies(
    arguments: argparse.Namespace, plan: RatingPlan, others: Iterable[str | None]
) -> pd.DataFrame:
    """Read FILE for a plan, whose columns it may spell in another case.

    A batch must not be read differently for what it happens to hold. So codes such as 1.10 stay
    text where the plan has them as text, and a dash in a rating variable is no value, not zero.
    """
    options = {field.name: getattr(arguments, field.name, None) for field in fields(Dialect)}
    codes = [
        name
        for name, levels in plan.contents.text_levels().items()
        if any(map(_CODE.fullmatch, levels))
    ]
    options["labels"] = [*(options["labels"] or ()), *codes]
    sheet = read_sheet(arguments.file, Dialect(**options))
    names = respell(list(sheet.table), {*plan_columns(plan), *filter(None, others)})
    rated = [name for name in sheet.table if names.get(name, name) in plan.columns]
    table = sheet.table.copy()
    for name in (name for name in rated if sheet.dashes[name].any()):
        table[name] = table[name].mask(sheet.dashes[name])
    dashes = sheet.dashes.assign(**dict.fromkeys(rated, False))
    return replace(sheet, table=table, dashes=dashes).checked().rename(columns=names)
