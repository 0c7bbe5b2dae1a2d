"""Where a named model's parameters lie in one vector, and which of them are tied together."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix
from glmact.graduation.projection.surface import Surface

#: A block's name, each row's place in that block, and each row's value there.
Term = tuple[str, IntArray | int, FloatArray | float]


def nearest(is_own: BoolArray) -> IntArray:
    """Return, for each position, the nearest that is marked."""
    own = np.flatnonzero(is_own)
    return np.asarray(own[np.abs(np.arange(len(is_own))[:, None] - own).argmin(axis=1)])


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of a fit. Years and cohorts are counted among those that have data.

    An age or a cohort with too few deaths has no finite estimate, so it takes that of its
    ``..._from``, the nearest that has enough.
    """

    age: IntArray
    year: IntArray
    cohort: IntArray
    #: The positions in the surface of the years and the cohorts that have data.
    years: IntArray
    cohorts: IntArray
    level_from: IntArray
    loading_from: IntArray
    cohort_from: IntArray

    _row_data = ("age", "year", "cohort")

    @classmethod
    def of(cls, surface: Surface, least_deaths: float = 0) -> "Cells":
        """Lay out a surface; an age needs ``least_deaths`` for a loading of its own."""
        age, column = surface.cells()
        deaths = surface.observations()[0]
        years, year = np.unique(column, return_inverse=True)
        cohorts, cohort = np.unique(surface.cohorts()[age, column], return_inverse=True)
        by_age = np.bincount(age, deaths, surface.shape[0])
        years_with_deaths = np.bincount(age, deaths > 0, surface.shape[0])
        has_loading = (years_with_deaths > 1) & (by_age >= least_deaths)
        has_loading[by_age.argmax()] = True
        by_cohort = np.bincount(cohort, deaths)
        sources = nearest(by_age > 0), nearest(has_loading), nearest(by_cohort > 0)
        return cls(age, year, cohort, years, cohorts, *sources)


class Blocks:
    """Named runs of a vector of parameters."""

    def __init__(self, **sizes: int) -> None:
        ends = np.cumsum(list(sizes.values())).tolist()
        self.size: int = ends[-1]
        self._runs = {
            name: slice(end - n, end) for (name, n), end in zip(sizes.items(), ends, strict=True)
        }

    def __getitem__(self, name: str) -> slice:
        return self._runs[name]

    def has(self, name: str) -> bool:
        return bool(self[name].stop > self[name].start)

    def design(self, terms: list[Term], rows: int) -> Matrix:
        """Return the sparse matrix in which each term puts a value at a place in its block."""
        terms = [term for term in terms if self.has(term[0])]
        columns = [np.broadcast_to(self[name].start + at, rows) for name, at, _ in terms]
        values = [np.broadcast_to(value, rows) for _, _, value in terms]
        starts = np.arange(rows + 1) * len(terms)
        parts = np.column_stack(values).ravel(), np.column_stack(columns).ravel(), starts
        return sparse.csr_array(parts, shape=(rows, self.size), dtype=float)

    def rows(self, name: str, values: FloatArray) -> FloatArray:
        """Return constraints that have these coefficients in one block."""
        values = np.atleast_2d(values)
        found = np.zeros((len(values) * self.has(name), self.size))
        if self.has(name):
            found[:, self[name]] = values
        return found

    def ties(self, name: str, source: IntArray) -> FloatArray:
        """Return the constraints that hold each parameter of a block equal to its source."""
        units = np.eye(len(source))
        return self.rows(name, (units - units[source])[source != np.arange(len(source))])
