"""The results of the Poisson cluster model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import UndefinedError
from glmact.core.simulation import signed_gamma
from glmact.core.types import FloatArray, IntArray
from glmact.report import Finding, Table
from glmact.reserving.methods.cluster import kernels as cluster_kernels
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.methods.cluster.estimator import PoissonCluster


class ClusterResults(ReserveResult):
    """A fitted `PoissonCluster`. ``process_se`` is conditional on the payments so far.

    With a ``payment_mean`` the tables are of amounts, the past being valued at that mean too.

    Attributes
    ----------
    params : Series
        Payments per claim, and their share in each development period.
    claims : DataFrame
        By origin: the claims expected, the payments so far, and the claims that those imply,
        with their standard error.
    counts : DataFrame
        The predicted numbers of payments.
    """

    def __init__(
        self, model: "PoissonCluster", laws: list[Any], rates: FloatArray, ratio: float, note: str
    ) -> None:
        self.model = model
        self._laws = laws
        self._rates = rates
        self._note = note
        counted = model.triangle
        future = model.triangle.future(len(rates))
        self._seen = np.arange(len(rates)) < counted.ages[:, None]
        paid = np.nan_to_num(counted.latest_values)
        self._posteriors = [
            cluster_kernels.posterior(*given)
            for given in zip(laws, paid, self._seen @ rates, strict=True)
        ]
        self._mean = np.array([weights @ claims for claims, weights in self._posteriors])
        self._variance = np.array([w @ (c - w @ c) ** 2 for c, w in self._posteriors])
        self._prior = np.array(
            [law.var() if mean else 0.0 for law, mean in zip(laws, model.means, strict=True)]
        )
        columns = {
            "expected": model.means,
            "payments": paid,
            "claims": self._mean,
            "se": np.sqrt(self._variance),
        }
        self.claims = pd.DataFrame(columns, counted.origins)
        self.counts = counted.label(np.where(future, np.outer(self._mean, rates), np.nan))
        shares = {f"delay {dev}": share for dev, share in enumerate(rates / rates.sum(), 1)}
        self.params = pd.Series(
            {"payments_per_claim": rates.sum(), **shares, "variance_ratio": ratio}
        )
        if not isinstance(model.claims, str):
            self.params = self.params.drop("variance_ratio")
        self._root = self._rate_root()
        self._future = future
        process, gradient = self._sum_cells(
            np.nonzero(future)[0], len(future), self._mean, self._variance
        )
        parameter = np.square(np.vstack([gradient, gradient.sum(axis=0)])).sum(axis=1)
        valued = Triangle(
            counted.incremental_values * model.payment_mean, counted.timeline, cumulative=False
        )
        increments = model.payment_mean * np.outer(self._mean, rates)
        self._set_forecast(
            valued.with_exposure(counted.exposure),
            increments,
            np.r_[process, process.sum()],
            parameter,
        )

    def _rate_root(self) -> FloatArray:
        """Return a root of the estimated rates' covariance; zero if they are given."""
        if self.model.rates is not None:
            return np.zeros((len(self._rates), 1))
        volume = self.model.means @ self._seen
        volume = np.where(volume > 0, volume, np.inf)  # periods that no business has reached
        shared = (self._seen * np.sqrt(self._prior)[:, None] * self._rates / volume).T
        return np.hstack([np.diag(np.sqrt(self._rates / volume)), shared])

    def _sum_cells(
        self, group: IntArray, count: int, mean: FloatArray, variance: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return groups' process variance, and the root of their parameter covariance."""
        model = self.model
        row, col = np.nonzero(self._future)
        due = np.zeros((count, len(mean)))
        np.add.at(due, (group, row), self._rates[col])
        process = due @ mean * (model.payment_variance + model.payment_mean**2)
        process += due**2 @ (mean * model.payment_covariance + variance * model.payment_mean**2)
        # Faster past rates would imply fewer claims: dR / d(rate so far) is minus the variance.
        slopes = -(due * variance) @ self._seen
        np.add.at(slopes, (group, col), mean[row])
        return process, model.payment_mean * slopes @ self._root

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        process, gradient = self._sum_cells(place, len(periods), self._mean, self._variance)
        return process, np.square(gradient).sum(axis=1)

    def errors(self, *, conditional: bool = True) -> pd.DataFrame:
        """Return the prediction error of each future cell, and of each origin's ``total``.

        The total allows for the covariance between periods. Unconditional errors average over the
        payments that might have been seen. Both take the parameters as known.

        Parameters
        ----------
        conditional : bool
            Whether the errors are given the payments that were seen.

        Returns
        -------
        DataFrame
        """
        mean = self._mean
        variance = self._variance
        if not conditional:
            mean = self.model.means
            pairs = zip(self._laws, self._seen @ self._rates, self._future.sum(axis=1), strict=True)
            variance = np.array(
                [
                    cluster_kernels.mean_variance(law, rate) if due else 0.0
                    for law, rate, due in pairs
                ]
            )
        row = np.nonzero(self._future)[0]
        grid = np.full(self._future.shape, np.nan)
        grid[self._future] = self._sum_cells(np.arange(len(row)), len(row), mean, variance)[0]
        total = self._sum_cells(row, len(grid), mean, variance)[0]
        return self.triangle.label(np.sqrt(grid)).assign(total=np.sqrt(total))

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        """Each count against its prediction from the origin's total, given which it is binomial."""
        counts = self.model.triangle.incremental_values
        rates = (self._seen * self._rates)[:, : counts.shape[1]]
        share = rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)
        fitted = self.claims[["payments"]].to_numpy() * share
        variance = fitted * (1 - share)
        residuals = (counts - fitted) / np.sqrt(np.where(variance > 1e-9, variance, np.nan))
        return residuals, np.where(np.isnan(counts), np.nan, fitted * self.model.payment_mean)

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "parametric"))
        model = self.model
        row, col = np.nonzero(self._future)
        # A cell's relative error: that of its rate, less the claims that faster past rates deny.
        dispersion = self._variance / np.where(self._mean > 0, self._mean, 1.0)
        through_claims = dispersion[:, None] * (self._seen @ self._root)
        through_rate = self._root[col] / np.where(self._rates > 0, self._rates, 1.0)[col, None]
        loadings = through_rate - through_claims[row]
        spread = np.square(loadings).sum(axis=1)
        loadings *= np.sqrt(np.log1p(spread) / np.where(spread > 0, spread, 1.0))[:, None]

        def draw(rng: np.random.Generator, size: int) -> Draws:
            claims = np.column_stack(
                [rng.choice(values, size, p=p) for values, p in self._posteriors]
            )
            error = np.exp(
                rng.standard_normal((size, loadings.shape[1])) @ loadings.T - np.log1p(spread) / 2
            )
            counts = rng.poisson(claims[:, row] * self._rates[col] * error).astype(float)
            # Two of an origin's payments belong to one claim with chance 1 / claims. A level that
            # they all share, of that much covariance, gives every sum of cells its exact variance.
            shared = model.payment_covariance / np.maximum(claims, 1)
            level = signed_gamma(rng, np.ones(claims.shape), shared / model.payment_mean**2)
            paid = counts * level[:, row]
            own = model.payment_variance - shared[:, row]
            return Draws(signed_gamma(rng, paid * model.payment_mean, paid * own))

        return Sampler("claim numbers from their posterior; Poisson payments; gamma amounts", draw)

    def _refit(self, triangle: Triangle) -> ReserveResult:
        counts = triangle.incremental_values / self.model.payment_mean
        if self.model.payment_variance and triangle.latest_diagonal > self.triangle.latest_diagonal:
            raise UndefinedError(
                "Simulated amounts do not give counts to refit. Use the model of counts."
            )
        counted = Triangle(np.round(counts), triangle.timeline, cumulative=False)
        return self.model.with_triangle(counted.with_exposure(triangle.exposure)).fit()  # type: ignore[no-any-return]

    def _title(self) -> str:
        return "Poisson cluster model"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        law = "poisson" if self._note else model.claims
        moments = (
            f"mean {model.payment_mean:g}, variance {model.payment_variance:g}, covariance "
            f"{model.payment_covariance:g}"
        )
        numbers = f"{law}, with the exposure as mean" if isinstance(law, str) else "as given"
        rates = "given"
        if model.rates is None:
            rates = "payments over expected claims; errors by the delta method"
        return {
            "Claim numbers": numbers,
            "Payment rates": rates,
            "Payments": f"{moments}; past payments are valued at the mean",
            "Tail": f"none: development ends at period {len(self._rates)}",
        }

    def _method_findings(self) -> list[Finding]:
        texts = [self._note] if self._note else []
        residuals = self._residual_grids()[0]
        residuals = residuals[np.isfinite(residuals)]
        if len(residuals) >= 10 and (dispersion := float(np.mean(residuals**2))) > 1.5:
            texts.append(
                f"The counts vary {dispersion:.1f} times as much as the model allows, so its "
                "errors are too small."
            )
        return [Finding(text) for text in texts]

    def _method_tables(self) -> list[Table]:
        return [
            Table("Claims by origin", self.claims),
            Table("Parameters", self.params.to_frame("estimate"), ".4f"),
        ]
