"""A standard table, to graduate by reference to."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import numbers, per_row, refuse_rows, to_floats
from glmact.core.errors import GlmactError, listing
from glmact.core.types import Column, FloatArray
from glmact.graduation.experience import Experience

_COLUMN = "standard_rate_"


class Standard:
    """Rates looked up by age and any other keys, or read from a column of the data."""

    def __init__(self, spec: Column | Mapping[Any, float]) -> None:
        self._spec: Any = pd.Series(spec).rename_axis("age") if isinstance(spec, Mapping) else spec
        self._lookup: pd.Series | None = None
        #: The columns of the data that the rates are found from.
        self.columns: list[str] = []

    def attach(self, data: pd.DataFrame) -> pd.DataFrame:
        """Decide how the rates are found, and return the data with any column that that needs."""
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
        """Return the standard rate of each row."""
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
        bad = ~((rates > 0) & (rates < (1 if data.initial else np.inf)))
        bounds = "between 0 and 1" if data.initial else "positive"
        refuse_rows(table.index, bad, f"The standard rate is not {bounds}", "Correct it.")
        return rates
