"""The tariff that finds itself."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from glmact.core.checks import check_count
from glmact.core.data import as_frame, refuse_rows
from glmact.core.design import MAX_COEFFICIENTS
from glmact.core.errors import GlmactError, held_warnings, warn
from glmact.core.estimator import Estimator
from glmact.core.expression import caller_namespace, unboxed
from glmact.core.factors import combine, numbers_as_text_note
from glmact.core.formula import Formula, Term, parse_formula
from glmact.core.frame import ModelFrame
from glmact.core.pooling import MISSING, names_read
from glmact.core.progress import track
from glmact.core.smooth_formula import calls_smooth, with_smooths
from glmact.core.types import Column, Data, IntArray
from glmact.families.traits import describe_family, has_log_link, own_family, variance_power
from glmact.pricing.tariff.experience import Experience
from glmact.pricing.tariff.gaps import with_gaps_filled
from glmact.pricing.tariff.main_effects import choose_main_effects
from glmact.pricing.tariff.results import Record, TariffResults, tariff_results
from glmact.pricing.tariff.search import Limits, Search, Trial
from glmact.pricing.tariff.variables import MAX_ORDER, Variable
from glmact.regression import GLM, HGLM, GLMResults

_FEWEST_ROWS = 20


@dataclass(frozen=True)
class _Book(Formula):
    """A formula with no terms, which drops the rows that lack any of the ``others``."""

    others: tuple[str, ...]

    @property
    def expressions(self) -> list[str]:
        return list(dict.fromkeys([*super().expressions, *self.others]))


class Tariff(Estimator):
    """Find a multiplicative tariff, given only the rating variables.

    Each number gets a smooth curve, and each factor credibility-weighted relativities; a variable
    that shows no effect is left out. The search then adds irregular scales and interactions, each
    judged on rows that were held out from its estimate. The result is an ordinary `GLM`.

    Parameters
    ----------
    formula : str
        The response, and the rating variables joined by ``+``. Write ``C(zone)`` for a number that
        is only a label. Offsets, interactions, ``s()`` and random terms are kept as written.
    data : DataFrame
        A missing value of a rating variable is rated too, and does not cost its row.
    family : Family, optional
        Poisson, which is the default, gamma, Tweedie or negative binomial, with the log link.
    exposure, weights, offset : str or array, optional
        As in `GLM`.
    fixed : str, optional
        Terms to keep as written, such as ``"zone + s(bonus, shape='increasing')"``. A variable
        that has one gets no other main effect, and with a shape no interaction either.
    max_interactions : int
        0 gives main effects only.
    max_order : int
        The most variables in an interaction, up to 4.
    max_cells : int
        The most cells in the table of an interaction.
    groups : str or array, optional
        Rows that belong together, such as the years of one policy. They are held out together.

    See Also
    --------
    GLM, RatingPlan

    Examples
    --------
    >>> import glmact as ga
    >>> motor = ga.datasets.load("baxter_motor")
    >>> result = ga.Tariff("claims ~ engine + age", motor, exposure="holders").fit(seed=1)
    >>> result.formula
    "claims ~ s(engine, kind='credibility') + s(age, kind='credibility')"
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        family: families.Family | None = None,
        *,
        exposure: Column | None = None,
        weights: Column | None = None,
        offset: Column | None = None,
        fixed: str | None = None,
        max_interactions: int = 20,
        max_order: int = 3,
        max_cells: int = 120,
        groups: Column | None = None,
    ) -> None:
        self.formula = formula
        self.family = _checked_family(family)
        self.limits = Limits(
            check_count("max_interactions", max_interactions, 0),
            check_count("max_order", max_order, 1, MAX_ORDER),
            check_count("max_cells", max_cells, 4, 1000),
        )
        given, kept = _read_formulas(formula, fixed)
        self._namespace = _namespace_for([given, kept])
        given = with_smooths(given, self._namespace)
        kept = with_smooths(kept, self._namespace)
        self._data = as_frame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
        given, self._notes = with_gaps_filled(given, kept, self._data, self._namespace)
        for note in self._notes:
            warn(note)
        offsets = tuple(dict.fromkeys([*given.offsets, *kept.offsets]))
        others = (*given.expressions, *kept.expressions)
        book = _Book(formula, given.responses, ((),), offsets, (), others)
        self._arguments: dict[str, Any] = {
            "exposure": exposure,
            "weights": weights,
            "offset": offset,
        }
        self.frame = ModelFrame(book, self._data, namespace=self._namespace, **self._arguments)
        self._groups = None if groups is None else self._group_codes(groups)
        self._variables, matrices = self._read_variables(given)
        terms = [*(term for term in given.terms if len(term) > 1), *matrices, *kept.terms]
        #: The terms that are kept as written.
        self.fixed = _written(terms, given) + _written([], kept)
        self.fixed = list(dict.fromkeys(self.fixed))
        self._fixed = with_smooths(self._formula([]), self._namespace)
        if not self._variables:
            raise GlmactError(
                f"{formula!r} names no rating variable. List them, as in 'claims ~ age + zone'."
            )

    def _group_codes(self, groups: Column) -> IntArray:
        labels = self.frame.argument(groups, "groups")
        refuse_rows(labels.index, labels.isna().to_numpy(), "The group is missing", "Fill it in.")
        return np.asarray(pd.factorize(labels, sort=True)[0])

    def _read_variables(self, given: Formula) -> tuple[list[Variable], list[Term]]:
        """Return the rating variables, and the terms that have several columns and so are not."""
        frame = self.frame
        volume = frame.weights * (1.0 if frame.exposure is None else frame.exposure)
        outcome = {name for code in given.responses for name in frame.expressions[code].columns}
        variables = []
        matrices: list[Term] = []
        for (code,) in (term for term in given.terms if len(term) == 1):
            value = frame.expressions[code].evaluate(frame.data)
            if code in given.responses or set(frame.expressions[code].columns) == outcome:
                raise GlmactError(f"{code} is the response, so it cannot be a rating variable.")
            if np.ndim(unboxed(value)) > 1:
                matrices.append((code,))
                continue
            variables.append(Variable(frame.expressions[code], value, frame.data.index, volume))
            self._check_variable(variables[-1])
        return variables, matrices

    def _check_variable(self, variable: Variable) -> None:
        columns = variable.columns
        if variable.is_ordered:
            return
        is_own = len(columns) == 1 and variable.label in (columns[0], f"filled({columns[0]})")
        is_text = is_own and self.frame.data[columns[0]].dtype != "category"
        levels = tuple(level for level in variable.values if level != MISSING)
        for note in numbers_as_text_note(variable.code, levels) if is_text else ():
            self._notes.append(note)
            warn(note)
        if len(variable.values) > max(100, 0.9 * len(variable.codes)):
            raise GlmactError(
                f"{variable.label} has a level for nearly every row, so it cannot rate new ones. "
                "Remove it; or if it holds numbers, convert it."
            )

    def _formula(self, terms: list[str], with_offsets: bool = True) -> str:
        formula = self.frame.formula
        parts = [*self.fixed, *terms, *(formula.offsets if with_offsets else ())]
        return f"{' + '.join(formula.responses)} ~ {' + '.join(parts) or '1'}"

    def _fit(self, formula: str, data: pd.DataFrame, arguments: Mapping[str, Any]) -> GLMResults:
        model = HGLM if parse_formula(formula).random else GLM
        return model(formula, data, self.family, namespace=self._namespace, **arguments).fit()

    def _fit_searched_rows(self, terms: list[str]) -> GLMResults:
        """Fit some terms on the rows that have every variable, whichever the terms read."""
        frame = self.frame
        arguments = {"exposure": frame.exposure, "weights": frame.weights, "offset": frame.offset}
        with held_warnings():  # the last fit gives those that concern the tariff
            return self._fit(self._formula(terms, with_offsets=False), frame.data, arguments)

    def fit(
        self, *, seed: int | None = 0, folds: int = 5, progress: bool | None = None
    ) -> TariffResults:
        """Search for the tariff, and fit it to all the rows.

        Parameters
        ----------
        seed : int
            Deals the rows into folds. The same seed gives the same tariff, in any order of rows.
        folds : int
        progress : bool, optional
            Show a progress bar; by default, on a terminal once the search has taken two seconds.

        Returns
        -------
        TariffResults
        """
        seed = 0 if seed is None else check_count("seed", seed, 0)
        folds = check_count("folds", folds, 2, 20)
        found: list[TariffResults] = []
        for _ in track(self._steps(seed, folds, found), "Searching for a tariff", progress):
            pass
        return found[0]

    def _steps(self, seed: int, folds: int, found: list[TariffResults]) -> Iterator[None]:
        """Do the work of `fit`, yielding as it goes, and put the result in ``found``."""
        dealt = self._deal(seed, folds)
        varying = [one for one in self._variables if len(one.values) > 1]
        has_term, has_shape = self._fixed_columns()
        shaped = [one for one in varying if has_term.isdisjoint(one.columns)]
        mains = choose_main_effects(
            shaped,
            self._fit_searched_rows,
            lambda result: Experience(result.solved, dealt, self._groups),
        )
        yield
        limits = replace(
            self.limits,
            coefficients=MAX_COEFFICIENTS - mains.coefficients,
            barred=frozenset(
                (term.kind, frozenset(term.variables)) for term in self._fixed.smooths
            ),
        )
        free = [one for one in varying if has_shape.isdisjoint(one.columns)]
        search = Search(mains.experience, free, shaped, mains.terms, limits)
        yield from search.steps()
        formula = self._formula([*mains.codes, *(term.code for term in search.adopted)])
        with held_warnings() as caught:
            fitted = self._fit(formula, self._data, self._arguments)
        for warning in caught:
            if str(warning.message) not in self.frame.notes:
                warn(str(warning.message))
        told = fitted.model.frame.notes
        notes = [f"In the search: {note}" for note in self.frame.notes if note not in told]
        notes += [note for note in self._notes if note not in told]
        trials = self._trials(mains.trials, search.trials())
        record = Record(trials, seed, folds, search.critical_ratio, limits, notes)
        found.append(tariff_results(fitted, record))

    def _trials(self, mains: list[Trial], searched: list[Trial]) -> list[Trial]:
        """Return the whole record. A scale that both stages tried is listed once."""
        constant = [one.label for one in self._variables if len(one.values) == 1]
        added = {trial.term for trial in searched if trial.decision == "added"}
        mains = [trial for trial in mains if trial.term not in added]
        listed = {trial.term for trial in mains}
        return [
            *(Trial(code, "fixed", "kept") for code in self.fixed),
            *mains,
            *(Trial(label, "main effect", "one value") for label in constant),
            *(trial for trial in searched if trial.term not in listed),
        ]

    def _fixed_columns(self) -> tuple[set[str], set[str]]:
        """Return the columns that have a fixed main effect, and those that have a fixed shape."""
        fixed = self._fixed
        shapes = [term.variables[0] for term in fixed.smooths if term.shape is not None]
        alone = [*fixed.terms, *(term.variables for term in fixed.smooths)]
        alone += [term.groups for term in fixed.random]
        mains = [codes[0] for codes in alone if len(codes) == 1]
        has_term, has_shape = (
            {name for code in codes for name in self.frame.expressions[code].columns}
            for codes in ([*mains, *shapes], shapes)
        )
        return has_term, has_shape

    def _deal(self, seed: int, folds: int) -> IntArray:
        """Deal the rows or their groups into folds, in an order that their contents fix."""
        frame = self.frame
        size = len(frame.data)
        count = size if self._groups is None else int(self._groups.max()) + 1
        if count < max(_FEWEST_ROWS, folds):
            unit = "rows" if self._groups is None else "groups"
            raise GlmactError(
                f"{count} {unit} are too few to hold any out: it takes {_FEWEST_ROWS}. Use GLM."
            )
        dealt = np.random.default_rng(seed).permutation(count) % folds
        if self._groups is not None:
            return np.asarray(dealt[self._groups])
        variables = sorted(self._variables, key=lambda one: one.label)
        cell = combine([one.codes for one in variables], size)[0]
        volume = frame.weights * (1.0 if frame.exposure is None else frame.exposure)
        keys = [frame.offset, frame.response * frame.weights, volume]
        # Single precision, so that a rate times its weight sorts as its count does.
        order = np.lexsort([*(key.astype(np.float32) for key in keys), cell])
        return np.asarray(dealt[np.argsort(order)])


