"""A claim count with its claim sizes on a grid: one independent part of a total."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.polynomial.polynomial import polyval

from glmact.aggregate.counts.compounding import Count, Pool
from glmact.aggregate.recursion import divide, padded, recurse
from glmact.aggregate.totals.claims import Lattice
from glmact.aggregate.totals.fourier import VANISHED, Circle, Summand
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray

_KNOTS = np.unique(np.r_[0, np.rint(2.0 ** (np.arange(8 * 40) / 8)).astype(np.int64)])


class Part(Summand, Protocol):
    """What the assembly of a total needs to know of each part, in steps."""

    #: Mean, variance and third central moment, claims beyond the grid included.
    cumulants: FloatArray
    #: The logarithms of P(part = 0), and of P(no claim lies beyond the grid).
    log_zero: float
    log_within: float
    #: The largest claim on the grid.
    width: int
    #: For De Pril's approximation: a bound on the terms left out of the log generating function.
    neglected: float

    def de_pril(self, size: int) -> FloatArray:
        """Return the part's De Pril transform."""


def compound_cumulants(count: FloatArray, claim: FloatArray) -> FloatArray:
    """Combine a count's cumulants with a claim's raw moments."""
    if count[0] == 0:
        return np.zeros(3)
    first, second, third = np.where(np.isfinite(claim), claim, 0)
    variance = max(second - first**2, 0)
    skew = third - 3 * first * second + 2 * first**3
    found = [
        count[0] * first,
        count[0] * variance + count[1] * first**2,
        count[0] * skew + 3 * count[1] * first * variance + count[2] * first**3,
    ]
    return np.where(np.isfinite(claim), found, np.inf)


def neglected_terms(size: FloatArray, ratios: FloatArray, order: int) -> float:
    """Bound the sum over k > order of |size ratio^k / k| by a geometric series."""
    ratios = np.abs(ratios)
    if np.any(ratios >= 1):
        raise GlmactError(
            "De Pril's approximation diverges for a claim probability of one half or more. "
            "Leave order out, for the exact distribution."
        )
    return float(np.abs(size) @ (ratios ** (order + 1) / (1 - ratios))) / (order + 1)


def check_stable(probability: FloatArray) -> None:
    """Refuse a recursion whose rounding errors would grow geometrically."""
    if np.any(probability > 0.5):
        raise GlmactError(
            "The recursion is unstable for a binomial probability above one half "
            f"({probability.max():.4g} here). Use method='fft', or leave method out."
        )


