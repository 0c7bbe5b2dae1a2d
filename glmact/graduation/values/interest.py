"""A rate of interest, or a yield curve."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray

#: An annual effective rate, or spot rates: a list for terms 1, 2, 3 and so on, or by term.
Interest: TypeAlias = float | Sequence[float] | Mapping[Any, float] | pd.Series
_LONGEST_TERM = 200


def check_interest(interest: object) -> float:
    """Refuse a rate that is likely to be in per cent."""
    return check_number("interest (0.03 for 3%)", interest, -0.5, 1)


class YieldCurve:
    """Spot rates at whole terms, with constant forward rates between, and the last held after."""

    def __init__(self, interest: Interest) -> None:
        if isinstance(interest, Mapping | pd.Series):
            pairs = list(interest.items())
        else:
            pairs = list(enumerate(np.ravel(np.asarray(interest, dtype=object)).tolist(), 1))
        name = "Each term of the yield curve, in years,"
        spots = {check_count(name, term, 1, _LONGEST_TERM): rate for term, rate in pairs}
        if not pairs or len(spots) < len(pairs):
            raise GlmactError("interest must be a rate, or have one spot rate for each term.")
        self.terms = np.array(sorted(spots))
        self.spots = np.array([check_interest(spots[term]) for term in self.terms])

    def discount(self, times: FloatArray) -> FloatArray:
        """Return the present value of 1 due at each time."""
        forces = np.log1p(self.spots)
        within = np.interp(times, np.r_[0, self.terms], np.r_[0, self.terms * forces])
        return np.asarray(np.exp(-np.where(times > self.terms[-1], times * forces[-1], within)))

    def describe(self) -> str:
        if len(self.terms) == 1:
            return f"interest at {100 * self.spots[0]:g}% a year, effective"
        return (
            f"spot rates to {self.terms[-1]} years, with constant forward rates between terms, "
            "and the last spot rate after"
        )
