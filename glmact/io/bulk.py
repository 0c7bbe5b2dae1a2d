"""Long text files at the speed of pandas' parser, with the checks that short ones get.

The layout is found on the first and last rows. pandas then reads the body, and each column is
verified: one whose spelling could matter, such as 007 or 1.10, is read as text like any short
file's. A body that is not regular is left to the general reader.
"""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.dates import is_date
from glmact.core.errors import GlmactError, held_warnings, warn
from glmact.core.types import IntArray
from glmact.io import delimited
from glmact.io.blocks import find_blocks
from glmact.io.columns import is_dated, label_columns, whole_if_possible
from glmact.io.grid import Grid
from glmact.io.headers import SAMPLE
from glmact.io.labels import says_labels
from glmact.io.locate import MOST_SUMMED, Located, locate
from glmact.io.numerals import MISSING, Cells, is_number
from glmact.io.options import Dialect
from glmact.io.scan import Irregular, Rows, spelling_matters
from glmact.io.words import TOTAL

_HEAD = SAMPLE + 10
_FOOT = 40
#: The body is parsed by threads, in parts of about so many bytes.
_MOST_THREADS = 8
_MOST_PARTS = 64
_LEAST_PART = 1 << 23
#: A second table's header is looked for in so many rows after a blank one.
_TITLES = 8
_NO_NUMBER = sorted({form for word in MISSING for form in (word, word.upper())} | {"NaN", "None"})
#: A column's kind is judged on about so many cells, from all its length.
_SPREAD = 60
#: Every word for a total holds one of these.
_TOTAL_STEMS = "tota|sum|gesamt|all years"
#: The start of a code, with which no total begins.
_OWN_PREFIX = re.compile(r"[b-fhj-ru-z]|[a-z]+[\d_/]|[a-z]{1,2}-", re.IGNORECASE)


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


@dataclass(frozen=True, eq=False)
class _Text:
    """The table's rows, from ``start`` to ``stop`` of some text, with their numbers in the file.

    ``parts`` are the start and the number of rows of pieces that can be parsed side by side.
    """

    data: bytes
    start: int
    stop: int
    index: pd.Index
    width: int
    parts: list[tuple[int, int]]


def _sample(
    rows: Rows, dialect: Dialect, tidy: Callable[[Located], Located]
) -> tuple[Located, str, IntArray]:
    """Return the table of the first and last rows alone, the delimiter and its blank rows."""
    text = (rows.data[: rows.end(_HEAD)] + rows.data[rows.end(rows.count - _FOOT) :]).decode()
    cells, delimiter = delimited.read_grid(text, dialect.delimiter)
    if len(cells) != _HEAD + _FOOT or delimiter == " " or not delimiter.isascii():
        raise Irregular
    skipped = rows.count - _HEAD - _FOOT
    numbers = np.r_[1 : _HEAD + 1, _HEAD + skipped + 1 : rows.count + 1]
    blocks = find_blocks(Grid(cells.set_axis(numbers)))
    layout = locate(blocks[0])
    kept = layout.cells.index
    blank = rows.blank(delimiter)
    blank = blank[(blank[:, 0] > kept[0]) & (blank[:, 0] < kept[-1])]
    seen = len(kept) + np.isin(blank[:, 0], numbers).sum()
    unbroken = seen + skipped == kept[-1] - kept[0] + 1
    if len(blocks) > 1 or not unbroken or not tidy(layout).cells.equals(layout.cells):
        raise Irregular
    return layout, delimiter, blank


