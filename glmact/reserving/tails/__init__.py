"""Development beyond a triangle's last period: a given factor, a curve, or a pattern."""

from glmact.reserving.tails.choice import MAX_TAIL_PERIODS, PlacedTail, Tail, as_tail
from glmact.reserving.tails.curves import CURVES
from glmact.reserving.tails.fitted import FittedTail, fit_tail, require_curve

__all__ = [
    "CURVES",
    "MAX_TAIL_PERIODS",
    "FittedTail",
    "PlacedTail",
    "Tail",
    "as_tail",
    "fit_tail",
    "require_curve",
]
