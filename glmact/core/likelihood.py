"""Maximum likelihood for laws of two or three parameters."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from glmact.core.errors import ConvergenceError
from glmact.core.types import FloatArray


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
    with np.errstate(all="ignore"):
        information = -approx_hess3(point, loglik, 1e-4 * np.maximum(np.abs(point), 1))
        score = np.ravel(approx_fprime(point, loglik, 1e-6, centered=True))
    if np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0:
        covariance = np.linalg.inv(information)
        if score @ covariance @ score < 1e-5:
            return covariance
    raise ConvergenceError(f"The likelihood has no regular maximum. {advice}")
