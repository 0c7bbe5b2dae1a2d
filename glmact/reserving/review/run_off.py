"""The one-year errors of all future years, and the cost of holding capital against them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import UndefinedError
from glmact.core.results import Result
from glmact.core.simulation import Seed
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.report.text import number_format
from glmact.reserving import clock, report
from glmact.reserving.review.cash_flows import basis_findings, describe_rates

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

_RULES = {
    "formula": "Merz and Wüthrich (2014), linear approximation",
    "allocated": "the first year by re-reserving; the rest of the variance to ultimate is shared "
    "among later years, with errors in proportion to their opening reserves",
    "proportional": "the first year's error, in proportion to each year's opening reserve",
}


@dataclass(frozen=True, eq=False)
class Described:
    """What a view says of the reserve or the book that it is a view of."""

    title: str
    conventions: Mapping[str, str]
    findings: Sequence[Finding] = field(default_factory=list)


def run_off(result: "ReserveResult", method: str | None, draws: int | None, seed: Seed) -> "RunOff":
    """Use the method's formula where there is one, and otherwise simulate the first year."""
    check_choice("method", method, (None, *_RULES))
    projection = result.projection
    triangle = result.triangle
    ahead = triangle.timeline.diagonals(projection.future.shape[1]) - triangle.latest_diagonal
    year = np.maximum(-(-ahead // triangle.timeline.periods_a_year), 1)
    count = int(year[projection.future].max(initial=1))
    cells = projection.increments[projection.future]
    payments = np.bincount(year[projection.future] - 1, cells, count).astype(float)
    notes = basis_findings(result) + result.range_findings()
    errors = None
    if projection.error_gaps:
        errors = np.full(count, np.nan)
        notes.append(Finding(f"The errors are NaN. {' '.join(projection.error_gaps)}"))
    elif method == "formula" or (method is None and draws is None):
        try:
            known = [projection.future & (year <= last) for last in range(1, count + 1)]
            # The years' changes are uncorrelated, so each adds its variance to those before.
            variances = [result.one_year_variances(cells)[-1] for cells in known]
            errors = np.sqrt(np.maximum(np.diff(variances, prepend=0.0), 0))
        except UndefinedError:
            if method == "formula":
                raise
    rule = method or "formula"
    if errors is None:
        rule = method or "allocated"
        first = float(result.one_year(draws, seed).total["se"])
        errors = _later_errors(first, result.total["se"], payments, rule, notes)
    conventions = {"Run-off": _RULES[rule], "Years": clock.describe_periods(triangle)}
    return RunOff(payments, errors, Described(result.title(), conventions, notes))


def _later_errors(
    first: float, whole: float, payments: FloatArray, rule: str, notes: list[Finding]
) -> FloatArray:
    """Return every year's error, from the first year's and the error to ultimate."""
    # Recoveries are uncertain too, so they add to what is outstanding here.
    opening = np.abs(payments)[::-1].cumsum()[::-1]
    if rule == "allocated" and first >= whole and opening[1:].any():
        rule = "proportional"
        text = (
            "The one-year error is as large as the error to ultimate, which leaves nothing for "
            "later years. They are given the first year's error in proportion to their reserves."
        )
        notes.append(Finding(text))
    if not opening[1:].any():
        return np.append(first, np.zeros(len(opening) - 1))
    if rule == "proportional":
        return np.asarray(first * opening / opening[0])
    later = opening[1:] / np.linalg.norm(opening[1:])
    return np.append(first, np.sqrt(whole**2 - first**2) * later)


class RunOff(Result):
    """The error of each future year's change in the ultimate, as seen today.

    A reserve's or a book's ``run_off()`` returns it.

    Attributes
    ----------
    by_year : DataFrame
        For years 1, 2, ...: the opening ``reserve``, the expected ``payments``, the one-year error
        ``se``, and ``remaining_se``, the error from the start of that year to ultimate.
    params : Series
        The column ``se``.
    """

    _estimates = ("by_year",)

    def __init__(self, payments: FloatArray, errors: FloatArray, described: Described) -> None:
        self.described = described
        columns = {"reserve": payments[::-1].cumsum()[::-1], "payments": payments, "se": errors}
        columns["remaining_se"] = np.sqrt(np.square(errors)[::-1].cumsum()[::-1])
        self.by_year = pd.DataFrame(columns, pd.RangeIndex(1, len(errors) + 1, name="year"))
        self.params = self.by_year["se"]

    def risk_margin(
        self,
        cost_of_capital: float = 0.06,
        *,
        discount: Any = 0.0,
        multiple: float = 3.0,
        taper: float = 1.0,
        taper_floor: float = 0.5,
    ) -> "RiskMargin":
        """Price the capital that reserve risk needs until the claims are paid.

        Parameters
        ----------
        cost_of_capital : float
            The yearly charge on capital, paid at the end of each year.
        discount : float, list, dict or Series
            As in `ReserveResult.cash_flows`.
        multiple : float
            Capital is so many one-year errors. 3 is near the 99.5% point of a lognormal loss of
            moderate spread; 2.576 is that of a normal one.
        taper, taper_floor : float
            The capital held from t years on is charged at the greater of ``taper ** t`` and
            ``taper_floor`` of the full rate. By default there is no taper.

        Returns
        -------
        RiskMargin
        """
        terms = MarginTerms(
            check_number("cost_of_capital (0.06 for 6%)", cost_of_capital, 0, 1, closed=True),
            clock.rates_by_term("discount", discount),
            check_number("multiple", multiple, 0),
            check_number("taper", taper, 0, 1, closed=True),
            check_number("taper_floor", taper_floor, 0, 1, closed=True),
        )
        return RiskMargin(self, terms)

    def _title(self) -> str:
        return f"Run-off of one-year errors: {self.described.title}"

    def _facts(self) -> dict[str, str]:
        first = self.by_year.iloc[0]
        return {
            "Reserve": format_number(first["reserve"]),
            "One-year error": format_number(first["se"]),
            "All years together": format_number(first["remaining_se"]),
        }

    def _conventions(self) -> dict[str, str]:
        return {**self.described.conventions, "Errors": "of undiscounted amounts"}

    def _findings(self) -> list[Finding]:
        return list(self.described.findings)

    def _tables(self) -> list[Table]:
        amounts = number_format(1.0001 * self.by_year["reserve"].abs().max())
        note = "se is the error of that year's loss; remaining_se is that of all years from it on."
        return [Table("Run-off by year", self.by_year, amounts, note)]

    def _charts(self) -> dict[str, Chart]:
        return {"errors": Chart("Errors of future years", self._paint)}

    def _paint(self, ax: Any) -> None:
        at = np.arange(len(self.by_year))
        ax.bar(at, self.by_year["se"], color="C5", label="That year")
        ax.plot(at, self.by_year["remaining_se"].to_numpy(), "o-", label="From then to ultimate")
        label_axis(ax.xaxis, list(self.by_year.index), 12)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Year ahead", ylabel="Standard error")
        ax.legend()


@dataclass(frozen=True, eq=False)
class MarginTerms:
    """The checked arguments of `RunOff.risk_margin`."""

    cost_of_capital: float
    discount: pd.Series
    multiple: float
    taper: float
    taper_floor: float


class RiskMargin(Result):
    """A cost-of-capital risk margin for reserve risk; `RunOff.risk_margin` returns it.

    Attributes
    ----------
    by_year : DataFrame
        The one-year error ``se``, the ``capital`` held through the year, its ``cost``, the
        ``discount_factor`` to the year's end, and the cost's ``present_value``.
    total, params : Series
        The undiscounted ``reserve``, the first year's ``capital``, and the ``risk_margin``.
    """

    _estimates = ("by_year", "total")

    def __init__(self, run_off: RunOff, terms: MarginTerms) -> None:
        self.run_off = run_off
        self._terms = terms
        table = run_off.by_year[["se"]].copy()
        years = table.index.to_numpy(dtype=float)
        table["capital"] = terms.multiple * table["se"]
        charged = np.maximum(terms.taper ** (years - 1), terms.taper_floor)
        table["cost"] = terms.cost_of_capital * charged * table["capital"]
        table["discount_factor"] = clock.discount_factors(terms.discount, years)
        table["present_value"] = table["cost"] * table["discount_factor"]
        self.by_year: pd.DataFrame = table
        total = {"reserve": run_off.by_year["reserve"].iloc[0], "capital": table["capital"].iloc[0]}
        total["risk_margin"] = table["present_value"].sum(skipna=False)
        self.total = pd.Series(total, name="total")
        self.params = self.total

    def _title(self) -> str:
        return f"Risk margin: {self.run_off.described.title}"

    def _facts(self) -> dict[str, str]:
        return {
            str(name).replace("_", " ").capitalize(): format_number(value)
            for name, value in self.total.items()
        }

    def _conventions(self) -> dict[str, str]:
        terms = self._terms
        cost = f"{100 * terms.cost_of_capital:g}% a year, paid at each year's end"
        if terms.taper < 1:
            cost += f"; times {terms.taper:g} for each year ahead, down to {terms.taper_floor:g}"
        return self.run_off.conventions | {
            "Capital": f"{terms.multiple:g} one-year errors; for reserve risk alone",
            "Cost of capital": cost,
            "Discount": describe_rates(terms.discount),
        }

    def _findings(self) -> list[Finding]:
        return self.run_off.findings

    def _tables(self) -> list[Table]:
        amounts = number_format(1.0001 * self.by_year["capital"].max())
        formats = dict.fromkeys(self.by_year, amounts) | {"discount_factor": ".4f"}
        table = report.stack(
            self.by_year, self.by_year[["cost", "present_value"]].sum(skipna=False)
        )
        return [Table("Cost of capital by year", table, formats, total=True)]

    def _charts(self) -> dict[str, Chart]:
        return {"capital": Chart("Capital held", self._paint)}

    def _paint(self, ax: Any) -> None:
        ax.bar(np.arange(len(self.by_year)), self.by_year["capital"], color="C0")
        label_axis(ax.xaxis, list(self.by_year.index), 12)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Year ahead", ylabel="Capital")
