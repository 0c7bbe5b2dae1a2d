"""How well a law fits claims that are truncated and censored: tests, tables and plots."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart
from glmact.report.charts import points
from glmact.severity.losses import amount
from glmact.severity.pareto_tail.plots import log_axis
from glmact.severity.whole.claims import Claims
from glmact.severity.whole.curves import Curve, Spliced
from glmact.severity.whole.distribution import ClaimDistribution

_SHARES_ABOVE = (0.5, 0.1, 0.01, 0.001)
#: A product-limit estimate starts where this many claims are at risk; before that it is noise.
_LEAST_AT_RISK = 10


def _weight_up_to(values: FloatArray, weights: FloatArray, at: FloatArray, side: Any) -> FloatArray:
    order = np.argsort(values)
    running = np.append(0.0, np.cumsum(weights[order]))
    return running[np.searchsorted(values[order], at, side=side)]


def product_limit(
    loss: FloatArray, entry: FloatArray, exact: BoolArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each distinct uncensored loss, the claims at risk of it, and those that have it.

    A claim is at risk from its ``entry``, such as its deductible, to its loss.
    """
    sizes, which = np.unique(loss[exact], return_inverse=True)
    entered = _weight_up_to(entry, weights, sizes, "right")
    at_risk = entered - _weight_up_to(loss, weights, sizes, "left")
    return sizes, at_risk, np.bincount(which, weights[exact]).astype(float)


def _plotted_survival(at_risk: FloatArray, events: FloatArray) -> FloatArray:
    """Return Kaplan and Meier's estimate with one more claim at risk, so that it stays above 0."""
    return np.asarray(np.cumprod(1 - events / (at_risk + 1)))


