"""What every result can do: summarise, plot and report itself."""

from abc import ABC, abstractmethod
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from statsmodels.base.model import LikelihoodModelResults

from glmact.core.errors import GlmactError, UndefinedError, check_choice, check_probability, listing
from glmact.core.types import FloatArray
from glmact.report import Chart, Document, Finding, Section, Summary, Table, draw, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ABC):
    """The base of all results.

    A subclass describes itself through the underscored methods; the summary, the plots and both
    report formats follow from them.
    """

    params: pd.Series

    @abstractmethod
    def _title(self) -> str:
        """Name the method."""

    def _facts(self) -> dict[str, str]:
        """Return the headline figures, formatted."""
        return {}

    def _conventions(self) -> dict[str, str]:
        """Name each convention in force."""
        return {}

    def _findings(self) -> list[Finding]:
        """Say what a reviewer should know: rows left out, diagnostics that fail."""
        return []

    @abstractmethod
    def _tables(self) -> list[Table]:
        """Return the tables of the summary."""

    @abstractmethod
    def _charts(self) -> dict[str, Chart]:
        """Return the plots, by the name that `plot` takes."""

    def _default_charts(self) -> list[str]:
        """Name the plots that `plot` draws when given no name."""
        return list(self._charts())[:6]

    def _sections(self) -> list[Section]:
        """Return the body of the report."""
        return [Section("Estimates", self._tables()), Section("Plots", [*self._charts().values()])]

    @property
    def conventions(self) -> dict[str, str]:
        """The conventions in force, by name."""
        return self._conventions()

    @property
    def findings(self) -> list[Finding]:
        """Plain-language notes on the data and on diagnostics that fail."""
        return self._findings()

    def _document(self, sections: list[Section]) -> Document:
        return Document(
            self._title(), self._facts(), self._conventions(), self._findings(), sections
        )

    def summary(self) -> Summary:
        """Return the estimates, conventions and findings, for printing or for a notebook."""
        return Summary(self._document([Section("", self._tables())]))

    def plot(self, kind: str | None = None, *, ax: Any = None) -> "Figure":
        """Draw the main plots, or the one named ``kind``, and return the matplotlib figure.

        ``plot_kinds`` lists the names. ``ax`` takes a single plot.
        """
        charts = self._charts()
        if kind is not None:
            check_choice("kind", kind, charts)
        names = self._default_charts() if kind is None else [kind]
        return draw([charts[name] for name in (names if ax is None else names[:1])], ax)

    @property
    def plot_kinds(self) -> list[str]:
        """The names that `plot` takes."""
        return list(self._charts())

    def report(self, path: str | PathLike[str]) -> Path:
        """Write a self-contained ``.html`` report or an ``.xlsx`` workbook; return its path."""
        return write(self._document(self._sections()), path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._title()}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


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
        LikelihoodModelResults.__init__(self, model, params, None, scale, use_t=use_t)
        self.cov_params_default = np.asarray(covariance, dtype=float)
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

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the parameters; arguments are statsmodels'."""
        if args or kwargs:
            return self._unlabelled.cov_params(*args, **kwargs)
        return pd.DataFrame(
            self.cov_params_default, self.params.index, self.params.index, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level ``1 - alpha``, in columns 0 and 1."""
        check_probability("alpha", alpha)
        bounds = np.reshape(self._unlabelled.conf_int(alpha), (-1, 2))
        return pd.DataFrame(bounds, index=self.params.index)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, as statsmodels does."""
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
        """Test linear hypotheses jointly, as statsmodels does."""
        return self._test(
            "wald_test",
            r_matrix,
            cov_p=cov_p,
            invcov=invcov,
            use_f=use_f,
            df_constraints=df_constraints,
            scalar=scalar,
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Predict new rows, where the model has any to predict."""
        raise UndefinedError(f"{self._title()} has no predict(). Its estimates are in summary().")

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the model's formula as a whole, by Wald's chi-square or F."""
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
        """Return the estimates with their errors, tests and intervals."""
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

    def _coefficient_table(self) -> Table:
        formats = {"z": ".2f", "t": ".2f", "pvalue": ".4f"}
        return Table("Coefficients", self.coefficients(), formats, "Intervals are 95%.")
