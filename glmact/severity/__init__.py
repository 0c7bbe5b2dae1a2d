"""Large losses: tails, their diagnostics, and exposure curves."""

from glmact.severity.distribution import LossDistribution
from glmact.severity.risk import RiskTail
from glmact.severity.scan import ThresholdScan
from glmact.severity.tail import ParetoTail
from glmact.severity.tail_results import ParetoTailResults

__all__ = ["LossDistribution", "ParetoTail", "ParetoTailResults", "RiskTail", "ThresholdScan"]
