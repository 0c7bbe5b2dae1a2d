"""The tables of a review file: reading them, and refusing keys and values out of place."""

import datetime
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from glmact.core.errors import GlmactError, suggestion
from glmact.io.source import decode

VERSION = 1
MAX_BYTES = 2_000_000
_DEEPEST = 12

Table = dict[str, Any]
Kinds = Mapping[str, tuple[type, ...]]

TEXT = (str,)
FLAG = (bool,)
WHOLE = (int,)
NUMBER = (int, float)
TABLE = (dict,)
_WORDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a table",
    datetime.date: "a date",
}


def read_text(path: Path) -> str:
    """Return a review file's text, refusing a large one before it is read."""
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise GlmactError(
            f"{path} cannot be read: {error.strerror or error}. To start a review file, use "
            "glmact review FILE --init DATA."
        ) from None
    if len(content) > MAX_BYTES:
        raise GlmactError(
            f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB for a review file. It "
            "should name the data files, not hold their contents."
        )
    try:
        return decode(content, None)
    except GlmactError:
        raise GlmactError(f"{path} is not text. Give the review's .toml file.") from None


def parse(text: str) -> Table:
    """Return a review file's contents, if they are of the version that is read here."""
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = "To start a review file from data, use glmact review FILE --init DATA."
        if "\\" in text:
            hint = "Write a Windows path in single quotes, or with forward slashes."
        raise GlmactError(f"It is not valid TOML: {error}. {hint}") from None
    _check_depth(content, 0)
    version = content.get("version")
    if version is None:
        raise GlmactError(f"It has no version. Begin it with the line: version = {VERSION}")
    if type(version) is not int or version != VERSION:
        raise GlmactError(
            f"It has version {version!r}, and this glmact reads version {VERSION}. Correct it, or "
            "upgrade glmact."
        )
    return content


def _check_depth(value: Any, depth: int) -> None:
    if depth > _DEEPEST:
        raise GlmactError(f"Its tables are nested more than {_DEEPEST} deep. Check its brackets.")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, depth + 1)
    elif isinstance(value, int) and abs(value) > 2**63:
        raise GlmactError("It has a whole number too large for TOML. Correct it.")
    elif isinstance(value, str) and "\0" in value:
        raise GlmactError("It has a null character in some text. Remove it.")


def checked(table: Any, kinds: Kinds, where: str) -> Table:
    """Return a table whose keys are all known, and whose values are of their ``kinds``."""
    if not isinstance(table, dict):
        raise GlmactError(f"{where} must be a table, not {table!r}.")
    for key, value in table.items():
        if key not in kinds:
            raise GlmactError(f"{where} has an unknown key {key!r}. {suggestion(key, kinds)}")
        if kinds[key] and type(value) not in kinds[key]:
            wanted = [
                _WORDS[kind] for kind in kinds[key] if kind is not int or float not in kinds[key]
            ]
            raise GlmactError(f"In {where}, {key} must be {' or '.join(wanted)}, not {value!r}.")
    return table


def texts(value: Any, name: str) -> list[str]:
    """Return one piece of text, or a list of them, as a list."""
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) for item in listed):
        raise GlmactError(f"{name} must be text in quotes, or a list of such, not {value!r}.")
    return listed


def with_number_keys(value: Any) -> Any:
    """Return a value with keys such as "12" as numbers, since every key of TOML is text."""
    if not isinstance(value, dict):
        return value
    return {
        int(key) if _is_number(key) else key: with_number_keys(item) for key, item in value.items()
    }


def _is_number(key: str) -> bool:
    return key.isascii() and key.isdecimal() and len(key) < 16 and str(int(key)) == key
