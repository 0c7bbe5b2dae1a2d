"""The results of the dynamic model across a portfolio."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import counted, listing
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import label_axis
from glmact.reserving.methods.dynamic.learning import Evidence, Lesson
from glmact.reserving.methods.dynamic.prior import EVERY_NAME, DynamicPrior
from glmact.reserving.pooling.correlation import calendar_shocks, estimate_correlation
from glmact.reserving.portfolio.job import Job
from glmact.reserving.portfolio.portfolio import describe_key
from glmact.reserving.portfolio.results import PortfolioResults

if TYPE_CHECKING:
    from glmact.reserving.pooling.estimator import DynamicPortfolio

#: A pattern is unlike its group's if it departs by so many of the prior's standard deviations.
_UNLIKE = 2.0


class DynamicPortfolioResults(PortfolioResults):
    """A fitted `DynamicPortfolio`. Its totals use the estimated correlation unless given another.

    Attributes
    ----------
    model : DynamicPortfolio
    priors : dict of DynamicPrior
        What was learned, by the name of each group.
    segments : DataFrame
        For each segment in `total`: its ``group``, the ``credibility`` of its own pattern from 0
        to 1, and the periods that it has ``reached`` and is ``developed`` to.
    correlation : DataFrame
        Between the prediction errors of the segments' reserves. The parts of them that are due to
        calendar effects are correlated as those effects are, and the rest are independent.
    calendar_correlation : DataFrame
        The ``estimate`` of the correlation of any two segments' calendar effects, and of what a
        shared part of the key adds to it, with ``se``, ``prior`` and the data's ``credibility``.
    """

    def __init__(
        self,
        model: "DynamicPortfolio",
        jobs: list[Job],
        seed: np.random.SeedSequence,
        lessons: dict[str, Lesson],
    ) -> None:
        super().__init__(model.book, jobs, seed)
        self.model = model
        self.priors: dict[str, DynamicPrior] = {name: one.prior for name, one in lessons.items()}
        index = self.total.index
        groups = {key: name for name, lesson in lessons.items() for key in lesson.priors}
        evidence = {key: one for lesson in lessons.values() for key, one in lesson.evidence.items()}
        used = {name for one in evidence.values() for name in one.model.names}
        self._learned = [name for name in EVERY_NAME if name in used]
        self._unlike = [key for key in index if _is_unlike(evidence.get(key))]

        fitted = [job for job in jobs if job.table is not None]
        columns = {
            "group": [groups[key] for key in index],
            "credibility": [
                _credibility(evidence.get(key)) if job.model.borrows_pattern else 1.0
                for key, job in zip(index, fitted, strict=True)
            ],
            "reached": [self.book[key].shape[1] for key in index],
            "developed": [job.width for job in fitted],
        }
        self.segments = pd.DataFrame(columns, index)

        self.correlation = pd.DataFrame(index=index, columns=index, dtype=float)
        self.calendar_correlation = pd.DataFrame()
        if len(index):
            shocks = [calendar_shocks(evidence.get(key), self.book[key]) for key in index]
            matrix, self.calendar_correlation = estimate_correlation(shocks, index)
            shared = np.sqrt([job.model.calendar_share for job in fitted])
            matrix *= np.outer(shared, shared)
            np.fill_diagonal(matrix, 1.0)
            self.correlation = pd.DataFrame(matrix, index, index)

    def _default_correlation(self) -> Any:
        return self.correlation if len(self.total) else None

    def _title(self) -> str:
        return f"Pooled portfolio: {self.first_method[0]}"

    def _facts(self) -> dict[str, str]:
        found = super()._facts()
        errors = self.total["se"].to_numpy()
        if len(errors) and not np.isnan(errors).any():
            error = format_number(np.sqrt(errors @ self.correlation.to_numpy() @ errors))
            found["Prediction error"] = f"{error} as estimated; {found['Prediction error']}"
        return found

    def _conventions(self) -> dict[str, str]:
        within = f"within each {listing(self.model.by)}" if self.model.by else "across the book"
        found = super()._conventions()
        found["Prior"] = f"learned by empirical Bayes {within}"
        if self.model.pattern:
            found["Pattern"] = f"weighted by credibility with the other segments' {within}"
        found["Correlation"] = (
            "that of the calendar effects, on their share of each error; a pair's is weighted by "
            "credibility with like pairs', and theirs with a prior"
        )
        return found

    def _named(self, keys: Any) -> str:
        some = listing((f"({describe_key(self.total.index, key)})" for key in keys), 3)
        return f"{counted(len(keys), 'segment')}: {some}"

    def _findings(self) -> list[Finding]:
        found = []
        segments = self.segments
        if self._unlike:
            text = (
                f"The pattern is unlike the rest of its group's for {self._named(self._unlike)}. "
                "Pool like with like by giving by= (--pool COLUMN)."
            )
            found.append(Finding(text))
        if len(young := segments.index[segments["developed"] > segments["reached"]]):
            text = (
                "The reserve runs beyond the triangle, on other segments' development or a tail, "
                f"for {self._named(young)}."
            )
            found.append(Finding(text, warning=False))
        if len(alone := segments.index[~segments["group"].duplicated(keep=False)]):
            text = f"There is nothing to pool with for {self._named(alone)}."
            found.append(Finding(text, warning=False))
        if len(segments) > 1 and (weight := self.calendar_correlation["credibility"].iloc[0]) < 0.5:
            text = (
                f"The data say little of the correlation, so it is {1 - weight:.0%} the prior's. "
                "See how the total moves under another, as in aggregate(0.5) (--correlation 0.5)."
            )
            found.append(Finding(text))
        if len(segments) > 1 and self.model.incurred is not None:
            text = (
                "With incurred claims the estimated correlation has proved higher than that of "
                "real outcomes, so the total's error is on the prudent side. se_independent shows "
                "how much of it is due to the correlation."
            )
            found.append(Finding(text, warning=False))
        return super()._findings() + found

    def _amount_tables(self, correlation: Any) -> list[Table]:
        tables = super()._amount_tables(correlation)
        if not tables:
            return tables
        priors = pd.DataFrame(
            {
                group: {name: getattr(prior, name) for name in self._learned}
                for group, prior in self.priors.items()
            }
        ).T.rename_axis("group")
        note = "A pair's correlation is the sum of the rows that apply to it, before its own data."
        return [
            *tables,
            Table("Correlation of calendar effects", self.calendar_correlation, ".3f", note),
            Table("Learned priors", priors, ".3f"),
            Table("Pooling by segment", self.segments, {"credibility": ".2f"}),
        ]

    def _charts(self) -> dict[str, Chart]:
        chart = Chart("Correlation between the reserves", self._paint_correlation)
        return super()._charts() | {"correlation": chart}

    def _paint_correlation(self, ax: Any) -> None:
        labels = [" ".join(map(str, key)) for key in self.total.index.to_frame().to_numpy()]
        values = self.correlation.to_numpy() + np.diag(np.full(len(labels), np.nan))
        reach = max(np.abs(np.nan_to_num(values)).max(), 0.5)
        image = ax.imshow(values, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
        label_axis(ax.yaxis, labels, 12)
        ax.set(xticks=[], xlabel="The same segments, from left to right")
        ax.grid(visible=False)
        ax.figure.colorbar(image, ax=ax, label="Correlation")


def _credibility(evidence: Evidence | None) -> float:
    """Return the part of a pattern's degrees of freedom that its own data settle."""
    if evidence is None:
        return np.nan
    is_departure = evidence.model.columns == "departure"
    if not is_departure.any():
        return 1.0
    settled = 1 - np.square(evidence.mode.root()[:, is_departure]).sum(axis=0)
    # Each share has two shocks, and one degree of freedom is the pattern's free scale.
    return float(np.clip(settled.sum() / (is_departure.sum() / 2 - 1), 0, 1))


def _is_unlike(evidence: Evidence | None) -> bool:
    if evidence is None or "departure" not in evidence.model.names:
        return False
    return bool(evidence.mode.point[evidence.model.names.index("departure")] > _UNLIKE)
