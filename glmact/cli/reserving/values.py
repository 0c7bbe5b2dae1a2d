"""Option values that may differ by origin, by step or by term."""

import argparse
from collections.abc import Callable
from typing import Any

Reader = Callable[[str], Any]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give a number such as 0.7, with commas between several, not {text!r}"
        ) from None


def _key(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def listed(read: Reader = _number, key: Reader = _key) -> Reader:
    """Return a reader of ``X``, of ``X,X,...`` with blanks allowed, and of ``KEY=X,KEY=X,...``."""

    def values(text: str) -> Any:
        parts = [part.strip() for part in text.replace(":", "=").split(",")]
        if not any("=" in part for part in parts):
            found = [read(part) if part or len(parts) == 1 else None for part in parts]
            return found if len(found) > 1 else found[0]
        pairs = [part.partition("=") for part in parts]
        keyed = {key(name.strip()): read(value.strip()) for name, sign, value in pairs if sign}
        if len(keyed) < len(parts):
            raise argparse.ArgumentTypeError(
                f"give KEY=VALUE pairs with commas between, and each key once, not {text!r}"
            )
        return keyed

    return values


numbers = listed()
by_term = listed(key=_number)
names = listed(str)


class Merge(argparse.Action):
    """Gathers the KEY=VALUE pairs of a repeated option, so that none is silently lost."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        earlier = getattr(namespace, self.dest)
        if isinstance(earlier, dict) or (earlier is not None and isinstance(values, dict)):
            if not isinstance(earlier, dict) or not isinstance(values, dict):
                raise argparse.ArgumentError(self, "to repeat it, give KEY=VALUE each time")
            if earlier.keys() & values.keys():
                raise argparse.ArgumentError(self, "give each key once")
            values = earlier | values
        setattr(namespace, self.dest, values)
