"""What the results of all the prior-based methods share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import UndefinedError, named, warn
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.reserving import report
from glmact.reserving.diagnostics import cells, shared_exposure
from glmact.reserving.methods.chain_ladder.describe import selection_tables
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.patterns import Pattern, fitted_pattern
from glmact.reserving.results import ReserveResult
from glmact.reserving.triangle.steps import with_ages
from glmact.reserving.workings import Factors, Priors, Workings

if TYPE_CHECKING:
    from glmact.reserving.methods.priors.estimator import PriorMethod


class PriorViews(ReserveResult):
    """The pattern, the expected ultimates and their description."""

    model: "PriorMethod"
    df_resid: float

    def _keep(self, model: "PriorMethod", fit: PriorFit, is_cv_given: bool) -> None:
        self.model = model
        self._fit = fit
        self._cv_given = is_cv_given
        steps = pd.RangeIndex(1, len(fit.factors) + 1, name="dev")
        factors = pd.Series(fit.known_factors, steps, name="factor")
        self.factors = with_ages(factors, model.triangle.timeline)
        self.prior_cv = fit.prior_cv
        self.scale = fit.scale
        self.df_resid = fit.df_resid

    def _check_units(self) -> None:
        """Warn of priors so far out that they are likely to be in the wrong unit."""
        actual = self._fit.latest.sum()
        due = float(self._fit.developed @ self.model.volume)
        if actual and not due / 10 < actual < 10 * due:
            warn(
                f"The priors expect {format_number(due)} so far, but the latest amounts total "
                f"{format_number(actual)}. Check their units: a loss ratio of 70% is 0.7."
            )

    @property
    def tail(self) -> pd.Series:
        """The tail's factor and standard error, and its curve's coefficients."""
        if self._fit.tail is None:
            raise UndefinedError("The method was fitted without a tail. Give it tail=.")
        return self._fit.tail.series()

    @property
    def development(self) -> pd.DataFrame:
        """By step: the factor, its standard error, and the part ``developed`` at its start."""
        steps = len(self.factors)
        errors = np.sqrt(np.diag(self._fit.covariance))[:steps] + 0 * self._fit.known_factors
        developed = self._fit.shares.cumsum()[:steps]
        table = self.factors.to_frame()
        to_ultimate = 1 / np.where(developed, developed, np.nan)
        table = table.assign(se=errors, to_ultimate=to_ultimate, developed=developed)
        return with_ages(table, self.triangle.timeline)

    @property
    def expected(self) -> pd.DataFrame:
        """By origin: the ``prior`` ultimate, the part ``developed``, and the ``ultimate``.

        ``projected`` is the latest amount over the part developed: the ultimate with no prior.
        Where the triangle has an exposure, ``loss_ratio`` is the prior over it.
        """
        fit = self._fit
        triangle = self.triangle
        developed = np.where(triangle.ages > 0, fit.developed, np.nan)
        prior = (
            self.model.expected_ultimates(fit.latest, fit.developed, self.model.volume)
            + 0 * developed
        )
        table = pd.DataFrame({"prior": prior, "developed": developed}, triangle.origins)
        if (exposure := triangle.exposure) is not None:
            table.insert(0, "exposure", exposure)
            table.insert(1, "loss_ratio", prior / exposure.where(exposure > 0))
        levels = self.model.levels
        if not levels.are_flat:
            table.insert(1, "on_level", levels.on_level)
            table.insert(2, "trend", levels.trend)
        projected = fit.latest / np.where(developed, developed, np.nan)
        return table.assign(projected=projected, ultimate=self.reserves["ultimate"])

    @property
    def pattern(self) -> Pattern:
        """The factors and the tail, as shares of the ultimate by age."""
        return fitted_pattern(self.triangle.timeline, self._fit.shares.cumsum())

    @property
    def selection(self) -> pd.DataFrame:
        """How each factor was chosen, as in `ChainLadderResults.selection`."""
        return self.model.development.selection(self.factors, self._fit.tail)

    @property
    def link_status(self) -> pd.DataFrame:
        """Which link ratios were averaged, as in `ChainLadderResults.link_status`."""
        return self.model.development.link_status()

    def _origin_levels(self) -> FloatArray:
        return self._fit.levels

    def _workings(self) -> Workings:
        tail = 1.0 if self._fit.tail is None else self._fit.tail.factor
        factors = Factors(self.factors.to_frame(), None, tail)
        if hasattr(self, "selection"):
            used = self.link_status.isin(["used", "zero"]).to_numpy()
            factors = Factors(self.selection, used, tail)
        return Workings(factors, self._priors())

    def _priors(self) -> Priors:
        model = self.model
        levels = model.levels
        if "prior" in model.settings:
            return Priors(model.volume, None, levels.on_level, levels.trend, model.iterations)
        exposure = self.triangle.exposure_values
        current = np.where(exposure, exposure, np.inf) * levels.on_level / levels.trend  # type: ignore[arg-type]
        ratios = model.volume / current
        return Priors(ratios, exposure, levels.on_level, levels.trend, model.iterations)

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        fit = self._fit
        return fit.residuals / np.sqrt(fit.scale or np.nan), np.where(fit.past, fit.mean, np.nan)

    def _facts(self) -> dict[str, str]:
        scale = f"{format_number(self.scale)}, on {self.df_resid:,.4g} degrees of freedom"
        return {**super()._facts(), "Scale": scale}

    def _level_conventions(self) -> dict[str, str]:
        source = "given" if self._cv_given else "estimated from the latest amounts"
        return {
            **({} if self.model.levels.are_flat else self.model.levels.conventions()),
            "Scale": "Pearson, about a level for each origin times the pattern",
            "Prior error": f"coefficient of variation {self.prior_cv:.3g} ({source}); correlation "
            f"{self._fit.correlation:g} between origins; independent of the data",
        }

    def _conventions(self) -> dict[str, str]:
        found: dict[str, str] = self.model.development.conventions()
        found["Errors"] = "over-dispersed Poisson increments; parameter error by the delta method"
        found |= self._level_conventions()
        found["Tail"] = f"none: development ends at period {self.triangle.shape[1]}"
        return found | ({} if self._fit.tail is None else self._fit.tail.conventions())

    def _level_notes(self) -> list[str]:
        fit = self._fit
        texts = []
        actual = fit.latest.sum()
        due = float(fit.developed @ self.model.volume)
        if abs(actual - due) > max(0.1 * due, 2 * np.sqrt(np.nan_to_num(fit.scale) * due)):
            texts.append(
                f"The latest amounts total {format_number(actual)}, where the priors expect "
                f"{format_number(due)}. If the priors share a bias, revise them; "
                "prior_correlation=1 carries such an error into the total."
            )
        if not self.prior_cv:
            why = "prior_cv is 0" if self._cv_given else "the data show no error in them"
            texts.append(f"The priors are taken as certain, since {why}.")
        if self.model.iterations > 1 and (wild := fit.developed >= 2).any():
            where = named("origin", self.triangle.origins[wild])
            texts.append(f"The pattern halves the latest amount of {where}, so iterating diverges.")
        return texts

    def _method_findings(self) -> list[Finding]:
        fit = self._fit
        triangle = self.triangle
        texts = self._level_notes()
        if (idle := (self.model.volume == 0) & (fit.latest != 0) & self._future.any(axis=1)).any():
            texts.append(f"The prior is zero for {named('origin', triangle.origins[idle])}.")
        if fit.idle and not self.model.development.is_given:
            first = triangle.timeline.name_dev(fit.idle + 1)
            texts.append(f"No origin has claims before {first}, so the pattern starts there.")
        if fit.unexplained.any():
            texts.append(
                f"The fitted mean is zero at {cells(triangle, fit.unexplained)}, though the amount "
                "is not. The scale leaves those cells out, so the errors may be too small."
            )
        if (falling := fit.factors < 1 - 1e-12).any():
            texts.append(
                f"The pattern falls at {named('step', self.factors.index[falling])}. Its negative "
                "means have the variance of their size."
            )
        texts += fit.tail.notes if fit.tail else []
        found = [*map(Finding, texts), *self.model.development.findings(self.model.tail)]
        return found + shared_exposure(triangle)

    def _method_tables(self) -> list[Table]:
        formats = dict.fromkeys(["prior", "projected", "ultimate"], report.amount_format(self))
        note = "projected is the latest amount over the part developed: the ultimate with no prior."
        tables = [
            Table("Expected ultimates", self.expected, {**formats, "developed": ".1%"}, note),
            Table("Development pattern", self.triangle.as_given(self.development), ",.4f"),
        ]
        if hasattr(self, "selection"):
            tables += selection_tables(self.triangle, self.selection)
        return tables + ([] if self._fit.tail is None else [self._fit.tail.table()])

    def _charts(self) -> dict[str, Chart]:
        first, *rest = super()._charts().items()
        return dict([first, ("priors", Chart("Prior and ultimate", self._paint_priors)), *rest])

    def _paint_priors(self, ax: Any) -> None:
        table = self.expected
        unit = table["exposure"].where(table["exposure"] > 0) if "exposure" in table else 1.0
        styles = {"prior": ("--", "C6"), "projected": ("o", "C1"), "ultimate": (".-", "C0")}
        for name, (style, colour) in styles.items():
            ax.plot((table[name] / unit).to_numpy(), style, color=colour, label=name.capitalize())
        label_axis(ax.xaxis, list(table.index))
        amount_axis(ax.yaxis)
        ax.set(xlabel="Origin", ylabel="Per unit of exposure" if "exposure" in table else "Amount")
        ax.legend()
