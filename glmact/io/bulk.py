"""Long text files at the speed of pandas' parser, with the checks that short ones get.

The layout is found on the first and last rows. pandas then reads the body, and each column is
verified: one whose spelling could matter, such as 007 or 1.10, is read as text like any short
file's. A body that is not regular is left to the general reader.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, held_warnings, silenced, warn
from glmact.io import delimited
from glmact.io.blocks import find_blocks
from glmact.io.columns import is_dated, label_columns, whole_if_possible
from glmact.io.grid import Grid
from glmact.io.headers import SAMPLE
from glmact.io.labels import says_labels
from glmact.io.locate import MOST_SUMMED, Located, locate
from glmact.io.numerals import MISSING, Cells
from glmact.io.oddities import MOST_LABELS
from glmact.io.options import Dialect
from glmact.io.scan import Irregular, Rows, spelling_matters
from glmact.io.words import TOTAL

_HEAD = SAMPLE + 10
_FOOT = 40
_NO_NUMBER = sorted({form for word in MISSING for form in (word, word.upper())} | {"NaN", "None"})
#: A label that is no number, and has no spaces to strip.
_WORD = r"[A-Za-z](?:.*[!-~])?"


@dataclass(frozen=True, eq=False)
class Body:
    """A long file's columns: those that are ``verified``, and ``texts`` still to be converted.

    ``layout`` is that of the first and last rows, and ``marks`` the decimal marks that they show.
    """

    layout: Located
    index: pd.Index
    verified: dict[str, Any]
    texts: dict[str, Cells]
    delimiter: str
    marks: set[str]


def _sample(
    rows: Rows, dialect: Dialect, tidy: Callable[[Located], Located]
) -> tuple[Located, str]:
    """Return the table of the first and last rows alone, and the delimiter."""
    text = (rows.data[: rows.end(_HEAD)] + rows.data[rows.end(rows.count - _FOOT) :]).decode()
    cells, delimiter = delimited.read_grid(text, dialect.delimiter)
    if len(cells) != _HEAD + _FOOT or delimiter == " " or not delimiter.isascii():
        raise Irregular
    skipped = rows.count - _HEAD - _FOOT
    numbers = np.r_[1 : _HEAD + 1, _HEAD + skipped + 1 : rows.count + 1]
    blocks = find_blocks(Grid(cells.set_axis(numbers)))
    layout = locate(blocks[0])
    kept = layout.cells.index
    unbroken = len(kept) + skipped == kept[-1] - kept[0] + 1
    if len(blocks) > 1 or not unbroken or not tidy(layout).cells.equals(layout.cells):
        raise Irregular
    return layout, delimiter


def _parse(
    rows: Rows, index: pd.Index, width: int, texts: list[int], **options: Any
) -> dict[int, pd.Series]:
    """Return the columns by position; those in ``texts`` are left as they are written."""
    data = rows.data
    stream = BytesIO(data)
    stream.seek(rows.end(index[0] - 1))
    with silenced(pd.errors.DtypeWarning):  # a column of mixed types is read again as text
        frame = pd.read_csv(
            stream,
            header=None,
            names=range(width),
            nrows=len(index),
            dtype=dict.fromkeys(texts, object),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=b'"' in data and b' "' in data,  # slow, and needed only then
            **options,
        )
    if len(frame) != len(index):
        raise Irregular
    return dict(frame.items())


def _are_numbers(values: pd.Series, name: str, *, mark_is_known: bool) -> bool:
    """Whether the parser's numbers are those that reading each cell would give."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "if":
        return False
    numbers = values.to_numpy()
    if max(np.fmax.reduce(numbers), -float(np.fmin.reduce(numbers))) >= 1e15:
        return False  # an infinity, or a code too long for a number
    return values.dtype.kind == "i" or (mark_is_known and not says_labels(name))


def _are_words(values: pd.Series, name: str) -> bool:
    """Whether a column of text is all labels, that need neither a change nor a second look."""
    labels = pd.Series(values.unique())
    odd = (label == name or TOTAL.fullmatch(label) for label in labels[:MOST_LABELS])
    return bool(labels.str.fullmatch(_WORD).all()) and not any(odd)


