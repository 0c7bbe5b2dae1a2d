"""Pricing a batch of policies, in which an odd one is flagged and stops nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import rows
from glmact.core.errors import GlmactError, listing, suggestion
from glmact.core.types import BoolArray, FloatArray
from glmact.pricing.rating.axes import Status
from glmact.pricing.rating.readings import Readings
from glmact.pricing.rating.table import RateTable

#: What each rule does with a policy for which a table has no relativity.
RULES = {
    "refer": "not priced",
    "error": "refused",
    "base": "rated as the base level",
    "average": "given the table's average relativity",
    "highest": "given the table's highest relativity",
    "nearest": "rated at the nearest end",
}
CASES = ("unseen", "missing", "outside")
_CASE_OF = {Status.UNSEEN: "unseen", Status.MISSING: "missing", Status.OUTSIDE: "outside"}
_FAULTS = {
    "unseen": "is not in the plan",
    "missing": "is not a number",
    "outside": "is outside the plan's range",
}


def choices_for(case: str) -> list[str]:
    """Return the rules that one of the `CASES` may have."""
    return [rule for rule in RULES if rule != "nearest" or case == "outside"]


@dataclass(frozen=True)
class Rule:
    """What is done in one of the `CASES`: ``default``, or something else for some columns."""

    default: str = "refer"
    by_column: Mapping[str, str] = field(default_factory=dict)

    def of(self, columns: Sequence[str]) -> str:
        """Return the rule for a fault in some columns."""
        return next((self.by_column[c] for c in columns if c in self.by_column), self.default)

    def updated(self, case: str, given: str | Mapping[str, str], known: Sequence[str]) -> "Rule":
        """Return the rule after a user's choice, for all columns or by column."""
        choices = choices_for(case)
        if not isinstance(given, Mapping):
            check_choice(case, given, choices)
            return Rule(given)
        for name, rule in given.items():
            if name not in known:
                raise GlmactError(f"The plan reads no column {name!r}. {suggestion(name, known)}")
            check_choice(case, rule, choices)
        return Rule(self.default, {**self.by_column, **given})

    def __str__(self) -> str:
        others = (f"; for {name}, {RULES[rule]}" for name, rule in self.by_column.items())
        return f"flagged and {RULES[self.default]}{''.join(others)}"


@dataclass(frozen=True, eq=False)
class Tie:
    """A relation between columns that held in every fitted row, so that one of them was aliased.

    A policy keeps it if the logs of its values in ``tables`` sum to ``total``, within ``slack``.
    """

    tables: tuple[RateTable, ...]
    total: float
    slack: float

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for table in self.tables for name in table.columns))

    def is_broken(self, readings: Readings) -> BoolArray:
        """Mark the policies that break it, leaving any other fault to the tables of the plan."""
        with np.errstate(all="ignore"):
            logs = np.log([table.look_up(readings) for table in self.tables])
            sizes = np.maximum(np.abs(logs).max(axis=0), 1)
            return np.asarray(np.abs(logs.sum(axis=0) - self.total) > self.slack * sizes)


@dataclass(frozen=True)
class _Flag:
    """Something to say of a policy: its values in ``columns``, their fault, and what was done."""

    columns: tuple[str, ...]
    fault: str
    outcome: str
    is_odd: bool = True


