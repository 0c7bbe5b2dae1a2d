"""Terms to design matrices: patsy chooses the coding, and the matrix is built sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C
from scipy import sparse

from glmact.core.coded import row_product
from glmact.core.errors import GlmactError, listing, named
from glmact.core.expression import Expression, unboxed
from glmact.core.factors import Levels, combine, factor_values
from glmact.core.formula import Term, term_name
from glmact.core.matrix import DesignMatrix, dense
from glmact.core.smooth_design import Known, SmoothDesign
from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix

#: The covariance of the coefficients is dense, so their number is limited.
MAX_COEFFICIENTS = 5_000
_DENSE_ENTRIES = 100_000

#: Each factor's integer codes or its numeric columns, and each smooth term's columns.
Values = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Block:
    """Columns that are a product of factors; a numeric factor has no contrast matrix."""

    contrasts: dict[str, Matrix | None]

    @property
    def categorical(self) -> bool:
        return all(contrast is not None for contrast in self.contrasts.values())

    def build(self, values: Values, size: int) -> Matrix:
        parts = [
            values[code] if contrast is None else contrast[values[code]]
            for code, contrast in self.contrasts.items()
        ]
        return reduce(row_product, parts) if parts else np.ones((size, 1))


def _contrast(matrix: FloatArray, size: int) -> Matrix:
    """Keep a contrast dense only where sparse arithmetic would cost more than it saves."""
    return matrix if size * matrix.shape[1] <= _DENSE_ENTRIES / 10 else sparse.csr_array(matrix)


def _stack(blocks: list[Matrix], size: int) -> Matrix:
    entries = size * sum(block.shape[1] for block in blocks)
    stored = sum(block.size for block in blocks)  # a sparse array's size counts what it stores
    if entries <= _DENSE_ENTRIES or stored > entries / 2:
        return np.hstack([np.empty((size, 0)), *map(dense, blocks)])
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


class Design:
    """The coding of some terms, learned from the fitted rows and applicable to new ones.

    Attributes
    ----------
    names : list of str
        Column names, as patsy gives them.
    slices : dict
        The columns of each term.
    levels : dict
        The levels of each categorical factor.
    bases : dict
        For each factor that is coded against a base level, that level's position.
    smooths : tuple of SmoothDesign
        Their columns come last in ``names``, and are in none of the ``slices``.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        expressions: Mapping[str, Expression],
        found: Mapping[str, Levels | FloatArray],
        size: int = _DENSE_ENTRIES,
        smooths: Sequence[SmoothDesign] = (),
    ) -> None:
        self.smooths = tuple(smooths)
        codes = list(dict.fromkeys(code for term in terms for code in term))
        self.expressions = {code: expressions[code] for code in codes}
        self.levels: dict[str, tuple[Any, ...]] = {}
        self._widths: dict[str, int] = {}
        sample: dict[str, Any] = {}
        for code in codes:
            value = found[code]
            if isinstance(value, Levels):
                self.levels[code] = value.levels
                self._widths[code] = len(value.levels)
                sample[code] = C([], value.contrast, value.levels)
            else:
                self._widths[code] = value.shape[1]
                sample[code] = value[:1]
        for term in terms:
            self._check_size(prod(self._widths[code] for code in term), term_name(term))
        self.names: list[str] = []
        self.slices: dict[Term, slice] = {}
        self.bases: dict[str, int] = {}
        self._blocks: list[_Block] = []
        if terms:
            self._learn_coding(terms, sample, size)
        for smooth in self.smooths:
            self._check_size(smooth.width, smooth.term.name)
            self.names += smooth.names
        self._check_size(len(self.names), "The formula")

    @staticmethod
    def _check_size(count: int, what: str) -> None:
        if count > MAX_COEFFICIENTS:
            raise GlmactError(
                f"{what} needs {count:,} coefficients; the limit is {MAX_COEFFICIENTS:,}. If a "
                "column of numbers was read as text, convert it; otherwise band it, or make it a "
                "random term such as (1 | group)."
            )

    def _learn_coding(self, terms: Sequence[Term], sample: dict[str, Any], size: int) -> None:
        lookups = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
        try:
            (info,) = patsy.design_matrix_builders(
                [lookups], lambda: iter([sample]), patsy.EvalEnvironment([])
            )
        except (patsy.PatsyError, ValueError, TypeError) as error:
            reason = getattr(error, "message", error)
            raise GlmactError(f"The formula's levels cannot be coded: {reason}.") from None
        self.names = list(info.column_names)
        for term, codings in info.term_codings.items():
            self.slices[tuple(factor.name() for factor in term.factors)] = info.term_slices[term]
            for coding in codings:
                contrasts = {
                    factor.name(): _contrast(coding.contrast_matrices[factor].matrix, size)
                    if factor in coding.contrast_matrices
                    else None
                    for factor in coding.factors
                }
                self._blocks.append(_Block(contrasts))
                for factor, contrast in coding.contrast_matrices.items():
                    if all(suffix.startswith("[T.") for suffix in contrast.column_suffixes):
                        self.bases[factor.name()] = int(contrast.matrix.any(axis=1).argmin())

    def coding(self, code: str) -> FloatArray | None:
        """Return a factor's own columns, with a row for each level; None if it has no such term."""
        for block in self._blocks:
            if list(block.contrasts) == [code] and block.categorical:
                return dense(block.contrasts[code])
        return None

    def values(self, frame: pd.DataFrame) -> Values:
        """Evaluate the factors on new rows; an unseen level has code -1."""
        values: Values = {}
        for code, expression in self.expressions.items():
            value = factor_values(code, expression.evaluate(frame), frame.index)
            if isinstance(value, Levels) and code in self.levels:
                values[code] = value.recode(self.levels[code])
            elif code in self.levels and not isinstance(value, Levels):
                codes, found = pd.factorize(value[:, 0])  # a categorical of numbers, now plain
                values[code] = Levels(codes, tuple(found)).recode(self.levels[code])
            elif isinstance(value, Levels) or value.shape[1] != self._widths[code]:
                raise GlmactError(f"{code} was numeric in the fitted data, and is not here.")
            else:
                values[code] = value
        return values | self.smooth_values(frame)

    def smooth_values(self, frame: pd.DataFrame) -> Values:
        """Evaluate the smooth terms' columns on some rows."""
        known: Known = {}
        return {
            smooth.term.code: smooth.encode(smooth.evaluate(frame, known), frame.index)
            for smooth in self.smooths
        }

    def unseen(self, values: Values, size: int) -> BoolArray:
        """Mark the rows that hold a level the fit never saw."""
        return reduce(np.logical_or, (values[c] < 0 for c in self.levels), np.zeros(size, bool))

    def encode(self, frame: pd.DataFrame) -> DesignMatrix:
        """Return the design matrix of new rows, refusing an unseen level."""
        values = self.values(frame)
        for code, known in self.levels.items():
            if np.any(values[code] < 0):
                raw = unboxed(self.expressions[code].evaluate(frame))
                new = pd.unique(np.asarray(raw, dtype=object)[values[code] < 0])
                raise GlmactError(
                    f"{code} has no estimate for {named('level', map(repr, new))}: the fitted "
                    f"data hold only {listing(map(repr, known))}."
                )
        return self.build(values, len(frame))

    def build(self, values: Values, size: int) -> DesignMatrix:
        """Return the design matrix of evaluated factors; a smooth term with no values is zero."""
        # patsy puts the purely categorical terms first, which is the order DesignMatrix keeps.
        in_table = [block for block in self._blocks if block.categorical]
        codes: dict[str, IntArray] = {c: values[c] for block in in_table for c in block.contrasts}
        cell, example = combine(list(codes.values()), size)
        cells = {code: column[example] for code, column in codes.items()}
        table = [block.build(cells, len(example)) for block in in_table]
        body = [block.build(values, size) for block in self._blocks if not block.categorical]
        smooths = tuple(values.get(one.term.code) or one.zeros(size) for one in self.smooths)
        return DesignMatrix(cell, _stack(table, len(example)), _stack(body, size), smooths)
