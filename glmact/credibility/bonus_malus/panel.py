"""Policies and their claims: identifiers, counts, and the rating factors that claims lack."""

import numpy as np
import pandas as pd

from glmact.core.data import column, refuse_rows, rows
from glmact.core.errors import GlmactError, counted, listing
from glmact.core.expression import Expression, caller_namespace
from glmact.core.formula import parse_formula
from glmact.core.types import FloatArray, IntArray


def policy_labels(table: pd.DataFrame, policy: str) -> pd.Series:
    """Return each row's policy, refusing a missing one."""
    labels = column(table, policy, "policy")
    refuse_rows(labels.index, labels.isna().to_numpy(), "The policy is missing", "Fill it in.")
    return labels


def check_counts(index: pd.Index, counts: FloatArray) -> None:
    """Refuse what cannot be a number of claims."""
    advice = "Give counts, with exposure=."
    refuse_rows(index, (counts % 1 != 0) | (counts < 0), "The claim count is not whole", advice)


def match_claims(
    formula: str, claims: pd.DataFrame, data: pd.DataFrame, labels: pd.Index
) -> tuple[pd.DataFrame, list[str]]:
    """Return the claims of the policies in ``labels``, and notes on those left out.

    Columns of the formula that only the policies' ``data`` have are looked up there.
    """
    policy = str(labels.name)
    notes = []
    known = column(claims, policy, "policy").isin(labels).to_numpy()
    if not known.all():
        if not known.any():
            raise GlmactError(f"No claim's {policy} is among the policies'. Check its type.")
        notes.append(f"Claims of no rated policy are left out: {rows(claims.index, ~known)}.")
    claims = claims[known]
    parsed = parse_formula(formula)
    both = pd.DataFrame(columns=list(dict.fromkeys([*claims.columns, *data.columns])))
    read = {code: Expression(code, both, caller_namespace()).columns for code in parsed.expressions}
    costs = [name for code in parsed.responses for name in read.pop(code)]
    for name in costs:
        column(claims, name, "the cost of a claim")
    lacking = sorted({name for names in read.values() for name in names} - set(claims.columns))
    if not lacking:
        return claims, notes
    shared = [name for name in claims.columns if name in data and name not in (policy, *costs)]
    keys, factors, at = _look_up(claims, data, policy, shared, lacking)
    if (at < 0).any():
        notes.append(
            f"Claims whose {listing(keys)} match no period have no {listing(lacking)}, and are "
            f"left out: {rows(claims.index, at < 0)}."
        )
    found = factors[lacking].iloc[at[at >= 0]]
    return claims[at >= 0].assign(**{name: found[name].array for name in lacking}), notes


def _look_up(
    claims: pd.DataFrame, data: pd.DataFrame, policy: str, shared: list[str], lacking: list[str]
) -> tuple[list[str], pd.DataFrame, IntArray]:
    """Return the keys that settle the most claims' factors, those factors, and each claim's row.

    Two tables may give one name to different things, so no more keys are used than are needed.
    """
    found = []
    for others in ([], *([name] for name in shared), shared):
        keys = [policy, *others]
        factors = data[keys + lacking].drop_duplicates()
        if not factors.duplicated(keys).any():
            periods, wanted = (pd.MultiIndex.from_frame(t[keys]) for t in (factors, claims))
            found.append((keys, factors, periods.get_indexer(wanted)))
            if (found[-1][2] >= 0).all():
                break
    found = [item for item in found if (item[2] >= 0).any()]
    if not found:
        raise GlmactError(
            f"The claims lack {listing(lacking)}, and {listing([policy, *shared])} cannot settle "
            "which period's applies. Add those columns to the claims, or each claim's period."
        )
    return max(found, key=lambda item: np.count_nonzero(item[2] >= 0))


def count_notes(labels: pd.Index, counts: FloatArray, costed: FloatArray) -> list[str]:
    """Say which policies have more or fewer costs than claims."""
    if not (differ := counts != costed).any():
        return []
    return [
        "The claim count differs from the number of costs for "
        f"{counted(int(differ.sum()), 'policyholder')} ({listing(labels[differ])}). "
        "Frequency uses the counts, and cost the costs."
    ]
