"""The chain ladder on a stack of triangles of one shape."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.diagnostics import stop_early
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.methods.chain_ladder.estimator import AVERAGES, ChainLadder
from glmact.reserving.triangle import Triangle

FIELDS = ("latest", "reserve", "ultimate", "se", "process_se", "parameter_se")
_RULES = {"mack": mack.extrapolate_mack, "loglinear": mack.extrapolate_loglinear}


@dataclass(eq=False, slots=True)
class PlainLadder:
    """A chain ladder without selections. Building a real one costs more than its stacked fit."""

    triangle: Triangle
    average: str = "volume"
    last_sigma: str = "mack"

    def fit(self) -> Any:
        return ChainLadder(self.triangle, average=self.average, last_sigma=self.last_sigma).fit()


def plain_ladder(estimator: object) -> Callable[[Triangle], PlainLadder] | None:
    """Return a builder of `PlainLadder`, if that is all that the estimator asks for."""
    if estimator is ChainLadder:
        return PlainLadder
    if not isinstance(estimator, partial) or estimator.func is not ChainLadder or estimator.args:
        return None
    known: dict[str, Any] = {"average": AVERAGES, "last_sigma": _RULES}
    options = estimator.keywords
    plain = all(isinstance(v, str) and v in known.get(name, ()) for name, v in options.items())
    return partial(PlainLadder, **options) if plain else None


def stack_key(model: Any) -> Hashable | None:
    """Return what estimators must share to be fitted together; None if this one cannot be."""
    kind = type(model)
    if not (kind is PlainLadder or (kind is ChainLadder and model.tail is None)):
        return None
    shape = model.triangle.cumulative_values.shape
    timeline = model.triangle.timeline
    if shape[1] < 2 or timeline.latest_fraction < 1 or timeline.interpolated:
        return None
    return kind, shape, model.average, model.last_sigma


def fit_stack(models: Sequence[Any]) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return each model's `FIELDS`, by origin and then in total, and two marks.

    The first marks the tables that are sound, and the second the triangles that the chain ladder
    is sure to refuse. Any other triangle has gaps, and is left to its own ``fit``.
    """
    first = models[0]
    alpha, plain = AVERAGES[first.average], type(first) is PlainLadder
    cumulative = np.array([model.triangle.cumulative_values for model in models])
    ages = np.array([model.triangle.ages for model in models])
    latest = np.take_along_axis(cumulative, ages[..., None] - 1, axis=-1)[..., 0]
    used = mack.usable_links(cumulative) if plain else np.array([model.used for model in models])
    with np.errstate(all="ignore"):
        links = mack.estimate_links(cumulative, used, alpha)
        factors, sigma2 = links.factors, links.sigma2
        if not plain:
            chosen = np.array([(model.selected_factors, model.selected_sigma) for model in models])
            factors = np.where(np.isnan(chosen[:, 0]), factors, chosen[:, 0])
            sigma2 = np.where(np.isnan(chosen[:, 1]), sigma2, chosen[:, 1] ** 2)
        sigma2 = _RULES[first.last_sigma](sigma2)
        # A step needs estimates if the youngest origin with claims has still to take it.
        youngest = np.where(latest != 0, ages, cumulative.shape[-1]).min(axis=1, keepdims=True)
        needed = np.arange(1, cumulative.shape[-1]) >= youngest
        unreached = mack.unreached_steps(cumulative) & np.isnan(factors)
        refused = (needed & ~unreached & np.isnan(factors)).any(axis=1)
        refused |= ~(np.abs(cumulative) > 0).any(axis=(1, 2)) & np.isnan(factors).all(axis=1)
        no_error = needed & ~unreached & np.isnan(sigma2)
        sigma2 = np.where(unreached, 0.0, sigma2)
        factors, sigma2 = np.nan_to_num(factors, nan=1.0), np.nan_to_num(sigma2)
        projected = mack.project(latest, ages, factors)
        process, parameter = mack.prediction_variances(
            projected, factors, sigma2, sigma2 * links.variance_ratio, alpha
        )
        amounts = np.stack([latest, projected[..., -1] - latest, projected[..., -1]], axis=-1)
        amounts = np.concatenate([amounts, amounts.sum(axis=1, keepdims=True)], axis=1)
        errors = np.sqrt(np.stack([process + parameter, process, parameter], axis=-1))
    tables = np.concatenate([amounts, errors], axis=-1)
    whole = ~np.isnan(latest).any(axis=1)
    steps = np.array([model.triangle.timeline.steps for model in models])
    stale = stop_early(ages, steps[:, None], cumulative.shape[-1]).any(axis=1)
    sound = ~refused & ~stale & np.isfinite(tables).all(axis=(1, 2))
    unknown = ((projected[..., :-1] != 0) & no_error[:, None]).any(axis=-1)
    tables[np.c_[unknown, unknown.any(axis=1)], 3:] = np.nan
    return tables, sound, refused & whole
