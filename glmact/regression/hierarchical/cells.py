"""Poisson rows summed by their combination of groups.

At given fixed effects, random intercepts see a cell's rows only through its claims and its expected
claims. The integral over them then costs the same for a million policies as for their cells,
whatever the fixed terms are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmact.core.factors import combine
from glmact.core.types import FloatArray, IntArray
from glmact.regression.fitting import Fit
from glmact.regression.hierarchical.likelihood import Counts, responses
from glmact.regression.hierarchical.quadrature import Integral
from glmact.regression.hierarchical.system import Layout, Term

#: Summing pays when a cell has this many rows on average.
_ROWS_A_CELL = 1.5


class CountCells:
    """The cells of some rows. ``data`` and ``layout`` stand for the rows', but for the offset."""

    def __init__(self, data: Fit, terms: Sequence[Term], cell: IntArray, example: IntArray) -> None:
        self.cell = cell
        self.weights = data.weights
        self.claims = data.weights * data.response
        totals = np.bincount(cell, self.claims).astype(float)
        self.data = replace(data, response=totals, weights=np.ones(len(example)))
        self.layout = Layout(
            [
                replace(term, codes=term.codes[example], matrix=term.matrix[example])
                for term in terms
            ]
        )

    @classmethod
    def of(cls, data: Fit, terms: Sequence[Term]) -> "CountCells | None":
        """Return the cells, or None if the model or the data do not allow a useful sum."""
        size = len(data.response)
        is_poisson = isinstance(responses(data, np.ones(size)), Counts)
        if not is_poisson or not all(term.is_intercept for term in terms):
            return None
        cell, example = combine([term.codes for term in terms], size)
        return cls(data, terms, cell, example) if size >= _ROWS_A_CELL * len(example) else None

    def expected(self, linear: FloatArray) -> FloatArray:
        """Return each row's expected claims without the random effects."""
        return np.asarray(self.weights * np.exp(linear))

    def offset(self, expected: FloatArray) -> FloatArray:
        """Return the log of each cell's expected claims."""
        return np.log(np.bincount(self.cell, expected))

    def on_rows(
        self, found: Integral, linear: FloatArray, expected: FloatArray, offset: FloatArray
    ) -> Integral:
        """Return the rows' integral from the cells', by adding how claims fall within the cells."""
        totals = self.data.response
        value = found.value + 2 * float(totals @ offset - self.claims @ linear)
        rates = (found.by_linear + 2 * totals) * np.exp(-offset)
        by_linear = rates[self.cell] * expected - 2 * self.claims
        return Integral(value, by_linear, np.zeros(0), found.slacks)  # a Poisson has no scale
