"""The Human Mortality Database's files of deaths and exposures."""

import re

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, listing
from glmact.graduation.ages import read_labels
from glmact.graduation.meanings import OPEN_AGE
from glmact.io.limited import read_limited
from glmact.io.source import Source, decode

#: The longest national series, by single age and year, takes about 2 MB.
MAX_BYTES = 20_000_000
_HEADER = re.compile(r"^[ \t]*Year\s+Age\s+Female\s+Male\s+Total[ \t\r]*$", re.MULTILINE)
_COLUMNS = ["year", "age", "female", "male", "total"]
#: What the titles of the database's other files say that they hold.
_OTHER_KINDS = "death rates|population size|life tables|births"


def is_hmd(text: str) -> bool:
    """Whether a file starts as the database's do."""
    return _HEADER.search(text[:2000]) is not None


def _read(source: Source, role: str) -> tuple[str, pd.DataFrame]:
    """Return a file's country, and its figures by year and age."""
    text = decode(read_limited(source, MAX_BYTES, f"An HMD file of {role}"), None)
    header = _HEADER.search(text[:2000])
    if header is None:
        raise GlmactError(
            f"The file of {role} has no header 'Year Age Female Male Total'. Give the Human "
            "Mortality Database's Deaths_1x1.txt and Exposures_1x1.txt, or use read_table."
        )
    title = text[: header.start()].strip()
    _check_title(title.lower(), role)
    lines = pd.Series(text[header.end() :].splitlines(), dtype=object)
    lines.index += text.count("\n", 0, header.end()) + 1
    fields = lines.str.split()
    fields = fields[fields.str.len() > 0]
    _refuse_lines(fields.str.len() != len(_COLUMNS), role, "does not have five values")
    if fields.empty:
        raise GlmactError(f"The file of {role} has no rows.")
    table = pd.DataFrame(fields.tolist(), fields.index, _COLUMNS)
    if table["year"].str.fullmatch(r"\d{4}-\d{4}").any():
        raise GlmactError(f"The file of {role} has several years to a row. Use the 1x1 or 5x1 one.")
    _refuse_lines(~table["year"].str.fullmatch(r"[0-9]{4}"), role, "does not start with a year")
    _refuse_lines(table.duplicated(["year", "age"]), role, "repeats an age and year")
    for sex in _COLUMNS[2:]:
        is_missing = table[sex] == "."
        is_number = table[sex].str.fullmatch(r"[0-9]{1,15}(\.[0-9]*)?")
        _refuse_lines(~(is_missing | is_number), role, "has a value that is not a number")
        table[sex] = table[sex].mask(is_missing).astype(float)
    country = re.split(r",\s*(?:deaths|exposure)", title, flags=re.IGNORECASE)
    return country[0] if len(country) > 1 else "", table.astype({"year": np.int64})


def _refuse_lines(wrong: pd.Series, role: str, problem: str) -> None:
    if wrong.any():
        raise GlmactError(
            f"Line {wrong.idxmax()} of the file of {role} {problem}. It may be damaged or cut "
            "short: download it again."
        )


def _check_title(title: str, role: str) -> None:
    if other := re.search(_OTHER_KINDS, title):
        raise GlmactError(f"The file given as {role} holds {other[0]}. Give the file of {role}.")
    if "cohort" in title:
        raise GlmactError(f"The file of {role} is by year of birth. Use the period one.")
    if ("exposure" if role == "deaths" else "deaths") in title:
        raise GlmactError("The files are the wrong way round, or the same. Give deaths first.")


def read_hmd(deaths: Source, exposures: Source) -> pd.DataFrame:
    """Read a pair of the Human Mortality Database's files, by single age or in bands.

    Parameters
    ----------
    deaths, exposures : path or open file
        Such as ``Deaths_1x1.txt`` and ``Exposures_1x1.txt``, each of at most 20 MB.

    Returns
    -------
    DataFrame
        ``sex`` (female or male), ``year``, ``age``, ``deaths`` and central ``exposure``. A band has
        its first age, and ``open_age`` marks the open group, 110+, which a fit then reads as such.
        The files' totals are left out, so that no sum counts a life twice.
    """
    country, died = _read(deaths, "deaths")
    other, exposed = _read(exposures, "exposures")
    if country and other and country != other:
        raise GlmactError(f"The deaths are of {country} and the exposures of {other}. Match them.")
    both = died.merge(
        exposed, "outer", on=["year", "age"], suffixes=("", "_exposure"), indicator=True
    )
    if len(alone := both[both["_merge"] != "both"]):
        named = listing((f"{row.age} in {row.year}" for row in alone.itertuples()), 3)
        raise GlmactError(
            f"Only one of the files has age {named}. Use files of the same layout and date."
        )
    first, last = read_labels(both["age"].set_axis("of " + both["year"].astype(str)))
    cells = both[["year"]].assign(age=first.astype(np.int64))
    parts = [
        cells.assign(sex=sex, deaths=both[sex], exposure=both[f"{sex}_exposure"])
        for sex in ("female", "male")
    ]
    table = pd.concat(parts).assign(**{OPEN_AGE: np.tile(np.isinf(last), 2)})
    table = table[["sex", "year", "age", "deaths", "exposure", OPEN_AGE]]
    return table.sort_values(["sex", "year", "age"], ignore_index=True)
