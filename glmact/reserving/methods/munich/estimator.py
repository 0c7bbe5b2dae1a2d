"""The Munich chain ladder: paid and incurred claims, each corrected by their ratio."""

from typing import Any

import numpy as np

from glmact.core.errors import GlmactError, check_count, named
from glmact.core.simulation import Seed, seed_sequence
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.munich.results import SIDES, MunichResults
from glmact.reserving.results import check_triangle
from glmact.reserving.review.rereserving import quietly, same_data
from glmact.reserving.triangle import Triangle

MAX_BOOTSTRAP = 1_000_000


class MunichChainLadder:
    """The Munich chain ladder of Quarg and Mack (2004).

    An origin that has paid little of its incurred amount tends to have a high paid factor next,
    and a low incurred one. The method estimates both tendencies, and so narrows the gap between
    the two ultimates. The result's reserve is the paid ultimate less the latest paid amount.

    The paper gives no error formula, so errors come from a bootstrap (Liu and Verrall, 2010).

    Parameters
    ----------
    paid, incurred : Triangle
        With the same origins and valuation.
    last_sigma : {"mack", "loglinear"}
        As in `ChainLadder`.
    sigma : dict or list, optional
        Selected values of sigma by step, for both triangles.

    Examples
    --------
    >>> import glmact as ga
    >>> paid, incurred = (
    ...     ga.datasets.load_triangle("schedule_p", line="comauto", company=353, value=value)
    ...     for value in ("paid", "incurred")
    ... )
    >>> round(ga.MunichChainLadder(paid, incurred).fit().total["reserve"])
    6290
    """

    def __init__(
        self,
        paid: Triangle,
        incurred: Triangle,
        *,
        last_sigma: str = "mack",
        sigma: Any = None,
    ) -> None:
        self.triangle, self.incurred = check_triangle(paid), check_triangle(incurred)
        _check_pair(paid, incurred)
        self._ladders = [
            ChainLadder(side, last_sigma=last_sigma, sigma=sigma) for side in (paid, incurred)
        ]
        self.last_sigma = last_sigma

    def with_triangle(self, triangle: Triangle) -> "MunichChainLadder":
        """Return the method on an earlier state of the paid triangle; incurred is cut to match."""
        back = self.triangle.latest_diagonal - check_triangle(triangle).latest_diagonal
        if back < 0 or not same_data(self.triangle.drop_diagonals(back), triangle):
            raise GlmactError(
                "Other paid amounts need their own incurred ones: use MunichChainLadder(paid, "
                "incurred). with_triangle takes only an earlier valuation of the same triangle."
            )
        return MunichChainLadder(
            triangle,
            self.incurred.drop_diagonals(back),
            last_sigma=self.last_sigma,
            sigma=self._ladders[0].selected_sigma[: triangle.shape[1] - 1],
        )

    def fit(self, *, draws: int = 2_000, seed: Seed = 0) -> MunichResults:
        """Estimate both chain ladders and their corrections, and project the two together.

        ``draws`` and ``seed`` are those of the bootstrap behind the errors.
        """
        draws, sequence = check_count("draws", draws, 100, MAX_BOOTSTRAP), seed_sequence(seed)
        separate = []
        for side, ladder in zip(SIDES, self._ladders, strict=True):
            try:
                with quietly():
                    separate.append(ladder.fit())
            except GlmactError as error:
                raise GlmactError(f"ChainLadder cannot fit the {side} triangle. {error}") from None
            if separate[-1]._error_gaps:  # the corrections are in units of sigma
                reason = separate[-1]._error_gaps[0]
                raise GlmactError(f"The Munich method needs the {side} triangle's sigma. {reason}")
        return MunichResults(self, separate, draws, sequence)


def _check_pair(paid: Triangle, incurred: Triangle) -> None:
    labels = [[str(origin) for origin in side.origins] for side in (paid, incurred)]
    one, other = paid.timeline, incurred.timeline
    clash = any(
        None not in pair and pair[0] != pair[1]
        for pair in (
            (one.steps, other.steps),
            (one.start, other.start),
            (one.first_age, other.first_age),
            (one.dev_months, other.dev_months),
        )
    )
    if labels[0] != labels[1] or clash:
        raise GlmactError(
            f"The two triangles must cover the same periods. Paid has {paid.describe()}; "
            f"incurred has {incurred.describe()}."
        )
    if (uneven := paid.ages != incurred.ages).any():
        raise GlmactError(
            "Paid and incurred end at different development periods for "
            f"{named('origin', paid.origins[uneven])}. Cut both to one valuation with at()."
        )
    if np.array_equal(paid.cumulative_values, incurred.cumulative_values, equal_nan=True):
        raise GlmactError(
            "The paid and incurred triangles are equal, so their ratio says nothing. Check that "
            "the right amounts were read, or use ChainLadder."
        )
