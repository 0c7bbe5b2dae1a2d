"""Tariffs: finding one, validating it, and the rating plan that is handed over."""

from glmact.pricing.rating import RatingPlan
from glmact.pricing.tariff import Tariff, TariffResults
from glmact.pricing.validation import (
    CrossValidation,
    OneWay,
    PremiumChanges,
    Validation,
    cross_validate,
    one_way,
    premium_changes,
    validate,
)

__all__ = [
    "CrossValidation",
    "OneWay",
    "PremiumChanges",
    "RatingPlan",
    "Tariff",
    "TariffResults",
    "Validation",
    "cross_validate",
    "one_way",
    "premium_changes",
    "validate",
]
