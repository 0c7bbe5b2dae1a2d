"""Generalised linear models."""

from glmact.regression.deviance import anova
from glmact.regression.glm import GLM
from glmact.regression.glm_results import GLMResults

__all__ = ["GLM", "GLMResults", "anova"]
