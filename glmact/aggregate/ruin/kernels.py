"""The probability of ruin when claims lie on a grid.

Money is in steps, and a period is the time in which the premium earns one step. Claims are whole
steps, so the surplus is negative within a period exactly when it is not positive at the end: the
results here are exact in continuous time.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import fft

from glmact.aggregate.counts.compounding import Pool
from glmact.aggregate.totals.claims import Lattice
from glmact.aggregate.totals.fourier import VANISHED, Circle, chernoff
from glmact.aggregate.totals.grid import MAX_POINTS
from glmact.aggregate.totals.parts import CompoundPart
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray

_BLOCK = 2**20


def _period_claims(claim: Lattice, rate: float, size: int) -> tuple[FloatArray, FloatArray]:
    """Return the probabilities of a period's claims, and of exceeding each amount."""
    pmf = CompoundPart(Pool("", rate), claim).panjer(size)
    above = np.maximum(1 - np.cumsum(pmf), 0)
    return pmf[: np.flatnonzero(pmf > 1e-20).max(initial=0) + 1], above


def by_recursion(claim: Lattice, rate: float, surplus: int, periods: float) -> float:
    """Return the ruin probability by the recursion of De Vylder and Goovaerts (1988)."""
    from scipy.signal import fftconvolve

    whole = int(periods)
    size = surplus + int(periods) + 1
    if whole * size > 2e9:
        raise GlmactError(
            f"The recursion would take {whole:,} periods of {size:,} points. Use a larger step, "
            "or leave method out."
        )
    pmf, at_once = _period_claims(claim, rate, size)
    # ruin[v] is for a surplus of v, first over the odd part of a period that ends the horizon.
    ruin = _period_claims(claim, rate * (periods - whole), size)[1]
    for left in range(size - 1, surplus, -1):
        convolve = np.convolve if min(len(pmf), left) < 400 else fftconvolve
        ruin = at_once[:left] + convolve(ruin[1:], pmf[:left])[:left]
    return float(ruin[surplus])


def _expectations(
    claim: Lattice,
    rate: float,
    periods: range,
    odd: float,
    payoff: Callable[[IntArray], FloatArray],
    most: int,
) -> FloatArray:
    """Return E[payoff(claims by time j + odd, less j)] for each j; payoff is 0 above ``most``."""
    # A larger claim than this leaves the payoff at zero, so it is treated as lost.
    cut = most + periods.stop + 1
    kept = Lattice(claim.pmf[:cut], claim.tail + float(claim.pmf[cut:].sum()), claim.moments)
    part = CompoundPart(Pool("", rate * periods.stop), kept)

    def cgf(slopes: FloatArray) -> FloatArray:
        growth = part.cgf(slopes) / periods.stop
        ends = [(j + odd) * growth + (periods.stop - j) * slopes for j in (periods[0], periods[-1])]
        return np.maximum(*ends)

    ends = chernoff(cgf, part.width + 1 + rate * periods.stop * float(kept.survival.sum()) / 16)
    if not ends[1] - ends[0] < MAX_POINTS:
        raise GlmactError("The claims span too many steps. Use a larger step, or a retention.")
    low = int(ends[0]) - periods.stop
    length = fft.next_fast_len(int(ends[1] - ends[0]) + 2, real=True)
    weights = np.conj(fft.rfft(np.roll(payoff(low + np.arange(length)), low))) / length
    weights[1 : (length + 1) // 2] *= 2
    points = np.arange(len(weights))
    logs = part.log_transform(Circle(length, 0.0), points, np.full(len(points), np.inf))
    logs /= periods.stop
    alive = logs.real * periods.start > VANISHED
    weights = weights[alive] * np.exp(odd * logs[alive])
    logs = logs[alive] + 2j * np.pi * points[alive] / length
    # Writing j = coarse + fine turns the sums for all j into one product of matrices.
    side = int(np.sqrt(len(periods))) + 1
    found = np.zeros((side, side))
    for start in range(0, len(logs), _BLOCK // side):
        at = slice(start, start + _BLOCK // side)
        coarse = np.vander(np.exp(side * logs[at]), side, increasing=True)
        coarse *= (weights[at] * np.exp(periods.start * logs[at]))[:, None]
        found += (coarse.T @ np.vander(np.exp(logs[at]), side, increasing=True)).real
    return found.ravel()[: len(periods)]


def by_seal(claim: Lattice, rate: float, surplus: int, periods: float) -> float:
    """Return the value of `by_recursion` without stepping through time, by Seal's formula.

    A ruined path either ends below zero, or passes zero for the last time at the end of some
    period and survives from there, with the probability that the ballot theorem gives.
    """
    whole = int(periods)
    odd = periods - whole

    def through(payoff: Callable[[IntArray], FloatArray], shift: float, most: int) -> FloatArray:
        edges = np.unique(np.minimum(np.r_[0, 4 ** np.arange(2, 16)], whole + 1))
        blocks = (range(int(start), int(stop)) for start, stop in pairwise(edges))
        return np.concatenate([_expectations(claim, rate, j, shift, payoff, most) for j in blocks])

    last = range(whole, whole + 1)
    solvent = _expectations(claim, rate, last, odd, lambda x: 1.0 * (x <= surplus), surplus)[0]
    at_zero = through(lambda x: 1.0 * (x == surplus), 0.0, surplus)[1:]
    survives = through(lambda x: np.maximum(odd - x, 0), odd, 0)[:-1]
    survives[1:] /= np.arange(1, whole) + odd
    survives[:1] = np.exp(-rate * odd * claim.paying)
    return float(1 - solvent + at_zero @ survives[::-1])
