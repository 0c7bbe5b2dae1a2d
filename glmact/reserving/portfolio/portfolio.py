"""Many triangles under one index."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import as_frame
from glmact.core.errors import GlmactError, counted, listing, suggestion, warn
from glmact.core.types import Column, Data
from glmact.reserving.portfolio.segments import split_table
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.periods import MAX_PERIODS


def describe_key(index: pd.Index, key: Hashable) -> str:
    """Name a triangle for a message, as in ``line motor, company 7``."""
    parts = key if isinstance(key, tuple) and index.nlevels > 1 else (key,)
    return ", ".join(f"{name} {part}" for name, part in zip(index.names, parts, strict=True))


def key_names(index: pd.Index, by: str | Sequence[str]) -> list[str]:
    """Return ``by`` as a list of the index's names."""
    names: list[Any] = list(by) if isinstance(by, list | tuple) else [by]
    for name in names:
        if not isinstance(name, Hashable) or name not in index.names:
            raise GlmactError(
                f"The triangles have no key {name!r}. {suggestion(name, index.names)}"
            )
    if not names or len(set(names)) < len(names):
        raise GlmactError(f"by must name one or more of {listing(index.names)}, each once.")
    return names


def position(index: pd.Index, key: Hashable) -> int:
    """Return the place of one triangle's key."""
    try:
        at = index.get_loc(key)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        at = None
    if not isinstance(at, int | np.integer):
        raise GlmactError(
            f"There is no triangle {key!r}. The keys are by {listing(index.names)}: "
            f"{listing(map(repr, index.tolist()), 3)}."
        )
    return int(at)


