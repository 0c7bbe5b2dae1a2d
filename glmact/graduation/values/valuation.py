"""The values that any table gives, and their distribution under its risks."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import FloatArray
from glmact.graduation import infancy
from glmact.graduation.ages import OLDEST
from glmact.graduation.survival import closing_doubts
from glmact.graduation.values import risk
from glmact.graduation.values.contracts import (
    STATUSES,
    WITHIN_YEAR,
    Annuity,
    Assurance,
    Contract,
    Survival,
)
from glmact.graduation.values.interest import Interest, YieldCurve

if TYPE_CHECKING:
    from glmact.graduation.values.table import MortalityTable

Age: TypeAlias = int | Sequence[int]
#: The second life's age or ages, on the same table or as ``(table, age)``.
Second: TypeAlias = "Age | tuple[MortalityTable, Age] | None"


@dataclass(frozen=True, eq=False)
class Life:
    """The forces of mortality that one life meets, up to its table's last age."""

    age: int
    mu: FloatArray
    close: str
    risks: Sequence[risk.Risk]
    #: Whether the life is newborn, on a table that treats the first year apart.
    infant: bool


@dataclass(frozen=True, eq=False)
class Book:
    """One contract on several lives, or pairs of lives."""

    contract: Contract
    lives: Sequence[Sequence[Life]]
    status: str
    within_year: str
    conventions: dict[str, str]

    @property
    def index(self) -> pd.Index:
        ages = pd.DataFrame([[life.age for life in pair] for pair in self.lives])
        names = ["age", "second"][: ages.shape[1]]
        return ages.set_axis(names, axis=1).set_index(names).index

    @property
    def risks(self) -> list[risk.Risk]:
        return [one for pair in self.lives for life in pair for one in life.risks]

    def _value(self, pair: Sequence[Life], forces: Sequence[FloatArray]) -> FloatArray:
        both = zip(pair, forces, strict=True)
        lives = [Survival(mu, life.close, self.within_year, life.infant) for life, mu in both]
        return self.contract.value(lives, self.status)

    def estimates(self) -> FloatArray:
        """Return the values on the central rates."""
        values = [self._value(pair, [life.mu[None] for life in pair]) for pair in self.lives]
        return np.concatenate(values)

    def _streams(self) -> dict[int, tuple[int, int]]:
        """Return each source's stream of random numbers, and how many it needs for a scenario."""
        found: dict[int, tuple[int, int]] = {}
        free = {kind: at for at, kind in enumerate(risk.KINDS)}
        for one in self.risks:
            if id(one.source) not in found:
                found[id(one.source)] = free[one.kind], 0
                free[one.kind] += len(risk.KINDS)
            stream, size = found[id(one.source)]
            found[id(one.source)] = stream, max(size, one.loadings.shape[1])
        return found

    def simulate(self, draws: int, seed: np.random.SeedSequence) -> FloatArray:
        """Return the values in each scenario, a column for each life or pair."""
        streams = self._streams()
        found = np.empty((draws, len(self.lives)))
        for batch, rows in risk.batches(draws, "Valuing"):
            shocks = {key: risk.normals(seed, batch, *stream) for key, stream in streams.items()}
            for column, pair in enumerate(self.lives):
                values = self._value(pair, [_scenarios(life, shocks) for life in pair])
                found[rows, column] = values[: rows.stop - rows.start]
        return found

    def labelled(self, table: pd.DataFrame, uncertainty: str) -> pd.DataFrame:
        """Put the conventions in a table's ``attrs``, and warn of a closing rule that matters."""
        table.attrs = self.conventions | {"uncertainty": uncertainty}
        if any(life.infant for pair in self.lives for life in pair):
            table.attrs["infancy"] = infancy.CONVENTION
        doubts = [
            text
            for pair in self.lives
            for life in pair
            if self.contract.reaches(len(life.mu) - 1)
            for text in closing_doubts(life.mu, life.age + len(life.mu) - 1, life.close)
        ]
        if doubts:
            table.attrs["warnings"] = doubts[0]
            warn(doubts[0])
        return table

    def describe_risks(self, draws: int) -> str:
        kinds = dict.fromkeys(one.kind for one in self.risks)
        if not kinds:
            return "the rates are taken as known"
        sources = " and ".join(risk.KINDS[kind] for kind in kinds)
        text = f"errors are from {draws:,} scenarios of {sources}"
        if len(self._streams()) > len(kinds):
            text += ", with the two lives' fits taken as independent"
        return f"{text}, and leave out the chance in any one life"


