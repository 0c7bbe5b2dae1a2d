"""Actual against expected deaths: the tables, and the battery of tests with verdicts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmact.core.checks import check_count, check_number
from glmact.core.data import as_frame, numbers, refuse_rows
from glmact.core.errors import GlmactError
from glmact.core.simulation import Seed, seed_sequence
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.graduation import statistics
from glmact.graduation.bootstrap import bootstrap_pvalues, serial_name

#: What it means when each test fails.
FAULTS = {
    "chi_square": "the deviations are too large for chance",
    "standardised_deviations": "the deviations are not spread as normal ones would be",
    "signs": "the rates lie to one side of the data at too many ages",
    "grouping_of_signs": "positive deviations come in clumps",
    "runs": "deviations of one sign come in long runs",
    "serial_correlation": "neighbouring deviations are alike, so the curve misses the data's shape",
    "cumulative_deviations": "the rates are too high or too low over the range tested",
    "kolmogorov_smirnov": "deaths are not spread over the ages as expected",
    "smoothness": "the rates do not progress smoothly",
}


@dataclass(frozen=True, eq=False)
class Comparison:
    """Cells in order of sub-table (``part``) and age. ``room`` is the size judged for thinness.

    ``absorbed`` takes a group for each cell, or -1 for none, and gives the variance that a fit
    leaves in each group's total expected deaths. ``refit`` takes columns of changes in the deaths,
    and gives the changes in the expected deaths. ``smooth`` are the rates that should be smooth.
    """

    part: IntArray
    ages: FloatArray
    deaths: FloatArray
    expected: FloatArray
    variance: FloatArray
    room: FloatArray
    rates: FloatArray | None
    absorbed: Callable[[IntArray], FloatArray] | None = None
    refit: Callable[[FloatArray], FloatArray] | None = None
    smooth: FloatArray | None = None

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Return the values of each sub-table."""
        return np.split(values, np.flatnonzero(np.diff(self.part)) + 1)

    def groups(self, least: float) -> IntArray:
        """Return each cell's group, once thin ages are merged within each sub-table."""
        least = check_number("min_expected", least, 0, closed=True)
        parts = [statistics.group_thin(room, least) for room in self.split(self.room)]
        starts = np.cumsum([0, *(part[-1] + 1 for part in parts[:-1])])
        return np.concatenate([part + start for part, start in zip(parts, starts, strict=True)])

    def runs(self, least: float) -> list[FloatArray]:
        """Return each sub-table's standardised deviations."""
        groups = self.groups(least)
        variance = np.bincount(groups, self.variance)
        kept = variance > 0
        z = np.bincount(groups, self.deaths - self.expected)[kept] / np.sqrt(variance[kept])
        part = self.part[np.unique(groups, return_index=True)[1]][kept]
        return np.split(np.where(np.abs(z) < 1e-7, 0.0, z), np.flatnonzero(np.diff(part)) + 1)

    def left(self, groups: IntArray) -> FloatArray:
        """Return the variance of each group's deviation after the fit; 0 if the fit fixes it."""
        whole = np.bincount(groups + 1, self.variance)[1:]
        rest = whole if self.absorbed is None else whole - self.absorbed(groups)
        return np.where(rest > 1e-3 * whole, rest, 0.0)

    def studentised(self, least: float) -> FloatArray:
        """Return the groups' deviations over their standard deviations after the fit."""
        groups = self.groups(least)
        variance = self.left(groups)
        deviation = np.bincount(groups, self.deaths - self.expected)
        return np.asarray(deviation[variance > 0] / np.sqrt(variance[variance > 0]))

    def within(self, ages: tuple[float, float] | None) -> BoolArray:
        """Mark the cells in a range of ages, ends included."""
        if ages is None:
            return np.ones(len(self.ages), bool)
        if np.shape(ages) != (2,):
            raise GlmactError(f"cumulative_ages must be a pair such as (60, 79), not {ages!r}.")
        low, high = (check_number("cumulative_ages", age) for age in ages)
        inside = (self.ages >= low) & (self.ages <= high)
        if not inside.any():
            raise GlmactError(f"cumulative_ages={ages!r} holds none of the data's ages.")
        return inside


def battery(
    cells: Comparison,
    *,
    parameters: float,
    min_expected: float,
    lags: int,
    cumulative_ages: tuple[float, float] | None,
    scale_estimated: bool = False,
    draws: int = 0,
    seed: Seed = 0,
) -> dict[str, statistics.Outcome]:
    """Run every test; with ``draws``, those of signs and pattern take bootstrap p-values."""
    runs = cells.runs(min_expected)
    inside = cells.within(cumulative_ages)
    z = np.concatenate(runs)
    by_age = np.unique(cells.ages, return_inverse=True)[1]
    found = {
        "chi_square": statistics.Outcome("the scale was estimated from these deviations")
        if scale_estimated
        else statistics.chi_square(z, parameters),
        "standardised_deviations": statistics.standardised_deviations(
            cells.studentised(min_expected)
        ),
        "signs": statistics.signs(z),
        "grouping_of_signs": statistics.grouping_of_signs(runs),
        "runs": statistics.runs_of_signs(runs),
    }
    lags = check_count("lags", lags, 1, 20)
    for lag in range(1, lags + 1):
        found[serial_name(lag)] = statistics.serial_correlation(runs, lag)
    found["cumulative_deviations"] = statistics.cumulative_deviations(
        float(np.sum((cells.deaths - cells.expected)[inside])),
        float(cells.left(np.where(inside, 0, -1))[0]),
        f"ages {cells.ages[inside].min():g} to {cells.ages[inside].max():g}",
    )
    totals = (
        np.bincount(by_age, v).astype(float) for v in (cells.deaths, cells.expected, cells.variance)
    )
    found["kolmogorov_smirnov"] = statistics.kolmogorov_smirnov(*totals)
    rates = cells.rates if cells.smooth is None else cells.smooth
    found["smoothness"] = (
        statistics.Outcome("needs the rates")
        if rates is None
        else statistics.smoothness(cells.split(cells.ages), cells.split(rates))
    )
    if draws:
        rng = np.random.default_rng(seed_sequence(seed))
        for name, pvalue in bootstrap_pvalues(cells, min_expected, lags, draws, rng).items():
            if not np.isnan(found[name].statistic):
                # The classical expectation of a count of runs no longer applies.
                own = [] if "expected" in found[name].detail else [found[name].detail]
                detail = "; ".join([*own, "bootstrap"])
                found[name] = statistics.Outcome(detail, found[name].statistic, pvalue)
    return found


