"""The collective model: a random number of independent claims."""

from dataclasses import replace
from typing import Any

import numpy as np

from glmact.aggregate.counts.compounding import weighted_count
from glmact.aggregate.totals.assembly import Options, total_of
from glmact.aggregate.totals.claims import RULES, as_claim, check_claim_number
from glmact.aggregate.totals.distribution import AggregateLoss
from glmact.aggregate.totals.grid import MAX_POINTS, check_points
from glmact.core.checks import check_choice, check_number
from glmact.core.types import FloatArray


def layer_terms(attachment: float, limit: float | None) -> dict[str, str]:
    """Describe a per-claim layer, if there is one."""
    if limit is None and not attachment:
        return {}
    width = "unlimited" if limit is None else f"{limit:,.10g}"
    return {"Layer per claim": f"{width} in excess of {attachment:,.10g}"}


def with_vector_step(options: Options, *severities: Any) -> Options:
    """Give the grid a step of one if it has none and a severity is a vector."""
    vectors = any(hasattr(severity, "__len__") for severity in severities)
    return replace(options, step=1.0) if vectors and options.step is None else options


def compound(
    count: Any,
    severity: Any,
    step: float | None = None,
    *,
    method: str = "auto",
    size: int | None = None,
    discretisation: str = "moments",
    attachment: float = 0.0,
    limit: float | None = None,
) -> AggregateLoss:
    """Return the distribution of the sum of a random number of independent claims.

    Parameters
    ----------
    count : distribution or vector
        A frozen discrete scipy.stats distribution, the probabilities of 0, 1, 2 ... claims,
        or a `ZeroModified`, `GeneralisedPoisson`, `PoissonGamma` or fitted `UnivariateCounts`.
        It counts claims of every size that ``severity`` describes.
    severity : distribution or vector
        A scipy.stats distribution, frozen or of the newer kind such as ``Mixture``; a law from
        a fitted `Severity`; a fit that has ``distribution()``; or the
        probabilities of 0, ``step``, 2 ``step`` and so on.
    step : float, optional
        The grid's spacing, in money. Chosen for a distribution; 1 for a vector.
    method : {"auto", "panjer", "fft"}
        ``"auto"`` takes Panjer's recursion on a short grid where it is stable, and otherwise
        the fast Fourier transform.
    size : int, optional
        The number of grid points. By default the grid holds all the mass or, for a heavy
        tail, all but about 1e-5 of it.
    discretisation : {"moments", "rounding", "down", "up"}
        How claims are put on the grid; see `discretise`.
    attachment, limit : float
        Each claim X pays ``min(max(X - attachment, 0), limit)``.

    Returns
    -------
    AggregateLoss

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> total = aggregate.compound(stats.poisson(5000), [0, 0.5, 0.3, 0.2], step=1.0)
    >>> round(total.mean()), total.quantile(0.995)
    (8500, 8843.0)
    """
    options = with_vector_step(Options(step, size, method, discretisation).checked(), severity)
    claims, weight, label = weighted_count(count)
    claim = as_claim(severity, options.step, attachment, limit)
    check_claim_number(severity, weight * float(claims.cumulants[0]))
    model = {"Claim count": label, "Claim size": claim.label, **layer_terms(attachment, limit)}
    return total_of([(claims, claim)], options, model, weight)


def discretise(
    severity: Any,
    step: float,
    *,
    method: str = "moments",
    attachment: float = 0.0,
    limit: float | None = None,
) -> FloatArray:
    """Return a claim's probabilities at 0, ``step``, 2 ``step`` and so on; they sum to one.

    Parameters
    ----------
    severity : distribution
    step : float
    method : {"moments", "rounding", "down", "up"}
        ``"moments"`` splits each claim between the grid points about it, keeping its mean.
        ``"down"`` and ``"up"`` round it that way, and so bound every quantile of a total.
    attachment, limit : float
        The claim X pays ``min(max(X - attachment, 0), limit)``. Without a limit, the vector
        ends where less than 1e-16 of the mass remains.

    Returns
    -------
    array

    Examples
    --------
    >>> from scipy import stats
    >>> from glmact import aggregate
    >>> aggregate.discretise(stats.uniform(0, 4), 1.0, limit=3)
    array([0.125, 0.25 , 0.25 , 0.375])
    """
    check_choice("method", method, RULES)
    step = check_number("step", step, 0)
    claim = as_claim(severity, step, attachment, limit)
    points = (claim.top if np.isfinite(claim.top) else claim.reach(1e-16)) / step + 2
    check_points(points, step, MAX_POINTS)
    lattice = claim.lattice(step, int(points), method)
    lattice.pmf[-1] += lattice.tail
    return lattice.pmf
