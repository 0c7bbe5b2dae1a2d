"""The further triangles that some methods read beside the one that they reserve."""

from glmact.core.errors import GlmactError
from glmact.reserving.base import check_triangle
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.arithmetic import require_alike


def check_companion(triangle: Triangle, other: object, name: str) -> Triangle:
    """Return a further triangle, refusing one that does not cover the same periods."""
    try:
        companion = check_triangle(other)
    except GlmactError as error:
        raise GlmactError(f"In {name}: {error}") from None
    require_alike(triangle, companion, ("The triangle", name))
    return companion


def valuations_back(own: Triangle, earlier: Triangle, method: str, others: str) -> int:
    """Return how many diagonals an earlier valuation lacks, refusing any other triangle."""
    back = own.latest_diagonal - earlier.latest_diagonal
    if back < 0 or not same_data(own.drop_diagonals(back), earlier):
        raise GlmactError(
            f"Other amounts need their own {others}: build a new {method} from them. "
            "with_triangle takes only an earlier valuation of the same triangle."
        )
    return back
