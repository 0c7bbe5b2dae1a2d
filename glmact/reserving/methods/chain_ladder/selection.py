"""Which link ratios enter each factor, and how they are averaged."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import named, warn
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.cells import mark_cells, surviving_cells
from glmact.reserving.triangle.steps import StepOption

#: Mack's alpha for each average. A geometric mean has the errors of the simple one.
AVERAGES = {"simple": 0, "volume": 1, "regression": 2, "geometric": 0}


def _check_average(name: Any) -> str:
    check_choice("average", name, AVERAGES)
    return str(name)


def _check_drop(name: str, count: Any) -> int:
    return check_count(name, int(count) if isinstance(count, bool | np.bool_) else count, 0)


def extremes(
    cumulative: FloatArray, eligible: BoolArray, high: IntArray, low: IntArray
) -> tuple[BoolArray, BoolArray]:
    """Mark each step's ``high`` highest and ``low`` lowest ratios, for a stack of triangles.

    Of equal ratios, that on the larger amount ranks higher. A link from zero ranks as infinite. A
    step that would be left without a ratio keeps them all.
    """
    before = cumulative[..., :-1]
    with np.errstate(all="ignore"):
        # Rounded, so that the unit of the amounts cannot break a tie.
        ratios = np.where(eligible, np.round(cumulative[..., 1:] / before, 12), np.nan)
    ranked = ~np.isnan(ratios)
    rank = np.lexsort((before, ratios), axis=-2).argsort(axis=-2)
    lowest = ranked & (rank < low)
    highest = ranked & (rank >= ranked.sum(axis=-2, keepdims=True) - high)
    leaves_one = (np.isfinite(ratios) & ~lowest & ~highest).any(axis=-2, keepdims=True)
    return highest & leaves_one, lowest & leaves_one


def estimate_credibility(
    estimates: FloatArray, variances: FloatArray, benchmark: FloatArray
) -> FloatArray:
    """Return the weight of each estimated factor against a benchmark's.

    The true factors scatter about the benchmark's, so the weight is that scatter's share of the
    whole variance (Gisler and Wüthrich, 2008). It is taken to be in proportion to each step's
    development, at the one level that makes the squared standardised gaps average 1 (Paule and
    Mandel, 1982).
    """
    development = ((estimates - 1) ** 2 + (benchmark - 1) ** 2) / 2
    gaps = (estimates - benchmark) ** 2
    noisy = (variances > 0) & (development > 0)

    def surplus(level: float) -> float:
        return float((gaps[noisy] / (variances + level * development)[noisy] - 1).sum())

    # A gap is at most twice the root mean square of the two developments, so 4 bounds the level.
    level = optimize.brentq(surplus, 0, 4, xtol=1e-14) if surplus(0) > 0 else 0.0
    scatter = level * development
    weights = scatter / np.where(noisy, scatter + variances, np.nan)
    return np.where(variances == 0, 1.0, np.nan_to_num(weights))


class LinkRules:
    """A chain ladder's rules for averaging, and the links of its triangle that they admit.

    Every mask is origin by step. A link is *usable* if both its amounts are known, *eligible* if
    it is also within the window and not excluded, and *used* if it is not then dropped.
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        average: Any,
        latest: Any,
        drop_high: Any,
        drop_low: Any,
        exclude: Iterable[tuple[Any, Any]],
        exclude_calendar: Any,
    ) -> None:
        self.triangle = triangle
        steps = triangle.shape[1] - 1
        read = partial(StepOption.read, timeline=triangle.timeline, steps=steps)
        self.options = [
            read(average, "average", "volume", _check_average),
            read(latest, "latest", None, partial(check_count, "latest")),
            read(drop_high, "drop_high", 0, partial(_check_drop, "drop_high")),
            read(drop_low, "drop_low", 0, partial(_check_drop, "drop_low")),
        ]
        averages, windows, high, low = (option.values(steps) for option in self.options)
        self.averages: list[str] = averages
        self.windows: FloatArray = np.array([window or np.inf for window in windows], float)
        self.high: IntArray = np.array(high, int)
        self.low: IntArray = np.array(low, int)
        alphas = [AVERAGES[name] for name in averages]
        self.alpha: mack.Alpha = (
            np.array(alphas) if len(set(alphas)) > 1 else max(alphas, default=1)
        )
        self.geometric = np.array(averages) == "geometric" if "geometric" in averages else None
        self.usable = mack.usable_links(triangle.cumulative_values)
        self.excluded = mark_cells(triangle, exclude, self.usable, "link ratio")
        #: The diagonal on which each link ends.
        self.diagonals = triangle.timeline.diagonals(steps) + 1
        self._periods = self._as_list(exclude_calendar)
        self.off_calendar = np.zeros(self.usable.shape, dtype=bool)
        for period in self._periods:
            diagonals = triangle.timeline.diagonals_in(period, triangle.latest_diagonal)
            self.off_calendar |= self.usable & np.isin(self.diagonals, diagonals)
        admitted = self.usable & ~self.excluded & ~self.off_calendar
        self.eligible = self.in_window(admitted, triangle.latest_diagonal)
        self.used = self.trimmed(triangle.cumulative_values, self.eligible)
        self._warn_of_short_windows()

    @staticmethod
    def _as_list(periods: Any) -> list[Any]:
        if isinstance(periods, Iterable) and not isinstance(periods, str):
            return list(periods)
        return [] if periods is None else [periods]

    def _warn_of_short_windows(self) -> None:
        finer = self.triangle.timeline.steps
        shortest = self.windows.min(initial=np.inf)
        if finer > 1 and shortest < 2 * finer:
            warn(
                f"latest={shortest:.0f} counts diagonals, of which an origin period has {finer}, "
                f"so some steps have under two link ratios. For {shortest:.0f} ratios a step, give "
                f"latest={shortest * finer:.0f}."
            )

    @property
    def drops(self) -> bool:
        """Whether any high or low ratios are to be dropped."""
        return bool(self.high.any() or self.low.any())

    @property
    def moves(self) -> bool:
        """Whether a link that is used now may not be once there are more data."""
        return self.drops or bool(np.isfinite(self.windows).any())

    def in_window(self, links: BoolArray, latest_diagonal: int) -> BoolArray:
        """Keep the links that are recent enough when the data reach a diagonal."""
        return np.asarray(links & (self.diagonals > latest_diagonal - self.windows))

    def _extremes(self, cumulative: FloatArray, eligible: BoolArray) -> tuple[BoolArray, BoolArray]:
        # Only the volume-weighted average counts a link from zero.
        counted = eligible & ((cumulative[..., :-1] != 0) | (self.alpha == 1))
        return extremes(cumulative, counted, self.high, self.low)

    def trimmed(self, cumulative: FloatArray, eligible: BoolArray) -> BoolArray:
        """Drop the high and low ratios from the eligible links of a stack of triangles."""
        if not self.drops:
            return eligible
        highest, lowest = self._extremes(cumulative, eligible)
        return eligible & ~highest & ~lowest

    def estimate(self, cumulative: FloatArray, used: BoolArray) -> mack.Links:
        """Average the ``used`` links of a stack of triangles."""
        return mack.estimate_links(cumulative, used, self.alpha, self.geometric)

    def status(self) -> Any:
        """Return each link as "used", or as the reason why it is not; "" where there is none."""
        cumulative = self.triangle.cumulative_values
        highest, lowest = self._extremes(cumulative, self.eligible)
        reasons = {
            "": ~self.usable,
            "excluded": self.excluded,
            "calendar": self.off_calendar,
            "old": ~self.eligible,
            "high": highest,
            "low": lowest,
            "zero": (cumulative[:, :-1] == 0) & (self.alpha != 1),
        }
        return np.select(list(reasons.values()), list(reasons), "used")

    def carry(self, triangle: Triangle) -> dict[str, Any]:
        """Return the arguments that give the same rules on another triangle."""
        old = self.triangle.timeline
        new = triangle.timeline
        steps = triangle.shape[1] - 1
        usable = mack.usable_links(triangle.cumulative_values)
        periods = self._periods
        if periods and old.age_grid == new.age_grid:  # an earlier valuation may not reach them all
            reached = set(map(str, new.calendar_labels(np.arange(triangle.latest_diagonal + 1))))
            periods = [label for label in self._excluded_periods() if label in reached]
        return {
            **{option.name: option.carried(old, new, steps) for option in self.options},
            "exclude": surviving_cells(self.triangle, self.excluded, triangle, usable),
            "exclude_calendar": periods,
        }

    def _excluded_periods(self) -> list[str]:
        diagonals = np.unique(self.diagonals[self.off_calendar])
        return [str(label) for label in self.triangle.timeline.calendar_labels(diagonals)]

    def conventions(self) -> dict[str, str]:
        """Name the ratios that the factors rest on."""
        windows = ["all" if np.isinf(size) else f"the latest {size:.0f}" for size in self.windows]
        found = {"Diagonals": by_steps(windows) or "all"}
        finer = self.triangle.timeline.steps
        if np.isfinite(self.windows).any() and finer > 1:
            found["Diagonals"] += f"; every {finer} give each step one ratio"
        if self.excluded.any():
            found["Excluded ratios"] = "from " + cells(self.triangle, self.excluded, most=1000)
        if self.off_calendar.any():
            found["Excluded diagonals"] = (
                f"ratios that end in {', '.join(self._excluded_periods())}"
            )
        if self.drops:
            pairs = zip(self.high, self.low, strict=True)
            drops = [f"the {high} highest and {low} lowest" for high, low in pairs]
            found["Dropped ratios"] = f"{by_steps(drops)}; none where that would leave no ratio"
        return found


def by_steps(texts: list[str]) -> str:
    """Say what holds at each step, or once if it holds at all of them."""
    steps: dict[str, list[int]] = {}
    for step, text in enumerate(texts, 1):
        steps.setdefault(text, []).append(step)
    if len(steps) == 1:
        return texts[0]
    return "; ".join(f"{text} at {named('step', where)}" for text, where in steps.items())
