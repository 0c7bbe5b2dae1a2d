"""How a fitted hierarchical GLM describes itself."""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.errors import GlmactError
from glmact.core.types import FloatArray
from glmact.families.traits import describe_family, has_likelihood, has_log_link, has_unit_scale
from glmact.regression import report as glm_report
from glmact.regression.hierarchical import criteria, effects
from glmact.regression.hierarchical.estimation import MixedFit
from glmact.regression.hierarchical.laws import Law, PowerLaw, is_linear
from glmact.regression.hierarchical.roots import LARGEST_DISPERSION, takes_roots
from glmact.regression.hierarchical.specification import bias_notes
from glmact.regression.relativities import is_multiplicative
from glmact.regression.smooth import report as smooth_report
from glmact.report import Chart, Finding, Section, Table, format_number
from glmact.report.charts import amount_axis, interval_chart, points, qq_chart

if TYPE_CHECKING:
    from glmact.regression.hierarchical.results import HGLMResults

#: The most groups that a summary lists, that a report lists, and that a plot names.
_IN_SUMMARY = 20
_IN_REPORT = 500
_NAMED = 40
_FEW_CLAIMS = 3


def facts(results: "HGLMResults") -> dict[str, str]:
    counts = {design.term.name: len(design.levels) for design in results.model.frame.random}
    found = {
        "Formula": results.model.formula,
        "Family": f"{describe_family(results.family)}; {results.effects} effects",
        "Observations": f"{results.nobs:,}",
        "Groups": "; ".join(f"{name} {count:,}" for name, count in counts.items()),
        "Effective parameters": f"{results.df_effective:,.2f}",
    }
    quasi = "" if criteria.has_density(results.solved) else " (extended quasi)"
    labels = {
        "scale": "Scale",
        "deviance": "Deviance",
        "llf": "Restricted log-likelihood" if results.method == "eql" else "Log-likelihood",
        "aic": "AIC",
        "hlik": f"h-likelihood{quasi}",
        "caic": f"Conditional AIC{quasi}",
    }
    if results.method == "moments":  # these would take another fit, and describe that one
        del labels["llf"], labels["aic"]
    for name, label in labels.items():
        if hasattr(results, name):
            found[label] = format_number(getattr(results, name))
    return found | glm_report.family_facts(results)


def _method(fit: MixedFit) -> str:
    problem = fit.problem
    if takes_roots(problem):
        return "moments: estimating equations for the means, and REML on the responses' cube roots"
    if problem.method == "moments":
        return "moments: estimating equations for the means, and REML on their linearisation"
    if problem.method == "eql":
        if is_linear(fit.family):
            return "restricted maximum likelihood (REML)"
        return "h-likelihood, with dispersions by adjusted profile extended quasi-likelihood"
    if is_linear(fit.family) or (problem.nodes and isinstance(problem.terms[0].law, PowerLaw)):
        return "exact maximum likelihood"
    if problem.method == "laplace":
        return "maximum likelihood, by Laplace's approximation"
    return f"maximum likelihood, by adaptive quadrature on {problem.nodes} nodes"


def estimation_conventions(results: "HGLMResults") -> dict[str, str]:
    """Name the conventions that any model with random terms follows."""
    fit = results.solved
    rule = results.scale_rule
    law = fit.modes.prior.laws[0]
    own = {"likelihood": "maximum likelihood", "moments": "Pearson residuals within the groups"}
    if takes_roots(fit.problem):
        own["moments"] = "Pearson residuals, each row against its prediction from the others"
    scale = own.get(str(rule)) or glm_report.scale_convention(rule)
    found = {"Method": _method(fit), "Effects": f"{law.name}: {law.meaning}", "Scale": scale}
    if formula := getattr(results.model, "dispersion_formula", None):
        found["Scale"] += f"; its log follows {formula}, and the figure shown is a geometric mean"
    if fixed := [term.label for term in fit.problem.terms if term.given is not None]:
        found["Fixed variances"] = ", ".join(fixed)
    return found


