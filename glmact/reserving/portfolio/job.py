"""One triangle's fit within a portfolio, with its error and warnings kept to itself."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmact.core.errors import GlmactError, held_warnings, silenced
from glmact.core.types import FloatArray
from glmact.reserving.projection import FIELDS
from glmact.reserving.results import ReserveResult
from glmact.reserving.simulation import ReserveSimulation


@dataclass(eq=False)
class Job:
    """An estimator, and what became of it; without a ``table`` it has failed or not yet run."""

    model: Any = None
    seed: np.random.SeedSequence | None = None
    table: FloatArray | None = None
    draws: FloatArray | None = None
    width: int = 0
    error: str = ""
    warnings: tuple[str, ...] = ()
    #: What to keep of the simulation besides its totals, and then what was kept.
    digest: Callable[[ReserveSimulation], Any] | None = None
    digested: Any = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Note warnings and any error, so that the other triangles go on."""
        with held_warnings() as caught, silenced():
            try:
                yield
            except Exception as error:
                self.table = self.draws = None
                own = isinstance(error, GlmactError) and str(error)
                self.error = own or f"{type(error).__name__}: {error}"
        self.warnings = tuple(dict.fromkeys([*self.warnings, *(str(w.message) for w in caught)]))

    def run(self, draws: int | None) -> "Job":
        """Fit the estimator, and simulate its total if asked."""
        with self.recording():
            result = self.model.fit()
            if not isinstance(result, ReserveResult):
                raise GlmactError(f"fit() gave a {type(result).__name__}, which has no reserves.")
            self.table = np.column_stack([result.projection.columns[name] for name in FIELDS])
            self.width = result.projection.increments.shape[1]
            if draws and np.isnan(result.total["se"]):
                self.draws = np.full(draws, np.nan)
            elif draws:
                simulation = result.simulate(draws, self.seed, progress=False)
                self.draws = simulation.total
                self.digested = None if self.digest is None else self.digest(simulation)
        return self

    def findings(self) -> list[str]:
        """Fit again for the result's cautions, which cost more than most fits and may go unread."""
        found = []
        with Job().recording():
            found = [finding.text for finding in self.model.fit().findings if finding.warning]
        return found

    @property
    def cause(self) -> str:
        """Why it failed, if it did. A triangle refused in a stack is fitted alone for the words."""
        if self.table is None and not self.error:
            self.error = Job(self.model).run(None).error
        return self.error
