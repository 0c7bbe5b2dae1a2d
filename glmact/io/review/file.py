"""A review file as a `BookReview`."""

import datetime
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from glmact.core.errors import GlmactError, held_warnings, suggestion, warn
from glmact.io.review import methods
from glmact.io.review.data import DATA, REPAIRS, WHOLE_BOOK, Extracts, Segments, repaired
from glmact.io.review.tables import (
    FLAG,
    NUMBER,
    TABLE,
    TEXT,
    WHOLE,
    Kinds,
    Table,
    checked,
    parse,
    read_text,
    texts,
)
from glmact.reserving import BookReview, ReserveReview, Triangle
from glmact.reserving.portfolio.book_review import refuse_segments
from glmact.reserving.review.by_origin import read_override

HOW_TO_SKIP = ' To leave it out, give it skip = "REASON".'
_RATES = (int, float, list, dict)
#: What the top of the file sets for every segment, and a segment may set for itself.
_SELECTION: Kinds = {
    "methods": TABLE,
    "weights": TABLE,
    "overrides": TABLE,
    "earned": (bool, int, float, dict),
    "payments": TEXT,
    "errors": TEXT,
}
_TOP: Kinds = {
    "version": WHOLE,
    "title": TEXT,
    "valuation": (str, int, datetime.date),
    "previous": TEXT,
    **dict.fromkeys(("data", "segments", "totals", "output", "notes"), TABLE),
    **_SELECTION,
}
_SEGMENT: Kinds = {**_SELECTION, **REPAIRS, "exposure": _RATES, "skip": TEXT, "note": TEXT}
_TOTALS: Kinds = {
    "correlation": (int, float, dict),
    "discount": _RATES,
    "inflation": _RATES,
    "level": NUMBER,
    "one_year": FLAG,
    "cost_of_capital": NUMBER,
    "draws": WHOLE,
    "seed": WHOLE,
}
_OUTPUT: Kinds = {"report": (str, list), "save": TEXT}


@dataclass(frozen=True, eq=False)
class ReviewFile:
    """The checked contents of a review file, whose paths start from its own folder."""

    content: Table
    path: Path

    @classmethod
    def read(cls, path: str | PathLike[str], text: str | None = None) -> "ReviewFile":
        """Read a file, or the ``text`` that it will hold, and check every key before any data."""
        file = Path(path).expanduser()
        text = read_text(file) if text is None else text
        try:
            return cls(_check_keys(parse(text)), file)
        except GlmactError as error:
            raise GlmactError(f"{file}: {error}") from None

    def located(self, name: str) -> Path:
        """Return a path that the file gives."""
        return self.path.parent / Path(name).expanduser()

    def outputs(self, kind: str) -> list[Path]:
        """Return the paths that ``[output]`` gives for ``"report"`` or ``"save"``."""
        return [self.located(name) for name in texts(self.content["output"].get(kind, []), kind)]

    def review(self, valuation: Any = None, previous: Any = None) -> BookReview:
        """Read the data, and build every segment's estimators."""
        content = self.content
        valuation = content.get("valuation") if valuation is None else valuation
        if isinstance(valuation, datetime.date):
            valuation = f"{valuation:%Y-%m-%d}"
        extracts = Extracts(content["data"], self.path.parent, valuation)
        triangles = extracts.triangles()
        exposures = extracts.exposures()
        names = list(dict.fromkeys(name for segments in triangles.values() for name in segments))
        for name in content["segments"]:
            if name not in names:
                known = suggestion(name, names)
                raise GlmactError(f"{self.path}: The data have no segment {name!r}. {known}")
        reviews, notes = self._segments(names, triangles, exposures)
        if previous is None and "previous" in content:
            previous = self.located(content["previous"])
        return BookReview(
            reviews,
            previous=previous,
            title=content.get("title", "Reserve review"),
            notes=content["notes"] | notes,
            left_out={
                name: one["skip"] for name, one in content["segments"].items() if "skip" in one
            },
            **_totals(content["totals"]),
        )

    def _segments(
        self, names: list[str], triangles: dict[str, Segments], exposures: Table | None
    ) -> tuple[dict[str, ReserveReview], dict[str, str]]:
        """Return each segment's review, and what the file says of segments for the record."""
        built = [one for one in triangles["paid"].values() if isinstance(one, Triangle)]
        origins = {str(label) for triangle in built for label in triangle.origins}
        reviews = {}
        notes = {}
        causes = {}
        for name in names:
            own = self.content["segments"].get(name, {})
            if "skip" in own:
                warn(f"Segment {name} is left out of every total: {own['skip']}")
                continue
            if "note" in own:
                notes[f"Note on {name}"] = own["note"]
            with held_warnings() as caught:
                try:
                    data = _segment_data(name, triangles, exposures, own)
                    data = repaired(data, self.content["data"] | own)
                    reviews[name] = self._review(name, own, data, origins)
                except GlmactError as error:
                    causes[name] = str(error)
            for text in dict.fromkeys(str(note.message) for note in caught):
                warn(f"{name}: {text}")
        refuse_segments(causes)
        return reviews, notes

    def _review(
        self, name: str, own: Table, data: dict[str, Triangle], origins: set[str]
    ) -> ReserveReview:
        content = self.content
        tables = methods.merged(content["methods"], own.get("methods", {}), f"segments.{name}")
        if not tables:
            raise GlmactError(
                'It has no methods. Add [methods.paid], with method = "chain-ladder".'
            )
        builder = methods.Builder(tables, data)
        chosen = {key: content[key] for key in _SELECTION if key in content}
        # A shared selection may name origins that only other segments have.
        absent = origins - set(map(str, data["paid"].origins))
        if "weights" in chosen:
            chosen["weights"] = {k: _without(v, absent) for k, v in chosen["weights"].items()}
        if "earned" in chosen:
            chosen["earned"] = _without(chosen["earned"], absent)
        chosen |= {key: own[key] for key in _SELECTION if key in own}
        chosen["methods"] = {method: builder.estimator(method) for method in tables}
        return ReserveReview(data["paid"], data.get("incurred"), **chosen)


