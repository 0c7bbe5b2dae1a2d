"""Earlier import paths, which lead to the modules' present ones."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "aggregate.approximations": "aggregate.totals.approximations",
    "aggregate.assembly": "aggregate.totals.assembly",
    "aggregate.bands": "aggregate.totals.bands",
    "aggregate.bivariate": "aggregate.counts.bivariate",
    "aggregate.claims": "aggregate.totals.claims",
    "aggregate.collective": "aggregate.totals.collective",
    "aggregate.count_estimation": "aggregate.counts.estimation",
    "aggregate.count_laws": "aggregate.counts.generalised_poisson",
    "aggregate.count_models": "aggregate.counts.estimator",
    "aggregate.count_results": "aggregate.counts.results",
    "aggregate.de_pril": "aggregate.totals.de_pril",
    "aggregate.distribution": "aggregate.totals.distribution",
    "aggregate.fitted": "aggregate.totals.fitted",
    "aggregate.fixed_amounts": "aggregate.totals.fixed_amounts",
    "aggregate.fourier": "aggregate.totals.fourier",
    "aggregate.grid": "aggregate.totals.grid",
    "aggregate.parts": "aggregate.totals.parts",
    "aggregate.poisson_gamma": "aggregate.totals.poisson_gamma",
    "aggregate.policies": "aggregate.totals.policies",
    "aggregate.quadrature": "severity.quadrature",
    "aggregate.retained": "aggregate.ruin.retained",
    "aggregate.ruin_kernels": "aggregate.ruin.kernels",
    "aggregate.ruin_results": "aggregate.ruin.results",
    "aggregate.vectors": "aggregate.laws",
    "regression.glm_report": "regression.report",
    "regression.hierarchical.search": "regression.search",
    "reserving.book.calibration": "reserving.portfolio.calibration",
    "reserving.book.calibration_results": "reserving.portfolio.calibration_results",
    "reserving.book.correlation": "reserving.portfolio.correlation",
    "reserving.book.dynamic": "reserving.methods.dynamic",
    "reserving.book.dynamic.design": "reserving.methods.dynamic.design",
    "reserving.book.dynamic.estimator": "reserving.methods.dynamic.estimator",
    "reserving.book.dynamic.posterior": "reserving.methods.dynamic.posterior",
    "reserving.book.dynamic.predictive": "reserving.methods.dynamic.predictive",
    "reserving.book.dynamic.prior": "reserving.methods.dynamic.prior",
    "reserving.book.dynamic.results": "reserving.methods.dynamic.results",
    "reserving.book.fitting": "reserving.portfolio.fitting",
    "reserving.book.job": "reserving.portfolio.job",
    "reserving.book.portfolio": "reserving.portfolio.portfolio",
    "reserving.book.results": "reserving.portfolio.results",
    "reserving.book.segments": "reserving.portfolio.segments",
    "reserving.book.stacked": "reserving.methods.chain_ladder.stacked",
    "reserving.chain_ladder": "reserving.methods.chain_ladder.estimator",
    "reserving.chain_ladder_results": "reserving.methods.chain_ladder.results",
    "reserving.claims": "reserving.triangle.claims",
    "reserving.glm": "reserving.methods.glm.estimator",
    "reserving.glm_random": "reserving.methods.glm.random_terms",
    "reserving.glm_results": "reserving.methods.glm.results",
    "reserving.glm_sampling": "reserving.methods.glm.sampling",
    "reserving.layout": "reserving.triangle.layout",
    "reserving.mack": "reserving.methods.chain_ladder.mack",
    "reserving.mack_tests": "reserving.methods.chain_ladder.mack_tests",
    "reserving.models.bootstrap": "reserving.methods.bootstrap",
    "reserving.models.cluster": "reserving.methods.cluster.estimator",
    "reserving.models.cluster_kernels": "reserving.methods.cluster.kernels",
    "reserving.models.cluster_results": "reserving.methods.cluster.results",
    "reserving.models.ibnr": "reserving.methods.ibnr",
    "reserving.models.ibnr.estimator": "reserving.methods.ibnr.estimator",
    "reserving.models.ibnr.prediction": "reserving.methods.ibnr.prediction",
    "reserving.models.ibnr.principles": "reserving.methods.ibnr.principles",
    "reserving.models.ibnr.products": "reserving.methods.ibnr.products",
    "reserving.models.ibnr.results": "reserving.methods.ibnr.results",
    "reserving.models.ibnr.sizes": "reserving.methods.ibnr.sizes",
    "reserving.models.ibnr.structure": "reserving.methods.ibnr.structure",
    "reserving.models.links": "reserving.methods.kremer.links",
    "reserving.models.loglinear": "reserving.methods.loglinear",
    "reserving.models.nonlinear": "reserving.methods.kremer.nonlinear",
    "reserving.models.stepwise": "reserving.methods.kremer.stepwise",
    "reserving.models.threshold": "reserving.methods.kremer.threshold",
    "reserving.periods": "reserving.triangle.periods",
    "reserving.practice.backtest": "reserving.review.backtest",
    "reserving.practice.cash_flows": "reserving.review.cash_flows",
    "reserving.practice.clock": "reserving.clock",
    "reserving.practice.comparison": "reserving.review.comparison",
    "reserving.practice.munich": "reserving.methods.munich.estimator",
    "reserving.practice.munich_kernel": "reserving.methods.munich.kernels",
    "reserving.practice.munich_results": "reserving.methods.munich.results",
    "reserving.practice.one_year": "reserving.review.one_year",
    "reserving.practice.pattern": "reserving.methods.priors.pattern",
    "reserving.practice.prior_fit": "reserving.methods.priors.errors",
    "reserving.practice.prior_results": "reserving.methods.priors.results",
    "reserving.practice.priors": "reserving.methods.priors.estimator",
    "reserving.practice.rereserving": "reserving.review.rereserving",
    "reserving.practice.tails": "reserving.tails",
    "reserving.regrain": "reserving.triangle.regrain",
    "reserving.selection": "reserving.triangle.cells",
    "reserving.timeline": "reserving.triangle.timeline",
    "reserving.wide": "reserving.triangle.wide",
    "severity.checks": "severity.losses",
    "severity.comparison": "severity.pareto_tail.simple_laws",
    "severity.distribution": "severity.pareto_tail.distribution",
    "severity.estimate": "severity.pareto_tail.tail_fit",
    "severity.exposure": "severity.exposure_curves.rating",
    "severity.gpd": "severity.pareto_tail.gpd",
    "severity.gpd_fit": "severity.pareto_tail.gpd_fit",
    "severity.mbbefd": "severity.exposure_curves.mbbefd",
    "severity.mbbefd_fit": "severity.exposure_curves.mbbefd_fit",
    "severity.mbbefd_solve": "severity.exposure_curves.mbbefd_solve",
    "severity.plots": "severity.pareto_tail.plots",
    "severity.pricing": "severity.pareto_tail.pricing",
    "severity.risk": "severity.pareto_tail.risk",
    "severity.sample": "severity.pareto_tail.sample",
    "severity.scan": "severity.pareto_tail.scan",
    "severity.search": "core.likelihood",
    "severity.shared_results": "severity.results",
    "severity.study": "severity.pareto_tail.study",
    "severity.tail": "severity.pareto_tail.estimator",
    "severity.tail_results": "severity.pareto_tail.results",
}


class MovedModules:
    """The finder and loader of the paths in `MOVED`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_moved = name.startswith("glmact.") and name.removeprefix("glmact.") in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = MOVED[module.__name__.removeprefix("glmact.")]
        sys.modules[module.__name__] = importlib.import_module(f"glmact.{present}")


def moved_attributes(package: str) -> Callable[[str], ModuleType]:
    """Return a package's ``__getattr__``, which finds the modules that it once held."""

    def find(name: str) -> ModuleType:
        if f"{package}.{name}".removeprefix("glmact.") not in MOVED:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return importlib.import_module(f"{package}.{name}")

    return find
