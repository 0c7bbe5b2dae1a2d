"""Predicted means with their uncertainty, in statsmodels' prediction classes."""

from typing import Any

import numpy as np
import pandas as pd

from glmact.core.adapter import PredictionResults, PredictionResultsMean
from glmact.core.types import FloatArray


class MeanPrediction(PredictionResultsMean):  # type: ignore[misc]
    """statsmodels' class, with intervals in order under a decreasing link."""

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.sort(super().conf_int(method=method, alpha=alpha, **kwds), axis=1)


def prediction_results(
    results: Any, index: pd.Index, linear: FloatArray, mean: FloatArray, variance: FloatArray
) -> MeanPrediction:
    """Wrap predictions whose linear predictor has the given variance.

    ``results`` supplies the family, scale and degrees of freedom.
    """
    link = results.family.link
    finite = np.isfinite(linear)
    slope = np.zeros(len(linear))
    slope[finite] = link.inverse_deriv(linear[finite])
    shared = {
        "var_resid": results.scale,
        "df": results.df_resid_inference,
        "dist": "t" if results.use_t else "norm",
        "row_labels": index,
    }
    on_link = PredictionResults(linear, np.where(finite, variance, 0.0), **shared)
    return MeanPrediction(mean, slope**2 * variance, linpred=on_link, link=link, **shared)
