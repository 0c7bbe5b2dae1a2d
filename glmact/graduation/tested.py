"""A graduation against its data: actual and expected deaths, and the tests."""

from functools import cached_property

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count
from glmact.core.errors import GlmactError
from glmact.core.simulation import Seed
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.graduation import adherence
from glmact.graduation.fitted import FitStatistics

#: The simulated fits behind a smoother's p-values.
DRAWS = 999
#: Below this age true mortality bends too sharply for the rule of thumb on third differences.
SMOOTH_FROM = 30


class CheckedFit(FitStatistics):
    """The part of `MortalityResults` that compares the rates with the deaths."""

    @cached_property
    def _compared(self) -> BoolArray:
        return self._known & (self.experience.by_cell(self.experience.exposure) > 0)

    @cached_property
    def comparison(self) -> adherence.Comparison:
        data = self.experience
        kept = self._compared
        rate = np.nan_to_num(self._row_rates)
        cells = data.cells[kept]
        part = cells.groupby(data.groups, observed=True).ngroup() if data.groups else 0
        exposure = data.by_cell(data.exposure)[kept]
        deaths = data.by_cell(data.deaths)[kept]
        expected = data.by_cell(rate * data.exposure)[kept]
        size = data.by_cell(data.death_size * data.exposure)[kept] / exposure
        return adherence.Comparison(
            np.zeros(len(cells), np.intp) + np.asarray(part),
            data.labelled(cells)[data.age].to_numpy(dtype=float),
            deaths,
            expected,
            self.scale * data.by_cell(data.death_variances(rate))[kept],
            (np.minimum(expected, exposure - expected) if data.initial else expected) / size,
            expected / exposure,
            self._absorbed,
            self._refit,
            self._smooth_rates(cells),
        )

    def _smooth_rates(self, cells: pd.DataFrame) -> FloatArray:
        ages = cells[self.experience.age].to_numpy(dtype=float)
        is_adult = (ages >= SMOOTH_FROM) | (ages.max() < SMOOTH_FROM + 10)
        return np.where(is_adult, self.curve.rate(self.curve.smooth_part(cells)), np.nan)

    @cached_property
    def _slopes(self) -> FloatArray:
        """The derivative of each compared cell's expected deaths with respect to its predictor."""
        data = self.experience
        linear = self._linear[self._compared]
        slope = self.curve.slope(linear) * data.by_cell(data.exposure)[self._compared]
        return np.asarray(slope * np.exp(-self.curve.force(linear)) if data.initial else slope)

    def _refit(self, changes: FloatArray) -> FloatArray:
        """Return how the expected deaths follow changes in the deaths, to first order."""
        variance = self.comparison.variance
        weight = np.divide(self._slopes, variance, out=np.zeros(len(variance)), where=variance > 0)
        cells = self.experience.cells[self._compared]
        return self._slopes[:, None] * self.curve.covariance(cells, weight[:, None] * changes)

    @property
    def _is_smoothed(self) -> bool:
        """Whether a penalty leaves the fit fewer degrees of freedom than it has parameters."""
        return False

    def _absorbed(self, groups: IntArray) -> FloatArray:
        """Return the variance of each group's total expected deaths; -1 marks a cell in none."""
        curve = self.curve
        cells = self.experience.cells[self._compared]
        slope = self._slopes
        sizes = np.bincount(groups[groups >= 0])
        found = np.zeros(len(sizes))
        alone = (groups >= 0) & (sizes[groups] == 1)
        if alone.any():
            found[groups[alone]] = slope[alone] ** 2 * curve.variance(cells[alone])
        merged = np.flatnonzero(sizes > 1)
        for start in range(0, len(merged), 200):
            part = merged[start : start + 200]
            at = np.isin(groups, part)
            found[part] = curve.variance(cells[at], (groups[at] == part[:, None]) * slope[at])
        return found

    def tests(
        self,
        alpha: float = 0.05,
        *,
        min_expected: float = 5,
        lags: int = 1,
        cumulative_ages: tuple[float, float] | None = None,
        roughness: float = 0.01,
        draws: int | None = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Test the graduation against the deaths, whichever the response.

        Parameters
        ----------
        alpha : float
            A test fails if its p-value is below this.
        min_expected : float
            Neighbouring ages are grouped until they expect this many deaths.
        lags : int
            Serial correlation is tested at each lag up to this.
        cumulative_ages : (low, high), optional
            Where to cumulate deviations. A fit all but fixes the total over all ages, so the
            default is the younger ages that hold half the expected deaths.
        roughness : float
            The largest third difference that counts as smooth, as a share of the rate. Ages under
            30 are left out of that test.
        draws : int, optional
            Simulated fits, from which the tests of signs, grouping of signs, runs, serial
            correlation and Kolmogorov-Smirnov take their p-values; 0 gives the classical ones.
            By default 999 after smoothing or with random terms, and otherwise 0.
        seed : int

        Returns
        -------
        DataFrame
            By test: ``statistic``, ``df``, ``pvalue``, ``verdict`` and ``detail``.
        """
        if draws is None:
            draws = DRAWS if self._is_smoothed else 0
        cells = self.comparison
        if cumulative_ages is None:
            ages, at = np.unique(cells.ages, return_inverse=True)
            share = np.cumsum(np.bincount(at, cells.expected)) / cells.expected.sum()
            cumulative_ages = ages[0], ages[np.abs(share - 0.5).argmin()]
        found = adherence.battery(
            cells,
            parameters=self.edf,
            min_expected=min_expected,
            lags=lags,
            cumulative_ages=cumulative_ages,
            scale_estimated=self._scale_is_estimated,
            draws=check_count("draws", draws, 0, 100_000),
            seed=seed,
        )
        return adherence.verdicts(found, alpha, roughness)

    def actual_expected(
        self, response: str | None = None, *, min_expected: float = 0
    ) -> pd.DataFrame:
        """Return actual against what the graduation expects (Renshaw et al., 1997, 3.9 and 3.10).

        That tests the fit, and is near 100% in total whatever the level of mortality. A fit with a
        standard table also compares the deaths with that.

        Parameters
        ----------
        response : {"deaths", "exposure"}, optional
            What to compare; by default the response that was fitted. No exposure is expected of a
            cell without deaths, so the second table leaves those out.
        min_expected : float
            Group neighbouring ages until they expect this many deaths; `tests` uses 5.

        Returns
        -------
        DataFrame
            By first age of the group: ``last_age``, ``exposure``, ``deaths``, ``expected``,
            ``deviation``, ``sd``, ``z`` and ``percent``, which is 100 actual / expected. With a
            standard, ``standard`` holds the deaths that it expects, and ``percent_of_standard``
            the actual deaths against those.
        """
        check_choice("response", response, (None, "deaths", "exposure"))
        data = self.experience
        cells = self.comparison
        kept = self._compared
        exposure = data.by_cell(data.exposure)[kept]
        groups = cells.groups(min_expected)
        columns = [exposure, cells.deaths, cells.expected, cells.variance]
        names = ["exposure", "deaths"]
        shown = np.ones(len(groups), bool)
        if response == "exposure" or (response is None and data.dual):
            if data.initial:
                raise GlmactError("Expected exposure is defined for central exposure only.")
            assert cells.rates is not None
            names = names[::-1]
            shown = cells.deaths > 0
            rate = np.where(shown, cells.rates, 1.0)
            variance = self.scale * data.by_cell(data.deaths * data.inflation)[kept] / rate**2
            columns = [cells.deaths, exposure, cells.deaths / rate, variance]
        _, first, groups = np.unique(groups[shown], return_index=True, return_inverse=True)
        given, actual, *rest = (np.bincount(groups, v[shown]).astype(float) for v in columns)
        table = adherence.deviation_table((names[0], given), (names[1], actual), *rest)
        labels = data.cells[kept][shown]
        last = labels[data.age].groupby(groups).max()
        table.insert(0, "last_age", last if data.bands is None else data.bands.last_of(last))
        table.attrs["expected"] = "under the graduated rates"
        if (standard := self._standard_rates()) is not None:
            due = data.by_cell(standard * data.exposure)[kept]
            table["standard"] = np.bincount(groups, due[shown])
            table["percent_of_standard"] = 100 * table["deaths"] / table["standard"]
        return table.set_axis(data.labels(labels.iloc[first]))

    def _standard_rates(self) -> FloatArray | None:
        """Return each row's rate in the standard table, if the fit has one."""
        return None
