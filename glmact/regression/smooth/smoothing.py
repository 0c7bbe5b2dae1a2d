"""The choice of smoothing on a working model: variances, fused steps and binding shapes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import linalg, optimize, sparse

from glmact.core.types import BoolArray, FloatArray, IntArray, Matrix
from glmact.regression.search import newton_search
from glmact.regression.smooth.components import Component, TermBasis
from glmact.regression.smooth.factors import WholeFactor
from glmact.regression.smooth.reml import RestrictedLikelihood, WorkingModel
from glmact.regression.smooth.restrictions import kept_steps, project, unit_rows

#: In sampling variances: the variance of a line that is not to be shrunk, and the first guess for
#: bends. The guess is high, because a rapid curve can look like noise beside a stiff one.
_UNSHRUNK = 1e9
_FIRST_GUESS = 1e3
_NEWTON_STEPS = 200


@dataclass(frozen=True, eq=False)
class Smoothing:
    """The smoothing chosen on a working model.

    Attributes
    ----------
    variances : array
        Of each component, over the ``scale``.
    kept : array of bool
        The columns that fusing, or the dropping of a term, has left.
    ties : array of bool
        The `rises` that are held at zero.
    effects : array
        The best under this smoothing; ``unshaped`` are the best if shapes are ignored.
    wavers : bool
        Whether choosing again on the fit that results would give other variances.
    """

    bases: tuple[TermBasis, ...]
    model: WorkingModel
    kept: BoolArray
    variances: FloatArray
    scale: float
    ties: BoolArray
    effects: FloatArray
    unshaped: FloatArray
    wavers: bool = False

    @classmethod
    def first(cls, bases: tuple[TermBasis, ...], model: WorkingModel) -> "Smoothing":
        """Return a guess from which to `choose`."""
        zero = np.zeros(len(model.score))
        empty = cls(bases, model, zero == 0, np.zeros(0), 1.0, np.zeros(0, bool), zero, zero)
        guesses = [_FIRST_GUESS if "bends" in part.patterns else 3.0 for part in empty.components]
        return replace(empty, variances=empty.units * guesses)

    @cached_property
    def components(self) -> list[Component]:
        return [part for basis in self.bases for part in basis.components]

    @cached_property
    def owner(self) -> IntArray:
        """Each column's component."""
        return np.repeat(np.arange(len(self.components)), [part.width for part in self.components])

    @cached_property
    def places(self) -> list[slice]:
        """Each term's columns."""
        ends = accumulate((basis.width for basis in self.bases), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def columns_of(self, at: int) -> BoolArray:
        """Mark one term's columns."""
        own = np.zeros(len(self.kept), dtype=bool)
        own[self.places[at]] = True
        return own

    @cached_property
    def units(self) -> FloatArray:
        """The sampling variance of each component's best determined effects; 0 if it has none."""
        units = np.zeros(len(self.components))
        for at in range(len(units)):
            own = (self.owner == at) & self.kept
            block = self.model.information[np.ix_(own, own)]
            if block.trace() > 1e-9 * self.model.gross[own].sum():
                units[at] = block.trace() / np.square(block).sum()
        return units

    @property
    def spreads(self) -> FloatArray:
        """Each effect's prior standard deviation, at a scale of 1."""
        return np.asarray(np.sqrt(self.variances)[self.owner] * self.kept)

    @cached_property
    def rises(self) -> FloatArray:
        """The combinations of all the effects that the shapes forbid to be negative."""
        return np.asarray(linalg.block_diag(*(basis.rises for basis in self.bases)))

    def choose(self, model: WorkingModel) -> "Smoothing":
        """Estimate the variances on a working model, starting from these, and then the effects."""
        start = replace(self, model=model, wavers=False)
        criterion = RestrictedLikelihood(
            model, self.owner, self.kept * 1.0, start.units, start._held_variances()
        )
        point = criterion.coordinates(self.variances)
        if len(point):
            point = newton_search(criterion, point, _NEWTON_STEPS)
        variances = criterion.variances(point, snap=True)
        return replace(start, variances=variances, scale=criterion.scale(point)).solved()

    def solved(self) -> "Smoothing":
        """Find the best effects at these variances."""
        spreads = self.spreads
        best = self.model.factor(spreads).solve(spreads * self.model.target)
        shaped = best
        ties = np.zeros(len(self.rises), dtype=bool)
        if np.any(self.rises * spreads @ best < 0):
            whole = WholeFactor(self.model.information, spreads)
            shaped, ties = project(whole, best, self.rises * spreads)
        return replace(self, ties=ties, effects=spreads * shaped, unshaped=spreads * best)

    def _held_variances(self) -> FloatArray:
        """Return the variances that are not estimated, and NaN for the others."""
        held = np.where(self.units > 0, np.nan, 0.0)
        terms = [basis.term for basis in self.bases for _ in basis.components]
        for at, (term, part) in enumerate(zip(terms, self.components, strict=True)):
            if part.is_straight and (not term.shrink or term.df is not None):
                held[at] = _UNSHRUNK * self.units[at]
            elif term.df is not None and self.units[at] > 0:
                held[at] = self._variance_for(at, term.df - 1)
        return held

    def _variance_for(self, at: int, df: float) -> float:
        """Return the variance at which a curve's bends, alone with their line, spend ``df``."""
        spreads = np.sqrt(_UNSHRUNK * self.units[at - 1]) * (self.owner == at - 1)
        information = self.model.given(self.owner == at, spreads)[0]
        sizes = np.maximum(np.linalg.eigvalsh(information), 0) * self.units[at]

        def excess(log_variance: float) -> float:
            return float(np.sum(1 - 1 / (1 + np.exp(log_variance) * sizes)) - df)

        if excess(-25) >= 0:
            return 0.0
        log_variance = 25 if excess(25) <= 0 else optimize.brentq(excess, -25, 25)
        return float(np.exp(log_variance) * self.units[at])

    @property
    def has_fused_terms(self) -> bool:
        return any(basis.term.kind == "fused" for basis in self.bases)

    def fused(self) -> "Smoothing":
        """Merge the neighbours of each fused term that do not differ significantly."""
        found = self
        for at, basis in enumerate(self.bases):
            if basis.term.kind == "fused":
                own = self.columns_of(at)
                information, score = self.model.given(own, found.spreads)
                kept = found.kept.copy()
                kept[own] &= found.units[self.owner[own]] > 0
                if kept[own].any():
                    kept[own] = kept_steps(information / self.scale, score / self.scale)
                found = replace(found, kept=kept).choose(self.model)
        return found

    def without(self, at: int) -> "Smoothing":
        """Drop a term, and choose the smoothing of the others again."""
        return replace(self, kept=self.kept & ~self.columns_of(at)).choose(self.model)

    def loadings(self) -> list[Matrix]:
        """Return, for each term, the matrix that takes standard normal effects to its own.

        It leaves out the effects of no variance, and the combinations that its shape holds at zero.
        """
        found = []
        ends = np.cumsum([len(basis.rises) for basis in self.bases])
        spreads = self.spreads * np.sqrt(self.scale)
        for basis, place, end in zip(self.bases, self.places, ends, strict=True):
            own = spreads[place]
            loadings = sparse.diags_array(own, format="csr")[:, np.flatnonzero(own)]
            tied = basis.rises[self.ties[end - len(basis.rises) : end]]
            if len(tied) and own.any():
                loadings = loadings @ linalg.null_space(unit_rows(tied @ loadings), rcond=1e-11)
            found.append(loadings)
        return found

    def newly_tied(self, effects: FloatArray) -> BoolArray:
        """Mark the rises that some effects make negative, by more than rounding."""
        rounding = 1e-10 * (np.abs(self.rises) @ np.abs(effects))
        return np.asarray((self.rises @ effects < -rounding) & ~self.ties)

    def shape_cost(self, at: int) -> float:
        """Return the rise in the penalised deviance, over the scale, that a term's shape causes."""
        own = self.columns_of(at) & (self.spreads > 0)
        change = (self.effects - self.unshaped)[own]
        information = self.model.given(own, self.spreads)[0]
        penalty = np.square(change / self.spreads[own]).sum()
        return float((change @ information @ change + penalty) / self.scale)
