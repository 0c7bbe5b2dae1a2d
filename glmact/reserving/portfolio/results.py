"""The reserves of a whole portfolio."""

import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_probability
from glmact.core.errors import (
    SHARED_SETTINGS,
    GlmactError,
    UndefinedError,
    counted,
    held_warnings,
    listing,
    warn,
)
from glmact.core.progress import track
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, Section, Summary, Table, format_number, write
from glmact.report.charts import amount_axis, points
from glmact.report.text import number_format
from glmact.reserving.portfolio.correlation import read_correlation
from glmact.reserving.portfolio.job import Job
from glmact.reserving.portfolio.portfolio import Portfolio, describe_key, position
from glmact.reserving.portfolio.totals import (
    BookTotals,
    by_group,
    groups_of,
    mixed_dates,
    passed_findings,
)
from glmact.reserving.projection import FIELDS
from glmact.reserving.results import ReserveResult

_LEVELS = (0.05, 0.75, 0.95, 0.995)


def failure_tables(failures: pd.DataFrame, notes: pd.DataFrame, brief: bool = False) -> list[Table]:
    """Return the tables of what failed and of what warned; ``brief`` fits each text to a line."""
    tables = {"Failures": failures, "Warnings": notes}
    change = partial(textwrap.shorten, width=72, placeholder=" ...") if brief else str
    note = "A report has the full text." if brief else ""
    return [Table(name, one.map(change), note=note) for name, one in tables.items() if len(one)]


