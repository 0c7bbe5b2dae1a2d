"""Maximum-likelihood estimates of the Tweedie power and the negative binomial dispersion."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.genmod import families

from glmact.core.errors import ConvergenceError, GlmactError
from glmact.core.solver import Solution, irls
from glmact.regression.fitting import Fit

_POWERS = (1.01, 1.99)
_LOG_ALPHAS = (np.log(1e-7), np.log(1e5))
_DROP = stats.chi2.ppf(0.95, 1) / 2


def estimate_family(fit: Fit, name: str) -> tuple[families.Family, pd.Series]:
    """Return the family at its best ``"power"`` or ``"alpha"``, with a 95% profile interval."""
    needed = families.Tweedie if name == "power" else families.NegativeBinomial
    if not isinstance(fit.family, needed):
        raise GlmactError(f"estimate={name!r} needs family=ga.families.{needed.__name__}(...).")
    if fit.df_resid <= 0:
        raise GlmactError(f"Estimating {name} needs more rows than coefficients.")
    link = fit.family.link

    def family_at(point: float) -> families.Family:
        if name == "power":
            return families.Tweedie(link, var_power=point, check_link=False)
        return families.NegativeBinomial(link, alpha=np.exp(point), check_link=False)

    @cache
    def profile(point: float) -> float:
        family = family_at(point)
        solution = irls(
            fit.matrix,
            fit.response,
            family,
            weights=fit.weights,
            offset=fit.offset,
            start=fit.solution.params,
        )
        if name == "power":
            return _tweedie_loglike(fit, family, solution)
        return float(family.loglike(fit.response, solution.mean, fit.weights))

    bounds = _POWERS if name == "power" else _LOG_ALPHAS
    best = _maximise(profile, bounds)
    end = max(bounds, key=profile)
    if profile(end) >= profile(best) - 1e-6:
        raise GlmactError(_no_maximum(name, low=end == bounds[0]))

    def limit(end: float) -> float:
        floor = profile(best) - _DROP
        if profile(end) > floor:  # the interval runs to the end of the parameter's range
            return float(np.round(end)) if name == "power" else np.sign(end) * np.inf
        return float(optimize.brentq(lambda at: profile(at) - floor, best, end, xtol=1e-4))

    values = np.array([best, limit(bounds[0]), limit(bounds[1])])
    values = values if name == "power" else np.exp(values)
    return family_at(best), pd.Series(values, ["estimate", "lower", "upper"], name=name)


def _maximise(function: Callable[[float], float], bounds: tuple[float, float]) -> float:
    found = optimize.minimize_scalar(
        lambda at: -function(at), bounds=bounds, method="bounded", options={"xatol": 1e-7}
    )
    if not (found.success and np.isfinite(found.fun)):
        raise ConvergenceError("The profile likelihood has no maximum that could be found.")
    return float(found.x)


def _tweedie_loglike(fit: Fit, family: families.Tweedie, solution: Solution) -> float:
    """Return the likelihood at the best scale, which lies near the mean deviance."""

    def loglike(log_scale: float) -> float:
        with np.errstate(all="ignore"):
            value = family.loglike(fit.response, solution.mean, fit.weights, 1.0, np.exp(log_scale))
        return float(value) if np.isfinite(value) else -1e100

    if solution.deviance <= 0:
        raise GlmactError("The power cannot be estimated: the model fits the data exactly.")
    centre = np.log(solution.deviance / np.count_nonzero(fit.response))
    return loglike(_maximise(loglike, (centre - 5, centre + 5)))


def _no_maximum(name: str, *, low: bool) -> str:
    if name == "power":
        end, other = ("1", "OverdispersedPoisson()") if low else ("2", "Gamma(links.Log())")
        return (
            f"The likelihood keeps rising as the power nears {end}. Use {other}, or fix the power."
        )
    if low:
        return "alpha is estimated at zero: the counts are not over-dispersed. Use Poisson()."
    return "alpha grows without limit: the response is too dispersed to be a count."
