"""The Poisson cluster model of payment counts."""
