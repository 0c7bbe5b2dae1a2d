"""Restating cumulative amounts on another grid of origins and valuations."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray, IntArray
from glmact.reserving.triangle.periods import period_labels
from glmact.reserving.triangle.timeline import Timeline


def coarsen(
    cumulative: FloatArray, old: Timeline, latest: int, length: int, step: int, year_end: int | None
) -> tuple[FloatArray, Timeline, IntArray]:
    """Return amounts on origins of ``length`` months valued every ``step``, and each row's new row.

    Valuations are counted back from the latest, so none of the data is lost. An origin that has
    run past the last column is taken to stay at its last value.
    """
    end = int(old.ends(np.array(latest)))
    assert old.start is not None and old.dev_months is not None
    old_length = old.steps * old.dev_months
    if year_end is None:
        year_end = old.start if old_length == 12 else 0
    start = old.start - (old.start - year_end) % length
    if (
        length % old_length
        or step % old.dev_months
        or length % step
        or (old.start - start) % old_length
    ):
        raise GlmactError(
            "to_grain can only merge whole periods, and development periods cannot be longer "
            f"than origin periods. This triangle has origins of {old_length} months and "
            f"development periods of {old.dev_months}."
        )
    begins = old.start + old_length * np.arange(len(cumulative))
    row = (begins - start) // length
    width = -((start - end) // step)
    first_age = end - start - (width - 1) * step
    labels = period_labels(start + length * np.arange(1, row[-1] + 2), length).rename("origin")
    note = old.note
    if start < old.start:
        note += f" Origin {labels[0]} holds only part of its period."
    new = Timeline(
        labels,
        length // step,
        start,
        step,
        first_age,
        note=note.strip(),
        in_months=old.in_months,
        interpolated=old.interpolated,
        shares_exposure=old.shares_exposure,
    )

    valued = new.ends(new.diagonals(width))[row]
    col = (valued - begins[:, None] - (old.first_age or 0)) // old.dev_months
    last = cumulative.shape[1] - 1
    parts = np.take_along_axis(cumulative, np.clip(col, 0, last), axis=1)
    parts = np.where(valued > end, np.nan, np.where(col < 0, 0.0, parts))
    grid = np.zeros((len(labels), width))
    np.add.at(grid, row, parts)
    reached = np.flatnonzero(((col >= last) | (valued >= end)).all(axis=0))
    return grid[:, : reached[0] + 1], new, row


def sum_exposure(
    exposure: FloatArray, old: Timeline, new: Timeline, row: IntArray, latest: int
) -> FloatArray:
    """Return the merged origins' exposure; NaN for the last if more of it is still to come."""
    assert old.start is not None and new.start is not None
    covered, whole = (
        start + len(line.origins) * line.steps * (line.dev_months or 0)
        for start, line in ((old.start, old), (new.start, new))
    )
    sums = np.bincount(row, exposure).astype(float)
    if old.valued_at(latest) <= covered < whole:
        warn(
            f"Origin {new.origins[-1]} is left without an exposure: its reserve will be for the "
            f"whole period, but the exposures given (sum {sums[-1]:,.10g}) stop "
            f"{whole - covered} month(s) short of its end. Give the whole period's with "
            "with_exposure()."
        )
        sums[-1] = np.nan
    return sums


def growth_curve(ages: FloatArray | IntArray, amounts: FloatArray) -> CubicHermiteSpline:
    """Return a cubic from zero through cumulative amounts, monotone between each two."""
    x = np.r_[0, ages]
    y = np.r_[0, amounts]
    slopes = PchipInterpolator(x, y).derivative()(x)
    # While exposure is being earned, the rate of payment rises steadily from zero; the cap at
    # three times the next secant keeps the curve monotone.
    slopes[0] = 0.0
    secants = np.diff(y) / np.diff(x)
    if len(x) > 2 and secants[:2].min() > 0:
        slopes[1] = min(2 * secants[0], 3 * secants[1])
    return CubicHermiteSpline(x, y, slopes)


def realign(cumulative: FloatArray, old: Timeline, latest: int) -> tuple[FloatArray, Timeline]:
    """Interpolate earlier diagonals to the anniversaries of a short latest one."""
    step = old.dev_months or 12
    first = old.first_age or step
    short = step * (1 - old.latest_fraction)
    width = cumulative.shape[1]
    ages = first + step * np.arange(width)
    wanted = ages - short
    if wanted[0] <= 0:
        raise GlmactError("The first development period is too short to realign. Use at() instead.")
    on_latest = old.diagonals(width) == latest
    grid = np.full(cumulative.shape, np.nan)
    for row, values in enumerate(cumulative):
        known = ~np.isnan(values)
        if known.any():
            valued = np.where(on_latest[row], wanted, ages)[known]
            grid[row, known] = growth_curve(valued, values[known])(wanted[known])
    grid[on_latest] = cumulative[on_latest]
    note = (
        f"{old.note} All diagonals but the latest are interpolated to its anniversaries. The first "
        "column depends most on that: early in its period, the latest origin's reserve can be out "
        "by half. Set that one from its exposure, or build the triangle from the claims."
    ).strip()
    first_age = None if old.first_age is None else round(wanted[0])
    return grid, replace(
        old, first_age=first_age, latest_fraction=1.0, note=note, interpolated=True
    )
