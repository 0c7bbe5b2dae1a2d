"""The dynamic reserving model's estimator."""

from typing import Any

import numpy as np

from glmact.core.errors import GlmactError, warn
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.methods.companions import valuations_back
from glmact.reserving.methods.dynamic.cells import Benchmark, Cells, case_reserves, read_cells
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.prior import DynamicPrior, check_prior
from glmact.reserving.methods.dynamic.results import DynamicReserveResults
from glmact.reserving.methods.dynamic.safeguards import contradiction, forecast
from glmact.reserving.methods.dynamic.tail import CASE, DynamicTail, add_tail
from glmact.reserving.review.pairs import check_pair
from glmact.reserving.tails import as_tail
from glmact.reserving.triangle import Triangle

MAX_CELLS = 15_000
MAX_SIDE = 250
#: Incurred claims are not believed if they are below the paid in this share of the cells where the
#: two differ, and there are so many of those.
_SWAPPED_SHARE = 0.8
_FEWEST_DIFFERENCES = 5


class DynamicReserve(ReservingMethod):
    """A hierarchical reserving model whose range allows for change.

    Besides noise and an estimated pattern, it carries a loss ratio and a settlement speed that
    wander from origin to origin, a steady drift in that speed, calendar effects that go on into
    the future, noise that changes with development, and doubt about the size of each of these.
    Zero and negative increments need no treatment. The exposure is used if the triangle has one.

    Given incurred claims too, it still forecasts payments. An origin's case reserves, as far as
    they are unusual for its age and for the adequacy of their date, then foretell what it will pay.

    Parameters
    ----------
    triangle : Triangle
        Paid claims; or, without ``incurred``, any amounts.
    incurred : Triangle, optional
        Paid claims plus case reserves, for the same origins and valuation.
    prior : DynamicPrior, optional
        The default was learned from US Schedule P data of accident years 1988 to 1997.
    tail : float, str, Pattern or Tail, optional
        Payments after the last period, as in `ChainLadder`. With ``incurred``, ``"case"`` pays
        the case reserves that are then still open. Unless ``Tail(se=)`` says otherwise, the
        tail's standard error is 60% of its amount.

    Examples
    --------
    >>> import glmact as ga
    >>> paid, incurred = (
    ...     ga.datasets.load_triangle("schedule_p", line="comauto", company=353, value=value)
    ...     for value in ("paid", "incurred")
    ... )
    >>> result = ga.DynamicReserve(paid, incurred=incurred).fit()
    >>> low, high = result.quantile([0.05, 0.95])
    >>> bool(low < result.total["case"] + result.total["ibnr"] < high)
    True
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        incurred: Triangle | None = None,
        prior: DynamicPrior | None = None,
        tail: Any = None,
    ) -> None:
        self.triangle = check_triangle(triangle)
        self.incurred = None if incurred is None else _check_incurred(triangle, incurred)
        self.prior = check_prior(prior)
        self._pays_case = isinstance(tail, str) and tail == CASE
        if self._pays_case and incurred is None:
            raise GlmactError(
                "tail='case' pays the case reserves, so it needs incurred= (--incurred)."
            )
        self.tail = as_tail(1.0 if self._pays_case else tail, triangle)
        if self.tail is not None and self.tail.sigma is not None:
            raise GlmactError("A tail's sigma belongs to Mack's model. Leave it out.")
        origins, width = triangle.shape
        if origins * width > MAX_CELLS or max(origins, width) > MAX_SIDE:
            raise GlmactError(
                f"DynamicReserve takes up to {MAX_CELLS:,} cells and {MAX_SIDE} periods a side, "
                f"not {origins} by {width}. Coarsen the triangle with to_grain()."
            )

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        if self.incurred is None:
            return {}
        back = valuations_back(self.triangle, triangle, "DynamicReserve", "incurred ones")
        return {"incurred": self.incurred.drop_diagonals(back)}

    def cells(self, benchmark: Benchmark | None = None) -> Cells:
        """Return the amounts as the model reads them, which pooling needs.

        Parameters
        ----------
        benchmark : Benchmark, optional

        Returns
        -------
        Cells
            Without the incurred claims, if they never differ from the paid.
        """
        incurred = self.incurred
        if incurred is not None and not np.nan_to_num(case_reserves(self.triangle, incurred)).any():
            incurred = None
        return read_cells(self.triangle, incurred, benchmark)

    def fit(self) -> DynamicReserveResults:
        """Integrate over the effects and their volatilities, and forecast the triangle.

        Returns
        -------
        DynamicReserveResults
        """
        cells = self.cells(self.prior.benchmark)
        notes = [cells.note] if cells.note else []
        if self.incurred is not None and not cells.is_joint:
            notes.append(
                "The incurred claims show no case reserve at any valuation, so the fit is to paid "
                "claims alone. Check that the right amounts were read."
            )
        for note in notes:
            warn(note)
        found, remarks = self._forecast(cells)
        tail = self._tail_after(found)
        if tail is not None and self.tail is None:
            remarks.append(
                f"No origin with business has passed dev {tail.start}, so after it each pays only "
                "the case reserve that it is expected to have then. For later reports and growth, "
                "give a tail, or pool with older triangles: see DynamicPortfolio."
            )
        return DynamicReserveResults(self, found, tail, notes + remarks)

    def _forecast(self, cells: Cells) -> tuple[Predictive, list[str]]:
        """Forecast, setting aside a pooled pattern that the triangle contradicts and can spare."""
        found, remarks = forecast(cells, self.prior, self.triangle)
        if cells.benchmark is None:
            return found, remarks
        try:
            own_cells = self.cells()
            own, own_remarks = forecast(own_cells, self.prior, self.triangle)
        except GlmactError:  # too little for a pattern of its own
            return found, remarks
        if not (gap := contradiction(found, own)):
            return found, remarks
        if len(own_cells.ages) < len(cells.ages):
            advice = "It is kept for the sake of the later periods: check that the two are alike."
            return found, [*remarks, f"{gap} {advice}"]
        return own, [*own_remarks, f"{gap} So the triangle keeps its own."]

    def _tail_after(self, found: Predictive) -> DynamicTail | None:
        """Return the tail that was asked for, or else a late starter's open case reserves."""
        cells = found.fit.design.cells
        if self.tail is not None:
            if self._pays_case and not cells.is_joint:
                return None
            return add_tail(found, self.triangle, self.tail, self._pays_case)
        stops_short = len(cells.ages) < self.triangle.shape[1]
        is_known = not np.isnan(self.triangle.latest_values[cells.active]).any()
        if not (cells.is_joint and stops_short and is_known):
            return None
        choice = as_tail(1.0, self.triangle)
        assert choice is not None
        return add_tail(found, self.triangle, choice, pays_case=True)


def _check_incurred(paid: Triangle, incurred: object) -> Triangle:
    """Refuse swapped triangles, and case reserves given as incurred claims.

    Expected salvage also puts incurred claims below the paid, but neither at once nor by half.
    """
    incurred = check_triangle(incurred)
    check_pair(paid, incurred)
    case = np.nan_to_num(case_reserves(paid, incurred))
    differences = np.count_nonzero(case)
    is_below = np.count_nonzero(case < 0) >= _SWAPPED_SHARE * differences and case.sum() < 0
    amounts = np.nan_to_num(paid.cumulative_values)
    has_paid = amounts > 0
    origins = np.flatnonzero(has_paid.any(axis=1))
    at_first_payment = case[origins, has_paid[origins].argmax(axis=1)]
    is_at_once = np.count_nonzero(at_first_payment < 0) > len(origins) / 2
    is_deep = np.count_nonzero(has_paid & (case < -amounts / 2)) > has_paid.sum() / 2
    if is_below and differences >= _FEWEST_DIFFERENCES and (is_at_once or is_deep):
        raise GlmactError(
            "The incurred claims are nearly everywhere below the paid. Give paid claims first, and "
            "as incurred the paid claims plus the case reserves, in the same unit."
        )
    return incurred
