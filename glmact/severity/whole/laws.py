"""The laws of a loss over its scale, and the likelihood of one claim under each.

They are scipy's lognorm, gamma, weibull_min, lomax, fisk, burr12 and genpareto, written on the log
scale: a deductible can lie so far into the tail that scipy's survival function rounds to zero.
Throughout, ``z`` is log(loss / scale), and ``free`` holds the shapes in unbounded coordinates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from glmact.core.types import FloatArray, IntArray
from glmact.severity.pareto_tail.gpd import growth, unit_hazard

#: Of the central differences; their truncation and rounding errors are then both near 1e-8.
_STEP = 3e-4
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)

#: What to add to the mean log loss for the log scale, and the shapes that go with it.
Start = tuple[float, list[float]]


@dataclass(frozen=True, eq=False)
class Block:
    """Some claims, as logs over their own scales."""

    loss: FloatArray
    weights: FloatArray
    #: The positions of the losses at their limit, and of those that have a deductible.
    censored: IntArray
    truncated: IntArray
    #: For the truncated claims only.
    deductible: FloatArray
    #: Where a tail takes over from this law, if one does.
    threshold: FloatArray | None


@dataclass(frozen=True, eq=False)
class Derivatives:
    """A block's weighted derivatives: by claim for the log scale, and summed for the shapes."""

    scale_score: FloatArray
    scale_curvature: FloatArray
    cross_curvature: FloatArray
    shape_score: FloatArray
    shape_curvature: FloatArray


class Law(ABC):
    """A family of laws with a scale and some shapes."""

    name: str
    shape_names: tuple[str, ...]
    #: What the scale is, and what to do when the likelihood has no maximum.
    scale_meaning: str
    advice: str
    #: Shapes beyond this, in free coordinates, have run off to a limit of the family.
    wall = 15.0

    @abstractmethod
    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        """Return the log of the density of ``z``."""

    @abstractmethod
    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        """Return the log of the chance of exceeding ``z``."""

    @abstractmethod
    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        """Return the ``z`` at which `log_sf` takes these values."""

    @abstractmethod
    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        """Return log E[exp(order Z); Z > z], for an order below `tail_index`."""

    @abstractmethod
    def starts(self, spread: float) -> list[Start]:
        """Return points from which to climb, given the standard deviation of the log losses."""

    def tail_index(self, free: FloatArray) -> float:
        """Return the order from which moments are infinite."""
        return np.inf

    def shapes(self, free: FloatArray) -> FloatArray:
        """Return the shapes as they are reported."""
        return np.exp(free)

    def loglik(self, block: Block, free: FloatArray, shift: float = 0.0) -> FloatArray:
        """Return each claim's log-likelihood, with ``shift`` added to its log scale."""
        z = block.loss - shift
        values = self.log_density(z, free)
        values[block.censored] = self.log_sf(z[block.censored], free)
        values[block.truncated] -= self.log_sf(block.deductible - shift, free)
        return values

    def derivatives(self, block: Block, free: FloatArray, spread: float) -> Derivatives:
        """Differentiate each claim's likelihood; the cost does not grow with the formula."""
        steps = _STEP * np.r_[spread, np.ones(len(free))]
        moves = np.diag(steps)
        centre = self.loglik(block, free)

        def changes(move: FloatArray) -> tuple[FloatArray, FloatArray]:
            up = self.loglik(block, free + move[1:], move[0])
            down = self.loglik(block, free - move[1:], -move[0])
            return block.weights * (up - down), block.weights * (up + down - 2 * centre)

        slopes, bends = zip(*map(changes, moves), strict=True)
        summed = np.diag([bend.sum() for bend in bends])
        cross = np.empty((len(centre), len(free)))
        for i, j in combinations(range(len(steps)), 2):
            mixed = (changes(moves[i] + moves[j])[1] - bends[i] - bends[j]) / 2
            summed[i, j] = summed[j, i] = mixed.sum()
            if i == 0:
                cross[:, j - 1] = mixed
        return Derivatives(
            scale_score=slopes[0] / (2 * steps[0]),
            scale_curvature=-bends[0] / steps[0] ** 2,
            cross_curvature=-cross / (steps[0] * _STEP),
            shape_score=np.array([slope.sum() for slope in slopes[1:]]) / (2 * _STEP),
            shape_curvature=-summed[1:, 1:] / _STEP**2,
        )


