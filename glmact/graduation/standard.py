"""A standard table, read at the ages and in the cells of an experience."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import numbers, per_row, refuse_rows, to_floats
from glmact.core.errors import GlmactError, listing, named
from glmact.core.types import Column, FloatArray, IntArray
from glmact.graduation.ages import AGE_BASES, read_labels
from glmact.graduation.experience import Experience
from glmact.graduation.infancy import mu_and_q
from glmact.graduation.values.given import CLOSING_FORCE
from glmact.graduation.values.table import Cells, MortalityTable

StandardSpec = Column | Mapping[Any, float] | MortalityTable
_COLUMN = "standard_rate_"
_RATES = {"q": "q", "mu": "mu over each year of age", "exact_mu": "mu at exact ages"}


def make_standard(
    spec: StandardSpec, rate: str | None, data: pd.DataFrame
) -> tuple["Standard", pd.DataFrame]:
    """Return the kind of standard that ``standard=`` is, and the data with any column it needs."""
    check_choice("standard_rate", rate, (None, *_RATES))
    if isinstance(spec, MortalityTable):
        if rate is not None:
            raise GlmactError("A life table knows what it holds. Leave standard_rate out.")
        return _TableStandard(spec, data), data
    if hasattr(spec, "to_table"):
        raise GlmactError("Give standard= a table: call its to_table().")
    rate = rate or _named_rate(spec if isinstance(spec, str) else getattr(spec, "name", ""))
    given: Any = pd.Series(spec).rename_axis("age") if isinstance(spec, Mapping) else spec
    if isinstance(given, pd.Series):
        if all(name in data.columns or name == "age" for name in given.index.names):
            return _Lookup(given, rate, data), data
        if not given.index.equals(data.index):
            raise GlmactError(
                "The standard table's index must be named for the data's columns, as after "
                ".rename_axis('age'). Or give a column of the data."
            )
    if rate == "exact_mu":
        raise GlmactError("For standard_rate='exact_mu', give the standard as a Series by age.")
    if not isinstance(given, str):
        data = data.assign(**{_COLUMN: per_row(data, given, "standard").to_numpy()})
        given = _COLUMN
    return _ByRow(given, rate, data), data


class Standard(ABC):
    """Rates for each row.

    Attributes
    ----------
    rate : str or None
        What the table holds; None if nothing tells.
    columns : list of str
        The columns of the data that the rates are found from, besides age.
    """

    rate: str | None
    columns: list[str]
    #: How far a life's exact age exceeds the table's label, as its year of age starts.
    _age_shift = 0.0

    @abstractmethod
    def _force(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        """Return each row's force of mortality; NaN where the table's rate is impossible."""

    def rates(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        """Return each row's standard rate: q if the exposure is initial, and otherwise mu."""
        with np.errstate(divide="ignore", invalid="ignore"):
            force = self._force(table, data)
        bounds = "above 0 and at most 1" if self._holds_q(data) else "positive"
        refuse_rows(table.index, ~(force > 0), f"The standard rate is not {bounds}", "Correct it.")
        mu, q = mu_and_q(force, data.infants(table), from_q=self._holds_q(data))
        return q if data.initial else mu

    def _holds_q(self, data: Experience) -> bool:
        return self.rate == "q" or (self.rate is None and data.initial)

    def _tell_rate(self, rates: FloatArray) -> None:
        """Take a table that ends at 1 for one of q, and choose the force that stands for that 1."""
        if self.rate is None and np.nanmax(rates, initial=0) == 1:
            self.rate = "q"
        self._closing = max(CLOSING_FORCE, -np.log1p(-rates[rates < 1].max(initial=0)))

    def _to_force(self, rates: FloatArray, data: Experience) -> FloatArray:
        if self._holds_q(data):
            rates = np.where(rates == 1, self._closing, -np.log1p(-rates))
        return np.where(rates > 0, rates, np.nan)

    def _exact_ages(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        """Return the table's ages that cover the same years of age as the rows."""
        shift = AGE_BASES[data.age_basis] + self._age_shift
        return numbers(table, data.age, "age") - shift

    def describe(self, data: Experience) -> str:
        """Say what the table is taken to hold."""
        graduated = "q" if data.initial else "mu"
        if self.rate is None:
            return f"taken to hold {graduated}; standard_rate= says otherwise"
        text = f"holds {_RATES[self.rate]}"
        if self.rate == "mu":
            text += "; if it is at exact ages, give standard_rate='exact_mu'"
        if (self.rate == "q") != data.initial:
            text += f"; converted to {graduated} at a constant force"
        return text

    def notes(self, data: Experience) -> list[str]:
        """Say how the table's ages were matched to the data's, if not label for label."""
        shift = AGE_BASES[data.age_basis] + (0.0 if self.rate == "exact_mu" else self._age_shift)
        if not shift:
            return []
        own = "by exact age" if self._age_shift <= 0 else "for lives older than its labels"
        return [
            f"The data are by age {data.age_basis} birthday and the standard is {own}, so the "
            f"data's age x is compared with the standard's x - {shift:g}. If they are on one "
            "basis already, give the standard as a column of the data."
        ]


class _ByRow(Standard):
    """A column of the data."""

    def __init__(self, name: str, rate: str | None, data: pd.DataFrame) -> None:
        self.rate = rate
        self.columns = [name]
        self._tell_rate(numbers(data, self.columns[0], "standard"))

    def _force(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        return self._to_force(numbers(table, self.columns[0], "standard"), data)

    def notes(self, data: Experience) -> list[str]:
        return []


class _Lookup(Standard):
    """A Series whose index is named for the data's columns."""

    def __init__(self, rates: pd.Series, rate: str | None, data: pd.DataFrame) -> None:
        names = list(rates.index.names)
        if not rates.index.is_unique:
            raise GlmactError(f"The standard table has several rates for one {listing(names)}.")
        self.rate = rate
        self.columns = [name for name in names if name in data.columns]
        self._keys = rates.index.to_frame(index=False)
        self._rates = to_floats(rates, "The standard table")
        self._tell_rate(self._rates)
        # The force at exact age x + 1/2 stands for the year of age from x.
        self._age_shift = -0.5 if rate == "exact_mu" else 0.0

    def _force(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        keys = self._keys.rename(columns={} if "age" in self.columns else {"age": data.age})
        others = [name for name in keys if name != data.age]
        group = np.zeros(len(keys), np.intp)
        wanted = np.zeros(len(table), np.intp)
        if others:
            group, groups = keys.set_index(others).index.factorize()
            labels = table.set_index(others).index
            wanted = groups.get_indexer(labels)
            if (wanted < 0).any():
                raise _no_rate(f"{listing(others)} {listing(labels[wanted < 0].unique())}")
        logs = np.log(self._to_force(self._rates, data))
        if data.age not in keys:
            return np.asarray(np.exp(logs[wanted]))
        ages = read_labels(keys[data.age])[0]
        at = self._exact_ages(table, data)
        gaps = np.diff(np.unique(ages))
        is_abridged = data.bands is not None and 2 * len(gaps[gaps > 1]) > len(gaps)
        if data.bands is not None and is_abridged:
            ages = data.bands.locate(ages)
            at = numbers(table, data.age, "age")
        found = np.empty(len(table))
        for code in np.unique(wanted):
            own = (group == code) & ~np.isnan(ages)
            rows = wanted == code
            found[rows] = _read_between(ages[own], logs[own], at[rows], is_abridged)
        return np.exp(found)


class _TableStandard(Standard):
    """A `MortalityTable`, with the data's year and duration if its rates depend on them."""

    def __init__(self, table: MortalityTable, data: pd.DataFrame) -> None:
        self.table = table
        self.rate = "mu"
        self._age_shift = table.age_shift
        by_name = {str(name).strip().lower(): name for name in data.columns}
        self._year = by_name.get("year") if table.by_year else None
        self._duration = by_name.get("duration") if table.is_select else None
        if table.by_year and self._year is None:
            raise GlmactError(f"The rates of {table.name} change by year. Add a column named year.")
        self.columns = [name for name in (self._year, self._duration) if name is not None]

    def _whole(self, table: pd.DataFrame, name: str | None) -> IntArray | None:
        if name is None:
            return None
        values = numbers(table, name, name)
        wrong = ~((values >= 0) & (values % 1 == 0))
        refuse_rows(table.index, wrong, f"{name} is not a whole number", "Count it from 0.")
        return values.astype(np.intp)

    def _force(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        at = self._exact_ages(table, data)
        own = self.table
        when = self._whole(table, self._year), self._whole(table, self._duration)
        # Within a year of the table's ends, its last two rates are carried on.
        is_edge = (at % 1 > 0) & (at > own.first_age - 1) & (at < own.last_age + 1)
        below = np.floor(at)
        below = np.where(is_edge, np.clip(below, own.first_age, own.last_age - 1), below)
        lower, upper = (
            own.force(Cells(ages.astype(np.intp), *when)) for ages in (below, below + is_edge)
        )
        return np.asarray(lower * (upper / lower) ** (at - below))

    def describe(self, data: Experience) -> str:
        text = self.table.name
        if self.table.is_select and self._duration is None:
            return f"{text}; ultimate rates, since the data have no column named duration"
        return f"{text}; duration 0 is the first year" if self.table.is_select else text


def _no_rate(cells: str) -> GlmactError:
    return GlmactError(
        f"The standard table has no rate for {cells}. Extend it, or leave those out."
    )


def _read_between(
    ages: FloatArray, logs: FloatArray, at: FloatArray, is_abridged: bool
) -> FloatArray:
    """Interpolate between neighbouring ages, and for under a year (or a band) beyond the ends."""
    order = np.argsort(ages)
    ages = ages[order]
    logs = logs[order]
    exact = pd.Index(ages).get_indexer(at)
    is_read = exact >= 0
    found = logs[exact] if len(logs) else np.zeros(len(at))
    if len(ages) > 1:
        below = np.clip(np.searchsorted(ages, at) - 1, 0, len(ages) - 2)
        gap = ages[below + 1] - ages[below]
        share = (at - ages[below]) / gap
        found = np.where(is_read, found, logs[below] + share * (logs[below + 1] - logs[below]))
        is_read |= (share > -1) & (share < 2) & (is_abridged | (gap <= 1))
    if not is_read.all():
        raise _no_rate(named("age", (f"{age:g}" for age in np.unique(at[~is_read]))))
    return np.asarray(found)


def _named_rate(name: object) -> str | None:
    """Return the rate that a name such as ``qx`` or ``standard_mu`` stands for."""
    words = set(re.split(r"[^a-z]+", str(name).lower()))
    is_q = bool(words & {"q", "qx"})
    is_mu = bool(words & {"mu", "mux", "mx", "force"})
    return None if is_q == is_mu else "q" if is_q else "mu"
