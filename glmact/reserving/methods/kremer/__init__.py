"""Kremer's nonlinear and threshold chain ladders."""
