"""Log-linear reserving, with the predictors that Doray (1997) compares."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError
from glmact.core.simulation import Seed
from glmact.core.types import FloatArray
from glmact.families import Gaussian
from glmact.regression import GLMResults
from glmact.regression.fitting import Fit, fit_arrays
from glmact.report import Finding, Table, format_number
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.bootstrap import ERROR_DRAWS, BootstrapResult, Noise
from glmact.reserving.methods.glm.estimator import ReserveGLM
from glmact.reserving.methods.glm.results import encode_future
from glmact.reserving.triangle import Triangle

PREDICTORS = {
    "smearing": "Duan's: times the mean of exp(residual)",
    "smearing_printed": "as Doray prints it, with the residuals multiplied by sigma again",
    "smearing_taylor": "the Taylor form of the printed one",
    "exponential": "the exponential of the predictor: the median",
    "lognormal": "the lognormal mean",
    "hypergeometric": "the 0F1 predictor, without leverage",
    "unbiased": "the 0F1 predictor with leverage: unbiased under normal errors",
}


def _hyp0f1(order: float, argument: FloatArray) -> FloatArray:
    """0F1; by its series where the order is so large that scipy's Bessel form overflows."""
    if order < 50:
        return np.asarray(special.hyp0f1(order, argument))
    terms = np.arange(200)
    return np.asarray(
        1 + np.cumprod(argument[..., None] / ((order + terms) * (terms + 1)), axis=-1).sum(axis=-1)
    )


class LogLinearReserve(ReserveGLM):
    """Least squares on the logs of the increments, with the predictors of Doray (1997).

    Parameters
    ----------
    formula : str
        As for `ReserveGLM`; write ``incremental``, not its log.
    triangle : Triangle
    predictor : str
        How a log is turned back into an amount: ``"smearing"``, ``"smearing_printed"``,
        ``"smearing_taylor"``, ``"exponential"``, ``"lognormal"``, ``"hypergeometric"`` or
        ``"unbiased"``.
    exclude, exclude_calendar, horizon, namespace
        As for `ReserveGLM`.

    Examples
    --------
    >>> import glmact as ga
    >>> triangle = ga.datasets.load_triangle("doray")
    >>> result = ga.LogLinearReserve("incremental ~ C(origin) + C(dev)", triangle).fit()
    >>> round(result.total["reserve"])
    24104
    """

    def __init__(
        self,
        formula: str,
        triangle: Triangle,
        *,
        predictor: str = "smearing",
        exclude: Iterable[tuple[Any, int]] = (),
        exclude_calendar: Any = (),
        horizon: int | None = None,
        namespace: Mapping[str, object] | None = None,
    ) -> None:
        check_choice("predictor", predictor, PREDICTORS)
        super().__init__(
            formula,
            triangle,
            Gaussian(),
            exclude=exclude,
            exclude_calendar=exclude_calendar,
            horizon=horizon,
            namespace=namespace,
        )
        if self.frame.random:
            raise GlmactError("LogLinearReserve takes no random terms. Use ReserveGLM.")
        if np.any(bad := self.used & (triangle.incremental_values <= 0)):
            raise GlmactError(
                f"The increment has no log at {cells(triangle, bad)}: it is not positive. Leave "
                "those cells out with exclude=, coarsen with to_grain(), or use ReserveGLM."
            )
        self.predictor = predictor
        self.endog = np.log(self.endog)

    def fit(  # type: ignore[override]
        self, *, draws: int = ERROR_DRAWS, seed: Seed = 0
    ) -> "LogLinearResults":
        """Fit the logs, and forecast the amounts.

        Parameters
        ----------
        draws : int
            Of the bootstrap that gives the errors.
        seed : int

        Returns
        -------
        LogLinearResults
        """
        fit = fit_arrays(self.frame.matrix, self.endog, self.family, self.weights, self.offset)
        if fit.df_resid <= 0:
            raise GlmactError(
                "The variance of the logs, which the predictors need, cannot be estimated: there "
                "are as many coefficients as cells. Simplify the formula."
            )
        return LogLinearResults(self, fit, check_count("draws", draws, 2), seed)


