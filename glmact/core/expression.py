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
                raise GlmactError(f"{name!r} in the formula is not {kind}. {hint}")
        known = {**_PROVIDED, **self._outside}
        self._stateful = any(
            hasattr(known.get(name), "__patsy_stateful_transform__") for name in functions
        )
        self._run = code
        self._transforms: dict[str, Any] = {}

    def learn(self, frame: pd.DataFrame) -> None:
        """Let stateful transforms take their knots and centres from the fitted rows."""
        if not self._stateful:
            return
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


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, NotImplementedError):
        return False
    return True
