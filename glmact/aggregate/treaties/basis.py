"""A claim count with a claim size, and what a cover costs on them, found on a grid."""

from dataclasses import dataclass, replace
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from glmact.aggregate.counts.compounding import Count
from glmact.aggregate.totals.assembly import Options, add_up, total_of
from glmact.aggregate.totals.claims import Atoms, Claim
from glmact.aggregate.totals.grid import Outline, check_points, common_step
from glmact.aggregate.totals.parts import CompoundPart
from glmact.aggregate.treaties.covers import Cover
from glmact.aggregate.treaties.payout import Payout
from glmact.aggregate.treaties.yearly import YearlyLoss
from glmact.core.errors import warn
from glmact.core.types import FloatArray

#: Steps to a typical claim: errors are then near 1e-7 of a price, or 1e-4 in the rough.
_FINE = 1000
_ROUGH = 50
_USUAL_POINTS = 2**15
_MOST_POINTS = 2**21


class Figures(NamedTuple):
    """What a cover does in a year. ``reinstatements`` is their expected price, in premiums."""

    mean: float = 0.0
    variance: float = 0.0
    reinstatements: float = 0.0
    attachment_probability: float = 0.0
    exhaustion_probability: float = 0.0


def figures_of(cover: Cover, subject: YearlyLoss) -> Figures:
    """Apply a cover's yearly terms to the distribution of the total that is subject to it."""
    paid = subject.mapped(cover.pays, cover.far_slope)
    chances = subject.probabilities
    end = cover.yearly_deductible + cover.yearly_limit
    return Figures(
        paid.mean(),
        paid.var(),
        float(cover.reinstatement_premiums(subject.values) @ chances),
        float(chances[subject.values > cover.yearly_deductible * (1 + 1e-10)].sum()),
        float(chances[subject.values >= end * (1 - 1e-10)].sum()),
    )


def _aligned(step: float, amounts: list[float]) -> float:
    """Shorten a step so that the amounts lie on the grid, or failing that the first of them."""
    amounts = [amount for amount in amounts if step <= amount < np.inf]
    if not amounts:
        return step
    parts = lcm(
        *(Fraction(one / amounts[0]).limit_denominator(1000).denominator for one in amounts)
    )
    unit = amounts[0] / parts if amounts[0] / parts > step / 3 else amounts[0]
    return float(unit / np.ceil(unit / step - 1e-9))


def _span(cover: Cover) -> float:
    """Return the total beyond which a cover's payment is a straight line."""
    return cover.yearly_deductible + (cover.yearly_limit if cover.yearly_limit < np.inf else 0.0)


def _half_cell(pmf: FloatArray, edge: float, side: int) -> float:
    """Return the mass that the grid has moved from just beside a grid point onto it."""
    beside = round(edge) + side if np.isfinite(edge) else 0
    on_grid = abs(edge + side - beside) < 1e-6
    return float(pmf[beside]) / 2 if on_grid and 0 < beside < len(pmf) else 0.0


@dataclass(frozen=True, eq=False)
class Basis:
    """A year's claims. ``weight`` multiplies every chance but that of no claim."""

    count: Count
    weight: float
    claim: Claim

    @property
    def claims(self) -> float:
        """The expected number."""
        return self.weight * float(self.count.cumulants[0])

    @property
    def mean(self) -> float:
        """The expected total."""
        return self.claims * float(self.claim.moments[0]) if self.claims else 0.0

    def part(self, payout: Payout) -> "Basis":
        """Return the same claims, each cut down to a payout."""
        return replace(self, claim=payout.of(self.claim))

    def count_probabilities(self) -> FloatArray:
        """Return the chances of 0, 1, 2 ... claims."""
        risk = self.count, Atoms("", np.ones(1), np.ones(1))
        return total_of([risk], Options(1.0, None, "fft", "moments"), {}, self.weight).pmf

    def _common_step(self, terms: list[float], span: float, unit: float | None) -> float | None:
        """Return a step that holds each of finitely many claims and the terms, if one will do."""
        if not isinstance(self.claim, Atoms):
            return None
        amounts = np.append(self.claim.values, [one for one in terms if one < np.inf])
        for scale in (1.0, unit or 1.0):
            found = common_step(amounts / scale)
            if found and span / (found * scale) <= _MOST_POINTS:
                return found * scale
        return None

    def total(self, step: float | None) -> YearlyLoss:
        """Return the whole distribution of the year's total."""
        risks = [(self.count, self.claim)]
        outline = Outline(risks)
        if step is not None and isinstance(self.claim, Atoms) and outline.paying:
            # A share or a layer of a claim need not lie on the claims' own grid.
            step = self._common_step([], outline.end(1e-5), step)
        options = Options(step, None, "auto", "moments", quiet=True)
        return YearlyLoss.from_total(total_of(risks, options, {}, self.weight))

    def grid(self, cover: Cover, longest: float | None, rough: bool) -> tuple[float, int]:
        """Choose the step and size on which to price a cover: it spans only the yearly terms."""
        outline = Outline([(self.count, self.claim)])
        if not outline.paying:
            return 1.0, 2
        span = _span(cover)
        typical = outline.typical()
        if span > 50 * typical:
            span = min(span, outline.end(1e-15))
        terms = [cover.yearly_deductible, cover.yearly_limit]
        step = self._common_step(terms, span, longest)
        if step is None:
            fine = min(typical, 2 * span or np.inf) / (_ROUGH if rough else _FINE)
            step = max(fine, min(span / _USUAL_POINTS, typical / _ROUGH), span / _MOST_POINTS)
            step = _aligned(min(step, longest or np.inf), [self.claim.top, *terms])
            if step > typical / 4:
                warn(
                    f"So many claims reach {cover.name} that its grid is coarse. Give a step "
                    f"below {typical / 4:.3g}."
                )
        check_points(2 * span / step, step)
        return step, int(np.ceil(span / step)) + 3

    def figures(self, cover: Cover, step: float, size: int) -> Figures:
        """Price a cover to which the whole of each of these claims is subject."""
        reach = float(self.claim.sf(np.zeros(1))[0])
        if not reach * self.claims:
            return Figures()
        part = CompoundPart(self.count, self.claim.lattice(step, size, "moments"))
        options = Options(step, size, "fft", "moments", quiet=True)
        cumulants = part.cumulants * step ** np.arange(1, 4)
        total = add_up([part], step, options, {}, cumulants, self.weight)
        found = figures_of(cover, YearlyLoss.from_total(total))
        attaching = found.attachment_probability
        exhausting = found.exhaustion_probability
        if not isinstance(self.claim, Atoms):
            end = cover.yearly_deductible + cover.yearly_limit
            attaching += _half_cell(total.pmf, cover.yearly_deductible / step, 1)
            exhausting -= _half_cell(total.pmf, end / step, -1)
        if not cover.yearly_deductible:
            with np.errstate(divide="ignore"):
                attaching = -self.weight * float(
                    np.expm1(self.count.log_pgf(np.array([-reach]))[0])
                )
        return Figures(*found[:3], min(attaching, 1.0), max(exhausting, 0.0))
