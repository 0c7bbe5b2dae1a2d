"""Closed-form methods on a stack of triangles of one shape."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from glmact.core.types import FloatArray
from glmact.reserving import mack
from glmact.reserving.chain_ladder import ChainLadder

FIELDS = ("latest", "reserve", "ultimate", "se", "process_se", "parameter_se")


def stack_key(model: Any) -> Hashable | None:
    """Return what estimators must share to be fitted together; None if this one cannot be."""
    if type(model) is not ChainLadder or model.tail is not None:
        return None
    return model.triangle.shape, model.alpha, model.last_sigma


def fit_stack(models: Sequence[ChainLadder]) -> list[FloatArray | None]:
    """Return each model's `FIELDS`, by origin and then in total.

    None marks a triangle with anything to refuse or warn of, which is left to its own ``fit``.
    """
    first = models[0]
    cumulative = np.array([model.triangle.cumulative_values for model in models])
    ages = np.array([model.triangle.ages for model in models])
    chosen = np.array([(model.selected_factors, model.selected_sigma**2) for model in models])
    latest = np.take_along_axis(cumulative, ages[..., None] - 1, axis=-1)[..., 0]
    rule = mack.extrapolate_mack if first.last_sigma == "mack" else mack.extrapolate_loglinear
    with np.errstate(all="ignore"):
        links = mack.estimate_links(cumulative, np.array([m.used for m in models]), first.alpha)
        factors = np.where(np.isnan(chosen[:, 0]), links.factors, chosen[:, 0])
        sigma2 = rule(np.where(np.isnan(chosen[:, 1]), links.sigma2, chosen[:, 1]))
        future = np.arange(1, cumulative.shape[-1]) >= ages[..., None]
        needed = (future & (latest != 0)[..., None]).any(axis=1)
        refused = (needed & np.isnan(factors + sigma2)).any(axis=1)
        factors, sigma2 = np.nan_to_num(factors, nan=1.0), np.nan_to_num(sigma2)
        projected = mack.project(latest, ages, factors)
        process, parameter = mack.prediction_variances(
            projected, factors, sigma2, sigma2 * links.variance_ratio, first.alpha
        )
        amounts = np.stack([latest, projected[..., -1] - latest, projected[..., -1]], axis=-1)
        amounts = np.concatenate([amounts, amounts.sum(axis=1, keepdims=True)], axis=1)
        errors = np.sqrt(np.stack([process + parameter, process, parameter], axis=-1))
    tables = np.concatenate([amounts, errors], axis=-1)
    plain = ~refused & np.isfinite(tables).all(axis=(1, 2))
    return [table if sound else None for table, sound in zip(tables, plain, strict=True)]
