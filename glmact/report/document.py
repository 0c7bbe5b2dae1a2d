"""The parts from which a result describes itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    """A titled frame of real numbers.

    ``formats`` is a Python format such as ``",.0f"`` or ``".1%"``, for all columns or by column;
    other columns get one that suits their size. A missing value shows as a blank. ``marked`` is
    true for cells to set apart, such as forecasts; ``total`` sets the last row apart.
    """

    title: str
    frame: pd.DataFrame
    formats: str | Mapping[Any, str] = field(default_factory=dict)
    note: str = ""
    marked: Any = None
    total: bool = False


@dataclass(frozen=True, eq=False)
class Chart:
    """A titled plot: ``draw`` is called with a matplotlib Axes only when it is rendered."""

    title: str
    draw: Callable[[Any], object]
    note: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Finding:
    """A plain-language remark; ``warning`` marks one that calls for the reader's judgement."""

    text: str
    warning: bool = True

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False)
class Section:
    """A heading over paragraphs, tables and charts."""

    title: str
    items: Sequence[Table | Chart | str]


@dataclass(frozen=True, eq=False)
class Document:
    """Everything that a summary or a report says."""

    title: str
    facts: Mapping[str, str]
    conventions: Mapping[str, str]
    findings: Sequence[Finding]
    sections: Sequence[Section]

    @property
    def tables(self) -> list[Table]:
        return [item for part in self.sections for item in part.items if isinstance(item, Table)]