class CompoundPart:
    """A compound law, exact or with its count's De Pril transform cut after ``order`` terms."""

    def __init__(self, count: Count, lattice: Lattice, order: int | None = None) -> None:
        self.count = count
        self.lattice = lattice
        self.order = order
        self.cumulants = compound_cumulants(count.cumulants, lattice.moments)
        self.width = len(lattice.pmf) - 1
        self.neglected = 0.0
        #: What to divide by, to condition on a claim above zero.
        self._share = max(lattice.paying, 1e-300)
        with np.errstate(divide="ignore"):
            self.log_zero, self.log_within = count.log_pgf(
                -np.array([lattice.paying, lattice.tail])
            )
        if order is not None:
            self.neglected = neglected_terms(self.paying.size, self.paying.ratios, order)

    @cached_property
    def paying(self) -> Pool:
        """The number of claims above zero."""
        if not isinstance(self.count, Pool):
            raise GlmactError(
                "Recursions and De Pril's approximation need Poisson, binomial or negative "
                f"binomial counts, not {self.count.label}. Leave method and order out."
            )
        return self.count.thinned(self.lattice.paying)

    @property
    def _positive(self) -> FloatArray:
        """The claim size, given that it is above zero."""
        return np.concatenate([[0.0], self.lattice.pmf[1:] / self._share])

    def _log_series(self, order: int) -> FloatArray:
        """Return the coefficients of z, z^2 ... in the paying count's log generating function."""
        pool = self.paying
        ratios = self.paying.ratios
        series = np.array([0.0, *(-pool.size @ ratios**k / k for k in range(1, order + 1))])
        series[1] += pool.rate
        return series

    def cgf(self, slopes: FloatArray) -> FloatArray:
        # Spreading each claim to the knots about it keeps its mean, and can only raise the bound.
        pmf = self.lattice.pmf
        knots = _KNOTS[: np.searchsorted(_KNOTS, self.width) + 1].copy()
        knots[-1] = self.width
        heights = np.add.reduceat(self.lattice.survival, knots)[:-1] / np.diff(knots)
        weights = heights - np.append(heights[1:], 0.0)
        growth = np.expm1(np.outer(slopes, knots[1:])) @ weights if len(pmf) > 1 else 0 * slopes
        if self.order is None:
            return np.asarray(self.count.log_pgf(np.maximum(growth, -1)))
        # The approximation has a tail of its own, below that of its series with positive terms.
        series = np.trim_zeros(np.abs(self._log_series(self.order)), "b")
        mgf = np.maximum(1 + growth / self._share, 0)
        return np.asarray(self.log_zero + polyval(mgf, series if len(series) else [0.0]))

    def log_transform(self, circle: Circle, points: IntArray, so_far: FloatArray) -> Any:
        lattice = self.lattice
        w = circle.transform(lattice.pmf)[points] - 1
        wanted = np.ones(len(w), bool)
        if self.order is None:
            wanted = so_far + self.count.decay * w.real > VANISHED
        w = w[wanted]
        if self.count.cumulants[0] > 1000 or lattice.paying < 0.01:
            # Near one, the transform less one is found without subtracting.
            gaps = circle.less_one(points[wanted])
            careful = gaps * circle.transform(lattice.survival)[points[wanted]] - lattice.tail
            w = np.where(np.abs(gaps) * lattice.survival.sum() < 1, careful, w)
        logs = np.full(len(points), 2 * VANISHED, complex)
        if self.order is None:
            logs[wanted] = self.count.log_pgf(w)
            return logs
        return self.log_zero + polyval(1 + w / self._share, self._log_series(self.order))

    @property
    def is_panjer(self) -> bool:
        """Whether the count is a single Poisson, binomial or negative binomial."""
        count = self.count
        single = isinstance(count, Pool) and len(count.odds) + (count.rate > 0) <= 1
        return single and self.order is None

    @property
    def is_binomial(self) -> bool:
        """Whether the recursion has terms of both signs."""
        return isinstance(self.count, Pool) and bool(np.any(self.count.odds > 0))

    def panjer(self, size: int) -> FloatArray:
        """Return the probabilities by Panjer's (1981) recursion."""
        check_stable(self.paying.odds)
        pool = self.paying
        claim = self._positive
        a = float(pool.ratios.sum())
        b = pool.rate - float((pool.size + 1) @ pool.ratios)
        return recurse(a * claim, b * np.arange(len(claim)) * claim, self.log_zero, size)

    def de_pril(self, size: int) -> FloatArray:
        from scipy.signal import convolve

        check_stable(self.paying.odds)
        pool = self.paying
        claim = self._positive[:size]
        at = np.arange(size)
        ratios = pool.ratios
        largest = float(np.abs(ratios).max(initial=1e-20))
        terms = self.order or (size if largest >= 1 else int(-42 / np.log(largest)) + 1)
        if self.order is None and len(ratios) <= terms:
            # Sundt and Ekuma's (3.2), for each member in turn.
            weighted = at * padded(claim, size)
            total = pool.rate * weighted
            for members, a in zip(pool.size, ratios, strict=True):
                total -= members * a * divide(weighted, np.r_[1.0, -a * claim[1:]], size)
            return total
        # Their (4.1): the members share the powers of the claim size.
        total = np.zeros(size)
        power = np.ones(1)
        for coefficient in self._log_series(min(terms, size))[1:]:
            power = convolve(power, claim)[:size]
            total[: len(power)] += coefficient * power
        return at * total
