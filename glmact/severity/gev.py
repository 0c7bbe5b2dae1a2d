"""The generalised extreme value distribution for block maxima."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.checks import as_numbers, check_count, check_number, check_probability, unwrap
from glmact.core.errors import ConvergenceError, GlmactError, warn
from glmact.core.estimator import Estimator
from glmact.core.frame import ModelFrame
from glmact.core.likelihood import climb, peak_covariance
from glmact.core.types import Column, Data, FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import amount_axis, points
from glmact.severity.losses import check_formula, pile_at_top, refuse_non_positive
from glmact.severity.pareto_tail.gpd import growth
from glmact.severity.pareto_tail.gpd_fit import log_ratio
from glmact.severity.pareto_tail.plots import log_axis, residual_qq_chart
from glmact.severity.pareto_tail.risk import IRREGULAR
from glmact.severity.pareto_tail.sample import check_ties
from glmact.severity.profile import Region
from glmact.severity.results import LikelihoodResults

_LEAST = 10
_ADVICE = "Use more blocks, or fit the losses above a threshold with ParetoTail."


def gev_loglik(point: FloatArray, maxima: FloatArray) -> tuple[float, FloatArray]:
    """Return the log-likelihood at (location, log scale, shape), and its score."""
    location, log_scale, shape = point
    outside = -np.inf, np.zeros(3)
    if shape <= -1 or abs(log_scale) > 50:
        return outside
    unit = (maxima - location) * np.exp(-log_scale)
    if np.min(shape * unit) <= -1:
        return outside
    ratio, first, _ = log_ratio(shape * unit)
    gumbel = unit * ratio
    if gumbel.min() < -200:
        return outside
    value = -np.sum(log_scale + (1 + shape) * gumbel + np.exp(-gumbel))
    pull = 1 + shape - np.exp(-gumbel)
    along = pull / (1 + shape * unit)
    by_shape = -np.sum(gumbel + pull * unit**2 * first)
    score = along.sum() * np.exp(-log_scale), along @ unit - len(unit), by_shape
    return float(value), np.array(score)


def _count_blocks(labels: pd.Series) -> int | None:
    """Count the blocks from the first label to the last, if the labels are evenly spaced."""
    found = pd.Index(np.asarray(labels.unique()))
    if found.dtype.kind in "iuf" and not np.any(found % 1):
        numbers = found.to_numpy(dtype=np.int64)
        if np.all((numbers // 100 >= 1800) & (numbers // 100 < 2400) & (numbers % 100 <= 12)):
            numbers = 12 * (numbers // 100) + numbers % 100  # such as 198503
        elif not (numbers.min() <= len(numbers) or 1800 <= numbers.min() <= numbers.max() < 2400):
            return None
    elif found.dtype.kind == "M":
        dates = found.tz_localize(None)
        in_months = dates.is_month_start.all() or dates.is_month_end.all()
        numbers = dates.to_period("M" if in_months else "D").asi8
    else:
        try:
            periods = [pd.Period(label) for label in found]
            numbers = pd.PeriodIndex(periods).asi8
        except (TypeError, ValueError):
            return len(labels.cat.categories) if labels.dtype == "category" else None
    offsets = numbers - numbers.min()
    return int(offsets.max() // max(np.gcd.reduce(offsets), 1)) + 1


class GEV(Estimator):
    """Fit the generalised extreme value distribution to the largest loss of each block.

    Parameters
    ----------
    formula : str
        ``"loss ~ 1"``.
    data : DataFrame
    block : str or array, optional
        Each loss's block, such as its year. Without it, the rows are taken to be the maxima.
    blocks : int, optional
        How many blocks were observed, with or without a loss. By default years, periods and
        numbered blocks are counted from the first label to the last.

    Examples
    --------
    >>> import glmact as ga
    >>> fires = ga.datasets.load("danish_fire")
    >>> res = ga.GEV("loss ~ 1", fires, block=fires["date"].astype(str).str[:7]).fit()
    >>> res.nobs, round(res.shape, 2)
    (132, 0.62)
    """

    def __init__(
        self, formula: str, data: Data, *, block: Column | None = None, blocks: int | None = None
    ) -> None:
        self.formula = formula
        self.frame = ModelFrame(formula, data, extra={} if block is None else {"block": block})
        check_formula(self.frame, "GEV", terms=False)
        refuse_non_positive(self.frame.data.index, self.frame.response)
        self.maxima = pd.Series(self.frame.response, self.frame.data.index, name="maximum")
        if block is not None:
            self.maxima = self.maxima.groupby(self.frame.extra["block"].to_numpy()).max()
        #: The blocks observed, empty ones included; None if the labels cannot tell.
        self.blocks = (
            len(self.maxima) if block is None else _count_blocks(self.frame.extra["block"])
        )
        if blocks is not None:
            self.blocks = check_count("blocks", blocks, len(self.maxima))
        if len(self.maxima) < _LEAST:
            raise GlmactError(
                f"Too few blocks: {len(self.maxima)}, where {_LEAST} are needed. Shorten them."
            )
        check_ties(self.maxima.to_numpy(), "maxima", "use ParetoTail with policy_limit=")

    def fit(self) -> "GEVResults":
        """Estimate the location, scale and shape by maximum likelihood."""
        low, centre, high = np.quantile(self.maxima, [0.1, np.exp(-1), 0.6])
        unit = float(high - low)
        standard = (self.maxima.to_numpy() - centre) / unit

        def loglik(point: FloatArray) -> float:
            return gev_loglik(point, standard)[0]

        shapes = (-0.3, 0, 0.3, 0.6, 1, 2)
        point = climb(loglik, [[0, size, shape] for size in (-0.4, 0, 1) for shape in shapes])
        if point[2] < -0.999:
            raise ConvergenceError(
                f"The likelihood is irregular: it keeps rising as the shape falls to -1. {_ADVICE}"
            )
        covariance = peak_covariance(loglik, point, _ADVICE)
        result = GEVResults(self, point, covariance, float(centre), unit)
        for text in result.alarms():
            warn(text)
        return result


class GEVResults(LikelihoodResults):
    """A fitted law of block maxima.

    Attributes
    ----------
    location, scale, shape : float
        A positive shape is a heavy tail; scipy's ``c`` is minus the shape.
    occupancy : float
        The share of the blocks that have a loss. Quantiles and return levels allow for the rest.
    """

    def __init__(
        self, model: GEV, point: FloatArray, covariance: FloatArray, centre: float, unit: float
    ) -> None:
        scale = float(unit * np.exp(point[1]))
        self.location = float(centre + unit * point[0])
        self.shape = float(point[2])
        params = pd.Series({"location": self.location, "scale": scale, "shape": self.shape})
        sizes = np.array([unit, scale, 1.0])
        super().__init__(model, params, covariance * np.outer(sizes, sizes), scale=scale)
        self._point = point
        self._inner = covariance
        self._centre = centre
        self._unit = unit
        self._standard = (model.maxima.to_numpy() - centre) / unit
        self.nobs = len(self._standard)
        self.occupancy = self.nobs / (model.blocks or self.nobs)

    @property
    def llf(self) -> float:
        """The log-likelihood of the maxima."""
        return float(gev_loglik(self._point, self._standard)[0] - self.nobs * np.log(self._unit))

    def distribution(self) -> Any:
        """Return the law of the maximum of a block that has a loss, from scipy.stats."""
        return stats.genextreme(-self.shape, self.location, self.scale)

    def _quantile(self, point: FloatArray, level: Any) -> Any:
        level = 1 - (1 - np.asarray(level)) / self.occupancy
        gumbel = -np.log(-np.log(np.where(level > 0, level, 0.5)))
        amount = self._centre + self._unit * (
            point[0] + np.exp(point[1]) * growth(point[2], gumbel)
        )
        return unwrap(np.where(level > 0, amount, 0.0))

    def quantile(self, level: Any) -> Any:
        """Return the quantile of a block's maximum.

        Parameters
        ----------
        level : float or array

        Returns
        -------
        float or array
        """
        return self._quantile(self._point, check_probability("level", level))

    def return_level(self, blocks: Any) -> Any:
        """Return the amount that one maximum in ``blocks`` exceeds, on average.

        Parameters
        ----------
        blocks : float or array

        Returns
        -------
        float or array
        """
        return self.quantile(1 - 1 / as_numbers("blocks", blocks, 1.001, 1e12))

    def _interval(self, name: str, statistic: Any, alpha: float) -> pd.Series:
        region = Region(lambda at: gev_loglik(at, self._standard), self._point, self._inner, alpha)
        ends = region.bounds(statistic, [region.root[-1], -region.root[-1]])
        if self.shape <= -0.5 or region.reached_wall:
            warn(f"The interval reaches a very light or degenerate tail. {IRREGULAR}")
        return pd.Series([statistic(self._point), *ends], ["estimate", "lower", "upper"], name=name)

    def shape_interval(self, alpha: float = 0.05) -> pd.Series:
        """Return the shape with its profile-likelihood interval.

        Parameters
        ----------
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        return self._interval("shape", lambda at: at[2], alpha)

    def quantile_interval(self, level: float, alpha: float = 0.05) -> pd.Series:
        """Return a quantile with its profile-likelihood interval.

        Parameters
        ----------
        level : float
        alpha : float
            The interval has level ``1 - alpha``.

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``.
        """
        level = check_number("level", level, 0, 1)
        return self._interval("quantile", lambda at: self._quantile(at, level), alpha)

    def _title(self) -> str:
        return f"Generalised extreme value fit: {self.model.formula}"

    def _facts(self) -> dict[str, str]:
        return {"Blocks": f"{self.nobs:,}", **self._likelihood_facts()}

    def _conventions(self) -> dict[str, str]:
        return {
            "Method": "maximum likelihood; errors from the observed information",
            "Shape": "positive for a heavy tail",
            "Blocks": "taken to be alike; one without a loss has a maximum of zero",
        }

    def alarms(self) -> list[str]:
        found = pile_at_top(self.model.maxima.to_numpy(), "use ParetoTail with policy_limit=")
        if self.shape >= 1:
            found.append(f"The shape is {self.shape:.3f}, so the fitted mean is infinite.")
        if self.shape <= -0.5:
            found.append(IRREGULAR)
        return found

    def _findings(self) -> list[Finding]:
        notes = [*self.model.frame.notes, *self.alarms()]
        if self.nobs < 25:
            notes.append(f"Only {self.nobs} maxima are fitted, so intervals are rough.")
        if self.model.blocks is None:
            notes.append(
                "The labels do not show whether any block is without a loss. If some are, return "
                "levels are too high: give the number observed as blocks=."
            )
        elif empty := self.model.blocks - self.nobs:
            notes.append(
                f"{empty:,} of the {self.model.blocks:,} blocks have no loss. The parameters "
                "describe the others; quantiles and return levels are for all of them."
            )
        return [Finding(text) for text in notes]

    def _tables(self) -> list[Table]:
        blocks = pd.Index([10, 20, 50, 100, 200], name="blocks")
        levels = pd.DataFrame({"estimate": self.return_level(blocks)}, blocks)
        return [self._parameter_table(), Table("Return levels", levels)]

    def _charts(self) -> dict[str, Chart]:
        maxima = np.sort(self.model.maxima)

        def paint(ax: Any) -> None:
            points(ax, (self.nobs + 1) / np.arange(self.nobs, 0, -1), maxima, label="Observed")
            blocks = np.geomspace(1.01, 2 * self.nobs, 200)
            ax.plot(blocks, self.return_level(blocks), color="C1", label="Fitted")
            log_axis(ax, "x")
            amount_axis(ax.yaxis)
            ax.set(xlabel="Return period, in blocks", ylabel="Largest loss")
            ax.legend()

        qq = residual_qq_chart(-self.distribution().logsf(maxima), np.ones(self.nobs, bool))
        return {"return_level": Chart("Return levels", paint), "qq": Chart("QQ plot", qq.draw)}
