"""Files to tables and triangles."""

from glmact.io.review.file import read_review
from glmact.io.table import read_table
from glmact.io.triangle import read_triangle

__all__ = ["read_review", "read_table", "read_triangle"]
