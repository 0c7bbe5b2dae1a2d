"""Copies of the variables and functions that a formula reads, so that later edits change no fit."""

import pickle
import sysconfig
from contextlib import suppress
from copy import deepcopy
from types import CellType, CodeType, FunctionType, ModuleType

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_ORIGINAL = "__glmact_original__"


def snapshot(value: object, seen: dict[int, object] | None = None) -> object:
    """Copy a variable, or a function of the user's together with the variables that it reads.

    What cannot be copied is returned as it is, and `Expression` checks it at each use.
    """
    seen = {} if seen is None else seen
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, FunctionType) and _is_users(value):
        return _copy_function(value, seen)
    if not callable(value) and not isinstance(value, ModuleType):
        with suppress(TypeError, pickle.PicklingError):
            return deepcopy(value)
    return value


def original(value: object) -> object:
    """Return the function that a copy was made from, which alone can be pickled by its name."""
    return vars(value).get(_ORIGINAL, value) if isinstance(value, FunctionType) else value


def _is_users(function: FunctionType) -> bool:
    is_ours = (function.__module__ or "").partition(".")[0] == "glmact"
    return not is_ours and not function.__code__.co_filename.startswith(_INSTALLED)


def _names(code: CodeType) -> set[str]:
    inner = (_names(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def _copy_function(function: FunctionType, seen: dict[int, object]) -> FunctionType:
    scope = {name: item for name, item in function.__globals__.items() if name.startswith("__")}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    copy = FunctionType(function.__code__, scope, function.__name__, closure=cells or None)
    seen[id(function)] = copy  # before its variables, among which it may be
    for name in _names(function.__code__) & function.__globals__.keys():
        scope[name] = snapshot(function.__globals__[name], seen)
    for cell, old in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = snapshot(old.cell_contents, seen)
    if function.__defaults__:
        copy.__defaults__ = tuple(snapshot(item, seen) for item in function.__defaults__)
    if function.__kwdefaults__:
        defaults = function.__kwdefaults__.items()
        copy.__kwdefaults__ = {name: snapshot(item, seen) for name, item in defaults}
    vars(copy).update(vars(function), **{_ORIGINAL: original(function)})
    return copy