class Portfolio:
    """Triangles by key, such as line and company; `fit_many` reserves them all.

    It reads like a dict: ``book[key]``, ``len(book)``, ``for key in book``, ``book.items()``.

    Parameters
    ----------
    triangles : dict
        `Triangle` objects by key; a key with several parts is a tuple.
    names : str or list of str, optional
        Of the parts of the key.

    Attributes
    ----------
    index : Index
        The keys.

    Examples
    --------
    >>> import glmact as ga
    >>> table = ga.datasets.load("schedule_p")
    >>> book = ga.Portfolio.from_long(table, ["line", "company"], value="paid", cumulative=True)
    >>> len(book), book.at(1997)["comauto", 353].shape
    (200, (10, 10))
    """

    def __init__(
        self, triangles: Mapping[Any, Triangle], names: str | Sequence[str] | None = None
    ) -> None:
        if not isinstance(triangles, Mapping) or not triangles:
            raise GlmactError(
                "A Portfolio needs a dict of one or more triangles. For a table use "
                "Portfolio.from_long."
            )
        for key, triangle in triangles.items():
            if not isinstance(triangle, Triangle):
                raise GlmactError(f"{key!r} is a {type(triangle).__name__}, not a Triangle.")
        keys = [key if isinstance(key, tuple) else (key,) for key in triangles]
        parts = len(keys[0])
        if names is None:
            names = ["triangle"] if parts == 1 else [f"key{at + 1}" for at in range(parts)]
        names = [names] if isinstance(names, str) else list(names)
        if any(len(key) != len(names) for key in keys) or len(set(names)) < len(names):
            raise GlmactError(f"Every key needs one part for each of the names {listing(names)}.")
        index = pd.MultiIndex.from_tuples(keys, names=names)
        if not index.is_unique:
            raise GlmactError("Two triangles have the same key.")
        self.index: pd.Index = index if parts > 1 else index.get_level_values(0)
        # A triangle that could not be built is kept as the reason why.
        self.entries: list[Triangle | str] = list(triangles.values())

    @classmethod
    def _of(cls, index: pd.Index, items: list[Triangle | str]) -> "Portfolio":
        if not any(isinstance(item, Triangle) for item in items):
            where = describe_key(index, index[0])
            raise GlmactError(f"No triangle can be built. For {where}: {items[0]}")
        book = cls.__new__(cls)
        book.index = index
        book.entries = items
        return book

    @classmethod
    def from_long(
        cls,
        data: Data,
        by: str | Sequence[str],
        origin: Column = "origin",
        dev: Column | None = None,
        value: Column = "value",
        *,
        cumulative: bool,
        calendar: Column | None = None,
        exposure: Column | None = None,
        grain: str | None = None,
        dev_grain: str | None = None,
        dev_unit: str | None = None,
        year_end: int = 12,
        dayfirst: bool | None = None,
    ) -> "Portfolio":
        """Build a triangle for each value of the ``by`` columns, in the order of those values.

        The other arguments are those of `Triangle.from_long`; ``exposure`` has a value for each
        row. Labels are read once for the whole table, so all triangles share their grain, but
        each has its own origins and its own latest diagonal. One that cannot be built, say for
        a cell given twice, brings a warning and is listed in `failures`.

        Parameters
        ----------
        data : DataFrame
        by : str or list of str
            The columns that name the segments.
        origin, dev, value, cumulative, calendar, exposure
            As in `Triangle.from_long`.
        grain, dev_grain, dev_unit, year_end, dayfirst
            Likewise.

        Returns
        -------
        Portfolio
        """
        layout: dict[str, Any] = {"grain": grain, "dev_grain": dev_grain, "dev_unit": dev_unit}
        layout |= {"year_end": year_end, "dayfirst": dayfirst}
        frame = as_frame(data)
        book = cls._of(
            *split_table(frame, by, origin, dev, calendar, value, exposure, cumulative, layout)
        )
        if broken := [at for at, item in enumerate(book.entries) if isinstance(item, str)]:
            warn(
                f"{counted(len(broken), 'triangle')} of {len(book):,} cannot be built; see "
                f".failures. For {describe_key(book.index, book.index[broken[0]])}: "
                f"{book.entries[broken[0]]}"
            )
        return book

    @property
    def failures(self) -> pd.DataFrame:
        """The ``cause`` for each triangle that could not be built."""
        causes = {at: item for at, item in enumerate(self.entries) if isinstance(item, str)}
        return pd.DataFrame(
            {"cause": list(causes.values())}, self.index[list(causes)], dtype=object
        )

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.index.tolist())

    def __contains__(self, key: Any) -> bool:
        try:
            position(self.index, key)
        except GlmactError:
            return False
        return True

    def __getitem__(self, key: Any) -> Triangle:
        item = self.entries[position(self.index, key)]
        if isinstance(item, str):
            raise GlmactError(f"There is no triangle for {describe_key(self.index, key)}. {item}")
        return item

    def keys(self) -> list[Any]:
        """Return every key."""
        return list(self)

    def items(self) -> list[tuple[Any, Triangle]]:
        """Return each key with its triangle, leaving out the `failures`."""
        pairs = zip(self, self.entries, strict=True)
        return [(key, item) for key, item in pairs if isinstance(item, Triangle)]

    def select(self, **parts: Any) -> "Portfolio":
        """Keep the triangles whose keys have some values.

        Parameters
        ----------
        **parts
            For parts of the key, a value or a list, as in ``select(line=["a", "b"])``.

        Returns
        -------
        Portfolio
        """
        keep = np.ones(len(self), dtype=bool)
        for name in key_names(self.index, list(parts)):
            found = self.index.get_level_values(name)
            wanted = list(parts[name]) if pd.api.types.is_list_like(parts[name]) else [parts[name]]
            for value in wanted:
                if value not in found:
                    known = suggestion(value, found.unique().tolist())
                    raise GlmactError(f"No triangle has {name} {value!r}. {known}")
            keep &= found.isin(wanted)
        if not keep.any():
            raise GlmactError(f"No triangle has all of {parts}.")
        return self._of(self.index[keep], [self.entries[at] for at in np.flatnonzero(keep)])

    def map(self, change: Callable[[Triangle], Triangle]) -> "Portfolio":
        """Apply a function, such as ``Triangle.trim``, to each; any it refuses join `failures`.

        Parameters
        ----------
        change : callable
            From a triangle to a triangle.

        Returns
        -------
        Portfolio
        """

        def apply(item: Triangle | str) -> Triangle | str:
            if isinstance(item, str):
                return item
            try:
                changed = change(item)
            except GlmactError as error:
                return str(error)
            if not isinstance(changed, Triangle):
                raise GlmactError(f"map needs a Triangle back, not {type(changed).__name__}.")
            return changed

        if not callable(change):
            raise GlmactError(f"map needs a function of a Triangle, not {change!r}.")
        return self._of(self.index, [apply(item) for item in self.entries])

    def at(self, valuation: Any) -> "Portfolio":
        """Return the triangles as they stood at an earlier calendar period or date.

        Parameters
        ----------
        valuation : period or date
            As in `Triangle.at`.

        Returns
        -------
        Portfolio
        """
        # Reading a label is slow, and most triangles share a timeline.
        places: dict[tuple[int, int], int] = {}
        reached = False

        def cut(triangle: Triangle) -> Triangle:
            nonlocal reached
            timeline = triangle.timeline
            latest = triangle.latest_diagonal
            if (key := (id(timeline), latest)) not in places:
                try:
                    places[key] = timeline.diagonal_at(valuation, latest, MAX_PERIODS)
                except GlmactError:
                    return triangle.at(valuation)  # which names the periods that it has
            reached |= places[key] <= latest
            return triangle.drop_diagonals(max(latest - places[key], 0))

        book = self.map(cut)
        if not reached:
            raise GlmactError(f"{valuation!r} is after the latest diagonal of every triangle.")
        return book

    def __repr__(self) -> str:
        broken = f", of which {len(self.failures):,} failed" if len(self.failures) else ""
        return (
            f"<Portfolio: {counted(len(self), 'triangle')} by {listing(self.index.names)}{broken}>"
        )
