"""Deaths and exposure by age from the records of individual lives."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count
from glmact.core.data import as_frame, column, numbers, refuse_rows
from glmact.core.errors import GlmactError, listing, warn
from glmact.core.progress import track
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.graduation.experience import AGE_BASES, OLDEST
from glmact.graduation.meanings import AMOUNT_DEATHS, AMOUNT_EXPOSURE, AMOUNT_SQUARES, EXACT_AGE
from glmact.graduation.spells import AgedLives, DatedLives, Spells

MAX_CELLS = 20_000_000
MAX_SELECT_PERIOD = 50
_AGES = OLDEST + 3
_FIGURES = [
    "deaths",
    "exposure",
    "initial_exposure",
    AMOUNT_DEATHS,
    AMOUNT_EXPOSURE,
    AMOUNT_SQUARES,
]


def exposure_by_age(
    data: Data,
    *,
    entry: Column,
    exit: Column,
    died: Column,
    birth: Column | None = None,
    by: str | Sequence[str] = (),
    by_year: bool = False,
    start: object = None,
    end: object = None,
    age_basis: str = "last",
    dayfirst: bool | None = None,
    amount: Column | None = None,
    select_period: int | None = None,
    issue: Column | None = None,
) -> pd.DataFrame:
    """Split each life's time at risk between its years of age, and count the deaths.

    Time runs from the start of the day of entry to the start of the day of exit, and each year
    from one birthday to the next counts as 1. Those born on 29 February have their birthday on
    1 March in other years. A death counts at the age and year of its date; given as an exact whole
    age, it counts in the year of age that it ends.

    Parameters
    ----------
    data : DataFrame
        A row for each life or spell.
    entry, exit : str or array
        Exact ages, or dates if ``birth`` is given. A life still at risk at ``end`` needs no exit.
    died : str or array
        True or 1 if the exit was by death.
    birth : str or array, optional
        Dates of birth.
    by : str or list of str
        Columns to keep apart, such as sex.
    by_year : bool
        Split by calendar year too, in a column ``year``.
    start, end : date, optional
        The first and last days of the investigation.
    age_basis : {"last", "nearest", "next"}
    dayfirst : bool, optional
        How to read a date such as 01/02/2020.
    amount : str or array, optional
        Pensions or sums assured, for a study by amounts.
    select_period : int, optional
        Split by whole years in force too, in a column ``duration``. It counts from 0, and this
        value holds all the later years.
    issue : str or array, optional
        The age or date from which duration runs, if that is before the entry.

    Returns
    -------
    DataFrame
        Any groups, ``age``, ``deaths``, the central ``exposure``, and ``initial_exposure``, in
        which a death is exposed to the end of its year of age. With ``amount``, there are also
        ``amount_deaths`` and ``amount_exposure``, to be fitted as deaths and exposure are, and
        ``amount_squared_exposure``, from which the fit takes their variance. The ``attrs``, and a
        column ``from_exact_age`` if it is not the last birthday, carry the age basis into a fit.

    Examples
    --------
    >>> import glmact as ga
    >>> lives = {"entry": [60.5, 61.0], "exit": [62.0, 61.25], "died": [False, True]}
    >>> ga.exposure_by_age(lives, entry="entry", exit="exit", died="died")
       age  deaths  exposure  initial_exposure
    0   60       0      0.50               0.5
    1   61       1      1.25               2.0
    """
    check_choice("age_basis", age_basis, AGE_BASES)
    table = as_frame(data)
    names = [by] if isinstance(by, str) else list(by)
    index = table.index
    shift = AGE_BASES[age_basis]
    if not len(table):
        raise GlmactError("There are no records.")
    flags = numbers(table, died, "died")
    refuse_rows(index, ~np.isin(flags, (0, 1)), "died is not 0, 1, True or False", "Correct it.")
    dead = flags == 1
    split = ["year"] if by_year else []
    if select_period is not None:
        split.append("duration")
    elif issue is not None:
        raise GlmactError("issue is for a study by duration. Give select_period= as well.")
    labels, group = _groups(table, names, ["age", *_FIGURES, *split])
    amounts = None if amount is None else _amounts(table, amount)
    lives: AgedLives | DatedLives
    if birth is not None:
        lives = DatedLives(table, birth, entry, exit, dead, issue, (start, end), dayfirst)
    elif by_year or start is not None or end is not None:
        raise GlmactError("by_year, start and end need dates. Give birth= as well.")
    else:
        lives = AgedLives(table, entry, exit, dead, issue)
    parts = []
    pieces = list(product(lives.periods(by_year), _durations(select_period)))
    for (year, opens, closes), durations in track(pieces, "Counting exposure"):
        part = _tally(labels, group, lives.spells(opens, closes, *durations), shift, amounts)
        places = {"year": year, "duration": durations[0]}
        parts.append(part.assign(**{name: places[name] for name in split}))
    keys = [*names, *split, "age"]
    found = pd.concat(parts).sort_values(keys, ignore_index=True)
    found = found[[*keys, *(name for name in _FIGURES if name in found)]]
    if found.empty:
        raise GlmactError("No life is at risk. Check the entries and exits, and start and end.")
    if (unexposed := found["exposure"] == 0).any():
        warn(
            f"There are deaths but no exposure at age {listing(found['age'][unexposed].unique())}: "
            "they fell on a day of entry, a birthday or 1 January. Merge or remove those cells."
        )
    if shift:
        found = found.assign(**{EXACT_AGE: found["age"] - shift})
    found.attrs["age_basis"] = age_basis
    return found


def _groups(
    table: pd.DataFrame, names: list[str], reserved: list[str]
) -> tuple[pd.DataFrame, IntArray]:
    """Return each group's labels, and each row's group."""
    if not names:
        return pd.DataFrame(index=[0]), np.zeros(len(table), np.intp)
    keys = pd.DataFrame({name: column(table, name, "by").array for name in names})
    for name in names:
        if name in reserved or names.count(name) > 1:
            raise GlmactError(f"by cannot hold {name!r}: the result has such a column already.")
        refuse_rows(table.index, keys[name].isna().to_numpy(), f"{name} is missing", "Fill it in.")
    codes = keys.groupby(names, observed=True).ngroup().to_numpy()
    if (codes.max() + 1) * _AGES > MAX_CELLS:
        raise GlmactError(
            f"by makes {codes.max() + 1:,} groups; the limit is {MAX_CELLS // _AGES:,}. Band it."
        )
    return keys.iloc[np.unique(codes, return_index=True)[1]], codes


def _amounts(table: pd.DataFrame, amount: Column) -> FloatArray:
    amounts = numbers(table, amount, "amount")
    refuse_rows(table.index, ~(amounts >= 0), "The amount is missing or negative", "Correct it.")
    return amounts


def _durations(select_period: int | None) -> list[tuple[int | None, int | None]]:
    """Return the policy anniversaries at which each duration starts and stops."""
    if select_period is None:
        return [(None, None)]
    last = check_count("select_period", select_period, 1, MAX_SELECT_PERIOD)
    return [(start, start + 1 if start < last else None) for start in range(last + 1)]


def _tally(
    labels: pd.DataFrame, group: IntArray, spells: Spells, shift: float, amounts: FloatArray | None
) -> pd.DataFrame:
    """Sum the part years at each end of a spell, and count the whole years between them."""
    size = len(labels) * _AGES
    first = spells.first + shift
    last = spells.last + shift
    base = group[spells.inside] * _AGES
    low = base + np.floor(first).astype(np.intp)
    high = base + np.floor(last).astype(np.intp)
    spans = high > low

    def exposed(weight: FloatArray) -> FloatArray:
        changes = np.bincount(low + 1, weight * spans, size) - np.bincount(
            high, weight * spans, size
        )
        whole = np.maximum(changes.reshape(-1, _AGES).cumsum(axis=1).ravel(), 0)
        opening = np.bincount(low, weight * np.where(spans, 1 - first % 1, last - first), size)
        return np.asarray(
            whole + opening + np.bincount(high, weight * spans * (last % 1), size), float
        )

    death_age = np.where(spells.ends_year & (last > first), np.ceil(last) - 1, np.floor(last))
    at = (base + death_age.astype(np.intp))[spells.dead]
    figures: dict[str, Any] = {
        "deaths": np.bincount(at, minlength=size),
        "exposure": exposed(np.ones(len(base))),
    }
    unlived = np.bincount(at, (death_age + 1 - last)[spells.dead], size)
    figures["initial_exposure"] = figures["exposure"] + unlived
    if amounts is not None:
        amounts = amounts[spells.inside]
        figures[AMOUNT_DEATHS] = np.bincount(at, amounts[spells.dead], size)
        # Rounding in the running sums must not leave exposure where no life with an amount is.
        is_held = exposed(1.0 * (amounts > 0)) > 0
        figures[AMOUNT_EXPOSURE] = exposed(amounts) * is_held
        figures[AMOUNT_SQUARES] = exposed(amounts**2) * is_held
    kept = np.flatnonzero((figures["exposure"] > 0) | (figures["deaths"] > 0))
    cells = labels.iloc[kept // _AGES].assign(age=kept % _AGES)
    return cells.assign(**{name: values[kept] for name, values in figures.items()})
