"""How a bad year falls on different ages."""

import numpy as np

from glmact.core.types import FloatArray

#: Epidemics and hard winters strike the old hardest: a shock doubles in this many years of age.
_DOUBLING = 18.0


def severity(ages: FloatArray) -> FloatArray:
    """Return a year's shock to log mu at some ages, as a multiple of that at age 72."""
    return np.asarray(2 ** ((np.clip(ages, 45, 95) - 72) / _DOUBLING))