class LogLinearResults(BootstrapResult, GLMResults):
    """A fitted `LogLinearReserve`.

    ``params``, ``fittedvalues`` and ``predict`` are on the log scale.

    Attributes
    ----------
    predictors : DataFrame
        The reserve under every predictor, by origin and in total.
    """

    def __init__(self, model: LogLinearReserve, fit: Fit, draws: int, seed: Seed) -> None:
        self.triangle = triangle = model.triangle
        future = triangle.future(model.horizon)
        matrix, _, linear = encode_future(model, fit)
        GLMResults.__init__(self, model, fit, scale="pearson", use_t=True)
        self._matrix = matrix.select(fit.identification.keep)
        residual = fit.response - fit.solution.mean
        variance = self.scale
        df = self.df_resid
        spread = self._matrix.squared_norms(self.covariance_root)
        with np.errstate(all="ignore"):
            factors: dict[str, Any] = {
                "smearing": np.exp(residual).mean(),
                "smearing_printed": np.exp(np.sqrt(variance) * residual).mean(),
                "smearing_taylor": 1 + df * variance**2 / (2 * len(residual)),
                "exponential": 1.0,
                "lognormal": np.exp(variance / 2),
                "hypergeometric": _hyp0f1(df / 2, np.asarray(df * variance / 4)),
                "unbiased": _hyp0f1(df / 2, df * (variance - spread) / 4),
            }
            grids = np.zeros((len(factors), *future.shape))
            grids[:, future] = [np.exp(linear) * factor for factor in factors.values()]
        table = pd.DataFrame(grids.sum(axis=2).T, list(triangle.origins), list(factors))
        self.predictors = pd.concat([table, table.sum().to_frame("Total").T]).rename_axis("origin")
        self._spread = spread
        self._bootstrap(triangle, grids[list(factors).index(model.predictor)], draws, seed)

    def _draw(self, size: int, parameter: Noise, process: Noise) -> FloatArray:
        """Multiply each forecast by errors of mean 1."""
        fit = self.solved
        sigma = np.sqrt(self.scale)
        logs = sigma * process((size, len(self._spread))) - process.cumulant(sigma)
        if parameter.active:
            scores = np.column_stack([fit.matrix.tdot(row) for row in parameter((size, self.nobs))])
            shift = self._matrix.dot(fit.transform @ fit.solution.factor.solve(scores)).T
            logs += sigma * shift - self._spread / 2
        return np.asarray(self._increments[self._future] * np.exp(logs))

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """Fitted logs of the increments, by origin and dev."""
        return self._fitted()

    @cached_property
    def resid_response(self) -> pd.Series:
        """Log increments less their fitted values; NaN for an excluded cell."""
        return self._per_row(
            self.solved.response - self.solved.solution.mean, "resid_response", np.nan
        )

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        known = ~np.isnan(self.triangle.incremental_values)
        residuals, fitted = np.full((2, *known.shape), np.nan)
        residuals[known] = self.resid_standardized
        fitted[known] = np.exp(self.fittedvalues)
        return residuals, fitted

    def _title(self) -> str:
        return "Log-linear reserve"

    def _facts(self) -> dict[str, str]:
        variance = f"{format_number(self.scale)}, on {self.df_resid:,} degrees of freedom"
        return {**super()._facts(), "Formula": self.model.formula, "Variance of logs": variance}

    def _conventions(self) -> dict[str, str]:
        found = {"Predictor": PREDICTORS[self.model.predictor], **super()._conventions()}
        if self.model.horizon > self.triangle.shape[1]:
            found["Tail"] = f"the formula, to period {self.model.horizon}"
        if self.model.excluded.any():
            found["Excluded cells"] = cells(self.triangle, self.model.excluded, most=1000)
        return found

    def _method_findings(self) -> list[Finding]:
        totals = self.predictors.loc["Total"]
        texts = self.estimation_notes()
        if totals.max() > 1.25 * totals.min():
            texts.append(
                "The predictors differ by over a quarter, so the choice among them matters."
            )
        return [Finding(text) for text in texts]

    def _method_tables(self) -> list[Table]:
        return [
            Table("Reserves by predictor", self.predictors, total=True),
            self.coefficient_table(),
        ]
