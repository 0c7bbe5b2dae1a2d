"""Fixed effects and dispersions by maximum marginal likelihood."""

from functools import cached_property

import numpy as np

from glmact.core.matrix import dense, scale_rows
from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.cells import CountCells
from glmact.regression.hierarchical.coordinates import Coordinates
from glmact.regression.hierarchical.laws import Law
from glmact.regression.hierarchical.likelihood import Responses, constants, responses
from glmact.regression.hierarchical.modes import Dispersions, Modes, collective, find_modes
from glmact.regression.hierarchical.quadrature import Integral, Quadrature
from glmact.regression.hierarchical.system import Layout, MixedFactor

#: Steps of central differences. The likelihood is nearly flat in a law's centre, so that is wider.
_STEP = 1e-4
_WIDE = 1e-3


def posterior_shift(
    modes: Modes, rows: Responses
) -> tuple[MixedFactor, FloatArray, list[FloatArray], FloatArray]:
    """Return what Laplace's method knows of the effects, at given fixed effects.

    That is the factor of their observed information, the variance of each row's predictor, each
    term's covariance blocks, and twice the distance from the posterior mean to the mode.
    """
    layout = modes.design.layout
    params = modes.solution.params
    linear = modes.solution.linear
    factor = MixedFactor(modes.design, rows.information(linear), modes.prior.diagonal(params))
    variances = modes.design.variances(factor)
    blocks = [factor.blocks(at) for at in range(len(layout.terms))]
    pull = modes.design.tdot(rows.skew(linear) * variances)
    skew = modes.prior.skew(params)
    for place, block in zip(layout.slices, blocks, strict=True):
        pull[place] += skew[place] * block.diagonal(axis1=1, axis2=2).ravel()
    return factor, variances, blocks, factor.solve(pull)


def laplace(modes: Modes, rows: Responses) -> Integral:
    """Integrate over any random terms by Laplace's method (Tierney and Kadane, 1986)."""
    params = modes.solution.params
    linear = modes.solution.linear
    factor, variances, blocks, shift = posterior_shift(modes, rows)
    (loss, score) = rows.loss(linear)
    information = rows.information(linear)
    moved = modes.design.dot(shift)
    pressure = modes.prior.gradient(params)
    slacks: dict[int, FloatArray] = {}
    for at, block in enumerate(blocks):
        through_modes = modes.of_term(at, shift).T @ modes.of_term(at, pressure)
        slacks[at] = modes.slack(at, block) + (through_modes + through_modes.T) / 2
    return Integral(
        2 * float(loss.sum()) + modes.prior.value(params) + factor.log_determinant,
        -2 * score + rows.skew(linear) * variances - information * moved,
        -2 * loss - information * variances - moved * score,
        slacks,
    )


