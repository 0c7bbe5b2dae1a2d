"""Keeping a command from writing over a file that it reads.

No command declares its inputs. Python announces each file that is opened (PEP 578), so a file
counts however it is read and wherever it was named, in an option or inside another file.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from glmact.core.errors import GlmactError

_WRITING = os.O_WRONLY | os.O_RDWR


@dataclass(frozen=True)
class _Files:
    """The paths that a command's arguments may name, and those that it has opened to read."""

    named: list[str]
    read: set[str] = field(default_factory=set)


_COMMAND: ContextVar[_Files | None] = ContextVar("command", default=None)


def same_file(first: str | os.PathLike[str], second: str | os.PathLike[str]) -> bool:
    """Return whether two paths lead to one file, through any link, whether or not it exists yet."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
    except ValueError:  # text that cannot be a path
        return False


def _is_standard_input(path: str | os.PathLike[str]) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        return os.path.samestat(os.stat(path), os.fstat(sys.stdin.fileno()))
    return False


def check_not_input(target: str | os.PathLike[str], what: str = "The output") -> None:
    """Refuse to write to a file that the running command reads, or is given twice.

    Parameters
    ----------
    target : path
    what : str
        What is being written, to begin the message.
    """
    files = _COMMAND.get()
    if files is None:
        return
    # One mention is the output's own. A second is an input, perhaps unread yet, or another output.
    repeated = sum(same_file(target, path) for path in files.named) > 1
    if os.path.isfile(target):
        read = any(same_file(target, path) for path in files.read)
        if read or repeated or _is_standard_input(target):
            raise GlmactError(
                f"{what} would overwrite the data in {target}, which this command also uses. "
                "Choose another name."
            )
    elif repeated and not os.path.exists(target):
        raise GlmactError(f"{target} is given twice. Give each output a name of its own.")


def _on_event(event: str, details: tuple[Any, ...]) -> None:
    if event != "open" or (files := _COMMAND.get()) is None or isinstance(details[0], int):
        return
    path = os.path.abspath(os.fsdecode(details[0]))
    if not details[2] & _WRITING:
        files.read.add(path)
    elif any(same_file(path, named) for named in files.named):
        # Only named files, since libraries rightly rewrite the caches that they have read.
        check_not_input(path)


@cache
def _listen() -> None:
    sys.addaudithook(_on_event)


@contextmanager
def protected_inputs(arguments: Iterable[str]) -> Iterator[None]:
    """Refuse, within the block, every write to a file that is read in it.

    Parameters
    ----------
    arguments : iterable of str
        The text of a command's arguments, any of which may be a path.
    """
    _listen()
    token = _COMMAND.set(_Files([os.path.expanduser(text) for text in arguments if text]))
    try:
        yield
    finally:
        _COMMAND.reset(token)


@contextmanager
def unguarded() -> Iterator[None]:
    """Let an output that has passed `check_not_input` be read without becoming an input."""
    token = _COMMAND.set(None)
    try:
        yield
    finally:
        _COMMAND.reset(token)
