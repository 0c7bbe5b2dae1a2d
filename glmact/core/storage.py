"""Results without their data.

A class names its attributes that hold rows in ``_row_data``, which are then removed, or in
``_emptied``, which keep their columns. It may also adjust its own state in ``_without_rows``.
"""

from functools import cache
from typing import Any, NoReturn

from glmact.core.errors import UndefinedError


def _saved_or_own(self: object, name: str) -> Any:
    """Let a value that was saved take the place of the property that worked it out."""
    saved = object.__getattribute__(self, "__dict__").get("_saved", ())
    return saved[name] if name in saved else object.__getattribute__(self, name)


def _explain_absence(self: object, name: str) -> NoReturn:
    if name.startswith("__"):
        raise AttributeError(name)
    raise UndefinedError(
        f"{name} is not available: the data were removed from this result. Fit the model again."
    )


def _reduce(self: object, protocol: object) -> tuple[Any, ...]:
    return _blank, type(self).__bases__, self.__getstate__()


def _is_stripped(kind: type) -> bool:
    return vars(kind).get("__getattr__") is _explain_absence


@cache
def stripped_class(kind: type) -> type:
    """Return the subclass whose instances have lost their rows, and say so when asked for them."""
    if _is_stripped(kind):
        return kind
    methods = {"__getattribute__": _saved_or_own, "__getattr__": _explain_absence}
    return type(kind.__name__, (kind,), {**methods, "__reduce_ex__": _reduce})


def _blank(kind: type) -> Any:
    return object.__new__(stripped_class(kind))


def without_rows(value: Any, seen: dict[int, Any]) -> Any:
    """Return a copy of an object and all that it holds, less the rows; ``seen`` is the memo."""
    if type(value) in (list, tuple):
        return type(value)(without_rows(item, seen) for item in value)
    if type(value) is dict:
        return {key: without_rows(item, seen) for key, item in value.items()}
    is_ours = type(value).__module__.startswith("glmact") and hasattr(value, "__dict__")
    if not is_ours or _is_stripped(type(value)):
        return value
    if id(value) not in seen:
        removed = {name for base in type(value).__mro__ for name in vars(base).get("_row_data", ())}
        state = {name: item for name, item in vars(value).items() if name not in removed}
        state |= {name: state[name][:0].copy() for name in getattr(value, "_emptied", ())}
        adjust = getattr(value, "_without_rows", None)
        state = state if adjust is None else adjust(state)
        is_changed = bool(removed) or adjust is not None
        seen[id(value)] = copy = _blank(type(value)) if is_changed else object.__new__(type(value))
        vars(copy).update(without_rows(state, seen))
    return seen[id(value)]


def shell(value: Any, names: tuple[str, ...]) -> Any:
    """Return an object of the same class that holds only some of its attributes."""
    copy = _blank(type(value))
    vars(copy).update({name: item for name, item in vars(value).items() if name in names})
    return copy
