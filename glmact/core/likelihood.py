"""Finding the maximum of a likelihood, its curvature there, and information criteria."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from glmact.core.errors import ConvergenceError
from glmact.core.types import FloatArray


def information_criterion(loglike: Any, count: Any, size: float | None = None) -> Any:
    """Return Akaike's criterion for ``count`` parameters, or with a sample ``size`` Schwarz's."""
    return -2 * loglike + (2.0 if size is None else float(np.log(size))) * count


def minimise(
    objective: Callable[[FloatArray], tuple[float, FloatArray]],
    start: FloatArray,
    bounds: Any = None,
    **options: float,
) -> optimize.OptimizeResult:
    """Minimise a function that also returns its gradient; ``options`` are L-BFGS-B's."""
    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


def hessian_by_differences(
    gradient: Callable[[FloatArray], FloatArray],
    point: FloatArray,
    slope: FloatArray,
    steps: FloatArray | float,
    leading: FloatArray | None = None,
) -> FloatArray:
    """Return the Hessian at a point whose gradient is ``slope``; a ``leading`` block is known."""
    leading = np.zeros((0, 0)) if leading is None else leading
    known = len(leading)
    hessian = np.empty((len(point), len(point)))
    for at, move in enumerate(np.diag(np.broadcast_to(steps, len(point)))[known:], known):
        hessian[at] = (gradient(point + move) - slope) / move[at]
    hessian[:known] = np.hstack([leading, hessian[known:, :known].T])
    return (hessian + hessian.T) / 2


def observed_information(
    loglik: Callable[[FloatArray], float], point: FloatArray, steps: FloatArray | float
) -> FloatArray | None:
    """Return minus a log-likelihood's Hessian, from its values; None unless the point is a peak."""
    with np.errstate(all="ignore"):
        information = -approx_hess3(point, loglik, steps)
    is_peak = (
        len(point) and np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0
    )
    return information if is_peak else None


def climb(loglik: Callable[[FloatArray], float], starts: Iterable[Iterable[float]]) -> FloatArray:
    """Return the highest point found from the best start; parameters must be of order 1."""

    def depth(point: FloatArray) -> float:
        with np.errstate(all="ignore"):
            value = loglik(point)
        return -value if np.isfinite(value) else 1e300

    point = min((np.array(list(start), dtype=float) for start in starts), key=depth)
    for step in (0.3, 0.01):  # a restart, since a simplex can collapse early
        simplex = point + step * np.eye(len(point) + 1, len(point))
        options = {"xatol": 1e-8, "fatol": np.inf, "maxiter": 1500, "initial_simplex": simplex}
        point = optimize.minimize(depth, point, method="Nelder-Mead", options=options).x
    return point


def peak_covariance(
    loglik: Callable[[FloatArray], float], point: FloatArray, advice: str
) -> FloatArray:
    """Return the inverse of the observed information, refusing a point that is not a peak."""
    information = observed_information(loglik, point, 1e-4 * np.maximum(np.abs(point), 1))
    if information is not None:
        with np.errstate(all="ignore"):
            score = np.ravel(approx_fprime(point, loglik, 1e-6, centered=True))
        covariance = np.linalg.inv(information)
        if score @ covariance @ score < 1e-5:
            return covariance
    raise ConvergenceError(f"The likelihood has no regular maximum. {advice}")
