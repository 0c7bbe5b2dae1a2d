"""Numbers as people write them: separators, currency signs, brackets and dashes."""

import math
import re
from collections.abc import Sequence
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
MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "nat", "."}
_INFINITE = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = re.compile(r"[-+]?[0-9]*[.,]?[0-9]*(?:[eE][-+]?[0-9]+)?")
_LEADING_ZERO = re.compile(rb"0(?<![0-9.,]0)")
#: Every digit becomes a 1, but for a leading zero, which is marked by a byte that UTF-8 lacks.
_TO_SHAPE = bytes.maketrans(b"0123456789\xff", b"11111111110")
_NOT_DIGITS = bytes(
    code for code in range(1, 256) if not chr(code).isascii() or not chr(code).isdigit()
)
#: Whole numbers with at most this many digits are exact as floats.
_EXACT_DIGITS = 15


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
    return not all(map(math.isnan, readings(cell)))


def lacks_number(cell: object) -> bool:
    """Whether a cell stands where a number is wanting: NA, or an Excel error such as #DIV/0!."""
    text = str(cell)
    return bool(text) and (text.lower() in MISSING or bool(re.fullmatch(r"#[A-Z/0]+[!?]", text)))


def _joined(texts: Sequence[str]) -> bytes:
    return "\0".join(texts).encode(errors="replace")


def shapes_of(texts: Sequence[str]) -> tuple[IntArray, list[str]]:
    """Return each text's shape, such as 1.111,11 for 2.345,60, as a code and the list of shapes.

    A million amounts have a few dozen shapes, so whatever is asked of a shape costs nothing.
    """
    shapes = _LEADING_ZERO.sub(b"\xff", _joined(texts)).translate(_TO_SHAPE).split(b"\0")
    if len(shapes) != len(texts):  # there are no texts, or one holds the separator
        return np.arange(len(texts)), list(texts)
    codes, found = pd.factorize(np.array(shapes, dtype=object))
    return codes, [shape.decode() for shape in found]


def _read_alike(texts: list[str], shape: str, reading: FloatArray) -> FloatArray:
    """Return both readings of texts that have one shape, from those of the shape."""
    digits = re.sub("[^0-9]", "", shape)
    fixed = not re.search("[0-9][.,]?[eE]|[\uff10-\uff19]", shape)
    if fixed and 0 < len(digits) <= _EXACT_DIGITS and int(digits):
        whole = np.array(list(map(float, _joined(texts).translate(None, _NOT_DIGITS).split(b"\0"))))
        decimals = np.round(np.log10(int(digits) / np.abs(reading)))
        divisors = [np.nan if np.isnan(count) else float(10 ** int(count)) for count in decimals]
        return np.asarray(whole[:, None] / np.copysign(divisors, reading))
    if _PLAIN.fullmatch(shape) and (np.isnan(reading).any() or reading[0] == reading[1]):
        values = np.array([float(text.replace(",", ".")) for text in texts])
        return np.where(np.isnan(reading), np.nan, values[:, None])
    return np.array([readings(text) for text in texts])


@dataclass(frozen=True, eq=False)
class Cells:
    """A column's distinct cells, each read under both decimal marks; ``codes`` gives the rows.

    ``shapes`` holds the shapes of the numbers that are written as text.
    """

    codes: IntArray
    cells: Any
    point: FloatArray
    comma: FloatArray
    missing: BoolArray
    dash: BoolArray
    shapes: list[str]

    @classmethod
    def read(cls, values: pd.Series) -> "Cells":
        """Read a column."""
        codes, found = pd.factorize(values)
        stripped = [cell.strip() if isinstance(cell, str) else cell for cell in found.tolist()]
        cells = np.array(stripped, dtype=object)
        both = np.full((len(cells), 2), np.nan)
        missing = np.zeros(len(cells), dtype=bool)
        dash = np.zeros(len(cells), dtype=bool)
        typed = np.flatnonzero([type(cell) in (int, float) for cell in stripped])
        both[typed] = cells[typed].astype(float)[:, None]
        texts = np.flatnonzero([isinstance(cell, str) for cell in stripped])
        shape_codes, shapes = shapes_of(cells[texts].tolist())
        missing[texts] = np.array([shape.lower() in MISSING for shape in shapes])[shape_codes]
        dash[texts] = np.array([bool(_NIL.fullmatch(shape[:40])) for shape in shapes])[shape_codes]
        numbers = []
        for code, shape in enumerate(shapes):
            reading = np.array(readings(shape))
            if not np.isnan(reading).all():
                alike = texts[shape_codes == code]
                both[alike] = _read_alike(cells[alike].tolist(), shape, reading)
                numbers.append(shape)
        return cls(codes, cells, both[:, 0], both[:, 1], missing, dash, numbers)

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
        if not self.text.any() or not self.number.any():
            return not self.text.any()
        return bool(self.number[self.codes].sum() >= self.text[self.codes].sum())

    def currencies(self) -> set[str]:
        """Return the currencies that the numbers carry, a sign and its code counting as one."""
        return {_CODES.get(sign, sign) for sign in re.findall(_CURRENCY, "\n".join(self.shapes))}

    def is_plain(self, mark: str) -> bool:
        """Whether the cells are missing, or numbers as a program writes them with this mark."""
        other = "," if mark == "." else "."
        written = all(_PLAIN.fullmatch(shape) and other not in shape for shape in self.shapes)
        padded = any(shape.startswith("01") for shape in self.shapes)
        return written and not padded and bool(np.all(self.number | self.missing))

    def marks(self) -> set[str]:
        """Return the decimal marks that some cell can be read with alone."""
        only = {".": np.isnan(self.comma), ",": np.isnan(self.point)}
        return {mark for mark, where in only.items() if np.any(where & self.number)}
