"""Files to tables and triangles."""

from glmact.io.table import read_table
from glmact.io.triangle import read_triangle

__all__ = ["read_table", "read_triangle"]
