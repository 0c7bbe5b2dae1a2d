"""From independent parts to the distribution of their total."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmact.aggregate.recursion import check_work, recurse
from glmact.aggregate.totals.claims import RULES
from glmact.aggregate.totals.distribution import AggregateLoss
from glmact.aggregate.totals.fourier import NEGLIGIBLE, chernoff, invert, plan
from glmact.aggregate.totals.grid import MAX_POINTS, Risks, check_points, lay_out
from glmact.aggregate.totals.parts import CompoundPart, Part, compound_cumulants
from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray

#: Up to this length the recursion is quick, and keeps its digits far into the tail.
_SHORT_GRID = 2000
MAX_ORDER = 200


@dataclass(frozen=True)
class Options:
    """The arguments that every way of building a total shares."""

    step: float | None
    size: int | None
    method: str
    rule: str
    order: int | None = None
    #: For a caller that means to cut the grid short, and wants no warning of it.
    quiet: bool = False

    def checked(self) -> "Options":
        check_choice("method", self.method, ("auto", "fft", "panjer", "recursion"))
        check_choice("discretisation", self.rule, RULES)
        step = None if self.step is None else check_number("step", self.step, 0)
        size = None if self.size is None else check_count("size", self.size)
        if size is not None and step is not None:
            check_points(size, step)
        elif size is not None:
            check_count("size", size, 1, MAX_POINTS)
        order = None if self.order is None else check_count("order", self.order, 1, MAX_ORDER)
        return replace(self, step=step, size=size, order=order)


def _by_recursion(parts: Sequence[Part], size: int, log_zero: float) -> tuple[FloatArray, str]:
    if len(parts) == 1 and isinstance(parts[0], CompoundPart) and parts[0].is_panjer:
        return parts[0].panjer(size), "Panjer's recursion"
    check_work(size, size)
    transform = sum((part.de_pril(size) for part in parts), np.zeros(size))
    return recurse(np.zeros(size), transform, log_zero, size), "De Pril's recursion"


def _by_fft(parts: Sequence[Part], low: int, high: int, size: int, step: float) -> FloatArray:
    start, circle = plan(low, high, size)
    check_points(circle.length / 2, step)
    return invert(parts, start, circle, size)


def _modified(cumulants: FloatArray, weight: float) -> FloatArray:
    """Return the cumulants after every probability but that of zero is multiplied by ``weight``."""
    if weight in (0, 1):
        return cumulants if weight else np.zeros(3)
    mean, variance, third = np.where(np.isfinite(cumulants), cumulants, 0)
    rest = 1 - weight
    third += 3 * rest * mean * variance + rest * (1 - 2 * weight) * mean**3
    found = weight * np.array([mean, variance + rest * mean**2, third])
    return np.where(np.isfinite(cumulants), found, np.inf)


def add_up(
    parts: Sequence[Part],
    step: float,
    options: Options,
    model: dict[str, str],
    undiscretised: FloatArray,
    weight: float = 1.0,
) -> AggregateLoss:
    """Return the total of the parts; ``weight`` rescales it for a zero-modified count."""
    cumulants = sum((part.cumulants for part in parts), np.zeros(3))
    neglected = sum(part.neglected for part in parts)
    if neglected > 5:
        raise GlmactError(
            f"De Pril's approximation of order {options.order} says nothing about a portfolio "
            "this large. Raise order, or leave it out for the exact distribution."
        )
    spread = max(part.width for part in parts) + 1.0
    spread += min(cumulants[0], spread * 1e6, MAX_POINTS * 1e3) / 16
    ends = chernoff(
        lambda slopes: sum((part.cgf(slopes) for part in parts), np.zeros(len(slopes))),
        spread,
        NEGLIGIBLE / max(weight, 1),
    )
    if options.size is None:
        check_points(ends[1] + 1, step)
    low, high = (int(min(end, 2.0**60)) for end in ends)
    size = options.size or high + 1
    log_zero = float(sum(part.log_zero for part in parts))
    first = parts[0]
    simple = len(parts) == 1 and isinstance(first, CompoundPart) and first.is_panjer
    stable = simple and not first.is_binomial  # type: ignore[attr-defined]
    if options.method == "fft" or (
        options.method == "auto" and not (stable and size <= _SHORT_GRID)
    ):
        pmf = _by_fft(parts, low, high, size, step)
        method = "FFT"
        pmf[0] = np.exp(log_zero)
    else:
        pmf, method = _by_recursion(parts, size, log_zero)
        # Terms of both signs can cancel badly even below one half, so the answer is checked.
        if not stable and not neglected:
            gap = np.abs(pmf - _by_fft(parts, low, high, size, step))[1:].max(initial=0)
            if not gap < 1e-10:
                raise GlmactError("The recursion is unstable for these policies. Use method='fft'.")
    # Rounding error is as large above zero as below, so all that is within it is cleared.
    window = pmf[max(min(low, size - 1), 1) :]
    window[window <= (0 if neglected or method != "FFT" else -window.min(initial=0))] = 0
    np.maximum(pmf, 0, out=pmf)
    lost = -np.expm1(sum(part.log_within for part in parts))
    if size <= high:
        lost = max(lost, -np.expm1(log_zero) - pmf[1:].sum() - np.expm1(neglected))
    if weight != 1:
        pmf *= weight
        pmf[0] = max(1 + weight * np.expm1(log_zero), 0.0)
    scales = step ** np.arange(1, 4)
    total = AggregateLoss(
        pmf,
        step,
        lost_mass=min(float(lost * weight), 1.0) + 0.0,
        cumulants=_modified(cumulants, weight) * scales,
        undiscretised=_modified(undiscretised, weight),
        method=method,
        model=model,
        rule=options.rule,
        order=options.order,
        error_bound=float(np.expm1(neglected)),
    )
    for finding in [] if options.quiet else total.accuracy_findings(strict=options.step is None):
        if finding.warning:
            warn(finding.text)
    return total


def total_of(
    risks: Risks, options: Options, model: dict[str, str], weight: float = 1.0
) -> AggregateLoss:
    """Put each risk's claims on one grid, and add the risks up."""
    step, lattices, size = lay_out(risks, options.step, options.size, options.rule)
    pairs = zip(risks, lattices, strict=True)
    parts = [CompoundPart(count, lattice, options.order) for (count, _), lattice in pairs]
    exact = [compound_cumulants(count.cumulants, claim.moments) for count, claim in risks]
    return add_up(parts, step, replace(options, size=size), model, np.sum(exact, axis=0), weight)
