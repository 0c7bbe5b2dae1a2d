"""Methods that lean on an expected ultimate: Bornhuetter-Ferguson, Benktander and Cape Cod."""

from abc import abstractmethod
from typing import Any

import numpy as np

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.reserving.base import ReservingMethod
from glmact.reserving.levels import Levels, by_origin, exposure_with_claims, labelled
from glmact.reserving.methods.chain_ladder.estimator import (
    ChainLadder,
    check_with_pattern,
    require_latest,
)
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.methods.priors.pattern import AdditivePattern, Development, LadderPattern
from glmact.reserving.methods.priors.results import CapeCodResults, PriorResults
from glmact.reserving.patterns import Pattern
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.tails import Tail, as_tail
from glmact.reserving.triangle import Triangle

MAX_ITERATIONS = 10_000


def _check_triangle(triangle: Triangle, pattern: Any) -> Triangle:
    given = pattern.pattern if isinstance(pattern, ChainLadder) else pattern
    return check_with_pattern(triangle, given, needs_claims=False)


def _own_ladder(ladder: ChainLadder, triangle: Triangle, tail: Any) -> ChainLadder:
    """Return a chain ladder that is given as a pattern, refusing one that does not fit."""
    if not same_data(ladder.triangle, triangle):
        raise GlmactError(
            "The pattern's chain ladder is on another triangle. To borrow its factors, use "
            "pattern=other.fit().pattern, or ChainLadder(triangle, factors=other.fit().factors)."
        )
    if ladder.tail is not None and tail is not None:
        raise GlmactError("Give the tail to the pattern or to the method, not to both.")
    return ladder if ladder.triangle is triangle else ladder.with_triangle(triangle)


class PriorMethod(ReservingMethod):
    """A method whose future increments are a level for each origin times a development pattern."""

    #: Each origin's prior ultimate, or for Cape Cod its exposure at that origin's level of cost.
    volume: FloatArray
    #: The number of times that the prior is replaced by the ultimate it leads to, plus one.
    iterations = 1

    #: Whether a loss ratio has been given at the latest origin's level of cost.
    _has_given_level = True

    def __init__(
        self, triangle: Triangle, pattern: Any, tail: Any, trend: Any, on_level: Any
    ) -> None:
        self.triangle = _check_triangle(triangle, pattern)
        self.pattern = pattern
        self.levels = Levels.read(triangle, trend, on_level)
        self.volume = self._volume()
        self.development: Development
        if isinstance(pattern, Pattern):
            ladder = ChainLadder(triangle, pattern=pattern, tail=tail)
            self.development = LadderPattern(ladder)
            self.tail = ladder.tail
            return
        if isinstance(pattern, ChainLadder):
            self.development = LadderPattern(_own_ladder(pattern, triangle, tail))
            tail = tail if pattern.tail is None else pattern.tail
        elif not isinstance(pattern, str):
            raise GlmactError(
                f"pattern must be a Pattern, a ChainLadder or a name, not a "
                f"{type(pattern).__name__}. Build one with Pattern({{12: 0.3, 24: 0.6, ...}}), or "
                "take a result's pattern."
            )
        elif pattern == "additive":
            self.development = AdditivePattern(triangle, self.volume)
        else:
            check_choice("pattern", pattern, ("chainladder", "additive"))
            self.development = LadderPattern(self._plain_ladder())
        self.tail = as_tail(tail, triangle, attaches=True)

    def _plain_ladder(self) -> ChainLadder:
        return ChainLadder(self.triangle)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        carried = self.levels.carry(triangle, keep_level=self._has_given_level)
        if isinstance(self.pattern, ChainLadder):
            carried["pattern"] = self.pattern.with_triangle(triangle)
        return carried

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
        """Return the ultimate that the pattern spreads over the future; the arrays are stacks.

        Parameters
        ----------
        latest, developed, volume : array
            By origin, in the last axis: the latest amount, its share of the ultimate, and `volume`.

        Returns
        -------
        array
        """
        level = self.expected_ultimates(latest, developed, volume)
        for _ in range(self.iterations - 1):
            level = latest + (1 - developed) * level
        return level


