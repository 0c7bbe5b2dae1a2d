"""The correlation between segments, estimated from the calendar effects that they share.

If two segments' unit shocks have correlation r, the product of their estimates has a mean of r
times their *overlap*, the trace of the product of the estimates' covariances, and a variance of
about that overlap. A pair's overlap is small, so its estimate is weighted by credibility with that
of the pairs whose keys agree in the same parts.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.learning import Evidence
from glmact.reserving.triangle import Triangle

#: Beforehand: the correlation of any two segments, how far that and each addition to it for a
#: shared part of the key may be out, and how far a single pair may differ from their sum.
_USUAL = 0.2
_DOUBT = 0.2
_PAIR_DOUBT = 0.15
_MOST = 0.95


@dataclass(frozen=True, eq=False)
class Shocks:
    """A segment's estimated calendar shocks, and their covariance if the model is right."""

    labels: list[Hashable]
    values: FloatArray
    covariance: FloatArray


def calendar_shocks(evidence: Evidence | None, triangle: Triangle) -> Shocks:
    """Return the shocks of past valuations, labelled by date or else counted from the latest.

    Those of adequacy are left out: a company strengthens all its case reserves at once, but that
    moves no payment.
    """
    if evidence is None:
        return Shocks([], np.zeros(0), np.zeros((0, 0)))
    timeline = triangle.timeline
    latest = triangle.latest_diagonal
    places = np.flatnonzero(evidence.model.columns == "calendar")[:latest]
    diagonals = np.arange(1, len(places) + 1)
    dates = diagonals - latest if timeline.start is None else timeline.ends(diagonals)
    labels: list[Hashable] = [(timeline.periods_a_year, date) for date in dates.tolist()]
    root = evidence.mode.root()[:, places]
    covariance = np.eye(len(places)) - root.T @ root
    values = evidence.mode.unit[places]
    # A segment that has moved more than its prior allows must not count for more than others.
    scale = np.sqrt(max(np.trace(covariance), 0.0)) / (np.linalg.norm(values) or 1.0)
    return Shocks(labels, scale * values, covariance)


def _products(shocks: Sequence[Shocks]) -> tuple[FloatArray, FloatArray]:
    """Return every pair's product of shocks and their overlap; zero for a segment with itself."""
    place = {label: at for at, label in enumerate({x: 0 for one in shocks for x in one.labels})}
    count = max(len(place), 1)
    values = np.zeros((len(shocks), count))
    rows = []
    for at, one in enumerate(shocks):
        own = np.array([place[label] for label in one.labels], dtype=int)
        values[at, own] = one.values
        pairs = (count * own[:, None] + own).ravel()
        rows.append(sparse.csr_array((one.covariance.ravel(), (0 * pairs, pairs)), (1, count**2)))
    covariances = sparse.vstack(rows)
    apart = 1 - np.eye(len(shocks))
    overlaps = np.maximum((covariances @ covariances.T).toarray(), 0.0)
    return apart * (values @ values.T), apart * overlaps


def _shared_parts(index: pd.Index) -> dict[str, FloatArray]:
    """Mark all pairs, and those that agree in each part of the key which some pairs do."""
    shared: dict[str, FloatArray] = {"any two": np.ones((len(index), len(index)))}
    for name in index.names:
        codes = pd.factorize(index.get_level_values(name))[0]
        if 1 < codes.max() + 1 < len(index):
            shared[f"same {name}"] = 1.0 * (codes[:, None] == codes)
    return shared


def estimate_correlation(
    shocks: Sequence[Shocks], index: pd.Index
) -> tuple[FloatArray, pd.DataFrame]:
    """Return the correlations of the segments' calendar effects, and the parts that make them."""
    products, overlaps = _products(shocks)
    shared = _shared_parts(index)
    marks = list(shared.values())
    prior = _USUAL * np.eye(len(marks))[0]
    # Each pair is in the matrices twice.
    information = np.array([[np.sum(a * b * overlaps) / 2 for a in marks] for b in marks])
    precision = information + np.eye(len(marks)) / _DOUBT**2
    score = np.array([np.sum(mark * products) / 2 for mark in marks]) + prior / _DOUBT**2
    root = np.linalg.cholesky(precision)
    parts = optimize.nnls(root.T, np.linalg.solve(root, score))[0]
    parts = parts / max(parts.sum() / _MOST, 1.0)
    usual = sum(part * mark for part, mark in zip(parts, marks, strict=True))
    matrix = usual + (products - usual * overlaps) / (overlaps + 1 / _PAIR_DOUBT**2)
    variances = np.linalg.inv(precision).diagonal()
    columns = {"estimate": parts, "se": np.sqrt(variances), "prior": prior}
    columns["credibility"] = 1 - variances / _DOUBT**2
    return _possible(matrix), pd.DataFrame(columns, pd.Index(list(shared), name="pairs"))


def _possible(matrix: FloatArray) -> FloatArray:
    """Return a correlation matrix near some estimates, which need not be one."""
    np.fill_diagonal(matrix, 1.0)
    values, vectors = np.linalg.eigh(matrix)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.asarray(root @ root.T)
