"""An earlier home of some names of `glmact.reserving`."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.methods.dynamic.results import DynamicReserveResults
from glmact.reserving.portfolio.calibration import calibration_test
from glmact.reserving.portfolio.calibration_results import Calibration
from glmact.reserving.portfolio.fitting import fit_many
from glmact.reserving.portfolio.portfolio import Portfolio
from glmact.reserving.portfolio.results import PortfolioResults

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

__path__: list[str] = []  # it was a package, whose modules can still be imported
if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
