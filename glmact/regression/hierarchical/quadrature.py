"""The likelihood of one effect a group, by adaptive Gauss-Hermite quadrature.

One node is Laplace's method (Liu and Pierce, 1994). The derivatives are those of the rule itself,
with its nodes moving, so that they are exact for any number of nodes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glmact.core.errors import ConvergenceError
from glmact.core.types import FloatArray
from glmact.families.density import stirling_error
from glmact.families.traits import has_log_link, variance_power
from glmact.regression.hierarchical.laws import Law, PowerLaw
from glmact.regression.hierarchical.likelihood import Counts, PowerSums, Responses
from glmact.regression.hierarchical.system import Term

NODES = 21
_NEWTON_STEPS = 200
#: Arrays of this many numbers stay in the processor's cache.
_CACHED_ENTRIES = 64_000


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


@dataclass(frozen=True, eq=False)
class _Groups:
    """Some rows and their groups. Without a ``term``, each row is a group with an intercept."""

    rows: Responses
    linear: FloatArray
    term: Term | None = None

    def spread(self, values: FloatArray, power: int = 1) -> FloatArray:
        """Take values of the groups to the rows, times a power of the effect's column."""
        if self.term is None:
            return values
        taken = values.take(self.term.codes, axis=-1)
        return taken * self.term.matrix[:, 0] ** power if power else taken

    def gather(self, values: FloatArray, power: int = 1) -> FloatArray:
        """Do the transpose of `spread`."""
        if self.term is None:
            return values
        column = self.term.matrix[:, 0] ** power
        total = self.term.total
        return np.apply_along_axis(lambda row: total(row * column), -1, values)


