"""The triangles of each segment, from the ``[data]`` table of a review file."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.core.data import refuse_rows
from glmact.core.dates import is_date, to_dates
from glmact.core.errors import GlmactError, listing, suggestion
from glmact.io import roles
from glmact.io.options import Dialect
from glmact.io.review.tables import FLAG, TABLE, TEXT, WHOLE, Kinds, Table, checked, texts
from glmact.io.table import read_sheet
from glmact.io.triangle import read_long
from glmact.reserving import Portfolio, Triangle
from glmact.reserving.portfolio.book_review import segment_name
from glmact.reserving.review.by_origin import label_text
from glmact.reserving.review.valuation import valuation_label

#: The name of the only segment of data that are not divided.
WHOLE_BOOK = "All"
_DIALECT: Kinds = {part.name: TEXT for part in fields(Dialect)} | {
    "sheet": (str, int),
    "dayfirst": FLAG,
}
_LAYOUT: Kinds = {"grain": TEXT, "dev_grain": TEXT, "dev_unit": TEXT, "year_end": WHOLE}
_READING: Kinds = {
    **dict.fromkeys(("file", "origin", "dev", "calendar", "date"), TEXT),
    "by": (str, list),
    "where": TABLE,
    "cumulative": FLAG,
    **_LAYOUT,
    **_DIALECT,
}
#: What can be done to a triangle once it is read, in the order in which it is done.
REPAIRS: Kinds = {"fill_missing": FLAG, "realign": FLAG, "trim": FLAG}
_AMOUNTS = (str, dict)
DATA: Kinds = {
    **_READING,
    **REPAIRS,
    **dict.fromkeys(("paid", "incurred", "exposure"), _AMOUNTS),
    "other": TABLE,
}

#: A triangle, or the reason why there is none, by segment.
Segments = dict[str, Triangle | str]


@dataclass(frozen=True, eq=False)
class Extracts:
    """Reads the files of one ``[data]`` table, whose paths start from ``folder``."""

    data: Table
    folder: Path
    valuation: Any
    _tables: dict[Any, pd.DataFrame] = field(default_factory=dict)

    def triangles(self) -> dict[str, Segments]:
        """Return the segments of paid claims, of any incurred claims, and of each other name."""
        if "paid" not in self.data and "file" not in self.data:
            raise GlmactError(
                '[data] needs the paid claims: file = "claims.csv" and paid = "COLUMN".'
            )
        given = {"paid": {}} | {k: self.data[k] for k in ("paid", "incurred") if k in self.data}
        for name, entry in self.data.get("other", {}).items():
            if name in ("paid", "incurred") or not isinstance(entry, _AMOUNTS):
                raise GlmactError(
                    f"In [data.other], {name} needs a new name, and a column or table."
                )
            given[name] = entry
        found = {}
        for name, entry in given.items():
            options = self._options(name, entry)
            try:
                read = self._listing if "date" in options else self._cells
                found[name] = read(options, name == "paid")
            except GlmactError as error:
                raise GlmactError(f"The {name} data in {options['file']}: {error}") from None
        return found

    def _options(self, name: str, entry: str | Table) -> Table:
        own = {"value": entry} if isinstance(entry, str) else entry
        checked(own, {"value": TEXT, **_READING}, f"[data.{name}]")
        shared = {key: value for key, value in self.data.items() if key in _READING}
        if own.keys() & {"dev", "calendar", "date"}:
            shared = {k: v for k, v in shared.items() if k not in ("dev", "calendar", "date")}
        options = shared | own
        if "file" not in options:
            raise GlmactError(f"[data] or [data.{name}] needs a file.")
        return options

    def _source(self, options: Table) -> tuple[Path, Dialect]:
        dialect = Dialect(**{key: options[key] for key in _DIALECT if key in options})
        return self.folder / Path(options["file"]).expanduser(), dialect

    def _table(self, options: Table, columns: list[str]) -> pd.DataFrame:
        """Return a file's rows, with ``columns`` spelled as they are given."""
        source = self._source(options)
        if source not in self._tables:
            self._tables[source] = read_sheet(*source).checked()
        table = self._tables[source]
        names = [*columns, *_by(options), *options.get("where", {})]
        spelling = {roles.match_column(list(table), name, "a column"): name for name in names}
        return _kept(table.rename(columns=spelling), options)

    def _cells(self, options: Table, has_exposure: bool) -> Segments:
        """Read a file with a cell of a triangle in each row, or an origin in each."""
        by = _by(options)
        columns = {role: options.get(role) for role in ("origin", "dev", "calendar", "value")}
        if has_exposure and isinstance(self.data.get("exposure"), str):
            columns["exposure"] = self.data["exposure"]
        table, arguments = read_long(
            *self._source(options),
            cumulative=options.get("cumulative"),
            columns=columns,
            layout={key: options.get(key, 12 if key == "year_end" else None) for key in _LAYOUT},
            by=list(dict.fromkeys([*by, *options.get("where", {})])),
        )
        table = _kept(table, options)
        if by:
            book = Portfolio.from_long(table, by, **arguments)
        else:
            book = Portfolio({WHOLE_BOOK: Triangle.from_long(table, **arguments)})
        if self.valuation is not None:
            book = book.at(self.valuation)
            self._check_date([triangle for _, triangle in book.items()])
        return _named(list(book), book.entries)

    def _check_date(self, triangles: list[Triangle]) -> None:
        """Refuse to pass an older diagonal off as the valuation, as a stale extract would."""
        dated = [valuation_label(one) for one in triangles if one.timeline.start is not None]
        if dated and is_date(self.valuation):
            day = to_dates(pd.Series([self.valuation]), "The valuation").iloc[0]
            if max(dated) != f"{day:%Y-%m-%d}":
                raise GlmactError(
                    f"No diagonal is valued at {day:%Y-%m-%d}; the last before it is at "
                    f"{max(dated)}. Correct the valuation, or use a newer extract."
                )

    def _listing(self, options: Table, has_exposure: bool) -> Segments:
        """Read a file with a dated amount in each row."""
        for key in sorted(options.keys() & {"dev", "calendar", "dev_unit"}):
            raise GlmactError(f"{key} does not apply to a listing of claims, which has date.")
        if options.get("cumulative") or "origin" not in options or self.valuation is None:
            raise GlmactError(
                "A listing of claims needs origin, the review's valuation, and amounts that are "
                "movements and not cumulative."
            )
        if has_exposure and ("value" not in options or isinstance(self.data.get("exposure"), str)):
            raise GlmactError(
                'A listing of claims needs paid = "COLUMN", and takes any exposure from a file of '
                "its own: give [data.exposure] its file, origin and value."
            )
        columns = [options[role] for role in ("origin", "date", "value") if role in options]
        keys = ("grain", "dev_grain", "year_end", "dayfirst")
        layout = {key: options[key] for key in keys if key in options}
        return _each_segment(
            self._table(options, columns),
            _by(options),
            lambda rows: Triangle.from_claims(rows, *columns, valuation=self.valuation, **layout),
        )

    def exposures(self) -> dict[str, Any] | None:
        """Return each segment's exposure by origin, if ``[data.exposure]`` names a table of it."""
        if not isinstance(self.data.get("exposure"), dict):
            return None
        options = self._options("exposure", self.data["exposure"])
        try:
            if not options.keys() >= {"origin", "value"}:
                raise GlmactError("Give [data.exposure] the columns of its origin and its value.")
            origin = options["origin"]
            value = options["value"]
            return _each_segment(
                self._table(options, [origin, value]),
                _by(options),
                lambda rows: pd.Series(rows[value].array, rows[origin].array),
            )
        except GlmactError as error:
            raise GlmactError(f"The exposure in {options['file']}: {error}") from None


