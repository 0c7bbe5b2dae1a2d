"""Reserving models from the literature, beyond the chain ladder and the GLM."""

from glmact.reserving.models.cluster import PoissonCluster
from glmact.reserving.models.cluster_results import ClusterResults
from glmact.reserving.models.ibnr.estimator import CredibilityIBNR
from glmact.reserving.models.ibnr.results import IBNRResults
from glmact.reserving.models.ibnr.structure import IBNRParameters
from glmact.reserving.models.links import LinkFunction
from glmact.reserving.models.loglinear import LogLinearReserve, LogLinearResults
from glmact.reserving.models.nonlinear import NonlinearChainLadder, NonlinearResults
from glmact.reserving.models.threshold import ThresholdChainLadder, ThresholdResults

__all__ = [
    "ClusterResults",
    "CredibilityIBNR",
    "IBNRParameters",
    "IBNRResults",
    "LinkFunction",
    "LogLinearReserve",
    "LogLinearResults",
    "NonlinearChainLadder",
    "NonlinearResults",
    "PoissonCluster",
    "ThresholdChainLadder",
    "ThresholdResults",
]
