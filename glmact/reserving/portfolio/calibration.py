"""Back-testing a method's predictive distribution on squares whose outcomes are known."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import GlmactError, named, warn
from glmact.core.simulation import Seed, crps
from glmact.core.types import FloatArray
from glmact.reserving.portfolio.calibration_results import Calibration
from glmact.reserving.portfolio.fitting import check_book, fit_all
from glmact.reserving.portfolio.job import Job
from glmact.reserving.portfolio.portfolio import Portfolio, key_names
from glmact.reserving.portfolio.results import PortfolioResults
from glmact.reserving.triangle import Triangle

_COLUMNS = ("latest", "reserve", "se", "outcome", "percentile", "crps", "exposure")


def sample_scores(draws: FloatArray, outcome: float) -> tuple[float, float]:
    """Return an outcome's percentile among draws, with ties halved, and the draws' CRPS."""
    percentile = (1 - np.sign(draws - outcome).mean()) / 2
    return float(percentile), crps(draws, outcome)


def moment_scores(mean: float, error: float, outcome: float, family: str) -> tuple[float, float]:
    """Return the percentile and the CRPS under a normal or a lognormal with given moments."""
    if error <= 1e-12 * abs(mean):
        return sample_scores(np.array([mean]), outcome)
    if family == "normal":
        z = (outcome - mean) / error
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        score = error * (z * (2 * special.ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))
        return float(special.ndtr(z)), float(score)
    if mean <= 0:
        raise GlmactError(
            "No lognormal has a total that is not positive. Use another distribution."
        )
    shape = np.sqrt(np.log1p((error / mean) ** 2))
    z = np.log(outcome / mean) / shape + shape / 2 if outcome > 0 else -np.inf
    spread = special.ndtr(z - shape) - special.ndtr(-shape / np.sqrt(2))
    return float(special.ndtr(z)), float(outcome * (2 * special.ndtr(z) - 1) - 2 * mean * spread)


def _upper_triangle(square: Triangle) -> Triangle:
    """Cut a square back to the end of its last origin period."""
    last = square.timeline.steps * square.shape[0] - 1
    return square.drop_diagonals(max(square.latest_diagonal - last, 0))


def _outcome(square: Triangle, triangle: Triangle) -> float:
    """Return what developed after the triangle was cut, up to its last development period."""
    (origins, width) = triangle.shape
    waiting = triangle.future().any(axis=1)
    if not waiting.any():
        raise GlmactError("Nothing is left to forecast at this valuation.")
    later = square.cumulative_values[:origins, width - 1] - triangle.latest_values
    if (unknown := waiting & np.isnan(later)).any():
        where = named("origin", triangle.origins[unknown])
        raise GlmactError(
            f"The outcome at dev {width} is unknown for {where}. "
            "Give full squares, or an earlier valuation."
        )
    return float(later[waiting].sum())


def _score(square: Triangle, triangle: Triangle, job: Job, distribution: str) -> list[float]:
    assert job.table is not None
    latest, reserve, ultimate, error = job.table[-1, :4]
    if job.width > triangle.shape[1]:
        raise GlmactError(
            f"The forecast goes beyond dev {triangle.shape[1]}, where the outcome is measured. "
            "Back-test the method without its tail or horizon."
        )
    if np.isnan(error):
        raise GlmactError("The reserve has no error, and so no range to score.")
    outcome = _outcome(square, triangle)
    exposure = triangle.exposure_values
    if job.draws is not None:
        scores = sample_scores(job.draws, outcome)
    elif distribution == "normal":
        scores = moment_scores(reserve, error, outcome, distribution)
    else:
        scores = moment_scores(ultimate, error, latest + outcome, distribution)
    if not np.isfinite(scores).all():
        raise GlmactError("The total is unknown, since an increment is missing.")
    volume = np.nan if exposure is None else exposure[triangle.ages > 0].sum()
    return [latest, reserve, error, outcome, *scores, volume]


def _outcomes(
    squares: Portfolio, many: PortfolioResults, distribution: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the scores of the triangles that have any, and the causes for the rest."""
    rows = {}
    causes = {}
    items = zip(squares.entries, many.book.entries, many.jobs, strict=True)
    for at, (square, triangle, job) in enumerate(items):
        if job.cause or isinstance(square, str) or isinstance(triangle, str):
            causes[at] = job.cause
            continue
        try:
            rows[at] = _score(square, triangle, job, distribution)
        except GlmactError as error:
            causes[at] = str(error)
    index = squares.index
    failures = pd.DataFrame({"cause": list(causes.values())}, index[list(causes)], dtype=object)
    if not rows:
        raise GlmactError(f"No triangle can be scored. For the first: {causes[0]}")
    return pd.DataFrame(list(rows.values()), index[list(rows)], list(_COLUMNS)), failures


def calibration_test(
    estimator: Callable[[Triangle], Any],
    squares: Portfolio,
    valuation: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    distribution: str = "simulated",
    alpha: float = 0.1,
    draws: int = 10_000,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Cut full squares back, fit a method to each, and see where the known outcomes fell.

    If the method's ranges are right, the outcomes' percentiles are uniform (Meyers, 2019). The
    outcome is the total that developed up to the last period of the triangle that was fitted.

    Parameters
    ----------
    estimator : callable
        As in `fit_many`. It is given only what was known at the valuation.
    squares : Portfolio
    valuation : year, period or date, optional
        By default the end of each square's last origin period.
    by : str or list of str, optional
        Parts of the key by which to give the scores as well.
    distribution : {"simulated", "lognormal", "normal"}
        The method's own ``simulate()``; or a curve with the mean and standard error of its total
        ultimate. The lognormal is the usual way to take a range from Mack's error.
    alpha : float
        Coverage is that of the central range of level ``1 - alpha``.
    draws, seed, executor, progress
        As in `fit_many`.

    Examples
    --------
    >>> import glmact as ga
    >>> table = ga.datasets.load("schedule_p").query("line == 'wkcomp'")
    >>> squares = ga.Portfolio.from_long(table, ["line", "company"], value="paid", cumulative=True)
    >>> test = ga.calibration_test(ga.ChainLadder, squares, distribution="lognormal")
    >>> float(test.total["coverage"])
    0.56
    """
    check_book(squares)
    check_choice("distribution", distribution, ("simulated", "lognormal", "normal"))
    alpha = check_number("alpha", alpha, 0, 1)
    if by is not None:
        key_names(squares.index, by)
    book = squares.map(_upper_triangle) if valuation is None else squares.at(valuation)
    if draws is None and distribution == "simulated":
        raise GlmactError("A simulated distribution needs a number of draws.")
    count = draws if distribution == "simulated" else None
    many = fit_all(estimator, book, executor, count, seed, progress)
    result = Calibration(many, *_outcomes(squares, many, distribution), by, distribution, alpha)
    if len(result.failures):
        warn(result.failure_note())
    return result
