"""Predictors by known parameters, and simulation of the models.

Sections and equations are numbered as in Norberg (1986).
"""

import numpy as np
from scipy.linalg import block_diag

from glmact.core.simulation import signed_gamma
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.methods.ibnr.structure import IBNRParameters


def within_variance(structure: IBNRParameters) -> FloatArray:
    """Return each period's variance given the risk; a count's is its mean."""
    return structure.mean if structure.within is None else structure.within


def credibility_level(
    data: FloatArray, exposure: FloatArray, structure: IBNRParameters
) -> tuple[FloatArray, FloatArray]:
    """Return each origin's credibility level (7.2) or (9.12), and its mean squared error."""
    variance = structure.risk_variance
    # A period without noise shows the level exactly; the floor reaches that limit without overflow.
    within = np.maximum(within_variance(structure), 1e-20 * exposure.max() * structure.mean**2)
    weight = structure.mean / np.where(within > 0, within, np.inf)
    gain = 1 + variance * exposure * (~np.isnan(data) @ (structure.mean * weight))
    return (1 + variance * (np.nan_to_num(data) @ weight)) / gain, variance / gain


def inverse(covariance: FloatArray) -> FloatArray:
    """Return a generalised inverse that does not depend on the variables' units."""
    size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    sizes = np.outer(size, size)
    return np.asarray(np.linalg.pinv(covariance / sizes, 1e-12, True) / sizes)


def best_linear(
    observed: FloatArray, design: FloatArray, mean: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Predict a vector from ``observed = design @ vector``: (A.16), with its error covariance."""
    shared = covariance @ design.T
    gain = shared @ inverse(design @ shared)
    return mean + gain @ (observed - design @ mean), covariance - gain @ shared.T


def origin_covariance(volume: float, structure: IBNRParameters) -> FloatArray:
    """Return the covariance of one origin's periods: (8.3) and (8.4)."""
    return volume**2 * structure.between() + volume * np.diag(within_variance(structure))


def unrestricted(
    data: FloatArray, exposure: FloatArray, structure: IBNRParameters
) -> tuple[FloatArray, FloatArray]:
    """Section 8: (8.19) for each origin, with a stack of error covariances."""
    identity = np.eye(data.shape[1])
    seen = ~np.isnan(data)
    found = [
        best_linear(
            row[known],
            identity[known],
            volume * structure.mean,
            origin_covariance(volume, structure),
        )
        for row, known, volume in zip(data, seen, exposure, strict=True)
    ]
    return np.array([mean for mean, _ in found]), np.array([error for _, error in found])


def from_totals(
    totals: FloatArray,
    diagonals: IntArray,
    seen: BoolArray,
    exposure: FloatArray,
    structure: IBNRParameters,
) -> tuple[FloatArray, FloatArray]:
    """Section 11: every cell from the accounting periods' totals, with their joint error.

    A total that is not known is NaN.
    """
    known = np.flatnonzero(~np.isnan(totals))
    design = 1.0 * (np.where(seen, diagonals, -1).ravel() == known[:, None])
    covariance = block_diag(*(origin_covariance(volume, structure) for volume in exposure))
    mean, error = best_linear(
        totals[known], design, np.outer(exposure, structure.mean).ravel(), covariance
    )
    return mean.reshape(seen.shape), error


def matrix_root(covariance: FloatArray) -> FloatArray:
    """Return R with ``R @ R.T`` the nearest positive semi-definite matrix, for each of a stack."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def simulate_square(
    rng: np.random.Generator, exposure: FloatArray, structure: IBNRParameters
) -> FloatArray:
    """Draw every cell, with gamma levels; with an unrestricted covariance, from the normal law."""
    mean = np.outer(exposure, structure.mean)
    variance = np.outer(exposure, within_variance(structure))
    if structure.covariance is not None:
        shared = rng.standard_normal(mean.shape) @ matrix_root(structure.covariance).T
        return rng.normal(mean + exposure[:, None] * shared, np.sqrt(variance))
    ones = np.ones((len(exposure), 1))
    level = signed_gamma(rng, ones, ones * structure.risk_variance)
    if structure.within is None:
        return rng.poisson(mean * level).astype(float)
    return signed_gamma(rng, mean * level, variance * level)
