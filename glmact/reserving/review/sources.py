"""The methods behind a derived reserve, and how their errors combine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.results import ReserveResult


@dataclass(frozen=True, eq=False)
class Source:
    """A fitted method, with the multiples of its two errors that each origin takes.

    ``is_timed`` marks the origins in which its cells are amounts of the derived forecast too.
    """

    name: str
    result: ReserveResult
    process: FloatArray
    parameter: FloatArray
    is_timed: BoolArray

    @cached_property
    def variances(self) -> FloatArray:
        """The method's own variances by origin, followed by that of its total."""
        return self.result.projection.process + self.result.projection.parameter

    @cached_property
    def weights(self) -> FloatArray:
        """The multiple of its whole error that each origin takes."""
        own = self.result.projection
        taken = self.process**2 * own.process[:-1] + self.parameter**2 * own.parameter[:-1]
        whole = self.variances[:-1]
        return np.where(whole > 0, np.sqrt(taken / np.where(whole > 0, whole, 1)), self.parameter)

    @cached_property
    def shared(self) -> FloatArray:
        """Covariances between origins, if each pair shares the smaller relative parameter error.

        That is exact for Mack's model. `origin_correlation` scales it to any method's total.
        """
        columns = self.result.projection.columns
        size = np.nan_to_num(np.abs(columns["ultimate"][:-1]))
        relative = np.nan_to_num(columns["parameter_se"][:-1]) / np.where(size > 0, size, np.inf)
        return np.asarray(np.outer(size, size) * np.minimum.outer(relative, relative) ** 2)


def origin_correlation(variances: FloatArray, shared: FloatArray) -> FloatArray:
    """Return a correlation between origins under which their variances give that of the total."""
    errors = np.sqrt(np.nan_to_num(variances[:-1]))
    products = np.outer(errors, errors)
    alone = np.eye(len(errors))
    nested = np.minimum(shared / np.where(products > 0, products, np.inf), 1.0)
    np.fill_diagonal(nested, 1.0)
    independent = float(errors @ errors)
    expected = float((nested * products).sum())
    total = variances[-1]
    if not (independent > 0 and total >= 0):
        return nested
    if total <= independent:
        return np.asarray(alone * total / independent)
    if total <= expected:
        return np.asarray(
            alone + (nested - alone) * (total - independent) / (expected - independent)
        )
    gap = float(products.sum()) - expected
    if gap <= 1e-12 * expected:
        return np.asarray(nested * total / expected)
    return np.asarray(nested + (1 - nested) * (total - expected) / gap)


def taken_errors(weights: FloatArray, variances: FloatArray) -> FloatArray:
    """Return the errors that the origins take; one that is unknown matters only with a weight."""
    return np.where(weights > 0, weights * np.sqrt(variances[:-1]), 0.0)


def error_shares(errors: Sequence[FloatArray]) -> FloatArray:
    sizes = np.nansum(errors, axis=1)
    return np.asarray(sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))


def combine(
    sources: Sequence[Source], weights: Sequence[FloatArray], variances: Sequence[FloatArray]
) -> FloatArray:
    """Return the variances of a fully dependent sum of the sources: by origin, then in total."""
    errors = [taken_errors(*pair) for pair in zip(weights, variances, strict=True)]
    summed = np.sum(errors, axis=0)
    correlation = np.zeros((len(summed), len(summed)))
    for source, share, own in zip(sources, error_shares(errors), variances, strict=True):
        correlation += share * origin_correlation(own, source.shared)
    return np.append(summed**2, summed @ correlation @ summed)
