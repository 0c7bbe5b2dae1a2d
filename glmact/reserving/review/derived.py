"""Errors and draws for a reserve that is made from fitted methods, and is no model of its own.

The rule is the same for a weighted selection and for the earned part of one method:

- an origin's error is the weighted sum of the methods' errors, as if they were fully dependent;
- origins are correlated as they are within the methods, averaged by each method's share of error;
- a draw comes from one method, picked by that share. Its misses are scaled to the origins' errors
  and added to the booked amounts.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, UndefinedError, held_warnings
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding
from glmact.reserving import diagnostics
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.mixture import PILOT_DRAWS, mixture, trials
from glmact.reserving.review.sources import Source, combine
from glmact.reserving.simulation import Sampler, run
from glmact.reserving.triangle import Triangle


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
        self.has_calibrated_errors = all(one.result.has_calibrated_errors for one in sources)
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
        """Mark the cells to forecast, without empty ones in the past or after the last payment."""
        width = increments.shape[1]
        wanted = (increments != 0) | (self._timing != 0)
        wanted[:, : triangle.shape[1]] = True
        for source in self._sources:
            if source.is_timed.any():
                future = source.result.projection.future
                wanted[:, : future.shape[1]] |= future
        future = triangle.future(width)
        diagonals = triangle.timeline.diagonals(width)
        last = diagonals[wanted & future].max(initial=0)
        wanted |= (diagonals > triangle.latest_diagonal) & (diagonals <= last)
        return np.asarray(wanted & future)

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        sources = self._sources
        tried = trials(sources, lambda source: source.result.sampler(method))
        variances = [source.variances for source in sources]
        return mixture(self.projection, self._timing, sources, tried, variances)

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
        sources = self._sources
        tried = trials(sources, lambda s: s.result.one_year_sampler(self._year_of(s, year), method))
        variances = []
        for source, trial in zip(sources, tried, strict=True):
            try:
                variances.append(source.result.one_year_variances(self._year_of(source, year)))
            except UndefinedError:  # no year's error can exceed that of the whole run-off
                variances.append(trial.variances(source.variances))
        return mixture(self.projection, self._timing, sources, tried, variances)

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