def _by(options: Table) -> list[str]:
    return texts(options.get("by", []), "by")


def _kept(table: pd.DataFrame, options: Table) -> pd.DataFrame:
    """Keep the rows that ``where`` asks for, refusing a value that no row has."""
    for name, wanted in options.get("where", {}).items():
        labels = table[name].map(label_text, na_action="ignore")
        values = [label_text(value) for value in (wanted if isinstance(wanted, list) else [wanted])]
        known = labels.dropna().unique().tolist()
        for value in values or [""]:
            if value not in known:
                raise GlmactError(f"No row has {name} {value!r}. {suggestion(value, known)}")
        table = table[labels.isin(values)]
    return table


def _named(keys: list[Any], items: list[Any]) -> dict[str, Any]:
    found = {segment_name(key): item for key, item in zip(keys, items, strict=True)}
    if len(found) < len(keys):
        raise GlmactError(f"Two segments have one name, among {listing(found)}. Rename one.")
    return found


def _each_segment(
    table: pd.DataFrame, by: list[str], build: Callable[[pd.DataFrame], Any]
) -> dict[str, Any]:
    """Return what ``build`` makes of each segment's rows, or why it refuses them."""
    if not by:
        return {WHOLE_BOOK: build(table)}
    missing = table[by].isna().any(axis=1).to_numpy()
    refuse_rows(table.index, missing, "The segment is missing", "Fill it in.")
    keys = []
    items = []
    for key, rows in table.groupby(by, observed=True):
        keys.append(key)
        try:
            items.append(build(rows))
        except GlmactError as error:
            items.append(str(error))
    return _named(keys, items)


def repaired(triangles: dict[str, Triangle], options: Table) -> dict[str, Triangle]:
    """Apply the `REPAIRS` that a segment asks for, so that its triangles still match."""
    if options.get("fill_missing"):
        triangles = {name: one.fill_missing() for name, one in triangles.items()}
    if options.get("realign"):
        triangles = {name: one.realign() for name, one in triangles.items()}
    if options.get("trim"):
        kept = max(one.trim().shape[0] for one in triangles.values())
        triangles = {
            name: one.restated(rows=slice(max(one.shape[0] - kept, 0), None))
            for name, one in triangles.items()
        }
    return triangles
