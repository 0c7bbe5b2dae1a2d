"""Booked and earned reserves; the truth is the amount that is later paid."""

from functools import partial

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.recovery import Outcome, Study, wald
from benchmarks.recovery.reserving import outcome, steps, triangle_of

YEARS = range(2015, 2025)
#: The share of an accident quarter's claims that is paid in each quarter from its own.
DELAYS = np.diff(1 - np.exp(-((np.arange(38) / 4) ** 1.2)))
QUARTER = 250.0


def blend(rng: np.random.Generator) -> dict[str, Outcome]:
    """Case reserves are noisy estimates of what is still to be paid."""
    increments = steps(rng)
    cumulative = increments.cumsum(axis=1)
    case = (cumulative[:, -1:] - cumulative) * rng.lognormal(-0.1, 0.1, cumulative.shape)
    paid = triangle_of(increments)
    incurred = triangle_of(np.diff(cumulative + case, prepend=0))
    methods = {"paid": ga.ChainLadder(paid), "incurred": ga.ChainLadder(incurred)}
    return outcome(ga.ReserveReview(paid, incurred, methods=methods).fit(), increments)


def earned(months: int, rng: np.random.Generator) -> dict[str, Outcome]:
    """Ten accident years of independent quarters, of which the last is ``months`` old."""
    occurred = 4 * (len(YEARS) - 1) + months // 3
    amounts = rng.gamma(QUARTER * DELAYS / 2, 2, (occurred, len(DELAYS)))
    quarter, delay = np.indices(amounts.shape)
    is_paid = quarter + delay < occurred
    cells = {
        "origin": YEARS[0] + quarter // 4,
        "dev": 3 * (quarter % 4 + delay + 1),
        "paid": amounts,
    }
    table = pd.DataFrame({name: values[is_paid] for name, values in cells.items()})
    table = table.groupby(["origin", "dev"], as_index=False).sum()
    paid = ga.Triangle.from_long(
        table, value="paid", cumulative=False, exposure=4 * QUARTER * np.ones(10)
    )
    truths = {
        "reserve": amounts[~is_paid].sum(),
        "open year": amounts[-months // 3 :][~is_paid[-months // 3 :]].sum(),
    }
    result = ga.CapeCod(paid).fit().earned() if months == 3 else ga.ChainLadder(paid).fit().earned()
    rows = {"reserve": result.total, "open year": result.reserves.iloc[-1]}
    return {name: wald(truths[name], *row[["reserve", "se"]]) for name, row in rows.items()}


STUDIES = [
    Study("ReserveReview", "Mack's model, noisy case reserves", blend),
    Study("CapeCod, earned()", "Accident years at 31 March", partial(earned, 3)),
    Study("ChainLadder, earned()", "Accident years at 30 June", partial(earned, 6)),
]
