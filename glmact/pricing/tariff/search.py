"""The search for irregular scales and interactions, one term at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from scipy import special

from glmact.pricing.tariff.candidate import Candidate
from glmact.pricing.tariff.curves import Curve
from glmact.pricing.tariff.experience import Experience
from glmact.pricing.tariff.tables import Table
from glmact.pricing.tariff.variables import Variable

#: The chance of taking any term at a stage where there is none to find.
LEVEL = 0.05
#: A term gives way to one in fewer of its variables that gains this share as much.
_SIMPLER_SHARE = 0.5
_MOST_CURVES = 12
_SWEEPS = 2


@dataclass(frozen=True)
class Trial:
    """What a term gained on held-out rows, and what became of it."""

    term: str
    role: str
    decision: str
    gain: float = np.nan
    se: float = np.nan
    pvalue: float = np.nan


@dataclass(frozen=True)
class Limits:
    """How complex a tariff may become.

    ``coefficients`` is the room that the main effects leave, and ``barred`` holds the kind and the
    variables of each term that the user has fixed.
    """

    interactions: int
    order: int
    cells: int
    coefficients: int = 0
    barred: frozenset[tuple[str, frozenset[str]]] = field(default_factory=frozenset)


@dataclass(eq=False)
class _Entry:
    """A candidate with its latest trial, which was on the tariff as it stood at ``step``."""

    candidate: Candidate
    gain: float = np.inf
    se: float = np.nan
    step: int = -1
    is_closed: bool = False

    @property
    def variables(self) -> set[Variable]:
        return set(self.candidate.variables)


class Search:
    """Adds the term that gains most on held-out rows, while any gains more than chance would.

    Gains mostly fall as the tariff grows, so a candidate is tried again only when its last gain
    would put it first (Minoux, 1978).

    Parameters
    ----------
    experience : Experience
        Under the main effects.
    variables : list of Variable
        Those that may interact.
    shaped : list of Variable
        Those whose main effect is the search's to refine.
    mains : list of Candidate
        The main effects, which are adjusted as terms come in.
    """

    def __init__(
        self,
        experience: Experience,
        variables: Sequence[Variable],
        shaped: Sequence[Variable],
        mains: Sequence[Candidate],
        limits: Limits,
    ) -> None:
        self.experience = experience
        self.variables = list(variables)
        self.mains = list(mains)
        self.limits = limits
        self.adopted: list[Candidate] = []
        self._taken: list[Trial] = []
        self._entries: dict[str, _Entry] = {}
        for variable in shaped:
            if variable.is_ordered:
                self._offer(Table([variable], limits.cells))
        for pair in combinations(variables, 2) if limits.order > 1 and limits.interactions else ():
            if pair[0].columns == pair[1].columns:  # as a number and the flag of its gaps
                continue
            self._offer(Table(pair, limits.cells))
            self._offer_curve(pair)

    def _offer(self, candidate: Candidate) -> None:
        kind = "credibility" if candidate.kind == "table" else "spline"
        is_fixed = (kind, frozenset(one.code for one in candidate.variables)) in self.limits.barred
        is_main = any(candidate.name == main.name for main in self.mains)
        if not is_fixed and not is_main and 2 ** len(candidate.variables) <= self.limits.cells:
            self._entries.setdefault(candidate.name, _Entry(candidate))

    def _offer_curve(self, pair: Sequence[Variable]) -> None:
        first, second = sorted(pair, key=lambda variable: not variable.is_ordered)
        has_room = second.is_ordered or len(second.values) <= _MOST_CURVES
        if first.is_ordered and has_room:
            self._offer(Curve([first, second]))

    @property
    def critical_ratio(self) -> float:
        """The least gain, in standard errors, that a term needs.

        An effect of z standard errors gains about z squared, with an error of 2 z. So this is half
        of the z that is significant, allowing for the number of candidates.
        """
        return -float(special.ndtri(LEVEL / 2 / max(len(self._entries), 1))) / 2

    def _is_fresh(self, entry: _Entry) -> bool:
        return entry.step == len(self._taken)

    def _passes(self, entry: _Entry) -> bool:
        # A few small cells can gain a little with almost no error.
        least = (2 * self.critical_ratio) ** 2 * self.experience.scale / 2
        return entry.gain > max(self.critical_ratio * entry.se, least)

    def _has_room(self, entry: _Entry) -> bool:
        count = sum(len(candidate.variables) > 1 for candidate in self.adopted)
        is_counted = len(entry.variables) > 1 and entry.candidate not in self.adopted
        size = sum(candidate.size for candidate in self.adopted)
        fits = size + max(self.limits.cells, 300) <= self.limits.coefficients
        return fits and not (is_counted and count >= self.limits.interactions)

    def _try(self, entry: _Entry) -> None:
        if not self._is_fresh(entry):
            entry.gain, entry.se = entry.candidate.trial(self.experience)
            entry.step = len(self._taken)

    def steps(self) -> Iterator[None]:
        """Run the search, yielding after each trial."""
        while True:  # a term is taken only with more cells than before, and those are limited
            live = [
                entry
                for entry in self._entries.values()
                if not entry.is_closed and self._has_room(entry)
                if not self._is_fresh(entry) or self._passes(entry)
            ]
            if not live:
                return
            best = max(live, key=lambda entry: entry.gain)
            if self._is_fresh(best):
                self._take(self._simplest(best))
            else:
                self._try(best)
            yield

    def _simplest(self, entry: _Entry) -> _Entry:
        """Return a term in fewer of these variables, if one explains much of the gain."""
        rivals = [
            other
            for other in self._entries.values()
            if other.variables < entry.variables and not other.is_closed and self._has_room(other)
        ]
        for other in rivals:
            self._try(other)
        least = _SIMPLER_SHARE * entry.gain
        rivals = [other for other in rivals if other.gain >= least and self._passes(other)]
        return self._simplest(max(rivals, key=lambda other: other.gain)) if rivals else entry

    def _take(self, entry: _Entry) -> None:
        candidate = entry.candidate
        is_new = candidate not in self.adopted
        # A term whose form cannot change may still have something left to take up.
        entry.is_closed = not candidate.adopt(candidate.sums(self.experience))
        decision = "added" if is_new else "refitted" if entry.is_closed else "split further"
        self._taken.append(
            Trial(candidate.name, entry.candidate.role, decision, entry.gain, entry.se)
        )
        if is_new:
            self.adopted.append(candidate)
            self._offer_wider(candidate)
        related = [
            one for one in (*self.mains, *self.adopted) if entry.variables & {*one.variables}
        ]
        candidate.absorb(self.experience)
        for one in related * _SWEEPS:
            one.absorb(self.experience)
        self.experience.rebalance()

    def _offer_wider(self, candidate: Candidate) -> None:
        """Offer an interaction with each other variable added."""
        if 1 < len(candidate.variables) < self.limits.order:
            for added in self.variables:
                wider = [
                    one for one in self.variables if one is added or one in candidate.variables
                ]
                self._offer(Table(wider, self.limits.cells))

    def trials(self) -> list[Trial]:
        """Return the terms taken, in order, and then the last trial of each of the others."""
        left = [
            e for e in self._entries.values() if e.step >= 0 and e.candidate not in self.adopted
        ]
        return self._taken + [
            Trial(
                entry.candidate.name,
                entry.candidate.role,
                "over the limit" if self._passes(entry) else "no clear gain",
                entry.gain,
                entry.se,
            )
            for entry in sorted(left, key=lambda entry: -entry.gain)
        ]
