"""A smooth term as random effects: groups of columns that each have one variance.

The groups are the products of the axes' patterns, as in Wood, Scheipl and Faraway (2013). The
straight line has a variance too, so a term can shrink to nothing (Marra and Wood, 2011).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from glmact.core.coded import CodedColumns, dense, identity
from glmact.core.errors import GlmactError
from glmact.core.formula import Formula
from glmact.core.smooth_design import SmoothDesign
from glmact.core.smooth_formula import SmoothTerm
from glmact.core.types import FloatArray, Matrix

#: With no more levels than this, each level's curve has a smoothness of its own.
_FEW_LEVELS = 6


@dataclass(frozen=True)
class Component:
    """Columns with one variance. ``patterns`` names what they do along each axis."""

    patterns: tuple[str, ...]
    width: int

    @property
    def is_straight(self) -> bool:
        return set(self.patterns) <= {"line", "constant"}


@dataclass(frozen=True, eq=False)
class TermBasis:
    """A term's components, in order, and the ``transform`` from their effects to coefficients.

    The term has its shape where ``rises @ effects`` is nowhere negative.
    """

    term: SmoothTerm
    components: tuple[Component, ...]
    transform: Matrix
    rises: FloatArray

    @property
    def width(self) -> int:
        return int(self.transform.shape[1])


def main_effects(formula: Formula) -> set[tuple[str, str]]:
    """Name the curves and the credibility-weighted factors that have terms of their own."""
    smooth = {
        ("levels" if term.kind == "credibility" else "curve", term.variables[0])
        for term in formula.smooths
        if len(term.variables) == 1 and not term.split and term.kind != "fused"
    }
    random = [term.groups for term in formula.random if () in term.terms]
    return smooth | {("levels", groups[0]) for groups in random if len(groups) == 1}


def term_bases(
    designs: Sequence[SmoothDesign],
    blocks: Sequence[CodedColumns],
    weights: FloatArray,
    taken: set[tuple[str, str]],
) -> tuple[TermBasis, ...]:
    """Split each term into components, centred under ``weights``.

    A term of several variables leaves out the main effects that are ``taken``, or that an earlier
    one supplies.
    """
    bases = []
    for design, block in zip(designs, blocks, strict=True):
        bases.append(_term_basis(design, block, weights, taken))
        if design.term.kind == "spline":
            taken = taken | {_main_effect(design.term, at) for at in range(len(design.axes))}
    return tuple(bases)


def _main_effect(term: SmoothTerm, at: int) -> tuple[str, str]:
    is_factor = term.by and at == len(term.variables) - 1
    return "levels" if is_factor else "curve", term.variables[at]


def _term_basis(
    design: SmoothDesign, block: CodedColumns, weights: FloatArray, taken: set[tuple[str, str]]
) -> TermBasis:
    term = design.term
    if term.kind == "credibility":
        cells = (Component(("levels",), design.width),)
        return TermBasis(term, cells, identity(design.width), np.empty((0, design.width)))
    components = []
    columns = []
    for choice in product(*_axis_patterns(design, block.gram(weights))):
        names = tuple(name for name, _ in choice)
        varying = [at for at, name in enumerate(names) if name != "constant"]
        if not varying or _is_supplied(term, varying, taken):
            continue
        for parts in _by_level([matrix for _, matrix in choice], names):
            columns.append(reduce(np.kron, parts))
            components.append(Component(names, columns[-1].shape[1]))
    transform = np.hstack(columns)
    if term.df is not None and term.df >= transform.shape[1] > 1:
        raise GlmactError(
            f"In {term.code}, df must be below {transform.shape[1]}, which is one less than the "
            "knots. Lower it, or raise k if the variable has more values."
        )
    return TermBasis(term, tuple(components), transform, _rises(design, transform))


def _axis_patterns(design: SmoothDesign, gram: FloatArray) -> list[list[tuple[str, FloatArray]]]:
    widths = [axis.width for axis in design.axes]
    found = []
    for at, axis in enumerate(design.axes):
        # Each axis' basis sums to one, so summing over the others leaves its own cross-product.
        others = tuple(k for k in range(2 * len(widths)) if k % len(widths) != at)
        patterns = axis.patterns(gram.reshape(widths * 2).sum(axis=others))
        constant = ("constant", np.ones((axis.width, 1)))
        found.append([constant, *((name, dense(matrix)) for name, matrix in patterns.items())])
    return found


def _is_supplied(term: SmoothTerm, varying: list[int], taken: set[tuple[str, str]]) -> bool:
    is_main_effect = len(varying) == 1 and len(term.variables) > 1
    is_shaped = term.shape is not None and varying == [0]
    return is_main_effect and not is_shaped and _main_effect(term, varying[0]) in taken


def _by_level(parts: list[FloatArray], names: tuple[str, ...]) -> Iterator[list[FloatArray]]:
    """Yield the parts whole, or for the bends of a curve with few levels, a level at a time."""
    count = len(parts[-1]) - 1
    if names != ("bends", "levels") or count > _FEW_LEVELS:
        yield parts
        return
    for level in range(count):
        yield [parts[0], parts[1][:, [level]]]


def _rises(design: SmoothDesign, transform: FloatArray) -> FloatArray:
    """Return the differences of the coefficients along the first axis, turned to be positive.

    A sum of B-splines is monotone if its coefficients are.
    """
    width = transform.shape[1]
    if design.term.shape is None:
        return np.empty((0, width))
    rises = np.diff(transform.reshape(design.axes[0].width, -1, width), axis=0).reshape(-1, width)
    return rises if design.term.shape == "increasing" else -rises


def times(transform: Matrix, loadings: Matrix) -> Matrix:
    """Return a product that stays sparse only where both factors are."""
    found = transform @ loadings
    return sparse.csr_array(found) if sparse.issparse(found) else np.asarray(found)
