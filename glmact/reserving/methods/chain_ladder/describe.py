"""A chain ladder's selections in words and tables, for every result that rests on one."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmact.core.errors import named
from glmact.core.types import BoolArray
from glmact.report import Finding, Table
from glmact.reserving.diagnostics import cells
from glmact.reserving.patterns import Pattern
from glmact.reserving.tails import FittedTail, Tail
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import with_ages

if TYPE_CHECKING:
    from glmact.reserving.methods.chain_ladder.estimator import ChainLadder

_KEPT_ERROR = "each keeps the standard error of its estimate, or has none if there is no estimate"


def conventions(model: "ChainLadder") -> dict[str, str]:
    """Name the ratios that a chain ladder's factors rest on, and the factors selected."""
    found = model.rules.conventions()
    if (chosen := np.flatnonzero(~np.isnan(model.selected_factors)) + 1).size:
        found["Selected factors"] = f"{named('step', chosen)}; {_KEPT_ERROR}"
    if model.pattern is not None:
        weight = "estimated" if model.credibility is None else "given"
        use = "the factors are a given pattern's"
        if model.credibility is None or model.data_weights.any():
            use = f"the factors are blended with a given pattern's, by {weight} credibility"
        found["Benchmark"] = f"{use}; {_KEPT_ERROR}"
        found["Interpolation"] = model.pattern.interpolation
        if model.triangle.timeline.age_grid is None:
            found["Ages"] = "the triangle has no dates, so each origin period is taken to be a year"
    return found


def selection(model: "ChainLadder", factors: pd.Series, tail: FittedTail | None) -> pd.DataFrame:
    """Return, by step, the rules, their average, and the factor in use with its source."""
    rules = model.rules
    sources = np.array(model.sources(), dtype=object)
    if tail is not None:
        sources[len(sources) - tail.replaced :] = "tail"
    columns = {
        "average": rules.averages,
        "latest": np.where(np.isinf(rules.windows), np.nan, rules.windows),
        "drop_high": rules.high,
        "drop_low": rules.low,
        "ratios": model.links.counts,
        "estimate": model.links.factors,
        "benchmark": model.benchmark,
        "credibility": np.where(sources == "tail", 0.0, model.data_weights),
        "source": sources,
        "factor": factors.to_numpy(),
    }
    return with_ages(pd.DataFrame(columns, factors.index), model.triangle.timeline)


def selection_tables(triangle: Triangle, table: pd.DataFrame) -> list[Table]:
    """Return the table of `selection`, unless every factor is simply its step's average."""
    if table["source"].isin(["average", "assumed"]).all():
        return []
    columns = ["estimate", "benchmark", "credibility", "source", "factor"]
    if table["benchmark"].isna().all():
        columns = ["estimate", "source", "factor"]
    note = "estimate is the average of the triangle's own link ratios."
    return [Table("Selection", triangle.as_given(table[columns]), ",.4f", note)]


def pattern_findings(model: "ChainLadder", tail: Tail | None) -> list[Finding]:
    """Note where a given pattern was stretched to fit the triangle, or outweighed its data."""
    pattern = model.pattern
    if pattern is None:
        borrowed = None if tail is None else tail.factor
        if not isinstance(borrowed, Pattern):
            return []
        return borrowed.grain_findings(model.triangle.timeline)
    found = pattern.findings(model.triangle)
    variances = model.variances(with_dropped=True) * model.links.variance_ratio
    if model.credibility is None and not model.data_weights[variances > 0].any():
        text = (
            "The triangle's factors differ from the pattern's by no more than their own errors, so "
            "their credibility is zero."
        )
        found.append(Finding(text, warning=False))
    gaps = np.abs(model.links.factors - model.benchmark) * (1 - model.data_weights)
    # A sigma from two or three ratios is too rough to judge a gap by.
    is_measured = (variances > 0) & (model.links.counts > 3) & np.isnan(model.selected_factors)
    if (far := is_measured & (gaps > 4 * np.sqrt(variances))).any():
        text = (
            f"The pattern is over four standard errors from the triangle's own factors at "
            f"{named('step', np.flatnonzero(far) + 1)}. The errors do not cover such a gap: check "
            "that the pattern suits these claims."
        )
        found.append(Finding(text))
    return found


def link_notes(triangle: Triangle, used: BoolArray) -> list[str]:
    """Say where the data fall outside Mack's model."""
    texts = []
    before = triangle.cumulative_values[:, :-1]
    after = triangle.cumulative_values[:, 1:]
    if (jumps := used & (before == 0) & (after != 0)).any():
        texts.append(
            f"Claims develop from zero after {cells(triangle, jumps)}, which Mack's model "
            "does not allow. Sigma leaves those steps out, so the errors may be too small."
        )
    if (negative := triangle.cumulative_values < 0).any():
        texts.append(
            f"Cumulative amounts are negative at {cells(triangle, negative)}. "
            "Their variance is taken from their absolute value."
        )
    return texts
