"""Claim counts, as the compound kernels see them.

Generating functions take ``w = z - 1``, which keeps its digits where ``z`` is close to one.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from glmact.aggregate.laws import describe, freeze, parameters, probabilities
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError
from glmact.core.results import Result
from glmact.core.types import FloatArray

MAX_COUNT = 2**22
_BLOCK = 2**20
_SMALL_ODDS = 0.2
_SERIES_TERMS = 44


class Count(ABC):
    """A law on 0, 1, 2 and so on."""

    label: str
    #: Mean, variance and third central moment.
    cumulants: FloatArray
    #: A number d for which log |pgf(1 + w)| <= d Re(w) on the unit disc.
    decay: float = 0.0

    @abstractmethod
    def log_pgf(self, w: Any) -> Any:
        """Return log E[(1 + w)^N] for a vector: real, or complex with |1 + w| <= 1."""


class Pool(Count):
    """A sum of independent Poisson, binomial and negative binomial counts.

    Its log generating function is ``rate w + sum(size log(1 + odds w))``. A binomial has its
    trials and probability as size and odds; a negative binomial has minus its shape, and minus
    its mean over its shape.
    """

    def __init__(self, label: str, rate: float = 0.0, size: Any = (), odds: Any = ()) -> None:
        size = np.asarray(size, dtype=float)
        odds = np.asarray(odds, dtype=float)
        kept = (size != 0) & (odds != 0)
        self.label = label
        self.rate = rate
        self.odds, which = np.unique(odds[kept], return_inverse=True)
        self.size = np.bincount(which, size[kept], len(self.odds)).astype(float)
        mean = self.size * self.odds
        spare = 1 - self.odds
        self.cumulants = rate + np.array(
            [mean.sum(), mean @ spare, mean @ (spare * (1 - 2 * self.odds))]
        )
        mixed = -self.size * np.log1p(-2 * np.minimum(self.odds, 0)) / 2
        self.decay = rate + float(np.where(self.odds > 0, mean * spare, mixed).sum())

    def log_pgf(self, w: Any) -> Any:
        total = self.rate * w
        size = self.size
        odds = self.odds
        small = np.abs(odds) <= _SMALL_ODDS
        if np.iscomplexobj(w) and small.sum() > 8:
            # Power sums serve any number of small policies at once, to rounding error.
            series = np.zeros(_SERIES_TERMS)
            term = -size[small]
            for power in range(1, _SERIES_TERMS):
                term = -term * odds[small]
                series[power] = term.sum() / power
            total = total + polyval(w, series)
            size = size[~small]
            odds = odds[~small]
        rows = max(1, _BLOCK // max(len(w), 1))
        for start in range(0, len(odds), rows):
            logs = special.log1p(np.outer(odds[start : start + rows], w))
            weights = size[start : start + rows]
            total = total + weights @ logs.real
            if np.iscomplexobj(w):
                total = total + 1j * (weights @ logs.imag)
        return total

    def thinned(self, share: float) -> "Pool":
        """Return the count of claims that are kept, each with probability ``share``."""
        return Pool(self.label, self.rate * share, self.size, self.odds * share)

    @property
    def ratios(self) -> FloatArray:
        """Each member's ``a`` in Panjer's recursion: the ratio of its De Pril transform."""
        with np.errstate(divide="ignore"):
            return np.asarray(-self.odds / (1 - self.odds))


class Tabulated(Count):
    """A count given by its probabilities."""

    def __init__(self, label: str, pmf: FloatArray) -> None:
        self.label = label
        self.pmf = pmf
        mean = pmf @ np.arange(len(pmf))
        gaps = np.arange(len(pmf)) - mean
        self.cumulants = np.array([mean, pmf @ gaps**2, pmf @ gaps**3])

    def log_pgf(self, w: Any) -> Any:
        if not np.iscomplexobj(w):
            at = np.flatnonzero(self.pmf)
            logs = np.log(self.pmf[at])
            return np.array([np.logaddexp.reduce(logs + special.xlog1py(at, one)) for one in w])
        # Powers of a point well inside the unit circle soon vanish, and are not summed.
        z = 1 + w
        needed = np.minimum(45 / np.maximum(-np.log(np.abs(z)), 1e-12), len(self.pmf))
        bands = np.ceil(np.log2(np.maximum(needed, 16))).astype(int)
        for band in np.unique(bands):
            z[bands == band] = polyval(z[bands == band], self.pmf[: 2**band])
        return np.log(z)


class ZeroModified:
    """A claim count whose probability of no claim is replaced, and the rest rescaled.

    Parameters
    ----------
    count : frozen scipy.stats distribution or vector of probabilities
    zero : float
        The new probability of no claim; 0 gives the zero-truncated law.

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> count = aggregate.ZeroModified(stats.poisson(2), zero=0.5)
    >>> round(float(aggregate.compound(count, [0, 1]).pmf[0]), 6)
    0.5
    """

    def __init__(self, count: Any, zero: float = 0.0) -> None:
        self.zero = check_number("zero", zero, 0, 1, closed=True)
        self.base = as_count(count)
        with np.errstate(divide="ignore"):
            some = -np.expm1(self.base.log_pgf(np.array([-1.0]))[0])
        if not some > 0:
            raise GlmactError("The count is always zero, so it has no other values to rescale.")
        #: The factor on every probability but that of zero.
        self.weight = float((1 - self.zero) / some)

    def __repr__(self) -> str:
        return f"{self.base.label} with P(0) = {self.zero:g}"


def tabulate(law: Any, label: str) -> Tabulated:
    """List the probabilities of a law on the whole numbers, as far as they matter."""
    for doubling in range(6, MAX_COUNT.bit_length()):
        with np.errstate(all="ignore"):
            pmf = np.asarray(law.pmf(np.arange(2**doubling)), dtype=float)
        if abs(pmf.sum() - 1) < 1e-9 and pmf[len(pmf) * 3 // 4 :].sum() < 1e-17:
            return Tabulated(label, probabilities("count", np.where(pmf > 1e-40, pmf, 0)))
    raise GlmactError(
        f"{label} does not keep to the whole numbers from 0 to {MAX_COUNT:,}. "
        "Give its probabilities as a vector, cut where you choose."
    )


def as_count(count: Any) -> Count:
    """Read a frozen scipy.stats law, a vector of probabilities, or one of glmact's counts."""
    if isinstance(count, Count):
        return count
    if isinstance(count, ZeroModified):
        base = count.base
        if not isinstance(base, Tabulated):
            raise GlmactError(
                "A zero-modified count serves compound() alone. To use it here, pass the pmf "
                "of compound(count, [0, 1])."
            )
        return Tabulated(repr(count), np.r_[count.zero, count.weight * base.pmf[1:]])
    if isinstance(count, Result) and hasattr(count, "chi_square"):  # a fitted law of counts
        count = count.distribution()  # type: ignore[attr-defined]
    if hasattr(count, "marginal"):
        raise GlmactError("This is the law of two counts. Choose one, with law.marginal(0).")
    if hasattr(count, "as_count"):
        pooled: Count = count.as_count()
        return pooled
    count = freeze("count", count)
    if hasattr(count, "pdf") or hasattr(count, "layer_cost"):
        raise GlmactError(
            "The count comes first, and must be discrete, such as scipy.stats.poisson(mean)."
        )
    if not callable(getattr(count, "pmf", None)):
        return Tabulated("given probabilities", probabilities("count", count))
    if not hasattr(count, "dist"):
        return tabulate(count, repr(count))
    name = count.dist.name
    given = parameters(count)
    label = describe(name, given)
    if not given.get("loc"):
        if name == "poisson":
            return Pool(label, given["mu"])
        if name in ("binom", "bernoulli"):
            return Pool(label, 0.0, [given.get("n", 1)], [given["p"]])
        if name == "nbinom":
            return Pool(label, 0.0, [-given["n"]], [(given["p"] - 1) / given["p"]])
    return tabulate(count, label)


def weighted_count(count: Any) -> tuple[Count, float, str]:
    """Read any count; return it, the factor on all its chances but that of zero, and its label."""
    if isinstance(count, ZeroModified):
        return count.base, count.weight, repr(count)
    claims = as_count(count)
    return claims, 1.0, claims.label
