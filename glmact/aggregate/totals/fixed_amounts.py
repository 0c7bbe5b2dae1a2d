"""Policies that each pay a fixed amount or nothing, as one part of a total."""

from typing import Any

import numpy as np
from scipy import fft, special

from glmact.aggregate.counts.compounding import Pool
from glmact.aggregate.totals.claims import Lattice
from glmact.aggregate.totals.fourier import VANISHED, Circle
from glmact.aggregate.totals.parts import CompoundPart, check_stable, neglected_terms
from glmact.core.types import FloatArray, IntArray

#: Below this probability, each term of a policy's De Pril transform is at most half the last.
_RARE = 1 / 3
_TERMS = 60


def bernoulli_cumulants(number: FloatArray, probability: FloatArray, amount: Any) -> FloatArray:
    """Return the mean, variance and third central moment of the policies' total."""
    mean = number * probability * amount
    variance = mean * (1 - probability) * amount
    return np.array([mean.sum(), variance.sum(), variance @ ((1 - 2 * probability) * amount)])


class FixedAmounts:
    """De Pril's (1986) individual life model, with amounts in whole steps."""

    log_within = 0.0

    def __init__(
        self, number: FloatArray, probability: FloatArray, steps: IntArray, order: int | None
    ) -> None:
        kept = number * probability * steps > 0
        self.number = number[kept]
        self.probability = probability[kept]
        self.steps = steps[kept]
        self.order = order
        self.width = int(self.steps.max(initial=0))
        self.cumulants = bernoulli_cumulants(self.number, self.probability, self.steps)
        with np.errstate(divide="ignore"):
            self._ratios = -self.probability / (1 - self.probability)
            self.log_zero = float(self.number @ np.log1p(-self.probability))
        self.neglected = neglected_terms(self.number, self._ratios, order) if order else 0.0

    def _poisson_cgf(self, rates: FloatArray, slopes: FloatArray) -> FloatArray:
        by_amount = np.bincount(self.steps, rates, 1).astype(float)
        lattice = Lattice(by_amount / (rates.sum() or 1), 0.0, np.zeros(3))
        return CompoundPart(Pool("", float(rates.sum())), lattice).cgf(slopes)

    def cgf(self, slopes: FloatArray) -> FloatArray:
        if self.order is None:
            # log(1 + x) <= x, so the compound Poisson law with the same claims bounds this one.
            return self._poisson_cgf(self.number * self.probability, slopes)
        bound = np.full(len(slopes), self.log_zero)
        for k in range(1, self.order + 1):
            rates = self.number * np.abs(self._ratios) ** k / k
            if rates.sum() > 1e-30:
                bound += rates.sum() + self._poisson_cgf(rates, k * slopes)
        return bound

    def log_transform(self, circle: Circle, points: IntArray, so_far: FloatArray) -> Any:
        rare = (self.probability < _RARE) | bool(self.order)
        series = np.zeros(circle.length)
        term = -self.number[rare]
        for k in range(1, (self.order or _TERMS) + 1):
            term = term * self._ratios[rare]
            at = k * self.steps[rare]
            np.add.at(series, at % circle.length, term / k * np.exp(-circle.tilt * at))
        logs = fft.rfft(series)[points] + self.number[rare] @ np.log1p(-self.probability[rare])
        # The others enter one at a time, at the points where the transform has not yet vanished.
        alive = np.arange(len(points))
        for one in np.flatnonzero(~rare):
            alive = alive[so_far[alive] + logs[alive].real > VANISHED]
            turn = points[alive] * self.steps[one] % circle.length / circle.length
            w = special.expm1(-circle.tilt * self.steps[one] - 2j * np.pi * turn)
            own = special.log1p(self.probability[one] * w)
            logs[alive] += self.number[one] * own.real + 1j * self.number[one] * own.imag
        return logs

    def de_pril(self, size: int) -> FloatArray:
        check_stable(self.probability)
        transform = np.zeros(size)
        term = -self.number * self.steps
        for k in range(1, (self.order or size) + 1):
            term = term * self._ratios
            on = (k * self.steps < size) & (np.abs(term) > 1e-25)
            if not on.any():
                break
            np.add.at(transform, k * self.steps[on], term[on])
        return transform
