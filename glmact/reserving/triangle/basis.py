"""Whether a triangle holds paid or incurred claims."""

import re

BASES = ("paid", "incurred")
_WORDS = {"paid": {"paid", "payment", "payments"}, "incurred": {"incurred", "reported"}}
#: Words that make a column something other than the claims themselves.
_OTHER = {"count", "counts", "number", "num", "no", "not", "severity", "severities", "ratio"}


def basis_of(name: object) -> str | None:
    """Return ``"paid"`` or ``"incurred"`` if a column's name says which it holds."""
    if not isinstance(name, str):
        return None
    words = {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}
    found = [basis for basis in BASES if words & _WORDS[basis]]
    return found[0] if len(found) == 1 and not words & _OTHER else None
