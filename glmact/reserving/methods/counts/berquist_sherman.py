"""The Berquist-Sherman method, for changes in the speed of settlement and in case reserving."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding, Table, format_number
from glmact.reserving import clock, report
from glmact.reserving.base import check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder.derived import DerivedLadder
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.companions import check_companion, valuations_back
from glmact.reserving.methods.counts import checks, restatement
from glmact.reserving.review.rereserving import quietly
from glmact.reserving.triangle import Triangle

_ADJUSTMENTS = {
    "settlement": "settlement speed",
    "case": "case adequacy",
    "both": "settlement speed and case adequacy",
}


class BerquistSherman(DerivedLadder):
    """Restate the past at today's claims practice, and take the chain ladder's factors from that.

    For *settlement speed*, each origin is given the latest share of claims closed at each age, and
    its payments are read off its own history at that count. For *case adequacy*, each open claim
    is given the latest average case reserve at its age, deflated by the trend in claim costs
    (Berquist and Sherman, 1977). The factors project the actual amounts: incurred if they are
    given, and otherwise paid. Errors are Mack's, from the actual link ratios.

    Parameters
    ----------
    paid : Triangle
    incurred : Triangle, optional
    reported : Triangle or ChainLadder, optional
        Reported claim counts, or a chain ladder on them that gives the ultimate counts.
    closed : Triangle, optional
        Closed claim counts.
    open_counts : Triangle, optional
        Open claim counts, which for case adequacy alone can replace those two.
    adjust : {"settlement", "case", "both"}, optional
        By default "settlement" for paid claims, and "case" for incurred.
    trend : float, optional
        For case adequacy: the yearly growth of the average claim, such as 0.05.
    interpolation : {"exponential", "linear"}
        Of payments between two numbers of closed claims.
    **selections
        Any options of `ChainLadder`, such as ``latest`` and ``tail``.

    Examples
    --------
    >>> import glmact as ga
    >>> paid, incurred, open_counts = (
    ...     ga.Triangle.from_wide(rows, cumulative=True)
    ...     for rows in ([[40, 150], [40]], [[100, 200], [160]], [[6, 2], [6]])
    ... )
    >>> method = ga.BerquistSherman(paid, incurred, open_counts=open_counts, trend=0)
    >>> method.fit().factors.tolist()  # twice the case reserves, and no more claims
    [1.25]
    """

    source_name = "restated"
    companions = ("paid", "incurred", "reported", "closed", "open_counts")

    def __init__(
        self,
        paid: Triangle,
        incurred: Triangle | None = None,
        *,
        reported: Triangle | ChainLadder | None = None,
        closed: Triangle | None = None,
        open_counts: Triangle | None = None,
        adjust: str | None = None,
        trend: float | None = None,
        interpolation: str = "exponential",
        **selections: Any,
    ) -> None:
        self.paid = check_triangle(paid, needs_claims=incurred is None)
        self.incurred = None if incurred is None else check_companion(paid, incurred, "incurred")
        self.adjust = adjust or ("settlement" if incurred is None else "case")
        check_choice("adjust", self.adjust, _ADJUSTMENTS)
        check_choice("interpolation", interpolation, ("exponential", "linear"))
        self.interpolation = interpolation
        self.reported = reported
        self.closed = closed
        self.open_counts = open_counts
        self._check_adjustment(trend)
        self.trend = 0.0 if trend is None else clock.check_rate("trend", trend)
        self._read_counts()
        self._selections = selections
        super().__init__(self.incurred or paid, **selections)

    def _check_adjustment(self, trend: float | None) -> None:
        if self.adjust == "settlement":
            if self.incurred is not None or trend is not None:
                raise GlmactError(
                    "Settlement speed alone restates paid claims, and takes no incurred claims or "
                    "trend. To project incurred claims, give adjust='both'."
                )
        elif self.incurred is None:
            raise GlmactError(
                "Case adequacy needs the incurred claims (--incurred), after the paid."
            )
        elif trend is None:
            raise GlmactError(
                "Case adequacy needs the yearly trend in the average claim, such as trend=0.05. "
                "diagnose() shows that of the paid claims."
            )

    def _read_counts(self) -> None:
        has_both = self.reported is not None and self.closed is not None
        if self.open_counts is None and has_both:
            self.count_ladder = checks.count_ladder(self.paid, self.reported, "reported")
            closed = checks.check_counts(self.paid, self.closed, "closed")
            self._closed = closed.cumulative_values
            self._open = checks.open_claims(self.count_ladder.triangle, closed)
        elif self.open_counts and not (self.reported or self.closed) and self.adjust == "case":
            counts = checks.check_counts(self.paid, self.open_counts, "open_counts")
            self._open = counts.cumulative_values
        else:
            raise GlmactError(
                "Give the claim counts as reported= and closed=; or for case adequacy alone, as "
                "open_counts= in their place."
            )

    @cached_property
    def disposal(self) -> tuple[FloatArray, FloatArray]:
        """The ultimate count of each origin, and the share that is now closed by each age."""
        counts = checks.fit_counts(self.count_ladder, "reported counts")
        ultimate = counts.projection.columns["ultimate"][:-1]
        return ultimate, restatement.current_disposal(self._closed, ultimate)

    @cached_property
    def _restated(self) -> tuple[dict[str, FloatArray], BoolArray]:
        paid = self.paid.cumulative_values
        open_claims = self._open
        outside = np.zeros(paid.shape, dtype=bool)
        found = {}
        if self.adjust != "case":
            closed = np.outer(*self.disposal) + 0 * self._closed
            exponential = self.interpolation == "exponential"
            paid, outside = restatement.restate_paid(
                paid, self._closed, closed, exponential=exponential
            )
            open_claims = np.maximum(open_claims + self._closed - closed, 0.0)
            found = {"closed": closed, "paid": paid}
        if self.incurred is not None:
            case = self.incurred.cumulative_values - self.paid.cumulative_values
            growth = (1 + self.trend) ** (self.paid.timeline.origin_months / 12)
            average = restatement.current_average_case(case, self._open, growth)
            # A reserve without an open claim has no average to restate, and stays as it is.
            case = np.where((self._open <= 0) | np.isnan(average), case, average * open_claims)
            found |= {"average_case": average + 0 * case, "incurred": paid + case}
        if np.isinf(paid).any():
            raise GlmactError("The restated payments overflow. Give interpolation='linear'.")
        return found, outside

    @property
    def restated(self) -> dict[str, Triangle]:
        """The restated triangles, of ``closed``, ``paid``, ``average_case`` and ``incurred``."""
        return {
            name: Triangle(
                values,
                self.triangle.timeline,
                cumulative=True,
                exposure=self.triangle.exposure_values,
                basis=name if name in ("paid", "incurred") else None,
                keep_width=True,
            )
            for name, values in self._restated[0].items()
            if not np.isnan(values).all()
        }

    @property
    def extrapolated(self) -> BoolArray:
        """Mark the restated payments whose closed count is outside any that their origin had."""
        return self._restated[1]

    def _derive(self) -> FloatArray:
        values = self._restated[0]["paid" if self.incurred is None else "incurred"]
        eligible = self.rules.eligible & ~np.isnan(values[:, :-1] + values[:, 1:])
        return self._average(values, eligible)

    def unadjusted(self) -> ChainLadder:
        """Return the chain ladder with the same selections, on the triangle as it stands."""
        return ChainLadder(self.triangle, **{**self._selections, **self._carry(self.triangle)})

    def with_interpolation(self, interpolation: str) -> "BerquistSherman":
        """Return the same method with another rule for the payments between two counts.

        Parameters
        ----------
        interpolation : {"exponential", "linear"}

        Returns
        -------
        BerquistSherman
        """
        selections = self._carry(self.triangle)
        return BerquistSherman(**{**self._arguments, **selections, "interpolation": interpolation})

    def _cut_companions(self, triangle: Triangle) -> dict[str, Any]:
        back = valuations_back(self.triangle, triangle, "BerquistSherman", "counts")
        return {name: checks.earlier(getattr(self, name), back) for name in self.companions}

    def fit(self) -> "BerquistShermanResults":
        """Restate the triangle, and project the actual amounts by its factors.

        Returns
        -------
        BerquistShermanResults
        """
        return BerquistShermanResults(self, *self._estimates())


def _reserve_of(model: ChainLadder) -> float:
    """Return the reserve of an alternative; NaN if it cannot be fitted."""
    try:
        return float(model.fit().total["reserve"])
    except GlmactError:
        return np.nan


class BerquistShermanResults(ChainLadderResults):
    """A fitted `BerquistSherman`; its ``factors`` are those of the restated triangle."""

    model: BerquistSherman

    @property
    def restated(self) -> dict[str, Triangle]:
        """The restated triangles by name, which any other method can take."""
        return self.model.restated

    @property
    def disposal_rates(self) -> pd.DataFrame:
        """Closed claims as a share of each origin's ultimate count, before they are restated."""
        closed = self.model.closed
        if closed is None:
            raise UndefinedError("The method was given no closed counts.")
        ultimate = self.model.disposal[0]
        rates = closed.cumulative_values / np.where(ultimate > 0, ultimate, np.nan)[:, None]
        return self.triangle.label(rates)

    def _title(self) -> str:
        return f"Berquist-Sherman, for {_ADJUSTMENTS[self.model.adjust]}"

    def _facts(self) -> dict[str, str]:
        with quietly():
            reserve = _reserve_of(self.model.unadjusted())
        plain = "not available" if np.isnan(reserve) else format_number(reserve)
        return {**super()._facts(), "Reserve without restating": plain}

    def _conventions(self) -> dict[str, str]:
        model = self.model
        found = {"Projected": "paid claims" if model.incurred is None else "incurred claims"}
        if model.adjust != "case":
            found["Settlement"] = (
                f"the latest share of ultimate counts closed by each age; {model.interpolation} "
                "interpolation of payments"
            )
        if model.adjust != "settlement":
            found["Case reserves"] = (
                f"the latest average at each age, deflated by {100 * model.trend:g}% a year"
            )
        found["Errors"] = "Mack's, from the actual link ratios; the restatement is taken as right"
        return found | super()._conventions()

    def _method_findings(self) -> list[Finding]:
        found = super()._method_findings()
        if (outside := self.model.extrapolated).any():
            text = (
                f"The restated payments at {cells(self.triangle, outside)} are extrapolated: no "
                "valuation of their origin had so few, or so many, claims closed."
            )
            found.append(Finding(text))
        return found + self._interpolation_findings()

    def _interpolation_findings(self) -> list[Finding]:
        """Say so if the reserve depends much on how payments are read between two counts."""
        if self.model.adjust == "case":
            return []
        other = "linear" if self.model.interpolation == "exponential" else "exponential"
        with quietly():
            reserve = _reserve_of(self.model.with_interpolation(other))
        if not abs(reserve - self.total["reserve"]) > 0.03 * abs(reserve):
            return []
        text = (
            f"With interpolation={other!r} the reserve would be {format_number(reserve)}. The data "
            "do not say which is right, and the errors do not cover the choice."
        )
        return [Finding(text)]

    def _method_tables(self) -> list[Table]:
        shown = self.triangle.as_given
        name = "paid" if self.model.incurred is None else "incurred"
        restated = shown(self.restated[name].cumulative)
        tables = [Table(f"Restated {name} claims", restated, report.amount_format(self))]
        if self.model.adjust != "case":
            tables.append(Table("Share of claims closed", shown(self.disposal_rates), ".1%"))
        return [*super()._method_tables(), *tables]
