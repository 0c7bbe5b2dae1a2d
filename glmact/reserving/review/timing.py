"""When a booked amount falls due, and the part of a forecast for claims that have occurred."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding
from glmact.reserving.projection import Projection
from glmact.reserving.review.by_origin import age_grid, ages_at_valuation, read_by_origin
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.results import ReserveResult

EARNING_CONVENTIONS = {
    "Unearned": "the rest, at the level that the method expects: a chain ladder's ultimate, "
    "or a prior",
    "Earned payments": "each period's share is that of a gamma delay from accident to payment, "
    "fitted to the origin's pattern",
    "Earned error": "parameter error in proportion to the share earned; process variance in "
    "proportion to the reserve kept",
}


def widened(grid: FloatArray, width: int) -> FloatArray:
    """Return a copy of a grid with columns of zeros added, up to ``width``."""
    wider = np.zeros((len(grid), width))
    wider[:, : grid.shape[1]] = grid
    return wider


def _normalised(grid: FloatArray) -> FloatArray:
    sums = grid.sum(axis=1, keepdims=True)
    return np.asarray(grid / np.where(sums > 0, sums, 1.0))


def _volume_pattern(triangle: Triangle) -> FloatArray:
    """Return each period's amount in the pattern of volume-weighted factors."""
    cumulative = triangle.cumulative_values
    linked = ~np.isnan(cumulative[:, :-1] + cumulative[:, 1:])
    before = np.where(linked, cumulative[:, :-1], 0.0).sum(axis=0)
    after = np.where(linked, cumulative[:, 1:], 0.0).sum(axis=0)
    # Worked back from the end, so that a first period without claims has a share of zero.
    kept = np.where(after > 0, np.maximum(before, 0) / np.where(after > 0, after, 1.0), 1.0)
    developed = np.append(np.cumprod(kept[::-1])[::-1], 1.0)
    return np.diff(developed, prepend=0.0)


def pattern_timing(triangle: Triangle, forecast: Projection | None) -> FloatArray:
    """Return shares of each origin's future cells that add to 1, or zeros if the pattern has ended.

    They follow a forecast where it only rises, and elsewhere its pattern over all origins. Without
    a forecast they follow the triangle's volume-weighted factors. Falls take no share.
    """
    if forecast is None:
        return _normalised(np.maximum(_volume_pattern(triangle), 0) * triangle.future())
    own = forecast.increments
    past = widened(np.nan_to_num(forecast.triangle.incremental_values), own.shape[1])
    pattern = np.maximum((past + own).sum(axis=0), 0)
    pattern[pattern < 1e-12 * pattern.max()] = 0.0
    rises = (own >= 0).all(axis=1) & (own.sum(axis=1) > 0)
    return _normalised(np.where(rises[:, None], own, pattern * forecast.future))


def completed_timing(
    triangle: Triangle, timing: FloatArray, known: FloatArray, is_open: BoolArray
) -> tuple[FloatArray, BoolArray]:
    """Give a timing to open origins whose pattern has ended, and mark those without any guide.

    Such an origin follows the size of its ``known`` future cells; failing those, it is paid evenly
    over the next year.
    """
    width = max(timing.shape[1], known.shape[1])
    timing = widened(timing, width)
    ended = ~timing.any(axis=1)
    timing[ended] = _normalised(widened(np.abs(known), width))[ended]
    unguided = is_open & ~timing.any(axis=1)
    if unguided.any():
        periods = triangle.timeline.periods_a_year
        rows = np.flatnonzero(unguided)
        first = triangle.latest_diagonal + 1 - triangle.timeline.steps * rows
        timing = widened(timing, max(width, int(first.max()) + periods))
        timing[rows[:, None], first[:, None] + np.arange(periods)] = 1 / periods
    return timing, unguided


def passed_shares(triangle: Triangle) -> FloatArray:
    """Return the part of each origin period that has passed; 1 for one without data."""
    length = triangle.timeline.steps * age_grid(triangle)[1]
    return np.where(triangle.ages > 0, np.clip(ages_at_valuation(triangle) / length, 0, 1), 1.0)


def earned_shares(triangle: Triangle, share: Any = None) -> FloatArray:
    """Return the part of each origin's claims that has occurred: as given, or else by time."""
    by_time = passed_shares(triangle)
    if share is None:
        if triangle.timeline.interpolated and triangle.timeline.age_grid is None:
            raise GlmactError(
                "The realigned triangle has no dates, so the part of its latest origin that has "
                "passed is not known. Give the share that is earned, such as 0.25."
            )
        return by_time
    if not isinstance(share, Mapping | pd.Series) and not pd.api.types.is_list_like(share):
        share = {triangle.origins[-1]: share}
    shares = read_by_origin(triangle, share, "The earned share", by_time)
    if not shares.all():
        where = named("origin", triangle.origins[shares == 0])
        raise GlmactError(f"The earned share of {where} is 0. Give a share above zero.")
    return shares


def _unpaid(ages: FloatArray, span: float, shape: float, scale: float) -> FloatArray:
    """Return what is unpaid at each age of claims that occur at a rate of 1 until ``span``."""

    def excess(time: FloatArray) -> FloatArray:  # the mean of the gamma delay beyond a time
        scaled = np.maximum(time, 0) / scale
        beyond = shape * scale * special.gammaincc(shape + 1, scaled)
        return np.asarray(beyond - time * special.gammaincc(shape, scaled))

    return excess(ages - span) - excess(ages)


