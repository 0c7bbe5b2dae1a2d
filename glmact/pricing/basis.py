"""What a model's predictions are of: the response, and the exposure and weights that go with it."""

import ast
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.data import numbers
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.families.traits import variance_power
from glmact.regression.contributions import bare_column

if TYPE_CHECKING:
    from glmact.regression import GLMResults


@dataclass(frozen=True)
class Basis:
    """The columns that give a plan's predictions their meaning, where they are known.

    Attributes
    ----------
    is_per_exposure : bool
        Whether the rates are multiplied by an exposure.
    exposure, weights : str or None
    response, divisor : str or None
        What is predicted: the first column, over the second if there is one.
    variance_power : float or None
        Of the family that was fitted.
    """

    is_per_exposure: bool = False
    exposure: str | None = None
    weights: str | None = None
    response: str | None = None
    divisor: str | None = None
    variance_power: float | None = None

    @classmethod
    def of(cls, result: "GLMResults") -> "Basis":
        """Return the basis of a fitted model."""
        frame = result.model.frame
        columns = frame.data.columns
        names = _ratio(frame.formula.responses[0]) if len(frame.formula.responses) == 1 else []
        is_known = bool(names) and all(name in columns for name in names)
        response, divisor = [*names, None][:2] if is_known else (None, None)
        return cls(
            "exposure" in frame.sources,
            frame.sources.get("exposure"),
            frame.sources.get("weights"),
            response,
            divisor,
            variance_power(result.family),
        )

    def actual(self, table: pd.DataFrame) -> FloatArray | None:
        """Return the response on some rows, or None if they do not hold it."""
        if self.response not in table.columns or self.divisor not in (None, *table.columns):
            return None
        assert self.response is not None
        amounts = numbers(table, self.response, "the response")
        if self.divisor is None:
            return amounts
        divisors = numbers(table, self.divisor, "the response")
        return amounts / np.where(divisors == 0, np.nan, divisors)

    def describe(self) -> str:
        """Say what a rate is."""
        text = self.response or "the amount"
        if self.divisor is not None:
            text += f" over {self.divisor}"
        if self.is_per_exposure:
            text += f" per unit of {self.exposure or 'exposure'}"
        return text

    def is_per_claim_of(self, frequency: "Basis") -> bool:
        """Whether this is a cost for each of the claims that the other counts."""
        claims = frequency.response
        return claims is not None and claims in (self.exposure, self.divisor, self.weights)

    def times(self, other: "Basis") -> "Basis":
        """Return the basis of a product, of which this is the frequency if either is."""
        if other.is_per_claim_of(self) and other.exposure in (None, self.response):
            # The frequency's predicted claims take the place of the claims that the other had.
            is_total = self.response in (other.exposure, other.divisor)
            response = other.response if is_total else None
            return replace(self, response=response, variance_power=None)
        if self.is_per_exposure and other.is_per_exposure:
            raise GlmactError(
                f"Both plans multiply by an exposure ({self.describe()}; {other.describe()}), and "
                "a premium takes only one. Fit one of them to a rate, with weights and no "
                "exposure; or in Python make it a pure multiplier, with .with_exposure(None)."
            )
        if other == Basis():  # a loading changes the level of the predictions, not their meaning
            return self
        return Basis(self.is_per_exposure, self.exposure)


def _ratio(code: str) -> list[str | None]:
    """Return the column of a response, or the two of one that is written as ``I(a / b)``."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id="I"), args=[ast.BinOp(top, ast.Div(), bottom)]):
            return [bare_column(ast.unparse(top)), bare_column(ast.unparse(bottom))]
    return [bare_column(code)]
