"""Norberg's cases, under one estimator."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, named, warn
from glmact.core.simulation import Seed
from glmact.core.types import FloatArray
from glmact.reserving.base import ReservingMethod, check_triangle
from glmact.reserving.diagnostics import cells
from glmact.reserving.methods.ibnr import prediction, products, structure
from glmact.reserving.methods.ibnr.results import IBNRResults
from glmact.reserving.methods.ibnr.sizes import Sizes
from glmact.reserving.methods.ibnr.structure import IBNRParameters
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.steps import check_same_ages

Estimator = Callable[[FloatArray, FloatArray], IBNRParameters]
#: The covariance of accounting totals is worked out cell by cell.
MAX_CELLS = 3_600


def _permanent_counts(counts: FloatArray, exposure: FloatArray) -> IBNRParameters:
    return IBNRParameters(structure.additive(counts, exposure))


_MOMENTS: dict[str, Estimator] = {
    "moments": partial(structure.buhlmann_straub, counts=True),
    "factorial": partial(structure.factorial_moments, simple=False),
    "simple": partial(structure.factorial_moments, simple=True),
    "asymptotic": structure.asymptotic_moments,
}
#: Each case's estimators, the default first.
CASES: dict[str, dict[str, Estimator]] = {
    "counts_fixed": {
        "ml": partial(structure.fixed_pattern, simple=False),
        "simple": partial(structure.fixed_pattern, simple=True),
    },
    "counts_permanent": {"ml": _permanent_counts},
    "counts_gamma": {"ml": structure.gamma_likelihood, **_MOMENTS},
    "counts_distribution_free": _MOMENTS,
    "amounts_unrestricted": {"least_squares": partial(structure.least_squares, common=False)},
    "amounts_common_severity": {
        "pooled": structure.varying_sizes,
        "least_squares": partial(structure.least_squares, common=True),
    },
    "amounts_permanent": {"moments": structure.permanent_amounts},
    "accounting_totals": {},
}


class CredibilityIBNR(ReservingMethod):
    """Reserves when each origin has risk conditions of its own (Norberg, 1986).

    Parameters
    ----------
    triangle : Triangle
        Of claim counts for a ``counts_`` case, and otherwise of amounts. Its exposure is the
        volume of business; without one, the origins are taken to be of equal volume.
    case : str
        ``"counts_fixed"``, ``"counts_permanent"``, ``"counts_gamma"``,
        ``"counts_distribution_free"``, ``"amounts_unrestricted"``, ``"amounts_common_severity"``,
        ``"amounts_permanent"`` or ``"accounting_totals"``. Each says what varies between
        origins, and what is observed; they are sections 4 to 11 of Norberg (1986).
    sizes : number, array, scipy.stats law, or dict of them
        For counts: the claim sizes seen, or their law. The default predicts counts.
    sizes_by : {"dev", "origin", "cell"}
        What the keys of such a dict are; a cell's is ``(origin, dev)``.
    estimator : str, optional
        One of the case's own; the guide lists them.
    parameters : IBNRParameters, optional
        Known parameters, in place of estimates.
    repair : bool
        Replace an estimated covariance that is not positive semi-definite by the nearest that is,
        with a warning, rather than refuse it.
    unknown_totals : list of int, optional
        Set by `from_totals`: the positions of the periods whose total is not known.

    Examples
    --------
    >>> import glmact as ga
    >>> rows = [[10, 4], [12, 8], [30]]
    >>> triangle = ga.Triangle.from_wide(rows, cumulative=False, exposure=[1, 1, 2])
    >>> print(ga.CredibilityIBNR(triangle, case="counts_permanent").fit().total["reserve"])
    12.0
    """

    def __init__(
        self,
        triangle: Triangle,
        *,
        case: str = "amounts_common_severity",
        sizes: Any = None,
        sizes_by: str = "dev",
        estimator: str | None = None,
        parameters: IBNRParameters | None = None,
        repair: bool = False,
        unknown_totals: list[int] | None = None,
    ) -> None:
        check_choice("case", case, CASES)
        check_choice("sizes_by", sizes_by, ("dev", "origin", "cell"))
        if estimator is not None and parameters is not None:
            raise GlmactError("Give estimator or parameters, not both.")
        check_choice("estimator", estimator, (None, *CASES[case]))
        self.case = case
        self.repair = repair
        self.of_counts = case.startswith("counts")
        if sizes is not None and not self.of_counts:
            raise GlmactError(
                "sizes is for the counts_ cases; this one takes a triangle of amounts."
            )
        if parameters is None and not CASES[case]:
            raise GlmactError("Norberg gives no estimator for accounting totals. Give parameters=.")
        self.estimator = None if parameters else estimator or next(iter(CASES[case]))
        self.parameters = None if parameters is None else self._checked(parameters)
        self.given_sizes = sizes
        self.sizes_by = sizes_by
        self.unknown_totals = unknown_totals
        self._read(triangle)

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        by_dev = isinstance(self.given_sizes, Mapping) and self.sizes_by != "origin"
        if self.parameters is not None or by_dev:
            check_same_ages(self.triangle.timeline, triangle.timeline, "parameters and sizes")
        return {}

    @classmethod
    def from_totals(
        cls, totals: Any, exposure: Any, parameters: IBNRParameters
    ) -> "CredibilityIBNR":
        """Build the accounting case from each period's total claims.

        No triangle is known, so the result's own holds each total's expected split among origins.

        Parameters
        ----------
        totals : list or Series
            NaN where a total is not known.
        exposure : number, list or Series
            By origin, from the start of business. If it is longer than ``totals``, its first
            entries are earlier origins, whose late claims are part of the totals.
        parameters : IBNRParameters

        Returns
        -------
        CredibilityIBNR
        """
        if not isinstance(parameters, IBNRParameters):
            raise GlmactError("parameters must be an IBNRParameters.")
        paid, labels = _aligned(totals, exposure)
        count = len(paid)
        width = np.size(parameters.mean)
        seen = np.add.outer(np.arange(count), np.arange(width)) < count
        grid = pd.DataFrame(np.where(seen, 1.0, np.nan), labels, range(1, width + 1))
        shell = Triangle.from_wide(grid.iloc[:, :count], cumulative=False).with_exposure(exposure)
        unknown = np.flatnonzero(np.isnan(paid)).tolist()
        model = cls(shell, case="accounting_totals", parameters=parameters, unknown_totals=unknown)
        assert model.parameters is not None
        split = prediction.from_totals(
            paid, shell.timeline.diagonals(width), seen, model.exposure, model.parameters
        )[0]
        note = "The past is each total's expected split among origins, not data."
        timeline = replace(shell.timeline, note=note)
        triangle = Triangle(np.where(seen, split, np.nan), timeline, cumulative=False)
        return model.with_triangle(triangle.with_exposure(shell.exposure))

    def _checked(self, given: IBNRParameters) -> IBNRParameters:
        if not isinstance(given, IBNRParameters):
            raise GlmactError("parameters must be an IBNRParameters.")
        width = np.size(given.mean)
        shapes = {"risk_variance": (), "covariance": (width, width), "risk_moments": (4,)}
        arrays: dict[str, Any] = {}
        for field in fields(given):
            if field.name != "products" and (value := getattr(given, field.name)) is not None:
                if np.shape(value) != (shape := shapes.get(field.name, (width,))):
                    raise GlmactError(f"The parameters' {field.name} must have shape {shape}.")
                low = 0 if field.name in ("within", "risk_variance") or self.of_counts else -np.inf
                arrays[field.name] = np.reshape(
                    [check_number(field.name, x, low, closed=True) for x in np.ravel(value)], shape
                )[()]
        found = IBNRParameters(**arrays, products=_checked_products(given.products, width))
        if found.covariance is None and found.products is not None:
            raise GlmactError("products go with covariance; a single level has risk_moments.")
        if found.covariance is not None and (
            found.risk_variance or found.risk_moments is not None or found.third is not None
        ):
            raise GlmactError(
                "covariance and products take the place of risk_variance, risk_moments and "
                "third. Give one set."
            )
        if (found.within is None) != self.of_counts:
            raise GlmactError("The parameters need within for amounts, and take none for counts.")
        steady = self.case.endswith(("permanent", "fixed")) and found.risk_variance > 0
        if steady or (
            found.covariance is not None
            and self.case not in ("amounts_unrestricted", "accounting_totals")
        ):
            raise GlmactError(f"The case {self.case!r} has no such variance between origins.")
        if _indefinite(found.between()) or not np.allclose(found.between(), found.between().T):
            raise GlmactError("The given covariance is not symmetric and positive semi-definite.")
        return found

    def _read(self, triangle: Triangle) -> None:
        self.triangle = check_triangle(triangle)
        values = triangle.incremental_values
        count, width = triangle.shape
        full = width if self.parameters is None else len(self.parameters.mean)
        if full < width:
            raise GlmactError(
                f"The parameters cover {full} periods, fewer than the triangle's {width}. Extend "
                "them, or use to_grain()."
            )
        most = MAX_CELLS if self.case == "accounting_totals" else 12 * MAX_CELLS
        if count * full > most:
            raise GlmactError(
                f"{count:,} origins by {full:,} periods are too many: the limit is {most:,} "
                "cells. Use to_grain()."
            )
        usable = ~np.isnan(values)
        if self.of_counts:
            usable = (values >= 0) & (values == np.round(values))
        if np.any(bad := ~usable & (np.arange(width) < triangle.ages[:, None])):
            what = "is not a count of claims" if self.of_counts else "is missing"
            raise GlmactError(
                f"The increment {what} at {cells(triangle, bad)}. Correct it, or use another case."
            )
        self.data = np.pad(values, ((0, 0), (0, full - width)), constant_values=np.nan)
        volume = 1.0 if triangle.exposure is None else triangle.exposure.to_numpy()
        self.exposure: FloatArray = np.where(triangle.ages > 0, volume, 0.0)
        has_claims = np.nan_to_num(values).any(axis=1)
        if np.any(bad := ~(self.exposure >= 0) | ((self.exposure == 0) & has_claims)):
            where = named("origin", triangle.origins[bad])
            raise GlmactError(f"The exposure must be positive; not so for {where}.")
        self.sizes = None
        if self.of_counts:
            sizes = 1.0 if self.given_sizes is None else self.given_sizes
            self.sizes = Sizes(sizes, self.sizes_by, triangle.origins, full)

    def estimate(self, data: FloatArray, *, repair: bool) -> tuple[IBNRParameters, list[str]]:
        """Return valid parameters for some data, and what was done to make them so.

        Parameters
        ----------
        data : array
            Increments, origin by development; NaN in the future.
        repair : bool
            As in the constructor.

        Returns
        -------
        IBNRParameters
        list of str
        """
        if self.parameters is not None:
            return self.parameters, []
        with np.errstate(all="ignore"):
            found = CASES[self.case][str(self.estimator)](data, self.exposure)
        notes = []
        if found.risk_variance < 0 or (found.risk_variance == 0 and self.case == "counts_gamma"):
            found = replace(found, risk_variance=0.0, risk_moments=None)
            notes.append(
                "The variance between origins is estimated at zero: they differ no more than "
                "chance explains, so their own experience gets no credibility."
            )
        within = prediction.within_variance(found)
        with np.errstate(all="ignore"):
            finite = np.isfinite(found.between()).all() and np.isfinite(within).all()
        if not finite:
            raise GlmactError(
                "The variance between origins is undefined: the amounts behind it sum to zero. "
                "Use another estimator, or give parameters."
            )
        faults = []
        if within.min() < 0:
            where = named("dev", np.flatnonzero(within < 0) + 1)
            faults.append(f"the variance within {where} is negative")
        if _indefinite(found.between()):
            faults.append("the covariance between origins has a negative eigenvalue")
        if faults:
            text = f"The estimated covariance is not positive definite: {' and '.join(faults)}."
            if not repair:
                raise GlmactError(
                    f"{text} Give repair=True for the nearest valid one, or use the default "
                    "case and estimator."
                )
            root = prediction.matrix_root(found.between())
            covariance = None if found.covariance is None else root @ root.T
            found = replace(found, within=np.maximum(within, 0), covariance=covariance)
            notes.append(f"{text} Those are set to zero, so the errors are unreliable.")
        return found, notes

    def fit(self, *, draws: int = 200, seed: Seed = 0) -> IBNRResults:
        """Estimate the parameters, and predict the future cells.

        Parameters
        ----------
        draws : int
            Of the bootstrap that gives the parameter error.
        seed : int

        Returns
        -------
        IBNRResults
        """
        found, notes = self.estimate(self.data, repair=self.repair)
        wanted = self.parameters is None and found.covariance is not None
        # Higher moments are about zero, and so would not match a repaired covariance.
        if wanted and not notes and len(found.mean) <= products.MAX_WIDTH:
            found = replace(found, products=products.estimate(self.data, self.exposure))
        for note in notes:
            warn(note)
        return IBNRResults(self, found, notes, check_count("draws", draws, 2, 100_000), seed)


def _aligned(totals: Any, exposure: Any) -> tuple[FloatArray, pd.Index]:
    """Return a total for each origin's period, NaN before the first, and the origins' labels."""
    if isinstance(totals, pd.Series):
        totals = totals.sort_index()
        if isinstance(exposure, pd.Series):
            totals = totals.reindex(
                exposure.index[exposure.index <= totals.index[-1]].union(totals.index)
            )
    paid = [np.nan if pd.isna(x) else check_number("totals", x) for x in np.ravel(totals)]
    if np.isnan(paid).all():
        raise GlmactError("totals must hold at least one amount.")
    if isinstance(totals, pd.Series):
        return np.array(paid), totals.index
    paid = [np.nan] * (np.size(exposure) - len(paid)) + paid
    if isinstance(exposure, pd.Series) and len(exposure) == len(paid):
        return np.array(paid), exposure.index.sort_values()
    return np.array(paid), pd.RangeIndex(1, len(paid) + 1)


def _checked_products(given: Any, width: int) -> dict[str, FloatArray] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise GlmactError("products must be a dict of arrays.")
    for key, value in given.items():
        check_choice("A key of products", key, products.KEYS)
        shape = (width,) * len(key)
        if np.shape(value) != shape or np.asarray(value).dtype.kind not in "iuf":
            raise GlmactError(f"products[{key!r}] must be numbers of shape {shape}.")
    return {key: np.where(np.isfinite(value), value, np.nan) for key, value in given.items()}


def _indefinite(matrix: FloatArray) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] < -1e-10 * np.abs(matrix).max())
