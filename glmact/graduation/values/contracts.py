"""Annuities and assurances, valued on arrays of scenarios of mortality.

Every step is analytic, so a complex step in the forces gives exact derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.graduation import infancy
from glmact.graduation.ages import OLDEST
from glmact.graduation.survival import ENDLESS, NODES, TIMINGS, WEIGHTS
from glmact.graduation.values.interest import YieldCurve

WITHIN_YEAR = {
    "constant": "constant force within each year of age",
    "uniform": "deaths spread evenly over each year of age",
}
#: Each status as a sum of joint lives: the coefficient, and which lives must all be alive.
STATUSES: dict[str, list[tuple[int, tuple[int, ...]]]] = {
    "joint": [(1, (0, 1))],
    "last": [(1, (0,)), (1, (1,)), (-1, (0, 1))],
    "reversionary": [(1, (1,)), (-1, (0, 1))],
}


@dataclass(frozen=True, eq=False)
class Survival:
    """One life's forces of mortality: a row for each scenario, and a column for each year ahead."""

    mu: FloatArray
    close: str
    within_year: str
    #: Whether the first year is the first of life, and follows `infancy`.
    infant: bool = False

    def at(self, years: int, fractions: FloatArray) -> FloatArray:
        """Return the chance of living to each fraction of each year, by scenario."""
        last = self.mu.shape[1] - 1
        mu = self.mu[:, np.minimum(np.arange(years), last), None]
        if self.within_year == "uniform":
            within = 1 + fractions * np.expm1(-mu)
        else:
            within = np.exp(-mu * fractions)
        alive = np.ones_like(mu)
        alive[:, 1:] = np.exp(-np.cumsum(mu[:, :-1], axis=1))
        if self.infant:
            within[:, 0] = infancy.survival(mu[:, 0], fractions)
            alive[:, 1:] *= (1 - infancy.chance(mu[:, :1])) * np.exp(mu[:, :1])
        if self.close == "certain":
            within[:, last] = 1 - fractions
            alive[:, last + 1 :] = 0
        return np.asarray(alive * within)

    @property
    def final_chance(self) -> FloatArray:
        """The chance of surviving each year after the table's last."""
        return np.asarray(np.exp(-self.mu[:, -1]) * (self.close == "constant"))


@dataclass(frozen=True, eq=False, kw_only=True)
class Contract(ABC):
    """Benefits for ``term`` years, or for life, after ``deferred`` years."""

    curve: YieldCurve
    term: int | None = None
    deferred: int = 0
    increase: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "deferred", check_count("deferred", self.deferred, 0, OLDEST))
        if self.term is not None:
            object.__setattr__(self, "term", check_count("term", self.term, 1, OLDEST))
        check_number("increase (0.02 for 2%)", self.increase, -0.5, 1)

    @abstractmethod
    def _by_year(self, lives: Sequence[Survival], years: int) -> FloatArray:
        """Return the present value of each year's benefit of 1, before any increase."""

    @abstractmethod
    def describe(self) -> str:
        """Say what is valued."""

    @property
    def _settled(self) -> int:
        """The year from which the benefits follow one rule."""
        return self.deferred + (self.term or 0)

    def reaches(self, years: int) -> bool:
        """Whether any benefit depends on survival beyond so many years."""
        return self.term is None or self.deferred + self.term > years

    def value(self, lives: Sequence[Survival], status: str = "joint") -> FloatArray:
        """Return the present value in each scenario, for one life or a ``status`` of two."""
        parts = STATUSES[status] if len(lives) == 2 else [(1, (0,))]
        return np.asarray(
            sum(sign * self._joint([lives[at] for at in which]) for sign, which in parts)
        )

    def _joint(self, lives: Sequence[Survival]) -> FloatArray:
        lengths = [life.mu.shape[1] for life in lives]
        years = max(*lengths, self._settled, int(self.curve.terms[-1])) + 1
        paid = np.arange(years) - self.deferred
        is_covered = (paid >= 0) & (paid < (self.term or np.inf))
        values = (
            self._by_year(lives, years) * is_covered * (1 + self.increase) ** paid.astype(float)
        )
        if self.term is None:
            # Nothing changes after the last year, so the rest is a geometric series.
            ratio = np.prod([life.final_chance for life in lives], axis=0)
            ratio = ratio * (1 + self.increase) / (1 + self.curve.spots[-1])
            if np.any(ratio.real >= 1):
                raise GlmactError(ENDLESS)
            values[:, -1] /= 1 - ratio
        return np.asarray(values.sum(axis=1))

    def _discounted(
        self, lives: Sequence[Survival], years: int, fractions: FloatArray
    ) -> FloatArray:
        """Return the value of 1 paid at each fraction of each year, if all the lives are alive."""
        found = self.curve.discount(np.arange(years)[:, None] + fractions)
        for life in lives:
            found = found * life.at(years, fractions)
        return found

    def _period(self) -> str:
        text = "for life" if self.term is None else f"for {self.term} years"
        if self.deferred:
            text += f", deferred {self.deferred} years"
        if self.increase:
            text += f", rising by {100 * self.increase:g}% after each year in force"
        return text


