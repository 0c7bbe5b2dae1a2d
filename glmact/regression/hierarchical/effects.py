"""What a fit says about each group: its effect, error, credibility and residual."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.errors import UndefinedError, warn
from glmact.core.expression import unboxed
from glmact.core.frame import RandomDesign
from glmact.core.types import FloatArray
from glmact.regression.hierarchical.coded_design import mixed_design
from glmact.regression.hierarchical.estimation import MixedFit
from glmact.regression.hierarchical.laws import PowerLaw
from glmact.regression.hierarchical.likelihood import responses
from glmact.regression.hierarchical.marginal import posterior_shift
from glmact.regression.hierarchical.modes import Prior, find_modes
from glmact.regression.hierarchical.quadrature import NODES, Quadrature
from glmact.regression.hierarchical.system import Layout, MixedFactor, Term


def _on_user_scale(root: FloatArray, blocks: FloatArray) -> FloatArray:
    """Return the variances of each group's effects, from those of the standardised ones."""
    return np.asarray(np.maximum(np.einsum("ab,gbc,ac->ga", root, blocks, root), 0))


def credibility(fit: MixedFit, at: int) -> FloatArray:
    """Return the share of each effect's prior variance that the group's own data remove.

    The effects nested in the group are unknown, and all others known, as in Jewell's hierarchy.
    """
    modes = fit.modes
    terms = fit.problem.terms
    inner = [at, *(k for k, term in enumerate(terms) if k != at and term.within(terms[at]))]
    layout = Layout([terms[k] for k in inner])
    roots = [modes.prior.roots[k] for k in inner]
    params = np.zeros(layout.effects)
    for place, k in zip(layout.slices, inner, strict=True):
        params[place] = modes.of_term(k).ravel()
    curvature = Prior(layout, roots, modes.prior.centre).diagonal(params)
    factor = MixedFactor(mixed_design(layout, roots), modes.solution.working_weights, curvature)
    left = _on_user_scale(roots[0], factor.blocks(0))
    left = left * curvature[layout.slices[0]].reshape(left.shape)
    prior = np.square(roots[0]).sum(axis=1)
    return np.where(prior > 0, np.clip(1 - left / np.where(prior > 0, prior, 1), 0, 1), 0.0)


def standardised_residuals(fit: MixedFit, at: int) -> FloatArray:
    """Return each effect's deviance residual over its standard deviation; NaN if it has none."""
    modes = fit.modes
    root = fit.modes.prior.roots[at]
    effects = modes.effects(at)
    law = modes.prior.laws[at]
    curvature = modes.of_term(at, modes.prior.diagonal(modes.solution.params))
    prior = np.square(root).sum(axis=1)
    room = prior - curvature * _on_user_scale(root, fit.blocks[at])
    deviances = np.sign(effects * law.slope(effects)) * np.sqrt(2 * np.abs(law.loss(effects)))
    return np.asarray(deviances / np.sqrt(np.where(room > 1e-8 * prior, room, np.nan)))


def effect_table(fit: MixedFit, at: int, design: RandomDesign, alpha: float) -> pd.DataFrame:
    """Tabulate a term's effects, by group and by the name of the effect."""
    law = fit.modes.prior.laws[at]
    linear = fit.modes.effects(at)
    error = np.sqrt(_on_user_scale(fit.modes.prior.roots[at], fit.blocks[at]))
    reach = -special.ndtri(alpha / 2) * error
    lower, upper = np.sort([law.effect(linear - reach), law.effect(linear + reach)], axis=0)
    columns = {
        "estimate": law.effect(linear),
        "se": np.abs(law.slope(linear)) * error,
        "lower": lower,
        "upper": upper,
        "credibility": credibility(fit, at),
        "linear": linear,
        "residual": standardised_residuals(fit, at),
    }
    parts = {
        name: pd.DataFrame({key: values[:, k] for key, values in columns.items()}, design.levels)
        for k, name in enumerate(design.design.names)
    }
    return pd.concat(parts, names=["effect"])


def random_part(fit: MixedFit, terms: Sequence[Term]) -> FloatArray:
    """Return what the effects add to the linear predictor of some rows; nothing if unseen."""
    parts = (
        np.sum(term.matrix * fit.modes.effects(at)[term.codes], axis=1) * (term.codes >= 0)
        for at, term in enumerate(terms)
    )
    return sum(parts, np.zeros(len(terms[0].codes)))


