"""Spreadsheet formulas that carry their own values, so that the two cannot part."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_SUM, _PRODUCT, _POWER, _ATOM = range(4)


@dataclass(frozen=True, eq=False)
class Term:
    """A formula's text, and its value: an array for a range, and NaN for a blank or an error.

    ``binding`` says how tightly the text holds together, so that brackets go only where needed.
    """

    text: str
    value: Any
    binding: int = _ATOM

    def _join(self, mark: str, work: Callable[..., Any], other: Any, binding: int) -> "Term":
        other = term(other)
        left = self.text if self.binding >= binding else f"({self.text})"
        right = other.text if other.binding > binding else f"({other.text})"
        with np.errstate(all="ignore"):
            return Term(f"{left}{mark}{right}", work(self.value, other.value), binding)

    def __add__(self, other: Any) -> "Term":
        return self._join("+", operator.add, other, _SUM)

    def __sub__(self, other: Any) -> "Term":
        return self._join("-", operator.sub, other, _SUM)

    def __rsub__(self, other: Any) -> "Term":
        return term(other) - self

    def __mul__(self, other: Any) -> "Term":
        return self._join("*", operator.mul, other, _PRODUCT)

    def __truediv__(self, other: Any) -> "Term":
        return self._join("/", np.divide, other, _PRODUCT)

    def __rtruediv__(self, other: Any) -> "Term":
        return term(other) / self

    def __pow__(self, other: Any) -> "Term":
        return self._join("^", np.power, other, _POWER)


def term(value: Any) -> Term:
    """Return a term as it is, and a number as a term."""
    if isinstance(value, Term):
        return value
    return Term(repr(float(value)).removesuffix(".0"), float(value), _ATOM if value >= 0 else _SUM)


def span(cells: Sequence[Term]) -> Term:
    """Return the range of some cells that lie in a row or a column, in order."""
    last = cells[-1].text.rpartition("!")[2]
    return Term(f"{cells[0].text}:{last}", np.array([cell.value for cell in cells], dtype=float))


def call(name: str, work: Callable[[Any], Any], argument: Term) -> Term:
    """Return a function of one term, given its name in a spreadsheet and its match in numpy."""
    with np.errstate(all="ignore"):
        return Term(f"{name}({argument.text})", work(argument.value))


def total(cells: Term) -> Term:
    """Return the sum of a range; a blank counts as zero."""
    return call("SUM", np.nansum, cells)


def sum_product(*ranges: Term) -> Term:
    """Return the sum of the products of some ranges; a blank counts as zero."""
    products = np.prod([np.nan_to_num(one.value) for one in ranges], axis=0)
    return Term(f"SUMPRODUCT({','.join(one.text for one in ranges)})", products.sum())


def if_number(cell: Term, then: Term, otherwise: Any) -> Term:
    """Return one term if a cell holds a number, and the other if it does not."""
    otherwise = term(otherwise)
    value = then.value if np.isfinite(cell.value) else otherwise.value
    return Term(f"IF(ISNUMBER({cell.text}),{then.text},{otherwise.text})", value)


def ratio(top: Term, bottom: Term) -> Term:
    """Return a quotient, or an empty cell where the divisor is zero."""
    quotient = top / bottom
    value = quotient.value if np.isfinite(quotient.value) else np.nan
    return Term(f'IF({bottom.text}=0,"",{quotient.text})', value)


def or_blank(formula: Term) -> Term:
    """Return a term, or an empty cell where it is an error."""
    value = formula.value if np.isfinite(formula.value) else np.nan
    return Term(f'IFERROR({formula.text},"")', value)
