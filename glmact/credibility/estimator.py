"""Distribution-free credibility from a formula."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_number
from glmact.core.errors import GlmactError, listing
from glmact.core.estimator import Estimator
from glmact.core.frame import ModelFrame
from glmact.core.identify import identify
from glmact.core.types import Column, Data, FloatArray, IntArray
from glmact.credibility import hierarchy, lines
from glmact.credibility.line_results import RegressionCredibilityResults
from glmact.credibility.results import CredibilityResults, HierarchyResults

METHODS = ("unbiased", "buhlmann-gisler", "ohlsson", "iterative")


class Credibility(Estimator):
    """Credibility premiums that assume means and variances, but no distribution.

    Parameters
    ----------
    formula : str
        ``"ratio ~ (1 | risk)"`` is Bühlmann-Straub, or without weights Bühlmann;
        ``"ratio ~ (1 | a/b/c)"`` is Jewell's hierarchy; and ``"ratio ~ t + (t | risk)"`` is
        Hachemeister's regression.
    data : DataFrame
    weights : str or array, optional
        Volumes: a row's variance is the within variance over its weight.
    barycentric : bool or "exact"
        For a regression: make the columns orthogonal under the collective's weights, and take
        their coefficients to be uncorrelated (Bühlmann and Gisler, 1997). True gives each its own
        credibility weight; ``"exact"`` also allows for each risk's own barycentre, as is needed
        when risks are observed at different times.

    Examples
    --------
    >>> import glmact as ga
    >>> data = ga.datasets.load("hachemeister")
    >>> result = ga.Credibility("ratio ~ (1 | state)", data, weights="weight").fit()
    >>> result.premiums["state"]["premium"].round().tolist()
    [2055.0, 1524.0, 1793.0, 1443.0, 1603.0]
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        weights: Column | None = None,
        barycentric: bool | str = False,
    ) -> None:
        check_choice("barycentric", barycentric, (False, True, "exact"))
        self.frame = frame = ModelFrame(formula, data, weights=weights)
        self.formula = frame.formula.text
        self.barycentric = barycentric if barycentric == "exact" else bool(barycentric)
        if frame.response.ndim != 1 or frame.formula.offsets or not frame.random:
            raise GlmactError(
                "Credibility takes one response, no offset, and the risks as a random term, as in "
                f"'ratio ~ (1 | state)'; {formula!r} does not fit that."
            )
        self.tiers = sorted(frame.random, key=lambda tier: (len(tier.levels), len(tier.groups)))
        self.is_regression = frame.design.names != ["Intercept"]
        alike = all(set(tier.term.terms) == set(frame.formula.terms) for tier in self.tiers)
        if not alike or (self.is_regression and len(self.tiers) > 1):
            raise GlmactError(
                "Every coefficient must vary by one grouping, as in 'y ~ t + (t | risk)', or the "
                "mean alone by nested ones, as in 'y ~ (1 | a/b)'. For other models use HGLM."
            )
        if barycentric and not self.is_regression:
            raise GlmactError("barycentric is for a regression, such as 'y ~ t + (t | risk)'.")

    def fit(
        self,
        *,
        method: str | None = None,
        within: float | None = None,
        between: Any = None,
        collective: Any = None,
    ) -> CredibilityResults:
        """Estimate the structure parameters that are not given, and the premiums.

        Parameters
        ----------
        method : {"unbiased", "ohlsson", "iterative"}, optional
            The estimator of the variance between risks. The default, also called
            ``"buhlmann-gisler"``, differs from Ohlsson's only in a hierarchy. Hachemeister's
            regression is always iterative.
        within : float, optional
            The variance of a row of weight 1 about its risk's mean.
        between : float, dict, list or matrix, optional
            A variance, or one for each level by its name. For a regression, the coefficients'
            covariance matrix or their variances; if barycentric, the orthogonal ones' variances.
        collective : float or list, optional
            The collective mean, or the formula's coefficients.

        Returns
        -------
        CredibilityResults
        """
        check_choice("method", method, (None, *METHODS))
        if self.is_regression and not self.barycentric:
            if method not in (None, "iterative"):
                raise GlmactError(
                    f"Hachemeister's regression has only method='iterative'. For {method!r}, use "
                    "the barycentric form."
                )
            method = "iterative"
        method = "unbiased" if method in (None, "buhlmann-gisler") else method
        stated = {"within": within, "between": between, "collective": collective}
        given = [name for name, value in stated.items() if value is not None]
        within = None if within is None else check_number("within", within, 0)
        solve = self._fit_lines if self.is_regression else self._fit_hierarchy
        return solve(str(method), within, between, collective, given)

    def _within(self, given: float | None, squares: float, df: int) -> float:
        if given is None and df <= 0:
            rows = "no more rows than coefficients" if self.is_regression else "one row"
            raise GlmactError(
                f"Each {self.tiers[-1].term.name} has {rows}, so the variance within a risk "
                "cannot be told from that between risks. Add periods, or give fit(within=...)."
            )
        return squares / df if given is None else given

    def _parents(self) -> list[IntArray]:
        parents: list[IntArray] = [np.zeros(len(self.tiers[0].levels), dtype=np.intp)]
        for upper, lower in pairwise(self.tiers):
            parent = np.empty(len(lower.levels), dtype=np.intp)
            parent[lower.codes] = upper.codes
            if len(shared := np.unique(lower.codes[parent[lower.codes] != upper.codes])):
                child = lower.term.name
                above = upper.term.name
                raise GlmactError(
                    f"{child} {listing(lower.levels[shared])} lies in more than one {above}. If "
                    f"labels are reused, write (1 | {above}/{child}); for crossed terms use HGLM."
                )
            parents.append(parent)
        return parents

    def _fit_hierarchy(
        self, method: str, within: float | None, between: Any, collective: Any, given: list[str]
    ) -> HierarchyResults:
        frame = self.frame
        parents = self._parents()
        names = [tier.term.name for tier in self.tiers]
        volume, means, squares = hierarchy.pool(frame.response, frame.weights, self.tiers[-1].codes)
        if np.ptp(frame.response) == 0:  # rounding must not pass for a variance
            means = np.full_like(means, frame.response[0])
            squares = 0 * squares
        variances = _by_level(between, names)
        for name, parent, variance in zip(names, parents, variances, strict=True):
            if variance is None and np.bincount(parent).max() < 2:
                where = "" if name == names[0] else " under each parent"
                raise GlmactError(
                    f"There is only one {name}{where}, so the variance between them cannot be "
                    "estimated. Drop that level, add groups, or give fit(between=...)."
                )
        if between is not None and None in variances:  # some levels are still estimated
            given = [name for name in given if name != "between"]
            given += [
                f"between {n}" for n, v in zip(names, variances, strict=True) if v is not None
            ]
        within = self._within(within, float(squares.sum()), len(frame.response) - len(means))
        tiers, mean, error = hierarchy.climb(means, volume, parents, within, variances, method)
        if collective is not None:
            listed = collective if np.ndim(collective) else [collective]
            mean = float(_numbers(listed, "collective", ["Intercept"])[0])
            error = 0.0
        return HierarchyResults(self, tiers, mean, error, within, method, given)

    def _fit_lines(
        self, method: str, within: float | None, between: Any, collective: Any, given: list[str]
    ) -> RegressionCredibilityResults:
        frame = self.frame
        names = self.frame.design.names
        risk = self.tiers[0]
        if (aliased := identify(frame.matrix).aliased).any():
            raise GlmactError(f"Earlier terms span {listing(np.array(names)[aliased])}. Remove it.")
        design = frame.matrix.toarray()
        transform, norms = lines.orthogonalise(design, frame.weights)
        own = lines.Experience.of(design @ transform, frame.response, frame.weights, risk.codes)
        within = self._within(within, own.squares, own.df)
        if within <= 1e-24 * float(np.mean(frame.weights * frame.response**2)):
            raise GlmactError("Each risk lies exactly on its own line. Give fit(within=...).")
        if own.determined.sum() < (2 if between is None else self.barycentric is True):
            raise GlmactError(
                f"Only {own.determined.sum()} {risk.term.name} has the rows for a line of its own, "
                "so the variance between them cannot be estimated. Add groups, or give between=."
            )
        inverse = np.linalg.inv(transform)
        centre = None if collective is None else inverse @ _numbers(collective, "collective", names)
        if between is not None:
            matrix = _covariance(between, names, diagonal=bool(self.barycentric))
            to_inner = np.diag(norms) if self.barycentric else inverse
            matrix = to_inner @ matrix @ to_inner.T
        elif self.barycentric:
            estimates = lines.barycentric_between(
                own, within, method, exact=self.barycentric == "exact"
            )
            matrix = np.diag(np.maximum(estimates, 0))
        else:
            matrix = lines.hachemeister_between(own, within, centre)
        if self.barycentric is True:
            fitted = lines.blend_separately(own, within, matrix.diagonal(), centre)
        else:
            fitted = lines.blend(own, within, matrix, centre)
        return RegressionCredibilityResults(
            self, own, fitted, transform, norms, within, method, given
        )


