"""What a reviewer should know of a fitted dynamic model."""

import numpy as np
import pandas as pd

from glmact.core.errors import named
from glmact.report import Finding, format_number
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.methods.dynamic.safeguards import dominant_cell
from glmact.reserving.triangle import Triangle

#: A change is reported if it is so many standard errors from zero: a 90% interval.
_CLEAR = 1.645
_FEW_INCREMENTS = 20
#: Case reserves that the forecast leaves unpaid matter above this share of the reserve.
_MATERIAL_CASE = 0.02
_LITTLE_TRUST = 0.4
#: Above this ratio of error to reserve, the median of the range has proved too low.
_VOLATILE = 0.5
_OTHER_UNIT = 50.0


def data_findings(found: Predictive, triangle: Triangle, error: float) -> list[Finding]:
    """Say where the data are too few or too erratic for the model."""
    cells = found.fit.design.cells
    texts = []
    if triangle.basis == "incurred":
        texts.append(
            "On incurred claims alone this model's ranges have proved too narrow. Fit the paid "
            "claims, and give these as incurred= (--incurred)."
        )
    if found.fit.is_held:
        texts.append(
            "The origins' levels do not settle by themselves, so they are held near a first "
            "guess. The triangle is too erratic for this model: check its largest cells and "
            "the exposure, and compare with another method."
        )
    if (count := int(cells.observed.sum())) < _FEW_INCREMENTS:
        texts.append(f"With {count} increments, the range rests mostly on the prior.")
    if error > 3 * np.nansum(np.abs(triangle.incremental_values)) and cells.benchmark is None:
        texts.append(
            "The error is over three times all the claims to date: the triangle is too sparse "
            "for its pattern to be estimated. Pool it with like triangles: see DynamicPortfolio."
        )
    if (nodes := 1 / np.square(found.weights).sum()) < len(found.weights) / 10:
        texts.append(
            f"The integral over the volatilities rests on about {nodes:.0f} nodes, so the range "
            "is rough."
        )
    findings = [Finding(text) for text in texts]
    if (idle := ~cells.active & (triangle.ages > 0)).any():
        text = f"No business is seen in {named('origin', triangle.origins[idle])}."
        findings.append(Finding(f"{text} The fit leaves that out.", warning=False))
    if (lifted := found.lifts > 1e-6 * np.abs(found.paid.mean).sum()).any():
        text = (
            f"A chance recovery would make the reserve negative for "
            f"{named('origin', triangle.origins[lifted])}. Recoveries are not the rule at those "
            f"ages, so it is set to zero, which adds {format_number(found.lifts[lifted].sum())}."
        )
        findings.append(Finding(text, warning=False))
    return findings


def cell_findings(found: Predictive, triangle: Triangle) -> list[Finding]:
    """Name any cell on which much of the reserve rests."""
    cell = dominant_cell(found.fit)
    if cell is None:
        return []
    text = (
        f"About {format_number(cell.part)} of the reserve rests on {cell.describe(triangle)}, "
        "since few origins have reached that age. If it is a single large claim, reserve it apart, "
        "or pool the pattern with like triangles': see DynamicPortfolio."
    )
    return [Finding(text)]


def shape_findings(found: Predictive, reserve: float, error: float) -> list[Finding]:
    """Say so if the range is so skewed that its middle is not to be relied on."""
    if not (found.rising[-1] and error > _VOLATILE * reserve >= 0 and error > 0):
        return []
    text = (
        "The error is over half the reserve, so the range is strongly skewed. On real books as "
        "volatile, about two outcomes in three were above its median. Book the mean, and take "
        "only the outer quantiles from the range."
    )
    return [Finding(text)]


def unit_findings(paid: Triangle, incurred: Triangle) -> list[Finding]:
    """Say so if the incurred claims dwarf the paid at every age."""
    amounts = paid.cumulative_values
    ratios = incurred.cumulative_values[amounts > 0] / amounts[amounts > 0]
    ratios = ratios[~np.isnan(ratios)]
    if not (len(ratios) and ratios.min() > _OTHER_UNIT):
        return []
    text = (
        f"The incurred claims are everywhere at least {ratios.min():,.0f} times the paid. Check "
        "that both are in the same unit."
    )
    return [Finding(text)]


def speed_findings(speed_trend: pd.Series) -> list[Finding]:
    """Say so if claims have been settling faster or slower."""
    trend, error = speed_trend
    if not abs(trend) > _CLEAR * error:
        return []
    way, bias = ("faster", "over") if trend > 0 else ("slower", "under")
    text = (
        f"Claims have been developing {way}, by {abs(trend):.1%} a year (standard error "
        f"{error:.1%}). A method with one pattern for all origins would tend to "
        f"{bias}state what is still to develop."
    )
    return [Finding(text)]


def case_findings(
    reserves: pd.DataFrame, adequacy: pd.Series, trust: pd.Series, left: float, width: int
) -> list[Finding]:
    """Say what the case reserves show.

    ``adequacy`` is the latest valuation's, ``trust`` the share of an excess that is paid, and
    ``left`` the case reserves at the last period, ``width``, that the forecast does not pay.
    """
    texts = []
    change, error = adequacy
    if abs(change) > _CLEAR * error:
        way, bias = ("stronger", "over") if change > 0 else ("weaker", "under")
        texts.append(
            f"The latest case reserves are {abs(change):.0%} {way} than on average (standard "
            f"error {error:.0%}). The forecast takes out that much, but a change is seldom seen "
            f"in full, so it may still {bias}state the ultimate. A chain ladder of incurred claims "
            "would do so by more."
        )
    if trust["estimate"] < _LITTLE_TRUST:
        texts.append(
            f"Only {trust['estimate']:.0%} of an unusual case reserve has gone on to be paid, so "
            "the forecast gives the case reserves little weight."
        )
    if left > _MATERIAL_CASE * abs(reserves["reserve"].sum()):
        texts.append(
            f"Case reserves of {format_number(left)} are expected to be still open at dev {width}, "
            "where the forecast ends. The reserve leaves them out, and the IBNR is lower by as "
            "much. To pay them, give tail='case' (--tail case)."
        )
    if (below := reserves["case"] < 0).any():
        where = named("origin", reserves.index[below])
        texts.append(
            f"Incurred claims are below the paid for {where}: the case reserve is negative."
        )
    return [Finding(text) for text in texts]
