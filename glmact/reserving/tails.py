"""Development beyond a triangle's last period: a given factor, or a curve through the factors."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, named, warn
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Table
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import period_at

CURVES = ("exponential", "inverse_power")
MAX_TAIL_PERIODS = 1200
#: The log of a smaller excess over 1 would be rounding noise, and would dominate the line.
_LEAST_FACTOR = 1.00001
#: Payments are spread until this share of the tail is left, which joins the last of them.
_REMAINDER = 1e-3


@dataclass(frozen=True)
class Tail:
    """Development after the last period, for the ``tail`` argument of a reserving method.

    The tail is one more step of the chain ladder (Mack, 1999). Its amount is spread over the
    periods that follow, so that it can be discounted.

    Parameters
    ----------
    factor : float or {"exponential", "inverse_power"}
        The tail factor, or a curve: a straight line through log(factor - 1) against the step, or
        against its log (Sherman, 1984). Factors of 1.00001 or less take no part in it.
    first, last : int, optional
        The steps that the line is fitted to; all by default.
    periods : int
        The number of development periods for which the tail runs.
    se : float or "curve", optional
        The tail factor's standard error. By default it is read from the log-linear trend of the
        steps' standard errors, at the step whose factor would be as large as the tail's.
        ``"curve"`` takes it from the covariance of the line's two coefficients.
    sigma : float, optional
        Mack's sigma for the tail; by default read from the steps' sigmas in the same way.
    decay : float, optional
        For a given factor, each period's payment over the one before: 0.5 by default.

    Examples
    --------
    >>> import glmact as ga
    >>> raa = ga.datasets.load_triangle("raa")
    >>> result = ga.ChainLadder(raa, tail=ga.Tail("exponential")).fit()
    >>> print(round(result.tail["factor"], 6))
    1.009436
    """

    factor: float | str
    _: KW_ONLY
    first: int | None = None
    last: int | None = None
    periods: int = 100
    se: float | str | None = None
    sigma: float | None = None
    decay: float | None = None

    def __post_init__(self) -> None:
        if self.is_curve:
            check_choice("tail", self.factor, CURVES)
            if self.decay is not None:
                raise GlmactError("A curve sets its own timing; decay is for a given tail factor.")
        else:
            check_number("The tail factor (1.05 for 5% more)", self.factor, 0.5)
            if isinstance(self.se, str) or (self.first, self.last) != (None, None):
                raise GlmactError("A given tail factor takes no first, last or se='curve'.")
        object.__setattr__(
            self, "periods", check_count("periods", self.periods, 1, MAX_TAIL_PERIODS)
        )
        first = 1 if self.first is None else check_count("first", self.first)
        if self.last is not None:
            check_count("last", self.last, first + 1)
        if isinstance(self.se, str):
            check_choice("se", self.se, ["curve"])
        elif self.se is not None:
            check_number("se", self.se, 0, closed=True)
        if self.sigma is not None:
            check_number("sigma", self.sigma, 0, closed=True)
        if self.decay is not None:
            check_number("decay", self.decay, 0, 1, closed=True)

    @property
    def is_curve(self) -> bool:
        """Whether the factor is estimated from the triangle."""
        return isinstance(self.factor, str)

    def _axis(self, steps: int) -> FloatArray:
        """Return the line's abscissa for the triangle's steps, followed by the tail's."""
        step = np.arange(1.0, steps + self.periods + 1)
        return np.log(step) if self.factor == "inverse_power" else step

    def _window(self, steps: int) -> BoolArray:
        step = np.arange(1, steps + 1)
        return (step >= (self.first or 1)) & (step <= (self.last or steps))

    def _excesses(self, factors: FloatArray) -> FloatArray:
        """Return the curve's factors less 1, for a stack; NaN where it does not decay."""
        steps = factors.shape[-1]
        axis = self._axis(steps)
        used = self._window(steps) & (factors > _LEAST_FACTOR)
        intercept, slope = _log_line(axis[:steps], factors - 1, used)
        slope = np.where(slope < 0, slope, np.nan)
        return np.asarray(np.exp(intercept[..., None] + slope[..., None] * axis[steps:]))

    def factor_after(self, factors: FloatArray) -> FloatArray:
        """Return the tail factor for each of a stack of development factors."""
        if not self.is_curve:
            return np.full(factors.shape[:-1], float(self.factor))
        return np.asarray(np.prod(1 + self._excesses(factors), axis=-1))


