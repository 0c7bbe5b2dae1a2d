"""The chain ladder with Mack's errors."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import GlmactError, named
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder import mack, stacked
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.chain_ladder.selection import (
    LinkRules,
    estimate_credibility,
)
from glmact.reserving.patterns import Pattern
from glmact.reserving.review.rereserving import advance
from glmact.reserving.tails import FittedTail, Tail, as_tail, fit_tail
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import StepOption, by_step, key_of, move_steps

#: The averages that `stacked.fit` knows.
_STACKED = ("simple", "volume", "regression")


class ChainLadder(ReservingMethod):
    """The chain ladder, with the prediction errors of Mack (1993, 1999).

    A development step is named by the period it starts from, so that step 1 leads from dev 1 to
    dev 2, or by its starting age (``"12m"``). An option that is *by step* takes one value, a list,
    or a dict in which the key ``"default"`` covers the steps that are not named.

    Parameters
    ----------
    triangle : Triangle
    average : {"volume", "simple", "regression", "geometric"}, by step
        How link ratios are averaged, and so how their variance depends on volume.
    latest : int, by step, optional
        Use only the ratios that end on the latest so many diagonals. With quarterly development
        of annual origins, it takes four diagonals to give each step one ratio.
    drop_high, drop_low : int, by step
        Of the ratios that remain, drop so many of the highest and of the lowest, unless that
        would leave none.
    exclude : list of (origin, dev), optional
        Ratios to leave out.
    exclude_calendar : period or list, optional
        Leave out the ratios that end in these calendar periods.
    factors : dict or list, optional
        Selected factors by step; None or NaN in a list keeps the estimate. Errors still use the
        data's sigma and the standard error of the estimate.
    pattern : Pattern, optional
        A benchmark, which gives the factors that are not selected, and the tail.
    credibility : float from 0 to 1, by step; or "estimate"
        The weight of the triangle's own factors against the pattern's: 0 by default. An estimated
        weight is greater where the triangle's factor is surer.
    last_sigma : {"mack", "loglinear"}
        How to extrapolate sigma to a step with a single ratio.
    sigma : dict or list, optional
        Selected values of sigma by step.
    sigma_from : {"all", "kept"}
        By default sigma counts the dropped high and low ratios, since the future will have its
        own. Without them it is too small.
    tail : float, {"exponential", "inverse_power", "weibull"}, Pattern or Tail, optional
        Development after the last period: a factor, a curve through the factors, or a pattern's.

    Examples
    --------
    >>> import glmact as ga
    >>> result = ga.ChainLadder(ga.datasets.load_triangle("taylor_ashe")).fit()
    >>> round(result.total["reserve"]), round(result.total["se"])
    (18680856, 2447095)
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        average: Any = "volume",
        latest: Any = None,
        drop_high: Any = 0,
        drop_low: Any = 0,
        exclude: Iterable[tuple[Any, Any]] = (),
        exclude_calendar: Any = (),
        factors: Any = None,
        pattern: Pattern | None = None,
        credibility: Any = None,
        last_sigma: str = "mack",
        sigma: Any = None,
        sigma_from: str = "all",
        tail: Tail | Pattern | float | str | None = None,
    ) -> None:
        if isinstance(factors, Pattern):
            raise GlmactError("Give a Pattern as pattern=, and not as factors=.")
        self.triangle = check_with_pattern(triangle, pattern, needs_claims=factors is None)
        check_choice("last_sigma", last_sigma, stacked.SIGMA_RULES)
        check_choice("sigma_from", sigma_from, ("all", "kept"))
        self.average = average
        self.latest = latest
        self.last_sigma = last_sigma
        self.sigma_from = sigma_from
        steps = triangle.shape[1] - 1
        self.selected_factors = by_step(factors, "factors", triangle.timeline, steps)
        self.selected_sigma = by_step(sigma, "sigma", triangle.timeline, steps)
        self.rules = LinkRules(
            triangle,
            average=average,
            latest=latest,
            drop_high=drop_high,
            drop_low=drop_low,
            exclude=exclude,
            exclude_calendar=exclude_calendar,
        )
        self.alpha = self.rules.alpha
        self.excluded = self.rules.excluded
        self.used = self.rules.used
        self._take_pattern(pattern, credibility)
        self.tail = as_tail(self._tail_with_pattern(tail), triangle, attaches=True)
        #: The last steps, which no origin with claims has taken and no selection covers.
        self.unreached = mack.unreached_steps(triangle.cumulative_values)
        self.unreached &= np.isnan(self.selected_factors) & np.isnan(self.benchmark)

    def _take_pattern(self, pattern: Pattern | None, credibility: Any) -> None:
        """Set the pattern's factor at each step, and the weight that the data are to have."""
        timeline = self.triangle.timeline
        steps = self.triangle.shape[1] - 1
        self.pattern = pattern
        self.benchmark = np.full(steps, np.nan)
        #: The weights as given; None if they are to be estimated.
        self.credibility: StepOption | None = StepOption("credibility", 1.0, {})
        if pattern is None:
            if credibility is not None:
                raise GlmactError(
                    "credibility weighs the triangle against a pattern. Give pattern=."
                )
            return
        if not isinstance(pattern, Pattern):
            raise GlmactError(
                f"pattern must be a Pattern, not a {type(pattern).__name__}. Build one with "
                "Pattern({12: 0.3, 24: 0.6, ...}), or take a result's pattern."
            )
        developed = pattern.developed(timeline, steps + 1)
        self.benchmark = developed[1:] / np.where(developed[:-1] > 0, developed[:-1], np.nan)
        if isinstance(credibility, str):
            check_choice("credibility", credibility, ["estimate"])
            self.credibility = None
        else:
            check = partial(check_number, "credibility", low=0, high=1, closed=True)
            self.credibility = StepOption.read(
                credibility, "credibility", 0.0, check, timeline, steps
            )

    def _tail_with_pattern(self, tail: Any) -> Any:
        """Return the tail, which is the pattern's if that outlasts the triangle."""
        pattern = self.pattern
        width = self.triangle.shape[1]
        timeline = self.triangle.timeline
        if pattern is None:
            return tail
        horizon = max(pattern.end // (12 // timeline.periods_a_year) + 13, width)
        if np.all(pattern.developed(timeline, horizon)[width - 1 :] == 1):
            return tail
        if tail is None:
            return pattern
        if not isinstance(getattr(tail, "factor", tail), Pattern):
            raise GlmactError(
                f"The pattern runs past the triangle's last age of "
                f"{timeline.age_months(width)[-1]} months, so it has a tail of its own. Leave out "
                "tail=, or for its errors give tail=Tail(pattern, se=...)."
            )
        return tail

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        steps = triangle.shape[1] - 1
        timelines = self.triangle.timeline, triangle.timeline
        grids = [timeline.age_grid for timeline in timelines]
        factors = move_steps(self.selected_factors, grids[0], grids[1], steps, "factors")
        carried = {
            **self.rules.carry(triangle),
            "factors": None if np.isnan(factors).all() else factors,
            "sigma": move_steps(self.selected_sigma, grids[0], grids[1], steps, "sigma"),
        }
        if self.pattern is not None and self.credibility is not None:
            carried["credibility"] = self.credibility.carried(*timelines, steps)
        return carried

    def links_after(self, new: BoolArray) -> BoolArray:
        """Mark the links that will be eligible once the ``new`` cells are known as well.

        Parameters
        ----------
        new : array of bool

        Returns
        -------
        array of bool
        """
        triangle = self.triangle
        inside = new[:, : triangle.shape[1]]
        last = int(triangle.timeline.diagonals(inside.shape[1])[inside].max(initial=0))
        known = self.rules.eligible | inside[:, 1:]
        links = self.rules.in_window(known, max(last, triangle.latest_diagonal))
        # The window can pass all of an early step's links, since origins to come are not added.
        return np.where(links.any(axis=0), links, known)

    @cached_property
    def links(self) -> mack.Links:
        """The averages of the triangle's own link ratios."""
        return self.rules.estimate(self.triangle.cumulative_values, self.used)

    def variances(self, *, with_dropped: bool) -> FloatArray:
        """Return each step's sigma^2: selected, estimated or extrapolated.

        Parameters
        ----------
        with_dropped : bool
            Count the highs and lows that the average drops.

        Returns
        -------
        array
        """
        links = self.links
        if with_dropped and self.rules.drops:
            links = self.rules.estimate(self.triangle.cumulative_values, self.rules.eligible)
        sigma2 = np.where(np.isnan(self.selected_sigma), links.sigma2, self.selected_sigma**2)
        return stacked.SIGMA_RULES[self.last_sigma](sigma2)

    @cached_property
    def data_weights(self) -> FloatArray:
        """The weight of the triangle's own average in each factor."""
        if self.credibility is None:
            variances = self.variances(with_dropped=True) * self.links.variance_ratio
            weights = estimate_credibility(self.links.factors, variances, self.benchmark)
            weights[np.isnan(self.benchmark)] = 1.0
        else:
            weights = np.array(self.credibility.values(len(self.benchmark)), float)
            weights[np.isnan(self.benchmark) & (weights > 0)] = 1.0
        if self.pattern is not None:
            weights[np.isnan(self.links.factors)] = 0.0
        return np.where(np.isnan(self.selected_factors), weights, 0.0)

    def _data_factors(self) -> FloatArray:
        """Return the factors that the data give, before any selection."""
        return self.links.factors

    def select(self, estimates: FloatArray) -> FloatArray:
        """Return the factors that follow from a stack of averages, before any tail attaches.

        Parameters
        ----------
        estimates : array

        Returns
        -------
        array
        """
        factors = estimates
        if self.pattern is not None:
            weights = self.data_weights
            blend = weights * estimates + (1 - weights) * self.benchmark
            factors = np.select([weights == 0, weights == 1], [self.benchmark, estimates], blend)
        return np.where(np.isnan(self.selected_factors), factors, self.selected_factors)

    def sources(self) -> list[str]:
        """Say where each step's factor comes from, before any tail attaches."""
        weights = self.data_weights
        kinds = {
            "selected": ~np.isnan(self.selected_factors),
            "assumed": self.unreached,
            "average": weights == 1,
            "pattern": weights == 0,
        }
        return list(np.select(list(kinds.values()), list(kinds), "blend").tolist())

    def estimate_factors(self, cumulative: FloatArray, eligible: BoolArray) -> FloatArray:
        """Return the factors, selected or estimated, of a stack of triangles.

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
        used = self.rules.trimmed(cumulative, eligible)
        factors = self.select(self.rules.estimate(cumulative, used).factors)
        return np.where(self.unreached & np.isnan(factors), 1.0, factors)

    @property
    def last_step(self) -> int:
        """The number of steps up to the last that the data or a selection gives; a tail follows."""
        return min(int(np.flatnonzero(~self.unreached).max(initial=0)) + 1, len(self.unreached))

    def fit(self) -> ChainLadderResults:
        """Estimate the factors and project the triangle.

        Returns
        -------
        ChainLadderResults
        """
        return ChainLadderResults(self, *self._estimates())

    def _estimates(self) -> tuple[FloatArray, FloatArray, BoolArray, FittedTail | None]:
        """Return the factors, each sigma^2, the steps that the forecast takes, and the tail."""
        triangle = self.triangle
        require_latest(triangle)
        factors = self.select(self._data_factors())
        sigma2 = self.variances(with_dropped=self.sigma_from == "all")
        # Only the steps that some origin with claims has still to take need an estimate.
        needed = (triangle.future()[:, 1:] & (triangle.latest_values != 0)[:, None]).any(axis=0)
        factors[needed & self.unreached] = 1.0
        sigma2[needed & self.unreached] = 0.0
        own = slice(len(factors) - (self.tail.replaced(self.last_step) if self.tail else 0))
        self._require((needed & np.isnan(factors))[own])
        if self.tail is None:
            return factors, sigma2, needed, None
        errors = np.sqrt(sigma2 * self.links.variance_ratio)
        known = slice(self.last_step)
        tail = fit_tail(self.tail, factors[known], errors[known], np.sqrt(sigma2[known]))
        return self.tail.extend(factors, self.last_step)[:-1], sigma2, needed, tail

    def reforecast(self, year: BoolArray, paid: FloatArray) -> FloatArray:
        """Return the forecast once a stack of ``year``'s amounts is known, with any tail last.

        Parameters
        ----------
        year : array of bool
        paid : array

        Returns
        -------
        array
        """
        triangle = self.triangle
        factors = self.estimate_factors(advance(triangle, year, paid), self.links_after(year))
        width = triangle.shape[1]
        latest = np.nan_to_num(triangle.latest_values) + paid[..., :width].sum(axis=-1)
        ages = triangle.ages + year[:, :width].sum(axis=1)
        if self.tail is not None:
            factors = self.tail.extend(factors, self.last_step)
        # As in the fit, a step needs no factor unless an origin with claims has still to take it.
        needed = (latest != 0) @ (np.arange(1, factors.shape[-1] + 1) >= ages[:, None])
        factors = np.where(needed, factors, 1.0)
        return np.diff(mack.project(latest, ages, factors), prepend=0.0)

    def stack_key(self) -> Hashable | None:
        """Return what chain ladders must share to be stacked; a subclass is fitted alone."""
        is_plain = self.tail is None and self.pattern is None and not self.rules.drops
        has_one_average = isinstance(self.average, str) and self.average in _STACKED
        if not (is_plain and has_one_average and type(self) is ChainLadder):
            return None
        return stacked.key(ChainLadder, self.triangle, self.average, self.last_sigma)

    @staticmethod
    def fit_stack(models: Sequence["ChainLadder"]) -> tuple[FloatArray, BoolArray, BoolArray]:
        """Fit chain ladders of one `stack_key` at once; see `stacked.fit`.

        Parameters
        ----------
        models : list of ChainLadder

        Returns
        -------
        tuple of arrays
        """
        selections = (
            np.array([model.used for model in models]),
            np.array([model.selected_factors for model in models]),
            np.array([model.selected_sigma for model in models]),
        )
        triangles = [model.triangle for model in models]
        return stacked.fit(triangles, models[0].alpha, models[0].last_sigma, selections)

    @classmethod
    def quick_builder(cls, options: Mapping[str, Any]) -> Callable[[Triangle], Any] | None:
        """Return a builder of `stacked.PlainLadder`, if that is all that the options ask for.

        Parameters
        ----------
        options : dict
            The arguments besides the triangle.

        Returns
        -------
        callable or None
        """
        known: dict[str, Any] = {"average": _STACKED, "last_sigma": stacked.SIGMA_RULES}
        is_plain = all(isinstance(v, str) and v in known.get(k, ()) for k, v in options.items())
        return (
            partial(stacked.PlainLadder, ChainLadder, **options)
            if is_plain and cls is ChainLadder
            else None
        )

    def _explain(self, step: int) -> str:
        """Say why a step, counted from 0, has no factor."""
        if self.pattern is not None and not self.data_weights[step]:
            return "the pattern starts from zero"
        if self.rules.averages[step] == "geometric" and self.links.counts[step]:
            return "a ratio is not positive, so there is no geometric mean"
        if self.used[:, step].any():
            volume = self.triangle.cumulative_values[self.used[:, step], step].sum()
            return f"the amounts it would develop from sum to {volume:,.6g}"
        finer = self.triangle.timeline.steps
        if self.rules.windows[step] < finer:
            return (
                "no link ratio is left there: latest counts diagonals, and it takes "
                f"latest={finer} to give every step one"
            )
        return "no link ratio is left there"

    def _require(self, no_factor: BoolArray) -> None:
        if no_factor.any():
            step = int(np.argmax(no_factor))
            cause = self._explain(step)
            raise GlmactError(
                f"There is no factor for {named('step', np.flatnonzero(no_factor) + 1)}. "
                f"From dev {step + 1} to {step + 2}, {cause}. Select one, as in "
                f"factors={{{key_of(self.triangle.timeline, step + 1)}: 1.0}}, or use a method "
                "that rests on the exposure."
            )


def check_with_pattern(triangle: Triangle, pattern: object, *, needs_claims: bool) -> Triangle:
    """Check an estimator's triangle, which need show no development if a pattern is given."""
    if not (isinstance(pattern, Pattern) and isinstance(triangle, Triangle)):
        return check_triangle(triangle, needs_claims=needs_claims)
    triangle.require_whole_periods()
    return triangle


def require_latest(triangle: Triangle) -> None:
    """Refuse a triangle in which a missing increment hides an origin's latest amount."""
    unknown = np.isnan(triangle.latest_values) & (triangle.ages > 0)
    if unknown.any():
        holes = triangle.missing & ~triangle.future() & unknown[:, None]
        raise GlmactError(
            f"The chain ladder needs each origin's latest cumulative amount, but the increment "
            f"is missing at {cells(triangle, holes)}. "
            "If nothing was paid there, use fill_missing(); otherwise use ReserveGLM."
        )
