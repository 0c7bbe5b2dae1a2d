"""The distribution of a total loss, on a grid."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.aggregate.totals.approximations import NormalPower, translated_gamma
from glmact.aggregate.totals.claims import RULES, snap
from glmact.core.checks import amounts, check_probability, either, like_input
from glmact.core.errors import GlmactError, UndefinedError
from glmact.core.results import Result
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis
from glmact.severity.losses import uniforms

_LEVELS = (0.5, 0.75, 0.9, 0.95, 0.99, 0.995, 0.999)
#: Lost mass up to this changes no probability that anyone reads.
_HARMLESS = 1e-10
#: With more lost mass than this, draws would owe too much to the tail that stands in for it.
_MOST_LOST = 1e-3


def money(value: float) -> str:
    """Write an amount to six figures or to the unit, whichever is finer."""
    if not np.isfinite(value):
        return "infinite"
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


class AggregateLoss(Result):
    """The distribution of a total loss; `compound` and the portfolio functions return one.

    Moments, TVaR and stop-loss premiums include whatever lies beyond the grid.

    Attributes
    ----------
    pmf : array
        The probabilities of 0, ``step``, 2 ``step`` and so on.
    step : float
    lost_mass : float
        The probability that the total lies beyond the grid.
    method : str
    error_bound : float
        For De Pril's approximation, a bound on the sum of the absolute errors in ``pmf``.
    """

    def __init__(
        self,
        pmf: FloatArray,
        step: float,
        *,
        lost_mass: float,
        cumulants: FloatArray,
        undiscretised: FloatArray,
        method: str,
        model: dict[str, str],
        rule: str,
        order: int | None,
        error_bound: float,
    ) -> None:
        self.pmf = pmf
        self.step = step
        self.lost_mass = lost_mass
        self.method = method
        self.order = order
        self.error_bound = error_bound
        self._cumulants = cumulants
        self._undiscretised = undiscretised
        self._model = model
        self._rule = rule
        same = np.allclose(cumulants, undiscretised, rtol=1e-11, atol=0)
        self._on_grid = same and np.isfinite(cumulants).all()

    @property
    def grid(self) -> FloatArray:
        """The amounts to which ``pmf`` belongs."""
        return self.step * np.arange(len(self.pmf))

    @property
    def params(self) -> pd.Series:
        """The mean, standard deviation and skewness."""
        return pd.Series({"mean": self.mean(), "std": self.std(), "skewness": self.skewness()})

    @cached_property
    def _below(self) -> FloatArray:
        return np.minimum(np.cumsum(self.pmf), 1.0)

    @cached_property
    def _above(self) -> FloatArray:
        """Summed from the far end, to keep the digits of small probabilities."""
        return np.minimum(np.append(np.cumsum(self.pmf[:0:-1])[::-1], 0.0) + self.lost_mass, 1.0)

    @cached_property
    def _excess(self) -> FloatArray:
        """The stop-loss premium at each grid point, and at one more."""
        excess = self.step * np.append(np.cumsum(self._above[::-1])[::-1], 0.0)
        return excess + (max(self.mean() - excess[0], 0.0) if self.lost_mass else 0.0)

    def mean(self) -> float:
        """Return the expected total; infinite if the claims have no mean."""
        return float(self._cumulants[0])

    def var(self) -> float:
        """Return the variance; infinite if the claims have none."""
        return max(float(self._cumulants[1]), 0.0)

    def std(self) -> float:
        """Return the standard deviation."""
        return float(np.sqrt(self.var()))

    def skewness(self) -> float:
        """Return the skewness: infinite without a third moment, and 0 for a constant."""
        if np.isinf(self._cumulants[2]):
            return np.inf
        return float(self._cumulants[2] / self.var() ** 1.5) if self.var() else 0.0

    def _refuse_beyond(self, what: str) -> None:
        raise GlmactError(
            f"{what} lies beyond the grid, which ends at {money(self.step * (len(self.pmf) - 1))} "
            f"and leaves out a probability of {self.lost_mass:.3g}. Give a larger size or step."
        )

    def _locate(self, name: str, x: Any) -> tuple[FloatArray, Any]:
        """Return amounts, and the grid point at or below each (-1 below zero)."""
        values = amounts(name, x)
        at = snap(np.clip(values / self.step, -1, len(self.pmf)), "down").astype(int)
        beyond = (at >= len(self.pmf)) & np.isfinite(values)
        if self.lost_mass > _HARMLESS and beyond.any():
            self._refuse_beyond(money(float(values[beyond].max())))
        return values, np.minimum(at, len(self.pmf) - 1)

    def cdf(self, x: Any) -> Any:
        """Return P(total <= x).

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        values, at = self._locate("x", x)
        return like_input(np.where(at < 0, 0.0, np.where(values == np.inf, 1.0, self._below[at])))

    def sf(self, x: Any) -> Any:
        """Return P(total > x).

        Parameters
        ----------
        x : float or array

        Returns
        -------
        float or array
        """
        values, at = self._locate("x", x)
        return like_input(np.where(at < 0, 1.0, np.where(values == np.inf, 0.0, self._above[at])))

    def quantile(self, level: Any) -> Any:
        """Return the least grid amount whose cdf reaches ``level``: the value at risk.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        levels = check_probability("level", level)
        # The slack stops rounding error from deciding a level that the cdf meets exactly.
        at = np.searchsorted(self._below, levels * (1 - 1e-12))
        if self.order is None:
            upper = np.searchsorted(-self._above, -(1 - levels) * (1 + 1e-10))
            at = np.where(levels > 0.5, upper, at)
        if np.any(at >= len(self.pmf)):
            if self.error_bound > self.lost_mass:
                raise GlmactError(
                    f"De Pril's approximation of order {self.order} holds a probability of only "
                    f"{self._below[-1]:.6g}. Raise order, or leave it out."
                )
            self._refuse_beyond(f"The {levels.max():.10g} quantile")
        return like_input(self.step * at)

    def ppf(self, level: Any) -> Any:
        """Return `quantile`, by scipy's name.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        return self.quantile(level)

    def rvs(
        self, size: Any = None, random_state: Any = None, *, seed: Any = None, draws: Any = None
    ) -> Any:
        """Draw totals.

        Parameters
        ----------
        size : int or tuple, optional
            ``draws`` is another name for it.
        seed : int or Generator, optional
            ``random_state`` is scipy's name for it.

        Returns
        -------
        float or array
            Grid amounts. A draw beyond the grid comes from the Pareto tail that keeps the mean.
        """
        chances = uniforms(either("size", size, "draws", draws), random_state, seed)
        held = self._above[0] + self.pmf[0] if self.order else 1.0  # De Pril's does not sum to one
        chances = chances * held
        totals = self.step * np.minimum(np.searchsorted(-self._above, -chances), len(self.pmf) - 1)
        if self.lost_mass <= _HARMLESS:
            return like_input(totals)
        if self.lost_mass > _MOST_LOST:
            self._refuse_beyond("Too much of the distribution to draw from")
        end = self.step * len(self.pmf)
        # The shape for which the mean excess over the grid's end is as it should be.
        shape = 1 - end / (end + self._excess[-1] / self.lost_mass)
        beyond = end * (self.lost_mass / chances) ** shape
        return like_input(np.where(chances < self.lost_mass, beyond, totals))

    def stop_loss(self, retention: Any, limit: float | None = None) -> Any:
        """Return the expected part of the total above ``retention``, up to any ``limit``.

        Parameters
        ----------
        retention : float or array
        limit : float, optional
            The cover's width.

        Returns
        -------
        float or array
        """
        values, at = self._locate("retention", retention)
        if limit is not None:
            width = amounts("limit", limit)
            if np.any(width < 0):
                raise GlmactError(f"limit must be at least 0, not {limit!r}.")
            if np.all(np.isfinite(width)):
                return like_input(self._limited(values + width) - self._limited(values))
        inside = self._excess[at] - (np.minimum(values, 1e300) - self.step * at) * self._above[at]
        premium = np.where(at < 0, self.mean() - values, np.maximum(inside, 0))
        return like_input(np.where(values == np.inf, 0.0, premium))

    def _limited(self, x: FloatArray) -> FloatArray:
        """Return E[min(total, x)], which is finite even when the mean is not."""
        values, at = self._locate("retention", x)
        area = self.step * np.append(0.0, np.cumsum(self._above))
        part = np.minimum(values - self.step * at, self.step) * self._above[at]
        return np.where(at < 0, values, area[at] + part)

    def tvar(self, level: Any) -> Any:
        """Return the mean of the worst ``1 - level`` of outcomes, splitting an atom at the edge.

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

    def _three_moments(self) -> tuple[float, float, float]:
        if not 0 < self.skewness() < np.inf:
            raise UndefinedError(
                "The approximation needs a finite, positive skewness, and the total's is "
                f"{self.skewness():.3g}. Use quantile(), or give the claims a limit."
            )
        return self.mean(), self.std(), self.skewness()

    def normal_power(self) -> NormalPower:
        """Return the normal-power approximation, with ``cdf``, ``sf`` and ``ppf``."""
        return NormalPower(*self._three_moments())

    def translated_gamma(self) -> Any:
        """Return the frozen scipy.stats gamma law with the same first three moments."""
        return translated_gamma(*self._three_moments())

    def risk_measures(self, levels: Any = _LEVELS) -> pd.DataFrame:
        """Return the quantile, TVaR and stop-loss premium at each level, and approximations.

        Parameters
        ----------
        levels : list of float, optional

        Returns
        -------
        DataFrame
        """
        levels = np.atleast_1d(check_probability("levels", levels))
        edges = self.quantile(levels)
        table = {"quantile": edges, "tvar": self.tvar(levels), "stop_loss": self.stop_loss(edges)}
        if 0 < self.skewness() < np.inf:
            table["normal_power"] = self.normal_power().ppf(levels)
            table["translated_gamma"] = self.translated_gamma().ppf(levels)
        return pd.DataFrame(table, pd.Index(levels, name="level"))

    def _title(self) -> str:
        return "Aggregate loss distribution"

    def _shown_levels(self) -> list[float]:
        return [level for level in _LEVELS if level < min(self._below[-1], 1 - self.lost_mass)]

    def _facts(self) -> dict[str, str]:
        facts = {"Mean": money(self.mean()), "Standard deviation": money(self.std())}
        facts["Skewness"] = money(round(self.skewness(), 3))
        if 0.995 in self._shown_levels():
            facts["99.5% quantile"] = money(self.quantile(0.995))
            facts["99.5% TVaR"] = money(self.tvar(0.995))
        return {**facts, "Mass beyond the grid": f"{self.lost_mass:.2g}"}

    def _conventions(self) -> dict[str, str]:
        approximate = f"; De Pril's approximation of order {self.order}" if self.order else ""
        return {
            **self._model,
            "Method": self.method + approximate,
            "Grid": f"{len(self.pmf):,} points, {self.step:,.6g} apart",
            **({} if self._on_grid else {"Discretisation": RULES[self._rule]}),
            "Quantile": "the least grid amount whose cdf reaches the level",
            "TVaR": "the mean of the quantiles above the level, beyond the grid too",
        }

    def accuracy_findings(self, strict: bool = True) -> list[Finding]:
        """Say what limits the accuracy; unless ``strict``, a step must be gross to be a warning.

        Parameters
        ----------
        strict : bool

        Returns
        -------
        list of Finding
        """
        found = []
        if self.lost_mass > _HARMLESS:
            text = (
                f"A probability of {self.lost_mass:.3g} lies beyond the grid. Moments and TVaR "
                "include it; for quantiles that far out, give a larger size or step."
            )
            found.append(Finding(text, self.lost_mass > 1e-4))
        if self.error_bound:
            text = (
                f"De Pril's approximation of order {self.order} may be out by "
                f"{self.error_bound:.3g} in any probability. A higher order reduces this."
            )
            found.append(Finding(text, self.error_bound > 0.005))
        middle = np.searchsorted(self._below, (1 + self.pmf[0]) / 2)
        if not self._on_grid and self.pmf[0] < 1 and middle < min(100, len(self.pmf)):
            text = (
                f"The step of {self.step:g} is coarse beside a typical total of about "
                f"{money(self.step * middle)}. A smaller step sharpens the lower quantiles."
            )
            found.append(Finding(text, bool(middle < (20 if strict else 2))))
        moments = zip(("mean", "variance"), self._cumulants, self._undiscretised, strict=False)
        for name, ours, exact in moments:
            if 0 < exact < np.inf and abs(change := ours / exact - 1) > 1e-3:
                text = (
                    f"Putting claims on a grid of step {self.step:g} changes the {name} by "
                    f"{change:+.2%}. A smaller step reduces this."
                )
                grave = abs(change) > (0.01 if strict else 0.2)
                found.append(Finding(text, grave and self._rule not in ("up", "down")))
        return found

    def _findings(self) -> list[Finding]:
        found = self.accuracy_findings()
        if np.isinf(self.var()):
            name = "mean" if np.isinf(self.mean()) else "variance"
            found.append(Finding(f"The claims' tail is so heavy that the {name} is infinite."))
        return found

    def _tables(self) -> list[Table]:
        if not (levels := self._shown_levels()):
            return [Table("Moments", self.params.to_frame("value"))]
        table = self.risk_measures(levels).rename(index=lambda level: f"{level:.1%}")
        note = "stop_loss is the expected excess over the quantile."
        if "normal_power" in table:
            note += " The last two columns approximate the quantile."
        return [Table("Risk measures", table, note=note)]

    def _span(self, tail: float) -> tuple[int, int]:
        low = int(np.searchsorted(self._below, 1e-5))
        high = min(int(np.searchsorted(-self._above, -tail)) + 2, len(self.pmf))
        return min(low, high - 1), high

    def _mark(self, ax: Any, ylabel: str) -> None:
        ax.set(xlabel="Total loss", ylabel=ylabel)
        if 0.995 in self._shown_levels():
            ax.axvline(self.quantile(0.995), color="C1", linewidth=1, label="99.5% quantile")
        amount_axis(ax.xaxis)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper right", frameon=True, edgecolor="none", framealpha=0.9)

    def _draw_mass(self, ax: Any) -> None:
        low, high = self._span(0.002)
        width = -(-(high - low) // 150)
        if low == 0 and high > 1 and self.pmf[0] > 5 * self.pmf[1 : width + 1].sum() and width > 1:
            low = 1
            ax.plot([], [], " ", label=f"No loss: {self.pmf[0]:.1%}, not drawn")
        starts = np.arange(low, high, width)
        edges = np.append(starts, min(starts[-1] + width, len(self.pmf)))
        mass = np.add.reduceat(self.pmf[: edges[-1]], starts)
        ax.stairs(mass, self.step * (edges - 0.5), fill=True, color="C0", alpha=0.8)
        self._mark(ax, f"Probability in a band of {money(width * self.step)}")

    def _draw_tail(self, ax: Any) -> None:
        low, high = self._span(1e-4)
        at = np.unique(np.linspace(low, high - 1, 600).astype(int))
        x = self.step * at
        tail = np.maximum(self._above[at], 1e-12)
        ax.plot(x, tail, drawstyle="steps-post", label=self.method)
        if 0 < self.skewness() < np.inf:
            ax.plot(x, self.normal_power().sf(x), "--", color="C2", label="Normal power")
            ax.plot(x, self.translated_gamma().sf(x), ":", color="C3", label="Translated gamma")
        ax.set(ylim=(min(5e-5, tail[0] / 100), 1.5), yscale="log")
        self._mark(ax, "Probability of a larger loss")

    def _charts(self) -> dict[str, Chart]:
        return {
            "pmf": Chart("Distribution of the total", self._draw_mass),
            "tail": Chart("Tail", self._draw_tail),
        }
