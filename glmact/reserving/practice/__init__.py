"""Prior-based methods, tails, and what a reserve review needs."""

from glmact.reserving.practice.backtest import Backtest
from glmact.reserving.practice.cash_flows import CashFlows
from glmact.reserving.practice.comparison import Comparison, compare
from glmact.reserving.practice.munich import MunichChainLadder
from glmact.reserving.practice.munich_results import MunichResults
from glmact.reserving.practice.one_year import OneYear
from glmact.reserving.practice.prior_results import CapeCodResults, PriorResults
from glmact.reserving.practice.priors import Benktander, BornhuetterFerguson, CapeCod
from glmact.reserving.practice.tails import Tail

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
