"""Claim counts, compound distributions and ruin."""

from glmact.aggregate.collective import compound, discretise
from glmact.aggregate.counts import ZeroModified
from glmact.aggregate.distribution import LossDistribution

__all__ = ["LossDistribution", "ZeroModified", "compound", "discretise"]
