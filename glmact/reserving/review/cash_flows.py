"""A reserve as cash flows: inflated, discounted, and adjusted for risk."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.results import Result
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis, label_axis
from glmact.reserving import clock, report
from glmact.reserving.review.pairs import falls_like_incurred
from glmact.reserving.simulation import ReserveSimulation

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

_MEASURES = {"quantile": "quantile", "tvar": "TVaR"}
_AMOUNTS = ["reserve", "inflated", "present_value"]


def describe_rates(rates: pd.Series) -> str:
    """Put one rate, or rates by term, into words."""
    if len(rates) == 1:
        return f"{100 * rates.iloc[0]:g}% a year"
    return ", ".join(f"{100 * rate:g}% to year {term:g}" for term, rate in rates.items())


def basis_findings(result: "ReserveResult") -> list[Finding]:
    """Say so if a forecast that is taken as payments is, or seems to be, of incurred claims."""
    triangle = result.triangle
    if triangle.basis == "incurred":
        cause = "The triangle holds incurred claims, so these"
    elif triangle.basis is None and falls_like_incurred(triangle):
        cause = "The amounts fall with age, as incurred claims do. If that is what they are, these"
    else:
        return []
    text = (
        f"{cause} figures are of IBNR as it is reported: they are not cash, and they leave out the "
        "case reserves. For the liability, use the result's unpaid(paid), or a ReserveReview."
    )
    return [Finding(text)]


class CashFlows(Result):
    """Expected payments and their present value; `ReserveResult.cash_flows` returns it.

    Attributes
    ----------
    by_calendar : DataFrame
        Each period's ``time`` in years, ``reserve``, ``price_index``, ``inflated`` amount,
        ``discount_factor``, ``present_value`` and its prediction error ``se``.
    by_origin : DataFrame
        ``reserve``, ``inflated`` and ``present_value``.
    total : Series
        Those three; with a ``level``, also the ``risk_adjustment`` and the ``liability``, which
        is the present value plus that adjustment. Incurred claims alone give no liability: it is
        then NaN.
    """

    def __init__(
        self,
        result: "ReserveResult",
        inflation: Any,
        discount: Any,
        timing: float,
        level: float | None,
        measure: str,
        draws: int,
        seed: Seed,
        method: str | None,
    ) -> None:
        self.result = result
        self.params = result.params
        triangle = result.triangle
        self.inflation = clock.rates_by_term("inflation", inflation)
        self.discount = clock.rates_by_term("discount", discount)
        self.timing = check_number("timing", timing, 0, 1, closed=True)
        check_choice("measure", measure, _MEASURES)
        if level is None and measure != "quantile":
            raise GlmactError(f"measure={measure!r} needs a level, such as level=0.75.")
        self.level = None if level is None else check_number("level (0.75 for 75%)", level, 0, 1)
        self.measure = measure
        self._method = method
        self._seed = seed_sequence(seed)
        self._draws = check_count("The number of draws", draws, 2, MAX_DRAWS)
        periods, place = result.projection.calendar_periods
        ahead = periods - triangle.latest_diagonal
        self._overdue = ahead < 1
        self._time = np.where(self._overdue, 0.0, ahead - 1 + timing)
        self._time /= triangle.timeline.periods_a_year
        with np.errstate(all="ignore"):
            self._prices = clock.price_index(self.inflation, self._time)
            self._factors = clock.discount_factors(self.discount, self._time)
            self._weights = self._prices * self._factors
        if not np.isfinite(self._weights).all():
            raise GlmactError("The rates overflow over so many years. Check them.")
        rows = np.nonzero(result.projection.future)[0]
        cells = result.projection.increments[result.projection.future]
        sums = [
            np.bincount(rows, cells * scale[place], triangle.shape[0])
            for scale in (np.ones(len(periods)), self._prices, self._weights)
        ]
        by_origin = np.where(triangle.ages > 0, sums, np.nan).T
        self.by_origin = pd.DataFrame(by_origin, triangle.origins, _AMOUNTS)
        self.total: pd.Series = self.by_origin.sum().rename("total")
        self._is_cash = triangle.basis != "incurred"
        if not self._is_cash:
            warn(basis_findings(result)[0].text)
        if self.level is not None:
            self.total["risk_adjustment"] = self.risk_adjustment(self.level, measure)
            liability = self.total[["present_value", "risk_adjustment"]].sum()
            self.total["liability"] = liability if self._is_cash else np.nan

    @cached_property
    def by_calendar(self) -> pd.DataFrame:
        """The payments of each calendar period, with their present values and errors."""
        due = self.result.by_calendar
        columns = {"time": self._time, "reserve": due["reserve"], "price_index": self._prices}
        columns |= {"inflated": due["reserve"] * self._prices, "discount_factor": self._factors}
        columns |= {"present_value": due["reserve"] * self._weights}
        return pd.DataFrame({**columns, "se": due["se"] * self._weights}, due.index)

    @property
    def duration(self) -> float:
        """The mean time to payment in years, weighted by present value."""
        values = self.by_calendar["present_value"]
        if not values.sum():
            raise GlmactError("The present value is zero, so the payments have no duration.")
        return float(values @ self.by_calendar["time"] / values.sum())

    @cached_property
    def _simulation(self) -> ReserveSimulation:
        """Draws whose totals and calendar periods are present values."""
        drawn = self.result.simulate(self._draws, self._seed, method=self._method)
        self._simulation_findings = drawn.findings
        drawn.by_calendar = drawn.by_calendar * self._weights
        drawn.total = drawn.by_calendar.to_numpy().sum(axis=1)
        return drawn

    @property
    def present_values(self) -> Any:
        """The present value of each simulated outcome."""
        return self._simulation.total

    def risk_adjustment(self, level: Any = 0.75, measure: str = "quantile") -> Any:
        """Return a quantile or TVaR of the present value, less its best estimate.

        Several levels give a Series.

        Parameters
        ----------
        level : float or list
            A probability, such as 0.995.
        measure : {"quantile", "tvar"}

        Returns
        -------
        float or Series
        """
        check_choice("measure", measure, _MEASURES)
        return getattr(self._simulation, measure)(level) - self.total["present_value"]

    def risk_measures(self, levels: Any = (0.6, 0.75, 0.9, 0.95, 0.995)) -> pd.DataFrame:
        """Return the risk adjustment by each measure, with its Monte Carlo standard error.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        DataFrame
        """
        table = self._simulation.risk_measures(levels)
        table[list(_MEASURES)] -= self.total["present_value"]
        return table

    def _title(self) -> str:
        kind = "Cash flows" if self._is_cash else "Reporting of IBNR (not cash)"
        return f"{kind}: {self.result.title()}"

    def _facts(self) -> dict[str, str]:
        found = {"Data": self.result.triangle.describe()}
        for name, value in self.total.dropna().items():
            found[str(name).replace("_", " ").capitalize()] = format_number(value)
        if self.total["present_value"]:
            found["Duration"] = f"{self.duration:.2f} years"
        if self.level is not None:
            found["Draws"] = self._simulation.facts()["Draws"]
        return found

    def _conventions(self) -> dict[str, str]:
        curve = ""
        if len(self.discount) > 1:
            curve = "; spot rates, with constant forward rates between terms"
        found = {
            "Amounts": "taken to be paid claims" if self._is_cash else "incurred claims",
            "Timing": f"payments fall {self.timing:g} of the way through their period; "
            f"{clock.describe_periods(self.result.triangle)}",
            "Inflation": f"{describe_rates(self.inflation)}, on top of any that the forecast "
            "carries on",
            "Discount": describe_rates(self.discount) + curve,
        }
        if self.level is not None:
            found["Risk adjustment"] = (
                f"the {100 * self.level:g}% {_MEASURES[self.measure]} of the present value, less "
                "its best estimate; the rates are taken as certain"
            )
            found |= self._simulation.conventions
        return {**self.result.conventions, **found}

    def _findings(self) -> list[Finding]:
        table = self.by_calendar
        texts = [finding.text for finding in self.result.findings if finding.warning]
        if overdue := table["reserve"][self._overdue].sum():
            texts.append(
                f"{format_number(overdue)} belongs to periods already past, for which the data "
                "are missing. It is taken to be paid at the valuation date."
            )
        term = self.discount.index[-1]
        if len(self.discount) > 1 and (late := table["reserve"][table["time"] > term].sum()):
            texts.append(
                f"{format_number(late)} falls due after the curve's last term of {term:g} years, "
                "and is discounted at that term's spot rate."
            )
        if self.total.get("risk_adjustment", 0.0) < -1e-9 * abs(self.total["reserve"]):
            texts.append("The risk adjustment is negative: that level is below the best estimate.")
        found = basis_findings(self.result) + [Finding(text) for text in texts]
        return found if self.level is None else [*found, *self._simulation_findings]

    def _tables(self) -> list[Table]:
        amounts = report.amount_format(self.result)
        sums = self.total[_AMOUNTS]
        formats = dict.fromkeys([*_AMOUNTS, "se"], amounts)
        formats |= {"time": ".2f", "price_index": ".4f", "discount_factor": ".4f"}
        note = "time is in years from the valuation; se is that of the period's present value."
        tables = [
            Table(
                "By calendar period",
                report.stack(self.by_calendar, sums),
                formats,
                note,
                total=True,
            ),
            Table("By origin", report.stack(self.by_origin, sums), amounts, total=True),
        ]
        if self.level is not None:
            measures = self.risk_measures().rename(index=lambda level: f"{100 * level:g}%")
            tables.append(Table("Risk adjustment at other levels", measures, amounts))
        return tables

    def _charts(self) -> dict[str, Chart]:
        return {"payments": Chart("Expected payments", self._paint, wide=True)}

    def _paint(self, ax: Any) -> None:
        table = self.by_calendar
        at = np.arange(len(table))
        ax.bar(at - 0.2, table["inflated"], 0.4, color="C5", label="Payment")
        ax.bar(at + 0.2, table["present_value"], 0.4, color="C0", label="Present value")
        label_axis(ax.xaxis, list(table.index), 12)
        amount_axis(ax.yaxis)
        ax.set(xlabel="Calendar period", ylabel="Amount")
        ax.legend()
