"""A fitted GLM as statsmodels' own result."""

from copy import copy
from typing import TYPE_CHECKING, Any

import pandas as pd
from statsmodels.genmod import generalized_linear_model

from glmact.core.adapter import set_covariance
from glmact.core.errors import UndefinedError

if TYPE_CHECKING:
    from glmact.regression.glm_results import GLMResults


def to_statsmodels(results: "GLMResults") -> Any:
    """Return the same fit as ``sm.GLM`` results, on a dense design of the rows in ``nobs``."""
    fit = results.solved
    if fit.smoothing is not None:
        raise UndefinedError(
            "sm.GLM has no penalty, so it cannot hold smooth terms. See leverage, cooks_distance "
            "and resid_standardized."
        )
    design = results.model.frame.matrix.take(fit.regular).select(fit.identification.keep).toarray()
    index = results.model.frame.data.index[fit.regular]
    model = generalized_linear_model.GLM(
        pd.Series(fit.response, index, name=results.model.endog_names),
        pd.DataFrame(design, index, results.params.index),
        family=copy(results.family),
        offset=fit.offset if fit.offset.any() else None,
        var_weights=fit.weights / fit.repeats,
        freq_weights=fit.frequencies,
    )
    exported = model.fit(start_params=fit.params, scale=float(results.scale), use_t=results.use_t)
    set_covariance(exported, results.cov_params_default)
    return exported
