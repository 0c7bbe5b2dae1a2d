"""An HGLM with three random terms on 678,013 policies, as they are and summed into cells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import glmact as ga
from benchmarks.bench_glm import policies
from benchmarks.harness import Row, agrees, scales, seconds

FIXED = ["area", "vehicle_gas", "driver_band", "vehicle_band"]
GROUPS = ["region", "vehicle_brand", "bonus_malus"]


def fit(data: pd.DataFrame, extra: tuple[str, ...] = ()) -> np.ndarray:
    """Return the coefficients, their errors and the variances."""
    terms = " + ".join([*FIXED, *extra, *(f"(1 | {name})" for name in GROUPS)])
    family = ga.families.Poisson()
    model = ga.HGLM(
        f"claim_count ~ {terms}", data, family, effects="conjugate", exposure="exposure"
    )
    result = model.fit()
    return np.r_[result.params, result.bse, result.variance_components]


def summed(data: pd.DataFrame) -> pd.DataFrame:
    cells = data.groupby(FIXED + GROUPS, observed=True, as_index=False)
    return cells[["claim_count", "exposure"]].sum()


def run() -> Iterator[Row]:
    data = policies()
    found = []
    by_cell = seconds(lambda: found.append(fit(summed(data))), 1)
    by_policy = seconds(lambda: found.append(fit(data)), 1)
    task = "HGLM, three crossed terms, 678,013 policies"
    yield scales(f"{task}, against summing them into cells first", by_cell, by_policy, 3)
    gap = float(np.abs(found[0] - found[1]).max())
    yield agrees(task, "largest gap to the estimates from cells", gap, 1e-5)
