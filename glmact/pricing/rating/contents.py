"""All that a rating plan holds, how it comes from a model, and how two plans multiply."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from glmact.core.errors import GlmactError, counted
from glmact.families.traits import describe_family
from glmact.pricing.basis import Basis
from glmact.pricing.rating.axes import LevelAxis
from glmact.pricing.rating.extraction import extract, free_name
from glmact.pricing.rating.scoring import CASES, Rule, Tie
from glmact.pricing.rating.table import RateTable

if TYPE_CHECKING:
    from glmact.regression import GLMResults

#: A model whose fitted means miss the total response by more than this share has it noted.
_IMBALANCE = 0.01


@dataclass(frozen=True, eq=False)
class Contents:
    """A plan's figures and words, as its file holds them.

    ``error`` is the most by which tabulating curves moves a prediction, as a share of it.
    ``cautions`` are findings that only the model could make.
    """

    base_rate: float
    tables: tuple[RateTable, ...]
    basis: Basis
    ties: tuple[Tie, ...] = ()
    rules: Mapping[str, Rule] = field(default_factory=lambda: dict.fromkeys(CASES, Rule()))
    error: float = 0.0
    history: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.base_rate < np.inf:
            raise GlmactError(f"A base rate must be positive and finite, not {self.base_rate:g}.")
        if len({table.name for table in self.tables}) < len(self.tables):
            raise GlmactError("Two tables have the same name. Give each once.")

    @property
    def columns(self) -> list[str]:
        """The columns that the tables read."""
        return list(dict.fromkeys(name for table in self.tables for name in table.columns))

    def text_levels(self) -> dict[str, set[str]]:
        """Return the levels that are text, by column."""
        found: dict[str, set[str]] = {}
        for axis in (axis for table in self.tables for axis in table.axes):
            for key in axis.keys if isinstance(axis, LevelAxis) else ():
                for name, level in zip(axis.reads, key, strict=True):
                    if isinstance(level, str):
                        found.setdefault(name, set()).add(level)
        return found


def from_model(result: "GLMResults", tolerance: float, whole_numbers: bool) -> Contents:
    """Return the contents of a fitted model's plan."""
    found = extract(result, tolerance, whole_numbers)
    basis = Basis.of(result)
    fit = result.solved
    origin = (
        f"Taken from a model of {basis.describe()} ({describe_family(result.family)}), fitted to "
        f"{counted(len(fit.regular), 'row')}."
    )
    if whole_numbers:
        origin += " A curve of whole numbers follows the model only at whole numbers."
    weights = result.model.weights[fit.regular]
    actual = float(weights @ fit.response)
    fitted = float(weights @ fit.solution.mean)
    cautions = [
        f"{name} bends so much that it is listed at whole numbers only, and may miss the model "
        "between them. A larger tolerance= lists it in between too."
        for name in found.coarse
    ]
    if actual > 0 and abs(fitted - actual) > _IMBALANCE * actual:
        cautions.append(
            f"As fitted, the model of {basis.describe()} predicted {fitted / actual:.1%} of the "
            "actual total. rebalance() sets the level, unless the history shows that it has."
        )
    return Contents(
        found.base_rate,
        tuple(found.tables),
        basis,
        tuple(found.ties),
        error=found.error if found.error > 1e-8 else 0.0,
        history=(origin,),
        cautions=tuple(cautions),
    )


def _merged(first: RateTable, second: RateTable) -> tuple[RateTable, float] | None:
    """Return two tables of one variable as one, and the factor that puts its base back at 1."""
    is_plain = all(len(t.axes) == 1 and t.bounds == (0, np.inf) for t in (first, second))
    if not is_plain or first.source != second.source:
        return None
    axis = first.axes[0].union(second.axes[0])
    if axis is None:
        return None
    table = first.on_axes([axis])
    others = second.on_axes([axis]).values
    level = 1.0 if table.base is None or not others[table.base] > 0 else float(others[table.base])
    values = table.values * others / level
    base = None if table.base is None or np.isnan(values[table.base]) else table.base
    return replace(table, values=values, base=base), level


def _joint_rule(case: str, first: Rule, second: Rule) -> Rule:
    if Rule() in (first, second) or first == second:
        return second if first == Rule() else first
    raise GlmactError(
        f"The two plans have different rules for {case} values. Multiply them first, and call "
        "with_rules() on the product."
    )


def product(first: Contents, second: Contents) -> Contents:
    """Return the plan whose rates are the product of two plans' rates.

    The frequency plan leads, in whichever order they come: its exposure and bases are kept.
    """
    is_severity = first.basis.is_per_claim_of(second.basis)
    is_led = second.basis.is_per_claim_of(first.basis) or first.basis.is_per_exposure
    if is_severity or (not is_led and (second.basis.is_per_exposure or first.basis == Basis())):
        first, second = second, first
    basis = first.basis.times(second.basis)
    base_rate = first.base_rate * second.base_rate
    tables = list(first.tables)
    for table in second.tables:
        for at, own in enumerate(tables[: len(first.tables)]):
            if (merged := _merged(own, table)) is not None:
                tables[at] = merged[0]
                base_rate *= merged[1]
                break
        else:
            note = second.basis.response or "second plan"
            tables.append(
                replace(table, name=free_name(table.name, (t.name for t in tables), note))
            )
    return Contents(
        base_rate,
        tuple(tables),
        basis,
        first.ties + second.ties,
        {case: _joint_rule(case, first.rules[case], second.rules[case]) for case in CASES},
        first.error + second.error,
        (
            *(f"First plan: {note}" for note in first.history),
            *(f"Second plan: {note}" for note in second.history),
            "The two plans multiplied.",
        ),
        first.cautions + second.cautions,
    )
