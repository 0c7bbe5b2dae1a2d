"""A list of losses, and the part of it above a threshold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmact.core.checks import check_number
from glmact.core.data import as_frame, per_row, refuse_rows
from glmact.core.errors import GlmactError, counted
from glmact.core.estimator import Estimator
from glmact.core.frame import ModelFrame
from glmact.core.matrix import DesignMatrix
from glmact.core.types import BoolArray, Column, Data, FloatArray
from glmact.report import Finding
from glmact.severity.losses import (
    ROUNDING,
    amount,
    check_formula,
    is_constant,
    pile_at_top,
    policy_limits,
    refuse_non_positive,
)

LEAST_EXCEEDANCES = 10
_LEAST_DISTINCT = 5


@dataclass(frozen=True, eq=False)
class LossSample:
    """Losses in the order given, with their policy limits; ``matrix`` is None without terms."""

    index: pd.Index
    losses: FloatArray
    limits: FloatArray
    offset: FloatArray
    matrix: DesignMatrix | None
    threshold: float
    years: float | None

    @cached_property
    def observed(self) -> BoolArray:
        """Which losses are below their policy limit."""
        return self.losses < self.limits * (1 - ROUNDING)

    @cached_property
    def visible(self) -> BoolArray:
        """Which losses had room to exceed the threshold; the others say nothing of the tail."""
        return self.limits * (1 - ROUNDING) > self.threshold

    @cached_property
    def above(self) -> BoolArray:
        return (self.losses > self.threshold) & self.visible

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.above))

    @property
    def censored(self) -> int:
        return int(np.count_nonzero(self.above & ~self.observed))

    @property
    def limited(self) -> bool:
        """Whether any loss has a policy limit."""
        return bool(np.isfinite(self.limits).any())

    @property
    def probability(self) -> float:
        return self.count / int(np.count_nonzero(self.visible))

    @cached_property
    def body(self) -> FloatArray:
        return np.sort(self.losses[self.visible & ~self.above])

    def without_largest(self, count: int) -> "LossSample":
        keep = np.sort(np.argsort(self.losses, kind="stable")[:-count])
        return replace(
            self,
            index=self.index[keep],
            losses=self.losses[keep],
            limits=self.limits[keep],
            offset=self.offset[keep],
            matrix=None if self.matrix is None else self.matrix.take(keep),
        )

    def with_loss(self, loss: float, row: FloatArray, offset: float) -> "LossSample":
        matrix = self.matrix
        if matrix is not None:
            split = matrix.table.shape[1]
            table, body = (
                sparse.vstack([part, new[None]], "csr")
                if sparse.issparse(part)
                else np.vstack([part, new])
                for part, new in ((matrix.table, row[:split]), (matrix.body, row[split:]))
            )
            matrix = DesignMatrix(np.r_[matrix.cell, matrix.table.shape[0]], table, body)
        return replace(
            self,
            index=self.index.to_flat_index().append(pd.Index(["added"])),
            losses=np.r_[self.losses, loss],
            limits=np.r_[self.limits, np.inf],
            offset=np.r_[self.offset, offset],
            matrix=matrix,
        )

    def uncensored(self) -> FloatArray:
        """Return the exceedances whose size is known."""
        return self.losses[self.above & self.observed]

    def check(self, parameters: int = 2) -> None:
        """Refuse exceedances that are too few, or too often tied, for a continuous law."""
        seen = self.uncensored()
        least = LEAST_EXCEEDANCES + max(parameters - 2, 0)
        if len(seen) < least:
            known = np.sort(self.losses[self.observed])
            advice = "More losses are needed."
            if len(known) >= least:
                advice = f"Lower the threshold to below {known[-least]:,.10g}."
            left = f"{len(seen)} uncensored" if self.censored else len(seen)
            raise GlmactError(
                f"Too few exceedances: the threshold {amount(self.threshold)} leaves "
                f"{left}, and at least {least} are "
                f"needed. {advice}"
            )
        check_ties(seen, "exceedances", "give policy_limit=")

    def facts(self) -> dict[str, str]:
        """Return the headline counts."""
        censored = f", {self.censored:,} censored" if self.censored else ""
        facts = {
            "Losses": f"{len(self.losses):,}",
            "Threshold": f"{self.threshold:,.10g}",
            "Exceedances": f"{self.count:,} ({self.probability:.2%}){censored}",
        }
        if self.years is not None:
            rate = self.probability * len(self.losses) / self.years
            facts["Exceedances a year"] = f"{rate:,.4g}, over {self.years:g} years"
        return facts

    def gap(self, hazards: FloatArray) -> list[str]:
        """Say if the losses start well above the threshold; ``hazards`` are the fitted ones."""
        least = float(hazards.min())
        # Under the model, the least hazard times their number is unit exponential.
        if least < 0.01 or least * len(hazards) < 10:
            return []
        return [
            f"No loss lies between the threshold, {amount(self.threshold)}, and "
            f"{amount(float(self.losses[self.above].min()))}, where the fit expects "
            f"{-len(hazards) * np.expm1(-least):,.0f}, so the fit is biased. Check the threshold's "
            "unit, and raise it to the amount from which losses are recorded, or if they are "
            "rounded, to half way between two values."
        ]

    def cap(self) -> list[str]:
        """Say if the largest losses are equal, as they are under a limit that was not given."""
        return pile_at_top(self.uncensored(), "give policy_limit=")

    def findings(self, hazards: FloatArray) -> list[Finding]:
        """Remark on ties, a poor fit, few exceedances and low policy limits."""
        found = self.cap()
        values, counts = np.unique(self.uncensored(), return_counts=True)
        if not found and counts.max() >= max(5, counts.sum() / 10):
            found.append(
                f"{counts.max():,} exceedances are tied at {amount(values[counts.argmax()])}. "
                "The fit takes amounts as exact: check for rounding, caps or standard reserves."
            )
        if not self.censored:
            ahead = np.arange(1, self.count + 1) / self.count + np.expm1(-np.sort(hazards))
            distance = max(ahead.max(), 1 / self.count - ahead.min())
            # Fitting the parameters shrinks the distance, so this rejects less often than 5%.
            if special.kolmogorov(distance * np.sqrt(self.count)) < 0.05:
                found.append(
                    f"The exceedances fit poorly: their cdf is out by up to {distance:.1%}, which "
                    "Kolmogorov's test rejects at 5%. Try a higher threshold."
                )
        if counts.sum() < 25:
            found.append(f"Only {counts.sum()} exceedances are fitted, so intervals are rough.")
        if not self.visible.all():
            found.append(
                f"{counted(int((~self.visible).sum()), 'row')} had a policy limit at or below the "
                "threshold. Those losses count towards the yearly number only, and are taken to "
                "be as likely to exceed the threshold, before the limit, as the others."
            )
        return [Finding(text) for text in found]


def check_ties(values: FloatArray, noun: str, remedy: str) -> None:
    """Refuse values of which a third are equal, or which take very few sizes."""
    sizes, counts = np.unique(values, return_counts=True)
    if len(sizes) < _LEAST_DISTINCT or counts.max() > len(values) / 3:
        raise GlmactError(
            f"Heavy ties: {counts.max():,} of the {len(values):,} {noun} equal "
            f"{amount(sizes[counts.argmax()])}, and they take {counted(len(sizes), 'value')} in "
            f"all. If the losses are capped, {remedy}; if they are rounded, use exact amounts."
        )


def read_losses(
    model: str,
    formula: str,
    data: Data,
    threshold: float,
    policy_limit: Column | None,
    years: float | None,
    terms: bool,
) -> tuple[ModelFrame, LossSample]:
    """Apply a formula to a list of losses, and check them."""
    threshold = check_number("threshold", threshold, 0, closed=True)
    years = None if years is None else check_number("years", years, 0)
    frame = ModelFrame(formula, data)
    check_formula(frame, model, terms)
    index = frame.data.index
    losses = frame.response
    refuse_non_positive(index, losses)
    limits = np.full(len(losses), np.inf)
    if policy_limit is not None:
        given = per_row(as_frame(data), policy_limit, "policy_limit").iloc[frame.positions]
        limits = policy_limits(given)
        refuse_rows(
            index,
            losses > limits * (1 + ROUNDING),
            "The loss is above its policy limit",
            "If the full loss is known, set that limit to inf; otherwise cap the loss.",
        )
    matrix = None if is_constant(frame) else frame.matrix
    return frame, LossSample(index, losses, limits, frame.offset, matrix, threshold, years)


class ThresholdModel(Estimator):
    """The arguments of any law fitted above a threshold; `ParetoTail` describes them."""

    _takes_terms = False

    def __init__(
        self,
        formula: str,
        data: Data,
        threshold: float,
        *,
        policy_limit: Column | None = None,
        years: float | None = None,
    ) -> None:
        self.frame, self.sample = read_losses(
            type(self).__name__, formula, data, threshold, policy_limit, years, self._takes_terms
        )
        self.formula = formula
        self.threshold = self.sample.threshold
        if "shape" in self.frame.design.names:
            raise GlmactError("A term named shape would clash with the parameter. Rename it.")
