"""MBBEFD exposure curves, and exposure rating."""
