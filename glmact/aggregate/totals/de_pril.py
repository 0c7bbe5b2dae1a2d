"""The De Pril transform, and Sundt's classes of counts; Sundt and Ekuma (1999).

A transform is an array whose element x is its value at x; element 0 is zero.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from glmact.aggregate.counts.compounding import Pool, as_count
from glmact.aggregate.laws import probabilities
from glmact.aggregate.recursion import MAX_STEPS, check_work, divide, padded, recurse
from glmact.core.checks import (
    check_choice,
    check_count,
    check_number,
    like_input,
    vector,
    whole_numbers,
)
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray


def _finite(transform: FloatArray) -> FloatArray:
    if not np.isfinite(transform).all():
        raise GlmactError(
            f"The De Pril transform diverges, and overflows at {np.argmin(np.isfinite(transform))}"
            ", as it does for a binomial probability above one half. Ask for a smaller size."
        )
    return transform + 0.0


def _no_zero() -> GlmactError:
    return GlmactError("The De Pril transform needs a positive probability at zero.")


def _deconvolve(pmf: FloatArray, size: int) -> FloatArray:
    """Solve (2.2), and refuse an answer that the rounding of ``pmf`` has destroyed."""
    if not pmf[0] > 0:
        raise _no_zero()
    pmf = pmf[:size]
    weighted = np.arange(len(pmf)) * pmf
    transform = _finite(divide(weighted, pmf, size))
    # The same sum from probabilities moved by a few units in their last place shows the damage.
    moved = pmf * (1 + 4e-16 * np.sign(np.sin(np.arange(len(pmf)) ** 2 + 1.0)))
    with np.errstate(all="ignore"):
        gap = np.abs(divide(np.arange(len(pmf)) * moved, moved, size) - transform)
    spoilt = ~(gap <= 1e-7 * np.maximum.accumulate(np.abs(transform)))
    if spoilt.any():
        raise GlmactError(
            f"Rounding error swamps the De Pril transform from position {np.argmax(spoilt)} on. "
            "Ask for a smaller size, or use compound_de_pril, which starts from the count."
        )
    return transform


def de_pril_transform(distribution: Any, size: int | None = None) -> FloatArray:
    """Return the De Pril transform at 0 to ``size - 1``; that of a sum is the sum of theirs.

    Parameters
    ----------
    distribution : vector, frozen scipy.stats distribution or SundtClass
        A law on 0, 1, 2 and so on, with mass at zero. A vector may hold just the first
        ``size`` probabilities.
    size : int, optional
        By default the length of the vector.

    Returns
    -------
    array

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> aggregate.de_pril_transform(stats.nbinom(2, 0.5), 5)
    array([0.   , 1.   , 0.5  , 0.25 , 0.125])
    """
    if hasattr(distribution, "__len__"):
        pmf = vector("distribution", distribution, 0, 1)
        size = check_count("size", len(pmf) if size is None else size, 1, MAX_STEPS)
        if size > len(pmf) or pmf.sum() > 1:
            pmf = probabilities("distribution", pmf)
        return _deconvolve(pmf, size)
    size = check_count("size", size, 1, MAX_STEPS)
    if isinstance(distribution, SundtClass):
        return distribution.de_pril([0.0, 1.0], size)
    count = as_count(distribution)
    if not isinstance(count, Pool):
        return _deconvolve(count.pmf, size)  # type: ignore[attr-defined]
    if np.any(count.odds == 1):
        raise _no_zero()
    check_work(size, len(count.odds))
    transform = np.zeros(size)
    term = -count.size
    ratios = count.ratios
    with np.errstate(all="ignore"):
        for at in range(1, size):
            term = term * ratios
            transform[at] = term.sum() + count.rate * (at == 1)
    return _finite(transform)


def inverse_de_pril(
    transform: Any, zero: float | None = None, size: int | None = None
) -> FloatArray:
    """Return the probabilities at 0 to ``size - 1`` that have this De Pril transform.

    Parameters
    ----------
    transform : vector
        Taken as zero beyond its end.
    zero : float, optional
        The probability at zero. By default it is exp(-sum of transform[x] / x), which makes
        the whole law sum to one, and is right only if the vector holds all of the transform.
    size : int, optional
        By default the length of the transform.

    Returns
    -------
    array

    Examples
    --------
    >>> from glmact import aggregate
    >>> aggregate.inverse_de_pril([0, 1, 0.5, 0.25], zero=0.25)
    array([0.25  , 0.25  , 0.1875, 0.125 ])
    """
    values = vector("transform", transform, -np.inf)
    if values[0]:
        raise GlmactError("transform[x] is the value at x, so put a zero in front of the first.")
    size = check_count("size", len(values) if size is None else size, 1, MAX_STEPS)
    if zero is None:
        log_zero = -float(values[1:] @ (1 / np.arange(1, len(values))))
    else:
        log_zero = float(np.log(check_number("zero", zero, 0, np.nextafter(1, 2))))
    pmf = recurse(np.zeros(len(values)), values, log_zero, size)
    if not (pmf.min() > -1e-9 and pmf.sum() < 1 + 1e-9):
        raise GlmactError(
            "These values give no distribution: the transform is cut short, or diverges so that "
            "its recursion is unstable, or zero is wrong. For a sum of policies use sum_policies."
        )
    return np.maximum(pmf, 0)


class SundtClass:
    """A count of Sundt's class R_k: p(n) = sum over i <= k of (a_i + b_i / n) p(n - i).

    R_1 holds the binomial, Poisson and negative binomial laws. ``first + second`` is the law
    of the sum of two independent counts. `compound` takes one as its count.

    Parameters
    ----------
    a, b : vector
        The coefficients for i = 1 to k.

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact.aggregate import SundtClass
    >>> SundtClass.from_count(stats.poisson(2)) + SundtClass.from_count(stats.nbinom(3, 0.5))
    SundtClass(a=[0.5, 0.0], b=[3.0, -1.0])
    """

    def __init__(self, a: Any, b: Any) -> None:
        self.a = vector("a", a, -np.inf)
        self.b = vector("b", b, -np.inf)
        if len(self.a) != len(self.b):
            raise GlmactError(f"a has {len(self.a)} values and b {len(self.b)}; give k of each.")
        #: The slope of the log generating function is ``_top / _bottom``, as polynomials.
        self._top = np.arange(1, self.k + 1) * self.a + self.b
        self._bottom = np.r_[1.0, -self.a]
        if polynomial.polyval(np.linspace(0, 1, 1001), self._bottom).min() <= 0:
            raise GlmactError(f"{self!r} is no distribution: its terms do not die away.")

    @property
    def k(self) -> int:
        """The number of earlier terms in the recursion."""
        return len(self.a)

    @classmethod
    def from_count(cls, count: Any) -> "SundtClass":
        """Return a frozen scipy.stats binomial, Poisson or negative binomial as a member of R_1.

        Parameters
        ----------
        count : frozen scipy.stats distribution

        Returns
        -------
        SundtClass
        """
        pool = as_count(count)
        if not isinstance(pool, Pool) or len(pool.odds) + (pool.rate > 0) > 1:
            raise GlmactError(
                f"R_1 holds binomial, Poisson and negative binomial counts, not {pool.label}. "
                "Give a and b, or use compound_de_pril with method='general'."
            )
        if np.any(pool.odds == 1):
            raise _no_zero()
        return cls([pool.ratios.sum()], [pool.rate - (pool.size + 1) @ pool.ratios])

    def __add__(self, other: "SundtClass") -> "SundtClass":
        if not isinstance(other, SundtClass):
            return NotImplemented
        a = 0.0 - np.convolve(self._bottom, other._bottom)[1:]
        top = np.convolve(self._top, other._bottom) + np.convolve(other._top, self._bottom)
        return SundtClass(a, top - np.arange(1, len(a) + 1) * a)

    def __repr__(self) -> str:
        return f"SundtClass(a={(self.a + 0.0).tolist()}, b={self.b.tolist()})"

    def _slope(self, z: float) -> float:
        return float(polynomial.polyval(z, self._top) / polynomial.polyval(z, self._bottom))

    def mean(self) -> float:
        """Return the expected count."""
        return self._slope(1.0)

    @cached_property
    def _log_zero(self) -> float:
        from scipy.integrate import quad

        return -float(quad(self._slope, 0, 1, epsabs=1e-13, epsrel=1e-13, full_output=1)[0])

    def pmf(self, n: Any) -> Any:
        """Return P(count = n).

        Parameters
        ----------
        n : int or array

        Returns
        -------
        float or array
        """
        at, valid = whole_numbers("n", n, MAX_STEPS)
        pmf: FloatArray = np.ones(1)
        # Past the end of a bounded law the recursion only magnifies rounding error, so it is
        # run in stages, and dropped where it goes wrong after all the mass has been found.
        for size in np.unique(np.minimum(2 ** np.arange(4, 24), at.max(initial=0) + 1)):
            pmf = recurse(np.r_[0, self.a], np.r_[0, self.b], self._log_zero, int(size))
            sums = np.cumsum(pmf)
            if not (pmf.min() > -1e-17 and sums[-1] < 1 + 1e-10):
                pmf = pmf[: np.argmax(np.append(sums > 1 - 1e-11, True)) + 1]
                if not (pmf.min() > -1e-12 and abs(pmf.sum() - 1) < 1e-9):
                    raise GlmactError(f"{self!r} is no distribution, or its recursion is unstable.")
                break
        return like_input(np.maximum(padded(pmf, int(at.max(initial=0)) + 1)[at], 0) * valid)

    def compound_coefficients(self, severity: Any, size: int) -> tuple[FloatArray, FloatArray]:
        """Return the a and b of the compound law at 0 to ``size - 1``.

        This is equation (2.5) of Sundt and Ekuma (1999).

        Parameters
        ----------
        severity : vector
            The probabilities of a claim of 0, 1, 2 and so on.
        size : int

        Returns
        -------
        tuple of arrays
        """
        claim = probabilities("severity", severity)
        size = check_count("size", size, 1, MAX_STEPS)
        check_work(size * self.k, len(claim))
        a = np.zeros(size)
        b = np.zeros(size)
        power = np.ones(1)
        for i in range(self.k):
            power = np.convolve(power, claim[:size])[:size]
            a[: len(power)] += self.a[i] * power
            b[: len(power)] += self.b[i] / (i + 1) * power
        # Claims of zero put a term in f(x) on both sides of the recursion.
        return np.r_[0, a[1:]] / (1 - a[0]), np.arange(size) * b / (1 - a[0])

    def de_pril(self, severity: Any, size: int) -> FloatArray:
        """Return the De Pril transform of the compound law at 0 to ``size - 1``.

        This is the recursion (2.7) of Sundt and Ekuma (1999).

        Parameters
        ----------
        severity : vector
            The probabilities of a claim of 0, 1, 2 and so on.
        size : int

        Returns
        -------
        array
        """
        a, b = self.compound_coefficients(severity, size)
        return _finite(divide(np.arange(len(a)) * a + b, np.trim_zeros(np.r_[1, -a[1:]]), len(a)))


def compound_de_pril(count: Any, severity: Any, size: int, method: str = "auto") -> FloatArray:
    """Return the De Pril transform of a compound law at 0 to ``size - 1``.

    Parameters
    ----------
    count : frozen scipy.stats distribution, vector or SundtClass
    severity : vector
        The probabilities of a claim of 0, 1, 2 and so on.
    size : int
    method : {"auto", "recursion", "general"}
        Sundt and Ekuma's recursion (2.7), for a count in a class R_k; or the general form
        (2.6), for any count, which needs every power of the severity and no claim of zero.

    Returns
    -------
    array

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> aggregate.compound_de_pril(stats.poisson(4), [0, 0.5, 0.5], 4)
    array([0., 2., 4., 0.])
    """
    check_choice("method", method, ("auto", "recursion", "general"))
    size = check_count("size", size, 1, MAX_STEPS)
    if method == "auto" and not isinstance(count, SundtClass):
        pool = as_count(count)
        single = isinstance(pool, Pool) and len(pool.odds) + (pool.rate > 0) <= 1
        method = "recursion" if single else "general"
    if method != "general":
        member = count if isinstance(count, SundtClass) else SundtClass.from_count(count)
        return member.de_pril(severity, size)
    claim = probabilities("severity", severity)[:size]
    if claim[0] > 0:
        raise GlmactError(
            "The general form needs claims above zero. Count only those, and condition the "
            "severity on them."
        )
    check_work(size, size)
    if size * size * len(claim) > 5e10:
        raise GlmactError(f"The general form is too slow for size={size:,}. Ask for fewer terms.")
    total = np.zeros(size)
    power = np.ones(1)
    for claims, value in enumerate(de_pril_transform(count, size)[1:], 1):
        power = np.convolve(power, claim)[:size]
        total[: len(power)] += value / claims * power
    return _finite(np.arange(size) * total)
