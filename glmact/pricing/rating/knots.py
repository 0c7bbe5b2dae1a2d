"""Bands or knots for a function of one number, which is known only by calling it.

The function gives a row of log relativities for each number: a column for each of some values of
the table's other variables. It is sampled ever more finely where it bends or jumps, and the knots
are then chosen among the roundest of the sampled numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from glmact.core.errors import UndefinedError
from glmact.core.types import BoolArray, FloatArray, IntArray
from glmact.pricing.rating.axes import BandAxis, CurveAxis, on_scale

#: Stand for no price and for a price of zero, so that the edge of either is a jump like any other.
_NO_PRICE = 1e4
_ZERO = -1e4
#: Log relativities that differ by less are equal.
_EXACT = 2e-11
_MOST_BANDS = 5_000
_MOST_SAMPLES = 60_000
_MOST_ROUNDS = 30
#: A curve is tabulated past the data until its log has moved by so much.
_MOST_DRIFT = 2.0
#: A table by a whole number lists every value, if it has no more than these: alone, or not.
_MOST_WHOLE_VALUES = 130
_FEW_VALUES = 12


def lattice(low: float, high: float, count: int) -> FloatArray:
    """Return the multiples of a round step between two numbers; at least ``count``, or so."""
    if not high > low:
        return np.array([low])
    power = int(np.floor(np.log10((high - low) / count)))
    unit = 10.0**power
    stride = max(size for size in (1, 2, 5) if size == 1 or size * unit * count <= high - low)
    first = np.ceil(low / unit / stride)
    multiples = (first + np.arange(int((high - low) / unit / stride) + 2)) * stride
    # Dividing by a whole power of ten gives the float nearest to the decimal.
    values = multiples * unit if power >= 0 else multiples / 10.0**-power
    return np.asarray(values[(values >= low) & (values <= high)])


def log_lattice(low: float, high: float, leads: FloatArray) -> FloatArray:
    """Return ``leads`` times each power of ten, between two positive numbers."""
    powers = range(int(np.floor(np.log10(low))), int(np.floor(np.log10(high))) + 1)
    values = np.array([float(f"{lead:g}e{power}") for power in powers for lead in leads])
    return values[(values >= low) & (values <= high)]


def _with_neighbours(values: FloatArray) -> FloatArray:
    return np.concatenate([values, np.nextafter(values, -np.inf), np.nextafter(values, np.inf)])


def _digits(value: float) -> float:
    """Count a number's significant digits, a last 5 being half of one."""
    digits = repr(abs(value)).partition("e")[0].replace(".", "").strip("0")
    return len(digits) - 0.5 * digits.endswith("5")


@dataclass(frozen=True, eq=False)
class Probe:
    """A function of one column, and what is known of where to look at it.

    Attributes
    ----------
    column : str
    function : callable
    low, high : float
        The range of the fitted data.
    typical : array
        Numbers that show where in that range the data lie.
    hints : array
        Numbers at which it may jump or bend.
    base : float
        It must be a knot; NaN if there is none.
    is_whole : bool
        Whether the data are whole numbers.
    is_alone : bool
        Whether the table has no other axis, and so has space for more knots.
    """

    column: str
    function: Callable[[FloatArray], FloatArray]
    low: float
    high: float
    typical: FloatArray
    hints: FloatArray
    base: float
    is_whole: bool
    is_alone: bool

    def __call__(self, numbers: FloatArray) -> FloatArray:
        values = self.function(numbers)
        return np.nan_to_num(values, nan=_NO_PRICE, posinf=_NO_PRICE, neginf=_ZERO)

    @property
    def span(self) -> float:
        return (self.high - self.low) or max(abs(self.low), 1.0)

    def grid(self, low: float, high: float) -> FloatArray:
        """Return the numbers at which to look first, between two ends."""
        special = np.r_[self.hints, self.base, 0.0]
        parts = [lattice(low, high, 400 if self.is_alone else 100), self.typical]
        parts += [_with_neighbours(special), np.array([low, high])]
        if self.is_whole and self.span <= 5_000:
            parts.append(np.arange(self.low, self.high + 1))
        if low > 0 and high > 20 * low:
            parts.append(log_lattice(low, high, np.arange(1, 10, 0.1 if self.is_alone else 0.5)))
        numbers = np.unique(np.concatenate(parts))
        return np.asarray(numbers[(numbers >= low) & (numbers <= high)])

    @cached_property
    def within_data(self) -> "_Sample":
        numbers = self.grid(self.low, self.high)
        return _Sample(self, numbers, self(numbers))


