"""Distribution-free credibility and bonus-malus."""

from glmact.credibility.estimator import Credibility
from glmact.credibility.line_results import RegressionCredibilityResults
from glmact.credibility.results import CredibilityResults

__all__ = ["Credibility", "CredibilityResults", "RegressionCredibilityResults"]
