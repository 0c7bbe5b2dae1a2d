"""Judging predictions against experience, and against each other."""

from glmact.pricing.validation.changes import PremiumChanges, premium_changes
from glmact.pricing.validation.cross import CrossValidation, cross_validate
from glmact.pricing.validation.holdout import Validation, validate
from glmact.pricing.validation.oneway import OneWay, one_way

__all__ = [
    "CrossValidation",
    "OneWay",
    "PremiumChanges",
    "Validation",
    "cross_validate",
    "one_way",
    "premium_changes",
    "validate",
]
