"""An earlier home of some names of `glmact.reserving`."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.reserving.methods.cluster.estimator import PoissonCluster
from glmact.reserving.methods.cluster.results import ClusterResults
from glmact.reserving.methods.ibnr.estimator import CredibilityIBNR
from glmact.reserving.methods.ibnr.results import IBNRResults
from glmact.reserving.methods.ibnr.structure import IBNRParameters
from glmact.reserving.methods.kremer.links import LinkFunction
from glmact.reserving.methods.kremer.nonlinear import NonlinearChainLadder, NonlinearResults
from glmact.reserving.methods.kremer.threshold import ThresholdChainLadder, ThresholdResults
from glmact.reserving.methods.loglinear import LogLinearReserve, LogLinearResults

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

__path__: list[str] = []  # it was a package, whose modules can still be imported
if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
