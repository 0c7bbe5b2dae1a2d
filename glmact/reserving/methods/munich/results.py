"""The results of the Munich chain ladder."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.errors import named, warn
from glmact.core.matrix import indicators
from glmact.core.simulation import seed_sequence
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table, format_number
from glmact.report.charts import label_axis, points
from glmact.reserving import report
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.munich import kernels as kernel
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.rereserving import advance
from glmact.reserving.simulation import Draws, Sampler
from glmact.reserving.triangle import Triangle

if TYPE_CHECKING:
    from glmact.reserving.methods.munich.estimator import MunichChainLadder

SIDES = ("paid", "incurred")
_CHUNK_CELLS = 100_000


class MunichResults(ReserveResult):
    """A fitted `MunichChainLadder`; the tables that every method has describe paid claims.

    Attributes
    ----------
    params, bse : Series
        ``lambda_paid`` and ``lambda_incurred``, and their bootstrap standard errors.
    separate : dict
        The two plain chain ladders, as ``"paid"`` and ``"incurred"``.
    """

    model: "MunichChainLadder"
    _fits_cumulative = True

    def __init__(
        self,
        model: "MunichChainLadder",
        separate: list[ChainLadderResults],
        bootstrap: kernel.Bootstrap,
        draws: int,
        seed: np.random.SeedSequence,
    ) -> None:
        self._draws = draws
        self._seed = seed
        self.model = model
        self.separate = dict(zip(SIDES, separate, strict=True))
        triangle = self.triangle = model.triangle
        self._cumulative = np.stack([side.triangle.cumulative_values for side in separate])
        self._latest = np.nan_to_num([side.triangle.latest_values for side in separate])
        self._bootstrap = bootstrap
        self._parameters = self._bootstrap.parameters
        self.params = pd.Series(self._parameters.lambdas, [f"lambda_{side}" for side in SIDES])
        self._tails = [side.fitted_tail for side in separate]
        self._tail_factors = np.array([tail.factor if tail else 1.0 for tail in self._tails])
        with np.errstate(all="ignore"):  # an overflow is refused below, by name
            self._both = self._project(self._parameters, self._tail_factors)
            paid_tail = self._tails[0]
            width = triangle.shape[1] + (len(paid_tail.shares) if paid_tail else 0)
            self._future = triangle.future(width)
            process, parameter = self._bootstrap_variances()
        gaps = paid_tail.error_gaps if paid_tail else []
        if gaps:
            process[:] = parameter[:] = np.nan
        count = triangle.shape[0] + 1
        self._by_calendar = process[count:], parameter[count:]
        self._set_forecast(
            triangle, self._both[0, :, :width], process[:count], parameter[:count], gaps
        )
        for text in self._instability():
            warn(text)

    def _project(
        self,
        parameters: kernel.Parameters,
        tail_factors: FloatArray,
        rng: np.random.Generator | None = None,
    ) -> FloatArray:
        """Return both sides' future increments, tails included."""
        increments = kernel.project(parameters, self._latest, self.triangle.ages, rng)
        return kernel.with_tails(increments, self._latest, self._tails, tail_factors, rng)

    def _draw_tails(self, rng: np.random.Generator, size: int) -> FloatArray:
        if not any(self._tails):
            return self._tail_factors
        errors = np.nan_to_num([tail.se if tail else 0.0 for tail in self._tails])
        return rng.normal(self._tail_factors, errors, (size, 2))

    def _paid_cells(self, increments: FloatArray) -> FloatArray:
        """Return the future paid cells of a stack of both sides' increments."""
        return increments[:, 0, :, : self._future.shape[1]][:, self._future]

    def _bootstrap_variances(self) -> tuple[FloatArray, FloatArray]:
        """Return the variances by origin, in total and by calendar period."""
        periods, place = self._calendar_periods
        future = self._future
        draws = self._draws
        rows = np.nonzero(future)[0]
        to_origin = indicators(rows, len(future))
        to_period = indicators(place, len(periods))

        def sums(increments: FloatArray) -> FloatArray:
            paid = self._paid_cells(increments)
            return np.column_stack([paid @ to_origin, paid.sum(axis=1), paid @ to_period])

        rng = np.random.default_rng(seed_sequence(self._seed))
        size = max(1, _CHUNK_CELLS // future.size)
        centre = sums(self._both[None])
        process = np.zeros(centre.size)
        parameter = np.zeros(centre.size)
        lambdas = []
        for start in range(0, draws, size):
            drawn = self._bootstrap.draw(rng, min(size, draws - start), resample=True)
            tails = self._draw_tails(rng, len(drawn.lambdas))
            mean = sums(self._project(drawn, tails))
            outcome = sums(self._project(drawn, tails, rng))
            process += np.square(outcome - mean).sum(axis=0) / draws
            parameter += np.square(mean - centre).sum(axis=0) / draws
            lambdas.append(drawn.lambdas)
        self.bse = pd.Series(np.vstack(lambdas).std(axis=0, ddof=1), self.params.index)
        return process, parameter

    @property
    def ultimates(self) -> pd.DataFrame:
        """By origin: paid, incurred and their ratio; latest, Munich, and by separate ladders."""
        present = np.where(self.triangle.ages > 0, 1.0, np.nan)
        stages = {
            "latest_": self._latest,
            "": self._latest + self._both.sum(axis=-1),
            "separate_": np.stack([side.reserves["ultimate"] for side in self.separate.values()]),
        }
        columns: dict[str, FloatArray] = {}
        for stage, (paid, incurred) in stages.items():
            columns |= {f"{stage}paid": paid * present, f"{stage}incurred": incurred * present}
            columns[f"{stage}ratio"] = paid / np.where(incurred != 0, incurred, np.nan)
        return pd.DataFrame(columns, self.triangle.origins)

    @property
    def completed_incurred(self) -> pd.DataFrame:
        """The cumulative incurred triangle, completed with the forecast."""
        tail = self._tails[1]
        extra = len(tail.shares) if tail else 0
        future = self.triangle.future(self.triangle.shape[1] + extra)
        projected = self._latest[1, :, None] + self._both[1, :, : future.shape[1]].cumsum(axis=1)
        known = np.pad(self._cumulative[1], [(0, 0), (0, extra)], constant_values=np.nan)
        return self.triangle.label(np.where(future, projected, known))

    @property
    def tail(self) -> pd.Series:
        """The paid tail's factor, standard error and sigma; `separate` has the incurred one's."""
        return self.separate["paid"].tail

    @property
    def development(self) -> pd.DataFrame:
        """By step: the mean paid-to-incurred ``ratio``, and each side's factor, sigma and rho."""
        fitted = self._parameters
        columns = {"ratio": np.where(fitted.ratios[1] > 0, fitted.ratios[1], np.nan)}
        for rho, (side, ladder) in zip(fitted.rho, self.separate.items(), strict=True):
            columns |= {f"{side}_factor": ladder.factors, f"{side}_sigma": ladder.sigma}
            columns[f"{side}_rho"] = rho
        return pd.DataFrame(columns, self.separate["paid"].factors.index)

    def _refit(self, triangle: Triangle) -> "MunichResults":
        return self.model.with_triangle(triangle).fit(draws=self._draws, seed=self._seed)

    def _calendar_variances(self) -> tuple[FloatArray, FloatArray]:
        return self._by_calendar

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        fitted = self._parameters
        paid, incurred = self._cumulative[..., :-1]
        mean = fitted.factors[0] * paid + fitted.slopes[0] * (incurred - fitted.ratios[0] * paid)
        left = self._bootstrap.links[0] - fitted.lambdas[0] * np.nan_to_num(
            self._bootstrap.ratios[0]
        )
        left /= np.sqrt(np.nanmean(left**2)) or 1.0
        first = np.full((len(paid), 1), np.nan)
        return np.c_[first, left], np.c_[
            first, np.where(self.triangle.future()[:, 1:], np.nan, mean)
        ]

    def _simulate_both(self, method: str | None, rng: np.random.Generator, size: int) -> FloatArray:
        drawn = self._bootstrap.draw(rng, size, resample=method != "parametric")
        return self._project(drawn, self._draw_tails(rng, size), rng)

    def _sampler(self, method: str | None) -> Sampler:
        check_choice("method", method, (None, "bootstrap", "parametric"))
        source = "drawn as normal" if method == "parametric" else "resampled"
        return Sampler(
            f"each cell's four residuals {source} together; independent gamma process error on "
            "paid and incurred, with Mack's variance",
            lambda rng, size: Draws(self._paid_cells(self._simulate_both(method, rng, size))),
        )

    def _one_year_sampler(self, year: BoolArray, method: str | None) -> Sampler:
        description = self._sampler(method).description
        ladders = self.model.ladders
        used = np.stack([ladder.links_after(year) for ladder in ladders])
        width = self.triangle.shape[1]
        ages = self.triangle.ages + year[:, :width].sum(axis=1)

        def draw(rng: np.random.Generator, size: int) -> Draws:
            outcome = self._simulate_both(method, rng, size)
            new = outcome[..., :width] * year[:, :width]
            known = [advance(side.triangle, year, new[:, at]) for at, side in enumerate(ladders)]
            cumulative = np.stack(known, axis=1)
            links = mack.estimate_links(cumulative, used)
            ratios, _, residuals = kernel.estimate_ratios(cumulative)
            lambdas = kernel.regress(
                kernel.link_residuals(links.residuals, links.sigma2), residuals
            )
            factors = np.where(np.isnan(links.factors), self._parameters.factors, links.factors)
            tails = np.ones((size, 2))
            for at, ladder in enumerate(ladders):
                if ladder.tail is not None:
                    extended = ladder.tail.extend(factors[:, at], ladder.last_step)
                    factors[:, at] = extended[:, :-1]
                    tails[:, at] = extended[:, -1]
            # A correction divides by rho. Estimated anew from a late step's two or three ratios,
            # that comes near enough to zero to leave the draws without a finite variance.
            refit = replace(self._parameters, factors=factors, ratios=ratios, lambdas=lambdas)
            latest = self._latest + new.sum(axis=-1)
            later = kernel.with_tails(
                kernel.project(refit, latest, ages), latest, self._tails, tails
            )
            in_year = year[self._future]
            return Draws(np.where(in_year, self._paid_cells(outcome), self._paid_cells(later)))

        return Sampler(description, draw)

    def one_year_findings(self) -> list[Finding]:
        """Say what the refits do not estimate anew."""
        text = "Each refit holds sigma and rho at today's estimates, as the error to ultimate does."
        return [Finding(text, warning=False)]

    def _title(self) -> str:
        return "Munich chain ladder"

    def _facts(self) -> dict[str, str]:
        sums = self.ultimates.sum().map(format_number)
        return {
            **super()._facts(),
            "Ultimate paid": f"{sums['paid']} (separate chain ladder {sums['separate_paid']})",
            "Ultimate incurred": f"{sums['incurred']} (separate {sums['separate_incurred']})",
        }

    def _conventions(self) -> dict[str, str]:
        return {
            "Reserve": "the paid ultimate less the latest paid amount",
            **self.separate["paid"].conventions,
            "Incurred tail": self.separate["incurred"].conventions["Tail"],
            "Errors": f"bootstrap of {self._draws:,} draws with seed {self._seed.entropy}, since "
            "the method has no formula; sigma and rho are held at their estimates",
        }

    def _instability(self) -> list[str]:
        fitted = self._parameters
        table = self.ultimates
        texts = []
        # Each step multiplies an origin's gap from the mean ratio by about one less this.
        factors = np.where(fitted.factors, fitted.factors, 1)
        closed_part = (fitted.slopes * fitted.ratios / factors).sum(axis=0)
        wild = np.abs(1 - closed_part) > 2
        paid = self._both[0, :, : self.triangle.shape[1]]
        before = self._latest[0, :, None] + paid.cumsum(axis=1)[:, :-1]
        correction = (paid[:, 1:] - (fitted.factors[0] - 1) * before) * self.triangle.future()[
            :, 1:
        ]
        if (
            np.abs(correction[:, wild]).sum()
            > 0.1 * np.abs(self.separate["paid"].projection.increments).sum()
        ):
            texts.append(
                "The ratio of paid to incurred barely varies at "
                f"{named('step', np.flatnonzero(wild) + 1)}, so the correction there magnifies any "
                "gap. The forecast is unstable: compare it with the separate chain ladders."
            )
        negative = ((table[list(SIDES)] < 0) & (self._latest.T >= 0)).any(axis=1)
        if negative.any():
            texts.append(
                f"A Munich ultimate is negative for {named('origin', table.index[negative])}."
            )
        return texts

    def _method_findings(self) -> list[Finding]:
        triangle = self.triangle
        fitted = self._parameters
        texts = []
        if self._latest[0].sum() > self._latest[1].sum():
            texts.append("Paid exceeds incurred in total. Check that the two are not swapped.")
        for side, value in zip(SIDES, fitted.lambdas, strict=True):
            if not 0 <= value <= 1:
                effect = "widens the gap" if value < 0 else "overshoots"
                texts.append(
                    f"Lambda for {side} is {value:.2f}, outside 0 to 1, so its correction {effect}."
                )
        amounts = self._cumulative[..., :-1]
        if (idle := (amounts <= 0).any(axis=0) & (np.nan_to_num(amounts) != 0).any(axis=0)).any():
            texts.append(
                f"Paid or incurred is not positive at {cells(triangle, idle)}, so the ratios "
                "leave those cells out."
            )
        for side, tail in zip(SIDES, self._tails, strict=True):
            texts += [f"For {side} claims: {note}" for note in (tail.notes if tail else [])]
        return [Finding(text) for text in self._instability() + texts]

    def _method_tables(self) -> list[Table]:
        table = self.ultimates
        total = table.sum()
        formats = dict.fromkeys(table, report.amount_format(self))
        for stage in ("latest_", "", "separate_"):
            total[f"{stage}ratio"] = total[f"{stage}paid"] / (total[f"{stage}incurred"] or np.nan)
            formats[f"{stage}ratio"] = ".3f"
        note = "paid and incurred are the Munich ultimates; separate ones are the chain ladders'."
        return [
            Table("Paid and incurred", report.stack(table, total), formats, note, total=True),
            Table("Correlations", pd.DataFrame({"estimate": self.params, "se": self.bse}), ".4f"),
            Table("Development factors", self.triangle.as_given(self.development), ",.4f"),
        ]

    def _charts(self) -> dict[str, Chart]:
        first, *rest = super()._charts().items()
        own = {"ratios": Chart("Ratio of paid to incurred ultimates", self._paint_ratios)}
        for at, side in enumerate(SIDES):
            title = f"{side.capitalize()} link ratios and the ratio before them"
            own[side] = Chart(title, partial(self._paint_residuals, at))
        return dict([first, *own.items(), *rest])

    def _paint_ratios(self, ax: Any) -> None:
        table = self.ultimates
        ax.axhline(1, color="C6", linewidth=0.8)
        ax.plot(table["separate_ratio"].to_numpy(), "o--", color="C1", label="Separate ladders")
        ax.plot(table["ratio"].to_numpy(), "o-", color="C0", label="Munich")
        label_axis(ax.xaxis, list(table.index))
        ax.set(xlabel="Origin", ylabel="Paid over incurred")
        ax.legend()

    def _paint_residuals(self, at: int, ax: Any) -> None:
        links = self._bootstrap.links[at]
        ratios = self._bootstrap.ratios[at]
        slope = self.params.iloc[at]
        paired = np.isfinite(links + ratios)
        points(ax, ratios[paired], links[paired])
        ax.axline((0, 0), slope=slope, color="C1", label=f"Lambda {slope:.2f}")
        ax.set(xlabel=f"Residual of {SIDES[1 - at]} over {SIDES[at]}", ylabel="Link-ratio residual")
        ax.legend()
