"""Everything about one tail fit and one layer, in one report."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, held_warnings
from glmact.core.results import Result
from glmact.report import Chart, Finding, Section, Table
from glmact.severity.diagnostics import TailDiagnostics
from glmact.severity.losses import layer_name, optional_loading
from glmact.severity.pareto_tail.plots import tail_chart
from glmact.severity.pareto_tail.scan import ThresholdScan
from glmact.severity.pareto_tail.simple_laws import fit_lognormal, fit_pareto

if TYPE_CHECKING:
    from glmact.severity.pareto_tail.results import ParetoTailResults


class TailStudy(Result):
    """A tail fit with its prices and their sensitivity, as `ParetoTailResults.study` returns it.

    A part that the data do not allow is None or absent, and a finding says why.

    Attributes
    ----------
    fit : ParetoTailResults
    figures : DataFrame
        The shape, quantiles and layer costs, with profile-likelihood intervals.
    scan : ThresholdScan
    stress, comparison : DataFrame
        Refits with other largest losses, and with other laws.
    diagnostics : TailDiagnostics
    remarks : list of Finding
        The study's own findings, to which the user may add.
    """

    def __init__(
        self,
        fit: "ParetoTailResults",
        levels: Sequence[float],
        layer: tuple[float, float] | None,
        loading: float | None,
        alpha: float,
        diagnostics: TailDiagnostics | None,
    ) -> None:
        fit.at()  # refuses a model with terms
        self.fit = fit
        self.params = fit.params
        self.diagnostics = diagnostics
        self._levels = [check_number("level", level, 0, 1) for level in levels]
        self._layer = layer
        self._level = check_number("alpha", alpha, 0, 1)
        if not self._levels:
            raise GlmactError("Give at least one level.")
        self._loading = optional_loading(loading, layer)
        self.remarks: list[Finding] = []
        self.scan: ThresholdScan | None = None
        self.stress: pd.DataFrame | None = None
        with self._part("figures"):
            self.figures = self._figures()
        level = max(self._levels)
        (attachment, limit) = layer or (None, None)
        with self._part("threshold scan"):
            self.scan = fit.scan(
                level=level, attachment=attachment, limit=limit, loading=loading, alpha=alpha
            )
        with self._part("stress test"):
            self.stress = fit.stress(level=level, attachment=attachment, limit=limit)
        self._laws: dict[str, Any] = {"Generalised Pareto": fit}
        for name, estimator in (("Pareto", fit_pareto), ("Lognormal", fit_lognormal)):
            with self._part(f"{name} comparison"):
                self._laws[name] = estimator(fit.model, fit.sample)
        rows = {
            name: ({"aic": law.aic} if fit.method == "ml" else {})
            | {"quantile": law.quantile(level)}
            | ({"layer_cost": law.distribution().layer_moments(*layer)[0]} if layer else {})
            for name, law in self._laws.items()
        }
        self.comparison = pd.DataFrame(rows).T.rename_axis("law")

    @contextmanager
    def _part(self, name: str) -> Iterator[None]:
        """Turn a part's refusal or warnings into findings."""
        with held_warnings() as caught:
            try:
                yield
            except GlmactError as error:
                self.remarks.append(Finding(f"No {name}: {error}"))
        self.remarks += [Finding(str(item.message)) for item in caught]

    def _figures(self) -> pd.DataFrame:
        fit = self.fit
        rows = {}
        bases = ["loss", "year"] if fit.sample.years is not None else ["loss"]

        def add(name: str, point: Any, interval: Any, *arguments: Any) -> None:
            with self._part(name):
                rows[name] = {"estimate": point()}
            if name in rows and interval and fit.method == "ml":
                with self._part(f"interval for the {name}"):
                    rows[name] = dict(interval(*arguments, alpha=self._level))

        add("shape", lambda: fit.shape, fit.shape_interval)
        for per in bases:
            what = "of all losses" if per == "loss" else "of a year's largest"
            quantile = fit.quantile if per == "loss" else fit.annual_quantile
            for level in self._levels:
                name = f"{100 * level:g}% quantile {what}"
                add(name, partial(quantile, level), fit.quantile_interval, level, per)
        if self._layer is not None:
            for per in bases:
                cost = partial(fit.layer_cost, *self._layer, per)
                add(f"layer cost a {per}", cost, fit.layer_interval, *self._layer, per)
                if self._loading is not None:
                    price = partial(fit.layer_price, *self._layer, self._loading, per)
                    add(f"layer price a {per}", price, None)
        return pd.DataFrame(rows).T.rename_axis("figure")

    def _title(self) -> str:
        return self.fit.title()

    def _facts(self) -> dict[str, str]:
        return self.fit.facts() | ({"Layer": layer_name(*self._layer)} if self._layer else {})

    def _conventions(self) -> dict[str, str]:
        said = self.fit._conventions()
        if self._loading is not None:
            said["Price"] = f"cost + {self._loading:g} x variance"
        return said | (self.diagnostics.conventions if self.diagnostics else {})

    def _findings(self) -> list[Finding]:
        found = self.fit.findings + self.remarks
        return list(dict.fromkeys(found + (self.diagnostics.findings if self.diagnostics else [])))

    def _fit_tables(self) -> list[Table]:
        note = (
            f"Intervals are {100 * (1 - self._level):g}%, by profile likelihood, and allow for the "
            "uncertain rate of exceedances."
        )
        figures = Table("Key figures", self.figures, note=note if "lower" in self.figures else "")
        return [figures, *self.fit.tables()]

    def _sensitivity_tables(self) -> list[Table]:
        note = f"The quantile is at {100 * max(self._levels):g}% of all losses."
        if self._layer:
            note += " The layer's cost is for each loss."
        frames = {"Stress tests": self.stress, "Other laws above the threshold": self.comparison}
        return [Table(name, part, note=note) for name, part in frames.items() if part is not None]

    def _tables(self) -> list[Table]:
        return self._fit_tables() + self._sensitivity_tables()

    def _fit_charts(self) -> dict[str, Chart]:
        laws = {name: law.distribution() for name, law in self._laws.items()}
        return {"tail": tail_chart(self.fit.sample, laws), "qq": self.fit.charts()["qq"]}

    def _charts(self) -> dict[str, Chart]:
        charts = self._fit_charts()
        for part in (self.scan, self.diagnostics):
            charts |= part.charts() if part else {}
        return charts

    def _sections(self) -> list[Section]:
        sections = [
            Section("The fit", [*self._fit_tables(), *self._fit_charts().values()]),
            Section("Sensitivity", self._sensitivity_tables()),
        ]
        if self.scan is not None:
            items = [*self.scan.charts().values(), *self.scan.tables()]
            sections.append(Section("The choice of threshold", items))  # type: ignore[arg-type]
        return sections + (self.diagnostics._sections() if self.diagnostics else [])
