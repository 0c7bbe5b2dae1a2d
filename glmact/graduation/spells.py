"""Individual records, given by age or by date, as spells of time at risk."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmact.core.data import numbers, per_row, refuse_rows, rows
from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, counted, warn
from glmact.core.types import BoolArray, Column, FloatArray, IntArray
from glmact.graduation.ages import OLDEST

MAX_YEARS = 250


class Spells(NamedTuple):
    """The records that are ``inside`` a period, with their exact ages at its ends.

    ``ends_year`` says that a death at a whole age counts in the year of age that it ends.
    """

    inside: BoolArray
    first: FloatArray
    last: FloatArray
    dead: BoolArray
    ends_year: bool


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


def _check_issue(index: pd.Index, issued: FloatArray, entry: FloatArray) -> None:
    refuse_rows(
        index, ~(issued <= entry), "The issue is missing, or after the entry,", "Correct it."
    )


class AgedLives:
    """Records of exact ages."""

    def __init__(
        self,
        table: pd.DataFrame,
        entry: Column,
        exit: Column,
        dead: BoolArray,
        issue: Column | None,
    ) -> None:
        self.entry = _ages(table, entry, "entry")
        self.exit = _ages(table, exit, "exit")
        self.dead = dead
        _check_spells(table.index, self.entry, self.exit, dead)
        problem = f"The age at exit is above {OLDEST}"
        refuse_rows(table.index, self.exit > OLDEST, problem, "Correct it.")
        self._issued = self.entry if issue is None else _ages(table, issue, "issue")
        _check_issue(table.index, self._issued, self.entry)

    def periods(self, by_year: bool) -> list[tuple[int, float, float]]:
        return [(0, -np.inf, np.inf)]

    def spells(self, opens: float, closes: float, start: int | None, stop: int | None) -> Spells:
        """Return the time at risk from one duration to another."""
        begins = self._issued + (start or 0)
        ends = self._issued + (np.inf if stop is None else stop)
        is_instant = (self.entry == self.exit) & (self.entry == begins)
        inside = (self.entry < ends) & ((self.exit > begins) | is_instant)
        first = np.maximum(self.entry, begins)[inside]
        last = np.minimum(self.exit, ends)[inside]
        return Spells(inside, first, last, (self.dead & (self.exit <= ends))[inside], True)


class DatedLives:
    """Dates as days since 1970; a missing exit is infinite."""

    def __init__(
        self,
        table: pd.DataFrame,
        birth: Column,
        entry: Column,
        exit: Column,
        dead: BoolArray,
        issue: Column | None,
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
        self._born = born
        self._issued = self.entry
        if issue is not None:
            self._issued = days(per_row(table, issue, "issue"), "The date of issue")
            _check_issue(index, self._issued, self.entry)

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

    def spells(self, opens: float, closes: float, start: int | None, stop: int | None) -> Spells:
        """Return the time at risk in a period, from one policy anniversary to another."""
        everyone = np.ones(len(self.dead), bool)
        begins = np.full(len(self.dead), opens, dtype=float)
        ends = np.full(len(self.dead), closes, dtype=float)
        if start is not None:
            begins = np.maximum(begins, _anniversary(self._issued, start * everyone))
        if stop is not None:
            ends = np.minimum(ends, _anniversary(self._issued, stop * everyone))
        inside = (self.entry < ends) & (self.exit >= begins) & (begins < ends)
        first = self._age(np.maximum(self.entry, begins)[inside], inside)
        last = self._age(np.minimum(self.exit, ends)[inside], inside)
        return Spells(inside, first, last, (self.dead & (self.exit < ends))[inside], False)

    def _age(self, day: FloatArray, lives: BoolArray) -> FloatArray:
        born = self._born[lives]
        near = np.round((day - born) / 365.2425).astype(np.int64)
        age = near - (_anniversary(born, near) > day)
        since = _anniversary(born, age)
        return np.asarray(age + (day - since) / (_anniversary(born, age + 1) - since))


def _anniversary(days: FloatArray, years: IntArray) -> IntArray:
    """Return the same day so many years on, with 1 March for 29 February."""
    dates = days.astype(np.int64).astype("datetime64[D]")
    month = dates.astype("datetime64[M]")
    first = (month + (12 * years).astype("timedelta64[M]")).astype("datetime64[D]")
    return np.asarray((first + (dates - month)).astype(np.int64))
