"""Maximum-likelihood estimates of the Tweedie power and the negative binomial dispersion."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.genmod import families

from glmact.core.errors import ConvergenceError, GlmactError
from glmact.families.density import are_rates
from glmact.families.traits import has_unit_scale
from glmact.regression.fitting import Fit

_POWERS = (1.01, 1.99)
_LOG_ALPHAS = (np.log(1e-7), np.log(1e5))
_DROP = stats.chi2.ppf(0.95, 1) / 2


def estimate_family(
    fit: Fit, name: str, loglike: Callable[[families.Family], float], accuracy: float = 1e-6
) -> tuple[families.Family, pd.Series]:
    """Return the family at its best ``"power"`` or ``"alpha"``, with a 95% profile interval.

    ``loglike`` maximises the likelihood over everything else, and ``fit`` is any fit of the rows.
    """
    needed = families.Tweedie if name == "power" else families.NegativeBinomial
    if not isinstance(fit.family, needed):
        raise GlmactError(f"estimate={name!r} needs family=ga.families.{needed.__name__}(...).")
    if fit.df_resid <= 0:
        raise GlmactError(f"Estimating {name} needs more rows than coefficients.")
    if name == "alpha" and are_rates(fit.response, fit.weights / fit.repeats):
        raise GlmactError("alpha is estimated from counts. Fit the counts, or use the log link.")
    link = fit.family.link

    def family_at(point: float) -> families.Family:
        if name == "power":
            return families.Tweedie(link, var_power=point, check_link=False)
        return families.NegativeBinomial(link, alpha=np.exp(point), check_link=False)

    @cache
    def profile(point: float) -> float:
        return loglike(family_at(point))

    bounds = _POWERS if name == "power" else _LOG_ALPHAS
    best = _maximise(profile, bounds, accuracy)

    def shortfall(point: float) -> float:
        """Return the root of the likelihood's fall, which is nearly linear, less its limit."""
        return float(np.sqrt(max(profile(best) - profile(point), 0)) - np.sqrt(_DROP))

    def limit(end: float) -> float:
        inside = best
        step = (bounds[1] - bounds[0]) / 200
        while inside != end:
            outside = float(np.clip(end, best - step, best + step))
            if shortfall(outside) > 0:
                return float(optimize.brentq(shortfall, inside, outside, xtol=1e-4))
            inside = outside
            step = 3 * step
        if profile(end) >= profile(best) - 1e-6:
            raise GlmactError(_no_maximum(name, low=end == bounds[0]))
        # The interval runs to the end of the parameter's range.
        return float(np.round(end)) if name == "power" else float(np.sign(end) * np.inf)

    values = np.array([best, limit(bounds[0]), limit(bounds[1])])
    values = values if name == "power" else np.exp(values)
    return family_at(best), pd.Series(values, ["estimate", "lower", "upper"], name=name)


def _maximise(
    function: Callable[[float], float], bounds: tuple[float, float], accuracy: float
) -> float:
    found = optimize.minimize_scalar(
        lambda at: -function(at), bounds=bounds, method="bounded", options={"xatol": accuracy}
    )
    if not (found.success and np.isfinite(found.fun)):
        raise ConvergenceError("The profile likelihood has no maximum that could be found.")
    return float(found.x)


class GLMProfile:
    """A GLM's log-likelihood in other families, at the best coefficients and scale."""

    def __init__(self, fit: Fit) -> None:
        self.fits = [fit]

    def nearest(self, family: families.Family) -> Fit:
        """Return the fit so far whose family is closest, from which to start another."""
        return min(self.fits, key=lambda fit: abs(_parameter(fit.family) - _parameter(family)))

    def __call__(self, family: families.Family) -> float:
        # Coefficients within 1e-4 standard errors put the likelihood within 1e-8 of its maximum.
        refitted = self.nearest(family).in_family(family, tolerance=1e-4)
        self.fits = [*self.fits[-3:], refitted]
        if has_unit_scale(family):
            return refitted.loglike(1.0)
        if refitted.solution.deviance <= 0:
            raise GlmactError("The power cannot be estimated: the model fits the data exactly.")
        return refitted.loglike(None)


def _parameter(family: families.Family) -> float:
    is_tweedie = isinstance(family, families.Tweedie)
    return float(family.var_power if is_tweedie else np.log(family.alpha))


def _no_maximum(name: str, *, low: bool) -> str:
    if name == "power":
        end, other = ("1", "OverdispersedPoisson()") if low else ("2", "Gamma(links.Log())")
        return (
            f"The likelihood keeps rising as the power nears {end}. Use {other}, or fix the power."
        )
    if low:
        return "alpha is estimated at zero: the counts are not over-dispersed. Use Poisson()."
    return "alpha grows without limit: the response is too dispersed to be a count."
