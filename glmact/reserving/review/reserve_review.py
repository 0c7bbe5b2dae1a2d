"""Selecting an ultimate for each origin from several methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmact.core.errors import GlmactError, named, suggestion, warn
from glmact.core.types import FloatArray
from glmact.reserving.base import ReservingMethod, as_triangle
from glmact.reserving.results import ReserveResult
from glmact.reserving.review.by_origin import read_overrides, read_weights
from glmact.reserving.review.pairs import check_pair, same_latest
from glmact.reserving.review.rereserving import same_data
from glmact.reserving.review.review_results import ReviewResults
from glmact.reserving.review.timing import earned_shares
from glmact.reserving.review.valuation import as_valuation
from glmact.reserving.triangle import Triangle


class ReserveReview(ReservingMethod):
    """A booked reserve: each origin's ultimate is a weighted average of methods, or an override.

    The reserve is that ultimate less the latest paid amount, whichever triangle the methods use.
    An origin's error is the same weighted average of the methods' errors: they see the same
    claims, so they are taken to be fully dependent. An override moves the figure, not its error.

    Parameters
    ----------
    paid : Triangle
        Its exposure, or that of ``incurred``, gives the loss ratios.
    incurred : Triangle, optional
        Paid claims plus case reserves. Without it, case reserves and IBNR are NaN.
    methods : dict
        Estimators or their results, by name, each on ``paid`` or on ``incurred``.
    weights : dict or DataFrame, optional
        For each method a number, a list (oldest first) or a dict by origin. A dict may also hold
        age limits such as ``"24m"``, for the origins that are no older, and ``"default"``. What is
        not named has no weight, and each origin's weights must add to 1. By default all are equal.
    overrides : dict, optional
        By origin, ``(ultimate, reason)``; or a dict of the ``reason`` and one of ``ultimate``,
        ``reserve``, ``ibnr`` and ``loss_ratio``.
    earned : bool, float or dict
        Book only claims that have occurred; a number or dict is the ``share`` of
        `ReserveResult.earned`. Overrides are then of the earned figures.
    payments : str, optional
        The paid method whose pattern times the amounts that incurred methods and overrides give.
        By default the one with most weight, and without any the paid volume-weighted factors.
    errors : str, optional
        Take all errors and draws from this one method, about the booked figure.
    previous : Valuation, ReviewResults or path, optional
        The last valuation. The summary and the reports then explain the movement since.

    See Also
    --------
    BookReview : A review of many segments.

    Examples
    --------
    >>> import glmact as ga
    >>> paid = ga.Triangle.from_wide([[40, 80], [60, 120], [70]], cumulative=True)
    >>> incurred = ga.Triangle.from_wide([[75, 90], [110, 132], [150]], cumulative=True)
    >>> methods = {"paid": ga.ChainLadder(paid), "incurred": ga.ChainLadder(incurred)}
    >>> weights = {"paid": 0.25, "incurred": 0.75}
    >>> result = ga.ReserveReview(paid, incurred, methods=methods, weights=weights).fit()
    >>> result.total[["ultimate", "reserve", "ibnr", "case"]].round(1).tolist()
    [386.5, 116.5, 14.5, 102.0]
    """

    def __init__(
        self,
        paid: Triangle,
        incurred: Triangle | None = None,
        *,
        methods: Mapping[str, Any],
        weights: Any = None,
        overrides: Mapping[Any, Any] | None = None,
        earned: Any = False,
        payments: str | None = None,
        errors: str | None = None,
        previous: Any = None,
    ) -> None:
        self.triangle = as_triangle(paid)
        self.incurred = incurred
        if incurred is not None:
            check_pair(paid, as_triangle(incurred))
        self._require_latest()
        self.methods = _read_methods(methods)
        #: Whether each method develops ``"paid"`` or ``"incurred"`` claims.
        self.bases = {name: self._basis(name, one.triangle) for name, one in self.methods.items()}
        self.weights = read_weights(paid, weights, list(self.methods))
        self.has_default_weights = weights is None
        self.is_earned = earned is not False and earned is not None
        self.shares: FloatArray = np.ones(paid.shape[0])
        if self.is_earned:
            self.shares = earned_shares(paid, None if earned is True else earned)
        self.overrides = read_overrides(paid, overrides)
        self._require_override_amounts()
        self.payments = self._named("payments", payments)
        if payments is not None and self.bases[payments] != "paid":
            raise GlmactError(f"payments must name a method on paid claims, not {payments!r}.")
        self.errors = self._named("errors", errors)
        self.previous = None if previous is None else as_valuation(previous)

    @property
    def latest_incurred(self) -> FloatArray:
        """Each origin's latest incurred amount; NaN without that triangle."""
        if self.incurred is None:
            return np.full(self.triangle.shape[0], np.nan)
        return self.incurred.latest_values

    @property
    def exposure(self) -> FloatArray:
        """Each origin's exposure for its whole period; NaN where there is none."""
        for triangle in (self.triangle, self.incurred):
            if triangle is not None and triangle.exposure_values is not None:
                return triangle.exposure_values
        return np.full(self.triangle.shape[0], np.nan)

    def _require_latest(self) -> None:
        for basis, triangle in (("paid", self.triangle), ("incurred", self.incurred)):
            if triangle is None:
                continue
            if (unknown := np.isnan(triangle.latest_values) & (triangle.ages > 0)).any():
                raise GlmactError(
                    f"The latest {basis} amount of {named('origin', triangle.origins[unknown])} "
                    "is unknown, since an increment is missing. If it was zero, use fill_missing()."
                )

    def _require_override_amounts(self) -> None:
        for at, override in self.overrides.items():
            if np.isnan(override.ultimate(0.0, self.latest_incurred[at], self.exposure[at])):
                lacking = "incurred claims" if override.field == "ibnr" else "an exposure"
                raise GlmactError(
                    f"The override of origin {self.triangle.origins[at]} gives its "
                    f"{override.field}, which needs {lacking}. Give its ultimate instead."
                )

    def _basis(self, name: str, triangle: Triangle) -> str:
        if self.incurred is not None and triangle is self.incurred is not self.triangle:
            return "incurred"
        if same_latest(triangle, self.triangle):
            return "paid"
        if self.incurred is not None and same_latest(triangle, self.incurred):
            return "incurred"
        remedy = "Build it on one of them."
        if self.incurred is None:
            remedy = "If it is on incurred claims, give those as the second triangle."
        raise GlmactError(
            f"The triangle of method {name!r} ends on neither the review's paid amounts nor its "
            f"incurred ones. {remedy}"
        )

    def _named(self, argument: str, name: str | None) -> str | None:
        if name is not None and (not isinstance(name, str) or name not in self.methods):
            known = suggestion(name, self.methods)
            raise GlmactError(f"{argument} names no method {name!r}. {known}")
        return name

    def _carry(self, triangle: Triangle) -> dict[str, Any]:
        if same_data(self.triangle, triangle) and self.triangle.valuation == triangle.valuation:
            return {}
        back = self.triangle.latest_diagonal - triangle.latest_diagonal
        is_earlier = back > 0 and same_data(self.triangle.drop_diagonals(back), triangle)
        if self.incurred is not None and not is_earlier:
            raise GlmactError(
                "Other paid amounts need their own incurred ones: build a new ReserveReview. "
                "with_triangle takes only an earlier valuation of the same triangle."
            )
        incurred = None if self.incurred is None else self.incurred.drop_diagonals(back)
        sides = {"paid": triangle, "incurred": incurred}
        methods = {
            name: (one.model if isinstance(one, ReserveResult) else one).with_triangle(
                sides[self.bases[name]]
            )
            for name, one in self.methods.items()
        }
        # Overrides, earned shares and the previous valuation all belong to today's date.
        dated = {"overrides": None, "earned": False, "previous": None}
        return {"incurred": incurred, "methods": methods, **dated}

    def with_earned(self, share: Any, ultimates: FloatArray) -> "ReserveReview":
        """Return the review for claims that have occurred; the results' ``earned`` calls this.

        Parameters
        ----------
        share : float, dict or None
            As in `ReserveResult.earned`.
        ultimates : array
            The booked ultimates of whole origin periods. An override keeps its earned share.

        Returns
        -------
        ReserveReview
        """
        shares = earned_shares(self.triangle, share)
        return self._with_shares(shares, ultimates, shares)

    def without_earning(self, ultimates: FloatArray) -> "ReserveReview":
        """Return the review of whole origin periods, given their booked ultimates.

        Parameters
        ----------
        ultimates : array

        Returns
        -------
        ReserveReview
        """
        return self._with_shares(np.ones(len(ultimates)), ultimates, False)

    def _with_shares(
        self, shares: FloatArray, ultimates: FloatArray, earned: Any
    ) -> "ReserveReview":
        overrides: dict[Any, Any] = {}
        for at, override in self.overrides.items():
            stands = shares[at] == self.shares[at] or override.field == "loss_ratio"
            scaled = (shares[at] * ultimates[at], override.reason)
            overrides[self.triangle.origins[at]] = override.as_dict() if stands else scaled
        changed = {"overrides": overrides, "earned": earned, "previous": self.previous}
        return type(self)(**{**self._arguments, **changed})

    def fit(self) -> ReviewResults:
        """Fit the methods, and book their weighted ultimates and the overrides.

        A method that cannot be fitted stops the review only if something rests on it.

        Returns
        -------
        ReviewResults
        """
        results = {}
        failures = {}
        weights = self.weights[:, self.triangle.ages > 0]
        for (name, method), own in zip(self.methods.items(), weights, strict=True):
            try:
                results[name] = method if isinstance(method, ReserveResult) else method.fit()
            except GlmactError as error:
                if own.any() or name in (self.payments, self.errors):
                    raise GlmactError(f"Method {name!r} cannot be fitted. {error}") from None
                failures[name] = str(error)
                warn(f"Method {name!r} has no weight, and is left out. {error}")
        return ReviewResults(self, results, failures)


def _read_methods(methods: Any) -> dict[str, Any]:
    example = "as in methods={'paid': ChainLadder(paid)}"
    if not isinstance(methods, Mapping) or not methods:
        raise GlmactError(f"methods must be a dict of one or more estimators by name, {example}.")
    for name, method in methods.items():
        if not isinstance(method, ReservingMethod | ReserveResult):
            kind = (
                f"{method.__name__} itself" if isinstance(method, type) else type(method).__name__
            )
            raise GlmactError(
                f"Method {name!r} must be a reserving estimator or its result, {example}, "
                f"not {kind}."
            )
        if method.is_earned:
            raise GlmactError(
                f"Method {name!r} is already earned. Give it for whole origin periods, and give "
                "the review earned=True."
            )
    found = {str(name): method for name, method in methods.items()}
    if len(found) < len(methods):
        raise GlmactError("Two methods have the same name. Rename one.")
    return found