class Batch:
    """Policies being priced: their relativities, and the flags that they have earned."""

    def __init__(self, frame: pd.DataFrame, rules: Mapping[str, Rule]) -> None:
        self.readings = Readings(frame)
        self._rules = rules
        self._flags: dict[_Flag, BoolArray] = {}

    def _raise(self, flag: _Flag, where: BoolArray) -> None:
        if where.any():
            self._flags[flag] = where | self._flags.get(flag, False)

    def _rule(self, case: str, columns: tuple[str, ...], where: BoolArray) -> str:
        """Flag the policies of one case, and return the rule for them."""
        rule = self._rules[case].of(columns)
        flag = _Flag(columns, _FAULTS[case], RULES[rule])
        if rule == "error":
            raise GlmactError(
                f"{self._describe(flag, where)}. Correct the data, or set another rule for "
                f"{case} values, such as 'refer'."
            )
        self._raise(flag, where)
        return rule

    def relativities(self, table: RateTable) -> FloatArray:
        """Return each policy's relativity in one table, after the rules."""
        locations = table.locate(self.readings)
        values = table.read(locations)
        if values.min(initial=1.0) > 0 and not any(found.status.any() for found in locations):
            return values
        faults = []
        for axis, found in zip(table.axes, locations, strict=True):
            is_new = found.status == Status.COLLECTIVE
            self._raise(_Flag(axis.reads, "is new", "given the collective", False), is_new)
            is_beyond = found.status == Status.BEYOND
            beyond = _Flag(
                axis.reads, "is beyond the fitted data", "rated as its curve goes on", False
            )
            self._raise(beyond, is_beyond)
            faults += [(case, axis.reads, found.status == s) for s, case in _CASE_OF.items()]
        is_placed = ~np.any([where for _, _, where in faults], axis=0)
        faults.append(("unseen", table.columns, is_placed & np.isnan(values)))
        is_referred = np.zeros(len(values), dtype=bool)
        for case, columns, where in faults:
            rule = self._rule(case, columns, where) if where.any() else "nearest"
            if rule == "refer":
                is_referred |= where
            elif rule != "nearest":
                values[where] = table.stand_in(rule)
        values[is_referred] = np.nan
        self._raise(_Flag(table.columns, "has a relativity of zero", "free of charge"), values == 0)
        return values

    def apply_tie(self, tie: Tie, rates: FloatArray) -> None:
        """Treat as unseen the policies that break a relation which all the fitted ones kept."""
        where = tie.is_broken(self.readings)
        if where.any() and self._rule("unseen", tie.columns, where) == "refer":
            rates[where] = np.nan

    def refer(self, fault: str, where: BoolArray) -> None:
        """Flag policies that no rule can price."""
        self._raise(_Flag((), fault, RULES["refer"]), where)

    def _statements(self, flag: _Flag, where: BoolArray) -> list[str]:
        """Word a flag for each of some policies."""
        if not flag.columns:
            return [flag.fault] * int(where.sum())
        columns = [self.readings.raw(name)[where].tolist() for name in flag.columns]
        texts = []
        for values in zip(*columns, strict=True):
            pairs = list(zip(flag.columns, values, strict=True))
            absent = [name for name, value in pairs if pd.isna(value)]
            if absent and flag.fault == _FAULTS["missing"]:
                texts.append(f"{' and '.join(absent)} is missing")
            else:
                shown = " with ".join(f"{name} = {value!r}" for name, value in pairs)
                texts.append(f"{shown} {flag.fault}")
        return texts

    def _describe(self, flag: _Flag, where: BoolArray) -> str:
        statements = dict.fromkeys(self._statements(flag, where))
        return f"{listing(statements, 3)} ({rows(self.readings.frame.index, where)})"

    @property
    def is_odd(self) -> BoolArray:
        """The policies to which a rule was applied, that could not be priced, or that are free."""
        found = [where for flag, where in self._flags.items() if flag.is_odd]
        return np.asarray(np.any([np.zeros(len(self.readings), dtype=bool), *found], axis=0))

    def flags(self) -> list[str]:
        """Return the text of each policy's flags, which for most is empty."""
        texts = [""] * len(self.readings)
        for flag, where in self._flags.items():
            places = np.flatnonzero(where).tolist()
            for at, statement in zip(places, self._statements(flag, where), strict=True):
                text = f"{statement}: {flag.outcome}"
                texts[at] = f"{texts[at]}; {text}" if texts[at] else text
        return texts

    def account(self) -> str:
        """Say, kind by kind, what was odd and what was done."""
        odd = [(flag, where) for flag, where in self._flags.items() if flag.is_odd]
        return " ".join(f"{self._describe(flag, where)}: {flag.outcome}." for flag, where in odd)
