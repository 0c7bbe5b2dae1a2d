"""Coefficients as the multipliers of a rating plan."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.families import links

from glmact.core.checks import check_probability
from glmact.core.errors import UndefinedError
from glmact.core.matrix import DesignMatrix, dense
from glmact.families.traits import has_log_link

if TYPE_CHECKING:
    from glmact.regression.glm_results import GLMResults


def is_multiplicative(results: "GLMResults") -> bool:
    return has_log_link(results.family) or type(results.family.link) is links.Logit


def table(results: "GLMResults", alpha: float) -> pd.DataFrame:
    """Tabulate every level of each factor, and every other column, as a multiplier.

    An aliased column's multiplier is NaN, and the others are those of the model without it.
    """
    check_probability("alpha", alpha)
    if not is_multiplicative(results):
        raise UndefinedError("Relativities need the log or the logit link. See params instead.")
    frame = results.model.frame
    fit = results.solved
    design = frame.design
    width = len(frame.design.names)
    volume = results.volume
    labels: list[tuple[str, object]] = []
    volumes: list[float] = []
    blocks = [np.empty((0, width))]
    for term, columns in design.slices.items():
        if not term:
            continue
        if len(term) == 1 and term[0] in design.levels:
            codes = frame.values[term[0]]
            levels = design.levels[term[0]]
            examples = np.unique(codes, return_index=True)[1]
            coding = dense(frame.matrix.table[frame.matrix.cell[examples]])[:, columns]
            # The base is the reference level if it has a finite effect, else the first that has.
            finite = np.bincount(codes, fit.regular) > 0
            coding = coding - coding[np.argmax(finite * (1 + ~coding.any(axis=1)))]
            labels += [(term[0], level) for level in levels]
            volumes += list(np.bincount(codes, volume))
        else:
            names = design.names[columns]
            coding = np.eye(len(names))
            labels += [(":".join(term), "per unit" if (name,) == term else name) for name in names]
            volumes += [np.nan] * len(names)
        blocks.append(np.zeros((len(coding), width)))
        blocks[-1][:, columns] = coding
    contrasts = DesignMatrix.wrap(np.vstack(blocks))
    effect = fit.contrasts(contrasts)
    error = np.sqrt(
        contrasts.select(fit.identification.keep).squared_norms(results.covariance_root)
    )
    law = stats.t(results.df_resid_inference) if results.use_t else stats.norm
    reach = np.where(np.isfinite(effect), law.isf(alpha / 2) * error, np.nan)
    with np.errstate(over="ignore"):
        values = np.exp([effect, effect - reach, effect + reach]).T
    index = pd.MultiIndex.from_tuples(labels, names=["term", "level"])
    return pd.DataFrame(values, index, ["relativity", "lower", "upper"]).assign(volume=volumes)
