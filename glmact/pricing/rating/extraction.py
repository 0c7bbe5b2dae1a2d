"""From a fitted log-link model to a base rate and tables."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError, listing
from glmact.core.progress import track
from glmact.core.types import FloatArray
from glmact.families.traits import describe_family, has_log_link
from glmact.pricing.rating.identified import Direction, free_directions, limits_part
from glmact.pricing.rating.readings import Readings
from glmact.pricing.rating.scoring import Tie
from glmact.pricing.rating.table import RateTable
from glmact.pricing.rating.tabulation import EXACT, Task, TooFineError, tabulate
from glmact.pricing.rating.variables import Variable
from glmact.regression.contributions import Contribution, Part, design_contributions

if TYPE_CHECKING:
    from glmact.regression import GLMResults

Columns = frozenset[str]

#: A surface needs many more cells than a curve for the same error, so it gets more of the budget.
_SURFACE_SHARE = 8
_MOST_COMBINATIONS = 100_000
_REMEDY = "Work it out in a column of the data, and fit the model on that column."


@dataclass(frozen=True, eq=False)
class Extract:
    """A model as tables. ``error`` bounds the log of the ratio of their predictions to its own."""

    base_rate: float
    tables: list[RateTable]
    ties: list[Tie]
    error: float
    #: The tables that would be too large unless listed at whole numbers only.
    coarse: list[str]


def _sum(parts: Sequence[Part]) -> Part:
    return lambda frame: sum((part(frame) for part in parts), np.zeros(len(frame)))


def free_name(name: str, taken: Iterable[str], note: str) -> str:
    """Return a table's name, with a note or a number if another has it."""
    names = set(taken)
    numbered = (f"{name} ({note} {at})" for at in range(2, len(names) + 3))
    return next(text for text in (name, f"{name} ({note})", *numbered) if text not in names)


