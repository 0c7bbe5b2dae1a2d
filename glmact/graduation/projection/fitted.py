"""A projection's fitted values, residuals and likelihood, under statsmodels' names."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import either
from glmact.core.data import as_frame, column, numbers, refuse_rows
from glmact.core.errors import UndefinedError
from glmact.core.inference import ModelResults
from glmact.core.types import Column, Data, FloatArray
from glmact.graduation.ages import read_labels
from glmact.graduation.projection.dynamics import Dynamics
from glmact.graduation.projection.forecast import MOST_YEARS


class FittedSurface(ModelResults):
    """The part of `MortalityProjectionResults` that describes the fit to the data's rows."""

    dynamics: Dynamics
    edf: float
    #: The data's names for the two.
    _age: str
    _year: str

    @cached_property
    def _rows(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each row's deaths, expected deaths and weight, which is 0 in a year left out."""
        data = self.model.experience
        is_fitted = ~data.table[self._year].isin(self.dynamics.surface.excluded).to_numpy()
        return data.deaths, self.predict().to_numpy() * data.exposure, data.weights * is_fitted

    def _by_row(self, values: FloatArray, name: str) -> pd.Series:
        return self.model.experience.frame.spread(values, 0.0, name)

    @property
    def fittedvalues(self) -> pd.Series:
        """Expected deaths, by row of the data."""
        return self._by_row(self._rows[1], "fitted")

    @property
    def resid_response(self) -> pd.Series:
        """Actual less expected deaths."""
        return self._by_row(self._rows[0] - self._rows[1], "resid_response")

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals, not divided by the scale."""
        deaths, expected, weights = self._rows
        return self._by_row((deaths - expected) * np.sqrt(weights / expected), "resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals, not divided by the scale."""
        deaths, expected, weights = self._rows
        sizes = np.sqrt(2 * weights * np.maximum(special.kl_div(deaths, expected), 0))
        return self._by_row(np.sign(deaths - expected) * sizes, "resid_deviance")

    @property
    def deviance(self) -> float:
        """The Poisson deviance of the cells, not divided by the scale."""
        return float(self.dynamics.surface.unit_deviances(self.dynamics.fitted).sum())

    @property
    def pearson_chi2(self) -> float:
        """The sum of the cells' squared Pearson residuals."""
        return float(np.square(self.dynamics.surface.pearson_residuals(self.dynamics.fitted)).sum())

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood of the cells at the fitted rates, whatever the scale."""
        surface = self.dynamics.surface
        if not np.allclose(surface.weights[surface.used], 1, rtol=1e-12):
            raise UndefinedError(
                "With weights, duplicates or amounts there is only a quasi-likelihood, and so no "
                "llf, aic or bic. Compare deviances."
            )
        deaths = surface.deaths[surface.used]
        saturated = special.xlogy(deaths, deaths) - deaths - special.gammaln(deaths + 1)
        return float(saturated.sum() - self.deviance / 2)

    @property
    def _parameter_count(self) -> float:
        return self.edf

    def predict(
        self, data: Data | None = None, *, exposure: Column | None = None, exog: Data | None = None
    ) -> pd.Series:
        """Return fitted rates, and for later years those of the default `forecast`.

        Parameters
        ----------
        data : DataFrame, optional
            Ages among the fit's, and years; by default the rows that were fitted.
        exposure : str or array, optional
            Central exposure, by which to multiply the rates.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
            mu, or with ``exposure`` expected deaths.
        """
        data = either("data", data, "exog", exog)
        if data is None:
            own = self.model.experience
            table = own.labelled(own.table)
            if exposure is not None:
                exposure = own.frame.argument(exposure, "exposure").to_numpy()
        else:
            table = as_frame(data)
        rate = pd.Series(np.exp(self._log_rates(table)), table.index, name="mu")
        if exposure is None:
            return rate
        years = numbers(table, exposure, "exposure")
        refuse_rows(table.index, ~(years >= 0), "Exposure is missing or negative", "Correct it.")
        return (rate * years).rename("expected")

    def _log_rates(self, table: pd.DataFrame) -> FloatArray:
        surface = self.dynamics.surface
        row = pd.Index(surface.ages).get_indexer(read_labels(column(table, self._age, "age"))[0])
        advice = "A forecast's life_table() gives other ages."
        refuse_rows(table.index, row < 0, f"{self._age} is not one of the fit's ages", advice)
        years = np.arange(surface.years[0], surface.years[-1] + MOST_YEARS + 1)
        at = pd.Index(years).get_indexer(numbers(table, self._year, "year"))
        problem = f"{self._year} is not a year from {years[0]} to {years[-1]}"
        refuse_rows(table.index, at < 0, problem, "Correct it.")
        log_mu = self.dynamics.fitted
        if (horizon := int(at.max(initial=0)) + 1 - len(surface.years)) > 0:
            log_mu = np.hstack([log_mu, self.dynamics.project(horizon, False).centre[:, 1:]])
        return np.asarray(log_mu[row, at])
