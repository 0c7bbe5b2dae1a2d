"""One Python expression of a formula, evaluated on data and able to survive pickling."""

import ast
import builtins
import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, EvalFactor, PatsyError

from glmact.core.data import column
from glmact.core.errors import GlmactError, suggestion, user_frame


def _offset(values: object) -> object:
    return values


_PROVIDED: dict[str, object] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pd": pd,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "offset": _offset,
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

    def __init__(self, code: str, frame: pd.DataFrame, namespace: Mapping[str, object]) -> None:
        self.code = code
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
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
        self._outside: dict[str, object] = {}
        for name in {*functions, *values, *quoted} - {*self.columns} - local:
            # A variable of the user's named C or exp must not hide the function.
            if name in namespace and (name not in functions or callable(namespace[name])):
                self._outside[name] = namespace[name]
            elif name not in _PROVIDED and (name == code or not hasattr(builtins, name)):
                kind = "a known function" if name in functions else "a column of the data"
                hint = suggestion(name, _PROVIDED if name in functions else frame.columns)
                if name in functions and name in _FROM_R:
                    hint = f"Write {_FROM_R[name]}."
                raise GlmactError(f"{name!r} in the formula is not {kind}. {hint}")
        known = {**_PROVIDED, **self._outside}
        self._stateful = any(
            hasattr(known.get(name), "__patsy_stateful_transform__") for name in functions
        )
        plain = {"C", "I", "Q", "offset", "log", "exp", "sqrt", "np.log", "np.exp", "np.sqrt"}
        self._may_pool = any(ast.unparse(call.func) not in plain for call in calls)
        #: Identifies the fitted data, if a row's value turns out to depend on the other rows.
        self._pooled: int | None = None
        self._run = code
        self._transforms: dict[str, Any] = {}

    def learn(self, frame: pd.DataFrame) -> None:
        """Let stateful transforms take their knots and centres from the fitted rows."""
        if self._stateful:
            self._memorise(frame)
        if self._may_pool and self.columns and not self._is_row_by_row(frame):
            self._pooled = self._fingerprint(frame)

    def _is_row_by_row(self, frame: pd.DataFrame) -> bool:
        """Whether some rows alone get the values that they get among all, unlike x - x.mean()."""
        whole = self.evaluate(frame)
        for part in (slice(1), slice(-1, None), slice(1, 8)) if len(frame) > 1 else ():
            try:
                alone, among = _unboxed(self.evaluate(frame.iloc[part])), _unboxed(whole)[part]
                pd.testing.assert_frame_equal(
                    pd.DataFrame(np.asarray(alone)),
                    pd.DataFrame(np.asarray(among)),
                    check_dtype=False,
                    rtol=1e-9,
                    atol=1e-12,
                )
            except (AssertionError, ValueError, TypeError, IndexError):
                return False
        return True

    def _fingerprint(self, frame: pd.DataFrame) -> int:
        columns = pd.DataFrame({name: values.array for name, values in self._data(frame).items()})
        return int(pd.util.hash_pandas_object(columns, index=False).sum())

    def _memorise(self, frame: pd.DataFrame) -> None:
        factor, data = EvalFactor(self.code), self._data(frame)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):
                environment = EvalEnvironment([self._outside, _PROVIDED])
                for step in range(factor.memorize_passes_needed(state, environment)):
                    factor.memorize_chunk(state, step, data)
                    factor.memorize_finish(state, step)
        except Exception as error:
            raise self._failure(error) from None
        self._run, self._transforms = state["eval_code"], state["transforms"]

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return the expression's value on ``frame``."""
        data = self._data(frame)
        if self.code in data:
            return data[self.code]
        if self._pooled is not None and self._pooled != self._fingerprint(frame):
            raise GlmactError(
                f"{self.code} depends on which rows it is given, so it would mean something else "
                "on new rows. Use center() or standardize(), fixed numbers, or a prepared column."
            )
        try:
            with np.errstate(all="ignore"):
                scope = [data, self._transforms, self._outside, _PROVIDED]
                return EvalEnvironment(scope).eval(self._run)
        except Exception as error:
            raise self._failure(error) from None

    def _data(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        return {name: column(frame, name, "part of the formula") for name in self.columns}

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
        for name, value in self._outside.items():
            if isinstance(value, ModuleType):
                outside[name] = _Module(value.__name__)
            elif _can_pickle(value):  # a lambda is left out, and named if predict() needs it
                outside[name] = value
        # patsy's transforms refuse to be pickled, but their state is plain data.
        transforms = {name: (type(item), vars(item)) for name, item in self._transforms.items()}
        return {**vars(self), "_outside": outside, "_transforms": transforms}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, value in self._outside.items():
            if isinstance(value, _Module):
                self._outside[name] = importlib.import_module(value.name)
        for name, (kind, learned) in self._transforms.items():
            self._transforms[name] = kind.__new__(kind)
            vars(self._transforms[name]).update(learned)


def _unboxed(value: Any) -> Any:
    """Return a value, or the data inside patsy's C(), in a form that slices by position."""
    value = value.data if hasattr(value, "contrast") else value
    return value.array if isinstance(value, pd.Series) else np.asarray(value)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
        return False
    return True
