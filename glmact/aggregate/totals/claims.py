"""The payment on one claim, and its probabilities on a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmact.aggregate.counts.compounding import tabulate
from glmact.aggregate.laws import describe, freeze, parameters, probabilities
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, silenced, warn
from glmact.core.types import FloatArray
from glmact.severity.quadrature import TOLERANCE, cell_integrals

RULES = {
    "moments": "each claim is split between two grid points, keeping its mean",
    "rounding": "each claim is rounded to the nearest grid point",
    "down": "each claim is rounded down, so quantiles are lower bounds",
    "up": "each claim is rounded up, so quantiles are upper bounds",
}
_POWERS = (1, 2, 3)
#: Below this, a survival function that is computed as 1 - cdf has few digits left.
_LAST_DIGITS = 1e-8
_LADDER = 2.0 ** (np.arange(-60 * 8, 100 * 8) / 8)


@dataclass(frozen=True, eq=False)
class Lattice:
    """Probabilities of 0, 1, 2 ... steps; ``tail`` lies past them, and counts in ``moments``."""

    pmf: FloatArray
    tail: float
    #: The first three raw moments, in steps.
    moments: FloatArray

    @cached_property
    def survival(self) -> FloatArray:
        """P(k < claim < len(pmf)), for each k."""
        return np.concatenate([np.cumsum(self.pmf[:0:-1])[::-1], [0.0]])

    @property
    def paying(self) -> float:
        """The probability of a payment above zero."""
        return min(float(self.survival[0]) + self.tail, 1.0)


def _raw_moments(values: FloatArray, weights: FloatArray) -> FloatArray:
    first = weights * values
    return np.array([first.sum(), first @ values, (first * values) @ values])


def snap(steps: FloatArray, rule: str) -> FloatArray:
    """Round amounts, in steps, by a rule; for ``"moments"``, only remove rounding error."""
    nearest = np.rint(steps)
    steps = np.where(np.abs(steps - nearest) <= 1e-12 * np.maximum(nearest, 1), nearest, steps)
    if rule == "moments":
        return steps
    return np.floor(steps) if rule == "down" else np.ceil(steps - 0.5 * (rule == "rounding"))


def _quietly(function: Callable[[FloatArray], Any], losses: FloatArray) -> FloatArray:
    """Call a law's method without scipy's warnings about tails far beyond any claim."""
    with np.errstate(all="ignore"), silenced():
        return np.array(np.nan_to_num(function(losses), posinf=0.0), dtype=float)


def _tail_from_density(density: Callable[[FloatArray], Any], losses: FloatArray) -> FloatArray:
    """Return the survival function of the power tail that touches a density at each loss."""
    here = losses * _quietly(density, losses)
    further = 1.01 * losses * _quietly(density, 1.01 * losses)
    with np.errstate(all="ignore"):
        index = np.log(here / further) / np.log(1.01)
        return np.where(index > 0, np.minimum(here / index, 2 * _LAST_DIGITS), 0.0)


class Claim(ABC):
    """The amount paid on one claim, after any layer."""

    label: str
    #: The largest payment, which may be infinite.
    top: float
    #: The first three raw moments; infinite where they do not exist.
    moments: FloatArray

    @abstractmethod
    def sf(self, x: FloatArray) -> FloatArray:
        """Return P(payment > x) for x >= 0."""

    @abstractmethod
    def areas(self, edges: FloatArray) -> FloatArray:
        """Integrate `sf` between neighbouring edges."""

    @abstractmethod
    def lattice(self, step: float, size: int, rule: str) -> Lattice:
        """Return the probabilities of at most ``size`` grid points."""

    @cached_property
    def ladder(self) -> tuple[FloatArray, FloatArray]:
        """Amounts in geometric progression from 0 to the top, and `sf` at each."""
        rungs = np.r_[0.0, _LADDER[self.top > _LADDER], min(self.top, 2 * _LADDER[-1])]
        return rungs, np.minimum.accumulate(self.sf(rungs))

    def reach(self, probability: float) -> float:
        """Return an amount that is passed with at most this probability, roughly the least."""
        rungs, survival = self.ladder
        return float(rungs[min(int((survival > probability).sum()), len(rungs) - 1)])


class Atoms(Claim):
    """A payment with finitely many values, in rising order."""

    def __init__(self, label: str, values: FloatArray, weights: FloatArray) -> None:
        self.label = label
        self.values = values
        self.weights = weights
        self.top = float(values[-1])
        self.moments = _raw_moments(values, weights)

    @cached_property
    def _above(self) -> FloatArray:
        return np.append(np.cumsum(self.weights[::-1])[::-1], 0.0)

    def sf(self, x: FloatArray) -> FloatArray:
        return self._above[np.searchsorted(self.values, x, side="right")]

    def areas(self, edges: FloatArray) -> FloatArray:
        below = np.r_[0.0, np.cumsum(self.weights * self.values)]
        at = np.searchsorted(self.values, edges)
        capped = np.minimum(edges, self.top)
        return np.diff(below[at] + capped * self._above[at])

    def lattice(self, step: float, size: int, rule: str) -> Lattice:
        steps = snap(self.values / step, rule)
        weights = self.weights
        low = np.floor(steps)
        if (split := steps - low).any():
            steps = np.r_[low, np.ceil(steps)]
            weights = np.r_[weights * (1 - split), weights * split]
        on = steps < size
        pmf = np.bincount(steps[on].astype(int), weights[on], 1).astype(float)
        return Lattice(pmf, float(weights[~on].sum()), _raw_moments(steps, weights))


class Continuous(Claim):
    """The layer of ``scale`` times a loss that is known by its survival function."""

    def __init__(self, label: str, law: Any, scale: float, attachment: float, limit: float) -> None:
        self.label = label
        self.law = law
        self.scale = scale
        self.attachment = attachment
        self._end = float(law.support()[1]) if hasattr(law, "support") else np.inf
        self.top = max(min(limit, scale * self._end - attachment), 0.0)

    @cached_property
    def _loses_digits(self) -> bool:
        """Whether the law's survival function is 1 - cdf, which cuts a heavy tail off at 1e-16."""
        if not hasattr(self.law, "pdf") or hasattr(self.law, "limited_mean"):
            return False
        losses = _LADDER[::8]
        survival = _quietly(self.law.sf, losses)
        return bool(np.any((survival <= 0) & (losses * _quietly(self.law.pdf, losses) > 1e-30)))

    def _gross_sf(self, x: FloatArray) -> FloatArray:
        losses = np.asarray((x + self.attachment) / self.scale)
        values = _quietly(getattr(self.law, "quick_sf", self.law.sf), losses)
        far = values < _LAST_DIGITS
        if np.isinf(self._end) and far.any() and self._loses_digits:
            values[far] = _tail_from_density(self.law.pdf, losses[far])
        return np.asarray(np.clip(values, 0, 1))

    def sf(self, x: FloatArray) -> FloatArray:
        return np.where(x < self.top, self._gross_sf(x), 0.0)

    def _integrals(self, edges: FloatArray, power: int = 1) -> FloatArray:
        tolerance = getattr(self.law, "tolerance", TOLERANCE)
        return cell_integrals(self._gross_sf, edges, power, tolerance)

    def areas(self, edges: FloatArray) -> FloatArray:
        edges = np.minimum(edges, self.top)
        if hasattr(self.law, "quick_sf") or not hasattr(self.law, "limited_mean"):
            return self._integrals(edges)
        # Limited means are exact across atoms, but their differences lose digits in the tail.
        body = max(int(np.searchsorted(edges, self.reach(1e-5), side="right")), 1)
        limited = self.law.limited_mean((edges[:body] + self.attachment) / self.scale)
        tail = self._integrals(edges[body - 1 :])
        return np.append(self.scale * np.diff(limited), tail)

    @cached_property
    def moments(self) -> FloatArray:  # type: ignore[override]
        return self._beyond(0.0)

    @cached_property
    def _finite(self) -> list[bool]:
        """Whether each moment exists, if the law says: a tail computed as 1 - cdf would hide it."""
        if np.isfinite(self.top):
            return [True] * 3
        if not hasattr(self.law, "dist"):
            return [power < getattr(self.law, "tail_index", np.inf) for power in _POWERS]
        with np.errstate(all="ignore"), silenced():
            return [bool(np.isfinite(value)) for value in self.law.stats("mvs")]

    def _beyond(self, start: float) -> FloatArray:
        """Return E[payment^k - start^k; payment > start] for the first three powers."""
        rungs, survival = self.ladder
        wanted = (rungs > start) & (rungs >= 1e-9 * self.reach(survival[0] / 2))
        edges = np.r_[start, rungs[wanted & (rungs <= self.reach(0.0))]]
        found = np.zeros(3)
        for power in _POWERS:
            cells = self.areas(edges) if power == 1 else self._integrals(edges, power)
            found[power - 1] = cells.sum() if self._finite[power - 1] else np.inf
            if len(cells) > 2 and np.isinf(self.top) and survival[-1] > 0:
                # A power tail outruns the ladder; its remaining cells form a geometric series.
                ratio = cells[-2] / cells[-3]
                rest = cells[-2] * ratio / (1 - ratio) if ratio < 1 - 1e-9 else np.inf
                found[power - 1] += rest - cells[-1]
        return found

    def lattice(self, step: float, size: int, rule: str) -> Lattice:
        top = float(snap(np.array(min(self.top / step, 2.0**60)), rule))
        size = int(min(size, np.ceil(top) + 1))
        at = np.arange(size, dtype=float)
        if rule == "moments":
            above = self.areas(step * np.arange(size + 1)) / step
        else:
            # An atom on a grid point stays there, whichever way the rest is rounded.
            edge = {"rounding": 0.5, "down": 1.0, "up": 0.0}[rule]
            above = self._gross_sf(step * (at + edge) * (1 + (1e-13, -1e-13)[rule == "down"]))
        above = np.minimum.accumulate(np.clip(np.where(at < top, above, 0), 0, 1))
        pmf = -np.diff(above, prepend=1.0) + 0.0
        tail = float(above[-1])
        moments = _raw_moments(at, pmf)
        if tail > 0:
            powers = np.array(_POWERS)
            moments += tail * float(size) ** powers + self._beyond(size * step) / step**powers
        return Lattice(pmf, tail, moments)


