"""User tables to plain columns, whatever library or dtype they come in."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types as dtypes

from glmact.core.errors import GlmactError, listing, named, suggestion
from glmact.core.types import BoolArray, Column, Data, FloatArray


def as_frame(data: Data) -> pd.DataFrame:
    """Return a pandas frame, a Polars frame or a mapping of columns as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        # Column by column, since to_pandas() needs pyarrow.
        return pd.DataFrame({item.name: _from_polars(item) for item in data.get_columns()})
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([dict(data)] if scalars else dict(data))
        except ValueError as error:
            raise GlmactError(f"The columns do not make a table: {error}.") from None
    raise GlmactError(
        f"The data must be a DataFrame or a dict of columns, not {type(data).__name__}."
    )


def _from_polars(series: Data) -> object:
    levels = getattr(series.dtype, "categories", None)
    if type(series.dtype).__name__ == "Enum" and levels is not None:
        return pd.Categorical(series.to_list(), categories=levels.to_list())
    return series.to_numpy()


def column(frame: pd.DataFrame, name: Hashable, role: str = "column") -> pd.Series:
    """Return one column, with nullable and Arrow numbers as numpy numbers."""
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise GlmactError(
            f"The data have no column {name!r} (given as {role}). {suggestion(name, frame.columns)}"
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise GlmactError(f"The data have {values.shape[1]} columns named {name!r}. Rename them.")
    return plain(values)


def plain(values: pd.Series) -> pd.Series:
    """Return a Series whose numbers, if it holds numbers, are 64-bit numpy ones."""
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "if" and dtype.itemsize == 8:
        return values
    if dtypes.is_bool_dtype(dtype) and not isinstance(dtype, pd.CategoricalDtype):
        return values if values.hasnans else values.astype(bool)
    if dtypes.is_integer_dtype(dtype) and not values.hasnans:
        # Narrow and unsigned integers would wrap round silently in I(age**2) or a difference.
        return values.astype(np.int64)
    held = dtypes.infer_dtype(values) if dtypes.is_object_dtype(dtype) else ""
    if held == "integer" and not values.hasnans:
        return values.astype(np.int64)
    numbers = held in ("integer", "floating", "mixed-integer-float", "decimal")
    if numbers or dtypes.is_numeric_dtype(dtype):
        floats = values.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(floats, index=values.index, name=values.name)
    return values


def per_row(frame: pd.DataFrame, spec: Column, role: str) -> pd.Series:
    """Return a column given by name, as one value a row, or as one value for all rows."""
    if isinstance(spec, str):
        return column(frame, spec, role)
    if isinstance(spec, pd.Series) and not spec.index.equals(frame.index):
        unique = spec.index.is_unique and frame.index.is_unique
        if not (unique and frame.index.isin(spec.index).all()):
            raise GlmactError(
                f"The index of {role} does not match that of the data. Pass a column name, "
                "or an array (.to_numpy()) to match by position."
            )
        spec = spec.reindex(frame.index)
    values = spec.array if isinstance(spec, pd.Series) else np.asarray(spec)
    if values.ndim == 0:
        values = np.full(len(frame), values)
    if values.shape != (len(frame),):
        raise GlmactError(
            f"{role} has shape {values.shape}, but the data have {len(frame):,} rows. "
            "Give one value a row, or a column name."
        )
    return plain(pd.Series(values, index=frame.index))


def numbers(frame: pd.DataFrame, spec: Column, role: str) -> FloatArray:
    """Return `per_row` values as floats: NaN where missing; text and infinities are refused."""
    what = f"Column {spec!r} ({role})" if isinstance(spec, str) else f"The {role} argument"
    return to_floats(per_row(frame, spec, role), what)


def to_floats(values: pd.Series, what: str) -> FloatArray:
    """Return a Series as floats, naming the rows of any text or infinity."""
    if values.dtype.kind in "mM":
        raise GlmactError(f"{what} holds dates or durations, where numbers are needed.")
    if not dtypes.is_numeric_dtype(values.dtype):
        values = values.astype(object)
        # Text is never parsed here: "1.234" may be a thousand times what it seems.
        text = np.array([isinstance(value, str) for value in values], dtype=bool)
        parsed = pd.to_numeric(values, errors="coerce")
        wrong = (parsed.isna() & values.notna()).to_numpy()
        bad = wrong if wrong.any() else text
        if bad.any():
            advice = "Correct it." if wrong.any() else "Convert it, or use read_table."
            raise GlmactError(
                f"{what} holds text where numbers are needed, in {rows(values.index, bad)}: "
                f"{listing(map(repr, values[bad]), 3)}. {advice}"
            )
        values = parsed
    floats: FloatArray = values.to_numpy(dtype=float, na_value=np.nan)
    refuse_rows(values.index, np.isinf(floats), f"{what} is infinite", "Correct or remove it.")
    return floats


def rows(index: pd.Index, where: BoolArray) -> str:
    """Name the rows at which ``where`` is true, by their index labels."""
    labels = index[np.asarray(where)].unique()
    if index.nlevels > 1 and all(index.names):
        cells = (zip(index.names, label, strict=True) for label in labels)
        return listing(" ".join(f"{name} {part}" for name, part in cell) for cell in cells)
    return named("row", labels)


def refuse_rows(index: pd.Index, where: BoolArray, problem: str, advice: str) -> None:
    """Raise a `GlmactError` that names the rows, if ``where`` is true for any."""
    if np.any(where):
        raise GlmactError(f"{problem} in {rows(index, where)}. {advice}")
