"""The triangle, its periods and its builders."""

from glmact.reserving.triangle.triangle import Triangle

__all__ = ["Triangle"]
