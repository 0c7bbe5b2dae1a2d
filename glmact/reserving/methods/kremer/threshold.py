"""Kremer's threshold loss reserving."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import named
from glmact.core.simulation import Seed
from glmact.core.types import FloatArray
from glmact.reserving.methods.bootstrap import ERROR_DRAWS
from glmact.reserving.methods.kremer.links import regress
from glmact.reserving.methods.kremer.stepwise import (
    Choice,
    Curve,
    Pairs,
    StepwiseModel,
    StepwiseResults,
)
from glmact.reserving.triangle import Triangle


@dataclass(frozen=True, eq=False)
class Regimes:
    """A line up to the threshold and another above it; one line if the threshold is infinite."""

    threshold: float
    on_first: bool
    intercept: bool
    estimates: FloatArray
    log_scale = False

    def columns(self, before: FloatArray, first: FloatArray) -> list[FloatArray]:
        low = (first if self.on_first else before) <= self.threshold
        line = [before, np.ones_like(before)][: 1 + self.intercept]
        return [
            column * side
            for side in (low, ~low)[: 1 + (self.threshold < np.inf)]
            for column in line
        ]

    def gradient(self, before: FloatArray, first: FloatArray) -> FloatArray:
        return np.stack(self.columns(before, first), axis=-1)

    def value(self, before: FloatArray, first: FloatArray) -> FloatArray:
        return self.gradient(before, first) @ self.estimates

    @property
    def params(self) -> dict[str, float]:
        split = self.threshold < np.inf
        names = ("factor", "intercept")[: 1 + self.intercept]
        labels = [name + side for side in (("_low", "_high") if split else ("",)) for name in names]
        return ({"threshold": self.threshold} if split else {}) | dict(
            zip(labels, self.estimates.tolist(), strict=True)
        )


class ThresholdChainLadder(StepwiseModel):
    """A chain ladder in which large and small origins may develop by different factors.

    Parameters
    ----------
    triangle : Triangle
    on : {"first", "previous"}
        The cumulative amount that is compared with the threshold.
    intercept : bool
        Fit lines rather than factors, wherever the data determine them.
    alpha : float or None
        The level of the likelihood-ratio test that a threshold must pass; None takes the best one.
    weights : "exposure" or array, optional
        Volumes, by origin or by cell.
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        on: str = "first",
        intercept: bool = False,
        alpha: float | None = 0.1,
        weights: Any = None,
    ) -> None:
        super().__init__(triangle, weights)
        check_choice("on", on, ("first", "previous"))
        check_choice("intercept", intercept, (False, True))
        self.on = on
        self.intercept = bool(intercept)
        self.alpha = None if alpha is None else check_number("alpha", alpha, 0, 1)

    def _regimes(
        self, pairs: Pairs, threshold: float, *, intercept: bool
    ) -> tuple[float, Regimes] | None:
        form = Regimes(threshold, self.on == "first", intercept, np.empty(0))
        found = regress(form.columns(pairs.before, pairs.first), pairs.after, pairs.volume)
        if found is None:
            return None
        fitted = Regimes(threshold, form.on_first, intercept, found)
        miss = pairs.after - fitted.value(pairs.before, pairs.first)
        exact = np.abs(miss).max() <= 1e-11 * np.abs(pairs.after).max()
        return 0.0 if exact else float(np.average(miss**2, weights=pairs.volume)), fitted

    def choose(self, pairs: Pairs) -> Choice:
        """Try each observed amount as the threshold, and test the best against a single line."""
        pooled = self._regimes(pairs, np.inf, intercept=self.intercept) or self._regimes(
            pairs, np.inf, intercept=False
        )
        assert pooled is not None  # the amounts before a step are never all zero
        places = np.unique(pairs.first if self.on == "first" else pairs.before)[:-1]
        splits = [
            fit
            for at in places
            if (fit := self._regimes(pairs, float(at), intercept=self.intercept))
        ]
        best = min(splits, key=lambda fit: fit[0], default=None)
        chosen = pooled
        rows = []
        for fit in splits:
            ratio = fit[0] / pooled[0] if pooled[0] else 1.0
            statistic = -(len(pairs.after) - 1) * np.log(ratio) if ratio else np.inf
            pvalue = float(stats.chi2.sf(statistic, 1 + self.intercept))
            if fit is best and (self.alpha is None or pvalue < self.alpha):
                chosen = fit
            rows.append(
                {
                    "threshold": fit[1].threshold,
                    "S": fit[0],
                    "statistic": statistic,
                    "pvalue": pvalue,
                    "chosen": fit is chosen,
                }
            )
        unsplit = {"threshold": np.nan, "S": pooled[0], "statistic": np.nan, "pvalue": np.nan}
        forms: list[tuple[Curve, float]] = [(pooled[1], 1.0)]
        forms += [(fit[1], 1 / len(splits)) for fit in splits]
        return Choice(chosen[1], [{**unsplit, "chosen": chosen is pooled}, *rows], forms)

    def fit(self, *, draws: int = ERROR_DRAWS, seed: Seed = 0) -> "ThresholdResults":
        """Choose and fit each step; ``draws`` and ``seed`` are for the bootstrap of the errors."""
        return ThresholdResults(self, self._fit_steps(), draws, seed)


class ThresholdResults(StepwiseResults):
    """A fitted `ThresholdChainLadder`; in ``candidates``, a row without a threshold is one line."""

    def _cautions(self) -> list[str]:
        table = self.candidates
        exact = table.loc[table["chosen"] & (table["statistic"] == np.inf), "dev"]
        text = (
            f"The threshold fits exactly for {named('dev', exact)}, so its test statistic is "
            "infinite. It is kept, as in the paper, but is no evidence of two regimes."
        )
        return ([text] if len(exact) else []) + super()._cautions()

    def _title(self) -> str:
        return "Threshold chain ladder"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        test = (
            f"chi-square at {model.alpha or 0:g}, which ignores that the threshold was searched for"
        )
        return {
            "Threshold": (
                f"on the {model.on} cumulative amount; "
                f"{'lines' if model.intercept else 'factors'} by least squares"
            ),
            "Test": "none" if model.alpha is None else test,
            **super()._conventions(),
        }
