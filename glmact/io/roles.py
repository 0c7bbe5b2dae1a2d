"""Which of a table's columns are a triangle's origin, development, amounts and exposure."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress

import pandas as pd

from glmact.core.errors import GlmactError, listing, suggestion, warn
from glmact.io.locate import TOTAL
from glmact.reserving.triangle.periods import read_periods

_UNIT = r"(?: ?(?:year|yr|period|quarter|qtr|month|date|lag|age)s?)?"
_NAMES = {
    "origin": rf"(?:origin|accident|acc|occurrence|underwriting|uw|cohort){_UNIT}|ay|uy|uwy|yoa"
    r"|(?:loss|policy|report) ?(?:year|period|quarter|month)|loss ?date|year of account"
    r"|(?:anfall|schaden)jahr|annee de survenance",
    "dev": rf"(?:development|dev|lag|delay|maturity|age){_UNIT}(?: in months)?|dy|months"
    r"|(?:abwicklungs|entwicklungs)jahr",
    "calendar": rf"(?:calendar|valuation|valued|evaluation|eval|as (?:of|at)){_UNIT}|cy"
    r"|(?:payment|transaction) ?(?:year|period|quarter|month|date)|kalenderjahr",
    "exposure": r"(?:(?:net|gross|earned|written) ?)*(?:premiums?|exposures?)|pramie",
}
_FALLBACK = {"origin": r"year|period|quarter|jahr|annee"}
_DERIVED = re.compile(r"latest(?: diagonal)?|ultimate|ult|reserve|ibnr")
_KINDS = {
    True: r"\b(?:cum|cumul\w*|kumul\w*|to date|itd)\b",
    False: r"\b(?:incr|increment\w*|inkrement\w*|non cumulative)\b",
}


def plain_name(name: object) -> str:
    """Return a name in lower-case words, without accents, punctuation or a bracketed remark."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", str(name)))
    text = "".join(char for char in text if not unicodedata.combining(char))
    return " ".join(re.sub(r"[\W_]+", " ", text).casefold().split())


def _has_role(name: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, plain_name(re.split(r"[(\[\\/]", name)[0])))


def stated_kind(text: str) -> bool | None:
    """Return whether some words say cumulative (True) or incremental (False), if they say one."""
    words = (
        plain_name(text)
        .replace("non cumulative", "incremental")
        .replace("not cumulative", "incremental")
    )
    said = [kind for kind, pattern in _KINDS.items() if re.search(pattern, words)]
    return said[0] if len(said) == 1 else None


def match_column(columns: Sequence[str], name: str, role: str) -> str:
    """Return the column that the user named, whatever its case and spacing."""
    alike = [c for c in columns if c == name] or [
        c for c in columns if plain_name(c) == plain_name(name)
    ]
    if len(alike) != 1:
        raise GlmactError(
            f"The file has no column {name!r} (given as {role}). {suggestion(name, columns)}"
        )
    return alike[0]


def respell(columns: Sequence[str], names: Collection[str]) -> dict[str, str]:
    """Map columns to the names that differ from them, and from no other, in case and spacing."""
    found = {}
    for name in sorted(set(names) - set(columns)):
        alike = [column for column in columns if plain_name(column) == plain_name(name) != ""]
        if len(alike) == 1 and alike[0] not in names:
            found[alike[0]] = name
    return found


def find_role(columns: Sequence[str], role: str) -> str | None:
    """Return the one column whose name says that it has a role."""
    for pattern in filter(None, (_NAMES[role], _FALLBACK.get(role))):
        found = [name for name in columns if _has_role(name, pattern)]
        if len(found) > 1 and role == "exposure":
            warn(
                f"No exposure is read, since {listing(map(repr, found))} could each be it. "
                "Give exposure= (--exposure)."
            )
            return None
        if len(found) > 1:
            raise GlmactError(
                f"{listing(map(repr, found))} could each be the {role}. Give {role}= (--{role})."
            )
        if found:
            return found[0]
    return None


def is_dated(labels: pd.Series) -> bool:
    """Whether labels are years, periods or dates, rather than lags."""
    with suppress(GlmactError):
        periods = read_periods(labels.dropna().drop_duplicates(), "label", dayfirst=None)
        return periods.kind in ("span", "date") or periods.years
    return False


def is_derived(name: str) -> bool:
    """Whether a wide table's column is a total or a result, and so no development period."""
    return bool(TOTAL.fullmatch(name) or _DERIVED.fullmatch(plain_name(name)))


def find_value(table: pd.DataFrame, rest: Sequence[str], cumulative: bool | None) -> str:
    """Return the column of amounts among those that have no other role."""

    def amounts(values: pd.Series) -> bool:
        if values.dtype == object:
            return any(isinstance(cell, int | float) and cell == cell for cell in values)
        return values.dtype.kind in "iuf" and bool(values.notna().any())

    found = [name for name in rest if name != "index" and amounts(table[name])]
    varying = [name for name in found if table[name].nunique() > 1]
    found = varying or found or (list(rest) if len(rest) == 1 else [])
    kinds = {name: stated_kind(name) for name in found}
    if len(found) > 1 and all(plain_name(n) in ("cumulative", "incremental") for n in found):
        found = [name for name in found if kinds[name] == (cumulative is not False)]
    elif len(found) > 1 and (
        exact := [n for n in found if plain_name(n) in ("value", "cumulative", "incremental")]
    ):
        found = exact
    if len(found) != 1:
        cause = f"{listing(map(repr, found))} could each be" if found else "No column holds"
        raise GlmactError(f"{cause} the amounts. Give value= (--value).")
    return found[0]
