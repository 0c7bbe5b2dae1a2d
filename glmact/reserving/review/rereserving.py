"""Re-reserving: simulate the next year, add it to the triangle, and reserve again.

Ohlsson and Lauzeningks (2009). ``year`` marks the future cells that the year reveals, and ``paid``
is a stack of their simulated amounts, with zeros elsewhere.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from glmact.core.errors import GlmactError, held_warnings
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

#: The draws asked at a time of a method that is refitted one by one, so that progress shows.
SLOW_CHUNK = 50


@dataclass(frozen=True, eq=False)
class Reforecaster:
    """Takes a stack of what is paid in the year to the increments that are expected after it.

    Both are shaped like the forecast. A draw that cannot be refitted is NaN.
    """

    forecast: Callable[[FloatArray], FloatArray]
    is_slow: bool = False


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of a refit, which repeat those of the fit."""
    with held_warnings():
        yield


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
    if triangle.is_cumulative:
        return triangle.restated(advance(triangle, year, paid))
    return triangle.restated(
        np.where(year[:, :width], paid[:, :width], triangle.incremental_values)
    )


def _refitted(result: "ReserveResult", year: BoolArray, paid: FloatArray) -> FloatArray:
    """Refit one year-end triangle, and fold the forecast into the original's width."""
    with quietly():
        increments = result.refit(_year_end(result.triangle, year, paid)).projection.increments
    width = year.shape[1]
    grid = np.zeros(year.shape)
    grid[:, : increments.shape[1]] = increments[:, :width]
    grid[:, -1] += increments[:, width:].sum(axis=1)
    return grid


def by_refitting(result: "ReserveResult", year: BoolArray) -> Reforecaster:
    """Return the route that is open to any method: a refit for each draw."""
    try:
        _refitted(result, year, np.where(year, result.projection.increments, 0.0))
    except GlmactError as error:
        raise GlmactError(
            "There is no one-year view of this method, since it cannot be refitted once the "
            f"year's expected amounts are added to the triangle. {error}"
        ) from None

    def forecast(paid: FloatArray) -> FloatArray:
        found = np.full(paid.shape, np.nan)
        for at, grid in enumerate(paid):
            with suppress(GlmactError):
                found[at] = _refitted(result, year, grid)
        return found

    return Reforecaster(forecast, is_slow=True)


def sampler(
    source: Sampler, reforecaster: Reforecaster, future: BoolArray, year: BoolArray
) -> Sampler:
    """Return a sampler whose cells are simulated within the year, and forecast anew after it."""

    def draw(rng: np.random.Generator, size: int) -> Draws:
        drawn = source.draw(rng, size)
        valid = np.isfinite(drawn.cells.sum(axis=1))
        paid = np.zeros((size, *future.shape))
        paid[:, year] = drawn.cells[:, year[future]]
        if valid.any():
            paid[valid] = np.where(year, paid[valid], reforecaster.forecast(paid[valid]))
        return Draws(np.where(valid[:, None], paid[:, future], np.nan), drawn.reflected)

    return Sampler(source.description, draw, SLOW_CHUNK if reforecaster.is_slow else source.chunk)