def verdicts(found: dict[str, statistics.Outcome], alpha: float, roughness: float) -> pd.DataFrame:
    """Return the table of a `battery`'s outcomes."""
    check_number("alpha", alpha, 0, 1)
    check_number("roughness", roughness, 0)

    def verdict(name: str, outcome: statistics.Outcome) -> str:
        if np.isnan(outcome.statistic):
            return "not tested"
        failed = outcome.statistic > roughness if name == "smoothness" else outcome.pvalue < alpha
        return "fail" if failed else "pass"

    return pd.DataFrame(
        [
            (float(o.statistic), float(o.df), float(o.pvalue), verdict(name, o), o.detail)
            for name, o in found.items()
        ],
        pd.Index(list(found), name="test"),
        ["statistic", "df", "pvalue", "verdict", "detail"],
    )


def deviation_table(
    given: tuple[str, FloatArray],
    actual: tuple[str, FloatArray],
    expected: FloatArray,
    variance: FloatArray,
) -> pd.DataFrame:
    """Return the columns of a table of deviations; z is missing where nothing is expected."""
    deviation = actual[1] - expected
    sd = np.sqrt(variance)
    columns = {"expected": expected, "deviation": deviation, "sd": sd}
    columns["z"] = deviation / np.where(sd > 0, sd, np.nan)
    columns["percent"] = 100 * actual[1] / np.where(expected > 0, expected, np.nan)
    return pd.DataFrame(dict([given, actual]) | columns)


def graduation_tests(
    deaths: ArrayLike,
    expected: ArrayLike,
    *,
    ages: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    parameters: float = 0,
    alpha: float = 0.05,
    min_expected: float = 5,
    lags: int = 1,
    cumulative_ages: tuple[float, float] | None = None,
    roughness: float = 0.01,
) -> pd.DataFrame:
    """Test an experience against rates from elsewhere, such as a standard table.

    Parameters
    ----------
    deaths, expected : array
        Actual and expected deaths, one value an age, matched by position.
    ages : array, optional
        By default the values are taken to be in order, at ages 0, 1, 2 and so on.
    variance : array, optional
        Of the deaths; by default the expected deaths.
    rates : array, optional
        For the test of smoothness.
    parameters : float
        How many were fitted to these data; only the chi-square test allows for them.
    alpha, min_expected, lags, cumulative_ages, roughness
        As in `MortalityResults.tests`; deviations are cumulated over all ages by default.

    Returns
    -------
    DataFrame
        As from `MortalityResults.tests`.

    Examples
    --------
    >>> import glmact as ga
    >>> tests = ga.graduation_tests([13, 12, 30, 30], [9, 16, 25, 36])
    >>> round(float(tests.loc["chi_square", "statistic"]), 3)
    4.778
    """
    given = {"deaths": deaths, "expected": expected, "ages": ages, "variance": variance}
    given["rates"] = rates
    table = as_frame({k: np.atleast_1d(np.asarray(v)) for k, v in given.items() if v is not None})
    values = {name: numbers(table, name, name) for name in table.columns}
    for name, found in values.items():
        refuse_rows(table.index, ~(found >= 0), f"{name} is negative or missing", "Correct it.")
    values.setdefault("ages", np.arange(len(table), dtype=float))
    values.setdefault("variance", values["expected"])
    idle = (values["expected"] == 0) | (values["variance"] == 0)
    problem = "There are deaths but no expected deaths or variance"
    refuse_rows(table.index, idle & (values["deaths"] > 0), problem, "Correct the exposure.")
    repeated = pd.Index(values["ages"]).duplicated()
    refuse_rows(table.index, repeated, "An age is repeated", "Test one sub-table at a time.")
    if idle.all():
        raise GlmactError("There is nothing to test: no deaths are expected.")
    order = np.flatnonzero(~idle)[np.argsort(values["ages"][~idle])]
    values = {name: found[order] for name, found in values.items()}
    cells = Comparison(
        np.zeros(len(order), np.intp),
        values["ages"],
        values["deaths"],
        values["expected"],
        values["variance"],
        values["expected"],
        values.get("rates"),
    )
    outcomes = battery(
        cells,
        parameters=check_number("parameters", parameters, 0, closed=True),
        min_expected=min_expected,
        lags=lags,
        cumulative_ages=cumulative_ages,
    )
    return verdicts(outcomes, alpha, roughness)
