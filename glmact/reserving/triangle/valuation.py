"""Placing a stated valuation date among the diagonals of long data."""

from typing import Any

import numpy as np

from glmact.core.dates import is_date
from glmact.core.errors import GlmactError, warn
from glmact.reserving.triangle.claims import valuation_end
from glmact.reserving.triangle.periods import month_end
from glmact.reserving.triangle.timeline import Timeline


def locate(
    timeline: Timeline, latest: int, valuation: Any, dayfirst: bool | None, *, is_dated: bool
) -> tuple[int, float]:
    """Return the diagonals that follow a valuation, and the part of the last one that it covers.

    ``is_dated`` says that the rows carry their own valuation dates, so that a diagonal cannot
    turn out to be shorter than its label.
    """
    if timeline.start is None or timeline.dev_months is None:
        if is_date(valuation):
            raise GlmactError("The origins are only numbered, so valuation must be a number too.")
        return latest - timeline.diagonal_at(valuation, latest), timeline.latest_fraction
    labels = [str(label) for label in timeline.calendar_labels(np.arange(latest + 1))]
    if str(valuation) in labels:
        return latest - labels.index(str(valuation)), timeline.latest_fraction
    end = valuation_end(valuation, dayfirst) if is_date(valuation) else timeline.end_of(valuation)
    ends = timeline.ends(np.arange(latest + 1))
    ends[-1] = timeline.valued_at(latest)
    if end is None or end > ends[-1]:
        raise GlmactError(
            f"The data end at {month_end(int(ends[-1])):%Y-%m-%d}, and do not reach the valuation "
            f"{valuation}. If nothing has happened since, add rows that say so."
        )
    short = (ends[-1] - end) / timeline.dev_months
    if short < 1 and not is_dated and timeline.latest_fraction == 1:
        return 0, float(1 - short)
    if end < ends[0]:
        raise GlmactError(f"The valuation {valuation} is before the first diagonal ends.")
    last = int(np.searchsorted(ends, end, side="right")) - 1
    if ends[last] != end:
        warn(
            f"No diagonal is valued at {valuation}, so the data are cut back to "
            f"{month_end(int(ends[last])):%Y-%m-%d}."
        )
    return latest - last, timeline.latest_fraction
