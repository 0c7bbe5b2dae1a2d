"""The results of the dynamic reserving model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize

from glmact.core.checks import check_choice, check_probability
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import label_axis
from glmact.report.text import number_format
from glmact.reserving.methods.dynamic.design import Design
from glmact.reserving.methods.dynamic.posterior import NODES, TOLERANCE
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.prior import NAMES, DynamicPrior
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler

if TYPE_CHECKING:
    from glmact.reserving.methods.dynamic.estimator import DynamicReserve

_SOURCES = ("noise", "pattern", "level", "settlement speed", "calendar", "volatilities")


def contrasts(design: Design) -> dict[str, FloatArray]:
    """Return the rows that turn the coefficients into each reported effect."""
    paths = design.cells.paths
    pick = np.eye(len(design.blocks))
    rows = {
        name: path @ pick[design.blocks == at] for at, (name, path) in enumerate(paths.items(), 1)
    }
    return {
        "pattern": design.size[:, None] * pick[design.blocks == 0],
        "level": rows["level"],
        "speed": rows["speed"] + rows["drift"],
        "calendar": rows["calendar"],
        # The speed of the last origin over that of the first, as a yearly rate.
        "trend": np.diff((rows["speed"] + rows["drift"])[[0, -1]], axis=0) / np.ptp(paths["drift"]),
    }


class DynamicReserveResults(ReserveResult):
    """A fitted `DynamicReserve`.

    ``process_se`` is the noise of the cells alone. Everything that cells share, future calendar
    effects included, is in ``parameter_se``; `sources` divides it further.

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
    speed_trend : Series
        The average yearly change in log settlement speed, with its ``se``; positive is faster.
    uses_exposure : bool
    """

    def __init__(
        self,
        model: "DynamicReserve",
        found: Predictive,
        mode: FloatArray,
        uses_exposure: bool,
        active: BoolArray,
        note: str,
    ) -> None:
        linear = found.model
        triangle = model.triangle
        future = linear.design.cells.future
        self.model = model
        self.uses_exposure = uses_exposure
        self._mode = mode
        self._active = active
        self._note = note
        self._predictive = found
        values = linear.theta(np.vstack([found.points, 0 * mode]))
        values[:, :-1] = np.exp(values[:, :-1])
        mean = found.weights @ values[:-1]
        error = np.sqrt(found.weights @ (values[:-1] - mean) ** 2)
        self.volatilities = pd.DataFrame(
            {"estimate": mean, "se": error, "prior": values[-1]}, pd.Index(NAMES, name="volatility")
        )
        self.params = self.volatilities["estimate"].rename(None)

        table = np.column_stack([found.effects[0], np.sqrt(found.effects[1])])
        lengths = [len(rows) for rows in contrasts(linear.design).values()]
        *parts, trend = np.split(table, np.cumsum(lengths)[:-1])
        labels = {
            "pattern": pd.RangeIndex(1, future.shape[1] + 1, name="dev"),
            "level": triangle.origins,
            "speed": triangle.origins,
            "calendar": triangle.timeline.calendar_labels(np.arange(len(parts[-1]))),
        }
        self.effects = {
            name: pd.DataFrame(part, index, ["estimate", "se"])
            for (name, index), part in zip(labels.items(), parts, strict=True)
        }
        self.speed_trend = pd.Series(trend[0], ["estimate", "se"], name="speed_trend")

        #: The future cells that the model forecasts; the others are zero.
        self._live = np.zeros(triangle.shape, dtype=bool)
        self._live[:, : future.shape[1]] = future
        increments = np.zeros(triangle.shape)
        split = len(future) + 1
        increments[self._live] = found.mean
        self._set_forecast(triangle, increments, found.process[:split], found.parameter[:split])

    @property
    def sources(self) -> pd.DataFrame:
        """The variance of the total by source: its root ``se``, and its ``share``.

        Each row is what not knowing that source adds to the rows above it, so the squares of
        ``se`` sum to the square of the total's. The last is the variance of the reserve itself
        over the volatilities; the others are averages over them.
        """
        noise, pattern, level, speed, drift, calendar, between = self._predictive.sources
        parts = np.array([noise, pattern, level, speed + drift, calendar, between])
        columns = {"se": np.sqrt(parts), "share": parts / (parts.sum() or 1.0)}
        return pd.DataFrame(columns, pd.Index(_SOURCES, name="source"))

    def cdf(self, amount: Any) -> Any:
        """Return the probability that the total outstanding is at most ``amount``."""
        try:
            amounts = np.asarray(amount, dtype=float)
        except (TypeError, ValueError):
            amounts = np.asarray(np.nan)
        if np.isnan(amounts).any():
            raise GlmactError(f"amount must be one or more numbers, not {amount!r}.")
        self.projection.require_errors()
        found = self._predictive.cdf(amounts)
        return found if found.ndim else float(found)

    def quantile(self, level: Any) -> Any:
        """Return the total's quantile at a level, or a Series for several, without simulation."""
        levels = check_probability("level", level)
        values = [self._quantile(float(one)) for one in levels.ravel()]
        index = pd.Index(levels.ravel(), name="level")
        return pd.Series(values, index) if levels.ndim else values[0]

    def _quantile(self, level: float) -> float:
        low, high = self._predictive.bracket(level)
        if not self.cdf(low) < level < self.cdf(high):  # nothing is outstanding
            return high
        tolerance = 1e-12 * (high - low)
        return float(optimize.brentq(lambda x: self.cdf(x) - level, low, high, xtol=tolerance))

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        found = self._predictive
        (periods, _) = self._calendar_periods
        cells = found.model.design.cells
        at = np.searchsorted(periods, np.unique(cells.diagonals[cells.future]))
        variances = np.zeros((2, len(periods)))
        split = len(cells.future) + 1
        variances[:, at] = found.process[split:], found.parameter[split:]
        return variances[0], variances[1]

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        linear = self._predictive.model
        design = linear.design
        fit = linear.given(self._mode)
        observed = design.cells.observed
        free = 1 - linear.leverage(fit)
        residuals, fitted = np.full((2, *observed.shape), np.nan)
        residuals[observed] = fit.residuals / np.sqrt(np.where(free > 1e-6, free, np.nan))
        fitted[observed] = linear.matrix @ fit.mean
        fitted = (fitted + design.offset) * design.volume[:, None]
        grids = np.full((2, *self.triangle.shape), np.nan)
        grids[:, :, : observed.shape[1]] = residuals, fitted
        return grids[0], grids[1]

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "parametric"))
        inner = self._predictive.sampler()
        live = self._live[self._future]

        def draw(rng: np.random.Generator, size: int) -> Draws:
            cells = np.zeros((size, len(live)))
            cells[:, live] = inner(rng, size).cells
            return Draws(cells)

        text = "volatilities, effects and noise drawn from the posterior; the total is then skewed"
        return Sampler(text, inner if live.all() else draw)

    def _title(self) -> str:
        return "Dynamic reserve"

    def _facts(self) -> dict[str, str]:
        if self.projection.error_gaps:
            return super()._facts()
        low, high = self.quantile([0.05, 0.95])
        return super()._facts() | {"90% range": f"{format_number(low)} to {format_number(high)}"}

    def _conventions(self) -> dict[str, str]:
        prior = self.model.prior
        triangle = self.triangle
        learned = "learned from paid US Schedule P triangles of accident years 1988 to 1997"
        found = {
            "Prior": learned if prior == DynamicPrior() else repr(prior),
            "Level": "a random walk in the log of claims"
            + (" over exposure" if self.uses_exposure else ", with no exposure"),
            "Settlement speed": "a random walk with a steady drift, in no assumed direction",
            "Calendar effects": "a random walk about the inflation implicit in the pattern",
            "Integration": f"{NODES} weighted nodes, with the levels iterated to {TOLERANCE:g}",
            "Distribution": "a mixture of shifted lognormals for the total",
            "Tail": f"none: development ends at period {triangle.shape[1]}",
        }
        if triangle.timeline.dev_months is None:
            found["Origin periods"] = "taken to be years, since they have no dates"
        return found

    def _method_findings(self) -> list[Finding]:
        triangle = self.triangle
        (trend, error) = self.speed_trend
        found = [Finding(self._note)] if self._note else []
        if (idle := ~self._active & (triangle.ages > 0)).any():
            text = f"No business is seen in {named('origin', triangle.origins[idle])}."
            found.append(Finding(f"{text} The fit leaves that out.", warning=False))
        if self._predictive.model.is_held:
            text = (
                "The origins' levels do not settle by themselves, so they are held near a first "
                "guess. The triangle is too erratic for this model: check its largest cells and "
                "the exposure, and compare with another method."
            )
            found.append(Finding(text))
        if abs(trend) > 1.645 * error:
            way, bias = ("faster", "over") if trend > 0 else ("slower", "under")
            text = (
                f"Claims have been developing {way}, by {abs(trend):.1%} a year (standard error "
                f"{error:.1%}). A method with one pattern for all origins would tend to "
                f"{bias}state what is still to develop."
            )
            found.append(Finding(text))
        if (count := int((~np.isnan(triangle.incremental_values[self._active])).sum())) < 20:
            found.append(Finding(f"With {count} increments, the range rests mostly on the prior."))
        if self.total["se"] > 3 * np.nansum(np.abs(triangle.incremental_values)):
            text = (
                "The error is over three times all the claims to date: the triangle is too sparse "
                "for its pattern to be estimated. Use a pattern from a larger book."
            )
            found.append(Finding(text))
        if (nodes := 1 / np.square(self._predictive.weights).sum()) < NODES / 10:
            text = f"The integral over the volatilities rests on about {nodes:.0f} nodes"
            found.append(Finding(f"{text}, so the range is rough."))
        return found

    def _method_tables(self) -> list[Table]:
        amounts = number_format(self.total["se"])
        by_origin = {name: self.effects[name] for name in ("level", "speed")}
        effects = pd.concat(by_origin, axis=1)
        effects.columns = ["level", "level_se", "speed", "speed_se"]
        return [
            Table(
                "Sources of uncertainty",
                self.sources,
                {"se": amounts, "share": ".1%"},
                "Each row is what it adds to those above; the squares of se sum to the total's.",
            ),
            Table("Volatilities", self.volatilities, ".3f", "prior is the prior's median."),
            Table("Effects by origin", effects, ".3f", "Logarithms, relative to the average."),
        ]

    def _charts(self) -> dict[str, Chart]:
        shared = super()._charts()
        own = {
            "sources": Chart("Sources of uncertainty", self._paint_sources),
            "speed": self._effect_chart("speed", "Settlement speed", "Log speed"),
            "calendar_effects": self._effect_chart("calendar", "Calendar effects", "Effect"),
            "level": self._effect_chart("level", "Level of claims", "Log level"),
        }
        return {name: shared[name] for name in ("reserves", "development")} | own | shared

    def _paint_sources(self, ax: Any) -> None:
        shares = self.sources["share"][::-1]
        ax.barh([name.split()[-1].capitalize() for name in shares.index], 100 * shares, color="C0")
        ax.set(xlabel="Share of the total's variance (%)")

    def _effect_chart(self, name: str, title: str, ylabel: str) -> Chart:
        def paint(ax: Any) -> None:
            table = self.effects[name]
            at = np.arange(len(table))
            estimate = table["estimate"]
            reach = 1.645 * table["se"]
            ax.axhline(0, color="C6", linewidth=0.8)
            ax.fill_between(at, estimate - reach, estimate + reach, alpha=0.2, label="90% interval")
            ax.plot(at, estimate.to_numpy(), color="C0")
            if name == "calendar":
                ax.axvline(self.triangle.latest_diagonal, color="C1", ls="--", label="Valuation")
            label_axis(ax.xaxis, list(table.index), 7)
            ax.set(xlabel=str(table.index.name).capitalize(), ylabel=f"{ylabel} (0 is the average)")
            ax.legend()

        return Chart(title, paint)
