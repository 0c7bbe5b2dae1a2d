"""Payments after the dynamic model's last development period."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glmact.core.errors import GlmactError
from glmact.core.matrix import indicators
from glmact.core.types import FloatArray
from glmact.reserving.methods.dynamic.forecast import Forecast
from glmact.reserving.methods.dynamic.predictive import Predictive
from glmact.reserving.tails import FittedTail, PlacedTail, fit_tail
from glmact.reserving.triangle import Triangle

#: The value of ``tail`` that pays the case reserves which are still open at the last period.
CASE = "case"
#: The standard error of a tail over its amount, unless one is given.
DOUBT = 0.6
#: The most that a period's payments of those case reserves are of the year's before.
_SLOWEST_RUN_OFF = 0.85


@dataclass(frozen=True, eq=False)
class DynamicTail:
    """Each origin's ``amounts`` in the tail, which begins at the period ``start``, from 0."""

    fitted: FittedTail
    amounts: Forecast
    start: int
    pays_case: bool

    def conventions(self) -> dict[str, str]:
        found = self.fitted.conventions()
        if self.pays_case:
            found["Tail"] = f"{self.fitted.factor:.6g}: the case reserves left at dev {self.start}"
        error = "as given"
        if self.fitted.choice.se is None:
            error = f"{DOUBT:.0%} of the tail's amount"
        elif self.fitted.choice.se == "curve":
            error = "from the curve's coefficients"
        return found | {"Tail error": f"{error}, shared by all origins, and each origin's noise"}


def closing_case(found: Predictive) -> Forecast:
    """Return each origin's case reserve at the end of the last period; unknown ones are zero."""
    cells = found.fit.design.cells
    origin, dev = np.nonzero(cells.future)
    last = np.flatnonzero(dev == cells.future.shape[1] - 1)
    case = found.case[last].combine(indicators(origin[last], len(cells.future)).T)
    return replace(case, mean=case.mean + np.nan_to_num(cells.amounts["case"][:, -1]))


def add_tail(
    found: Predictive, triangle: Triangle, choice: PlacedTail, pays_case: bool
) -> DynamicTail:
    """Return the tail that follows a forecast."""
    design = found.fit.design
    cells = design.cells
    latest = np.where(cells.active, triangle.latest_values, 0.0)
    if np.isnan(latest).any():
        raise GlmactError(
            "A tail needs each origin's amount to date, and an increment is missing. If nothing "
            "was paid then, use fill_missing()."
        )
    paid = found.paid.combine(indicators(np.nonzero(cells.future)[0], len(latest)).T)
    paid = replace(paid, mean=latest + paid.mean)
    # A benchmark may have taken the pattern beyond the triangle, and a late start stops it short.
    steps = len(cells.ages) - 1
    choice = replace(choice, steps=steps if pays_case else max(choice.steps, steps))
    if pays_case:
        amounts = closing_case(found)
        share = amounts.mean.sum() / paid.mean.sum() if paid.mean.sum() > 0 else 0.0
        decay = min(1 - design.settlement[-1], _SLOWEST_RUN_OFF**cells.period)
        choice = replace(choice, factor=max(1 + float(share), 0.51), decay=float(decay))
    fitted = _fit(choice, _factors(found))
    exposed = paid.mean * fitted.se
    if pays_case:
        exposed = DOUBT * amounts.mean
    else:
        amounts = paid.combine((fitted.factor - 1) * sparse.identity(len(latest)))
    noise = sparse.csr_array(np.diag(_noise(found, amounts.mean)))
    amounts = Forecast(
        amounts.mean, np.c_[amounts.common, exposed], sparse.hstack([amounts.noise, noise], "csr")
    )
    start = max(choice.start(len(cells.ages) - 1) + 1, int(triangle.ages[cells.active].max()))
    return DynamicTail(fitted, amounts, start, pays_case)


def _factors(found: Predictive) -> FloatArray:
    """Return the development factors of the fitted pattern; 1 where nothing has yet been paid."""
    rows = found.fit.design.patterns["paid"]
    developed = np.cumsum(rows @ found.coefficients[: rows.shape[1]])
    before = np.where(developed[:-1] > 0, developed[:-1], np.inf)
    return np.asarray(1 + np.diff(developed) / before)


def _fit(choice: PlacedTail, factors: FloatArray) -> FittedTail:
    """Fit the tail with the error that is asked for, or else with the default one."""
    no_errors = np.zeros(len(factors))
    if choice.se is not None:
        return fit_tail(choice, factors, no_errors)
    fitted = fit_tail(replace(choice, se=0.0), factors, no_errors)
    return replace(fitted, choice=choice, se=DOUBT * abs(fitted.factor - 1))


def _noise(found: Predictive, amounts: FloatArray) -> FloatArray:
    """Return the noise of each origin's tail, whose variance per unit is the last period's."""
    design = found.fit.design
    last = np.zeros_like(design.cells.future)
    last[:, -1] = True
    noise = design.noise([last] * len(design.equations))
    variances = found.noise_variances(noise)[: len(last)] * design.volume**2
    return np.asarray(
        np.sqrt(variances * np.abs(amounts) / design.volume / design.sizes["paid"][-1])
    )
