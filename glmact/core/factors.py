"""The values of a formula's factors: numbers, or levels held as integer codes."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.adapter import SortAnythingKey
from glmact.core.coded import renumber
from glmact.core.data import plain, refuse_rows, rows
from glmact.core.errors import GlmactError, listing
from glmact.core.types import FloatArray, IntArray

_NUMBER = re.compile(r"[(+\-\u2212]?[$€£]?\s*[.,]?\d[\d.,'\s]*(?:[eE][+-]?\d+)?\s*[%€)]?")
_BLANKS = ("", "-", ".", "?", "#n/a", "missing", "n/a", "na", "nan", "none", "null", "unknown")
#: Soft hyphens, zero-width spaces and byte-order marks.
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200C, 0x200D, 0x2060, 0xFEFF])


@dataclass(frozen=True, eq=False)
class Levels:
    """A categorical factor on some rows: ``levels[codes]``, with the user's contrast if any."""

    codes: IntArray
    levels: tuple[Any, ...]
    contrast: Any = None

    def recode(self, known: tuple[Any, ...]) -> IntArray:
        """Return the codes against the ``known`` levels, with -1 for an unseen one."""
        if known == self.levels:
            return self.codes
        position = {level: code for code, level in enumerate(known)}
        return np.array([position.get(level, -1) for level in self.levels], np.intp)[self.codes]


def factor_values(code: str, value: Any, index: pd.Index) -> Levels | FloatArray:
    """Return an expression's value as `Levels`, or as a finite matrix with a row for each row."""
    boxed = hasattr(value, "contrast") and hasattr(value, "levels")  # made by patsy's C()
    raw = value.data if boxed else value
    if np.shape(raw)[:1] != (len(index),):
        raise GlmactError(
            f"{code} in the formula does not give one value for each of the {len(index):,} rows "
            "in use. Put it in a column of the data."
        )
    if np.ndim(raw) == 1:
        raw = plain(raw if isinstance(raw, pd.Series) else pd.Series(raw))
        if boxed:
            return to_levels(code, raw, index, value.levels, value.contrast)
        if raw.dtype.kind in "mM":
            raise GlmactError(
                f"{code} holds dates or durations. Make it a number, or write C({code}) for a "
                "level at each value."
            )
        if raw.dtype.kind not in "iuf":
            _refuse_mixed(code, raw, index)
            return to_levels(code, raw, index)
    try:
        matrix = np.asarray(raw, dtype=float).reshape(len(index), -1)
    except (TypeError, ValueError):
        raise GlmactError(f"{code} in the formula gives neither numbers nor levels.") from None
    refuse_rows(
        index,
        np.asarray(~np.isfinite(matrix).all(axis=1)),
        f"{code} is infinite or undefined",
        "Correct or remove those rows, or change the term.",
    )
    return matrix


def _refuse_mixed(code: str, values: pd.Series, index: pd.Index) -> None:
    """One stray 'n/a' must not turn a numeric column into hundreds of levels."""
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        text = np.array([isinstance(value, str) for value in values])
        if text.any() and not text.all():
            raise GlmactError(
                f"{code} mixes numbers with text, in {rows(index, text)}: "
                f"{listing(map(repr, values[text]), 3)}. Correct it, or write C({code})."
            )


def _levels_seen(code: str, values: pd.Series, index: pd.Index) -> Levels:
    """Code values by the levels that occur, in any order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes.astype(np.intp)
        if codes.min(initial=0) >= 0 and np.bincount(codes, minlength=1).all():
            return Levels(codes, tuple(values.cat.categories[: codes.max() + 1].tolist()))
    is_plain = values.dtype.kind in "if" and isinstance(values.dtype, np.dtype)
    codes, found = pd.factorize(values.to_numpy() if is_plain else values)
    refuse_rows(index, codes < 0, f"{code} has no level", "Extend its levels to cover them.")
    return Levels(codes, tuple(found.tolist()))


def to_levels(
    code: str, values: pd.Series, index: pd.Index, order: Any = None, contrast: Any = None
) -> Levels:
    """Code ``values`` by the levels that occur: in ``order``, category order or sorted order."""
    seen = _levels_seen(code, values, index)
    if order is None and isinstance(values.dtype, pd.CategoricalDtype):
        order = values.cat.categories.tolist()
    if order is None:
        try:
            order = sorted(seen.levels)
        except TypeError:
            order = sorted(seen.levels, key=SortAnythingKey)
    present = set(seen.levels)
    levels = tuple(level for level in order if level in present)
    codes = seen.recode(levels)
    refuse_rows(index, codes < 0, f"{code} has a value outside its levels", "Add it to levels=.")
    return Levels(codes, levels, contrast)


def lookalike_note(name: str, levels: Iterable[object]) -> list[str]:
    """Name the levels that differ only by case, spacing or Unicode form, if there are any."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            letters = unicodedata.normalize("NFKC", level).casefold().translate(_INVISIBLE)
            spellings.setdefault("".join(letters.split()), []).append(level)
    alike = [" and ".join(map(ascii, group)) for group in spellings.values() if len(group) > 1]
    if not alike:
        return []
    return [
        f"{name} has levels that differ only by case, spacing or Unicode form, and they are kept "
        f"apart: {listing(alike, 4)}. If they mean the same, spell them alike."
    ]


def numbers_as_text_note(code: str, levels: tuple[Any, ...]) -> list[str]:
    """Say that a column of text, which became a factor, holds numbers."""
    texts = [level.strip() for level in levels if isinstance(level, str)]
    texts = [text for text in texts if text.casefold() not in _BLANKS]
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    if len(numbers) < 2 or len(numbers) < 0.9 * len(texts):
        return []
    return [
        f"{code} holds numbers as text, such as {numbers[0]!r}, so it is fitted as a factor of "
        f"{len(levels):,} levels. Convert it to numbers, or write C({code}) if a factor is meant."
    ]


def combine(codes: list[IntArray], size: int) -> tuple[IntArray, IntArray]:
    """Number the combinations of several codes in sorted order.

    Returns each row's number, and one row that stands for each combination.
    """
    joint: IntArray = np.zeros(size, dtype=np.int64)
    span = 1
    for part in codes:
        count = int(part.max(initial=0)) + 1
        if span * count >= 2**62:
            joint = pd.factorize(joint, sort=True)[0]
            span = size
        joint *= count
        joint += part
        span = span * count
    if span <= size:  # a table of all the combinations is then quicker than hashing
        found, joint = renumber(joint)
    else:
        joint, found = pd.factorize(joint, sort=True)
    example = np.empty(len(found), dtype=np.intp)
    example[joint] = np.arange(size)
    return joint, example
