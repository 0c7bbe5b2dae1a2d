"""Time series of period and cohort indices, with gaps, as linear maps of what is known."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmact.core.checks import check_count
from glmact.core.errors import ConvergenceError, GlmactError, silenced
from glmact.core.types import BoolArray, FloatArray
from glmact.graduation.projection.dynamics import Order

RANDOM_WALK: Order = (0, 1, 0)


def check_order(name: str, order: object) -> Order | None:
    """Return the (p, d, q) of an ARIMA model."""
    if order is None:
        return None
    if not isinstance(order, tuple | list) or len(order) != 3:
        raise GlmactError(f"{name} must be ARIMA's (p, d, q), such as (1, 1, 0), not {order!r}.")
    return (
        check_count(f"p of {name}", order[0], 0, 5),
        check_count(f"d of {name}", order[1], 0, 1),
        check_count(f"q of {name}", order[2], 0, 5),
    )


def describe_order(order: Order) -> str:
    if order == RANDOM_WALK:
        return "a random walk with drift"
    return f"ARIMA{order} " + ("with drift" if order[1] else "about a mean")


@dataclass(frozen=True, eq=False)
class Completion:
    """A whole series as ``gain`` times its known values, plus ``root`` times standard normals.

    ``times`` are the positions of the unknown values, one for each column of ``root``.
    """

    gain: FloatArray
    root: FloatArray
    times: FloatArray


class IndexSeries:
    """An ARIMA model of an index that is NaN where it is not known.

    statsmodels estimates any ARMA coefficients. Given those the series is normal, so its drift,
    its gaps and its future all follow by generalised least squares.
    """

    def __init__(self, values: FloatArray, order: Order, name: str) -> None:
        self.order = order
        self.known: BoolArray = ~np.isnan(values)
        self.values = values[self.known]
        needed = 5 + 2 * (order[0] + order[2])
        if len(self.values) < needed:
            raise GlmactError(
                f"Too few values of the {name} index: {describe_order(order)} needs {needed}, and "
                f"there are {len(self.values)}. Add years or ages, or lower {name}_order."
            )
        self.ar, self.ma = _arma_coefficients(values, order, name)
        known = np.flatnonzero(self.known)
        lower = linalg.cholesky(self._covariance(len(values))[np.ix_(known, known)], lower=True)
        trend = linalg.solve_triangular(lower, self._trend(len(values))[known], lower=True)
        white = linalg.solve_triangular(lower, self.values, lower=True)
        coefficients = np.linalg.lstsq(trend, white, rcond=None)[0]
        self.innovations = white - trend @ coefficients
        self.df = len(known) - trend.shape[1]
        self.sigma = float(np.sqrt(self.innovations @ self.innovations / self.df))
        #: The drift, or without differencing the mean.
        self.drift = float(coefficients[-1])
        self.drift_se = float(self.sigma * np.sqrt(np.linalg.inv(trend.T @ trend)[-1, -1]))

    def _trend(self, length: int) -> FloatArray:
        return np.vander(np.arange(length, dtype=float), self.order[1] + 1, increasing=True)

    def _covariance(self, length: int) -> FloatArray:
        """Return the covariance of the series about its trend, for innovations of variance 1."""
        by_lag = np.eye(1, length)[0]
        if len(self.ar) or len(self.ma):
            from statsmodels.tsa.arima_process import arma_acovf

            by_lag = arma_acovf(np.r_[1, -self.ar], np.r_[1, self.ma], length)
        covariance = linalg.toeplitz(by_lag)
        return np.asarray(covariance.cumsum(axis=0).cumsum(axis=1) if self.order[1] else covariance)

    def complete(self, length: int, parameter_uncertainty: bool) -> Completion:
        """Return the law of the first ``length`` values, given the known ones."""
        known = np.flatnonzero(self.known)
        unknown = np.setdiff1d(np.arange(length), known)
        covariance = self._covariance(length)
        trend = self._trend(length)
        factor = linalg.cho_factor(covariance[np.ix_(known, known)])
        across = covariance[np.ix_(known, unknown)]
        weights = linalg.cho_solve(factor, across).T
        errors = covariance[np.ix_(unknown, unknown)] - weights @ across

        # What the neighbours' weights leave of the trend comes from its estimate.
        weighted_trend = linalg.cho_solve(factor, trend[known]).T
        trend_covariance = np.linalg.inv(weighted_trend @ trend[known])
        left = trend[unknown] - weights @ trend[known]
        gain = np.eye(length)[:, known]
        gain[unknown] = weights + left @ trend_covariance @ weighted_trend
        if parameter_uncertainty:
            # The variance of Student's t, which allows for the error in sigma too.
            errors = (errors + left @ trend_covariance @ left.T) * self.df / (self.df - 2)
        root = np.zeros((length, len(unknown)))
        root[unknown] = self.sigma * np.linalg.cholesky(errors)
        return Completion(gain, root, unknown.astype(float))

    def estimates(self) -> dict[str, float]:
        name = "drift" if self.order[1] else "mean"
        found = {name: self.drift, f"{name}_se": self.drift_se, "sigma": self.sigma}
        found |= {f"ar{lag}": float(value) for lag, value in enumerate(self.ar, 1)}
        return found | {f"ma{lag}": float(value) for lag, value in enumerate(self.ma, 1)}


def _arma_coefficients(
    values: FloatArray, order: Order, name: str
) -> tuple[FloatArray, FloatArray]:
    p, d, q = order
    changes = np.diff(values, d)
    if not p + q or not np.nanstd(changes) > 1e-9:
        return np.zeros(p), np.zeros(q)
    from statsmodels.tsa.arima.model import ARIMA

    standard = (changes - np.nanmean(changes)) / np.nanstd(changes)
    with silenced():
        model = ARIMA(standard, order=(p, 0, q), trend="c")
        for method in ("lbfgs", "powell"):
            fit = model.fit(method_kwargs={"method": method, "maxiter": 500}, cov_type="none")
            if fit.mle_retvals["converged"]:
                return np.asarray(fit.arparams), np.asarray(fit.maparams)
    raise ConvergenceError(
        f"ARIMA{order} did not converge on the {name} index. Lower {name}_order."
    )


def correlation_root(series: list[IndexSeries]) -> FloatArray:
    """Return a root of the correlation between the innovations of indices known at one time."""
    innovations = np.array([one.innovations for one in series])
    lengths = np.linalg.norm(innovations, axis=1, keepdims=True)
    units = innovations / np.where(lengths > 0, lengths, 1)
    # The symmetric root, which is unique, and exists for a singular correlation too.
    vectors, sizes, _ = np.linalg.svd(units, full_matrices=False)
    return np.asarray(vectors * sizes @ vectors.T)