def _check_rows(verified: dict[str, Any], texts: dict[str, Cells], names: list[str]) -> None:
    """Give up at a row that is no data: an empty one, a total, or a header."""
    for name in texts.keys() & set(names[:4]):
        words = map(str, texts[name].cells[texts[name].text])
        if any(word == name or TOTAL.fullmatch(word) for word in words):
            raise Irregular
    empty: Any = True
    for name in names:
        if name in verified:
            empty = empty & pd.isna(verified[name])
        else:
            empty = empty & (texts[name].cells == "")[texts[name].codes]
        if not empty.any():
            return
    raise Irregular


def _decimal_mark(marks: set[str], dialect: Dialect, delimiter: str) -> tuple[str, bool]:
    """Return the mark to parse with, and whether it is known to be the file's."""
    if len(marks) > 1:
        raise Irregular
    known = dialect.decimal or min(marks, default="." if delimiter == "," else None)
    if known == delimiter:
        raise Irregular
    return known or ".", known is not None


def _verify(
    columns: dict[int, pd.Series], names: dict[int, str], doubtful: Collection[int], known: bool
) -> tuple[dict[str, Any], list[int]]:
    """Take out the columns that stand as parsed. Returns them, and those to read again as text."""
    verified = {}
    again = []
    for at, name in names.items():
        values = columns[at]
        if at not in doubtful and _are_numbers(values, name, mark_is_known=known):
            numbers = columns.pop(at).to_numpy()
            verified[name] = numbers if numbers.dtype.kind == "i" else whole_if_possible(numbers)
        elif pd.api.types.infer_dtype(values, skipna=False) != "string" or values.hasnans:
            again.append(at)
        elif _are_words(values, name):
            verified[name] = columns.pop(at).array
    return verified, again


def _read(rows: Rows, layout: Located, delimiter: str, dialect: Dialect) -> Body:
    index = pd.RangeIndex(layout.cells.index[0], layout.cells.index[-1] + 1)
    start = rows.end(index[0] - 1)
    stop = rows.end(index[-1])
    width = int(
        delimited.field_counts(rows.data[start : rows.end(index[0])].decode(), delimiter)[0]
    )
    names = {at: name for name, at in layout.columns.items()}
    if width <= max(names):
        raise Irregular
    asked = label_columns(list(layout.columns), dialect)
    sample = {at: Cells.read(layout.cells[name]) for at, name in names.items() if name not in asked}
    marks = {mark for cells in sample.values() if cells.numeric for mark in cells.marks()}
    mark, known = _decimal_mark(marks, dialect, delimiter)
    numbers = [at for at, cells in sample.items() if cells.is_plain(mark)]
    words = [at for at, cells in sample.items() if not (cells.numeric or is_dated(cells))]
    typed = {at: names[at] for at in numbers + words}
    as_text = [at for at in range(width) if at not in typed]
    missing = dict.fromkeys(numbers, _NO_NUMBER)
    columns = _parse(rows, index, width, as_text, sep=delimiter, decimal=mark, na_values=missing)

    # How decimals are spelled matters only in a column that could hold labels.
    unsure = [
        at for at in numbers if columns[at].dtype.kind == "f" and says_labels(names[at]) is None
    ]
    spelled = spelling_matters(rows.data, start, stop, delimiter, mark if unsure else None, width)
    verified, again = _verify(columns, typed, [*np.flatnonzero(spelled), *words], known)
    if again:
        columns |= _parse(rows, index, width, again, sep=delimiter, usecols=again)
    if any(values.hasnans for values in columns.values()):  # a short row
        raise Irregular
    texts = {name: Cells.read(columns.pop(at)) for at, name in names.items() if at in columns}
    if any(cell.strip() for values in columns.values() for cell in values.unique()):
        raise Irregular  # a cell without a name
    if any(cells.numeric and cells.marks() - {mark} for cells in texts.values()):
        raise Irregular
    _check_rows(verified, texts, list(layout.columns))
    return Body(layout, index, verified, texts, delimiter, marks)


def read_body(data: bytes, dialect: Dialect, tidy: Callable[[Located], Located]) -> Body | None:
    """Return the columns of a long and regular file, or None for any other.

    ``data`` is UTF-8 with Unix line ends, and ``tidy`` what the caller would do to its table.
    """
    rows = Rows(data if data.endswith(b"\n") else data + b"\n")
    if rows.count <= MOST_SUMMED + _HEAD:
        return None
    try:
        with held_warnings() as notes:
            layout, delimiter = _sample(rows, dialect, tidy)
        body = _read(rows, layout, delimiter, dialect)
    except (Irregular, GlmactError, pd.errors.ParserError):
        return None  # the general reader names any fault, and its row
    for note in notes:
        warn(str(note.message))
    return body
