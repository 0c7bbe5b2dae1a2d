"""The size of a loss: whole distributions, tails, their diagnostics, and exposure curves."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.severity import diagnostics as diagnostics
from glmact.severity.exposure_curves.mbbefd import MBBEFD, UnlimitedMBBEFD
from glmact.severity.exposure_curves.mbbefd_fit import MBBEFDResults
from glmact.severity.exposure_curves.rating import ExposureRating, ExposureRatingResults
from glmact.severity.gev import GEV, GEVResults
from glmact.severity.pareto_tail.distribution import LossDistribution
from glmact.severity.pareto_tail.estimator import ParetoTail
from glmact.severity.pareto_tail.results import ParetoTailResults
from glmact.severity.pareto_tail.risk import RiskTail
from glmact.severity.pareto_tail.scan import ThresholdScan
from glmact.severity.pareto_tail.simple_laws import (
    ComparisonResults,
    SimplePareto,
    SimpleTailResults,
    TruncatedLognormal,
)
from glmact.severity.pareto_tail.study import TailStudy
from glmact.severity.whole.comparison import LawComparison
from glmact.severity.whole.distribution import ClaimDistribution
from glmact.severity.whole.estimator import Severity
from glmact.severity.whole.results import SeverityResults

__all__ = [
    "GEV",
    "MBBEFD",
    "ClaimDistribution",
    "ComparisonResults",
    "ExposureRating",
    "ExposureRatingResults",
    "GEVResults",
    "LawComparison",
    "LossDistribution",
    "MBBEFDResults",
    "ParetoTail",
    "ParetoTailResults",
    "RiskTail",
    "Severity",
    "SeverityResults",
    "SimplePareto",
    "SimpleTailResults",
    "TailStudy",
    "ThresholdScan",
    "TruncatedLognormal",
    "UnlimitedMBBEFD",
]

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
