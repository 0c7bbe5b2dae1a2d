"""The XTbML files in which the Society of Actuaries publishes tables."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, listing
from glmact.graduation import LifeTable
from glmact.graduation.ages import whole_if_possible
from glmact.io.limited import read_limited
from glmact.io.source import Source, decode

#: The largest of the Society's files is under 1 MB.
MAX_BYTES = 10_000_000
_MOST_AXES = 3
#: Other spellings in the Society's own files.
_AXES = {"duation": "duration", "years": "year"}
_IMPROVEMENT = "projection scale"
_MORTALITY = re.compile(r"mortality|cso|life table|group life|^$", re.IGNORECASE)
_BY_LAST_BIRTHDAY = re.compile(r"\bALB\b|(?i:age last birthday)")
_BY_NEAREST_BIRTHDAY = re.compile(r"\bANB\b|(?i:age nearest birthday)")
#: The CMI's "92" series lists select rates by attained age. Its files say so, but for AM92's.
_BY_ATTAINED_AGE = re.compile(r"q\[x-t\]\+t|\(AM92\)\. Minimum Select Age")


@dataclass(frozen=True, eq=False, repr=False)
class PublishedTables:
    """What an XTbML file holds.

    Attributes
    ----------
    name, identity, content, description : str
        As the file gives them. ``content`` is its kind, such as "Annuitant Mortality".
    tables : list of Series
        Each table's values, indexed by its axes, such as ``age`` and ``duration``. A Series'
        name is the table's own description.
    """

    name: str
    identity: str
    content: str
    description: str
    tables: list[pd.Series]

    def _chosen(self, table: int | None) -> list[pd.Series]:
        if table is None:
            return self.tables
        return [self.tables[check_count("table", table, 0, len(self.tables) - 1)]]

    def _ambiguous(self, wanted: str) -> GlmactError:
        held = [f"{at} by {' and '.join(one.index.names)}" for at, one in enumerate(self.tables)]
        return GlmactError(
            f"{self.name} does not hold one table of {wanted}; its tables are {listing(held)}. "
            "Choose with table=; each of tables has its description as its name."
        )

    def to_table(self, table: int | None = None, *, age_shift: float | None = None) -> LifeTable:
        """Return the table of q: by age, by age and year, or select and ultimate.

        Parameters
        ----------
        table : int, optional
            Which of several, from 0.
        age_shift : float, optional
            As in `MortalityTable`. By default 0.5 if the file says that its ages are by last
            birthday, and otherwise 0.

        Returns
        -------
        LifeTable
        """
        if not _MORTALITY.search(self.content):
            advice = "to_scale()" if self.content.lower() == _IMPROVEMENT else "tables"
            raise GlmactError(f"{self.name} holds {self.content}, not mortality. Use {advice}.")
        chosen = self._chosen(table)
        axes = [list(one.index.names) for one in chosen]
        if age_shift is None:
            words = f"{self.name} {self.description}"
            is_last = _BY_LAST_BIRTHDAY.search(words) and not _BY_NEAREST_BIRTHDAY.search(words)
            age_shift = 0.5 if is_last else 0.0
        if axes in ([["age"]], [["age", "year"]]):
            return LifeTable(chosen[0].rename("q"), age_shift=age_shift, name=self.name)
        is_one_year = axes == [["age"], ["age"]] and _BY_ATTAINED_AGE.search(str(chosen[0].name))
        if axes != [["age", "duration"], ["age"]] and not is_one_year:
            raise self._ambiguous("q by age")
        select = _by_age_at_selection(chosen[0])
        if np.any(np.diff(select.index) > 1):
            raise GlmactError(
                f"The select rates of {self.name} are for bands of ages. Take its ultimate rates "
                "with table=1, or give LifeTable select rates for each age."
            )
        return LifeTable(chosen[1].rename("q"), select=select, age_shift=age_shift, name=self.name)

    def to_scale(self, table: int | None = None) -> pd.Series | pd.DataFrame:
        """Return a scale of improvement, as `MortalityTable.improved` takes it.

        Parameters
        ----------
        table : int, optional
            Which of several, from 0.

        Returns
        -------
        Series or DataFrame
            By age, with any years across.
        """
        if self.content.lower() not in (_IMPROVEMENT, ""):
            raise GlmactError(f"{self.name} holds {self.content}, not a scale of improvement.")
        chosen = self._chosen(table)
        if [list(one.index.names) for one in chosen] not in ([["age"]], [["age", "year"]]):
            raise self._ambiguous("improvement by age")
        return chosen[0].unstack() if chosen[0].index.nlevels > 1 else chosen[0].copy()

    def __repr__(self) -> str:
        return f"<PublishedTables: {self.name} ({self.content})>"


def _by_age_at_selection(select: pd.Series) -> pd.DataFrame:
    """Return select rates with a row for each age at selection, and durations across."""
    grid = select.unstack() if select.index.nlevels > 1 else select.to_frame(1)
    if not _BY_ATTAINED_AGE.search(str(select.name)):
        return grid
    columns = {name: grid[name].shift(-years) for years, name in enumerate(grid)}
    return pd.DataFrame(columns).dropna(how="all")


def _text(element: ElementTree.Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _number(text: str | None, what: str) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = np.nan
    if not abs(value) < 1e15:
        raise GlmactError(f"The XTbML file has {(text or '')[:20]!r} as {what}. Correct it.")
    return value


def _cells(
    element: ElementTree.Element, keys: tuple[float, ...], depth: int
) -> list[tuple[float, ...]]:
    """Return the keys and the value of each cell under an element; a blank cell has none."""
    if depth > _MOST_AXES:
        raise GlmactError(f"The XTbML file has a table of over {_MOST_AXES} axes, the limit.")
    found = []
    for child in element:
        own = (*keys, _number(child.get("t"), "a label")) if "t" in child.attrib else keys
        if child.tag == "Axis":
            found += _cells(child, own, depth + 1)
        elif child.tag == "Y" and (child.text or "").strip():
            found.append((*own, _number(child.text, "a value")))
    return found


def _table(element: ElementTree.Element) -> pd.Series:
    if _number(_text(element, "MetaData/ScalingFactor") or "0", "a scaling factor"):
        raise GlmactError("The XTbML file's values are scaled. Write them out in full.")
    names = [_text(axis, "AxisName").lower() for axis in element.iterfind("MetaData/AxisDef")]
    names = [_AXES.get(name, name) for name in names]
    cells = [cell for values in element.iterfind("Values") for cell in _cells(values, (), 0)]
    sizes = {len(cell) - 1 for cell in cells}
    # An ultimate table may declare a duration that its values do not use.
    if len(sizes) != 1 or not 0 < min(sizes) <= len(set(names)) == len(names):
        raise GlmactError("A table of the XTbML file has no values, or some that fit no axes.")
    *keys, values = np.array(cells).T
    index = pd.MultiIndex.from_arrays(list(map(whole_if_possible, keys)), names=names[: len(keys)])
    if not index.is_unique:
        raise GlmactError("A table of the XTbML file has two values for one cell. Correct it.")
    index = index if len(keys) > 1 else index.get_level_values(0)
    return pd.Series(values, index, name=_text(element, "MetaData/TableDescription"))


def read_xtbml(source: Source) -> PublishedTables:
    """Read a table of mortality, improvement or other rates in the XTbML format.

    Parameters
    ----------
    source : path or open file
        Of at most 10 MB.

    Returns
    -------
    PublishedTables
        Its ``to_table()`` is the life table, and its ``to_scale()`` the scale of improvement.
    """
    data = read_limited(source, MAX_BYTES, "An XTbML file")
    declared = re.match(rb"<\?xml[^>]*encoding=.(iso-8859-1|windows-1252)", data, re.IGNORECASE)
    text = decode(data, declared[1].decode() if declared else None)
    # XTbML has no use for entities, with which a small file can expand without limit.
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise GlmactError("The XTbML file has a document type declaration. Take it out.")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise GlmactError(f"The file is not XML, or is cut short: {error}.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without any namespace
    tables = [_table(element) for element in root.iterfind("Table")]
    if root.tag != "XTbML" or not tables:
        raise GlmactError("The file is XML, but holds no XTbML table.")
    fields = "TableName", "TableIdentity", "ContentType", "TableDescription"
    name, identity, content, description = (
        _text(root, f"ContentClassification/{field}") for field in fields
    )
    return PublishedTables(name or "the XTbML table", identity, content, description, tables)
