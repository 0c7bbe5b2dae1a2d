"""The movement between two valuations, as a result."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import UndefinedError
from glmact.core.results import Result
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.report.text import number_format
from glmact.reserving.review.roll_forward import ASSUMPTIONS, EMERGENCE, Explanation

_STEPS = ["previous", "experience", "assumptions", "new_origins", "removed", "ultimate"]
_RESERVES = ["opening", "payments", "movement", "closing"]
_WORDS = {"new_origins": "New origins", "ultimate": "Current"}


class Movement(Result):
    """Why the booked ultimate has changed since the previous valuation.

    A review's ``movement()`` returns it. For each origin, ``previous`` plus ``experience``,
    ``assumptions`` and ``new_origins`` is ``ultimate``. Origins or segments that have left the data
    add a column, ``removed``.

    Attributes
    ----------
    by_origin : DataFrame
        Those columns; for a book, by segment and origin.
    total, params : Series
        Their sums.
    assumptions : DataFrame
        That column in its parts: changed ``methods``, ``weights`` and ``overrides``.
    actual_vs_expected : DataFrame
        For the origins that both valuations have: the paid and the incurred amounts of the time
        between them, as ``_actual``, ``_expected`` and their difference, ``_excess``.
    reserves : DataFrame
        The ``opening`` reserve, less ``payments``, plus the ``movement``, is the ``closing`` one.
    changes : DataFrame
        Each method's options and each override that differ, as they ``were`` and ``are``.
    """

    _estimates = ("by_origin", "total", "assumptions", "actual_vs_expected", "reserves")

    def __init__(self, segments: dict[str, Explanation], since: str) -> None:
        self.since = since
        self._segments = segments
        self._is_book = list(segments) != [""]
        table = self._joined({name: one.table for name, one in segments.items()})
        self._notes = [
            Finding(f"{name}: {note.text}" if name else note.text, note.warning)
            for name, one in segments.items()
            for note in one.notes
        ]
        steps = [name for name in _STEPS if name != "removed" or table["removed"].any()]
        self.by_origin: pd.DataFrame = table[steps]
        self.total: pd.Series = self.by_origin.sum().rename("total")
        self.params = self.total
        self.assumptions: pd.DataFrame = table[ASSUMPTIONS]
        emergence = table[EMERGENCE].dropna(axis=1, how="all")
        self.actual_vs_expected: pd.DataFrame = emergence.dropna(how="all")
        self.reserves: pd.DataFrame = table[_RESERVES]
        self.changes = self._joined({name: one.changes for name, one in segments.items()})

    def _joined(self, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=["segment"]) if self._is_book else tables[""]

    @property
    def by_segment(self) -> pd.DataFrame:
        """The columns of `by_origin`, summed for each segment of a book."""
        if not self._is_book:
            raise UndefinedError("This is the movement of one segment. Use total.")
        return self._shown(self.by_origin)

    def segment(self, name: str) -> "Movement":
        """Return the movement of one of a book's segments.

        Parameters
        ----------
        name : str

        Returns
        -------
        Movement
        """
        check_choice("name", name, self._segments)
        return Movement({"": self._segments[name]}, self.since)

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.groupby(level=0, sort=False).sum(min_count=1) if self._is_book else table

    def headline(self) -> str:
        """Say in a line how the ultimate has moved."""
        parts = self.total.drop(["previous", "ultimate"])
        spec = "+" + number_format(1.0001 * self.total.abs().max())
        words = ", ".join(f"{str(k).replace('_', ' ')} {v:{spec}}" for k, v in _tidy(parts).items())
        return f"{parts.sum():{spec}} in the ultimate since {self.since} ({words})"

    def _title(self) -> str:
        return "Movement since the previous valuation"

    def _facts(self) -> dict[str, str]:
        return {
            "Previous ultimate": format_number(self.total["previous"]),
            "Current ultimate": format_number(self.total["ultimate"]),
            "Movement": self.headline(),
        }

    def _conventions(self) -> dict[str, str]:
        return {
            "Experience": "the effect of the new data, re-estimated factors included, under the "
            "previous weights and overrides",
            "Assumptions": "changed options of the methods, valued on the previous data if they "
            "apply there; then changed weights and overrides, valued on the current data",
            "New origins": "with any newly earned part of an origin that was open",
            "Expected": "the previous booked ultimates, developed by the previous patterns",
        }

    def _findings(self) -> list[Finding]:
        return list(self._notes)

    def _tables(self) -> list[Table]:
        amounts = number_format(1.0001 * self.by_origin["ultimate"].abs().max())
        parts = {
            "Movement in the ultimate": (self.by_origin, ""),
            "Changed assumptions": (self.assumptions, ""),
            "Actual and expected": (self.actual_vs_expected, "excess is actual less expected."),
            "Movement in the reserve": (self.reserves, "opening - payments + movement = closing."),
        }
        if not _tidy(self.assumptions.abs().sum(), self.total["ultimate"]).any():
            del parts["Changed assumptions"]
        tables = []
        for title, (table, note) in parts.items():
            shown = self._shown(table)
            labels = pd.Index([*shown.index, "Total"], name=shown.index.name)
            summed = pd.DataFrame(np.vstack([shown, shown.sum()]), labels, shown.columns)
            tables.append(Table(title, summed, amounts, note, total=True))
        return tables + ([Table("Changed selections", self.changes)] if len(self.changes) else [])

    def _charts(self) -> dict[str, Chart]:
        charts = {"movement": Chart("From the opening reserve to the closing", self._paint_walk)}
        if len(self.actual_vs_expected):
            charts["emergence"] = Chart("Actual less expected", self._paint_emergence)
        return charts

    def _paint_walk(self, ax: Any) -> None:
        reserves = self.reserves.sum()
        steps = {"Payments": -reserves["payments"]}
        for name, amount in self.total.drop(["previous", "ultimate"]).items():
            steps[_WORDS.get(str(name), str(name).capitalize())] = amount
        moves = np.array(list(steps.values()))
        starts = reserves["opening"] + np.cumsum(moves) - moves
        ax.bar([0, len(moves) + 1], reserves[["opening", "closing"]], color="C0")
        colours = ["C1" if move > 0 else "C2" for move in moves]
        ax.bar(np.arange(1, len(moves) + 1), moves, bottom=starts, color=colours)
        ax.use_sticky_edges = False
        ax.set_ylim(bottom=min(0.0, starts.min(), reserves["closing"]))
        label_axis(ax.xaxis, ["Opening", *steps, "Closing"])
        amount_axis(ax.yaxis)
        ax.set(ylabel="Reserve")

    def _paint_emergence(self, ax: Any) -> None:
        table = self._shown(self.actual_vs_expected)
        at = np.arange(len(table))
        ax.axhline(0, color="C6", linewidth=0.8)
        for shift, basis, colour in ((-0.2, "paid", "C0"), (0.2, "incurred", "C5")):
            if f"{basis}_excess" in table:
                excess = table[f"{basis}_excess"].fillna(0)
                ax.bar(at + shift, excess, 0.4, color=colour, label=basis.capitalize())
        label_axis(ax.xaxis, list(table.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Segment" if self._is_book else "Origin", ylabel="Amount")
        ax.legend()


def _tidy(amounts: pd.Series, size: float | None = None) -> pd.Series:
    """Return amounts with rounding noise, against a ``size`` or the largest, shown as zero."""
    limit = 1e-9 * abs(amounts.abs().max() if size is None else size)
    return amounts.where(amounts.abs() > limit, 0.0)
