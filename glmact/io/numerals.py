"""Numbers as people write them: separators, currency signs, brackets and dashes."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.types import BoolArray, FloatArray, IntArray

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₪₽₺¤]|USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|DKK|SEK|NOK|PLN|CZK|ZAR|INR|CNY"
    r"|BRL|MXN|HKD|SGD|kr\.?|zł|Kč|Fr\.)"
)
_CODES = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "Fr.": "CHF", "kr.": "kr"}
_DASH = "[-\u2010-\u2015\u2212]"
_GAP = "[ \u00a0\u202f\u2009'\u2019]"
_DRESSED = re.compile(
    rf"(?P<before>(?:\s|\(|\+|{_DASH}|{_CURRENCY})*)"
    rf"(?P<body>[.,]?[0-9](?:[0-9.,]|{_GAP}(?=[0-9]))*)(?P<power>[eE][-+]?[0-9]{{1,3}})?"
    rf"(?P<after>(?:\s|\)|%|{_DASH}|{_CURRENCY})*)"
)
_NIL = re.compile(rf"(?:\s|{_CURRENCY})*{_DASH}{{1,3}}(?:\s|{_CURRENCY})*")
_MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "nat", "."}
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = re.compile(r"[-+0-9.eE\n]*")
_CODE = re.compile(r"(?m)^(?:0[0-9]+|[0-9]{16,})$")


def _body_pattern(decimal: str, group: str) -> re.Pattern[str]:
    marks = rf"(?:\{group}|{_GAP})"
    grouped = rf"[1-9][0-9]{{0,2}}(?:{marks}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9][0-9])+,[0-9]{{3}}"
    grouped = grouped if decimal == "." else grouped.split("+|")[0] + "+"  # lakhs use a point
    return re.compile(rf"(?P<whole>{grouped}|[0-9]*)(?:\{decimal}(?P<part>[0-9]*))?")


_BODIES = (_body_pattern(".", ","), _body_pattern(",", "."))


def readings(cell: object) -> tuple[float, float]:
    """Return a cell's value with a decimal point, and with a decimal comma; NaN for neither."""
    if not isinstance(cell, str):
        number = isinstance(cell, int | float) and not isinstance(cell, bool)
        return (float(cell), float(cell)) if number else (np.nan, np.nan)  # type: ignore[arg-type]
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    match = _DRESSED.fullmatch(cell) if len(cell) < 400 else None
    if match is None:
        value = float(cell.replace("∞", "inf")) if _INFINITE.fullmatch(cell) else np.nan
        return value, value
    dress = match["before"] + match["after"]
    signs = len(re.findall(_DASH, dress)) + dress.count("(")
    if signs > 1 or dress.count("(") != dress.count(")"):
        return np.nan, np.nan
    exponent = int((match["power"] or "e0")[1:]) - 2 * ("%" in dress)
    point, comma = (
        float(f"{'-' * signs}0{re.sub('[^0-9]', '', body['whole'])}.{body['part'] or 0}e{exponent}")
        if (body := pattern.fullmatch(match["body"]))
        else np.nan
        for pattern in _BODIES
    )
    # Those who put $ or £ before an amount write a decimal point (the real's R$ apart).
    if not np.isnan(point) and re.search("(?<!R)[$£]", match["before"]) and point != comma:
        return point, np.nan
    return point, comma


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not np.isnan(readings(cell)).all()


def lacks_number(cell: object) -> bool:
    """Whether a cell stands where a number is wanting: NA, or an Excel error such as #DIV/0!."""
    text = str(cell)
    return bool(text) and (text.lower() in _MISSING or bool(re.fullmatch(r"#[A-Z/0]+[!?]", text)))


@dataclass(frozen=True, eq=False)
class Cells:
    """A column's distinct cells, each read under both decimal marks; ``codes`` gives the rows."""

    codes: IntArray
    cells: Any
    point: FloatArray
    comma: FloatArray
    missing: BoolArray
    dash: BoolArray

    @classmethod
    def read(cls, values: pd.Series, *, point: bool) -> "Cells":
        """Read a column; ``point`` says that the file's plain numbers have a decimal point."""
        codes, found = pd.factorize(values)
        cells = np.array([c.strip() if isinstance(c, str) else c for c in found], dtype=object)
        empty = np.asarray(cells == "")
        if point and (plain := _plain_numbers(cells[~empty])) is not None:
            floats = np.full(len(cells), np.nan)
            floats[~empty] = plain
            return cls(codes, cells, floats, floats, empty, np.zeros(len(cells), bool))
        both = np.array([readings(cell) for cell in cells]).reshape(-1, 2)
        missing = np.array([str(cell).lower() in _MISSING for cell in cells], dtype=bool)
        dash = np.array([bool(_NIL.fullmatch(str(cell)[:40])) for cell in cells], dtype=bool)
        return cls(codes, cells, both[:, 0], both[:, 1], missing, dash)

    @property
    def number(self) -> BoolArray:
        return ~(np.isnan(self.point) & np.isnan(self.comma))

    @property
    def text(self) -> BoolArray:
        return ~(self.number | self.missing | self.dash)

    @property
    def ambiguous(self) -> BoolArray:
        return np.asarray(
            ~np.isnan(self.point) & ~np.isnan(self.comma) & (self.point != self.comma)
        )

    @property
    def numeric(self) -> bool:
        """Whether most rows that hold anything hold numbers."""
        return bool(self.number[self.codes].sum() >= self.text[self.codes].sum())

    @property
    def identifiers(self) -> bool:
        """Whether the digits are codes, such as 007, which as numbers could merge or be rounded."""
        texts = "\n".join(cell for cell in self.cells if isinstance(cell, str))
        return bool(_CODE.search(texts)) and not re.search(r"[-.,]", texts)

    def currencies(self) -> set[str]:
        """Return the currencies that the numbers carry, a sign and its code counting as one."""
        texts = "\n".join(cell for cell in self.cells[self.number] if isinstance(cell, str))
        found = set() if _PLAIN.fullmatch(texts) else set(re.findall(_CURRENCY, texts))
        return {_CODES.get(sign, sign) for sign in found}

    def marks(self) -> set[str]:
        """Return the decimal marks that some cell can be read with alone."""
        only = {".": np.isnan(self.comma), ",": np.isnan(self.point)}
        return {mark for mark, where in only.items() if np.any(where & self.number)}


def _plain_numbers(cells: Any) -> FloatArray | None:
    """Convert a long column of machine-written numbers at once."""
    try:
        return (
            cells.astype(float)
            if len(cells) > 1000 and _PLAIN.fullmatch("\n".join(cells))
            else None
        )
    except (TypeError, ValueError):
        return None