def log_upper_gamma(shape: float, x: FloatArray) -> FloatArray:
    """Return the log of the regularised upper incomplete gamma function, without underflow."""
    x = np.asarray(x)
    with np.errstate(divide="ignore"):
        values = np.array(np.log(special.gammaincc(shape, x)))
    far = (values < -600) & np.isfinite(x)
    if far.any():
        # Legendre's continued fraction, which this far out needs only a few terms.
        fraction = np.zeros(far.sum())
        for term in range(8, 0, -1):
            fraction = term * (shape - term) / (x[far] + 2 * term + 1 - shape + fraction)
        leading = shape * np.log(x[far]) - x[far] - special.gammaln(shape)
        values[far] = leading - np.log(x[far] + 1 - shape + fraction)
    return values


class Lognormal(Law):
    name = "lognormal"
    shape_names = ("sigma",)
    scale_meaning = "the median"
    advice = "The losses above their deductibles are as heavy as a Pareto's: try pareto or burr."

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(-0.5 * np.square(z * np.exp(-free[0])) - (free[0] + _LOG_ROOT_TWO_PI))

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(special.log_ndtr(z * -np.exp(-free[0])))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(-np.exp(free[0]) * special.ndtri_exp(log_sf))

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        variance = np.exp(2 * free[0])
        return np.asarray(order**2 * variance / 2 + self.log_sf(z - order * variance, free))

    def starts(self, spread: float) -> list[Start]:
        return [(0.0, [np.log(spread)]), (-spread, [np.log(1.4 * spread)])]


class Gamma(Law):
    name = "gamma"
    shape_names = ("shape",)
    scale_meaning = "the mean over the shape"
    advice = "The losses are too skewed for it, or hardly vary: try lognormal or pareto."

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        shape = np.exp(free[0])
        return np.asarray(shape * z - np.exp(z) - special.gammaln(shape))

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return log_upper_gamma(np.exp(free[0]), np.exp(z))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        shape = np.exp(free[0])
        low = special.gammaincinv(shape, -np.expm1(log_sf))
        high = special.gammainccinv(shape, np.exp(log_sf))
        return np.asarray(np.log(np.where(log_sf > -1, low, high)))

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        shape = np.exp(free[0])
        whole = np.log(special.poch(shape, order))
        return np.asarray(whole + log_upper_gamma(shape + order, np.exp(z)))

    def starts(self, spread: float) -> list[Start]:
        shape = (1 + np.sqrt(1 + 2 * spread**2)) / (2 * spread**2)  # inverts the trigamma, roughly
        return [(more - special.digamma(shape), [np.log(shape)]) for more in (0.0, 2.0)]


class Weibull(Law):
    name = "weibull"
    shape_names = ("shape",)
    scale_meaning = "the amount that 36.8% of losses exceed"
    advice = Lognormal.advice

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        power = np.exp(free[0]) * z
        return np.asarray(free[0] + power - np.exp(power))

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(-np.exp(np.exp(free[0]) * z))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(np.log(-log_sf) * np.exp(-free[0]))

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        raised = 1 + order * np.exp(-free[0])
        return np.asarray(special.gammaln(raised) + log_upper_gamma(raised, -self.log_sf(z, free)))

    def starts(self, spread: float) -> list[Start]:
        shape = np.pi / np.sqrt(6) / spread
        return [(np.euler_gamma / shape, [np.log(shape)]), (0.0, [np.log(shape / 2)])]


