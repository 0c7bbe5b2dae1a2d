"""Claims with their deductibles and policy limits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import numbers, per_row, refuse_rows
from glmact.core.frame import ModelFrame
from glmact.core.matrix import DesignMatrix
from glmact.core.types import BoolArray, Column, FloatArray
from glmact.severity.losses import ROUNDING, policy_limits

#: A loss within this share of its policy limit is at it: single precision keeps seven digits.
_AT_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class Claims:
    """Ground-up losses, each known to be at least its deductible and cut off at its limit."""

    loss: FloatArray
    deductible: FloatArray
    limit: FloatArray
    weights: FloatArray
    offset: FloatArray
    matrix: DesignMatrix

    @property
    def censored(self) -> BoolArray:
        return self.loss >= self.limit * (1 - _AT_LIMIT)

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    def take(self, rows: BoolArray) -> "Claims":
        return Claims(
            self.loss[rows],
            self.deductible[rows],
            self.limit[rows],
            self.weights[rows],
            self.offset[rows],
            self.matrix.take(rows),
        )

    def body(self, threshold: float) -> "Claims":
        """Return what the claims say of the law up to a threshold: the rest are censored there."""
        seen = self.take(self.deductible < threshold)
        # A loss of exactly the threshold belongs to the body, as it does in ParetoTail.
        limit = np.where(seen.loss > threshold, threshold, seen.limit)
        return replace(seen, loss=np.minimum(seen.loss, threshold), limit=limit)

    def tail(self, threshold: float, terms: bool) -> "Claims":
        """Return the excesses over a threshold, with their terms or with one scale for all."""
        seen = self.take((self.loss > threshold) | (self.deductible >= threshold))
        size = len(seen.loss)
        return Claims(
            np.maximum(seen.loss - threshold, 1e-12 * threshold),
            np.maximum(seen.deductible - threshold, 0.0),
            np.where(seen.censored, seen.loss, seen.limit) - threshold,
            seen.weights,
            seen.offset if terms else np.zeros(size),
            seen.matrix if terms else intercept(size),
        )


def intercept(size: int) -> DesignMatrix:
    """Return the design of a constant."""
    return DesignMatrix(np.zeros(size, np.intp), np.ones((1, 1)), np.empty((size, 0)))


def read_policy_terms(
    table: pd.DataFrame, deductible: Column | None, policy_limit: Column | None
) -> tuple[FloatArray, FloatArray]:
    """Return each row's deductible and policy limit, both measured from the ground up."""
    floors = numbers(table, 0.0 if deductible is None else deductible, "deductible").copy()
    problem = "The deductible is missing or negative"
    refuse_rows(table.index, ~(floors >= 0), problem, "Write 0 for a policy without one.")
    limits = policy_limits(
        per_row(table, np.inf if policy_limit is None else policy_limit, "policy_limit")
    )
    refuse_rows(
        table.index,
        limits <= floors,
        "The policy limit is not above the deductible",
        "It is the ground-up loss at which cover ends: add the deductible to the largest payment.",
    )
    return floors, limits


def check_losses(index: pd.Index, loss: FloatArray, floors: FloatArray, limits: FloatArray) -> None:
    """Refuse losses that their own deductibles and limits rule out."""
    refuse_rows(
        index,
        loss < floors * (1 - ROUNDING),
        "The loss is below its deductible",
        "Losses are from the ground up: if these are payments, add the deductible to each. If "
        "such small losses are reported only now and then, remove them.",
    )
    refuse_rows(
        index,
        loss > limits * (1 + _AT_LIMIT),
        "The loss is above its policy limit",
        "The limit is the ground-up loss at which cover ends, so add the deductible to a limit on "
        "the payment. If the full loss is known, set the limit to inf; otherwise cap the loss.",
    )


def fitted_policy_terms(
    frame: ModelFrame, deductible: Column | None, limit: Column | None, usual: Any = (0.0, np.inf)
) -> tuple[FloatArray, FloatArray]:
    """Return the policy terms of a frame's fitted rows; ``usual`` serves for one left out."""
    given = {"deductible": deductible, "policy_limit": limit}
    table = pd.DataFrame(dict(zip(given, usual, strict=True)), frame.data.index)
    for role, spec in given.items():
        if spec is not None:
            table[role] = frame.argument(spec, role).array
    return read_policy_terms(table, *given)


def read_claims(frame: ModelFrame, deductible: Column | None, limit: Column | None) -> Claims:
    """Return the fitted rows of a formula's frame as claims."""
    floors, limits = fitted_policy_terms(frame, deductible, limit)
    loss = frame.response
    check_losses(frame.data.index, loss, floors, limits)
    return Claims(loss, np.minimum(floors, loss), limits, frame.weights, frame.offset, frame.matrix)
