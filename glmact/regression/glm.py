"""The generalised linear model."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from glmact.core.blas import one_thread
from glmact.core.checks import check_choice, check_count, check_number, either
from glmact.core.data import refuse_rows, rows
from glmact.core.errors import ConvergenceError, GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.formula import Formula
from glmact.core.frame import ModelFrame
from glmact.core.matrix import DesignMatrix
from glmact.core.smooth_formula import with_smooths
from glmact.core.solver import mean_bounds
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.families.density import are_rates
from glmact.families.dual import DualGamma
from glmact.families.traits import (
    check_response,
    has_log_link,
    has_unit_scale,
    own_family,
    response_edges,
)
from glmact.regression.covariance import COV_TYPES
from glmact.regression.fitting import Fit, fit_arrays
from glmact.regression.glm_results import GLMResults
from glmact.regression.profile import GLMProfile, estimate_family
from glmact.regression.report import GROSS_IMBALANCE, balance_notes
from glmact.regression.smooth.fitting import fit_smooths

_MANY_ROWS = 50_000
_MANY_COLUMNS = 1_000


def _threads_for(matrix: DesignMatrix) -> AbstractContextManager[None]:
    """Keep BLAS to one thread in a fit whose work lies in its rows, and not in its columns."""
    rows, columns = matrix.shape
    return one_thread() if rows > _MANY_ROWS and columns < _MANY_COLUMNS else nullcontext()


class RegressionModel(Estimator):
    """A formula, its data and a family, checked and turned into arrays.

    ``endog``, ``weights`` and ``offset`` cover the fitted rows. A binomial response given as
    successes and failures becomes a proportion, with its ``trials`` included in the weights;
    ``offset`` includes the log of the exposure. Negative binomial rates are fitted as their
    counts: ``volumes`` then holds the weights, which become an exposure, and is otherwise None.
    """

    _row_data = ("endog", "trials", "weights", "offset", "volumes", "_dispersion_values")

    def __init__(self, frame: ModelFrame, family: families.Family | None) -> None:
        self.frame = frame
        self.formula = frame.formula.text
        self.family = own_family(family)
        self.endog = frame.response
        self.trials: FloatArray = np.ones(len(frame.response))
        index = frame.data.index
        if frame.response.ndim > 1:
            if frame.response.shape[1] != 2 or mean_bounds(self.family)[1] != 1:
                raise GlmactError(
                    f"The formula has several responses ({self.endog_names}). Only a binomial "
                    "family takes two, as successes + failures; write a sum inside I(...)."
                )
            self.trials = frame.response.sum(axis=1)
            bad = (frame.response.min(axis=1) < 0) | (self.trials == 0)
            refuse_rows(index, bad, "There is a negative count or no trial", "Remove those rows.")
            self.endog = frame.response[:, 0] / self.trials
        check_response(self.family, self.endog, index, self.endog_names)
        self.weights: FloatArray = frame.weights * self.trials
        self.offset = self.total_offset(frame.offset, frame.exposure)
        self.volumes: FloatArray | None = None
        # Only for this family do rates with variance weights differ from counts with an exposure.
        is_mixed = isinstance(self.family, families.NegativeBinomial)
        repeats = np.ones(len(self.endog)) if frame.frequencies is None else frame.frequencies
        if is_mixed and has_log_link(self.family) and are_rates(self.endog, self.weights / repeats):
            self.volumes = self.weights / repeats
            self.endog = self.endog * self.volumes
            self.offset = self.offset + np.log(self.volumes)
            self.weights = repeats
        frame.move_empty_bases(response_edges(self.family, self.endog))

    @property
    def exog(self) -> FloatArray:
        """The fitted rows' design as a dense array, in the columns of ``exog_names``."""
        return self.frame.matrix.select(np.isin(self.frame.design.names, self.exog_names)).toarray()

    def solve_design(
        self, matrix: DesignMatrix, family: families.Family, maxiter: int = 200
    ) -> Fit:
        """Fit the model's responses on any design of its rows that has no smooth terms."""
        given = self.endog, family, self.weights, self.offset
        return fit_arrays(matrix, *given, maxiter, self.frame.frequencies)

    def solve_formula(self, family: families.Family, scale: str | float, maxiter: int) -> Fit:
        """Fit all but the random terms; the smoothing of any smooth ones depends on the scale."""
        with _threads_for(self.frame.matrix):
            fit = self.solve_design(self.frame.matrix.ordinary(), family, maxiter)
            if self.frame.design.smooths:
                fit = fit_smooths(fit, self.frame, scale, maxiter)
        return fit

    def as_given(self, values: FloatArray) -> FloatArray:
        """Return values of the fitted rows in the units in which the response was given."""
        return values if self.volumes is None else values / self.volumes

    def total_offset(self, offset: FloatArray, exposure: FloatArray | None) -> FloatArray:
        """Add the log of the exposure to an offset."""
        if exposure is None:
            return offset
        if not has_log_link(self.family):
            raise GlmactError(
                "exposure multiplies the mean, which needs the log link. With another link, "
                "model the rate and give the exposure as weights."
            )
        with np.errstate(divide="ignore"):
            return offset + np.log(exposure)