def _occurred_parts(ages: FloatArray, developed: FloatArray, age: float, span: float) -> FloatArray:
    """Return the part of each period's payments that is on claims from before ``age``.

    ``developed`` is the pattern at ``ages`` of claims that occur evenly until ``span``.
    """
    known = np.isfinite(developed)

    def misses(logs: FloatArray) -> FloatArray:
        shape, mean = np.exp(logs)
        fitted = 1 - _unpaid(ages[known], span, shape, mean / shape) / span
        return np.asarray(fitted - np.clip(developed[known], 0, 1))

    mean_age = np.diff(ages[known], prepend=0.0) @ (1 - np.clip(developed[known], 0, 1))
    start = np.log([1.0, float(np.clip(mean_age, span / 10, 100 * span))])
    bounds = np.log([[0.05, span / 1000], [50.0, 1000 * span]])
    shape, mean = np.exp(optimize.least_squares(misses, start, bounds=bounds, max_nfev=200).x)
    edges = np.append(0.0, ages)
    occurred = -np.diff(_unpaid(edges, age, shape, mean / shape))
    whole = -np.diff(_unpaid(edges, span, shape, mean / shape))
    # Once the fitted delay has run out, any payment is as likely to be on one claim as another.
    is_live = whole > 1e-9 * span
    parts = np.where(is_live, occurred / np.where(is_live, whole, 1.0), age / span)
    return np.asarray(np.clip(parts, 1e-12, 1))


@dataclass(frozen=True, eq=False)
class Earning:
    """A forecast for the claims that have occurred."""

    shares: FloatArray
    increments: FloatArray
    timing: FloatArray

    def findings(self, triangle: Triangle) -> list[Finding]:
        """Say so if more has emerged than the share of the ultimate that is taken as earned."""
        short = (self.shares < 1) & (self.increments.sum(axis=1) < 0)
        if not short.any():
            return []
        text = (
            f"More of {named('origin', triangle.origins[short])} has developed than is taken to be "
            "earned, so its reserve is negative. If its claims are seasonal or its exposure is "
            "falling, give the share that is earned."
        )
        return [Finding(text)]

    def conventions(self, triangle: Triangle) -> dict[str, str]:
        """Name the shares, and the rules for the payments and the error."""
        is_open = self.shares < 1
        if not is_open.any():
            return {"Earned": "every origin period is over"}
        pairs = zip(triangle.origins[is_open], self.shares[is_open], strict=True)
        shares = ", ".join(f"{100 * share:.4g}% of origin {at}" for at, share in pairs)
        return {"Earned": shares, **EARNING_CONVENTIONS}


def _developed(triangle: Triangle, row: int, cells: FloatArray, level: float) -> FloatArray:
    """Return the share of an origin's level that is developed at each age."""
    developed = 1 - (cells.sum() - cells.cumsum()) / level
    age = triangle.ages[row]
    latest = triangle.latest_values[row]
    earlier = triangle.cumulative_values[row, : age - 1]
    developed[: age - 1] *= earlier / (latest if latest > 0 else np.nan)
    return np.asarray(developed)


def earn(
    triangle: Triangle,
    increments: FloatArray,
    timing: FloatArray,
    shares: FloatArray,
    levels: FloatArray,
) -> Earning:
    """Take the unearned share of each origin's level from the periods in which it would be paid."""
    earned = increments.copy()
    timing = timing.copy()
    first, step = age_grid(triangle)
    ages = first + step * np.arange(increments.shape[1], dtype=float)
    future = triangle.future(len(ages))
    for at in np.flatnonzero((shares < 1) & (triangle.ages > 0)).tolist():
        cells = increments[at]
        if np.isnan(levels[at]) or not future[at].any():
            raise GlmactError(
                f"Origin {triangle.origins[at]} has no latest amount or nothing to forecast, so "
                "no share of it can be earned. Fill its missing cells, or give it a share of 1."
            )
        reserve = cells.sum() - (1 - shares[at]) * levels[at]
        parts = np.full(len(ages), shares[at])
        if levels[at] > 0:
            age = ages_at_valuation(triangle)[at]
            developed = _developed(triangle, at, cells, levels[at])
            parts = _occurred_parts(ages, developed, age, age / shares[at])
        sizes = parts * (np.abs(cells) if cells.any() else future[at])
        timing[at] = sizes / sizes.sum()
        earned[at] = parts * cells + (reserve - parts @ cells) * timing[at]
    return Earning(shares, earned, timing)


def kept_process_error(method: "ReserveResult", shares: FloatArray) -> FloatArray:
    """Return the multiple of each origin's process error that its earned claims keep."""
    if (shares == 1).all():
        return shares
    whole = method.projection.columns["reserve"][:-1]
    earned = whole - (1 - shares) * method.origin_levels()
    kept = np.where(whole > 0, earned / np.where(whole > 0, whole, 1.0), np.nan)
    kept = np.where(np.isnan(kept), shares, np.clip(kept, 0, 1))
    # Part of Mack's process error is doubt about the origin's level, which scales as its size.
    return np.asarray(np.maximum(np.sqrt(kept), shares))
