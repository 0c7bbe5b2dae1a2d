"""Back-testing: how well a method would have forecast the latest diagonals."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, counted, warn
from glmact.core.results import Result
from glmact.core.simulation import MAX_DRAWS, Seed, crps, seed_sequence
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, heat_map, label_axis
from glmact.reserving import report
from glmact.reserving.review.rereserving import quietly
from glmact.reserving.simulation import Draws, ReserveSimulation, run
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult


def check_holdout(triangle: Triangle, holdout: object, least: int = 1) -> int:
    """Return a number of diagonals that leaves some development to learn from."""
    count = check_count("holdout", holdout, least)
    if count and count >= triangle.latest_diagonal:
        raise GlmactError(
            f"holdout={count} leaves no development to fit: the triangle has "
            f"{counted(triangle.latest_diagonal + 1, 'diagonal')}, and two must remain."
        )
    return count


def _score(actual: float, expected: float, sample: FloatArray | None) -> dict[str, float]:
    scores = {"actual": actual, "expected": expected, "error": actual - expected}
    if sample is None:
        return scores | dict.fromkeys(("se", "lower", "upper", "percentile", "crps"), np.nan)
    lower, upper = np.quantile(sample, [0.025, 0.975])
    tied = np.isclose(sample, actual, rtol=1e-10, atol=0)
    percentile = np.where(tied, 0.5, sample < actual).mean()
    scores |= {"se": float(sample.std(ddof=1)), "lower": lower, "upper": upper}
    return scores | {"percentile": float(percentile), "crps": crps(sample, actual)}


class Backtest(Result):
    """A forecast of held-out diagonals beside what happened; `ReserveResult.backtest` returns it.

    A held-out cell is scored if the earlier triangle has its origin and its development period,
    so every method is scored on the same cells.

    Attributes
    ----------
    total : Series
        For the sum of the scored cells: ``actual``, ``expected``, ``error`` (actual less
        expected), and from the simulation ``se``, the 95% range ``lower`` to ``upper``, the
        ``percentile`` (0 to 1) at which the actual falls, and ``crps``, a score in money of the
        whole distribution. Then ``rmse`` and ``mae`` of single cells, and the number of ``cells``.
        Lower scores are better.
    by_calendar, by_origin : DataFrame
        The first eight of those.
    cells : DataFrame
        ``actual``, ``expected`` and ``error``, by origin and dev.
    refit : "ReserveResult"
        The fit to the earlier triangle.
    """

    def __init__(
        self, result: "ReserveResult", holdout: int, draws: int, seed: Seed, method: str | None
    ) -> None:
        triangle = result.triangle
        self.result = result
        self.holdout = check_holdout(triangle, holdout)
        check_count("The number of draws", draws, 2, MAX_DRAWS)
        earlier = triangle.drop_diagonals(self.holdout)
        sequence = seed_sequence(seed)
        try:
            with quietly():
                self.refit = refit = result.refit(earlier)
        except GlmactError as error:
            raise GlmactError(
                f"The method cannot be fitted without the latest "
                f"{counted(self.holdout, 'diagonal')}. {error}"
            ) from None
        self.params = refit.params
        count, width = earlier.shape
        actual = np.full(refit.projection.future.shape, np.nan)
        actual[:, :width] = triangle.incremental_values[:count, :width]
        scored = refit.projection.future & ~np.isnan(actual)
        if not scored.any():
            raise GlmactError(
                "No held-out amount lies within the origins and development periods of the "
                "earlier triangle, so there is nothing to score."
            )
        held = triangle.timeline.diagonals(triangle.shape[1]) > earlier.latest_diagonal
        self._unscored = int((held & ~np.isnan(triangle.incremental_values)).sum() - scored.sum())
        self._problem = ""
        self._simulation = drawn = self._simulate(scored, draws, sequence, method)
        row, col = np.nonzero(scored)
        errors = (actual - refit.projection.increments)[scored]
        self.cells = pd.DataFrame(
            {
                "actual": actual[scored],
                "expected": refit.projection.increments[scored],
                "error": errors,
            },
            pd.MultiIndex.from_arrays([earlier.origins[row], col + 1], names=["origin", "dev"]),
        )
        periods, place = refit.projection.calendar_periods
        labels = earlier.timeline.calendar_labels(periods)
        self.by_calendar = self._by(
            place[scored[refit.projection.future]], labels, drawn and drawn.by_calendar
        )
        self.by_origin = self._by(row, earlier.origins, drawn and drawn.by_origin)
        sums = self.cells.sum()
        total = _score(sums["actual"], sums["expected"], None if drawn is None else drawn.total)
        total |= {"rmse": np.sqrt(np.mean(errors**2)), "mae": np.abs(errors).mean()}
        self.total = pd.Series({**total, "cells": len(errors)}, name="total")

    def _simulate(
        self, scored: BoolArray, draws: int, seed: Seed, method: str | None
    ) -> ReserveSimulation | None:
        """Simulate the scored cells alone; a method that cannot keeps its point scores."""
        try:
            source = self.refit.sampler(method)
            kept = scored[self.refit.projection.future]

            def draw(rng: np.random.Generator, size: int) -> Draws:
                return Draws(source.draw(rng, size).cells * kept)

            with quietly():
                return run(self.refit, replace(source, draw=draw), draws, seed, None)
        except GlmactError as error:
            if method is not None:
                raise
            self._problem = f"The back-test has no se, range, percentile or crps. {error}"
            warn(self._problem)
            return None

    def _by(self, group: Any, labels: pd.Index, draws: Any) -> pd.DataFrame:
        sums = self.cells.groupby(group).sum()
        rows = [
            _score(actual, expected, None if draws is None else draws.iloc[:, at].to_numpy())
            for at, actual, expected, _ in sums.itertuples()
        ]
        return pd.DataFrame(rows, labels[sums.index])

    def _title(self) -> str:
        return f"Back-test: {self.result.title()}"

    def _facts(self) -> dict[str, str]:
        total = self.total
        last = self.refit.triangle.valuation
        found = {
            "Data": self.result.triangle.describe(),
            "Held out": f"the {counted(self.holdout, 'diagonal')} after {last}",
            "Actual": format_number(total["actual"]),
            "Expected": format_number(total["expected"]),
            "Error of a cell": f"{format_number(total['rmse'])} (root mean square)",
        }
        if self._simulation is not None:
            found["Percentile"] = f"{total['percentile']:.1%}"
            found["Draws"] = self._simulation.facts()["Draws"]
        return found

    def _conventions(self) -> dict[str, str]:
        found = {
            "Scored cells": f"{len(self.cells):,}; {self._unscored:,} more lie outside the earlier "
            "triangle's origins or development periods",
            "Hindsight": "any selections, priors and exposures are today's, not those of the time",
        }
        drawn = {} if self._simulation is None else self._simulation.conventions
        return {**self.refit.conventions, **found, **drawn}

    def _findings(self) -> list[Finding]:
        if self._simulation is None:
            return [Finding(self._problem)]
        percentile = self.total["percentile"]
        verdict = Finding("The held-out total lies within the forecast's 95% range.", warning=False)
        if not 0.025 <= percentile <= 0.975:
            verdict = Finding(
                f"The held-out total lies {'above' if percentile > 0.5 else 'below'} the "
                f"forecast's 95% range (percentile {percentile:.1%}): the method was biased here, "
                "or its errors are too small."
            )
        found = [verdict, *self._simulation.draw_findings()]
        width = self.refit.triangle.shape[1]
        spreads_priors = getattr(self.result.model, "spreads_priors", False)
        if spreads_priors and width < self.result.triangle.shape[1]:
            text = (
                f"The earlier pattern ends at period {width}, so the priors are spread over fewer "
                "periods than today. Without a tail curve, that raises the forecast."
            )
            found.append(Finding(text, warning=False))
        return found

    def _tables(self) -> list[Table]:
        formats = dict.fromkeys(self.total.index, report.amount_format(self.result))
        formats["percentile"] = ".1%"
        note = "error is actual less expected; lower and upper bound 95% of the simulated outcomes."
        return [
            Table(title, report.stack(table, self.total), formats, note, total=True)
            for title, table in (
                ("By calendar period", self.by_calendar),
                ("By origin", self.by_origin),
            )
        ]

    def _charts(self) -> dict[str, Chart]:
        errors = (
            self.cells["error"].unstack().rename_axis(index="Origin", columns="Development period")
        )
        return {
            "calendar": _range_chart("Calendar period", self.by_calendar),
            "origin": _range_chart("Origin", self.by_origin),
            "heatmap": heat_map("Error of each held-out cell", errors, "Actual less expected"),
        }

    def _default_charts(self) -> list[str]:
        return ["calendar", "origin"]


def _range_chart(name: str, table: pd.DataFrame) -> Chart:
    def paint(ax: Any) -> None:
        at = np.arange(len(table))
        low = table["lower"].fillna(0)
        high = table["upper"].fillna(0)
        ax.use_sticky_edges = False
        ax.bar(at, high - low, 0.3, bottom=low, color="C5", label="95% range")
        ax.plot(at, table["expected"], "_", color="C0", ms=14, mew=2, label="Expected")
        ax.plot(at, table["actual"], "o", color="C1", label="Actual")
        label_axis(ax.xaxis, list(table.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel=name, ylabel="Held-out amount", xlim=(-0.5, len(at) - 0.5))
        ax.margins(y=0.18)
        ax.legend(ncols=3, loc="upper left")

    return Chart(f"Actual and expected by {name.lower()}", paint)
