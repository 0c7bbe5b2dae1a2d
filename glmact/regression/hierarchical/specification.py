"""The choices that a hierarchical fit makes: its law of effects, its method and its scale."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import ConvergenceError, GlmactError, UndefinedError, listing, warn
from glmact.core.frame import ModelFrame
from glmact.core.types import BoolArray, FloatArray
from glmact.families.density import best_scale
from glmact.families.traits import (
    describe_family,
    has_likelihood,
    has_unit_scale,
    response_edges,
    variance_power,
)
from glmact.regression.fitting import Fit
from glmact.regression.glm import scale_rule
from glmact.regression.hierarchical.estimation import MixedFit, estimate
from glmact.regression.hierarchical.laws import (
    BetaLaw,
    Law,
    PowerLaw,
    conjugate_law,
    is_linear,
)
from glmact.regression.hierarchical.problem import Problem, is_separable
from glmact.regression.hierarchical.smooths import estimate_with_smooths
from glmact.regression.hierarchical.system import Term
from glmact.regression.hierarchical.terms import Variances, build_terms, check_estimable
from glmact.regression.profile import estimate_family

METHODS = ("eql", "laplace", "marginal", "moments")
EFFECTS = ("normal", "conjugate")
#: Data are sparse when more than this share of the rows, or of the groups, have no claim.
_SPARSE = 0.3


def choose_law(
    frame: ModelFrame, family: families.Family, effects: str, centre: str | None = None
) -> Law:
    """Return the law of the random effects."""
    check_choice("effects", effects, EFFECTS)
    check_choice("centre", centre, (None, "collective", "symmetric"))
    law = Law()
    if effects == "conjugate":
        intercept_only = frame.design.names == ["Intercept"] and not frame.offset.any()
        law = conjugate_law(family, intercept_only if centre is None else centre == "collective")
    if centre is not None and not isinstance(law, BetaLaw):
        raise GlmactError("centre is for beta effects: a binomial family with effects='conjugate'.")
    for design in frame.random if type(law) is not Law else ():
        if design.design.names != ["Intercept"]:
            raise GlmactError(
                f"Conjugate ({law.name}) effects are intercepts, as in (1 | {design.term.name}). "
                "Use effects='normal' for random slopes."
            )
    return law


def _lacks_likelihood(data: Fit, terms: Sequence[Term], rule: str | float | None) -> str:
    """Say why there is no marginal likelihood to maximise, or return an empty string."""
    family = data.family
    law = terms[0].law
    if not has_likelihood(family):
        return f"{describe_family(family)}, has no likelihood"
    is_exact = isinstance(law, PowerLaw) and law.power == 2 and is_separable(data, terms)
    if type(law) is not Law and not has_unit_scale(family) and not is_exact:
        if law.name == "inverse gamma":
            return "inverse gamma effects have a likelihood only as one term, under the log link"
        return f"{law.name} effects have no likelihood"
    if isinstance(rule, str):
        return f"scale={rule!r} is a quasi-likelihood estimate"
    if has_unit_scale(family) and rule != 1:
        return f"{type(family).__name__} has a likelihood only at a scale of 1"
    return ""


def _lacks_moments(data: Fit, terms: Sequence[Term], rule: str | float | None) -> str:
    """Say why the method of moments does not apply, or return an empty string."""
    if (variance_power(data.family) or 0) < 1:
        return "it needs a variance that is a power of the mean, from 1 up"
    if rule == "deviance":
        return "it takes the scale from Pearson residuals, and not the deviance"
    for term in terms:
        if term.law.name == "inverse gamma" and term.given is not None and term.given[0, 0] >= 1:
            return f"the effects of {term.label} have no variance at a dispersion of 1 or more"
    return ""


def _likelihood_method(data: Fit, terms: Sequence[Term]) -> str:
    return "marginal" if is_separable(data, terms) else "laplace"


def _default_method(data: Fit, terms: Sequence[Term], rule: str | float | None) -> str:
    """Return the method that is unbiased on insurance data of this kind."""
    if has_unit_scale(data.family) and not _lacks_likelihood(data, terms, rule):
        return _likelihood_method(data, terms)
    is_cost = (variance_power(data.family) or 0) > 1
    is_sparse = _at_edge(data).mean() > _SPARSE or bool(_thin_terms(data, terms))
    if (is_cost or is_sparse) and not _lacks_moments(data, terms, rule):
        return "moments"
    return "eql"


def choose_method(
    data: Fit, terms: Sequence[Term], method: str | None, rule: str | float | None
) -> str:
    """Return the method asked for, if it applies, or else the default."""
    check_choice("method", method, (None, *METHODS))
    if method is None:
        return _default_method(data, terms, rule)
    if method == "eql":
        return method
    reason = (_lacks_moments if method == "moments" else _lacks_likelihood)(data, terms, rule)
    if reason:
        default = _default_method(data, terms, rule)
        raise GlmactError(f"method={method!r} does not apply: {reason}. Use method={default!r}.")
    separable = is_separable(data, terms)
    if method == "marginal" and not (separable or is_linear(data.family)):
        raise GlmactError(
            "method='marginal' needs one random term with one effect a group, and a link of the "
            "log or logit kind. Use method='laplace'."
        )
    exact = separable and isinstance(terms[0].law, PowerLaw)
    return "marginal" if method == "laplace" and exact else method


def maximum_likelihood(problem: Problem) -> MixedFit:
    """Solve a problem again, by maximum likelihood; raise `UndefinedError` if it has none."""
    data = problem.data
    terms = problem.terms
    rule = "pearson" if has_unit_scale(data.family) and problem.basis.shape[1] else problem.scale
    if reason := _lacks_likelihood(data, terms, rule):
        raise UndefinedError(f"There is no llf, aic or bic: {reason}. See hlik and caic.")
    try:
        return estimate(replace(problem, method=_likelihood_method(data, terms), pearson=False))
    except ConvergenceError as error:
        raise UndefinedError(f"There is no llf, aic or bic. {error}") from None


def pose_problem(
    frame: ModelFrame,
    data: Fit,
    law: Law,
    *,
    method: str | None,
    variances: Variances,
    scale: str | float | None,
    basis: FloatArray | None,
    maxiter: int,
) -> Problem:
    """Add a frame's random terms to ``data``, its fit without them.

    ``basis`` spans the log of the residual dispersion on the regular rows, if that has a formula.
    """
    family = data.family
    size = len(data.response)
    rule = None if scale is None else scale_rule(scale, family)
    if basis is not None and isinstance(rule, float):
        raise GlmactError("A dispersion formula estimates the scale, so scale cannot be fixed.")
    if rule is None and has_unit_scale(family):
        rule = 1.0 if basis is None else "pearson" if method == "moments" else "deviance"
    free = not isinstance(rule, float)
    terms = build_terms(frame.random, law, data.regular, variances)
    check_estimable(data, terms, free)
    by_default = method is None
    method = choose_method(data, terms, method, rule)
    has_deviance = np.all(getattr(family, "has_deviance", np.isfinite)(data.response))
    if rule == "deviance" and not has_deviance:
        raise GlmactError(
            "The deviance is undefined for responses that are not positive. Use scale='pearson'."
        )
    sparse = by_default and rule is None and _at_edge(data).mean() > _SPARSE
    return Problem(
        data,
        terms,
        rule if isinstance(rule, float) else _first_scale(data),
        np.ones((size, int(free))) if basis is None else basis,
        method,
        free and method == "eql" and bool(rule == "pearson" or sparse or not has_deviance),
        check_count("maxiter", maxiter),
    )


def fit_mixed(problem: Problem, by_default: bool) -> MixedFit:
    """Solve a problem, with a warning if its method was taken ``by_default`` and is in doubt."""
    try:
        fit = (
            estimate(problem) if problem.data.smoothing is None else estimate_with_smooths(problem)
        )
    except ConvergenceError as error:
        cause = exact = ""
        if problem.data.response.min() < 0 and not is_linear(problem.data.family):
            cause = "Negative responses may outweigh the positive ones in some group. "
        if problem.basis.shape[1]:
            exact = "the responses may not vary within the groups, "
        raise ConvergenceError(
            f"{error} {cause}The data may not support so many variances: {exact}or the groups may "
            "be too few or too small. "
            "Simplify the random terms, or fix the dispersions with variances= and scale=."
        ) from None
    for note in bias_notes(problem) if by_default and problem.method == "eql" else ():
        warn(note)
    return fit


def profile_family(problem: Problem, name: str) -> tuple[families.Family, pd.Series]:
    """Estimate the Tweedie power or the negative binomial alpha by profile marginal likelihood.

    Tweedie conjugate effects have no likelihood, so normal ones stand in for them here.
    """
    terms = [replace(term, law=Law()) for term in problem.terms]
    problem = replace(problem, data=problem.data.holding_smooths())
    check_estimable(problem.data, terms, free_scale=True)

    def loglike(family: families.Family) -> float:
        data = problem.data.in_family(family)
        scale = problem.scale
        if has_unit_scale(family):
            scale = 1.0
        elif problem.basis.shape[1]:
            scale = best_scale(family, data.response, data.solution.mean, data.weights)[0]
        basis = problem.basis[:, :0] if has_unit_scale(family) else problem.basis
        method = "laplace" if problem.method == "laplace" else _likelihood_method(data, terms)
        other = Problem(data, terms, scale, basis, method, False, problem.maxiter)
        return -estimate(other).criterion / 2

    return estimate_family(problem.data, name, loglike, accuracy=1e-4)


def _at_edge(data: Fit) -> BoolArray:
    return np.asarray(response_edges(data.family, data.response) != 0)


def _thin_terms(data: Fit, terms: Sequence[Term]) -> list[str]:
    """Name the terms with a free variance in which many groups have every response at an edge."""
    edges = response_edges(data.family, data.response)
    return [
        term.label
        for term in terms
        if term.given is None
        and np.mean(np.abs(term.total(edges)) == term.total(np.ones(len(edges)))) > _SPARSE
    ]


def bias_notes(problem: Problem) -> list[str]:
    """Say where the method is known to be biased, or may be."""
    data = problem.data
    notes = []
    thin = listing(_thin_terms(data, problem.terms))
    cause = f"Many groups of {thin} have no claim, or nothing but claims."
    is_free = any(term.given is None for term in problem.terms)
    if problem.method == "eql" and is_free and (variance_power(data.family) or 0) > 1:
        notes.append(
            "For claim costs, extended quasi-likelihood understates the variances when groups are "
            "small, and overstates them when claims are heavy-tailed. Use the default method and "
            "scale."
        )
    elif thin and problem.method == "eql":
        notes.append(
            f"{cause} Extended quasi-likelihood is biased for such data. Use the default method "
            "and scale, and for proportions the binomial family."
        )
    elif thin and problem.method == "laplace" and not isinstance(problem.terms[0].law, PowerLaw):
        notes.append(
            f"{cause} Laplace's approximation can then bias the variances. Compare with one "
            "random intercept by method='marginal', or for counts with effects='conjugate'."
        )
    if problem.unchecked:
        notes.append(
            f"The effects vary widely, and quadrature on {problem.rule} nodes could not be checked "
            "against a finer rule. The variance may be inexact."
        )
    by_deviance = problem.method == "eql" and problem.basis.shape[1] and not problem.pearson
    if by_deviance and (share := _at_edge(data).mean()) > _SPARSE:
        notes.append(
            f"{share:.0%} of the responses are at the edge of their range, such as zero, so the "
            "deviance gives a biased scale. Use scale='pearson'."
        )
    return notes


def _first_scale(data: Fit) -> float:
    size = np.sum(data.weights * data.solution.mean**2 / data.family.variance(data.solution.mean))
    if data.df_resid <= 0 or not data.pearson_chi2 > 1e-20 * size:
        raise GlmactError(
            "The dispersions cannot be estimated: the fixed terms alone fit the data exactly. "
            "Simplify the formula, or fix the scale."
        )
    return data.pearson_chi2 / data.df_resid
