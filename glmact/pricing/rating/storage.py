"""A rating plan as JSON: names, levels and numbers, each checked as it is read."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import numpy as np

from glmact._version import __version__
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.pricing.basis import Basis
from glmact.pricing.rating.axes import (
    ENDS,
    RESTS,
    SCALES,
    Axis,
    BandAxis,
    CurveAxis,
    LevelAxis,
    edge_of,
)
from glmact.pricing.rating.contents import Contents
from glmact.pricing.rating.scoring import CASES, Rule, Tie
from glmact.pricing.rating.table import MOST_AXES, MOST_CELLS, SOURCES, RateTable
from glmact.report.guard import check_not_input

FORMAT = "glmact rating plan"
VERSION = 1
MOST_BYTES = 50_000_000
MOST_TABLES = 1_000
_NUMBER = (int, float)
_TEXT_OR_NONE = (str, type(None))


def check_plan_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot take a plan, before any work is spent on it."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".json", ".xlsx"):
        raise GlmactError(f"A plan's name must end in .json or .xlsx, not {target.name!r}.")
    if not target.parent.is_dir():
        raise GlmactError(f"The plan cannot be written: there is no folder {target.parent}.")
    check_not_input(target, "The plan")
    return target


# Writing.


def _axis_entry(axis: Axis) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": axis.kind, "columns": list(axis.reads)}
    if isinstance(axis, LevelAxis):
        levels = [key[0] if len(key) == 1 else list(key) for key in axis.keys]
        return entry | {"levels": levels, "rest": axis.rest}
    if isinstance(axis, BandAxis):
        edges = [edge_of(start) for start in axis.starts]
        starts = [["from" if is_included else "above", edge] for edge, is_included in edges]
        return entry | {"starts": starts, "missing": axis.missing}
    assert isinstance(axis, CurveAxis)
    ends = {"below": axis.below, "above": axis.above, "missing": axis.missing}
    return entry | {"knots": axis.knots.tolist(), "scale": axis.scale} | ends


def _listed(values: FloatArray) -> list[Any]:
    """Return cells in order, the last axis varying fastest, with None for NaN."""
    cells = values.ravel().tolist()
    return [None if cell != cell else int(cell) if cell in (0, 1) else cell for cell in cells]


def _table_entry(table: RateTable) -> dict[str, Any]:
    low, high = table.bounds
    return {
        "name": table.name,
        "source": table.source,
        "axes": [_axis_entry(axis) for axis in table.axes],
        "relativities": _listed(table.values),
        "volume": None if table.volume is None else _listed(table.volume),
        "base": table.base,
        "lowest": low,
        "highest": high if np.isfinite(high) else None,
    }


def _checksum(document: dict[str, Any]) -> str:
    """Digest the content and not its layout, which an editor or another program may change."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    content = {key: item for key, item in document.items() if key not in ("checksum", "written_by")}
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def _lines(value: Any, indent: str = "") -> Iterator[str]:
    """Lay JSON out with a line for each field, so that two plans can be compared line by line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        entries = [(f"{json.dumps(key)}: ", item) for key, item in value.items()]
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        entries = [("", item) for item in value]
    else:
        yield json.dumps(value, allow_nan=False, separators=(",", ":"))
        return
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    for at, (label, item) in enumerate(entries):
        yield f"{',' if at else opening}\n{inner}{label}"
        yield from _lines(item, inner)
    yield f"\n{indent}{closing}"


def encode(contents: Contents) -> bytes:
    """Return a plan's file."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"glmact {__version__}",
        "base_rate": contents.base_rate,
        "basis": asdict(contents.basis),
        "rules": {case: asdict(rule) for case, rule in contents.rules.items()},
        "error": contents.error,
        "history": list(contents.history),
        "cautions": list(contents.cautions),
        "tables": [_table_entry(table) for table in contents.tables],
        "ties": [
            {"total": tie.total, "slack": tie.slack, "tables": list(map(_table_entry, tie.tables))}
            for tie in contents.ties
        ],
    }
    content = "".join([*_lines(document | {"checksum": _checksum(document)}), "\n"]).encode()
    if len(content) > MOST_BYTES or len(contents.tables) > MOST_TABLES:
        raise GlmactError(
            f"The plan is past the limit of a file: {MOST_BYTES // 10**6} MB, and {MOST_TABLES:,} "
            "tables. Give rating_plan() a larger tolerance, or drop() its largest table."
        )
    return content


# Reading.


class _Damaged(Exception):
    """What is wrong with a file, to be said after its name."""


