"""The insurer's business after excess-of-loss reinsurance, at one retention."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from glmact.aggregate.counts.compounding import Pool
from glmact.aggregate.ruin.kernels import by_recursion, by_seal
from glmact.aggregate.totals.assembly import Options, total_of
from glmact.aggregate.totals.claims import Atoms, Claim
from glmact.aggregate.totals.grid import Outline, check_points
from glmact.core.errors import ConvergenceError, UndefinedError, warn
from glmact.core.types import FloatArray

_NODES, _WEIGHTS = special.roots_legendre(5)
#: The automatic grid spans the surplus and the premiums in about this many steps.
_FEWEST_STEPS = 8000
_MOST_STEPS = 4_000_000
_MOST_WIDE_STEPS = 200_000


def rising_root(function: Callable[[float], float], guess: float) -> float:
    """Return the positive root of a function that is negative below it, and positive above."""
    from scipy.optimize import brentq

    factor = 2.0 if function(guess) < 0 else 0.5
    for _ in range(400):
        last = guess
        guess = guess * factor
        if (function(guess) < 0) != (factor > 1):
            return float(brentq(function, last, guess, xtol=1e-14 * guess, rtol=1e-13, maxiter=500))
    raise ConvergenceError("No root was found. Check that the amounts share one unit of money.")


@dataclass(frozen=True, eq=False)
class Retained:
    """A yearly rate of claims, what is kept of each, and the premium that is left."""

    rate: float
    claim: Claim
    premium: float

    @cached_property
    def _rule(self) -> tuple[FloatArray, FloatArray]:
        """Nodes and log weights that integrate smooth functions against the survival function."""
        claim = self.claim
        rungs = claim.ladder[0]
        end = claim.reach(1e-290)
        rungs = rungs[(rungs < end) & (rungs > 1e-6 * claim.reach(claim.ladder[1][0] / 2))]
        atoms = claim.values if isinstance(claim, Atoms) else rungs
        edges = np.unique(
            np.concatenate([rungs, np.linspace(0, end, 400), atoms[:: len(atoms) // 2000 + 1]])
        )
        half = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + half * (1 + _NODES)
        weights = half * _WEIGHTS * claim.sf(nodes.ravel()).reshape(nodes.shape)
        # In the body there may be atoms, so each cell's weights are made to total its area.
        body = int(np.count_nonzero(claim.sf(edges[1:]) > 1e-5))
        weights[:body] *= (claim.areas(edges[: body + 1]) / weights[:body].sum(axis=1))[:, None]
        return nodes[weights > 0], np.log(weights[weights > 0])

    def _terms(self, r: float) -> FloatArray:
        nodes, logs = self._rule
        return np.exp(np.minimum(logs + r * nodes, 300))

    @cached_property
    def expected_claims(self) -> float:
        return self.rate * float(self._terms(0.0).sum())

    def excess(self, r: float) -> float:
        """Return the log of E[exp(r (claims - premium))] in a year, divided by r."""
        return self.rate * float(self._terms(r).sum()) - self.premium

    def drift(self, r: float) -> float:
        """Return the derivative of r times `excess`."""
        return self.rate * float(self._terms(r) @ (1 + r * self._rule[0])) - self.premium

    def _reliable(self, r: float) -> bool:
        """Whether the integral at r owes nothing to the point where an endless tail was cut."""
        nodes = self._rule[0]
        terms = self._terms(r)
        if self.claim.top <= nodes[-1] * 1.01:
            return True
        return bool(terms[nodes > 0.8 * nodes[-1]].sum() < 1e-8 * terms.sum())

    @cached_property
    def _unit(self) -> float:
        return self.rate / self.expected_claims

    @cached_property
    def adjustment_coefficient(self) -> float:
        if self.claim.top == 0:
            return np.inf if self.premium >= 0 else 0.0
        if self.excess(0.0) >= -1e-12 * self.expected_claims:
            return 0.0
        root = rising_root(self.excess, self._unit)
        if not self._reliable(root):
            raise UndefinedError(
                "The claims' tail is too heavy for an adjustment coefficient, and so for "
                "Lundberg's and Gerber's bounds. Give a retention, or use ruin_probability()."
            )
        return root

    def lundberg(self, surplus: float) -> float:
        r = self.adjustment_coefficient
        return 0.0 if np.isinf(r) else float(np.exp(-r * surplus))

    def gerber(self, surplus: float, horizon: float) -> float:
        if self.claim.top == 0:
            return float(surplus + self.premium * horizon < -1e-12 * surplus)
        least = self.adjustment_coefficient
        if self.drift(least) >= surplus / horizon - 1e-12 * self.expected_claims:
            return self.lundberg(surplus)
        best = rising_root(lambda r: self.drift(r) - surplus / horizon, self._unit)
        # Any r from the adjustment coefficient up gives a true bound.
        r = next((r for r in np.linspace(best, least, 100) if self._reliable(r)), least)
        return float(np.exp(r * (horizon * self.excess(r) - surplus)))

    def _typical(self, years: float) -> float:
        return Outline([(Pool("", max(self.rate * years, 1.0)), self.claim)]).typical()

    def ultimate_ruin(self, surplus: float, step: float | None) -> float:
        """Return the ruin probability without a horizon: the tail of a compound geometric law."""
        if self.claim.top == 0:
            return float(self.premium < 0)
        expected = self.rate * float(self.claim.moments[0])
        if expected >= self.premium or surplus == 0:
            return expected / max(self.premium, expected)
        step = step or max(min(self._typical(0) / 100, surplus / 2000), surplus / 1e6)
        check_points(4 * surplus / step, step)
        size = int(np.ceil(surplus / step + 0.5))
        # The record lows of the surplus fall by amounts whose density is the survival function.
        edges = np.append(0.0, np.arange(size) + 0.5) * surplus / (size - 0.5)
        falls = np.maximum(self.claim.areas(edges), 0) / self.claim.moments[0]
        falls = np.append(falls, max(1 - falls.sum(), 0))
        count = Pool("", 0.0, [-1], [-expected / (self.premium - expected)])
        risk = count, Atoms("", np.arange(size + 1.0), falls)
        total = total_of([risk], Options(1.0, size, "fft", "moments", quiet=True), {})
        return float(total.sf(size - 1))

    def _step(self, surplus: float, horizon: float) -> float:
        span = surplus + self.premium * horizon
        typical = self._typical(horizon)
        wide = self.claim.reach(1e-17) > span / 50 and self.claim.reach(1e-17) > 500 * typical
        finest = span / (_MOST_WIDE_STEPS if wide else _MOST_STEPS)
        step = max(min(typical / 40, span / _FEWEST_STEPS), finest)
        return float(surplus / np.ceil(surplus / step)) if surplus > step / 2 else step

    def _settled(self, surplus: float, horizon: float) -> bool:
        """Whether ruin after the horizon is negligible beside Lundberg's bound."""
        try:
            top = self.adjustment_coefficient
        except UndefinedError:
            return False
        later = (
            (top - r) * surplus + horizon * r * self.excess(r) for r in np.linspace(0, top, 20)
        )
        return bool(min(later) < -20)

    def ruin(self, surplus: float, horizon: float, step: float | None, method: str) -> float:
        """Return the probability of ruin within the horizon."""
        funds = surplus + self.premium * horizon
        if self.claim.top == 0 or funds < 0:
            return float(funds < -1e-12 * surplus)
        if self.premium <= 0:
            # The surplus only falls, so its last value decides.
            if funds == 0:
                return float(-np.expm1(-self.rate * horizon * self.claim.ladder[1][0]))
            size = int(np.ceil(funds / (step or self._step(funds, 0.0) / 2) + 0.5))
            options = Options(funds / (size - 0.5), size, "fft", "moments", quiet=True).checked()
            risk = Pool("", self.rate * horizon), self.claim
            return float(total_of([risk], options, {}).sf(funds))
        chosen = step is None
        if step is None:
            if method == "auto" and self._settled(surplus, horizon):
                return self.ultimate_ruin(surplus, None)
            step = self._step(surplus, horizon)
            if method == "recursion":
                step = max(step, min(self._typical(horizon) / 20, funds / 2000))
        check_points(funds / step, step)
        size = int(min(funds, self.claim.reach(1e-18 / max(self.rate * horizon, 1))) / step) + 4
        lattice = self.claim.lattice(step, size, "moments")
        start = round(surplus / step, 8)
        periods = round(self.premium * horizon / step, 8)
        short = method == "auto" and periods * (start + periods) < 1e6
        kernel = by_recursion if method == "recursion" or short else by_seal
        shares = {int(start): 1 - start % 1, int(start) + 1: start % 1}
        value = sum(
            share * kernel(lattice, self.rate * step / self.premium, at, periods)
            for at, share in shares.items()
            if share
        )
        # The grid adds about step^2 / 6 to a claim's variance, which scales the log probability.
        excess = (step / self._typical(horizon)) ** 2 / 6 * -np.log(max(value, 1e-12))
        if chosen and excess > 0.01 and value > 1e-11:
            size_of_error = f"by about {excess:.0%} of itself" if excess < 0.5 else "severalfold"
            warn(
                f"So many claims need a step of {step:.3g}, which may overstate the probability "
                f"of ruin {size_of_error}. Try a smaller step."
            )
            value = min(value, self.ultimate_ruin(surplus, None))
        return float(np.clip(value, 0, 1))
