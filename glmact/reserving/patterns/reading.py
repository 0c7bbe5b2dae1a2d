"""Reading and checking the values of a pattern."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray, IntArray
from glmact.reserving.triangle.periods import MAX_PERIODS

#: In months: the longest annual triangle, followed by the longest tail.
MAX_AGE = 24 * MAX_PERIODS
_AGE = re.compile(r"(\d+) ?(?:m|months)?")


def by_age(given: Any, noun: str) -> tuple[IntArray, FloatArray]:
    """Return a mapping's ages in ascending order, and its values."""
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise GlmactError(
            f"A pattern needs a dict or Series with a {noun} for each age in months, such as "
            "{12: ..., 24: ...}."
        )
    keys = [key for key, _ in given.items()]
    if isinstance(given, pd.Series) and given.index.name == "dev":
        if "age_grid" not in given.attrs:
            raise GlmactError(
                "The values are by development period, and not by age. Use a result's pattern, "
                "or label them with triangle.by_age()."
            )
        first, spacing = given.attrs["age_grid"]
        keys = [first + (key - 1) * spacing for key in keys]
    ages = []
    for key in keys:
        match = _AGE.fullmatch(key.strip()) if isinstance(key, str) else None
        ages.append(check_count("An age in months", int(match[1]) if match else key, 1, MAX_AGE))
    if len(set(ages)) < len(ages):
        raise GlmactError("The pattern names an age twice. Give each age once.")
    values = [
        check_number(f"The {noun} at {age} months", value)
        for age, (_, value) in zip(ages, given.items(), strict=True)
    ]
    order = np.argsort(ages)
    return np.array(ages)[order], np.array(values)[order]


def positive_by_age(given: Any, noun: str) -> tuple[IntArray, FloatArray]:
    """Return ages and factors, refusing a factor that is not above zero."""
    ages, values = by_age(given, noun)
    if (values <= 0).any():
        raise GlmactError(f"The {noun} at {ages[values <= 0][0]} months must be above 0.")
    return ages, values


def check_shares(ages: IntArray, shares: FloatArray) -> None:
    """Refuse shares that no claims could follow, or that are plainly something else."""
    has_begun = np.cumsum(shares != 0) > 0
    if not has_begun[-1] or (shares[has_begun] <= 0).any():
        age = ages[has_begun & (shares <= 0)][0] if has_begun[-1] else ages[-1]
        raise GlmactError(f"The share at {age} months must be above 0; only the first may be 0.")
    if shares[-1] > 2:
        raise GlmactError(f"The last share is {shares[-1]:g}. Give fractions: 0.85 for 85%.")
    falls = np.diff(shares) < 0
    if falls.any() and shares[-1] < 0.5:
        raise GlmactError(
            f"The shares fall to {shares[-1]:g}, so they do not seem to be cumulative. For the "
            "share of each period use Pattern.from_increments."
        )
    if shares[0] > 1.5 and np.all(np.diff(shares) <= 0):
        warn(
            f"The pattern starts at {shares[0]:g} times the ultimate, and falls. If these are "
            "factors, use Pattern.from_factors or Pattern.from_cumulative_factors."
        )
