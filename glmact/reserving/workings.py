"""How a method's ultimates follow from its triangle, so that a workbook can show the formulas."""

from dataclasses import dataclass

import pandas as pd

from glmact.core.types import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Factors:
    """Development factors, and where they come from.

    Attributes
    ----------
    selection : DataFrame
        By step: the ``factor``; and, if it rests on link ratios, the name of their ``average``,
        any ``benchmark`` with the ``credibility`` of the data, and the factor's ``source``.
    used : array of bool, optional
        The link ratios that are averaged, origin by step.
    tail : float
    """

    selection: pd.DataFrame
    used: BoolArray | None
    tail: float


@dataclass(frozen=True, eq=False)
class Priors:
    """Expected ultimates, which are ``given`` as loss ratios or amounts, or else estimated.

    Attributes
    ----------
    given : array, optional
        By origin. Without it the loss ratio is the Cape Cod's, with this ``decay``.
    exposure : array, optional
        Without it, ``given`` holds the expected ultimates themselves.
    on_level, trend : array
        The factors that bring each origin's exposure, and its claims, to the current level.
    iterations : int
        0 for the expected loss method, 1 for Bornhuetter-Ferguson, and more for Benktander's.
    """

    given: FloatArray | None
    exposure: FloatArray | None
    on_level: FloatArray
    trend: FloatArray
    iterations: int
    decay: float = 1.0


@dataclass(frozen=True, eq=False)
class Workings:
    """A method's factors; without ``priors``, it is the chain ladder."""

    factors: Factors
    priors: Priors | None = None
