"""Hierarchical generalised linear models."""

from typing import TYPE_CHECKING

from glmact._moved import moved_attributes
from glmact.regression.hierarchical.model import HGLM
from glmact.regression.hierarchical.results import HGLMResults

__all__ = ["HGLM", "HGLMResults"]

if not TYPE_CHECKING:
    __getattr__ = moved_attributes(__name__)
