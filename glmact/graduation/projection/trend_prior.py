"""The local-trend model's prior: how log mu may vary with age, time and year of birth.

The typical sizes and the ranges are rounded from the marginal likelihood of Denmark, Sweden, and
England and Wales, at ages 55 to 89. Each fit estimates its own sizes, drawn towards these.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from glmact.core.types import FloatArray
from glmact.graduation.shocks import severity


@dataclass(frozen=True)
class Source:
    """A cause of variation, with the median and the log spread of its standard deviation."""

    typical: float
    spread: float
    meaning: str


SOURCES = {
    "shock": Source(0.0135, 0.7, "a passing shock to one year's rates, at age 72"),
    "step": Source(0.009, 0.5, "a lasting step in one year"),
    "trend": Source(0.010, 0.35, "the rate of improvement, about its long-run mean"),
    "cohort": Source(0.12, 0.5, "a wave across generations"),
    "birth_year": Source(0.010, 0.7, "one year of birth, apart from its neighbours"),
    "level": Source(1.0, 1.0, "the curve of log mu by age, about a straight line"),
    "cell": Source(0.008, 0.7, "one age in one year, beyond chance"),
}
#: The years in which a departure from the long-run rate of improvement fades to 1 / e of itself.
TREND_MEMORY = 20.0
#: The long-run improvement is left to the data: its prior is 1% a year, give or take 2%.
MEAN_IMPROVEMENT = 0.01
_IMPROVEMENT_SPREAD = 0.02
_IMPROVEMENT_BY_AGE = 0.007
#: The years of age, or of birth, over which the effects stay alike.
_STEP_RANGE = 22.0
_TREND_RANGE = 35.0
_COHORT_RANGE = 35.0
_LEVEL_RANGE = 40.0
#: How fast mortality changes, by age. The young die of accidents and a few diseases, whose toll
#: moves quickly, and the rates of centenarians have hardly moved.
_PACE = {0: 3.0, 1: 2.0, 35: 2.0, 55: 1.0, 90: 1.0, 105: 0.5}
_PIVOT_SPACING = 5.0
_MOST_PIVOTS = 18


def stretched(ages: FloatArray) -> FloatArray:
    """Return a scale of age on which a year counts for more in youth, and most in infancy."""
    ages = np.maximum(ages, 0)
    return np.asarray(ages - 60 * np.expm1(-ages / 15) + 20 * np.minimum(ages, 1))


def _alike(points: FloatArray, reach: float) -> FloatArray:
    """Return Matérn's correlation of order 3/2, that of a curve with a continuous slope."""
    distance = np.sqrt(3) * np.abs(points[:, None] - points) / reach
    return np.asarray((1 + distance) * np.exp(-distance))


def _pinned(spread: FloatArray, between: FloatArray) -> FloatArray:
    """Return the covariance of a path that is 0 at time 0, from the variances of its changes."""
    return np.asarray((spread[:, None] + spread - between) / 2)


class TrendPrior:
    """Covariances, for a standard deviation of 1 in each source; the key ``""`` is fixed.

    What changes with time is held at a few pivotal ages, and ``basis`` interpolates between them.
    """

    def __init__(self, ages: FloatArray) -> None:
        self.ages = ages
        self.scale = stretched(ages)
        count = min(int(np.ceil(np.ptp(self.scale) / _PIVOT_SPACING)) + 1, _MOST_PIVOTS)
        # Each pivot is one of the ages, so that none falls within infancy or within a band.
        wanted = np.linspace(self.scale[0], self.scale[-1], max(count, 2))
        self.pivots = np.unique(np.abs(self.scale - wanted[:, None]).argmin(axis=1))
        units = np.eye(len(self.pivots))
        spline = interpolate.CubicSpline(self.scale[self.pivots], units, bc_type="natural")
        self.basis: FloatArray = spline(self.scale)

    def level(self) -> dict[str, FloatArray]:
        centred = self.ages - self.ages.mean()
        line = 25 + 0.01 * np.outer(centred, centred)
        own = np.where(self.ages < 0.5, 2.0, 0.005) ** 2
        return {"": line + np.diag(own), "level": _alike(self.scale, _LEVEL_RANGE)}

    def cohorts(self, count: int) -> dict[str, FloatArray]:
        wave = _alike(np.arange(count, dtype=float), _COHORT_RANGE)
        return {"cohort": wave, "birth_year": np.eye(count)}

    def period_factors(self, times: FloatArray) -> dict[str, list[tuple[FloatArray, FloatArray]]]:
        """Return pairs of covariances, over years from the data's last and over pivots."""
        points = self.scale[self.pivots]
        ages = self.ages[self.pivots]
        apart = np.abs(times[:, None] - times)

        def drifted(years: FloatArray) -> FloatArray:
            """The variance of the sum, over so many years, of a rate that reverts to its mean."""
            share = years / TREND_MEMORY
            return np.asarray(2 * TREND_MEMORY**2 * (share + np.expm1(-share)))

        shock = severity(ages)
        pace = np.interp(ages, list(_PACE), list(_PACE.values()))
        pace = np.outer(pace, pace)
        by_trend = _alike(points, _TREND_RANGE) * pace
        long_run = _IMPROVEMENT_SPREAD**2 + _IMPROVEMENT_BY_AGE**2 * by_trend
        each_year = np.eye(len(times))
        return {
            "": [(np.outer(times, times), long_run), (each_year, 1e-6 * np.eye(len(ages)))],
            "shock": [(each_year, np.outer(shock, shock))],
            "step": [(_pinned(np.abs(times), apart), 0.1 + _alike(points, _STEP_RANGE) * pace)],
            "trend": [(_pinned(drifted(np.abs(times)), drifted(apart)), by_trend)],
        }

    def periods(self, times: FloatArray) -> dict[str, FloatArray]:
        """Return the covariances of the pivots' values, a year at a time."""
        return {
            name: np.asarray(sum(np.kron(*pair) for pair in pairs))
            for name, pairs in self.period_factors(times).items()
        }


def combined(parts: dict[str, FloatArray], sizes: dict[str, float]) -> FloatArray:
    """Return the covariance for given standard deviations."""
    return np.asarray(sum(sizes.get(name, 1.0) ** 2 * part for name, part in parts.items()))
