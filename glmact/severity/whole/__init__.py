"""Whole loss distributions, fitted as regressions to claims with deductibles and limits."""
