"""Reporting from several threads."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from glmact.core.errors import SHARED_SETTINGS

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def in_turn(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make threads take turns at a function.

    pandas saves and restores the process's warning filters as it builds a table, so threads that
    overlap would leave each other's filters behind.
    """

    @wraps(function)
    def locked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        with SHARED_SETTINGS:
            return function(*arguments, **options)

    return locked
