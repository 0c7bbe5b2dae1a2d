"""Exposures given deaths (Renshaw, Haberman and Hatzopoulos, 1997)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray


class DualGamma(families.Gamma):  # type: ignore[misc]
    """The gamma law of central exposure given deaths, the dual of Poisson deaths given exposure.

    The response is exposure per death, its mean is the force of vitality ``1 / mu``, the variance
    weights are the deaths and the scale is 1. `observations` makes the first and third. In
    ``sm.GLM``, fit with ``scale=1.0``; its ``df_resid`` counts rows of weight zero.

    Parameters
    ----------
    link : Link, optional
        Log by default. ``Power(-g)`` here is the dual of ``Power(g)`` for Poisson rates.

    Examples
    --------
    >>> import glmact as ga
    >>> ga.families.DualGamma.observations(deaths=[0, 4], exposure=[50.0, 100.0])
    (array([ 1., 25.]), array([0., 4.]))
    """

    links = safe_links = (links.Log, links.Power)

    def __init__(self, link: Any = None) -> None:
        super().__init__(link or families.links.Log())

    @staticmethod
    def observations(deaths: ArrayLike, exposure: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Return the response and weights; a cell without deaths has weight 0 and response 1.

        Parameters
        ----------
        deaths, exposure : array

        Returns
        -------
        response, weights : ndarray
        """
        weights = np.array(deaths, dtype=float)
        years = np.asarray(exposure, dtype=float)
        if weights.shape != years.shape:
            raise GlmactError("deaths and exposure must have one value each for every cell.")
        valid = np.isfinite(weights + years) & (weights >= 0) & (years >= 0)
        if (bad := ~valid | ((weights > 0) & (years == 0))).any():
            raise GlmactError(
                "There is a negative or missing value, or a death without exposure, at "
                f"{named('position', np.flatnonzero(bad))}. Correct or remove it."
            )
        return np.divide(years, weights, out=np.ones_like(years), where=weights > 0), weights

    def loglike_obs(
        self, endog: FloatArray, mu: FloatArray, var_weights: Any = 1.0, scale: float = 1.0
    ) -> FloatArray:
        """Return each cell's log density, which is zero for a cell that is weighted out."""
        counted = np.asarray(var_weights) > 0
        density = super().loglike_obs(endog, mu, np.where(counted, var_weights, 1.0), scale)
        return np.where(counted, density, 0.0)
