"""What a parser does not tell of a text file: where its rows are, and how numbers are spelled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from glmact.core.types import BoolArray, IntArray

#: Bytes that are scanned at a time, few enough to stay in the processor's cache.
_CHUNK = 1 << 18
_NEWLINE, _QUOTE, _SPACE, _ZERO = b'\n" 0'


class Irregular(Exception):
    """The file needs the general reader."""


def _outside_quotes(codes: Any, quoted: bool = False) -> BoolArray:
    inside = np.logical_xor.accumulate(codes == _QUOTE)
    return np.asarray(inside if quoted else ~inside)


def row_starts(data: bytes) -> IntArray:
    """Return where each row starts, and where the last one ends."""
    codes = np.frombuffer(data, np.uint8)
    has_quotes = b'"' in data
    starts = [np.zeros(1, dtype=np.intp)]
    quoted = False
    for start in range(0, len(codes), _CHUNK):
        chunk = codes[start : start + _CHUNK]
        ends = chunk == _NEWLINE
        if has_quotes:
            outside = _outside_quotes(chunk, quoted)
            ends &= outside
            quoted = not outside[-1]
        starts.append(np.flatnonzero(ends) + (start + 1))
    if not data.endswith(b"\n"):
        starts.append(np.array([len(data)]))
    return np.concatenate(starts)


def _chunks(data: bytes, starts: IntArray) -> Iterator[tuple[Any, int]]:
    """Yield whole rows, with a line end before and after, and how many they are."""
    step = max(1, _CHUNK * len(starts) // int(starts[-1] - starts[0]))
    for first in range(0, len(starts) - 1, step):
        last = min(first + step, len(starts) - 1)
        text = data[starts[first] - 1 : starts[last]]
        yield np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8), last - first


def _last_decimals(marks: IntArray, is_digit: BoolArray) -> IntArray:
    """Return the position of the last digit after each decimal mark."""
    last = marks + 1
    going = np.flatnonzero(is_digit[last + 1])
    while len(going):
        last[going] += 1
        going = going[is_digit[last[going] + 1]]
    return last


def spelling_matters(
    data: bytes, starts: IntArray, delimiter: str, mark: str, width: int
) -> BoolArray:
    """Mark the columns with a leading zero, or with a trailing one among decimals of other lengths.

    The rows that begin at ``starts`` must have ``width`` fields each.
    """
    leading, trailing = np.zeros((2, width), dtype=bool)
    fewest = np.full(width, len(data))
    most = np.zeros_like(fewest)
    padding = [code for code in (_QUOTE, _SPACE) if code in data]
    for codes, count in _chunks(data, starts):
        is_edge = (codes == ord(delimiter)) | (codes == _NEWLINE)
        if _QUOTE in padding:
            is_edge &= _outside_quotes(codes)
        if np.count_nonzero(is_edge) != count * width + 1:
            raise Irregular
        is_digit = codes - np.uint8(_ZERO) < 10
        opens = is_edge
        for code in padding:
            opens = opens | (codes == code)
        zeros = np.flatnonzero(opens[:-2] & (codes[1:-1] == _ZERO) & is_digit[2:]) + 1
        marks = np.flatnonzero((codes[:-1] == ord(mark)) & is_digit[1:])
        last = _last_decimals(marks, is_digit)
        padded = (codes[last] == _ZERO) & (last - marks > 1)
        if not (len(zeros) or padded.any()):
            # Finding each field costs more than all the rest. Decimals of a fixed length would
            # have shown a trailing zero in so many rows, so take it that these vary.
            fewest[:] = 0
            continue
        edges = np.flatnonzero(is_edge)
        if np.any(codes[edges[::width]] != _NEWLINE):
            raise Irregular
        leading[(edges.searchsorted(zeros) - 1) % width] = True
        columns = (edges.searchsorted(marks) - 1) % width
        trailing[columns[padded]] = True
        np.minimum.at(fewest, columns, last - marks)
        np.maximum.at(most, columns, last - marks)
    return np.asarray(leading | (trailing & (fewest < most)))
