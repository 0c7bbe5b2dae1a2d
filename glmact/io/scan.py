"""What a parser does not tell of a text file: where its rows are, and how numbers are spelled."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np

from glmact.core.types import BoolArray, IntArray

#: Bytes that are scanned at a time, few enough to stay in the processor's cache.
_CHUNK = 1 << 18
_LOWER_CASE = 0x20
_NEWLINE, _QUOTE, _SPACE, _ZERO = b'\n" 0'
#: By byte, whether it may open or close a row that has no cells.
_SEPARATES = np.isin(np.arange(256), list(b"\n\t ,;|"))


class Irregular(Exception):
    """The file needs the general reader."""


def _chunks(data: bytes, start: int, stop: int) -> Iterator[tuple[int, Any, BoolArray | None]]:
    """Yield whole rows: where they start, their bytes, and (if any are) which are not quoted."""
    codes = np.frombuffer(data, np.uint8)
    while start < stop:
        end = data.find(b"\n", start + _CHUNK, stop) + 1 or stop
        if data.find(b'"', start, end) < 0:
            yield start, codes[start:end], None
        else:
            quotes = np.count_nonzero(codes[start:end] == _QUOTE)
            while quotes % 2 and end < stop:  # a line break within a cell
                further = data.find(b"\n", end, stop) + 1 or stop
                quotes += data.count(b'"', end, further)
                end = further
            yield start, codes[start:end], ~np.logical_xor.accumulate(codes[start:end] == _QUOTE)
        start = end


def _marks(codes: Any, code: int, outside: BoolArray | None) -> BoolArray:
    return np.asarray(codes == code if outside is None else (codes == code) & outside)


class Rows:
    """The rows of text that ends with a line end; ``count`` is their number."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self._starts = []
        self._before = []
        self._hollow: list[IntArray] = [np.zeros((0, 3), dtype=int)]
        self.count = 0
        for start, codes, outside in _chunks(data, 0, len(data)):
            self._starts.append(start)
            self._before.append(self.count)
            ends = np.flatnonzero(_marks(codes, _NEWLINE, outside))
            if _SEPARATES[codes[0]] or _SEPARATES.take(codes.take(ends[:-1] + 1)).any():
                self._note_hollow(start, codes, ends)
            self.count += len(ends)

    def _note_hollow(self, start: int, codes: Any, ends: IntArray) -> None:
        """Keep the rows of a chunk that open and close without a cell."""
        firsts = np.r_[0, ends + 1][:-1]
        found = np.flatnonzero(_SEPARATES[codes[firsts]])
        found = found[_SEPARATES[codes[np.maximum(ends[found] - 1, firsts[found])]]]
        places = [self.count + found + 1, start + firsts[found], start + ends[found] + 1]
        self._hollow.append(np.column_stack(places))

    def blank(self, delimiter: str) -> IntArray:
        """Return the number, start and end of each row that holds no more than delimiters."""
        rows = np.vstack(self._hollow)
        padding = f"{delimiter} \n".encode()
        return rows[[not self.data[start:end].strip(padding) for _, start, end in rows.tolist()]]

    def without(self, rows: IntArray) -> bytes:
        """Return the text without some rows, given as `blank` gives them."""
        if not len(rows):
            return self.data
        view = memoryview(self.data)
        parts = zip([0, *rows[:, 2].tolist()], [*rows[:, 1].tolist(), len(view)], strict=True)
        return b"".join(view[start:end] for start, end in parts)

    def end(self, number: int) -> int:
        """Return where the row of some number from 1 ends, which is where the next one starts."""
        at = bisect_left(self._before, number) - 1
        start, codes, outside = next(_chunks(self.data, self._starts[at], len(self.data)))
        ends = np.flatnonzero(_marks(codes, _NEWLINE, outside))
        return start + int(ends[number - self._before[at] - 1]) + 1


def _last_decimals(marks: IntArray, is_digit: BoolArray) -> IntArray:
    """Return the position of the last digit after each decimal mark."""
    last = marks + 1
    going = np.flatnonzero(is_digit[last + 1])
    while len(going):
        last[going] += 1
        going = going[is_digit[last[going] + 1]]
    return last


def spelling_matters(
    data: bytes, start: int, stop: int, delimiter: str, mark: str | None, width: int
) -> BoolArray:
    """Mark the columns with codes such as 007 or 2E1, or with 1.10 among shorter decimals.

    The rows from ``start`` to ``stop`` must have ``width`` fields each. Without a decimal
    ``mark``, only leading zeros are looked for.
    """
    coded, trailing = np.zeros((2, width), dtype=bool)
    fewest = np.full(width, len(data))
    most = np.zeros_like(fewest)
    padding = [code for code in (_QUOTE, _SPACE) if code in data]
    for first, rows, unquoted in _chunks(data, start, stop):
        codes = np.frombuffer(data, np.uint8, len(rows) + 1, first - 1)  # from the line end before
        outside = None if unquoted is None else np.r_[True, unquoted]
        is_end = _marks(codes, _NEWLINE, outside)
        is_edge = is_end | _marks(codes, ord(delimiter), outside)
        if np.count_nonzero(is_edge) - 1 != (np.count_nonzero(is_end) - 1) * width:
            raise Irregular
        is_digit = codes - np.uint8(_ZERO) < 10
        opens = is_edge
        for code in padding:
            opens = opens | (codes == code)
        starts_code = opens[:-2] & (codes[1:-1] == _ZERO)
        marks = np.zeros(0, dtype=np.intp)
        if mark is not None:
            starts_code |= is_digit[:-2] & (codes[1:-1] | _LOWER_CASE == ord("e"))
            marks = np.flatnonzero((codes[:-1] == ord(mark)) & is_digit[1:])
        code_like = np.flatnonzero(starts_code & is_digit[2:]) + 1
        last = _last_decimals(marks, is_digit)
        padded = (codes[last] == _ZERO) & (last - marks > 1)
        if not (len(code_like) or padded.any()):
            # Finding each field costs more than all the rest. Decimals of a fixed length would
            # have shown a trailing zero in so many rows, so take it that these vary.
            fewest[:] = 0
            continue
        edges = np.flatnonzero(is_edge)
        if np.any(codes[edges[::width]] != _NEWLINE):
            raise Irregular
        coded[(edges.searchsorted(code_like) - 1) % width] = True
        columns = (edges.searchsorted(marks) - 1) % width
        trailing[columns[padded]] = True
        np.minimum.at(fewest, columns, last - marks)
        np.maximum.at(most, columns, last - marks)
    return np.asarray(coded | (trailing & (fewest < most)))
