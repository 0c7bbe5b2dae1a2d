"""A treaty on a model of a year's claims."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from glmact.aggregate.counts.compounding import Pool, weighted_count
from glmact.aggregate.totals.claims import as_claim, check_claim_number
from glmact.aggregate.treaties.basis import Basis
from glmact.aggregate.treaties.calculation import Calculation
from glmact.aggregate.treaties.covers import Cover
from glmact.aggregate.treaties.history import ClaimHistory
from glmact.aggregate.treaties.programme import Programme
from glmact.aggregate.treaties.results import TreatyResults
from glmact.core.checks import check_count, check_number
from glmact.core.errors import GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.simulation import MAX_DRAWS, Seed, seed_sequence
from glmact.severity import ExposureRating, ExposureRatingResults
from glmact.severity.losses import MAX_PARAMETER_DRAWS

#: The most simulated amounts, which is the years times the covers.
_MOST_AMOUNTS = 10**8
#: A loading this large is more likely a percentage.
_WILD_LOADING = 5


def _exposure_basis(profile: Any) -> Basis | None:
    """Return the Poisson claims that a risk profile and its curves imply."""
    if profile is None:
        return None
    model = profile.model if isinstance(profile, ExposureRatingResults) else profile
    if not isinstance(model, ExposureRating):
        raise GlmactError(f"profile must be an ExposureRating, not {type(profile).__name__}.")
    law = model.distribution()
    return Basis(Pool("", law.claims), 1.0, as_claim(law))


class Treaty(Estimator):
    """Price reinsurance on a year's independent claims.

    A cover's premium P solves P (1 + E[R]) = (1 + loading) E[Y] + std_loading sd[Y], where Y is
    what the cover pays in a year and R is the price of its reinstatements, in premiums.

    Parameters
    ----------
    count : distribution
        The number of claims in a year, as for `compound`. It counts claims of every size that
        ``severity`` describes.
    severity : distribution
        As for `compound`: a scipy.stats law, a fitted tail, or a law from a fitted `Severity`.
    layers : list of Layer, QuotaShare and StopLoss
        In the order in which they apply. With none, the result has the gross loss alone.
    loading, std_loading : float
        On the expected loss (0.2 for 20%), and on its standard deviation.
    history : ClaimHistory, optional
        Sets each cover's burning cost beside its fitted cost.
    profile : ExposureRating, optional
        Sets each cover's exposure-rated cost beside it. The profile's own layer is not used.
    step : float, optional
        The spacing of a vector of probabilities, or of the grid of the gross, ceded and net loss.
        By default it is chosen. Each cover is priced on its own grid, which is at least as fine.

    References
    ----------
    Sundt, B. (1991). On excess of loss reinsurance with reinstatements. Bulletin of the Swiss
    Association of Actuaries.

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> layer = aggregate.Layer(2e6, 3e6, aggregate_deductible=1e6, reinstatements=[1, 1])
    >>> res = aggregate.Treaty(stats.poisson(2.5), stats.pareto(1.5, scale=1e6), [layer]).fit()
    >>> res.layers[["expected_loss", "premium"]].iloc[0].round().tolist()
    [818122.0, 644691.0]
    """

    def __init__(
        self,
        count: Any,
        severity: Any,
        layers: Sequence[Cover] | Cover = (),
        *,
        loading: float = 0.0,
        std_loading: float = 0.0,
        history: ClaimHistory | None = None,
        profile: ExposureRating | ExposureRatingResults | None = None,
        step: float | None = None,
    ) -> None:
        self.programme = Programme(layers)
        self.loading = check_number("loading", loading, -1)
        self.std_loading = check_number("std_loading", std_loading, 0, closed=True)
        if max(self.loading, self.std_loading) >= _WILD_LOADING:
            warn("A loading is 500% or more. For 20%, write 0.2.")
        self.step = None if step is None else check_number("step", step, 0)
        claims, weight, self.count_label = weighted_count(count)
        self.basis = Basis(claims, weight, as_claim(severity, self.step))
        check_claim_number(severity, self.basis.claims)
        #: The relative standard error of the expected number of claims; 0 if it is taken as known.
        self.count_error = float(getattr(count, "level_error", 0.0))
        if history is not None and not isinstance(history, ClaimHistory):
            raise GlmactError(
                f"history must be a ClaimHistory, not {type(history).__name__}. Write "
                "ClaimHistory(claims, loss='loss', year='year')."
            )
        self.history = history
        self.exposure_basis = _exposure_basis(profile)

    @property
    def severity(self) -> Any:
        """The law of a claim; None if it takes only finitely many values."""
        return getattr(self.basis.claim, "law", None)

    @property
    def has_severity_error(self) -> bool:
        """Whether the severity was fitted, and so can draw its parameters."""
        return hasattr(self.severity, "resample")

    def _drawn_bases(self, draws: int, rng: np.random.Generator) -> list[Basis]:
        """Return the claims at draws of the parameters."""
        if not (self.count_error or self.has_severity_error):
            raise GlmactError(
                "Neither the count nor the severity carries the error of its parameters. Pass a "
                "fitted Severity or ParetoTail, or a count from PoissonGamma.from_counts()."
            )
        basis = self.basis
        claims = [basis.claim] * draws
        levels = np.ones(draws)
        if self.has_severity_error:
            laws = self.severity.resample(draws, rng)
            claims = [as_claim(law) for law in laws]
            # A steeper trend also takes more losses past their deductibles.
            levels = np.array([getattr(law, "growth", 1.0) for law in laws])
            levels /= getattr(self.severity, "growth", 1.0)
        if self.count_error:
            shape = self.count_error**-2
            levels *= special.gammaincinv(shape, (rng.permutation(draws) + 0.5) / draws) / shape
        count = basis.count
        if np.all(levels == 1):
            return [Basis(count, basis.weight, claim) for claim in claims]
        if not isinstance(count, Pool) or np.any(count.odds > 0) or basis.weight != 1:
            raise GlmactError(
                "The severity's error also moves the number of claims above their deductibles, so "
                "the count must be Poisson or negative binomial. Use PoissonGamma.from_counts()."
            )
        pairs = zip(levels.tolist(), claims, strict=True)
        return [Basis(count.thinned(level), 1.0, claim) for level, claim in pairs]

    def fit(
        self,
        *,
        uncertainty: bool = False,
        draws: int | None = None,
        parameter_draws: int = 256,
        alpha: float = 0.05,
        seed: Seed = 0,
    ) -> TreatyResults:
        """Price each cover.

        Parameters
        ----------
        uncertainty : bool
            Carry the error of the fitted parameters into every figure, and give intervals.
        draws : int, optional
            The years to simulate, for whatever is not exact. By default 200,000, or down to
            20,000 if very many claims reach the layers.
        parameter_draws : int
            With ``uncertainty``, the number of sets of parameters.
        alpha : float
            With ``uncertainty``, intervals have level ``1 - alpha``.
        seed : int

        Returns
        -------
        TreatyResults
        """
        most = min(MAX_DRAWS, _MOST_AMOUNTS // (1 + len(self.programme.covers)))
        years = None if draws is None else check_count("draws", draws, 1000, most)
        sets = check_count("parameter_draws", parameter_draws, 8, MAX_PARAMETER_DRAWS)
        alpha = check_number("alpha", alpha, 0, 1)
        for_parameters, for_years = seed_sequence(seed).spawn(2)

        def calculate(bases: list[Basis]) -> Calculation:
            return Calculation(self.basis, bases, self.programme, self.step, years, for_years)

        result = TreatyResults(self, calculate([self.basis]), seed)
        if uncertainty:
            bases = self._drawn_bases(sets, np.random.default_rng(for_parameters))
            result = TreatyResults(self, calculate(bases), seed, known=result, alpha=alpha)
        for text in result.alarms():
            warn(text)
        return result
