"""A design matrix that stores each combination of categorical levels once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix

_CHUNK_ENTRIES = 2_000_000


def dense(matrix: Matrix) -> FloatArray:
    """Return a dense or sparse matrix as an array."""
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def scale_rows(matrix: Matrix, factors: FloatArray) -> Matrix:
    """Return ``diag(factors) @ matrix``, dense or sparse as the matrix is."""
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    matrix = matrix.tocsr()
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def indicators(codes: IntArray, count: int) -> Matrix:
    """Return the sparse matrix with a one in column ``codes[i]`` of row i."""
    size = len(codes)
    return sparse.csr_array((np.ones(size), codes, np.arange(size + 1)), shape=(size, count))


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The matrix ``[table[cell], body]``.

    ``table`` holds the purely categorical columns, one row for each rating cell, so that a million
    policies in a few thousand cells cost little more than the cells. ``body`` holds the other
    columns. Either may be dense or sparse.
    """

    cell: IntArray
    table: Matrix
    body: Matrix

    _emptied = ("cell", "table", "body")

    @classmethod
    def wrap(cls, matrix: Matrix) -> "DesignMatrix":
        """Present an ordinary dense or sparse matrix as a design."""
        body = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
        return cls(np.zeros(body.shape[0], dtype=np.intp), np.empty((1, 0)), body)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), self.table.shape[1] + self.body.shape[1]

    @cached_property
    def _members(self) -> Matrix:
        return indicators(self.cell, self.table.shape[0]).T

    def _by_cell(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.cell, values, self.table.shape[0]).astype(float, copy=False)

    def dot(self, params: FloatArray) -> FloatArray:
        """Return ``X @ params``, for a vector or a matrix."""
        split = self.table.shape[1]
        product: FloatArray = (self.table @ params[:split]).take(self.cell, axis=0)
        if self.body.shape[1]:
            product += self.body @ params[split:]
        return product

    def tdot(self, values: FloatArray) -> FloatArray:
        """Return ``X.T @ values``, for a vector."""
        return np.concatenate([self.table.T @ self._by_cell(values), self.body.T @ values])

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return the dense matrix ``X.T @ diag(weights) @ X``."""
        top = dense(self.table.T @ scale_rows(self.table, self._by_cell(weights)))
        if not self.body.shape[1]:
            return top
        weighted = scale_rows(self.body, weights)
        bottom = dense(self.body.T @ weighted)
        if not self.table.shape[1]:
            return bottom
        if sparse.issparse(weighted) or not weighted.flags.f_contiguous or len(weights) < 1000:
            by_cell = self._members @ weighted
        else:  # the sparse product would first copy it into rows
            by_cell = np.column_stack([self._by_cell(column) for column in weighted.T])
        cross = dense(self.table.T @ by_cell)
        return np.vstack([np.hstack([top, cross]), np.hstack([cross.T, bottom])])

    def squared_norms(self, root: FloatArray) -> FloatArray:
        """Return each row's ``x @ root @ root.T @ x``, in bounded memory."""
        size = len(self.cell)
        step = max(1, _CHUNK_ENTRIES // max(root.shape[1], 1))
        norms = np.empty(size)
        for start in range(0, size, step):
            part = slice(start, start + step)
            norms[part] = np.square(self.take(part).dot(root)).sum(axis=1)
        return norms

    def take(self, rows: IntArray | BoolArray | slice) -> "DesignMatrix":
        """Return the design of some rows."""
        used, cell = np.unique(self.cell[rows], return_inverse=True)
        return DesignMatrix(cell, self.table[used], self.body[rows])

    def select(self, columns: BoolArray) -> "DesignMatrix":
        """Return the design of some columns."""
        if columns.all():
            return self
        left, right = (np.flatnonzero(part) for part in np.split(columns, [self.table.shape[1]]))
        return DesignMatrix(self.cell, self.table[:, left], self.body[:, right])

    def tocsr(self) -> Matrix:
        """Return the whole matrix, sparse."""
        if np.prod(self.shape) <= 10_000:
            return sparse.csr_array(self.toarray())
        blocks = [sparse.csr_array(self.table)[self.cell], sparse.csr_array(self.body)]
        return sparse.hstack(blocks, format="csr")

    def toarray(self) -> FloatArray:
        """Return the whole matrix, dense."""
        return np.hstack([dense(self.table)[self.cell], dense(self.body)])
