"""Prior-based methods, tails, and what a reserve review needs."""

__all__: list[str] = []
