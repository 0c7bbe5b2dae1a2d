"""The design of a mixed model with many rows, held as a code a row for each term."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from glmact.core.coded import (
    CodedColumns,
    CodedMatrix,
    identity,
    indicators,
    row_product,
    scale_rows,
)
from glmact.core.types import FloatArray, IntArray, Matrix
from glmact.regression.hierarchical.system import Layout, MixedDesign, MixedFactor, Products, Term

#: Codes pay from so many rows; a smooth term, whose columns are dense, makes them pay sooner.
_MANY_ROWS = 20_000
_MANY_SMOOTH_ROWS = 1_000
#: With codes, the block between the chain and the border is dense, so its size is limited.
_MOST_COUPLED = 20_000_000
_MOST_CROSSED = 500


def mixed_design(layout: Layout, roots: Sequence[FloatArray]) -> MixedDesign:
    """Return the design of standardised effects, in the form that is quicker to solve."""
    if layout.smooth_count:
        is_coded = layout.size > _MANY_SMOOTH_ROWS
    else:
        is_narrow = layout.effects - layout.split <= _MOST_CROSSED
        is_narrow = is_narrow and layout.split * layout.border <= _MOST_COUPLED
        is_large = layout.size > _MANY_ROWS and is_narrow
        is_coded = is_large and all(term.is_intercept for term in layout.terms)
    return CodedMixedDesign(layout, roots) if is_coded else MixedDesign(layout, roots)


def _effect_columns(term: Term, root: FloatArray, rows: IntArray | slice) -> Matrix:
    """Return the columns of a term's standardised effects on some rows."""
    return row_product(term.matrix[rows] @ root, indicators(term.codes[rows], term.count))


def _coded(terms: Sequence[Term], roots: Sequence[FloatArray]) -> CodedColumns:
    """Return the columns of terms that are nested, the finest first."""
    finest = terms[0]
    pairs = list(zip(terms, roots, strict=True))
    if not all(term.is_intercept for term in terms):
        parts = [_effect_columns(term, root, slice(None)) for term, root in pairs]
        return CodedColumns.of(np.arange(len(finest.codes)), sparse.hstack(parts, format="csr"))
    # A group without rows reads the first row, and is itself never read.
    example = np.zeros(finest.count, dtype=np.intp)
    example[finest.codes] = np.arange(len(finest.codes))
    parts = [_effect_columns(term, root, example) for term, root in pairs]
    return CodedColumns.of(finest.codes, sparse.hstack(parts, format="csr"))


class CodedMixedDesign(MixedDesign):
    """A `MixedDesign` whose work in the rows does not grow with its columns."""

    _row_data = ("nested", "others")

    def __init__(self, layout: Layout, roots: Sequence[FloatArray]) -> None:
        self.layout = layout
        terms = layout.terms
        self.nested: CodedColumns | None = None
        if layout.chain:
            self.nested = _coded(
                [terms[at] for at in layout.chain], [roots[at] for at in layout.chain]
            )
        crossed = [_coded([terms[at]], [roots[at]]) for at in layout.crossed]
        fixed = [] if layout.design is None else layout.design.coded.blocks
        self.others = CodedMatrix([*crossed, *fixed], layout.size)

    def dot(self, params: FloatArray) -> FloatArray:
        split = self.layout.split
        product = self.others.dot(params[split:])
        return product if self.nested is None else product + self.nested.dot(params[:split])

    def tdot(self, values: FloatArray) -> FloatArray:
        product = self.others.tdot(values)
        return product if self.nested is None else np.r_[self.nested.tdot(values), product]

    def products(self, weights: FloatArray) -> Products:
        nested = self.nested
        if nested is None:
            return None, None, self.others.gram(weights)
        own = nested.basis.T @ scale_rows(nested.basis, nested.total(weights))
        across = np.empty((self.layout.split, self.layout.border))
        for place, block in self.others.parts:
            across[:, place] = nested.cross(block, weights)
        return own, across, self.others.gram(weights)

    def variances(self, factor: MixedFactor) -> FloatArray:
        root = factor.border_root
        covariance = root @ root.T
        found = self.others.quadratic(covariance)
        if self.nested is None:
            return found
        whitened = self.nested.basis @ factor.root
        shares = np.asarray(whitened @ factor.coupling)
        carried = shares @ covariance
        own = whitened.multiply(whitened).sum(axis=1) + np.einsum("ij,ij->i", shares, carried)
        found += own[self.nested.codes]
        for place, block in self.others.parts:
            by_group = CodedColumns(self.nested.codes, carried[:, place], identity(block.width))
            found -= 2 * by_group.bilinear(block, np.eye(block.width))
        return found
