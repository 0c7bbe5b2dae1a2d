"""How well a method's ranges held."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.checks import check_choice
from glmact.core.errors import UndefinedError, counted
from glmact.core.results import Result
from glmact.report import Chart, Finding, Section, Table
from glmact.reserving.portfolio.portfolio import describe_key
from glmact.reserving.portfolio.results import PortfolioResults, failure_tables
from glmact.reserving.portfolio.totals import by_group, groups_of

_DISTRIBUTIONS = {
    "simulated": "the method's simulation; a draw equal to the outcome counts as half below it",
    "lognormal": "lognormal, with the mean and standard error of the total ultimate",
    "normal": "normal, with the mean and standard error of the total",
}
_MOST_CURVES = 6
_PARTS = {"total": "Totals", "origins": "Single origins", "next_year": "Next year's payments"}
#: The share of outcomes that is due above the 99% point, and below the 1% point.
_FAR = 0.01


class Calibration(Result):
    """What `calibration_test` returns.

    Attributes
    ----------
    outcomes : DataFrame
        By triangle: ``latest``, ``reserve``, ``se``, the ``outcome`` that the reserve was for, its
        ``percentile`` from 0 to 1, the ``crps`` in money, and the total ``exposure``.
    total, params : Series
        The `scores` of all triangles together.
    failures : DataFrame
        The ``cause`` for each triangle that could not be fitted or scored.
    fits : PortfolioResults
    """

    def __init__(
        self,
        fits: PortfolioResults,
        outcomes: pd.DataFrame,
        failures: pd.DataFrame,
        by: str | Sequence[str] | None,
        distribution: str,
        alpha: float,
        parts: dict[str, pd.DataFrame] | None = None,
    ) -> None:
        self._parts = {"total": outcomes, **(parts or {})}
        self.fits = fits
        self.outcomes = outcomes
        self.failures = failures
        self.by = by
        self.distribution = distribution
        self.alpha = alpha
        self._by_exposure = bool(outcomes["exposure"].notna().any())
        self.params = self.total = self.scores().iloc[-1].rename("total")

    def _part(self, name: str) -> pd.DataFrame:
        if not len(self._parts.get(name, ())):
            raise UndefinedError(
                f"{_PARTS[name]} are scored from draws, against outcomes that are known. Use "
                "distribution='simulated', and squares without missing cells."
            )
        return self._parts[name]

    @property
    def origins(self) -> pd.DataFrame:
        """As ``outcomes``, for each origin that was still open; ``lowest`` is its 0.5% point."""
        return self._part("origins")

    @property
    def next_year(self) -> pd.DataFrame:
        """As `origins`, for each triangle's payments in the year after its valuation."""
        return self._part("next_year")

    def _scale(self, table: pd.DataFrame) -> pd.Series:
        scale = table["exposure" if self._by_exposure else "latest"]
        return scale.where(scale > 0)

    def scores(self, by: str | Sequence[str] | None = None, of: str = "total") -> pd.DataFrame:
        """Return the scores by group, and then the "Total".

        Parameters
        ----------
        by : str or list of str, optional
            Parts of the key, by default the test's own. Origins can also be by ``"origin"``.
        of : {"total", "origins", "next_year"}
            The outcomes to score. For origins, ``triangles`` counts those.

        Returns
        -------
        DataFrame
            ``ks`` is the Kolmogorov-Smirnov distance of the percentiles from uniform, and
            ``ks_limit`` its 5% critical value. ``coverage``, ``below`` and ``above`` are the shares
            of outcomes in, under and over the range; ``below_1`` and ``above_99`` those beyond the
            1% and 99% points. ``crps``, ``mae`` and ``bias`` (reserve less outcome) are means of
            amounts divided by the exposure, or without one by the latest amount.
        """
        check_choice("of", of, _PARTS)
        by = self.by if by is None else by
        table = self._part(of)
        scale = self._scale(table)
        error = (table["reserve"] - table["outcome"]) / scale
        relative = pd.DataFrame({"crps": table["crps"] / scale, "mae": error.abs(), "bias": error})
        rows = {}
        for label, members in groups_of(table.index, by).items():
            percentiles = table["percentile"].to_numpy()[members]
            test = stats.kstest(percentiles, "uniform")
            below = percentiles < self.alpha / 2
            above = percentiles > 1 - self.alpha / 2
            rows[label] = {
                "triangles": len(members),
                "ks": test.statistic,
                "ks_limit": stats.kstwo.isf(0.05, len(members)),
                "pvalue": test.pvalue,
                "coverage": np.mean(~(below | above)),
                "below": below.mean(),
                "above": above.mean(),
                **relative.iloc[members].mean().to_dict(),
                "below_1": np.mean(percentiles < _FAR),
                "above_99": np.mean(percentiles > 1 - _FAR),
            }
        return by_group(rows, table.index, by)

    def _title(self) -> str:
        return f"Calibration test: {self.fits.first_method[0]}"

    def failure_note(self) -> str:
        """Say how many triangles failed and why the first did; nothing if none did."""
        if self.failures.empty:
            return ""
        index = self.failures.index
        return (
            f"The scores leave out {counted(len(index), 'triangle')}, which may flatter the "
            f"method; see .failures. For {describe_key(index, index[0])}: "
            f"{self.failures['cause'].iloc[0]}"
        )

    def _facts(self) -> dict[str, str]:
        total = self.total
        return {
            "Triangles": f"{len(self.outcomes):,} scored and {len(self.failures):,} failed",
            f"In the {100 * (1 - self.alpha):g}% range": f"{total['coverage']:.1%} of outcomes",
            "KS distance": f"{total['ks']:.3f} (5% critical value {total['ks_limit']:.3f})",
        }

    def _conventions(self) -> dict[str, str]:
        found = {
            "Outcome": "total development up to the last period of the triangle fitted",
            "Distribution scored": _DISTRIBUTIONS[self.distribution],
            "CRPS and errors": f"over {'exposure' if self._by_exposure else 'the latest total'}",
        }
        if draws := self.fits.facts().get("Draws"):
            found["Draws"] = draws
        return found | self.fits.conventions

    def _findings(self) -> list[Finding]:
        found = [Finding(self.failure_note())] if len(self.failures) else []
        count = len(self.outcomes)
        total = self.total
        if unscaled := int(self._scale(self.outcomes).isna().sum()):
            what = "exposure" if self._by_exposure else "latest total"
            text = f"CRPS and errors leave out {counted(unscaled, 'triangle')} with no positive"
            found.append(Finding(f"{text} {what}."))
        inside = round(total["coverage"] * count)
        if stats.binomtest(inside, count, 1 - self.alpha).pvalue < 0.05:
            way = "narrow, or off centre" if total["coverage"] < 1 - self.alpha else "wide"
            text = (
                f"The ranges are too {way}: {total['below']:.1%} of outcomes fell below and "
                f"{total['above']:.1%} above, where {self.alpha / 2:.1%} each were due."
            )
            found.append(Finding(text))
        beyond = round(total["above_99"] * count)
        if stats.binomtest(beyond, count, _FAR, alternative="greater").pvalue < 0.05:
            text = f"{total['above_99']:.1%} of outcomes are above their 99% point"
            found.append(Finding(f"The upper tail is too light: {text}."))
        uneven = total["pvalue"] < 0.05
        text = (
            f"The percentiles {'are not' if uneven else 'pass as'} uniform (p = "
            f"{total['pvalue']:.2g}). The test takes the triangles to be independent, though those "
            "of one era share its surprises."
        )
        return [*found, Finding(text, warning=bool(uneven))]

    def _score_tables(self) -> list[Table]:
        formats = dict.fromkeys(("ks", "ks_limit", "pvalue"), ".3f")
        formats |= dict.fromkeys(("coverage", "below", "above", "below_1", "above_99"), ".1%")
        formats |= dict.fromkeys(("crps", "mae", "bias"), ".4f")
        note = "Lower ks, crps and mae are better; a positive bias is a reserve above its outcome."
        scores = self.scores().drop(columns=["below_1", "above_99"])
        parts = pd.DataFrame(
            {_PARTS[of]: self.scores(of=of).iloc[-1] for of, one in self._parts.items() if len(one)}
        ).T[["coverage", "below_1", "above_99", "crps", "bias"]]
        return [
            Table("Scores", scores, formats, note, total=True),
            Table("Parts and tails", parts, formats, "1% are due below_1, and 1% above_99."),
        ]

    def _tables(self) -> list[Table]:
        problems = failure_tables(self.failures, self.fits.warnings, brief=True)
        return self._score_tables() + problems

    def _sections(self) -> list[Section]:
        others = failure_tables(self.failures, self.fits.warnings)
        formats = dict.fromkeys(self.outcomes, ",.0f") | {"percentile": ".3f"}
        large = self.outcomes["latest"].abs().median() > 1000
        outcomes = Table("Outcomes", self.outcomes, formats if large else {})
        return [
            Section("Scores", [*self._score_tables(), *self._charts().values()]),
            Section("Detail", [*others, outcomes]),
        ]

    def _charts(self) -> dict[str, Chart]:
        note = "Calibrated percentiles follow the diagonal; the band is the 5% limit for the total."
        return {
            "pp": Chart("PP plot of the outcomes", self._paint_pp, note),
            "histogram": Chart("Percentiles of the outcomes", self._paint_histogram),
        }

    def _paint_pp(self, ax: Any) -> None:
        ends = np.array([0.0, 1.0])
        limit = self.total["ks_limit"]
        ax.fill_between(ends, ends - limit, ends + limit, color="0.9", linewidth=0)
        ax.plot(ends, ends, color="0.5", linewidth=0.8)
        *groups, whole = groups_of(self.outcomes.index, self.by).items()
        for label, members in [*(groups if len(groups) <= _MOST_CURVES else []), whole]:
            ordered = np.sort(self.outcomes["percentile"].to_numpy()[members])
            style = {"color": "0.1", "linewidth": 2} if members is whole[1] else {"linewidth": 1}
            name = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
            ax.plot((np.arange(len(ordered)) + 0.5) / len(ordered), ordered, label=name, **style)
        ax.set(xlim=ends, ylim=ends, xlabel="Expected percentile", ylabel="Outcome's percentile")
        ax.legend(loc="upper left")

    def _paint_histogram(self, ax: Any) -> None:
        ax.hist(self.outcomes["percentile"], bins=10, range=(0, 1), color="C5", edgecolor="white")
        ax.axhline(len(self.outcomes) / 10, color="C1", linestyle="--", label="If calibrated")
        ax.set(xlabel="Outcome's percentile", ylabel="Triangles")
        ax.margins(y=0.15)
        ax.legend()
