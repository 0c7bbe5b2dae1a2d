"""A tariff's main effects: a curve or a credibility table a variable, and which of them to keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from glmact.pricing.tariff.candidate import Candidate
from glmact.pricing.tariff.curves import Curve
from glmact.pricing.tariff.experience import Experience
from glmact.pricing.tariff.search import LEVEL, Trial
from glmact.pricing.tariff.tables import Table
from glmact.pricing.tariff.variables import Variable
from glmact.regression import GLMResults
from glmact.regression.smooth.significance import term_test

#: Credibility tables are solved densely. Factors with more levels than this, in all, leave the
#: largest to be random terms of an HGLM.
MOST_LEVELS = 2_500
#: A table of more levels than this takes up some of the scale, and so flatters its own test.
_MANY_LEVELS = 100


@dataclass(frozen=True, eq=False)
class MainEffects:
    """The main effects that were kept, the experience under them, and the record of the choice."""

    terms: list[Candidate]
    codes: list[str]
    experience: Experience
    coefficients: int
    trials: list[Trial]


def choose_main_effects(
    variables: Sequence[Variable],
    fit: Callable[[list[str]], GLMResults],
    experience_of: Callable[[GLMResults], Experience],
) -> MainEffects:
    """Keep each variable whose term is significant and also gains on held-out rows.

    ``fit`` fits some terms beside those that the user fixed.
    """
    tables = [Table([one]) for one in variables if not one.is_ordered]
    tables.sort(key=lambda table: table.size)
    sizes = np.cumsum([table.size for table in tables])
    large = [table for table, size in zip(tables, sizes, strict=True) if size > MOST_LEVELS]
    offered = [one for one in variables if all(one not in table.variables for table in large)]
    terms: list[Candidate] = [Curve([one]) if one.is_ordered else Table([one]) for one in offered]
    # A curve alone would chase an irregular scale's steps, and hide them from the later search.
    terms += [Table([one]) for one in offered if one.is_scale]
    count = len(terms) + len(large)
    screened = []
    if large:
        experience = experience_of(fit([term.code for term in terms]))
        screened = [_screen(table, experience, count) for table in large]
        large = [t for t, trial in zip(large, screened, strict=True) if trial.decision == "kept"]
    random = [trial.term for trial in screened if trial.decision == "kept"]
    kept = terms
    pvalues: dict[Candidate, float] = {}
    gains: dict[Candidate, tuple[float, float]] = {}
    while True:  # each turn but the last drops a term
        result = fit([*(term.code for term in kept), *random])
        experience = experience_of(result)
        significant = _significant(result, kept, experience, pvalues, count)
        if significant != kept:
            kept = significant
            continue
        for term in kept:
            without = experience.without(result.smooths[term.name].effect(result.model.frame.data))
            gains[term] = term.trial(without)
            if isinstance(term, Table) and term.size > _MANY_LEVELS:
                pvalues[term] = max(pvalues[term], term.pvalue(without))
        weak = [t for t in kept if gains[t][0] <= 0 or pvalues[t] * count > LEVEL * len(kept)]
        if not weak:
            break
        worst = min(weak, key=lambda term: gains[term][0])
        kept = [term for term in kept if term is not worst]
    trials = [
        Trial(term.name, term.role, "kept", *gains[term], pvalues[term])
        if term in kept
        else Trial(term.name, term.role, "no clear gain", *term.trial(experience), pvalues[term])
        for term in terms
    ]
    codes = [*(term.code for term in kept), *random]
    return MainEffects([*kept, *large], codes, experience, len(result.params), trials + screened)


def _screen(table: Table, experience: Experience, offered: int) -> Trial:
    """Try a factor that would be a random term, beside all the other variables."""
    gain, error = table.trial(experience)
    pvalue = table.pvalue(experience)
    decision = "kept" if gain > 0 and pvalue <= LEVEL / offered else "no clear gain"
    return Trial(f"(1 | {table.variables[0].code})", table.role, decision, gain, error, pvalue)


def _significant(
    result: GLMResults,
    terms: list[Candidate],
    experience: Experience,
    pvalues: dict[Candidate, float],
    offered: int,
) -> list[Candidate]:
    """Drop the least significant term in turn, at a false discovery rate of `LEVEL`.

    The others are tested again after each, so that of two like variables one stays. The tests go
    into ``pvalues``. The rate is that of Benjamini and Hochberg (1995), over the terms ``offered``.
    """
    smoothing = result.solved.smoothing
    if smoothing is None:
        return terms
    names = [basis.term.name for basis in smoothing.bases]
    scale = smoothing.scale * max(1.0, experience.scale / result.scale)
    kept = list(terms)
    while kept:
        for term in kept:
            pvalues[term] = term_test(smoothing, names.index(term.name), scale)[2]
        # An irregular scale adds many relativities, so it must pass as if it were found alone.
        excess = {
            term: np.nan_to_num(pvalues[term], nan=2.0)
            * offered
            / LEVEL
            / (len(kept) if term.role == "main effect" else 1)
            for term in kept
        }
        worst = max(kept, key=excess.__getitem__)
        if excess[worst] <= 1:
            break
        kept.remove(worst)
        smoothing = smoothing.without(names.index(worst.name))
    return kept
