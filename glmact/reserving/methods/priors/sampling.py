"""Simulating a forecast that is a level times a pattern."""

from collections.abc import Callable

import numpy as np

from glmact.core.checks import check_choice
from glmact.core.simulation import signed_gamma
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.methods.delta import covariance_root
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.simulation import Draws, Sampler, residual_pool

#: Draws a stack of the expected future cells.
Means = Callable[[np.random.Generator, int], FloatArray]

#: A trial of the refits has about this many cells, and at least so many draws.
_TRIAL_CELLS = 200_000
_LEAST_TRIAL = 200
#: Refits are given up if more than this share fail, or if they spread this much too widely.
_MOST_FAILURES = 0.01
_WIDEST = 1.3


def _input_errors(fit: PriorFit, resample: bool) -> Means:
    """Return a function that draws the errors of the factors, latest amounts and priors."""
    model = fit.model
    count = len(fit.ages)
    pool = residual_pool(fit.residuals) * np.sqrt(fit.scale) if resample else np.zeros(0)
    root = covariance_root(fit.covariance[:-count, :-count])
    centre = fit.mean.cumsum(axis=1)
    spread = np.sqrt(np.abs(fit.mean))
    base = model.development.estimates(centre)
    log_sd = np.sqrt(np.log1p(fit.prior_cv**2))

    def draw(rng: np.random.Generator, size: int) -> FloatArray:
        errors = rng.standard_normal((size, len(root))) @ root.T
        if resample:  # the tail's error stays normal
            noise = (spread * rng.choice(pool, (size, *spread.shape))).cumsum(axis=-1)
            moved = model.development.estimates(centre + noise) - base
            errors[:, : len(fit.factors)] = np.where(np.isnan(base), 0.0, moved)
            errors[:, -count:] = noise[..., -1]
        shocks = np.sqrt(fit.correlation) * rng.standard_normal((size, 1))
        shocks = shocks + np.sqrt(1 - fit.correlation) * rng.standard_normal((size, count))
        return np.hstack([errors, model.volume * np.expm1(log_sd * shocks - log_sd**2 / 2)])

    return draw


def _refitted_means(fit: PriorFit, future: BoolArray, resample: bool) -> Means:
    row, col = np.nonzero(future)
    errors = _input_errors(fit, resample)

    def draw(rng: np.random.Generator, size: int) -> FloatArray:
        levels, shares = fit.forecast(fit.inputs + errors(rng, size))
        return levels[:, row] * shares[:, col]

    return draw


def _linear_means(fit: PriorFit, future: BoolArray) -> Means:
    row, col = np.nonzero(future)
    errors = _input_errors(fit, resample=False)

    def draw(rng: np.random.Generator, size: int) -> FloatArray:
        by_level, by_share = fit.linear_forecast(errors(rng, size))
        moved = by_level[:, row] * fit.shares[col] + fit.levels[row] * by_share[:, col]
        return np.asarray(fit.levels[row] * fit.shares[col] + moved)

    return draw


def _explodes(means: Means, future: BoolArray, variance: float) -> bool:
    """Whether refits fail or spread wildly, as they do once a factor can come near zero."""
    size = max(_TRIAL_CELLS // future.size, _LEAST_TRIAL)
    with np.errstate(all="ignore"):
        # The trial has its own seed, so that the choice does not depend on the user's.
        totals = means(np.random.default_rng(0), size).sum(axis=1)
    failed = ~np.isfinite(totals)
    return bool(failed.mean() > _MOST_FAILURES or totals[~failed].var() > _WIDEST**2 * variance > 0)


def sampler(fit: PriorFit, future: BoolArray, variance: float, method: str | None) -> Sampler:
    """Return the bootstrap, or normal draws of the factors and latest amounts.

    ``variance`` is that of the total. Unless the bootstrap is asked for by name, refits that would
    explode give way to the linear approximation on which that variance rests.
    """
    check_choice("method", method, (None, "bootstrap", "parametric"))
    resample = method != "parametric" and fit.scale > 0
    means = _refitted_means(fit, future, resample)
    parts = ["normal factors and latest amounts"]
    expected = np.outer(fit.levels, fit.shares)[future]
    is_linear = method != "bootstrap" and _explodes(means, future, variance)
    if is_linear:
        means = _linear_means(fit, future)
        parts[0] += ", in a linear approximation, since the factors are too uncertain to refit"
    elif resample:
        parts = ["Pearson residuals resampled, and the method refitted"]
    if fit.prior_cv > 0:
        parts.append("lognormal priors")
    if fit.tail is not None:
        parts.append("normal tail factor")

    def draw(rng: np.random.Generator, size: int) -> Draws:
        mean = means(rng, size)
        reflected = np.asarray((mean * expected < 0).any(axis=1))
        if not is_linear:
            return Draws(signed_gamma(rng, mean, fit.scale * np.abs(mean)), reflected)
        # Means this uncertain would inflate the process variance, so it stays at its estimate.
        centre = np.broadcast_to(expected, mean.shape)
        shocks = signed_gamma(rng, centre, fit.scale * np.abs(centre)) - expected
        return Draws(mean + shocks, reflected)

    return Sampler("; ".join([*parts, "gamma process error"]), draw)
