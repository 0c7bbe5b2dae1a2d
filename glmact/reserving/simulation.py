"""Simulated reserves: running a method's sampler in chunks, and describing the draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_probability
from glmact.core.errors import GlmactError, warn
from glmact.core.progress import track
from glmact.core.results import Result
from glmact.core.simulation import (
    MAX_DRAWS,
    Seed,
    quantile_error,
    seed_sequence,
    standardised,
    summing,
    tail_mean,
    tail_mean_error,
    times,
)
from glmact.core.types import BoolArray, FloatArray, Matrix
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import amount_axis
from glmact.report.text import number_format

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

#: Draws times the origins and calendar periods kept for each: 2 GB of results.
MAX_STORED = 250_000_000
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.995)
_CHUNK_CELLS = 200_000
_ATTEMPTS = 120


@dataclass(frozen=True, eq=False)
class Draws:
    """Simulated future increments: a row a draw, and the future cells in row-major order.

    A draw with a cell that is not finite is *degenerate*, and is replaced. ``reflected`` marks
    draws in which some expected amount came out with the wrong sign; those are kept.
    """

    cells: FloatArray
    reflected: BoolArray | None = None


@dataclass(frozen=True, eq=False)
class Sampler:
    """A way to draw future cells. ``chunk`` caps the draws asked of a slow one at a time."""

    description: str
    draw: Callable[[np.random.Generator, int], Draws]
    chunk: int = 10_000


def can_resample(residuals: FloatArray) -> bool:
    """Whether the residuals that exist show any spread."""
    pool = residuals[np.isfinite(residuals)]
    return len(pool) > 1 and bool(np.ptp(pool))


class StagedDraw(ABC):
    """A sampler's ``draw`` that finds each origin's sum first, and then its cells.

    Most uses of a simulation need only the sums, which cost far less. The shortcut belongs to the
    ``draw`` and not to the `Sampler`, so whatever wraps or replaces the one loses the other.
    """

    @abstractmethod
    def __call__(self, rng: np.random.Generator, size: int) -> Draws:
        """Return the future cells."""

    @abstractmethod
    def origin_sums(self, rng: np.random.Generator, size: int) -> Draws:
        """Return the sums of those same cells, and leave ``rng`` where they would leave it."""


def residual_pool(residuals: FloatArray) -> FloatArray:
    """Return the residuals that exist, scaled for resampling; refuse if they show no spread."""
    if not can_resample(residuals):
        raise GlmactError("There are too few residuals to resample. Use method='parametric'.")
    return standardised(residuals[np.isfinite(residuals)])


@dataclass(frozen=True, eq=False)
class _Chunks:
    """Draws in chunks of bounded ``size``, each from its own stream, and so repeatable."""

    draws: int
    size: int
    sequence: np.random.SeedSequence
    progress: bool | None

    def sums(
        self, draw: Callable[[np.random.Generator, int], Draws], matrix: Matrix | int
    ) -> tuple[FloatArray, int, int]:
        """Return each draw times a matrix, and how many were degenerate, and reflected.

        For draws that are sums already, ``matrix`` is only their number.
        """
        found = np.empty((self.draws, matrix if isinstance(matrix, int) else matrix.shape[1]))
        sequence = seed_sequence(self.sequence)
        degenerate = reflected = 0
        for start in track(range(0, self.draws, self.size), "Simulating", self.progress):
            rng = np.random.default_rng(sequence.spawn(1)[0])
            end = min(start + self.size, self.draws)
            for _ in range(_ATTEMPTS):
                with np.errstate(all="ignore"):
                    batch = draw(rng, end - start)
                    sums = batch.cells if isinstance(matrix, int) else times(batch.cells, matrix)
                # A cell that is not finite shows in its sums.
                kept = slice(None) if np.isfinite(sums).all() else np.isfinite(sums).all(axis=1)
                sums = sums[kept]
                found[start : start + len(sums)] = sums
                degenerate += len(batch.cells) - len(sums)
                reflected += 0 if batch.reflected is None else int(batch.reflected[kept].sum())
                start += len(sums)
                if start == end or degenerate > max(start, 100):
                    break
            if start < end:
                raise GlmactError(
                    f"Most draws are degenerate ({degenerate:,} of {start + degenerate:,}): the "
                    "resampled triangles cannot be refitted. Use method='parametric'."
                )
        return found, degenerate, reflected


def run(
    result: "ReserveResult", sampler: Sampler, draws: int, seed: Seed, progress: bool | None
) -> "ReserveSimulation":
    """Run a sampler, and keep only the sums by origin and by calendar period."""
    draws = check_count("The number of draws", draws, 2, MAX_DRAWS)
    triangle = result.triangle
    periods, place = result.projection.calendar_periods
    origins = triangle.shape[0]
    if draws * (origins + len(periods)) > MAX_STORED:
        most = MAX_STORED // (origins + len(periods))
        raise GlmactError(f"{draws:,} draws of this triangle need over 2 GB. Use at most {most:,}.")
    size = min(sampler.chunk, max(1, _CHUNK_CELLS // result.projection.future.size))
    chunks = _Chunks(draws, size, seed_sequence(seed), progress)

    def labelled(sums: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(sums, columns=triangle.timeline.calendar_labels(periods), copy=False)

    def drawn_again() -> pd.DataFrame:
        return labelled(chunks.sums(sampler.draw, summing(place, len(periods)))[0])

    by_calendar: pd.DataFrame | Callable[[], pd.DataFrame] = drawn_again
    if isinstance(sampler.draw, StagedDraw):
        sums, degenerate, reflected = chunks.sums(sampler.draw.origin_sums, origins)
    else:
        row = np.nonzero(result.projection.future)[0]
        to_both = summing(np.array([row, origins + place]), origins + len(periods))
        sums, degenerate, reflected = chunks.sums(sampler.draw, to_both)
        by_calendar = labelled(sums[:, origins:])
    by_origin = sums[:, :origins]
    by_origin[:, triangle.ages == 0] = np.nan
    simulation = ReserveSimulation(
        result,
        pd.DataFrame(by_origin, columns=triangle.origins, copy=False),
        by_calendar,
        sampler.description,
        chunks.sequence.entropy,
        degenerate,
        reflected,
    )
    if degenerate > draws / 100:
        warn(simulation.findings[0].text)
    return simulation


class ReserveSimulation(Result):
    """Draws from the predictive distribution of the outstanding claims.

    Attributes
    ----------
    total : array
        The total of each draw.
    by_origin, by_calendar : DataFrame
        A row for each draw.
    seed : int
    degenerate : int
        Draws that could not be refitted or were not finite, and were replaced.
    reflected : int
        Draws, all kept, in which an expected amount came out with the wrong sign.
    """

    def __init__(
        self,
        result: "ReserveResult",
        by_origin: pd.DataFrame,
        by_calendar: pd.DataFrame | Callable[[], pd.DataFrame],
        method: str,
        seed: Any,
        degenerate: int = 0,
        reflected: int = 0,
    ) -> None:
        self.result = result
        self.params = result.params
        self.method = method
        self.seed = seed
        self.by_origin = by_origin
        self._by_calendar = by_calendar
        self.degenerate = degenerate
        self.reflected = reflected
        if isinstance(by_calendar, pd.DataFrame):
            self.total: FloatArray = by_calendar.to_numpy().sum(axis=1)
        else:
            self.total = np.nansum(by_origin.to_numpy(), axis=1)

    @cached_property
    def by_calendar(self) -> pd.DataFrame:
        """The draws by calendar period, which some samplers work out only when first asked."""
        source = self._by_calendar
        return source if isinstance(source, pd.DataFrame) else source()

    def __getstate__(self) -> dict[str, Any]:
        by_calendar = self.by_calendar  # a sampler cannot be pickled
        return {**vars(self), "_by_calendar": by_calendar}

    def mean(self) -> float:
        """Return the mean of the total."""
        return float(self.total.mean())

    def std(self) -> float:
        """Return the standard deviation of the total."""
        return float(self.total.std(ddof=1))

    def _at_levels(self, statistic: Callable[[FloatArray, float], Any], level: Any) -> Any:
        levels = check_probability("level", level)
        values = [float(statistic(self.total, float(one))) for one in levels.ravel()]
        return (
            pd.Series(values, pd.Index(levels.ravel(), name="level")) if levels.ndim else values[0]
        )

    def quantile(self, level: Any) -> Any:
        """Return the total's quantile at a level, or a Series for several.

        Parameters
        ----------
        level : float or list
            A probability, such as 0.995.

        Returns
        -------
        float or Series
        """
        return self._at_levels(np.quantile, level)

    def tvar(self, level: Any) -> Any:
        """Return the mean of the totals above the quantile, or a Series for several levels.

        Parameters
        ----------
        level : float or list
            A probability, such as 0.995.

        Returns
        -------
        float or Series
        """
        return self._at_levels(tail_mean, level)

    expected_shortfall = tvar

    def mc_error(self, level: Any = None) -> Any:
        """Return the Monte Carlo standard error of the mean, or of the quantile at ``level``.

        Parameters
        ----------
        level : float or list, optional

        Returns
        -------
        float or Series
        """
        if level is None:
            return self.std() / float(np.sqrt(len(self.total)))
        return self._at_levels(quantile_error, level)

    def risk_measures(self, levels: Any = LEVELS) -> pd.DataFrame:
        """Return quantiles and TVaR of the total, each with its Monte Carlo standard error.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        DataFrame
        """
        statistics: dict[str, Any] = {"quantile": np.quantile, "quantile_mc_error": quantile_error}
        statistics |= {"tvar": tail_mean, "tvar_mc_error": tail_mean_error}
        levels = np.atleast_1d(levels)
        return pd.DataFrame({name: self._at_levels(f, levels) for name, f in statistics.items()})

    def table(self, levels: Any = (0.5, 0.75, 0.95, 0.995)) -> pd.DataFrame:
        """Return the mean, standard deviation and quantiles, by origin and in total.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        DataFrame
        """
        levels = np.atleast_1d(check_probability("levels", levels))
        samples = {**dict(self.by_origin.items()), "Total": self.total}
        rows = [(x.mean(), x.std(ddof=1), *np.quantile(x, levels)) for x in samples.values()]
        columns = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
        return pd.DataFrame(rows, pd.Index(list(samples), name="origin"), columns)

    def _title(self) -> str:
        return f"Simulated reserve: {self.result.title()}"

    def _facts(self) -> dict[str, str]:
        error = format_number(self.mc_error())
        return {
            "Draws": f"{len(self.total):,}, with seed {self.seed}",
            "Mean": f"{format_number(self.mean())} (Monte Carlo error {error})",
            "Standard deviation": format_number(self.std()),
            "Degenerate draws": f"{self.degenerate:,} replaced",
        }

    def _conventions(self) -> dict[str, str]:
        return {
            "Simulation": self.method,
            "Quantiles": "linear interpolation between order statistics",
        }

    def draw_findings(self) -> list[Finding]:
        found = []
        draws = len(self.total)
        if self.degenerate:
            text = (
                f"{self.degenerate:,} of {draws + self.degenerate:,} draws were degenerate and "
                "were replaced, so the distribution is conditional on a usable refit."
            )
            found.append(Finding(text, warning=self.degenerate > draws / 100))
        if self.reflected:
            text = (
                f"In {self.reflected:,} of {draws:,} draws an expected amount had the opposite "
                "sign to its estimate. They are kept, since dropping them would bias the reserve."
            )
            found.append(Finding(text, warning=False))
        return found

    def _findings(self) -> list[Finding]:
        found = self.draw_findings()
        draws = len(self.total)
        reserve, error = self.result.total[["reserve", "se"]]
        if (
            error > 0
            and (abs(self.mean() - reserve) > error / 4 or self.std() > 1.5 * error)
            and draws >= 500
        ):
            text = (
                f"The simulated mean and standard deviation ({format_number(self.mean())} and "
                f"{format_number(self.std())}) are far from the reserve and its error "
                f"({format_number(reserve)} and {format_number(error)}): some parameters are "
                "poorly determined, and neither error should be relied on."
            )
            found.append(Finding(text))
        return found + self.result.range_findings()

    def _tables(self) -> list[Table]:
        measures = self.risk_measures().rename(index=lambda level: f"{100 * level:g}%")
        amounts = number_format(self.total.std())
        return [
            Table("Distribution of the total", measures, amounts),
            Table("Distribution by origin", self.table(), amounts, total=True),
        ]

    def _charts(self) -> dict[str, Chart]:
        return {"distribution": Chart("Distribution of the total reserve", self._paint, wide=True)}

    def _paint(self, ax: Any) -> None:
        low, high = np.quantile(self.total, [0.001, 0.999])
        pad = 0.0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) + 1
        share = np.full(len(self.total), 1 / len(self.total))
        ax.hist(
            self.total,
            bins=60,
            range=(low - pad, high + pad),
            weights=share,
            color="C5",
            edgecolor="white",
            linewidth=0.3,
        )
        marks = {"Reserve": self.result.total["reserve"]}
        marks |= {f"{100 * level:g}%": self.quantile(level) for level in (0.75, 0.95, 0.995)}
        for colour, (name, value) in zip(("C0", "C2", "C1", "C3"), marks.items(), strict=True):
            style = "-" if name == "Reserve" else "--"
            ax.axvline(
                value, color=colour, linestyle=style, label=f"{name}: {format_number(value)}"
            )
        ax.set(xlabel="Total outstanding (0.1% to 99.9% of draws)", ylabel="Share of draws")
        amount_axis(ax.xaxis)
        ax.legend(frameon=True, framealpha=0.95, edgecolor="none")
