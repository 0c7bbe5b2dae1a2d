"""The base of every reserving estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError
from glmact.core.estimator import Estimator
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

_MUTABLE = (list, dict, np.ndarray, pd.Series, pd.DataFrame)


def as_triangle(triangle: object) -> Triangle:
    """Return an argument that must be a triangle of whole development periods."""
    if not isinstance(triangle, Triangle):
        raise GlmactError(
            f"A Triangle is needed, not {type(triangle).__name__}. Build one with "
            "Triangle.from_long, from_wide or from_claims."
        )
    triangle.require_whole_periods()
    return triangle


def check_triangle(triangle: object, *, needs_claims: bool = True) -> Triangle:
    """Return the argument of an estimator, refusing one that it cannot reserve."""
    triangle = as_triangle(triangle)
    if triangle.shape[1] < 2:
        raise GlmactError("The triangle has one development period, so it shows no development.")
    if (
        needs_claims
        and not np.nan_to_num([triangle.incremental_values, triangle.cumulative_values]).any()
    ):
        raise GlmactError("The triangle has no claims: every amount is zero.")
    return triangle


def _plain(value: Any) -> Any:
    """Return an option in Python's own types, so that equal options read the same."""
    if isinstance(value, ReservingMethod):
        return {type(value).__name__: value.settings}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if is_dataclass(value):
        given = ((part.name, getattr(value, part.name), part.default) for part in fields(value))
        return {name: _plain(item) for name, item, usual in given if repr(item) != repr(usual)}
    if isinstance(value, str | int | float | None):
        return value
    return _plain(value.to_dict()) if hasattr(value, "to_dict") else type(value).__name__


class ReservingMethod(Estimator, ABC):
    """A way to reserve a triangle. A subclass takes it as ``triangle``, and supplies `fit`.

    The constructor's arguments are kept, so that `with_triangle` can build the method again.

    Parameters
    ----------
    triangle : Triangle
    """

    #: Whether given ultimates are spread over the pattern, so that a shorter one pays them sooner.
    spreads_priors = False
    #: Whether claims that have yet to occur are left out.
    is_earned = False
    #: The arguments that hold further triangles, or chain ladders on them.
    companions: tuple[str, ...] = ()
    _arguments: dict[str, Any]

    def __init__(self, triangle: Triangle) -> None:
        self.triangle = check_triangle(triangle)

    def _remember(self, arguments: dict[str, Any]) -> None:
        self._arguments = {
            name: copy(value) if isinstance(value, _MUTABLE) else value
            for name, value in arguments.items()
        }
        # The constructor uses up an iterator, so `_carry` must supply it again.
        self._arguments |= {
            name: () for name, value in arguments.items() if isinstance(value, Iterator)
        }

    @property
    def settings(self) -> dict[str, str]:
        """The options that the method was given, as text; its triangles are not among them."""
        return {
            name: str(_plain(value)).replace("'", "")
            for name, value in self._arguments.items()
            if not isinstance(value, Triangle | None)
        }

    @abstractmethod
    def fit(self) -> "ReserveResult":
        """Estimate the method's parameters, and forecast the triangle."""

    def with_triangle(self, triangle: Triangle) -> Self:
        """Return the same method on another triangle, with the selections that still apply.

        Parameters
        ----------
        triangle : Triangle

        Returns
        -------
        ReservingMethod
            Of the same class, and not yet fitted.
        """
        return self._rebuilt(triangle, self._cut_companions(as_triangle(triangle)))

    def with_data_of(self, other: Self) -> Self:
        """Return the same method on all the triangles that another of its class reads.

        Parameters
        ----------
        other : ReservingMethod
            Such as the next valuation's.

        Returns
        -------
        ReservingMethod
            With the selections that still apply, and not yet fitted.
        """
        companions = {}
        for name in self.companions:
            own = self._arguments.get(name)
            given = other._arguments.get(name)
            data: Any = given.triangle if isinstance(given, ReservingMethod) else given
            if isinstance(own, ReservingMethod) and data is not None:
                data = own.with_triangle(data)
            companions[name] = data
        return self._rebuilt(other.triangle, companions)

    def _rebuilt(self, triangle: Triangle, companions: dict[str, Any]) -> Self:
        arguments = dict(self._arguments)
        own = next(
            (name for name, value in arguments.items() if value is self.triangle), "triangle"
        )
        carried = self._carry(triangle) | companions
        accepted = {name: carried[name] for name in carried.keys() & arguments.keys()}
        return type(self)(**{**arguments, own: triangle, **accepted})

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        """Return the arguments that must change for another triangle, such as those by origin."""
        return {}

    def _cut_companions(self, triangle: Triangle) -> dict[str, Any]:
        """Return the `companions` as they stood at an earlier valuation, refusing any other."""
        return {}

    def stack_key(self) -> Hashable | None:
        """Return what estimators must share to be fitted together in a portfolio, if they can be.

        A method that returns a key also has ``fit_stack``, as `ChainLadder` does.
        """
        return None

    @classmethod
    def quick_builder(cls, options: Mapping[str, Any]) -> Callable[[Triangle], Any] | None:
        """Return a cheaper stand-in for the constructor with these options, for a portfolio.

        Parameters
        ----------
        options : dict
            The arguments besides the triangle.

        Returns
        -------
        callable or None
        """
        return None
