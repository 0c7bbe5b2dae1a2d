"""Families given by a variance function alone (Wedderburn, 1974)."""

from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from glmact.core.adapter import unit_deviances
from glmact.core.checks import check_number
from glmact.core.types import FloatArray


class QuasiFamily(families.Family):  # type: ignore[misc]
    """A family with an estimated scale and no likelihood."""

    links = safe_links = (links.Link,)

    def loglike_obs(
        self, endog: FloatArray, mu: FloatArray, var_weights: Any = 1.0, scale: float = 1.0
    ) -> FloatArray:
        """Return NaN, which ``sm.GLM`` shows where R shows NA."""
        return np.full(np.shape(endog), np.nan)


class QuasiLikelihood(QuasiFamily):
    """Variance ``scale * mean ** var_power``, for any power; the link is log by default.

    The score equations need positive means but not positive responses. Where the deviance has no
    saturated model to start from (a negative response, or a zero with a power of 2 or more),
    the family returns minus twice the quasi-likelihood instead: differences between fits keep
    their meaning, and the level has none.

    Parameters
    ----------
    var_power : float
        0 is normal, 1 Poisson, 2 gamma and 3 inverse Gaussian.
    link : Link, optional
    """

    def __init__(self, var_power: float = 1.0, link: links.Link | None = None) -> None:
        self.var_power = check_number("var_power", var_power)
        self.valid = [-np.inf if var_power == 0 else 0.0, np.inf]
        super().__init__(link or links.Log(), varfuncs.Power(self.var_power))

    def starting_mu(self, y: FloatArray) -> FloatArray:
        return np.asarray((np.maximum(y, 0) + np.abs(y).mean()) / 2)

    def has_deviance(self, endog: FloatArray) -> Any:
        """Mark the responses for which the deviance is defined."""
        return (endog > 0) | ((endog == 0) & (self.var_power < 2)) | (self.var_power == 0)

    def _resid_dev(self, endog: FloatArray, mu: FloatArray) -> FloatArray:
        power = self.var_power
        if power == 0:
            return np.square(endog - mu)
        # Twice the integral of (y - t) / t^p from the mean to |y|, written with the Box-Cox
        # transform so that it is accurate at and beside powers 1 and 2.
        anchor = np.where(endog == 0, 1.0, np.abs(endog))
        ratio = mu / anchor
        half = special.boxcox(ratio, 2 - power) - np.sign(endog) * special.boxcox(ratio, 1 - power)
        half = anchor ** (2 - power) * half
        if power < 2:
            half = np.where(endog == 0, mu ** (2 - power) / (2 - power), half)
        return np.asarray(2 * half)

    def resid_anscombe(
        self, endog: FloatArray, mu: FloatArray, var_weights: Any = 1.0, scale: float = 1.0
    ) -> FloatArray:
        tweedie = families.Tweedie(var_power=self.var_power)
        return np.asarray(tweedie.resid_anscombe(endog, mu, var_weights, scale))


class OverdispersedPoisson(QuasiLikelihood):
    """Variance ``scale * mean`` with an estimated scale; responses may be negative.

    Parameters
    ----------
    link : Link, optional
        By default, the log.
    """

    def __init__(self, link: links.Link | None = None) -> None:
        super().__init__(1.0, link)


class QuasiBinomial(QuasiFamily):
    """Proportions with variance ``scale * mean * (1 - mean) / weight``.

    Parameters
    ----------
    link : Link, optional
        By default, the logit.
    """

    def __init__(self, link: links.Link | None = None) -> None:
        self.valid = [0.0, 1.0]
        self._binomial = families.Binomial()
        super().__init__(link or links.Logit(), self._binomial.variance)

    def starting_mu(self, y: FloatArray) -> FloatArray:
        return (y + 0.5) / 2

    def _resid_dev(self, endog: FloatArray, mu: FloatArray) -> FloatArray:
        return np.asarray(unit_deviances(self._binomial, endog, mu))

    def resid_anscombe(
        self, endog: FloatArray, mu: FloatArray, var_weights: Any = 1.0, scale: float = 1.0
    ) -> FloatArray:
        return np.asarray(self._binomial.resid_anscombe(endog, mu, var_weights, scale))