class GivenPriors(PriorMethod):
    """A method that is given each origin's expected ultimate; see `BornhuetterFerguson`."""

    spreads_priors = True

    def __init__(
        self,
        triangle: Triangle,
        loss_ratio: Any = None,
        *,
        prior: Any = None,
        trend: Any = 0.0,
        on_level: Any = None,
        prior_cv: float | None = None,
        prior_correlation: float = 0.0,
        pattern: Pattern | ChainLadder | str = "chainladder",
        tail: Tail | Pattern | float | str | None = None,
    ) -> None:
        if (loss_ratio is None) == (prior is None):
            raise GlmactError(
                "Give either loss_ratio (--loss-ratio), which multiplies the triangle's exposure, "
                "or the expected ultimates as prior (--prior). CapeCod estimates the loss ratio."
            )
        if prior_cv is not None:
            prior_cv = check_number("prior_cv (0.1 for 10%)", prior_cv, 0, 3, closed=True)
        self.prior_cv = prior_cv
        self.prior_correlation = check_number(
            "prior_correlation", prior_correlation, 0, 1, closed=True
        )
        self._name = "prior" if loss_ratio is None else "loss_ratio"
        given = prior if loss_ratio is None else loss_ratio
        self._given = labelled(_check_triangle(triangle, pattern), given, self._name)
        super().__init__(triangle, pattern, tail, trend, on_level)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        return super()._carry(triangle) | {self._name: self._given}  # by label, not by position

    def _volume(self) -> FloatArray:
        given = by_origin(self.triangle, self._given, self._name)
        if self._name == "loss_ratio":
            exposure = by_origin(self.triangle, self.triangle.exposure_values, "exposure")
            return np.asarray(given * exposure * self.levels.on_level / self.levels.trend)
        if not self.levels.are_flat:
            raise GlmactError(
                "trend and on_level adjust a loss_ratio. The priors are taken as they are given."
            )
        return given

    def expected_ultimates(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return the priors, whatever has emerged.

        Parameters
        ----------
        latest, developed, volume : array
            By origin, in the last axis: the latest amount, its share of the ultimate, and `volume`.

        Returns
        -------
        array
        """
        return volume

    def _prior_fit(self) -> PriorFit:
        require_latest(self.triangle)
        with np.errstate(all="ignore"):  # the result refuses an overflow, by name
            return PriorFit(self, True, self.prior_cv, self.prior_correlation)


class BornhuetterFerguson(GivenPriors):
    """The method of Bornhuetter and Ferguson (1972): the undeveloped part of a prior ultimate.

    Errors are those of the over-dispersed Poisson model, with an uncertain prior that is
    independent of the data (Alai, Merz and Wüthrich, 2009).

    Parameters
    ----------
    triangle : Triangle
    loss_ratio : float, list, dict or Series, optional
        The expected ultimate per unit of the triangle's exposure, for all origins or by origin.
        A dict's ``"default"`` serves the origins that it does not name.
    prior : float, list, dict or Series, optional
        The expected ultimates themselves, in place of ``loss_ratio``.
    trend : float, list, dict or Series
        The yearly growth of claims per unit of exposure, such as 0.03; or by origin, the factor
        that brings its claims to the current level of cost.
    on_level : list, dict or Series, optional
        By origin, the factor that brings its premium to current rates. ``loss_ratio`` is at the
        current levels, so an origin's own is ``loss_ratio * on_level / trend factor``.
    prior_cv : float, optional
        The priors' coefficient of variation. By default it is estimated from how far the latest
        amounts stray from what the priors expect; 0 takes the priors as certain.
    prior_correlation : float
        Between the errors of any two origins' priors, from 0 to 1.
    pattern : {"chainladder", "additive"}, ChainLadder or Pattern
        Volume-weighted factors; or each period's increments over the priors of the origins that
        have reached it; or the factors of a chain ladder with your own selections; or given shares
        by age, whose errors are taken to be those of the triangle's own factors.
    tail : float, {"exponential", "inverse_power", "weibull"}, Pattern or Tail, optional

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True, exposure=200)
    >>> ga.BornhuetterFerguson(paid, loss_ratio=0.5).fit().reserves["reserve"].tolist()
    [0.0, 0.0, 50.0]
    """

    def fit(self) -> PriorResults:
        """Estimate the pattern and apply it to the priors.

        Returns
        -------
        PriorResults
        """
        return PriorResults(self, self._prior_fit(), self.prior_cv is not None)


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
        trend: Any = 0.0,
        on_level: Any = None,
        prior_cv: float | None = None,
        prior_correlation: float = 0.0,
        pattern: Pattern | ChainLadder | str = "chainladder",
        tail: Tail | Pattern | float | str | None = None,
    ) -> None:
        self.iterations = check_count("iterations", iterations, 1, MAX_ITERATIONS)
        super().__init__(
            triangle,
            loss_ratio,
            prior=prior,
            trend=trend,
            on_level=on_level,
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
        With an exposure, such as premium.
    trend : float, list, dict or Series
        The yearly growth of claims per unit of exposure, such as 0.03; or by origin, the factor
        that brings its claims to the current level of cost.
    on_level : list, dict or Series, optional
        By origin, the factor that brings its premium to current rates.
    decay : float
        In an origin's loss ratio, another origin's weight falls by this factor for each origin
        period between them. 1 pools all origins; 0 is the chain ladder.
    pattern : {"chainladder", "additive"}, ChainLadder or Pattern
        As in `BornhuetterFerguson`. Without decay, the additive pattern gives the reserving GLM
        ``incremental ~ C(dev) + offset(log(exposure))``.
    tail : float, {"exponential", "inverse_power", "weibull"}, Pattern or Tail, optional

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True, exposure=200)
    >>> print(round(ga.CapeCod(paid).fit().params["loss_ratio"], 4))
    0.54
    """

    _has_given_level = False

    def __init__(
        self,
        triangle: Triangle,
        *,
        trend: Any = 0.0,
        on_level: Any = None,
        decay: float = 1.0,
        pattern: Pattern | ChainLadder | str = "chainladder",
        tail: Tail | Pattern | float | str | None = None,
    ) -> None:
        self.trend = trend
        self.decay = check_number("decay", decay, 0, 1, closed=True)
        super().__init__(triangle, pattern, tail, trend, on_level)

    def _volume(self) -> FloatArray:
        exposure = exposure_with_claims(self.triangle)
        place = np.arange(len(exposure))
        self._kernel = self.decay ** np.abs(np.subtract.outer(place, place)).astype(float)
        self.cost_levels = 1 / self.levels.trend
        return np.asarray(exposure * self.levels.on_level * self.cost_levels)

    def loss_ratios(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return each origin's loss ratio, at the latest origin's level of cost.

        Parameters
        ----------
        latest, developed, volume : array
            By origin, in the last axis: the latest amount, its share of the ultimate, and `volume`.

        Returns
        -------
        array
        """
        # Gluck weights by the exposure at current rates, not as trended.
        used_up = (developed * volume / self.cost_levels) @ self._kernel
        claims = (latest / self.cost_levels) @ self._kernel
        return np.asarray(claims / np.where(used_up != 0, used_up, np.inf))

    def expected_ultimates(
        self, latest: FloatArray, developed: FloatArray, volume: FloatArray
    ) -> FloatArray:
        """Return each origin's exposure times its estimated loss ratio.

        Parameters
        ----------
        latest, developed, volume : array
            By origin, in the last axis: the latest amount, its share of the ultimate, and `volume`.

        Returns
        -------
        array
        """
        return self.loss_ratios(latest, developed, volume) * volume

    def fit(self) -> CapeCodResults:
        """Estimate the pattern and the loss ratios.

        Returns
        -------
        CapeCodResults
        """
        require_latest(self.triangle)
        with np.errstate(all="ignore"):  # the result refuses an overflow, by name
            fit = PriorFit(self, False, 0.0, 0.0)
        return CapeCodResults(self, fit, True)
