"""Distribution-free credibility and bonus-malus."""

__all__: list[str] = []
