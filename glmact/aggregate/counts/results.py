"""A fitted count law, with its expected frequencies and tests of fit."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.aggregate.counts.estimation import Estimate
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, UndefinedError, listing, warn
from glmact.core.inference import ModelResults
from glmact.core.types import BoolArray, FloatArray
from glmact.report import Chart, Finding, Table
from glmact.report.charts import heat_map, label_axis

if TYPE_CHECKING:
    from glmact.aggregate.counts.estimator import CountModel


class CountResults(ModelResults):
    """A fitted `BivariateCounts` or `UnivariateCounts`.

    Attributes
    ----------
    at_limit : list of str
        Parameters at the edge of their range. They have no standard error, and are left out of
        ``params``; `distribution` has their values.
    nobs : int
        The number of policies or years.
    """

    def __init__(self, model: "CountModel", estimate: Estimate, method: str) -> None:
        self._law = estimate.law
        self._cells = model.cells
        self.method = method
        params = estimate.law.params
        self.at_limit = list(params.index[~estimate.free])
        self.nobs = int(model.cells.weights.sum())
        super().__init__(model, params[estimate.free], estimate.covariance)
        for note in self._alarms():
            warn(note)

    def distribution(self) -> Any:
        """Return the fitted law."""
        return self._law if len(self.model.names) == 2 else self._law.components[0]  # type: ignore[attr-defined]

    @cached_property
    def log_probabilities(self) -> FloatArray:
        return self._law.log_probabilities(self._cells.x, self._cells.y)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return float(self._cells.weights @ self.log_probabilities)

    @property
    def _parameter_count(self) -> float:
        if self.method != "ml":
            raise UndefinedError("aic and bic need a fit by maximum likelihood: method='ml'.")
        return len(self._law.params)

    def _labelled(self, values: FloatArray) -> pd.DataFrame:
        names = [*self.model.names, None]
        rows, columns = (
            pd.Index([*map(str, range(size - 1)), f"{size - 1}+"], name=name)
            for size, name in zip(values.shape, names, strict=False)
        )
        return pd.DataFrame(values, rows, columns if names[1] else ["frequency"])

    @property
    def observed(self) -> pd.DataFrame:
        """The observed frequencies, with the first count down the rows."""
        cells = self._cells
        table = np.zeros((cells.x.max() + 1, cells.y.max() + 1))
        table[cells.x, cells.y] = cells.weights
        return self._labelled(table)

    @cached_property
    def _expected(self) -> FloatArray:
        table = self._law.pmf(*np.indices(self.observed.shape))
        rows, columns = (
            self._law.marginal(which).pmf(np.arange(size - 1))
            for which, size in enumerate(table.shape)
        )
        table[:-1, -1] = rows - table[:-1, :-1].sum(axis=1)
        table[-1, :-1] = columns - table[:-1, :-1].sum(axis=0)
        table[-1, -1] = 0
        table[-1, -1] = 1 - table.sum()
        return np.asarray(self.nobs * np.maximum(table, 0))

    @property
    def expected(self) -> pd.DataFrame:
        """The fitted frequencies. The last row and column are open-ended, so they total `nobs`."""
        return self._labelled(self._expected.copy())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The same as `expected`."""
        return self.expected

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """(observed - expected) / sqrt(expected), cell by cell."""
        gaps = self.observed - self._expected
        return (gaps / np.sqrt(self.expected)).where(gaps != 0, 0.0)

    def _mask(self, cell: Any) -> BoolArray:
        """Mark the cells that, say, ``(0, "2+")`` stands for."""
        shape = self._expected.shape
        parts = cell if isinstance(cell, tuple) else (cell,)
        found = [re.fullmatch(r"(\d+)(\+?)", str(part)) for part in parts]
        if len(parts) != len(self.model.names) or not all(found):
            raise GlmactError(f"{cell!r} is not a cell. Write one as (1, 0) or (0, '2+').")
        chosen = []
        for match, size in zip(filter(None, found), shape, strict=False):
            count = int(match[1])
            if count > size - 1 - (not match[2]):
                raise GlmactError(
                    f"The table's last class is '{size - 1}+', so {cell!r} is not in it."
                )
            chosen.append(slice(count, None if match[2] else count + 1))
        mask = np.zeros(shape, bool)
        mask[tuple(chosen)] = True
        return mask

    def _automatic(self, least: float) -> dict[str, BoolArray]:
        expected = self._expected
        table = self.expected
        order = np.argsort(-expected, axis=None, kind="stable")
        left = self.nobs - np.cumsum(expected.flat[order])
        groups = {}
        for at in np.sort(
            order[(expected.flat[order] >= least) & ((left >= least) | (left < 1e-9))]
        ):
            row, column = divmod(int(at), expected.shape[1])
            parts = (table.index[row], table.columns[column])[: len(self.model.names)]
            groups[", ".join(parts)] = (np.arange(expected.size) == at).reshape(expected.shape)
        return groups

    def grouped(self, groups: Sequence[Any] | None = None, least: float = 5.0) -> pd.DataFrame:
        """Return observed and expected frequencies by group, as `chi_square` uses them.

        Parameters
        ----------
        groups, least
            As in `chi_square`.

        Returns
        -------
        DataFrame
        """
        if groups is None:
            masks = self._automatic(check_number("least", least, 0))
        else:
            masks = {}
            for group in groups:
                cells = group if isinstance(group, list) else [group]
                label = "; ".join(re.sub(r"[()']", "", str(cell)) for cell in cells)
                mask = np.any([self._mask(cell) for cell in cells], axis=0)
                if any((mask & other).any() for other in masks.values()) or not mask.any():
                    raise GlmactError(f"The group {group!r} is empty, or overlaps an earlier one.")
                masks[label] = mask
        rest = np.ones(self._expected.shape, bool)
        for mask in masks.values():
            rest &= ~mask
        masks |= {"other": rest} if rest.any() else {}
        observed = self.observed.to_numpy()
        rows = [(observed[mask].sum(), self._expected[mask].sum()) for mask in masks.values()]
        table = pd.DataFrame(rows, pd.Index(masks, name="group"), ["observed", "expected"])
        gaps = table["observed"] - table["expected"]
        return table.assign(contribution=(gaps**2 / table["expected"]).where(gaps != 0, 0.0))

    def _pearson(self, table: pd.DataFrame) -> pd.Series:
        statistic = table["contribution"].sum()
        most = len(table) - 1
        df = most - len(self.params)
        low, high = (special.chdtrc(n, statistic) if n > 0 else np.nan for n in (df, most))
        return pd.Series({"statistic": statistic, "df": df, "pvalue": low, "pvalue_upper": high})

    def chi_square(self, groups: Sequence[Any] | None = None, least: float = 5.0) -> pd.Series:
        """Return Pearson's test of fit on grouped cells.

        Parameters
        ----------
        groups : list, optional
            Each is a cell such as ``(1, 0)`` or ``(0, "2+")``, or a list of cells; the rest form
            one more group. By default each cell that expects ``least`` is a group.
        least : float

        Returns
        -------
        Series
            The parameters come from ungrouped counts, so for a maximum-likelihood fit the true
            p-value lies between ``pvalue``, which deducts them from the degrees of freedom, and
            ``pvalue_upper``, which does not (Chernoff and Lehmann, 1954).
        """
        test = self._pearson(self.grouped(groups, least))
        if test["df"] < 1:
            warn("The groups leave no degree of freedom, so there is no pvalue; see pvalue_upper.")
        return test

    def _title(self) -> str:
        return f"{self.model.family.title} counts"

    def _alarms(self) -> list[str]:
        notes = []
        values = self._law.params
        if self.at_limit:
            notes.append(
                "At the edge of its range, and so without a standard error: "
                f"{listing(f'{name} = {values[name]:.4g}' for name in self.at_limit)}."
                + (" The counts are fitted as independent." if "lambda_3" in self.at_limit else "")
            )
        if np.isinf(self.log_probabilities).any():
            notes.append(
                "A negative theta makes some observed counts impossible under these estimates. "
                "Fit by maximum likelihood, with method='ml'."
            )
        return notes

    def _findings(self) -> list[Finding]:
        found = [Finding(note) for note in (*self.model.notes, *self._alarms())]
        for part in getattr(self._law, "components", []):
            if part.rate + 4 * part.theta < 0:
                text = (
                    f"{part!r} allows no count above {len(part.tabulated.pmf) - 1}. It is "
                    f"rescaled by {np.expm1(-part.log_total):+.2g} to sum to one."
                )
                found.append(Finding(text, abs(part.log_total) > 0.001))
        test = self._pearson(self.grouped())
        if test["df"] < 1:
            found.append(Finding("There are too few well-filled cells to test this law's fit."))
        if test["pvalue_upper"] < 0.05:
            found.append(Finding(f"The law fits poorly: p is at most {test['pvalue_upper']:.2g}."))
        return found

    def _facts(self) -> dict[str, str]:
        test = self._pearson(self.grouped())
        facts = {"Observations": f"{self.nobs:,}", "Log-likelihood": f"{self.llf:,.3f}"}
        if self.method == "ml":
            facts["AIC"] = f"{self.aic:,.2f}"
        if len(self.model.names) == 2:
            facts["Fitted correlation"] = f"{self._law.corr():.4f}"
        if test["df"] > 0:
            facts["Chi-square"] = (
                f"{test['statistic']:.2f} on {test['df']:.0f} df, "
                f"p from {test['pvalue']:.3f} to {test['pvalue_upper']:.3f}"
            )
        return facts

    def _conventions(self) -> dict[str, str]:
        estimation = {
            "ml": "maximum likelihood; errors from the observed information",
            "moments": "moments, with divisor n; errors by the delta method",
        }
        return {
            "Estimation": estimation[self.method],
            "Counts": "exact as recorded; the last class of a table is open-ended",
            "Chi-square": "cells that expect fewer than 5 are pooled",
        }

    def _tables(self) -> list[Table]:
        formats = {"observed": ",.0f", "expected": ",.2f", "contribution": ".2f"}
        tables = [self.coefficient_table()]
        if self._expected.shape[1] <= 15 and len(self._expected) <= 40:
            across = "".join(f"The columns count {name}." for name in self.model.names[1:])
            tables += [
                Table("Observed", self.observed, ",.0f", across),
                Table("Expected", self.expected, ",.2f", across),
            ]
        groups = self.grouped()
        return [*tables, Table("Groups of the chi-square", groups, formats)][
            : 1 if len(groups) > 60 else 4
        ]

    def _margin_chart(self, which: int) -> Chart:
        def paint(ax: Any) -> None:
            observed, expected = (t.sum(axis=1 - which) for t in (self.observed, self.expected))
            at = np.arange(len(observed))
            ax.bar(at, observed, color="C0", alpha=0.7, label="Observed")
            ax.plot(at, expected, "o", color="C1", label="Expected")
            label_axis(ax.xaxis, list(observed.index))
            ax.set(xlabel=self.model.names[which], ylabel="Frequency")
            if observed.max() > 200 * observed[observed > 0].min():
                ax.set(yscale="log", ylim=(0.3, None))
            ax.legend()

        return Chart(f"Margin of {self.model.names[which]}", paint)

    def _charts(self) -> dict[str, Chart]:
        charts = {
            kind: self._margin_chart(at) for at, kind in enumerate("xy"[: len(self.model.names)])
        }
        if len(charts) == 2:
            charts["residuals"] = heat_map("Residuals", self.resid_pearson, "Pearson residual")
        return charts