@dataclass(frozen=True, eq=False)
class _Sample:
    """The function's values at some numbers, in ascending order."""

    probe: Probe
    numbers: FloatArray
    values: FloatArray

    def including(self, more: FloatArray) -> "_Sample":
        more = np.setdiff1d(more, self.numbers)
        if not len(more):
            return self
        numbers = np.r_[self.numbers, more]
        order = np.argsort(numbers)
        return _Sample(self.probe, numbers[order], np.r_[self.values, self.probe(more)][order])

    @property
    def is_closed(self) -> BoolArray:
        """The gaps that hold no other number worth trying."""
        is_adjacent = np.nextafter(self.numbers[:-1], np.inf) >= self.numbers[1:]
        return np.asarray(is_adjacent | (np.diff(self.numbers) < 1e-19 * self.probe.span))

    @property
    def rises(self) -> FloatArray:
        """The largest change across each gap."""
        return np.asarray(np.abs(np.diff(self.values, axis=0)).max(axis=1))

    def divided(self, gaps: IntArray, parts: int) -> "_Sample":
        """Return the sample with round numbers put into some of its gaps."""
        inside = []
        for low, high in zip(self.numbers[gaps], self.numbers[gaps + 1], strict=True):
            is_fine = high - low < 1e-12 * abs(high)
            inside.append(np.linspace(low, high, 33) if is_fine else lattice(low, high, parts))
        return self.including(np.concatenate(inside))

    def misses(self, scale: str) -> FloatArray:
        """Return how far each inner value lies from the chord between its two neighbours."""
        places = on_scale(self.numbers, scale)
        widths = places[2:] - places[:-2]
        shares = ((places[1:-1] - places[:-2]) / np.where(widths > 0, widths, 1.0))[:, None]
        chords = self.values[:-2] + shares * (self.values[2:] - self.values[:-2])
        return np.asarray(np.abs(self.values[1:-1] - chords).max(axis=1, initial=0.0))

    def is_straight(self, first: int, last: int, scale: str, tolerance: float) -> bool:
        """Whether the chord between two samples passes near all those between them."""
        places = on_scale(self.numbers[first : last + 1], scale)
        values = self.values[first : last + 1]
        shares = (places - places[0]) / ((places[-1] - places[0]) or 1.0)
        chords = values[0] + shares[:, None] * (values[-1] - values[0])
        return bool(np.abs(values - chords)[1:-1].max(initial=0.0) <= tolerance)


def find_bands(probe: Probe) -> BandAxis | None:
    """Return the bands of a step function, with edges exact to the last bit; None for another."""
    sample = probe.within_data
    gaps = np.flatnonzero((sample.rises > _EXACT) & ~sample.is_closed)
    if len(gaps):
        widths = np.diff(sample.numbers)[gaps]
        inner = sample.numbers[gaps] + 0.382 * widths
        here, beside = np.split(probe(np.r_[inner, inner + 1e-4 * widths]), 2)
        if np.mean(np.abs(here - beside).max(axis=1) > _EXACT) > 0.3:
            return None
    far = probe.span * np.geomspace(1e-3, 1e6, 60)
    sample = sample.including(np.r_[probe.low - far, probe.high + far, 0.0])
    sample = sample.including(_with_neighbours(probe.hints))
    for _ in range(_MOST_ROUNDS):
        changes = sample.rises > _EXACT
        gaps = np.flatnonzero(changes & ~sample.is_closed)
        if not len(gaps):
            return BandAxis(probe.column, False, sample.numbers[1:][changes])
        if changes.sum() > _MOST_BANDS or len(sample.numbers) > _MOST_SAMPLES:
            break
        # An edge is most often a round number, and so one end of the gap.
        ends = _with_neighbours(np.r_[sample.numbers[gaps], sample.numbers[gaps + 1]])
        sample = sample.divided(gaps, 10).including(ends)
    return None


