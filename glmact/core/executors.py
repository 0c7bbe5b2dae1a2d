"""Running tasks here or on a user's executor, with the same results in the same order."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeVar

from glmact.core.errors import GlmactError

Outcome = TypeVar("Outcome")


def check_executor(executor: object) -> None:
    """Refuse an ``executor`` argument that is neither an executor nor None."""
    if not isinstance(executor, Executor | None):
        raise GlmactError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask give client.get_executor()."
        )


def run_all(
    function: Callable[..., Outcome], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[Outcome]:
    """Yield a function's value at each tuple of arguments; without an executor, one at a time."""
    if executor is None:
        yield from (function(*arguments) for arguments in tasks)
        return
    ready = list(tasks)  # a fault in making a task is not the executor's
    futures = []
    try:
        for arguments in ready:
            futures.append(executor.submit(function, *arguments))
        for future in futures:
            yield future.result()
    except Exception as error:
        raise GlmactError(
            f"The executor failed ({type(error).__name__}: {error}). Its workers must be running, "
            "have this version of glmact, and be able to unpickle the estimators."
        ) from error
    finally:
        for future in futures:
            future.cancel()