def _by_level(between: Any, names: list[str]) -> list[float | None]:
    if between is None:
        return [None] * len(names)
    if not isinstance(between, Mapping | pd.Series):
        if np.size(between) != len(names):
            raise GlmactError(f"between needs a variance for each of {listing(names)}.")
        between = dict(zip(names, np.ravel(between), strict=True))
    for name in dict(between):
        check_choice("between", name, names)
    return [
        check_number("between", between[name], 0, closed=True) if name in between else None
        for name in names
    ]


def _labelled(labels: Iterable[Any], what: str, names: list[str]) -> bool:
    """Whether the labels are the coefficients' names; other names are refused."""
    for label in labels:
        if isinstance(label, str):
            check_choice(f"A label of {what}", label, names)
    return set(labels) == set(names)


def _numbers(values: Any, what: str, names: list[str]) -> FloatArray:
    if isinstance(values, Mapping | pd.Series) and _labelled(values.keys(), what, names):
        values = [values[name] for name in names]
    if np.shape(values) != (len(names),):
        raise GlmactError(f"{what} needs a number for each of {listing(names)}.")
    return np.array([check_number(what, value) for value in values])


def _covariance(values: Any, names: list[str], *, diagonal: bool) -> FloatArray:
    if np.ndim(values) == 2 and diagonal:
        raise GlmactError(
            "The barycentric form takes one variance a coefficient, as in orthogonal['variance']."
        )
    if isinstance(values, pd.DataFrame) and all(
        _labelled(a, "between", names) for a in values.axes
    ):
        values = values.loc[names, names]
    if np.ndim(values) == 2 and len(values) == len(names):
        matrix = np.array(
            [_numbers(row, "Each row of between", names) for row in np.asarray(values)]
        )
    else:
        matrix = np.diag(_numbers(values, "between", names))
    if (
        not np.allclose(matrix, matrix.T)
        or np.linalg.eigvalsh(matrix)[0] < -1e-10 * np.abs(matrix).max()
    ):
        raise GlmactError("between must be a covariance: symmetric, with no negative variance.")
    return matrix
