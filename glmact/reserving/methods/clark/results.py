"""The results of Clark's method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmact.core.checks import as_numbers, unwrap
from glmact.core.inference import ModelResults
from glmact.core.types import FloatArray, IntArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import points
from glmact.reserving import report
from glmact.reserving.diagnostics import shared_exposure, warn_of_part_exposure
from glmact.reserving.methods.delta import DeltaResult, one_each
from glmact.reserving.patterns import Pattern, fitted_pattern

if TYPE_CHECKING:
    from glmact.reserving.methods.clark.estimator import Clark

#: A curve that is not cut off is shown for at most so many periods after the triangle, or until
#: this share of its tail is left. The rest falls in the last of them.
_TAIL_PERIODS = 100
_REMAINDER = 1e-3


@dataclass(frozen=True, eq=False)
class ClarkFit:
    """The estimates, and the amounts that they were fitted to.

    ``point`` is log omega and log theta. ``unscaled`` is the covariance of those and of the logs of
    the ``levels``, over the scale. An amount of origin ``row`` emerged after period ``start``, and
    by period ``end``.
    """

    point: FloatArray
    levels: FloatArray
    unscaled: FloatArray
    row: IntArray
    start: IntArray
    end: IntArray
    amounts: FloatArray
    means: FloatArray


class ClarkResults(DeltaResult, ModelResults):
    """A fitted `Clark`.

    Attributes
    ----------
    params : Series
        ``omega``, ``theta`` in months, and each origin's ``ultimate[...]`` or the ``loss_ratio``.
        Those levels are for the whole curve, before any cut at ``max_age``.
    scale : float
        The over-dispersion of the increments.
    """

    model: "Clark"

    def __init__(self, model: "Clark", fit: ClarkFit) -> None:
        triangle = model.triangle
        self.model = model
        self._fit = fit
        df_resid = len(fit.amounts) - 2 - int(np.count_nonzero(fit.levels))
        with np.errstate(all="ignore"):  # a mean that underflows is refused below, by name
            misses = fit.amounts - fit.means
            self._pearson = np.where(misses != 0, misses / np.sqrt(fit.means), 0.0)
            scale = float(self._pearson @ self._pearson / df_resid) if df_resid > 0 else np.nan
        gaps = []
        if df_resid < 1:
            gaps = ["The parameters use up every cell, so the scale is unknown. Use more data."]
        elif not scale < 1e6 * np.abs(fit.amounts).sum():
            scale = np.nan
            gaps = ["Claims emerge where the curve expects next to none. Try the other curve."]
        self._shares, by_curve = self._period_shares()
        ultimates = fit.levels[model.level_of] * model.volume
        increments = np.outer(ultimates, self._shares)
        future = triangle.future(len(self._shares))
        row, col = np.nonzero(future)
        gradient = sparse.hstack(
            [
                sparse.csr_array(ultimates[row, None] * by_curve[col]),
                one_each(increments[future], model.level_of[row], len(fit.levels)),
            ],
            format="csr",
        )
        covariance = scale * fit.unscaled
        self._set_moments(triangle, increments, scale * increments, gradient, covariance, gaps)
        names = ["loss_ratio"]
        if model.form == "ldf":
            names = [f"ultimate[{origin}]" for origin in triangle.origins]
        else:
            warn_of_part_exposure(triangle, model.volume)
        values = np.r_[np.exp(fit.point), fit.levels]
        kept = values > 0
        params = pd.Series(values, ["omega", "theta", *names])[kept]
        covariance = (covariance * np.outer(values, values))[np.ix_(kept, kept)]
        ModelResults.__init__(self, model, params, covariance, scale=scale, df_resid=df_resid)
        self.nobs = len(fit.amounts)

    def _period_shares(self) -> tuple[FloatArray, FloatArray]:
        """Return the share of a level that emerges in each period, and its gradient."""
        model = self.model
        timeline = model.triangle.timeline
        width = model.triangle.shape[1]
        if model.max_age is None:
            ages = timeline.age_months(width + _TAIL_PERIODS).astype(float)
        else:
            ages = timeline.age_months(width + model.max_age).astype(float)
            ages = np.r_[ages[ages < model.max_age], model.max_age]
        logs, gradient = model.curve.log_left(self._fit.point, np.r_[0.0, ages])
        left = np.exp(logs)
        if model.max_age is None:
            last = width + 1 + np.count_nonzero(left[width + 1 : -1] > _REMAINDER * left[width])
            left = np.r_[left[:last], 0.0]
            gradient = gradient[: last + 1]
        return -np.diff(left), -np.diff(left[:, None] * gradient, axis=0)

    def growth(self, ages: Any) -> Any:
        """Return the curve's share of the whole ultimate, before any cut at ``max_age``.

        Parameters
        ----------
        ages : float or array
            In months from the start of the origin period.

        Returns
        -------
        float or array
        """
        months = as_numbers("An age in months", ages, 0, 1e9)
        logs = self.model.curve.log_left(self._fit.point, months.ravel())[0]
        return unwrap(-np.expm1(logs).reshape(months.shape))

    @property
    def pattern(self) -> Pattern:
        """The share of the ultimate by age, where the ultimate is at any ``max_age``."""
        return fitted_pattern(self.triangle.timeline, self._shares.cumsum() / self._shares.sum())

    @property
    def development(self) -> pd.DataFrame:
        """By development period: the curve's ``growth``, and the factors that follow from it."""
        width = self.triangle.shape[1]
        growth = self._shares.cumsum()
        base = np.where(growth > 0, growth, np.nan)
        columns = {
            "growth": growth[:width],
            "factor": (np.r_[growth[1:], growth[-1]] / base)[:width],
            "to_ultimate": (growth[-1] / base)[:width],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, width + 1, name="dev"))

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        fit = self._fit
        residuals = np.full(self.triangle.shape, np.nan)
        residuals[fit.row, fit.end - 1] = self._pearson / np.sqrt(self.scale or np.nan)
        ultimates = fit.levels[self.model.level_of] * self.model.volume
        means = np.outer(ultimates, self._shares[: self.triangle.shape[1]])
        is_past = np.arange(means.shape[1]) < self.triangle.ages[:, None]
        return residuals, np.where(is_past, means, np.nan)

    def _title(self) -> str:
        form = "LDF" if self.model.form == "ldf" else "Cape Cod"
        curve = "Weibull" if self.model.growth == "weibull" else "loglogistic"
        return f"Clark's {form} method, with a {curve} curve"

    def _facts(self) -> dict[str, str]:
        scale = f"{format_number(self.scale)}, on {self.df_resid:,} degrees of freedom"
        return {**super()._facts(), "Scale": scale}

    def _conventions(self) -> dict[str, str]:
        model = self.model
        ages = "in months from the average date of loss, with losses even over the origin period"
        if self.triangle.timeline.dev_months is None:
            ages += ", which is taken to be a year"
        tail = f"the curve is cut off at {model.max_age} months"
        if model.max_age is None:
            tail = f"the whole curve; all that follows period {len(self._shares)} falls due in it"
        return {
            "Ages": ages,
            "Tail": tail,
            **(model.levels.conventions() if model.form == "cape-cod" else {}),
            "Scale": "Pearson",
            "Errors": "over-dispersed Poisson increments; observed information; delta method",
        }

    def _method_findings(self) -> list[Finding]:
        triangle = self.triangle
        increments = self.projection.increments
        found = shared_exposure(triangle) if self.model.form == "cape-cod" else []
        beyond = increments[:, triangle.shape[1] :].sum()
        if beyond > 0.25 * increments.sum() > 0:
            text = (
                f"{beyond / increments.sum():.0%} of the reserve falls after the triangle's last "
                "age, where only the curve's shape speaks; the errors do not cover the choice of "
                "curve. Compare the other one, and consider max_age (--max-age)."
            )
            found.append(Finding(text))
        if self.bse["theta"] > 0.5 * self.params["theta"]:
            text = (
                "The data barely fix theta, so the curve is extrapolated far beyond them, and the "
                "delta method's errors are rough."
            )
            found.append(Finding(text))
        fit = self._fit
        by_period = np.bincount(fit.end, fit.amounts)
        if by_period[by_period < 0].sum() < -0.005 * fit.amounts.sum():
            text = (
                "Claims fall at some ages, but a growth curve can only rise, so it may overstate "
                "the reserve. ChainLadder allows for that."
            )
            found.append(Finding(text))
        return found

    def _method_tables(self) -> list[Table]:
        estimates = pd.DataFrame({"estimate": self.params, "se": self.bse})
        levels = estimates.iloc[2:]
        amounts = report.amount_format(self) if self.model.form == "ldf" else ".4f"
        return [
            Table("Growth curve", estimates.iloc[:2], ",.4f", "theta is in months."),
            Table("Levels", levels, amounts, "For the whole curve, before any cut."),
            Table("Development", self.triangle.as_given(self.development), ",.4f"),
        ]

    def _charts(self) -> dict[str, Chart]:
        first, *rest = super()._charts().items()
        return dict([first, ("growth", Chart("Growth curve", self._paint_growth)), *rest])

    def _paint_growth(self, ax: Any) -> None:
        triangle = self.triangle
        ages = triangle.timeline.age_months(triangle.shape[1])
        ultimates = self._fit.levels[self.model.level_of] * self.model.volume
        shares = triangle.cumulative_values / np.where(ultimates > 0, ultimates, np.nan)[:, None]
        points(ax, np.broadcast_to(ages, shares.shape).ravel(), shares.ravel(), label="Origins")
        grid = np.linspace(0, min(2 * ages[-1], self.model.max_age or np.inf), 300)
        ax.plot(grid, self.growth(grid), color="C1", label="Curve")
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.set(xlabel="Age in months", ylabel="Share of the whole curve's ultimate")
        ax.legend(loc="lower right")
