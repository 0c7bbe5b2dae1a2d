"""Reserving by GLM, with or without random terms."""
