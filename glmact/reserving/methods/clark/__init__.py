"""Clark's growth-curve reserves."""
