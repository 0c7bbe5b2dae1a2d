"""Large losses: tails, their diagnostics, and exposure curves."""

__all__: list[str] = []
