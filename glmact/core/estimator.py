"""What every estimator shares: it remembers how it was built, and shows that."""

import inspect
from functools import cache
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from glmact.core.errors import UndefinedError

_LONGEST = 60


@cache
def _signature(kind: type) -> inspect.Signature:
    parameters = list(inspect.signature(kind.__init__).parameters.values())  # type: ignore[misc]
    return inspect.Signature(parameters[1:])


def bound_arguments(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return a constructor's arguments by name; nothing if they do not fit it."""
    signature = _signature(kind)
    try:
        found = dict(signature.bind(*args, **kwargs).arguments)
    except TypeError:  # as when unpickling; a real mistake is refused by the constructor
        return {}
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            found |= found.pop(name, {})
    return found


def _brief(value: Any) -> str:
    """Describe an argument without quoting any data."""
    if isinstance(value, str | float | int | np.number | None):
        return repr(value)
    if isinstance(getattr(value, "shape", None), tuple):
        return f"<{type(value).__name__} {' x '.join(map(str, value.shape))}>"
    if hasattr(value, "link"):
        return f"{type(value).__name__}()"
    parts = value.values() if isinstance(value, dict) else value
    if isinstance(value, dict | list | tuple) and not all(map(np.isscalar, parts)):
        return f"<{type(value).__name__} of {len(value)}>"
    text = repr(value)
    is_plain = len(text) <= _LONGEST and not text.startswith("<")
    return text if is_plain else f"<{type(value).__name__}>"


class Estimator:
    """The base of all estimators. One checks its arguments when built, and works in ``fit``."""

    _shown: str
    #: The names of the latest fit's parameters.
    _fitted_names: pd.Index | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        given = bound_arguments(cls, args, kwargs)
        self._shown = ", ".join(f"{name}={_brief(value)}" for name, value in given.items())
        self._remember(given)
        return self

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Keep what is needed of the constructor's arguments; by default, none of them."""

    @classmethod
    def from_formula(cls, formula: str, data: Any, *args: Any, **kwargs: Any) -> Self:
        """Build the estimator, as statsmodels' users write it; the constructor is the same.

        Parameters
        ----------
        formula : str
        data : DataFrame
        *args, **kwargs
            The constructor's other arguments.

        Returns
        -------
        Estimator
        """
        kind: Any = cls
        if next(iter(_signature(kind).parameters), None) != "formula":
            raise UndefinedError(f"{cls.__name__} takes no formula. Call {cls.__name__}(...).")
        return cast(Self, kind(formula, data, *args, **kwargs))

    def name_parameters(self, names: pd.Index) -> None:
        """Record the names of the fitted parameters, which statsmodels' tools read here."""
        self._fitted_names = names

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters: those of the latest fit, or else the formula's columns."""
        if self._fitted_names is not None:
            return [str(name) for name in self._fitted_names]
        frame = getattr(self, "frame", None)
        return [] if frame is None else list(frame.design.names)

    @property
    def endog_names(self) -> str:
        """The response's name; without a formula, the estimator's."""
        frame = getattr(self, "frame", None)
        return type(self).__name__ if frame is None else " + ".join(frame.formula.responses)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._shown})"
