"""Errors and draws for a reserve that is made from fitted methods, and is no model of its own.

The rule is the same for a weighted selection and for the earned part of one method:

- an origin's error is the weighted sum of the methods' errors, as if they were fully dependent;
- origins are correlated as they are within the methods, averaged by each method's share of error;
- a draw comes from one method, picked by that share. Its misses are scaled to the origins' errors
  and added to the booked amounts.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.errors import GlmactError, UndefinedError, held_warnings
from glmact.core.matrix import indicators
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding
from glmact.reserving import diagnostics
from glmact.reserving.projection import Projection
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import SLOW_CHUNK
from glmact.reserving.simulation import Draws, Sampler, run
from glmact.reserving.triangle import Triangle

#: The draws behind the errors by calendar period, and behind a method's unknown one-year errors.
PILOT_DRAWS = 4_000
_SLOW_PILOT_DRAWS = 400
#: A method with less than this part of an origin's error gives no shape to scale up.
_LEAST_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class Source:
    """A fitted method, with the multiples of its two errors that each origin takes.

    ``is_timed`` marks the origins in which its cells are amounts of the derived forecast too.
    """

    name: str
    result: ReserveResult
    process: FloatArray
    parameter: FloatArray
    is_timed: BoolArray

    @cached_property
    def variances(self) -> FloatArray:
        """The method's own variances by origin, followed by that of its total."""
        return self.result.projection.process + self.result.projection.parameter

    @cached_property
    def weights(self) -> FloatArray:
        """The multiple of its whole error that each origin takes."""
        own = self.result.projection
        taken = self.process**2 * own.process[:-1] + self.parameter**2 * own.parameter[:-1]
        whole = self.variances[:-1]
        return np.where(whole > 0, np.sqrt(taken / np.where(whole > 0, whole, 1)), self.parameter)

    @cached_property
    def shared(self) -> FloatArray:
        """Covariances between origins, if each pair shares the smaller relative parameter error.

        That is exact for Mack's model. `origin_correlation` scales it to any method's total.
        """
        columns = self.result.projection.columns
        size = np.nan_to_num(np.abs(columns["ultimate"][:-1]))
        relative = np.nan_to_num(columns["parameter_se"][:-1]) / np.where(size > 0, size, np.inf)
        return np.asarray(np.outer(size, size) * np.minimum.outer(relative, relative) ** 2)


def origin_correlation(variances: FloatArray, shared: FloatArray) -> FloatArray:
    """Return a correlation between origins under which their variances give that of the total."""
    errors = np.sqrt(np.nan_to_num(variances[:-1]))
    products = np.outer(errors, errors)
    alone = np.eye(len(errors))
    nested = np.minimum(shared / np.where(products > 0, products, np.inf), 1.0)
    np.fill_diagonal(nested, 1.0)
    independent = float(errors @ errors)
    expected = float((nested * products).sum())
    total = variances[-1]
    if not (independent > 0 and total >= 0):
        return nested
    if total <= independent:
        return np.asarray(alone * total / independent)
    if total <= expected:
        return np.asarray(
            alone + (nested - alone) * (total - independent) / (expected - independent)
        )
    gap = float(products.sum()) - expected
    if gap <= 1e-12 * expected:
        return np.asarray(nested * total / expected)
    return np.asarray(nested + (1 - nested) * (total - expected) / gap)


def _taken(weights: FloatArray, variances: FloatArray) -> FloatArray:
    """Return the errors that the origins take; one that is unknown matters only with a weight."""
    return np.where(weights > 0, weights * np.sqrt(variances[:-1]), 0.0)


def _shares(errors: Sequence[FloatArray]) -> FloatArray:
    sizes = np.nansum(errors, axis=1)
    return np.asarray(sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))


def combine(
    sources: Sequence[Source], weights: Sequence[FloatArray], variances: Sequence[FloatArray]
) -> FloatArray:
    """Return the variances of a fully dependent sum of the sources: by origin, then in total."""
    errors = [_taken(*pair) for pair in zip(weights, variances, strict=True)]
    summed = np.sum(errors, axis=0)
    correlation = np.zeros((len(summed), len(summed)))
    for source, share, own in zip(sources, _shares(errors), variances, strict=True):
        correlation += share * origin_correlation(own, source.shared)
    return np.append(summed**2, summed @ correlation @ summed)


