"""The hierarchical generalised linear model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod import families

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError, listing
from glmact.core.formula import Formula, Term, parse_formula
from glmact.core.frame import ModelFrame
from glmact.core.identify import independent_columns
from glmact.core.smooth_formula import with_smooths
from glmact.core.types import BoolArray, Column, Data, FloatArray
from glmact.regression.glm import GLM, RegressionModel, scale_rule
from glmact.regression.hierarchical.results import HGLMResults
from glmact.regression.hierarchical.specification import (
    choose_law,
    fit_mixed,
    pose_problem,
    profile_family,
)
from glmact.regression.hierarchical.terms import Variances, term_labels

#: The design of a dispersion formula is dense, so its columns are limited.
MAX_DISPERSION_COEFFICIENTS = 200


@dataclass(frozen=True)
class _JointFormula(Formula):
    """A formula with the terms of the dispersion, so that both are fitted to the same rows."""

    dispersion: tuple[Term, ...]

    @property
    def expressions(self) -> list[str]:
        factors = [factor for term in self.dispersion for factor in term]
        return list(dict.fromkeys([*super().expressions, *factors]))


class HGLM(GLM):
    """A generalised linear model with random effects (Lee and Nelder, 1996).

    With conjugate effects its fitted means are credibility estimates (Nelder and Verrall, 1997).

    Parameters
    ----------
    formula : str
        With at least one random term: ``(1 | g)``, nested ``(1 | a/b)``, crossed
        ``(1 | a) + (1 | b)``, or correlated slopes ``(1 + t | g)``. It may also hold smooth
        terms, such as ``s(age)``.
    data : DataFrame
    family : Family, optional
        Gaussian by default.
    effects : {"normal", "conjugate"}
        Conjugate effects are gamma for a Poisson response, beta for a binomial one and inverse
        gamma for a gamma one, and likewise for the quasi-likelihood families.
    weights, exposure, offset : str or array, optional
        As in `GLM`.
    dispersion_formula : str, optional
        Such as ``"~ C(line)"``, for the log of the residual dispersion.
    centre : {"collective", "symmetric"}, optional
        Whether beta effects have the collective's mean, or mean 1/2. By default the first in a
        model with only an intercept, where it gives the credibility formula, and else the second.
    namespace : dict, optional
        As in `GLM`.

    Examples
    --------
    >>> import glmact as ga
    >>> states = ga.datasets.load("hachemeister")
    >>> result = ga.HGLM("ratio ~ quarter + (1 | state)", states, weights="weight").fit()
    >>> round(result.variance_components["state"])
    70130
    >>> result.random_effects["state"]["estimate"].round().tolist()
    [380.0, -165.0, 126.0, -261.0, -81.0]
    """

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        family: families.Family | None = None,
        *,
        effects: str = "normal",
        weights: Column | None = None,
        exposure: Column | None = None,
        offset: Column | None = None,
        dispersion_formula: str | None = None,
        centre: str | None = None,
        namespace: Mapping[str, object] | None = None,
    ) -> None:
        parsed = with_smooths(formula, namespace)
        if not parsed.random:
            raise GlmactError(f"{parsed.text!r} has no random term such as (1 | group). Use GLM.")
        terms = () if dispersion_formula is None else _dispersion_terms(dispersion_formula)
        joint = _JointFormula(**vars(parsed), dispersion=terms)
        frame = ModelFrame(
            joint, data, weights=weights, exposure=exposure, offset=offset, namespace=namespace
        )
        RegressionModel.__init__(self, frame, family)
        term_labels(frame.random)
        self.effects = effects
        self.dispersion_formula = dispersion_formula
        self.law = choose_law(frame, self.family, effects, centre)
        self.dispersion_design, self._dispersion_values = frame.code_terms(terms)
        # Predictions do not need the columns that only the dispersion reads.
        frame.expressions = {code: frame.expressions[code] for code in parsed.expressions}

    def fit(  # type: ignore[override]
        self,
        *,
        method: str | None = None,
        variances: Variances = None,
        scale: str | float | None = None,
        estimate: str | None = None,
        maxiter: int = 200,
    ) -> HGLMResults:
        """Fit the model.

        Parameters
        ----------
        method : {"moments", "marginal", "laplace", "eql"}, optional
            ``"moments"`` rests on means and variances alone, as Bühlmann-Straub does; it is the
            default for claim costs (gamma, inverse Gaussian, Tweedie) and for sparse over-dispersed
            counts. Poisson, binomial and negative binomial responses default to maximum likelihood:
            ``"marginal"`` (exact, or by quadrature) for one effect a group, and otherwise
            ``"laplace"``. The rest default to ``"eql"``, the h-likelihood with dispersions from the
            adjusted profile extended quasi-h-likelihood, which in a linear model is REML.
        variances : dict or float, optional
            Variance components to hold fixed, by name. A term with slopes takes a matrix.
        scale : {"deviance", "pearson"} or float, optional
            The residual dispersion: fixed, or estimated from those residuals. By default it is 1
            where the family says so, and is otherwise estimated by the method; ``"eql"`` uses the
            deviance, unless a response has none or, by default, over 30% of them are zero.
        estimate : {"power", "alpha"}, optional
            Estimate the Tweedie power or the negative binomial dispersion, by profile marginal
            likelihood.
        maxiter : int

        Returns
        -------
        HGLMResults
        """
        check_choice("estimate", estimate, (None, "power", "alpha"))
        rule = scale_rule(scale, self.family)
        steps = max(check_count("maxiter", maxiter), 200)
        data = self._solve(self.family, rule, steps)
        basis = to_coefficients = profiled = None
        if self.dispersion_formula is not None:
            basis, to_coefficients = self._dispersion_basis(data.regular)
        pose = partial(
            pose_problem,
            self.frame,
            method=method,
            variances=variances,
            scale=scale,
            basis=basis,
            maxiter=maxiter,
        )
        problem = pose(data, self.law)
        if estimate is not None:
            family, profiled = profile_family(problem, estimate)
            law = choose_law(self.frame, family, self.effects)
            problem = pose(self._solve(family, rule, steps), law)
        return HGLMResults(self, fit_mixed(problem, method is None), to_coefficients, profiled)

    def _dispersion_basis(self, regular: BoolArray) -> tuple[FloatArray, pd.DataFrame]:
        """Return orthogonal columns, and the matrix that takes their coefficients to the user's."""
        design = self.dispersion_design
        if len(design.names) > MAX_DISPERSION_COEFFICIENTS:
            raise GlmactError(
                f"The dispersion formula needs {len(design.names):,} coefficients; the limit is "
                f"{MAX_DISPERSION_COEFFICIENTS}. Band its factors."
            )
        matrix = design.build(self._dispersion_values, len(regular)).take(regular).toarray()
        keep = independent_columns(matrix.T @ matrix)[0]
        if not keep.all():
            raise GlmactError(
                f"In the dispersion formula, {listing(np.array(design.names)[~keep])} is aliased "
                "or has no informative row. Remove the term, or merge the level with another."
            )
        basis, upper = np.linalg.qr(matrix)
        if not np.allclose(basis @ basis.sum(axis=0), 1):
            raise GlmactError("The dispersion formula needs an intercept. Remove its '0 +'.")
        size = np.sqrt(len(matrix))
        change = linalg.solve_triangular(upper, size * np.eye(len(upper)))
        return basis * size, pd.DataFrame(change, design.names)


def _dispersion_terms(text: str) -> tuple[Term, ...]:
    parsed = parse_formula(text, response=False)
    if parsed.random or parsed.offsets or not parsed.terms:
        raise GlmactError(f"The dispersion formula {text!r} takes fixed terms only, as in '~ x'.")
    return parsed.terms
