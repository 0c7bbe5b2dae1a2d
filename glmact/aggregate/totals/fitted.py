"""What a fitted frequency or cost model says about each policy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact import families
from glmact.aggregate.totals.lognormal import LognormalLevels
from glmact.core.data import as_frame, column, numbers
from glmact.core.errors import GlmactError
from glmact.core.expression import unboxed
from glmact.core.results import Result
from glmact.core.types import Column, Data, FloatArray
from glmact.credibility import BonusMalusResults
from glmact.credibility.bonus_malus.quadrature import History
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
    #: For each row, its group's risk level before that history, if it is not gamma.
    lognormal: LognormalLevels | None = None
    #: The relative standard error of the total of ``expected``, where it is known.
    level_error: float = 0.0


def _is_poisson(family: Any) -> bool:
    return isinstance(family, families.Poisson) or getattr(family, "var_power", None) == 1


def _rows(fit: Any, data: Data | None) -> pd.DataFrame:
    return fit.model.frame.all_rows()[0] if data is None else as_frame(data)


def _level_error(fit: Any, data: Data | None, exposure: Column | None) -> float:
    """Return the relative standard error of the expected claims, by the delta method."""
    _, matrix, linear = fit.encode_rows(data, exposure, None)
    finite = np.isfinite(linear)
    slopes = np.where(finite, fit.family.link.inverse_deriv(np.where(finite, linear, 0.0)), 0.0)
    gradient = matrix.select(fit.solved.identification.keep).tdot(slopes)
    width = len(gradient)
    variance = gradient @ fit.cov_params().to_numpy()[:width, :width] @ gradient
    return float(np.sqrt(max(variance, 0.0)) / (fit.solved.inverse_link(linear).sum() or 1.0))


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
    error = 0.0 if experience else _level_error(fit, data, exposure)
    return Frequency(_rows(fit, data), expected, variance, None, history, level_error=error)


def _from_hglm(fit: Any, data: Data | None, exposure: Column | None, experience: bool) -> Frequency:
    designs = fit.model.frame.random
    simple = len(designs) == 1 and list(designs[0].design.names) == ["Intercept"]
    is_normal = fit.effects == "normal" and isinstance(fit.family.link, families.links.Log)
    has_levels = simple and (is_normal or fit.effects == "gamma")
    if not (has_levels and _is_poisson(fit.family) and fit.scale == 1):
        raise GlmactError(
            "The portfolio needs a Poisson HGLM of scale 1 with the log link and one normal or "
            "gamma random intercept, such as 'claims ~ age + (1 | policy)'."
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
    variance = float(fit.variance_components.iloc[0])
    error = 0.0 if experience else _level_error(fit, data, exposure)
    if not is_normal:
        return Frequency(rows, expected, variance, groups, history, level_error=error)
    # A normal effect has a median of one on this scale, and a risk level a mean of one.
    mean = np.exp(variance / 2)
    history = None if history is None else (history[0], mean * history[1])
    levels = LognormalLevels(History(*np.zeros((4, len(rows)))), (np.sqrt(variance), 0.0, 0.0, 1.0))
    return Frequency(rows, mean * expected, 0.0, groups, history, levels, error)


def _from_bonus_malus(
    fit: BonusMalusResults, data: Data | None, exposure: Column | None, experience: bool
) -> Frequency:
    # Not predict(), which also needs the cost model's factors: those may be a claim's own.
    rows, fitted = fit.rows(data)
    linear = fit.linear_predictor("frequency", rows, fitted if exposure is None else exposure)
    expected = pd.Series(np.exp(linear), rows.index)
    labels = column(rows, fit.model.policy, "policy").to_numpy()
    past = fit.policies.reindex(labels).fillna(0.0)
    history = past["claims"].to_numpy(), past["expected"].to_numpy()
    used = history if experience else None
    if fit.rule.covariance is None:
        return Frequency(rows, expected, fit.rule.frequency_variance, labels, used)
    # Where the effects are correlated, past costs say something of the frequency too.
    nothing = np.zeros(len(rows))
    costs = past[["costs", "cost_residual"]].to_numpy().T if experience else (nothing, nothing)
    levels = LognormalLevels(History(nothing, nothing, *costs), fit.rule.factors())
    return Frequency(rows, expected, 0.0, labels, used, levels)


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


def _bonus_malus_cost(fit: BonusMalusResults, frequency: Frequency) -> tuple[FloatArray, Any]:
    """Return mean claims that keep each pure premium, and a lognormal law about them."""
    rule = fit.rule
    if rule.cost_variance is None or rule.log_cost_variance is None:
        raise GlmactError(
            "A BonusMalus gives the severity only if its costs are lognormal. Pass the cost column "
            "of its predict(), and give total() a severity."
        )
    experience = frequency.history is not None
    rated = fit.predict(
        frequency.rows, exposure=1.0 if fit.rows()[1] is not None else None, experience=experience
    )
    labels = column(frequency.rows, fit.model.policy, "policy").to_numpy()
    costed = fit.policies["costs"].reindex(labels).fillna(0.0).to_numpy() * experience
    # What is still unknown of a policy's cost level widens the law of its next claim.
    unknown = rule.cost_variance / (1 + costed * rule.cost_variance / rule.log_cost_variance)
    variance = rule.log_cost_variance + np.average(unknown, weights=frequency.expected + 1e-300)
    means = (rated["pure_premium"] / rated["frequency"]).fillna(rated["cost"])
    return means.to_numpy(), stats.lognorm(np.sqrt(variance), scale=np.exp(-variance / 2))


def read_cost(fit: Any, frequency: Frequency) -> tuple[FloatArray, Any]:
    """Return each row's mean claim, and the law of a claim over its mean if a fit gives it."""
    rows = frequency.rows
    if isinstance(fit, BonusMalusResults):
        return _bonus_malus_cost(fit, frequency)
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
