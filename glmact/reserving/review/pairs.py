"""Telling paid triangles from incurred ones, and checking that two belong together."""

import numpy as np

from glmact.core.errors import GlmactError, named
from glmact.reserving.triangle import Triangle

#: A fall of this part of the amounts, over all origins, is rare in paid claims.
_MARKED_FALL = 0.01


def same_periods(one: Triangle, other: Triangle) -> bool:
    """Whether two triangles have the same origins, each known to the same age."""
    pairs = (
        (getattr(one.timeline, name), getattr(other.timeline, name))
        for name in ("steps", "start", "first_age", "dev_months")
    )
    return (
        np.array_equal(one.ages, other.ages)
        and all(None in pair or pair[0] == pair[1] for pair in pairs)
        and (
            one.origins.equals(other.origins)
            or list(map(str, one.origins)) == list(map(str, other.origins))
        )
    )


def same_latest(one: Triangle, other: Triangle) -> bool:
    """Whether two triangles end on the same amounts, so that their reserves mean the same."""
    if one is other:
        return True
    return same_periods(one, other) and bool(
        np.allclose(one.latest_values, other.latest_values, 1e-9, 0, equal_nan=True)
    )


def check_pair(paid: Triangle, incurred: Triangle) -> None:
    """Refuse paid and incurred triangles of different periods, or that are marked the other way."""
    if not same_periods(paid, incurred):
        detail = f"Paid has {paid.describe()}; incurred has {incurred.describe()}"
        if paid.describe() == incurred.describe():
            detail = f"They end at different ages for {_uneven(paid, incurred)}"
        raise GlmactError(
            f"The paid and incurred triangles must cover the same periods. {detail}. Cut both to "
            "one valuation, or fill the cells that are missing."
        )
    if paid.basis == "incurred" and incurred.basis == "paid":
        raise GlmactError("The two triangles are swapped: give paid claims first, then incurred.")


def _uneven(paid: Triangle, incurred: Triangle) -> str:
    uneven = paid.ages != incurred.ages
    return named("origin", paid.origins[uneven]) if uneven.any() else "some origins"


def falls_like_incurred(triangle: Triangle) -> bool:
    """Whether the amounts fall with age, as they do when case reserves are released."""
    sums = np.nansum(triangle.incremental_values, axis=0)
    return bool((sums < 0).sum() > 1 and -sums[sums < 0].sum() > _MARKED_FALL * sums.sum())
