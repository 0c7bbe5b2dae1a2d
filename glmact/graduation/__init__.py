"""From deaths and exposures to a tested life table, its projection, and values on it."""

from glmact.graduation.adherence import graduation_tests
from glmact.graduation.parametric import MortalityLaw, MortalityLawResults
from glmact.graduation.projection import (
    MortalityBacktest,
    MortalityForecast,
    MortalityProjection,
    MortalityProjectionResults,
)
from glmact.graduation.records import exposure_by_age
from glmact.graduation.regression import Graduation, GraduationResults
from glmact.graduation.results import MortalityResults
from glmact.graduation.study import ExperienceStudy, ExperienceStudyResults
from glmact.graduation.values.given import LifeTable
from glmact.graduation.values.table import MortalityTable
from glmact.graduation.values.valuation import MortalityScenarios
from glmact.graduation.whittaker import Whittaker, WhittakerResults

__all__ = [
    "ExperienceStudy",
    "ExperienceStudyResults",
    "Graduation",
    "GraduationResults",
    "LifeTable",
    "MortalityBacktest",
    "MortalityForecast",
    "MortalityLaw",
    "MortalityLawResults",
    "MortalityProjection",
    "MortalityProjectionResults",
    "MortalityResults",
    "MortalityScenarios",
    "MortalityTable",
    "Whittaker",
    "WhittakerResults",
    "exposure_by_age",
    "graduation_tests",
]
