"""The search for a tariff, given only the rating variables."""

from glmact.pricing.tariff.estimator import Tariff
from glmact.pricing.tariff.results import TariffResults

__all__ = ["Tariff", "TariffResults"]
