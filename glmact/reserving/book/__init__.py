"""Many triangles at once, and ranges that hold."""

from glmact.reserving.book.calibration import calibration_test
from glmact.reserving.book.calibration_results import Calibration
from glmact.reserving.book.dynamic.estimator import DynamicReserve
from glmact.reserving.book.dynamic.prior import DynamicPrior
from glmact.reserving.book.dynamic.results import DynamicReserveResults
from glmact.reserving.book.fitting import fit_many
from glmact.reserving.book.portfolio import Portfolio
from glmact.reserving.book.results import PortfolioResults

__all__ = [
    "Calibration",
    "DynamicPrior",
    "DynamicReserve",
    "DynamicReserveResults",
    "Portfolio",
    "PortfolioResults",
    "calibration_test",
    "fit_many",
]