def _checked_family(family: families.Family | None) -> families.Family:
    family = families.Poisson() if family is None else own_family(family)
    is_mixed = isinstance(family, families.NegativeBinomial)
    if not has_log_link(family) or not (is_mixed or (variance_power(family) or 0) >= 1):
        raise GlmactError(
            f"A tariff multiplies, so it takes a Poisson, gamma, Tweedie or negative binomial "
            f"family with the log link, such as ga.families.Gamma(ga.families.links.Log()). This "
            f"is {describe_family(family)}."
        )
    return family


def _read_formulas(formula: str, fixed: str | None) -> tuple[Formula, Formula]:
    given = parse_formula(formula)
    if not isinstance(fixed, str | None):
        raise GlmactError("fixed takes terms as a formula writes them, such as 'zone + s(age)'.")
    kept = parse_formula(f"~ {(fixed or '').strip().removeprefix('~') or 1}", response=False)
    if () not in given.terms or () not in kept.terms:
        raise GlmactError("A tariff needs its base rate. Remove the '0 +' or the '- 1'.")
    return given, kept


def _namespace_for(formulas: list[Formula]) -> dict[str, object]:
    """Return the user's variables that the formulas may name; the tariff needs ``s`` for itself."""
    namespace = caller_namespace()
    codes = [code for formula in formulas for code in formula.expressions]
    if callable(namespace.get("s")) and any(calls_smooth(code, {}) for code in codes):
        raise GlmactError("A tariff writes its terms with s(). Rename your own function s.")
    names = {name for code in codes for name in names_read(ast.parse(code, mode="eval"))}
    is_own = {"s"} if callable(namespace.get("s")) else set()
    return {name: namespace[name] for name in names & namespace.keys() - is_own}


def _written(terms: list[Term], formula: Formula) -> list[str]:
    """Write some ordinary terms, and a formula's smooth and random ones."""
    written = [":".join(term) for term in terms if term] + [term.code for term in formula.smooths]
    return written + [term.code for term in formula.random]
