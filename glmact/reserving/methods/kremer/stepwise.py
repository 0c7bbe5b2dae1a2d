"""What Kremer's methods share: a fitted curve from each cumulative amount to the next."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_count
from glmact.core.errors import GlmactError, named, warn
from glmact.core.simulation import Seed
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Finding, Table, format_number
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import reached_width
from glmact.reserving.methods.bootstrap import BootstrapResult, Noise
from glmact.reserving.methods.chain_ladder import mack
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import check_same_ages

#: Sigma is drawn on at least these degrees of freedom, so that the errors have a kurtosis.
_LEAST_DF = 6


class Curve(Protocol):
    """A fitted step. With ``log_scale``, its value and errors are those of the log amount."""

    @property
    def params(self) -> dict[str, float]: ...
    @property
    def log_scale(self) -> bool: ...
    def value(self, before: FloatArray, first: FloatArray) -> FloatArray: ...
    def gradient(self, before: FloatArray, first: FloatArray) -> FloatArray: ...


@dataclass(frozen=True, eq=False)
class Pairs:
    """One step's data, and the amounts ``ahead`` that the step has still to project."""

    dev: int
    before: FloatArray
    after: FloatArray
    first: FloatArray
    volume: FloatArray
    ahead: FloatArray

    def mean_square(self, miss: FloatArray) -> float:
        """Return a curve's weighted mean squared error; zero if its misses are only rounding."""
        if np.abs(miss).max() <= 1e-11 * np.abs(self.after).max():
            return 0.0
        return float(np.average(miss**2, weights=self.volume))


@dataclass(frozen=True, eq=False)
class Choice:
    """A step's chosen ``curve``, and a table row for each candidate.

    ``forms`` holds every curve that might have been chosen, the simplest first, with its prior
    weight.
    """

    curve: Curve
    rows: list[dict[str, Any]]
    forms: list[tuple[Curve, float]]


@dataclass(frozen=True, eq=False)
class Steps:
    """Each step's data, choice and origins used; the cells that develop, and their forecast."""

    fitted: list[tuple[Pairs, Choice, BoolArray]]
    live: BoolArray
    increments: FloatArray


@dataclass(frozen=True, eq=False)
class _Form:
    """A fitted curve's errors: ``loadings`` takes unit residuals to those of its parameters.

    A simulated amount past ``reach`` develops in proportion, or exponential steps would explode.
    """

    curve: Curve
    loadings: FloatArray
    relative_sigma: float
    size: float
    squared_error: float
    residuals: FloatArray
    reach: float


def form_probabilities(
    squared_errors: FloatArray, counts: FloatArray, priors: FloatArray, observations: int
) -> FloatArray:
    """Return the posterior probabilities of curves with so many parameters; the first is simplest.

    The prior of the extra parameters is Zellner's (1986), under which an exact fit to a few points
    is not proof.
    """
    spread = 1.0 + observations**2
    ratios = squared_errors / squared_errors[0] if squared_errors[0] > 0 else counts * 0 + 1
    logs = -(observations - counts[0]) / 2 * np.log(1 / spread + (1 - 1 / spread) * ratios)
    return np.asarray(special.softmax(np.log(priors) + logs - counts / 2 * np.log(spread)))


def to_amount(curve: Curve, value: FloatArray) -> FloatArray:
    """Undo the curve's scale."""
    with np.errstate(over="ignore"):
        return np.exp(value) if curve.log_scale else value


class StepwiseModel(ReservingMethod):
    """An estimator that chooses a curve for each step; origins without claims take no part."""

    by_totals = False

    def __init__(self, triangle: Triangle, weights: Any) -> None:
        self.triangle = check_triangle(triangle)
        self.weights = weights
        self.volumes = _volumes(triangle, weights)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        if self.weights is None or isinstance(self.weights, str):
            return {}
        if np.ndim(self.weights) == 2:
            check_same_ages(self.triangle.timeline, triangle.timeline, "weights")
        table = self.triangle.label(self.volumes).reindex(triangle.origins)
        return {"weights": table.iloc[:, : triangle.shape[1]].to_numpy()}

    @abstractmethod
    def choose(self, pairs: Pairs) -> Choice:
        """Choose a step's curve."""

    def _fit_steps(self) -> Steps:
        """Choose each step's curve in turn, and project the latest amounts along them."""
        triangle = self.triangle
        amounts = triangle.cumulative_values
        latest = triangle.latest_values
        if np.any(unknown := np.isnan(latest + amounts[:, 0]) & (triangle.ages > 0)):
            where = named("origin", triangle.origins[unknown])
            raise GlmactError(
                f"The first or latest amount is unknown for {where}. Use fill_missing()."
            )
        live = triangle.future() & (latest != 0)[:, None]
        live[:, max(reached_width(triangle), 2) :] = False
        current = np.nan_to_num(latest)
        increments = np.zeros(triangle.shape)
        fitted = []
        for col in range(1, triangle.shape[1]):
            step = amounts[:, col - 1 : col + 1]
            ahead = live[:, col]
            used = np.asarray(~np.isnan(step).any(axis=1) & step.any(axis=1))
            if not step[used, 0].any():
                if ahead.any():
                    raise GlmactError(
                        f"No origin with claims shows the step from dev {col} to {col + 1}. "
                        "Use a method that rests on the exposure."
                    )
                continue
            pairs = Pairs(
                col + 1,
                amounts[used, col - 1],
                amounts[used, col],
                amounts[used, 0],
                self.volumes[used, col],
                current[ahead],
            )
            choice = self.choose(pairs)
            fitted.append((pairs, choice, used))
            with np.errstate(all="ignore"):
                value = choice.curve.value(current[ahead], amounts[ahead, 0])
                following = to_amount(choice.curve, value)
                increments[ahead, col] = following - current[ahead]
            current[ahead] = following
        return Steps(fitted, live, increments)


