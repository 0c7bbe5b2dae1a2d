"""The development pattern behind the prior-based methods, on stacks of triangles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, UndefinedError, named
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding
from glmact.reserving.methods.chain_ladder import describe
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.chain_ladder.selection import by_steps
from glmact.reserving.tails import FittedTail, PlacedTail, require_curve
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import key_of


def shares(factors: FloatArray, idle: int) -> FloatArray:
    """Return the part of the ultimate that falls in each period; none in the first ``idle``."""
    ones = np.ones((*factors.shape[:-1], 1))
    developed = np.cumprod(np.concatenate([ones, factors], axis=-1), axis=-1)
    developed[..., :idle] = 0.0
    return np.diff(developed / developed[..., -1:], prepend=0.0)


def _without_claims(triangle: Triangle) -> BoolArray:
    """Mark the steps that start from a period in which no origin has claims."""
    return np.asarray(~np.nan_to_num(triangle.cumulative_values[:, :-1]).any(axis=0))


@dataclass(frozen=True, eq=False)
class LadderPattern:
    """The factors of a chain ladder, with its averaging and selections."""

    ladder: ChainLadder

    def factors(self, cumulative: FloatArray, new: BoolArray | None = None) -> FloatArray:
        """Estimate from the triangle's own cells, and from any ``new`` ones."""
        eligible = self.ladder.rules.eligible if new is None else self.ladder.links_after(new)
        return self.ladder.estimate_factors(cumulative, eligible)

    def idle(self, factors: FloatArray) -> int:
        """Return the number of first periods in which no claims are expected."""
        ladder = self.ladder
        is_idle = _without_claims(ladder.triangle)
        if ladder.pattern is not None:
            is_idle |= ladder.data_weights == 0
        return int(np.cumprod(is_idle & np.isnan(factors)).sum())

    @property
    def is_given(self) -> bool:
        """Whether the factors are a given pattern's, and so use up no degrees of freedom."""
        return self.ladder.pattern is not None and not self.ladder.data_weights.any()

    @property
    def last_step(self) -> int:
        return self.ladder.last_step

    def estimates(self, cumulative: FloatArray) -> FloatArray:
        """Return the factors that the data give, whatever is selected."""
        return self.ladder.rules.estimate(cumulative, self.ladder.used).factors

    def gradient(self, cumulative: FloatArray) -> FloatArray:
        """Return each factor's derivative in each increment: step by origin by development."""
        alpha = self.ladder.alpha
        used = self.ladder.used
        links = self.ladder.rules.estimate(cumulative, used)
        before = cumulative[:, :-1]
        after = cumulative[:, 1:]
        before = np.where(before != 0, before, np.inf)
        by_after = np.nan_to_num(links.leverage / before)
        by_before = np.nan_to_num(by_after * ((alpha - 1) * after / before - alpha * links.factors))
        step = np.arange(used.shape[1])[:, None, None]
        dev = np.arange(cumulative.shape[1])
        return np.asarray(
            by_after.T[:, :, None] * (dev <= step + 1) + by_before.T[:, :, None] * (dev <= step)
        )

    def conventions(self) -> dict[str, str]:
        source = f"chain ladder, with {by_steps(self.ladder.rules.averages)} averages"
        return {
            "Pattern": "given" if self.is_given else source,
            **describe.conventions(self.ladder),
        }

    def findings(self, tail: PlacedTail | None) -> list[Finding]:
        return describe.pattern_findings(self.ladder, tail)

    def selection(self, factors: pd.Series, tail: FittedTail | None) -> pd.DataFrame:
        return describe.selection(self.ladder, factors, tail)

    def link_status(self) -> pd.DataFrame:
        return self.ladder.triangle.label(self.ladder.rules.status())

    def explain(self, step: int) -> str:
        key = key_of(self.ladder.triangle.timeline, step)
        return (
            "Its amounts do not sum to a positive number at both ends. Select a factor, as in "
            f"pattern=ChainLadder(triangle, factors={{{key}: 1.0}}), or use pattern='additive'."
        )


