"""What the data determine: aliased columns, means at their limit, and estimable forecasts."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from glmact.core.matrix import DesignMatrix
from glmact.core.types import BoolArray, FloatArray

_PIVOT = 1e-10
_ROUNDING = 1e-7


def precondition(matrix: DesignMatrix) -> tuple[DesignMatrix, FloatArray]:
    """Centre and orthogonalise the numeric columns, so that ``year + I(year**2)`` loses no digits.

    Returns the new design and the upper triangular T for which it equals ``matrix @ T``.
    """
    split, width = matrix.table.shape[1], matrix.shape[1]
    transform = np.eye(width)
    if split == width or sparse.issparse(matrix.body):
        return matrix, transform
    body = np.array(matrix.body, order="F")
    sizes = np.linalg.norm(body, axis=0)
    constant = _constant_combination(matrix)
    if constant is not None:
        centres = body.mean(axis=0)
        body -= centres
        transform[:split, split:] = -np.outer(constant, centres)
    for at, column in enumerate(body.T):
        shares = body[:, :at].T @ column
        column -= body[:, :at] @ shares
        transform[:, split + at] -= transform[:, split : split + at] @ shares
        norm = float(np.linalg.norm(column))
        if norm <= 1e-11 * sizes[at]:
            column[:] = 0.0
        else:
            column /= norm
            transform[:, split + at] /= norm
    return DesignMatrix(matrix.cell, matrix.table, body), transform


def _constant_combination(matrix: DesignMatrix) -> FloatArray | None:
    """Return the leading categorical columns that sum to one: an intercept, or a full factor."""
    first = np.zeros(matrix.table.shape[1])
    covered = np.cumsum(np.asarray(matrix.table.sum(axis=0)).ravel())
    first[: np.searchsorted(covered, matrix.table.shape[0]) + 1] = 1.0
    return first if np.all(matrix.table @ first == 1) else None


def independent_columns(gram: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Keep each column that the earlier ones do not span; also return a basis of the null space."""
    width = len(gram)
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    unit = gram / np.outer(scale, scale)
    keep = np.ones(width, dtype=bool)
    try:
        if np.linalg.cholesky(unit).diagonal().min(initial=1.0) ** 2 > _PIVOT:
            return keep, np.empty((width, 0))
    except np.linalg.LinAlgError:
        pass
    lower = np.zeros((width, width))
    for at in range(width):
        rest = unit[at:, at] - lower[at:, :at] @ lower[at, :at]
        keep[at] = rest[0] > _PIVOT
        if keep[at]:
            lower[at:, at] = rest / np.sqrt(rest[0])
    null = np.eye(width)[:, ~keep]
    if keep.any():
        root = lower[np.ix_(keep, keep)]
        null[keep] = -linalg.cho_solve((root, True), unit[np.ix_(keep, ~keep)])
    null[np.abs(null) < 1e-9] = 0.0
    return keep, null / scale[:, None]


def _null_space(matrix: DesignMatrix) -> tuple[BoolArray, FloatArray]:
    conditioned, transform = precondition(matrix)
    keep, null = independent_columns(conditioned.gram(np.ones(matrix.shape[0])))
    return keep, transform @ null


def _project(matrix: DesignMatrix, null: FloatArray) -> FloatArray:
    """Return each row's component along the null space, with rounding error set to zero."""
    along = matrix.dot(null)
    bound = DesignMatrix(matrix.cell, abs(matrix.table), abs(matrix.body)).dot(np.abs(null))
    return np.where(np.abs(along) > _ROUNDING * bound, along, 0.0)


@dataclass(frozen=True, eq=False)
class Identification:
    """Which coefficients a design determines, and which rows are fitted at a limit.

    Attributes
    ----------
    keep : array of bool
        The columns that are estimated.
    aliased : array of bool
        Columns spanned by earlier ones. Those neither kept nor aliased are infinite.
    limit : array
        For each row: -1 or 1 if its linear predictor goes to that infinity, else 0.
    """

    keep: BoolArray
    aliased: BoolArray
    limit: FloatArray
    null: FloatArray
    cone: FloatArray

    def classify(self, matrix: DesignMatrix) -> FloatArray:
        """Return ``limit`` for new rows, with NaN where the data do not identify the mean."""
        limit = np.zeros(matrix.shape[0])
        if not self.null.shape[1]:
            return limit
        along = _project(matrix, self.null)
        outside = along.any(axis=1)
        if outside.any():
            kinds, kind = np.unique(along[outside], axis=0, return_inverse=True)
            limit[outside] = np.array([self._side(row) for row in kinds])[kind.ravel()]
        return limit

    def _side(self, along: FloatArray) -> float:
        """A row shares a limit if it is a positive combination of the rows that have it."""
        for sign in (-1.0, 1.0) if len(self.cone) else ():
            miss = optimize.nnls(self.cone.T, sign * along, maxiter=50 * len(self.cone))[1]
            if miss <= 1e-6 * np.linalg.norm(along):
                return sign
        return np.nan


def identify(matrix: DesignMatrix, edge: FloatArray | None = None) -> Identification:
    """Find aliased columns, and rows whose likelihood is highest at an infinite predictor.

    ``edge`` is -1 or 1 for a row whose response is what the mean tends to at that infinity (a zero
    count under a log link is -1), and 0 for any other row.
    """
    size, width = matrix.shape
    limit = np.zeros(size)
    if edge is not None and edge.any():
        if np.all(edge != 0) and edge.min() < edge.max():
            # With binary data, look only among rating cells of a single outcome. Separation along
            # a numeric term is left for the solver to refuse.
            total, count = np.bincount(matrix.cell, edge), np.bincount(matrix.cell)
            edge = np.where((np.abs(total) == count)[matrix.cell], edge, 0.0)
        inner = edge == 0
        free = _null_space(matrix.take(inner))[1] if inner.any() else np.eye(width)
        if not free.shape[1]:
            return Identification(np.ones(width, bool), np.zeros(width, bool), limit, free, free.T)
        pull = _project(matrix.take(~inner), free) * edge[~inner, None]
        limit[~inner] = edge[~inner] * _separable(pull)
    unaliased, null = _null_space(matrix)
    if not limit.any():
        return Identification(unaliased, ~unaliased, limit, null, np.empty((0, null.shape[1])))
    inner = limit == 0
    keep, null = (
        _null_space(matrix.take(inner)) if inner.any() else (np.zeros(width, bool), np.eye(width))
    )
    cone = np.unique(_project(matrix.take(~inner), null) * limit[~inner, None], axis=0)
    return Identification(keep, ~unaliased, limit, null, cone)


def _separable(pull: FloatArray) -> BoolArray:
    """Find the largest set of rows that one direction raises while lowering none."""
    moved = pull.any(axis=1)
    found = np.zeros(len(pull), dtype=bool)
    if moved.any():
        kinds, kind = np.unique(pull[moved], axis=0, return_inverse=True)
        kinds = kinds / np.maximum(np.abs(kinds).max(axis=0), np.finfo(float).tiny)
        count, width = kinds.shape
        best = optimize.linprog(
            np.r_[np.zeros(width), -np.ones(count)],
            A_ub=sparse.hstack([sparse.csr_array(-kinds), sparse.eye_array(count)]),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
        )
        if best.success:
            found[moved] = (best.x[width:] > 0.5)[kind.ravel()]
    return found
