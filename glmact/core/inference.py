"""Results whose parameters have a covariance: statsmodels' inference, with labels."""

from functools import cached_property
from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from glmact.core.checks import check_choice, check_probability
from glmact.core.errors import GlmactError, UndefinedError, listing
from glmact.core.estimator import Estimator
from glmact.core.likelihood import information_criterion
from glmact.core.results import Result
from glmact.core.types import FloatArray
from glmact.report import Table


class ModelResults(Result, LikelihoodModelResults):  # type: ignore[misc]
    """A result whose parameters have a covariance: statsmodels' inference, with labels.

    Parameters
    ----------
    model : object
        The estimator.
    params : Series
    covariance : array
        Of the parameters, scale included.
    scale, df_resid : float
    use_t : bool
        Whether tests and intervals use Student's t in place of the normal.
    """

    def __init__(
        self,
        model: Any,
        params: pd.Series,
        covariance: FloatArray,
        *,
        scale: float = 1.0,
        df_resid: float = np.inf,
        use_t: bool = False,
    ) -> None:
        self.cov_params_default = np.asarray(covariance, dtype=float)
        unscaled = self.cov_params_default / scale if scale > 0 else None
        LikelihoodModelResults.__init__(self, model, params, unscaled, scale, use_t=use_t)
        if isinstance(model, Estimator):
            model.name_parameters(params.index)
        self.df_resid = df_resid
        #: The degrees of freedom of t and F tests, which with clusters count the clusters.
        self.df_resid_inference = df_resid

    @property
    def _unlabelled(self) -> LikelihoodModelResults:
        """statsmodels computes on arrays, and reads the names from the model."""
        names = [str(name) for name in self.params.index]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names))
        results = LikelihoodModelResults(
            model, self.params.to_numpy(), self.cov_params_default, use_t=self.use_t
        )
        results.df_resid = self.df_resid_inference
        return results

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors of the parameters."""
        return pd.Series(self._unlabelled.bse, index=self.params.index)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for each parameter being zero."""
        return pd.Series(self._unlabelled.pvalues, index=self.params.index)

    @property
    def llf(self) -> float:
        """The log-likelihood, where the model has one."""
        raise UndefinedError(f"{self._title()} has no likelihood, and so no llf, aic or bic.")

    @property
    def _parameter_count(self) -> float:
        """The number of parameters that `aic` and `bic` charge for."""
        return len(self.params)

    @property
    def _sample_size(self) -> float:
        """The number of observations behind `llf`."""
        return float(self.nobs)

    @property
    def aic(self) -> float:
        """Akaike's criterion; compare it only between fits to the same data."""
        return float(information_criterion(self.llf, self._parameter_count))

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the log-likelihood."""
        return float(information_criterion(self.llf, self._parameter_count, self._sample_size))

    @property
    def bic_llf(self) -> float:
        """statsmodels' other name for `bic`."""
        return self.bic

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the parameters; arguments are statsmodels'.

        Parameters
        ----------
        *args, **kwargs
            Such as ``r_matrix``, for the covariance of linear combinations.

        Returns
        -------
        DataFrame or ndarray
            Labelled, if no argument is given.
        """
        if args or kwargs:
            return self._unlabelled.cov_params(*args, **kwargs)
        return pd.DataFrame(
            self.cov_params_default, self.params.index, self.params.index, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha``, in columns 0 and 1.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            A row a parameter.
        """
        check_probability("alpha", alpha)
        bounds = np.reshape(self._unlabelled.conf_int(alpha), (-1, 2))
        return pd.DataFrame(bounds, index=self.params.index)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array
            The hypotheses, such as ``"x = 0, z = 1"``, or a row of coefficients for each.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use Student's t; by default, as the fit does.

        Returns
        -------
        ContrastResults
        """
        return self._test("t_test", r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array
            The hypotheses, such as ``"x = 0, z = 1"``, or a row of coefficients for each.
        cov_p : array, optional
            A covariance to use in place of the fit's.
        invcov : array, optional
            The inverse covariance of the hypotheses.
        use_f : bool, optional
            Whether to use F in place of chi-square; by default, where the fit uses t.
        df_constraints : int, optional
            By default, the number of hypotheses.
        scalar : bool
            Whether the statistic is a number, and not an array of one.

        Returns
        -------
        ContrastResults
        """
        test = self._test(
            "wald_test",
            r_matrix,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )
        if getattr(test, "df_denom", 0) == np.inf and test.distribution == "F":
            test.pvalue = stats.chi2.sf(test.statistic * test.df_num, test.df_num)  # F's limit
        return test

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: list[str] | None = None,
    ) -> MultiCompResult:
        """Test every pair of a factor's levels, with p-values corrected for their number.

        Parameters
        ----------
        term_name : str
            A factor, as the formula writes it.
        method : str or list of str
            Of statsmodels' ``multipletests``.
        alpha : float
        factor_labels : list of str, optional
            Names to show for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row for each pair of levels that have estimates.
        """
        design = getattr(getattr(self.model, "frame", None), "design", None)
        if design is None or not design.levels:
            raise UndefinedError(f"{self._title()} has no factor whose levels could be compared.")
        check_choice("term_name", term_name, [c for c in design.levels if (c,) in design.slices])
        coding = design.coding(term_name)
        labels = design.levels[term_name] if factor_labels is None else factor_labels
        if len(labels) != len(coding):
            raise GlmactError(f"factor_labels needs a name for each of {len(coding)} levels.")
        places = self.params.index.get_indexer(design.names[design.slices[term_name,]])
        rows = np.zeros((len(coding), len(self.params)))
        rows[:, places[places >= 0]] = coding[:, places >= 0]
        pairs = list(combinations(np.flatnonzero(~coding[:, places < 0].any(axis=1)), 2))
        if not pairs:
            raise UndefinedError(f"No two levels of {term_name} have estimates of their own.")
        contrasts = np.array([rows[second] - rows[first] for first, second in pairs])
        names = [f"{labels[second]}-{labels[first]}" for first, second in pairs]
        table = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Predict new rows, where the model has any to predict."""
        raise UndefinedError(f"{self._title()} has no predict(). Its estimates are in summary().")

    def wald_test_terms(self, *, scalar: bool = True) -> pd.DataFrame:
        """Test each term of the model's formula as a whole, by Wald's chi-square or F.

        Parameters
        ----------
        scalar : bool
            Accepted as in statsmodels; the statistics are always numbers.

        Returns
        -------
        DataFrame
            The statistic, p-value and degrees of freedom of each term.
        """
        design = getattr(getattr(self.model, "frame", None), "design", None)
        if design is None:
            raise UndefinedError(f"{self._title()} has no formula terms. Use wald_test().")
        rows = {}
        for term, columns in design.slices.items():
            chosen = self.params.index.isin(design.names[columns])
            if chosen.any():
                test = self.wald_test(np.eye(len(chosen))[chosen])
                rows[":".join(term) or "Intercept"] = test.statistic, test.pvalue, chosen.sum()
        return pd.DataFrame(rows, ["statistic", "pvalue", "df"], dtype=float).T.rename_axis("term")

    def _test(self, name: str, hypothesis: Any, **options: Any) -> Any:
        try:
            return getattr(self._unlabelled, name)(hypothesis, **options)
        except (PatsyError, ValueError) as error:
            raise GlmactError(
                f"The hypothesis cannot be tested: {getattr(error, 'message', error)}. "
                f"The parameters are {listing(self.params.index, 12)}."
            ) from None

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates with their errors, tests and intervals.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row a parameter.
        """
        bounds = self.conf_int(alpha)
        return pd.DataFrame(
            {
                "estimate": self.params,
                "se": self.bse,
                "t" if self.use_t else "z": self.tvalues,
                "pvalue": self.pvalues,
                "lower": bounds[0],
                "upper": bounds[1],
            }
        )

    def coefficient_table(self) -> Table:
        """Return `coefficients` as a table of the summary."""
        formats = {"z": ".2f", "t": ".2f", "pvalue": ".4f"}
        note = f"Intervals are {100 * (1 - self._alpha):g}%."
        return Table("Coefficients", self.coefficients(self._alpha), formats, note)
