"""The results of the chain ladder."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_probability
from glmact.core.errors import GlmactError, UndefinedError, named
from glmact.core.inference import ModelResults
from glmact.core.simulation import signed_gamma
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding, Table, format_number
from glmact.reserving.methods.chain_ladder import describe, mack, mack_tests
from glmact.reserving.methods.chain_ladder.averages import link_averages
from glmact.reserving.methods.chain_ladder.selection import by_steps
from glmact.reserving.patterns import Pattern, fitted_pattern
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import Reforecaster
from glmact.reserving.simulation import Draws, Sampler, can_resample, residual_pool
from glmact.reserving.tails import FittedTail
from glmact.reserving.triangle.steps import key_of, with_ages
from glmact.reserving.workings import Factors, Workings

if TYPE_CHECKING:
    from glmact.reserving.methods.chain_ladder.estimator import ChainLadder

_AVERAGES = {
    "volume": "volume-weighted; variance proportional to the cumulative amount",
    "simple": "simple average; variance proportional to the cumulative amount squared",
    "regression": "regression through the origin; constant variance",
    "geometric": "geometric mean; variance proportional to the cumulative amount squared",
}
_SIGMA_RULES = {
    "mack": "Mack's rule, from the two steps before (or the one, if there is only one)",
    "loglinear": "log-linear regression on the positive sigmas",
}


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
        factors: FloatArray,
        sigma2: FloatArray,
        needed: BoolArray,
        tail: FittedTail | None,
    ) -> None:
        triangle = model.triangle
        links = model.links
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
        self._alphas = model.alpha
        if tail is not None:  # it is one more step
            if isinstance(model.alpha, np.ndarray):
                self._alphas = np.r_[model.alpha, model.alpha[-1]]
            self._factors = np.r_[self._factors, tail.factor]
            self._sigma2 = np.r_[self._sigma2, np.nan_to_num(tail.sigma or 0.0) ** 2]
            self._factor_variance = np.r_[self._factor_variance, np.nan_to_num(tail.se) ** 2]
            no_error = np.r_[no_error, bool(tail.error_gaps)]
            reasons += tail.error_gaps
        self._projected = mack.project(self._latest, triangle.ages, self._factors)
        process, parameter = mack.prediction_variances(
            self._projected, self._factors, self._sigma2, self._factor_variance, self._alphas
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
    def fitted_tail(self) -> FittedTail | None:
        """The tail with its timing, for a method that builds on this one."""
        return self._tail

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
    def selection(self) -> pd.DataFrame:
        """By step: the rules, the average that they give, and the factor in use with its source.

        ``source`` is "average", "selected", "pattern", "blend" (``credibility`` times the
        ``estimate``, and the rest the ``benchmark``), "tail", or "assumed" (1, for want of data).
        """
        return describe.selection(self.model, self.factors, self._tail)

    @property
    def link_status(self) -> pd.DataFrame:
        """Origin by step: "used" for a ratio in its step's average, or why it is not.

        The reasons are "excluded", "calendar", "old" (outside the window), "high", "low", and
        "zero" (it starts from zero, which only the volume-weighted average can count).
        """
        return self.triangle.label(self.model.rules.status())

    @property
    def pattern(self) -> Pattern:
        """The factors and the tail, as shares of the ultimate by age."""
        # Up to the last step without a factor, nothing has developed.
        idle = int(np.flatnonzero(self.factors.isna() & ~self.model.unreached).max(initial=-1)) + 1
        cumulative = np.cumprod(np.r_[1.0, self._factors[idle:]])
        if not np.all(cumulative > 0):
            raise UndefinedError("The factors do not make a pattern, since one is not positive.")
        shares = np.diff(np.r_[np.zeros(idle), cumulative / cumulative[-1]], prepend=0.0)
        return fitted_pattern(self.triangle.timeline, self._spread(shares).cumsum())

    def averages(self, windows: Iterable[int | None] = (None, 5, 3)) -> pd.DataFrame:
        """Set the usual averages of the link ratios beside the factors in use.

        Parameters
        ----------
        windows : list of int or None
            As in `link_averages`.

        Returns
        -------
        DataFrame
            A row for each average, then ``"selected"`` and ``"to ultimate"``.
        """
        table = link_averages(self.triangle, windows)
        table.loc["selected"] = self.factors.to_numpy()
        table.loc["to ultimate"] = self.development["to_ultimate"].to_numpy()
        return table

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """Each cumulative amount as predicted from the one before it."""
        return self.triangle.label(self._residual_grids()[1])

    def _ratios(self) -> FloatArray:
        # Dropping the extremes would hide the very effects that the tests look for.
        return np.where(self.model.rules.eligible, self.triangle.link_ratios.to_numpy(), np.nan)

    def calendar_test(self, alpha: float = 0.05) -> pd.Series:
        """Return Mack's test for calendar effects.

        Parameters
        ----------
        alpha : float
            The range shown holds ``1 - alpha``.

        Returns
        -------
        Series
        """
        check_probability("alpha", alpha)
        diagonals = self.triangle.timeline.diagonals(len(self.factors))
        return mack_tests.calendar_test(self._ratios(), diagonals, alpha)

    def correlation_test(self, alpha: float = 0.5) -> pd.Series:
        """Return Mack's test for correlated successive ratios.

        Parameters
        ----------
        alpha : float
            The range shown holds ``1 - alpha``; Mack (1994) takes 50%.

        Returns
        -------
        Series
        """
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
            self._alphas,
            None if self._tail is None else self._tail.shares,
        )
        return process[:-1], parameter[:-1]

    def _one_year_variances(self, year: BoolArray) -> FloatArray:
        model = self.model
        width = self.triangle.shape[1]
        if model.rules.moves or (model.tail is not None and model.tail.is_curve):
            raise UndefinedError(
                "The formula of Merz and Wüthrich does not cover a moving window of diagonals, "
                "dropped highs and lows, or a tail curve that is refitted. Use method='bootstrap'."
            )
        revealed = year[:, 1:width]
        used = model.links_after(year)
        # Each link's weight in next year's factor, if claims develop as expected.
        expected = np.where(self._future[:, :width], self._projected[:, :width], 0.0)
        expected += np.nan_to_num(self.triangle.cumulative_values)
        leverage = mack.estimate_links(expected, used, model.alpha).leverage
        start = np.where(expected[:, :-1] != 0, expected[:, :-1], np.inf)
        influence = np.nan_to_num(leverage) / start * model.data_weights
        if self._tail is not None:
            influence[:, width - 1 - self._tail.replaced :] = 0.0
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
            self._alphas,
        )

    def _workings(self) -> Workings:
        tail = 1.0 if self._tail is None else self._tail.factor
        return Workings(Factors(self.selection, self.model.used, tail))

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
        residuals = self._residual_grids()[0]
        if method is None:  # selections can leave each step one ratio, and so no residual
            resample &= can_resample(residuals)
        pool = residual_pool(residuals) if resample else np.zeros(0)
        loadings = np.nan_to_num(self.links.loadings) * np.sqrt(self._sigma2[: len(self.factors)])
        future = self.triangle.future(len(self._factors) + 1)
        alphas = np.broadcast_to(self._alphas, len(self._factors))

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
                variance = self._sigma2[step] * np.abs(before) ** (2 - alphas[step])
                current[:, rows] = signed_gamma(rng, before * (factor + error)[:, None], variance)
                cells[:, rows, step + 1] = current[:, rows] - before
                reflected |= ((factor + error) * factor < 0) & rows.any()
            return Draws(self._spread(cells)[:, self._future], reflected)

        source = "hat-adjusted link-ratio residuals resampled" if resample else "normal factors"
        if self._tail is not None:
            source += "; normal tail factor"
        return Sampler(f"{source}; gamma process error on each cumulative amount", draw)

    def _title(self) -> str:
        return "Chain ladder with Mack's errors"

    def _conventions(self) -> dict[str, str]:
        model = self.model
        found = {
            "Factors": by_steps([_AVERAGES[name] for name in model.rules.averages]) or "none",
            **describe.conventions(model),
            "Last sigma": _SIGMA_RULES[model.last_sigma],
            "Tail": f"none: development ends at period {self.triangle.shape[1]}",
        }
        if self._tail is not None:
            found |= self._tail.conventions()
        if (chosen := ~np.isnan(model.selected_sigma)).any():
            found["Selected sigma"] = named("step", self.factors.index[chosen])
        if model.rules.drops:
            counts = "counts" if model.sigma_from == "all" else "leaves out"
            found["Sigma"] = f"{counts} the dropped high and low ratios"
        return found

    def _dropping_notes(self) -> list[str]:
        """Say how far dropping the extreme ratios has shrunk the error."""
        model = self.model
        error = self.projection.columns["se"][-1]
        if model.sigma_from == "all" or np.array_equal(model.used, model.rules.eligible):
            return []
        steps = len(self.factors)
        sigma2 = self._sigma2.copy()
        sigma2[:steps] = np.nan_to_num(model.variances(with_dropped=True)) * ~model.unreached
        factor_variance = self._factor_variance.copy()
        factor_variance[:steps] = sigma2[:steps] * self.links.variance_ratio
        process, parameter = mack.prediction_variances(
            self._projected, self._factors, sigma2, factor_variance, self._alphas
        )
        whole = np.sqrt(process[-1] + parameter[-1])
        if not whole > error:
            return []
        return [
            "Sigma leaves out the dropped high and low ratios, though the future will have its "
            f"own, so the errors are too small: {format_number(error)} in total, against about "
            f"{format_number(whole)} with them. Before using a range or a risk adjustment, leave "
            "out sigma_from (--sigma-from)."
        ]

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
        texts = self._dropping_notes() + describe.link_notes(self.triangle, self.model.used)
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
        texts += self._tail.notes if self._tail else []
        return [*map(Finding, texts), *describe.pattern_findings(self.model, self.model.tail)]

    def _method_tables(self) -> list[Table]:
        formats = {"factor": ",.4f", "se": ",.4f", "to_ultimate": ",.4f"}
        note = "Each step leads from that development period to the next."
        tables = [
            Table("Development factors", self.triangle.as_given(self.development), formats, note)
        ]
        tables += describe.selection_tables(self.triangle, self.selection)
        if self._tail is not None:
            tables.append(self._tail.table())
        if tests := self._mack_tests():
            note = "The ranges are Mack's: 95% for the calendar test and 50% for the correlation."
            tables.append(
                Table("Mack's tests", pd.DataFrame(tests).T.rename_axis("test"), ".4f", note)
            )
        return tables
