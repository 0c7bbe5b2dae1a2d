"""Ruin under excess-of-loss reinsurance."""

from glmact.aggregate.ruin.estimator import Ruin

__all__ = ["Ruin"]