class DerivedResult(ReserveResult):
    """A forecast that takes its errors and its draws from other results."""

    def _derive(
        self,
        triangle: Triangle,
        increments: FloatArray,
        timing: FloatArray,
        sources: Sequence[Source],
    ) -> None:
        """Store a forecast. ``timing`` spreads an amount over each origin's future cells."""
        self._sources = list(sources)
        self._timing = timing
        own = [source.result.projection for source in sources]
        whole = combine(sources, [s.weights for s in sources], [s.variances for s in sources])
        process = combine(sources, [s.process for s in sources], [p.process for p in own])
        parameter = combine(sources, [s.parameter for s in sources], [p.parameter for p in own])
        parts = process + parameter
        share = process / np.where(parts > 0, parts, 1.0)
        gaps = [
            f"{source.name}: {gap}" if source.name else gap
            for source in sources
            for gap in source.result.projection.error_gaps
        ]
        if gaps:
            whole[-1] = np.nan
            gaps += self._error_remedies()
        with held_warnings():  # the methods have given them
            self._set_forecast(
                triangle,
                increments,
                whole * share,
                whole * (1 - share),
                gaps,
                self._cells_ahead(triangle, increments),
            )

    def _error_remedies(self) -> list[str]:
        """Say how to get an error where a method has none."""
        return []

    def _cells_ahead(self, triangle: Triangle, increments: FloatArray) -> BoolArray:
        """Mark the cells to forecast, without empty ones whose time has passed."""
        width = increments.shape[1]
        wanted = triangle.timeline.diagonals(width) > triangle.latest_diagonal
        wanted |= (increments != 0) | (self._timing != 0)
        wanted[:, : triangle.shape[1]] = True
        for source in self._sources:
            if source.is_timed.any():
                future = source.result.projection.future
                wanted[:, : future.shape[1]] |= future
        return np.asarray(wanted & triangle.future(width))

    def _mixture(self, samplers: Sequence[Sampler], variances: Sequence[FloatArray]) -> Sampler:
        """Return the sampler of the booked amounts, given each source's and its variances."""
        sources = self._sources
        errors = [_taken(s.weights, own) for s, own in zip(sources, variances, strict=True)]
        target = np.sum(errors, axis=0)
        chances = _shares(errors)
        movers = [
            _Mover(self.projection, self._timing, source, np.sqrt(own[:-1]), target)
            for source, own in zip(sources, variances, strict=True)
        ]
        booked = self._increments[self._future]

        def draw(rng: np.random.Generator, size: int) -> Draws:
            chosen = np.zeros(size, dtype=int)
            if len(sources) > 1:
                chosen = rng.choice(len(sources), size, p=chances)
            cells = np.tile(booked, (size, 1))
            reflected = np.zeros(size, dtype=bool)
            for at in np.unique(chosen):
                rows = chosen == at
                drawn = samplers[at].draw(rng, int(rows.sum()))
                cells[rows] += movers[at].misses(drawn.cells, rng)
                if drawn.reflected is not None:
                    reflected[rows] = drawn.reflected
            return Draws(cells, reflected)

        text = samplers[0].description
        if len(sources) > 1:
            picks = (f"{s.name} {p:.0%}" for s, p in zip(sources, chances, strict=True))
            text = f"each draw from one method ({', '.join(picks)})"
        text += "; its misses scaled to each origin's error, about the booked amounts"
        return Sampler(text, draw, min(sampler.chunk for sampler in samplers))

    def _sampler(self, method: str | None) -> Sampler:
        samplers = [source.result.sampler(method) for source in self._sources]
        return self._mixture(samplers, [source.variances for source in self._sources])

    def _year_of(self, source: Source, year: BoolArray) -> BoolArray:
        """Mark a source's cells that fall within ``year``."""
        future = source.result.projection.future
        if np.array_equal(year, self._future):
            return future
        diagonals = self.triangle.timeline.diagonals
        last = diagonals(year.shape[1])[year].max(initial=0)
        return np.asarray(future & (diagonals(future.shape[1]) <= last))

    def _one_year_variances(self, year: BoolArray) -> FloatArray:
        sources = self._sources
        variances = [s.result.one_year_variances(self._year_of(s, year)) for s in sources]
        return combine(sources, [source.weights for source in sources], variances)

    def _one_year_sampler(self, year: BoolArray, method: str | None) -> Sampler:
        samplers = []
        variances = []
        for source in self._sources:
            own_year = self._year_of(source, year)
            samplers.append(source.result.one_year_sampler(own_year, method))
            if len(self._sources) == 1:  # its errors cancel from the scaling
                variances.append(source.variances)
            else:
                variances.append(_one_year_variances(source.result, own_year, samplers[-1]))
        return self._mixture(samplers, variances)

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        return self._variances_by_period

    @cached_property
    def _variances_by_period(self) -> tuple[FloatArray, FloatArray]:
        first, *others = self._sources
        is_whole = first.is_timed.all() and np.allclose(first.weights[self.triangle.ages > 0], 1)
        if is_whole and not others and np.array_equal(first.result.projection.future, self._future):
            process, parameter = first.result.by_calendar[["process_se", "parameter_se"]].T.values
            return process**2, parameter**2
        variances = np.full(len(self._calendar_periods[0]), np.nan)
        for method in (None, "parametric"):
            with suppress(GlmactError), held_warnings():
                drawn = run(self, self._sampler(method), PILOT_DRAWS, 0, None)
                variances = drawn.by_calendar.to_numpy().var(axis=0, ddof=1)
                break
        process = self.projection.process[-1]
        share = process / ((process + self.projection.parameter[-1]) or 1.0)
        return variances * share, variances * (1 - share)

    def _still_apply(self, findings: Sequence[Finding]) -> list[Finding]:
        """Drop the finding that unearned claims are included, once they are not."""
        mended = diagnostics.part_origin(self.triangle) if self.is_earned else []
        return [finding for finding in findings if finding.text not in mended]


