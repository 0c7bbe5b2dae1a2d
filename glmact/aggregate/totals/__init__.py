"""The distribution of a total loss."""
