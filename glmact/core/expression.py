"""One Python expression of a formula, evaluated on data and able to survive pickling."""

import ast
import builtins
import importlib
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from glmact.core.data import column
from glmact.core.errors import GlmactError, suggestion, user_frame
from glmact.core.pooling import Freezer, RowWise, filled, filled_names, offset
from glmact.core.snapshot import original, snapshot
from glmact.core.types import BoolArray, IntArray

_PROVIDED: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pd": pd,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "offset": offset,
    "filled": filled,
}
#: What to write in place of R's functions.
_FROM_R = {
    "factor": "C(x)",
    "relevel": "C(x, Treatment('base'))",
    "ns": "cr(x, df=4, constraints='center')",
    "poly": "x + I(x**2)",
    "cbind": "successes + failures ~ terms",
    "ifelse": "np.where(test, a, b)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
}


def caller_namespace() -> Mapping[str, object]:
    """Return the variables that the user's code can see, as patsy would."""
    frame = user_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True)
class _Module:
    """Stands for a module in a pickle."""

    name: str


class Expression:
    """An expression, with what its stateful transforms (``bs``, ``center``) learned.

    Only the formula's own text is evaluated: column names and values are looked up, never run.
    """

    _row_data = ("_witness",)

    def __init__(self, code: str, frame: pd.DataFrame, namespace: Mapping[str, object]) -> None:
        self.code = code
        tree = ast.parse(code, mode="eval")
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {id(call.func) for call in calls}
        loaded = [node for node in nodes if isinstance(node, ast.Name)]
        local = {node.id for node in loaded if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        functions = {node.id for node in loaded if id(node) in called}
        values = [node.id for node in loaded if id(node) not in called and node.id not in local]
        quoted = [
            str(call.args[0].value)
            for call in calls
            if getattr(call.func, "id", "") == "Q" and call.args
            if isinstance(call.args[0], ast.Constant)
        ]
        #: The data columns that the expression reads.
        self.columns = [name for name in dict.fromkeys(values + quoted) if name in frame.columns]
        #: Those in which a missing value leaves a row without a value; not x in x.fillna(0).
        self.required = [name for name in self.columns if name not in filled_names(tree)]
        self._numeric_fills = [
            name
            for name in self.columns
            if name not in self.required and column(frame, name).dtype.kind in "if"
        ]
        #: The user's functions and variables, as they stood when the model was built.
        self.outside: dict[str, object] = {}
        for name in {*functions, *values, *quoted} - {*self.columns} - local:
            # A variable of the user's named C or exp must not hide the function.
            if name in namespace and (name not in functions or callable(namespace[name])):
                self.outside[name] = snapshot(namespace[name])
            elif name not in _PROVIDED and (name == code or not hasattr(builtins, name)):
                kind = "a known function" if name in functions else "a column of the data"
                hint = suggestion(name, _PROVIDED if name in functions else frame.columns)
                if name in functions and name in _FROM_R:
                    hint = f"Write {_FROM_R[name]}."
                raise GlmactError(f"{name!r} in the formula is not {kind}. {hint}")
        known = {**_PROVIDED, **self.outside}
        self._stateful = any(
            hasattr(known.get(name), "__patsy_stateful_transform__") for name in functions
        )
        self._run = code
        self._transforms: dict[str, Any] = {}
        self._frozen: dict[str, object] = {}
        self._pools_rows = False
        #: The fitted rows and their values, kept if the code is not known to work row by row.
        self._witness: tuple[pd.DataFrame, Any] | None = None

    def learn(self, frame: pd.DataFrame) -> None:
        """Take summaries, knots and centres from the fitted rows, to be used on any others."""
        tree = ast.parse(self.code, mode="eval").body
        scope = {**vars(builtins), **_PROVIDED, **self.outside}
        row_wise = RowWise(self.columns, scope)
        if not row_wise(tree):
            freezer = Freezer(row_wise, lambda code: self._try(code, frame), len(frame))
            tree = freezer.visit(tree)
            self._frozen = freezer.frozen
            self._run = ast.unparse(tree)
            scope.update(self._frozen)
        if self._stateful:
            self._memorise(frame)
        if not row_wise(tree):
            self._pools_rows = True
            self._witness = frame, self._evaluate(frame)

    def _try(self, code: str, frame: pd.DataFrame) -> Any:
        """Evaluate a part of the code; if it fails alone, the whole will say why."""
        with suppress(GlmactError):
            return self._evaluate(frame, code)
        return None

    def undefined(self, frame: pd.DataFrame) -> BoolArray:
        """Mark the rows that have a missing input, and for which the code fills in no value."""
        inputs = pd.DataFrame({name: values.array for name, values in self._data(frame).items()})
        value = pd.DataFrame(np.asarray(unboxed(self._evaluate(frame))))
        if len(value) != len(frame):
            return np.asarray(inputs.isna().any(axis=1))
        return np.asarray(inputs.isna().any(axis=1) & value.isna().any(axis=1))

    def _memorise(self, frame: pd.DataFrame) -> None:
        factor = EvalFactor(self._run)
        data = self._data(frame)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                environment = EvalEnvironment([self._frozen, self.outside, _PROVIDED])
                for step in range(factor.memorize_passes_needed(state, environment)):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
        except Exception as error:
            raise self._failure(error) from None
        self._run = state["eval_code"]
        self._transforms = state["transforms"]

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return the expression's value on ``frame``, with the meaning that it had in the fit."""
        if not self._pools_rows:
            return self._evaluate(frame)
        assert self._witness is not None
        fitted, value = self._witness
        if frame is fitted or self._same_rows(frame, fitted):
            return value
        found = self._beside_fitted_rows(frame, fitted, value)
        if found is None:
            raise GlmactError(
                f"{self.code} depends on which rows it is given, or on something that has changed "
                "since the fit, so it would mean something else on new rows. Put it in a column "
                "of the data, or write it with fixed numbers."
            )
        return found

    def _same_rows(self, frame: pd.DataFrame, fitted: pd.DataFrame) -> bool:
        if len(frame) != len(fitted):
            return False
        names = self.columns
        # A variable of the user's that has a value for each row belongs to the fitted rows alone.
        if not names or any(_length(value) == len(fitted) for value in self.outside.values()):
            names = [name for name in fitted.columns if name in frame.columns]
        pairs = ((column(frame, name), column(fitted, name)) for name in names)
        return bool(names) and all(_agree(new, old, tolerance=0) for new, old in pairs)

    def _beside_fitted_rows(self, frame: pd.DataFrame, fitted: pd.DataFrame, value: Any) -> Any:
        """Evaluate new rows together with the fitted ones; None if they affect each other.

        The fitted rows must all keep their values, and the new rows get the same ones when they
        come first, in reverse, as when they come last.
        """
        old, new = (
            pd.DataFrame(self._data(part), part.index).reset_index(drop=True)
            for part in (fitted, frame)
        )
        size = len(old)
        count = len(new)
        last = self._try(self._run, pd.concat([old, new], ignore_index=True))
        first = self._try(self._run, pd.concat([new[::-1], old], ignore_index=True))
        if any(_length(unboxed(part)) != size + count for part in (first, last)):
            self._evaluate(frame)  # a fault in the new rows themselves has its own message
            return None
        found = _take(last, slice(size, None))
        unchanged = _agree(_take(last, slice(size)), value)
        return found if unchanged and _agree(_take(first, np.arange(count)[::-1]), found) else None

    def _evaluate(self, frame: pd.DataFrame, code: str | None = None) -> Any:
        data = self._data(frame)
        if self.code in data:
            return data[self.code]
        try:
            with np.errstate(all="ignore"):
                scope = [data, self._transforms, self._frozen, self.outside, _PROVIDED]
                return EvalEnvironment(scope).eval(code or self._run)
        except Exception as error:
            raise self._failure(error) from None

    def _data(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        data = {name: column(frame, name, "part of the formula") for name in self.columns}
        for name in self._numeric_fills:  # one row that holds None has no type of its own
            if data[name].dtype == object and data[name].isna().all():
                data[name] = pd.Series(np.nan, frame.index)
        return data

    def _failure(self, error: BaseException) -> GlmactError:
        if isinstance(error, PatsyError):
            error = error.__cause__ or error
        if "outermost knots" in str(error):
            return GlmactError(
                f"{self.code} is not defined outside the range it was fitted on. Use cr(), which "
                "extends as a straight line, or give bs() a lower_bound and an upper_bound."
            )
        return GlmactError(f"{self.code} in the formula cannot be evaluated: {error}")

    def __getstate__(self) -> dict[str, Any]:
        outside: dict[str, object] = {}
        for name, value in self.outside.items():
            if isinstance(value, ModuleType):
                outside[name] = _Module(value.__name__)
            elif _can_pickle(original(value)):  # a lambda is left out; predict() names it
                outside[name] = original(value)
        # patsy's transforms refuse to be pickled, but their state is plain data.
        transforms = {name: (type(item), vars(item)) for name, item in self._transforms.items()}
        return {**vars(self), "outside": outside, "_transforms": transforms}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, value in self.outside.items():
            if isinstance(value, _Module):
                self.outside[name] = importlib.import_module(value.name)
        for name, (kind, learned) in self._transforms.items():
            self._transforms[name] = kind.__new__(kind)
            vars(self._transforms[name]).update(learned)


def unboxed(value: Any) -> Any:
    """Return a value, or the data inside patsy's ``C()``."""
    return value.data if hasattr(value, "contrast") else value


def _length(value: Any) -> int | None:
    if isinstance(value, Mapping):
        return max((_length(item) or 0 for item in value.values()), default=None)
    try:
        return len(value)
    except TypeError:
        return None


def _take(value: Any, rows: slice | IntArray) -> Any:
    """Return some rows of an expression's value, by position."""
    if hasattr(value, "contrast"):
        return patsy.builtins.C(_take(value.data, rows), value.contrast, value.levels)
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    return value[rows] if hasattr(value, "dtype") else np.asarray(value)[rows]


def _agree(one: Any, other: Any, tolerance: float = 1e-10) -> bool:
    """Whether two values hold the same labels, or the same numbers but for rounding."""
    first = np.asarray(unboxed(one))
    second = np.asarray(unboxed(other))
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        size = np.abs(second[np.isfinite(second)].astype(float)).sum() / max(second.size, 1)
        return bool(np.allclose(first, second, tolerance, tolerance * size, equal_nan=True))
    gaps = pd.isna(first)
    return bool(np.array_equal(gaps, pd.isna(second)) and np.all(first[~gaps] == second[~gaps]))


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
        return False
    return True
