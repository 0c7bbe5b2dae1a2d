"""Candidate terms that are tables: where to split each variable, and each cell's credibility."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import special

from glmact.core.types import FloatArray, IntArray
from glmact.pricing.tariff.candidate import Candidate
from glmact.pricing.tariff.experience import Experience
from glmact.pricing.tariff.variables import Bins, Variable, literal

#: For each variable, the group of each of its bins. A factor's group 0 is all its other levels.
Partition = list[IntArray]

#: The credibility constants that are tried: the reciprocals of the relativities' variance.
_CONSTANTS = np.geomspace(1, 30_000, 14)
_FIRST_BANDS = 4


def evidence(sums: FloatArray, constant: float | FloatArray) -> FloatArray:
    """Return twice the log Bayes factor of each cell's having a gamma relativity, against none."""
    actual = np.maximum(sums[0], 0)
    expected = sums[1]
    rising = special.gammaln(constant + actual) - special.gammaln(constant)
    shrinking = constant * np.log1p(expected / constant) + actual * np.log(constant + expected)
    return np.asarray(2 * (rising - shrinking + expected))


def _collapse(sums: FloatArray, partition: Partition, but: int | None = None) -> FloatArray:
    """Add up the bins of each group, along every variable ``but`` one."""
    for axis, groups in enumerate(partition):
        if axis != but:
            members = groups[:, None] == np.arange(groups.max() + 1)
            sums = (sums.swapaxes(axis + 1, -1) @ members).swapaxes(axis + 1, -1)
    return sums


def _best_constant(cells: FloatArray) -> tuple[float, float]:
    """Return the credibility constant that the cells support most, and that support."""
    support = evidence(cells.reshape(2, -1, 1), _CONSTANTS).sum(axis=0)
    return float(_CONSTANTS[support.argmax()]), float(support.max())


def _size(partition: Partition) -> int:
    return prod(len(np.unique(groups)) for groups in partition)


def _each_apart(bins: Bins) -> IntArray:
    return np.arange(bins.count) + (not bins.is_ordered)


class _Grower:
    """Splits a grid of sums, one cut or one level at a time, while the evidence pays for it."""

    def __init__(self, sums: FloatArray, bins: Sequence[Bins], max_cells: int) -> None:
        self.sums = sums
        self.bins = bins
        self.max_cells = max_cells
        # A split was chosen among many, which is a cost that the Bayes factor does not see.
        self.costs = [2 * np.log(one.count) + 1 for one in bins]

    def support(self, partition: Partition) -> tuple[float, float]:
        return _best_constant(_collapse(self.sums, partition))

    def split(self, partition: Partition, axis: int, constant: float) -> tuple[float, Partition]:
        """Return the evidence for the best further split of one variable, and the result."""
        groups = partition[axis]
        bins = self.bins[axis]
        sums = _collapse(self.sums, partition, axis).swapaxes(1, axis + 1)
        sums = sums.reshape(2, bins.count, -1)
        together = groups[:, None] == groups
        if bins.is_ordered:
            parts = np.triu(together)
        else:
            parts = np.diag(groups == 0)
            parts[-1] &= bins.is_whole
        part = parts @ sums
        whole = together @ sums
        gains = evidence(np.stack([part, whole - part, whole], axis=1), constant).sum(axis=2)
        is_split = parts.any(axis=1) & (parts != together).any(axis=1)
        gains = np.where(is_split, gains[0] + gains[1] - gains[2], -np.inf)
        # Rounding must not decide between two splits that are the same, as a flag's two are.
        at = int(np.argmax(gains >= gains.max() - 1e-6))
        if bins.is_ordered:
            groups = groups + (np.arange(bins.count) >= at)
        else:
            groups = np.where(parts[at], groups.max() + 1, groups)
        return float(gains[at]), [groups if k == axis else old for k, old in enumerate(partition)]

    def first_splits(self) -> Partition:
        """Split each variable once. A pure interaction shows only beside the others' splits."""
        partition = [self._first_groups(axis) for axis in range(len(self.bins))]
        order = np.argsort([not one.is_ordered for one in self.bins], kind="stable")
        for _ in range(min(len(order), 2)):
            constant = self.support(partition)[0]
            for axis in order:
                partition[axis] = np.zeros(self.bins[axis].count, dtype=np.intp)
                partition = self.split(partition, int(axis), constant)[1]
        return partition

    def _first_groups(self, axis: int) -> IntArray:
        bins = self.bins[axis]
        if not bins.is_ordered:
            return _each_apart(bins)
        volume = self.sums[1].swapaxes(0, axis).reshape(bins.count, -1).sum(axis=1)
        shares = (np.cumsum(volume) - volume / 2) / max(volume.sum(), 1e-300)
        return np.unique((_FIRST_BANDS * shares).astype(int), return_inverse=True)[1]

    def grow(self, partition: Partition) -> Partition:
        while True:  # each turn adds cells, of which there is a limit
            constant = self.support(partition)[0]
            options = [self.split(partition, axis, constant) for axis in range(len(partition))]
            profits = [
                gain - cost if _size(finer) <= self.max_cells else -np.inf
                for (gain, finer), cost in zip(options, self.costs, strict=True)
            ]
            if max(profits) <= 0:
                return partition
            partition = options[int(np.argmax(profits))][1]

    def best(self) -> Partition:
        """Grow a partition; then set all of a variable's values apart, where that is better."""
        partition = self.grow(self.first_splits())
        for axis, bins in enumerate(self.bins):
            if bins.is_whole and (len(partition) == 1 or not bins.is_ordered):
                apart = [_each_apart(bins) if k == axis else old for k, old in enumerate(partition)]
                saved = self.costs[axis] * partition[axis].max()
                is_better = self.support(apart)[1] + saved > self.support(partition)[1]
                if is_better and (_size(apart) <= self.max_cells or len(partition) == 1):
                    partition = self.grow(apart) if len(partition) > 1 else apart
        return partition


