"""Kremer's threshold loss reserving."""

from dataclasses import dataclass, replace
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

    @property
    def is_split(self) -> bool:
        return self.threshold < np.inf

    def columns(self, before: FloatArray, first: FloatArray) -> list[FloatArray]:
        low = (first if self.on_first else before) <= self.threshold
        line = [before, np.ones_like(before)] if self.intercept else [before]
        sides = [low, ~low] if self.is_split else [low]
        return [column * side for side in sides for column in line]

    def gradient(self, before: FloatArray, first: FloatArray) -> FloatArray:
        return np.stack(self.columns(before, first), axis=-1)

    def value(self, before: FloatArray, first: FloatArray) -> FloatArray:
        return self.gradient(before, first) @ self.estimates

    @property
    def params(self) -> dict[str, float]:
        names = ["factor", "intercept"] if self.intercept else ["factor"]
        found = {}
        if self.is_split:
            found["threshold"] = self.threshold
            names = [f"{name}_{side}" for side in ("low", "high") for name in names]
        return found | dict(zip(names, self.estimates.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class _Candidate:
    """Fitted regimes, with their weighted mean squared error."""

    regimes: Regimes
    squared_error: float


class ThresholdChainLadder(StepwiseModel):
    """A chain ladder in which large and small origins may develop by different factors.

    The method is that of Kremer's "Threshold loss reserving".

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

    def _candidate(self, pairs: Pairs, threshold: float, *, intercept: bool) -> _Candidate | None:
        form = Regimes(threshold, self.on == "first", intercept, np.empty(0))
        found = regress(form.columns(pairs.before, pairs.first), pairs.after, pairs.volume)
        if found is None:
            return None
        fitted = replace(form, estimates=found)
        miss = pairs.after - fitted.value(pairs.before, pairs.first)
        return _Candidate(fitted, pairs.mean_square(miss))

    def _test(self, split: _Candidate, pooled: _Candidate, count: int) -> dict[str, Any]:
        """Return the likelihood-ratio test of a threshold against one line, as a table's row."""
        ratio = split.squared_error / pooled.squared_error if pooled.squared_error else 1.0
        statistic = -(count - 1) * np.log(ratio) if ratio else np.inf
        return {
            "threshold": split.regimes.threshold,
            "S": split.squared_error,
            "statistic": statistic,
            "pvalue": float(stats.chi2.sf(statistic, 1 + self.intercept)),
        }

    def choose(self, pairs: Pairs) -> Choice:
        """Try each observed amount as the threshold, and test the best against a single line.

        Parameters
        ----------
        pairs : Pairs
            The step's amounts.

        Returns
        -------
        Choice
        """
        pooled = self._candidate(pairs, np.inf, intercept=self.intercept)
        if pooled is None:
            pooled = self._candidate(pairs, np.inf, intercept=False)
        assert pooled is not None  # the amounts before a step are never all zero
        amounts = np.unique(pairs.first if self.on == "first" else pairs.before)[:-1]
        tried = [self._candidate(pairs, float(at), intercept=self.intercept) for at in amounts]
        splits = [split for split in tried if split is not None]
        tests = {split: self._test(split, pooled, len(pairs.after)) for split in splits}
        best = min(splits, key=lambda split: split.squared_error, default=None)
        chosen = pooled
        if best is not None and (self.alpha is None or tests[best]["pvalue"] < self.alpha):
            chosen = best
        unsplit = {"threshold": np.nan, "S": pooled.squared_error}
        unsplit |= {"statistic": np.nan, "pvalue": np.nan}
        rows = [row | {"chosen": one is chosen} for one, row in {pooled: unsplit, **tests}.items()]
        forms: list[tuple[Curve, float]] = [(pooled.regimes, 1.0)]
        forms += [(split.regimes, 1 / len(splits)) for split in splits]
        return Choice(chosen.regimes, rows, forms)

    def fit(self, *, draws: int = ERROR_DRAWS, seed: Seed = 0) -> "ThresholdResults":
        """Choose and fit the regimes of each step.

        Parameters
        ----------
        draws : int
            Of the bootstrap that gives the errors.
        seed : int

        Returns
        -------
        ThresholdResults
        """
        return ThresholdResults(self, self._fit_steps(), draws, seed)


class ThresholdResults(StepwiseResults):
    """A fitted `ThresholdChainLadder`; in ``candidates``, a row without a threshold is one line."""

    def _cautions(self) -> list[str]:
        table = self.candidates
        exact = table.loc[table["chosen"] & (table["statistic"] == np.inf), "dev"]
        text = (
            f"The threshold fits exactly for {named('dev', exact)}, so its test statistic is "
            "infinite. It is kept, as Kremer does, but is no evidence of two regimes."
        )
        return ([text] if len(exact) else []) + super()._cautions()

    def _title(self) -> str:
        return "Threshold chain ladder"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        test = "none"
        if model.alpha is not None:
            test = (
                f"chi-square at {model.alpha:g}, which ignores that the threshold was searched for"
            )
        form = "lines" if model.intercept else "factors"
        return {
            "Threshold": f"on the {model.on} cumulative amount; {form} by least squares",
            "Test": test,
            **super()._conventions(),
        }
