"""Estimators for one claim count, or for two dependent ones."""

from collections.abc import Sequence

import numpy as np

from glmact.aggregate.counts.estimation import (
    FAMILIES,
    Cells,
    Family,
    SingleFamily,
    fit_likelihood,
    fit_moments,
)
from glmact.aggregate.counts.results import CountResults
from glmact.aggregate.laws import sums_by
from glmact.core.checks import check_choice, check_count
from glmact.core.data import as_frame, numbers, refuse_rows
from glmact.core.errors import GlmactError, counted, warn
from glmact.core.estimator import Estimator
from glmact.core.types import Column, Data

MAX_OBSERVED = 500


class CountModel(Estimator):
    """A law, and the table of frequencies to which it is fitted."""

    def __init__(
        self, data: Data, names: Sequence[str], weights: Column | None, family: Family
    ) -> None:
        frame = as_frame(data)
        self.names = list(names)
        self.family = family
        values = np.array([numbers(frame, name, "a count") for name in names])
        times = np.ones(len(frame)) if weights is None else numbers(frame, weights, "weights")
        missing = np.isnan(times) | (np.isnan(values).any(axis=0) & (times != 0))
        self.notes = []
        if missing.any():
            self.notes.append(f"{counted(missing.sum(), 'row')} with missing values left out.")
            warn(self.notes[0])
        refuse_rows(
            frame.index,
            ~missing & ((times < 0) | (times != np.floor(times))),
            "weights is negative or fractional",
            "It must be the number of policies or years with those counts.",
        )
        used = ~missing & (times > 0)
        for name, column in zip(names, values, strict=True):
            refuse_rows(
                frame.index,
                used & ((column < 0) | (column != np.floor(column)) | (column > MAX_OBSERVED)),
                f"Column {name!r} is not a whole number from 0 to {MAX_OBSERVED}",
                "It must hold claim counts.",
            )
            if len(np.unique(column[used])) < 2:
                raise GlmactError(f"Column {name!r} must take at least two values to be fitted.")
        pairs = np.zeros((2, used.sum()), np.int64)
        pairs[: len(names)] = values[:, used]
        codes, which = np.unique(pairs[0] * (MAX_OBSERVED + 1) + pairs[1], return_inverse=True)
        x, y = np.divmod(codes, MAX_OBSERVED + 1)
        self.cells = Cells(x, y, sums_by(which, times[used]))

    def fit(self, method: str = "ml", *, maxiter: int = 200) -> CountResults:
        """Estimate the law by maximum likelihood (``"ml"``) or by ``"moments"``.

        Parameters
        ----------
        method : {"ml", "moments"}
        maxiter : int
            The most steps of the optimiser.

        Returns
        -------
        CountResults
        """
        check_choice("method", method, ("ml", "moments"))
        maxiter = check_count("maxiter", maxiter)
        if method == "moments":
            return CountResults(self, fit_moments(self.family, self.cells), method)
        return CountResults(self, fit_likelihood(self.family, self.cells, maxiter), method)


class BivariateCounts(CountModel):
    """The joint law of two kinds of claim; Vernic (1997).

    Parameters
    ----------
    data : DataFrame
    x, y : str
        The columns of counts.
    weights : str or array, optional
        How many policies or years each row stands for.
    law : {"generalised_poisson", "poisson", "poisson_gamma", "poisson_inverse_gaussian"}

    Examples
    --------
    >>> import glmact as ga
    >>> storms = ga.datasets.load("hurricanes")
    >>> model = ga.aggregate.BivariateCounts(storms, "zone_1", "zone_3", weights="years")
    >>> model.fit("moments").params.round(4).tolist()
    [0.8126, -0.1087, 0.4456, 0.04, 0.0054, 0.4031]
    """

    def __init__(
        self,
        data: Data,
        x: str,
        y: str,
        *,
        weights: Column | None = None,
        law: str = "generalised_poisson",
    ) -> None:
        check_choice("law", law, FAMILIES)
        if not (isinstance(x, str) and isinstance(y, str)) or x == y:
            raise GlmactError("x and y must be the names of two different columns.")
        super().__init__(data, [x, y], weights, FAMILIES[law])


class UnivariateCounts(CountModel):
    """The generalised Poisson law of one claim count.

    Parameters
    ----------
    data : DataFrame
    x : str
        The column of counts.
    weights : str or array, optional
        How many policies or years each row stands for.

    Examples
    --------
    >>> import glmact as ga
    >>> storms = ga.datasets.load("hurricanes")
    >>> fit = ga.aggregate.UnivariateCounts(storms, "zone_1", weights="years").fit()
    >>> round(fit.distribution().mean(), 3)
    0.742
    """

    def __init__(self, data: Data, x: str, *, weights: Column | None = None) -> None:
        if not isinstance(x, str):
            raise GlmactError("x must be the name of a column.")
        super().__init__(data, [x], weights, SingleFamily())