def check_claim_number(severity: Any, expected: float) -> None:
    """Warn if a fitted tail, which covers every size of loss, is given the large ones' rate."""
    if not hasattr(type(severity), "loss_frequency"):
        return
    with suppress(GlmactError):  # a fit without years has no rates
        large = severity.frequency
        every = severity.loss_frequency
        if every > 1.25 * large and abs(expected / large - 1) < 0.05:
            warn(
                f"{expected:,.4g} claims is about the fit's yearly number above its threshold, but "
                f"the fit describes losses of every size, {every:,.4g} a year. Count them all "
                "(fit.loss_frequency), or pass fit.conditional_distribution() as the severity."
            )


def as_claim(
    severity: Any,
    step: float | None = None,
    attachment: float = 0.0,
    limit: float | None = None,
    scale: float = 1.0,
) -> Claim:
    """Read a distribution, a fit with ``distribution()``, or probabilities on a grid."""
    attachment = check_number("attachment", attachment, 0, closed=True)
    unlimited = limit is None or (isinstance(limit, float) and limit == np.inf)
    width = np.inf if unlimited else check_number("limit", limit, 0)
    if callable(getattr(severity, "distribution", None)):
        severity = severity.distribution()
    law = freeze("severity", severity)
    label = getattr(law, "label", None)
    label = label if isinstance(label, str) else type(severity).__name__
    family = getattr(law, "dist", None)
    if family is not None:
        label = describe(family.name, parameters(law))
    if family is not None and hasattr(family, "xk"):
        label = "given amounts"
        values = family.xk + parameters(law).get("loc", 0.0)
        weights = family.pk / family.pk.sum()
    elif hasattr(law, "lost_mass"):
        if law.lost_mass > 1e-10:
            raise GlmactError(
                f"This total leaves {law.lost_mass:.2g} of its mass off its grid, so it cannot "
                "serve as a claim size. Pass its count and severity to sum_policies."
            )
        label = f"an earlier total of mean {law.mean():,.10g}"
        values = law.grid
        weights = law.pmf / law.pmf.sum()
    elif not hasattr(law, "sf"):
        label = "given probabilities"
        weights = probabilities("severity", law)
        values = np.arange(len(weights)) * (step or 1.0)
    elif callable(getattr(law, "pmf", None)) and not hasattr(law, "pdf"):
        table = tabulate(law, label)
        values = np.arange(len(table.pmf), dtype=float)
        weights = table.pmf
    else:
        with np.errstate(all="ignore"):
            negative = 1 - float(law.sf(-1e-300))
        if not negative <= 1e-12:
            raise GlmactError(
                f"The severity {label} is negative with probability {negative:.3g}. "
                "Use a distribution on the positive amounts."
            )
        return Continuous(label, law, scale, attachment, width)
    if values[0] < 0:
        raise GlmactError(f"The severity takes the negative value {values[0]:g}. Remove it.")
    return Atoms(label, np.clip(scale * values - attachment, 0, width), weights)
