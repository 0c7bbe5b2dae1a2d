"""Seeds, and statistics of simulated samples."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np

from glmact.core.errors import GlmactError
from glmact.core.matrix import indicators
from glmact.core.types import FloatArray, IntArray, Matrix

MAX_DRAWS = 10_000_000
_MOST_DENSE = 8_000
#: BLAS takes threads to a larger product, which on a busy machine wait far longer than they work.
_ONE_THREAD = 250_000
#: So many draws of a small triangle stay in the processor's cache, and need no fresh memory.
_BLOCK = 500

Seed = int | np.random.Generator | np.random.SeedSequence | None


def seed_sequence(seed: Seed) -> np.random.SeedSequence:
    """Return a fresh sequence from which to spawn one generator for each chunk of work."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
        raise GlmactError(f"seed must be a whole number of at least 0, not {seed!r}.")
    return np.random.SeedSequence(seed)


def blocks(draws: int) -> Iterator[slice]:
    """Yield the draws a few at a time, for work that takes several passes over each."""
    for start in range(0, draws, _BLOCK):
        yield slice(start, min(start + _BLOCK, draws))


def summing(positions: IntArray, count: int) -> Matrix:
    """Return the matrix that sums each draw's cells into ``count`` groups; a small one is dense.

    With several rows of ``positions``, each cell counts in several groups.
    """
    sides = np.atleast_2d(positions)
    if sides.shape[1] * count > _MOST_DENSE:
        return reduce(add, (indicators(side, count) for side in sides))
    return np.asarray((sides[:, :, None] == np.arange(count)).sum(axis=0), dtype=float)


def times(draws: FloatArray, matrix: Matrix) -> FloatArray:
    """Return ``draws @ matrix`` for a matrix from `summing`, or its transpose."""
    if not isinstance(matrix, np.ndarray):
        return np.asarray(draws @ matrix)
    step = _ONE_THREAD // max(matrix.size, 1)
    if len(draws) <= step:
        return np.asarray(draws @ matrix)
    product = np.empty((len(draws), matrix.shape[1]))
    for start in range(0, len(draws), step):
        np.matmul(draws[start : start + step], matrix, out=product[start : start + step])
    return product


def tail_mean(sample: FloatArray, level: float) -> float:
    """Return the mean of the largest ``1 - level`` of the sample, splitting a tie at the edge."""
    edge = np.quantile(sample, level, method="inverted_cdf")
    return float(edge + np.maximum(sample - edge, 0).mean() / (1 - level))


def quantile_error(sample: FloatArray, level: float) -> float:
    """Return a sample quantile's Monte Carlo standard error, from its binomial interval."""
    reach = 2 * np.sqrt(level * (1 - level) / len(sample))
    ends = np.clip([level - reach, level + reach], 0, 1)
    return float(np.ptp(np.quantile(sample, ends)) / np.ptp(ends) * reach / 2)


def tail_mean_error(sample: FloatArray, level: float) -> float:
    """Return the Monte Carlo standard error of `tail_mean`."""
    excess = np.maximum(sample - np.quantile(sample, level), 0)
    return float(excess.std(ddof=1) / (1 - level) / np.sqrt(len(sample)))


def signed_gamma(rng: np.random.Generator, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Draw gamma variates with given moments, reflected where the mean is negative."""
    random = (variance > 0) & (mean != 0)
    with np.errstate(all="ignore"):
        shape = np.where(random, np.clip(mean * (mean / variance), 1e-300, 1e30), 1.0)
    return np.where(random, rng.standard_gamma(shape) / shape * mean, mean)


def standardised(sample: FloatArray) -> FloatArray:
    """Return a sample, or each row of several, with mean 0 and, unless it is flat, variance 1."""
    spread = sample.std(axis=-1, keepdims=True)
    return np.asarray((sample - sample.mean(axis=-1, keepdims=True)) / np.where(spread, spread, 1))


def crps(sample: FloatArray, actual: float) -> float:
    """Return the continuous ranked probability score (Gneiting and Raftery, 2007)."""
    ordered = np.sort(sample - actual)
    count = len(sample)
    half_spread = ordered @ (2 * np.arange(1, count + 1) - count - 1) / count**2
    return float(np.abs(ordered).mean() - half_spread)