@dataclass(frozen=True, eq=False)
class AdditivePattern:
    """Each period's increments over the volume of the origins that have reached it."""

    triangle: Triangle
    volume: FloatArray
    is_given = False

    def idle(self, factors: FloatArray) -> int:
        """Return the number of first periods in which no claims are expected."""
        return int(np.cumprod(_without_claims(self.triangle) & np.isnan(factors)).sum())

    @property
    def last_step(self) -> int:
        return max(int(self.triangle.ages[self.volume > 0].max()) - 1, 1)

    def _weights(self, new: BoolArray | None) -> FloatArray:
        known = ~np.isnan(self.triangle.incremental_values)
        known = known if new is None else known | new[:, : known.shape[1]]
        volume = self.volume @ known
        # The last periods, if no business has reached them, have no claims.
        is_reached = np.cumsum(volume[::-1])[::-1] > 0
        return np.asarray(known / np.where(volume > 0, volume, np.where(is_reached, np.nan, 1.0)))

    def _ratios(self, cumulative: FloatArray, weights: FloatArray) -> FloatArray:
        """Return the cumulative loss ratio at each period; NaN where it is not positive."""
        increments = np.nan_to_num(np.diff(cumulative, prepend=0.0))
        ratios = (increments * weights).sum(axis=-2).cumsum(axis=-1)
        return np.where(ratios > 0, ratios, np.nan)

    def factors(self, cumulative: FloatArray, new: BoolArray | None = None) -> FloatArray:
        """Estimate from the triangle's own cells, and from any ``new`` ones."""
        ratios = self._ratios(cumulative, self._weights(new))
        return ratios[..., 1:] / ratios[..., :-1]

    estimates = factors

    def gradient(self, cumulative: FloatArray) -> FloatArray:
        """Return each factor's derivative in each increment: step by origin by development."""
        weights = self._weights(None)
        ratios = self._ratios(cumulative, weights)[:, None, None]
        step = np.arange(len(ratios) - 1)[:, None, None]
        dev = np.arange(len(ratios))
        by_ratio = ((dev <= step + 1) - (dev <= step) * ratios[1:] / ratios[:-1]) / ratios[:-1]
        return np.asarray(np.nan_to_num(by_ratio) * weights)

    def conventions(self) -> dict[str, str]:
        return {"Pattern": "additive: each period's increments over its origins' volume"}

    def findings(self, tail: PlacedTail | None) -> list[Finding]:
        return []

    def selection(self, factors: pd.Series, tail: FittedTail | None) -> pd.DataFrame:
        raise UndefinedError("The additive pattern averages no link ratios.")

    def link_status(self) -> pd.DataFrame:
        raise UndefinedError("The additive pattern averages no link ratios.")

    def explain(self, step: int) -> str:
        return (
            "The additive pattern needs exposure at every development period, and a cumulative "
            "loss ratio above zero there. Select a factor with pattern=ChainLadder(triangle, "
            f"factors={{{key_of(self.triangle.timeline, step)}: ...}})."
        )


Development = LadderPattern | AdditivePattern


def estimate(
    pattern: Development, triangle: Triangle, tail: PlacedTail | None
) -> tuple[FloatArray, FloatArray, int]:
    """Return the factors, those that a tail is fitted to, and the periods before any claims.

    No finite factor leads out of those periods. They hold a 1, which `shares` takes no notice of.
    Any other gap in the pattern is refused.
    """
    factors = pattern.factors(triangle.cumulative_values)
    own = factors[: pattern.last_step].copy()
    idle = pattern.idle(factors)
    if tail is not None and tail.replaced(len(own)):
        if tail.is_curve:
            require_curve(tail, own)
        factors = tail.extend(factors, len(own))[:-1]
    factors[:idle] = 1.0
    if (lacking := np.flatnonzero(~(factors > 0)) + 1).size:
        raise GlmactError(
            f"The development pattern has no positive factor for {named('step', lacking)}. "
            + pattern.explain(int(lacking[0]))
        )
    return factors, own, idle
