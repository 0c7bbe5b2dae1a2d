"""An earlier home of some names of `glmact.reserving`."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.reserving.methods.munich.estimator import MunichChainLadder
from glmact.reserving.methods.munich.results import MunichResults
from glmact.reserving.methods.priors.estimator import Benktander, BornhuetterFerguson, CapeCod
from glmact.reserving.methods.priors.results import CapeCodResults, PriorResults
from glmact.reserving.review.backtest import Backtest
from glmact.reserving.review.cash_flows import CashFlows
from glmact.reserving.review.comparison import Comparison, compare
from glmact.reserving.review.one_year import OneYear
from glmact.reserving.tails import Tail

__all__ = [
    "Backtest",
    "Benktander",
    "BornhuetterFerguson",
    "CapeCod",
    "CapeCodResults",
    "CashFlows",
    "Comparison",
    "MunichChainLadder",
    "MunichResults",
    "OneYear",
    "PriorResults",
    "Tail",
    "compare",
]

__path__: list[str] = []  # it was a package, whose modules can still be imported
if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