def unseen_variance(fit: MixedFit, terms: Sequence[Term]) -> FloatArray:
    """Return the variance that the effects of unseen groups add to the linear predictor."""
    parts = (
        np.square(term.matrix @ root).sum(axis=1) * (term.codes < 0) / law.unit
        for term, root, law in zip(terms, fit.modes.prior.roots, fit.modes.prior.laws, strict=True)
    )
    return sum(parts, np.zeros(len(terms[0].codes)))


def modes_are_means(fit: MixedFit) -> bool:
    """Whether the fitted means are already expectations over the effects."""
    law = fit.problem.terms[0].law
    link = fit.family.link
    varies = any(root.any() for root in fit.dispersions.roots)
    return not varies or isinstance(law, PowerLaw) or law.moving or getattr(link, "power", 0) == 1


def has_expected_means(fit: MixedFit) -> bool:
    """Whether the mean has an average over the effects: a reciprocal of normal ones has none."""
    return modes_are_means(fit) or getattr(fit.family.link, "power", 0) >= 0


def expected_means(fit: MixedFit, terms: Sequence[Term], linear: FloatArray) -> FloatArray:
    """Average the means of some rows over their effects, given the data and the parameters.

    ``linear`` holds the effects' modes. The average is by quadrature for one effect a group, and
    otherwise over a normal law whose mean is corrected for skewness.
    """
    if not has_expected_means(fit):
        raise UndefinedError(
            "Under a reciprocal link, normal effects give the mean no finite expectation. Use the "
            "log link, or effects='conjugate'."
        )
    data = fit.problem.data
    dispersions = fit.dispersions
    prior = fit.modes.prior
    fixed = data.matrix.dot(fit.modes.fixed) + data.offset
    rows = responses(data, dispersions.scales)
    size = len(linear)
    if fit.problem.nodes is not None:
        term = fit.problem.terms[0]
        variance = float(dispersions.roots[0][0, 0] ** 2)
        # One more group, which has no rows, stands for the unseen ones.
        rule = Quadrature(replace(term, count=term.count + 1), fit.problem.rule)
        with np.errstate(all="ignore"):
            rule(rows, fixed, prior.laws[0], variance)
        codes = terms[0].codes
        column = terms[0].matrix[:, 0]
        base = linear - random_part(fit, terms)
        pairs = zip(*rule.posterior, strict=True)
        means = (mass[codes] * fit.inverse_link(base + column * at[codes]) for at, mass in pairs)
        return sum(means, np.zeros(size))
    layout = Layout(fit.problem.terms)
    modes = find_modes(data, layout, dispersions, fixed, prior.centre, fit.modes)
    factor, _, _, shift = posterior_shift(modes, rows)
    chain, border = new = layout.rows(terms, dispersions.roots, layout.store(None, size))
    moved = border @ shift[layout.split :] + (0 if chain is None else chain @ shift[: layout.split])
    spread = np.sqrt(factor.variances(new) + unseen_variance(fit, terms))
    nodes, weights = special.roots_hermitenorm(NODES)
    pairs = zip(weights / weights.sum(), nodes, strict=True)
    return sum(
        (w * fit.inverse_link(linear - moved / 2 + x * spread) for w, x in pairs), 0 * spread
    )


def encode_terms(fit: MixedFit, designs: Sequence[RandomDesign], table: pd.DataFrame) -> list[Term]:
    """Return the random terms on new rows, with a code of -1 for an unseen group."""
    coded = [design.encode(table) for design in designs]
    pairs = zip(fit.problem.terms, coded, strict=True)
    return [replace(term, codes=codes, matrix=matrix) for term, (codes, matrix) in pairs]


def check_label_types(design: RandomDesign, table: pd.DataFrame) -> None:
    """Warn when no group is recognised because numbers have become text, or text numbers."""
    known = design.levels.to_frame(index=False)
    for at, group in enumerate(design.groups):
        value = group.evaluate(table)
        new = np.asarray(unboxed(value), dtype=object)
        if len(new) and isinstance(new[0], str) != isinstance(known.iat[0, at], str):
            warn(
                f"No {group.code} is recognised, so all get the collective: the fitted labels are "
                f"like {known.astype(object).iat[0, at]!r} and these like {new[0]!r}. Convert them."
            )
