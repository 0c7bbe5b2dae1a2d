"""The results of the chain ladder."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_probability
from glmact.core.errors import GlmactError, UndefinedError, named
from glmact.core.inference import ModelResults
from glmact.core.simulation import signed_gamma
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding, Table
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder import mack, mack_tests
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Draws, Sampler, residual_pool
from glmact.reserving.tails import FittedTail
from glmact.reserving.triangle.steps import key_of, with_ages

if TYPE_CHECKING:
    from glmact.reserving.methods.chain_ladder.estimator import ChainLadder

_AVERAGES = {
    "volume": "volume-weighted; variance proportional to the cumulative amount",
    "simple": "simple average; variance proportional to the cumulative amount squared",
    "regression": "regression through the origin; constant variance",
}
_SIGMA_RULES = {
    "mack": "Mack's rule, from the two steps before (or the one, if there is only one)",
    "loglinear": "log-linear regression on the positive sigmas",
}


def ladder_conventions(model: "ChainLadder") -> dict[str, str]:
    """Name the ratios that a chain ladder's factors rest on, and the factors selected."""
    found = {"Diagonals": "all" if model.latest is None else f"the latest {model.latest}"}
    if model.latest is not None and (finer := model.triangle.timeline.steps) > 1:
        found["Diagonals"] += f"; every {finer} give each step one ratio"
    if model.excluded.any():
        found["Excluded ratios"] = "from " + cells(model.triangle, model.excluded, most=1000)
    if (chosen := np.flatnonzero(~np.isnan(model.selected_factors)) + 1).size:
        found["Selected factors"] = (
            f"{named('step', chosen)}; each keeps the standard error of its estimate, or has none "
            "if there is no estimate"
        )
    return found


