"""The heterogeneity between policies, by moments or by maximum likelihood."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime

from glmact.core.errors import ConvergenceError, GlmactError
from glmact.core.types import FloatArray
from glmact.credibility.bonus_malus import likelihood, moments
from glmact.credibility.bonus_malus.likelihood import Likelihood, Maximum, Part
from glmact.credibility.bonus_malus.moments import Score
from glmact.credibility.bonus_malus.rule import BonusMalusRule
from glmact.regression.covariance import sandwich_root


@dataclass(frozen=True, eq=False)
class Estimate:
    """The heterogeneity with any standard errors, and each formula's change from a priori."""

    values: dict[str, float]
    errors: dict[str, float]
    shifts: list[FloatArray]
    covariance: FloatArray
    llf: float = np.nan

    @property
    def rule(self) -> BonusMalusRule:
        names = {item.name for item in fields(BonusMalusRule)}
        return BonusMalusRule(**{k: float(v) for k, v in self.values.items() if k in names})

    def joined(self, other: "Estimate") -> "Estimate":
        """Return the estimate of two independent models together."""
        return Estimate(
            self.values | other.values,
            self.errors | other.errors,
            self.shifts + other.shifts,
            linalg.block_diag(self.covariance, other.covariance),
            self.llf + other.llf,
        )


def estimate(parts: list[Part], scores: list[Score], model: str, method: str) -> Estimate:
    """Estimate the frequency, and any costs by ``model``: gamma, lognormal or correlated."""
    first = _frequency(parts[0], scores[0], method)
    if len(parts) == 1:
        return first
    if model == "correlated" and (variance := first.values["frequency_variance"]) > 0:
        if method == "moments":
            return _correlated_moments(parts, scores)
        return _correlated(parts, variance, scores[1])
    return first.joined((_gamma if model == "gamma" else _lognormal)(parts[1], scores[1], method))


def _a_priori(values: dict[str, float], *parts: Part) -> Estimate:
    """Keep the a priori coefficients, with errors that allow for dependence within a policy."""
    roots = [p.fit.transform @ sandwich_root(p.fit, "cluster", p.policy) for p in parts]
    covariance = linalg.block_diag(*(root @ root.T for root in roots))
    return Estimate(values, {}, [np.zeros(len(root)) for root in roots], covariance)


def _homogeneous(values: dict[str, float], part: Part, scale: float, llf: float) -> Estimate:
    """The maximum of the likelihood when the policies do not differ."""
    root = part.fit.transform @ part.fit.inner_root()
    return Estimate(values, {}, [np.zeros(len(root))], scale * root @ root.T, llf)


def _named(found: Maximum, name: Callable[[FloatArray], dict[str, float]]) -> Estimate:
    """Put a maximum on the user's scale, with errors by the delta method."""
    values = name(found.rest)
    slopes = approx_fprime(found.rest, lambda rest: np.array([*name(rest).values()]), centered=True)
    slopes = np.reshape(slopes, (len(values), -1))
    variances = np.diag(slopes @ found.rest_covariance @ slopes.T)
    errors = {key: float(np.sqrt(v)) for key, v in zip(values, variances, strict=True) if v > 0}
    return Estimate(values, errors, found.shifts, found.covariance, found.llf)


def _best(
    loglike: Likelihood,
    part: Part,
    starts: list[list[float]],
    name: Callable[[FloatArray], dict[str, float]],
    homogeneous: Estimate,
    score: Score,
) -> Estimate:
    """Return the highest maximum, which may be the one without heterogeneity.

    The existence condition is sufficient, not necessary: one large policy that lies on the tariff
    can make the likelihood fall from zero before it rises. So the search is made in any case.
    """
    found = []
    for start in starts:
        with suppress(ConvergenceError):
            found.append(likelihood.maximise(loglike, [part], start))
    if not found and score.exists:
        raise ConvergenceError(likelihood.NO_MAXIMUM)
    best = max(found, key=lambda maximum: maximum.llf, default=None)
    return homogeneous if best is None or best.llf < homogeneous.llf + 1e-5 else _named(best, name)


def _starts(moment: float, low: float, high: float) -> list[float]:
    """Return a variance well away from zero, and also the moment estimate if that is near it."""
    return [float(np.clip(moment, low, high)), *[moment] * (0 < moment < low / 2)]


