"""The choice of a grid's step and length."""

from collections.abc import Sequence

import numpy as np

from glmact.aggregate.counts.compounding import Count
from glmact.aggregate.totals.claims import Atoms, Claim, Lattice
from glmact.aggregate.totals.fourier import chernoff
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

MAX_POINTS = 2**24
#: A heavy tail is followed for this many points, or until only `_LOST` of the mass remains.
_USUAL_POINTS = 2**17
_LOST = 1e-5
_MOST_AUTOMATIC = 2**21
#: Claims that occur with less than this probability in all are left off the grid.
UNSEEN = 1e-14

Risks = Sequence[tuple[Count, Claim]]


def round_step(step: float, up: bool = False) -> float:
    """Return the neighbouring 1, 2 or 5 times a power of ten."""
    power = int(np.floor(np.log10(step)))
    choices = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
    if up:
        return min((one for one in choices if one >= step), default=choices[-1])
    return max((one for one in choices if one <= step), default=choices[0])


def check_points(points: float, step: float, most: int = MAX_POINTS) -> None:
    """Refuse a grid that would not fit in memory, and name a step that would."""
    if not np.isfinite(points):
        raise GlmactError("The total is too widely spread for any grid. Give the claims a limit.")
    if points > most:
        raise GlmactError(
            f"At step={step:g} the grid needs {points:,.0f} points, and the limit is {most:,}. "
            f"Use step={round_step(1.25 * step * points / most, up=True):g} or more. For a "
            "probability vector, discretise the claims again at that step."
        )


def common_step(values: FloatArray) -> float | None:
    """Return the largest step on which all the values lie, if they have few decimals."""
    for decimals in range(7):
        scaled = values * 10**decimals
        whole = np.rint(scaled)
        if 0 < whole.max() < 2**52 and np.allclose(scaled, whole, rtol=1e-13, atol=0):
            return float(np.gcd.reduce(whole.astype(np.int64)) / 10**decimals)
    return None


class Outline:
    """A rough picture of a total, from which its grid is chosen before any large array exists."""

    def __init__(self, risks: Risks) -> None:
        self.risks = risks
        self.claims = max(sum(float(count.cumulants[0]) for count, _ in risks), 1e-300)
        self.paying = sum(float(count.cumulants[0] * claim.ladder[1][0]) for count, claim in risks)

    def _capped(self, claim: Claim, mass: float) -> tuple[FloatArray, FloatArray]:
        """Return a few amounts and their probabilities, with the rarest claims capped."""
        rungs, survival = claim.ladder
        kept = rungs <= claim.reach(mass * min(self.paying, 1) / self.claims)
        rungs = rungs[kept]
        survival = survival[kept]
        weights = survival[:-1] - np.append(survival[1:-1], 0.0)[: len(rungs) - 1]
        return rungs[1:][weights > 0], weights[weights > 0]

    def typical(self) -> float:
        """Return the root mean square of the claims that are paid in an ordinary period."""
        total = 0.0
        for count, claim in self.risks:
            values, weights = self._capped(claim, 0.2)
            total += count.cumulants[0] * (weights @ values**2)
        return float(np.sqrt(total / self.paying))

    def end(self, mass: float) -> float:
        """Return an amount that the total passes with a probability of about ``mass`` at most."""
        capped = [(count, *self._capped(claim, mass)) for count, claim in self.risks]

        def cgf(slopes: FloatArray) -> FloatArray:
            growth = (
                count.log_pgf(np.maximum(np.expm1(np.outer(slopes, values)) @ weights, -1))
                for count, values, weights in capped
            )
            return sum(growth, np.zeros(len(slopes)))

        spread = sum(
            values.max(initial=0) / len(capped) + count.cumulants[0] * (weights @ values)
            for count, values, weights in capped
        )
        return chernoff(cgf, spread, mass * min(self.paying, 1))[1]

    def step(self, size: int | None) -> float:
        """Choose a step that is small beside both a claim and the total."""
        if self.paying == 0:
            return 1.0
        end = self.end(_LOST)
        claims = [claim for _, claim in self.risks]
        most = min(_MOST_AUTOMATIC, MAX_POINTS // (2 * len(claims)))
        if size is not None:
            return round_step(end / size, up=True)
        if all(isinstance(claim, Atoms) for claim in claims):
            exact = common_step(np.concatenate([claim.values for claim in claims]))  # type: ignore[attr-defined]
            if exact is not None and end / exact <= _MOST_AUTOMATIC:
                return exact
        step = round_step(max(min(self.typical() / 50, self.end(0.01) / 5000), end / most))
        tops = {claim.top for claim in claims}
        if len(tops) == 1 and step < (top := tops.pop()) < end:
            # A limit is an atom, and belongs on the grid.
            return float(top / np.ceil(top / step - 1e-9))
        return step


def lay_out(
    risks: Risks, step: float | None, size: int | None, rule: str
) -> tuple[float, list[Lattice], int | None]:
    """Return the step, the claims on the grid, and the grid's length where that is settled."""
    if step is not None and all(isinstance(claim, Atoms) for _, claim in risks):
        points = sum(claim.top for _, claim in risks) / step
        if points < MAX_POINTS:
            return step, [claim.lattice(step, int(points) + 3, rule) for _, claim in risks], size
    outline = Outline(risks)
    step = step or outline.step(size)
    unseen = UNSEEN * min(outline.paying, 1) / outline.claims
    lengths = [claim.reach(unseen if outline.paying else 1) / step + 2 for _, claim in risks]
    if size is None and outline.paying > 0:
        needed = outline.end(_LOST) / step + outline.paying * (rule == "up")
        # The outline rounds claims up, by a tenth at most.
        check_points(needed / 1.1, step)
        if max(lengths) > max(needed, _USUAL_POINTS):
            check_points(needed, step, MAX_POINTS // 2)
            size = int(max(needed, _USUAL_POINTS))
    lengths = [min(length, size or MAX_POINTS) for length in lengths]
    check_points(sum(lengths), step, 4 * MAX_POINTS)
    pairs = zip(risks, lengths, strict=True)
    return step, [claim.lattice(step, int(length), rule) for (_, claim), length in pairs], size
