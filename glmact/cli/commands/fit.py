"""``glmact fit``."""

import argparse
from typing import Any

import pandas as pd

from glmact import families
from glmact.cli import inputs, outputs, plans
from glmact.core.checks import check_number
from glmact.core.errors import GlmactError, listing
from glmact.core.formula import parse_formula
from glmact.regression import GLM, HGLM, GLMResults, HGLMResults
from glmact.regression.hierarchical.specification import EFFECTS, METHODS

_FAMILIES = {
    "gaussian": families.Gaussian,
    "poisson": families.Poisson,
    "binomial": families.Binomial,
    "gamma": families.Gamma,
    "inverse-gaussian": families.InverseGaussian,
    "negative-binomial": families.NegativeBinomial,
    "tweedie": families.Tweedie,
    "quasi-poisson": families.OverdispersedPoisson,
    "quasi-binomial": families.QuasiBinomial,
    "quasi": families.QuasiLikelihood,
}
_LINKS = {
    "identity": families.links.Identity,
    "log": families.links.Log,
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "cloglog": families.links.CLogLog,
    "reciprocal": families.links.InversePower,
    "sqrt": families.links.Sqrt,
}
_FOR_PROPORTIONS = ("logit", "probit", "cloglog")
_RANDOM_OPTIONS = ("effects", "method", "variance", "dispersion_formula")
_STATISTICS = ("nobs", "df_resid", "scale", "deviance", "llf", "aic", "hlik", "caic")


def _scale(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _variance(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form GROUP=0.25") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file_arguments(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--formula", required=True, help="such as 'claims ~ age + (1 | zone)'; it is run as Python")
    add("--family", choices=list(_FAMILIES), default="gaussian", help="(default: gaussian)")
    add("--link", choices=list(_LINKS), help="(default: identity, logit or log, by the family)")
    add(
        "--power", type=float, help="the variance power: for quasi, or for tweedie if not estimated"
    )
    add("--nb-alpha", type=float, metavar="A", help="for negative-binomial, if not estimated")
    add("--weights", metavar="COLUMN", help="variance weights")
    add("--exposure", metavar="COLUMN", help="multiplies the mean")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--scale", type=_scale, help="pearson, deviance or a number")
    add = parser.add_argument_group("random terms").add_argument
    add("--effects", choices=EFFECTS, help="their law (default: normal)")
    add("--method", choices=METHODS, help="(default: by the family and the data)")
    add("--variance", type=_variance, action="append", metavar="GROUP=V", help="fix a variance")
    add("--dispersion-formula", metavar="FORMULA", help="for the log of the residual dispersion")
    outputs.add_output_arguments(parser)
    plans.add_plan_argument(parser)
    parser.add_argument(
        "--show",
        choices=["coefficients", "effects", "fitted"],
        help="the table that --format csv prints (default: coefficients)",
    )


def _family(arguments: argparse.Namespace) -> tuple[families.Family, str | None]:
    """Return the family, and the name of its parameter if that is to be estimated."""
    name = arguments.family
    power = arguments.power
    alpha = arguments.nb_alpha
    if power is not None and name not in ("tweedie", "quasi"):
        raise GlmactError("--power is for --family tweedie or quasi.")
    if alpha is not None and name != "negative-binomial":
        raise GlmactError("--nb-alpha is for --family negative-binomial.")
    proportions = name in ("binomial", "quasi-binomial")
    link = arguments.link or (
        "logit" if proportions else "identity" if name == "gaussian" else "log"
    )
    if link in _FOR_PROPORTIONS and not proportions:
        raise GlmactError(f"--link {link} is for the binomial families.")
    options: dict[str, Any] = {} if name.startswith("quasi") else {"check_link": False}
    estimate = None
    if name in ("tweedie", "quasi"):
        estimate = "power" if power is None else None
        options["var_power"] = 1.5 if power is None else check_number("--power", power)
    elif name == "negative-binomial":
        estimate = "alpha" if alpha is None else None
        options["alpha"] = 1.0 if alpha is None else check_number("--nb-alpha", alpha, 0)
    if name == "tweedie":
        check_number("--power for tweedie", options["var_power"], 1, 2, closed=True)
    if estimate is not None and name == "quasi":
        raise GlmactError("--family quasi needs --power.")
    return _FAMILIES[name](link=_LINKS[link](), **options), estimate


def _fit(arguments: argparse.Namespace) -> GLMResults:
    random = bool(parse_formula(arguments.formula).random)
    given = [name for name in _RANDOM_OPTIONS if getattr(arguments, name) is not None]
    if arguments.show == "effects":
        given.append("show effects")
    if given and not random:
        options = listing("--" + name.replace("_", "-") for name in given)
        raise GlmactError(f"{options} needs a random term such as (1 | group) in the formula.")
    family, estimate = _family(arguments)
    columns = {role: getattr(arguments, role) for role in ("weights", "exposure", "offset")}
    table = inputs.load_table(
        arguments, columns.values(), [arguments.formula, arguments.dispersion_formula]
    )
    if not random:
        plain = GLM(arguments.formula, table, family, **columns)
        return plain.fit(scale=arguments.scale, estimate=estimate)
    model = HGLM(
        arguments.formula,
        table,
        family,
        effects=arguments.effects or "normal",
        dispersion_formula=arguments.dispersion_formula,
        **columns,
    )
    variances = dict(arguments.variance or ())
    fixed = variances[""] if list(variances) == [""] else variances
    return model.fit(
        method=arguments.method, variances=fixed, scale=arguments.scale, estimate=estimate
    )


def _effects(result: HGLMResults) -> pd.DataFrame:
    """Stack the tables of all the groupings, with nested labels joined by colons."""
    parts = {}
    for name, table in result.random_effects.items():
        labels = pd.DataFrame(list(table.index)).astype(str)
        effect = "Intercept"
        slopes = table.index.names[0] == "effect" != name
        if slopes:
            effect = labels.iloc[:, 0]
            labels = labels.iloc[:, 1:]
        groups = [":".join(label) for label in labels.to_numpy()]
        index = pd.DataFrame({"group": groups, "effect": effect})
        parts[name] = table.set_axis(pd.MultiIndex.from_frame(index))
    return pd.concat(parts, names=["grouping"])


def run(arguments: argparse.Namespace) -> str:
    outputs.check_output(arguments)
    plans.check_plan_paths(arguments)
    if arguments.show is not None and arguments.format != "csv":
        raise GlmactError("--show chooses the table of --format csv. Give both.")
    result = _fit(arguments)
    table = result.coefficients().rename_axis("term")
    statistics = {name: getattr(result, name) for name in _STATISTICS if hasattr(result, name)}
    content: dict[str, Any] = {"coefficients": table, "statistics": statistics}
    if result.family_estimate is not None:
        content[str(result.family_estimate.name)] = result.family_estimate
    if isinstance(result, HGLMResults):
        content["variance_components"] = result.variance_table()
        content["random_effects"] = _effects(result)
        if arguments.dispersion_formula is not None:
            content["dispersion"] = result.dispersion_coefficients().rename_axis("term")
    if arguments.show == "effects":
        table = content["random_effects"]
    elif arguments.show == "fitted":
        table = pd.DataFrame({"fitted": result.fittedvalues, "residual": result.resid_response})
        if isinstance(result, HGLMResults):
            table["expected"] = result.predict(which="expected")
        table = table.rename_axis("row")
    text = outputs.render(arguments, result, table, **content)
    plan = plans.plan_of(result, arguments) if arguments.plan else None
    if arguments.report is not None:
        result.report(arguments.report)
    if plan is not None:
        plans.save(plan, arguments)
    return text
