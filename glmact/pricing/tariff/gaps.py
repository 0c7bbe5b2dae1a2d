"""Missing values in a tariff's rating variables, which are rated and do not cost their rows."""

import ast
import keyword
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import column
from glmact.core.errors import counted
from glmact.core.expression import Expression, unboxed
from glmact.core.factors import to_levels
from glmact.core.formula import Formula, Term
from glmact.pricing.tariff.variables import MOST_VALUES, Variable, literal
from glmact.regression.contributions import bare_column


@dataclass(frozen=True)
class _Filling:
    """A column with gaps, and the value that stands in; None makes them a level."""

    name: str
    count: int
    value: str | None

    @property
    def code(self) -> str:
        is_plain = self.name.isidentifier() and not keyword.iskeyword(self.name)
        return self.name if is_plain else f"Q({self.name!r})"

    def describe(self) -> str:
        rule = "a level of its own" if self.value is None else self.value
        return f"{self.name} in {counted(self.count, 'row')}, as {rule}"


class _Filler(ast.NodeTransformer):
    """Wraps each reading of some columns in ``filled()``."""

    def __init__(self, fillings: Mapping[str, _Filling]) -> None:
        self.fillings = fillings

    def visit(self, node: ast.AST) -> ast.AST:
        match node:
            case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(name)]):
                if (filling := self.fillings.get(str(name))) is not None:
                    arguments = filter(None, [ast.unparse(node), filling.value])
                    return ast.parse(f"filled({', '.join(arguments)})", mode="eval").body
            case ast.Call(func=ast.Name()):  # a function may share a column's name
                node.args = [self.visit(one) for one in node.args]  # type: ignore[misc]
                node.keywords = [self.visit(one) for one in node.keywords]  # type: ignore[misc]
                return node
        return self.generic_visit(node)


def _is_label(reader: Expression, known: pd.DataFrame) -> bool:
    """Whether an expression gives a column's own values, as a factor without an order."""
    if bare_column(reader.code) is None:
        return False
    reader.learn(known)
    value = reader.evaluate(known)
    if unboxed(value) is not value and value.levels is not None:
        return False  # C(x, levels=) has no place for another level
    return not Variable(reader, value, known.index, np.ones(len(known))).is_ordered


def _filling(name: str, readers: list[Expression], data: pd.DataFrame) -> _Filling | None:
    values = column(data, name)
    is_known = values.notna().to_numpy()
    count = int((~is_known).sum())
    if not count or values.dtype.kind in "mM":
        return None
    known = values[is_known]
    if known.empty or all(_is_label(reader, known.to_frame(name)) for reader in readers):
        return _Filling(name, count, None)
    return _Filling(name, count, literal(_middle(known)))


def _middle(values: pd.Series) -> Any:
    """Return the median value or level; of a continuous variable, a round number near it."""
    found = to_levels(str(values.name), values, values.index)
    places = np.sort(found.codes)[np.array([48, 50, 52]) * len(values) // 100]
    low, middle, high = (found.levels[at] for at in places)
    if values.dtype.kind != "f" or len(found.levels) <= MOST_VALUES:
        return middle
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if low <= value <= high)


def with_gaps_filled(
    given: Formula, kept: Formula, data: pd.DataFrame, namespace: Mapping[str, object]
) -> tuple[Formula, list[str]]:
    """Return the rating variables rewritten to keep incomplete rows, and a note if any is.

    A factor's gaps become a level. A number's take its median, and a flag for them joins the
    variables. A column that a term kept as written also reads is left, and so drops its rows.
    """
    alone = [term[0] for term in given.terms if len(term) == 1]
    others = replace(given, terms=tuple(term for term in given.terms if len(term) != 1))
    written = [Expression(code, data, namespace) for code in others.expressions + kept.expressions]
    barred = {name for item in written for name in item.required}
    readers = [Expression(code, data, namespace) for code in alone]
    fillings = {}
    for name in dict.fromkeys(name for item in readers for name in item.required):
        own = [item for item in readers if name in item.required]
        if name not in barred and (filling := _filling(name, own, data)) is not None:
            fillings[name] = filling
    rewritten: dict[Term, Term] = {}
    for item in readers:
        own_fillings = {name: fillings[name] for name in item.required if name in fillings}
        if own_fillings:
            tree = _Filler(own_fillings).visit(ast.parse(item.code, mode="eval"))
            rewritten[(item.code,)] = (ast.unparse(tree),)
    flags = [(f"{one.code}.isna()",) for one in fillings.values() if one.value is not None]
    terms = [rewritten.get(term, term) for term in given.terms] + flags
    note = f"Missing values are rated: {'; '.join(one.describe() for one in fillings.values())}."
    if flags:
        note += " Where a value stands in, being missing is also tried as a rating variable."
    notes = [note] if fillings else []
    return replace(given, terms=tuple(dict.fromkeys(terms))), notes
