"""What a hierarchical fit is to estimate, and what a method returns."""

from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.genmod.families import links

from glmact.core.types import FloatArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.laws import PowerLaw
from glmact.regression.hierarchical.modes import Dispersions, Modes
from glmact.regression.hierarchical.quadrature import NODES
from glmact.regression.hierarchical.system import Term


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be estimated, and how.

    ``data`` is the fit without random terms. The residual dispersion is ``scale`` times the
    exponential of a combination of the columns of ``basis``, which has none if it is fixed.
    ``rule`` counts quadrature's nodes; it is ``unchecked`` if no finer rule could confirm it.
    """

    data: Fit
    terms: Sequence[Term]
    scale: float
    basis: FloatArray
    method: str
    pearson: bool
    maxiter: int
    rule: int = NODES
    unchecked: bool = False

    _row_data = ("data", "basis")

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
class Estimate:
    """The effects and dispersions that a method found.

    ``criterion`` is minus twice the log-likelihood, or the adjusted profile; with the method of
    moments, that of the ``linearised`` problem. ``residual`` and ``residual_covariance`` describe
    the coefficients of the problem's basis.
    """

    problem: Problem
    modes: Modes
    dispersions: Dispersions
    criterion: float
    steps: int
    variance_errors: FloatArray
    sampling_variances: FloatArray
    residual: FloatArray
    residual_covariance: FloatArray
    linearised: Problem | None = None
