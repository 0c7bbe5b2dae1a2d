"""Deaths and exposure by age from the records of individual lives."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import as_frame, column, numbers, per_row, refuse_rows, rows
from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, counted, listing, warn
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.graduation.experience import AGE_BASES, OLDEST

MAX_CELLS = 20_000_000
MAX_YEARS = 250
_AGES = OLDEST + 3
_FIGURES = ["deaths", "exposure", "initial_exposure"]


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

    Returns
    -------
    DataFrame
        Any groups, ``age``, ``deaths``, the central ``exposure``, and ``initial_exposure``, in
        which a death is exposed to the end of its year of age. Its ``attrs`` carry the age basis
        into a fit.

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
    labels, group = _groups(table, names, ["age", *_FIGURES, *["year"] * by_year])
    if birth is None:
        if by_year or start is not None or end is not None:
            raise GlmactError("by_year, start and end need dates. Give birth= as well.")
        first = _ages(table, entry, "entry")
        last = _ages(table, exit, "exit")
        _check_spells(index, first, last, dead)
        refuse_rows(index, last > OLDEST, f"The age at exit is above {OLDEST}", "Correct it.")
        first = first + shift
        last = last + shift
        at = np.where(last > first, np.ceil(last) - 1, np.floor(last))
        parts = [_tally(labels, group, first, last, dead, at)]
    else:
        lives = _DatedLives(table, birth, entry, exit, dead, (start, end), dayfirst)
        parts = []
        for year, opens, closes in lives.periods(by_year):
            inside, first, last, counts = lives.between(opens, closes)
            last = last + shift
            part = _tally(labels, group[inside], first + shift, last, counts, np.floor(last))
            parts.append(part.assign(year=year) if by_year else part)
    keys = [*names, *["year"] * by_year, "age"]
    found = pd.concat(parts)[[*keys, *_FIGURES]].sort_values(keys, ignore_index=True)
    if found.empty:
        raise GlmactError("No life is at risk. Check the entries and exits, and start and end.")
    if (unexposed := found["exposure"] == 0).any():
        warn(
            f"There are deaths but no exposure at age {listing(found['age'][unexposed].unique())}: "
            "they fell on a day of entry, a birthday or 1 January. Merge or remove those cells."
        )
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


def _ages(table: pd.DataFrame, spec: Column, role: str) -> FloatArray:
    if is_date(per_row(table, spec, role).iloc[0]):
        raise GlmactError(f"{role} holds dates. Give the dates of birth too, as birth=.")
    ages = numbers(table, spec, role)
    refuse_rows(
        table.index, ~(ages >= 0), f"The age at {role} is missing or negative", "Correct it."
    )
    return ages


def _check_spells(index: pd.Index, first: FloatArray, last: FloatArray, dead: BoolArray) -> None:
    refuse_rows(index, last < first, "The exit comes before the entry", "Correct or remove it.")
    if (instant := dead & (last == first)).any():
        warn(
            f"{counted(int(instant.sum()), 'death')} at the moment of entry counted, with no "
            f"exposure ({rows(index, instant)})."
        )


def _tally(
    labels: pd.DataFrame,
    group: IntArray,
    first: FloatArray,
    last: FloatArray,
    dead: BoolArray,
    death_age: FloatArray,
) -> pd.DataFrame:
    """Sum the part years at each end of a spell, and count the whole years between them."""
    size = len(labels) * _AGES
    base = group * _AGES
    low = base + np.floor(first).astype(np.intp)
    high = base + np.floor(last).astype(np.intp)
    spans = high > low
    whole = np.bincount(low[spans] + 1, minlength=size) - np.bincount(high[spans], minlength=size)
    exposure = np.cumsum(whole) + np.bincount(
        low, np.where(spans, 1 - first % 1, last - first), size
    )
    exposure = exposure + np.bincount(high[spans], last[spans] % 1, size)
    at = (base + death_age.astype(np.intp))[dead]
    deaths = np.bincount(at, minlength=size)
    initial = exposure + np.bincount(at, (death_age + 1 - last)[dead], size)
    kept = np.flatnonzero((exposure > 0) | (deaths > 0))
    figures = zip(_FIGURES, (deaths, exposure.astype(float), initial.astype(float)), strict=True)
    cells = labels.iloc[kept // _AGES].assign(age=kept % _AGES)
    return cells.assign(**{name: values[kept] for name, values in figures})


class _DatedLives:
    """Dates as days since 1970; a missing exit is infinite."""

    def __init__(
        self,
        table: pd.DataFrame,
        birth: Column,
        entry: Column,
        exit: Column,
        dead: BoolArray,
        window: tuple[object, object],
        dayfirst: bool | None,
    ) -> None:
        def days(values: pd.Series, what: str) -> FloatArray:
            dates = to_dates(values, what, dayfirst).to_numpy().astype("datetime64[D]")
            return np.where(np.isnat(dates), np.inf, dates.astype(np.int64))

        index = table.index
        self.dead = dead
        born, self.entry, self.exit = (
            days(per_row(table, spec, role), f"The date of {role}")
            for role, spec in (("birth", birth), ("entry", entry), ("exit", exit))
        )
        self.opens, self.closes = (
            unbounded if day is None else float(days(pd.Series([day]), name)[0]) + past
            for day, name, unbounded, past in zip(
                window, ("start", "end"), (-np.inf, np.inf), (0, 1), strict=True
            )
        )
        if self.closes <= self.opens:
            raise GlmactError("The investigation's end comes before its start.")
        missing = np.isinf(born) | np.isinf(self.entry)
        refuse_rows(index, missing, "The date of birth or entry is missing", "Fill it in.")
        endless = np.isinf(self.exit) & (dead | np.isinf(self.closes))
        advice = "A death needs its date; for lives still at risk, give end=."
        refuse_rows(index, endless, "The date of exit is missing", advice)
        advice = "Correct it; a year of two digits is read as 1969 to 2068."
        refuse_rows(index, self.entry < born, "The entry comes before the birth", advice)
        _check_spells(index, self.entry, self.exit, dead)
        old = np.minimum(self.exit, self.closes) - born > OLDEST * 365.25
        refuse_rows(index, old, f"The age at exit is above {OLDEST}", "Correct it.")
        dates = born.astype(np.int64).astype("datetime64[D]")
        self._born = born
        self._month = dates.astype("datetime64[M]")
        self._day = (dates - self._month).astype(np.int64)

    def periods(self, by_year: bool) -> list[tuple[int, float, float]]:
        """Return each year with its first day and the day after its last; or the whole window."""
        if not by_year:
            return [(0, self.opens, self.closes)]
        ends = max(self.entry.min(), self.opens), min(self.exit.max(), self.closes - 1)
        first, last = (
            np.array(ends).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]")
        ).astype(np.int64)
        years = np.arange(first, max(first, last) + 2).astype("datetime64[Y]")
        if len(years) > MAX_YEARS + 1:
            raise GlmactError(f"The records span over {MAX_YEARS} years. Give start= and end=.")
        days = np.clip(years.astype("datetime64[D]").astype(np.int64), self.opens, self.closes)
        return list(zip((years.astype(np.int64) + 1970).tolist(), days, days[1:], strict=False))

    def between(
        self, opens: float, closes: float
    ) -> tuple[BoolArray, FloatArray, FloatArray, BoolArray]:
        """Return the lives at risk in a period, their ages at each end, and who died in it."""
        inside = (self.entry < closes) & (self.exit >= opens)
        first = self._age(np.maximum(self.entry[inside], opens), inside)
        last = self._age(np.minimum(self.exit[inside], closes), inside)
        return inside, first, last, (self.dead & (self.exit < closes))[inside]

    def _age(self, day: FloatArray, lives: BoolArray) -> FloatArray:
        month = self._month[lives]
        offset = self._day[lives]

        def birthday(age: IntArray) -> IntArray:
            first = (month + (12 * age).astype("timedelta64[M]")).astype("datetime64[D]")
            return np.asarray(first.astype(np.int64) + offset)

        near = np.round((day - self._born[lives]) / 365.2425).astype(np.int64)
        age = near - (birthday(near) > day)
        since = birthday(age)
        return np.asarray(age + (day - since) / (birthday(age + 1) - since))
