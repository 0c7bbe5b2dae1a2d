"""Bonus-malus for claim frequency, cost and pure premium (Pinquet, 1997)."""
