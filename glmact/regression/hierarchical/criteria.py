"""The h-likelihood of a fit, and tests of its variance components."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from glmact.families.density import log_densities, stirling_error
from glmact.families.traits import has_likelihood, has_unit_scale
from glmact.regression.hierarchical.estimation import MixedFit, estimate
from glmact.regression.hierarchical.laws import BetaLaw, Law, PowerLaw
from glmact.regression.hierarchical.quadrature import NODES


def has_density(fit: MixedFit) -> bool:
    """Whether the responses have a likelihood, at the dispersions of this fit."""
    at_one = bool(np.all(fit.dispersions.scales == 1))
    return has_likelihood(fit.family) and (at_one or not has_unit_scale(fit.family))


def conditional_loglike(fit: MixedFit) -> float:
    """Return the responses' log-likelihood given the effects.

    Where they have none, return the extended quasi-likelihood (Nelder and Pregibon, 1987), with
    1/6 added to a zero in the variance function as those authors propose.
    """
    data = fit.problem.data
    scales = fit.dispersions.scales
    if has_density(fit):
        densities = log_densities(
            data.family, data.response, fit.solution.mean, data.weights, scales
        )
        return float(densities.sum())
    dispersions = scales / data.weights
    response = data.response
    nudge = (
        np.minimum(dispersions / 6, 0.5) if np.isfinite(data.family.valid[1]) else dispersions / 6
    )
    inside = np.where(response == data.family.valid[0], nudge, response)
    inside = np.where(response == data.family.valid[1], 1 - nudge, inside)
    spread = np.log(2 * np.pi * dispersions * data.family.variance(inside))
    return -float(fit.modes.solution.deviance + spread.sum()) / 2


def effects_loglike(fit: MixedFit) -> float:
    """Return the log density of the effects on the scale of the linear predictor.

    Effects without variance have none, and add nothing. For the laws with no marginal likelihood
    here, it is the saddlepoint density.
    """
    modes = fit.modes
    twice = modes.prior.value(modes.solution.params) - fit.smooth_penalty
    for term, law, root in zip(fit.problem.terms, modes.prior.laws, modes.prior.roots, strict=True):
        spreads = np.linalg.svd(root, compute_uv=False)
        variances = spreads[spreads > 1e-10 * spreads[0]] ** 2
        twice += term.count * float(np.log(2 * np.pi * variances / law.unit).sum())
        twice += 2 * term.count * _saddlepoint_error(law, variances[0]) if len(variances) else 0.0
    return -twice / 2


def _saddlepoint_error(law: Law, dispersion: float) -> float:
    if isinstance(law, BetaLaw):
        return (law.normaliser(dispersion, np.zeros(1)) + float(np.log(law.unit))) / 2
    of_gamma = law.name == "inverse gamma" or (isinstance(law, PowerLaw) and law.power == 1)
    return float(stirling_error(1 / dispersion)) if of_gamma else 0.0


def variance_test(fit: MixedFit, at: int, effect: int) -> tuple[float, float]:
    """Return the likelihood ratio statistic and p-value for one effect having no variance.

    The null value is on the boundary, so the statistic follows an equal mixture of chi-square
    laws with ``width - 1`` and ``width`` degrees of freedom (Stram and Lee, 1994).
    """
    problem = fit.linearised or fit.problem
    terms = list(problem.terms)
    term = terms[at]
    if term.width == 1:
        terms[at] = replace(term, given=np.zeros((1, 1)))
    else:
        terms[at] = replace(term, matrix=np.delete(term.matrix, effect, axis=1))
    null = replace(problem, terms=terms, rule=NODES)
    if problem.pearson:  # such a scale maximises nothing, so both fits must share it
        data = replace(problem.data, weights=fit.weights)
        null = replace(null, data=data, scale=fit.scale, basis=problem.basis[:, :0], pearson=False)
    statistic = estimate(null).criterion - fit.criterion
    if statistic < 1e-6:
        return 0.0, 1.0
    fewer = stats.chi2.sf(statistic, term.width - 1) if term.width > 1 else 0.0
    return statistic, float(fewer + special.chdtrc(term.width, statistic)) / 2
