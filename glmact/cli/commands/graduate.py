"""``glmact graduate``."""

import argparse
import re
import unicodedata
from typing import Any

import pandas as pd

from glmact.cli import inputs, outputs
from glmact.core.data import column, numbers, rows
from glmact.core.errors import GlmactError, listing, warn
from glmact.graduation import Graduation, MortalityLaw, MortalityResults, Whittaker, exposure_by_age
from glmact.graduation.experience import AGE_BASES
from glmact.graduation.report import life_table_view
from glmact.graduation.survival import CLOSINGS
from glmact.graduation.whittaker import METHODS
from glmact.report import Document, Section, Summary, Table

_COLUMNS = {"age": "ages", "deaths": "numbers of deaths", "exposure": "years at risk"}
_RECORDS = ("entry", "exit", "died", "birth", "start", "end")
#: The options that only some models take.
_TAKEN_BY = {
    "link": ["formula"],
    "response": ["formula", "law"],
    "initial": ["formula", "law"],
    "order": ["whittaker"],
    "smoothing": ["whittaker"],
    "criterion": ["whittaker"],
    "year": ["whittaker"],
}


def _span(text: str) -> range:
    match = re.fullmatch(r"(\d{1,3})[-:](\d{1,3})", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 40-98")
    return range(int(match[1]), int(match[2]) + 1)


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file_arguments(parser)
    add = parser.add_argument_group("the experience").add_argument
    for role, holds in _COLUMNS.items():
        add(f"--{role}", metavar="COLUMN", help=f"{holds} (default: {role})")
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    add("--ages", type=_span, metavar="FROM-TO", help="keep these ages")
    add("--initial", action="store_const", const=True, help="exposure is initial: binomial q")
    add("--age-basis", choices=list(AGE_BASES), default="last", help="birthday (default: last)")
    add("--variance-ratio", metavar="COLUMN", help="an allowance for duplicate policies")
    add("--scale", type=_number_or_word, help="a constant one: deviance, pearson or a number")
    group = parser.add_argument_group("individual records, in place of deaths and exposure")
    add = group.add_argument
    add("--entry", metavar="COLUMN", help="ages or dates of entry")
    add("--exit", metavar="COLUMN", help="ages or dates of exit")
    add("--died", metavar="COLUMN", help="1 for an exit by death, and 0 for any other")
    add("--birth", metavar="COLUMN", help="dates of birth")
    add("--start", metavar="DATE", help="the first day of the investigation")
    add("--end", metavar="DATE", help="its last day")
    group = parser.add_argument_group("the model (default: Whittaker-Henderson)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--law", help="gompertz, makeham, perks, beard, kannisto, 'GM(2,2)', 'LGM(1,3)' or search")
    add("--formula", help="such as 'deaths ~ cr(age, df=5) + sex'")
    add = group.add_argument
    add("--response", choices=["deaths", "exposure"], help="exposure is the dual gamma model")
    add("--link", type=_number_or_word, help="log, identity, a power, logit or cloglog")
    add("--year", metavar="COLUMN", help="smooth over this column as well as age")
    add("--order", type=int, help="of the differences (default: 2)")
    add("--smoothing", type=float, nargs="+", metavar="X", help="for age, then for --year")
    add("--criterion", choices=METHODS, help="what chooses the smoothing (default: reml)")
    add = parser.add_argument_group("the life table").add_argument
    add("--table-ages", type=_span, metavar="FROM-TO", help="default: those of the data")
    add("--close", choices=list(CLOSINGS), default="constant", help="its closing rule")
    add("--interest", type=float, metavar="RATE", help="add annuities-due at a rate such as 0.03")
    add(
        "--show",
        choices=["life", "rates", "tests", "deviations"],
        default="life",
        help="what --format csv prints (default: life)",
    )
    outputs.add_output_arguments(parser)


def _letters(value: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(value)).casefold())


