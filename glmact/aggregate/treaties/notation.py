"""Covers as a slip writes them, such as ``3m xs 2m aad=1m reinstatements=100%,100%``."""

import re
from decimal import Decimal
from typing import Any

import numpy as np

from glmact.aggregate.treaties.covers import Layer, StopLoss
from glmact.core.errors import GlmactError, suggestion

_NUMBER = r"(\d+\.?\d*(?:e[+-]?\d{1,2})?|\.\d+)"
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "bn": 10**9}
_SHORT_NAMES = {"aad": "aggregate_deductible", "aal": "aggregate_limit"}


def read_amount(text: str) -> float:
    """Read an amount such as ``2500``, ``2.5m``, ``750k`` or ``unlimited``."""
    word = text.strip().lower()
    if word in ("unlimited", "inf"):
        return np.inf
    # A comma is a decimal mark to some and a separator to others, so it is refused.
    if not (found := re.fullmatch(_NUMBER + r"(k|m|bn|)", word)):
        raise GlmactError(
            f"{text!r} is not an amount. Write 2500000, 2.5m or 750k, without commas."
        )
    return float(Decimal(found[1]) * _UNITS[found[2]])


def read_share(text: str) -> float:
    """Read a share such as ``0.6`` or ``60%``."""
    if not (found := re.fullmatch(f"(-?){_NUMBER}(%?)", text.strip().lower())):
        raise GlmactError(f"{text!r} is not a share. Write 0.6 or 60%.")
    return float(Decimal(found[1] + found[2]) / (100 if found[3] else 1))


def _reinstatements(text: str) -> list[float]:
    if text == "none":
        return []
    prices = text.split(",")
    # A bare 2 could be two reinstatements, or one at twice the premium.
    if not all(price.endswith("%") or price == "free" for price in prices):
        raise GlmactError(
            f"reinstatements={text} must list the price of each, such as 100%,50% or free,100%; "
            "or be none."
        )
    return [0.0 if price == "free" else read_share(price) for price in prices]


def _read(text: str, readers: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that a cover's text gives."""
    words = re.sub(r"\s*([=,])\s*", r"\1", text.lower()).split()
    if len(words) < 3 or words[1] != "xs":
        raise GlmactError(f"{text!r} must start with LIMIT xs ATTACHMENT, such as '3m xs 2m'.")
    terms = {"limit": read_amount(words[0]), "attachment": read_amount(words[2])}
    for word in words[3:]:
        key, _, value = word.partition("=")
        if key not in readers:
            raise GlmactError(f"{key!r} is not a term of {text!r}. {suggestion(key, readers)}")
        name = _SHORT_NAMES.get(key, key)
        if name in terms:
            raise GlmactError(f"{text!r} gives {key} twice. Give it once.")
        terms[name] = readers[key](value)
    return terms


def read_layer(text: str) -> Layer:
    """Read a layer, with any of ``aad``, ``aal``, ``reinstatements`` and ``share``."""
    readers: dict[str, Any] = dict.fromkeys([*_SHORT_NAMES, *_SHORT_NAMES.values()], read_amount)
    return Layer(**_read(text, readers | {"reinstatements": _reinstatements, "share": read_share}))


def read_stop_loss(text: str) -> StopLoss:
    """Read a stop loss, with any ``share``."""
    return StopLoss(**_read(text, {"share": read_share}))
