"""The over-dispersed Poisson errors of a forecast that is a level times a pattern.

Such a forecast depends on the data only through its *inputs*: the factors, the tail factor, the
latest amounts and the priors. Their covariance follows from that of the increments, and the delta
method carries it to any sum of future cells.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.reserving.methods.priors import pattern
from glmact.reserving.review.rereserving import advance
from glmact.reserving.tails import FittedTail, fit_tail

if TYPE_CHECKING:
    from glmact.reserving.methods.priors.estimator import PriorMethod

_STEP = 1e-6


class PriorFit:
    """The estimates and errors of a prior-based method, as arrays.

    ``own_levels`` says whether the past is fitted with a level for each origin, as in the chain
    ladder, or with the method's expected ultimates.
    """

    def __init__(
        self, model: "PriorMethod", own_levels: bool, prior_cv: float | None, correlation: float
    ) -> None:
        triangle = model.triangle
        self.model = model
        self.ages = triangle.ages
        self.correlation = correlation
        self.factors, own_factors, self.idle = pattern.estimate(
            model.development, triangle, model.tail
        )
        self.latest = np.nan_to_num(triangle.latest_values)
        self.past: BoolArray = np.arange(triangle.shape[1]) < self.ages[:, None]
        self.tail: FittedTail | None = None
        #: Why the errors are NaN, if they are.
        self.error_gaps: list[str] = []
        self._fit_past(own_levels)
        by_factor = model.development.gradient(self.mean.cumsum(axis=1))
        weighted = by_factor * self.scale * np.abs(self.mean)
        among = np.tensordot(weighted, by_factor, axes=([1, 2], [1, 2]))
        if model.tail is not None:
            errors = np.sqrt(np.diag(among))[: len(own_factors)]
            self.tail = fit_tail(model.tail, own_factors, errors)
            self.error_gaps += self.tail.error_gaps
        tail = 1.0 if self.tail is None else self.tail.factor
        self.inputs = np.r_[self.factors, tail, self.latest, model.volume]
        self.levels, self.shares = self.forecast(self.inputs)
        self.developed = self.part_developed(self.shares, self.ages)
        self.prior_cv = self._estimate_cv() if prior_cv is None else prior_cv
        self._among_factors = among
        self._with_latest = weighted.sum(axis=2)
        self._steps = _STEP * np.where(self.inputs != 0, np.abs(self.inputs), 1.0)
        latest = slice(len(self.factors) + 1, -len(self.ages))
        self._steps[latest] = _STEP * np.abs(self.latest).max() or _STEP

    def release(self) -> None:
        """Drop the large arrays that can be worked out again, since a book keeps many fits."""
        for name in ("covariance", "_slopes"):
            vars(self).pop(name, None)

    @cached_property
    def covariance(self) -> FloatArray:
        """The covariance of the inputs."""
        count = len(self.ages)
        steps = len(self.factors)
        factors = slice(steps)
        latest = slice(steps + 1, -count)
        priors = slice(-count, None)
        covariance = np.zeros((len(self.inputs), len(self.inputs)))
        covariance[factors, factors] = self._among_factors
        covariance[steps, steps] = 0.0 if self.tail is None else self.tail.se**2
        covariance[factors, latest] = self._with_latest
        covariance[latest, factors] = self._with_latest.T
        covariance[latest, latest] = np.diag(self.scale * np.abs(self.mean).sum(axis=1))
        covariance[priors, priors] = self.prior_covariance
        return covariance

    @property
    def prior_covariance(self) -> FloatArray:
        """The covariance of the priors' errors."""
        spread = self.prior_cv * self.model.volume
        correlations = self.correlation + (1 - self.correlation) * np.eye(len(spread))
        return np.asarray(np.outer(spread, spread) * correlations)

    @cached_property
    def _slopes(self) -> list[FloatArray]:
        """The derivatives of the levels, and of the shares, in the inputs."""
        return [self.slope(values) for values in self.forecast(self.nudged())]

    @property
    def known_factors(self) -> FloatArray:
        """The factors, with NaN for the steps that start before any origin has claims."""
        return np.where(np.arange(len(self.factors)) < self.idle, np.nan, self.factors)

    @staticmethod
    def part_developed(shares: FloatArray, ages: IntArray) -> FloatArray:
        return np.where(ages > 0, shares.cumsum(axis=-1)[..., ages - 1], 0.0)

    def _fit_past(self, own_levels: bool) -> None:
        """Set the past cells' means, their residuals and the scale; a tail changes none of them."""
        shares = pattern.shares(self.factors, self.idle)
        developed = self.part_developed(shares, self.ages)
        if own_levels:
            levels: FloatArray = self.latest / np.where(developed > 0, developed, np.inf)
            spent = float(np.count_nonzero(levels))
        else:
            levels = self.model.expected_ultimates(self.latest, developed, self.model.volume)
            # The trace of the smoother: how far each origin's fitted total follows its own.
            own = self.model.expected_ultimates(np.eye(len(levels)), developed, self.model.volume)
            spent = float(np.diag(own) @ (developed * (levels != 0)))
        # A factor of 1 can leave a share of rounding noise, which would swamp the residuals.
        self.mean = np.outer(levels, np.where(np.abs(shares) > 1e-12, shares, 0.0)) * self.past
        observed = self.model.triangle.incremental_values
        live = (self.mean != 0) & ~np.isnan(observed)
        self.unexplained: BoolArray = (self.mean == 0) & (np.nan_to_num(observed) != 0)
        if not self.model.development.is_given:
            spent += max(live.any(axis=0).sum() - 1, 0)
        self.df_resid = live.sum() - spent
        if self.df_resid < 1 - 1e-9:
            self.error_gaps.append(
                f"The scale of the errors cannot be estimated: only {live.sum()} cell(s) have "
                "claims to fit, and the pattern and levels use them all. Use more data."
            )
            self.scale = np.nan
            self.residuals = np.full(live.shape, np.nan)
            return
        pearson = (observed - self.mean) / np.sqrt(np.where(live, np.abs(self.mean), np.nan))
        self.scale = float(np.nansum(pearson**2) / self.df_resid)
        self.residuals = pearson * np.sqrt(live.sum() / self.df_resid)
        exact = np.isclose(observed, self.mean, rtol=1e-10, atol=0)
        # A cell alone in its row or column is fitted exactly, and says nothing of the errors.
        alone = (live.sum(axis=0) == 1) | (live.sum(axis=1) == 1)[:, None]
        self.residuals[exact & alone] = np.nan
        if exact[live].all():
            self.scale = 0.0

    def _estimate_cv(self) -> float:
        """Match the latest amounts' spread about the priors, net of their process variance."""
        due = self.developed * self.model.volume
        excess = (np.square(self.latest - due) - self.scale * np.abs(self.latest))[due != 0].sum()
        return float(np.sqrt(max(excess, 0.0) / (due @ due))) if due.any() else np.nan

    def split(self, inputs: FloatArray) -> list[FloatArray]:
        """Return a stack's factors (the tail's last), latest amounts and priors."""
        return np.split(inputs, [len(self.factors) + 1, -len(self.ages)], axis=-1)

    def forecast(
        self, inputs: FloatArray, ages: IntArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the origins' levels and the periods' shares, for a stack of inputs."""
        factors, latest, volume = self.split(inputs)
        shares = pattern.shares(np.where(factors > 0, factors, np.nan), self.idle)
        developed = self.part_developed(shares, self.ages if ages is None else ages)
        levels = self.model.ultimate_levels(latest, developed, volume)
        return levels, shares[..., :-1] if self.tail is None else self.tail.spread(shares)

    def nudged(self) -> FloatArray:
        """Return the inputs with each one moved a little up, and then with each moved down."""
        return np.asarray(self.inputs + np.vstack([np.diag(self._steps), -np.diag(self._steps)]))

    def slope(self, values: FloatArray) -> FloatArray:
        """Return the derivatives in the inputs of values computed from `nudged`."""
        up, down = np.split(values, 2)
        return np.asarray((up - down).T / (2 * self._steps))

    def gradient(self, future: BoolArray, group: IntArray, count: int) -> FloatArray:
        """Return the derivatives in the inputs of each group of future cells."""
        row, col = np.nonzero(future)
        by_level = np.zeros((count, len(future)))
        by_share = np.zeros((count, future.shape[1]))
        np.add.at(by_level, (group, row), self.shares[col])
        np.add.at(by_share, (group, col), self.levels[row])
        return np.asarray(by_level @ self._slopes[0] + by_share @ self._slopes[1])

    def linear_forecast(self, errors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return how far the levels and the shares move, to first order, for a stack of errors."""
        return errors @ self._slopes[0].T, errors @ self._slopes[1].T

    def variance(self, gradient: FloatArray) -> FloatArray:
        """Return the parameter variance of each row of a gradient."""
        return np.asarray(np.maximum(((gradient @ self.covariance) * gradient).sum(axis=1), 0.0))

    def reforecast(self, year: BoolArray, paid: FloatArray) -> FloatArray:
        """Return the expected increments once a stack of one year's amounts is known."""
        model = self.model
        width = self.past.shape[1]
        factors = model.development.factors(advance(model.triangle, year, paid), year)
        if model.tail is None:
            factors = np.c_[factors, np.ones(len(paid))]
        else:
            factors = model.tail.extend(factors, model.development.last_step)
        factors[..., : self.idle] = 1.0
        latest = self.latest + paid[..., :width].sum(axis=-1)
        inputs = np.c_[factors, latest, np.broadcast_to(model.volume, latest.shape)]
        levels, shares = self.forecast(inputs, self.ages + year[:, :width].sum(axis=1))
        return levels[:, :, None] * shares[:, None, :]
