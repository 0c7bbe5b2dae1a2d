"""Simpler laws above a threshold, to set beside the generalised Pareto."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_number
from glmact.core.errors import ConvergenceError, warn
from glmact.core.likelihood import climb, peak_covariance
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table
from glmact.severity.losses import normal_scores
from glmact.severity.pareto_tail import plots
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.gpd import GeneralisedPareto, TailLaw
from glmact.severity.pareto_tail.pricing import TailPricing, no_years
from glmact.severity.pareto_tail.sample import LossSample, ThresholdModel
from glmact.severity.results import LikelihoodResults, quantile_table

_PARETO_LIMIT = (
    "The losses are at least as heavy-tailed as a Pareto, which the lognormal reaches only as its "
    "mu falls without end. Use SimplePareto or ParetoTail."
)


@dataclass(frozen=True)
class LognormalAbove:
    """The `TailLaw` of a lognormal loss that exceeds a threshold."""

    threshold: float
    mu: float
    sigma: float

    def __str__(self) -> str:
        return f"lognormal (mu {self.mu:.5g}, sigma {self.sigma:.4g})"

    def _score(self, loss: Any) -> FloatArray:
        return np.asarray((np.log(np.maximum(loss, self.threshold)) - self.mu) / self.sigma)

    @property
    def _log_reach(self) -> float:
        return float(special.log_ndtr(-self._score(self.threshold)))

    def hazard(self, loss: Any) -> FloatArray:
        return np.asarray(self._log_reach - special.log_ndtr(-self._score(loss)))

    def loss_at(self, hazard: Any) -> FloatArray:
        loss = np.exp(self.mu - self.sigma * special.ndtri_exp(self._log_reach - hazard))
        return np.asarray(np.maximum(loss, self.threshold))

    def _partial(self, order: int, start: Any, end: Any) -> FloatArray:
        """Return E[loss ** order; start < loss <= end], from whichever normal tail is smaller."""
        low, high = (self._score(loss) - order * self.sigma for loss in (start, end))
        near = special.log_ndtr(np.where(low > 0, -low, high))
        far = special.log_ndtr(np.where(low > 0, -high, low))
        size = order * self.mu + (order * self.sigma) ** 2 / 2 - self._log_reach
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(size + near) * -np.expm1(far - near))

    def _exhausted(self, attachment: Any, limit: Any, order: int) -> FloatArray:
        width = np.where(np.isfinite(limit), limit, 0.0)
        return np.asarray(width**order * np.exp(-self.hazard(attachment + limit)))

    def layer_mean(self, attachment: Any, limit: Any) -> FloatArray:
        chance, first = (self._partial(k, attachment, attachment + limit) for k in range(2))
        return np.asarray(first - attachment * chance + self._exhausted(attachment, limit, 1))

    def layer_square(self, attachment: float, limit: float) -> float:
        chance, first, second = (self._partial(k, attachment, attachment + limit) for k in range(3))
        inside = second - 2 * attachment * first + attachment**2 * chance
        return float(inside + self._exhausted(attachment, limit, 2))

    def moment(self, order: int) -> float:
        return float(self._partial(order, self.threshold, np.inf))


@dataclass(frozen=True, eq=False)
class SimpleError:
    """The `TailError` of a Pareto's alpha, or of a lognormal's mu and sigma."""

    law: TailLaw
    params: FloatArray
    covariance: FloatArray

    def draw(self, count: int, rng: np.random.Generator) -> list[TailLaw]:
        threshold = self.law.threshold
        scores = normal_scores(count, len(self.params), rng)
        if len(self.params) == 1:
            # The estimate of alpha over the true one is inverse gamma, exactly.
            seen = self.params[0] ** 2 / self.covariance[0, 0]
            alphas = self.params[0] * special.gammaincinv(seen, special.ndtr(scores[:, 0])) / seen
            return [GeneralisedPareto(threshold, threshold / a, 1 / a) for a in alphas.tolist()]
        # The likelihood's ridge is curved in mu and sigma, and straight in the natural parameters.
        mu, sigma = self.params
        natural = np.array([mu - np.log(threshold), 1]) / sigma**2
        jacobian = np.column_stack([[1 / sigma**2, 0], -2 * natural / sigma])
        drawn = natural + scores @ (jacobian @ np.linalg.cholesky(self.covariance)).T
        laws: list[TailLaw] = []
        for slope, precision in drawn.tolist():
            if precision > 1e-3 * slope**2 or slope >= 0:
                variance = 1 / max(precision, natural[1] / 100)
                laws.append(
                    LognormalAbove(threshold, np.log(threshold) + slope * variance, variance**0.5)
                )
            else:  # at or past the edge of the family, which is a Pareto
                laws.append(GeneralisedPareto(threshold, -threshold / slope, -1 / slope))
        return laws


class SimplePareto(ThresholdModel):
    """Fit the Pareto law with survival function (threshold / loss) ** alpha.

    The arguments are those of `ParetoTail`, without terms in the formula.

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire").query("loss > 1")
    >>> round(ga.SimplePareto("loss ~ 1", fires, threshold=1).fit().quantile(0.999))
    236
    """

    def fit(self) -> "SimpleTailResults":
        """Estimate ``alpha`` by maximum likelihood."""
        return _announced(fit_pareto(self, self.sample))


class TruncatedLognormal(ThresholdModel):
    """Fit a lognormal law, truncated at a threshold, to the losses above it.

    The arguments are those of `ParetoTail`, without terms in the formula.

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire").query("loss > 1")
    >>> round(ga.TruncatedLognormal("loss ~ 1", fires, threshold=1).fit().quantile(0.999))
    81
    """

    def fit(self) -> "SimpleTailResults":
        """Estimate ``mu`` and ``sigma`` of the log loss by maximum likelihood."""
        return _announced(fit_lognormal(self, self.sample))


def _announced(result: "SimpleTailResults") -> "SimpleTailResults":
    for text in result.alarms():
        warn(text)
    return result


def _log_excesses(sample: LossSample) -> tuple[FloatArray, FloatArray]:
    sample.check()
    check_number("threshold", sample.threshold, 0)
    logs = np.log(sample.losses / sample.threshold)
    seen = sample.observed
    return logs[sample.above & seen], logs[sample.above & ~seen]


def fit_pareto(model: Any, sample: LossSample) -> "SimpleTailResults":
    """Return the Pareto fit, whose estimate is explicit."""
    seen, capped = _log_excesses(sample)
    alpha = float(len(seen) / (seen.sum() + capped.sum()))
    law = GeneralisedPareto(sample.threshold, sample.threshold / alpha, 1 / alpha)
    llf = len(seen) * (np.log(alpha / sample.threshold) - 1) - seen.sum()
    covariance = np.array([[alpha**2 / len(seen)]])
    return SimpleTailResults(model, sample, "Pareto", law, {"alpha": alpha}, covariance, llf)


def fit_lognormal(model: Any, sample: LossSample) -> "SimpleTailResults":
    """Return the truncated lognormal fit."""
    seen, capped = _log_excesses(sample)
    count = len(seen)
    centre = seen.mean()
    spread = seen.std()
    mean = (seen.sum() + capped.sum()) / count
    # The score at the Pareto limit, in the direction of a lognormal.
    if seen @ seen + capped @ capped + 2 * mean * capped.sum() >= 2 * mean**2 * count:
        raise ConvergenceError(_PARETO_LIMIT)

    def loglik(point: FloatArray) -> float:
        shift = point[0]  # the mean log's normal score
        sigma = spread * np.exp(point[1])
        density = -count * (np.log(sigma) + (shift**2 + (spread / sigma) ** 2) / 2)
        beyond = special.log_ndtr((centre - capped) / sigma - shift).sum()
        return float(density + beyond - sample.count * special.log_ndtr(centre / sigma - shift))

    point = climb(loglik, [[0, 0], [1, 0.5], [3, 1.2]])
    inner = peak_covariance(loglik, point, _PARETO_LIMIT)
    sigma = float(spread * np.exp(point[1]))
    mu = float(np.log(sample.threshold) + centre - point[0] * sigma)
    jacobian = sigma * np.array([[-1, -point[0]], [0, 1]])
    llf = loglik(point) - count * (np.log(2 * np.pi) / 2 + centre + np.log(sample.threshold))
    law = LognormalAbove(sample.threshold, mu, sigma)
    params = {"mu": mu, "sigma": sigma}
    covariance = jacobian @ inner @ jacobian.T
    return SimpleTailResults(model, sample, "Truncated lognormal", law, params, covariance, llf)


class SimpleTailResults(LikelihoodResults, TailPricing):
    """A Pareto or truncated lognormal tail, priced as `ParetoTailResults` is.

    Its ``aic`` can be compared with that of a `ParetoTail` at the same threshold.
    """

    def __init__(
        self,
        model: Any,
        sample: LossSample,
        name: str,
        law: TailLaw,
        params: dict[str, float],
        covariance: FloatArray,
        llf: float,
    ) -> None:
        super().__init__(model, pd.Series(params), covariance)
        self.sample = sample
        self._name = name
        self._law = law
        self._llf = float(llf)
        self.nobs = sample.count
        self.threshold = sample.threshold

    @property
    def llf(self) -> float:
        """The log-likelihood of the exceedances."""
        return self._llf

    def distribution(self) -> LossDistribution:
        """Return the law of a loss: the observed ones up to the threshold, then the fitted tail."""
        sample = self.sample
        error = SimpleError(self._law, self.params.to_numpy(), self.cov_params_default)
        trials = float(sample.visible.sum())
        return LossDistribution(
            sample.body, sample.probability, self._law, sample.limited, error, trials
        )

    @property
    def frequency(self) -> float:
        """The expected number of losses above the threshold in a year."""
        if self.sample.years is None:
            raise no_years()
        return self.sample.probability * len(self.sample.losses) / self.sample.years

    def _title(self) -> str:
        return f"{self._name} tail: {self.model.formula}"

    def _facts(self) -> dict[str, str]:
        return self.sample.facts() | self._likelihood_facts()

    def _conventions(self) -> dict[str, str]:
        return {
            "Method": "maximum likelihood, with any loss at its policy limit censored",
            "Tail": "losses strictly above the threshold; below it, the observed losses",
        }

    @property
    def _hazards(self) -> FloatArray:
        return self._law.hazard(self.sample.losses[self.sample.above])

    def alarms(self) -> list[str]:
        alarms = self.sample.cap() + self.sample.gap(self._hazards)
        if self.params.get("alpha", np.inf) <= 1:
            alarms.insert(0, "alpha is 1 or less, so the fitted mean is infinite.")
        return alarms

    def _findings(self) -> list[Finding]:
        notes = self.model.frame.notes + self.alarms()
        return list(dict.fromkeys([*map(Finding, notes), *self.sample.findings(self._hazards)]))

    def _tables(self) -> list[Table]:
        return [self._parameter_table(), quantile_table(self, self.sample.years is not None)]

    def _charts(self) -> dict[str, Chart]:
        sample = self.sample
        return {
            "tail": plots.tail_chart(sample, {self._name: self.distribution()}),
            "qq": plots.residual_qq_chart(self._hazards, sample.observed[sample.above]),
        }


#: An earlier name.
ComparisonResults = SimpleTailResults
