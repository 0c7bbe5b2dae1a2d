"""The one recursion behind Panjer's, Sundt's and De Pril's."""

import numpy as np

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

MAX_TERMS = 5e10
MAX_STEPS = 5_000_000
_CEILING = 2.0**500


def check_work(size: int, width: int) -> None:
    """Refuse a recursion that would take many minutes."""
    if size > MAX_STEPS or size * min(width, size) > MAX_TERMS:
        raise GlmactError(
            f"A recursion over {size:,} points with {min(width, size):,} terms each is too long. "
            "Use a larger step, or the FFT."
        )


def recurse(a: FloatArray, b: FloatArray, log_start: float, size: int) -> FloatArray:
    """Solve f(x) = sum over y >= 1 of (a[y] + b[y] / x) f(x - y), from log f(0).

    The values are rescaled as they grow, so f(0) may lie far below the smallest float.
    """
    width = min(len(b), size) - 1
    check_work(size, width)
    first = a[width:0:-1].copy()
    second = b[width:0:-1].copy()
    plain = not first.any()
    values = np.zeros(size)
    rescaled = 0
    values[0] = 1.0
    with np.errstate(all="ignore"):
        for x in range(1, size if width else 0):
            past = values[max(x - width, 0) : x]
            skip = max(width - x, 0)
            value = second[skip:].dot(past) / x
            values[x] = value if plain else value + first[skip:].dot(past)
            if abs(values[x]) > _CEILING:
                values[: x + 1] /= _CEILING
                rescaled += 1
        largest = np.abs(values).max()
        scaled: FloatArray = values / largest
        scaled *= np.exp(log_start + rescaled * np.log(_CEILING) + np.log(largest))
    return scaled


def divide(numerator: FloatArray, denominator: FloatArray, size: int) -> FloatArray:
    """Return the first coefficients of the ratio of two power series."""
    from scipy.signal import lfilter

    check_work(size, len(denominator))
    # With a constant denominator lfilter has no state to carry, and merely scales.
    ratio: FloatArray = lfilter([1.0], denominator[:size], padded(numerator, size))
    return ratio


def padded(values: FloatArray, size: int) -> FloatArray:
    """Cut a vector, or extend it with zeros, to a length."""
    return np.concatenate([values[:size], np.zeros(max(size - len(values), 0))])
