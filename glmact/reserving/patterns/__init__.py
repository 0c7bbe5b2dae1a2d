"""Development patterns, by age in months."""

from glmact.reserving.patterns.pattern import Pattern, fitted_pattern

__all__ = ["Pattern", "fitted_pattern"]
