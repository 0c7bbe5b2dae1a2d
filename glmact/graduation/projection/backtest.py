"""A rolling back-test of projections, against the deaths that followed."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, listing, warn
from glmact.core.progress import track
from glmact.core.results import Result
from glmact.core.simulation import Seed, crps, seed_sequence
from glmact.core.types import FloatArray
from glmact.graduation.projection import charts
from glmact.graduation.projection.assumptions import Assumptions, Outlook
from glmact.graduation.projection.dynamics import Options
from glmact.graduation.projection.models import MODELS, find_model, fit_model
from glmact.graduation.projection.structures import DEFAULT
from glmact.graduation.projection.surface import LEAST_YEARS, Surface
from glmact.report import Chart, Finding, Table

_MOST_ORIGINS = 5
_FORMATS = {"crps": ".4f", "coverage": ".1%", "bias": "+.4f", "mae": ".4f", "width": ".3f"}


@dataclass(frozen=True)
class Plan:
    """Which years are fitted and forecast."""

    horizon: int
    window: int | None
    origins: tuple[int, ...]

    @classmethod
    def of(
        cls,
        surface: Surface,
        horizon: int | None,
        window: int | None,
        origins: Sequence[int] | None,
    ) -> "Plan":
        years = surface.years[surface.used.any(axis=0)]
        horizon = min(10, len(years) // 3) if horizon is None else check_count("horizon", horizon)
        window = None if window is None else check_count("window", window, LEAST_YEARS)
        if origins is not None:
            first = int(surface.years[0]) + (window or LEAST_YEARS) - 1
            given = np.ravel(np.asarray(origins, dtype=object)).tolist()
            chosen = [check_count("Each origin", year, first, int(years[-1]) - 1) for year in given]
        else:
            fitted = window or max(LEAST_YEARS, min(20, len(years) - horizon))
            possible = years[fitted - 1 :][years[fitted - 1 :] + horizon <= years[-1]]
            step = max(horizon // 2, 1)
            chosen = possible[::-step][:_MOST_ORIGINS].tolist()
        if not chosen:
            raise GlmactError(
                f"Too few years for a back-test: the data have {len(years)}, to fit "
                f"{window or LEAST_YEARS} and forecast {horizon}. Lower the window or the horizon."
            )
        return cls(horizon, window, tuple(sorted(set(chosen))))


def score_forecast(
    mu: FloatArray, outcome: Surface, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Score simulated rates against each cell's crude log rate, with the chance in its deaths.

    Half a death is added to the actual and the simulated counts alike, so that 0 has a log.
    """
    row, column = outcome.cells()
    deaths, exposure = outcome.observations()
    # A broken forecast must get its bad score, and not overflow the generator.
    expected = np.minimum(mu[:, row, column] * exposure, 1e15)
    errors = np.log((rng.poisson(expected) + 0.5) / (deaths + 0.5))
    lower, median, upper = np.quantile(errors, [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    return pd.DataFrame(
        {
            "age": outcome.ages[row],
            "year": outcome.years[column],
            "crps": [crps(cell, 0.0) for cell in errors.T],
            "coverage": (lower <= 0) & (upper >= 0),
            "bias": median,
            "mae": np.abs(median),
            "width": upper - lower,
        }
    )


def _choose_models(own: str, models: Sequence[str] | None) -> list[str]:
    if models is None:
        models = [own, DEFAULT, "lee-carter"]
    elif isinstance(models, str):
        models = MODELS if models == "all" else [models]
    if not len(models):
        raise GlmactError(f"models is empty. Choose from {listing(MODELS, 10)}.")
    return list(dict.fromkeys(map(find_model, models)))


def run_backtest(
    surface: Surface,
    own: tuple[str, Options],
    models: Sequence[str] | None,
    *,
    plan: tuple[int | None, int | None, Sequence[int] | None],
    scoring: tuple[float, int, Seed],
    assumptions: dict[str, Any],
) -> "MortalityBacktest":
    """Refit and score; see `MortalityProjectionResults.backtest`. ``own`` keeps its options."""
    for name in assumptions:
        check_choice("The argument", name, [field.name for field in fields(Assumptions)])
    assumed = Assumptions(**assumptions)
    years = Plan.of(surface, *plan)
    alpha = check_number("alpha", scoring[0], 0, 1)
    draws = check_count("draws", scoring[1], 10, 20_000)
    paths, chance = seed_sequence(scoring[2]).spawn(2)
    parts = []
    failures: dict[str, str] = {}
    tasks = list(product(_choose_models(own[0], models), years.origins))
    for name, origin in track(tasks, "Back-testing"):
        if name in failures:
            continue
        past = surface.between(origin + 1 - (years.window or len(surface.years)), origin)
        outcome = surface.between(origin + 1, origin + years.horizon)
        try:
            past.require_years()
            dynamics = fit_model(name, past, own[1] if name == own[0] else Options())
            mu = Outlook(dynamics, assumed).law(len(outcome.years)).draw(draws, paths)
        except GlmactError as error:
            failures[name] = f"{name} is left out, since it fails up to {origin}: {error}"
            continue
        scores = score_forecast(mu, outcome, alpha, np.random.default_rng(chance))
        parts.append(scores.assign(model=name, origin=origin, horizon=scores["year"] - origin))
    parts = [part for part in parts if not part["model"].isin(failures).any()]
    if not parts:
        raise GlmactError(f"No model can be back-tested. {' '.join(failures.values())}")
    for text in failures.values():
        warn(text)
    cells = pd.concat(parts).set_index(["model", "origin", "horizon", "age", "year"])
    return MortalityBacktest(cells, years, alpha, assumed, list(failures.values()))


class MortalityBacktest(Result):
    """Forecasts from past years, scored on the logs of the crude rates that followed.

    Attributes
    ----------
    table : DataFrame
        By model, best first: the mean ``crps``, a proper score that is lower for a better
        forecast; the ``coverage`` and ``width`` of the range; and the median's ``bias`` (forecast
        less actual) and mean absolute error, ``mae``.
    cells : DataFrame
        The same for each model, origin and cell.
    """

    _estimates = ("table",)

    def __init__(
        self,
        cells: pd.DataFrame,
        plan: Plan,
        alpha: float,
        assumptions: Assumptions,
        failures: list[str],
    ) -> None:
        self.cells = cells
        self.table = cells.groupby("model").mean().sort_values("crps")
        self.params = self.table["crps"]
        self.alpha = alpha
        self._plan = plan
        self._assumptions = assumptions
        self._failures = failures

    def by(self, level: str) -> pd.DataFrame:
        """Return the scores by model and one other thing.

        Parameters
        ----------
        level : {"horizon", "origin", "age", "year"}

        Returns
        -------
        DataFrame
        """
        check_choice("level", level, ("horizon", "origin", "age", "year"))
        return self.cells.groupby(["model", level]).mean().loc[self.table.index]

    def _title(self) -> str:
        return "Back-test of mortality projections"

    def _facts(self) -> dict[str, str]:
        plan = self._plan
        return {
            "Fitted up to": listing(plan.origins, 10),
            "Years fitted": "all until then" if plan.window is None else str(plan.window),
            "Years forecast": str(plan.horizon),
            "Best score": str(self.table.index[0]),
        }

    def _conventions(self) -> dict[str, str]:
        scored = "log((deaths + 1/2) / exposure), with Poisson deaths about each simulated rate"
        found = {"Scored": scored, "Range": f"central {100 * (1 - self.alpha):g}%"}
        return found | self._assumptions.describe()

    def _findings(self) -> list[Finding]:
        found = [*map(Finding, self._failures)]
        coverage = self.table["coverage"]
        for name, share in coverage[coverage < 1 - self.alpha - 0.1].items():
            text = f"{name}'s {100 * (1 - self.alpha):g}% range held only {share:.0%} of the rates."
            found.append(Finding(text))
        text = (
            "The cells share one history, so their errors are far from independent: a small "
            "difference between models may be luck."
        )
        return [*found, Finding(text, warning=False)]

    def _tables(self) -> list[Table]:
        note = "All in log mu. A lower CRPS is better; bias is forecast less actual."
        by_origin = self.by("origin")["crps"].unstack().loc[self.table.index]
        return [
            Table("Scores", self.table, _FORMATS, note),
            Table("CRPS by origin", by_origin, ".4f"),
        ]

    def _charts(self) -> dict[str, Chart]:
        by_horizon = self.by("horizon").unstack("model")
        by_age = self.by("age").unstack("model")
        return {
            "crps": charts.lines_chart("Score by years ahead", by_horizon["crps"], "CRPS"),
            "coverage": charts.lines_chart(
                "Share of rates within the range", by_horizon["coverage"], "", 1 - self.alpha
            ),
            "bias": charts.lines_chart(
                "Bias by years ahead", by_horizon["bias"], "Log of forecast / actual"
            ),
            "ages": charts.lines_chart("Score by age", by_age["crps"], "CRPS"),
        }