class FitChecks:
    """The fitted claims beside their law."""

    def __init__(self, claims: Claims, curve: Curve) -> None:
        self.claims = claims
        self.curve = curve

    def _hazard(self, loss: Any) -> FloatArray:
        """Return each claim's cumulative hazard from its deductible to an amount."""
        with np.errstate(all="ignore"):
            return np.maximum(self._log_reach - self.curve.log_sf(loss), 0.0)

    @cached_property
    def _log_reach(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.curve.log_sf(self.claims.deductible)

    @cached_property
    def residuals(self) -> FloatArray:
        """Cox and Snell's residuals: unit exponential, and censored where the loss is."""
        return self._hazard(self.claims.loss)

    @cached_property
    def unseen_share(self) -> float:
        """The share of ground-up losses that the fit puts below their deductibles."""
        log_losses = special.logsumexp(-self._log_reach, b=self.claims.weights)
        return max(float(-np.expm1(np.log(self.claims.count) - log_losses)), 0.0)

    @cached_property
    def distance(self) -> float:
        """Kolmogorov's distance between the residuals' cdf and what their censoring implies."""
        claims = self.claims
        exact = ~claims.censored
        levels = -np.expm1(-self.residuals[exact])
        ceilings = -np.expm1(-self._hazard(claims.limit))
        at = np.unique(levels)
        capped = _weight_up_to(ceilings, claims.weights, at, "right")
        expected = _weight_up_to(ceilings, claims.weights * ceilings, at, "right")
        expected += at * (claims.count - capped)
        gaps = [
            _weight_up_to(levels, claims.weights[exact], at, side) - expected
            for side in ("left", "right")
        ]
        return float(np.abs(gaps).max() / claims.count)

    @cached_property
    def exceedances(self) -> pd.DataFrame:
        """The claims above some amounts, observed and fitted, with a two-sided p-value."""
        claims = self.claims
        sizes = np.unique(claims.loss)
        above = claims.count - _weight_up_to(claims.loss, claims.weights, sizes, "right")
        wanted = [share * claims.count for share in _SHARES_ABOVE if share * claims.count >= 2]
        chosen = np.unique([sizes[np.argmax(above <= count)] for count in [*wanted, 0]])
        rows = []
        for size in chosen:
            chances = np.exp(-self._hazard(size)) * (claims.limit > size)
            rows.append((claims.weights @ (claims.loss > size), claims.weights @ chances))
        seen, due = np.array(rows).T
        # The largest loss was chosen for being reached, so it counts against a tail too light.
        reached = np.where(seen > 0, seen, float(not claims.censored[claims.loss.argmax()]))
        sides = np.minimum(stats.poisson.cdf(seen, due), stats.poisson.sf(reached - 1, due))
        table = {"observed": seen, "fitted": due, "pvalue": np.minimum(2 * sides, 1)}
        return pd.DataFrame(table, pd.Index(chosen, name="above"))

    @property
    def beyond(self) -> float:
        """The number of claims that the law expects to be as large as the largest."""
        largest = self.claims.loss.max()
        can_reach = self.claims.limit >= largest
        return float(self.claims.weights @ (np.exp(-self._hazard(largest)) * can_reach))

    def _tail_scale_pvalue(self) -> float:
        """Test whether the excesses over a splice's threshold grow with the body's scale."""
        claims = self.claims
        curve = self.curve
        if not isinstance(curve, Spliced):
            return 1.0
        above = claims.loss > curve.threshold
        weights = claims.weights[above]
        gaps = curve.log_scale[above] - np.average(curve.log_scale[above], weights=weights)
        hazards = self.residuals - self._hazard(curve.threshold)
        misses = (hazards - ~claims.censored)[above]
        variance = weights @ (gaps**2 * hazards[above])
        if np.ptp(gaps) < 1e-9 or np.ptp(curve.tail.log_scale) > 0:
            return 1.0
        return float(special.chdtrc(1, (weights @ (gaps * misses)) ** 2 / variance))

    def misfits(self) -> list[str]:
        """Say where the law and the claims disagree."""
        found = []
        # Fitting the parameters shrinks the distance, so this rejects less often than 5%.
        if special.kolmogorov(self.distance * np.sqrt(self.claims.count)) < 0.05:
            found.append(
                f"The claims fit poorly: their cdf is out by up to {self.distance:.1%}, which "
                "Kolmogorov's test rejects at 5%. Compare other laws."
            )
        tail = self.exceedances[self.exceedances["observed"] <= 0.11 * self.claims.count]
        if len(tail) and tail["pvalue"].min() < 0.01:
            size = tail["pvalue"].idxmin()
            seen, due = tail.loc[size, ["observed", "fitted"]]
            is_light = due < max(seen, 1)
            where = f"above {amount(size)}, where there are {seen:,.0f}"
            if is_light and not seen:
                where = f"as large as the largest, {amount(size)}"
            found.append(
                f"The fitted tail is too {'light' if is_light else 'heavy'}: it expects "
                f"{amount(due)} claims {where}. Before pricing high layers, try another law or a "
                "spliced tail."
            )
        if self._tail_scale_pvalue() < 0.01:
            found.append(
                "The excesses over the threshold vary with the terms, but the fitted tail is "
                "common to all risks. Give tail_terms=True."
            )
        return found

    def qq_chart(self) -> Chart:
        def paint(ax: Any) -> None:
            claims = self.claims
            entry = np.zeros(len(claims.loss))
            values, *counts = product_limit(self.residuals, entry, ~claims.censored, claims.weights)
            ax.axline((0, 0), slope=1, color="C1", linewidth=1)
            points(ax, -np.log(_plotted_survival(*counts)), values)
            ax.set(xlabel="Exponential quantile", ylabel="Residual (hazard from the deductible)")

        return Chart("QQ plot", paint, "Points above the line are larger than the law expects.")

    def survival_chart(self, laws: Callable[[], Mapping[str, ClaimDistribution]]) -> Chart:
        """Plot the share of claims above each amount; the laws have the claims' policy terms."""

        def paint(ax: Any) -> None:
            claims = self.claims
            sizes = np.unique(claims.loss)
            reaching = claims.count - _weight_up_to(claims.loss, claims.weights, sizes, "left")
            points(ax, sizes, reaching / (claims.count + 1), label="Observed")
            grid = np.geomspace(sizes[0], 1.5 * sizes[-1], 300)
            for at, (name, law) in enumerate(laws().items()):
                chance = law.sf(grid)
                shown = chance > 0.05 / claims.count
                ax.plot(grid[shown], chance[shown], color=f"C{at + 1}", linewidth=1.4, label=name)
            log_axis(ax, "x")
            log_axis(ax, "y")
            ax.set(xlabel="Ground-up loss", ylabel="Share of claims as large")
            ax.legend()

        note = "The fitted line has each claim's own deductible and policy limit."
        return Chart("Claims as reported", paint, note)

    def product_limit_chart(self) -> Chart:
        """Plot Kaplan and Meier's estimate for the middle risk, beside its ground-up law."""

        def paint(ax: Any) -> None:
            claims = self.claims
            middle = self.curve.take(np.argsort(self.curve.log_scale)[[len(claims.loss) // 2]])
            with np.errstate(all="ignore"):
                # Each amount moves to the one that is as rare for the middle risk.
                loss = middle.loss_at(self._log_reach - self.residuals)
                entry = np.minimum(middle.loss_at(self._log_reach), loss)
                sizes, at_risk, events = product_limit(
                    loss, entry, ~claims.censored, claims.weights
                )
                kept = slice(int(np.argmax(at_risk >= _LEAST_AT_RISK)), None)
                sizes = sizes[kept]
                fitted = np.exp(middle.log_sf(sizes))
            observed = fitted[0] * _plotted_survival(at_risk[kept], events[kept])
            points(ax, sizes, observed, label="Product limit")
            ax.plot(sizes, fitted, color="C1", linewidth=1.4, label="Fitted")
            log_axis(ax, "x")
            log_axis(ax, "y")
            ax.set(xlabel="Ground-up loss of the middle risk", ylabel="Chance of a larger loss")
            ax.legend()

        note = "Deductibles and limits are taken out. The estimate starts at the fitted chance."
        return Chart("Ground-up survival", paint, note)

    def residual_chart(self) -> Chart:
        """Plot the residuals against the fitted scale, or without terms in the data's order."""

        def paint(ax: Any) -> None:
            varies = np.ptp(self.curve.log_scale) > 1e-9
            x = np.exp(self.curve.log_scale) if varies else np.arange(1, len(self.residuals) + 1)
            capped = self.claims.censored
            ax.axhline(1, color="C1", linewidth=1, label="Expected")
            points(ax, x[~capped], self.residuals[~capped])
            if capped.any():
                points(
                    ax, x[capped], self.residuals[capped], marker="^", color="C3", label="Capped"
                )
            if varies:
                log_axis(ax, "x")
            ax.set(xlabel="Fitted scale" if varies else "Claim, in the order of the data")
            ax.set(ylabel="Residual")
            ax.legend()

        return Chart("Residuals", paint)
