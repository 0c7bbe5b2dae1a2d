"""What every graduation gives: rates, tests and life tables."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number, either
from glmact.core.data import as_frame, numbers, refuse_rows
from glmact.core.errors import GlmactError, warn
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.graduation import adherence, life_table, report
from glmact.graduation.experience import OLDEST
from glmact.graduation.fitted import FitStatistics
from glmact.graduation.life_table import Ages, Basis, Where, check_interest
from glmact.graduation.survival import CLOSINGS, TIMINGS, annuity_values
from glmact.regression.prediction import MeanPrediction, prediction_results
from glmact.report import Chart, Finding, Table, write


class MortalityResults(FitStatistics):
    """A fitted `Graduation`, `MortalityLaw` or `Whittaker`.

    Attributes
    ----------
    edf : float
        The number of parameters, or the effective number of a smoother or of random terms.
    nobs : int
        The rows that inform the fit.
    weighted_out : int
        The rows that the dual model leaves out because they have no deaths.
    """

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Crude and graduated rates, by age and any other column that they depend on.

        ``mu`` and ``q`` refer to the year of age. ``crude``, ``se`` and the 95% band ``lower`` to
        ``upper`` are of mu, or of q if the exposure is initial. A cell without exposure has no
        crude rate.
        """
        data = self.experience
        known = self._known
        deaths = data.by_cell(data.deaths)[known]
        exposure = data.by_cell(data.exposure)[known]
        table = self.curve.bands(data.cells[known], 0.05).set_axis(data.labels(data.cells[known]))
        crude = deaths / np.where(exposure > 0, exposure, np.nan)
        counts = {"deaths": deaths, "exposure": exposure, "crude": crude}
        return table.assign(**counts)[[*counts, *table.columns]]

    def _new_cells(self, data: Data) -> pd.DataFrame:
        if not isinstance(data, dict) and (isinstance(data, range) or np.ndim(data) < 2):
            ages = np.atleast_1d(np.asarray(data))
            data = pd.DataFrame(
                {self.experience.age: ages}, pd.Index(ages, name=self.experience.age)
            )
        return self.curve.complete(as_frame(data))

    def rates_at(self, data: Data, alpha: float = 0.05) -> pd.DataFrame:
        """Return mu and q, with a band of level ``1 - alpha``, within or beyond the data.

        ``data`` is a list of ages, or a table of age and the formula's other columns. An
        implausible extrapolation gets a warning.
        """
        cells = self._new_cells(data)
        table = self.curve.bands(cells, alpha)
        for doubt in self.curve.doubts(cells, table["mu"].to_numpy()):
            warn(doubt)
        return table

    def get_prediction(
        self, data: Data | None = None, *, exog: Data | None = None
    ) -> MeanPrediction:
        """Return `predict`'s rates with their errors, as statsmodels' ``PredictionResultsMean``."""
        data = either("data", data, "exog", exog)
        rate = self.predict(data)
        curve = self.curve
        cells = self.experience.table if data is None else self._new_cells(data)
        family = SimpleNamespace(link=curve.link)
        basis = SimpleNamespace(
            family=family, scale=self.scale, df_resid_inference=np.inf, use_t=False
        )
        return prediction_results(
            basis, cells.index, curve.linear(cells), rate.to_numpy(), curve.variance(cells)
        )

    def predict(
        self, data: Data | None = None, *, exposure: Column | None = None, exog: Data | None = None
    ) -> pd.Series:
        """Return graduated rates (q if exposure is initial), or with ``exposure`` expected deaths.

        ``data`` is as in `rates_at`; by default, the rows that were fitted.
        """
        data = either("data", data, "exog", exog)
        cells = self.experience.table if data is None else self._new_cells(data)
        linear = self.curve.checked(cells)
        for doubt in self.curve.doubts(cells, self.curve.force(linear)):
            warn(doubt)
        rate = pd.Series(self.curve.rate(linear), cells.index)
        if exposure is None:
            return rate.rename("q" if self.experience.initial else "mu")
        if data is None:
            cells = self.experience.frame.argument(exposure, "exposure").to_frame("exposure")
        years = numbers(cells, "exposure" if data is None else exposure, "exposure")
        refuse_rows(cells.index, ~(years >= 0), "Exposure is missing or negative", "Correct it.")
        return (rate * years).rename("expected")

    # Adherence to the data.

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
        return adherence.Comparison(
            np.zeros(len(cells), np.intp) + np.asarray(part),
            cells[data.age].to_numpy(dtype=float),
            deaths,
            expected,
            self.scale * data.by_cell(data.death_variances(rate))[kept],
            np.minimum(expected, exposure - expected) if data.initial else expected,
            expected / exposure,
            self._absorbed,
        )

    def _absorbed(self, groups: IntArray) -> FloatArray:
        """Return the variance of each group's total expected deaths; -1 marks a cell in none."""
        data = self.experience
        curve = self.curve
        kept = self._compared
        linear = self._linear[kept]
        cells = data.cells[kept]
        slope = curve.slope(linear) * (np.exp(-curve.force(linear)) if data.initial else 1)
        slope = slope * data.by_cell(data.exposure)[kept]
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
            The largest third difference that counts as smooth, as a share of the rate.

        Returns
        -------
        DataFrame
            By test: ``statistic``, ``df``, ``pvalue``, ``verdict`` and ``detail``.
        """
        cells = self.comparison
        if cumulative_ages is None:
            ages, at = np.unique(cells.ages, return_inverse=True)
            share = np.cumsum(np.bincount(at, cells.expected)) / cells.expected.sum()
            cumulative_ages = ages[0], ages[np.abs(share - 0.5).argmin()]
        return adherence.battery(
            cells,
            parameters=self.edf,
            alpha=alpha,
            min_expected=min_expected,
            lags=lags,
            cumulative_ages=cumulative_ages,
            roughness=roughness,
            scale_estimated=isinstance(self.scale_rule, str),
        )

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
        table.insert(0, "last_age", labels[data.age].groupby(groups).max())
        table.attrs["expected"] = "under the graduated rates"
        if (standard := self._standard_rates()) is not None:
            due = data.by_cell(standard * data.exposure)[kept]
            table["standard"] = np.bincount(groups, due[shown])
            table["percent_of_standard"] = 100 * table["deaths"] / table["standard"]
        return table.set_axis(data.labels(labels.iloc[first]))

    def _standard_rates(self) -> FloatArray | None:
        """Return each row's rate in the standard table, if the fit has one."""
        return None

    # Life tables.

    def life_table(
        self,
        ages: Ages = None,
        *,
        where: Where = None,
        radix: float = 100_000,
        close: str = "constant",
        interest: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the life table, at exact ages; its ``attrs`` state the conventions.

        Parameters
        ----------
        ages : range, optional
            By default those of the data; others are extrapolated.
        where : dict, optional
            Values of the formula's other columns, such as ``{"sex": "male"}``; there is a table
            for each value of any left open. A list runs along the ages and its last value holds
            from then on, so ``{"duration": [0, 1, 2]}`` follows a select life. A list of
            distinct names, such as both sexes, gives a table for each.
        radix : float
        close : {"constant", "certain"}
            Either way q is 1 at the last age. ``"constant"`` makes that age open-ended, at its own
            force of mortality; under ``"certain"`` all die within the year.
        interest : float, optional
            Adds the whole-life annuity-due at this annual rate, such as 0.03.
        alpha : float

        Returns
        -------
        DataFrame
            ``mu`` (constant from x to x + 1), ``q``, ``l``, ``d`` and the complete expectation
            ``e``, with its standard error and interval from the error in the parameters.
        """
        basis = Basis(close, interest, alpha, radix)
        return _warned(life_table.tabulate(self.curve, ages, where, basis))

    def annuity(
        self,
        age: int | Sequence[int],
        interest: float,
        *,
        timing: str = "due",
        term: int | None = None,
        deferred: int = 0,
        last_age: int | None = None,
        where: Where = None,
        close: str = "constant",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Value an annuity of 1 a year, with the error that the parameters give it.

        Parameters
        ----------
        age : int or list of int
            Exact ages at valuation.
        interest : float
            The annual effective rate, such as 0.03.
        timing : {"due", "arrears", "continuous"}
        term, deferred : int, optional
            Payments last for ``term`` years, or for life, after ``deferred`` years.
        last_age : int, optional
            Where the table closes; by default at the data's last age.
        where, close, alpha
            As in `life_table`; a list in ``where`` starts at each ``age``.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, by age.
        """
        check_choice("timing", timing, TIMINGS)
        check_choice("close", close, CLOSINGS)
        check_number("alpha", alpha, 0, 1)
        interest = check_interest(interest)
        deferred = check_count("deferred", deferred, 0, OLDEST)
        term = None if term is None else check_count("term", term, 1, OLDEST)
        wanted = np.array([check_count("age", a, 0, OLDEST) for a in np.ravel(age).tolist()])
        last = life_table.table_ages(self.experience, None)[-1] if last_age is None else last_age
        if not len(wanted) or wanted.max() > check_count("last_age", last, 0, OLDEST):
            raise GlmactError(f"Give an age of at most {last}, or a greater last_age.")
        closes = term is None or bool(wanted.max() + deferred + term > last)
        # Values that run along the ages start afresh for each life; otherwise one table serves.
        batches = np.split(wanted, len(wanted)) if life_table.running(where) else [wanted]
        found = []
        for batch in batches:
            ages = np.arange(batch.min(), int(last) + 1)
            at = batch - batch.min()
            parts = []
            for path in life_table.paths(self.curve, ages, where):
                values, slopes = annuity_values(path.mu, interest, timing, close, deferred, term)
                estimates = path.estimates(values[at], slopes[at], alpha)
                parts.append((path, pd.DataFrame(estimates, at)))
            found.append(parts)
        parts = [part for same_label in zip(*found, strict=True) for part in same_label]
        return _warned(life_table.stack(parts, close, closes=closes))

    def life_expectancy(
        self,
        age: int | Sequence[int],
        *,
        last_age: int | None = None,
        where: Where = None,
        close: str = "constant",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the complete expectation of life with its error; arguments are `annuity`'s."""
        return self.annuity(
            age, 0.0, timing="continuous", last_age=last_age, where=where, close=close, alpha=alpha
        )

    # Description.

    @cached_property
    def standard_tests(self) -> pd.DataFrame:
        return self.tests()

    def report(self, path: str | PathLike[str], life_table: pd.DataFrame | None = None) -> Path:
        """Write an ``.html`` or ``.xlsx`` report, with the default life table or the one given."""
        if life_table is not None and not isinstance(life_table, pd.DataFrame):
            raise GlmactError("life_table must be a table that life_table() returned.")
        return write(self.document(report.sections(self, life_table)), path)

    def _facts(self) -> dict[str, str]:
        return report.facts(self)

    def _conventions(self) -> dict[str, str]:
        return report.conventions(self)

    def _findings(self) -> list[Finding]:
        return [*map(Finding, [*self.experience.notes, *self._notes]), *report.findings(self)]

    def estimate_tables(self) -> list[Table]:
        return [report.in_full(self.coefficient_table())]

    def _tables(self) -> list[Table]:
        return [*self.estimate_tables(), report.test_table(self)]

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self)


def _warned(table: pd.DataFrame) -> pd.DataFrame:
    if "warnings" in table.attrs:
        warn(table.attrs["warnings"])
    return table
