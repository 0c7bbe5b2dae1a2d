"""Smooth terms beside random ones: the dispersions and the smoothing are estimated in turn."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmact.core.errors import ConvergenceError
from glmact.core.matrix import DesignMatrix
from glmact.core.solver import row_scores
from glmact.core.types import FloatArray
from glmact.regression.hierarchical.coded_design import mixed_design
from glmact.regression.hierarchical.estimation import MixedFit, estimate
from glmact.regression.hierarchical.modes import Prior
from glmact.regression.hierarchical.problem import Problem
from glmact.regression.hierarchical.system import Layout, MixedFactor
from glmact.regression.smooth.fitting import (
    at_smoothing,
    effects_of,
    eliminate,
    keeping_shapes,
    with_transforms,
)
from glmact.regression.smooth.reml import WorkingModel
from glmact.regression.smooth.smoothing import Smoothing

#: The smoothing is settled when another round would move the smooth terms by less than this many
#: standard errors, squared.
_TOLERANCE = 1e-3
_ROUNDS = 40
#: After this many rounds, a smoothing within a standard error of the last is taken.
_PATIENCE = 12


def estimate_with_smooths(problem: Problem) -> MixedFit:
    """Solve a problem whose ``data`` have smooth terms, smoothed as yet without the random ones."""
    fit = estimate(problem)
    assert fit.smoothing is not None
    # The mixed model's weights hold the dispersions, so its working model has a scale of 1.
    variances = fit.smoothing.variances * fit.smoothing.scale
    smoothing = replace(fit.smoothing, variances=variances, scale=1.0)
    if not smoothing.has_fused_terms:
        return _settle(problem, fit, smoothing)
    # Steps that were chosen without the random terms may only be differences between groups.
    unfused = replace(smoothing, kept=np.ones_like(smoothing.kept))
    return _settle(problem, fit, unfused.choose(_working_model(fit)).fused(), is_new=True)


def _settle(
    problem: Problem, fit: MixedFit, smoothing: Smoothing, is_new: bool = False
) -> MixedFit:
    for turn in range(_ROUNDS):
        model = _working_model(fit)
        held = replace(smoothing, model=model).solved()
        smoothing = held.choose(model)
        change = smoothing.effects - held.effects
        distance = float(change @ model.information @ change)
        has_same_terms = np.array_equal(smoothing.variances > 0, held.variances > 0)
        is_settled = distance <= _TOLERANCE and has_same_terms and not is_new
        if is_settled and not len(smoothing.rises):
            return replace(fit, smoothing=held)
        wavers = not is_settled and turn >= _PATIENCE and distance < 1
        fit = _solve(problem, fit.scale, replace(smoothing, wavers=wavers))
        if is_settled or wavers:
            return fit
        is_new = False
    raise ConvergenceError("The fit did not converge: the smoothing was still changing.")


def _solve(problem: Problem, scale: float, smoothing: Smoothing) -> MixedFit:
    """Estimate the dispersions at a smoothing."""
    data = problem.data
    ordinary = data.solution.params[: data.matrix.ordinary_count]

    def solve(one: Smoothing) -> MixedFit:
        return estimate(replace(problem, data=at_smoothing(data, one, ordinary, scale)))

    return keeping_shapes(smoothing, solve)


def _working_model(fit: MixedFit) -> WorkingModel:
    """Return the working model of all the smooth columns, with the random effects fitted afresh."""
    assert fit.smoothing is not None
    modes = fit.modes
    transforms = [basis.transform for basis in fit.smoothing.bases]
    matrix = with_transforms(fit.matrix, fit.matrix.smooths, transforms)
    rows, working = row_scores(fit.family, fit.response, modes.weights, modes.solution.linear)
    gram = matrix.gram(working)
    layout = Layout(fit.problem.terms)
    design = mixed_design(layout, fit.dispersions.roots)
    prior = Prior(layout, fit.dispersions.roots, modes.prior.centre)
    effects = modes.solution.params[: layout.effects]
    factor = MixedFactor(design, working, prior.diagonal(effects))
    cross = effect_products(layout, fit.dispersions.roots, matrix, working)
    shares = factor.solve(cross)
    score = matrix.tdot(rows) - shares.T @ (design.tdot(rows) - prior.gradient(effects))
    count = matrix.ordinary_count
    information, rest = eliminate(gram - cross.T @ shares, score, count)[:2]
    gross = gram.diagonal()[count:]
    return WorkingModel(information, rest, effects_of(fit), 0.0, np.inf, 1.0, gross)


def effect_products(
    layout: Layout, roots: Sequence[FloatArray], matrix: DesignMatrix, weights: FloatArray
) -> FloatArray:
    """Return the weighted cross-product of the standardised effects with a design."""
    cross = np.empty((layout.effects, matrix.shape[1]))
    for term, root, place in zip(layout.terms, roots, layout.slices, strict=True):
        for effect, column in enumerate((term.matrix @ root).T):
            sums = matrix.sums_by(term.codes, term.count, weights * column)
            cross[place][effect :: term.width] = sums.toarray()
    return cross
