"""Methods that lean on an expected ultimate: Bornhuetter-Ferguson, Benktander and Cape Cod."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray
from glmact.reserving import clock
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder, require_latest
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.methods.priors.pattern import AdditivePattern, LadderPattern, Pattern
from glmact.reserving.methods.priors.results import CapeCodResults, PriorResults
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.tails import Tail, as_tail
from glmact.reserving.triangle import Triangle

MAX_ITERATIONS = 10_000


def _by_origin(triangle: Triangle, given: Any, name: str) -> FloatArray:
    """Return a number, list or mapping as a value for each origin; zero for one without data."""
    try:
        values = triangle.with_exposure(given).exposure_values
    except GlmactError as error:
        raise GlmactError(str(error).replace("exposure", name)) from None
    if values is None:
        raise GlmactError(
            "The triangle has no exposure, such as premium. Give it one with with_exposure() "
            "(--exposure COLUMN)."
        )
    if (bad := ~(values >= 0) & (triangle.ages > 0)).any():
        raise GlmactError(
            f"The {name} is missing or negative for {named('origin', triangle.origins[bad])}. "
            "Correct it, or use ChainLadder."
        )
    values = np.where(triangle.ages > 0, values, 0.0)
    if not values.any():
        raise GlmactError(f"The {name} is zero for every origin. Correct it, or use ChainLadder.")
    return values


class PriorMethod(ReservingMethod):
    """A method whose future increments are a level for each origin times a development pattern."""

    #: Each origin's prior ultimate, or for Cape Cod its exposure at that origin's level of cost.
    volume: FloatArray
    #: The number of times that the prior is replaced by the ultimate it leads to, plus one.
    iterations = 1

    def __init__(self, triangle: Triangle, pattern: ChainLadder | str, tail: Any) -> None:
        self.tail = as_tail(tail, check_triangle(triangle, needs_claims=False))
        if not isinstance(pattern, ChainLadder):
            check_choice("pattern", pattern, ("chainladder", "additive"))
        elif not same_data(pattern.triangle, check_triangle(triangle, needs_claims=False)):
            raise GlmactError(
                "The pattern's chain ladder is on another triangle. To borrow its factors, use "
                "pattern=ChainLadder(triangle, factors=other.fit().factors)."
            )
        elif pattern.tail is not None:
            if self.tail is not None:
                raise GlmactError("Give the tail to the pattern or to the method, not to both.")
            self.tail = pattern.tail
        self.pattern = pattern
        self.triangle = check_triangle(triangle, needs_claims=False)
        self.volume = self._volume()
        self.development: Pattern
        if isinstance(self.pattern, ChainLadder):
            self.development = LadderPattern(self.pattern.with_triangle(triangle))
        elif self.pattern == "additive":
            self.development = AdditivePattern(triangle, self.volume)
        else:
            self.development = LadderPattern(ChainLadder(triangle))

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        if isinstance(self.pattern, str):
            return {}
        return {"pattern": self.pattern.with_triangle(triangle)}

    @abstractmethod
    def _volume(self) -> FloatArray:
        """Return `volume` for the present triangle."""

    @abstractmethod
    def expected_ultimates(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return each origin's expected ultimate, before its own claims are credited."""

    def ultimate_levels(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return the ultimate that the pattern spreads over the future; the arrays are stacks."""
        level = self.expected_ultimates(latest, developed, volume)
        for _ in range(self.iterations - 1):
            level = latest + (1 - developed) * level
        return level


class BornhuetterFerguson(PriorMethod):
    """The method of Bornhuetter and Ferguson (1972): the undeveloped part of a prior ultimate.

    Errors are those of the over-dispersed Poisson model, with an uncertain prior that is
    independent of the data (Alai, Merz and Wüthrich, 2009).

    Parameters
    ----------
    triangle : Triangle
    loss_ratio : float, list, dict or Series, optional
        The expected ultimate per unit of the triangle's exposure, for all origins or by origin.
    prior : float, list, dict or Series, optional
        The expected ultimates themselves, in place of ``loss_ratio``.
    prior_cv : float, optional
        The priors' coefficient of variation. By default it is estimated from how far the latest
        amounts stray from what the priors expect; 0 takes the priors as certain.
    prior_correlation : float
        Between the errors of any two origins' priors, from 0 to 1.
    pattern : {"chainladder", "additive"} or ChainLadder
        Volume-weighted factors; or each period's increments over the priors of the origins that
        have reached it; or the factors of a chain ladder with your own selections.
    tail : float, {"exponential", "inverse_power"} or Tail, optional

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True, exposure=200)
    >>> ga.BornhuetterFerguson(paid, loss_ratio=0.5).fit().reserves["reserve"].tolist()
    [0.0, 0.0, 50.0]
    """

    spreads_priors = True

    def __init__(
        self,
        triangle: Triangle,
        loss_ratio: Any = None,
        *,
        prior: Any = None,
        prior_cv: float | None = None,
        prior_correlation: float = 0.0,
        pattern: ChainLadder | str = "chainladder",
        tail: Tail | float | str | None = None,
    ) -> None:
        if (loss_ratio is None) == (prior is None):
            raise GlmactError(
                "Give either loss_ratio (--loss-ratio), which multiplies the triangle's exposure, "
                "or the expected ultimates as prior (--prior). CapeCod estimates the loss ratio."
            )
        self.prior_cv = (
            None
            if prior_cv is None
            else check_number("prior_cv (0.1 for 10%)", prior_cv, 0, 3, closed=True)
        )
        self.prior_correlation = check_number(
            "prior_correlation", prior_correlation, 0, 1, closed=True
        )
        self._name = "prior" if loss_ratio is None else "loss_ratio"
        given = prior if loss_ratio is None else loss_ratio
        if not isinstance(given, Mapping | pd.Series) and (
            isinstance(given, list) or np.ndim(given)
        ):
            values = _by_origin(check_triangle(triangle, needs_claims=False), given, self._name)
            given = pd.Series(values, triangle.origins)
        self._given = copy(given)
        super().__init__(triangle, pattern, tail)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        return super()._carry(triangle) | {self._name: self._given}  # by label, not by position

    def _volume(self) -> FloatArray:
        volume = _by_origin(self.triangle, self._given, self._name)
        if self._name == "prior":
            return volume
        return volume * _by_origin(self.triangle, self.triangle.exposure, "exposure")

    def expected_ultimates(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        return volume

    def fit(self) -> PriorResults:
        """Estimate the pattern and apply it to the priors."""
        require_latest(self.triangle)
        with np.errstate(all="ignore"):  # the result refuses an overflow, by name
            fit = PriorFit(self, True, self.prior_cv, self.prior_correlation)
        return PriorResults(self, fit, self.prior_cv is not None)


class Benktander(BornhuetterFerguson):
    """Benktander's method: Bornhuetter-Ferguson, with its own ultimate as the prior (Mack, 2000).

    It takes the arguments of `BornhuetterFerguson`, and one more.

    Parameters
    ----------
    iterations : int
        1 is Bornhuetter-Ferguson and 2 is Benktander's method; many approach the chain ladder.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True)
    >>> float(ga.Benktander(paid, prior=100).fit().total["reserve"])
    60.0
    """

    def __init__(
        self,
        triangle: Triangle,
        loss_ratio: Any = None,
        *,
        prior: Any = None,
        iterations: int = 2,
        prior_cv: float | None = None,
        prior_correlation: float = 0.0,
        pattern: ChainLadder | str = "chainladder",
        tail: Tail | float | str | None = None,
    ) -> None:
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        super().__init__(
            triangle,
            loss_ratio,
            prior=prior,
            prior_cv=prior_cv,
            prior_correlation=prior_correlation,
            pattern=pattern,
            tail=tail,
        )


class CapeCod(PriorMethod):
    """The Cape Cod method: Bornhuetter-Ferguson with a loss ratio estimated from the triangle.

    The loss ratio is the latest amounts over the exposure used up so far (Stanard, 1985), with the
    trend and decay of Gluck (1997). Errors are those of the over-dispersed Poisson model, by the
    delta method.

    Parameters
    ----------
    triangle : Triangle
        With an exposure, such as premium at current rates.
    trend : float
        The yearly growth of losses per unit of exposure from origin to origin, such as 0.03.
    decay : float
        In an origin's loss ratio, another origin's weight falls by this factor for each origin
        period between them. 1 pools all origins; 0 is the chain ladder.
    pattern : {"chainladder", "additive"} or ChainLadder
        As in `BornhuetterFerguson`. Without decay, the additive pattern gives the reserving GLM
        ``incremental ~ C(dev) + offset(log(exposure))``.
    tail : float, {"exponential", "inverse_power"} or Tail, optional

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True, exposure=200)
    >>> print(round(ga.CapeCod(paid).fit().params["loss_ratio"], 4))
    0.54
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        trend: float = 0.0,
        decay: float = 1.0,
        pattern: ChainLadder | str = "chainladder",
        tail: Tail | float | str | None = None,
    ) -> None:
        self.trend = clock.check_rate("trend", trend)
        self.decay = check_number("decay", decay, 0, 1, closed=True)
        super().__init__(triangle, pattern, tail)

    def _volume(self) -> FloatArray:
        triangle = self.triangle
        exposure = _by_origin(triangle, triangle.exposure, "exposure")
        claims = np.nan_to_num(triangle.cumulative_values).any(axis=1)
        if (bad := claims & (exposure == 0)).any():
            raise GlmactError(
                f"There are claims but no exposure for {named('origin', triangle.origins[bad])}, "
                "so there is no loss ratio. Correct the exposure, or use ChainLadder."
            )
        place = np.arange(1 - len(exposure), 1)
        self._kernel = self.decay ** np.abs(np.subtract.outer(place, place)).astype(float)
        years = place * triangle.timeline.steps / triangle.timeline.periods_a_year
        self.cost_levels = (1 + self.trend) ** years
        return np.asarray(exposure * self.cost_levels)

    def loss_ratios(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return each origin's loss ratio, at the latest origin's level of cost."""
        # Gluck weights by the exposure as written, not as trended.
        used_up = (developed * volume / self.cost_levels) @ self._kernel
        claims = (latest / self.cost_levels) @ self._kernel
        return np.asarray(claims / np.where(used_up != 0, used_up, np.inf))

    def expected_ultimates(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        return self.loss_ratios(latest, developed, volume) * volume

    def fit(self) -> CapeCodResults:
        """Estimate the pattern and the loss ratios."""
        require_latest(self.triangle)
        with np.errstate(all="ignore"):  # the result refuses an overflow, by name
            fit = PriorFit(self, False, 0.0, 0.0)
        return CapeCodResults(self, fit, True)
