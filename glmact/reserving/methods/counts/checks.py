"""Checks of the triangles of claim counts."""

import numpy as np

from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.companions import check_companion
from glmact.reserving.review.rereserving import quietly
from glmact.reserving.triangle import Triangle


def check_counts(triangle: Triangle, counts: object, name: str) -> Triangle:
    """Return a triangle of claim counts, refusing one of other periods or with negative counts."""
    counts = check_companion(triangle, counts, name)
    if (negative := counts.cumulative_values < 0).any():
        raise GlmactError(f"The count in {name} is negative at {cells(counts, negative)}.")
    return counts


def count_ladder(triangle: Triangle, counts: object, name: str, **options: object) -> ChainLadder:
    """Return the chain ladder that is given for some counts, or one with these options."""
    if isinstance(counts, ChainLadder):
        check_counts(triangle, counts.triangle, name)
        return counts
    return ChainLadder(check_counts(triangle, counts, name), **options)  # type: ignore[arg-type]


def earlier(given: Triangle | ChainLadder | None, back: int) -> Triangle | ChainLadder | None:
    """Return a further triangle, or its chain ladder, as it stood some valuations earlier."""
    if isinstance(given, ChainLadder):
        return given.with_triangle(given.triangle.drop_diagonals(back))
    return None if given is None else given.drop_diagonals(back)


def fit_counts(ladder: ChainLadder, name: str) -> ChainLadderResults:
    """Fit a chain ladder that a method rests on, naming it if it cannot be fitted."""
    try:
        with quietly():
            return ladder.fit()
    except GlmactError as error:
        raise GlmactError(
            f"The {name} cannot be developed. {error} To make selections for them, give a "
            "ChainLadder in place of their triangle."
        ) from None


def open_claims(reported: Triangle, closed: Triangle) -> FloatArray:
    """Return the number of open claims in each cell, refusing counts that seem to be swapped."""
    count = reported.cumulative_values - closed.cumulative_values
    if np.nansum(count) < 0:
        raise GlmactError("More claims are closed than reported. Check that they are not swapped.")
    if (count < 0).any():
        warn(f"More claims are closed than reported at {cells(closed, count < 0)}.")
    return count
