"""Files to tables and triangles."""

from glmact.io.hmd import read_hmd
from glmact.io.review.file import read_review
from glmact.io.table import read_table
from glmact.io.triangle import read_triangle
from glmact.io.xtbml import PublishedTables, read_xtbml

__all__ = [
    "PublishedTables",
    "read_hmd",
    "read_review",
    "read_table",
    "read_triangle",
    "read_xtbml",
]
