"""The frequency-severity method: claim counts and average amounts, developed apart."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.report import Finding, Table
from glmact.reserving import report
from glmact.reserving.base import check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder.derived import DerivedLadder
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.companions import valuations_back
from glmact.reserving.methods.counts.checks import count_ladder, earlier, fit_counts
from glmact.reserving.patterns import Pattern
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.tails import Tail
from glmact.reserving.triangle import Triangle


def _with_idle_origins(averages: Triangle, counts: Triangle) -> Triangle:
    """Give origins without a claim a severity of zero, so that a late starter can be developed."""
    is_idle = ~np.nan_to_num(counts.cumulative_values).any(axis=1, keepdims=True)
    return averages.restated(
        np.where(is_idle, counts.cumulative_values, averages.cumulative_values)
    )


class FrequencySeverity(DerivedLadder):
    """Develop the number of claims and their average amount apart, and multiply the ultimates.

    That is a chain ladder on the amounts whose factor is the counts' times the severities'
    (Friedland, 2010, chapter 11). Its errors are Mack's, from the amounts' own link ratios, which
    carry any dependence between the two.

    Parameters
    ----------
    triangle : Triangle
        Incurred claims, with reported counts; or paid claims, with closed counts.
    counts : Triangle or ChainLadder
        The claim counts, or a chain ladder on them with selections of its own.
    severity : ChainLadder, optional
        A chain ladder on ``triangle / counts``, with selections of its own.
    average, latest, drop_high, drop_low, exclude_calendar
        As in `ChainLadder`, for whichever of the two is not given as one.
    factors, sigma : dict or list, optional
        Selected for the amounts, as in `ChainLadder`; a factor replaces the product.
    tail : float, {"exponential", "inverse_power", "weibull"}, Pattern or Tail, optional
        Of the amounts. By default it is the product of any tails of the two chain ladders.

    Examples
    --------
    >>> import glmact as ga
    >>> incurred = ga.Triangle.from_wide([[100, 180], [300, 540], [250]], cumulative=True)
    >>> counts = ga.Triangle.from_wide([[10, 12], [20, 24], [25]], cumulative=True)
    >>> result = ga.FrequencySeverity(incurred, counts).fit()
    >>> result.components.loc[3, ["count", "severity", "ultimate"]].round(6).tolist()
    [30.0, 15.0, 450.0]
    """

    source_name = "counts x severity"
    companions = ("counts", "severity")

    def __init__(
        self,
        triangle: Triangle,
        counts: Triangle | ChainLadder,
        *,
        severity: ChainLadder | None = None,
        average: Any = "volume",
        latest: Any = None,
        drop_high: Any = 0,
        drop_low: Any = 0,
        exclude_calendar: Any = (),
        factors: Any = None,
        sigma: Any = None,
        tail: Tail | Pattern | float | str | None = None,
    ) -> None:
        rules = {"average": average, "latest": latest, "exclude_calendar": exclude_calendar}
        rules |= {"drop_high": drop_high, "drop_low": drop_low}
        self.counts = counts
        self.severity = severity
        self.count_ladder = count_ladder(check_triangle(triangle), counts, "counts", **rules)
        averages = triangle / self.count_ladder.triangle
        if severity is None:
            severity = ChainLadder(
                _with_idle_origins(averages, self.count_ladder.triangle), **rules
            )
        elif not isinstance(severity, ChainLadder) or not same_data(severity.triangle, averages):
            raise GlmactError("severity must be a ChainLadder on the amounts over the counts.")
        self.severity_ladder = severity
        if self.count_ladder.tail or severity.tail:
            if tail is not None:
                raise GlmactError("Give a tail to the method or to its chain ladders, not to both.")
            tail = float(np.prod([part.tail["factor"] for part in self.parts if part.fitted_tail]))
        super().__init__(triangle, **rules, factors=factors, sigma=sigma, tail=tail)

    @cached_property
    def parts(self) -> tuple[ChainLadderResults, ChainLadderResults]:
        """The fitted chain ladders of the counts and of the severities."""
        return fit_counts(self.count_ladder, "counts"), fit_counts(
            self.severity_ladder, "severities"
        )

    def _derive(self) -> FloatArray:
        counts, severities = self.parts
        return np.asarray(counts.factors.to_numpy() * severities.factors.to_numpy())

    def _cut_companions(self, triangle: Triangle) -> dict[str, Any]:
        back = valuations_back(self.triangle, triangle, "FrequencySeverity", "counts")
        return {name: earlier(getattr(self, name), back) for name in self.companions}

    def fit(self) -> "FrequencySeverityResults":
        """Develop the counts and the severities, and project the amounts.

        Returns
        -------
        FrequencySeverityResults
        """
        return FrequencySeverityResults(self, *self._estimates())


class FrequencySeverityResults(ChainLadderResults):
    """A fitted `FrequencySeverity`; its ``factors`` are the products."""

    model: FrequencySeverity

    @property
    def counts(self) -> ChainLadderResults:
        """The chain ladder of the claim counts."""
        return self.model.parts[0]

    @property
    def severity(self) -> ChainLadderResults:
        """The chain ladder of the average amounts."""
        return self.model.parts[1]

    @property
    def components(self) -> pd.DataFrame:
        """By origin: the latest and the ultimate ``count`` and ``severity``, and the ``ultimate``.

        With an exposure, ``frequency`` is the ultimate count over it.
        """
        counts = self.counts.reserves
        amounts = self.reserves
        divisors = counts.where(counts > 0)
        columns = {
            "latest_count": counts["latest"],
            "count": counts["ultimate"],
            "latest_severity": amounts["latest"] / divisors["latest"],
            "severity": amounts["ultimate"] / divisors["ultimate"],
            "ultimate": amounts["ultimate"],
        }
        if (exposure := self.triangle.exposure) is not None:
            columns["frequency"] = counts["ultimate"] / exposure.where(exposure > 0)
        return pd.DataFrame(columns)

    def _title(self) -> str:
        return "Frequency-severity"

    def _conventions(self) -> dict[str, str]:
        found = super()._conventions()
        found["Errors"] = f"Mack's, from the amounts' own link ratios ({found['Factors']})"
        found["Factors"] = "the counts' times the severities'"
        for name, part in (("Counts", self.counts), ("Severities", self.severity)):
            found[name] = "; ".join(
                f"{key.lower()}: {text}"
                for key, text in part.conventions.items()
                if "sigma" not in key.lower() and not key.startswith("Tail ")
            )
        return found

    def _method_findings(self) -> list[Finding]:
        found = super()._method_findings()
        amounts = np.nan_to_num(self.triangle.cumulative_values)
        if (alone := (self.counts.triangle.cumulative_values == 0) & (amounts != 0)).any():
            text = (
                f"There are amounts but no claims at {cells(self.triangle, alone)}, so the "
                "severities leave those cells out."
            )
            found.append(Finding(text))
        return found

    def _method_tables(self) -> list[Table]:
        factors = {"counts": self.counts.factors, "severity": self.severity.factors}
        steps = self.triangle.as_given(pd.DataFrame({**factors, "amounts": self.factors}))
        formats = {"count": ",.1f", "ultimate": report.amount_format(self)}
        return [
            Table("Counts and severities", self.components, formats),
            Table("Factors of the counts and severities", steps, ",.4f"),
            *super()._method_tables(),
        ]