class _Entry:
    """One object of the file, whose fields are read by type."""

    def __init__(self, value: Any, place: str) -> None:
        if not isinstance(value, dict):
            raise _Damaged(f"{place} is not an object")
        self.fields = value
        self.place = place

    def refuse(self, name: str, needed: str) -> NoReturn:
        raise _Damaged(f"{name} of {self.place} must be {needed}")

    def get(self, name: str, *kinds: type) -> Any:
        if name not in self.fields:
            raise _Damaged(f"{self.place} lacks {name}")
        if type(self.fields[name]) not in kinds:
            self.refuse(name, " or ".join(kind.__name__ for kind in kinds))
        return self.fields[name]

    def items(self, name: str, *kinds: type, most: int = MOST_CELLS) -> list[Any]:
        found: list[Any] = self.get(name, list)
        if len(found) > most or not set(map(type, found)) <= set(kinds):
            self.refuse(name, f"a list of at most {most:,} {kinds[0].__name__} values")
        return found

    def entries(self, name: str, most: int) -> list["_Entry"]:
        found = enumerate(self.items(name, dict, most=most), 1)
        return [_Entry(item, f"entry {at} in {name} of {self.place}") for at, item in found]

    def choice(self, name: str, choices: Sequence[str]) -> str:
        found: str = self.get(name, str)
        if found not in choices:
            self.refuse(name, f"one of {', '.join(choices)}")
        return found

    def number(self, name: str, least: float = 0.0) -> float:
        found = float(self.get(name, *_NUMBER))
        if not least <= found < np.inf:
            self.refuse(name, f"a finite number of at least {least:g}")
        return found

    def cells(self, name: str, shape: list[int], *others: type) -> FloatArray:
        values = np.array(self.items(name, float, int, *others), dtype=float)
        if len(values) != prod(shape) or (values < 0).any() or np.isinf(values).any():
            self.refuse(name, f"{prod(shape):,} finite numbers, none of them negative")
        return values.reshape(shape)

    def ascending(self, name: str, values: FloatArray, least: int) -> FloatArray:
        is_bounded = np.all(np.abs(values) < 1e300)
        if len(values) < least or not is_bounded or np.any(np.diff(values) <= 0):
            self.refuse(name, f"at least {least} finite numbers in ascending order")
        return values


def _read_levels(entry: _Entry, columns: list[str]) -> Axis:
    scalars = (str, int, float, bool, type(None))
    if len(columns) == 1:
        keys = [(level,) for level in entry.items("levels", *scalars)]
    else:
        keys = [tuple(level) for level in entry.items("levels", list)]
    is_sound = all(len(key) == len(columns) and set(map(type, key)) <= {*scalars} for key in keys)
    if not keys or not is_sound or len(set(keys)) < len(keys):
        entry.refuse("levels", "distinct, each with a value for every column")
    return LevelAxis(tuple(columns), tuple(keys), entry.choice("rest", RESTS))


def _read_bands(entry: _Entry, column: str) -> Axis:
    starts = []
    for start in entry.items("starts", list):
        if len(start) != 2 or start[0] not in ("from", "above") or type(start[1]) not in _NUMBER:
            entry.refuse("starts", 'pairs such as ["from", 25] or ["above", 25]')
        edge = float(start[1])
        starts.append(edge if start[0] == "from" else np.nextafter(edge, max(edge, 1e300)))
    return BandAxis(
        column, entry.get("missing", bool), entry.ascending("starts", np.array(starts), 0)
    )


def _read_curve(entry: _Entry, column: str) -> Axis:
    knots = entry.ascending("knots", np.array(entry.items("knots", float, int), dtype=float), 2)
    scale = entry.choice("scale", SCALES)
    if scale == "log" and knots[0] <= 0:
        entry.refuse("knots", "positive, on the log scale")
    ends = entry.choice("below", ENDS), entry.choice("above", ENDS)
    return CurveAxis(column, entry.get("missing", bool), knots, scale, *ends)


def _read_axis(entry: _Entry) -> Axis:
    kind = entry.choice("kind", (LevelAxis.kind, BandAxis.kind, CurveAxis.kind))
    columns = entry.items("columns", str, most=MOST_AXES if kind == LevelAxis.kind else 1)
    if not columns:
        entry.refuse("columns", "the names of one or more columns")
    if kind == LevelAxis.kind:
        return _read_levels(entry, columns)
    return (_read_bands if kind == BandAxis.kind else _read_curve)(entry, columns[0])


def _read_table(entry: _Entry) -> RateTable:
    name = entry.get("name", str)
    entry.place = f"the table {name[:60]!r}"
    axes = tuple(map(_read_axis, entry.entries("axes", MOST_AXES)))
    columns = [column for axis in axes for column in axis.reads]
    if not axes or len(set(columns)) < len(columns):
        entry.refuse("axes", "one or more, each on columns of its own")
    shape = [len(axis) for axis in axes]
    values = entry.cells("relativities", shape, type(None))
    volume = None if entry.get("volume", list, type(None)) is None else entry.cells("volume", shape)
    base = entry.get("base", int, type(None))
    if base is not None and not (0 <= base < values.size and values.flat[base] >= 0):
        entry.refuse("base", "the position of a cell that has a relativity")
    low = entry.number("lowest")
    is_capped = entry.get("highest", *_NUMBER, type(None)) is not None
    high = entry.number("highest", low) if is_capped else np.inf
    return RateTable(
        name, axes, values, entry.choice("source", [*SOURCES]), volume, base, (low, high)
    )


