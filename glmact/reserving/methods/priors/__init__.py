"""Bornhuetter-Ferguson, Benktander and Cape Cod."""
