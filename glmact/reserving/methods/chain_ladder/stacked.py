"""The chain ladder on a stack of triangles of one shape."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.diagnostics import stop_early
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.methods.chain_ladder.selection import AVERAGES
from glmact.reserving.triangle import Triangle

SIGMA_RULES = {"mack": mack.extrapolate_mack, "loglinear": mack.extrapolate_loglinear}


def key(kind: type, triangle: Triangle, *options: str) -> Hashable | None:
    """Return what estimators must share to be fitted together; None if this one cannot be."""
    timeline = triangle.timeline
    shape = triangle.cumulative_values.shape
    if shape[1] < 2 or timeline.latest_fraction < 1 or timeline.interpolated:
        return None
    return kind, shape, *options


def fit(
    triangles: Sequence[Triangle],
    alpha: mack.Alpha,
    last_sigma: str,
    selections: tuple[BoolArray, FloatArray, FloatArray] | None = None,
) -> tuple[FloatArray, BoolArray, BoolArray]:
    """Return each triangle's reserves table, by origin and then in total, and two marks.

    ``selections`` holds the links used, the selected factors and the selected sigmas.
    The first marks the tables that are sound, and the second the triangles that the chain ladder
    is sure to refuse. Any other triangle has gaps, and is left to its own ``fit``.
    """
    cumulative = np.array([triangle.cumulative_values for triangle in triangles])
    ages = np.array([triangle.ages for triangle in triangles])
    latest = np.take_along_axis(cumulative, ages[..., None] - 1, axis=-1)[..., 0]
    used = mack.usable_links(cumulative) if selections is None else selections[0]
    with np.errstate(all="ignore"):
        links = mack.estimate_links(cumulative, used, alpha)
        factors = links.factors
        sigma2 = links.sigma2
        if selections is not None:
            factors = np.where(np.isnan(selections[1]), factors, selections[1])
            sigma2 = np.where(np.isnan(selections[2]), sigma2, selections[2] ** 2)
        sigma2 = SIGMA_RULES[last_sigma](sigma2)
        # A step needs estimates if the youngest origin with claims has still to take it.
        youngest = np.where(latest != 0, ages, cumulative.shape[-1]).min(axis=1, keepdims=True)
        needed = np.arange(1, cumulative.shape[-1]) >= youngest
        unreached = mack.unreached_steps(cumulative) & np.isnan(factors)
        refused = (needed & ~unreached & np.isnan(factors)).any(axis=1)
        refused |= ~(np.abs(cumulative) > 0).any(axis=(1, 2)) & np.isnan(factors).all(axis=1)
        no_error = needed & ~unreached & np.isnan(sigma2)
        sigma2 = np.where(unreached, 0.0, sigma2)
        factors = np.nan_to_num(factors, nan=1.0)
        sigma2 = np.nan_to_num(sigma2)
        projected = mack.project(latest, ages, factors)
        process, parameter = mack.prediction_variances(
            projected, factors, sigma2, sigma2 * links.variance_ratio, alpha
        )
        amounts = np.stack([latest, projected[..., -1] - latest, projected[..., -1]], axis=-1)
        amounts = np.concatenate([amounts, amounts.sum(axis=1, keepdims=True)], axis=1)
        errors = np.sqrt(np.stack([process + parameter, process, parameter], axis=-1))
    tables = np.concatenate([amounts, errors], axis=-1)
    whole = ~np.isnan(latest).any(axis=1)
    steps = np.array([triangle.timeline.steps for triangle in triangles])
    stale = stop_early(ages, steps[:, None], cumulative.shape[-1]).any(axis=1)
    sound = ~refused & ~stale & np.isfinite(tables).all(axis=(1, 2))
    unknown = ((projected[..., :-1] != 0) & no_error[:, None]).any(axis=-1)
    tables[np.c_[unknown, unknown.any(axis=1)], 3:] = np.nan
    return tables, sound, refused & whole


@dataclass(eq=False, slots=True)
class PlainLadder:
    """A chain ladder without selections. Building a real one costs more than its stacked fit."""

    ladder: Callable[..., Any]
    triangle: Triangle
    average: str = "volume"
    last_sigma: str = "mack"

    def fit(self) -> Any:
        return self.ladder(self.triangle, average=self.average, last_sigma=self.last_sigma).fit()

    def stack_key(self) -> Hashable | None:
        return key(PlainLadder, self.triangle, self.average, self.last_sigma)

    @staticmethod
    def fit_stack(models: Sequence["PlainLadder"]) -> tuple[FloatArray, BoolArray, BoolArray]:
        triangles = [model.triangle for model in models]
        return fit(triangles, AVERAGES[models[0].average], models[0].last_sigma)