def _select(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    name, equals, wanted = (part.strip() for part in condition.partition("="))
    if not equals:
        raise GlmactError(f"--where takes COLUMN=VALUE, such as sex=male, not {condition!r}.")
    values = column(table, name, "--where")
    if values.dtype.kind in "if":
        kept = values == _number_or_word(wanted)
    else:
        kept = values.astype(str) == wanted
    if not kept.any():
        raise GlmactError(f"No row has {name} = {wanted}. It holds {listing(values.unique())}.")
    alike = [
        value for value in values[~kept].dropna().unique() if _letters(value) == _letters(wanted)
    ]
    doubtful = (values.isna() | (values.isin(alike) & (values.dtype.kind not in "if"))).to_numpy()
    if doubtful.any():
        warn(
            f"--where {condition} leaves out {rows(table.index, doubtful)}, in which {name} is "
            "blank or is spelt a little differently. Correct the file if they belong."
        )
    return table[kept.to_numpy()]


def _is_named(name: object, role: str) -> bool:
    return str(name).strip().lower() == role


def _mentions(formula: str | None, name: object) -> bool:
    return re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", formula or "") is not None


def _standard_names(table: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    """Add the columns under the names that the formulas use."""
    found = {}
    for role in [*_COLUMNS, *["year"] * (arguments.year is not None)]:
        alike = [name for name in table.columns if _is_named(name, role)]
        name = getattr(arguments, role) or (alike[0] if len(alike) == 1 else None)
        if name is None:
            raise GlmactError(
                f"No one column is named {role}; the file has {listing(table.columns, 12)}. Give "
                f"--{role}, or for individual records --entry, --exit and --died."
            )
        found[role] = column(table, name, f"--{role}")
    return table.assign(**found)


def _from_records(table: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    if None in (arguments.entry, arguments.exit, arguments.died):
        raise GlmactError("Individual records need all of --entry, --exit and --died.")
    for name in (*_COLUMNS, "year", "variance_ratio"):
        if getattr(arguments, name) is not None:
            raise GlmactError(f"--{name.replace('_', '-')} does not go with individual records.")
    by = [name for name in table if name not in _COLUMNS and _mentions(arguments.formula, name)]
    cells = exposure_by_age(
        table,
        **{name: getattr(arguments, name) for name in _RECORDS},
        by=by,
        by_year="year" not in by and _mentions(arguments.formula, "year"),
        age_basis=arguments.age_basis,
        dayfirst=arguments.dayfirst,
    )
    cells = cells.assign(exposure=cells["initial_exposure"]) if arguments.initial else cells
    return cells.set_axis("for age " + cells["age"].astype(str))


def _experience(arguments: argparse.Namespace) -> pd.DataFrame:
    roles = (*_COLUMNS, "year", "variance_ratio", "entry", "exit", "died", "birth")
    named = [getattr(arguments, role) for role in roles]
    named += [condition.partition("=")[0].strip() for condition in arguments.where]
    table = inputs.load_table(arguments, named, [arguments.formula])
    for condition in arguments.where:
        table = _select(table, condition)
    records = any(getattr(arguments, name) is not None for name in _RECORDS)
    table = (_from_records if records else _standard_names)(table, arguments)
    if arguments.ages is None:
        return table
    ages = numbers(table, "age", "age")
    kept = ~((ages < arguments.ages.start) | (ages >= arguments.ages.stop))
    if not kept.any():
        raise GlmactError("No row has an age within --ages.")
    return table[kept]


def _fit(arguments: argparse.Namespace) -> tuple[MortalityResults, pd.DataFrame | None]:
    """Return the graduation, and the ranking if the law was searched for."""
    kind = "law" if arguments.law else "formula" if arguments.formula else "whittaker"
    for name, kinds in _TAKEN_BY.items():
        if getattr(arguments, name) is not None and kind not in kinds:
            needs = " or ".join(f"--{k}" for k in kinds).replace("--whittaker", "the default model")
            raise GlmactError(f"--{name} goes only with {needs}.")
    table = _experience(arguments)
    scale = arguments.scale
    given: dict[str, Any] = {"exposure": "exposure", "age_basis": arguments.age_basis}
    given["variance_ratio"] = arguments.variance_ratio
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
    given["exposure_type"] = "initial" if arguments.initial else "central"
    if kind == "formula":
        # Extrapolation varies the column that the formula names, so that one must be the ages.
        names = [arguments.age] if arguments.age else [c for c in table if _is_named(c, "age")]
        age = next((name for name in names if _mentions(arguments.formula, name)), "age")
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
        shown += [] if life is None else [life_table_view("", life)]
        title = "Life table" if ranking is None else "Search and life table"
        text += f"\n\n{Summary(Document(title, {}, {}, [], [Section('', shown)]))}"
    if arguments.report is not None:
        result.report(arguments.report, life if asked else None)
    return text