def _read_basis(entry: _Entry) -> Basis:
    names = ("exposure", "weights", "response", "divisor")
    has_power = entry.get("variance_power", *_NUMBER, type(None)) is not None
    basis = Basis(
        entry.get("is_per_exposure", bool),
        **{name: entry.get(name, *_TEXT_OR_NONE) for name in names},
        variance_power=entry.number("variance_power", -100) if has_power else None,
    )
    if basis.exposure is not None and not basis.is_per_exposure:
        entry.refuse("is_per_exposure", "true, since an exposure is named")
    return basis


def _read_rule(entry: _Entry, case: str) -> Rule:
    by_column = entry.get("by_column", dict)
    if not set(map(type, by_column.values())) <= {str}:
        entry.refuse("by_column", "a rule for each column")
    rule = Rule().updated(case, entry.get("default", str), [])
    return rule.updated(case, by_column, list(by_column))


def _read_tie(entry: _Entry) -> Tie:
    tables = tuple(map(_read_table, entry.entries("tables", MOST_TABLES)))
    if not tables:
        entry.refuse("tables", "one or more")
    return Tie(tables, entry.number("total", -1e300), entry.number("slack"))


def _read_contents(plan: _Entry) -> Contents:
    rules = _Entry(plan.get("rules", dict), "rules")
    history = plan.items("history", str)
    if "checksum" not in plan.fields:
        history = [*history, "Read from a file without a checksum, which may have been edited."]
    return Contents(
        plan.number("base_rate"),
        tuple(map(_read_table, plan.entries("tables", MOST_TABLES))),
        _read_basis(_Entry(plan.get("basis", dict), "basis")),
        tuple(map(_read_tie, plan.entries("ties", MOST_TABLES))),
        {case: _read_rule(_Entry(rules.get(case, dict), case), case) for case in CASES},
        plan.number("error"),
        tuple(history),
        tuple(plan.items("cautions", str)),
    )


def _unique_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise _Damaged("a field is given twice")
    return fields


def _no_constant(text: str) -> NoReturn:
    raise _Damaged(f"it holds {text}, which is not a number")


def _check_version(document: Any, name: str) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GlmactError(f"{name} is JSON, but not a rating plan. Give a file that save() wrote.")
    version = _Entry(document, "the plan").get("version", int)
    if version > VERSION:
        raise GlmactError(
            f"{name} is in version {version} of the plan format, which is newer than the version "
            f"{VERSION} that glmact {__version__} reads. Upgrade glmact."
        )
    if version < 1:
        raise _Damaged(f"there is no version {version}")


def decode(content: bytes, name: str = "The file") -> Contents:
    """Return the plan in a file's bytes."""
    if content.startswith((b"PK\x03\x04", b"\x80")):
        kind = "a workbook" if content.startswith(b"PK") else "a pickle"
        raise GlmactError(f"{name} is {kind}. A plan is loaded from the .json that save() writes.")
    try:
        document = json.loads(
            content, object_pairs_hook=_unique_fields, parse_constant=_no_constant
        )
        _check_version(document, name)
        try:
            contents = _read_contents(_Entry(document, "the plan"))
        except GlmactError as error:
            raise _Damaged(str(error).split(". ")[0].rstrip(".")) from None
        is_intact = document.get("checksum", found := _checksum(document)) == found
    except GlmactError:
        raise
    except (_Damaged, ValueError, OverflowError, RecursionError) as error:
        reason = error if isinstance(error, _Damaged) else f"it is not whole JSON ({error})"
        raise GlmactError(
            f"{name} is damaged, or is not a rating plan: {reason}. Save the plan again, or use "
            "another copy."
        ) from None
    if not is_intact:
        raise GlmactError(
            f"{name} is damaged or has been edited: its checksum does not match. Use another copy; "
            "or, if the change is meant, delete the checksum field."
        )
    return contents


def read(source: str | os.PathLike[str] | BinaryIO) -> Contents:
    """Read a plan's file, refusing one past the limit without reading it all."""
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        try:
            with Path(name).expanduser().open("rb") as stream:
                content = stream.read(MOST_BYTES + 1)
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise GlmactError(f"The plan {name[:200]} cannot be read: {reason}.") from None
    elif hasattr(source, "read"):
        name = "The file"
        content = source.read(MOST_BYTES + 1)
    else:
        raise GlmactError(f"Give a plan's path or an open file, not {type(source).__name__}.")
    if len(content) > MOST_BYTES:
        raise GlmactError(
            f"{name} is over {MOST_BYTES // 10**6} MB, the limit for a rating plan. Check that it "
            "is the right file."
        )
    return decode(content.encode() if isinstance(content, str) else content, name)
