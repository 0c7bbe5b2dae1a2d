"""Kernels of the MBBEFD distribution, and its parameters from a mean or moments."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.special import exprel

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

#: The largest log b, log g or log bg that floating point leaves room for.
LOG_RANGE = 690.0
_LOG_B_MOST = 600.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def ramp(rate: float, x: FloatArray) -> FloatArray:
    """Return (exp(rate x) - 1) / (exp(rate) - 1)."""
    return np.asarray(x * (exprel(rate * x) / exprel(rate)))


def blend(rate: float, share: FloatArray, rest: FloatArray) -> FloatArray:
    """Invert `ramp`; ``rest`` is 1 - share, which the caller may know more exactly."""
    if abs(rate) < 1e-100:
        return share
    rise = share * np.expm1(rate)
    small = np.where(rise > -0.5, 1.0, rest + share * np.exp(rate))
    return np.asarray((np.log1p(np.where(rise > -0.5, rise, 0.0)) + np.log(small)) / rate)


def panels(log_b: float, spare: float, top: float) -> FloatArray:
    """Cut (0, top) finely enough for Gauss's rule to integrate the survival function."""
    steepness = max(spare / exprel(-log_b), abs(log_b), 1 / top) * top
    halvings = top * 0.5 ** np.arange(int(np.log2(steepness)) + 4)
    return np.union1d(halvings, np.linspace(0, top, int(abs(log_b) * top / 2) + 2))


def moment_about(
    centre: float, order: int, odds: Callable[[FloatArray], FloatArray], edges: FloatArray
) -> float:
    """Return E[(X - centre) ** order], integrating by parts so that nothing cancels."""
    edges = np.union1d(edges, min(centre, edges[-1]))
    half = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + half * (1 + _NODES)
    ratio = np.minimum(odds(x), 1e300)
    chance = np.where(x < centre, -ratio, 1.0) / (1 + ratio)
    return float(np.sum(half * _WEIGHTS * order * (x - centre) ** (order - 1) * chance))


def _log_mean(log_b: float, log_g: float) -> float:
    return float(np.log(exprel(log_b)) - np.log(exprel(log_b + log_g)))


def _root(miss: Callable[[float], float], low: float, high: float, what: str) -> float:
    if miss(low) * miss(high) > 0:
        raise GlmactError(
            f"{what} so near the edge of what is feasible that b would lie beyond the range of "
            "floating point. Move away from that edge."
        )
    return float(optimize.brentq(miss, low, high, xtol=1e-14, maxiter=500))


def match_mean(mean: float, total: float) -> tuple[float, float]:
    """Return b and g from the mean and the chance of a total loss."""
    mean = check_number("mean", mean, 1e-12, 1, closed=True)
    if total == 0:
        raise GlmactError(
            "Every MBBEFD law has some chance of a total loss. If none was seen, use "
            "from_moments() or fit()."
        )
    total = check_number("total_loss_probability", total, 1e-30, 1, closed=True)
    if mean == total == 1:
        return 1.0, 1.0
    if not total < mean < 1:
        raise GlmactError(
            f"A mean of {mean:g} is infeasible with a chance {total:g} of a total loss: "
            "the mean must lie strictly between that chance and 1."
        )
    log_b = _root(
        lambda at: _log_mean(at, -np.log(total)) - np.log(mean),
        -LOG_RANGE,
        _LOG_B_MOST,
        "The mean is",
    )
    return float(np.exp(log_b)), 1 / total


def match_moments(mean: float, std: float) -> tuple[float, float]:
    """Return b and g from the mean and the standard deviation."""
    mean = check_number("mean", mean, 1e-12, 1, closed=True)
    std = check_number("std", std, 0, closed=True)
    if mean == 1 and std == 0:
        return 1.0, 1.0
    most = np.sqrt(mean * (1 - mean))
    if not 0 < std < most:
        raise GlmactError(
            f"The moments are infeasible: with a mean of {mean:g}, the standard deviation of a "
            f"rate must be above 0 and below {most:.6g}, not {std:g}."
        )

    def log_g(log_b: float) -> float:
        most = LOG_RANGE - max(log_b, 0)
        return _root(lambda at: _log_mean(log_b, at) - np.log(mean), 0, most, "The mean is")

    def miss(log_b: float) -> float:
        spare = float(np.expm1(log_g(log_b)))
        edges = panels(log_b, spare, 1.0)
        return moment_about(mean, 2, lambda x: spare * ramp(-log_b, x), edges) / std**2 - 1

    log_b = _root(miss, 30 - LOG_RANGE, _LOG_B_MOST, "The standard deviation is")
    return float(np.exp(log_b)), float(np.exp(log_g(log_b)))
