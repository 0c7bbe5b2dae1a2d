"""Claim counts, compound distributions and ruin."""

from glmact.aggregate.bivariate import (
    BivariateGeneralisedPoisson,
    BivariatePoisson,
    BivariatePoissonGamma,
    BivariatePoissonInverseGaussian,
)
from glmact.aggregate.collective import compound, discretise
from glmact.aggregate.count_laws import GeneralisedPoisson
from glmact.aggregate.count_models import BivariateCounts, UnivariateCounts
from glmact.aggregate.count_results import CountResults
from glmact.aggregate.counts import ZeroModified
from glmact.aggregate.de_pril import (
    SundtClass,
    compound_de_pril,
    de_pril_transform,
    inverse_de_pril,
)
from glmact.aggregate.distribution import AggregateLoss
from glmact.aggregate.poisson_gamma import PoissonGamma
from glmact.aggregate.policies import individual, sum_policies
from glmact.aggregate.ruin import Ruin
from glmact.aggregate.ruin_results import RetentionResults

__all__ = [
    "AggregateLoss",
    "BivariateCounts",
    "BivariateGeneralisedPoisson",
    "BivariatePoisson",
    "BivariatePoissonGamma",
    "BivariatePoissonInverseGaussian",
    "CountResults",
    "GeneralisedPoisson",
    "PoissonGamma",
    "RetentionResults",
    "Ruin",
    "SundtClass",
    "UnivariateCounts",
    "ZeroModified",
    "compound",
    "compound_de_pril",
    "de_pril_transform",
    "discretise",
    "individual",
    "inverse_de_pril",
    "sum_policies",
]