def conventions(results: "HGLMResults") -> dict[str, str]:
    covariance = "inverse observed information of the marginal likelihood"
    if results.method == "eql":
        covariance = "inverse expected h-information, taking the dispersions as known"
    elif results.method == "moments":
        covariance = "generalised least squares, taking the dispersions as known"
    found = glm_report.conventions(results) | {"Covariance": covariance}
    found.pop("Likelihood", None)
    if results.method == "moments" and has_likelihood(results.family):
        found["Likelihood"] = "llf, aic and bic refit the model by maximum likelihood"
    if results.family_estimate is not None and results.effects != "normal":
        found["Family parameter"] += "; estimated with normal effects"
    found |= smooth_report.conventions(results)
    return estimation_conventions(results) | {k: v for k, v in found.items() if k != "Scale"}


def excess_noise_notes(fit: MixedFit) -> list[str]:
    """Say when rows vary more than a likelihood allows, which it then puts down to the groups."""
    by_likelihood = fit.problem.method in ("marginal", "laplace")
    if not by_likelihood or is_linear(fit.family) or fit.df_resid <= 0:
        return []
    mean = fit.solution.mean
    squares = fit.weights * (fit.response - mean) ** 2 / fit.family.variance(mean) / fit.scale
    ratio = squares.sum() / fit.df_resid
    error = squares.std() * np.sqrt(len(squares)) / fit.df_resid
    if ratio < max(1.15, 1 + 2 * error):
        return []
    cure = "Use the default method, which does not rest on the family's shape."
    if has_unit_scale(fit.family):
        cure = "Use fit(scale='pearson'), or add a random term with a group for each row."
    return [
        f"Within groups, the responses vary {ratio:.3g} times as much as the fitted family "
        f"allows. The likelihood takes some of that for differences between groups, and so "
        f"overstates their variance and credibility. {cure}"
    ]


def _large_claim_notes(fit: MixedFit) -> list[str]:
    """Say when a few responses make up most of the variation that moments are taken from."""
    data = fit.problem.data
    if fit.problem.method != "moments" or len(data.response) < 100 * _FEW_CLAIMS:
        return []
    mean = data.solution.mean
    squares = data.weights * (data.response - mean) ** 2 / data.family.variance(mean)
    share = np.sort(squares)[-_FEW_CLAIMS:].sum() / squares.sum()
    if share < 0.5:
        return []
    unsure = "the scale" if takes_roots(fit.problem) else "the variances"
    return [
        f"{_FEW_CLAIMS} rows hold {share:.0%} of the squared residuals, so {unsure} and the "
        "credibilities rest on them. Cap the large claims, and price the excess apart."
    ]


def _is_held_at_largest(fit: MixedFit, root: FloatArray) -> bool:
    is_conjugate = type(fit.problem.terms[0].law) is not Law
    at_largest = np.isclose(root[0, 0] ** 2, LARGEST_DISPERSION)
    return bool(takes_roots(fit.problem) and is_conjugate and at_largest)


def variance_findings(results: "HGLMResults") -> list[Finding]:
    fit = results.solved
    notes = [*bias_notes(fit.problem), *excess_noise_notes(fit), *_large_claim_notes(fit)]
    found = [Finding(note) for note in notes]
    for term, root in zip(fit.problem.terms, fit.dispersions.roots, strict=True):
        if term.given is not None:
            continue
        if not root.any():
            text = (
                f"The variance of {term.label} is estimated at zero: its groups differ no more "
                "than chance would make them. Each gets the collective, with credibility zero."
            )
        elif np.linalg.matrix_rank(root / np.linalg.norm(root, axis=1)[:, None], 1e-9) < term.width:
            text = (
                f"The effects of {term.label} are estimated to be perfectly correlated: the data "
                "support fewer of them. Remove a slope, or write (1 | g) + (0 + x | g)."
            )
        elif _is_held_at_largest(fit, root):
            text = (
                f"The groups of {term.label} differ more than inverse gamma effects of finite "
                f"variance allow, so their dispersion is held at {LARGEST_DISPERSION}. Add rating "
                "factors, cap the large claims, or use effects='normal'."
            )
        elif term.count < 5:
            text = f"The variance of {term.label} rests on only {term.count} groups."
        else:
            continue
        found.append(Finding(text))
    return found


