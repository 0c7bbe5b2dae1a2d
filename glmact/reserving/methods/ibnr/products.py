"""The third and fourth order parameters of the unrestricted model: Norberg (1986), 8.1.C.

Given an origin's risk conditions, B_h[d] is the h-th cumulant of period d's amount for a unit of
exposure. A key such as ``"112"`` names the array of the expected products B_1[d] B_1[e] B_2[f].
"""

from functools import cache
from itertools import combinations_with_replacement, permutations

import numpy as np

from glmact.core.types import FloatArray
from glmact.reserving.methods.ibnr.prediction import inverse, origin_covariance
from glmact.reserving.methods.ibnr.structure import IBNRParameters

KEYS = ("111", "12", "3", "1111", "112", "13")
#: The largest array has the fourth power of this many entries.
MAX_WIDTH = 24


def estimate(amounts: FloatArray, exposure: FloatArray) -> dict[str, FloatArray]:
    """Regress products of amounts on powers of the exposure, (8.5) to (8.12), as in 8.3.C.

    An entry is NaN if the exposures do not identify it, or if no prediction needs it.
    """
    width = amounts.shape[1]
    unit = exposure.mean()
    found = {key: np.full((width,) * len(key), np.nan) for key in KEYS}
    filled = np.nan_to_num(amounts)

    @cache
    def loadings(last: int, order: int, terms: int) -> FloatArray:
        powers = order - np.arange(terms)
        design = (exposure / unit * ~np.isnan(amounts[:, last]))[:, None] ** powers
        if terms == 1:  # a ratio of sums, as (8.43)
            return np.asarray((design.T > 0) / design.sum() / unit**order)
        if np.linalg.matrix_rank(design, 1e-8 * np.linalg.norm(design)) < terms:
            return np.full(design.T.shape, np.nan)
        return np.asarray(np.linalg.pinv(design) / unit ** powers[:, None])

    third = combinations_with_replacement(range(width), 3)
    fourth = (
        (first, *rest)
        for first in range(width)
        for rest in combinations_with_replacement(range(first + 1, width), 3)
    )
    for devs in (*third, *fourth):
        repeated = max(devs, key=devs.count)
        times = devs.count(repeated)
        others = [dev for dev in devs if dev != repeated]
        slopes = loadings(devs[-1], len(devs), times) @ filled[:, devs].prod(axis=1)
        found["1" * len(devs)][tuple(zip(*permutations(devs), strict=True))] = slopes[0]
        if times > 1:  # a cube holds three copies of B_1 B_2
            for firsts in permutations([*others, *[repeated] * (times - 2)]):
                found["1" * len(firsts) + "2"][(*firsts, repeated)] = slopes[1] / (2 * times - 3)
        if times > 2:
            found["1" * len(others) + "3"][(*others, repeated)] = slopes[2]
    return found


def predictive_moments(
    data: FloatArray, exposure: FloatArray, structure: IBNRParameters
) -> tuple[float, float]:
    """Return the sums of (8.34) and (8.41) over the origins; NaN where a parameter is lacking."""
    width = data.shape[1]
    variance = 0.0
    skew = 0.0
    given = structure.products or {}
    for row, volume in zip(data, exposure, strict=True):
        age = int(np.sum(~np.isnan(row)))
        if age == width or not volume:
            continue
        mean = volume * structure.mean
        covariance = origin_covariance(volume, structure)

        def summed(key: str, *, crossed: bool = False, age: int = age) -> FloatArray:
            """Sum over future periods; if ``crossed``, the first index is each past period."""
            if key not in given:
                return np.full(age if crossed else (), np.nan)
            periods = [slice(age, None)] * len(key)
            if crossed:
                periods[0] = slice(age)
            part = given[key][tuple(periods)]
            return np.asarray(part.sum(axis=tuple(range(crossed, len(key)))))

        # The credibility predictor of anything is its mean, plus its covariances times `score`.
        score = inverse(covariance[:age, :age]) @ (row[:age] - mean[:age])
        due = mean[age:].sum()
        first = due + covariance[age:, :age].sum(axis=0) @ score
        square = due**2 + covariance[age:, age:].sum()
        cube = volume**3 * summed("111") + 3 * volume**2 * summed("12") + volume * summed("3")
        with_square = volume**3 * summed("111", crossed=True)
        with_square += volume**2 * summed("12", crossed=True)
        with_cube = volume**4 * summed("1111", crossed=True)
        with_cube += 3 * volume**3 * summed("112", crossed=True)
        with_cube += volume**2 * summed("13", crossed=True)
        second = square + (with_square - square * mean[:age]) @ score
        third = cube + (with_cube - cube * mean[:age]) @ score
        variance += float(second - first**2)
        skew += float(third - 3 * second * first + 2 * first**3)
    return variance, skew
