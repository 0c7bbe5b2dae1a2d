"""Tariffs: finding one, validating it, and the rating plan that is handed over."""

from glmact.pricing.rating import RatingPlan

__all__ = ["RatingPlan"]
