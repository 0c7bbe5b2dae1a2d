"""The expected loss method: each ultimate is its prior, whatever has emerged."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmact.core.errors import named
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding
from glmact.reserving.diagnostics import warn_of_part_exposure
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.delta import DeltaResult, one_each, spread_over
from glmact.reserving.methods.priors.errors import PriorFit
from glmact.reserving.methods.priors.estimator import GivenPriors
from glmact.reserving.methods.priors.views import PriorViews
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.workings import Priors


class ExpectedLoss(GivenPriors):
    """The expected loss method: each ultimate is its prior, and the reserve is what is left of it.

    It takes the arguments of `BornhuetterFerguson`. The ``pattern`` and the ``tail`` say only when
    the reserve falls due; they change no ultimate.

    The error is how far an origin's ultimate may lie from its prior: the prior's own error, and
    over-dispersed Poisson noise over the whole run-off, since the method learns nothing from the
    part that has passed.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True, exposure=200)
    >>> ga.ExpectedLoss(paid, loss_ratio=0.6).fit().reserves["reserve"].tolist()
    [40.0, 0.0, 50.0]
    """

    #: The steps at which the triangle gives no factor, so that the timing takes 1.
    blank_steps: tuple[int, ...] = ()

    def _plain_ladder(self) -> ChainLadder:
        """Return the chain ladder, with 1 for a factor that it lacks: no ultimate rests on it."""
        steps = self.triangle.shape[1] - 1
        ladder = ChainLadder(self.triangle, factors=[None] * steps)
        factors = ladder.estimate_factors(self.triangle.cumulative_values, ladder.used)
        has_claims = np.nan_to_num(self.triangle.cumulative_values[:, :-1]).any(axis=0)
        blank = ~(factors > 0) & ((np.cumsum(has_claims) > 0) | np.isnan(factors).all())
        if not blank.any():
            return ladder
        self.blank_steps = tuple(np.flatnonzero(blank) + 1)
        return ChainLadder(self.triangle, factors=np.where(blank, 1.0, np.nan))

    def fit(self) -> "ExpectedLossResults":
        """Set each ultimate to its prior, and spread the reserve over the pattern.

        Returns
        -------
        ExpectedLossResults
        """
        return ExpectedLossResults(self, self._prior_fit(), self.prior_cv is not None)


class ExpectedLossResults(PriorViews, DeltaResult):
    """A fitted `ExpectedLoss`.

    Attributes
    ----------
    params : Series
        The prior ultimate of each origin.
    factors : Series
        Those of the pattern, by step.
    scale, prior_cv : float
        The over-dispersion of the increments, and the priors' coefficient of variation.
    """

    model: ExpectedLoss
    _errors_are_relative = False

    def __init__(self, model: ExpectedLoss, fit: PriorFit, is_cv_given: bool) -> None:
        self._keep(model, fit, is_cv_given)
        triangle = model.triangle
        priors = model.volume
        self.params = pd.Series(priors, triangle.origins, name="prior")
        # An origin at the last age has a reserve too, and so needs a period to pay it in.
        width = max(len(fit.shares), triangle.shape[1] + 1)
        self._shares = np.pad(fit.shares, (0, width - len(fit.shares)))
        future = triangle.future(width)
        timing = spread_over(self._shares, future)
        self._expected = np.abs(np.outer(priors, self._shares))
        # The noise in what has emerged passes into the reserve, which is the prior less it.
        noise = fit.scale * (self._expected * ~future).sum(axis=1)
        tail_gaps = fit.tail.error_gaps if fit.tail else []
        self._set_moments(
            triangle,
            timing * (priors - fit.latest)[:, None],
            fit.scale * self._expected,
            one_each(timing[future], np.nonzero(future)[0], len(priors)),
            fit.prior_covariance + np.diag(noise),
            [gap for gap in fit.error_gaps if gap not in tail_gaps],
        )
        self._check_units()
        warn_of_part_exposure(triangle, priors)

    def _priors(self) -> Priors:
        return replace(super()._priors(), iterations=0)

    def _process_sizes(self) -> FloatArray:
        return np.asarray(self._expected[self.projection.future])

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        timing = spread_over(self._shares, self.projection.future & ~year)
        reserves = self.model.volume - self._fit.latest
        return Reforecaster(lambda paid: timing * (reserves - paid.sum(axis=-1))[..., None])

    def one_year_findings(self) -> list[Finding]:
        """Say that the one-year error leaves out nearly all the risk."""
        text = (
            "The one-year error is small only because no data can move an expected-loss ultimate. "
            "For the risk, use a method that responds to them, such as Bornhuetter-Ferguson."
        )
        return [Finding(text)]

    def _title(self) -> str:
        return "Expected loss"

    def _conventions(self) -> dict[str, str]:
        found = super()._conventions()
        found.pop("Tail error", None)
        return found | {
            "Errors": "the priors' own, and over-dispersed Poisson noise over the whole run-off",
            "Timing": "along the pattern; in the next period where the pattern has run out",
            "One-year view": "the priors are held, so it leaves out any revision of them",
        }

    def _level_notes(self) -> list[str]:
        texts = super()._level_notes()
        reserve = self.model.volume - self._fit.latest
        left = np.abs(1 - self._fit.developed) * self.model.volume
        mature = (self._fit.developed > 0.9) & (reserve > 2 * left + 0.05 * self.model.volume)
        if mature.any():
            where = named("origin", self.triangle.origins[mature])
            texts.append(
                f"The pattern is nearly complete for {where}, but the claims fall well short of "
                "the prior. The method reserves the whole gap; Bornhuetter-Ferguson would not."
            )
        if self.model.blank_steps:
            texts.append(
                f"The triangle gives no factor for {named('step', self.model.blank_steps)}, so the "
                "timing of the reserve is a guess. Before discounting it, give a pattern."
            )
        return texts