def _frequency(periods: Part, score: Score, method: str) -> Estimate:
    if method == "moments":
        return _a_priori({"frequency_variance": max(score.variance, 0.0)}, periods)
    fit = periods.fit
    llf = fit.family.loglike(fit.response, fit.solution.mean)
    return _best(
        likelihood.poisson_gamma(periods),
        periods,
        [[np.log(variance)] for variance in _starts(score.variance, 0.25, 4)],
        lambda rest: {"frequency_variance": np.exp(rest[0])},
        _homogeneous({"frequency_variance": 0.0}, periods, 1.0, llf),
        score,
    )


def _check_noise(noise: float) -> float:
    if noise <= 0:
        raise GlmactError(
            "The moments leave no variance to the individual claim, as happens when a few policies "
            "hold most pairs of claims. Use method='ml'."
        )
    return noise


def _gamma(costs: Part, score: Score, method: str) -> Estimate:
    def values(shape: float, delta: float) -> dict[str, float]:
        return {"eta": (delta - 1) / shape, "shape": shape, "delta": delta}

    fit = costs.fit
    shape = len(costs.policy) / score.expected
    if method == "moments" and score.variance > 0:
        noise = _check_noise((1 + score.noise) / (1 + score.variance) - 1)
        return _a_priori(values(1 / noise, 2 + 1 / score.variance), costs)
    if method == "moments":
        return _a_priori(values(shape, np.inf), costs)
    llf = fit.family.loglike(fit.response, fit.solution.mean, scale=1 / shape)
    found = _best(
        likelihood.gamma_costs(costs),
        costs,
        [[np.log(shape), np.log1p(1 / variance)] for variance in _starts(score.variance, 0.2, 1)],
        lambda rest: values(np.exp(rest[0]), 1 + np.exp(rest[1])),
        _homogeneous(values(shape, np.inf), costs, 1 / shape, llf),
        score,
    )
    if found.values["delta"] < 1.02:
        raise GlmactError(
            "Under gamma costs, policies differ so much that the mean cost is infinite "
            "(delta is 1 or less). Use cost_family='lognormal'."
        )
    return found


def _lognormal(costs: Part, score: Score, method: str) -> Estimate:
    def values(between: float, noise: float) -> dict[str, float]:
        return {"cost_variance": between, "log_cost_variance": noise}

    between = max(score.variance, 0.0)
    noise = score.noise
    if method == "moments":
        return _a_priori(values(between, _check_noise(noise - between)), costs)
    loglike = likelihood.lognormal_costs(costs)
    llf = loglike([costs.fit.solution.linear], np.array([0.0, np.log(noise)]))[0]
    return _best(
        loglike,
        costs,
        [[np.sqrt(v), np.log(noise - v)] for v in _starts(between, noise / 8, noise / 2)],
        lambda rest: values(rest[0] ** 2, np.exp(rest[1])),
        _homogeneous(values(0.0, noise), costs, noise, llf),
        score,
    )


def _joint(frequency: float, covariance: float, cost: float, noise: float) -> dict[str, float]:
    found = {"frequency_variance": frequency, "cost_variance": cost, "log_cost_variance": noise}
    found["covariance"] = covariance
    reach = np.sqrt(frequency * cost)
    return found | ({"correlation": covariance / reach} if reach > 0 else {})


def _correlated_moments(parts: list[Part], scores: list[Score]) -> Estimate:
    frequency, covariance, cost = moments.correlated_moments(parts[0], parts[1], *scores)
    cost = max(cost, 0.0)
    reach = np.sqrt(frequency * cost)
    covariance = float(np.clip(covariance, -reach, reach))
    noise = _check_noise(scores[1].noise - cost)
    found = _a_priori(_joint(frequency, covariance, cost, noise), *parts)
    found.shifts[1][0] -= covariance  # equation (7): claims come more from frequent claimers
    return found


def _correlated(parts: list[Part], frequency: float, score: Score) -> Estimate:
    """``frequency`` is the variance of a gamma effect, from which the search starts."""
    cost = float(np.clip(score.variance, score.noise / 8, score.noise / 2))
    start = [np.sqrt(np.log1p(frequency)), 0.0, np.sqrt(cost), np.log(score.noise - cost)]
    found = _named(
        likelihood.maximise(likelihood.correlated(*parts), parts, start),
        lambda x: _joint(x[0] ** 2, x[0] * x[1], x[1] ** 2 + x[2] ** 2, np.exp(x[3])),
    )
    if abs(found.values["correlation"]) > 0.999:  # the delta method fails on a boundary
        found.errors.pop("correlation", None)
    return found
