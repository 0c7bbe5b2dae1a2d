"""Learning a prior from many triangles, by empirical Bayes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, counted, warn
from glmact.core.progress import track
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.benchmark import Pool
from glmact.reserving.methods.dynamic.cells import Benchmark, Cells
from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.posterior import (
    Conditional,
    LinearModel,
    approximate,
    computable,
)
from glmact.reserving.methods.dynamic.prior import EVERY_NAME, DynamicPrior, centred_at

#: Newton's steps on the medians, in the prior's standard deviations.
_STEPS = 20
_LONGEST_STEP = 1.0
_SMALL_STEP = 0.05
#: The likelihood is nearly flat in these, and following it makes forecasts worse.
_NOT_LEARNED = ("speed", "drift")


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one triangle says of its volatilities.

    ``information`` is its part of the curvature of the likelihood of the prior's medians.
    """

    model: LinearModel
    mode: Conditional
    information: FloatArray

    @classmethod
    def of(cls, cells: Cells, prior: DynamicPrior) -> "Evidence":
        with computable():
            fit = approximate(cells, prior)
            covariance = fit.model.covariance(fit.mode)
        return cls(fit.model, fit.mode, np.eye(len(covariance)) - covariance)

    def under(self, prior: DynamicPrior) -> "Evidence":
        """Return the evidence with its mode under another prior."""
        model = self.model.with_prior(prior)
        shift = (model.centre - self.model.centre) / model.spread
        with computable():
            mode = model.mode(self.mode.point - self.information @ shift)
        return Evidence(model, mode, self.information)


@dataclass(frozen=True, eq=False)
class Lesson:
    """A learned prior, with each triangle's own version of it and its evidence, by key.

    A triangle's own prior has a benchmark that leaves it out. ``failures`` are the causes for
    those that gave no evidence.
    """

    prior: DynamicPrior
    priors: dict[Hashable, DynamicPrior]
    evidence: dict[Hashable, Evidence]
    failures: dict[Hashable, str]


def likeliest(
    evidence: Sequence[Evidence], start: DynamicPrior
) -> tuple[DynamicPrior, list[Evidence]]:
    """Return the medians of greatest marginal likelihood, and the evidence under them.

    Beforehand the medians are as uncertain about ``start`` as one triangle's volatilities are
    about them. By Laplace's approximation the score is the sum of the triangles' modes.
    """
    centre, spread = start.moments(EVERY_NAME)
    places = [[EVERY_NAME.index(name) for name in one.model.names] for one in evidence]
    information = np.zeros((len(centre), len(centre)))
    for one, place in zip(evidence, places, strict=True):
        information[np.ix_(place, place)] += one.information
    is_learned = ~np.isin(EVERY_NAME, _NOT_LEARNED)
    free = np.outer(is_learned, is_learned)
    values, vectors = np.linalg.eigh(free * information)
    covariance = free * (vectors / (1 + np.maximum(values, 0)) @ vectors.T)
    moved = np.zeros(len(centre))
    step = np.zeros(len(centre))
    longest = np.full(len(centre), _LONGEST_STEP)
    prior = start
    found = list(evidence)
    for _ in range(_STEPS):
        score = -moved
        for one, place in zip(found, places, strict=True):
            score[place] += one.mode.point
        # The curvature is that at the start, so a step can overshoot; the next is then shorter.
        newton = covariance @ score
        longest = np.where(newton * step < -(_SMALL_STEP**2), np.abs(step) / 2, longest)
        step = np.clip(newton, -longest, longest)
        if np.abs(step).max() < _SMALL_STEP:
            break
        used = [EVERY_NAME[at] for at in np.flatnonzero(np.abs(moved + step) > 1e-9)]
        target = centre + spread * (moved + step)
        prior = centred_at(start, used, target[np.isin(EVERY_NAME, used)])
        moved = (prior.moments(EVERY_NAME)[0] - centre) / spread
        found = [one.under(prior) for one in found]
    return prior, found


def _benchmarks(
    models: Mapping[Hashable, DynamicReserve],
) -> tuple[Benchmark | None, dict[Hashable, Benchmark | None]]:
    """Return the pooled pattern, and each triangle's own; all borrow, but not all can lend."""
    members = {}
    for key, model in models.items():
        try:
            members[key] = model.cells()
        except GlmactError:  # too little for a pattern of its own
            continue
    if any(cells.is_joint for cells in members.values()):
        members = {key: cells for key, cells in members.items() if cells.is_joint}
    if not members:
        return None, {}
    if len({tuple(cells.ages[:2].round(6)) for cells in members.values()}) > 1:
        raise GlmactError(
            "Patterns can be pooled only among triangles of the same ages. Bring them to one grain "
            "with to_grain(), or learn from each kind apart."
        )
    with computable():
        pool = Pool(list(members.values()))
    whole = pool.benchmark()
    own = {key: pool.benchmark(at) for at, key in enumerate(members)}
    return whole, {key: own.get(key, whole) for key in models}


def learn_from(
    models: Mapping[Hashable, DynamicReserve],
    pattern: bool,
    start: DynamicPrior,
    widening: float,
    progress: bool | None,
) -> Lesson:
    """Learn from the triangles of some estimators, whose own priors play no part."""
    whole, benchmarks = _benchmarks(models) if pattern else (start.benchmark, {})
    narrow = start.widened(1 / widening)
    evidence = {}
    failures = {}
    for key, model in track(models.items(), "Learning", progress):
        try:
            evidence[key] = Evidence.of(model.cells(benchmarks.get(key, whole)), narrow)
        except GlmactError as error:
            failures[key] = str(error)
    prior, found = likeliest(list(evidence.values()), narrow)
    prior = replace(prior.widened(widening), benchmark=whole)
    priors = {key: replace(prior, benchmark=benchmarks.get(key, whole)) for key in models}
    return Lesson(prior, priors, dict(zip(evidence, found, strict=True)), failures)


def estimators(book: Any, incurred: Any) -> tuple[dict[Any, DynamicReserve], dict[Any, str]]:
    """Return an estimator for each triangle that has one, and the cause for each of the rest."""
    for name, given in {"book": book, "incurred": {} if incurred is None else incurred}.items():
        if not (hasattr(given, "items") and hasattr(given, "keys")):
            raise GlmactError(
                f"{name} must be a Portfolio or a dict of triangles, not {type(given).__name__}."
            )
    seconds = {} if incurred is None else dict(incurred.items())
    models = {}
    failures = {}
    for key, triangle in book.items():
        try:
            if incurred is not None and key not in seconds:
                raise GlmactError("There is no incurred triangle under its key.")
            models[key] = DynamicReserve(triangle, incurred=seconds.get(key))
        except GlmactError as error:
            failures[key] = str(error)
    return models, failures


def learn(
    book: Any,
    incurred: Any,
    pattern: bool,
    start: DynamicPrior,
    widening: float,
    progress: bool | None,
) -> DynamicPrior:
    """Do the work of `DynamicPrior.learn`."""
    widening = check_number("widening", widening, 0.1, 10, closed=True)
    models, failures = estimators(book, incurred)
    lesson = learn_from(models, pattern, start, widening, progress)
    failures |= lesson.failures
    first = next((f" For {key!r}: {cause}" for key, cause in failures.items()), "")
    if not lesson.evidence:
        raise GlmactError(f"There is no triangle to learn from.{first}")
    if failures:
        warn(f"The prior leaves out {counted(len(failures), 'triangle')}.{first}")
    return lesson.prior
