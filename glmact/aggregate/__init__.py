"""Claim counts, compound distributions and ruin."""

__all__: list[str] = []