def balance(results: "HGLMResults") -> list[Finding]:
    """Say when the fitted means fall short of the responses in total, or exceed them."""
    fit = results.solved
    fitted = fit.weights @ fit.solution.mean
    actual = fit.weights @ fit.response
    if effects.modes_are_means(fit):
        if fit.response.min() < 0 or abs(fitted - actual) <= 0.05 * actual:
            return []
        text = (
            f"The fitted values sum to {fitted / actual:.1%} of the responses, since this model "
            "does not force a balance. Check the largest responses before using them as premiums."
        )
        return [Finding(text)]
    if abs(fitted - actual) <= 0.01 * abs(actual):
        return []
    cure = "predict(which='expected')" if effects.has_expected_means(fit) else "the log link"
    text = (
        f"The fitted values, which are at the effects' modes, sum to {fitted / actual:.1%} of the "
        f"responses. For premiums, use {cure}."
    )
    return [Finding(text)]


def prior_balance(results: "HGLMResults") -> list[Finding]:
    """Say when the premium for a new group is far from what the fitted rows cost."""
    fit = results.solved
    data = fit.problem.data
    if fit.problem.method != "moments" or data.response.min() < 0 or not has_log_link(fit.family):
        return []
    linear = data.matrix.dot(fit.modes.fixed) + data.offset
    if not effects.modes_are_means(fit):
        unseen = [replace(term, codes=np.full(len(linear), -1)) for term in fit.problem.terms]
        linear = linear + effects.unseen_variance(fit, unseen) / 2
    ratio = (data.weights @ np.exp(linear)) / (data.weights @ data.response)
    if 0.8 <= ratio <= 1.25:
        return []
    text = (
        f"Priced as new groups, the fitted rows would cost {ratio:.0%} of their responses: the "
        "collective counts groups more equally than the total does, and the large groups differ "
        "from the small. Add a rating factor for size before using it as a premium."
    )
    return [Finding(text)]


