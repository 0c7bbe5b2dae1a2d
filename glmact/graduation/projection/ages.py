"""From a surface's rows, which may be bands and stop early, to every exact age of a life table."""

import numpy as np

from glmact.core.types import BoolArray, FloatArray

#: Where a projected life table closes.
LAST_AGE = 120
#: The years of age from which the slope of log mu is taken, to carry it beyond the data.
SLOPE_SPAN = 10
#: Beyond the data, that slope fades evenly to nothing between this age and `LAST_AGE`.
SLOWING_AGE = 90
#: Beyond the data, improvement in a base table fades evenly to nothing at this age.
NO_IMPROVEMENT_AGE = 110


def between(at: FloatArray, ages: FloatArray) -> FloatArray:
    """Return the weights that interpolate between rows, and repeat the first and the last."""
    return np.column_stack([np.interp(ages, at, unit) for unit in np.eye(len(at))])


def rate_weights(at: FloatArray, ages: FloatArray, log_mu: FloatArray) -> FloatArray:
    """Return the weights on the rows' log mu that give it at some exact ages.

    ``log_mu`` is one year's. If it falls over the last ages, it is held level beyond them.
    """
    weights = between(at, ages)
    weights += np.outer(np.minimum(ages - at[0], 0), _slope(at, np.arange(len(at)) < 2))
    slope = _slope(at, at >= min(at[-1] - SLOPE_SPAN, at[-2]))

    def climb(age: FloatArray) -> FloatArray:
        slowing = np.clip(age - SLOWING_AGE, 0, LAST_AGE - SLOWING_AGE)
        return np.asarray(np.minimum(age, LAST_AGE) - slowing**2 / (2 * (LAST_AGE - SLOWING_AGE)))

    if slope @ log_mu > 0:
        weights += np.outer(np.maximum(climb(ages) - climb(at[-1:]), 0), slope)
    return weights


def _slope(at: FloatArray, used: BoolArray) -> FloatArray:
    """Return the weights of the least-squares slope through some rows."""
    centred = np.where(used, at - at[used].mean(), 0.0)
    return np.asarray(centred / (centred @ centred))


def improvement_weights(at: FloatArray, ages: FloatArray) -> FloatArray:
    """Return the weights on the rows' changes in log mu that give the change at some exact ages."""
    fading = np.interp(ages, [at[-1], max(NO_IMPROVEMENT_AGE, at[-1] + 1)], [1.0, 0.0])
    return between(at, ages) * fading[:, None]
