"""Actual deaths against those that a standard table expects, by any grouping."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_number, vector
from glmact.core.data import as_frame
from glmact.core.errors import GlmactError, suggestion
from glmact.core.estimator import Estimator
from glmact.core.results import Result
from glmact.core.types import Column, Data
from glmact.graduation.adherence import graduation_tests
from glmact.graduation.ages import whole_if_possible
from glmact.graduation.experience import Experience
from glmact.graduation.life_table import age_convention
from glmact.graduation.standard import StandardSpec, make_standard
from glmact.report import Chart, Finding, Table
from glmact.report.charts import interval_chart

_FORMATS = dict.fromkeys(["exposure", "deaths", "expected"], ",.1f")
_FORMATS |= dict.fromkeys(["percent", "lower", "upper"], ".1f") | {"z": ".2f"}
#: A numeric column with more values than this is shown in bands.
_MOST_LEVELS = 15


class ExperienceStudy(Estimator):
    """Compare deaths with a standard table. Nothing is fitted.

    Parameters
    ----------
    formula : str
        Deaths, and the columns to group by, as in ``"deaths ~ sex + duration"``; ``"deaths ~ 1"``
        for none. Age is always available.
    data : DataFrame
    exposure : str or array
    standard : MortalityTable, Series, dict or str
        As in `Graduation`.
    exposure_type, weights, variance_ratio, duplicates, age, age_basis, standard_rate
        As in `Graduation`.

    Examples
    --------
    >>> import glmact as ga
    >>> cells = {"age": [70, 71], "deaths": [12, 21], "exposure": [1000, 1000]}
    >>> table = ga.LifeTable(mu={70: 0.014, 71: 0.016})
    >>> study = ga.ExperienceStudy("deaths ~ 1", cells, exposure="exposure", standard=table).fit()
    >>> round(float(study.total["percent"]), 1)
    110.0
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        exposure: Column,
        standard: StandardSpec,
        exposure_type: str | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
        standard_rate: str | None = None,
    ) -> None:
        if standard is None:
            raise GlmactError("A study needs standard=, the table to compare with.")
        self.formula = formula
        self.standard, table = make_standard(standard, standard_rate, as_frame(data))
        self.experience = cells = Experience(
            formula,
            table,
            exposure=exposure,
            exposure_type=exposure_type,
            weights=weights,
            variance_ratio=variance_ratio,
            duplicates=duplicates,
            age=age,
            age_basis=age_basis,
            also=self.standard.columns,
        )
        self.groups = cells.plain_columns(factors=True)
        if not self.groups and any(cells.frame.formula.terms):
            raise GlmactError(
                f"A study groups by plain columns, as in 'deaths ~ sex + age', unlike {formula!r}. "
                "by() makes bands of a number."
            )

    def fit(self, *, alpha: float = 0.05) -> "ExperienceStudyResults":
        """Work out the expected deaths.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        ExperienceStudyResults
        """
        data = self.experience
        rate = self.standard.rates(data.table, data)
        figures = {"exposure": data.exposure, "deaths": data.deaths}
        figures |= {"expected": rate * data.exposure, "variance": data.death_variances(rate)}
        return ExperienceStudyResults(
            self, pd.DataFrame(figures), check_number("alpha", alpha, 0, 1)
        )