def _effect_tables(results: "HGLMResults", most: int) -> list[Table]:
    found = []
    for name, table in results.random_effects.items():
        note = "Intervals are 95%, and take the dispersions as known."
        if len(table) > most:
            order = np.argsort(table["residual"].fillna(0).to_numpy(), kind="stable")
            table = table.iloc[np.sort(np.r_[order[: most // 2], order[-(most // 2) :]])]
            note += f" These are the {most} most extreme; random_effects has them all."
        if type(results.solved.problem.terms[0].law) is Law:
            table = table.drop(columns="linear")
        formats = {"credibility": ".3f", "residual": ".2f"}
        found.append(Table(f"Random effects of {name}", table, formats, note))
    return found


def tables(results: "HGLMResults", most: int = _IN_SUMMARY) -> list[Table]:
    note = (
        "Intervals are 95%, and rough for few groups. A component that is fixed or zero has none."
    )
    found = [
        results.coefficient_table(),
        *smooth_report.tables(results),
        Table("Variance components", results.variance_table(), note=note),
    ]
    for label, covariance in results.cov_re.items():
        if len(covariance) > 1 and np.diag(covariance).all():
            sizes = np.sqrt(np.diag(covariance))
            title = f"Correlations of the effects of {label}"
            found.append(Table(title, covariance / np.outer(sizes, sizes), ".3f"))
    if results.dispersion_transform is not None:
        found.append(Table("Log of the residual dispersion", results.dispersion_coefficients()))
    return [*found, *_effect_tables(results, most)]


def _by_component(results: "HGLMResults") -> Iterator[tuple[str, pd.DataFrame, float]]:
    """Yield each component's name, its table of effects, and the effect of an average group."""
    for name, at, k in results.component_places:
        design = results.model.frame.random[at]
        law = results.solved.modes.prior.laws[at]
        table = results.random_effects[design.term.name]
        if table.index.nlevels > design.levels.nlevels:
            table = table.loc[design.design.names[k]]
        if table.index.nlevels > 1:
            table = table.set_axis([":".join(map(str, label)) for label in table.index])
        yield name, table.rename_axis(design.term.name), float(law.effect(np.zeros(1))[0])


def _effects_chart(name: str, table: pd.DataFrame, base: float) -> Chart:
    title = f"Effects of {name}, with 95% intervals"
    if len(table) <= _NAMED:
        return interval_chart(
            title, table["estimate"], table["lower"], table["upper"], "Effect", base
        )

    def paint(ax: Any) -> None:
        ordered = table.sort_values("estimate", kind="stable")
        rank = np.unique(np.linspace(0, len(table) - 1, 400).round().astype(int))
        shown = ordered.iloc[rank]
        ax.axhline(base, color="C6", linewidth=0.8)
        ax.fill_between(rank + 1, shown["lower"], shown["upper"], color="C0", alpha=0.2, lw=0)
        ax.plot(rank + 1, shown["estimate"], color="C0")
        ax.set(xlabel=f"Groups of {table.index.name}, in order of effect", ylabel="Effect")
        amount_axis(ax.xaxis)

    return Chart(title, paint)


def _credibility_chart(name: str, table: pd.DataFrame, base: float) -> Chart:
    def paint(ax: Any) -> None:
        ax.axhline(base, color="C6", linewidth=0.8)
        points(ax, table["credibility"], table["estimate"])
        ax.set(xlabel="Credibility", ylabel="Effect", xlim=(-0.02, 1.02))

    return Chart(f"Effects of {name} by credibility", paint)


def effect_charts(results: "HGLMResults") -> dict[str, Chart]:
    """Return the plots at the level of the groups; a second component adds its name to each."""
    found = {}
    for at, (name, table, base) in enumerate(_by_component(results)):
        suffix = f" {name}" if at else ""
        found[f"effects{suffix}"] = _effects_chart(name, table, base)
        if table["residual"].notna().any():
            title = f"Normal QQ plot of the effects of {name}"
            found[f"effects_qq{suffix}"] = qq_chart(table["residual"].to_numpy(), title)
            found[f"credibility{suffix}"] = _credibility_chart(name, table, base)
    return found


def _row_charts(results: "HGLMResults") -> dict[str, Chart]:
    """Return a GLM's plots; with many groups, actual is set against the a priori means.

    Small groups' fitted values follow their own claims, so that even a true model would fail.
    """
    found = glm_report.charts(results)
    frame = results.model.frame

    def paint(ax: Any) -> None:
        fit = results.solved
        means = results.prior_means.to_numpy()
        if effects.has_expected_means(fit) and not effects.modes_are_means(fit):
            pairs = zip(fit.problem.terms, frame.random, strict=True)
            unseen = [replace(t, codes=0 * d.codes - 1, matrix=d.matrix) for t, d in pairs]
            linear = fit.linear(frame.matrix, results.model.offset)
            means = effects.expected_means(fit, unseen, linear)
        prior = copy(results)
        prior.fittedvalues = frame.spread(means, np.nan)
        glm_report.actual_against_fitted(prior).draw(ax)

    if max(len(design.levels) for design in frame.random) > _NAMED:
        found["actual"] = Chart("Actual against fitted a priori", paint)
    return found


def charts(results: "HGLMResults") -> dict[str, Chart]:
    by_row = _row_charts(results)
    leverage = by_row.pop("leverage")
    found = smooth_report.charts(results) | by_row | effect_charts(results)
    return found | {"leverage": leverage} | glm_report.relativity_charts(results)


def sections(results: "HGLMResults") -> list[Section]:
    found = tables(results, _IN_REPORT)
    count = 2 if results.smooths else 1
    fixed: list[Table | Chart] = [*found[:count]]
    others = found[count:]
    if is_multiplicative(results) and len(table := results.relativities()):
        fixed.append(Table("Relativities", table, note="Against each factor's base level."))
        fixed += glm_report.relativity_charts(results).values()
    with suppress(GlmactError):  # every variance may be fixed, or a smaller model have no solution
        note = "Likelihood ratio tests, allowing for zero being the edge of a variance's range."
        tests = results.variance_test()
        others.insert(1, Table("Tests of zero variance", tests, {"pvalue": ".4f"}, note))
    split = len(others) - len(results.random_effects)
    return [
        Section("Fixed effects", fixed),
        *smooth_report.sections(results),
        Section("Dispersions", others[:split]),
        Section("Random effects", [*effect_charts(results).values(), *others[split:]]),
        Section("Diagnostics", [*_row_charts(results).values()]),
    ]
