"""From deaths and exposures to a tested life table."""

__all__: list[str] = []
