"""What the results of severity fits have in common."""

from glmact.core.inference import ModelResults
from glmact.report import Table
from glmact.severity.pareto_tail.pricing import TailPricing


class LikelihoodResults(ModelResults):
    """A distribution fitted to ``nobs`` values; a subclass supplies ``llf``."""

    nobs: int

    def _likelihood_facts(self) -> dict[str, str]:
        return {"Log-likelihood": f"{self.llf:,.2f}", "AIC": f"{self.aic:,.2f}"}

    def _parameter_table(self) -> Table:
        shown = self.coefficients(self._alpha)[["estimate", "se", "lower", "upper"]]
        note = f"Intervals are {100 * (1 - self._alpha):g}%, from the standard errors."
        return Table("Parameters", shown, note=note)


def quantile_table(tail: TailPricing, yearly: bool) -> Table:
    """Tabulate each kind of quantile, and the expected shortfall if it is finite."""
    return Table("Quantiles", tail.quantile_table(yearly))
