"""Seeds, and statistics of simulated samples."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from glmact.core.errors import GlmactError
from glmact.core.matrix import indicators
from glmact.core.types import FloatArray, IntArray, Matrix

MAX_DRAWS = 10_000_000
_MOST_DENSE = 4_000
#: BLAS takes threads to a larger product, which on a busy machine wait far longer than they work.
_ONE_THREAD = 250_000
_MOST_THREADS = 4

Item = TypeVar("Item")
Value = TypeVar("Value")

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


def thread_count() -> int:
    """Return how many threads to draw in: the cores, or fewer if OMP_NUM_THREADS says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    allowed = int(asked) if asked.isdecimal() else _MOST_THREADS
    return max(1, min(allowed, os.cpu_count() or 1, _MOST_THREADS))


def in_threads(
    work: Callable[[Item], Value], items: Iterable[Item], threads: int
) -> Iterator[Value]:
    """Yield the results of some work in order, with only a few in memory at a time."""
    if threads == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting: deque[Future[Value]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def summing(positions: IntArray, count: int) -> Matrix:
    """Return the matrix that sums each draw's cells into ``count`` groups; a small one is dense."""
    matrix = indicators(positions, count)
    return matrix.toarray() if len(positions) * count <= _MOST_DENSE else matrix


def times(draws: FloatArray, matrix: Matrix) -> FloatArray:
    """Return ``draws @ matrix`` for a matrix from `summing`, or its transpose."""
    if not isinstance(matrix, np.ndarray):
        return np.asarray(draws @ matrix)
    product = np.empty((len(draws), matrix.shape[1]))
    step = _ONE_THREAD // max(matrix.size, 1)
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
