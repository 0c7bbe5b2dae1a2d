"""A standard table, to graduate by reference to."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import numbers, per_row, refuse_rows, to_floats
from glmact.core.errors import GlmactError, listing
from glmact.core.types import Column, FloatArray
from glmact.graduation.experience import Experience

_COLUMN = "standard_rate_"


class Standard:
    """Rates looked up by age and any other keys, or read from a column of the data."""

    def __init__(self, spec: Column | Mapping[Any, float], rate: str | None = None) -> None:
        check_choice("standard_rate", rate, (None, "q", "mu"))
        #: Whether the table holds ``"q"`` or ``"mu"``; None if nothing tells.
        self.rate = rate or _named_rate(
            spec if isinstance(spec, str) else getattr(spec, "name", "")
        )
        self._highest = 0.0
        self._spec: Any = pd.Series(spec).rename_axis("age") if isinstance(spec, Mapping) else spec
        self._lookup: pd.Series | None = None
        #: The columns of the data that the rates are found from.
        self.columns: list[str] = []

    def attach(self, data: pd.DataFrame) -> pd.DataFrame:
        """Decide how the rates are found, and return the data with any column that that needs."""
        data = self._locate(data)
        rates = numbers(data, self.columns[0], "standard") if self._lookup is None else self._lookup
        rates = np.asarray(rates)
        if self.rate is None and np.nanmax(rates, initial=0) == 1:
            self.rate = "q"
        self._highest = float(rates[rates < 1].max(initial=0))
        return data

    def describe(self, data: Experience) -> str:
        """Say what the table is taken to hold."""
        graduated = "q" if data.initial else "mu"
        if self.rate is None:
            return f"taken to hold {graduated}; standard_rate= says otherwise"
        converted = f", converted to {graduated} at a constant force"
        return f"holds {self.rate}" + ("" if self.rate == graduated else converted)

    def _locate(self, data: pd.DataFrame) -> pd.DataFrame:
        spec = self._spec
        if isinstance(spec, str):
            self.columns = [spec]
            return data
        by_row = not isinstance(spec, pd.Series) or spec.index.equals(data.index)
        names = [] if not isinstance(spec, pd.Series) else list(spec.index.names)
        if names and all(name in data.columns or name == "age" for name in names):
            if not spec.index.is_unique:
                raise GlmactError(f"The standard table has several rates for one {listing(names)}.")
            self._lookup = pd.Series(to_floats(spec, "The standard table"), spec.index)
            self.columns = [name for name in names if name in data.columns]
            return data
        if not by_row:
            raise GlmactError(
                "The standard table's index must be named for the data's columns, as after "
                ".rename_axis('age'). Or give a column of the data."
            )
        self.columns = [_COLUMN]
        return data.assign(**{_COLUMN: per_row(data, spec, "standard").to_numpy()})

    def rates(self, table: pd.DataFrame, data: Experience) -> FloatArray:
        """Return each row's standard rate: q if the exposure is initial, and otherwise mu."""
        if self._lookup is None:
            rates = numbers(table, self.columns[0], "standard")
        else:
            names = [
                name if name in self.columns else data.age for name in self._lookup.index.names
            ]
            keys = table.set_index(names).index
            at = self._lookup.index.get_indexer(keys)
            if (at < 0).any():
                raise GlmactError(
                    f"The standard table has no rate for {listing(names)} "
                    f"{listing(keys[at < 0].unique())}. Extend it, or leave those ages out."
                )
            rates = self._lookup.to_numpy()[at]
        holds_q = self.rate == "q" or (self.rate is None and data.initial)
        bad = ~((rates > 0) & (rates <= 1 if holds_q else rates < np.inf))
        bounds = "above 0 and at most 1" if holds_q else "positive"
        refuse_rows(table.index, bad, f"The standard rate is not {bounds}", "Correct it.")
        force = rates
        if holds_q:
            # Where the table closes, all die evenly over the year, which is a central rate of 2.
            closing = max(2.0, -np.log1p(-self._highest))
            force = np.where(rates < 1, -np.log1p(-np.where(rates < 1, rates, 0.0)), closing)
        return np.asarray(-np.expm1(-force) if data.initial else force)


def _named_rate(name: object) -> str | None:
    """Return the rate that a name such as ``qx`` or ``standard_mu`` stands for."""
    words = set(re.split(r"[^a-z]+", str(name).lower()))
    is_q = bool(words & {"q", "qx"})
    is_mu = bool(words & {"mu", "mux", "mx", "force"})
    return None if is_q == is_mu else "q" if is_q else "mu"
