"""The ratios that show whether claims handling has changed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.errors import GlmactError, suggestion
from glmact.core.results import Result
from glmact.report import Chart, Finding, Section, Table
from glmact.report.text import number_format
from glmact.reserving.triangle import charts
from glmact.reserving.triangle.arithmetic import require_alike
from glmact.reserving.triangle.triangle import Triangle

#: Each ratio's title, and its format if it is a share.
_RATIOS = {
    "paid_to_incurred": ("Paid over incurred", ".1%"),
    "closure_rate": ("Closed over reported counts", ".1%"),
    "average_case": ("Case reserve per open claim", None),
    "average_paid": ("Paid per closed claim", None),
    "average_incurred": ("Incurred per reported claim", None),
    "paid_loss_ratio": ("Paid over exposure", ".4g"),
    "incurred_loss_ratio": ("Incurred over exposure", ".4g"),
    "frequency": ("Reported counts over exposure", ".4g"),
}
#: A trend is a finding if it is this significant, and at least this large a year.
_LEVEL = 0.01
_MATERIAL = 0.01
#: Trends are measured only where claims are still open, since later ratios hardly move.
_MATURE = 0.95


def _quotients(given: dict[str, Triangle]) -> Iterator[tuple[str, Triangle, Triangle]]:
    """Yield the name, numerator and denominator of each ratio that the triangles allow."""
    known = dict(given)
    if "incurred" in known:
        known["case"] = known["incurred"] - known["paid"]
    if "reported" in known and "closed" in known:
        known["open"] = known["reported"] - known["closed"]
    exposure = next((one.exposure for one in given.values() if one.exposure is not None), None)
    if exposure is not None:
        grid = np.where(known["paid"].future(), np.nan, exposure.to_numpy()[:, None])
        grid[known["paid"].ages == 0] = np.nan
        known["exposure"] = Triangle(grid, known["paid"].timeline, cumulative=True, keep_width=True)
    pairs = {
        "paid_to_incurred": ("paid", "incurred"),
        "closure_rate": ("closed", "reported"),
        "average_case": ("case", "open"),
        "average_paid": ("paid", "closed"),
        "average_incurred": ("incurred", "reported"),
        "paid_loss_ratio": ("paid", "exposure"),
        "incurred_loss_ratio": ("incurred", "exposure"),
        "frequency": ("reported", "exposure"),
    }
    for name, (top, bottom) in pairs.items():
        if (
            top in known
            and bottom in known
            and np.nan_to_num(known[bottom].cumulative_values).any()
        ):
            yield name, known[top], known[bottom]


def _trend(ratio: Triangle, width: int) -> dict[str, float]:
    """Regress the logs of a ratio on the origin, with an intercept for each of the first ages.

    An origin's ratios at successive ages are far from independent, so each origin counts once.
    """
    values = ratio.cumulative_values[:, :width]
    logs = pd.DataFrame(np.log(np.where(values > 0, values, np.nan)))
    years = 0 * logs + np.arange(len(logs))[:, None] * ratio.timeline.origin_months / 12
    logs -= logs.mean()
    years -= years.mean()
    squares = (years**2).sum().sum()
    origins = int(logs.notna().any(axis=1).sum())
    if not squares > 0:
        return {"trend": np.nan, "se": np.nan, "pvalue": np.nan}
    slope = (years * logs).sum().sum() / squares
    if origins < 4:
        return {"trend": np.expm1(slope), "se": np.nan, "pvalue": np.nan}
    # Each origin's score is inflated for its leverage, as in the jackknife.
    leverage = (years**2).sum(axis=1) / squares
    scores = (years * (logs - slope * years)).sum(axis=1) / (1 - leverage).clip(lower=1e-9)
    error = np.sqrt((scores**2).sum()) / squares
    pvalue = 2 * stats.t.sf(abs(slope) / max(error, 1e-12), origins - 2)
    return {"trend": np.expm1(slope), "se": np.exp(slope) * error, "pvalue": pvalue}


def _latest_shift(ratio: Triangle, width: int) -> dict[str, float]:
    """Compare the latest origin at each of the first ages with the origins before it."""
    gaps = []
    scores = []
    # Ages an origin period apart are those of different origins, and so are nearly independent.
    for column in ratio.cumulative_values[:, :width][:, ::-1].T[:: ratio.timeline.steps]:
        *earlier, last = np.log(column[column > 0]) if np.any(column > 0) else [np.nan]
        if len(earlier) > 2 and np.ptp(earlier) > 1e-9:
            gaps.append(last - np.mean(earlier))
            spread = np.std(earlier, ddof=1) * np.sqrt(1 + 1 / len(earlier))
            scores.append(stats.norm.isf(stats.t.sf(gaps[-1] / spread, len(earlier) - 1)))
    if not gaps:
        return {"latest": np.nan, "latest_pvalue": np.nan}
    score = np.clip(scores, -8, 8).sum() / np.sqrt(len(scores))
    return {"latest": np.expm1(np.mean(gaps)), "latest_pvalue": 2 * stats.norm.sf(abs(score))}


def diagnose(
    paid: Triangle,
    incurred: Triangle | None = None,
    *,
    reported: Triangle | None = None,
    closed: Triangle | None = None,
) -> "TriangleDiagnostics":
    """Work out the usual diagnostic ratios, and test each for a drift from origin to origin.

    Parameters
    ----------
    paid, incurred : Triangle
    reported, closed : Triangle, optional
        Claim counts.

    Returns
    -------
    TriangleDiagnostics
        With every ratio that the triangles, and any exposure, allow.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 90], [60]], cumulative=True)
    >>> incurred = ga.Triangle.from_wide([[80, 100], [100]], cumulative=True)
    >>> ga.diagnose(paid, incurred)["paid_to_incurred"].latest.tolist()
    [0.9, 0.6]
    """
    named = {"paid": paid, "incurred": incurred, "reported": reported, "closed": closed}
    given = {name: one for name, one in named.items() if one is not None or name == "paid"}
    checked = {}
    for name, triangle in given.items():
        if not isinstance(triangle, Triangle):
            raise GlmactError(f"{name} must be a Triangle, not a {type(triangle).__name__}.")
        require_alike(paid, triangle, ("Paid", name))
        triangle.require_whole_periods()
        checked[name] = triangle
    ratios = {name: top / bottom for name, top, bottom in _quotients(checked)}
    if not ratios:
        raise GlmactError(
            "Paid claims alone give no ratio. Add incurred claims, claim counts or an exposure."
        )
    width = paid.shape[1]
    for name in ratios.keys() & {"paid_to_incurred", "closure_rate"}:
        is_open = ratios[name].cumulative.median().fillna(0).to_numpy() < _MATURE
        width = min(width, int(np.flatnonzero(is_open).max(initial=0)) + 1)
    tests = {name: _trend(one, width) | _latest_shift(one, width) for name, one in ratios.items()}
    trends = pd.DataFrame(tests).T
    return TriangleDiagnostics(paid, ratios, trends.rename_axis("ratio"), width)


class TriangleDiagnostics(Result):
    """Diagnostic ratios by name, as in ``result["paid_to_incurred"]``; `diagnose` returns it.

    Attributes
    ----------
    ratios : dict of Triangle
        Those of ``paid_to_incurred``, ``closure_rate``, ``average_case``, ``average_paid``,
        ``average_incurred``, ``paid_loss_ratio``, ``incurred_loss_ratio`` and ``frequency`` that
        the data allow.
    trends : DataFrame
        Each ratio's yearly ``trend`` from origin to origin at the same age, with its standard
        error and p-value; and how far the ``latest`` diagonal lies from the earlier ones.
    params : Series
        The trends alone.
    """

    _estimates = ("trends",)

    def __init__(
        self, paid: Triangle, ratios: dict[str, Triangle], trends: pd.DataFrame, width: int
    ) -> None:
        self.triangle = paid
        self.ratios = ratios
        self.trends = trends
        self.params = trends["trend"]
        self._width = width

    def __getitem__(self, name: str) -> Triangle:
        if name not in self.ratios:
            raise GlmactError(f"There is no ratio {name!r}. {suggestion(name, self.ratios)}")
        return self.ratios[name]

    def _title(self) -> str:
        return "Triangle diagnostics"

    def _facts(self) -> dict[str, str]:
        return {"Data": self.triangle.describe()}

    def _conventions(self) -> dict[str, str]:
        last = self.triangle.timeline.name_dev(self._width)
        return {
            "Trends": f"log-linear in the origin, with a level for each age up to {last}",
            "Tests": "for a trend, t with errors clustered by origin; for the latest diagonal, "
            "each age's t combined by Stouffer's method",
        }

    def _change(self, name: str) -> tuple[float, str]:
        """Return a ratio's significant and material change with words for it, or 0."""
        if name in self.ratios:
            tests = self.trends.loc[name]
            if tests["pvalue"] < _LEVEL and abs(tests["trend"]) > _MATERIAL:
                return tests["trend"], f"moves by {tests['trend']:+.1%} a year"
            if tests["latest_pvalue"] < _LEVEL and abs(tests["latest"]) > 2 * _MATERIAL:
                return tests["latest"], f"is {tests['latest']:+.1%} off on the latest diagonal"
        return 0.0, ""

    def _findings(self) -> list[Finding]:
        texts = []
        change, words = self._change("closure_rate")
        if change:
            speed = "faster" if change > 0 else "more slowly"
            effect = "overstate" if change > 0 else "understate"
            texts.append(
                f"Claims are closing {speed}: the closure rate {words}. A paid chain ladder will "
                f"{effect} the reserve; BerquistSherman allows for it."
            )
        change, words = self._change("paid_to_incurred")
        if change:
            cause = "sooner, or case reserves are weaker"
            if change < 0:
                cause = "later, or case reserves are stronger"
            texts.append(
                f"Paid over incurred {words}: claims are paid {cause}. Paid and incurred chain "
                "ladders will disagree."
            )
        if {"average_case", "average_paid"} <= self.ratios.keys():
            case, paid = (self.trends.loc[name] for name in ("average_case", "average_paid"))
            gap = case["trend"] - paid["trend"]
            if abs(gap) > max(2 * np.hypot(case["se"], paid["se"]), 2 * _MATERIAL):
                effect = "overstate" if gap > 0 else "understate"
                texts.append(
                    f"The average case reserve moves by {case['trend']:+.1%} a year, and the "
                    f"average payment by {paid['trend']:+.1%}. If case adequacy has changed, an "
                    f"incurred chain ladder will {effect} the reserve; BerquistSherman allows "
                    "for it."
                )
        if "paid_to_incurred" in self.ratios and self["paid_to_incurred"].latest.median() > 1.01:
            texts.append("Paid exceeds incurred in most origins. Check that they are not swapped.")
        quiet = Finding("The tests find no change in claims handling at the 1% level.", False)
        is_tested = self.trends["pvalue"].filter(["closure_rate", "paid_to_incurred"]).notna().any()
        return [Finding(text) for text in texts] or ([quiet] if is_tested else [])

    def _frame(self, name: str) -> pd.DataFrame:
        return self.triangle.as_given(self.ratios[name].cumulative)

    def _tables(self) -> list[Table]:
        formats = {"trend": "+.1%", "se": ".1%", "pvalue": ".3f"}
        formats |= {"latest": "+.1%", "latest_pvalue": ".3f"}
        tables = [Table("Yearly trends at the same age", self.trends, formats)]
        for name in self.ratios:
            title, style = _RATIOS[name]
            frame = self._frame(name)
            tables.append(Table(title, frame, style or number_format(frame)))
        return tables

    def _charts(self) -> dict[str, Chart]:
        return {name: charts.by_origin(_RATIOS[name][0], self._frame(name)) for name in self.ratios}

    def _sections(self) -> list[Section]:
        trends, *tables = self._tables()
        pairs = zip(tables, self._charts().values(), strict=True)
        return [Section("Trends", [trends]), *(Section(pair[0].title, pair) for pair in pairs)]
