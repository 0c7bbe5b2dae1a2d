"""Mortality by age and year, fitted and carried into the future."""

from glmact.graduation.projection.backtest import MortalityBacktest
from glmact.graduation.projection.estimator import MortalityProjection
from glmact.graduation.projection.forecast import MortalityForecast
from glmact.graduation.projection.results import MortalityProjectionResults

__all__ = [
    "MortalityBacktest",
    "MortalityForecast",
    "MortalityProjection",
    "MortalityProjectionResults",
]
