"""A tail's factor, its errors and its timing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError, named
from glmact.core.types import FloatArray
from glmact.report import Table
from glmact.reserving.patterns import Pattern
from glmact.reserving.tails.choice import PlacedTail
from glmact.reserving.tails.curves import CURVES, LEAST_FACTOR, straight_line

#: Payments are spread until this share of the tail is left, which joins the last of them.
_REMAINDER = 1e-3


@dataclass(frozen=True, eq=False)
class FittedTail:
    """A tail's factor and errors. ``shares`` is the part of its amount paid in each period."""

    choice: PlacedTail
    factor: float
    se: float
    sigma: float | None
    shares: FloatArray
    curve: dict[str, float]
    notes: list[str]
    #: Why ``se`` or ``sigma`` is NaN.
    error_gaps: list[str]
    #: The number of the triangle's last steps whose factors the tail replaces.
    replaced: int = 0

    def series(self) -> pd.Series:
        sigma = {} if self.sigma is None else {"sigma": self.sigma}
        return pd.Series({"factor": self.factor, "se": self.se, **sigma, **self.curve}, name="tail")

    def table(self) -> Table:
        note = ""
        if "curve_se" in self.curve:
            note = "curve_se is the error that the line's own scatter implies."
        return Table("Tail", self.series().to_frame().T, ",.4f", note)

    def spread(self, increments: FloatArray) -> FloatArray:
        """Replace the last column, which is the whole tail, with one for each of its periods."""
        return np.concatenate([increments[..., :-1], increments[..., -1:] * self.shares], axis=-1)

    def _source(self) -> tuple[str, str]:
        """Say where the factor comes from, and how its amount is spread."""
        choice = self.choice
        if isinstance(choice.factor, Pattern):
            return "from the pattern", "along the pattern"
        if not isinstance(choice.factor, str):
            return "given", f"each period pays {choice.period_decay:.3g} of the one before"
        curve = choice.factor.replace("_", " ")
        window = f"from step {choice.first or 1} to {choice.last or 'the last'}"
        return (
            f"{curve} curve fitted {window}, and run for {choice.periods} periods",
            "along the curve",
        )

    def conventions(self) -> dict[str, str]:
        choice = self.choice
        source, timing = self._source()
        if self.replaced:
            age = choice.timeline.age_months(choice.steps)[-self.replaced]
            source += f"; it also replaces the factors from {age} months on"
        trend = "from the steps' log-linear trend"
        errors = trend if choice.se is None else "given"
        if choice.se == "curve":
            errors = "from the curve's coefficients"
        if self.sigma is not None:
            errors += f"; sigma {trend if choice.sigma is None else 'given'}"
        return {
            "Tail": f"{self.factor:.6g}: {source}",
            "Tail error": f"independent of the factors; standard error {errors}",
            "Tail timing": f"{timing}, over {len(self.shares)} periods",
        }


def fit_tail(
    choice: PlacedTail, factors: FloatArray, errors: FloatArray, sigma: FloatArray | None = None
) -> FittedTail:
    """Estimate a tail from the steps' factors, standard errors and, for Mack's model, sigmas."""
    curve: dict[str, float] = {}
    notes: list[str] = []
    gaps: list[str] = []
    if sigma is None and choice.sigma is not None:
        raise GlmactError("A tail's sigma belongs to Mack's model, which this method does not use.")
    replaced = choice.replaced(len(factors))
    if choice.is_curve:
        curve, notes = _describe_curve(choice, factors)
    growth = choice.growth(factors)[replaced:]
    factor = float(growth[-1] / growth[0])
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
    shares = _shares(choice, np.diff(growth))
    return FittedTail(choice, factor, se, spread, shares, curve, notes, gaps, replaced)


def _shares(choice: PlacedTail, payments: FloatArray) -> FloatArray:
    """Return the part of the tail's amount that falls in each period."""
    if not isinstance(
        choice.factor, str | Pattern
    ):  # a factor of 1 has a timing too, for its error
        payments = choice.period_decay ** np.arange(float(choice.periods))
    if not payments.sum():
        return np.ones(1)
    if isinstance(choice.factor, Pattern):
        return np.asarray(payments / payments.sum())
    paid = np.cumsum(payments) / payments.sum()
    return np.diff(np.r_[0.0, paid[paid < 1 - _REMAINDER], 1.0])


def _log_line(y: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Regress the logs of the positive values on the step."""
    step = np.arange(1.0, len(y) + 1)
    return straight_line(step, np.log(np.where(y > 0, y, 1.0)), y > 0)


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
    advice = f"Give it, as in tail=Tail(..., {name}=...) (--tail-{name})."
    intercept, slope = _log_line(factors - 1)
    level, fall = _log_line(values)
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


def require_curve(choice: PlacedTail, factors: FloatArray) -> None:
    """Refuse a curve that cannot be fitted to the factors, or that gives an absurd tail."""
    count = np.count_nonzero(choice.window(len(factors)) & (factors > LEAST_FACTOR))
    advice = "Give the tail as a factor, or fit the curve to other steps with Tail(first=, last=)."
    if count < 2:
        raise GlmactError(
            f"A tail curve needs two factors above 1, and its steps have {count}. {advice}"
        )
    total = choice.growth(factors)[-1]
    if np.isnan(total):
        raise GlmactError(f"The factors do not fall towards 1, so no tail curve decays. {advice}")
    if not choice.factor_after(factors) <= 1000:
        raise GlmactError(f"The curve decays so slowly that the tail exceeds 1,000. {advice}")


def _describe_curve(choice: PlacedTail, factors: FloatArray) -> tuple[dict[str, float], list[str]]:
    """Return the statistics of a curve's line, and notes on it."""
    require_curve(choice, factors)
    known = len(factors)
    curve = CURVES[str(choice.factor)]
    window = choice.window(known)
    used = window & (factors > LEAST_FACTOR)
    intercept, slope = map(float, curve.fit(factors, used))
    axis = choice.curve_axis(known)[-choice.periods :]
    excess = curve.excess(intercept + slope * axis)
    factor = float(np.prod(1 + excess))
    statistics = {"intercept": intercept, "slope": slope}
    if used.sum() > 2:
        design = np.column_stack([np.ones(known), curve.axis(known)])[used]
        scatter = curve.transform(factors[used] - 1) - design @ [intercept, slope]
        by_line = factor * curve.derivative(intercept + slope * axis) / (1 + excess)
        gradient = np.array([by_line.sum(), by_line @ axis])
        variance = gradient @ np.linalg.solve(design.T @ design, gradient)
        statistics["curve_se"] = float(np.sqrt(variance * (scatter @ scatter) / (used.sum() - 2)))
    notes = []
    if (skipped := window & (factors <= LEAST_FACTOR)).any():
        notes.append(
            f"The tail's curve leaves out {named('step', np.flatnonzero(skipped) + 1)}, where "
            "nothing develops upwards, so it may overstate the tail."
        )
    further = curve.axis(known + 2 * choice.periods)[-choice.periods :]
    if curve.excess(intercept + slope * further).sum() > 0.1 * excess.sum():
        notes.append(
            f"The tail's curve has not died away after {choice.periods} periods, so its factor "
            "depends on where it is cut off. Choose Tail(periods=) with care."
        )
    if factor > np.prod(factors[factors > 1]):
        notes.append(
            f"The tail factor of {factor:.4g} exceeds all the development that the triangle shows."
        )
    return statistics, notes
