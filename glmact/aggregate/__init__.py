"""Claim counts, compound distributions, treaties and ruin."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.aggregate.counts.bivariate import (
    BivariateGeneralisedPoisson,
    BivariatePoisson,
    BivariatePoissonGamma,
    BivariatePoissonInverseGaussian,
)
from glmact.aggregate.counts.compounding import ZeroModified
from glmact.aggregate.counts.estimator import BivariateCounts, UnivariateCounts
from glmact.aggregate.counts.generalised_poisson import GeneralisedPoisson
from glmact.aggregate.counts.results import CountResults
from glmact.aggregate.ruin.estimator import Ruin
from glmact.aggregate.ruin.results import RetentionResults
from glmact.aggregate.totals.collective import compound, discretise
from glmact.aggregate.totals.de_pril import (
    SundtClass,
    compound_de_pril,
    de_pril_transform,
    inverse_de_pril,
)
from glmact.aggregate.totals.distribution import AggregateLoss
from glmact.aggregate.totals.poisson_gamma import PoissonGamma
from glmact.aggregate.totals.policies import individual, sum_policies
from glmact.aggregate.treaties.covers import Layer, QuotaShare, StopLoss
from glmact.aggregate.treaties.estimator import Treaty
from glmact.aggregate.treaties.history import ClaimHistory
from glmact.aggregate.treaties.results import TreatyResults
from glmact.aggregate.treaties.yearly import YearlyLoss

__all__ = [
    "AggregateLoss",
    "BivariateCounts",
    "BivariateGeneralisedPoisson",
    "BivariatePoisson",
    "BivariatePoissonGamma",
    "BivariatePoissonInverseGaussian",
    "ClaimHistory",
    "CountResults",
    "GeneralisedPoisson",
    "Layer",
    "PoissonGamma",
    "QuotaShare",
    "RetentionResults",
    "Ruin",
    "StopLoss",
    "SundtClass",
    "Treaty",
    "TreatyResults",
    "UnivariateCounts",
    "YearlyLoss",
    "ZeroModified",
    "compound",
    "compound_de_pril",
    "de_pril_transform",
    "discretise",
    "individual",
    "inverse_de_pril",
    "sum_policies",
]

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