class GLM(RegressionModel):
    """A generalised linear or quasi-likelihood model.

    Parameters
    ----------
    formula : str
        A patsy formula, which may hold ``offset(x)`` and smooth terms such as ``s(age)``.
    data : DataFrame
    family : Family, optional
        Any statsmodels family, or one from ``glmact.families``; Gaussian by default.
    weights : str or array, optional
        Variance weights: a row's variance is ``scale * V(mean) / weight``. Negative binomial
        rates, weighted by their exposure, are fitted as the counts that they stand for.
    exposure : str or array, optional
        Multiplies the mean; needs the log link.
    offset : str or array, optional
        Added to the linear predictor.
    freq_weights : str or array, optional
        How many like rows each one stands for. Unlike ``weights``, they add degrees of freedom.
    var_weights : str or array, optional
        statsmodels' name for ``weights``.
    namespace : dict, optional
        The functions and constants that the formula names; by default, the caller's.

    Examples
    --------
    >>> import glmact as ga
    >>> motor = ga.datasets.load("baxter_motor")
    >>> model = ga.GLM("claims ~ C(district) + engine + age", motor,
    ...                family=ga.families.Poisson(), exposure="holders")
    >>> round(model.fit().deviance, 2)
    51.42
    """

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        family: families.Family | None = None,
        *,
        weights: Column | None = None,
        exposure: Column | None = None,
        offset: Column | None = None,
        freq_weights: Column | None = None,
        var_weights: Column | None = None,
        namespace: Mapping[str, object] | None = None,
    ) -> None:
        weights = either("weights", weights, "var_weights", var_weights)
        frame = ModelFrame(
            with_smooths(formula, namespace),
            data,
            weights=weights,
            exposure=exposure,
            offset=offset,
            freq_weights=freq_weights,
            namespace=namespace,
        )
        if frame.random:
            raise GlmactError(f"GLM takes no random terms. Use HGLM for {frame.formula.text!r}.")
        super().__init__(frame, family)

    def fit(
        self,
        *,
        scale: str | float | None = None,
        cov_type: str = "nonrobust",
        groups: Column | None = None,
        cov_kwds: Mapping[str, Column] | None = None,
        use_t: bool = False,
        estimate: str | None = None,
        maxiter: int = 200,
    ) -> GLMResults:
        """Fit the model.

        Parameters
        ----------
        scale : {"pearson", "deviance"} or float, optional
            By default 1 for Poisson, binomial and negative binomial, and otherwise Pearson's
            chi-square over the residual degrees of freedom. statsmodels' "X2" and "dev" work too.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
        groups : str or array, optional
            The clusters of ``cov_type="cluster"``; also taken as ``cov_kwds={"groups": ...}``.
        use_t : bool
            Use Student's t for tests and intervals.
        estimate : {"power", "alpha"}, optional
            Estimate the Tweedie power or the negative binomial dispersion by maximum likelihood.
        maxiter : int

        Returns
        -------
        GLMResults
        """
        check_choice("cov_type", cov_type, COV_TYPES)
        check_choice("estimate", estimate, (None, "power", "alpha"))
        check_count("maxiter", maxiter)
        for name in cov_kwds or ():
            check_choice("cov_kwds", name, ["groups"])
        groups = cov_kwds["groups"] if cov_kwds else groups
        if (cov_type == "cluster") != (groups is not None):
            raise GlmactError("cov_type='cluster' and groups= go together. Give both or neither.")
        scale = scale_rule(scale, self.family)
        clusters = None if groups is None else self._clusters(groups)
        fit = self._solve(self.family, scale, maxiter)
        profiled = None
        for _ in range(self._profile_rounds(estimate)):
            held = fit.holding_smooths()
            family, profiled = estimate_family(held, str(estimate), GLMProfile(held))
            fit = self._solve(family, scale, maxiter)
        results = GLMResults(
            self,
            fit,
            scale=scale,
            cov_type=cov_type,
            clusters=clusters,
            use_t=use_t,
            profiled=profiled,
        )
        if len(results.params):  # a tariff that is given whole was not meant to balance
            for note in balance_notes(results, GROSS_IMBALANCE):
                warn(note)
        return results

    def _clusters(self, groups: Column) -> IntArray:
        labels = self.frame.argument(groups, "groups")
        refuse_rows(labels.index, labels.isna().to_numpy(), "The group is missing", "Fill it in.")
        return np.asarray(pd.factorize(labels)[0])

    def _profile_rounds(self, estimate: str | None) -> int:
        """Return how often to estimate the family's parameter, with the smooth terms held.

        It is orthogonal to the means, so a second round leaves nothing that matters.
        """
        if estimate is None:
            return 0
        return 2 if self.frame.design.smooths else 1

    def _solve(self, family: families.Family, scale: str | float, maxiter: int) -> Fit:
        try:
            return self.solve_formula(family, scale, maxiter)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} {self._diagnose(error.drift)}") from None

    def _diagnose(self, drift: FloatArray | None) -> str:
        """Name the level, or else the rows, that keep the fit from settling."""
        frame = self.frame
        if self.endog.min() < 0 and (mean_bounds(self.family)[0] == 0 or has_log_link(self.family)):
            for code, levels in frame.design.levels.items():
                sums = np.bincount(frame.values[code], self.weights * self.endog)
                if sums.min() <= 0:
                    return (
                        f"{self.endog_names} sums to {sums.min():,.6g} at level "
                        f"{levels[int(sums.argmin())]!r} of {code}, which no positive mean can "
                        "fit. Merge that level with another, or remove it."
                    )
        advice = "Merge or remove the terms that single them out, or use another link."
        if drift is None or not np.abs(drift).max() > 0:
            return "Check the response's range and sign, simplify the formula, or use another link."
        moving = np.abs(drift) > np.abs(drift).max() / 2
        return f"The means of {rows(frame.data.index, moving)} were still moving. {advice}"


def scale_rule(scale: str | float | None, family: families.Family) -> str | float:
    """Return ``"pearson"``, ``"deviance"`` or a fixed scale."""
    if scale is None:
        return 1.0 if has_unit_scale(family) or isinstance(family, DualGamma) else "pearson"
    if not isinstance(scale, str):
        return check_number("scale", scale, 0)
    rule = {"x2": "pearson", "dev": "deviance"}.get(scale.lower(), scale)
    check_choice("scale", rule, ("pearson", "deviance"))
    return rule
