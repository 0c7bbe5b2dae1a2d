"""Columns that are stored once for each distinct value, with a code for each row.

Cross-products are taken from the weights summed by pair of codes (Li and Wood, 2020), so their cost
in the rows does not grow with the number of columns.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, combinations, combinations_with_replacement, pairwise
from typing import TypeVar

import numpy as np
from scipy import sparse

from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix

#: The most entries in any temporary dense array.
CHUNK_ENTRIES = 2_000_000
#: The most codes of merged columns, so that the table of two such groups stays in the cache.
_BUNDLE_CODES = 400
#: From this many columns, a table's cross-product is quicker if it stays sparse to the end.
_WIDE = 200
_CACHED_ROWS = 65_536
_THREADED_ROWS = 200_000
_MOST_THREADS = 4

Item = TypeVar("Item")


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


def renumber(codes: IntArray) -> tuple[IntArray, IntArray]:
    """Return the codes that occur, in order, and each row's position among them.

    It counts where ``np.unique`` sorts, so it suits codes that are small beside their number.
    """
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1).take(codes)


def indicators(codes: IntArray, count: int) -> Matrix:
    """Return the sparse matrix with a one in column ``codes[i]`` of row i."""
    size = len(codes)
    return sparse.csr_array((np.ones(size), codes, np.arange(size + 1)), shape=(size, count))


def identity(size: int) -> Matrix:
    """Return a sparse identity matrix."""
    return indicators(np.arange(size), size)


def row_product(first: Matrix, second: Matrix) -> Matrix:
    """Multiply every column of one by every column of the other, the first varying fastest."""
    a = first.shape[1]
    b = second.shape[1]
    if not (sparse.issparse(first) or sparse.issparse(second)):
        return (second[:, :, None] * first[:, None, :]).reshape(len(first), a * b)
    first = sparse.csr_array(first)
    second = sparse.csr_array(second)
    row = np.repeat(np.arange(second.shape[0]), np.diff(second.indptr))
    pairs = first[row].tocoo()  # one copy of the first's row for each entry of the second
    data = pairs.data * second.data[pairs.row]
    where = row[pairs.row], second.indices[pairs.row] * a + pairs.col
    return sparse.csr_array((data, where), shape=(first.shape[0], a * b))


@dataclass(frozen=True, eq=False)
class CodedColumns:
    """The matrix ``basis[codes] @ transform``; the transform is kept apart, as it may be dense."""

    codes: IntArray
    basis: Matrix
    transform: Matrix

    _emptied = ("codes", "basis")
    _row_data = ("members",)

    @classmethod
    def of(cls, codes: IntArray, basis: Matrix) -> "CodedColumns":
        """Return the columns ``basis[codes]``."""
        return cls(codes, basis, identity(basis.shape[1]))

    @property
    def width(self) -> int:
        return int(self.transform.shape[1])

    @property
    def distinct(self) -> int:
        return int(self.basis.shape[0])

    @cached_property
    def members(self) -> Matrix:
        """A sparse matrix whose row for each code marks the rows that have it."""
        return indicators(self.codes, self.distinct).T.tocsr()

    def total(self, values: FloatArray) -> FloatArray:
        """Sum values of the rows by code."""
        return np.bincount(self.codes, values, self.distinct).astype(float, copy=False)

    def dot(self, params: FloatArray) -> FloatArray:
        product: FloatArray = (self.basis @ (self.transform @ params)).take(self.codes, axis=0)
        return product

    def tdot(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.transform.T @ (self.basis.T @ self.total(values)))

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return the weighted cross-product of these columns."""
        inner = self.basis.T @ scale_rows(self.basis, self.total(weights))
        if not sparse.issparse(self.transform) or self.width < _WIDE:
            inner = dense(inner)
        return dense(self.transform.T @ inner @ self.transform)

    def cross(self, other: "CodedColumns", weights: FloatArray) -> FloatArray:
        """Return the weighted cross-product of these columns with others."""
        if other.distinct < self.distinct:
            return other.cross(self, weights).T
        shape = self.distinct, other.distinct
        if self._tabulates(other):
            pairs = self._pair_totals(other, weights)
            inner = (other.basis.T @ pairs.reshape(shape[::-1])).T
        else:
            order = self.members.indices
            parts = weights[order], other.codes[order], self.members.indptr
            inner = sparse.csr_array(parts, shape=shape) @ other.basis
        return np.asarray(self.transform.T @ dense(self.basis.T @ inner) @ other.transform)

    def bilinear(self, other: "CodedColumns", middle: FloatArray) -> FloatArray:
        """Return each row's ``own columns @ middle @ other columns``."""
        if other.distinct < self.distinct:
            return other.bilinear(self, middle.T)
        inner = np.asarray(self.transform @ middle @ other.transform.T)
        if self._tabulates(other):
            table: FloatArray = other.basis @ (self.basis @ inner).T
            return table.ravel()[self._pair_codes(other)]
        found = np.empty(len(self.codes))
        step = CHUNK_ENTRIES // max(inner.shape[1], 1) + 1
        for start in range(0, len(found), step):
            part = slice(start, start + step)
            left = self.basis[self.codes[part]] @ inner
            found[part] = (other.basis[other.codes[part]] * left).sum(axis=1)
        return found

    def _tabulates(self, other: "CodedColumns") -> bool:
        """Whether a dense table of all pairs of codes is quicker than sparse arithmetic."""
        return self.distinct * other.distinct <= min(CHUNK_ENTRIES, 20_000 + 3 * len(self.codes))

    def _pair_codes(self, other: "CodedColumns", rows: slice = slice(None)) -> IntArray:
        pairs: IntArray = other.codes[rows] * self.distinct
        pairs += self.codes[rows]
        return pairs

    def _pair_totals(self, other: "CodedColumns", weights: FloatArray) -> FloatArray:
        """Sum weights by pair of codes, in runs of rows that stay in the processor's cache."""
        totals = np.zeros(self.distinct * other.distinct)
        step = max(_CACHED_ROWS, 4 * len(totals))
        for start in range(0, len(weights), step):
            rows = slice(start, start + step)
            totals += np.bincount(self._pair_codes(other, rows), weights[rows], len(totals))
        return totals

    def take(self, rows: IntArray | BoolArray | slice) -> "CodedColumns":
        """Return the columns on some rows."""
        codes = self.codes[rows]
        if len(codes) >= self.distinct:
            return CodedColumns(codes, self.basis, self.transform)
        return CodedColumns(np.arange(len(codes)), self.basis[codes], self.transform)

    def with_transform(self, transform: Matrix) -> "CodedColumns":
        """Return other combinations of the same basis."""
        return CodedColumns(self.codes, self.basis, transform)

    def tocsr(self) -> Matrix:
        """Return a row for each row of the data."""
        return sparse.csr_array(self.basis @ self.transform)[self.codes]