class PortfolioResults(BookTotals):
    """What `fit_many` returns. ``many[key]`` is one triangle's full result, fitted again.

    Attributes
    ----------
    total : DataFrame
        A row for each triangle that was fitted, with the fields of a result's ``total``.
    params : Series
        Each triangle's reserve.
    book : Portfolio
    seed : int
    """

    def __init__(self, book: Portfolio, jobs: list[Job], seed: np.random.SeedSequence) -> None:
        self.book = book
        self.jobs = jobs
        self._seed = seed
        self.seed = seed.entropy
        self._tables_at = {at: job.table for at, job in enumerate(jobs) if job.table is not None}
        totals = np.reshape([table[-1] for table in self._tables_at.values()], (-1, len(FIELDS)))
        self.total = pd.DataFrame(totals, book.index[list(self._tables_at)], list(FIELDS))
        self.params = self.total["reserve"]
        self._failed = [at for at, job in enumerate(jobs) if job.table is None]
        self._simulated = any(job.draws is not None for job in jobs)

    @cached_property
    def failures(self) -> pd.DataFrame:
        """A row for each triangle that is not in `total`, with its ``cause``."""
        causes = {"cause": [self.jobs[at].cause for at in self._failed]}
        return pd.DataFrame(causes, self.book.index[self._failed], dtype=object)

    @cached_property
    def warnings(self) -> pd.DataFrame:
        """A row for each ``warning`` that a triangle gave."""
        notes = {"warning": [text for job in self.jobs for text in job.warnings]}
        index = self.book.index.repeat([len(job.warnings) for job in self.jobs])
        return pd.DataFrame(notes, index, dtype=object)

    @cached_property
    def triangle_findings(self) -> pd.DataFrame:
        """A row for each cautionary ``finding`` of each triangle in `total`."""
        found = [self.jobs[at].findings() for at in track(list(self._tables_at), "Checking", None)]
        index = self.total.index.repeat([len(texts) for texts in found])
        texts = [text for texts in found for text in texts]
        return pd.DataFrame({"finding": texts}, index, dtype=object)

    def __getitem__(self, key: Any) -> ReserveResult:
        at = position(self.book.index, key)
        if cause := self.jobs[at].cause:
            raise GlmactError(f"The fit failed for {describe_key(self.book.index, key)}. {cause}")
        result: ReserveResult = self.jobs[at].model.fit()
        return result

    __iter__ = None  # or Python would look for many[0]

    def require_fits(self) -> None:
        if self.total.empty:
            raise GlmactError(self.failure_note())

    @property
    def reserves(self) -> pd.DataFrame:
        """A row for each origin of each triangle in `total`."""
        self.require_fits()
        origins = [self.jobs[at].model.triangle.origins.tolist() for at in self._tables_at]
        keys = self.total.index.repeat([len(labels) for labels in origins]).to_frame(index=False)
        last = pd.Index([label for labels in origins for label in labels], name="origin")
        index = pd.MultiIndex.from_arrays([*(part for _, part in keys.items()), last])
        values = np.vstack([table[:-1] for table in self._tables_at.values()])
        return pd.DataFrame(values, index, list(FIELDS))

    def _draws(self) -> FloatArray:
        self.require_fits()
        if not self._simulated:
            raise UndefinedError("Nothing was simulated. Fit it with draws=, such as 10_000.")
        return np.array([self.jobs[at].draws for at in self._tables_at])

    @property
    def draws(self) -> pd.DataFrame:
        """Simulated totals: a row a draw and a column a triangle, independent of each other."""
        return pd.DataFrame(self._draws().T, columns=self.total.index)

    def quantiles(self, levels: Any = _LEVELS) -> pd.DataFrame:
        """Return quantiles of each triangle's simulated total.

        Parameters
        ----------
        levels : list of float

        Returns
        -------
        DataFrame
        """
        levels = check_probability("levels", levels).ravel()
        values = np.quantile(self._draws(), levels, axis=1).T
        return pd.DataFrame(values, self.total.index, [f"{100 * level:g}%" for level in levels])

    def aggregate(
        self, correlation: Any = None, by: str | Sequence[str] | None = None, *, levels: Any = None
    ) -> pd.DataFrame:
        """Add up the triangles, in groups and in a last row, "Total", under a given correlation.

        Parameters
        ----------
        correlation : float, DataFrame or array
            Between the prediction errors of the triangles' totals. One number for every pair; a
            matrix of triangles, labelled by key or in the portfolio's order; or a matrix labelled
            by one part of the key, such as the line, whose diagonal is then the correlation of
            two different triangles in the same line.
        by : str or list of str, optional
            Parts of the key to give subtotals by.
        levels : list of float, optional
            Add these quantiles, from the draws joined by a normal copula with that correlation.

        Returns
        -------
        DataFrame
            The number of ``triangles``; ``latest``, ``reserve``, ``ultimate`` and ``se``; and the
            errors if the triangles were independent, and if they were fully dependent.
        """
        table = self._aggregate(self._required(correlation), by, levels)
        for text in self._cautions():
            warn(text)
        return table

    def _cautions(self) -> list[str]:
        return [*filter(None, [self.failure_note()]), *self._valuation_notes()]

    def _members(self) -> Iterator[ReserveResult]:
        self.require_fits()
        for at in self._tables_at:
            with held_warnings():  # they are listed already
                result = self.jobs[at].model.fit()
            yield result

    def _all_keys(self) -> pd.Index:
        return self.book.index

    def _valuation_notes(self) -> list[str]:
        """Say so if reserves that are added up stand at different dates."""
        triangles = {
            self.book.index[at]: self.jobs[at].model.triangle
            for at, table in self._tables_at.items()
            if table[-1, 1]
        }
        return mixed_dates(self.book.index, triangles)

    def _aggregate(self, correlation: Any, by: Any, levels: Any = None) -> pd.DataFrame:
        self.require_fits()
        index = self.total.index
        errors = self.total["se"].to_numpy()
        amounts = self.total[list(FIELDS[:3])].to_numpy()
        dependence = read_correlation(correlation, index, self.book.index)
        if levels is not None:
            levels = check_probability("levels", levels).ravel()
            draws = dependence.couple(self._draws(), np.random.default_rng(self._seed))
        rows = {}
        for label, members in groups_of(index, by).items():
            own = np.zeros(len(errors))
            own[members] = errors[members]
            sums = dict(zip(FIELDS[:3], amounts[members].sum(axis=0), strict=True))
            row = {"triangles": len(members), **sums, "se": np.sqrt(dependence.variance(own))}
            row |= {"se_independent": np.sqrt(own @ own), "se_dependent": own.sum()}
            if levels is not None:
                values = np.quantile(draws[members].sum(axis=0), levels)
                row |= {f"{100 * p:g}%": value for p, value in zip(levels, values, strict=True)}
            rows[label] = row
        return by_group(rows, index, by)

    @cached_property
    def first_method(self) -> tuple[str, dict[str, str]]:
        """The title and conventions of the first triangle that was fitted."""
        if self.total.empty:
            return "no fit", {}
        with held_warnings():  # they are listed already
            result = self[self.total.index[0]]
            conventions = result.conventions
            if self._simulated and not result.projection.error_gaps:
                conventions["Simulation"] = result.sampler(None).description
        first = describe_key(self.total.index, self.total.index[0])
        return result.title(), {"Conventions shown": f"those of {first}", **conventions}

    def _title(self) -> str:
        return f"Portfolio: {self.first_method[0]}"

    def failure_note(self) -> str:
        """Say how many triangles failed and why the first did; nothing if none did."""
        if not self._failed:  # not `failures`, which would refit each one for its cause
            return ""
        index = self.book.index
        first = self._failed[0]
        return (
            f"{len(self._failed):,} of {counted(len(self.book), 'triangle')} failed; totals "
            f"leave them out, and .failures lists them. For {describe_key(index, index[first])}: "
            f"{self.jobs[first].cause}"
        )

    def _facts(self) -> dict[str, str]:
        errors = self.total["se"].to_numpy()
        found = {
            "Triangles": f"{len(self.total):,} fitted and {len(self.failures):,} failed",
            "Reserve": format_number(self.params.sum()),
            "Prediction error": f"{format_number(np.sqrt(errors @ errors))} if the triangles are "
            f"independent, and {format_number(errors.sum())} if fully dependent",
        }
        if lacking := int(np.isnan(errors).sum()):
            found["Prediction error"] = f"not available for {counted(lacking, 'triangle')}"
        if self._simulated:
            found["Draws"] = f"{self._draws().shape[1]:,} for each triangle, with seed {self.seed}"
        return found if len(errors) else {"Triangles": found["Triangles"]}

    def _conventions(self) -> dict[str, str]:
        return dict(self.first_method[1])

    def _findings(self) -> list[Finding]:
        found = [Finding(self.failure_note())] if len(self.failures) else []
        found += [Finding(text) for text in self._valuation_notes()]
        index = self.total.index
        reserve = self.params
        marked = {
            "There are warnings": self.warnings.index.unique(),
            "The reserve is negative": index[reserve < 0],
            "The error exceeds a positive reserve": index[
                (reserve > 0) & (self.total["se"] > reserve)
            ],
        }
        for text, keys in marked.items():
            if len(keys):
                some = listing((f"({describe_key(index, key)})" for key in keys), 3)
                found.append(Finding(f"{text} for {counted(len(keys), 'triangle')}: {some}."))
        texts = self.triangle_findings["finding"]
        return found + passed_findings(texts, "triangle_findings")

    def triangle_table(self) -> pd.DataFrame:
        return self.total.join(self.quantiles()) if self._simulated else self.total

    def totals(self, correlation: Any) -> pd.DataFrame:
        """Add up by the first part of the key; without a correlation, give only the two bounds.

        Parameters
        ----------
        correlation : float, DataFrame or array, optional
            As in `aggregate`.

        Returns
        -------
        DataFrame
        """
        index = self.total.index
        by = index.names[0] if index.nlevels > 1 else None
        correlation = self._default_correlation() if correlation is None else correlation
        if correlation is None:
            return self._aggregate(0.0, by).drop(columns="se")
        return self._aggregate(correlation, by, _LEVELS if self._simulated else None)

    def _amount_tables(self, correlation: Any) -> list[Table]:
        if self.total.empty:
            return []
        amounts = number_format(1.0001 * self.total["latest"].abs().max())
        sums = self.totals(correlation)
        note = "The error of a sum depends on the correlation."
        if correlation is not None:
            given = "the matrix given" if np.ndim(correlation) else f"{correlation:g}"
            note = f"The correlation behind se and any quantiles is {given}."
        elif "se" in sums:
            note = "The correlation behind se and any quantiles is the estimated one."
        return [
            Table("Totals", sums, dict.fromkeys(sums.columns[1:], amounts), note, total=True),
            Table("Reserves by triangle", self.triangle_table(), amounts),
        ]

    def _tables(self, correlation: Any = None) -> list[Table]:
        problems = failure_tables(self.failures, self.warnings, brief=True)
        return self._amount_tables(correlation) + problems

    def _sections(self, correlation: Any = None) -> list[Section]:
        problems = failure_tables(self.failures, self.warnings)
        if self.total.empty:
            return [Section("Failures", problems)]
        totals, triangles, *others = self._amount_tables(correlation)
        origins = Table("Reserves by origin", self.reserves, triangles.formats)
        if len(self.triangle_findings):
            problems.append(Table("Findings by triangle", self.triangle_findings))
        return [
            Section("Portfolio", [totals, *self._charts().values(), *problems]),
            Section("Detail", [triangles, *others, origins]),
        ]

    def summary(self, correlation: Any = None, *, alpha: float = 0.05) -> Summary:  # type: ignore[override]
        """Return the totals, each triangle and the failures.

        Parameters
        ----------
        correlation : float, DataFrame or array, optional
            As in `aggregate`.
        alpha : float
            As in any summary.

        Returns
        -------
        Summary
        """
        if correlation is None:
            return super().summary(alpha)
        return Summary(self.document([Section("", self._tables(correlation))]))

    def report(self, path: str | PathLike[str], correlation: Any = None) -> Path:
        """Write the summary, plots and reserves by origin as ``.html`` or ``.xlsx``.

        Parameters
        ----------
        path : path
        correlation : float, DataFrame or array, optional
            As in `aggregate`.

        Returns
        -------
        Path
        """
        with SHARED_SETTINGS:
            return write(self.document(self._sections(correlation)), path)

    def _charts(self) -> dict[str, Chart]:
        self.require_fits()
        return {
            "largest": Chart("Largest reserves, with one standard error", self._paint_largest),
            "errors": Chart("Relative error against size", self._paint_errors),
        }

    def _paint_largest(self, ax: Any) -> None:
        table = self.total.nlargest(15, "reserve")[::-1]
        labels = [" ".join(map(str, key)) for key in table.index.to_frame().to_numpy()]
        at = np.arange(len(table))
        ax.barh(at, table["reserve"], xerr=table["se"], color="C5", error_kw={"linewidth": 1})
        ax.set_yticks(at, labels)
        amount_axis(ax.xaxis)
        ax.set(xlabel="Reserve")

    def _paint_errors(self, ax: Any) -> None:
        from matplotlib.ticker import LogLocator

        table = self.total[(self.params > 0) & (self.total["se"] > 0)]
        points(ax, table["reserve"], table["se"] / table["reserve"])
        if len(table):
            ax.set(xscale="log", yscale="log")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(LogLocator(subs=(1, 3) if axis is ax.yaxis else (1,)))
                axis.set_minor_formatter("")
                amount_axis(axis)
        ax.set(xlabel="Reserve, where positive", ylabel="Standard error over reserve")
