"""Ages as data label them: single years, bands such as 60-64, and an open group such as 100+."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from glmact.core.data import refuse_rows, to_floats
from glmact.core.errors import GlmactError, warn
from glmact.core.types import FloatArray, IntArray

#: How far the start of a year of age lies below its label.
AGE_BASES = {"last": 0.0, "nearest": 0.5, "next": 1.0}
OLDEST = 150
#: An open group is taken to say something of the ages up to this.
OPEN_REACH = 110
#: The yearly rise in log mu from `_ADULT` on. It only places a band's rate within the band.
_GOMPERTZ_SLOPE = 0.1
_ADULT = 35
_NUMBER = r"\d{1,3}(?:\.\d+)?"
_LABEL = (
    rf"^(?:(?:<|under)\s*(?P<below>{_NUMBER})|(?:>=|\u2265)\s*(?P<least>{_NUMBER})"
    rf"|(?P<first>{_NUMBER})\s*(?:(?:-|\u2013|\u2014|to)\s*(?P<last>{_NUMBER})"
    r"|(?P<open>\+|(?:and|or|&)\s*(?:over|above|older|more|up)))?)\s*(?:years?)?$"
)


def read_labels(given: pd.Series) -> tuple[FloatArray, FloatArray]:
    """Return the first and last age of each label.

    The last is infinite for an open group, and NaN where the label is a lone number.
    """
    if given.dtype.kind != "O":
        return to_floats(given, f"Column {given.name!r} (age)"), np.full(len(given), np.nan)
    codes, labels = pd.factorize(given.astype(object))
    text = pd.Series([str(label).strip().lower() for label in labels], dtype=object)
    parts = text.str.extract(_LABEL)
    ends = parts[["below", "least", "first", "last"]].astype(float)
    first = ends["first"].fillna(ends["least"]).fillna(0 * ends["below"])
    last = ends["last"].fillna(ends["below"] - 1)
    last = last.mask(parts["open"].notna() | ends["least"].notna(), np.inf)
    unread = np.r_[first.isna() | (last < first), False][codes]
    advice = "Write ages as 65, bands as 60-64, and an open group as 100+."
    refuse_rows(given.index, unread, f"{given.name} is not an age or a band of ages", advice)
    return np.r_[first, np.nan][codes], np.r_[last, np.nan][codes]


def are_band_starts(ages: FloatArray) -> bool:
    """Whether distinct ages, such as 0, 1, 5, 10, are those at which an abridged table's start."""
    is_round = (ages % 5 == 0) | (ages == 1)
    return bool(is_round.all() and np.count_nonzero(ages >= 5) >= 3)


def may_be_bands(first: FloatArray, last: FloatArray) -> bool:
    """Whether `find_bands` need be asked about the ages that `read_labels` gave."""
    return bool(np.any(last > first)) or are_band_starts(np.unique(first[~np.isnan(first)]))


def whole_if_possible(values: FloatArray) -> FloatArray | IntArray:
    """Return whole numbers as integers, which read better as labels."""
    return values.astype(np.int64) if np.all(values % 1 == 0) else values


@dataclass(frozen=True, eq=False)
class Bands:
    """Groups of ages, each fitted ``at`` the single age that has the group's rate.

    ``guessed`` says that the labels were plain numbers, taken for the starts of bands.
    """

    first: FloatArray
    last: FloatArray
    at: FloatArray
    guessed: bool

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.last[-1]))

    @property
    def are_single(self) -> bool:
        """Whether every group but an open one is one year of age."""
        return bool(np.all((self.last == self.first) | np.isinf(self.last)))

    def first_of(self, ages: FloatArray) -> FloatArray:
        """Return the first age of the bands that are fitted at some ages."""
        return self.first[np.searchsorted(self.at, ages)]

    def last_of(self, ages: FloatArray) -> FloatArray:
        """Return the last age of the bands that are fitted at some ages."""
        return self.last[np.searchsorted(self.at, ages)]

    def locate(self, first: FloatArray) -> FloatArray:
        """Return the ages at which the bands with some first ages are fitted; NaN for no band."""
        return np.asarray(np.r_[self.at, np.nan][pd.Index(self.first).get_indexer(first)])

    def place(
        self, index: pd.Index, first: FloatArray, last: FloatArray, *, are_single: bool
    ) -> FloatArray:
        """Return new rows' ages, with each band at the age that it is fitted at.

        Where the data's bands were plain numbers, a table of those numbers is of the bands too.
        """
        at = self.locate(first)
        is_band = last > first
        known = np.r_[self.last, np.nan][pd.Index(self.first).get_indexer(first)]
        problem = "The band of ages is not one of the data's"
        refuse_rows(index, is_band & (last != known), problem, "Give single ages.")
        if self.guessed and not np.isnan(at).any():
            if not are_single:
                return at
            warn("These are read as single ages. The bands' own rates are in rates.")
        return np.where(is_band, at, first)

    def describe(self) -> str:
        """Say how the groups are fitted."""
        top = f"{self.first[-1]:g}+" if self.is_open else f"{self.first[-1]:g}-{self.last[-1]:g}"
        placed = f"{top} at {self.at[-1]:.1f}"
        if self.are_single:
            return f"The open age group is fitted at the single age that has its rate: {placed}."
        text = (
            "Each band's rate is taken as that of its middle, allowing for how exposure and "
            f"mortality change across it, which puts {placed}."
        )
        if self.guessed:
            return (
                f"The ages are read as the starts of bands. {text} Label the last as in '85+' if "
                "it is open; if they are single ages, label each as in '60-60'."
            )
        return text