def as_tail(tail: Any, triangle: Triangle) -> Tail | None:
    """Return a ``tail`` argument as a `Tail`, with a warning if its steps look like ages."""
    if not isinstance(tail, Tail):
        return None if tail is None else Tail(tail)
    timeline = triangle.timeline
    for step in filter(None, (tail.first, tail.last)):
        if timeline.in_months and (period := period_at(timeline, step)) not in (None, step):
            warn(
                f"The tail's first and last count steps, so {step} is step {step}. An age of "
                f"{step} months is step {period}."
            )
    return tail


def _log_line(x: FloatArray, y: FloatArray, used: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Regress log y on x along the last axis; NaN with fewer than two ``used`` points."""
    count = np.where(used.sum(axis=-1) > 1, used.sum(axis=-1), np.nan)
    logs = np.log(np.where(used, y, 1.0))
    centre = (used * x).sum(axis=-1) / count
    centred = used * (x - centre[..., None])
    slope = (centred * logs).sum(axis=-1) / np.square(centred).sum(axis=-1)
    return logs.sum(axis=-1) / count - slope * centre, slope


@dataclass(frozen=True, eq=False)
class FittedTail:
    """A tail's factor and errors. ``shares`` is the part of its amount paid in each period."""

    choice: Tail
    factor: float
    se: float
    sigma: float | None
    shares: FloatArray
    curve: dict[str, float]
    notes: list[str]
    #: Why ``se`` or ``sigma`` is NaN.
    error_gaps: list[str]

    def series(self) -> pd.Series:
        sigma = {} if self.sigma is None else {"sigma": self.sigma}
        return pd.Series({"factor": self.factor, "se": self.se, **sigma, **self.curve}, name="tail")

    def table(self) -> Table:
        note = "curve_se is the error that the line's own scatter implies." * (
            "curve_se" in self.curve
        )
        return Table("Tail", self.series().to_frame().T, ",.4f", note)

    def spread(self, increments: FloatArray) -> FloatArray:
        """Replace the last column, which is the whole tail, with one for each of its periods."""
        return np.concatenate([increments[..., :-1], increments[..., -1:] * self.shares], axis=-1)

    def conventions(self) -> dict[str, str]:
        choice = self.choice
        trend = "from the steps' log-linear trend"
        source = "given"
        timing = f"each period pays {_decay(choice):g} of the one before"
        if choice.is_curve:
            curve = str(choice.factor).replace("_", " ")
            window = f"from step {choice.first or 1} to {choice.last or 'the last'}"
            source = f"{curve} curve fitted {window}, and run for {choice.periods} periods"
            timing = "along the curve"
        se = {None: trend, "curve": "from the curve's coefficients"}.get(choice.se, "given")  # type: ignore[arg-type]
        sigma = f"; sigma {trend if choice.sigma is None else 'given'}" * (self.sigma is not None)
        return {
            "Tail": f"{self.factor:.6g}: {source}",
            "Tail error": f"independent of the factors; standard error {se}{sigma}",
            "Tail timing": f"{timing}, over {len(self.shares)} periods",
        }


def _decay(choice: Tail) -> float:
    return 0.5 if choice.decay is None else choice.decay


def fit_tail(
    choice: Tail, factors: FloatArray, errors: FloatArray, sigma: FloatArray | None = None
) -> FittedTail:
    """Estimate a tail from the steps' factors, standard errors and, for Mack's model, sigmas."""
    curve: dict[str, float] = {}
    notes: list[str] = []
    gaps: list[str] = []
    if sigma is None and choice.sigma is not None:
        raise GlmactError("A tail's sigma belongs to Mack's model, which this method does not use.")
    if choice.is_curve:
        factor, payments, curve, notes = _fit_curve(choice, factors)
    else:
        factor = float(choice.factor)
        payments = _decay(choice) ** np.arange(choice.periods * 1.0)
    if choice.se == "curve" and "curve_se" not in curve:
        raise GlmactError("se='curve' needs at least three factors above 1. Give se as a number.")
    se = curve["curve_se"] if choice.se == "curve" else choice.se
    se = _read_trend("se", factor, factors, errors, notes, gaps) if se is None else float(se)
    spread = choice.sigma
    if spread is None and sigma is not None:
        spread = _read_trend("sigma", factor, factors, sigma, notes, gaps)
    if choice.se is None and curve.get("curve_se", 0.0) > 2 * se:
        notes.append(
            f"The scatter about the tail's curve implies a standard error of "
            f"{curve['curve_se']:.3g}, against the {se:.3g} in use. Consider Tail(..., se='curve')."
        )
    return FittedTail(choice, factor, se, spread, _shares(payments), curve, notes, gaps)


def _shares(payments: FloatArray) -> FloatArray:
    if not payments.sum():
        return np.ones(1)
    paid = np.cumsum(payments) / payments.sum()
    return np.diff(np.r_[0.0, paid[paid < 1 - _REMAINDER], 1.0])


def _read_trend(
    name: str,
    tail: float,
    factors: FloatArray,
    values: FloatArray,
    notes: list[str],
    gaps: list[str],
) -> float:
    """Read the trend in ``values`` at the step where the factors' own trend reaches the tail.

    Where it cannot be read, return NaN and add the reason to ``gaps``.
    """
    if tail == 1 or (not (values > 0).any() and not np.isnan(values).all()):
        return 0.0
    step = np.arange(1.0, len(factors) + 1)
    advice = f"Give it, as in tail=Tail(..., {name}=...) (--tail-{name})."
    intercept, slope = _log_line(step, factors - 1, factors > 1)
    level, fall = _log_line(step, values, values > 0)
    if not slope < 0 or np.isnan(fall):
        gaps.append(
            f"The tail's {name} cannot be read from the steps, since too few of their factors "
            f"fall towards 1 from above. {advice}"
        )
        return np.nan
    place = (np.log(abs(tail - 1)) - intercept) / slope
    with np.errstate(over="ignore"):
        value = float(np.exp(level + fall * place))
    if value > 1000 * np.nanmax(values):
        gaps.append(f"The steps' trend gives the tail an absurd {name} of {value:.3g}. {advice}")
        return np.nan
    if value > 2 * np.nanmax(values):
        notes.append(
            f"The tail's {name} of {value:.3g} is extrapolated far above every step's. {advice}"
        )
    return value


def _fit_curve(
    choice: Tail, factors: FloatArray
) -> tuple[float, FloatArray, dict[str, float], list[str]]:
    """Return the tail factor, its payments, the line's statistics and notes on it."""
    steps = len(factors)
    axis = choice._axis(steps)
    window = choice._window(steps)
    used = window & (factors > _LEAST_FACTOR)
    advice = "Give the tail as a factor, or fit the curve to other steps with Tail(first=, last=)."
    if used.sum() < 2:
        raise GlmactError(
            f"A tail curve needs two factors above 1, and its steps have {used.sum()}. {advice}"
        )
    intercept, slope = map(float, _log_line(axis[:steps], factors - 1, used))
    if slope >= 0:
        raise GlmactError(f"The factors do not fall towards 1, so no tail curve decays. {advice}")
    excess = choice._excesses(factors)
    if np.log1p(excess).sum() > np.log(1000):
        raise GlmactError(f"The curve decays so slowly that the tail exceeds 1,000. {advice}")
    grown = np.cumprod(1 + excess)
    factor = float(grown[-1])
    curve = {"intercept": intercept, "slope": slope}
    if used.sum() > 2:
        design = np.column_stack([np.ones(len(axis)), axis])
        known = design[:steps][used]
        scatter = np.log(factors[used] - 1) - known @ [intercept, slope]
        gradient = factor * (excess / (1 + excess)) @ design[steps:]
        variance = gradient @ np.linalg.solve(known.T @ known, gradient)
        curve["curve_se"] = float(np.sqrt(variance * (scatter @ scatter) / (used.sum() - 2)))
    notes = []
    if (skipped := window & (factors <= _LEAST_FACTOR)).any():
        notes.append(
            f"The tail's curve leaves out {named('step', np.flatnonzero(skipped) + 1)}, where "
            "nothing develops upwards, so it may overstate the tail."
        )
    further = np.exp(intercept + slope * choice._axis(steps + choice.periods)[-choice.periods :])
    if further.sum() > 0.1 * excess.sum():
        notes.append(
            f"The tail's curve has not died away after {choice.periods} periods, so its factor "
            "depends on where it is cut off. Choose Tail(periods=) with care."
        )
    if factor > np.prod(factors[factors > 1]):
        notes.append(
            f"The tail factor of {factor:.4g} exceeds all the development that the triangle shows."
        )
    return factor, excess * grown / (1 + excess), curve, notes