class Burr(Law):
    """The survival function is (1 + (loss / scale) ** shape) ** -alpha."""

    name = "burr"
    shape_names: tuple[str, ...] = ("alpha", "shape")
    scale_meaning = "s in the survival function (1 + (loss / s) ** shape) ** -alpha"
    advice = "A law with one shape is enough for these losses: try weibull, pareto or loglogistic."

    def _alpha_and_shape(self, free: FloatArray) -> tuple[float, float]:
        return np.exp(free[0]), np.exp(free[1])

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        alpha, shape = self._alpha_and_shape(free)
        log_hazard = np.log(alpha * shape) + special.log_expit(shape * z)
        return np.asarray(log_hazard + self.log_sf(z, free))

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        alpha, shape = self._alpha_and_shape(free)
        return np.asarray(alpha * special.log_expit(-shape * z))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        alpha, shape = self._alpha_and_shape(free)
        return np.asarray((np.log(-np.expm1(log_sf / alpha)) - log_sf / alpha) / shape)

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        alpha, shape = self._alpha_and_shape(free)
        first = alpha - order / shape
        second = 1 + order / shape
        share = special.betainc(first, second, special.expit(-shape * z))
        found = special.betaln(first, second) + np.log(share)
        # Far above the scale the law is a pure power, and the beta function would underflow.
        return np.asarray(
            np.log(alpha) + np.where(shape * z > 40, -first * shape * z - np.log(first), found)
        )

    def tail_index(self, free: FloatArray) -> float:
        alpha, shape = self._alpha_and_shape(free)
        return float(alpha * shape)

    def _start(self, spread: float, alpha: float) -> tuple[float, float]:
        """Return the shift and shape that give the log loss its mean and spread."""
        shape = np.sqrt(special.polygamma(1, [1, alpha]).sum()) / spread
        return (special.digamma(alpha) + np.euler_gamma) / shape, shape

    def starts(self, spread: float) -> list[Start]:
        found = {alpha: self._start(spread, alpha) for alpha in (0.4, 1.0, 3.0)}
        return [(shift, [np.log(alpha), np.log(shape)]) for alpha, (shift, shape) in found.items()]


class Pareto(Burr):
    """Lomax's form, which starts at zero."""

    name = "pareto"
    shape_names = ("alpha",)
    scale_meaning = "s in the survival function (1 + loss / s) ** -alpha"
    advice = (
        "If alpha grows, the tail is no heavier than an exponential's: try gamma or weibull. If a "
        "coefficient runs off, that level's scale is lost below its deductibles: merge the level."
    )

    def _alpha_and_shape(self, free: FloatArray) -> tuple[float, float]:
        return np.exp(free[0]), 1.0

    def starts(self, spread: float) -> list[Start]:
        return [(special.digamma(a) + np.euler_gamma, [np.log(a)]) for a in (1.0, 3.0)]


class LogLogistic(Burr):
    name = "loglogistic"
    shape_names = ("shape",)
    scale_meaning = "the median"
    advice = "The losses follow a pure power above their deductibles: try pareto."

    def _alpha_and_shape(self, free: FloatArray) -> tuple[float, float]:
        return 1.0, np.exp(free[0])

    def starts(self, spread: float) -> list[Start]:
        return [(0.0, [np.log(self._start(spread, 1.0)[1])])]


class Excess(Law):
    """The generalised Pareto law of an excess; its free coordinate is log(1 + shape)."""

    name = "generalised Pareto"
    shape_names = ("shape",)
    scale_meaning = "that of the excess over the threshold"
    advice = "Move the threshold; if the losses are capped, give policy_limit=."
    wall = 3.0

    def shapes(self, free: FloatArray) -> FloatArray:
        return np.expm1(free)

    def log_density(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return np.asarray(z + np.exp(free[0]) * self.log_sf(z, free))

    def log_sf(self, z: FloatArray, free: FloatArray) -> FloatArray:
        return -unit_hazard(np.exp(z), np.expm1(free[0]))

    def invert(self, log_sf: FloatArray, free: FloatArray) -> FloatArray:
        return np.log(growth(np.expm1(free[0]), -log_sf))

    def log_upper_moment(self, order: int, z: FloatArray, free: FloatArray) -> FloatArray:
        shape = np.expm1(free[0])
        start = np.exp(z)
        # The excess over any point is generalised Pareto again, with this scale.
        scale = np.maximum(1 + shape * start, 0)
        total = np.zeros(np.shape(z))
        for power in range(order + 1):
            factor = special.perm(order, power) / np.prod(1 - shape * np.arange(1, power + 1))
            total = total + factor * start ** (order - power) * scale**power
        return np.asarray(self.log_sf(z, free) + np.log(total))

    def tail_index(self, free: FloatArray) -> float:
        return float(1 / np.expm1(free[0])) if free[0] > 0 else np.inf

    def starts(self, spread: float) -> list[Start]:
        return [(0.3, [0.4]), (0.6, [0.05])]