def _without(given: Any, labels: set[str]) -> Any:
    if not isinstance(given, dict):
        return given
    return {key: value for key, value in given.items() if key not in labels}


def _check_keys(content: Table) -> Table:
    """Return the contents with every table present, refusing a key or a value out of place."""
    checked(content, _TOP, "The top of the file")
    tables = ("data", "methods", "segments", "totals", "output", "notes")
    empty: Table = {name: {} for name in tables}
    content = empty | content
    checked(content["data"], DATA, "[data]")
    checked(content["totals"], _TOTALS, "[totals]")
    checked(content["output"], _OUTPUT, "[output]")
    checked(content["notes"], dict.fromkeys(content["notes"], TEXT), "[notes]")
    texts(content["output"].get("report", []), "In [output], report")
    for name, options in content["methods"].items():
        methods.check_method(options, f"[methods.{name}]")
    for name, own in content["segments"].items():
        checked(own, _SEGMENT, f"[segments.{name}]")
        methods.merged(content["methods"], own.get("methods", {}), f"segments.{name}")
    for table in (content, *content["segments"].values()):
        for label, override in table.get("overrides", {}).items():
            read_override(override, label)
    if "overrides" in content and "by" in content["data"]:
        raise GlmactError("An override belongs to one segment: [segments.NAME.overrides.ORIGIN].")
    return content


def _segment_data(
    name: str, triangles: dict[str, Segments], exposures: Table | None, own: Table
) -> dict[str, Triangle]:
    """Return a segment's triangles by name, each with the segment's exposure."""
    found = {}
    for kind, segments in triangles.items():
        entry = segments.get(name, f"The {kind} data have no rows for it.")
        if isinstance(entry, str):
            leave = "" if name == WHOLE_BOOK else HOW_TO_SKIP
            raise GlmactError(entry + leave)
        found[kind] = entry.with_basis(kind if kind in ("paid", "incurred") else None)
    exposure = own.get("exposure")
    if exposure is None and exposures is not None:
        exposure = exposures.get(name)
    if exposure is None:
        known = (one.exposure for one in found.values() if one.exposure_values is not None)
        exposure = next(known, None)
    if exposure is None:
        return found
    paid = found["paid"].with_exposure(exposure)
    return {
        kind: one.with_exposure(paid.exposure_values) if one.origins.equals(paid.origins) else one
        for kind, one in found.items()
    }


def _totals(table: Table) -> Table:
    """Return the keys of ``[totals]`` as arguments of `BookReview`."""
    options = dict(table)
    try:
        for name in ("discount", "inflation"):
            if isinstance(options.get(name), dict):
                options[name] = {float(term): rate for term, rate in options[name].items()}
    except ValueError:
        raise GlmactError(f"In [totals], the keys of {name} must be terms in years.") from None
    if isinstance(options.get("correlation"), dict):
        options["correlation"] = _matrix(options["correlation"])
    return options


def _matrix(pairs: Table) -> pd.DataFrame:
    """Return correlations that are given once for each pair of segments as a matrix."""
    for name, row in pairs.items():
        kinds = dict.fromkeys(row if isinstance(row, dict) else (), NUMBER)
        checked(row, kinds, f"[totals.correlation.{name}]")
    names = list(dict.fromkeys([*pairs, *(other for row in pairs.values() for other in row)]))
    given = pd.DataFrame(pairs, names, names, dtype=float)
    matrix = given.fillna(given.T)
    for name in names:
        if pd.isna(matrix.loc[name, name]):
            matrix.loc[name, name] = 1.0
        for other in matrix.index[matrix[name].isna()]:
            raise GlmactError(f"[totals.correlation] has no value for {name} with {other}. Add it.")
    return matrix


def read_review(
    path: str | PathLike[str], *, valuation: Any = None, previous: Any = None
) -> BookReview:
    """Read a review file and the data that it names, as ``glmact review`` does.

    Nothing in the file is run as code, and its ``[output]`` table is not acted on.

    Parameters
    ----------
    path : path
        Of the TOML file. The paths within it start from its folder.
    valuation : date or period, optional
        In place of the file's own.
    previous : Valuation, BookReviewResults or path, optional
        In place of the file's own.

    Returns
    -------
    BookReview
        Not yet fitted.
    """
    return ReviewFile.read(path).review(valuation, previous)