def _volumes(triangle: Triangle, weights: Any) -> FloatArray:
    if isinstance(weights, str):
        if weights != "exposure" or triangle.exposure is None:
            raise GlmactError("weights must be numbers, or 'exposure' for a triangle that has one.")
        weights = triangle.exposure
    if isinstance(weights, pd.Series | pd.DataFrame):
        weights = weights.reindex(triangle.origins)
    if isinstance(weights, pd.DataFrame) and set(weights) == set(triangle.cumulative):
        weights = weights[triangle.cumulative.columns]
    try:
        given = np.asarray(1.0 if weights is None else weights, dtype=float)
        volumes = np.broadcast_to(given[:, None] if given.ndim == 1 else given, triangle.shape)
    except (TypeError, ValueError):
        raise GlmactError("weights needs a number for each origin, or for each cell.") from None
    bad = ~((volumes > 0) & (volumes < np.inf))[:, 1:].all(axis=1) & (triangle.latest_values != 0)
    if bad.any():
        where = named("origin", triangle.origins[bad])
        raise GlmactError(
            f"The weights must be positive, future cells included; not so for {where}."
        )
    return np.where(volumes > 0, volumes, 1.0)


class StepwiseResults(BootstrapResult):
    """A fitted method of Kremer's.

    Attributes
    ----------
    params : Series
        By the development period that a step leads to, and the parameter's name.
    candidates : DataFrame
        Every candidate of every step; ``chosen`` marks those in use.
    """

    _fits_cumulative = True

    def __init__(self, model: StepwiseModel, steps: Steps, draws: int, seed: Seed) -> None:
        self.model = model
        self.triangle = triangle = model.triangle
        self._live = steps.live
        self._curves = {pairs.dev - 1: choice.curve for pairs, choice, _ in steps.fitted}
        self._forms: dict[int, tuple[_Form, list[_Form], FloatArray]] = {}
        self._grids = np.full((2, *triangle.shape), np.nan)
        relative = np.full(triangle.shape[1], np.nan)
        for pairs, choice, used in steps.fitted:
            relative[pairs.dev - 1] = self._weigh_forms(choice, pairs, used).relative_sigma
        self._relative_sigma = np.sqrt(mack.extrapolate_mack(relative**2))
        self.candidates = pd.DataFrame(
            [{"dev": pairs.dev, **row} for pairs, choice, _ in steps.fitted for row in choice.rows]
        )
        labelled = {
            (col + 1, name): value
            for col, curve in self._curves.items()
            for name, value in curve.params.items()
        }
        self.params = pd.Series(labelled, name="estimate", dtype=float)
        self.params.index.names = ["dev", "parameter"][: self.params.index.nlevels]
        gaps = []
        if np.any(lacking := np.isnan(self._relative_sigma) & self._live.any(axis=0)):
            gaps.append(
                f"No error can be estimated for the step to dev {int(np.argmax(lacking)) + 1}: it "
                "is fitted exactly, and so is every earlier step. Use more data or a simpler model."
            )
        self._bootstrap(triangle, steps.increments, check_count("draws", draws, 2), seed, gaps)
        for note in self._cautions():
            warn(note)

    def _weigh_forms(self, choice: Choice, pairs: Pairs, used: BoolArray) -> _Form:
        """Store a step's residuals and its rival forms with their odds; return the chosen form."""
        col = pairs.dev - 1
        chosen = self._assess(choice.curve, pairs)
        fitted = to_amount(choice.curve, choice.curve.value(pairs.before, pairs.first))
        self._grids[:, used, col] = chosen.residuals, fitted
        forms = [self._assess(curve, pairs) for curve, _ in choice.forms]
        odds = form_probabilities(
            np.array([form.squared_error for form in forms]),
            np.array([len(form.loadings) for form in forms], dtype=float),
            np.array([prior for _, prior in choice.forms]),
            len(pairs.after),
        )
        self._forms[col] = chosen, forms, odds
        return chosen

    def _assess(self, curve: Curve, pairs: Pairs) -> _Form:
        root = np.sqrt(pairs.volume)
        fitted = curve.value(pairs.before, pairs.first)
        residual = root * ((np.log(pairs.after) if curve.log_scale else pairs.after) - fitted)
        slopes = curve.gradient(pairs.before, pairs.first) * root[:, None]
        norms = np.linalg.norm(slopes, axis=0)
        loadings = np.linalg.pinv(slopes / norms) / norms[:, None]
        if self.model.by_totals and slopes.shape[1] == 1:
            loadings = (1 / root)[None, :] / np.sum(slopes[:, 0] / root)
        df = len(root) - slopes.shape[1]
        size = 1.0 if curve.log_scale else float(np.abs(pairs.before).mean())
        sigma = float(np.sqrt(residual @ residual / df)) if df > 0 else np.nan
        # Each residual's variance, as a share of its error's: 1 less the leverage.
        unfitted = np.square(np.eye(len(root)) - slopes @ loadings).sum(axis=1)
        has_residual = (unfitted > 1e-8) & (sigma > 1e-12 * size)
        spread = np.where(has_residual, sigma * np.sqrt(unfitted), np.nan)
        squared_error = float(pairs.volume @ (pairs.after - to_amount(curve, fitted)) ** 2)
        reach = np.abs(np.r_[pairs.before, pairs.ahead]).max() if curve.log_scale else np.inf
        return _Form(curve, loadings, sigma / size, size, squared_error, residual / spread, reach)

    def _draw(self, size: int, parameter: Noise, process: Noise) -> FloatArray:
        triangle = self.triangle
        cells = np.zeros((size, *self._future.shape))
        current = np.tile(np.nan_to_num(triangle.latest_values), (size, 1))
        for col, (chosen, forms, odds) in self._forms.items():
            rows = self._live[:, col]
            if not rows.any():
                continue
            if not parameter.active:
                forms = [chosen]
                odds = np.ones(1)
            before = current[:, rows]
            first = np.broadcast_to(triangle.cumulative_values[rows, 0], before.shape)
            noise = process(before.shape) / np.sqrt(self.model.volumes[rows, col])
            shocks = parameter((size, chosen.loadings.shape[1]))
            picks = parameter.rng.choice(len(forms), size, p=odds)
            after = np.empty(before.shape)
            for at in np.unique(picks):
                form = forms[at]
                own = picks == at
                curve = form.curve
                reach = form.reach
                amounts = np.minimum(before[own], reach), first[own]
                # Exact for a curve linear in its parameters, and else one Gauss-Newton step.
                shift = shocks[own] @ form.loadings.T
                error = noise[own] + (curve.gradient(*amounts) * shift[:, None, :]).sum(axis=-1)
                is_exact = np.isnan(form.relative_sigma)
                sigma = form.size * (self._relative_sigma[col] if is_exact else form.relative_sigma)
                if len(forms) > 1:  # sigma is least sure where it has picked the form
                    df = max(len(form.residuals) - len(form.loadings), _LEAST_DF)
                    error *= np.sqrt(df / parameter.rng.chisquare(df, (own.sum(), 1)))
                after[own] = to_amount(curve, curve.value(*amounts) + sigma * error)
                after[own] *= np.maximum(before[own] / reach, 1.0)
            # A user's curve may have no value where a draw has fallen below zero.
            after = np.where(np.isnan(after) & (before <= 0), before, after)
            current[:, rows] = after
            cells[:, rows, col] = after - before
        return np.asarray(cells[:, self._future])

    def _residual_grids(self) -> tuple[FloatArray, FloatArray]:
        return self._grids[0], self._grids[1]

    def _conventions(self) -> dict[str, str]:
        return {
            "Volumes": "equal" if self.model.weights is None else "as given",
            "Exact steps": "take their relative sigma from the two steps before, by Mack's rule",
            "Choice of form": "in the errors: each draw takes a candidate by its posterior odds",
            **super()._conventions(),
        }

    def _cautions(self) -> list[str]:
        """Return what the fit warns of."""
        seen = np.nan_to_num(self.triangle.cumulative_values)
        notes = []
        if max(np.abs(self._increments).max(), self.total["se"]) > 10 * np.abs(seen).max():
            notes.append(
                "A curve is extrapolated far beyond its data: a forecast increment, or the error, "
                "is over ten times any amount seen. Use a simpler form."
            )
        sunk = (self.completed.to_numpy() < 0).any(axis=1) & (seen >= 0).all(axis=1)
        if sunk.any():
            notes.append(
                "A curve is extrapolated to a negative cumulative amount for "
                f"{named('origin', self.triangle.origins[sunk])}. Use a simpler form."
            )
        return notes

    def _method_findings(self) -> list[Finding]:
        notes = self._cautions()
        reserve = self.total["reserve"]
        se = self.total["se"]
        if abs(self._drift) > max(max(0.25, 4 / np.sqrt(self._draws)) * se, 1e-6 * abs(reserve)):
            notes.append(
                f"The simulated outcomes average {format_number(reserve + self._drift)}, not the "
                "reserve: other forms fit about as well, or the curves bend within their reach. "
                "The error includes that gap."
            )
        return [Finding(note) for note in notes]

    def _method_tables(self) -> list[Table]:
        note = "dev is the period that a step leads to."
        tried = self.candidates.set_index("dev") if len(self.candidates) else self.candidates
        return [
            Table("Parameters", self.params.to_frame(), ".6g", note),
            Table("Candidates", tried, dict.fromkeys(tried.select_dtypes(float), ".6g")),
        ]
