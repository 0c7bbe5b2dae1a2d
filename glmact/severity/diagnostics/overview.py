"""All the diagnostics of one list of losses, as a result with plots and a report."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError
from glmact.core.results import Result
from glmact.core.simulation import Seed, seed_sequence
from glmact.report import Chart, Finding, Section, Table
from glmact.report.charts import amount_axis, points
from glmact.severity.diagnostics import dependence, randomness, tail_index
from glmact.severity.losses import as_losses
from glmact.severity.pareto_tail.plots import log_axis

_ORDERED = ("series", "acf", "lp", "subsets")


def review(
    losses: Any,
    *,
    k: int | None = None,
    lags: int | None = None,
    draws: int = 199,
    ordered: bool = True,
    seed: Seed = None,
    progress: bool | None = None,
) -> "TailDiagnostics":
    """Run every diagnostic of Resnick (1997) on a list of losses.

    Parameters
    ----------
    losses : array
        At least 30, in order of time.
    k : int, optional
        How many of the largest losses the quoted estimates use; by default, a tenth and 20 or more.
    lags : int, optional
        For the tests of dependence; by default 10, or fewer for a short list.
    draws : int
        The number of shuffles in the permutation tests.
    ordered : bool
        False if the order means nothing; the tests of independence are then left out.
    seed : int, optional
    progress : bool, optional
    """
    values = as_losses(losses, 30)
    k = max(len(values) // 10, 20) if k is None else check_count("k", k, 3, len(values) - 1)
    lags = min(10, len(values) // 12) if lags is None else lags
    lags = check_count("lags", lags, 1, min(len(values) // 12, 200))
    check_count("draws", draws, 19, dependence.MAX_PERMUTATIONS)
    band, shuffles = seed_sequence(seed).spawn(2)
    jobs: dict[str, Callable[[], pd.DataFrame]] = {
        "Hill": lambda: tail_index.hill(values),
        "smooHill": lambda: tail_index.smoo_hill(values),
        "QQ": lambda: tail_index.dynamic_qq(values),
        "moment": lambda: tail_index.moment_estimator(values),
    }
    paths = {name: job() for name, job in jobs.items()}
    tests = {}
    notes = []
    index = tail_index.static_qq(values, k)["alpha"]
    jobs = {
        "randomness": lambda: randomness.randomness_tests(values),
        "acf": lambda: dependence.autocorrelation(values, lags, tail_index=index, seed=band),
        "lp": lambda: dependence.lp_test(values, lags, k=k),
        "subsets": lambda: dependence.subset_stability(values, 3, lags),
        "permutation": lambda: dependence.permutation_tests(
            values, lags, draws=draws, seed=shuffles, progress=progress
        ),
    }
    steps = np.diff(values)
    if ordered and (np.all(steps >= 0) or np.all(steps <= 0)):
        notes.append("The losses are sorted by size, so their independence cannot be tested.")
    elif ordered:
        for name, job in jobs.items():
            try:
                tests[name] = job()
            except GlmactError as error:
                notes.append(f"The {name} table is left out. {error}")
    return TailDiagnostics(values, k, draws, paths, tests, notes)


class TailDiagnostics(Result):
    """The result of `review`.

    Attributes
    ----------
    estimates : DataFrame
        Each estimator of the shape at ``k``; ``params`` is its shape column.
    paths : dict of DataFrame
        The same over every k.
    tests : dict of DataFrame
        "randomness", "acf", "lp", "subsets" and "permutation", where they could be run.
    """

    def __init__(
        self,
        losses: Any,
        k: int,
        draws: int,
        paths: dict[str, pd.DataFrame],
        tests: dict[str, pd.DataFrame],
        notes: list[str],
    ) -> None:
        self.k = k
        self.paths = paths
        self.tests = tests
        self._losses = losses
        self._draws = draws
        self._notes = notes
        rows = {name: path.loc[k] for name, path in paths.items() if k in path.index}
        self.estimates = pd.DataFrame(rows).T[["shape", "se", "alpha"]].rename_axis("estimator")
        self.params = self.estimates["shape"]

    def _title(self) -> str:
        return "Tail diagnostics"

    def _facts(self) -> dict[str, str]:
        return {"Losses": f"{len(self._losses):,}", "Largest losses used": f"{self.k:,}"}

    def _conventions(self) -> dict[str, str]:
        said = {"smooHill": "the mean of Hill's estimator over k + 1 to 2k"}
        if "acf" in self.tests:
            said["Autocorrelation band"] = f"{self.tests['acf']['band'].iloc[0]}, 95% at each lag"
            said["Tests"] = f"in the order given; ties allowed for; {self._draws:,} shuffles"
        return said

    def _findings(self) -> list[Finding]:
        found = list(self._notes)
        if self.params.get("moment", 1) <= 0:
            found.append(
                "The moment estimator is not positive, so the tail may not be heavy; the Hill and "
                "QQ estimators then mislead."
            )
        for table, kind in (("randomness", ""), ("permutation", " permutation")):
            for name, pvalue in self.tests.get(table, {"pvalue": {}})["pvalue"].items():
                if pvalue <= 0.05:
                    found.append(
                        f"The {name}{kind} test rejects that the losses are independent and alike "
                        f"(p = {pvalue:.2g}). Look for a trend, inflation or clustering."
                    )
        return [Finding(text) for text in found]

    def _tables(self) -> list[Table]:
        tables = [Table(f"Shape from the {self.k:,} largest losses", self.estimates, ".3f")]
        formats = {"expected": ",.1f", "se": ",.2f", "statistic": ".3f", "pvalue": ".4f"}
        for name in ("randomness", "permutation"):
            if name in self.tests:
                tables.append(Table(f"{name.capitalize()} tests", self.tests[name], formats))
        if "subsets" in self.tests:
            tables.append(Table("Consecutive thirds", self.tests["subsets"].iloc[:, :6]))
        return tables

    def _path_chart(self, title: str, names: list[str], column: str, alt: bool) -> Chart:
        def paint(ax: Any) -> None:
            settled = []
            for name in names:
                path = self.paths[name]
                path = path.iloc[np.unique(np.geomspace(1, len(path), 3000).astype(int)) - 1]
                ax.plot(path["theta"] if alt else path.index, path[column], lw=1, label=name)
                settled += list(path[column].iloc[min(9, len(path) // 2) :])
            low, high = np.quantile(settled, [0.02, 0.98])
            room = 0.5 * (high - low) + 0.05
            xlabel = "log k / log n" if alt else "Number of largest losses, k"
            ylabel = "Pareto index, 1 / shape" if column == "alpha" else "Shape"
            ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(low - room, high + room))
            if len(names) > 1:
                ax.legend()

        return Chart(title, paint)

    def _mean_excess(self, ax: Any) -> None:
        table = tail_index.mean_excess(self._losses)
        points(ax, table.index, table["estimate"], alpha=0.7, s=10)
        amount_axis(ax.xaxis)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Threshold", ylabel="Mean excess")

    def _exponential_qq(self, ax: Any) -> None:
        table = tail_index.exponential_qq(self._losses)
        points(ax, table["exponential"], table["loss"], alpha=0.7, s=10)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Exponential quantile", ylabel="Loss")

    def _pareto_qq(self, ax: Any) -> None:
        table = tail_index.pareto_qq(self._losses)
        line = tail_index.static_qq(self._losses, self.k)
        points(ax, table["exponential"], table["log_loss"], alpha=0.7, s=10)
        ends = np.array([0, np.log(self.k + 1)])
        label = f"Largest {self.k:,}: index {line['alpha']:.2f}"
        shift = np.log((len(table) + 1) / (self.k + 1))
        ax.plot(ends + shift, line["intercept"] + line["shape"] * ends, color="C1", label=label)
        ax.set(xlabel="Exponential quantile", ylabel="Log of the loss")
        ax.legend()

    def _series(self, ax: Any) -> None:
        points(ax, np.arange(1, len(self._losses) + 1), self._losses)
        log_axis(ax, "y")
        ax.set(xlabel="Position in the list", ylabel="Loss")

    def _spikes(self, ax: Any, name: str, ylabel: str) -> None:
        table = self.tests[name]
        first = table.iloc[0]
        band = first[["lower", "upper"]] if name == "acf" else first["critical"] * np.array([-1, 1])
        ax.axhspan(*band, color="C0", alpha=0.12, linewidth=0)
        ax.axhline(0, color="C6", linewidth=0.8)
        ax.bar(table.index, table["estimate"], width=0.3)
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.use_sticky_edges = False
        ax.set(xlabel="Lag", ylabel=ylabel)

    def _subsets(self, ax: Any) -> None:
        for part, row in self.tests["subsets"].iloc[:, 3:].iterrows():
            ax.plot(np.arange(1, len(row) + 1), row, "o-", ms=3, lw=1, label=f"Third {part}")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set(xlabel="Lag", ylabel="Autocorrelation")
        ax.legend()

    def _charts(self) -> dict[str, Chart]:
        hills = ["Hill", "smooHill"]
        charts = {
            "mean_excess": Chart("Mean excess", self._mean_excess),
            "exponential_qq": Chart("Exponential QQ plot", self._exponential_qq),
            "pareto_qq": Chart("Pareto QQ plot", self._pareto_qq),
            "hill": self._path_chart("Hill plot", hills, "alpha", False),
            "alt_hill": self._path_chart("Hill plot, alt scale", hills, "alpha", True),
            "moment": self._path_chart("Moment estimator", ["moment"], "shape", False),
            "alt_moment": self._path_chart(
                "Moment estimator, alt scale", ["moment"], "shape", True
            ),
            "dynamic_qq": self._path_chart("Dynamic QQ estimator", ["QQ"], "alpha", False),
        }
        if self.tests:
            charts["series"] = Chart("Losses in order", self._series)
        optional = {
            "acf": Chart(
                "Autocorrelation", lambda ax: self._spikes(ax, "acf", "Estimate and 95% band")
            ),
            "lp": Chart(
                "Linear-programming test", lambda ax: self._spikes(ax, "lp", "Coefficient")
            ),
            "subsets": Chart("Autocorrelation by thirds", self._subsets),
        }
        return charts | {name: chart for name, chart in optional.items() if name in self.tests}

    def _sections(self) -> list[Section]:
        (first, *rest) = self._tables()
        charts = self._charts()
        weight = [chart for name, chart in charts.items() if name not in _ORDERED]
        order = [chart for name, chart in charts.items() if name in _ORDERED]
        sections = [Section("How heavy is the tail?", [first, *weight])]
        return sections + [Section("Are the losses independent?", [*rest, *order])] * bool(order)