class _Extractor:
    """The work of turning one result into tables."""

    def __init__(self, result: "GLMResults", tolerance: float, whole_numbers: bool) -> None:
        self.whole_numbers = whole_numbers
        self.result = result
        self.frame = result.model.frame
        self.tolerance = tolerance
        self.parts = result.contributions()
        for part in self.parts:
            if part.expressions and not all(item.columns for item in part.expressions):
                raise UndefinedError(f"{part.name} reads no column of the data. {_REMEDY}")
        self.volume = result.volume
        if not self.frame.sources.keys() & {"exposure", "weights"}:
            self.volume = self.volume * np.exp(self.frame.offset)  # it stands for the exposure
        volume = self.volume * result.solved.regular
        written = [name for item in self.frame.expressions.values() for name in item.columns]
        used = dict.fromkeys(name for part in self.parts for name in part.columns)
        names = [name for name in dict.fromkeys([*written, *used]) if name in used]
        self.variables = {name: Variable(name, self.frame, volume) for name in names}
        self.data = pd.DataFrame({name: item.values for name, item in self.variables.items()})
        self.readings = Readings(self.data)
        self.base = pd.DataFrame(index=[0])
        based = [part for part in self.parts if part.kind in ("fitted", "credibility")]
        for name in dict.fromkeys(name for part in based for name in part.columns):
            self.base[name] = self.variables[name].base.reset_index(drop=True)

    def task(
        self, columns: Iterable[str], source: str, function: Part, parts: Sequence[Contribution]
    ) -> Task:
        """Describe the table of a function, which is made of some contributions."""
        expressions = tuple(item for part in parts for item in part.expressions)
        variables = tuple(self.variables[name] for name in columns)
        name = ":".join(variable.name for variable in variables)
        # A new level has a place only if every one of the parts gives it one.
        shared = [group for group in parts[0].groups if all(group in part.groups for part in parts)]
        groups = tuple(g for g in shared if set(g.columns) <= {v.name for v in variables})
        breaks = tuple(value for part in parts for value in part.breaks)
        return Task(
            name, source, variables, function, expressions, groups, breaks, self.whole_numbers
        )

    # The fitted terms, each table relative to the base levels.

    def _at_base(self, part: Contribution, free: Columns, sign: int) -> Part:
        """Return a multiple of a term, with all but its ``free`` columns held at their bases."""
        held = [name for name in part.columns if name not in free]
        if not held:
            return part.evaluate

        def evaluate(frame: pd.DataFrame) -> FloatArray:
            first = np.zeros(len(frame), dtype=np.intp)
            columns = {name: self.base[name].array.take(first) for name in held}
            rows = pd.DataFrame(columns | {name: frame[name].array for name in free}, copy=False)
            # What one table gains here another loses, so any finite number keeps their product.
            return sign * np.nan_to_num(part.evaluate(rows), nan=0.0, posinf=0.0, neginf=0.0)

        if free:
            return evaluate
        constant = evaluate(self.base)[0]
        return lambda frame: np.full(len(frame), constant)

    def fitted_tasks(self) -> tuple[float, dict[Columns, Task]]:
        """Return the log of the base rate, and a task for each set of columns that terms read.

        What an interaction does along one variable, with the others at their bases, moves to that
        variable's own table, and what it does at all the bases moves to the base rate.
        """
        fitted = [part for part in self.parts if part.kind == "fitted"]
        orders: dict[Columns, tuple[str, ...]] = {frozenset(): ()}
        for part in fitted:
            orders.setdefault(frozenset(part.columns), part.columns)
        pieces: dict[Columns, list[Part]] = {columns: [] for columns in orders}
        for part in fitted:
            signs: dict[Columns, Counter[Columns]] = {}
            for columns in sorted((c for c in orders if c <= set(part.columns)), key=len):
                signs[columns] = Counter({columns: 1})
                for smaller in (other for other in signs if other < columns):
                    signs[columns].subtract(signs[smaller])
                pieces[columns] += [
                    self._at_base(part, free, sign) for free, sign in signs[columns].items() if sign
                ]
        log_base = float(_sum(pieces.pop(frozenset()))(self.base)[0])
        place = {name: at for at, name in enumerate(self.variables)}
        tasks = {}
        for columns in sorted(pieces, key=lambda c: (len(c), sorted(map(place.__getitem__, c)))):
            parts = [part for part in fitted if columns <= set(part.columns)]
            tasks[columns] = self.task(orders[columns], "fitted", _sum(pieces[columns]), parts)
        return log_base, tasks

    # What the data do not identify.

    def _is_listable(self, directions: Sequence[Direction], columns: Columns) -> bool:
        """Whether every combination of some columns' levels can be listed in a table."""
        codes = {code for item in directions for term in item.terms for code in term}
        variables = [self.variables[name] for name in columns]
        count = prod(
            min(len(v.examples), 100) if v.is_numeric else len(v.examples) for v in variables
        )
        return codes <= self.frame.design.levels.keys() and count <= _MOST_COMBINATIONS

    def restrict(self, tasks: dict[Columns, Task]) -> list[Tie]:
        """Blank the cells that the data do not identify, and return what no table can show."""
        found = self.result.solved.identification
        directions = free_directions(self.frame, found)
        wanted = sorted({item.columns for item in directions if item.columns}, key=sorted)
        homes = {c: min((own for own in tasks if c <= own), key=len, default=None) for c in wanted}
        for columns in {home for home in homes.values() if home is not None}:
            limits = limits_part(self.frame, found, directions, columns)
            tasks[columns] = replace(
                tasks[columns], function=_sum([tasks[columns].function, limits])
            )
        homeless = [columns for columns, home in homes.items() if home is None]
        ties = []
        for columns in (c for c in homeless if not any(c < other for other in homeless)):
            own = [item for item in directions if item.columns <= columns]
            if all(item.is_aliasing for item in own) and not self._is_listable(own, columns):
                ties.append(self._tie(own))
                continue
            parts = [part for part in self.parts if set(part.columns) <= columns]
            limits = limits_part(self.frame, found, directions, columns)
            names = [name for name in self.variables if name in columns]
            tasks[columns] = self.task(names, "combinations", limits, parts)
        return ties

    def _tie(self, directions: Sequence[Direction]) -> Tie:
        """Return one relation that holds only where all the directions leave a policy unmoved."""
        sizes = np.sqrt(self.frame.matrix.gram(np.ones(len(self.data))).diagonal() / len(self.data))
        # Weights with no whole ratios, so that breaking two relations at once does not cancel.
        weights = np.random.default_rng(0).uniform(0.5, 1, len(directions))
        params = np.zeros(len(sizes))
        for weight, item in zip(weights, directions, strict=True):
            params += weight * item.params / (np.abs(item.params * sizes).max() or 1.0)
        terms = {term for item in directions for term in item.terms}
        parts = zip(self.frame.design.slices, design_contributions(self.frame, params), strict=True)
        total = 0.0
        found = []
        for part in (part for term, part in parts if term in terms):
            if not part.columns:
                total -= float(part.evaluate(self.base)[0])
                continue
            task = self.task(part.columns, "combinations", part.evaluate, [part])
            found.append(_tabulated(task, self.tolerance))
        slack = 1e-7 + 2 * sum(error for _, error in found)
        return Tie(tuple(table for table, _ in found), total, slack)

    # The whole.

    def other_tasks(self) -> list[Task]:
        """Return the tasks of random terms and offsets, which keep the level that they have."""
        return [
            self.task(part.columns, part.kind, part.evaluate, [part])
            for part in self.parts
            if part.kind != "fitted"
        ]

    def _share(self, task: Task) -> int:
        """Return a table's claim on the tolerance, by how many of its axes may be curves."""
        if task.source == "credibility":  # levels and bands, which are exact
            return 0
        levels = self.frame.design.levels
        numeric = {n for item in task.expressions if item.code not in levels for n in item.columns}
        names = numeric if task.expressions else {variable.name for variable in task.variables}
        count = sum(v.is_numeric and v.name in names - task.grouped for v in task.variables)
        return min(count, 1) if count < 2 else _SURFACE_SHARE

    def _based(self, table: RateTable) -> tuple[RateTable, float]:
        """Return a table with its base cell marked and at 1, and the factor that was taken out."""
        if table.source not in ("fitted", "credibility"):
            return table, 1.0
        cell = int(table.cells(Readings(self.base))[0])
        if cell < 0 or not table.values.flat[cell] > 0:
            return table, 1.0
        level = 1.0 if table.source == "fitted" else float(table.values.flat[cell])
        return replace(table, values=table.values / level, base=cell), level

    def run(self) -> Extract:
        log_base, fitted = self.fitted_tasks()
        ties = self.restrict(fitted)
        tasks = [*fitted.values(), *self.other_tasks()]
        shares = [self._share(task) for task in tasks]
        # Half, so that a product of two plans keeps the tolerance.
        budget = 0.49 * np.log1p(self.tolerance)
        tables: list[RateTable] = []
        coarse = []
        total = 0.0
        for at, task in enumerate(track(tasks, "Tabulating")):
            # What one table leaves of its allowance goes to those that follow.
            left = budget - total
            allowance = left * max(shares[at], 1) / max(sum(shares[at:]), 1)
            try:
                table, error = _tabulated(task, allowance)
            except TooFineError:
                table, error = _tabulated(replace(task, whole_numbers=True), allowance)
                coarse.append(task.name)
            total += error
            table = table.weighed(self.readings, self.volume)
            table, level = self._based(table)
            log_base += np.log(level)
            name = task.name
            if task.source in ("offset", "combinations"):
                name += f" ({task.source})"
            tables.append(
                replace(table, name=free_name(name, (t.name for t in tables), task.source))
            )
        found = Extract(float(np.exp(log_base)), tables, ties, total, coarse)
        self._verify(found)
        return found

    def _verify(self, found: Extract) -> None:
        """Refuse tables that miss the fitted mean of any row."""
        fit = self.result.solved
        means = np.zeros(len(fit.regular))
        means[fit.regular] = fit.solution.mean
        rates = means * self.result.model.weights / self.result.volume
        planned = np.full(len(rates), found.base_rate)
        for table in found.tables:
            planned *= table.look_up(self.readings)
        allowed = self.tolerance if found.error > EXACT * len(found.tables) else 1e-7
        is_wrong = ~(np.abs(planned - rates) <= allowed * rates + 1e-14 * rates.max())
        for tie in found.ties:
            is_wrong |= tie.is_broken(self.readings)
        if is_wrong.any():
            labels = listing(self.frame.data.index[is_wrong])
            raise UndefinedError(
                f"Tables do not reproduce the model's fitted means (rows {labels}), so it has no "
                "rating plan. Work out its unusual terms in columns of the data, and fit it again."
            )


def _tabulated(task: Task, tolerance: float) -> tuple[RateTable, float]:
    try:
        return tabulate(task, tolerance)
    except TooFineError:
        raise
    except GlmactError as error:
        terms = listing(dict.fromkeys(item.code for item in task.expressions), 3) or task.name
        reason = str(error).rstrip(".")
        remedy = f" {_REMEDY}" if isinstance(error, UndefinedError) else ""
        raise UndefinedError(f"{terms} cannot be made a table: {reason}.{remedy}") from None


def extract(result: "GLMResults", tolerance: float, whole_numbers: bool) -> Extract:
    """Tabulate a model, or say which of its terms cannot be."""
    if not has_log_link(result.family):
        raise UndefinedError(
            f"A rating plan multiplies relativities, so it needs the log link, and this model is "
            f"{describe_family(result.family)}. Fit it with "
            "link=ga.families.links.Log() (--link log)."
        )
    try:
        return _Extractor(result, tolerance, whole_numbers).run()
    except UndefinedError:
        raise
    except GlmactError as error:
        raise UndefinedError(f"The model has no rating plan: {error}") from None
