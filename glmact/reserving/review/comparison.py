"""Reserving methods side by side."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, counted, named, warn
from glmact.core.results import Result
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.report import Chart, Finding, Section, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.reserving import report
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.backtest import Backtest, check_holdout
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.triangle import Triangle

_SCORES = ["error", "percentile", "crps", "rmse"]


def compare(*methods: Any, holdout: int = 1, draws: int = 2_000, seed: Seed = 0) -> "Comparison":
    """Set reserving methods side by side, with their reserves, errors and hold-out scores.

    Parameters
    ----------
    *methods : results or estimators
        All on one triangle: one by one, as a list, or as a dict by the names to show. An estimator
        that cannot be fitted or back-tested is reported, and does not stop the others.
    holdout : int
        The number of diagonals that each is back-tested on; 0 for no back-test.
    draws, seed
        Of each back-test's simulation.

    Examples
    --------
    >>> import glmact as ga
    >>> raa = ga.datasets.load_triangle("raa")
    >>> methods = {"volume": ga.ChainLadder(raa), "simple": ga.ChainLadder(raa, average="simple")}
    >>> ga.compare(methods).table["reserve"].round().to_dict()
    {'volume': 52135.0, 'simple': 93643.0}
    """
    given: Any = methods
    if len(methods) == 1 and isinstance(methods[0], Mapping | list | tuple):
        given = methods[0]
    items = list(given.values() if isinstance(given, Mapping) else given)
    if not items:
        raise GlmactError("compare needs some reserving methods, as in compare(first, second).")
    for item in items:
        fits = isinstance(item, ReserveResult) or hasattr(item, "with_triangle")
        if not (fits and isinstance(getattr(item, "triangle", None), Triangle)):
            name = item.__name__ + " itself" if isinstance(item, type) else type(item).__name__
            raise GlmactError(
                f"compare takes reserving estimators, such as ChainLadder(triangle), or their "
                f"results, not {name}."
            )
    names = [str(name) for name in given] if isinstance(given, Mapping) else _names(items)
    return Comparison(dict(zip(_numbered(names), items, strict=True)), holdout, draws, seed)


def _names(items: list[Any]) -> list[str]:
    """Name each method by its class, or by its formula if the class is there twice."""
    models = [item.model if isinstance(item, ReserveResult) else item for item in items]
    counts = Counter(type(model) for model in models)
    formulas = [getattr(model, "formula", None) for model in models]
    return [
        f"{type(model).__name__}: {formula.partition('~')[2].strip()}"
        if counts[type(model)] > 1 and isinstance(formula, str)
        else type(model).__name__
        for model, formula in zip(models, formulas, strict=True)
    ]


def _numbered(names: list[str]) -> list[str]:
    return [f"{name} ({at})" if names.count(name) > 1 else name for at, name in enumerate(names, 1)]


class Comparison(Result):
    """Several methods on one triangle; `compare` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each fitted method: ``reserve``, ``ultimate``, ``se`` and ``cv``; and the
        ``error``, ``percentile``, ``crps`` and ``rmse`` of its `Backtest`, after ``holdout_``.
    reserves, errors : DataFrame
        Each method's reserves and standard errors, by origin.
    results, backtests : dict
        By name.
    failures : dict
        Why a method has no row, or no scores.
    params : Series
        Each method's total reserve.
    """

    def __init__(self, methods: dict[str, Any], holdout: int, draws: int, seed: Seed) -> None:
        first, *others = methods
        self.triangle: Triangle = methods[first].triangle
        if odd := [name for name in others if not same_data(self.triangle, methods[name].triangle)]:
            raise GlmactError(
                f"Methods compare only on one triangle, but that of {named('method', odd)} "
                f"differs from that of {first}."
            )
        self.holdout = check_holdout(self.triangle, holdout, 0)
        seed = seed_sequence(seed)
        check_count("The number of draws", draws, 2, MAX_DRAWS)
        self.results: dict[str, ReserveResult] = {}
        self.backtests: dict[str, Backtest] = {}
        self.failures: dict[str, str] = {}
        for name, item in methods.items():
            try:
                self.results[name] = item if isinstance(item, ReserveResult) else item.fit()
                if self.holdout:
                    self.backtests[name] = self.results[name].backtest(
                        self.holdout, draws=draws, seed=seed
                    )
            except GlmactError as error:
                self.failures[name] = str(error)
        if not self.results:
            raise GlmactError(f"No method could be fitted. {first}: {self.failures[first]}")
        for text in self._failure_notes():
            warn(text)
        self.reserves, self.errors = (
            pd.DataFrame({name: fit.reserves[field] for name, fit in self.results.items()})
            for field in ("reserve", "se")
        )
        table = pd.DataFrame({name: fit.total for name, fit in self.results.items()}).T
        table = table[["reserve", "ultimate", "se"]].rename_axis("method")
        table["cv"] = table["se"] / table["reserve"].abs().where(table["reserve"] != 0)
        for score in _SCORES if self.holdout else []:
            scores = {name: test.total[score] for name, test in self.backtests.items()}
            table[f"holdout_{score}"] = pd.Series(scores, dtype=float)
        self.table: pd.DataFrame = table
        self.params = table["reserve"]

    def _failure_notes(self) -> list[str]:
        return [
            f"{name} {'has no hold-out scores' if name in self.results else 'is left out'}. {why}"
            for name, why in self.failures.items()
        ]

    def _title(self) -> str:
        return "Comparison of reserving methods"

    def _facts(self) -> dict[str, str]:
        reserves = self.table["reserve"]
        return {
            "Data": self.triangle.describe(),
            "Lowest reserve": f"{format_number(reserves.min())} ({reserves.idxmin()})",
            "Highest reserve": f"{format_number(reserves.max())} ({reserves.idxmax()})",
        }

    def _conventions(self) -> dict[str, str]:
        found = {"Errors": "each method's own, which assumes that its model is right"}
        for test in list(self.backtests.values())[:1]:
            found["Hold-out"] = (
                f"the latest {counted(self.holdout, 'diagonal')}, refitting without; "
                f"{counted(len(test.cells), 'cell')} scored"
            )
            found["Hindsight"] = test.conventions["Hindsight"]
        drawn = {test.facts().get("Draws", "") for test in self.backtests.values()} - {""}
        return found | ({"Draws": drawn.pop()} if drawn else {})

    def _findings(self) -> list[Finding]:
        table = self.table
        texts = self._failure_notes()
        if np.ptp(table["reserve"].to_numpy()) > 2 * table["se"].median():
            texts.append(
                "The reserves differ by more than twice the typical standard error, so the choice "
                "of method is a risk that no one method's error includes."
            )
        if (
            len(
                {fit.conventions.get("Tail", "none")[:4] == "none" for fit in self.results.values()}
            )
            > 1
        ):
            texts.append(
                "Only some methods have a tail, so their reserves cover different periods."
            )
        for name, test in self.backtests.items():
            texts += [f"{name}: {item.text}" for item in test.findings[:1] if item.warning]
        found = [Finding(text) for text in texts]
        if self.holdout and table["holdout_crps"].count() > 1:
            text = (
                f"{table['holdout_crps'].idxmin()} has the best hold-out score (CRPS). One "
                "back-test is weak evidence, and says nothing of a tail."
            )
            found.append(Finding(text, warning=False))
        return found

    def _tables(self) -> list[Table]:
        amounts = report.amount_format(next(iter(self.results.values())))
        formats = dict.fromkeys(self.table, amounts) | {"cv": ".1%", "holdout_percentile": ".1%"}
        note = (
            "The hold-out error is actual less expected, and the percentile is where the actual "
            "falls in the forecast. crps scores the total's distribution and rmse single cells; "
            "lower is better."
        )
        by_origin = report.stack(self.reserves, self.table["reserve"])
        return [
            Table("Methods", self.table, formats, note if self.holdout else ""),
            Table("Reserves by origin", by_origin, amounts, total=True),
        ]

    def _sections(self) -> list[Section]:
        methods, by_origin = self._tables()
        errors = report.stack(self.errors, self.table["se"])
        spread = Table("Standard errors by origin", errors, by_origin.formats, total=True)
        sections = [Section("Comparison", [methods, *self._charts().values(), by_origin, spread])]
        for name, fit in self.results.items():
            said = [f"{key}: {text}." for key, text in {**fit.facts(), **fit.conventions}.items()]
            found = [item.text for item in fit.findings if item.warning]
            sections.append(Section(name, [" ".join(said), *found]))
        return sections

    def _charts(self) -> dict[str, Chart]:
        charts = {
            "reserves": Chart("Total reserve, with one error either side", self._paint_totals)
        }
        if self.backtests:
            charts["holdout"] = Chart("Forecast of the held-out total", self._paint_holdout)
            charts["score"] = Chart("Hold-out score", self._paint_scores)
        return {**charts, "origin": Chart("Reserve by origin", self._paint_origins)}

    def _rows(self, ax: Any, middle: pd.Series, lower: pd.Series, upper: pd.Series) -> None:
        for at, name in enumerate(self.results):
            if name in middle:
                ax.plot([lower[name], upper[name]], [at, at], color=f"C{at}", linewidth=2)
                ax.plot(middle[name], at, "o", color=f"C{at}")
        labels = [name.replace(": ", ":\n").replace("$", r"\$") for name in self.results]
        ax.set_yticks(range(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        amount_axis(ax.xaxis)
        ax.xaxis.get_major_locator().set_params(nbins=4)

    def _paint_totals(self, ax: Any) -> None:
        reserve = self.table["reserve"]
        error = self.table["se"]
        self._rows(ax, reserve, reserve - error, reserve + error)
        ax.set(xlabel="Reserve")

    def _paint_holdout(self, ax: Any) -> None:
        tests = pd.DataFrame({name: test.total for name, test in self.backtests.items()}).T
        self._rows(ax, tests["expected"], tests["lower"], tests["upper"])
        ax.axvline(tests["actual"].iloc[0], color="0.15", linestyle="--", linewidth=1)
        ax.set(xlabel="Expected, with 95% range (dashed: actual)")

    def _paint_scores(self, ax: Any) -> None:
        scores = self.table["holdout_crps"].dropna()
        self._rows(ax, scores, 0 * scores, scores)
        ax.set(xlabel="CRPS of the held-out total (lower is better)", xlim=(0, None))

    def _paint_origins(self, ax: Any) -> None:
        lines = [ax.plot(values.to_numpy(), ".-")[0] for _, values in self.reserves.items()]
        label_axis(ax.xaxis, list(self.reserves.index), 6)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Origin", ylabel="Reserve")
        ax.legend(lines, [name.replace("$", r"\$") for name in self.results])
