"""Reserving models from the literature, beyond the chain ladder and the GLM."""

from glmact.reserving.models.cluster import PoissonCluster
from glmact.reserving.models.cluster_results import ClusterResults
from glmact.reserving.models.links import LinkFunction
from glmact.reserving.models.loglinear import LogLinearReserve, LogLinearResults
from glmact.reserving.models.nonlinear import NonlinearChainLadder, NonlinearResults
from glmact.reserving.models.threshold import ThresholdChainLadder, ThresholdResults

__all__ = [
    "ClusterResults",
    "LinkFunction",
    "LogLinearReserve",
    "LogLinearResults",
    "NonlinearChainLadder",
    "NonlinearResults",
    "PoissonCluster",
    "ThresholdChainLadder",
    "ThresholdResults",
]