@dataclass(frozen=True, eq=False, kw_only=True)
class Annuity(Contract):
    """1 a year in ``frequency`` instalments, the first ``guarantee`` years of them certain."""

    timing: str = "due"
    frequency: int = 1
    guarantee: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("timing", self.timing, TIMINGS)
        object.__setattr__(self, "frequency", check_count("frequency", self.frequency, 1, 52))
        guarantee = check_count("guarantee", self.guarantee, 0, self.term or OLDEST)
        object.__setattr__(self, "guarantee", guarantee)
        if self.timing == "continuous" and self.frequency != 1:
            raise GlmactError("A continuous annuity has no frequency. Leave one of them out.")

    @property
    def _settled(self) -> int:
        return self.deferred + (self.term or self.guarantee)

    def _by_year(self, lives: Sequence[Survival], years: int) -> FloatArray:
        fractions = NODES
        amounts = WEIGHTS
        if self.timing != "continuous":
            fractions = (np.arange(self.frequency) + (self.timing == "arrears")) / self.frequency
            amounts = np.full(self.frequency, 1 / self.frequency)
        values = self._discounted(lives, years, fractions) @ amounts
        if self.guarantee:
            sure = slice(self.deferred, self.deferred + self.guarantee)
            starts = [life.at(years, np.zeros(1))[:, self.deferred] for life in lives]
            certain = self._discounted([], years, fractions) @ amounts
            values[:, sure] = np.prod(starts, axis=0) * certain[sure]
        return np.asarray(values)

    def describe(self) -> str:
        how = {"due": "in advance", "arrears": "in arrears", "continuous": "continuously"}
        text = f"1 a year, paid {how[self.timing]}"
        if self.frequency > 1:
            text += f" in {self.frequency} instalments"
        if self.guarantee:
            text += f", guaranteed for {self.guarantee} years"
        return f"{text}, {self._period()}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Assurance(Contract):
    """1 on death, and ``endowment`` on survival to the end of the term."""

    timing: str = "arrears"
    endowment: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("timing", self.timing, ("arrears", "continuous"))
        amount = float(self.endowment) if isinstance(self.endowment, bool) else self.endowment
        object.__setattr__(self, "endowment", check_number("endowment", amount, 0, closed=True))
        if self.endowment and self.term is None:
            raise GlmactError("An endowment is paid at the end of a term. Give term=.")

    def _by_year(self, lives: Sequence[Survival], years: int) -> FloatArray:
        ends = self._discounted(lives, years, np.array([0.0, 1.0]))
        discount = self.curve.discount(np.arange(years + 1.0))
        one_year = discount[1:] / discount[:-1]
        if self.timing == "arrears":
            values = ends[..., 0] * one_year - ends[..., 1]
        else:
            # By parts: what is neither earned as interest nor left at the year's end is paid out.
            annuity = self._discounted(lives, years, NODES) @ WEIGHTS
            values = ends[..., 0] - ends[..., 1] + np.log(one_year) * annuity
        if self.endowment:
            values[:, self._settled - 1] += self.endowment * ends[:, self._settled - 1, 1]
        return np.asarray(values)

    def describe(self) -> str:
        when = "at the end of the year of death" if self.timing == "arrears" else "on death"
        text = f"1 paid {when}, {self._period()}"
        return f"{text}; {self.endowment:g} on survival" if self.endowment else text


def value_and_slopes(
    contract: Contract, mu: FloatArray, close: str, *, infant: bool = False
) -> tuple[float, FloatArray]:
    """Return a single life's value, and its derivative with respect to each year's force."""
    step = 1e-20
    nudged = mu + 1j * step * np.eye(len(mu))
    values = contract.value([Survival(nudged, close, "constant", infant)])
    return float(values[0].real), values.imag / step
