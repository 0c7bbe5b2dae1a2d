"""``glmact project``."""

import argparse
from dataclasses import replace
from typing import Any

import pandas as pd

from glmact.cli import experience, outputs
from glmact.core.data import numbers
from glmact.core.errors import GlmactError
from glmact.graduation import (
    MortalityBacktest,
    MortalityForecast,
    MortalityProjection,
    MortalityTable,
)
from glmact.graduation.projection.assumptions import JUMP_OFFS
from glmact.graduation.projection.models import MODELS
from glmact.graduation.report import notes_of
from glmact.report import Section, Summary, Table, write

_FORMULA = "deaths ~ age + year"
_ASSUMPTIONS = ("jump_off", "jump_off_years", "long_term_rate", "convergence")
#: The options that mean nothing without another.
_NEEDS = {
    "convergence": "long_term_rate",
    "base": "base_year",
    "base_year": "base",
    "frequency": "interest",
}


def _years(text: str) -> list[int]:
    return [int(text)] if text.strip().isdecimal() else list(experience.span(text))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experience.add_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--model", help=f"{', '.join(MODELS)} (default: {MODELS[0]})")
    add("--year", metavar="COLUMN", help="calendar years (default: year)")
    add("--period", type=experience.span, metavar="FROM-TO", help="keep these calendar years")
    add(
        "--exclude-years",
        type=_years,
        nargs="+",
        default=[],
        metavar="YEAR",
        help="such as 2020-2021",
    )
    add(
        "--backtest",
        nargs="*",
        metavar="MODEL",
        help="score past forecasts of these models, or all",
    )
    add = parser.add_argument_group("the forecast").add_argument
    add("--years", "--horizon", type=int, default=20, metavar="N", help="years ahead (default: 20)")
    add("--alpha", type=float, default=0.05, help="ranges leave out this share (default: 0.05)")
    add("--jump-off", choices=JUMP_OFFS, help="the rates to start from (default: fitted)")
    add("--jump-off-years", type=int, metavar="N", help="years of actual deaths (default: 1)")
    add("--long-term-rate", type=float, metavar="RATE", help="of improvement, such as 0.015")
    add("--convergence", type=int, metavar="YEARS", help="the time to reach it (default: 20)")
    add = parser.add_argument_group("cohort values").add_argument
    add("--at", type=int, nargs="+", metavar="AGE", help="ages to value (default: 65)")
    add("--interest", type=float, metavar="RATE", help="add annuities-due at a rate such as 0.03")
    add("--frequency", type=int, metavar="N", help="instalments a year (default: 1)")
    add("--valuation-year", type=int, metavar="YEAR", help="default: the first forecast")
    add(
        "--base",
        metavar="FILE",
        help="improve this table of q (XTbML, or age and q) and value on it",
    )
    add("--base-year", type=int, metavar="YEAR", help="the year to which that table applies")
    add(
        "--show",
        choices=["rates", "improvement", "values", "backtest"],
        default="rates",
        help="what --format csv prints (default: rates)",
    )
    outputs.add_output_arguments(parser)


def _check(arguments: argparse.Namespace) -> None:
    outputs.check_output(arguments)
    for name, other in _NEEDS.items():
        if getattr(arguments, name) is not None and getattr(arguments, other) is None:
            raise GlmactError(f"--{name} needs --{other}.".replace("_", "-"))


def _values(arguments: argparse.Namespace, future: MortalityForecast) -> dict[str, pd.DataFrame]:
    """Return the values asked for, by title."""
    asked = arguments.at, arguments.interest, arguments.base, arguments.valuation_year
    if all(option is None for option in asked) and arguments.show != "values":
        return {}
    table: MortalityTable = future
    if arguments.base is not None:
        base = experience.load_life_table(arguments.base)
        table = base.improved(future, base_year=arguments.base_year)
    ages = arguments.at or [max(65, table.first_age)]
    options: dict[str, Any] = {"year": arguments.valuation_year, "alpha": arguments.alpha}
    found = {"expectancy": table.life_expectancy(ages, **options)}
    if arguments.interest is not None:
        frequency = 1 if arguments.frequency is None else arguments.frequency
        found["annuity"] = table.annuity(ages, arguments.interest, frequency=frequency, **options)
    return found


def _sections(values: dict[str, pd.DataFrame], test: MortalityBacktest | None) -> list[Section]:
    found = []
    if values:
        tables = [
            Table(f"Cohort {name}", table, ".3f", notes_of(table)) for name, table in values.items()
        ]
        found.append(Section("Values", tables))
    if test is not None:
        about = "; ".join(f"{name.lower()}: {text}" for name, text in test.facts().items())
        remarks = " ".join(finding.text for finding in test.findings)
        items = [f"Forecasts from past years ({about}). {remarks}", *test.tables()]
        found.append(Section("Back-test", [*items, *test.charts().values()]))  # type: ignore[list-item]
    return found


def run(arguments: argparse.Namespace) -> str:
    _check(arguments)
    table, given = experience.load(arguments, _FORMULA, by_year=True)
    if arguments.period is not None:
        years = numbers(table, "year", "year")
        table = experience.within(table, years, arguments.period, "a year within --period")
    excluded = [year for years in arguments.exclude_years for year in years]
    model = MortalityProjection(
        _FORMULA, table, model=arguments.model, exclude_years=excluded, **given
    )
    result = model.fit(scale=arguments.scale)
    assumptions = {name: getattr(arguments, name) for name in _ASSUMPTIONS}
    assumptions = {name: value for name, value in assumptions.items() if value is not None}
    future = result.forecast(arguments.years, alpha=arguments.alpha, **assumptions)
    values = _values(arguments, future)
    tables = {"rates": future.rates, "improvement": future.improvement}
    if values:
        tables["values"] = pd.concat(values, names=["value"])
    test = None
    if arguments.backtest is not None or arguments.show == "backtest":
        models = "all" if arguments.backtest == ["all"] else arguments.backtest or None
        test = result.backtest(models, **assumptions)
        tables["backtest"] = test.table
    extra = _sections(values, test)
    if arguments.report is not None:
        document = future.document()
        body = [document.sections[0], *extra, *document.sections[1:]]
        write(replace(document, sections=body), arguments.report)
    if arguments.format == "table":
        own = Section("", [*future.tables(), result.tables()[0]])
        return Summary(future.document([own, *extra])).as_text()
    figures = {"deviance": result.deviance, "edf": result.edf, "time_series": result.time_series}
    return outputs.render(arguments, future, tables[arguments.show], **tables, **figures)
