"""Samplers for a reserving GLM: the residual bootstrap (England, 2002) and parametric draws."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.genmod import families

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError
from glmact.core.simulation import blocks, signed_gamma, summing, times
from glmact.core.solver import irls, mean_bounds
from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix
from glmact.families import QuasiLikelihood
from glmact.families.traits import has_log_link, variance_power
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.glm.staged import Means, StagedGamma, changed_sign
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Draws, Sampler, residual_pool

if TYPE_CHECKING:
    from glmact.reserving.methods.glm.results import ReserveGLMResults

#: Takes a generator and means and returns amounts about them.
Process = Callable[[np.random.Generator, FloatArray], FloatArray]


def sampler(results: "ReserveGLMResults", method: str | None) -> Sampler:
    """Return the bootstrap, or parametric draws, each with process error."""
    check_choice("method", method, (None, "bootstrap", "parametric"))
    power = variance_power(results.family)
    uses_solver = False
    source = "hat-adjusted Pearson residuals resampled, and the model refitted"
    if method == "parametric" or (method is None and power is None):
        means = _parametric_means(results)
        source = "normal coefficients"
        if has_log_link(results.family):
            source += ", scaled to each cell's mean and delta-method variance"
    elif power is None:
        raise GlmactError("The bootstrap needs a power variance function. Use method='parametric'.")
    elif power == 1 and _is_cross_classified(results):
        means = _chain_ladder_means(results)
    else:
        means = _refitted_means(results, power)
        uses_solver = True
    process, law = _process(results)
    negative = results.projection.increments[results.projection.future] < 0

    def draw(rng: np.random.Generator, size: int) -> Draws:
        mean = means(rng, size)
        finite = np.isfinite(mean)
        cells = process(rng, np.where(finite, mean, 0.0))
        return Draws(np.where(finite, cells, np.nan), changed_sign(mean, negative))

    description = f"{source}; {law} process error"
    if uses_solver:
        return Sampler(description, draw, chunk=100)
    # A variance in proportion to the mean gives all cells one gamma scale, which saves most work.
    if law == "gamma" and power == 1 and results.scale > 1e-20 * results.solved.response.max():
        staged = StagedGamma(means, results.scale, results.projection.future, negative)
        return Sampler(description, staged)
    return Sampler(description, draw)


def _process(results: "ReserveGLMResults") -> tuple[Process, str]:
    """Return a sampler of amounts about their means, and the name of its law."""
    family = results.family
    scale = results.scale

    def normal(rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        return rng.normal(mean, np.sqrt(scale) * results.future_cells.live)

    def poisson(rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        return np.asarray(np.sign(mean) * rng.poisson(np.minimum(np.abs(mean), 1e18)))

    def gamma(rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        return signed_gamma(rng, mean, scale * family.variance(np.abs(mean)))

    if mean_bounds(family)[0] < 0:
        return normal, "normal"
    if type(family) is families.Poisson and scale == 1:
        return poisson, "Poisson"
    return gamma, "gamma"


def _parametric_means(results: "ReserveGLMResults") -> Means:
    matrix = results.future_cells.matrix
    root = results.future_cells.root
    link = results.family.link
    variance = matrix.squared_norms(root)
    # exp() of a normal predictor would inflate a poorly determined cell many times over; this
    # lognormal has the cell's estimated mean and its delta-method variance.
    spread = np.log1p(variance)
    shrink = np.sqrt(spread / np.where(variance > 0, variance, 1.0))
    linear = np.where(results.future_cells.live, results.future_cells.linear, 1.0)

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        error = matrix.dot(root @ rng.standard_normal((root.shape[1], size))).T
        if has_log_link(results.family):
            drawn = np.exp(linear + error * shrink - spread / 2)
        else:
            drawn = link.inverse(linear + error)
        return np.where(results.future_cells.live, drawn * results.future_cells.sign, 0.0)

    return means


def _pseudo_data(results: "ReserveGLMResults") -> Means:
    """Return a sampler of the regular rows' responses."""
    fit = results.solved
    mean = fit.solution.mean
    unexplained = 1 - fit.leverage()
    spread = np.sqrt(results.family.variance(mean))
    free = unexplained > 1e-8  # a cell with a coefficient to itself has no residual
    residuals = ((fit.response - mean) / spread)[free] / np.sqrt(unexplained[free])
    if results.scale_rule == "pearson" and free.any():
        deviation = residuals.std()
    else:
        deviation = np.sqrt(results.scale)
    is_exact = free.sum() > 1 and not np.ptp(residuals)
    pool = np.zeros(len(residuals)) if is_exact else deviation * residual_pool(residuals)

    def pseudo(rng: np.random.Generator, size: int) -> FloatArray:
        picks = rng.integers(len(pool), size=(size, len(mean)))
        responses: FloatArray = pool.take(picks, mode="clip")  # which checks no bounds
        responses *= spread
        responses += mean
        return responses

    return pseudo