def _table_text(rows: Rows, layout: Located, delimiter: str, blank: IntArray) -> _Text:
    first, last = layout.cells.index[[0, -1]]
    index = pd.RangeIndex(first, last + 1)
    start = rows.end(first - 1)
    stop = rows.end(last) - int(np.sum(blank[:, 2] - blank[:, 1]))
    width = int(delimited.field_counts(rows.data[start : rows.end(first)].decode(), delimiter)[0])
    if len(blank):
        index = pd.Index(np.delete(index.to_numpy(), blank[:, 0] - first))
    count = min(_MOST_PARTS, 1 + (stop - start) // _LEAST_PART)
    parts = []
    for begin, end in pairwise(len(index) * at // count for at in range(count + 1)):
        before = blank[blank[:, 0] < index[begin]]
        place = rows.end(index[begin] - 1) - int(np.sum(before[:, 2] - before[:, 1]))
        parts.append((place, end - begin))
    return _Text(rows.without(blank), start, stop, index, width, parts)


@contextmanager
def _threads(text: _Text) -> Iterator[ThreadPoolExecutor]:
    """Give threads for the parts. pandas' own changes to the warning filters are undone after."""
    count = min(os.cpu_count() or 1, _MOST_THREADS, len(text.parts))
    with warnings.catch_warnings(), ThreadPoolExecutor(count) as pool:
        # A column of mixed types is read again as text.
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        yield pool


def _parse(text: _Text, texts: list[int], **options: Any) -> dict[int, pd.Series]:
    """Return the columns by position; those in ``texts`` are left as they are written."""
    is_padded = b'"' in text.data and b' "' in text.data

    def parse(part: tuple[int, int]) -> pd.DataFrame:
        stream = BytesIO(text.data)
        stream.seek(part[0])
        return pd.read_csv(
            stream,
            header=None,
            names=range(text.width),
            nrows=part[1],
            dtype=dict.fromkeys(texts, object),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=is_padded,  # slow, and needed only then
            **options,
        )

    def join(at: int) -> pd.Series:
        pieces = [part[at] for part in parts]
        if any(piece.dtype == bool for piece in pieces):  # or True could be joined to 2 as 1
            pieces = [piece.astype(object) for piece in pieces]
        return pd.concat(pieces, ignore_index=True)

    with _threads(text) as pool:
        frames = list(pool.map(parse, text.parts))
        if sum(map(len, frames)) != len(text.index):
            raise Irregular
        # Looking up a frame's columns from several threads at once is not safe.
        parts = [dict(frame.items()) for frame in frames]
        return dict(zip(parts[0], pool.map(join, parts[0]), strict=True))


def _are_numbers(values: pd.Series, name: str, *, mark_is_known: bool) -> bool:
    """Whether the parser's numbers are those that reading each cell would give."""
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind not in "if":
        return False
    numbers = values.to_numpy()
    if max(np.fmax.reduce(numbers), -float(np.fmin.reduce(numbers))) >= 1e15:
        return False  # an infinity, or a code too long for a number
    return values.dtype.kind == "i" or (mark_is_known and not says_labels(name))


def _recur(sample: Cells) -> bool:
    return 2 * len(sample.cells) <= len(sample.codes)


def _may_be_totals(labels: pd.Series, sample: Cells) -> pd.Series:
    """Return the labels that hold a word for a total; those with the codes' own prefix do not."""
    prefix = os.path.commonprefix(sample.cells[sample.cells != ""].tolist())  # noqa: RUF071
    if _OWN_PREFIX.match(prefix):
        labels = labels[~labels.str.startswith(prefix)]
    return labels[labels.str.contains(_TOTAL_STEMS, case=False)]


def _are_labels(values: pd.Series, name: str, sample: Cells, *, asked: bool) -> bool:
    """Whether a column of text is labels that need neither a change nor a second look.

    Policy numbers all differ, and reading each of them would cost far more than the parser.
    """
    labels = pd.Series(values.unique()) if _recur(sample) else values
    if (labels.str.strip() != labels).any() or (labels == name).any():
        return False
    if _recur(sample) and (labels == "").any():  # few labels cost little to read in full
        return False
    if sample.numeric:
        is_code = labels.str.startswith("0") & (labels != "0") & (not name.isdigit())
        return bool((labels.str.isdecimal() | (labels == "")).all() and (asked or is_code.any()))
    suspects = _may_be_totals(labels, sample)
    if any(TOTAL.fullmatch(label) for label in suspects.tolist()):
        return False
    spread = labels.iloc[:: max(1, len(labels) // _SPREAD)].tolist()
    if any(label.lower() in ("true", "false") or is_date(label) for label in spread):
        return False
    return asked or 4 * sum(map(is_number, spread)) <= (0 if _recur(sample) else len(spread))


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


def _check_gaps(body: Body, numeric: list[str]) -> None:
    """Give up if a second table, with a header of its own, may begin after a blank row."""
    after = np.flatnonzero(np.diff(body.index) > 1) + 1
    near = np.minimum(after[:, None] + np.arange(_TITLES), len(body.index) - 1)
    texts = [body.texts[name] for name in numeric if name in body.texts]
    if not numeric or any(cells.text[cells.codes[near]].any() for cells in texts):
        raise Irregular
    side = next(iter(body.layout.columns))
    if side in body.verified:
        lacking = pd.isna(body.verified[side][after])
    else:
        lacking = body.texts[side].missing[body.texts[side].codes[after]]
    if lacking.any():
        raise Irregular


def _is_text(values: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(values, skipna=False) == "string")


def _take_numbers(
    text: _Text,
    columns: dict[int, pd.Series],
    names: dict[int, str],
    delimiter: str,
    mark: str,
    known: bool,
) -> dict[str, Any]:
    """Take out those of some columns whose numbers stand as they were parsed."""
    # How decimals are spelled matters only in a column that could hold labels.
    unsure = any(columns[at].dtype.kind == "f" and says_labels(names[at]) is None for at in names)
    place = text.data, text.start, text.stop
    spelled = spelling_matters(*place, delimiter, mark if unsure else None, text.width)
    taken = {}
    for at, name in names.items():
        if not spelled[at] and _are_numbers(columns[at], name, mark_is_known=known):
            values = columns.pop(at).to_numpy()
            taken[name] = values if values.dtype.kind == "i" else whole_if_possible(values)
    return taken


def _hold_codes(sample: Cells, asked: bool) -> bool:
    """Whether a column of digits that do not recur is to stay text, as 00123 must."""
    padded = any(shape.startswith("01") for shape in sample.shapes)
    return sample.numeric and not _recur(sample) and (asked or padded)


def _take_labels(
    columns: dict[int, pd.Series], names: dict[int, str], sample: dict[int, Cells], asked: set[str]
) -> dict[str, Any]:
    """Take out those of some columns whose labels stand as they were parsed."""
    taken = {}
    for at, name in names.items():
        labels = columns[at].infer_objects()
        if _are_labels(labels, name, sample[at], asked=name in asked):
            if not _recur(sample[at]) and (empty := labels == "").any():
                labels = labels.where(~empty, None)
            taken[name] = labels.array
            del columns[at]
    return taken


def _read(text: _Text, layout: Located, delimiter: str, dialect: Dialect) -> Body:
    names = {at: name for name, at in layout.columns.items()}
    if text.width <= max(names):
        raise Irregular
    asked = label_columns(list(layout.columns), dialect)
    sample = {at: Cells.read(layout.cells[name]) for at, name in names.items()}
    numeric = [at for at, cells in sample.items() if cells.numeric and names[at] not in asked]
    marks = {mark for at in numeric for mark in sample[at].marks()}
    mark, known = _decimal_mark(marks, dialect, delimiter)
    numbers = [at for at in numeric if sample[at].is_plain(mark)]
    # The parser is quickest with words if it chooses their type itself.
    words = [at for at, cells in sample.items() if not (cells.numeric or is_dated(cells))]
    as_text = [at for at in range(text.width) if at not in numbers + words]
    missing = dict.fromkeys(numbers, _NO_NUMBER)
    columns = _parse(text, as_text, sep=delimiter, decimal=mark, na_values=missing)

    early = [at for at in words if _is_text(columns[at]) and not columns[at].hasnans]
    with _threads(text) as pool:
        given = {at: names[at] for at in numbers}
        tasks = [pool.submit(_take_numbers, text, columns, given, delimiter, mark, known)]
        tasks += [
            pool.submit(_take_labels, columns, {at: names[at]}, sample, asked) for at in early
        ]
        verified = {name: values for task in tasks for name, values in task.result().items()}
    if again := [at for at, values in columns.items() if at in numbers or not _is_text(values)]:
        columns |= _parse(text, again, sep=delimiter, usecols=again)
    if any(values.hasnans for values in columns.values()):  # a short row
        raise Irregular
    codes = [at for at in sample if at in columns and _hold_codes(sample[at], names[at] in asked)]
    late = {at: names[at] for at in words + codes if at not in early}
    verified |= _take_labels(columns, late, sample, asked)
    texts = {name: Cells.read(columns.pop(at)) for at, name in names.items() if at in columns}
    if any(cell.strip() for values in columns.values() for cell in values.unique()):
        raise Irregular  # a cell without a name
    if any(cells.numeric and cells.marks() - {mark} for cells in texts.values()):
        raise Irregular
    _check_rows(verified, texts, list(layout.columns))
    body = Body(layout, text.index, verified, texts, delimiter, marks)
    if not isinstance(text.index, pd.RangeIndex):
        _check_gaps(body, [names[at] for at in numeric])
    return body


def read_body(data: bytes, dialect: Dialect, tidy: Callable[[Located], Located]) -> Body | None:
    """Return the columns of a long and regular file, or None for any other.

    ``data`` is UTF-8 with Unix line ends, and ``tidy`` what the caller would do to its table.
    """
    rows = Rows(data if data.endswith(b"\n") else data + b"\n")
    if rows.count <= MOST_SUMMED + _HEAD:
        return None
    try:
        with held_warnings() as notes:
            layout, delimiter, blank = _sample(rows, dialect, tidy)
        body = _read(_table_text(rows, layout, delimiter, blank), layout, delimiter, dialect)
    except (Irregular, GlmactError, pd.errors.ParserError):
        return None  # the general reader names any fault, and its row
    for note in notes:
        warn(str(note.message))
    return body
