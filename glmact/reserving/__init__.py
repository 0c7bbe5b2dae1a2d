"""Triangles, and methods that reserve them."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.reserving import book as book
from glmact.reserving import models as models
from glmact.reserving import practice as practice
from glmact.reserving.base import ReservingMethod
from glmact.reserving.levels import on_level_factors, trend_factors
from glmact.reserving.methods.chain_ladder.averages import link_averages
from glmact.reserving.methods.chain_ladder.estimator import ChainLadder
from glmact.reserving.methods.chain_ladder.results import ChainLadderResults
from glmact.reserving.methods.clark.estimator import Clark
from glmact.reserving.methods.clark.results import ClarkResults
from glmact.reserving.methods.cluster.estimator import PoissonCluster
from glmact.reserving.methods.cluster.results import ClusterResults
from glmact.reserving.methods.counts.berquist_sherman import BerquistSherman, BerquistShermanResults
from glmact.reserving.methods.counts.disposal import DisposalRate, DisposalRateResults
from glmact.reserving.methods.counts.frequency_severity import (
    FrequencySeverity,
    FrequencySeverityResults,
)
from glmact.reserving.methods.dynamic.estimator import DynamicReserve
from glmact.reserving.methods.dynamic.prior import DynamicPrior
from glmact.reserving.methods.dynamic.results import DynamicReserveResults
from glmact.reserving.methods.glm.estimator import ReserveGLM
from glmact.reserving.methods.glm.random_terms import ReserveHGLMResults
from glmact.reserving.methods.glm.results import ReserveGLMResults
from glmact.reserving.methods.ibnr.estimator import CredibilityIBNR
from glmact.reserving.methods.ibnr.results import IBNRResults
from glmact.reserving.methods.ibnr.structure import IBNRParameters
from glmact.reserving.methods.kremer.links import LinkFunction
from glmact.reserving.methods.kremer.nonlinear import NonlinearChainLadder, NonlinearResults
from glmact.reserving.methods.kremer.threshold import ThresholdChainLadder, ThresholdResults
from glmact.reserving.methods.loglinear import LogLinearReserve, LogLinearResults
from glmact.reserving.methods.munich.estimator import MunichChainLadder
from glmact.reserving.methods.munich.results import MunichResults
from glmact.reserving.methods.priors.estimator import Benktander, BornhuetterFerguson, CapeCod
from glmact.reserving.methods.priors.expected_loss import ExpectedLoss, ExpectedLossResults
from glmact.reserving.methods.priors.results import CapeCodResults, PriorResults
from glmact.reserving.patterns import Pattern
from glmact.reserving.pooling.estimator import DynamicPortfolio
from glmact.reserving.pooling.results import DynamicPortfolioResults
from glmact.reserving.portfolio.book_results import BookReviewResults
from glmact.reserving.portfolio.book_review import BookReview
from glmact.reserving.portfolio.calibration import calibration_test
from glmact.reserving.portfolio.calibration_results import Calibration
from glmact.reserving.portfolio.fitting import fit_many
from glmact.reserving.portfolio.portfolio import Portfolio
from glmact.reserving.portfolio.results import PortfolioResults
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.backtest import Backtest
from glmact.reserving.review.cash_flows import CashFlows
from glmact.reserving.review.comparison import Comparison, compare
from glmact.reserving.review.earned import EarnedResults
from glmact.reserving.review.movement import Movement
from glmact.reserving.review.one_year import OneYear
from glmact.reserving.review.reserve_review import ReserveReview
from glmact.reserving.review.review_results import ReviewResults
from glmact.reserving.review.run_off import RiskMargin, RunOff
from glmact.reserving.review.valuation import Valuation
from glmact.reserving.simulation import Draws, ReserveSimulation, Sampler
from glmact.reserving.tails import Tail
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.ratios import TriangleDiagnostics, diagnose

__all__ = [
    "Backtest",
    "Benktander",
    "BerquistSherman",
    "BerquistShermanResults",
    "BookReview",
    "BookReviewResults",
    "BornhuetterFerguson",
    "Calibration",
    "CapeCod",
    "CapeCodResults",
    "CashFlows",
    "ChainLadder",
    "ChainLadderResults",
    "Clark",
    "ClarkResults",
    "ClusterResults",
    "Comparison",
    "CredibilityIBNR",
    "DisposalRate",
    "DisposalRateResults",
    "Draws",
    "DynamicPortfolio",
    "DynamicPortfolioResults",
    "DynamicPrior",
    "DynamicReserve",
    "DynamicReserveResults",
    "EarnedResults",
    "ExpectedLoss",
    "ExpectedLossResults",
    "FrequencySeverity",
    "FrequencySeverityResults",
    "IBNRParameters",
    "IBNRResults",
    "LinkFunction",
    "LogLinearReserve",
    "LogLinearResults",
    "Movement",
    "MunichChainLadder",
    "MunichResults",
    "NonlinearChainLadder",
    "NonlinearResults",
    "OneYear",
    "Pattern",
    "PoissonCluster",
    "Portfolio",
    "PortfolioResults",
    "PriorResults",
    "ReserveGLM",
    "ReserveGLMResults",
    "ReserveHGLMResults",
    "ReserveResult",
    "ReserveReview",
    "ReserveSimulation",
    "ReservingMethod",
    "ReviewResults",
    "RiskMargin",
    "RunOff",
    "Sampler",
    "Tail",
    "ThresholdChainLadder",
    "ThresholdResults",
    "Triangle",
    "TriangleDiagnostics",
    "Valuation",
    "calibration_test",
    "compare",
    "diagnose",
    "fit_many",
    "link_averages",
    "on_level_factors",
    "trend_factors",
]

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
