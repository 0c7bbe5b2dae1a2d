"""What a fitted frequency or cost model says about each policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact import families
from glmact.core.data import as_frame, column, numbers
from glmact.core.errors import GlmactError
from glmact.core.expression import unboxed
from glmact.core.results import Result
from glmact.core.types import Column, Data, FloatArray
from glmact.credibility import BonusMalusResults
from glmact.regression.glm_results import GLMResults
from glmact.regression.hierarchical.results import HGLMResults


@dataclass(frozen=True, eq=False)
class Frequency:
    """Policies with their a priori claims, and the variance of their risk levels."""

    rows: pd.DataFrame
    expected: pd.Series
    variance: float | FloatArray
    groups: Any = None
    #: For each row, its group's past claims and the number that was expected a priori.
    history: tuple[FloatArray, FloatArray] | None = None


def _is_poisson(family: Any) -> bool:
    return isinstance(family, families.Poisson) or getattr(family, "var_power", None) == 1


def _rows(fit: Any, data: Data | None) -> pd.DataFrame:
    return fit.model.frame.all_rows()[0] if data is None else as_frame(data)


def _from_glm(fit: Any, data: Data | None, exposure: Column | None, experience: bool) -> Frequency:
    expected = fit.predict(data, exposure=exposure)
    mixed = hasattr(fit.family, "alpha")
    if mixed and fit.scale == 1:
        variance = fit.family.alpha
    elif _is_poisson(fit.family) and fit.scale >= 1:
        # The negative binomial law whose variance is the scale times its mean.
        variance = (fit.scale - 1) / np.where(expected > 0, expected, np.inf)
    else:
        raise GlmactError(
            f"A {type(fit.family).__name__} fit with scale {fit.scale:.4g} is not a Poisson-gamma "
            "model of claim counts. Fit the Poisson or negative binomial family, with scale 1."
        )
    history = None
    if experience:
        if not mixed or data is not None:
            raise GlmactError(
                "A GLM can use experience only with the negative binomial family, and for its own "
                "rows. Use an HGLM or BonusMalus, or pass the history to given()."
            )
        frame = fit.model.frame
        history = np.zeros(len(expected)), np.zeros(len(expected))
        history[0][frame.active] = fit.model.endog
        history[1][frame.active] = fit.predict().to_numpy()[frame.active]
    return Frequency(_rows(fit, data), expected, variance, None, history)


def _from_hglm(fit: Any, data: Data | None, exposure: Column | None, experience: bool) -> Frequency:
    designs = fit.model.frame.random
    simple = len(designs) == 1 and list(designs[0].design.names) == ["Intercept"]
    if not (simple and fit.effects == "gamma" and _is_poisson(fit.family) and fit.scale == 1):
        raise GlmactError(
            "The portfolio needs a Poisson HGLM of scale 1 with one gamma random intercept, such "
            "as 'claims ~ age + (1 | policy)' with effects='conjugate'."
        )
    design = designs[0]
    rows = _rows(fit, data)
    expected = fit.predict(data, exposure=exposure, random=False)
    labels = [group.evaluate(rows) for group in design.groups]
    keys = [np.asarray(unboxed(one), object) for one in labels]
    groups = pd.MultiIndex.from_arrays(keys).factorize()[0]
    history = None
    if experience:
        # The extra last element serves the unseen groups, whose code is -1.
        codes = design.encode(rows)[0]
        size = len(design.levels) + 1
        claims, due = (
            np.bincount(design.codes, v, size) for v in (fit.model.endog, fit.prior_means)
        )
        history = claims[codes], due[codes]
    return Frequency(rows, expected, float(fit.variance_components.iloc[0]), groups, history)


def _from_bonus_malus(
    fit: BonusMalusResults, data: Data | None, exposure: Column | None, experience: bool
) -> Frequency:
    if fit.rule.covariance is not None:
        raise GlmactError(
            "A correlated BonusMalus has lognormal risk levels, not gamma ones. Fit it with "
            "correlated=False."
        )
    # Not predict(), which also needs the cost model's factors: those may be a claim's own.
    rows, fitted = fit.rows(data)
    linear = fit.linear_predictor("frequency", rows, fitted if exposure is None else exposure)
    expected = pd.Series(np.exp(linear), rows.index)
    labels = column(rows, fit.model.policy, "policy").to_numpy()
    past = fit.policies.reindex(labels).fillna(0.0)
    history = past["claims"].to_numpy(), past["expected"].to_numpy()
    variance = fit.rule.frequency_variance
    return Frequency(rows, expected, variance, labels, history if experience else None)


def read_frequency(
    fit: Any, data: Data | None, exposure: Column | None, experience: bool | None
) -> Frequency:
    """Read a fitted GLM, HGLM or BonusMalus."""
    if isinstance(fit, BonusMalusResults):
        return _from_bonus_malus(fit, data, exposure, experience is None or experience)
    if not isinstance(fit, GLMResults):
        raise GlmactError(
            "fit must be the result of fit() on a GLM, HGLM or BonusMalus, not "
            f"{type(fit).__name__}."
        )
    if np.any(fit.model.weights != 1) or fit.model.volumes is not None:
        raise GlmactError(
            "The fit has weights, so it predicts rates and not numbers of claims. Fit the claim "
            "count itself, with exposure= in place of weights=."
        )
    if np.any(np.asarray(fit.model.endog) % 1):
        raise GlmactError(
            "The fit's response is not a whole number, so it is a rate or an amount. Fit the "
            "claim count itself, with exposure=."
        )
    if isinstance(fit, HGLMResults):
        return _from_hglm(fit, data, exposure, experience is None or experience)
    return _from_glm(fit, data, exposure, bool(experience))


def read_cost(fit: Any, rows: pd.DataFrame) -> tuple[FloatArray, Any]:
    """Return each row's mean claim, and the law of a claim over its mean if a fit gives it."""
    from scipy import stats

    if not isinstance(fit, Result):
        return numbers(rows, fit, "cost"), None
    if type(fit) is not GLMResults or not isinstance(fit.family, families.Gamma):
        raise GlmactError(
            "cost must be a fitted gamma GLM of the cost of a claim. For another model, pass its "
            "means as cost, and its law to total()."
        )
    if "exposure" in fit.model.frame.sources:
        raise GlmactError(
            "The cost model has an exposure, so it predicts a total and not one claim. Fit each "
            "claim's cost, or the average cost with the number of claims as weights=."
        )
    return fit.predict(rows).to_numpy(), stats.gamma(1 / fit.scale, scale=fit.scale)