class ExperienceStudyResults(Result):
    """Actual against expected deaths.

    Attributes
    ----------
    total : Series
        ``exposure``, ``deaths``, ``expected``; ``percent``, which is 100 actual / expected, with
        its interval ``lower`` to ``upper``; and ``z``, the deviation in standard deviations.
    table : DataFrame
        The same for each combination of the formula's columns, or by age if it has none.
    params : Series
        The overall ratio of actual to expected.
    """

    _estimates = ("total", "table")

    def __init__(self, model: ExperienceStudy, figures: pd.DataFrame, alpha: float) -> None:
        data = model.experience
        self.model = model
        self.alpha = alpha
        self._figures = figures
        self._labels = data.labelled(data.table).reset_index(drop=True)
        self.total = self._ratios(figures.sum().to_frame().T).iloc[0].rename("total")
        self.table = self.by(model.groups or data.age)
        self.params = pd.Series({"ratio": self.total["percent"] / 100})

    def _ratios(self, sums: pd.DataFrame) -> pd.DataFrame:
        # Deaths come in lumps of this size: 1 for lives, and more for amounts or duplicates.
        lump = sums["variance"] / sums["expected"]
        count = sums["deaths"] / lump
        lower = np.where(count > 0, special.gammaincinv(count, self.alpha / 2), 0.0)
        upper = special.gammaincinv(count + 1, 1 - self.alpha / 2)
        return sums.drop(columns="variance").assign(
            percent=100 * sums["deaths"] / sums["expected"],
            lower=100 * lower * lump / sums["expected"],
            upper=100 * upper * lump / sums["expected"],
            z=(sums["deaths"] - sums["expected"]) / np.sqrt(sums["variance"]),
        )

    def by(
        self, columns: str | Sequence[str], bands: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return actual against expected deaths by some columns.

        Parameters
        ----------
        columns : str or list of str
            Age, or any in the formula.
        bands : dict, optional
            For a numeric column, the width of its bands or their starts, as in ``{"age": 5}`` or
            ``{"age": [60, 75, 90]}``. A band is labelled by its start.

        Returns
        -------
        DataFrame
            With the figures of `total`.
        """
        names = [columns] if isinstance(columns, str) else list(columns)
        if not names:
            raise GlmactError("Name a column to group by; total has the whole.")
        for name in [*names, *(bands or {})]:
            known = self._labels.columns if name in names else names
            if name not in known:
                raise GlmactError(f"The study is not by {name!r}. {suggestion(name, known)}")
        keys = [_banded(self._labels[name], (bands or {}).get(name)) for name in names]
        return self._ratios(self._figures.groupby(keys, observed=True).sum())

    def tests(self, alpha: float = 0.05) -> pd.DataFrame:
        """Test whether the standard fits the deaths, age by age.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            As from `graduation_tests`, without the test of smoothness.
        """
        sums = self._figures.groupby(self._labels[self.model.experience.age]).sum()
        sums = sums * sums["expected"].sum() / sums["variance"].sum()  # to a count of lives
        variance = sums["variance"] * sums["expected"].sum() / sums["variance"].sum()
        found = graduation_tests(
            sums["deaths"], sums["expected"], ages=sums.index, variance=variance, alpha=alpha
        )
        return found.drop(index="smoothness")

    def _one_ways(self) -> dict[str, pd.DataFrame]:
        age = self.model.experience.age
        found = {}
        for name in dict.fromkeys([age, *self.model.groups]):
            values = self._labels[name]
            bands = {}
            if values.dtype.kind in "if" and values.nunique() > _MOST_LEVELS:
                quantiles = values.quantile(np.arange(10) / 10, interpolation="lower")
                bands[name] = 5 if name == age else np.unique(quantiles)
            found[name] = self.by(name, bands)
        return found

    def _title(self) -> str:
        return "Actual against expected deaths"

    def _facts(self) -> dict[str, str]:
        total = self.total
        interval = f"{total['lower']:.1f}% to {total['upper']:.1f}%"
        label = "Deaths by amounts" if self.model.experience.by_amounts else "Deaths"
        return {
            "Formula": self.model.formula,
            label: f"{total['deaths']:,.0f}, against {total['expected']:,.1f} expected",
            "Actual / expected": f"{total['percent']:.1f}% ({interval})",
        }

    def _conventions(self) -> dict[str, str]:
        data = self.model.experience
        return {
            "Expected": "q times initial exposure" if data.initial else "mu times central exposure",
            "Standard table": self.model.standard.describe(data),
            "Age": age_convention(data.age_basis),
            "Variance": data.duplicates or "that of independent lives",
            "Intervals": f"{100 * (1 - self.alpha):g}%, exact for Poisson counts of that variance",
        }

    def _findings(self) -> list[Finding]:
        data = self.model.experience
        found = [*map(Finding, [*data.notes, *self.model.standard.notes(data)])]
        if data.bands is not None:
            found.append(Finding(data.bands.describe(), data.bands.guessed))
        if not self.total["lower"] <= 100 <= self.total["upper"]:
            side = "heavier" if self.total["percent"] > 100 else "lighter"
            found.append(Finding(f"Mortality is {side} than the standard's, beyond chance.", False))
        return found

    def _tables(self) -> list[Table]:
        note = "A band is labelled by its start."
        tables = self._one_ways().items()
        return [Table(f"By {name}", table, _FORMATS, note) for name, table in tables]

    def _charts(self) -> dict[str, Chart]:
        return {
            str(name): interval_chart(
                f"By {name}", table["percent"], table["lower"], table["upper"], "Per cent", 100
            )
            for name, table in self._one_ways().items()
        }


def _banded(values: pd.Series, bands: Any) -> pd.Series:
    """Return the start of each value's band; what lies below the first makes a band of its own."""
    if bands is None:
        return values
    if values.dtype.kind not in "if":
        raise GlmactError(f"{values.name} is not a number, and so cannot be put in bands.")
    if np.ndim(bands) == 0:
        check_number("The width of a band", bands, 0)
        return values // bands * bands
    starts = np.unique(np.r_[vector("bands", bands, -np.inf), -np.inf])
    starts[0] = values.min() if values.min() < starts[1] else -np.inf
    found = starts[np.searchsorted(starts, values, side="right") - 1]
    return pd.Series(whole_if_possible(found), name=values.name)
