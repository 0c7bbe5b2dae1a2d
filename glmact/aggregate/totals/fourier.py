"""Sums of independent parts by the fast Fourier transform, without wrapping round."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import fft, special

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray, IntArray

#: Mass that may be ignored: less than the rounding error of a probability near one.
NEGLIGIBLE = 1e-17
#: A transform whose logarithm is below this is zero to working precision.
VANISHED = -46.0
_SLOPES = 2.0 ** (np.arange(-20, 48) / 2)


class Circle:
    """The points z = exp(-tilt - 2 pi i k / length) at which transforms are taken."""

    def __init__(self, length: int, tilt: float) -> None:
        self.length = length
        self.tilt = tilt

    def transform(self, values: FloatArray) -> Any:
        """Return the sum of values[x] z^x at every point."""
        if self.tilt:
            values = values * np.exp(-self.tilt * np.arange(len(values)))
        if len(values) > self.length:
            values = np.bincount(np.arange(len(values)) % self.length, values).astype(float)
        return fft.rfft(values, self.length)

    def less_one(self, points: IntArray) -> Any:
        """Return z - 1 at some of the points."""
        return special.expm1(-self.tilt - 2j * np.pi / self.length * points)


class Summand(Protocol):
    """An independent part of a total, measured in steps."""

    def cgf(self, slopes: FloatArray) -> FloatArray:
        """Return an upper bound on log E[exp(slope * part)]."""

    def log_transform(self, circle: Circle, points: IntArray, so_far: FloatArray) -> Any:
        """Return log E[z^part]; where it and ``so_far`` sum to `VANISHED`, any lower value."""


def chernoff(
    cgf: Callable[[FloatArray], FloatArray], spread: float, mass: float = NEGLIGIBLE
) -> tuple[float, float]:
    """Return amounts below and above which there lies at most ``mass``.

    Every slope gives a true bound; ``spread``, a rough scale, only centres the search.
    """
    slopes = _SLOPES / spread
    with np.errstate(all="ignore"):
        ends = (cgf(np.concatenate([-slopes, slopes])) - np.log(mass)).reshape(2, -1) / slopes
    low, high = np.where(np.isfinite(ends), ends, np.inf).min(axis=1)
    high = max(float(high), 0.0)
    return min(max(-float(low), 0.0), high), high


def plan(low: int, high: int, size: int) -> tuple[int, Circle]:
    """Choose where the circle starts, its length and its tilt, for a grid of ``size`` points."""
    if high - low <= 4 * size:
        return low, Circle(fft.next_fast_len(high - low + 1, real=True), 0.0)
    # The grid stops well short of the total's range: damp what would come round again.
    length = fft.next_fast_len(4 * size, real=True)
    return 0, Circle(length, 30 / length)


def invert(parts: Sequence[Summand], start: int, circle: Circle, size: int) -> FloatArray:
    """Return the probabilities of the total at 0 to ``size - 1``, all but the first."""
    points = np.arange(circle.length // 2 + 1)
    spectrum = np.zeros(len(points), complex)
    logs = np.zeros(len(points), complex)
    with np.errstate(all="ignore"):
        for part in parts:
            logs += part.log_transform(circle, points, logs.real)
            if np.isnan(logs.real).any():
                raise GlmactError(
                    "The transform overflows. Check the parameters for extreme values."
                )
            alive = logs.real > VANISHED
            points = points[alive]
            logs = logs[alive]
    # A large atom at zero is left out, lest its rounding error swamp the rest.
    rare = start == 0 and len(points) == len(spectrum) and logs.real.min() > -1
    spectrum[points] = special.expm1(logs) if rare else np.exp(logs)
    values = np.roll(fft.irfft(spectrum, circle.length), -start)[: max(size - start, 0)]
    if circle.tilt:
        values = values * np.exp(circle.tilt * np.arange(len(values)))
    pmf = np.zeros(size)
    pmf[start : start + len(values)] = values
    return pmf
