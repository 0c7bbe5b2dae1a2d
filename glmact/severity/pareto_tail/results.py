"""A fitted generalised Pareto tail."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number, either, optional_layer
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.inference import ModelResults
from glmact.core.types import Data, FloatArray
from glmact.report import Chart, Finding, Table
from glmact.severity.diagnostics import TailDiagnostics
from glmact.severity.losses import amount
from glmact.severity.pareto_tail import plots
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.gpd import unit_hazard
from glmact.severity.pareto_tail.pricing import TailPricing
from glmact.severity.pareto_tail.risk import IRREGULAR, RiskTail, interval, tail_region
from glmact.severity.pareto_tail.sample import LossSample
from glmact.severity.pareto_tail.scan import ThresholdScan, headline, scan_thresholds
from glmact.severity.pareto_tail.study import TailStudy
from glmact.severity.pareto_tail.tail_fit import TailEstimate, estimate_tail
from glmact.severity.results import LikelihoodResults, quantile_table

if TYPE_CHECKING:
    from glmact.severity.pareto_tail.estimator import ParetoTail

_NO_ERRORS = (
    "Probability-weighted moments have no standard errors at a shape of 1/2 or more, and "
    "understate such a shape. Use method='ml'."
)


class ParetoTailResults(LikelihoodResults, TailPricing):
    """A generalised Pareto tail, with its quantiles, layer prices and intervals.

    With terms in the formula each risk has its own tail: `at` gives one to price.

    Attributes
    ----------
    params : Series
        ``scale`` and ``shape``; with terms, the log scale's coefficients and then ``shape``.
    shape : float
        The larger, the heavier the tail. The Pareto index is 1 / shape.
    scale : float or Series
        With terms, that of each exceedance.
    threshold : float
    nobs : int
        The number of exceedances.
    """

    def __init__(self, model: "ParetoTail", fit: TailEstimate, maxiter: int) -> None:
        self._fit = fit
        self.sample = fit.sample
        self._maxiter = maxiter
        self._constant = fit.sample.matrix is None
        values = fit.transform @ fit.point
        jacobian = fit.transform.copy()
        names = [*model.frame.design.names, "shape"]
        if self._constant:
            names[0] = "scale"
            values[0] = jacobian[0, 0] = np.exp(values[0])
        inner = np.full_like(jacobian, np.nan) if fit.covariance is None else fit.covariance
        super().__init__(model, pd.Series(values, names), jacobian @ inner @ jacobian.T)
        self.shape = fit.shape
        self.threshold = fit.sample.threshold
        self.method = fit.method
        self.nobs = fit.sample.count
        self.scale: Any = float(values[0])
        if not self._constant:
            scales = np.exp(fit.likelihood.log_scale(fit.point))
            self.scale = pd.Series(scales, fit.sample.index[fit.sample.above], name="scale")

    @property
    def _unlabelled(self) -> Any:
        if self._fit.covariance is None:
            raise UndefinedError(_NO_ERRORS)
        return super()._unlabelled

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the parameters.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels.

        Returns
        -------
        DataFrame
        """
        if self._fit.covariance is None:
            raise UndefinedError(_NO_ERRORS)
        return ModelResults.cov_params(self, *args, **kwargs)

    @property
    def llf(self) -> float:
        """The log-likelihood of the exceedances."""
        if self.method != "ml":
            raise UndefinedError("llf, aic and bic need a fit by method='ml'.")
        return self._fit.llf

    @property
    def resid(self) -> pd.Series:
        """Each exceedance's fitted cumulative hazard: unit exponential, if the model holds."""
        hazards = unit_hazard(self._fit.likelihood.excess / np.asarray(self.scale), self.shape)
        return pd.Series(hazards, self.sample.index[self.sample.above], name="residual")

    def _encode(self, data: Data) -> tuple[pd.Index, FloatArray, FloatArray]:
        table, offset, _ = self.model.frame.new_rows(data)
        return table.index, self.model.frame.design.encode(table).toarray(), offset

    def _row(self, data: Data | None) -> tuple[FloatArray, float]:
        if data is None:
            if self._constant:
                return np.ones(1), 0.0
            raise GlmactError(
                "The scale depends on the formula's terms, so say which risk is meant, as in "
                "res.at({'year': 2025}).quantile(0.999) or res.add_loss(350, {'year': 2025})."
            )
        _, rows, offset = self._encode(data.to_dict() if isinstance(data, pd.Series) else data)
        if len(rows) != 1:
            raise GlmactError(f"The data must describe one risk, not {len(rows):,} rows.")
        return rows[0], float(offset[0])

    def at(self, data: Data | None = None, *, frequency: float | None = None) -> RiskTail:
        """Return the tail of one risk, with its quantiles, prices and intervals.

        Its chance of exceeding the threshold comes from a logistic regression on the same terms.

        Parameters
        ----------
        data : dict or one-row DataFrame
            The risk's values of the formula's columns; not needed without terms.
        frequency : float, optional
            Its expected number of losses above the threshold in a year, taken as known.

        Returns
        -------
        RiskTail
        """
        frequency = None if frequency is None else check_number("frequency", frequency, 0)
        return RiskTail(self._fit, *self._row(data), frequency)

    def predict(self, data: Data | None = None, *, exog: Data | None = None) -> pd.Series:
        """Return the scale of the tail for each row of ``data``, or for each exceedance.

        Parameters
        ----------
        data : DataFrame, optional
            ``exog`` is statsmodels' name for it.

        Returns
        -------
        Series
        """
        data = either("data", data, "exog", exog)
        if data is None:
            return pd.Series(self.scale, self.sample.index[self.sample.above], name="scale")
        index, rows, offset = self._encode(data)
        scales = [
            self._fit.law(self._fit.point, *risk).scale for risk in zip(rows, offset, strict=True)
        ]
        return pd.Series(scales, index, name="scale", dtype=float)

    def distribution(self) -> LossDistribution:
        """Return the law of a loss: the observed ones up to the threshold, then the fitted tail."""
        return self.at().distribution()

    @property
    def frequency(self) -> float:
        """The expected number of losses above the threshold in a year."""
        return self.at().frequency

    def shape_interval(self, alpha: float = 0.05) -> pd.Series:
        """Return the shape with its profile-likelihood interval.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        region = tail_region(self._fit, alpha)
        return interval(self._fit, region, "shape", self.shape, *region.bounds(lambda at: at[-1]))

    def quantile_interval(self, level: float, per: str = "loss", alpha: float = 0.05) -> pd.Series:
        """Return a quantile and its profile interval; see `RiskTail.quantile_interval`.

        Parameters
        ----------
        level : float
        per : {"loss", "exceedance", "year"}
            For `quantile`, `conditional_quantile` or `annual_quantile`.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        return self.at().quantile_interval(level, per, alpha)

    def layer_interval(
        self, attachment: float, limit: float, per: str = "loss", alpha: float = 0.05
    ) -> pd.Series:
        """Return a layer's cost and its profile interval; see `RiskTail.layer_interval`.

        Parameters
        ----------
        attachment : float
        limit : float
            The layer's width, or ``inf``.
        per : {"loss", "exceedance", "year"}
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        return self.at().layer_interval(attachment, limit, per, alpha)

    def scan(
        self,
        thresholds: int | Sequence[float] = 30,
        *,
        level: float = 0.999,
        attachment: float | None = None,
        limit: float | None = None,
        loading: float | None = None,
        alpha: float = 0.05,
    ) -> ThresholdScan:
        """Refit at many thresholds, by the same method.

        Parameters
        ----------
        thresholds, level, attachment, limit, loading, alpha
            As in `ParetoTail.scan`.

        Returns
        -------
        ThresholdScan
        """
        names = self.model.frame.design.names
        layer = optional_layer(attachment, limit)
        return scan_thresholds(
            self.sample, names, thresholds, level, layer, loading, self.method, alpha
        )

    def _refit(self, sample: LossSample) -> "ParetoTailResults":
        fit = estimate_tail(sample, self.model.frame.design.names, self.method, self._maxiter)
        return ParetoTailResults(self.model, fit, self._maxiter)

    def drop_largest(self, count: int = 1) -> "ParetoTailResults":
        """Refit without the ``count`` largest losses.

        Parameters
        ----------
        count : int

        Returns
        -------
        ParetoTailResults
        """
        return self._refit(self.sample.without_largest(check_count("count", count, 1, self.nobs)))

    def add_loss(self, loss: float, data: Data | None = None) -> "ParetoTailResults":
        """Refit with one more loss.

        Parameters
        ----------
        loss : float
            It is taken as uncensored.
        data : dict, optional
            Its values of any terms.

        Returns
        -------
        ParetoTailResults
        """
        return self._refit(self.sample.with_loss(check_number("loss", loss, 0), *self._row(data)))

    def stress(
        self,
        *,
        drop: int = 1,
        add: float | None = None,
        level: float = 0.999,
        attachment: float | None = None,
        limit: float | None = None,
        data: Data | None = None,
    ) -> pd.DataFrame:
        """Compare the fit with those that lack the largest losses, or have a new one.

        Parameters
        ----------
        drop : int
            Up to this many of the largest losses are dropped, one more in each row.
        add : float, optional
            The new loss; by default, one and a half times the largest.
        level : float
            Of the unconditional quantile.
        attachment, limit : float, optional
            A layer, whose cost for each loss is shown.
        data : dict, optional
            With terms: the risk that is priced, and that has the new loss.

        Returns
        -------
        DataFrame
        """
        level = check_number("level", level, 0, 1)
        layer = optional_layer(attachment, limit)
        add = 1.5 * float(self.sample.losses.max()) if add is None else check_number("add", add, 0)
        fits = {"as fitted": self}
        for count in range(1, check_count("drop", drop, 0, min(self.nobs, 1000)) + 1):
            fits[f"drop {count} largest"] = self.drop_largest(count)
        fits[f"add {amount(add)}"] = self.add_loss(add, data)
        rows = []
        for result in fits.values():
            risk = result.at(data)
            row = {"exceedances": result.nobs, **headline(result._fit, level)}
            row |= {"scale": risk.scale, "quantile": risk.quantile(level)}
            rows.append(
                row | ({"layer_cost": risk.layer_moments(*layer, "loss")[0]} if layer else {})
            )
        return pd.DataFrame(rows, pd.Index(fits, name="scenario"))

    def study(
        self,
        *,
        levels: Sequence[float] = (0.995, 0.999),
        attachment: float | None = None,
        limit: float | None = None,
        loading: float | None = None,
        alpha: float = 0.05,
        diagnostics: TailDiagnostics | None = None,
    ) -> TailStudy:
        """Gather intervals, a threshold scan, stress tests and other laws, for one report.

        The model must have no terms.

        Parameters
        ----------
        levels : list of float
            Of the quantiles.
        attachment, limit : float, optional
            A layer to price.
        loading : float, optional
            As in `layer_price`.
        alpha : float
            Intervals have level ``1 - alpha``.
        diagnostics : TailDiagnostics, optional
            A result of `glmact.severity.diagnostics.review`, to include.

        Returns
        -------
        TailStudy
        """
        layer = optional_layer(attachment, limit)
        return TailStudy(self, np.atleast_1d(levels).tolist(), layer, loading, alpha, diagnostics)

    def _title(self) -> str:
        return f"Generalised Pareto tail: {self.model.formula}"

    def _facts(self) -> dict[str, str]:
        facts = {**self.sample.facts(), "Shape": f"{self.shape:.3f}"}
        return facts | (self._likelihood_facts() if self.method == "ml" else {})

    def _conventions(self) -> dict[str, str]:
        said = {
            "Method": "maximum likelihood; errors from the observed information"
            if self.method == "ml"
            else "unbiased probability-weighted moments; errors of Hosking and Wallis (1987)",
            "Tail": "losses strictly above the threshold; below it, the observed losses",
        }
        if not self._constant:
            said["Terms"] = "for the log of the scale; the shape is common"
        if self.sample.limited:
            said["Policy limits"] = "a loss at its limit is censored; results are before limits"
        if self.sample.years is not None and self._constant:
            said["A year"] = "a Poisson number of losses, at the observed rate"
        return said

    def alarms(self) -> list[str]:
        """Return what is grave enough for a warning at the time of the fit."""
        alarms = []
        if self.shape >= 1:
            alarms.append(
                f"The shape is {self.shape:.3f}, so the fitted mean is infinite. Quantiles and "
                "limited layers are finite; expected shortfall and unlimited layers are not."
            )
        if self.method == "ml" and self.shape <= -0.5:
            alarms.append(f"The shape is {self.shape:.3f}. {IRREGULAR}")
        if self._fit.covariance is None:
            alarms.append(_NO_ERRORS)
        if self.method == "pwm" and np.isinf(self.resid).any():
            alarms.append("The fitted tail ends below the largest loss. Use method='ml'.")
        return alarms + self.sample.cap() + self.sample.gap(self.resid.to_numpy())

    def _findings(self) -> list[Finding]:
        found = [Finding(text) for text in (*self.model.frame.notes, *self.alarms())]
        if 0.5 <= self.shape < 1:
            text = "The shape is 1/2 or more, so the fitted variance is infinite."
            found.append(Finding(text, warning=False))
        if self.shape < 0 and self._constant:
            end = amount(self.threshold - self.scale / self.shape)
            found.append(Finding(f"The shape is negative, so the fit allows no loss above {end}."))
        return list(dict.fromkeys(found + self.sample.findings(self.resid.to_numpy())))

    def _tables(self) -> list[Table]:
        if self._fit.covariance is None:
            first = Table("Parameters", self.params.to_frame("estimate"))
        else:
            first = self._parameter_table() if self._constant else self.coefficient_table()
        if not self._constant:
            return [first]
        return [first, quantile_table(self, self.sample.years is not None)]

    @cached_property
    def _default_scan(self) -> ThresholdScan | None:
        names = self.model.frame.design.names
        with suppress(GlmactError):
            return scan_thresholds(
                self.sample, names, 30, 0.999, None, None, self.method, 0.05, quiet=True
            )
        return None

    def _charts(self) -> dict[str, Chart]:
        residuals = self.resid.to_numpy(), self._fit.likelihood.observed
        charts = {}
        if self._constant:
            charts["tail"] = plots.tail_chart(self.sample, {"Fitted": self.distribution()})
        charts["qq"] = plots.residual_qq_chart(*residuals)
        charts["residuals"] = plots.residual_order_chart(*residuals)
        if self._default_scan is not None:
            charts["shape"] = self._default_scan.charts()["shape"]
        return charts
