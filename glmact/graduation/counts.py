"""A first look at a graduation's data, which decides how its rows are to be read."""

from functools import cached_property

import numpy as np
import pandas as pd

from glmact.core.data import numbers
from glmact.core.errors import held_warnings
from glmact.core.expression import Expression, caller_namespace
from glmact.core.formula import Formula
from glmact.core.frame import ModelFrame
from glmact.core.types import BoolArray, Column, FloatArray

FEW_DEATHS = 10
#: From this age, national tables have cells with a death or two and exposure rounded to zero.
_EXTREME_AGE = 95


class Counts:
    """Every row's deaths, exposure and weight, before any row is left out."""

    def __init__(
        self, formula: Formula, source: pd.DataFrame, exposure: Column, weights: Column | None
    ) -> None:
        self._formula = formula
        self._source = source
        self.exposure = numbers(source, exposure, "exposure")
        self.weights = numbers(source, 1.0 if weights is None else weights, "weights")

    @cached_property
    def deaths(self) -> FloatArray:
        left = " + ".join(self._formula.responses)
        with held_warnings():  # the whole formula's frame will give them
            frame = ModelFrame(f"{left} ~ 1", self._source)
        found = np.zeros(len(self._source))
        found[frame.positions] = frame.response.reshape(len(frame.positions), -1)[:, 0]
        return found

    def unexposed(self, ages: FloatArray) -> BoolArray:
        """Mark the rows at extreme ages that have a few deaths and no exposure."""
        empty = (self.exposure == 0) & (ages >= _EXTREME_AGE) & (self.weights > 0)
        if empty.any():
            empty &= (self.deaths > 0) & (self.deaths <= FEW_DEATHS)
        return np.asarray(empty)


def covariates(formula: Formula, source: pd.DataFrame) -> list[str]:
    """Return the columns that the right of a formula reads."""
    namespace = caller_namespace()
    terms = [code for code in formula.expressions if code not in formula.responses]
    names = (name for code in terms for name in Expression(code, source, namespace).columns)
    return list(dict.fromkeys(names))
