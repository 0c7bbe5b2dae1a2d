"""A design matrix that stores each combination of categorical levels once."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from glmact.core.coded import (
    CHUNK_ENTRIES,
    CodedColumns,
    CodedMatrix,
    dense,
    indicators,
    renumber,
    scale_rows,
)
from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix

__all__ = ["DesignMatrix", "dense", "indicators", "scale_rows"]

#: With more rows and smooth terms than these, it pays to merge the small terms' codes.
_MANY_ROWS = 100_000
_FEW_SMOOTHS = 5


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The matrix ``[table[cell], body, *smooths]``.

    ``table`` holds the purely categorical columns, one row for each rating cell, so that a million
    policies in a few thousand cells cost little more than the cells. ``body`` holds the other
    ordinary columns. Either may be dense or sparse. ``smooths`` hold the columns of each smooth
    term, which are the ones that a fit penalises.
    """

    cell: IntArray
    table: Matrix
    body: Matrix
    smooths: tuple[CodedColumns, ...] = ()

    _emptied = ("cell", "table", "body")
    _row_data = ("_members", "_table_columns", "coded")

    @classmethod
    def wrap(cls, matrix: Matrix) -> "DesignMatrix":
        """Present an ordinary dense or sparse matrix as a design."""
        body = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
        return cls(np.zeros(body.shape[0], dtype=np.intp), np.empty((1, 0)), body)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), self.ordinary_count + self.smooth_count

    @property
    def ordinary_count(self) -> int:
        """The number of columns before those of the smooth terms."""
        return int(self.table.shape[1] + self.body.shape[1])

    @property
    def smooth_count(self) -> int:
        """The number of columns of the smooth terms."""
        return sum(block.width for block in self.smooths)

    @property
    def smooth_slices(self) -> list[slice]:
        """The columns of each smooth term."""
        ends = accumulate((block.width for block in self.smooths), initial=self.ordinary_count)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def ordinary(self) -> "DesignMatrix":
        """Return the design without its smooth terms."""
        return replace(self, smooths=()) if self.smooths else self

    @property
    def _is_bundled(self) -> bool:
        return len(self.smooths) > _FEW_SMOOTHS and len(self.cell) > _MANY_ROWS

    @cached_property
    def coded(self) -> CodedMatrix:
        """The whole matrix as groups of coded columns."""
        size = len(self.cell)
        ordinary = (
            CodedColumns.of(self.cell, self.table),
            CodedColumns.of(np.arange(size), self.body),
        )
        coded = CodedMatrix([*ordinary, *self.smooths], size)
        if self._is_bundled:
            coded.bundle()
        return coded

    @cached_property
    def _members(self) -> Matrix:
        return indicators(self.cell, self.table.shape[0]).T

    def _by_cell(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.cell, values, self.table.shape[0]).astype(float, copy=False)

    def dot(self, params: FloatArray) -> FloatArray:
        """Return ``X @ params``, for a vector or a matrix."""
        if self._is_bundled and params.ndim == 1:
            return self.coded.dot(params)
        split = self.table.shape[1]
        product: FloatArray = (self.table @ params[:split]).take(self.cell, axis=0)
        if self.body.shape[1]:
            product += self.body @ params[split : self.ordinary_count]
        for place, block in zip(self.smooth_slices, self.smooths, strict=True):
            product += block.dot(params[place])
        return product

    def tdot(self, values: FloatArray) -> FloatArray:
        """Return ``X.T @ values``, for a vector."""
        if self._is_bundled:
            return self.coded.tdot(values)
        ordinary = [self.table.T @ self._by_cell(values), self.body.T @ values]
        return np.concatenate([*ordinary, *(block.tdot(values) for block in self.smooths)])

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return the dense matrix ``X.T @ diag(weights) @ X``."""
        if self.smooths:
            return self.coded.gram(weights)
        top = self._table_gram(self._by_cell(weights))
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

    def _table_gram(self, weights: FloatArray) -> FloatArray:
        if not sparse.issparse(self.table):
            return dense(self.table.T @ scale_rows(self.table, weights))
        return dense(self._table_columns @ scale_rows(self.table, weights))

    @cached_property
    def _table_columns(self) -> Matrix:
        return self.table.T.tocsr()

    def sums_by(self, codes: IntArray, count: int, weights: FloatArray) -> Matrix:
        """Return the weighted sum of the rows in each of ``count`` groups."""
        groups = scale_rows(indicators(codes, count), weights).T.tocsr()
        sums = [
            sparse.csr_array(
                groups @ indicators(block.codes, block.distinct) @ block.basis @ block.transform
            )
            for block in self.coded.blocks
        ]
        return sparse.hstack([sparse.csr_array((count, 0)), *sums], format="csr")

    def squared_norms(self, root: FloatArray) -> FloatArray:
        """Return each row's ``x @ root @ root.T @ x``, in bounded memory."""
        size = len(self.cell)
        step = max(1, CHUNK_ENTRIES // max(root.shape[1], 1))
        if self.smooths and size > step:
            return np.maximum(self.coded.quadratic(root @ root.T), 0.0)
        norms = np.empty(size)
        for start in range(0, size, step):
            part = slice(start, start + step)
            norms[part] = np.square(self.take(part).dot(root)).sum(axis=1)
        return norms

    def take(self, rows: IntArray | BoolArray | slice) -> "DesignMatrix":
        """Return the design of some rows."""
        cell = self.cell[rows]
        if len(cell) > self.table.shape[0]:  # counting the cells is then quicker than sorting
            used, cell = renumber(cell)
        else:
            used, cell = np.unique(cell, return_inverse=True)
        smooths = tuple(block.take(rows) for block in self.smooths)
        return DesignMatrix(cell, self.table[used], self.body[rows], smooths)

    def select(self, columns: BoolArray) -> "DesignMatrix":
        """Return the design of some columns."""
        if columns.all():
            return self
        split = self.table.shape[1]
        table = self.table[:, np.flatnonzero(columns[:split])]
        body = self.body[:, np.flatnonzero(columns[split : self.ordinary_count])]
        smooths = tuple(
            block.with_transform(block.transform[:, np.flatnonzero(columns[place])])
            for place, block in zip(self.smooth_slices, self.smooths, strict=True)
        )
        return DesignMatrix(self.cell, table, body, smooths)

    def tocsr(self) -> Matrix:
        """Return the whole matrix, sparse."""
        if np.prod(self.shape) <= 10_000:
            return sparse.csr_array(self.toarray())
        blocks = [sparse.csr_array(self.table)[self.cell], sparse.csr_array(self.body)]
        return sparse.hstack([*blocks, *(block.tocsr() for block in self.smooths)], format="csr")

    def toarray(self) -> FloatArray:
        """Return the whole matrix, dense."""
        smooths = [block.dot(np.eye(block.width)) for block in self.smooths]
        return np.hstack([dense(self.table)[self.cell], dense(self.body), *smooths])
