"""Sums of independent policies, exact or by De Pril's approximation."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from glmact.aggregate.counts.compounding import Count, Pool, as_count
from glmact.aggregate.totals.assembly import Options, add_up, total_of
from glmact.aggregate.totals.bands import Bands
from glmact.aggregate.totals.claims import as_claim, check_claim_number, snap
from glmact.aggregate.totals.collective import layer_terms, with_vector_step
from glmact.aggregate.totals.distribution import AggregateLoss
from glmact.aggregate.totals.fixed_amounts import FixedAmounts, bernoulli_cumulants
from glmact.aggregate.totals.grid import MAX_POINTS, check_points, common_step, round_step
from glmact.core.checks import aligned, amounts, check_choice, check_number, check_same_rows, vector
from glmact.core.errors import GlmactError

MAX_SEVERITIES = 5000
_AUTOMATIC_POINTS = 2**21
_MOST_LISTED = 10


def _pooled(counts: list[Count]) -> list[Count]:
    """Merge the counts that can share one generating function."""
    pools = [count for count in counts if isinstance(count, Pool)]
    if len(pools) < 2:
        return counts
    merged = Pool(
        "pooled counts",
        sum(pool.rate for pool in pools),
        np.concatenate([pool.size for pool in pools]),
        np.concatenate([pool.odds for pool in pools]),
    )
    return [merged, *(count for count in counts if not isinstance(count, Pool))]


def sum_policies(
    policies: Iterable[Any],
    step: float | None = None,
    *,
    order: int | None = None,
    method: str = "auto",
    size: int | None = None,
    discretisation: str = "moments",
    attachment: float = 0.0,
    limit: float | None = None,
) -> AggregateLoss:
    """Return the distribution of the total of independent policies or lines of business.

    Parameters
    ----------
    policies : iterable
        Each is a tuple ``(count, severity)`` as for `compound`, or the law of the policy's
        whole loss: a distribution, a list or array of probabilities, or an `AggregateLoss`.
    step, size, discretisation, attachment, limit
        As for `compound`.
    order : int, optional
        Use De Pril's approximation, which keeps this many terms of each count's transform.
        The result's ``error_bound`` bounds its error. By default the total is exact.
    method : {"auto", "fft", "recursion"}
        ``"recursion"`` adds the De Pril transforms and inverts their sum.

    Returns
    -------
    AggregateLoss

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> book = [(stats.nbinom(2, 0.9), [0, 0.5, 0.5]), (stats.binom(40, 0.02), [0, 0, 0, 1])]
    >>> total = aggregate.sum_policies(book, order=4)
    >>> total.quantile(0.995), round(total.error_bound, 7)
    (12.0, 4.5e-06)
    """
    options = Options(step, size, method, discretisation, order).checked()
    if not isinstance(policies, Iterable) or isinstance(policies, str | dict):
        raise GlmactError("policies must be a list of (count, severity) tuples.")
    severities: dict[object, Any] = {}
    counts: dict[object, list[Count]] = {}
    for at, policy in enumerate(policies):
        paired = isinstance(policy, tuple)
        try:
            if paired and len(policy) != 2:
                raise GlmactError("a tuple must be (count, severity).")
            severity = policy[1] if paired else policy
            listed = isinstance(severity, list | np.ndarray)
            key = amounts("severity", severity).tobytes() if listed else id(severity)
            count = as_count(policy[0]) if paired else Pool("one loss", 0.0, [1], [1])
        except GlmactError as error:
            raise GlmactError(f"Policy {at}: {error}") from None
        severities.setdefault(key, severity)
        counts.setdefault(key, []).append(count)
    if not 0 < len(counts) <= MAX_SEVERITIES:
        raise GlmactError(
            f"policies must hold from 1 to {MAX_SEVERITIES:,} distinct severities, not "
            f"{len(counts):,}. For claims that differ in scale, use individual or PoissonGamma."
        )
    options = with_vector_step(options, *severities.values())
    claims = {k: as_claim(one, options.step, attachment, limit) for k, one in severities.items()}
    risks = [(count, claims[key]) for key, own in counts.items() for count in _pooled(own)]
    for one, own in zip(severities.values(), counts.values(), strict=True):
        check_claim_number(one, sum(float(count.cumulants[0]) for count in own))
    model = {"Policies": f"{sum(map(len, counts.values())):,}, independent"}
    if len(risks) <= _MOST_LISTED:
        for at, (count, claim) in enumerate(risks, 1):
            model[f"Part {at}"] = f"{count.label}; size: {claim.label}"
    return total_of(risks, options, model | layer_terms(attachment, limit))


def individual(
    probability: Any,
    amount: Any,
    step: float | None = None,
    *,
    number: Any = 1,
    severity: Any = None,
    order: int | None = None,
    method: str = "auto",
    size: int | None = None,
    discretisation: str | None = None,
    attachment: float = 0.0,
    limit: float | None = None,
) -> AggregateLoss:
    """Return the total of independent policies that each have one claim or none.

    Parameters
    ----------
    probability, amount : vector
        Each policy's probability of a claim, and its sum at risk.
    step : float, optional
        By default the amounts' common divisor, if that gives a grid of moderate length.
    number : vector
        How many such policies each row stands for.
    severity : distribution, optional
        A claim is the amount times a draw from this law. By default it is the whole amount.
    order, method
        As for `sum_policies`.
    discretisation : {"rounding", "down", "up", "moments"}, optional
        By default whole amounts are rounded, and a severity is matched by ``"moments"``.
    size, attachment, limit
        As for `compound`.

    Returns
    -------
    AggregateLoss

    Examples
    --------
    >>> from glmact import aggregate
    >>> lives = aggregate.individual([0.001, 0.004], [50_000, 20_000], number=[3000, 500])
    >>> lives.step, round(lives.mean()), lives.quantile(0.995)
    (10000.0, 190000, 460000.0)
    """
    rule = discretisation or ("rounding" if severity is None else "moments")
    options = Options(step, size, method, rule, order).checked()
    check_same_rows(probability=probability, amount=amount, number=number)
    chance, sums, copies = aligned(
        probability=vector("probability", probability, 0, 1),
        amount=vector("amount", amount),
        number=vector("number", number),
    )
    if np.any(copies % 1):
        raise GlmactError("number must hold whole numbers of policies.")
    model = {"Policies": f"{copies.sum():,.0f}, independent, with one claim at most"}
    if severity is not None:
        if hasattr(severity, "__len__"):
            raise GlmactError(
                "severity multiplies the amount, so it must be a distribution, such as "
                "scipy.stats.rv_discrete(values=(shares, probabilities))."
            )
        chance = np.where(sums > 0, chance, 0)
        sums = np.where(sums > 0, sums, sums.max() or 1)
        bands = Bands(sums, chance * copies, severity, attachment, limit)
        risks = [
            (Pool("", 0.0, copies[bands.codes == at], chance[bands.codes == at]), claim)
            for at, claim in enumerate(bands.claims)
        ]
        model |= {"Claim over amount": bands.claims[0].label} | bands.terms
        return total_of(risks, options, model | layer_terms(attachment, limit))
    check_choice("discretisation", rule, ("rounding", "down", "up"))
    width = np.inf if limit in (None, np.inf) else check_number("limit", limit, 0)
    sums = np.clip(sums - check_number("attachment", attachment, 0, closed=True), 0, width)
    sums = np.where(chance * copies > 0, sums, 0)
    exact = bernoulli_cumulants(copies, chance, sums)
    end = exact[0] + 9 * np.sqrt((copies * chance) @ sums**2) + 6 * sums.max()
    spacing = options.step or common_step(sums) or 0.0
    if options.step is None and not end < spacing * (options.size or _AUTOMATIC_POINTS):
        spacing = round_step(end / (options.size or _AUTOMATIC_POINTS), up=True) if end else 1.0
    if sums.max() > MAX_POINTS * spacing:
        check_points(2 * end / spacing, spacing)
    part = FixedAmounts(copies, chance, snap(sums / spacing, rule).astype(np.int64), options.order)
    return add_up([part], spacing, options, model | layer_terms(attachment, limit), exact)
