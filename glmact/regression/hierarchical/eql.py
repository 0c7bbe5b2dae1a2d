"""Dispersions by the adjusted profile extended quasi-h-likelihood (Lee and Nelder, 2001).

Each dispersion is a sum of deviances over a sum of one less the leverages. For normal responses
and effects this is restricted maximum likelihood.
"""

import numpy as np

from glmact.core.adapter import unit_deviances
from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.coordinates import Coordinates
from glmact.regression.hierarchical.modes import Modes, find_modes, joint_modes
from glmact.regression.hierarchical.system import Layout, MixedFactor


def adjusted_profile(modes: Modes, scales: FloatArray) -> float:
    """Return minus twice the adjusted profile, but for a constant."""
    priors = zip(modes.design.layout.terms, modes.prior.laws, modes.prior.roots, strict=True)
    units = sum(term.count * np.log(law.unit) for term, law, root in priors if root.any())
    return float(modes.objective + np.log(scales).sum() + modes.factor.log_determinant - units)


class ExtendedQuasiLikelihood:
    """The criterion; with ``pearson`` the residual dispersion uses squared Pearson residuals.

    The equations take the working weights as constant, so a trial point is judged at the weights
    of the current one.
    """

    def __init__(self, data: Fit, layout: Layout, coordinates: Coordinates, pearson: bool) -> None:
        self.data = data
        self.layout = layout
        self.coordinates = coordinates
        self.pearson = pearson
        self.modes: Modes | None = None
        #: The last point's derivatives in each row's log dispersion, if that is estimated.
        self.row_scores: FloatArray | None = None
        self._near: Modes | None = None

    def _value(self, modes: Modes, scales: FloatArray, factor: MixedFactor) -> float:
        residual = np.sum(np.log(scales) + self._excess / scales)
        return float(modes.objective + residual + factor.log_determinant)

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        data = self.data
        dispersions = self.coordinates.dispersions(point)
        modes = self.modes = self._near = joint_modes(data, self.layout, dispersions, self._near)
        solution = modes.solution
        factor = modes.factor
        scales = dispersions.scales
        self._working = solution.working_weights * scales
        self._excess: FloatArray | float = 0.0
        by_row = None
        if self.coordinates.basis.shape[1]:
            squares = data.weights * unit_deviances(data.family, data.response, solution.mean)
            if self.pearson:
                deviances = squares
                variance = data.family.variance(solution.mean)
                squares = data.weights * (data.response - solution.mean) ** 2 / variance
                self._excess = squares - deviances
            leverage = solution.working_weights * factor.variances(modes.design.rows)
            by_row = 1 - leverage - squares / scales
        self.row_scores = by_row
        slacks = {at: modes.slack(at, factor.blocks(at)) for at in self.coordinates.places}
        return self._value(modes, scales, factor), self.coordinates.gradient(point, slacks, by_row)

    def trial(self, point: FloatArray) -> float:
        data = self.data
        dispersions = self.coordinates.dispersions(point)
        held = self.modes
        assert held is not None
        modes = find_modes(data, self.layout, dispersions, data.offset, held.prior.centre, held)
        curvature = held.prior.diagonal(held.solution.params)
        factor = MixedFactor(modes.design, self._working / dispersions.scales, curvature)
        self._near = modes
        return self._value(modes, dispersions.scales, factor)

    def leading_hessian(self, point: FloatArray) -> FloatArray:
        return np.zeros((0, 0))
