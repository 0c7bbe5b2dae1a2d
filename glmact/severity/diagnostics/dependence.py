"""Serial dependence among heavy-tailed losses, in the order given; Resnick (1997), section 3."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import ConvergenceError, GlmactError
from glmact.core.progress import track
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import FloatArray
from glmact.severity.diagnostics.tail_index import static_qq
from glmact.severity.losses import as_losses

MAX_PERMUTATIONS = 100_000
_STABLE_DRAWS = 100_000


def _series(losses: Any, lags: int, parts: int = 1) -> tuple[FloatArray, pd.Index]:
    values = as_losses(losses, 10 * parts)
    most = min(len(values) // (4 * parts), 200)
    return values, pd.RangeIndex(1, check_count("lags", lags, 1, most) + 1, name="lag")


def _correlations(values: FloatArray, lags: int, centre: bool = True) -> FloatArray:
    x = values - values.mean() if centre else values
    return np.array([x[:-lag] @ x[lag:] for lag in range(1, lags + 1)]) / (x @ x)


def _partial_correlations(values: FloatArray, lags: int) -> FloatArray:
    from statsmodels.tsa.stattools import levinson_durbin  # slow to import

    return np.asarray(levinson_durbin(np.r_[1, _correlations(values, lags)], lags, True)[2][1:])


def _lp_coefficients(values: FloatArray, lags: int) -> FloatArray:
    """Maximise the sum of autoregressive coefficients that leave no residual negative.

    Few constraints bind, so they are added as they are found to be broken.
    """
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    past = windows[:, -2::-1]
    present = windows[:, -1]
    batch = min(12 * lags, len(present) - 1)
    active = np.argpartition(present / past.sum(axis=1), batch)[:batch]
    for _ in range(200):
        ratios = past[active] / present[active, None]
        best = optimize.linprog(-np.ones(lags), ratios, np.ones(len(active)), bounds=(-1e3, 1e3))
        if not best.success:
            break
        excess = past @ best.x / present - 1
        excess[active] = 0
        worst = np.argpartition(-excess, batch)[:batch]
        if excess.max() <= 1e-9:
            if np.abs(best.x).max() < 999:
                return np.asarray(best.x)
            break
        active = np.r_[active, worst[excess[worst] > 0]]
    raise ConvergenceError("The linear programme has no bounded solution. Use fewer lags.")


def _stable_ratio(index: float, alpha: float, rng: np.random.Generator) -> float:
    """Simulate a quantile of |U / V|, the limit law of Davis and Resnick (1986)."""

    def draw(order: float) -> FloatArray:
        # Scaled so that the tail is x ** -order, as the limit theorem has it.
        scale = (special.gamma(1 - order) * np.cos(np.pi * order / 2)) ** (1 / order)
        law = type(stats.levy_stable)(name="stable")  # unaffected by the user's parametrisation
        return np.asarray(scale * law.rvs(order, 1, size=_STABLE_DRAWS, random_state=rng))

    return float(np.quantile(np.abs(draw(index) / draw(index / 2)), 1 - alpha))


def autocorrelation(
    losses: Any,
    lags: int = 20,
    *,
    method: str = "auto",
    tail_index: float | None = None,
    centre: bool = True,
    alpha: float = 0.05,
    seed: Seed = None,
) -> pd.DataFrame:
    """Return autocorrelations, with a band that holds for heavy tails, lag by lag.

    Parameters
    ----------
    losses : array
    lags : int
    method : {"auto", "stable", "permutation"}
        The band: Resnick's, from the stable limit law, or one from 199 shuffles of the losses.
        The limit is poor near an index of 1 or 2, so "auto" takes it only from 1.1 to 1.9.
    tail_index : float, optional
        The Pareto index, 1 / shape; by default, that of `static_qq`.
    centre : bool
        Whether to subtract the mean.
    alpha : float
        The band has level ``1 - alpha``.
    seed : int, optional
    """
    check_choice("method", method, ("auto", "stable", "permutation"))
    values, index = _series(losses, lags)
    alpha = check_number("alpha", alpha, 0, 1)
    rng = np.random.default_rng(seed_sequence(seed))
    tail = static_qq(values)["alpha"] if tail_index is None else tail_index
    tail = check_number("tail_index", tail, 0)
    if method == "auto":
        method = "stable" if 1.1 <= tail <= 1.9 and centre else "permutation"
    if method == "stable":
        if tail >= 2 or tail == 1 or (tail > 1 and not centre):
            raise GlmactError(
                f"The stable band needs a tail index below 2 and not 1 (it is {tail:.3g}), and "
                "centring above 1. Use method='permutation'."
            )
        upper = _stable_ratio(tail, alpha, rng) * (len(values) / np.log(len(values))) ** (-1 / tail)
        lower = -upper
    else:
        shuffled = [_correlations(rng.permutation(values), len(index), centre) for _ in range(199)]
        lower, upper = np.quantile(shuffled, [alpha / 2, 1 - alpha / 2])
    estimate = _correlations(values, len(index), centre)
    table = pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)
    return table.assign(outside=(estimate < lower) | (estimate > upper), band=method)


def lp_test(
    losses: Any, lags: int = 10, *, k: int | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """Return linear-programming autoregressive coefficients, and their joint critical value.

    Independence is rejected if any is ``outside``. The critical value is asymptotic, and rests on
    `static_qq` of the ``k`` largest losses; `permutation_tests` gives an exact test.
    """
    values, index = _series(losses, lags)
    alpha = check_number("alpha", alpha, 0, 1)
    line = static_qq(values, k)
    # Losses as shares of the fitted 1-in-n loss, in logs since their powers can be huge.
    logs = np.log(values) - line["intercept"] - line["shape"] * np.log(line["k"])
    log_mean = special.logsumexp(-line["alpha"] * logs, b=1 / len(values))
    critical = np.exp(line["shape"] * (np.log(np.log(len(index) / alpha)) - log_mean))
    estimate = _lp_coefficients(values, len(index))
    columns = {"estimate": estimate, "critical": critical, "outside": np.abs(estimate) > critical}
    return pd.DataFrame(columns, index)


def subset_stability(losses: Any, parts: int = 3, lags: int = 10) -> pd.DataFrame:
    """Return the median, QQ index and autocorrelations of consecutive parts, which should agree."""
    parts = check_count("parts", parts, 2, 100)
    values, index = _series(losses, lags, parts)
    rows = [
        [len(part), np.median(part), static_qq(part)["alpha"], *_correlations(part, len(index))]
        for part in np.array_split(values, parts)
    ]
    names = ["losses", "median", "alpha", *(f"lag {lag}" for lag in index)]
    return pd.DataFrame(rows, pd.RangeIndex(1, parts + 1, name="part"), names)


_STATISTICS: dict[str, Callable[[FloatArray, int], FloatArray]] = {
    "acf": _correlations,
    "pacf": _partial_correlations,
    "lp": _lp_coefficients,
}


def permutation_tests(
    losses: Any,
    lags: int = 10,
    *,
    draws: int = 199,
    statistics: Sequence[str] = ("acf", "pacf", "lp"),
    seed: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test independence by shuffling the losses ``draws`` times.

    The statistics are the largest absolute autocorrelation ("acf"), partial autocorrelation
    ("pacf") and linear-programming coefficient ("lp") up to ``lags``. A p-value is the share of
    the shuffles, with the data counted as one, whose statistic is at least that observed.
    """
    values, index = _series(losses, lags)
    draws = check_count("draws", draws, 19, MAX_PERMUTATIONS)
    names = [statistics] if isinstance(statistics, str) else list(statistics)
    for name in names:
        check_choice("statistics", name, _STATISTICS)

    def measure(series: FloatArray) -> FloatArray:
        return np.array([np.abs(_STATISTICS[name](series, len(index))).max() for name in names])

    observed = measure(values)
    reached = np.ones(len(names))
    rng = np.random.default_rng(seed_sequence(seed))
    for _ in track(range(draws), "Shuffling", progress):
        reached += measure(rng.permutation(values)) >= observed * (1 - 1e-9)
    columns = {"statistic": observed, "pvalue": reached / (draws + 1)}
    return pd.DataFrame(columns, pd.Index(names, name="test"))
