"""Laws of claim counts, and their estimation."""

from glmact.aggregate.counts.compounding import ZeroModified

__all__ = ["ZeroModified"]
