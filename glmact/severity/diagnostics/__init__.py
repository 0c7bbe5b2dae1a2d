"""Diagnostics for a list of losses: how heavy its tail is, and whether they are independent."""

from glmact.severity.diagnostics.dependence import (
    autocorrelation,
    lp_test,
    permutation_tests,
    subset_stability,
)
from glmact.severity.diagnostics.overview import TailDiagnostics, review
from glmact.severity.diagnostics.randomness import (
    difference_sign_test,
    randomness_tests,
    rank_test,
    turning_point_test,
)
from glmact.severity.diagnostics.tail_index import (
    alt_scale,
    dynamic_qq,
    exponential_qq,
    hill,
    mean_excess,
    moment_estimator,
    pareto_qq,
    smoo_hill,
    static_qq,
)

__all__ = [
    "TailDiagnostics",
    "alt_scale",
    "autocorrelation",
    "difference_sign_test",
    "dynamic_qq",
    "exponential_qq",
    "hill",
    "lp_test",
    "mean_excess",
    "moment_estimator",
    "pareto_qq",
    "permutation_tests",
    "randomness_tests",
    "rank_test",
    "review",
    "smoo_hill",
    "static_qq",
    "subset_stability",
    "turning_point_test",
]