def _merged(first: CodedColumns, second: CodedColumns) -> CodedColumns | None:
    """Return two groups of columns under one code, if few pairs of their codes occur."""
    if max(first.distinct, second.distinct) > _BUNDLE_CODES:
        return None
    for rows in (slice(None, None, 100), slice(None)):  # a sample rules most pairs out
        pairs = first.codes[rows] * second.distinct + second.codes[rows]
        found, codes = renumber(pairs)
        if len(found) > _BUNDLE_CODES:
            return None
    own, other = np.divmod(found, second.distinct)
    bases = [sparse.csr_array(first.basis[own]), sparse.csr_array(second.basis[other])]
    transforms = [sparse.csr_array(first.transform), sparse.csr_array(second.transform)]
    return CodedColumns(
        codes,
        sparse.hstack(bases, format="csr"),
        sparse.block_diag(transforms, format="csr"),
    )


def _for_each(work: Callable[[Item], None], items: Iterable[Item], rows: int) -> None:
    """Do independent passes over the rows, in threads if the rows are many."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    if rows < _THREADED_ROWS or threads == 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(threads) as pool:
        # A thread does not inherit the caller's handling of floating-point errors.
        list(pool.map(lambda item: _quietly(work, item), items))


def _quietly(work: Callable[[Item], None], item: Item) -> None:
    with np.errstate(all="ignore"):
        work(item)


class CodedMatrix:
    """Groups of coded columns, side by side. ``parts`` holds each with its columns' places."""

    def __init__(self, blocks: Iterable[CodedColumns], size: int) -> None:
        self.blocks = [block for block in blocks if block.width]
        ends = list(accumulate((block.width for block in self.blocks), initial=0))
        places = (np.arange(*span) for span in pairwise(ends))
        self.parts: list[tuple[IntArray, CodedColumns]] = list(
            zip(places, self.blocks, strict=True)
        )
        self.shape = size, ends[-1]

    def bundle(self) -> None:
        """Merge small groups, since a cross-product passes over the rows for each pair of them."""
        bundles: list[tuple[IntArray, CodedColumns]] = []
        for place, block in sorted(self.parts, key=lambda part: -part[1].distinct):
            for at, (columns, bundle) in enumerate(bundles):
                if merged := _merged(bundle, block):
                    bundles[at] = np.r_[columns, place], merged
                    break
            else:
                bundles.append((place, block))
        self.parts = bundles

    def dot(self, params: FloatArray) -> FloatArray:
        product = np.zeros(self.shape[0])
        for place, block in self.parts:
            product += block.dot(params[place])
        return product

    def tdot(self, values: FloatArray) -> FloatArray:
        product = np.empty(self.shape[1])
        for place, block in self.parts:
            product[place] = block.tdot(values)
        return product

    def gram(self, weights: FloatArray) -> FloatArray:
        """Return the weighted cross-product of all the columns."""
        gram = np.empty((self.shape[1], self.shape[1]))

        def fill(pair: tuple[tuple[IntArray, CodedColumns], ...]) -> None:
            (rows, first), (columns, second) = pair
            cross = first.gram(weights) if rows is columns else first.cross(second, weights)
            gram[np.ix_(columns, rows)] = cross.T
            gram[np.ix_(rows, columns)] = cross

        _for_each(fill, combinations_with_replacement(self.parts, 2), self.shape[0])
        return gram

    def quadratic(self, middle: FloatArray) -> FloatArray:
        """Return each row's ``x @ middle @ x``, for a symmetric matrix."""
        found = np.zeros(self.shape[0])
        for place, block in self.parts:
            once = replace(block, codes=np.arange(block.distinct))
            found += once.bilinear(once, middle[np.ix_(place, place)])[block.codes]
        for (rows, first), (columns, second) in combinations(self.parts, 2):
            found += 2 * first.bilinear(second, middle[np.ix_(rows, columns)])
        return found
