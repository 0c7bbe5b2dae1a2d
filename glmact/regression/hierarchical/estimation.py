"""A hierarchical GLM on arrays: estimate the dispersions, then the effects and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from statsmodels.genmod.families import links

from glmact.core.errors import ConvergenceError, GlmactError
from glmact.core.matrix import DesignMatrix
from glmact.core.solver import row_scores
from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.coordinates import Coordinates
from glmact.regression.hierarchical.eql import ExtendedQuasiLikelihood, adjusted_profile
from glmact.regression.hierarchical.laws import Law, PowerLaw
from glmact.regression.hierarchical.marginal import MarginalLikelihood
from glmact.regression.hierarchical.modes import (
    Dispersions,
    Modes,
    Prior,
    collective,
    find_modes,
    joint_modes,
)
from glmact.regression.hierarchical.quadrature import NODES
from glmact.regression.hierarchical.search import search
from glmact.regression.hierarchical.system import Layout, MixedDesign, MixedFactor, Rows, Term

#: Quadrature is refined until more nodes would move the fit by less than this many standard
#: errors, or until the rows times the nodes would pass a limit.
_ACCURACY, _FINER_RULES, _MOST_ENTRIES = 0.02, (41, 81, 161, 241), 45_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be estimated, and how.

    ``data`` is the fit without random terms. The residual dispersion is ``scale`` times the
    exponential of a combination of the columns of ``basis``, which has none if it is fixed.
    ``rule`` counts quadrature's nodes; it is ``unchecked`` if no finer rule could confirm it.
    """

    data: Fit
    trials: FloatArray
    terms: Sequence[Term]
    scale: float
    basis: FloatArray
    method: str
    pearson: bool
    maxiter: int
    rule: int = NODES
    unchecked: bool = False

    @property
    def nodes(self) -> int | None:
        """The nodes of the quadrature rule; None if the effects are not integrated one by one."""
        if not is_separable(self.data, self.terms):
            return None
        return (
            1 if self.method == "laplace" or isinstance(self.terms[0].law, PowerLaw) else self.rule
        )


def is_separable(data: Fit, terms: Sequence[Term]) -> bool:
    """Whether the likelihood is a product of one-dimensional integrals over the whole line."""
    unbounded = isinstance(data.family.link, links.Log | links.Logit)
    return len(terms) == 1 and terms[0].width == 1 and unbounded


@dataclass(frozen=True, eq=False)
class MixedFit(Fit):
    """A solved hierarchical GLM, which reads as a GLM whose means include the random effects.

    ``scale`` is the geometric mean of the rows' dispersions, and ``weights`` take up their
    differences. ``criterion`` is minus twice the log-likelihood, or the adjusted profile.
    ``residual`` and ``residual_covariance`` describe the coefficients of the problem's basis.
    """

    problem: Problem
    modes: Modes
    dispersions: Dispersions
    scale: float
    criterion: float
    variance_errors: FloatArray
    sampling_variances: FloatArray
    residual: FloatArray
    residual_covariance: FloatArray

    @property
    def df_resid(self) -> float:  # type: ignore[override]
        return float(len(self.response) - self.df_effective)

    @cached_property
    def blocks(self) -> list[FloatArray]:
        """For each term, the error covariance of each group's standardised effects."""
        return [self.modes.factor.blocks(at) for at in range(len(self.problem.terms))]

    @cached_property
    def _hat(self) -> FloatArray:
        modes = self.modes
        working, factor = modes.solution.working_weights, modes.factor
        if self.problem.method != "eql":  # whose factor carries another covariance
            factor = MixedFactor(modes.design, working, modes.prior.diagonal(modes.solution.params))
        return working * factor.variances(modes.design.rows)

    @property
    def df_effective(self) -> float:
        return float(self._hat.sum())

    def inner_root(self) -> FloatArray:
        return np.asarray(self.modes.factor.fixed_root / np.sqrt(self.scale))

    def leverage(self, working_weights: FloatArray | None = None) -> FloatArray:
        return self._hat

    def rows(self, matrix: DesignMatrix, terms: Sequence[Term]) -> Rows:
        """Return new rows' design in the unknowns of the mixed-model equations."""
        layout, split = self.modes.design.layout, self.matrix.table.shape[1]
        kept = matrix.select(self.identification.keep)
        if not np.array_equal(self.transform, np.eye(len(self.transform))):
            kept = DesignMatrix(kept.cell, kept.table, kept.dot(self.transform[:, split:]))
        return layout.rows(terms, self.dispersions.roots, layout.store(kept, kept.shape[0]))


