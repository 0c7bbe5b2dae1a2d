"""``glmact score``."""

import argparse
import math
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.cli import inputs, outputs, plans
from glmact.core.data import column, rows
from glmact.core.errors import GlmactError, counted, held_warnings, warn
from glmact.core.results import Result
from glmact.pricing import RatingPlan, premium_changes, validate
from glmact.report import Chart, Finding, Section, Table, format_number
from glmact.report.files import replace_file
from glmact.report.guard import check_not_input

_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plan", metavar="PLAN", help="a rating plan, saved as .json")
    inputs.add_file_arguments(parser)
    add = parser.add_argument_group("pricing").add_argument
    add("--times", action="append", default=[], metavar="PLAN", help="multiply by another plan")
    add("--exposure", metavar="COLUMN", help="in place of the plan's own; 1 gives the rates")
    add("--detail", action="store_true", help="also give each table's relativity")
    add("--keep", action="append", metavar="COLUMN", help="repeat this column (default: all)")
    add("--output", metavar="PATH", help="write every policy's price to a .csv file")
    plans.add_rule_arguments(parser, "as the plan says")
    add = parser.add_argument_group("comparing").add_argument
    add("--actual", metavar="COLUMN", help="validate the plan against this response")
    add("--current", metavar="PLAN", help="show the changes from another plan, or from a column")
    outputs.add_output_arguments(parser)


class _Scored(Result):
    """A priced file, with any comparisons that were asked for."""

    def __init__(self, plan: RatingPlan, prices: pd.DataFrame, extras: list[Result]) -> None:
        self.plan = plan
        self.prices = prices
        self.extras = extras
        figures = {
            "policies": len(prices),
            "priced": prices["prediction"].count(),
            "flagged": (prices["flag"] != "").sum(),
            "total": prices["prediction"].sum(),
        }
        self.params = pd.Series(figures, dtype=object)

    def _title(self) -> str:
        return "Scored policies"

    def _facts(self) -> dict[str, str]:
        counts = "{policies:,}: {priced:,} priced, {flagged:,} flagged".format(**self.params)
        return {
            "Policies": counts,
            "Rates are of": self.plan.facts()["Rates are of"],
            "Total predicted": format_number(self.params["total"]),
        }

    def _conventions(self) -> dict[str, str]:
        own = {k: v for k, v in self.plan.conventions.items() if k not in ("Bases", "Volume")}
        return own | {k: v for extra in self.extras for k, v in extra.conventions.items()}

    def _findings(self) -> list[Finding]:
        own = [finding for finding in self.plan.findings if finding.warning]
        return own + [finding for extra in self.extras for finding in extra.findings]

    def _policy_tables(self) -> list[Table]:
        is_flagged = self.prices["flag"] != ""
        note = "--output or --format csv gives every policy." if len(self.prices) > _SHOWN else ""
        found = [Table("The first policies", self.prices.drop(columns="flag")[:_SHOWN], note=note)]
        if is_flagged.any():
            flagged = self.prices.loc[is_flagged, ["prediction", "flag"]]
            note = f"The first {_SHOWN} of {len(flagged):,}." if len(flagged) > _SHOWN else ""
            found.append(Table("Flagged policies", flagged[:_SHOWN], note=note))
        return found

    def _tables(self) -> list[Table]:
        return self._policy_tables() + [table for item in self.extras for table in item.tables()]

    def _charts(self) -> dict[str, Chart]:
        return self.plan.charts()

    def _sections(self) -> list[Section]:
        found = [Section("Policies", self._policy_tables())]
        for result in [*self.extras, self.plan]:
            found += result.document().sections
        return found


def _exposure(text: str | None) -> Any:
    """Return --exposure as a number if it is one, and else as a column's name."""
    try:
        number = float(text or "")
    except ValueError:
        return text
    return number if math.isfinite(number) else text


def _check_output_path(path: str) -> None:
    target = Path(path).expanduser()
    if target.suffix.lower() != ".csv":
        raise GlmactError(f"--output must end in .csv, not {target.name!r}.")
    if not target.parent.is_dir():
        raise GlmactError(f"The prices cannot be written: there is no folder {target.parent}.")
    check_not_input(target, "The prices")


def _comparisons(
    plan: RatingPlan, current: Any, table: pd.DataFrame, actual: str | None, exposure: Any
) -> list[Result]:
    with held_warnings():  # the same rows are flagged, and named among the findings
        if actual is None:
            return (
                []
                if current is None
                else [premium_changes(current, plan, table, exposure=exposure)]
            )
        models = {"plan": plan} if current is None else {"current": current, "plan": plan}
        return [validate(models, table, actual=actual, exposure=exposure)]


def _beside(table: pd.DataFrame, prices: pd.DataFrame) -> pd.DataFrame:
    """Put the prices after the file's columns, of which any with the same name give way."""
    taken = {name: f"{name} in the file" for name in [*prices.columns, "row"]}
    return pd.concat([table.rename(columns=taken), prices], axis=1).rename_axis("row")


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    if arguments.output is not None:
        _check_output_path(arguments.output)
    plan = RatingPlan.load(arguments.plan)
    for path in arguments.times:
        plan *= RatingPlan.load(path)
    plan = plans.with_rules(plan, arguments)
    current, compared = plans.current_premiums(arguments.current)
    exposure = _exposure(arguments.exposure)
    named = [arguments.actual, exposure if isinstance(exposure, str) else None, *compared]
    table = plans.load_policies(arguments, plan, [*named, *(arguments.keep or ())])
    kept = (
        table
        if arguments.keep is None
        else pd.DataFrame({n: column(table, n, "--keep") for n in arguments.keep})
    )
    prices = plan.score(table, exposure=exposure, detail=arguments.detail).rename_axis("row")
    is_flagged = (prices["flag"] != "").to_numpy()
    if is_flagged.any():
        count = counted(int(is_flagged.sum()), "row")
        unpriced = int(prices["prediction"].isna().sum())
        warn(f"{count} flagged, {unpriced:,} of them not priced: {rows(prices.index, is_flagged)}.")
    result = _Scored(plan, prices, _comparisons(plan, current, table, arguments.actual, exposure))
    everything = _beside(kept, prices)
    content = {"policies": everything} | {
        extra.title().lower().replace(" ", "_"): extra.tables()[0].frame for extra in result.extras
    }
    text = outputs.render(arguments, result, everything, **content)
    if arguments.report is not None:
        result.report(arguments.report)
    if arguments.output is not None:
        lines = outputs.to_csv(everything) + "\n"
        replace_file(Path(arguments.output), lines.encode(), "The prices")
    return text
