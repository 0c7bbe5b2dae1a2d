"""Generalised linear models, with and without random effects."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.regression.deviance import anova
from glmact.regression.glm import GLM
from glmact.regression.glm_results import GLMResults
from glmact.regression.hierarchical import HGLM, HGLMResults
from glmact.regression.smooth.term import Smooth

__all__ = ["GLM", "HGLM", "GLMResults", "HGLMResults", "Smooth", "anova"]

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