class Table(Candidate):
    """A credibility-weighted relativity for each cell of a partition that the data choose.

    Without ``max_cells``, every level stands apart.
    """

    kind = "table"

    def __init__(self, variables: Sequence[Variable], max_cells: int | None = None) -> None:
        super().__init__(variables)
        self.max_cells = max_cells
        self.partition: Partition | None = None
        if max_cells is None:
            self.partition = [_each_apart(bins) for bins in self.bins]

    def _grid(self, sums: FloatArray) -> FloatArray:
        return sums.reshape(2, *(bins.count for bins in self.bins))

    def _chosen(self, sums: FloatArray) -> Partition:
        if self.max_cells is None:
            assert self.partition is not None
            return self.partition
        return _Grower(self._grid(sums), self.bins, self.max_cells).best()

    def _effects(self, sums: FloatArray, partition: Partition) -> FloatArray:
        if self.max_cells is None:
            cells = np.array([np.bincount(partition[0], row) for row in sums])
        else:
            cells = _collapse(self._grid(sums), partition)
        constant, support = _best_constant(cells)
        effects = np.log((np.maximum(cells[0], 0) + constant) / (cells[1] + constant))
        return np.asarray(effects[np.ix_(*partition)].ravel() * (support > 0))

    def pvalue(self, experience: Experience) -> float:
        """Test that the cells differ, on an experience and a scale that know nothing of them."""
        actual, expected = self.sums(experience)
        unit = expected @ expected / expected.sum()
        return float(
            special.chdtrc(expected.sum() / unit, np.square(actual - expected).sum() / unit)
        )

    def learn(self, sums: FloatArray, power: float) -> FloatArray:
        return self._effects(sums, self._chosen(sums))

    def adjust(self, sums: FloatArray, power: float) -> FloatArray:
        assert self.partition is not None
        return self._effects(sums, self.partition)

    def adopt(self, sums: FloatArray) -> bool:
        """Choose the splits; a table that is already in the tariff keeps its earlier ones too."""
        partition = self._chosen(sums)
        if self.partition is not None:
            parts = zip(self.bins, self.partition, partition, strict=True)
            partition = [_joined(*part) for part in parts]
            is_too_large = len(partition) > 1 and _size(partition) > (self.max_cells or 0)
            if is_too_large or _size(partition) == _size(self.partition):
                return False
        self.partition = partition
        return True

    @property
    def role(self) -> str:
        is_scale = len(self.variables) == 1 and self.variables[0].is_ordered
        return "irregular scale" if is_scale else super().role

    @property
    def size(self) -> int:
        return 0 if self.partition is None else _size(self.partition)

    @property
    def name(self) -> str:
        return f"credibility({', '.join(variable.label for variable in self.variables)})"

    @property
    def code(self) -> str:
        assert self.partition is not None
        splits = []
        for variable, bins, groups in zip(self.variables, self.bins, self.partition, strict=True):
            is_each_value = bins.is_whole and _size([groups]) == bins.count
            if not is_each_value or (bins.is_ordered and len(self.bins) > 1):
                is_marked = np.diff(groups, prepend=0) > 0 if bins.is_ordered else groups > 0
                marks = ", ".join(literal(bins.marks[at]) for at in np.flatnonzero(is_marked))
                splits.append(f"{variable.label!r}: [{marks}]")
        options = f", split={{{', '.join(splits)}}}" if splits else ""
        codes = ", ".join(variable.code for variable in self.variables)
        return f"s({codes}, kind='credibility'{options})"


def _joined(bins: Bins, one: IntArray, other: IntArray) -> IntArray:
    """Return the groups that have the splits of both."""
    if bins.is_ordered:
        return np.asarray(np.unique(one + other, return_inverse=True)[1])
    is_apart = (one > 0) | (other > 0)
    return np.asarray(np.cumsum(is_apart) * is_apart)
