"""A tariff that has been found: a fitted model, with the record of the search."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import counted
from glmact.pricing.tariff.search import Limits, Trial
from glmact.regression import GLMResults, HGLMResults
from glmact.report import Chart, Finding, Section, Table
from glmact.report.charts import amount_axis

_TAKEN = ("kept", "added", "split further", "refitted")
_RUNNERS_UP = 5
_MOST_BARS = 16


@dataclass(frozen=True, eq=False)
class Record:
    """What a search tried, and by what rules. ``notes`` are on the data that it read."""

    trials: list[Trial]
    seed: int
    folds: int
    critical_ratio: float
    limits: Limits
    notes: list[str]


class TariffResults(GLMResults):
    """A fitted `Tariff`: the `GLM` of the formula that it found, with all that such a fit offers.

    Attributes
    ----------
    formula : str
        Given to `GLM` with the same data and arguments, it gives this fit again. If it has a
        random term, which takes a factor of thousands of levels, give it to `HGLM`.
    """

    def __init__(self, fitted: GLMResults, record: Record) -> None:
        self.__dict__ = dict(vars(fitted))
        self.formula = fitted.model.formula
        self.record = record

    @property
    def _for_prediction(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super()._for_prediction, "record")

    @property
    def trials(self) -> pd.DataFrame:
        """Every term that was tried, with its decision.

        ``gain`` is the fall in deviance on held-out rows, and ``se`` its error: for a main effect
        beside the other main effects, and otherwise beside all the terms that came before it.
        """
        return pd.DataFrame([asdict(trial) for trial in self.record.trials]).set_index("term")

    def _trial_table(self, others: int | None) -> Table:
        trials = self.trials
        is_shown = trials["decision"].isin(_TAKEN) | (trials["role"] == "main effect")
        note = "gain is the fall in deviance on held-out rows, beside the terms that came before."
        if others is not None and (~is_shown).sum() > others:
            trials = trials[is_shown | ((~is_shown).cumsum() <= others)]
            note += f" Of those left out, these are the best {others}; trials has them all."
        return Table("The search", trials, {"pvalue": ".4f"}, note)

    def _title(self) -> str:
        return "Tariff"

    def _facts(self) -> dict[str, str]:
        trials = self.trials
        added = trials[trials["decision"].isin(["kept", "added"])]["role"].value_counts()
        searched = (
            f"{counted(trials.index.nunique(), 'term')} tried; "
            f"{counted(added.get('irregular scale', 0), 'irregular scale')} and "
            f"{counted(added.get('interaction', 0), 'interaction')} added"
        )
        return super()._facts() | {"Search": searched}

    def _conventions(self) -> dict[str, str]:
        record = self.record
        limits = record.limits
        return {
            "Held-out rows": f"{record.folds} folds, seed {record.seed}",
            "Main effects": "kept at a false discovery rate of 5%, if they gain on held-out rows",
            "Other terms": f"need a held-out gain of {record.critical_ratio:.2f} standard errors",
            "Limits": f"{counted(limits.interactions, 'interaction')}, each of at most "
            f"{counted(limits.order, 'variable')} and {limits.cells:,} cells",
            "Selection": "errors and tests take the chosen terms as given",
        } | super()._conventions()

    def _findings(self) -> list[Finding]:
        found = [Finding(note) for note in self.record.notes]
        decisions = self.trials["decision"]
        if not decisions.isin(_TAKEN).any():
            text = (
                "No variable has an effect that the data can tell from chance. The tariff is flat."
            )
            found.append(Finding(text))
        if count := int((decisions == "over the limit").sum()):
            text = (
                f"The limit on interactions stopped the search while {counted(count, 'term')} "
                "still gained when last tried. Raise max_interactions for a closer fit."
            )
            found.append(Finding(text, warning=False))
        return [*found, *super()._findings()]

    def _tables(self) -> list[Table]:
        return [self._trial_table(_RUNNERS_UP), *super()._tables()]

    def _search_charts(self) -> dict[str, Chart]:
        trials = self.trials
        taken = trials[trials["decision"].isin(_TAKEN)].dropna(subset="gain")
        squares = taken.assign(se=taken["se"] ** 2).groupby("term", sort=False)
        totals = squares.agg({"gain": "sum", "se": "sum", "role": "first"})
        totals = totals[totals["gain"].rank(ascending=False, method="first") <= _MOST_BARS]

        def paint(ax: Any) -> None:
            colours = {"main effect": "C0", "irregular scale": "C2", "interaction": "C1"}
            for role, colour in colours.items():
                at = np.flatnonzero(totals["role"] == role)
                if len(at):
                    part = totals.iloc[at]
                    style = {"color": colour, "label": role.capitalize(), "error_kw": {"lw": 0.8}}
                    ax.barh(at, part["gain"], xerr=2 * np.sqrt(part["se"]), **style)
            ax.set_yticks(range(len(totals)), totals.index, fontsize=8.5)
            ax.set_ylim(len(totals) - 0.4, -0.6)
            ax.set_xlabel("Fall in held-out deviance, with two standard errors")
            ax.grid(visible=False, axis="y")
            amount_axis(ax.xaxis)
            ax.legend()

        return (
            {"gains": Chart("The terms that gained most", paint, wide=True)} if len(totals) else {}
        )

    def _charts(self) -> dict[str, Chart]:
        return self._search_charts() | super()._charts()

    def _default_charts(self) -> list[str]:
        """The gains' long labels would squeeze the panels beside them."""
        return [name for name in self._charts() if name != "gains"][:6]

    def _sections(self) -> list[Section]:
        search = Section("Search", [*self._search_charts().values(), self._trial_table(None)])
        rest = [
            Section(
                part.title,
                [item for item in part.items if getattr(item, "title", "") != "The search"],
            )
            for part in super()._sections()
        ]
        return [search, *rest]


class HierarchicalTariffResults(TariffResults, HGLMResults):
    """A fitted `Tariff` whose formula has a random term."""


def tariff_results(fitted: GLMResults, record: Record) -> TariffResults:
    """Return a fit as a tariff's result."""
    kind = HierarchicalTariffResults if fitted.model.frame.random else TariffResults
    return kind(fitted, record)
