"""Tariffs: finding one, validating it, and the rating plan that is handed over."""

__all__: list[str] = []
