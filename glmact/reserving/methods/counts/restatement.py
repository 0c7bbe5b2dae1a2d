"""Restating past diagonals at the latest one's speed of settlement and level of case reserves.

Berquist and Sherman (1977). Arrays are cumulative, origin by development.
"""

import numpy as np

from glmact.core.types import BoolArray, FloatArray, IntArray


def latest_rows(values: FloatArray) -> IntArray:
    """Return, for each development period, the last origin that has a value."""
    return np.asarray(len(values) - 1 - np.argmax(~np.isnan(values[::-1]), axis=0))


def current_disposal(closed: FloatArray, ultimate: FloatArray) -> FloatArray:
    """Return the share of its claims that the latest origin to reach each age had closed."""
    rates = closed / np.where(ultimate > 0, ultimate, np.nan)[:, None]
    return np.asarray(rates[latest_rows(rates), np.arange(closed.shape[1])])


def _paid_at(
    wanted: FloatArray, closed: FloatArray, paid: FloatArray, exponential: bool
) -> FloatArray:
    """Read one origin's payments off its own history, at other numbers of closed claims."""
    closed = np.maximum.accumulate(closed)  # a reopened claim does not undo its payments
    rising = np.flatnonzero(np.diff(closed) > 0)
    if not rising.size:
        return np.asarray(paid[0] * wanted / closed[0] if closed[0] else paid[0] + 0 * wanted)
    start = rising[np.maximum(np.searchsorted(closed[rising], wanted) - 1, 0)]
    part = (wanted - closed[start]) / (closed[start + 1] - closed[start])
    low = paid[start]
    high = paid[start + 1]
    line = low + part * (high - low)
    # Below the first point, a straight line runs to no payments for no claims.
    line = np.where(part < 0, low * wanted / np.where(part < 0, closed[start], 1.0), line)
    is_curved = exponential & (low > 0) & (high > 0)
    growth = np.where(is_curved, high / np.where(is_curved, low, 1.0), 1.0)
    with np.errstate(over="ignore"):  # an overflow is refused by the caller
        return np.where(is_curved, low * growth**part, line)


def restate_paid(
    paid: FloatArray, closed: FloatArray, wanted: FloatArray, *, exponential: bool
) -> tuple[FloatArray, BoolArray]:
    """Return payments at the ``wanted`` closed counts, and the cells that are extrapolated."""
    restated = np.full(paid.shape, np.nan)
    outside = np.zeros(paid.shape, dtype=bool)
    for row, counts in enumerate(closed):
        known = ~np.isnan(paid[row] + counts + wanted[row])
        if known.any():
            targets = wanted[row, known]
            own = counts[known]
            moved = ~np.isclose(targets, own, rtol=1e-12, atol=0)
            found = _paid_at(targets, own, paid[row, known], exponential)
            restated[row, known] = np.where(moved, found, paid[row, known])
            outside[row, known] = moved & ((targets < own.min()) | (targets > own.max()))
    return restated, outside


def current_average_case(case: FloatArray, open_claims: FloatArray, growth: float) -> FloatArray:
    """Return each age's latest average case reserve, deflated by ``growth`` an origin.

    It is NaN in a column in which no origin has open claims.
    """
    averages = case / np.where(open_claims > 0, open_claims, np.nan)
    rows = latest_rows(averages)
    latest = averages[rows, np.arange(case.shape[1])]
    return np.asarray(latest * growth ** (np.arange(len(case))[:, None] - rows).astype(float))
