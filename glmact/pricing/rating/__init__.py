"""Rating plans: a base rate and tables of relativities, taken from a model and kept as a file."""

from glmact.pricing.rating.plan import RatingPlan

__all__ = ["RatingPlan"]
