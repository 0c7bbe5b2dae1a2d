"""Analysis of deviance: by term, and between nested fits."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from glmact.core.checks import check_choice
from glmact.core.errors import GlmactError, UndefinedError, warn
from glmact.core.formula import Term, term_name
from glmact.core.identify import identify
from glmact.core.matrix import DesignMatrix, dense
from glmact.families.traits import describe_family
from glmact.regression.fitting import Fit

if TYPE_CHECKING:
    from glmact.regression.glm_results import GLMResults


def _table(
    full: "GLMResults",
    rows: dict[str, tuple[Fit, Fit | None]],
    test: str | None,
    name: str,
) -> pd.DataFrame:
    """Tabulate fits, each beside the one it is tested against, at the scale of the largest."""
    check_choice("test", test, (None, "F", "chi2"))
    estimated = isinstance(full.scale_rule, str)
    test = test or ("F" if estimated else "chi2")
    if test == "F" and not estimated:
        raise GlmactError(
            "An F test needs an estimated scale. Use test='chi2' or fit(scale='pearson')."
        )
    if full.cov_type != "nonrobust":
        warn("An analysis of deviance ignores the robust covariance. Use wald_test for that.")
    lines = []
    for fit, other in rows.values():
        df = change = np.nan
        if other is not None:
            df = abs(fit.rank - other.rank)
            change = abs(fit.solution.deviance - other.solution.deviance) if df else 0.0
        lines.append((fit.df_resid, fit.solution.deviance, df, change))
    columns = ["df_resid", "deviance", "df", "deviance_change"]
    table = pd.DataFrame(lines, index=pd.Index(list(rows), name=name), columns=columns)
    df = table["df"].where(table["df"] > 0)
    scaled = (table["deviance_change"] / full.scale).where(df.notna())
    table[test] = scaled / df if test == "F" else scaled
    law = stats.f(df, full.df_resid) if test == "F" else stats.chi2(df)
    table["pvalue"] = law.sf(table[test])
    return table if hasattr(full, "deviance") else table.drop(columns="deviance")


def _refuse_smooths(*fits: "GLMResults") -> None:
    if any(item.solved.smoothing is not None for item in fits):
        raise UndefinedError(
            "A change in deviance is not chi-square when a term chooses its own smoothness. Use "
            "wald_test_terms(), which tests smooth terms too, or compare aic. To test for a curve "
            "beyond a straight line, write x + s(x)."
        )


def by_term(results: "GLMResults", kind: str, test: str | None) -> pd.DataFrame:
    """Add the terms in turn, or drop one at a time."""
    check_choice("kind", kind, ("sequential", "drop"))
    _refuse_smooths(results)
    model = results.model
    frame = results.model.frame
    terms = sorted(frame.formula.terms, key=len)  # as written, with interactions last

    def fit_of(kept: Sequence[Term]) -> Fit:
        if len(kept) == len(terms):
            return results.solved
        design, values = frame.code_terms(kept)
        matrix = design.build(values, len(model.endog))
        return model.solve_design(matrix, results.family)

    rows: dict[str, tuple[Fit, Fit | None]] = {}
    if kind == "sequential":
        last = None
        for at, term in enumerate(terms):
            if term and last is None:
                last = fit_of([])
            rows[term_name(term)] = (fit_of(terms[: at + 1]), last)
            last = rows[term_name(term)][0]
    else:
        rows["(none)"] = (results.solved, None)
        for term in terms:
            if term and not any(set(term) < set(other) for other in terms):
                rows[term_name(term)] = (fit_of([t for t in terms if t != term]), results.solved)
    return _table(results, rows, test, "term")


def anova(*fits: "GLMResults", test: str | None = None) -> pd.DataFrame:
    """Compare nested fits of the same data by their deviances.

    Parameters
    ----------
    *fits : GLMResults
        In any order. One fit alone gives its sequential table.
    test : {"F", "chi2"}, optional
        By default F if the largest model's scale is estimated, and chi-square otherwise.

    Returns
    -------
    DataFrame
    """
    if not fits or not all(isinstance(getattr(item, "solved", None), Fit) for item in fits):
        raise GlmactError("anova takes fitted GLMs, as in anova(small.fit(), large.fit()).")
    if any(item.model.frame.random for item in fits):
        raise GlmactError(
            "anova does not apply to random terms. Use variance_test() and wald_test_terms(), "
            "or compare aic."
        )
    _refuse_smooths(*fits)
    if len(fits) == 1:
        return fits[0].anova(test=test)
    ordered = sorted(fits, key=lambda item: item.solved.rank)
    rows: dict[str, tuple[Fit, Fit | None]] = {ordered[0].model.formula: (ordered[0].solved, None)}
    for small, large in pairwise(ordered):
        _check_nested(small, large)
        rows[large.model.formula] = (large.solved, small.solved)
    return _table(ordered[-1], rows, test, "model")


def _check_nested(small: "GLMResults", large: "GLMResults") -> None:
    a = small.model
    b = large.model
    if not (np.array_equal(a.endog, b.endog) and np.array_equal(a.weights, b.weights)):
        raise GlmactError(
            "The fits do not share their rows, response and weights. If missing values differ, "
            "drop them before fitting."
        )
    if describe_family(small.family) != describe_family(large.family):
        raise GlmactError("The fits differ in family or link, so their deviances do not compare.")
    # The larger design must span any predictor of the smaller; one in general position tells.
    matrix = b.frame.matrix
    mixture = np.cos(np.arange(1.0, a.frame.matrix.shape[1] + 1))
    sizes = np.sqrt(a.frame.matrix.gram(np.ones(len(a.endog))).diagonal())
    probe = a.frame.matrix.dot(mixture / np.where(sizes > 0, sizes, 1.0))
    body = np.column_stack([dense(matrix.body), probe, a.offset - b.offset])
    if not identify(DesignMatrix(matrix.cell, matrix.table, body)).aliased[-2:].all():
        raise GlmactError(f"{a.formula!r} is not nested in {b.formula!r}. Compare them by aic.")
    if small.solved.rank == large.solved.rank:
        raise GlmactError(f"{a.formula!r} and {b.formula!r} are the same model.")
