"""A chain ladder whose factors are worked out from other triangles."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder


class DerivedLadder(ChainLadder):
    """Projects the actual amounts by derived factors, with Mack's errors from their own ratios.

    A surprise in new data is taken to move a derived factor as far as it moves the triangle's own
    average, since the other triangles are not simulated.
    """

    #: What `ChainLadderResults.selection` calls a derived factor.
    source_name: str

    @abstractmethod
    def _derive(self) -> FloatArray:
        """Return the factors, with NaN at a step for which there is none."""

    @cached_property
    def derived_factors(self) -> FloatArray:
        """The factors from the other triangles."""
        return self._derive()

    def _data_factors(self) -> FloatArray:
        return self.derived_factors

    def _average(self, cumulative: FloatArray, eligible: BoolArray) -> FloatArray:
        return self.rules.estimate(cumulative, self.rules.trimmed(cumulative, eligible)).factors

    def estimate_factors(self, cumulative: FloatArray, eligible: BoolArray) -> FloatArray:
        """Return the factors of a stack of triangles that continue this one.

        Parameters
        ----------
        cumulative : array
            Triangle by origin by development.
        eligible : array of bool
            The link ratios that may be averaged.

        Returns
        -------
        array
        """
        triangle = self.triangle
        factors = np.nan_to_num(self.select(self.derived_factors), nan=1.0)
        projected = mack.project(np.nan_to_num(triangle.latest_values), triangle.ages, factors)
        expected = np.where(triangle.future(), projected, triangle.cumulative_values)
        surprise = self._average(cumulative, eligible) - self._average(expected, eligible)
        factors = self.select(self.derived_factors + np.nan_to_num(surprise))
        return np.where(self.unreached & np.isnan(factors), 1.0, factors)

    def sources(self) -> list[str]:
        """Say where each step's factor comes from, before any tail attaches."""
        own = ("average", "blend")
        return [self.source_name if source in own else source for source in super().sources()]

    def _explain(self, step: int) -> str:
        if np.isnan(self.derived_factors[step]) and not np.isnan(self.links.factors[step]):
            return f"there is no {self.source_name} factor"
        return super()._explain(step)
