"""Correlation between triangles, held by group so that thousands need no large matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, listing
from glmact.core.types import FloatArray, IntArray

MAX_GROUPS = 5_000


@dataclass(frozen=True, eq=False)
class Correlation:
    """Two different triangles have the correlation ``matrix[group[a], group[b]]``."""

    matrix: FloatArray
    group: IntArray

    def variance(self, errors: FloatArray) -> float:
        """Return the variance of a sum with these standard errors."""
        sums = np.bincount(self.group, errors, len(self.matrix))
        own = errors**2 @ (1 - self.matrix.diagonal()[self.group])
        return max(float(sums @ self.matrix @ sums + own), 0.0)

    def of_group_sums(self) -> FloatArray:
        """Return the covariance of each group's sum over the root of its count.

        The rest of the variation, about the groups' means, is independent of these sums, so the
        whole correlation matrix is positive semi-definite just when this is.
        """
        roots = np.sqrt(np.bincount(self.group))
        return np.outer(roots, roots) * self.matrix + np.diag(1 - self.matrix.diagonal())

    def couple(self, draws: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Reorder each triangle's row of draws to follow a normal copula."""
        values, vectors = np.linalg.eigh(self.of_group_sums())
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        sums = root @ rng.standard_normal((len(values), draws.shape[1]))
        coupled = np.empty_like(draws)
        for at, within in enumerate(self.matrix.diagonal()):
            members = np.flatnonzero(self.group == at)
            normal = rng.standard_normal((len(members), draws.shape[1]))
            normal = np.sqrt(1 - within) * (normal - normal.mean(axis=0))
            order = np.argsort(normal + sums[at] / np.sqrt(len(members)))
            coupled[members[:, None], order] = np.sort(draws[members])
        return coupled


def read_correlation(given: Any, index: pd.Index, whole: pd.Index) -> Correlation:
    """Read a correlation for the triangles of ``index``, which are some of those of ``whole``."""
    if not pd.api.types.is_list_like(given):
        value = check_number("correlation", given, -1, 1, closed=True)
        found = Correlation(np.array([[value]]), np.zeros(len(index), dtype=int))
    else:
        matrix = _matrix(given)
        group, single = _groups(given, index, whole)
        if single and not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-9):
            raise GlmactError("A correlation matrix of triangles needs ones on its diagonal.")
        used, group = np.unique(group, return_inverse=True)
        found = Correlation(matrix[np.ix_(used, used)], group)
    values = np.linalg.eigvalsh(found.of_group_sums())
    if values[0] < -1e-9 * max(values[-1], 1):
        raise GlmactError(
            f"No {len(index):,} reserves can have these correlations: the matrix is not positive "
            "semi-definite. Make negative ones weaker, or those within groups stronger."
        )
    return found


def _matrix(given: Any) -> FloatArray:
    try:
        if isinstance(given, pd.DataFrame):
            if not given.index.is_unique or set(given.index) != set(given.columns):
                raise GlmactError("The correlation needs the same labels on its rows and columns.")
            given = given.reindex(columns=given.index)
        matrix = np.asarray(given, dtype=float)
    except GlmactError:
        raise
    except (TypeError, ValueError):
        matrix = np.asarray(np.nan)
    square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] <= MAX_GROUPS
    if not (square and np.all(np.abs(matrix) <= 1 + 1e-9) and np.allclose(matrix, matrix.T)):
        raise GlmactError(
            "correlation must be one number, or a symmetric matrix of numbers from -1 to 1 with "
            f"at most {MAX_GROUPS:,} rows."
        )
    return np.asarray(np.clip((matrix + matrix.T) / 2, -1, 1))


def _groups(given: Any, index: pd.Index, whole: pd.Index) -> tuple[IntArray, bool]:
    """Return each triangle's row of the matrix, and whether the rows are single triangles."""
    if not isinstance(given, pd.DataFrame):
        if len(given) != len(whole):
            raise GlmactError(
                f"The correlation has {len(given):,} rows for a portfolio of {len(whole):,} "
                "triangles. To match them by key, give a labelled DataFrame."
            )
        return whole.get_indexer(index), True
    rows = {label: at for at, label in enumerate(given.index)}
    if all(key in rows for key in index):
        return np.array([rows[key] for key in index]), True
    names = [given.index.name] if given.index.name in index.names else list(index.names)
    fitting = [name for name in names if all(part in rows for part in index.unique(name))]
    if len(fitting) != 1:
        raise GlmactError(
            "The correlation's labels must cover every triangle's key, or every value of one of "
            f"{listing(index.names)} (name its index to say which). It has {listing(rows)}."
        )
    return np.array([rows[part] for part in index.get_level_values(fitting[0])]), False