def _one_year_variances(result: ReserveResult, year: BoolArray, sampler: Sampler) -> FloatArray:
    """Return a method's one-year variances: by its formula, or else from a trial of its draws."""
    with suppress(UndefinedError):
        return result.one_year_variances(year)
    draws = _SLOW_PILOT_DRAWS if sampler.chunk <= SLOW_CHUNK else PILOT_DRAWS
    with held_warnings():
        drawn = run(result, sampler, draws, 0, None)
    by_origin = np.nan_to_num(drawn.by_origin.to_numpy().var(axis=0, ddof=1))
    return np.append(by_origin, drawn.std() ** 2)


class _Mover:
    """Turns one source's draws into misses of the derived forecast's cells."""

    def __init__(
        self,
        booked: Projection,
        timing: FloatArray,
        source: Source,
        errors: FloatArray,
        target: FloatArray,
    ) -> None:
        own = source.result.projection
        has_shape = errors > _LEAST_ERROR * target
        scale = np.where(has_shape, target / np.where(has_shape, errors, 1.0), 0.0)
        row, col = np.nonzero(own.future)
        self.expected = own.increments[own.future]
        self.scale = scale[row]
        self.timed = source.is_timed[row]
        place = np.cumsum(booked.future).reshape(booked.future.shape) - 1
        self.place = place[row[self.timed], col[self.timed]]
        self.to_origin = indicators(row, len(errors))
        self.is_spread = ~source.is_timed
        self.unshaped = np.where(has_shape, 0.0, target)
        self.origin = np.nonzero(booked.future)[0]
        self.timing = timing[booked.future]

    def misses(self, cells: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Return the misses of the derived cells, a row for each draw."""
        scaled = (cells - self.expected) * self.scale
        to_spread = (scaled @ self.to_origin) * self.is_spread
        if self.unshaped.any():
            to_spread += self.unshaped * rng.standard_normal(to_spread.shape)
        misses: FloatArray = to_spread[:, self.origin] * self.timing
        misses[:, self.place] += scaled[:, self.timed]
        return misses
