"""What a reviewer should know of a fitted `Severity`."""

from typing import TYPE_CHECKING

from glmact.core.errors import listing
from glmact.report import Finding
from glmact.severity.losses import pile_at_top
from glmact.severity.whole.claims import Claims
from glmact.severity.whole.fitting import Estimate

if TYPE_CHECKING:
    from glmact.severity.whole.results import SeverityResults


def _pile_below_limits(claims: Claims) -> list[str]:
    """Say if losses crowd just under their limits, as capped ones do when they are rounded."""
    gaps = 1 - claims.loss / claims.limit
    near = float(claims.weights @ (~claims.censored & (gaps < 0.001)))
    # The next tenth below the limit is a hundred times as wide.
    further = float(claims.weights @ ((gaps >= 0.001) & (gaps < 0.1)))
    if near < max(3, further / 5):
        return []
    return [
        f"{near:,.0f} losses are less than 0.1% below their policy limit, and are taken as "
        "complete. If they were capped and then rounded, set each to its limit; otherwise the "
        "tail will be too light."
    ]


def alarms(result: "SeverityResults", estimate: Estimate) -> list[str]:
    """Return what is grave enough for a warning at the time of the fit."""
    claims = result.model.claims
    found = []
    if result.aliased:
        found.append(f"{listing(result.aliased)} is aliased with earlier terms, and left out.")
    if estimate.power_from:
        found.append(
            "The data do not identify the scale or its terms: above their deductibles the losses "
            "follow a pure power. alpha and the law of a claim stand; there is no ground-up law."
        )
    if result.tail_index <= 1:
        found.append(
            f"The tail's index is {result.tail_index:.3f}, so the fitted mean is infinite. "
            "Quantiles and limited layers are finite."
        )
    found += _pile_below_limits(claims)
    return found + pile_at_top(claims.loss[~claims.censored], "give policy_limit=")


def _doubts(result: "SeverityResults", estimate: Estimate) -> list[str]:
    """Say what the data leave open."""
    found = []
    loose = [
        f"{name} ({error:.2g})"
        for part in estimate.parts
        for name, error in part.errors.items()
        if error > 1
    ]
    if loose:
        found.append(
            f"The data barely identify the law: the standard error of the log is above 1 for "
            f"{listing(loose)}. Quite different parameters fit as well, so their intervals are "
            "rough. Rely only on amounts within the range of the claims."
        )
    if (unseen := result.checks.unseen_share) > 0.5 and not estimate.power_from:
        share = f"{unseen:.0%}" if unseen < 0.99 else "over 99%"
        found.append(
            f"The fit puts {share} of ground-up losses below their deductibles, so ground-up "
            "means and credits are extrapolations. Figures above the deductibles are not."
        )
    claims = result.model.claims
    if (capped := claims.weights @ claims.censored / claims.count) > 0.5:
        found.append(
            f"{capped:.0%} of the claims are at their policy limit, so the tail owes more to the "
            "choice of law than to the data."
        )
    if result.threshold is not None and result.model.threshold is None:
        found.append("The threshold is a rule of thumb. Check it with ParetoTail's scan.")
    return found


def findings(result: "SeverityResults", estimate: Estimate) -> list[Finding]:
    """Return all that a reviewer should know."""
    texts = [
        *result.model.frame.notes,
        *alarms(result, estimate),
        *_doubts(result, estimate),
        *result.checks.misfits(),
    ]
    found = [Finding(text) for text in texts]
    if 1 < result.tail_index <= 2:
        text = (
            f"The tail's index is {result.tail_index:.3f}, so without a limit the fitted variance "
            "is infinite."
        )
        found.append(Finding(text, warning=False))
    return found
