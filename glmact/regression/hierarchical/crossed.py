"""Covariances of sparse rows in mixed-model equations with a wide border.

With crossed terms a row touches a few of thousands of unknowns. Its variance is then a sum of a few
entries of the inverse, which is far cheaper than multiplying the row by a root of that inverse.
"""

import numpy as np
from scipy import linalg, sparse

from glmact.core.types import FloatArray, IntArray, Matrix


def _pairs(left: Matrix, right: Matrix) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
    """Pair the entries in each row of two CSR matrices: the row, both columns, and the product."""
    widths = np.diff(right.indptr).astype(np.intp)
    counts = np.diff(left.indptr) * widths
    row = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    first, second = np.divmod(place, widths[row])
    first += left.indptr[row]
    second += right.indptr[row]
    return row, left.indices[first], right.indices[second], left.data[first] * right.data[second]


def _row_forms(left: Matrix, middle: FloatArray, right: Matrix) -> FloatArray:
    """Return the diagonal of ``left @ middle @ right.T``."""
    row, first, second, products = _pairs(left, right)
    sums = np.bincount(row, products * middle[first, second], left.shape[0])
    return sums.astype(float, copy=False)


def _times_transpose(root: FloatArray) -> FloatArray:
    """Return ``root @ root.T``, in a third of the work if the root is upper triangular."""
    if linalg.bandwidth(root)[0]:
        return root @ root.T
    upper = linalg.lapack.dlauum(root)[0]
    whole = np.add(upper, upper.T, order="C")
    np.fill_diagonal(whole, upper.diagonal())
    return np.asarray(whole)


class InverseEntries:
    """The inverse of the equations, in blocks, once the chain has been whitened.

    With C the ``coupling`` and S the border's covariance, the inverse is I + C S C' in the chain,
    -C S across, and S in the border.
    """

    def __init__(self, coupling: Matrix, border_root: FloatArray) -> None:
        self.coupling = sparse.csr_array(coupling)
        self.border = _times_transpose(border_root)
        self.across = np.asarray(self.coupling @ self.border)

    def covariances(self, one: tuple[Matrix, Matrix], other: tuple[Matrix, Matrix]) -> FloatArray:
        """Return, row by row, the covariance of two sets of rows, each a chain and a border."""
        chain, border = map(sparse.csr_array, one)
        other_chain, other_border = map(sparse.csr_array, other)
        found = _row_forms(border, self.border, other_border)
        found -= _row_forms(chain, self.across, other_border)
        found -= _row_forms(other_chain, self.across, border)
        row, first, second, products = _pairs(chain, other_chain)
        return found + np.bincount(row, products * self._in_chain(first, second), len(found))

    def _in_chain(self, first: IntArray, second: IntArray) -> FloatArray:
        """Return entries of the chain's block, working out each distinct one once."""
        size = len(self.across)
        keys, at = np.unique(first.astype(np.int64) * size + second, return_inverse=True)
        first, second = np.divmod(keys, size)
        rows = self.coupling[second]
        owner = np.repeat(np.arange(len(keys)), np.diff(rows.indptr))
        terms = rows.data * self.across[first[owner], rows.indices]
        return np.asarray((np.bincount(owner, terms, len(keys)) + (first == second))[at])
