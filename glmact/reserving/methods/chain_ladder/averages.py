"""The usual averages of link ratios, side by side."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmact.core.checks import check_count
from glmact.reserving.base import check_triangle
from glmact.reserving.methods.chain_ladder.selection import LinkRules
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import with_ages

#: Each row's name, its average, and the number of ratios that it drops at each end.
_KINDS = (
    ("volume", "volume", 0),
    ("simple", "simple", 0),
    ("simple without high and low", "simple", 1),
    ("geometric", "geometric", 0),
)


def link_averages(triangle: Triangle, windows: Iterable[int | None] = (None, 5, 3)) -> pd.DataFrame:
    """Average each step's link ratios in the usual ways, to select factors from.

    Parameters
    ----------
    triangle : Triangle
    windows : list of int or None
        How many of the latest ratios to average; None for all.

    Returns
    -------
    DataFrame
        A row for each average and a column for each step, by age if the triangle was given so.
        A row can be given to `ChainLadder` as its ``factors``.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[100, 200], [300, 450], [200]], cumulative=True)
    >>> ga.link_averages(paid).loc[["volume, all", "simple, all"], 1].tolist()
    [1.625, 1.75]
    """
    check_triangle(triangle)
    given = list(windows) if isinstance(windows, Iterable) else [windows]
    counts = [None if count is None else check_count("A window", count) for count in given]
    rows = {}
    for name, average, dropped in _KINDS:
        for count in counts:
            rules = LinkRules(
                triangle,
                average=average,
                latest=count and count * triangle.timeline.steps,
                drop_high=dropped,
                drop_low=dropped,
                exclude=(),
                exclude_calendar=(),
            )
            label = f"{name}, {'all' if count is None else f'latest {count}'}"
            rows[label] = rules.estimate(triangle.cumulative_values, rules.used).factors
    steps = pd.RangeIndex(1, triangle.shape[1], name="dev")
    table = pd.DataFrame(np.array([*rows.values()]), pd.Index(rows, name="average"), steps)
    return with_ages(triangle.as_given(table), triangle.timeline)
