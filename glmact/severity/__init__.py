"""Large losses: tails, their diagnostics, and exposure curves."""

from glmact.severity import diagnostics as diagnostics
from glmact.severity.comparison import ComparisonResults, SimplePareto, TruncatedLognormal
from glmact.severity.distribution import LossDistribution
from glmact.severity.exposure import ExposureRating, ExposureRatingResults
from glmact.severity.gev import GEV, GEVResults
from glmact.severity.mbbefd import MBBEFD, UnlimitedMBBEFD
from glmact.severity.mbbefd_fit import MBBEFDResults
from glmact.severity.risk import RiskTail
from glmact.severity.scan import ThresholdScan
from glmact.severity.study import TailStudy
from glmact.severity.tail import ParetoTail
from glmact.severity.tail_results import ParetoTailResults

__all__ = [
    "GEV",
    "MBBEFD",
    "ComparisonResults",
    "ExposureRating",
    "ExposureRatingResults",
    "GEVResults",
    "LossDistribution",
    "MBBEFDResults",
    "ParetoTail",
    "ParetoTailResults",
    "RiskTail",
    "SimplePareto",
    "TailStudy",
    "ThresholdScan",
    "TruncatedLognormal",
    "UnlimitedMBBEFD",
]
