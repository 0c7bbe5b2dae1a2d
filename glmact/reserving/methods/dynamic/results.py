"""The results of the dynamic reserving model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmact.core.checks import check_choice, check_probability
from glmact.core.errors import GlmactError, UndefinedError, counted
from glmact.core.matrix import indicators
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.text import number_format
from glmact.reserving.methods.dynamic import effects, findings
from glmact.reserving.methods.dynamic.cells import case_reserves
from glmact.reserving.methods.dynamic.charts import effect_chart, sources_chart
from glmact.reserving.methods.dynamic.forecast import Forecast
from glmact.reserving.methods.dynamic.posterior import TOLERANCE
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.methods.dynamic.shape import Distribution, Outstanding
from glmact.reserving.methods.dynamic.tail import DynamicTail, closing_case
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.methods.dynamic.estimator import DynamicReserve

_SHAPE = "shifted lognormal origins with the posterior's means and covariances"


class DynamicReserveResults(ReserveResult):
    """A fitted `DynamicReserve`.

    ``process_se`` is the cells' noise and the origins' own surprises. The rest, future calendar
    effects included, is in ``parameter_se``; `sources` divides it further. With incurred claims,
    `reserves` and `total` also split the reserve into the latest ``case`` reserve and ``ibnr``.

    Attributes
    ----------
    model : DynamicReserve
    params : Series
        Posterior means of the volatilities that `DynamicPrior` describes.
    volatilities : DataFrame
        Those means, their posterior standard deviations, and the prior medians.
    effects : dict of DataFrame
        Posterior ``estimate`` and ``se`` of the ``"pattern"`` (shares by development period), and
        of the ``"level"``, ``"speed"`` and ``"calendar"`` effects, relative to their averages.
        Incurred claims add the ``"case_pattern"`` and the case reserves' ``"adequacy"``.
    speed_trend : Series
        The average yearly change in log settlement speed, with its ``se``; positive is faster.
    tail : Series or None
        The tail's ``factor`` and its ``se``.
    uses_exposure, borrows_pattern : bool
        The second is true if the prior has a pooled pattern, and it was not set aside.
    """

    model: "DynamicReserve"
    has_calibrated_errors = True

    def __init__(
        self, model: "DynamicReserve", found: Predictive, tail: DynamicTail | None, notes: list[str]
    ) -> None:
        triangle = model.triangle
        self.model = model
        self._predictive = found
        self._cells = found.fit.design.cells
        self._tail = tail
        self._notes = notes
        self.uses_exposure = self._cells.uses_exposure
        self.borrows_pattern = self._cells.benchmark is not None
        self.volatilities = effects.volatility_table(found)
        self.params = self.volatilities["estimate"].rename(None)
        self.effects = effects.effect_tables(found, triangle)
        self.speed_trend = effects.speed_trend(found)
        self.tail = None if tail is None else tail.fitted.series()

        future, self._forecast = _laid_out(found, tail, triangle)
        increments = np.zeros(future.shape)
        increments[future] = self._forecast.mean
        to_origin = indicators(np.nonzero(future)[0], len(future)).T
        sums = self._forecast.combine(sparse.vstack([to_origin, np.ones((1, future.sum()))]))
        self._set_forecast(triangle, increments, sums.process, sums.parameter)

    @property
    def _columns(self) -> dict[str, FloatArray]:
        columns = self.projection.columns
        if self.model.incurred is None:
            return columns
        ages = self.triangle.ages
        case = case_reserves(self.triangle, self.model.incurred)[np.arange(len(ages)), ages - 1]
        case = np.r_[case, case[ages > 0].sum()]
        amounts = {name: columns[name] for name in ("latest", "reserve", "ultimate")}
        return amounts | {"case": case, "ibnr": columns["reserve"] - case} | columns

    def _require_case(self) -> None:
        if not self._cells.is_joint:
            raise UndefinedError("The fit has no case reserves. Give DynamicReserve incurred=.")

    @property
    def completed_case(self) -> pd.DataFrame:
        """The case reserves, completed with the forecast as far as any tail."""
        self._require_case()
        cells = self._cells
        case = cells.amounts["case"].copy()
        case[~cells.active & (self.triangle.ages > 0)] = 0.0
        case[cells.future] = self._predictive.case.mean
        return self.triangle.label(case)

    @property
    def completed_incurred(self) -> pd.DataFrame:
        """The cumulative incurred claims: `completed` plus `completed_case`."""
        case = self.completed_case
        return self.completed.iloc[:, : case.shape[1]] + case

    @property
    def case_trust(self) -> pd.DataFrame:
        """How far an unusual case reserve is to be believed; both shares are 1 if it is right.

        The share that is ``"paid"`` as claims settle, and the share that is ``"kept"`` for a
        development period on claims that stay open: ``estimate``, ``se`` and ``prior``.
        """
        self._require_case()
        return effects.trust_table(self._predictive)

    @property
    def sources(self) -> pd.DataFrame:
        """The variance of the total by source: its root ``se``, and its ``share``.

        Each row is what not knowing that source adds to the rows above it, so the squares of
        ``se`` sum to the square of the total's. The volatilities' is the variance of the reserve
        itself over them; the rows above are averages over them. A tail that takes from the
        variance, as a factor below 1 does, has a negative share and no ``se``.
        """
        parts = pd.Series(self._predictive.sources).rename_axis("source")
        if self._tail is not None:
            total = self._forecast.combine(np.ones((1, len(self._forecast.mean))))
            parts["tail"] = total.errors[0] ** 2 - parts.sum()
        errors = np.sqrt(parts.where(parts >= 0))
        return pd.DataFrame({"se": errors, "share": parts / (parts.sum() or 1.0)})

    def _distribution_of(self, cells: Forecast) -> Distribution:
        design = self._predictive.fit.design
        share = self._cells.future @ design.sizes["paid"]
        outstanding = Outstanding(self._predictive.rising, share, share * design.volume)
        return Distribution(cells, np.nonzero(self._future)[0], outstanding)

    @cached_property
    def _distribution(self) -> Distribution:
        self.projection.require_errors()
        return self._distribution_of(self._forecast)

    def cdf(self, amount: Any) -> Any:
        """Return the probability that the total outstanding is at most ``amount``.

        Parameters
        ----------
        amount : float or array

        Returns
        -------
        float or array
        """
        try:
            amounts = np.asarray(amount, dtype=float)
        except (TypeError, ValueError):
            amounts = np.asarray(np.nan)
        if np.isnan(amounts).any():
            raise GlmactError(f"amount must be one or more numbers, not {amount!r}.")
        found = self._distribution.cdf(amounts)
        return found if found.ndim else float(found)

    def quantile(self, level: Any) -> Any:
        """Return the total's quantile, by a fixed quadrature that needs no seed.

        Parameters
        ----------
        level : float or list of float
            The quadrature resolves levels from about 0.0001 to 0.9999.

        Returns
        -------
        float or Series
        """
        levels = check_probability("level", level)
        values = self._distribution.quantile(levels.ravel())
        index = pd.Index(levels.ravel(), name="level")
        return pd.Series(values, index) if levels.ndim else float(values[0])

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self.projection.calendar_periods
        sums = self._forecast.combine(indicators(place, len(periods)).T)
        return sums.process, sums.parameter

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        fit = self._predictive.fit
        observed = self._cells.observed
        origin, dev = np.nonzero(observed)
        count = len(origin)
        free = 1 - fit.model.leverage(fit.mode, fit.mode.root())[:count]
        shares = fit.design.expected["paid"][observed] @ np.r_[fit.mode.mean, 1.0]
        residuals = np.full(self.triangle.shape, np.nan)
        fitted = residuals.copy()
        spread = np.sqrt(np.where(free > 1e-6, free, np.nan))
        residuals[origin, dev] = fit.mode.residuals[:count] / spread
        fitted[origin, dev] = shares * fit.design.volume[origin]
        return residuals, fitted

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "parametric"))
        return Sampler(_SHAPE, self._distribution.draw)

    def _one_year_sampler(self, year: BoolArray, method: str | None) -> Sampler:
        """Update the posterior with the year's cells, which in a linear model needs no refit."""
        check_choice("method", method, (None, "parametric"))
        future = self._cells.future
        seen = year[:, : future.shape[1]][future]
        news = self._predictive.amounts[np.tile(seen, 2 if self._cells.is_joint else 1)]
        text = (
            f"{_SHAPE}; the refit is a linear update for the year's payments and any case "
            "reserves, with the volatilities held"
        )
        return Sampler(text, self._distribution_of(self._forecast.revised(news)).draw)

    def _title(self) -> str:
        return (
            "Dynamic reserve, from paid and incurred" if self._cells.is_joint else "Dynamic reserve"
        )

    def _facts(self) -> dict[str, str]:
        found = super()._facts()
        if self.model.incurred is not None:
            case, ibnr = map(format_number, self.total[["case", "ibnr"]])
            found["Of which"] = f"case reserves {case}, and IBNR {ibnr}"
        if not self.projection.error_gaps:
            low, high = map(format_number, self.quantile([0.05, 0.95]))
            found["90% range"] = f"{low} to {high}"
        return found

    def _conventions(self) -> dict[str, str]:
        prior = self.model.prior
        learned = "learned from US Schedule P triangles of accident years 1988 to 1997"
        is_default = replace(prior, benchmark=None) == DynamicPrior()
        basis = " over exposure" if self.uses_exposure else ", with no exposure"
        found = {
            "Prior": learned
            if is_default
            else "given, with the medians in the volatilities' table",
            "Level": f"a random walk in the log of claims{basis}",
            "Settlement speed": "a random walk with a steady drift, in no assumed direction",
            "Calendar effects": "a random walk about the inflation implicit in the pattern",
        }
        if self._cells.benchmark is not None:
            peers = counted(self._cells.benchmark.triangles, "triangle")
            found["Pattern"] = f"weighted by credibility with the pooled pattern of {peers}"
        elif self._cells.shrinks_pattern:
            found["Pattern"] = "weighted by credibility with a smooth one"
        if self._cells.is_joint:
            found["Case reserves"] = "their adequacy is a random walk across valuations, with jumps"
            found["IBNR"] = "the reserve less the latest case reserve"
        nodes = len(self._predictive.weights)
        found["Integration"] = f"{nodes} weighted nodes, with the levels iterated to {TOLERANCE:g}"
        found["Distribution"] = _SHAPE
        found["Tail"] = f"none: development ends at period {self._future.shape[1]}"
        if self._tail is not None:
            found |= self._tail.conventions()
        if self.triangle.timeline.dev_months is None:
            found["Origin periods"] = "taken to be years, since they have no dates"
        return found

    def _method_findings(self) -> list[Finding]:
        notes = self._notes if self._tail is None else self._notes + self._tail.fitted.notes
        found = [
            *map(Finding, notes),
            *findings.data_findings(self._predictive, self.triangle, self.total["se"]),
            *findings.cell_findings(self._predictive, self.triangle),
            *findings.shape_findings(self._predictive, self.total["reserve"], self.total["se"]),
            *findings.speed_findings(self.speed_trend),
        ]
        if self.model.incurred is None or not self._cells.is_joint:
            return found
        found += findings.unit_findings(self.triangle, self.model.incurred)
        left = closing_case(self._predictive).mean.sum() if self._tail is None else 0.0
        adequacy = self.effects["adequacy"]
        return found + findings.case_findings(
            self.reserves,
            adequacy.iloc[min(self.triangle.latest_diagonal, len(adequacy) - 1)],
            self.case_trust.iloc[0],
            float(left),
            len(self._cells.ages),
        )

    def _method_tables(self) -> list[Table]:
        formats = {"se": number_format(self.total["se"]), "share": ".1%"}
        note = "Each row is what it adds to those above; the squares of se sum to the total's."
        by_origin = pd.concat([self.effects["level"], self.effects["speed"]], axis=1)
        by_origin.columns = ["level", "level_se", "speed", "speed_se"]
        tables = [
            Table("Sources of uncertainty", self.sources, formats, note),
            Table("Volatilities", self.volatilities, ".3f", "prior is the prior's median."),
            Table("Effects by origin", by_origin, ".3f", "Logarithms, relative to the average."),
        ]
        if self._cells.is_joint:
            note = "The shares that are paid as claims settle, and kept a period on open claims."
            tables.append(Table("Unusual case reserves", self.case_trust, ".3f", note))
        if self._tail is not None:
            tables.append(self._tail.fitted.table())
        return tables

    def _charts(self) -> dict[str, Chart]:
        shared = super()._charts()
        paths = self.effects
        now = self.triangle.latest_diagonal
        own = {
            "sources": sources_chart(self.sources),
            "speed": effect_chart(paths["speed"], "Settlement speed", "Log speed"),
            "calendar_effects": effect_chart(paths["calendar"], "Calendar effects", "Effect", now),
        }
        if self._cells.is_joint:
            past = paths["adequacy"][: now + 1]
            own["adequacy"] = effect_chart(past, "Adequacy of case reserves", "Strength")
        own["level"] = effect_chart(paths["level"], "Level of claims", "Log level")
        return {name: shared[name] for name in ("reserves", "development")} | own | shared


def _laid_out(
    found: Predictive, tail: DynamicTail | None, triangle: Triangle
) -> tuple[BoolArray, Forecast]:
    """Return the triangle's future cells, to the end of any tail, and the forecast of each."""
    cells = found.fit.design.cells
    amounts = found.paid
    origin, dev = np.nonzero(cells.future)
    source = np.arange(len(origin))
    shares = np.ones(len(origin))
    width = max(triangle.shape[1], len(cells.ages))
    if tail is not None:
        amounts = amounts.stacked(tail.amounts)
        timing = tail.fitted.shares
        owner, period = np.nonzero(np.outer(cells.active, np.ones(len(timing))))
        source = np.r_[source, len(origin) + owner]
        origin = np.r_[origin, owner]
        dev = np.r_[dev, tail.start + period]
        shares = np.r_[shares, timing[period]]
        width = max(width, tail.start + len(timing))
    future = triangle.future(width)
    place = np.cumsum(future).reshape(future.shape) - 1
    shape = (int(future.sum()), len(amounts.mean))
    return future, amounts.combine(sparse.csr_array((shares, (place[origin, dev], source)), shape))