def find_bands(
    first: FloatArray, last: FloatArray, deaths: FloatArray, exposure: FloatArray
) -> Bands | None:
    """Return the bands that rows with `read_labels`' ages fall in, or None for single ages."""
    table = pd.DataFrame({"first": first, "last": last, "deaths": deaths, "exposure": exposure})
    table = table.dropna(subset="first")
    starts = np.unique(table["first"])
    guessed = are_band_starts(starts) and not np.isfinite(last).any()
    gaps = np.diff(starts)
    implied = starts + np.r_[gaps, gaps[-1]] - 1 if guessed else starts
    table["last"] = table["last"].fillna(
        table["first"].map(dict(zip(starts, implied, strict=True)))
    )
    if (table["last"] == table["first"]).all():
        return None
    totals = table.groupby(["first", "last"]).sum().reset_index()
    first, last, deaths, exposure = totals.to_numpy(dtype=float).T
    if (overlap := last[:-1] >= first[1:]).any():
        raise GlmactError(
            f"The age group that starts at {first[:-1][overlap][0]:g} overlaps the next. Merge "
            "rows so that all have the same bands; after 60-64 comes 65-69."
        )
    closed = np.isfinite(last)
    at = first.copy()
    at[closed] = _equivalent_ages(first[closed], last[closed], exposure[closed])
    if not closed[-1] and deaths[-1] > 0 and exposure[-1] > 0:
        at[-1] = min(first[-1] + _years_into_open_group(deaths[-1] / exposure[-1]), OLDEST)
    return Bands(first, last, np.round(at, 6), guessed)


def _equivalent_ages(first: FloatArray, last: FloatArray, exposure: FloatArray) -> FloatArray:
    """Average a Gompertz rate over each band, with exposure that follows the neighbours' trend."""
    width = last - first + 1
    middle = (first + last) / 2
    known = exposure > 0
    trend = np.zeros(len(first))
    if known.sum() > 1:
        trend[known] = np.gradient(np.log(exposure[known] / width[known]), middle[known])
    found = first.copy()
    for band in np.flatnonzero(width > 1):
        years = np.arange(width[band])
        shares = special.softmax(np.clip(trend[band], -0.7, 0.7) * years)
        if middle[band] < _ADULT:
            found[band] += shares @ years
        else:
            found[band] += np.log(shares @ np.exp(_GOMPERTZ_SLOPE * years)) / _GOMPERTZ_SLOPE
    return found


def _years_into_open_group(rate: float) -> float:
    """Return how far above an open group's first age its rate is reached.

    In a stationary population that rate is one over the expectation of life, which under
    Gompertz's law fixes the force at the group's first age.
    """

    def excess(log_force: float) -> float:
        scaled = np.exp(log_force) / _GOMPERTZ_SLOPE
        return float(np.exp(scaled) * special.exp1(scaled) / _GOMPERTZ_SLOPE - 1 / rate)

    rate = float(np.clip(rate, 0.01, 10))
    log_force = optimize.brentq(excess, -30, np.log(rate))
    # The rate labelled x is that of exact age x + 1/2.
    return max(float((np.log(rate) - log_force) / _GOMPERTZ_SLOPE - 0.5), 0.0)
