"""The reserve for claims that have occurred."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError
from glmact.core.simulation import Seed
from glmact.core.types import FloatArray
from glmact.report import Document, Finding, Table, format_number
from glmact.reserving import report
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.backtest import Backtest
from glmact.reserving.review.derived import DerivedResult
from glmact.reserving.review.mixture import PILOT_DRAWS
from glmact.reserving.review.sources import Source
from glmact.reserving.review.timing import earn, earned_shares, kept_process_error, pattern_timing
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.review.review_results import ReviewResults


class EarnedResults(DerivedResult):
    """A reserve less the claims that have yet to occur; `ReserveResult.earned` returns it.

    Attributes
    ----------
    whole : ReserveResult
        The result for whole origin periods.
    params : Series
        Its parameters.
    """

    is_earned = True

    def __init__(self, whole: ReserveResult, share: Any) -> None:
        self.whole = whole
        self.model = whole.model
        self.params = whole.params
        self._share = share
        triangle = whole.triangle
        shares = earned_shares(triangle, share)
        timing = pattern_timing(triangle, whole.projection)
        increments = whole.projection.increments
        self._earning = earn(triangle, increments, timing, shares, whole.origin_levels())
        source = Source("", whole, kept_process_error(whole, shares), shares, shares == 1)
        self._derive(triangle, self._earning.increments, self._earning.timing, [source])

    @property
    def earning(self) -> pd.DataFrame:
        """By origin: the ``share`` earned, and the ``whole``, ``unearned`` and earned reserves."""
        whole = self.whole.reserves["reserve"]
        reserve = self.reserves["reserve"]
        columns = {"share": self._earning.shares, "whole": whole, "unearned": whole - reserve}
        return pd.DataFrame({**columns, "reserve": reserve})

    @property
    def _columns(self) -> dict[str, FloatArray]:
        columns = dict(self.projection.columns)
        if "case" in self.whole.total:  # case reserves are all for claims that have occurred
            columns["case"] = np.append(self.whole.reserves["case"], self.whole.total["case"])
            columns["ibnr"] = columns["reserve"] - columns["case"]
        return columns

    def _earned(self, share: Any) -> ReserveResult:
        return self if share is None else self.whole.earned(share)

    def _unpaid(self, paid: Triangle) -> "ReviewResults":
        return self.whole.unpaid(paid).with_earned(self._earning.shares)

    def _refit(self, triangle: Triangle) -> ReserveResult:
        if self._share is not None and triangle.valuation != self.triangle.valuation:
            raise GlmactError(
                "The earned shares belong to one valuation. Use whole.refit(triangle).earned()."
            )
        return self.whole.refit(triangle).earned(self._share)

    def backtest(
        self, holdout: int = 1, *, draws: int = 2_000, seed: Seed = 0, method: str | None = None
    ) -> Backtest:
        """Back-test `whole`, since the held-out cells include claims that occurred later.

        Parameters
        ----------
        holdout, draws, seed, method
            As in `ReserveResult.backtest`.

        Returns
        -------
        Backtest
        """
        return self.whole.backtest(holdout, draws=draws, seed=seed, method=method)

    @property
    def fitted_increments(self) -> pd.DataFrame:
        """What the method expects of each past increment."""
        return self.whole.fitted_increments

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        return self.whole.residuals.to_numpy(), self.fitted_increments.to_numpy()

    def _write(self, document: Document, target: Path) -> Path:
        if target.suffix.lower() != ".xlsx" or self.whole.workings() is None:
            return super()._write(document, target)
        from glmact.report.live import write_live
        from glmact.reserving.review.review_sheets import add_method

        shares = self._earning.shares
        return write_live(document, lambda book: add_method(book, self.whole, shares), target)

    def _title(self) -> str:
        return f"{self.whole.title()}, for claims that have occurred"

    def _facts(self) -> dict[str, str]:
        unearned = format_number(np.nansum(self.earning["unearned"]))
        return {**report.facts(self), "Yet to occur": f"{unearned}, which is left out"}

    def _conventions(self) -> dict[str, str]:
        found = {**self.whole.conventions, **self._earning.conventions(self.triangle)}
        return found | {"Errors by period": f"from {PILOT_DRAWS:,} draws with seed 0"}

    def _findings(self) -> list[Finding]:
        return self._earning.findings(self.triangle) + self._still_apply(self.whole.findings)

    def _method_tables(self) -> list[Table]:
        table = self.earning
        formats = dict.fromkeys(table, report.amount_format(self)) | {"share": ".1%"}
        own = Table("Earned and unearned", table[table["share"] < 1], formats)
        return [own, *self.whole.method_tables()]
