"""The results of Bornhuetter-Ferguson, Benktander and Cape Cod."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError, named, warn
from glmact.core.inference import ModelResults
from glmact.core.types import BoolArray, FloatArray
from glmact.families import OverdispersedPoisson
from glmact.regression.glm import GLM
from glmact.regression.glm_results import GLMResults
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.reserving import clock, report
from glmact.reserving.diagnostics import cells, elapsed
from glmact.reserving.methods.priors import pattern
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Sampler
from glmact.reserving.triangle.cells import cell_table
from glmact.reserving.triangle.steps import with_ages

if TYPE_CHECKING:
    from glmact.reserving.methods.priors.estimator import CapeCod, PriorMethod


class PriorResults(ReserveResult, ModelResults):
    """A fitted `BornhuetterFerguson` or `Benktander`.

    Attributes
    ----------
    params : Series
        The development factors, and any tail factor.
    factors : Series
        By step; NaN, and not in ``params``, for a step that starts before any origin has claims.
    scale : float
        The over-dispersion of the increments.
    prior_cv : float
        The priors' coefficient of variation, as given or estimated.
    """

    _own_levels = True

    def __init__(self, model: "PriorMethod", fit: PriorFit, is_cv_given: bool) -> None:
        self.model = model
        self._fit = fit
        self._cv_given = is_cv_given
        triangle = model.triangle
        with np.errstate(all="ignore"):  # an overflow is refused below, by name
            increments = np.outer(fit.levels, fit.shares)
            future = triangle.future(len(fit.shares))
            gradient = fit.gradient(future, np.nonzero(future)[0], len(future))
            self._gradient = np.vstack([gradient, gradient.sum(axis=0)])
            process = fit.scale * np.abs(increments * future).sum(axis=1)
            parameter = fit.variance(self._gradient)
        self._set_forecast(
            triangle, increments, np.r_[process, process.sum()], parameter, fit.error_gaps
        )
        steps = pd.RangeIndex(1, len(fit.factors) + 1, name="dev")
        factors = pd.Series(fit.known_factors, steps, name="factor")
        self.factors = with_ages(factors, triangle.timeline)
        self.prior_cv = fit.prior_cv
        if self._own_levels:
            self._check_units()
        self._check_part_origin()
        params, slopes = self._parameters()
        covariance = slopes @ fit.covariance @ slopes.T
        ModelResults.__init__(
            self, model, params, covariance, scale=fit.scale, df_resid=fit.df_resid
        )

    def _check_units(self) -> None:
        """Warn of priors so far out that they are likely to be in the wrong unit."""
        actual = self._fit.latest.sum()
        due = self._fit.developed @ self.model.volume
        if actual and not due / 10 < actual < 10 * due:
            warn(
                f"The priors expect {format_number(due)} so far, but the latest amounts total "
                f"{format_number(actual)}. Check their units: a loss ratio of 70% is 0.7."
            )

    def _check_part_origin(self) -> None:
        """Warn of a latest origin whose volume seems to cover only the time that has passed."""
        part = elapsed(self.triangle)
        volume = self.model.volume
        if part < 1 and len(volume) > 1 and volume[-1] < (1 + part) / 2 * volume[-2]:
            warn(
                f"Origin {self.triangle.origins[-1]} is {part:.0%} of the way through its period, "
                f"and its exposure or prior is {volume[-1] / volume[-2]:.0%} of the one before. "
                "The pattern is that of a whole period: give the whole period's exposure or "
                "prior, not the part earned so far."
            )

    def _parameters(self) -> tuple[pd.Series, FloatArray]:
        """Return the parameters, and their derivatives in the fit's inputs."""
        fit = self._fit
        names = [f"factor[{step}]" for step in self.factors.index] + ["tail"] * (
            fit.tail is not None
        )
        params = pd.Series(fit.inputs[: len(names)], names)
        slopes = np.eye(len(fit.inputs))
        return params.iloc[fit.idle :].copy(), slopes[fit.idle : len(names)]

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
        blank = np.full(self._fit.idle, np.nan)
        errors = np.r_[blank, self.bse][:steps]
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
        projected = fit.latest / np.where(developed, developed, np.nan)
        return table.assign(projected=projected, ultimate=self.reserves["ultimate"])

    @property
    def prior_se(self) -> pd.Series:
        """The part of ``parameter_se`` that comes from the priors: by origin, then in total."""
        count = self.triangle.shape[0]
        from_priors = np.arange(self._gradient.shape[1])[::-1] < count
        errors = np.sqrt(self._fit.variance(self._gradient * from_priors))
        return pd.Series(errors, report.with_total(self).index, name="prior_se")

    def to_glm(self) -> GLMResults:
        """Fit the increments by a GLM whose offset is the log of the prior times the pattern.

        For Bornhuetter-Ferguson that offset is the whole forecast, so the intercept tests the
        priors: it is zero if they are right on the whole. For Cape Cod the offset holds the
        exposure, and the intercept is the log of the loss ratio. The GLM's errors take the pattern
        as known.
        """
        triangle = self.triangle
        known = ~np.isnan(self.triangle.incremental_values)
        if self.model.iterations > 1:
            raise UndefinedError("Benktander's method is a credibility blend, and not a GLM.")
        expected = np.outer(self.model.volume, self._fit.shares[: known.shape[1]])
        fitted = known & (expected > 0)
        if (bad := known & ~fitted & (triangle.incremental_values != 0)).any():
            raise GlmactError(
                f"The GLM's log link needs a positive expected amount at {cells(triangle, bad)}."
            )
        data = cell_table(triangle, fitted).assign(
            incremental=triangle.incremental_values[fitted], expected=expected[fitted]
        )
        formula = "incremental ~ 1 + offset(log(expected))"
        family = OverdispersedPoisson()
        return GLM(formula, data, family, weights=self._glm_weights()[np.nonzero(fitted)[0]]).fit()

    def _glm_weights(self) -> FloatArray:
        return np.ones(self.triangle.shape[0])

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        (periods, place) = self._calendar_periods
        fit = self._fit
        sizes = np.bincount(place, np.abs(self._increments[self._future]), len(periods))
        return fit.scale * sizes, fit.variance(fit.gradient(self._future, place, len(periods)))

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        fit = self._fit
        return fit.residuals / np.sqrt(fit.scale or np.nan), np.where(fit.past, fit.mean, np.nan)

    def _sampler(self, method: str | None) -> Sampler:
        return self._fit.sampler(self._future, method)

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        return Reforecaster(partial(self._fit.reforecast, year))

    def _title(self) -> str:
        count = self.model.iterations
        return {1: "Bornhuetter-Ferguson", 2: "Benktander"}.get(
            count, f"Benktander, with {count:,} iterations"
        )

    def _facts(self) -> dict[str, str]:
        scale = f"{format_number(self.scale)}, on {self.df_resid:,.4g} degrees of freedom"
        return {**super()._facts(), "Scale": scale}

    def _level_conventions(self) -> dict[str, str]:
        source = "given" if self._cv_given else "estimated from the latest amounts"
        return {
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
        due = fit.developed @ self.model.volume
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
        if fit.idle:
            texts.append(
                f"No origin has claims before dev {fit.idle + 1}, so the pattern starts there."
            )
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
        return [Finding(text) for text in texts + (fit.tail.notes if fit.tail else [])]

    def _method_tables(self) -> list[Table]:
        formats = dict.fromkeys(["prior", "projected", "ultimate"], report.amount_format(self))
        note = "projected is the latest amount over the part developed: the ultimate with no prior."
        tables = [
            Table("Expected ultimates", self.expected, {**formats, "developed": ".1%"}, note),
            Table("Development pattern", self.development, ",.4f"),
        ]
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


class CapeCodResults(PriorResults):
    """A fitted `CapeCod`. ``params`` ends with the latest origin's expected ``loss_ratio``."""

    model: "CapeCod"
    _own_levels = False

    def _parameters(self) -> tuple[pd.Series, FloatArray]:
        fit = self._fit
        (params, slopes) = super()._parameters()

        def loss_ratio(inputs: FloatArray) -> FloatArray:
            factors, latest, volume = fit.split(inputs)
            developed = fit.part_developed(pattern.shares(factors, fit.idle), fit.ages)
            return self.model.loss_ratios(latest, developed, volume)[..., -1:]

        params["loss_ratio"] = loss_ratio(fit.inputs)[0]
        return params, np.vstack([slopes, fit.slope(loss_ratio(fit.nudged()))])

    def _glm_weights(self) -> FloatArray:
        if self.model.decay < 1:
            raise UndefinedError("With decay each origin has its own weights, so no one GLM fits.")
        return np.asarray(1 / self.model.cost_levels)

    def _title(self) -> str:
        return "Cape Cod"

    def _facts(self) -> dict[str, str]:
        ratio = self.params["loss_ratio"]
        error = self.bse["loss_ratio"]
        text = f"{ratio:.4g} for origin {self.triangle.origins[-1]} (standard error {error:.2g})"
        return {**super()._facts(), "Loss ratio": text}

    def _level_conventions(self) -> dict[str, str]:
        model = self.model
        trend = f"{100 * model.trend:g}% a year; {clock.describe_periods(self.triangle)}"
        return {
            "Scale": "Pearson, about the expected ultimates times the pattern",
            "Trend": trend if model.trend else "none",
            "Decay": "none: all origins share a loss ratio"
            if model.decay == 1
            else f"{model.decay:g} an origin; the errors omit any bias from this smoothing",
        }

    def _level_notes(self) -> list[str]:
        return []
