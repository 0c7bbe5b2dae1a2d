"""The chain ladder with Mack's errors."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, named, warn
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder import mack, stacked
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.review.rereserving import advance
from glmact.reserving.tails import Tail, as_tail, fit_tail
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.cells import mark_cells, surviving_cells
from glmact.reserving.triangle.steps import by_step, key_of, move_steps

AVERAGES = {"simple": 0, "volume": 1, "regression": 2}


class ChainLadder(ReservingMethod):
    """The chain ladder, with the prediction errors of Mack (1993, 1999).

    A development step is named by the period it starts from: step 1 leads from dev 1 to dev 2.

    Parameters
    ----------
    triangle : Triangle
    average : {"volume", "simple", "regression"}
        How link ratios are averaged, and so how their variance depends on volume.
    latest : int, optional
        Use only the ratios that end on the latest so many diagonals. With quarterly development
        of annual origins, it takes four diagonals to give each step one ratio.
    exclude : list of (origin, dev), optional
        Ratios to leave out.
    factors : dict or list, optional
        Selected factors, by step or by starting age (``"12m"``); None or NaN in a list keeps the
        estimate. Errors still use the data's sigma and the standard error of the estimate.
    last_sigma : {"mack", "loglinear"}
        How to extrapolate sigma to a step with a single ratio.
    sigma : dict or list, optional
        Selected values of sigma by step.
    tail : float, {"exponential", "inverse_power"} or Tail, optional
        Development after the last period: a factor, or a curve through the factors.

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
        average: str = "volume",
        latest: int | None = None,
        exclude: Iterable[tuple[Any, int]] = (),
        factors: Any = None,
        last_sigma: str = "mack",
        sigma: Any = None,
        tail: Tail | float | str | None = None,
    ) -> None:
        self.triangle = check_triangle(triangle, needs_claims=factors is None)
        self.tail = as_tail(tail, triangle)
        check_choice("average", average, AVERAGES)
        check_choice("last_sigma", last_sigma, ("mack", "loglinear"))
        self.average = average
        self.alpha = AVERAGES[average]
        self.last_sigma = last_sigma
        self.latest = None if latest is None else check_count("latest", latest)
        steps = triangle.shape[1] - 1
        self.selected_factors = by_step(factors, "factors", triangle.timeline, steps)
        self.selected_sigma = by_step(sigma, "sigma", triangle.timeline, steps)
        usable = mack.usable_links(triangle.cumulative_values)
        self.excluded = mark_cells(triangle, exclude, usable, "link ratio")
        self.used: BoolArray = usable & ~self.excluded
        self.used = self._in_window(self.used, triangle.latest_diagonal)
        #: The last steps, which no origin with claims has taken and no selection covers.
        self.unreached = mack.unreached_steps(triangle.cumulative_values)
        self.unreached &= np.isnan(self.selected_factors)
        finer = triangle.timeline.steps
        if finer > 1 and self.latest is not None and self.latest < 2 * finer:
            warn(
                f"latest={self.latest} counts diagonals, of which an origin period has {finer}, so "
                f"some steps have under two link ratios. For {self.latest} ratios a step, give "
                f"latest={self.latest * finer}."
            )

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        usable = mack.usable_links(triangle.cumulative_values)
        steps = triangle.shape[1] - 1
        grids = self.triangle.timeline.age_grid, triangle.timeline.age_grid
        factors = move_steps(self.selected_factors, *grids, steps, "factors")
        return {
            "exclude": surviving_cells(self.triangle, self.excluded, triangle, usable),
            "factors": None if np.isnan(factors).all() else factors,
            "sigma": move_steps(self.selected_sigma, *grids, steps, "sigma"),
        }

    def _in_window(self, links: BoolArray, diagonal: int) -> BoolArray:
        """Keep the links that ``latest`` admits when the data reach ``diagonal``."""
        if self.latest is None:
            return links
        return links & (self.triangle.timeline.diagonals(links.shape[1]) >= diagonal - self.latest)

    def links_after(self, new: BoolArray) -> BoolArray:
        """Mark the links that will be used once the ``new`` cells are known as well."""
        triangle = self.triangle
        inside = new[:, : self.triangle.shape[1]]
        last = int(triangle.timeline.diagonals(inside.shape[1])[inside].max(initial=0))
        links = self._in_window(self.used | inside[:, 1:], max(last, triangle.latest_diagonal))
        # The window can pass all of an early step's links, since origins to come are not added.
        return np.where(links.any(axis=0), links, self.used | inside[:, 1:])

    def estimate_factors(self, cumulative: FloatArray, used: BoolArray) -> FloatArray:
        """Return the factors, selected or estimated, of a stack of triangles."""
        factors = mack.estimate_links(cumulative, used, self.alpha).factors
        factors = np.where(self.unreached & np.isnan(factors), 1.0, factors)
        return np.where(np.isnan(self.selected_factors), factors, self.selected_factors)

    @property
    def last_step(self) -> int:
        """The number of steps up to the last that the data or a selection gives; a tail follows."""
        return int(np.flatnonzero(~self.unreached).max(initial=0)) + 1

    def fit(self) -> ChainLadderResults:
        """Estimate the factors and project the triangle."""
        triangle = self.triangle
        require_latest(triangle)
        links = mack.estimate_links(triangle.cumulative_values, self.used, self.alpha)
        factors = np.where(np.isnan(self.selected_factors), links.factors, self.selected_factors)
        sigma2 = np.where(np.isnan(self.selected_sigma), links.sigma2, self.selected_sigma**2)
        rule = mack.extrapolate_mack if self.last_sigma == "mack" else mack.extrapolate_loglinear
        sigma2 = rule(sigma2)
        # Only the steps that some origin with claims has still to take need an estimate.
        needed = (triangle.future()[:, 1:] & (triangle.latest_values != 0)[:, None]).any(axis=0)
        factors[needed & self.unreached] = 1.0
        sigma2[needed & self.unreached] = 0.0
        self._require(needed & np.isnan(factors))
        tail = None
        if self.tail is not None:
            errors = np.sqrt(sigma2 * links.variance_ratio)
            steps = slice(self.last_step)
            tail = fit_tail(self.tail, factors[steps], errors[steps], np.sqrt(sigma2[steps]))
        return ChainLadderResults(self, links, factors, sigma2, needed, tail)

    def reforecast(self, year: BoolArray, paid: FloatArray) -> FloatArray:
        """Return the forecast once a stack of ``year``'s amounts is known, with any tail last."""
        triangle = self.triangle
        factors = self.estimate_factors(advance(triangle, year, paid), self.links_after(year))
        width = triangle.shape[1]
        latest = np.nan_to_num(triangle.latest_values) + paid[..., :width].sum(axis=-1)
        ages = triangle.ages + year[:, :width].sum(axis=1)
        tail = []
        if self.tail is not None:
            tail = [self.tail.factor_after(factors[:, : self.last_step])[:, None]]
        # As in the fit, a step needs no factor unless an origin with claims has still to take it.
        needed = (latest != 0) @ (np.arange(1, width) >= ages[:, None])
        factors = np.hstack([np.where(needed, factors, 1.0), *tail])
        return np.diff(mack.project(latest, ages, factors), prepend=0.0)

    def stack_key(self) -> Hashable | None:
        """Return what chain ladders must share to be stacked; a subclass is fitted alone."""
        if self.tail is not None or type(self) is not ChainLadder:
            return None
        return stacked.key(ChainLadder, self.triangle, self.average, self.last_sigma)

    @staticmethod
    def fit_stack(models: Sequence["ChainLadder"]) -> tuple[FloatArray, BoolArray, BoolArray]:
        """Fit chain ladders of one `stack_key` at once; see `stacked.fit`."""
        selections = (
            np.array([model.used for model in models]),
            np.array([model.selected_factors for model in models]),
            np.array([model.selected_sigma for model in models]),
        )
        triangles = [model.triangle for model in models]
        return stacked.fit(triangles, models[0].alpha, models[0].last_sigma, selections)

    @classmethod
    def quick_builder(cls, options: Mapping[str, Any]) -> Callable[[Triangle], Any] | None:
        """Return a builder of `PlainLadder`, if that is all that the options ask for."""
        known: dict[str, Any] = {"average": AVERAGES, "last_sigma": stacked.SIGMA_RULES}
        is_plain = all(isinstance(v, str) and v in known.get(k, ()) for k, v in options.items())
        return partial(PlainLadder, **options) if is_plain and cls is ChainLadder else None

    def _require(self, no_factor: BoolArray) -> None:
        if no_factor.any():
            step = int(np.argmax(no_factor))
            cause = "no link ratio is left there"
            if self.used[:, step].any():
                volume = self.triangle.cumulative_values[self.used[:, step], step].sum()
                cause = f"the amounts it would develop from sum to {volume:,.6g}"
            raise GlmactError(
                f"There is no factor for {named('step', np.flatnonzero(no_factor) + 1)}. "
                f"From dev {step + 1} to {step + 2}, {cause}. Select one, as in "
                f"factors={{{key_of(self.triangle.timeline, step + 1)}: 1.0}}, or use a method "
                "that rests on the exposure."
            )


@dataclass(eq=False, slots=True)
class PlainLadder:
    """A chain ladder without selections. Building a real one costs more than its stacked fit."""

    triangle: Triangle
    average: str = "volume"
    last_sigma: str = "mack"

    def fit(self) -> Any:
        return ChainLadder(self.triangle, average=self.average, last_sigma=self.last_sigma).fit()

    def stack_key(self) -> Hashable | None:
        return stacked.key(PlainLadder, self.triangle, self.average, self.last_sigma)

    @staticmethod
    def fit_stack(models: Sequence["PlainLadder"]) -> tuple[FloatArray, BoolArray, BoolArray]:
        triangles = [model.triangle for model in models]
        return stacked.fit(triangles, AVERAGES[models[0].average], models[0].last_sigma)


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
