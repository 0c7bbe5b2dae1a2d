"""The likelihood of one effect a group, by adaptive Gauss-Hermite quadrature.

One node is Laplace's method (Liu and Pierce, 1994). The derivatives are those of the rule itself,
with its nodes moving, so that they are exact for any number of nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmact.core.errors import ConvergenceError
from glmact.core.types import FloatArray
from glmact.regression.hierarchical.laws import Law
from glmact.regression.hierarchical.likelihood import Counts, Responses
from glmact.regression.hierarchical.system import Term

NODES = 21
_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class Integral:
    """Minus twice a log marginal likelihood, but for constants, and its derivatives.

    They are with respect to each row's linear predictor and log dispersion, and to each term's
    standardised covariance matrix.
    """

    value: float
    by_linear: FloatArray
    by_scale: FloatArray
    slacks: dict[int, FloatArray]


class Quadrature:
    """Integrates over one term's effects, remembering their modes from call to call.

    After a call, ``effects`` and ``masses`` hold each group's posterior as nodes by groups.
    """

    def __init__(self, term: Term, nodes: int) -> None:
        self.term, self.mode = term, np.zeros(term.count)
        self.nodes, weights = special.roots_hermitenorm(nodes)
        self._log_weights = np.log(weights / weights.sum()) + self.nodes**2 / 2
        self._plain = bool(np.all(term.matrix == 1))
        self._reach = 1 / np.abs(term.matrix).max()

    def __call__(self, rows: Responses, linear: FloatArray, law: Law, variance: float) -> Integral:
        if not (isinstance(rows, Counts) and self._plain):
            return self._integrate(rows, linear, law, variance, pooled=False)
        # A group's claims and expected claims are sufficient, so each group becomes one row.
        observed, expected = rows.weights * rows.response, rows.information(linear)
        claims, volume = self.term.total(observed), np.maximum(self.term.total(expected), 1e-300)
        groups = Counts(rows.family, claims / volume, volume)
        found = self._integrate(groups, np.zeros(len(volume)), law, variance, pooled=True)
        share = ((found.by_linear + 2 * claims) / volume)[self.term.codes]
        value = found.value - 2 * float(observed @ linear)
        return Integral(value, share * expected - 2 * observed, np.zeros(0), found.slacks)

    def _integrate(
        self, rows: Responses, linear: FloatArray, law: Law, variance: float, pooled: bool
    ) -> Integral:
        term, column = self.term, self.term.matrix[:, 0]

        def spread(values: FloatArray, power: int = 1) -> FloatArray:
            return values if pooled else values[term.codes] * column**power

        def gather(values: FloatArray, power: int = 1) -> FloatArray:
            return values if pooled else term.total(values * column**power)

        mode = self.mode
        for _ in range(_NEWTON_STEPS):
            at = linear + spread(mode)
            score, information = rows.loss(at)[1], rows.information(at)
            prior = law.curvature(mode) / variance
            curvature = gather(information, 2) + prior
            step = (gather(score) - law.gradient(mode) / variance) / np.abs(curvature)
            # In standard errors, or for a very large group in prior standard deviations.
            distance = np.max(step**2 * np.minimum(np.abs(curvature), 1e6 / variance))
            if not distance > 1e-22:
                break
            mode = mode + np.clip(step, -self._reach, self._reach)
        if not distance < 1e-14 or curvature.min() <= 0:
            raise ConvergenceError("The fit did not converge: some effects have no mode.")
        self.mode, width = mode, curvature**-0.5

        self.effects = mode + np.outer(self.nodes, width)
        penalty = law.loss(self.effects) / variance
        heights, slopes = penalty.copy(), law.gradient(self.effects) / variance
        losses, scores = np.empty((2, len(self.nodes), len(linear)))
        for node, effect in enumerate(self.effects):
            losses[node], scores[node] = rows.loss(linear + spread(effect))
            heights[node] += gather(losses[node], 0)
            slopes[node] -= gather(scores[node])
        lowest = heights[len(self.nodes) // 2]
        masses = np.exp(self._log_weights[:, None] + lowest - heights)
        total = masses.sum(axis=0)
        self.masses = masses = masses / total
        value = float(np.sum(2 * lowest + np.log(curvature * variance / total**2)))

        def average(values: FloatArray, by_row: bool = False) -> FloatArray:
            if by_row and not pooled:
                parts = (mass[term.codes] * row for mass, row in zip(masses, values, strict=True))
                return sum(parts, np.zeros(len(linear)))
            return np.asarray(np.einsum("kg,kg->g", masses, values))

        skew = rows.skew(at)
        widening = (1 - width * (self.nodes @ (masses * slopes))) / curvature
        bend = gather(skew, 3) + law.skew(mode) / variance
        shift = (2 * average(slopes) + widening * bend) / curvature
        by_curvature, by_mode = spread(widening, 2), spread(shift)
        slack = 1 - 2 * average(penalty) - widening * prior + shift * law.gradient(mode) / variance
        return Integral(
            value,
            -2 * average(scores, True) + by_curvature * skew - by_mode * information,
            -2 * average(losses, True) - by_curvature * information - by_mode * score,
            {0: np.full((1, 1), slack.sum())},
        )
