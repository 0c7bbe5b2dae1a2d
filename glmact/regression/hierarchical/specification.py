"""The choices that a hierarchical fit makes: its law of effects, its method and its scale."""

from collections.abc import Sequence

import numpy as np
from statsmodels.genmod import families

from glmact.core.errors import (
    ConvergenceError,
    GlmactError,
    check_choice,
    check_count,
    listing,
    warn,
)
from glmact.core.frame import ModelFrame
from glmact.core.types import BoolArray, FloatArray
from glmact.families.traits import describe_family, has_likelihood, has_unit_scale, response_edges
from glmact.regression.fitting import Fit
from glmact.regression.glm import RegressionModel, scale_rule
from glmact.regression.hierarchical.estimation import MixedFit, Problem, estimate, is_separable
from glmact.regression.hierarchical.laws import (
    BetaLaw,
    Law,
    PowerLaw,
    conjugate_law,
    is_linear,
    variance_power,
)
from glmact.regression.hierarchical.system import Term
from glmact.regression.hierarchical.terms import Variances, build_terms, check_estimable

METHODS = ("eql", "laplace", "marginal")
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


def _lacks_likelihood(family: families.Family, law: Law, rule: str | float | None) -> str:
    """Say why there is no marginal likelihood to maximise, or return an empty string."""
    power = variance_power(family)
    if not has_likelihood(family) or (isinstance(family, families.Tweedie) and power == 1):
        return f"{describe_family(family)}, has no likelihood"
    if type(law) is not Law and not has_unit_scale(family):
        return f"{law.name} effects are fitted by h-likelihood only"
    if isinstance(rule, str):
        return f"scale={rule!r} is a quasi-likelihood estimate"
    if has_unit_scale(family) and rule != 1:
        return f"{type(family).__name__} has a likelihood only at a scale of 1"
    return ""


def choose_method(
    data: Fit, terms: Sequence[Term], method: str | None, rule: str | float | None
) -> str:
    """Return the method asked for, or by default one that is unbiased where zeros are common."""
    check_choice("method", method, (None, *METHODS))
    family, separable = data.family, is_separable(data, terms)
    reason = _lacks_likelihood(family, terms[0].law, rule)
    if method is None:
        has_zeros = has_unit_scale(family) or 1 < (variance_power(family) or 0) < 2
        return "eql" if reason or not has_zeros else "marginal" if separable else "laplace"
    if method != "eql" and reason:
        raise GlmactError(f"method={method!r} does not apply: {reason}. Use method='eql'.")
    if method == "marginal" and not (separable or is_linear(family)):
        raise GlmactError(
            "method='marginal' needs one random term with one effect a group, and a link of the "
            "log or logit kind. Use method='laplace'."
        )
    exact = separable and isinstance(terms[0].law, PowerLaw)
    return "marginal" if method == "laplace" and exact else method


def fit_mixed(
    model: RegressionModel,
    data: Fit,
    law: Law,
    *,
    method: str | None,
    variances: Variances,
    scale: str | float | None,
    basis: FloatArray | None,
    maxiter: int,
) -> MixedFit:
    """Add a model's random terms to ``data``, its fit without them.

    ``basis`` spans the log of the residual dispersion on the regular rows, if that has a formula.
    """
    family, size = data.family, len(data.response)
    rule = None if scale is None else scale_rule(scale, family)
    if basis is not None and isinstance(rule, float):
        raise GlmactError("A dispersion formula estimates the scale, so scale cannot be fixed.")
    if rule is None and has_unit_scale(family):
        rule = 1.0 if basis is None else "deviance"
    free = not isinstance(rule, float)
    terms = build_terms(model.frame.random, law, data.regular, variances)
    check_estimable(data, terms, free)
    by_default, method = method is None, choose_method(data, terms, method, rule)
    has_deviance = np.all(getattr(family, "has_deviance", np.isfinite)(data.response))
    if rule == "deviance" and not has_deviance:
        raise GlmactError(
            "The deviance is undefined for responses that are not positive. Use scale='pearson'."
        )
    sparse = by_default and rule is None and _at_edge(data).mean() > _SPARSE
    problem = Problem(
        data,
        model.trials[data.regular],
        terms,
        rule if isinstance(rule, float) else _first_scale(data),
        np.ones((size, int(free))) if basis is None else basis,
        method,
        free and method == "eql" and bool(rule == "pearson" or sparse or not has_deviance),
        check_count("maxiter", maxiter),
    )
    try:
        fit = estimate(problem)
    except ConvergenceError as error:
        cause = "Negative responses may outweigh the positive ones in some group. "
        exact = "the responses may not vary within the groups, " * free
        raise ConvergenceError(
            f"{error} {cause * bool(data.response.min() < 0 and not is_linear(family))}The data "
            f"may not support so many variances: {exact}or the groups may be too few or too small. "
            "Simplify the random terms, or fix the dispersions with variances= and scale=."
        ) from None
    for note in bias_notes(problem) if by_default and method == "eql" else ():
        warn(note)
    return fit


def _at_edge(data: Fit) -> BoolArray:
    return np.asarray(response_edges(data.family, data.response) != 0)


def bias_notes(problem: Problem) -> list[str]:
    """Say where the method is known to be biased, or may be."""
    data, notes = problem.data, []
    edges = response_edges(data.family, data.response)
    thin = listing(
        term.label
        for term in problem.terms
        if term.given is None
        and np.mean(np.abs(term.total(edges)) == term.total(np.ones(len(edges)))) > _SPARSE
    )
    cause = f"Many groups of {thin} have no claim, or nothing but claims."
    if thin and problem.method == "eql":
        notes.append(
            f"{cause} Extended quasi-likelihood is biased for such data. Use a Poisson, binomial "
            "or Tweedie family with its default method and scale."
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