def _is_cross_classified(results: "ReserveGLMResults") -> bool:
    """Whether the model is origin plus development on complete rows, which has a closed form."""
    model = results.model
    terms = [term for term in model.frame.formula.terms if term]
    complete = model.used == (np.arange(model.used.shape[1]) < model.triangle.ages[:, None])
    return bool(
        len(terms) == len(model.period_factors) == 2
        and not model.frame.formula.smooths
        and has_log_link(results.family)
        and complete.all()
        and not model.offset.any()
    )


def _chain_ladder_terms(
    by_origin: FloatArray, by_dev: FloatArray, ages: IntArray, needed: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Return the origins' levels and the periods' shares, whose products are the increments.

    They follow from the sums of the rows and of the columns. All have a column for each draw, and
    only the development periods that are ``needed`` have any growth.
    """
    # What came before each period, less that of the origins that have yet to reach it.
    devs = np.arange(len(needed))
    earlier = (devs < devs[:, None]).astype(float)
    young = (ages <= devs[:, None]).astype(float)
    volume = earlier @ by_dev
    volume -= young @ by_origin
    volume[volume <= 0] = np.nan
    shares = np.divide(by_dev, volume, out=volume)  # growth, until it is scaled below
    shares[~needed] = 0.0
    shares[0] = 1.0
    pattern = np.ones_like(shares)
    for dev in devs[1:]:
        shares[dev] *= pattern[dev - 1]
        np.add(pattern[dev - 1], shares[dev], out=pattern[dev])
    return by_origin / pattern[np.maximum(ages, 1) - 1], shares


def _reflect(responses: FloatArray, periods: Sequence[tuple[IntArray, Matrix]]) -> list[FloatArray]:
    """Turn periods of negative sum positive in place, as `ReserveGLM.reflect` does for one draw.

    ``periods`` holds each side's positions and summing matrix. Returns each side's signs.
    """
    signs = [np.ones((len(responses), matrix.shape[1])) for _, matrix in periods]
    for _ in range(
        sum(side.shape[1] for side in signs)
    ):  # each turn raises the total, so this ends
        settled = True
        for (positions, matrix), side in zip(periods, signs, strict=True):
            negative = times(responses, matrix) < 0
            if negative.any():
                turn = np.where(negative, -1.0, 1.0)
                responses *= turn.take(positions, axis=1)
                side *= turn
                settled = False
        if settled:
            break
    return signs


def _chain_ladder_means(results: "ReserveGLMResults") -> Means:
    """Refit in closed form: the chain ladder solves the Poisson score equations."""
    pseudo = _pseudo_data(results)
    future = results.projection.future
    row, col = (positions[results.solved.regular] for positions in np.nonzero(results.model.used))
    by_origin = summing(row, future.shape[0])
    by_dev = summing(col, future.shape[1])
    by_both = summing(np.array([row, future.shape[0] + col]), sum(future.shape))
    # A step matters only if some origin with claims has still to take it.
    needed = np.asarray(results.projection.increments.any(axis=0))
    ages = results.triangle.ages
    is_signed = np.any(results.model.signs != 1)
    future_row, future_col = np.nonzero(future)
    edges = np.searchsorted(future_row, np.arange(len(ages) + 1))

    def refit(rng: np.random.Generator, size: int) -> tuple[FloatArray, FloatArray]:
        sums = np.empty((sum(future.shape), size))
        signs = []
        for block in blocks(size):
            responses = pseudo(rng, block.stop - block.start)
            if is_signed:
                signs.append(_reflect(responses, [(col, by_dev), (row, by_origin)]))
            sums[:, block] = times(responses, by_both).T
        levels, shares = _chain_ladder_terms(sums[: len(ages)], sums[len(ages) :], ages, needed)
        if is_signed:
            shares *= np.vstack([dev_signs for dev_signs, _ in signs]).T
            levels *= np.vstack([origin_signs for _, origin_signs in signs]).T
        return levels, shares

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        levels, shares = refit(rng, size)
        forecast = np.empty((len(future_row), size))
        for origin, (start, stop) in enumerate(pairwise(edges)):
            np.multiply(shares[future_col[start:stop]], levels[origin], out=forecast[start:stop])
        if is_signed:
            forecast *= results.future_cells.sign[:, None]
        return forecast.T

    return means


def _refitted_means(results: "ReserveGLMResults", power: float) -> Means:
    pseudo = _pseudo_data(results)
    model = results.model
    fit = results.solved
    family = QuasiLikelihood(power, fit.family.link)  # pseudo-data may be negative

    def means(rng: np.random.Generator, size: int) -> FloatArray:
        drawn = np.full((size, len(results.future_cells.live)), np.nan)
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
                linear = (
                    results.future_cells.matrix.dot(fit.transform @ params)
                    + results.future_cells.offset
                )
                drawn[at] = family.link.inverse(linear) * signs[results.projection.future]
        return np.where(results.future_cells.live, drawn * results.future_cells.sign, 0.0)

    return means


def _refit_with_year(result: "ReserveGLMResults", year: BoolArray, paid: FloatArray) -> FloatArray:
    """Refit a GLM on its own design, with the year's rows added."""
    fit = result.solved
    future = result.projection.future
    power = variance_power(result.family)
    # A simulated amount may be negative, which only the quasi-likelihood admits.
    family = fit.family if power is None else QuasiLikelihood(power, fit.family.link)
    ahead = result.future_cells.matrix.toarray() @ fit.transform
    new = year[future] & result.future_cells.live
    design = np.vstack([fit.matrix.toarray(), ahead[new]])
    offset = np.r_[fit.offset, result.future_cells.offset[new]]
    past = np.argwhere(result.model.used)[fit.regular]
    coming = np.argwhere(future)
    places = np.vstack([past, coming[new]])
    axes = [int(name == "dev") for name in result.model.period_factors if has_log_link(family)]
    forecast = np.tile(np.where(future, np.nan, 0.0), (len(paid), 1, 1))
    for grid, amounts in zip(forecast, paid[:, future] * result.future_cells.sign, strict=True):
        response = np.r_[fit.response, amounts[new]]
        signs = result.future_cells.sign
        # As in the bootstrap, a period whose sum turns negative keeps that sign: dropping the
        # draw would bias the reserve upwards.
        for axis in axes:
            turn = np.where(np.bincount(places[:, axis], response, future.shape[axis]) < 0, -1, 1)
            response = response * turn[places[:, axis]]
            signs = signs * turn[coming[:, axis]]
        with suppress(GlmactError):
            params = irls(
                design,
                response,
                family,
                offset=offset,
                penalty=fit.penalty,
                start=fit.solution.params,
                max_iter=60,
                tolerance=1e-6,
            ).params
            mean = family.link.inverse(ahead @ params + result.future_cells.offset)
            grid[future] = np.where(result.future_cells.live, mean * signs, 0.0)
    return forecast


def reforecaster(results: "ReserveGLMResults", year: BoolArray) -> Reforecaster:
    """Return the quickest way to forecast again after ``year``."""
    is_positive = np.all(results.model.signs == 1)
    if variance_power(results.family) == 1 and _is_cross_classified(results) and is_positive:
        return Reforecaster(partial(ChainLadder(results.triangle).reforecast, year))
    return Reforecaster(partial(_refit_with_year, results, year), is_slow=True)
