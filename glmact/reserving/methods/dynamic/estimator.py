"""The dynamic reserving model's estimator."""

from dataclasses import replace

import numpy as np

from glmact.core.errors import ConvergenceError, GlmactError, named, warn
from glmact.core.types import BoolArray, FloatArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.methods.dynamic.design import Cells
from glmact.reserving.methods.dynamic.posterior import approximate
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.methods.dynamic.results import DynamicReserveResults, contrasts
from glmact.reserving.triangle import Triangle

MAX_CELLS = 15_000
MAX_SIDE = 250
#: Without an exposure the level must also follow the growth of the business.
_LEVEL_WITHOUT_EXPOSURE = 3.0


class DynamicReserve(ReservingMethod):
    """A hierarchical reserving model whose range allows for change.

    Besides noise and an estimated pattern, it carries a loss ratio and a settlement speed that
    wander from origin to origin, a steady drift in that speed, calendar effects that go on into
    the future, noise that changes with development, and doubt about the size of each of these.
    Zero and negative increments need no treatment. The exposure is used if the triangle has one.

    Parameters
    ----------
    triangle : Triangle
    prior : DynamicPrior, optional
        The default was learned from paid US Schedule P data of accident years 1988 to 1997.

    Examples
    --------
    >>> import glmact as ga
    >>> tri = ga.datasets.load_triangle("schedule_p", line="comauto", company=353)
    >>> result = ga.DynamicReserve(tri).fit()
    >>> low, high = result.quantile([0.05, 0.95])
    >>> bool(low < result.total["reserve"] < high)
    True
    """

    def __init__(self, triangle: Triangle, *, prior: DynamicPrior | None = None) -> None:
        self.triangle = check_triangle(triangle)
        if prior is not None and not isinstance(prior, DynamicPrior):
            raise GlmactError(f"prior must be a DynamicPrior, not {prior!r}.")
        self.prior = DynamicPrior() if prior is None else prior
        origins, width = triangle.shape
        if origins * width > MAX_CELLS or max(origins, width) > MAX_SIDE:
            raise GlmactError(
                f"DynamicReserve takes up to {MAX_CELLS:,} cells and {MAX_SIDE} periods a side, "
                f"not {origins} by {width}. Coarsen the triangle with to_grain()."
            )

    def fit(self) -> DynamicReserveResults:
        """Integrate over the effects and their volatilities, and forecast the triangle."""
        exposure, active, note = self._exposure()
        cells = self._cells(exposure, active)
        prior = self.prior
        if exposure is None:
            prior = replace(prior, level=min(_LEVEL_WITHOUT_EXPOSURE * prior.level, 10))
        if note:
            warn(note)
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                model, mode = approximate(cells, prior)
                found = Predictive(model, mode, np.vstack(list(contrasts(model.design).values())))
                return DynamicReserveResults(self, found, mode, exposure is not None, active, note)
        except (np.linalg.LinAlgError, FloatingPointError):
            raise ConvergenceError(
                "DynamicReserve cannot be computed: the amounts differ by too many orders of "
                "magnitude. Look for a cell or an exposure in the wrong units."
            ) from None

    def _exposure(self) -> tuple[FloatArray | None, BoolArray, str]:
        """Return the exposure to use, the origins that had business, and any warning."""
        triangle = self.triangle
        note = ""
        present = triangle.ages > 0
        amounts = np.nan_to_num([triangle.incremental_values, triangle.cumulative_values])
        claims = amounts.any(axis=(0, 2))
        if triangle.exposure is None:
            return None, present & (claims.cumsum() > 0), note
        exposure = triangle.exposure.to_numpy()
        active = present & (claims | ~(exposure <= 0))
        unusable = active & ~(exposure > 0)
        if unusable.any():
            note = (
                "The exposure is not used, since it is missing or not positive for "
                f"{named('origin', triangle.origins[unusable])}. Correct it with with_exposure()."
            )
            return None, active & (claims.cumsum() > 0), note
        return exposure, active, note

    def _cells(self, exposure: FloatArray | None, active: BoolArray) -> Cells:
        triangle = self.triangle
        timeline = self.triangle.timeline
        increments = np.where(active[:, None], triangle.incremental_values, np.nan)
        counts = (~np.isnan(increments)).sum(axis=0)
        # Origins with business may not have reached the last periods, which then get nothing.
        width = int(np.flatnonzero(counts).max(initial=0)) + 1
        increments = increments[:, :width]
        counts = counts[:width]
        if not counts.all():
            raise GlmactError(
                f"No origin with business has an increment at "
                f"{named('dev', np.flatnonzero(counts == 0) + 1)}, so the pattern is unknown "
                "there. If nothing was paid, use fill_missing()."
            )
        if not np.nansum(np.abs(increments)):
            raise GlmactError(
                "Every known increment is zero. If that is right, there is no reserve."
            )
        if counts.max() < 2 or width < 2:
            raise GlmactError(
                "Only one origin has business, so nothing shows how origins vary. "
                "DynamicReserve needs at least two."
            )
        volume = np.ones(len(active))
        if exposure is not None:
            volume[active] = exposure[active] / exposure[active].mean()
        # Periods without dates are taken to be years.
        period = timeline.dev_months / 12 if timeline.dev_months else 1 / timeline.steps
        first = timeline.first_age / 12 if timeline.first_age else period
        ages = first + period * np.arange(width)
        future = triangle.future(width) & active[:, None]
        return Cells(increments, future, volume, timeline.steps, period, ages)
