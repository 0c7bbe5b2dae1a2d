"""What the results of severity fits have in common."""

import numpy as np

from glmact.core.results import ModelResults
from glmact.report import Table
from glmact.severity.pareto_tail.pricing import TailPricing


class LikelihoodResults(ModelResults):
    """A distribution fitted to ``nobs`` values; a subclass supplies ``llf``."""

    nobs: int

    @property
    def aic(self) -> float:
        """Akaike's criterion; compare it only between fits to the same losses."""
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(len(self.params) * np.log(self.nobs) - 2 * self.llf)

    def _likelihood_facts(self) -> dict[str, str]:
        return {"Log-likelihood": f"{self.llf:,.2f}", "AIC": f"{self.aic:,.2f}"}

    def _parameter_table(self) -> Table:
        shown = self.coefficients()[["estimate", "se", "lower", "upper"]]
        return Table("Parameters", shown, note="Intervals are 95%, from the standard errors.")


def quantile_table(tail: TailPricing, yearly: bool) -> Table:
    """Tabulate each kind of quantile, and the expected shortfall if it is finite."""
    return Table("Quantiles", tail._quantile_frame(yearly))