class MarginalLikelihood:
    """The criterion. A point holds standardised fixed effects, and then the dispersions.

    ``root`` is a guess at a root of the fixed effects' covariance. With ``nodes``, the one
    random term is integrated by quadrature; without, all are by Laplace's method.
    """

    def __init__(
        self,
        data: Fit,
        coordinates: Coordinates,
        root: FloatArray,
        nodes: int | None,
    ) -> None:
        self.data = data
        self.coordinates = coordinates
        self.root = root
        self.terms = terms = coordinates.terms
        #: 1 for a smooth term's coefficient, which has a standard normal prior, and otherwise 0.
        self.smooth = 1.0 * (np.arange(len(root)) >= data.matrix.ordinary_count)
        self.layout = Layout(terms)
        self.quadrature = None if nodes is None else Quadrature(terms[0], nodes)
        self.modes: Modes | None = None
        self._totals = [t.total(data.weights * data.response / coordinates.scale) for t in terms]
        self._constant = constants(data, np.full(len(data.response), coordinates.scale)).sum()
        self._last: tuple[FloatArray, float, FloatArray] | None = None
        self._by_linear: FloatArray = np.zeros(0)

    def fixed(self, point: FloatArray) -> FloatArray:
        return np.asarray(self.data.solution.params + self.root @ point[: len(self.root)])

    def integral(self, linear: FloatArray, dispersions: Dispersions, centre: float) -> Integral:
        """Integrate over the effects, with their laws' normalising constants."""
        rows = responses(self.data, dispersions.scales)
        roots = dispersions.roots
        if self.quadrature is not None and roots[0].any():
            law = self.terms[0].law.at(centre)
            variance = float(roots[0][0, 0] ** 2)
            found = self.quadrature(rows, linear, law, variance)
        else:
            found = self._by_laplace(linear, dispersions, centre)
        value = found.value
        for at, term in enumerate(self.terms):
            if type(term.law) is not Law and roots[at].any():
                variances = roots[at][0, 0] ** 2 * np.exp([-_STEP, 0, _STEP])
                law = term.law.at(centre)
                below, here, above = (law.normaliser(v, self._totals[at]) for v in variances)
                value += here
                found.slacks[at] = found.slacks[at] + (above - below) / (2 * _STEP)
        return Integral(value, found.by_linear, found.by_scale, found.slacks)

    def _by_laplace(self, linear: FloatArray, dispersions: Dispersions, centre: float) -> Integral:
        cells = self._cells
        if cells is None:
            self.modes = find_modes(self.data, self.layout, dispersions, linear, centre, self.modes)
            return laplace(self.modes, responses(self.data, dispersions.scales))
        expected = cells.expected(linear)
        offset = cells.offset(expected)
        pooled = Dispersions(dispersions.roots, np.ones(len(offset)))
        self.modes = find_modes(cells.data, cells.layout, pooled, offset, centre, self.modes)
        found = laplace(self.modes, responses(cells.data, pooled.scales))
        return cells.on_rows(found, linear, expected, offset)

    @cached_property
    def _cells(self) -> CountCells | None:
        return CountCells.of(self.data, self.terms)

    def constant(self, scales: FloatArray) -> float:
        if not self.coordinates.basis.shape[1]:
            return float(self._constant)
        return float(constants(self.data, scales).sum())

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        if self._last is not None and np.array_equal(point, self._last[0]):
            return self._last[1:]
        data = self.data
        fixed = self.fixed(point)
        rest = point[len(self.root) :]
        dispersions = self.coordinates.dispersions(rest)
        linear = data.matrix.dot(fixed) + data.offset
        moving = self.terms[0].law.moving
        centre = collective(data, fixed) if moving else 0.0
        found = self.integral(linear, dispersions, centre)
        by_linear = found.by_linear
        by_scale = None
        if moving:
            below, above = (self.integral(linear, dispersions, centre + s) for s in (-_WIDE, _WIDE))
            slope = (above.value - below.value) / (2 * _WIDE)
            by_linear = by_linear + slope * data.weights / data.weights.sum()
        if self.coordinates.basis.shape[1]:
            lower, upper = (
                constants(data, dispersions.scales * np.exp(step)) for step in (-_STEP, _STEP)
            )
            by_scale = found.by_scale + (upper - lower) / (2 * _STEP)
        gradient = np.r_[
            (data.matrix.tdot(by_linear) + 2 * self.smooth * fixed) @ self.root,
            self.coordinates.gradient(rest, found.slacks, by_scale),
        ]
        self._by_linear = by_linear
        value = found.value + self.constant(dispersions.scales) + float(self.smooth @ fixed**2)
        self._last = point, value, gradient
        return self._last[1:]

    def trial(self, point: FloatArray) -> float:
        return self.evaluate(point)[0]

    def leading_hessian(self, point: FloatArray) -> FloatArray:
        """Return the fixed effects' Hessian, where a group enters only by its expected claims.

        One common shift of the predictor then gives every group's second derivative.
        """
        data = self.data
        term = self.terms[0]
        dispersions = self.coordinates.dispersions(point[len(self.root) :])
        rows = responses(data, dispersions.scales)
        if self.quadrature is None or not self.quadrature.pools(rows):
            return np.zeros((0, 0))
        self.evaluate(point)
        linear = data.matrix.dot(self.fixed(point)) + data.offset
        expected = rows.information(linear)
        own = self._by_linear + 2 * rows.weights * rows.response
        below, above = (self.integral(linear + s, dispersions, 0.0) for s in (-_STEP, _STEP))
        volume = np.maximum(term.total(expected), 1e-300)
        bend = term.total((above.by_linear - below.by_linear) / (2 * _STEP) - own)
        means = data.matrix.sums_by(term.codes, term.count, expected / volume[term.codes])
        hessian = data.matrix.gram(own) + dense(means.T @ scale_rows(means, bend))
        hessian += 2 * np.diag(self.smooth)
        return np.asarray(self.root.T @ hessian @ self.root)