def _scenarios(life: Life, shocks: dict[int, FloatArray]) -> FloatArray:
    errors = np.zeros((len(life.mu), risk.BATCH))
    for one in life.risks:
        errors += one.loadings @ shocks[id(one.source)][: one.loadings.shape[1]]
    return np.asarray(life.mu * np.exp(np.minimum(errors.T, risk.MOST_LOG)))


def check_ages(name: str, age: object) -> list[int]:
    """Return one or more whole ages."""
    ages = np.ravel(np.asarray(age, dtype=object)).tolist()
    if not ages:
        raise GlmactError(f"{name} is empty. Give an age, or a list of them.")
    return [check_count(name, one, 0, OLDEST) for one in ages]


class Valuation(ABC):
    """Annuities, assurances and expectations of life.

    A table returns ``estimate``, the value on its central rates, with ``se``, ``lower`` and
    ``upper`` from 2,000 seeded scenarios. Its `scenarios` return the value in each scenario. The
    ``attrs`` of either state the conventions.
    """

    @property
    @abstractmethod
    def _table(self) -> "MortalityTable":
        """The table of the first life."""

    @abstractmethod
    def _values(self, book: Book, alpha: float) -> pd.DataFrame:
        """Value a book."""

    def _book(
        self,
        contract: Contract,
        age: Age,
        second: Second,
        status: str,
        within_year: str,
        when: tuple[int | None, bool, int | None],
    ) -> Book:
        check_choice("status", status, STATUSES)
        check_choice("within_year", within_year, WITHIN_YEAR)
        table = self._table
        year, cohort, duration = when
        year = table.valuation_year(year)
        lives = [table.lives(check_ages("age", age), year, cohort, duration)]
        conventions = {"benefit": contract.describe(), "interest": contract.curve.describe()}
        conventions |= table.describe(year, cohort, duration)
        conventions["within_year"] = WITHIN_YEAR[within_year]
        if second is None:
            if status != "joint":
                raise GlmactError(f"status={status!r} needs a second life. Give second=.")
            return Book(contract, list(zip(*lives, strict=True)), status, within_year, conventions)
        other, ages = _second_life(table, second)
        lives.append(other.lives(ages, other.valuation_year(year), cohort, None))
        count = max(map(len, lives))
        if {len(part) for part in lives} - {1, count}:
            raise GlmactError("Give one second age, or one for each age.")
        pairs = list(zip(*(part * (count // len(part)) for part in lives), strict=True))
        conventions["status"] = f"{status}; the lives die independently, given the rates"
        return Book(contract, pairs, status, within_year, conventions)

    def annuity(
        self,
        age: Age,
        interest: Interest,
        *,
        timing: str = "due",
        frequency: int = 1,
        term: int | None = None,
        deferred: int = 0,
        increase: float = 0.0,
        guarantee: int = 0,
        second: Second = None,
        status: str = "joint",
        year: int | None = None,
        cohort: bool = True,
        duration: int | None = None,
        within_year: str = "constant",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Value an annuity of 1 a year.

        Parameters
        ----------
        age : int or list of int
            Exact ages at valuation.
        interest : float, list, dict or Series
            The annual effective rate, such as 0.03; or spot rates, as a list for terms of 1, 2, 3
            years and so on, or by term.
        timing : {"due", "arrears", "continuous"}
        frequency : int
            Instalments a year: 12 for monthly.
        term, deferred : int, optional
            Payments last for ``term`` years, or for life, after ``deferred`` years.
        increase : float
            The rise in the payments after each year in force.
        guarantee : int
            Years that are paid in full once payments start.
        second : int, list of int or (table, age), optional
            A second life, on this table or another.
        status : {"joint", "last", "reversionary"}
            Paid while both live, while either does, or to the second after the first has died.
        year : int, optional
            For rates that change by year: the valuation is at the start of this one.
        cohort : bool
            Whether the life meets each later year's rates, or those of ``year`` throughout.
        duration : int, optional
            On a select table, the first life's whole years since selection; by default ultimate.
        within_year : {"constant", "uniform"}
            A constant force within each year of age, or deaths spread evenly over it.
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        DataFrame
            From a table, ``estimate``, ``se``, ``lower`` and ``upper`` by age. From its scenarios,
            a row for each scenario and a column for each age.
        """
        if guarantee and second is not None:
            raise GlmactError(
                "A guarantee is on one life. Value it alone, and add a reversionary annuity that "
                "is deferred to the guarantee's end."
            )
        contract = Annuity(
            curve=YieldCurve(interest),
            term=term,
            deferred=deferred,
            increase=increase,
            timing=timing,
            frequency=frequency,
            guarantee=guarantee,
        )
        book = self._book(contract, age, second, status, within_year, (year, cohort, duration))
        return self._values(book, check_number("alpha", alpha, 0, 1))

    def assurance(
        self,
        age: Age,
        interest: Interest,
        *,
        timing: str = "arrears",
        term: int | None = None,
        deferred: int = 0,
        increase: float = 0.0,
        endowment: float = 0.0,
        second: Second = None,
        status: str = "joint",
        year: int | None = None,
        cohort: bool = True,
        duration: int | None = None,
        within_year: str = "constant",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Value 1 paid on death.

        Parameters
        ----------
        timing : {"arrears", "continuous"}
            Paid at the end of the year of death, or at its moment.
        endowment : float
            Paid on survival to the end of ``term``, with the same increases.
        status : {"joint", "last"}
            With a ``second`` life, paid on the first death or on the last.
        age, interest, term, deferred, increase, second, year, cohort, duration, within_year, alpha
            As in `annuity`.

        Returns
        -------
        DataFrame
            As from `annuity`.
        """
        check_choice("status", status, ("joint", "last"))
        contract = Assurance(
            curve=YieldCurve(interest),
            term=term,
            deferred=deferred,
            increase=increase,
            timing=timing,
            endowment=endowment,
        )
        book = self._book(contract, age, second, status, within_year, (year, cohort, duration))
        return self._values(book, check_number("alpha", alpha, 0, 1))

    def life_expectancy(
        self,
        age: Age,
        *,
        curtate: bool = False,
        year: int | None = None,
        cohort: bool = True,
        duration: int | None = None,
        within_year: str = "constant",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the expectation of life.

        Parameters
        ----------
        curtate : bool
            Count whole years only; by default the expectation is complete.
        age, year, cohort, duration, within_year, alpha
            As in `annuity`.

        Returns
        -------
        DataFrame
            As from `annuity`.
        """
        found = self.annuity(
            age,
            0.0,
            timing="arrears" if curtate else "continuous",
            year=year,
            cohort=cohort,
            duration=duration,
            within_year=within_year,
            alpha=alpha,
        )
        del found.attrs["interest"]
        found.attrs["benefit"] = f"the {'curtate' if curtate else 'complete'} expectation of life"
        return found


def _second_life(table: "MortalityTable", second: Second) -> tuple["MortalityTable", list[int]]:
    if isinstance(second, tuple) and len(second) == 2 and isinstance(second[0], Valuation):
        return second[0]._table, check_ages("second", second[1])
    return table, check_ages("second", second)


class MortalityScenarios(Valuation):
    """Simulated futures of a table. Each is the same in every call, so values can be added.

    Parameters
    ----------
    table : MortalityTable
    draws, seed
        As in `MortalityTable.scenarios`.
    """

    def __init__(self, table: "MortalityTable", draws: int, seed: Seed) -> None:
        self.table = table
        self.draws = risk.check_draws(draws)
        self.seed = seed_sequence(seed)

    @property
    def _table(self) -> "MortalityTable":
        return self.table

    def _values(self, book: Book, alpha: float) -> pd.DataFrame:
        values = pd.DataFrame(book.simulate(self.draws, self.seed), columns=book.index)
        return book.labelled(values.rename_axis("scenario"), book.describe_risks(self.draws))

    def __repr__(self) -> str:
        return f"<MortalityScenarios: {self.draws:,} of {self.table!r}>"
