"""Samplers for a reserving GLM: the residual bootstrap (England, 2002) and parametric draws."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.genmod import families

from glmact.core.errors import GlmactError, check_choice
from glmact.core.simulation import signed_gamma
from glmact.core.solver import irls, mean_bounds
from glmact.core.types import FloatArray
from glmact.families import QuasiLikelihood
from glmact.families.traits import has_log_link, variance_power
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.simulation import Draws, Sampler

if TYPE_CHECKING:
    from glmact.reserving.methods.glm.results import ReserveGLMResults

#: Takes a generator and a count, and returns that many rows of expected future increments.
Means = Callable[[np.random.Generator, int], FloatArray]


def sampler(results: "ReserveGLMResults", method: str | None) -> Sampler:
    """Return the bootstrap, or parametric draws, each with process error."""
    check_choice("method", method, (None, "bootstrap", "parametric"))
    power = variance_power(results.family)
    chunk, source = 10_000, "hat-adjusted Pearson residuals resampled, and the model refitted"
    if method == "parametric" or (method is None and power is None):
        means, source = _parametric_means(results), "normal coefficients"
        source += ", scaled to each cell's mean and delta-method variance" * has_log_link(
            results.family
        )
    elif power is None:
        raise GlmactError("The bootstrap needs a power variance function. Use method='parametric'.")
    elif power == 1 and _is_chain_ladder(results):
        means = _chain_ladder_means(results)
    else:
        means, chunk = _refitted_means(results, power), 100
    process, law = _process(results)

    def draw(rng: np.random.Generator, size: int) -> Draws:
        mean = means(rng, size)
        reflected = np.asarray((mean * results._increments[results._future] < 0).any(axis=1))
        cells = process(rng, np.nan_to_num(mean, posinf=0.0, neginf=0.0))
        return Draws(np.where(np.isfinite(mean), cells, np.nan), reflected)

    return Sampler(f"{source}; {law} process error", draw, chunk)


def _process(
    results: "ReserveGLMResults",
) -> tuple[Callable[[np.random.Generator, FloatArray], FloatArray], str]:
    family, scale = results.family, results.scale
    if mean_bounds(family)[0] < 0:
        return lambda rng, mean: rng.normal(mean, np.sqrt(scale) * results._live), "normal"
    if type(family) is families.Poisson and scale == 1:
        return (
            lambda rng, mean: np.sign(mean) * rng.poisson(np.minimum(np.abs(mean), 1e18)),
            "Poisson",
        )
    return lambda rng, mean: signed_gamma(rng, mean, scale * family.variance(np.abs(mean))), "gamma"


def _parametric_means(results: "ReserveGLMResults") -> Means:
    matrix, root, link = results._future_matrix, results._future_root, results.family.link
    variance = matrix.squared_norms(root)
    # exp() of a normal predictor would inflate a poorly determined cell many times over; this
    # lognormal has the cell's estimated mean and its delta-method variance.
    spread = np.log1p(variance)
    shrink = np.sqrt(spread / np.where(variance > 0, variance, 1.0))
    linear = np.where(results._live, results._future_linear, 1.0)

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        error = matrix.dot(root @ rng.standard_normal((root.shape[1], size))).T
        if has_log_link(results.family):
            drawn = np.exp(linear + error * shrink - spread / 2)
        else:
            drawn = link.inverse(linear + error)
        return np.where(results._live, drawn * results._future_sign, 0.0)

    return means


def _pseudo_data(results: "ReserveGLMResults") -> Means:
    """Return a sampler of the regular rows' responses."""
    fit = results._fit
    mean, room = fit.solution.mean, 1 - fit.leverage()
    spread = np.sqrt(results.family.variance(mean))
    free = room > 1e-8  # a cell with a coefficient to itself has no residual
    if free.sum() < 2:
        raise GlmactError("There are too few residuals to resample. Use method='parametric'.")
    pool = ((fit.response - mean) / spread)[free] / np.sqrt(room[free])
    pool -= pool.mean()
    if results.scale_rule != "pearson" and pool.any():
        pool *= np.sqrt(results.scale) / pool.std()
    return lambda rng, size: mean + spread * rng.choice(pool, (size, len(mean)))


def _is_chain_ladder(results: "ReserveGLMResults") -> bool:
    """Whether the model is origin plus development on complete rows, which has a closed form."""
    model = results.model
    terms = [term for term in model.frame.formula.terms if term]
    complete = model.used == (np.arange(model.used.shape[1]) < model.triangle.ages[:, None])
    return bool(
        len(terms) == len(model.period_factors) == 2
        and has_log_link(results.family)
        and complete.all()
        and not model.offset.any()
        and np.all(model.signs == 1)
    )


def _chain_ladder_means(results: "ReserveGLMResults") -> Means:
    pseudo, ages, future = _pseudo_data(results), results.triangle.ages, results._future
    row, col = (positions[results._fit.regular] for positions in np.nonzero(results.model.used))
    linked = (np.arange(1, future.shape[1]) < ages[:, None]).astype(float)
    # A step matters only if some origin with claims has still to take it.
    needed = results._increments[:, 1:].any(axis=0)

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        increments = np.zeros((*future.shape, size))  # draws last, so that each step is a vector
        increments[row, col] = pseudo(rng, size).T
        cumulative = increments.cumsum(axis=1)
        volume = np.einsum("ijk,ij->kj", cumulative[:, :-1], linked)
        growth = increments[:, 1:].sum(axis=0).T
        factors = np.where(needed, 1 + growth / np.where(volume > 0, volume, np.nan), 1.0)
        projected = mack.project(cumulative[:, -1].T, ages, factors)
        return np.asarray(np.diff(projected)[:, future[:, 1:]])

    return means


def _refitted_means(results: "ReserveGLMResults", power: float) -> Means:
    pseudo, model, fit = _pseudo_data(results), results.model, results._fit
    family = QuasiLikelihood(power, fit.family.link)  # pseudo-data may be negative

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        drawn = np.full((size, len(results._live)), np.nan)
        response = np.zeros(len(fit.regular))
        for at, response[fit.regular] in enumerate(pseudo(rng, size)):
            # As in the closed form, a period that resamples to a negative sum keeps that sign.
            turned, signs = (
                model.reflect(response) if has_log_link(family) else (response, model.signs**2)
            )
            with suppress(GlmactError):
                params = irls(
                    fit.matrix,
                    turned[fit.regular],
                    family,
                    offset=fit.offset,
                    start=fit.solution.params,
                    max_iter=60,
                    tolerance=1e-5,
                ).params
                linear = results._future_matrix.dot(fit.transform @ params) + results._future_offset
                drawn[at] = family.link.inverse(linear) * signs[results._future]
        return np.where(results._live, drawn * results._future_sign, 0.0)

    return means
