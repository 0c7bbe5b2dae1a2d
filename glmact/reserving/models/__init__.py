"""Reserving models from the literature, beyond the chain ladder and the GLM."""

__all__: list[str] = []
