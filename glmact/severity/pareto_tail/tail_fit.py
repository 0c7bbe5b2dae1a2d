"""A generalised Pareto tail fitted to a `LossSample`, on arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from glmact import families
from glmact.core.errors import GlmactError, listing
from glmact.core.identify import identify, precondition
from glmact.core.matrix import DesignMatrix, dense
from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit, fit_arrays
from glmact.severity.pareto_tail.gpd import GeneralisedPareto
from glmact.severity.pareto_tail.gpd_fit import ExcessLikelihood, maximise, weighted_moments
from glmact.severity.pareto_tail.sample import LossSample

MAX_DESIGN_ENTRIES = 100_000_000


@dataclass(frozen=True, eq=False)
class TailEstimate:
    """``point`` and ``covariance`` are in well-conditioned coordinates, with the shape last.

    ``transform`` takes them to the formula's coefficients and the shape.
    """

    sample: LossSample
    method: str
    likelihood: ExcessLikelihood
    point: FloatArray
    covariance: FloatArray | None
    transform: FloatArray
    #: NaN for weighted moments.
    llf: float

    @property
    def shape(self) -> float:
        return float(self.point[-1])

    def law(self, point: FloatArray, row: FloatArray, offset: float) -> GeneralisedPareto:
        """Return the tail for one row of the formula's design."""
        log_scale = float(row @ (self.transform[:-1] @ point)) + offset
        scale = float(np.exp(min(max(log_scale, -300), 300)))
        return GeneralisedPareto(self.sample.threshold, scale, float(point[-1]))

    @cached_property
    def _occurrence(self) -> Fit:
        sample = self.sample
        matrix = self.sample.matrix
        assert matrix is not None
        # The scale's offset moves the chance of an exceedance too, by an amount to be estimated.
        body = np.column_stack([dense(matrix.body), sample.offset, np.ones(len(sample.offset))])
        wider = DesignMatrix(matrix.cell, matrix.table, body).take(sample.visible)
        exceeds = sample.above[sample.visible].astype(float)
        ones = np.ones(len(exceeds))
        return fit_arrays(wider, exceeds, families.Binomial(), ones, 0 * ones)

    def occurrence(self, row: FloatArray, offset: float) -> tuple[float, float]:
        """Return a row's chance of exceeding the threshold, and the trials that is worth."""
        sample = self.sample
        if sample.matrix is None or not len(sample.body):
            return sample.probability, float(sample.visible.sum())
        try:
            fit = self._occurrence
        except GlmactError as error:
            raise GlmactError(
                f"The chance of exceeding the threshold cannot be regressed on the terms. {error} "
                "Fit the exceedances alone, and give frequency= to at()."
            ) from None
        full = np.r_[row, offset, 1.0][None]
        split = sample.matrix.table.shape[1]
        new = DesignMatrix(np.zeros(1, np.intp), full[:, :split], full[:, split:])
        chance = float(special.expit(fit.linear(new, 0.0)[0]))
        if not chance > 0:
            raise GlmactError(
                "The data do not determine this risk's chance of exceeding the threshold. "
                "Fit the exceedances alone, and give frequency= to at()."
            )
        spread = full[0, fit.identification.keep] @ fit.transform @ fit.inner_root()
        return chance, 1 / (chance * (1 - chance) * float(spread @ spread)) if chance < 1 else 0.0


def estimate_tail(sample: LossSample, names: list[str], method: str, maxiter: int) -> TailEstimate:
    """Check the exceedances and fit them."""
    sample.check(len(names) + 1)
    above = sample.above
    if method == "pwm" and (sample.matrix is not None or sample.censored):
        raise GlmactError(
            "Probability-weighted moments allow neither terms in the formula nor censored "
            "exceedances. Use method='ml'."
        )
    design = np.ones((sample.count, 1))
    transform = np.eye(2)
    if sample.matrix is not None:
        if sample.count * len(names) > MAX_DESIGN_ENTRIES:
            raise GlmactError(
                f"Exceedances times coefficients may be at most {MAX_DESIGN_ENTRIES:,}. "
                "Raise the threshold or simplify the formula."
            )
        aliased = identify(sample.matrix.take(above & sample.observed)).aliased
        if aliased.any():
            raise GlmactError(
                f"The uncensored exceedances do not determine {listing(np.array(names)[aliased])}: "
                "a level has none, or a term repeats others. Merge levels, drop the term or lower "
                "the threshold."
            )
        conditioned, first = precondition(sample.matrix.take(above))
        basis, upper = np.linalg.qr(conditioned.toarray())
        size = np.sqrt(sample.count)
        design = basis * size
        transform = linalg.block_diag(first @ linalg.inv(upper) * size, 1.0)
    excess = sample.losses[above] - sample.threshold
    likelihood = ExcessLikelihood(excess, sample.observed[above], design, sample.offset[above])
    point, covariance, llf = (
        (*weighted_moments(excess), np.nan) if method == "pwm" else maximise(likelihood, maxiter)
    )
    return TailEstimate(sample, method, likelihood, point, covariance, transform, llf)
