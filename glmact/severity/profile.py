"""Profile-likelihood intervals, as the range of a statistic over a likelihood region.

The interval for g is the least and greatest g among parameters whose deviance is at most the
chi-square quantile. That needs no reparametrisation, so one search serves every statistic. The
region's edge is reached along rays from the estimate, and the search is over their direction.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize, special

from glmact.core.checks import check_number
from glmact.core.errors import ConvergenceError
from glmact.core.types import FloatArray

Statistic = Callable[[FloatArray], float]
#: The log-likelihood (-inf outside the parameter space) and its score.
Likelihood = Callable[[FloatArray], tuple[float, FloatArray]]

_FARTHEST = 200.0
_STEP = 1e-6


class Region:
    """The parameters that a likelihood-ratio test on one degree of freedom does not reject.

    ``reached_wall`` is set once an end lies at the edge of the parameter space.
    """

    def __init__(
        self, likelihood: Likelihood, centre: FloatArray, covariance: FloatArray, alpha: float
    ) -> None:
        self.likelihood = likelihood
        self.centre = centre
        self.root = np.linalg.cholesky(covariance)
        self.radius = float(-special.ndtri(check_number("alpha", alpha, 0, 1) / 2))
        self.peak = likelihood(centre)[0]
        self.reached_wall = False

    def _point(self, place: FloatArray) -> FloatArray:
        return self.centre + self.root @ place

    def _edge(self, direction: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Return where a ray leaves the region, and the normal there (None at a wall)."""
        unit = direction / np.linalg.norm(direction)
        low = 0.0
        high = _FARTHEST
        distance = self.radius
        for _ in range(100):
            value, score = self.likelihood(self._point(distance * unit))
            root = np.sqrt(max(2 * (self.peak - value), 0.0))
            normal = -self.root.T @ score
            slope = float(normal @ unit)
            miss = self.radius - root
            newton = distance + miss * root / slope if slope > 0 and root < np.inf else np.nan
            if abs(miss) < 1e-7 and slope > 0:
                return newton * unit, normal
            low, high = (distance, high) if miss > 0 else (low, distance)
            if high - low < 1e-11:
                break
            distance = newton if low < newton < high else min((low + high) / 2, 2 * distance)
        return low * unit, None

    def _slope(self, function: Statistic, place: FloatArray) -> FloatArray:
        steps = _STEP * np.eye(len(place))
        return np.array([function(place + s) - function(place - s) for s in steps]) / (2 * _STEP)

    def extreme(
        self, statistic: Statistic, sign: int, hints: Sequence[FloatArray] = ()
    ) -> tuple[float, FloatArray]:
        """Return the statistic's greatest (``sign`` 1) or least (-1) value, and its direction."""

        def raw(place: FloatArray) -> float:
            return float(statistic(self._point(place)))

        origin = np.zeros(len(self.centre))
        estimate = raw(origin)
        slope = self._slope(raw, origin) if np.isfinite(estimate) else origin
        starts = [sign * slope] if np.isfinite(slope).all() and slope.any() else []
        starts = [ray / np.abs(ray).max() for ray in (*starts, *hints)]
        found = [raw(self._edge(ray)[0]) for ray in starts]
        best = int(np.argmax(sign * np.array(found)))
        if not np.isfinite(found[best]):
            return found[best], starts[best]
        size = abs(found[best]) or 1.0
        size = min(size, abs(found[best] - estimate) or size) if found[best] else size

        def height(place: FloatArray) -> float:
            # Like a logarithm far from the start, since upper ends can be very far away.
            return float(
                -sign * np.arcsinh(np.clip((raw(place) - found[best]) / size, -1e99, 1e99))
            )

        def objective(direction: FloatArray) -> tuple[float, FloatArray]:
            place, normal = self._edge(direction)
            if normal is None:
                walls.append(True)
                return height(place), origin
            slope = self._slope(height, place)
            slope -= normal * (slope @ place) / (normal @ place)
            return height(place), slope * np.linalg.norm(place) / np.linalg.norm(direction)

        walls: list[bool] = []
        start = starts[best] / np.linalg.norm(starts[best])
        search = optimize.minimize(
            objective, start, jac=True, method="BFGS", options={"gtol": 1e-4, "maxiter": 100}
        )
        if np.abs(search.jac).max() > 1e-3 or (walls and self._edge(search.x)[1] is None):
            # At a wall the edge has a corner, where gradients mislead.
            simplex = search.x / np.linalg.norm(search.x) + 0.1 * np.eye(len(start) + 1, len(start))
            search = optimize.minimize(
                lambda direction: height(self._edge(direction)[0]),
                simplex[-1],
                method="Nelder-Mead",
                options={"xatol": 1, "fatol": 1e-7, "maxiter": 2000, "initial_simplex": simplex},
            )
            if not search.success:
                raise ConvergenceError(
                    "The profile likelihood is too flat to give an interval. Use more losses."
                )
        place, normal = self._edge(search.x)
        self.reached_wall |= normal is None
        return raw(place), search.x

    def bounds(self, statistic: Statistic, hints: Sequence[FloatArray] = ()) -> tuple[float, float]:
        """Return the interval; ``hints`` are further directions from which to start."""
        return self.extreme(statistic, -1, hints)[0], self.extreme(statistic, 1, hints)[0]