class ChainLadderResults(ReserveResult, ModelResults):
    """A fitted `ChainLadder`.

    Attributes
    ----------
    params : Series
        The development factors by step, without any that is neither estimable nor needed.
    factors, sigma : Series
        By step, with NaN for such a step.
    """

    _fits_cumulative = True

    def __init__(
        self,
        model: "ChainLadder",
        links: mack.Links,
        factors: FloatArray,
        sigma2: FloatArray,
        needed: BoolArray,
        tail: FittedTail | None,
    ) -> None:
        triangle = model.triangle
        steps = pd.RangeIndex(1, len(factors) + 1, name="dev")
        self.factors = with_ages(pd.Series(factors, steps, name="factor"), triangle.timeline)
        self.sigma = with_ages(pd.Series(np.sqrt(sigma2), steps, name="sigma"), triangle.timeline)
        self.links = links
        # A factor that is still NaN belongs to a step that only amounts of zero pass through.
        self._factors = np.nan_to_num(factors, nan=1.0)
        self._sigma2 = np.nan_to_num(sigma2)
        self._factor_variance = self._sigma2 * links.variance_ratio
        self._latest = np.nan_to_num(triangle.latest_values)
        known = ~np.isnan(factors + sigma2) | needed
        variances = sigma2 * links.variance_ratio
        ModelResults.__init__(self, model, self.factors[known], np.diag(variances[known]))
        no_error = needed & np.isnan(sigma2)
        reasons = [self._lacking_sigma(int(np.argmax(no_error)))] if no_error.any() else []
        self._tail = tail
        if tail is not None:  # it is one more step
            self._factors = np.r_[self._factors, tail.factor]
            self._sigma2 = np.r_[self._sigma2, np.nan_to_num(tail.sigma or 0.0) ** 2]
            self._factor_variance = np.r_[self._factor_variance, np.nan_to_num(tail.se) ** 2]
            no_error = np.r_[no_error, bool(tail.error_gaps)]
            reasons += tail.error_gaps
        self._projected = mack.project(self._latest, triangle.ages, self._factors)
        process, parameter = mack.prediction_variances(
            self._projected, self._factors, self._sigma2, self._factor_variance, model.alpha
        )
        unknown = (self._projected[:, :-1][:, no_error] != 0).any(axis=1)
        unknown = np.r_[unknown, unknown.any()]
        process[unknown] = parameter[unknown] = np.nan
        increments = self._spread(np.diff(self._projected, prepend=0.0))
        self._set_forecast(triangle, increments, process, parameter, reasons)

    def _lacking_sigma(self, at: int) -> str:
        key = key_of(self.model.triangle.timeline, at + 1)
        return (
            f"Mack's sigma cannot be estimated from dev {at + 1} to {at + 2}: it has "
            f"{self.links.counts[at]} link ratio(s), and too few other steps have two for the "
            f"{self.model.last_sigma!r} rule. Use more data, or give sigma={{{key}: ...}}."
        )

    def _spread(self, increments: FloatArray) -> FloatArray:
        """Turn a column for each step into a column for each period."""
        return increments if self._tail is None else self._tail.spread(increments)

    @property
    def tail(self) -> pd.Series:
        """The tail's factor, standard error and sigma, and its curve's coefficients."""
        if self._tail is None:
            raise UndefinedError("The chain ladder was fitted without a tail. Give it tail=.")
        return self._tail.series()

    @property
    def development(self) -> pd.DataFrame:
        """By step: factor, its standard error, sigma, ratios used, and the factor to ultimate."""
        columns = {"factor": self.factors, "se": self.bse, "sigma": self.sigma}
        to_ultimate = np.cumprod(self.factors.to_numpy()[::-1])[::-1]
        to_ultimate *= 1.0 if self._tail is None else self._tail.factor
        table = pd.DataFrame(columns, self.factors.index)
        table = table.assign(ratios=self.links.counts, to_ultimate=to_ultimate)
        return with_ages(table, self.triangle.timeline)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each cumulative amount as predicted from the one before it."""
        return self.triangle.label(self._residual_grids()[1])

    def _ratios(self) -> FloatArray:
        return np.where(self.model.used, self.triangle.link_ratios.to_numpy(), np.nan)

    def calendar_test(self, alpha: float = 0.05) -> pd.Series:
        """Return Mack's test for calendar effects, with the range that holds ``1 - alpha``."""
        check_probability("alpha", alpha)
        diagonals = self.triangle.timeline.diagonals(len(self.factors))
        return mack_tests.calendar_test(self._ratios(), diagonals, alpha)

    def correlation_test(self, alpha: float = 0.5) -> pd.Series:
        """Return Mack's test for correlated successive ratios; he takes a 50% range."""
        check_probability("alpha", alpha)
        return mack_tests.correlation_test(self._ratios(), alpha)

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        periods, place = self._calendar_periods
        period = np.full(self._future.shape, len(periods))  # past cells go to a spare period
        period[self._future] = place
        process, parameter = mack.calendar_variances(
            self._projected,
            period,
            self._factors,
            self._sigma2,
            self._factor_variance,
            self.model.alpha,
            None if self._tail is None else self._tail.shares,
        )
        return process[:-1], parameter[:-1]

    def _one_year_variances(self, year: BoolArray) -> FloatArray:
        model = self.model
        width = self.triangle.shape[1]
        if model.latest is not None or (model.tail is not None and model.tail.is_curve):
            raise UndefinedError(
                "The formula of Merz and Wüthrich does not cover a moving window of diagonals or "
                "a tail curve that is refitted. Use method='bootstrap'."
            )
        revealed = year[:, 1:width]
        used = model.links_after(year)
        # Each link's weight in next year's factor, if claims develop as expected.
        expected = np.where(self._future[:, :width], self._projected[:, :width], 0.0)
        expected += np.nan_to_num(self.triangle.cumulative_values)
        leverage = mack.estimate_links(expected, used, model.alpha).leverage
        start = np.where(expected[:, :-1] != 0, expected[:, :-1], np.inf)
        influence = np.nan_to_num(leverage) / start * np.isnan(model.selected_factors)
        parts = [revealed.astype(float), influence]
        if self._tail is not None:
            due = year[:, width:] @ self._tail.shares
            parts = [np.c_[revealed, due], np.c_[influence, np.zeros(len(due))]]
        return mack.one_year_variances(
            self._projected,
            parts[0],
            parts[1],
            self._factors,
            self._sigma2,
            self._factor_variance,
            model.alpha,
        )

    def _reforecaster(self, year: BoolArray) -> Reforecaster:
        return Reforecaster(lambda paid: self._spread(self.model.reforecast(year, paid)))

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        links = self.links
        variance = links.sigma2 * (1 - links.leverage)
        residuals = links.residuals / np.sqrt(
            np.where(variance > 1e-9 * links.sigma2, variance, np.nan)
        )
        fitted = self.triangle.cumulative_values[:, :-1] * self.factors.to_numpy()
        fitted[self.triangle.future()[:, 1:]] = np.nan
        first = np.full((len(fitted), 1), np.nan)
        return np.hstack([first, residuals]), np.hstack([first, fitted])

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        resample = method != "parametric" and bool(self._factor_variance[: len(self.factors)].any())
        pool = residual_pool(self._residual_grids()[0]) if resample else np.zeros(0)
        loadings = np.nan_to_num(self.links.loadings) * np.sqrt(self._sigma2[: len(self.factors)])
        future = self.triangle.future(len(self._factors) + 1)

        def draw(rng: np.random.Generator, size: int) -> Draws:
            cells = np.zeros((size, *future.shape))
            current = np.tile(self._latest, (size, 1))
            reflected = np.zeros(size, dtype=bool)
            for step, factor in enumerate(self._factors):
                rows = future[:, step + 1]
                if resample and step < len(self.factors):
                    # The factor is linear in the pseudo-data, so no refit is needed.
                    shares = loadings[loadings[:, step] != 0, step]
                    error = rng.choice(pool, (size, len(shares))) @ shares
                else:
                    error = rng.normal(0, np.sqrt(self._factor_variance[step]), size)
                before = current[:, rows]
                variance = self._sigma2[step] * np.abs(before) ** (2 - self.model.alpha)
                current[:, rows] = signed_gamma(rng, before * (factor + error)[:, None], variance)
                cells[:, rows, step + 1] = current[:, rows] - before
                reflected |= ((factor + error) * factor < 0) & rows.any()
            return Draws(self._spread(cells)[:, self._future], reflected)

        source = "hat-adjusted link-ratio residuals resampled" if resample else "normal factors"
        source += "; normal tail factor" * (self._tail is not None)
        return Sampler(f"{source}; gamma process error on each cumulative amount", draw)

    def _title(self) -> str:
        return "Chain ladder with Mack's errors"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        found = {
            "Factors": _AVERAGES[model.average],
            **ladder_conventions(model),
            "Last sigma": _SIGMA_RULES[model.last_sigma],
            "Tail": f"none: development ends at period {self.triangle.shape[1]}",
        }
        if self._tail is not None:
            found |= self._tail.conventions()
        if (chosen := ~np.isnan(model.selected_sigma)).any():
            found["Selected sigma"] = named("step", self.factors.index[chosen])
        return found

    def _mack_tests(self) -> dict[str, pd.Series]:
        found = {}
        for name, test in (
            ("calendar", self.calendar_test),
            ("correlation", self.correlation_test),
        ):
            with suppress(GlmactError):  # too small a triangle
                found[name] = test()
        return found

    def _method_findings(self) -> list[Finding]:
        triangle = self.triangle
        used = self.model.used
        texts = []
        before = triangle.cumulative_values[:, :-1]
        after = triangle.cumulative_values[:, 1:]
        if (jumps := used & (before == 0) & (after != 0)).any():
            texts.append(
                f"Claims develop from zero after {cells(triangle, jumps)}, which Mack's model "
                "does not allow. Sigma leaves those steps out, so the errors may be too small."
            )
        if (negative := triangle.cumulative_values < 0).any():
            texts.append(
                f"Cumulative amounts are negative at {cells(triangle, negative)}. "
                "Their variance is taken from their absolute value."
            )
        if len(blank := self.factors.index.difference(self.params.index)):
            texts.append(
                f"The data give no factor or sigma for {named('step', blank)}, which no origin "
                "with claims has still to take."
            )
        meanings = {
            "calendar": "Mack's calendar test fails (p = {:.2g}): large or small link ratios "
            "gather on some diagonals, so the origins are not independent.",
            "correlation": "Mack's correlation test fails (p = {:.2g}): an origin's link ratio "
            "tells something about its next one, which the chain ladder ignores.",
        }
        tests = self._mack_tests().items()
        texts += [
            meanings[name].format(test["pvalue"]) for name, test in tests if test["pvalue"] < 0.05
        ]
        return [Finding(text) for text in texts + (self._tail.notes if self._tail else [])]

    def _method_tables(self) -> list[Table]:
        formats = {"factor": ",.4f", "se": ",.4f", "to_ultimate": ",.4f"}
        note = "Each step leads from that development period to the next."
        tables = [Table("Development factors", self.development, formats, note)]
        if self._tail is not None:
            tables.append(self._tail.table())
        if tests := self._mack_tests():
            note = "The ranges are Mack's: 95% for the calendar test and 50% for the correlation."
            tables.append(
                Table("Mack's tests", pd.DataFrame(tests).T.rename_axis("test"), ".4f", note)
            )
        return tables
