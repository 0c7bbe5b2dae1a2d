"""Clark's method: a growth curve, fitted to the increments."""

from typing import Any

import numpy as np

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray, IntArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.levels import Levels, exposure_with_claims
from glmact.reserving.methods.clark.growth import GROWTHS, Curve, Observations, fit_curve
from glmact.reserving.methods.clark.results import ClarkFit, ClarkResults
from glmact.reserving.tails import MAX_TAIL_PERIODS
from glmact.reserving.triangle import Triangle


class Clark(ReservingMethod):
    """The growth-curve method of Clark (2003).

    The amount that emerges between two ages is over-dispersed Poisson, with mean
    ``level * (G(end) - G(start))``. With x the months since the average date of loss,

    - loglogistic: ``G(x) = x^omega / (x^omega + theta^omega)``,
    - Weibull: ``G(x) = 1 - exp(-(x / theta)^omega)``.

    The parameters maximise the quasi-likelihood, and their errors are from its curvature. An
    amount that follows a missing cumulative one is fitted over all the periods that it spans.

    Parameters
    ----------
    triangle : Triangle
    growth : {"loglogistic", "weibull"}
        The loglogistic has much the heavier tail.
    form : {"ldf", "cape-cod"}
        A level for each origin; or one loss ratio, times the triangle's exposure.
    max_age : int, optional
        The age in months at which development is cut off, such as 240. By default it never is.
    trend, on_level : optional
        For the Cape Cod form, as in `CapeCod`.

    Examples
    --------
    >>> import glmact as ga
    >>> result = ga.Clark(ga.datasets.load_triangle("taylor_ashe"), max_age=240).fit()
    >>> result.params[["omega", "theta"]].round(2).tolist()
    [1.44, 48.5]
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        growth: str = "loglogistic",
        form: str = "ldf",
        max_age: int | None = None,
        trend: Any = 0.0,
        on_level: Any = None,
    ) -> None:
        self.triangle = check_triangle(triangle)
        check_choice("growth", growth, GROWTHS)
        check_choice("form", form, ("ldf", "cape-cod"))
        timeline = triangle.timeline
        if timeline.interpolated and timeline.age_grid is None:
            raise GlmactError("The realigned triangle has no dates, so a curve has no ages on it.")
        self.growth = growth
        self.form = form
        self.curve = Curve(growth, timeline.origin_months)
        if max_age is not None:
            ages = timeline.age_months(triangle.shape[1] + MAX_TAIL_PERIODS)
            last = int(ages[triangle.shape[1] - 1])
            max_age = check_count("max_age, in months,", max_age, last, int(ages[-1]))
        self.max_age = max_age
        self.levels = Levels.read(triangle, trend, on_level)
        #: What each origin's level multiplies, and which of the levels that is.
        self.volume: FloatArray = np.ones(triangle.shape[0])
        self.level_of: IntArray = np.arange(triangle.shape[0])
        if form == "cape-cod":
            exposure = exposure_with_claims(triangle)
            self.volume = exposure * self.levels.on_level / self.levels.trend
            self.level_of = np.zeros(triangle.shape[0], int)
        elif not self.levels.are_flat:
            raise GlmactError("trend and on_level adjust the exposure, so give form='cape-cod'.")

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        return self.levels.carry(triangle, keep_level=False)

    def _spans(self) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
        """Return each known amount's origin, and the periods at which it starts and ends."""
        triangle = self.triangle
        if not triangle.is_cumulative:
            row, col = np.nonzero(~np.isnan(triangle.incremental_values))
            return row, col, col + 1, triangle.incremental_values[row, col]
        row, col = np.nonzero(~np.isnan(triangle.cumulative_values))
        cumulative = triangle.cumulative_values[row, col]
        follows = np.r_[False, np.diff(row) == 0]
        before = np.where(follows, np.roll(cumulative, 1), 0.0)
        return row, np.where(follows, np.roll(col, 1) + 1, 0), col + 1, cumulative - before

    def _require_claims(self, claims: FloatArray) -> None:
        """Refuse a level that would be negative, and data that cannot show a curve."""
        if self.form == "ldf" and (negative := claims < 0).any() and claims.sum() > 0:
            raise GlmactError(
                f"The claims of {named('origin', self.triangle.origins[negative])} are negative in "
                "total, which no growth curve fits. Give form='cape-cod', or use ChainLadder."
            )
        if not claims.sum() > 0:
            raise GlmactError("The claims are not positive in total, so no growth curve fits them.")

    def fit(self) -> ClarkResults:
        """Estimate the curve and the levels.

        Returns
        -------
        ClarkResults
        """
        triangle = self.triangle
        row, start, end, amounts = self._spans()
        claims = np.bincount(self.level_of[row], amounts, self.level_of.max() + 1).astype(float)
        # Increments that cancel may leave rounding noise of either sign.
        claims[np.abs(claims) < 1e-12 * np.abs(amounts).max()] = 0.0
        self._require_claims(claims)
        # A level of zero is fitted at its limit, and says nothing of the curve.
        live = (claims[self.level_of[row]] > 0) & (self.volume[row] > 0)
        row, start, end = (positions[live] for positions in (row, start, end))
        amounts = amounts[live]
        if len(np.unique(end)) < 3:
            raise GlmactError(
                "A growth curve needs claims at three ages or more. Use a method that takes a "
                "pattern, such as BornhuetterFerguson."
            )
        ages = np.r_[0.0, triangle.timeline.age_months(triangle.shape[1])]
        fitted, group = np.unique(self.level_of[row], return_inverse=True)
        total = claims.sum()
        volumes = self.volume[row] / self.volume.max()
        data = Observations(self.curve, ages[start], ages[end], amounts / total, volumes, group)
        point, hessian = fit_curve(data)
        exposed, slopes = data.exposed(point)
        levels = np.zeros(len(claims))
        levels[fitted] = claims[fitted] / (exposed * self.volume.max())
        # A level is its claims over its exposed share, so its log errs with both, independently.
        by_curve = np.zeros((2 + len(claims), 2))
        by_curve[:2] = np.eye(2)
        by_curve[2 + fitted] = -slopes
        unscaled = by_curve @ np.linalg.inv(hessian * total) @ by_curve.T
        unscaled[2 + fitted, 2 + fitted] += 1 / claims[fitted]
        shares = np.exp(self.curve.log_shares(point, data.starts, data.ends)[0])
        means = levels[self.level_of[row]] * self.volume[row] * shares
        return ClarkResults(
            self, ClarkFit(point, levels, unscaled, row, start, end, amounts, means)
        )
