"""The distribution of a year's loss to one party of a treaty."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.aggregate.totals.distribution import AggregateLoss, money
from glmact.core.checks import amounts, as_numbers, check_probability, either, like_input
from glmact.core.errors import GlmactError
from glmact.core.results import Result
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis
from glmact.severity.losses import uniforms

EXACT = "exact"
SIMULATED = "simulated"
_LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999)
#: A simulated quantile needs at least this many years above it.
_YEARS_BEYOND = 5


class YearlyLoss(Result):
    """A year's gross, ceded or net loss under a `Treaty`.

    Attributes
    ----------
    values, probabilities : array
        The possible totals in rising order, and their chances.
    method : {"exact", "simulated"}
        ``"exact"`` is on a grid, whose last value stands for all that lies beyond it.
    draws : int
        The number of simulated years, or 0.
    """

    def __init__(self, values: FloatArray, probabilities: FloatArray, draws: int = 0) -> None:
        self.values = values
        self.probabilities = probabilities
        self.draws = draws
        self.method = SIMULATED if draws else EXACT
        self.name = "loss"
        self._notes: list[Finding] = []
        #: The chance of the outcomes that are known only by their mean.
        self._unresolved = 0.0
        #: What the far tail adds to the mean (nothing, or infinity) and to the variance.
        self._far = np.zeros(2)
        self._exact_mean: float | None = None

    @classmethod
    def from_total(cls, total: AggregateLoss) -> "YearlyLoss":
        """Take a total on a grid, with one more value for what lies beyond it.

        Parameters
        ----------
        total : AggregateLoss

        Returns
        -------
        YearlyLoss
        """
        values = total.grid
        found = cls(values, total.pmf)
        if total.lost_mass > 0:
            end = total.step * len(values)
            beyond = float(total.mean() - values @ total.pmf) / total.lost_mass
            last = max(beyond, end) if np.isfinite(beyond) else end
            found = cls(np.append(values, last), np.append(total.pmf, total.lost_mass))
            found._unresolved = total.lost_mass if total.lost_mass > 1e-10 else 0.0
        far_mean = 0.0 if np.isfinite(total.mean()) else np.inf
        found._far = np.array([far_mean, max(total.var() - found.var(), 0.0)])
        found._notes = [note for note in total.accuracy_findings() if note.warning]
        return found

    @classmethod
    def from_years(cls, years: FloatArray, far: FloatArray, slope: float) -> "YearlyLoss":
        """Take simulated years, which hold ``slope`` of any claim too rare to be drawn.

        Parameters
        ----------
        years : array
        far : array
            What those claims add to the gross mean and variance.
        slope : float

        Returns
        -------
        YearlyLoss
        """
        found = cls(np.sort(years), np.full(len(years), 1 / len(years)), len(years))
        found._far = far * [slope, slope**2] if slope else np.zeros(2)
        return found

    def mapped(self, rising: Callable[[FloatArray], FloatArray], slope: float) -> "YearlyLoss":
        """Return the law of a function that never falls, and in the end has this slope.

        Parameters
        ----------
        rising : callable
        slope : float

        Returns
        -------
        YearlyLoss
        """
        # Rounding can disturb the order of values that should be equal.
        values = np.maximum.accumulate(np.maximum(rising(self.values), 0.0))
        found = YearlyLoss(values, self.probabilities, self.draws)
        found._notes = self._notes
        found._far = self._far * [slope, slope**2] if slope else np.zeros(2)
        if slope or np.ptp(values[-2:]):
            found._unresolved = self._unresolved
        return found

    def named(self, name: str, mean: float) -> "YearlyLoss":
        """Return the law with a name, and with its mean where that is known more exactly.

        Parameters
        ----------
        name : str
        mean : float

        Returns
        -------
        YearlyLoss
        """
        found = copy(self)
        found.name = name
        found._exact_mean = None if np.isnan(mean) else max(mean, 0.0)
        return found

    @property
    def params(self) -> pd.Series:
        """The mean and standard deviation."""
        return pd.Series({"mean": self.mean(), "std": self.std()})

    @cached_property
    def _at_least(self) -> FloatArray:
        """The chance of each value or a later one, and then zero."""
        if self.draws:
            return np.arange(self.draws, -1, -1) / self.draws
        from_the_top = np.cumsum(self.probabilities[::-1])[::-1]
        return np.asarray(np.minimum(np.append(from_the_top, 0.0), 1.0))

    def mean(self) -> float:
        """Return the expected loss; infinite if it has none."""
        if self._exact_mean is not None:
            return self._exact_mean
        return float(self.values @ self.probabilities + self._far[0])

    def var(self) -> float:
        """Return the variance; infinite if it has none."""
        gaps = self.values - self.values @ self.probabilities
        return max(float(gaps**2 @ self.probabilities + self._far[1]), 0.0)

    def std(self) -> float:
        """Return the standard deviation."""
        return float(np.sqrt(self.var()))

    def _refuse_beyond(self) -> None:
        raise GlmactError(
            f"That lies beyond the grid, which leaves out a probability of {self._unresolved:.3g}. "
            "Give the Treaty a larger step."
        )

    def sf(self, x: Any) -> Any:
        """Return the chance that the loss exceeds ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        x = amounts("x", x)
        if self._unresolved and np.any(np.isfinite(x) & (x > self.values[-2])):
            self._refuse_beyond()
        return like_input(self._at_least[np.searchsorted(self.values, x * (1 + 1e-10), "right")])

    def cdf(self, x: Any) -> Any:
        """Return the chance that the loss is at most ``x``.

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        return like_input(1 - np.asarray(self.sf(x)))

    def _rank(self, chances: FloatArray) -> Any:
        """Return where the chance of a later value first falls to each of these."""
        return np.searchsorted(-self._at_least[1:], -chances * (1 + 1e-10))

    def quantile(self, level: Any) -> Any:
        """Return the least loss whose cdf reaches ``level``: the value at risk.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        chances = 1 - check_probability("level", level)
        if np.any(chances < self._unresolved):
            self._refuse_beyond()
        if self.draws and np.any(chances * self.draws < _YEARS_BEYOND * (1 - 1e-9)):
            raise GlmactError(
                f"{self.draws:,} simulated years are too few for that level. Give fit() at least "
                f"draws={int(np.ceil(_YEARS_BEYOND / chances.min()))}."
            )
        return like_input(self.values[self._rank(chances)])

    ppf = quantile

    def quantile_error(self, level: float) -> float:
        """Return a quantile's standard error from simulation; 0 if it is exact.

        Parameters
        ----------
        level : float

        Returns
        -------
        float
        """
        chance = 1 - float(check_probability("level", level))
        if not self.draws:
            return 0.0
        reach = 2 * np.sqrt(chance * (1 - chance) / self.draws)
        ends = self.values[self._rank(np.clip([chance + reach, chance - reach], 0, 1))]
        return float(np.ptp(ends) / 4)

    def stop_loss(self, retention: Any, limit: float | None = None) -> Any:
        """Return the expected part of the loss above ``retention``, up to any ``limit``.

        Parameters
        ----------
        retention : float or array
        limit : float, optional
            The cover's width.

        Returns
        -------
        float or array
        """
        starts = amounts("retention", retention)
        width = np.inf if limit is None else float(as_numbers("limit", limit, 0))
        self.sf(starts if np.isinf(width) else starts + width)  # refuses what is beyond the grid
        found = [np.clip(self.values - one, 0, width) @ self.probabilities for one in starts.flat]
        far = self._far[0] if np.isinf(width) else 0.0
        return like_input(np.reshape(found, starts.shape) + far)

    def tvar(self, level: Any) -> Any:
        """Return the mean of the worst ``1 - level`` of years, splitting an atom at the edge.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        edge = self.quantile(level)
        return like_input(edge + self.stop_loss(edge) / (1 - check_probability("level", level)))

    expected_shortfall = tvar

    def rvs(
        self, size: Any = None, random_state: Any = None, *, seed: Any = None, draws: Any = None
    ) -> Any:
        """Draw years' losses.

        Parameters
        ----------
        size : int or tuple, optional
            ``draws`` is another name for it.
        seed : int, optional
            ``random_state`` is scipy's name for it.

        Returns
        -------
        float or array
        """
        chances = uniforms(either("size", size, "draws", draws), random_state, seed)
        return like_input(self.values[self._rank(chances)])

    def known_levels(self, levels: Sequence[float] = _LEVELS) -> list[float]:
        """Return those of the levels at which a quantile is known.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        list of float
        """
        least = _YEARS_BEYOND / self.draws if self.draws else self._unresolved
        return [level for level in levels if 1 - level >= least]

    def risk_measures(self, levels: Any = None) -> pd.DataFrame:
        """Return the quantile and TVaR at each level, and a simulated quantile's error.

        Parameters
        ----------
        levels : list of float, optional

        Returns
        -------
        DataFrame
        """
        levels = self.known_levels() if levels is None else levels
        levels = np.atleast_1d(check_probability("levels", levels))
        table = {"quantile": self.quantile(levels), "tvar": self.tvar(levels)}
        if self.draws:
            table["quantile_error"] = np.array([self.quantile_error(level) for level in levels])
        return pd.DataFrame(table, pd.Index(levels, name="level"))

    def draw_tail(self, ax: Any, **style: Any) -> None:
        """Draw the chance of a larger loss on some axes, down to one in a thousand.

        Parameters
        ----------
        ax : matplotlib Axes
        **style
            Of the line.
        """
        chances = np.geomspace(1, max(1e-3, 2 * self._unresolved), 400)
        ax.plot(self.values[self._rank(chances)], chances, **style)
        amount_axis(ax.xaxis)
        ax.set(xlabel="A year's loss", ylabel="Chance of a larger loss", yscale="log")

    def _title(self) -> str:
        return f"A year's {self.name}"

    def _facts(self) -> dict[str, str]:
        return {"Mean": money(self.mean()), "Standard deviation": money(self.std())}

    def _conventions(self) -> dict[str, str]:
        method = f"simulated, {self.draws:,} years" if self.draws else "exact on a grid"
        return {"Method": method, "Quantile": "the least amount whose cdf reaches the level"}

    def _findings(self) -> list[Finding]:
        return [Finding(f"The {self.name}: {note.text}") for note in self._notes]

    def _tables(self) -> list[Table]:
        return [Table("Risk measures", self.risk_measures().rename(index="{:.1%}".format))]

    def _charts(self) -> dict[str, Chart]:
        return {"tail": Chart("Tail", self.draw_tail)}