class Quadrature:
    """Integrates over one term's effects, remembering their modes from call to call."""

    def __init__(self, term: Term, nodes: int) -> None:
        self.term = term
        self.mode = np.zeros(term.count)
        self.nodes, weights = special.roots_hermitenorm(nodes)
        self._log_weights = np.log(weights / weights.sum()) + self.nodes**2 / 2
        self._plain = bool(np.all(term.matrix == 1))
        self._reach = 1 / np.abs(term.matrix).max()
        self._width = np.zeros(term.count)
        self._masses = np.zeros((nodes, term.count))

    @property
    def posterior(self) -> tuple[FloatArray, FloatArray]:
        """The last call's effects and their probabilities, as nodes by groups."""
        return self.mode + np.outer(self.nodes, self._width), self._masses

    def pools(self, rows: Responses) -> bool:
        """Whether a group's claims and expected claims are sufficient, so that it is one row."""
        return isinstance(rows, Counts) and self._plain

    def __call__(self, rows: Responses, linear: FloatArray, law: Law, variance: float) -> Integral:
        term = self.term
        power = variance_power(rows.family) or 0
        if self._plain and power > 1 and has_log_link(rows.family):
            return self._by_power_sums(rows, linear, law, variance, power)
        if not self.pools(rows):
            return self._integrate(_Groups(rows, linear, term), slice(None), law, variance)
        observed = rows.weights * rows.response
        expected = rows.information(linear)
        claims = term.total(observed)
        volume = np.maximum(term.total(expected), 1e-300)
        value = -2 * float(observed @ linear)
        share = np.empty(term.count)
        slack = np.zeros((1, 1))
        step = _CACHED_ENTRIES // len(self.nodes)
        for start in range(0, term.count, step):
            part = slice(start, start + step)
            pooled = Counts(rows.family, claims[part] / volume[part], volume[part])
            found = self._integrate(_Groups(pooled, 0 * volume[part]), part, law, variance)
            share[part] = (found.by_linear + 2 * claims[part]) / volume[part]
            value = value + found.value
            slack = slack + found.slacks[0]
        return Integral(value, share[term.codes] * expected - 2 * observed, np.zeros(0), {0: slack})

    def _by_power_sums(
        self, rows: Responses, linear: FloatArray, law: Law, variance: float, power: float
    ) -> Integral:
        """Integrate where a group enters only by two sums, of its actual and expected amounts."""
        term = self.term
        expected = rows.weights * np.exp((2 - power) * linear)
        actual = rows.weights * rows.response * np.exp((1 - power) * linear)
        group_expected = np.maximum(term.total(expected), 1e-300)
        group_actual = term.total(actual)
        if isinstance(law, PowerLaw):
            value, slack, by_expected, by_actual = inverse_gamma_integral(
                group_expected, group_actual, variance
            )
        else:
            pooled = PowerSums(rows.family, group_actual / group_expected, group_expected)
            found = self._integrate(_Groups(pooled, 0 * group_actual), slice(None), law, variance)
            value = found.value
            slack = found.slacks[0]
            # A shift of the predictor, less its effect on the rows' own loss, scales the two sums.
            by_shift = found.by_linear + 2 * (group_actual - group_expected)
            by_expected = (by_shift + (1 - power) * found.by_scale) / group_expected
            by_actual = -(by_shift + (2 - power) * found.by_scale)
            by_actual /= np.where(group_actual > 0, group_actual, np.inf)
        expected *= by_expected[term.codes]
        actual *= by_actual[term.codes]
        loss, score = rows.loss(linear)
        return Integral(
            value + 2 * float(loss.sum()),
            -2 * score + (2 - power) * expected + (1 - power) * actual,
            -2 * loss - expected - actual,
            {0: slack},
        )

    def _find_modes(
        self, groups: _Groups, mode: FloatArray, law: Law, variance: float
    ) -> FloatArray:
        for _ in range(_NEWTON_STEPS):
            at = groups.linear + groups.spread(mode)
            slope = groups.gather(groups.rows.loss(at)[1]) - law.gradient(mode) / variance
            curvature = (
                groups.gather(groups.rows.information(at), 2) + law.curvature(mode) / variance
            )
            step = slope / np.abs(curvature)
            mode = mode + np.clip(step, -self._reach, self._reach)
            # The step, in standard errors; Newton's method squares so small an error.
            distance = np.max(step * slope)
            if distance < 1e-12 and curvature.min() > 0:
                return mode
            if not np.isfinite(distance):
                break
        raise ConvergenceError("The fit did not converge: some effects have no mode.")

    def _integrate(self, groups: _Groups, part: slice, law: Law, variance: float) -> Integral:
        rows = groups.rows
        spread = groups.spread
        gather = groups.gather
        mode = self._find_modes(groups, self.mode[part], law, variance)
        at = groups.linear + spread(mode)
        prior = law.curvature(mode) / variance
        score = rows.loss(at)[1]
        information = rows.information(at)
        skew = rows.skew(at)
        curvature = gather(information, 2) + prior
        width = curvature**-0.5

        effects = mode + np.outer(self.nodes, width)
        losses, scores = np.empty((2, len(self.nodes), len(at)))
        batch = max(_CACHED_ENTRIES // len(at), 1)
        for start in range(0, len(self.nodes), batch):
            some = slice(start, start + batch)
            losses[some], scores[some] = rows.loss(groups.linear + spread(effects[some]))
        penalty = law.loss(effects) / variance
        heights = penalty + gather(losses, 0)
        lowest = heights[len(self.nodes) // 2]
        masses = np.exp(self._log_weights[:, None] + lowest - heights)
        total = masses.sum(axis=0)
        masses /= total
        self.mode[part] = mode
        self._width[part] = width
        self._masses[:, part] = masses

        slopes = masses * (law.gradient(effects) / variance - gather(scores))
        widening = (1 - width * (self.nodes @ slopes)) / curvature
        bend = gather(skew, 3) + law.skew(mode) / variance
        shift = (2 * slopes.sum(axis=0) + widening * bend) / curvature
        by_curvature = spread(widening, 2)
        by_mode = spread(shift)
        by_row = spread(masses, 0)
        slack = 1 - 2 * np.einsum("kg,kg->g", masses, penalty) - widening * prior
        return Integral(
            float(np.sum(2 * lowest + np.log(curvature * variance / total**2))),
            -2 * np.einsum("kr,kr->r", by_row, scores)
            + by_curvature * skew
            - by_mode * information,
            -2 * np.einsum("kr,kr->r", by_row, losses)
            - by_curvature * information
            - by_mode * score,
            {0: np.full((1, 1), np.sum(slack + shift * law.gradient(mode) / variance))},
        )


def inverse_gamma_integral(
    expected: FloatArray, actual: FloatArray, dispersion: float
) -> tuple[float, FloatArray, FloatArray, FloatArray]:
    """Integrate gamma responses over inverse gamma multipliers of mean 1, in closed form.

    ``expected`` sums each group's gamma shapes, and ``actual`` those times response over mean.
    Returns what the effects add to minus twice the log-likelihood, and its derivatives in the log
    of their dispersion and in the two sums.
    """

    def value(rate: float) -> float:
        shape = rate + 1
        # The log of a ratio of gamma functions, in a form that keeps its digits at any shape.
        ratio = (shape - 0.5) * np.log1p(expected / shape) - expected
        ratio += expected * np.log1p((1 + expected) / rate)
        ratio += stirling_error(shape + expected) - stirling_error(shape)
        return 2 * float(np.sum((shape + expected) * np.log1p(actual / rate) - ratio - actual))

    rate = 1 / dispersion
    step = 1e-3
    slack = (value(rate * np.exp(-step)) - value(rate * np.exp(step))) / (2 * step)
    shape = rate + 1 + expected
    by_expected = 2 * (np.log(rate + actual) - special.digamma(shape))
    by_actual = 2 * (1 + expected - actual) / (rate + actual)
    return value(rate), np.full((1, 1), slack), by_expected, by_actual