def estimate(problem: Problem) -> MixedFit:
    """Solve the problem."""
    data = problem.data
    coordinates = Coordinates(data, problem.terms, problem.scale, problem.basis)
    layout = Layout(problem.terms, data.matrix)
    try:
        with np.errstate(all="ignore"):
            root = _check_information(data, layout, coordinates)
            if problem.method == "eql":
                found = _by_adjusted_profile(problem, layout, coordinates)
            else:
                found = _by_marginal_likelihood(problem, layout, coordinates, root)
    except np.linalg.LinAlgError:
        raise ConvergenceError("The fit did not converge: its equations are singular.") from None
    problem, modes, point, covariance, criterion, steps = found
    dispersions = coordinates.dispersions(point, snap=True)
    scale = float(np.exp(np.log(dispersions.scales).mean()))
    scale = scale if problem.basis.shape[1] else problem.scale
    weights = data.weights * (scale / dispersions.scales)
    solution = replace(
        modes.solution,
        params=modes.fixed,
        working_weights=modes.solution.working_weights * scale,
        deviance=modes.solution.deviance * scale,
        iterations=steps,
    )
    return MixedFit(
        data.family,
        data.identification,
        data.regular,
        data.matrix,
        data.response,
        weights,
        data.offset,
        data.transform,
        solution,
        problem,
        modes,
        dispersions,
        scale,
        criterion,
        coordinates.variance_errors(point, covariance),
        coordinates.sampling_variances(point),
        point[coordinates.residual],
        covariance[coordinates.residual, coordinates.residual],
    )


def _check_information(data: Fit, layout: Layout, coordinates: Coordinates) -> FloatArray:
    """Refuse a term that the fixed effects span; return a root of those effects' covariance."""
    start = coordinates.dispersions(coordinates.start)
    design = MixedDesign(layout, start.roots)
    prior = Prior(layout, start.roots, collective(data, data.solution.params))
    curvature = prior.diagonal(np.zeros(design.shape[1]))
    factor = MixedFactor(design, data.solution.working_weights / start.scales, curvature)
    for at in coordinates.places:
        term = layout.terms[at]
        if term.count > layout.fixed_count:
            continue
        learned = np.eye(term.width) - curvature[layout.slices[at]][0] * factor.blocks(at)
        if np.linalg.eigvalsh(learned.sum(axis=0))[0] < 1e-9:
            raise GlmactError(
                f"The variance of {term.label} cannot be estimated: the fixed terms already give "
                "each of its groups an effect. Remove the fixed term or the random one."
            )
    return factor.fixed_root


_Found = tuple[Problem, Modes, FloatArray, FloatArray, float, int]


def _by_adjusted_profile(problem: Problem, layout: Layout, coordinates: Coordinates) -> _Found:
    criterion = ExtendedQuasiLikelihood(problem.data, layout, coordinates, problem.pearson)
    reach = np.ones(len(coordinates.start))
    point, covariance, steps = search(
        criterion, coordinates.start, coordinates.information, reach, problem.maxiter
    )
    dispersions = coordinates.dispersions(point, snap=True)
    modes = joint_modes(problem.data, layout, dispersions, criterion.modes)
    return problem, modes, point, covariance, adjusted_profile(modes, dispersions.scales), steps


def _by_marginal_likelihood(
    problem: Problem, layout: Layout, coordinates: Coordinates, root: FloatArray
) -> _Found:
    data, count = problem.data, len(root)
    point = np.r_[np.zeros(count), coordinates.start]
    information = np.r_[np.full(count, 2.0), coordinates.information]
    reach = np.r_[np.full(count, np.inf), np.ones(len(coordinates.start))]
    criterion = MarginalLikelihood(data, problem.trials, layout, coordinates, root, problem.nodes)
    for nodes in (*_FINER_RULES, None):
        point, covariance, steps = search(criterion, point, information, reach, problem.maxiter)
        if not _may_need_nodes(problem, coordinates.roots(point[count:])[0]):
            break
        if nodes is None or nodes * len(data.response) > _MOST_ENTRIES:
            problem = replace(problem, unchecked=True)
            break
        finer = MarginalLikelihood(data, problem.trials, layout, coordinates, root, nodes)
        gradient = finer.evaluate(point)[1] / 2
        # The squared distance, in standard errors, by which the finer rule would move the fit.
        if gradient @ covariance @ gradient < _ACCURACY**2:
            break
        problem, criterion = replace(problem, rule=nodes), finer
    fixed, dispersions = criterion.fixed(point), coordinates.dispersions(point[count:], snap=True)
    linear, centre = data.matrix.dot(fixed) + data.offset, collective(data, fixed)
    value = criterion.integral(linear, dispersions, centre).value
    value += criterion.constant(dispersions.scales)

    # The effects' modes at these fixed effects, placed in the equations that hold both.
    start = None if criterion.quadrature is None else criterion.quadrature.mode
    alone = find_modes(data, criterion.layout, dispersions, linear, centre, criterion.modes, start)
    design, prior = MixedDesign(layout, dispersions.roots), Prior(layout, dispersions.roots, centre)
    params = np.r_[alone.solution.params, fixed]
    working = row_scores(data.family, data.response, alone.weights, alone.solution.linear)[1]
    factor = MixedFactor(design, working, prior.diagonal(params))
    factor.fixed_root = root @ np.linalg.cholesky(covariance[:count, :count])
    solution = replace(alone.solution, params=params, factor=factor)
    modes = Modes(design, prior, alone.weights, solution)
    return problem, modes, point[count:], covariance[count:, count:], value, steps


def _may_need_nodes(problem: Problem, root: FloatArray) -> bool:
    """Whether quadrature could be inexact: it never is for normal effects of modest variance."""
    term = problem.terms[0]
    if (problem.nodes or 1) == 1:
        return False
    return type(term.law) is not Law or float(np.mean(np.square(term.matrix @ root))) > 1
