"""Hierarchical generalised linear models."""

from glmact.regression.hierarchical.model import HGLM
from glmact.regression.hierarchical.results import HGLMResults

__all__ = ["HGLM", "HGLMResults"]
