"""Re-reserving: simulate the next year, add it to the triangle, and reserve again.

Ohlsson and Lauzeningks (2009). ``year`` marks the future cells that the year reveals, and ``paid``
is a stack of their simulated amounts, with zeros elsewhere.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from glmact.core.errors import GlmactError, GlmactWarning
from glmact.core.solver import irls
from glmact.core.types import BoolArray, FloatArray
from glmact.families import QuasiLikelihood
from glmact.families.traits import has_log_link, variance_power
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.glm import sampling as glm_sampling
from glmact.reserving.methods.glm.results import ReserveGLMResults
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

#: The draws asked at a time of a method that is refitted one by one, so that progress shows.
SLOW_CHUNK = 50


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of a refit, which repeat those of the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmactWarning)
        yield


def refit(result: ReserveResult, triangle: Triangle) -> ReserveResult:
    """Fit a result's method to another triangle, keeping a GLM's rule for the scale."""
    options = {} if (glm := _plain_glm(result)) is None else {"scale": glm.scale_rule}
    refitted: ReserveResult = result.model.with_triangle(triangle).fit(**options)
    return refitted


def same_data(one: Triangle, other: Triangle) -> bool:
    """Whether two triangles hold the same amounts for the same origins."""
    return (
        one.shape == other.shape
        and one.timeline.steps == other.timeline.steps
        and list(map(str, one.origins)) == list(map(str, other.origins))
        and np.allclose(one.cumulative_values, other.cumulative_values, 1e-9, 0, equal_nan=True)
    )


def advance(triangle: Triangle, year: BoolArray, paid: FloatArray) -> FloatArray:
    """Return cumulative amounts at the year's end; the triangle grows no wider."""
    width = triangle.shape[1]
    grown = triangle.latest_values[:, None] + paid[..., :width].cumsum(axis=-1)
    return np.where(year[:, :width], grown, triangle.cumulative_values)


def _year_end(triangle: Triangle, year: BoolArray, paid: FloatArray) -> Triangle:
    width = triangle.shape[1]
    if triangle._given_cumulative:
        return triangle._with(advance(triangle, year, paid))
    return triangle._with(np.where(year[:, :width], paid[:, :width], triangle.incremental_values))


def chain_ladder(model: ChainLadder, year: BoolArray, paid: FloatArray) -> FloatArray:
    """Return the chain ladder's new forecast, with any tail as its last column."""
    triangle = model.triangle
    factors = model._estimate(advance(triangle, year, paid), model._links_after(year))
    width = triangle.shape[1]
    latest = np.nan_to_num(triangle.latest_values) + paid[..., :width].sum(axis=-1)
    ages = triangle.ages + year[:, :width].sum(axis=1)
    tail = (
        [] if model.tail is None else [model.tail._factor(factors[:, : model.last_step])[:, None]]
    )
    # As in the fit, a step needs no factor unless an origin with claims has still to take it.
    needed = (latest != 0) @ (np.arange(1, width) >= ages[:, None])
    factors = np.hstack([np.where(needed, factors, 1.0), *tail])
    return np.diff(mack.project(latest, ages, factors), prepend=0.0)


def _plain_glm(result: ReserveResult) -> ReserveGLMResults | None:
    """Return the result if it is a GLM without random terms."""
    return result if type(result) is ReserveGLMResults else None


def _is_chain_ladder(result: ReserveResult) -> bool:
    glm = _plain_glm(result)
    return bool(
        glm is not None and variance_power(glm.family) == 1 and glm_sampling._is_chain_ladder(glm)
    )


def _glm(result: ReserveGLMResults, year: BoolArray, paid: FloatArray) -> FloatArray:
    """Refit a GLM on its own design, with the year's rows added."""
    fit, future = result._fit, result._future
    power = variance_power(result.family)
    # A simulated amount may be negative, which only the quasi-likelihood admits.
    family = fit.family if power is None else QuasiLikelihood(power, fit.family.link)
    ahead, new = result._future_matrix.toarray() @ fit.transform, year[future] & result._live
    design = np.vstack([fit.matrix.toarray(), ahead[new]])
    offset = np.r_[fit.offset, result._future_offset[new]]
    past, coming = np.argwhere(result.model.used)[fit.regular], np.argwhere(future)
    places = np.vstack([past, coming[new]])
    axes = [int(name == "dev") for name in result.model.period_factors if has_log_link(family)]
    forecast = np.tile(np.where(future, np.nan, 0.0), (len(paid), 1, 1))
    for grid, amounts in zip(forecast, paid[:, future] * result._future_sign, strict=True):
        response, signs = np.r_[fit.response, amounts[new]], result._future_sign
        # As in the bootstrap, a period whose sum turns negative keeps that sign: dropping the
        # draw would bias the reserve upwards.
        for axis in axes:
            turn = np.where(np.bincount(places[:, axis], response, future.shape[axis]) < 0, -1, 1)
            response, signs = response * turn[places[:, axis]], signs * turn[coming[:, axis]]
        with suppress(GlmactError):
            params = irls(
                design,
                response,
                family,
                offset=offset,
                start=fit.solution.params,
                max_iter=60,
                tolerance=1e-6,
            ).params
            mean = family.link.inverse(ahead @ params + result._future_offset)
            grid[future] = np.where(result._live, mean * signs, 0.0)
    return forecast


def _refitted(result: ReserveResult, year: BoolArray, paid: FloatArray) -> FloatArray:
    """Refit one year-end triangle, and fold the forecast into the original's width."""
    with quietly():
        increments = result._refit(_year_end(result.triangle, year, paid))._increments
    width = year.shape[1]
    grid = np.zeros(year.shape)
    grid[:, : increments.shape[1]] = increments[:, :width]
    grid[:, -1] += increments[:, width:].sum(axis=1)
    return grid


def reforecast(result: ReserveResult, year: BoolArray, paid: FloatArray) -> FloatArray:
    """Return the year-end forecast of any method, by the quickest route open to it."""
    if _is_chain_ladder(result):
        return chain_ladder(ChainLadder(result.triangle), year, paid)
    if (glm := _plain_glm(result)) is not None:
        return _glm(glm, year, paid)
    forecast = np.full(paid.shape, np.nan)
    for at, grid in enumerate(paid):
        with suppress(GlmactError):
            forecast[at] = _refitted(result, year, grid)
    return forecast


def sampler(result: ReserveResult, year: BoolArray, method: str | None) -> Sampler:
    """Return a sampler whose cells are simulated within the year, and forecast anew after it."""
    source, future = result._sampler(method), result._future
    stacked = type(result)._reforecast is not ReserveResult._reforecast or _is_chain_ladder(result)
    if not stacked and _plain_glm(result) is None:
        try:
            _refitted(result, year, np.where(year, result._increments, 0.0))
        except GlmactError as error:
            raise GlmactError(
                "There is no one-year view of this method, since it cannot be refitted once the "
                f"year's expected amounts are added to the triangle. {error}"
            ) from None

    def draw(rng: np.random.Generator, size: int) -> Draws:
        drawn = source.draw(rng, size)
        valid = np.isfinite(drawn.cells.sum(axis=1))
        paid = np.zeros((size, *future.shape))
        paid[:, year] = drawn.cells[:, year[future]]
        if valid.any():
            paid[valid] = np.where(year, paid[valid], result._reforecast(year, paid[valid]))
        return Draws(np.where(valid[:, None], paid[:, future], np.nan), drawn.reflected)

    return Sampler(source.description, draw, source.chunk if stacked else SLOW_CHUNK)
