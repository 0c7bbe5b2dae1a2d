"""The options with which ``graduate`` and ``project`` read deaths and exposures."""

import argparse
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.cli import inputs
from glmact.core.data import column, rows
from glmact.core.errors import GlmactError, held_warnings, listing, warn
from glmact.core.types import FloatArray
from glmact.graduation import LifeTable, exposure_by_age
from glmact.graduation.ages import AGE_BASES, read_labels
from glmact.graduation.meanings import AMOUNT_DEATHS, AMOUNT_EXPOSURE
from glmact.io import read_hmd, read_table, read_xtbml
from glmact.io.hmd import is_hmd
from glmact.io.limited import read_start

_COLUMNS = {"age": "ages", "deaths": "numbers of deaths", "exposure": "years at risk"}
_RECORDS = ("entry", "exit", "died", "birth", "start", "end", "amount", "select_period", "issue")


def span(text: str) -> range:
    match = re.fullmatch(r"(\d{1,4})[-:](\d{1,4})", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 40-98")
    return range(int(match[1]), int(match[2]) + 1)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, and the options that say how to read it as an experience."""
    inputs.add_file_arguments(parser)
    about = (
        "FILE may be the Human Mortality Database's deaths; --exposure then names its exposures."
    )
    add = parser.add_argument_group("the experience", about).add_argument
    for role, holds in _COLUMNS.items():
        add(f"--{role}", metavar="COLUMN", help=f"{holds} (default: {role})")
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    add("--ages", type=span, metavar="FROM-TO", help="keep these ages")
    add("--initial", action="store_const", const=True, help="exposure is initial, not central")
    add("--age-basis", choices=list(AGE_BASES), help="birthday (default: last)")
    add("--variance-ratio", metavar="COLUMN", help="an allowance for duplicate policies")
    add("--scale", type=number_or_word, help="a constant one: deviance, pearson or a number")
    group = parser.add_argument_group("individual records, in place of deaths and exposure")
    add = group.add_argument
    add("--entry", metavar="COLUMN", help="ages or dates of entry")
    add("--exit", metavar="COLUMN", help="ages or dates of exit")
    add("--died", metavar="COLUMN", help="1 for an exit by death, and 0 for any other")
    add("--birth", metavar="COLUMN", help="dates of birth")
    add("--start", metavar="DATE", help="the first day of the investigation")
    add("--end", metavar="DATE", help="its last day")
    add("--amount", metavar="COLUMN", help="weight each life by this pension or sum assured")
    add("--select-period", type=int, metavar="YEARS", help="split by duration, from 0 up to this")
    add("--issue", metavar="COLUMN", help="ages or dates from which duration runs")


def _letters(value: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(value)).casefold())


def _select(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    name, equals, wanted = (part.strip() for part in condition.partition("="))
    if not equals:
        raise GlmactError(f"--where takes COLUMN=VALUE, such as sex=male, not {condition!r}.")
    values = column(table, name, "--where")
    if values.dtype.kind in "if":
        kept = values == number_or_word(wanted)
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


def is_named(name: object, role: str) -> bool:
    return str(name).strip().lower() == role


def mentions(formula: str | None, name: object) -> bool:
    return re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", formula or "") is not None


def _find_columns(
    table: pd.DataFrame, arguments: argparse.Namespace, roles: Sequence[str]
) -> dict[str, str]:
    found: dict[str, Any] = {}
    for role in roles:
        alike = [name for name in table.columns if is_named(name, role)]
        found[role] = getattr(arguments, role) or (alike[0] if len(alike) == 1 else None)
        if found[role] is None:
            raise GlmactError(
                f"No one column is named {role}; the file has {listing(table.columns, 12)}. Give "
                f"--{role}, or for individual records --entry, --exit and --died."
            )
    return found


def _from_records(
    table: pd.DataFrame, arguments: argparse.Namespace, formula: str | None
) -> tuple[pd.DataFrame, str]:
    """Return the cells of individual records, and the name of the exposure to use."""
    if None in (arguments.entry, arguments.exit, arguments.died):
        raise GlmactError("Individual records need all of --entry, --exit and --died.")
    for name in (*_COLUMNS, "year", "variance_ratio"):
        if getattr(arguments, name) is not None:
            raise GlmactError(f"--{name.replace('_', '-')} does not go with individual records.")
    if arguments.amount and arguments.initial:
        raise GlmactError("A study by --amount uses central exposure. Leave out --initial.")
    by = [name for name in table if name not in _COLUMNS and mentions(formula, name)]
    cells = exposure_by_age(
        table,
        **{name: getattr(arguments, name) for name in _RECORDS},
        by=by,
        by_year="year" not in by and mentions(formula, "year"),
        age_basis=arguments.age_basis or "last",
        dayfirst=arguments.dayfirst,
    )
    cells = cells.set_axis("for age " + cells["age"].astype(str))
    if arguments.amount:
        return cells.assign(deaths=cells[AMOUNT_DEATHS]), AMOUNT_EXPOSURE
    return cells, "initial_exposure" if arguments.initial else "exposure"


def _starts_with(path: str) -> str:
    """Return the start of a regular file; a pipe can be read only once, and so gives nothing."""
    if not Path(path).expanduser().is_file():
        return ""
    return read_start(path, 65_536).decode("latin-1").replace("\0", "")  # UTF-16 too


def _read_hmd_pair(arguments: argparse.Namespace) -> pd.DataFrame:
    path = Path(arguments.file).expanduser()
    exposures = arguments.exposure
    if exposures is None:
        exposures = path.with_name(path.name.replace("Deaths", "Exposures"))
        if exposures == path or not exposures.is_file():
            raise GlmactError(
                "This is a file of the Human Mortality Database. Give its deaths as FILE, and its "
                "exposures as --exposure FILE."
            )
        warn(f"The exposures are read from {exposures.name}.")
    table = read_hmd(path, exposures)
    labels = "for age " + table["age"].astype(str) + " in " + table["year"].astype(str)
    return table.set_axis(labels)


def load(
    arguments: argparse.Namespace, formula: str | None, *, by_year: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the experience, with columns ``age`` and ``deaths``, and an estimator's keywords."""
    is_pair = is_hmd(_starts_with(arguments.file))
    if is_pair:
        table = _read_hmd_pair(arguments)
        arguments = argparse.Namespace(**vars(arguments) | {"exposure": None})
    else:
        roles = (*_COLUMNS, "year", "variance_ratio", *_RECORDS[:4], "amount", "issue")
        named = [getattr(arguments, role) for role in roles]
        named += [condition.partition("=")[0].strip() for condition in arguments.where]
        with held_warnings() as caught:
            table = inputs.load_table(arguments, named, [formula])
        # Ages such as 110+ are text by right, and the fit refuses any that it cannot read.
        expected = f"column {arguments.age or 'age'!r} has text among".lower()
        for text in (str(warning.message) for warning in caught):
            if not text.lower().startswith(expected):
                warn(text)
    for condition in arguments.where:
        table = _select(table, condition)
    if any(getattr(arguments, name) is not None for name in _RECORDS):
        table, exposure = _from_records(table, arguments, formula)
    else:
        names = _find_columns(table, arguments, [*_COLUMNS, "year"] if by_year else [*_COLUMNS])
        exposure = names["exposure"]  # its own name may say that it is initial, or by amounts
        table = table.assign(
            **{role: column(table, name, f"--{role}") for role, name in names.items()}
        )
    if arguments.ages is not None:
        table = within(table, read_labels(table["age"])[0], arguments.ages, "an age within --ages")
    keywords = {"exposure": exposure, "exposure_type": "initial" if arguments.initial else None}
    keywords |= {"age_basis": arguments.age_basis, "variance_ratio": arguments.variance_ratio}
    return table, keywords


def within(table: pd.DataFrame, values: FloatArray, wanted: range, what: str) -> pd.DataFrame:
    """Keep the rows in a range, and those that are blank, of which the fit will tell."""
    kept = ~((values < wanted.start) | (values >= wanted.stop))
    if not kept.any():
        raise GlmactError(f"No row has {what}.")
    return table[kept]


def load_life_table(path: str) -> LifeTable:
    """Read an XTbML file, or a table with a column of ages and one of q or mu."""
    if "<XTbML" in _starts_with(path):
        return read_xtbml(path).to_table()
    table = read_table(path)
    names = {_letters(name): name for name in table.columns}
    rate = next((name for name in ("q", "qx", "mu", "mux") if name in names), None)
    if rate is None or "age" not in names:
        raise GlmactError(
            f"{path} must be XTbML, or have columns named age and q (or mu). It has "
            f"{listing(table.columns, 12)}."
        )
    rates: dict[str, Any] = {rate.removesuffix("x"): table.set_index(names["age"])[names[rate]]}
    return LifeTable(**rates, name=f"the table in {Path(path).name}")