def _best_scale(probe: Probe) -> str:
    """Return the scale on which the function needs clearly fewer knots."""
    if probe.low <= 0:
        return "linear"
    sample = probe.within_data
    keep = np.r_[True, ~sample.is_closed]
    sample = _Sample(probe, sample.numbers[keep], sample.values[keep])
    linear = sample.misses("linear")
    log = sample.misses("log")
    is_smooth = np.abs(linear - log) > 0.05 * np.minimum(linear, log)  # a jump is one on both
    is_smooth &= np.maximum(linear, log) > 1e-13
    is_better = np.sqrt(log[is_smooth]).sum() < 0.6 * np.sqrt(linear[is_smooth]).sum()
    return "log" if is_better else "linear"


def _outward(probe: Probe, side: int, scale: str) -> FloatArray:
    """Return round numbers at and past one end of the data, the nearest first."""
    end = probe.high if side > 0 else probe.low
    reach = 1.0 if probe.is_alone else 0.25
    if scale == "log":
        low, high = sorted([end, end * 10.0 ** (2 * reach * side)])
        numbers = log_lattice(low, high, np.array([1, 1.2, 1.5, 2, 3, 5, 7]))
    else:
        low, high = sorted([end, end + side * reach * probe.span])
        numbers = lattice(low, high, 10)
        if side < 0 <= end:  # a variable that was never negative is not tabulated where it is
            closer = log_lattice(end / 100, end, np.array([1, 2, 5])) if end > 0 else np.empty(0)
            numbers = np.r_[numbers[numbers > 0], closer if low < 0 else [], 0.0]
            numbers = numbers[numbers >= low]
    hints = probe.hints[(probe.hints >= low) & (probe.hints <= high)]
    numbers = np.unique(np.r_[numbers, hints, [end] if probe.is_whole else []])
    return np.asarray(numbers[::side])


def _continuation(probe: Probe, end: float, side: int, scale: str) -> str:
    """Say whether the function is flat past a number, or straight, or neither."""
    if scale == "log":
        far = end * np.exp(side * np.geomspace(0.01, 25, 30))
    else:
        far = end + side * probe.span * np.geomspace(0.001, 300, 30)
    hints = probe.hints[(side * (probe.hints - end) > 0) & ((probe.hints > 0) | (scale != "log"))]
    numbers = np.r_[end, hints, far]
    values = probe.function(numbers)
    is_finite = np.isfinite(values[0])
    if not np.array_equal(np.isfinite(values), np.broadcast_to(is_finite, values.shape)):
        return "refer"
    moves = values[:, is_finite] - values[0, is_finite]
    if np.abs(moves).max(initial=0.0) <= _EXACT:
        return "flat"
    distances = on_scale(numbers, scale) - on_scale(numbers, scale)[0]
    lines = np.outer(distances / distances[-1], moves[-1])
    return "line" if np.all(np.abs(moves - lines) <= 1e-7 * (1 + np.abs(lines))) else "refer"


def _find_end(probe: Probe, side: int, scale: str) -> tuple[FloatArray, str]:
    """Return the outermost knots on one side, and what the curve does past them."""
    end = probe.high if side > 0 else probe.low
    outward = _outward(probe, side, scale)
    values = probe(np.r_[end, outward])
    is_near = np.abs(values[1:] - values[0]).max(axis=1) <= _MOST_DRIFT
    usable = outward[np.logical_and.accumulate(is_near)]
    if not len(usable):
        usable = np.array([end])
    for last in dict.fromkeys([usable[0], usable[-1]]):
        found = _continuation(probe, last, side, scale)
        if found != "refer":
            break
    if found != "line":
        return np.array([last]), found
    # The last segment gives the line its slope, so it must lie where the curve is straight.
    if scale == "log":
        return np.array([last, last * 2.0**side]), found
    beyond = last + side * probe.span / 4
    steps = lattice(min(last, beyond), max(last, beyond), 4)[::side]
    return np.array([last, steps[1]]), found


def _refined(sample: _Sample, scale: str, tolerance: float) -> _Sample:
    """Sample until the chords between neighbours are well within the tolerance."""
    for _ in range(_MOST_ROUNDS):
        # Each side of a jump is judged alone, since the jump itself will be written as one.
        is_jump = sample.is_closed & (sample.rises > _EXACT)
        is_rough = (sample.misses(scale) > tolerance / 3) & ~is_jump[:-1] & ~is_jump[1:]
        is_lone = np.r_[True, sample.is_closed[:-1]] & np.r_[sample.is_closed[1:], True]
        is_lone &= sample.rises > tolerance / 3
        is_open = np.r_[is_rough, False] | np.r_[False, is_rough] | is_lone
        gaps = np.flatnonzero(is_open & ~sample.is_closed)
        if not len(gaps) or len(sample.numbers) > _MOST_SAMPLES:
            break
        sample = sample.divided(gaps, 3 if len(gaps) > 50 else 10)
    if len(sample.numbers) > _MOST_SAMPLES:
        raise UndefinedError(f"it changes too abruptly along {sample.probe.column}")
    return sample


