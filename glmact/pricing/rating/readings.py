"""The columns of a batch of policies, read as levels or as numbers, with no row refused."""

import datetime
import re
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glmact.core.data import column
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray

#: A level as a plan keeps it; None stands for a missing value.
Key: TypeAlias = str | int | float | bool | None

_PLAIN_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
#: Such as 1.234, which in much of the world is more than a thousand.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")


def level_key(value: Any) -> Key:
    """Return a level as text, a number or a truth value, which is all that a file can hold."""
    if np.ndim(value) == 0 and pd.isna(value):
        return None
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value).isoformat()).removesuffix("T00:00:00")
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return str(value)


def spelling(key: Key) -> Key:
    """Return the form in which 7 and "7", or True and "TRUE", are one level.

    A file's column is read as numbers or as text according to what else the batch holds.
    """
    if isinstance(key, bool) or (isinstance(key, str) and key.lower() in ("true", "false")):
        return str(key).lower()
    if isinstance(key, int) or (isinstance(key, float) and key.is_integer()):
        return str(int(key))
    return key


def _as_number(value: object) -> float:
    if isinstance(value, str):
        text = value.strip()
        is_clear = _PLAIN_NUMBER.fullmatch(text) and not _AMBIGUOUS_NUMBER.fullmatch(text)
        return float(text) if is_clear else np.nan
    if isinstance(value, int | float | Decimal | np.number | np.bool_):
        return float(value) if abs(value) < 1e308 else np.nan  # type: ignore[operator]
    return np.nan


def read_numbers(values: pd.Series) -> FloatArray:
    """Return a column as floats, with NaN for whatever is not clearly a finite number."""
    if values.dtype.kind in "biuf":
        floats = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, found = _factorize(values)
        floats = np.array([*map(_as_number, found), np.nan])[codes]
    return np.where(np.isfinite(floats), floats, np.nan)


def _factorize(values: pd.Series) -> tuple[IntArray, list[Any]]:
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise GlmactError(f"{values.name} holds lists or tables. Give one value a row.") from None
    return codes, found.tolist()


class Readings:
    """A table of policies, each column of which is read once however many tables use it."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._levels: dict[str, tuple[IntArray, list[Key]]] = {}
        self._numbers: dict[str, tuple[IntArray, FloatArray]] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def raw(self, name: str) -> pd.Series:
        """Return a column as it was given."""
        return column(self.frame, name, "a rating variable of the plan")

    def levels(self, name: str) -> tuple[IntArray, list[Key]]:
        """Return each row's position among the column's distinct values; the last is None."""
        if name not in self._levels:
            codes, found = _factorize(self.raw(name))
            codes = np.where(codes < 0, len(found), codes)
            self._levels[name] = codes, [*map(level_key, found), None]
        return self._levels[name]

    def numbers(self, name: str) -> tuple[IntArray, FloatArray]:
        """Return each row's position among the column's distinct numbers, NaN included."""
        if name not in self._numbers:
            values = self.raw(name)
            if values.dtype.kind == "i":
                codes, found = pd.factorize(values.to_numpy())
            else:
                codes, found = pd.factorize(read_numbers(values), use_na_sentinel=False)
            self._numbers[name] = codes, found.astype(float)
        return self._numbers[name]
