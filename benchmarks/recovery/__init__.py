"""The recovery study: does each estimator's default find the truth, and do its intervals hold?

A module of this package lists its `Study` objects in ``STUDIES``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: The multiple of a standard error that gives a 95% interval.
Z = 1.959964


@dataclass(frozen=True)
class Outcome:
    """One estimate beside the truth. ``cautioned`` says that the result doubted its interval."""

    truth: float
    estimate: float
    lower: float
    upper: float
    cautioned: bool = False


def wald(truth: float, estimate: float, error: float, cautioned: bool = False) -> Outcome:
    """Return an outcome whose interval is the estimate within `Z` standard errors."""
    return Outcome(truth, estimate, estimate - Z * error, estimate + Z * error, cautioned)


@dataclass(frozen=True)
class Study:
    """An estimator on some data; ``run`` simulates once and returns an outcome a quantity."""

    estimator: str
    data: str
    run: Callable[[np.random.Generator], dict[str, Outcome]]
    repeats: int = 300