def _farthest(sample: _Sample, first: int, limit: int, scale: str, tolerance: float) -> int:
    """Return the last sample, up to ``limit``, that one chord can reach from the first."""
    reached = first + 1
    step = 1
    while reached < limit and sample.is_straight(
        first, min(reached + step, limit), scale, tolerance
    ):
        reached = min(reached + step, limit)
        step *= 2
    while step > 1:
        step //= 2
        if reached + step <= limit and sample.is_straight(first, reached + step, scale, tolerance):
            reached += step
    return reached


def _knots_between(
    sample: _Sample, first: int, last: int, scale: str, tolerance: float
) -> list[int]:
    """Choose knots after ``first``, each the roundest number near the limit of a chord."""
    numbers = sample.numbers
    is_hint = np.isin(numbers[first : last + 1], sample.probe.hints)
    corners = [first, *(first + 1 + np.flatnonzero(is_hint[1:-1])).tolist(), last]
    pairs = list(pairwise(corners))
    if all(sample.is_straight(a, b, scale, _EXACT) for a, b in pairs):
        knots = [first]  # straight between corners, so that it can be written exactly
        for corner, following in pairs[1:]:
            if not sample.is_straight(knots[-1], following, scale, _EXACT):
                knots.append(corner)
        return [*knots[1:], last]
    knots = [first]
    while (reach := _farthest(sample, knots[-1], last, scale, tolerance)) < last:
        start = numbers[knots[-1]]
        nearest = np.searchsorted(numbers, start + 0.6 * (numbers[reach] - start))
        candidates = range(reach, max(min(int(nearest), reach), knots[-1] + 1) - 1, -1)
        choice = min(candidates, key=lambda at: _digits(float(numbers[at])))
        knots.append(choice if sample.is_straight(knots[-1], choice, scale, tolerance) else reach)
    return [*knots[1:], last]


def ticks(low: float, high: float, scale: str, count: int = 10) -> FloatArray:
    """Return round numbers by which a reader can follow a curve."""
    if scale == "log" and high > 30 * low:
        return log_lattice(low, high, np.array([1, 2, 5]))
    return lattice(low, high, count)


def find_curve(probe: Probe, tolerance: float) -> CurveAxis:
    """Return knots between which straight lines miss the function by at most ``tolerance``."""
    scale = _best_scale(probe)
    lowest, below = _find_end(probe, -1, scale)
    highest, above = _find_end(probe, 1, scale)
    low = lowest[-1]
    high = highest[-1] if highest[-1] > low else low + probe.span
    required = [low, high, probe.base]
    if probe.is_whole and probe.span < (_MOST_WHOLE_VALUES if probe.is_alone else _FEW_VALUES):
        required += np.arange(probe.low, probe.high + 1).tolist()
    elif probe.is_alone:
        required += ticks(probe.low, probe.high, scale).tolist()
    fixed = np.array([number for number in required if low <= number <= high])
    start = probe.within_data.including(np.r_[probe.grid(low, high), fixed, lowest, highest])
    sample = _refined(start, scale, tolerance)
    if not sample.is_straight(0, len(sample.numbers) - 1, scale, _EXACT):
        fixed = np.r_[fixed, lowest, highest]
    elif below == above == "line":  # one line, which needs no knot outside the data
        fixed = np.r_[fixed[2:], lowest[0], highest[0]] if highest[0] > lowest[0] else fixed
    jumps = np.flatnonzero(sample.is_closed & (sample.rises > 100 * _EXACT))
    stops = np.unique(np.r_[np.searchsorted(sample.numbers, fixed), jumps, jumps + 1]).tolist()
    knots = stops[:1]
    for stop in stops[1:]:
        knots += _knots_between(sample, knots[-1], stop, scale, tolerance)
    return CurveAxis(probe.column, False, sample.numbers[knots], scale, below, above)
