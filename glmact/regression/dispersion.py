"""A test for over-dispersion."""

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.solver import mean_bounds
from glmact.families import OverdispersedPoisson, QuasiBinomial
from glmact.families.traits import has_unit_scale
from glmact.regression.fitting import Fit


def dispersion_test(fit: Fit) -> pd.Series:
    """Test scale 1 against a larger scale, after Cameron and Trivedi (1990).

    Pearson's statistic is far from chi-square when means are small, so it is corrected for the
    fitted means (Farrington, 1996) and divided by its own empirical standard error.
    """
    family = fit.family
    if not (has_unit_scale(family) or isinstance(family, OverdispersedPoisson | QuasiBinomial)):
        raise UndefinedError(
            f"{type(family).__name__} has a free scale, so there is no dispersion to test against."
        )
    if fit.df_resid < 2:
        raise UndefinedError("A dispersion test needs at least two residual degrees of freedom.")
    if (
        mean_bounds(family)[1] == 1
        and np.isin(fit.response, (0, 1)).all()
        and np.all(fit.weights <= fit.repeats)
    ):
        raise GlmactError("Single binary outcomes cannot be over-dispersed. Group them first.")
    mean = fit.solution.mean
    residual = fit.response - mean
    variance = family.variance(mean)
    repeats = fit.repeats
    squares = fit.weights / repeats * residual**2 - family.variance.deriv(mean) * residual
    excess = squares / variance - fit.df_resid / repeats.sum()
    spread = float(np.sqrt(repeats @ excess**2))
    statistic = repeats @ excess / spread if spread > 0 else 0.0
    return pd.Series(
        {
            "dispersion": fit.pearson_chi2 / fit.df_resid,
            "statistic": statistic,
            "pvalue": stats.norm.sf(statistic),
        }
    )
