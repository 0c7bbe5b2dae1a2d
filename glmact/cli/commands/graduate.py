"""``glmact graduate``."""

import argparse
from typing import Any

import pandas as pd

from glmact.cli import experience, outputs
from glmact.core.errors import GlmactError, warn
from glmact.graduation import Graduation, MortalityLaw, MortalityResults, Whittaker
from glmact.graduation.report import life_table_view
from glmact.graduation.survival import CLOSINGS
from glmact.graduation.whittaker import METHODS
from glmact.report import Document, Section, Summary, Table

#: The options that only some models take.
_TAKEN_BY = {
    "link": ["formula"],
    "standard": ["formula"],
    "response": ["formula", "law"],
    "order": ["whittaker"],
    "smoothing": ["whittaker"],
    "criterion": ["whittaker"],
    "year": ["whittaker"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experience.add_arguments(parser)
    group = parser.add_argument_group("the model (default: Whittaker-Henderson)")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--law",
        help="gompertz, makeham, perks, beard, kannisto, heligman-pollard, 'GM(2,2)', "
        "'LGM(1,3)' or search",
    )
    add("--formula", help="such as 'deaths ~ cr(age, df=5) + sex'")
    add = group.add_argument
    add("--response", choices=["deaths", "exposure"], help="exposure is the dual gamma model")
    add("--link", type=experience.number_or_word, help="log, identity, a power, logit or cloglog")
    add("--standard", metavar="FILE", help="graduate by reference to this (XTbML, or age and q)")
    add("--year", metavar="COLUMN", help="smooth over this column as well as age")
    add("--order", type=int, help="of the differences (default: 2)")
    add("--smoothing", type=float, nargs="+", metavar="X", help="for age, then for --year")
    add(
        "--criterion", choices=METHODS, help="choose one smoothing for each direction by this alone"
    )
    add = parser.add_argument_group("the life table").add_argument
    add("--table-ages", type=experience.span, metavar="FROM-TO", help="default: those of the data")
    add("--close", choices=list(CLOSINGS), default="constant", help="its closing rule")
    add("--interest", type=float, metavar="RATE", help="add annuities-due at a rate such as 0.03")
    add(
        "--show",
        choices=["life", "rates", "tests", "deviations"],
        default="life",
        help="what --format csv prints (default: life)",
    )
    outputs.add_output_arguments(parser)


def _fit(arguments: argparse.Namespace) -> tuple[MortalityResults, pd.DataFrame | None]:
    """Return the graduation, and the ranking if the law was searched for."""
    kind = "law" if arguments.law else "formula" if arguments.formula else "whittaker"
    for name, kinds in _TAKEN_BY.items():
        if getattr(arguments, name) is not None and kind not in kinds:
            needs = " or ".join(f"--{k}" for k in kinds).replace("--whittaker", "the default model")
            raise GlmactError(f"--{name} goes only with {needs}.")
    table, given = experience.load(arguments, arguments.formula, by_year=arguments.year is not None)
    scale = arguments.scale
    if kind == "whittaker":
        smoothing = arguments.smoothing
        model = Whittaker(
            "deaths ~ age" if arguments.year is None else "deaths ~ age + year",
            table,
            order=2 if arguments.order is None else arguments.order,
            smoothing=smoothing[0] if smoothing and len(smoothing) == 1 else smoothing,
            **given,
        )
        return model.fit(method=arguments.criterion, scale=scale), None
    given["response"] = arguments.response or "deaths"
    if kind == "formula":
        # Extrapolation varies the column that the formula names, so that one must be the ages.
        names = (
            [arguments.age]
            if arguments.age
            else [c for c in table if experience.is_named(c, "age")]
        )
        age = next((name for name in names if experience.mentions(arguments.formula, name)), "age")
        if arguments.standard is not None:
            given["standard"] = experience.load_life_table(arguments.standard)
        formula = Graduation(arguments.formula, table, link=arguments.link, age=age, **given)
        return formula.fit(scale=scale), None
    law = arguments.law
    ranking = None
    if law == "search":
        ranking = MortalityLaw("deaths ~ age", table, **given).search(scale=scale)
        law = ranking.index[0]
    return MortalityLaw("deaths ~ age", table, law=law, **given).fit(scale=scale), ranking


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    if arguments.standard and not (arguments.formula or arguments.law):
        arguments.formula = "deaths ~ 1"  # a percentage of the standard
    result, ranking = _fit(arguments)
    tables = {"rates": result.rates, "tests": result.tests()}
    tables["deviations"] = result.actual_expected(min_expected=5)
    options = {"close": arguments.close, "interest": arguments.interest}
    asked = (arguments.table_ages, *options.values()) != (None, "constant", None)
    life = None
    try:
        life = result.life_table(arguments.table_ages, **options)
    except GlmactError as error:
        if asked or (arguments.format, arguments.show) == ("csv", "life"):
            raise
        warn(f"There is no life table. {error}")
    content: dict[str, Any] = {**tables, "deviance": result.deviance, "edf": result.edf}
    content |= {"life_table": life, "life_table_conventions": life is not None and life.attrs}
    content |= {} if ranking is None else {"search": ranking}
    text = outputs.render(arguments, result, tables.get(arguments.show, life), **content)
    if arguments.format == "table":
        shown = [] if ranking is None else [Table("Laws, ranked by BIC", ranking, ",.6g")]
        if life is not None:
            shown.append(life_table_view("", life))
        title = "Life table" if ranking is None else "Search and life table"
        text += f"\n\n{Summary(Document(title, {}, {}, [], [Section('', shown)]))}"
    if arguments.report is not None:
        result.report(arguments.report, life if asked else None)
    return text
