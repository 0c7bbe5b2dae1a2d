"""What a family implies for a fit, where statsmodels does not record it."""

from copy import deepcopy

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from glmact.core.data import refuse_rows
from glmact.core.errors import GlmactError
from glmact.core.solver import mean_bounds
from glmact.core.types import FloatArray
from glmact.families.quasi import QuasiFamily, QuasiLikelihood


def own_family(family: object) -> families.Family:
    """Return a private copy of the user's family; Gaussian if there is none."""
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        raise GlmactError(
            f"family must be an instance such as ga.families.Poisson(), not {family!r}."
        )
    family = deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # sm.GLM leaves the last fit's trials on the family
    return family


def has_unit_scale(family: families.Family) -> bool:
    """Whether the distribution fixes the scale at 1."""
    return isinstance(family, families.Poisson | families.Binomial | families.NegativeBinomial)


def has_likelihood(family: families.Family) -> bool:
    """Whether a log-likelihood can be computed."""
    if isinstance(family, families.Tweedie):
        # At power 1 the density lives on multiples of the scale; eql asks for no density at all.
        return not family.eql and (1 < family.var_power <= 2 or family.var_power in (0, 3))
    return not isinstance(family, QuasiFamily)


def variance_power(family: families.Family) -> float | None:
    """Return p where the variance is proportional to ``mean ** p``."""
    if hasattr(family, "var_power"):
        return float(family.var_power)
    laws = (families.Gaussian, families.Poisson, families.Gamma, families.InverseGaussian)
    return next((float(power) for power, law in enumerate(laws) if isinstance(family, law)), None)


def has_log_link(family: families.Family) -> bool:
    return isinstance(family.link, links.Log)


def describe_family(family: families.Family) -> str:
    """Name a family, its parameter and its link."""
    name = type(family).__name__
    if type(family) in (families.Tweedie, QuasiLikelihood):
        quasi = ", extended quasi-likelihood" if getattr(family, "eql", False) else ""
        name += f" (variance power {family.var_power:.6g}{quasi})"
    elif isinstance(family, families.NegativeBinomial):
        name += f" (alpha {family.alpha:.6g})"
    link = family.link
    link_name = f"power {link.power:g}" if type(link) is links.Power else type(link).__name__
    return f"{name}, {link_name.lower()} link"


def check_response(
    family: families.Family, response: FloatArray, index: pd.Index, name: str
) -> None:
    """Refuse responses outside the family's range, naming the rows."""
    low, high = mean_bounds(family)
    kind = type(family).__name__
    if high == 1:
        advice = "Give a proportion with the trials as weights, or 'successes + failures ~ ...'."
        refuse_rows(index, (response < 0) | (response > 1), f"{name} is outside 0 to 1", advice)
    elif low == 0 and not isinstance(family, QuasiLikelihood):
        advice = f"{kind} does not allow that; OverdispersedPoisson and QuasiLikelihood do."
        refuse_rows(index, response < 0, f"{name} is negative", advice)
        positive = isinstance(family, families.Gamma | families.InverseGaussian)
        if positive or getattr(family, "var_power", 0) >= 2:
            advice = f"{kind} does not allow that; Tweedie(var_power=1.5) and QuasiLikelihood do."
            refuse_rows(index, response == 0, f"{name} is zero", advice)


def limit_means(family: families.Family) -> tuple[float, float]:
    """Return the mean as the predictor goes to minus and plus infinity; NaN if not 0 or 1."""
    with np.errstate(all="ignore"):
        ends = np.asarray(family.link.inverse(np.array([-np.inf, np.inf])), dtype=float)
    ends = np.where(np.abs(ends) < 1e-15, 0.0, ends)
    ends = np.where((ends == 0) | ((ends == 1) & (mean_bounds(family)[1] == 1)), ends, np.nan)
    return float(ends[0]), float(ends[1])


def response_edges(family: families.Family, response: FloatArray) -> FloatArray:
    """Return -1 or 1 for each response that the mean reaches only at that infinity, else 0."""
    low, high = limit_means(family)
    return np.asarray((response == high).astype(float) - (response == low))
