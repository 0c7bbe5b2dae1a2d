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
from glmact.reserving.base import check_triangle
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.backtest import Backtest, check_holdout
from glmact.reserving.review.pairs import same_latest, same_periods
from glmact.reserving.triangle import Triangle

_SCORES = ["error", "percentile", "crps", "rmse"]


def compare(
    *methods: Any,
    holdout: int = 1,
    draws: int = 2_000,
    seed: Seed = 0,
    paid: Triangle | None = None,
) -> "Comparison":
    """Set reserving methods side by side, with their reserves, errors and hold-out scores.

    Parameters
    ----------
    *methods : results or estimators
        One by one, as a list, or as a dict by the names to show. They are on one triangle, or on
        the paid and the incurred triangles of one book; every reserve is then the ultimate less
        paid claims. One that cannot be fitted or back-tested is reported, and the others go on.
    holdout : int
        The number of diagonals that each is back-tested on; 0 for no back-test.
    draws, seed
        Of each back-test's simulation.
    paid : Triangle, optional
        The paid claims. Of two triangles, it is by default the one that is marked as paid, or
        else the one whose latest amounts are lower.

    Returns
    -------
    Comparison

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
    by_name = dict(zip(_numbered(names), items, strict=True))
    return Comparison(by_name, holdout, draws, seed, paid)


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


def _sides(methods: dict[str, Any], paid: Triangle | None) -> list[Triangle]:
    """Return the one triangle that the methods end on, or the paid and then the incurred one."""
    sides = [] if paid is None else [check_triangle(paid, needs_claims=False)]
    for name, method in methods.items():
        if any(same_latest(method.triangle, side) for side in sides):
            continue
        if len(sides) == 2 or (sides and not same_periods(method.triangle, sides[0])):
            raise GlmactError(
                "Methods compare only on one triangle, or on paid and incurred claims of the same "
                f"origins and valuation, but the triangle of {name} differs from those before it."
            )
        sides.append(method.triangle)
    if len(sides) == 2 and sides[0].basis is not None and sides[0].basis == sides[1].basis:
        raise GlmactError(
            f"Methods compare only on one triangle, or on paid and incurred claims, but these two "
            f"triangles both hold {sides[0].basis} claims. For several books, use fit_many."
        )
    if paid is not None:
        return sides
    order = {"paid": 0, None: 1, "incurred": 2}
    return sorted(sides, key=lambda side: (order[side.basis], np.nansum(side.latest_values)))


class Comparison(Result):
    """Several methods on one book; `compare` returns it.

    Attributes
    ----------
    table : DataFrame
        A row for each fitted method: ``reserve``, ``ultimate``, ``se`` and ``cv``; and the
        ``error``, ``percentile``, ``crps`` and ``rmse`` of its `Backtest`, after ``holdout_``.
        With two triangles, also the ``ibnr``: the ultimate less incurred claims.
    reserves, ultimates, errors : DataFrame
        Each method's reserves, ultimates and standard errors, by origin.
    bases : dict
        With two triangles, whether each method is on ``"paid"`` or ``"incurred"`` claims.
    results, backtests : dict
        By name.
    failures : dict
        Why a method has no row, or no scores.
    params : Series
        Each method's total reserve.
    """

    def __init__(
        self,
        methods: dict[str, Any],
        holdout: int,
        draws: int,
        seed: Seed,
        paid: Triangle | None = None,
    ) -> None:
        first = next(iter(methods))
        self.triangle, *incurred = _sides(methods, paid)
        self._is_guessed = paid is None and not any(one.basis for one in [self.triangle, *incurred])
        self.bases = {
            name: "paid" if same_latest(method.triangle, self.triangle) else "incurred"
            for name, method in methods.items()
            if incurred
        }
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
        self.reserves, self.ultimates, self.errors = (
            pd.DataFrame({name: fit.reserves[field] for name, fit in self.results.items()})
            for field in ("reserve", "ultimate", "se")
        )
        table = pd.DataFrame({name: fit.total for name, fit in self.results.items()}).T
        table = table[["reserve", "ultimate", "se"]].rename_axis("method")
        if incurred:
            case = incurred[0].latest_values - self.triangle.latest_values
            for name in self.results:
                if self.bases[name] == "incurred":
                    self.reserves[name] += case
            case_total = case[self.triangle.ages > 0].sum()
            table["reserve"] += [case_total * (self.bases[at] == "incurred") for at in table.index]
            table.insert(2, "ibnr", table["reserve"] - case_total)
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
        if self.bases:
            on_incurred = [name for name, side in self.bases.items() if side == "incurred"]
            found["Reserve"] = "the ultimate less paid claims, for every method"
            found["Incurred claims"] = f"the triangle of {named('method', on_incurred)}"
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
        tails = [fit.conventions.get("Tail", "none") for fit in self.results.values()]
        if len({tail.startswith("none") for tail in tails}) > 1:
            texts.append(
                "Only some methods have a tail, so their reserves cover different periods."
            )
        for name, test in self.backtests.items():
            texts += [f"{name}: {item.text}" for item in test.findings[:1] if item.warning]
        found = [Finding(text) for text in texts]
        if self.bases and self._is_guessed:
            text = (
                "The triangle with the lower latest amounts is taken to hold paid claims, and the "
                "other incurred claims. If that is wrong, give paid=."
            )
            found.append(Finding(text, warning=False))
        return found + self._best_scores()

    def _best_scores(self) -> list[Finding]:
        """Name the best method on each triangle; scores on different triangles do not compare."""
        found = []
        for side in dict.fromkeys(self.bases.values() or [""]):
            names = [name for name in self.backtests if self.bases.get(name, "") == side]
            scores = self.table.loc[names, "holdout_crps"] if names else pd.Series()
            if scores.count() > 1:
                among = f" on {side} claims" if side else ""
                text = (
                    f"{scores.idxmin()} has the best hold-out score (CRPS){among}. One back-test "
                    "is weak evidence, and says nothing of a tail."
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
        if self.bases:
            note += " Each method is scored on its own triangle."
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
        for actual in tests["actual"].unique():
            ax.axvline(actual, color="0.15", linestyle="--", linewidth=1)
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
