"""Development patterns: the share of the ultimate that is known at each age."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glmact.core.checks import as_numbers, check_choice, check_number
from glmact.core.errors import GlmactError, UndefinedError, listing, named, suggestion
from glmact.core.types import FloatArray
from glmact.report import Chart, Finding, draw
from glmact.reserving.patterns.reading import by_age, check_shares, positive_by_age
from glmact.reserving.triangle import Triangle
from glmact.reserving.triangle.periods import GRAIN_NAMES, GRAINS
from glmact.reserving.triangle.regrain import growth_curve
from glmact.reserving.triangle.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What a pattern leaves at its last age halves each year, and ends after this many months.
_RUN_OFF_MONTHS = 120
_FORMS = ("shares", "increments", "factors", "cumulative_factors")


class Pattern:
    """The share of the ultimate that is paid, or reported, by each age.

    It may be longer than the triangle that it is used on, and at other ages. If its last share is
    not 1, half of what is left emerges in each later year.

    Parameters
    ----------
    shares : dict or Series
        Cumulative shares, by age in months from the start of the origin period.
    grain : {"Y", "H", "Q", "M"}, optional
        The length of the origin periods that it describes, so that it can be converted to others.
        By default it is taken to describe those of the triangle that it is used on.
    interpolation : {"cubic", "linear"}
        Between the ages: a monotone cubic, or straight lines. Both start from zero at age 0.

    Examples
    --------
    >>> import glmact as ga
    >>> pattern = ga.Pattern({12: 0.25, 24: 0.5, 36: 0.8, 48: 1})
    >>> pattern.factors.tolist()
    [2.0, 1.6, 1.25]
    >>> pattern == ga.Pattern.from_factors({12: 2.0, 24: 1.6, 36: 1.25})
    True
    """

    def __init__(
        self, shares: Any, *, grain: str | None = None, interpolation: str = "cubic"
    ) -> None:
        check_choice("grain", grain, (None, *GRAINS))
        check_choice("interpolation", interpolation, ("cubic", "linear"))
        self._ages, self._shares = by_age(shares, "share")
        check_shares(self._ages, self._shares)
        if abs(self._shares[-1] - 1) < 1e-12:  # rounding must not leave a tail
            self._shares[-1] = 1.0
        self.grain = grain
        self.interpolation = interpolation

    @classmethod
    def from_factors(cls, factors: Any, *, tail: float = 1.0, **options: Any) -> "Pattern":
        """Build a pattern from age-to-age factors.

        Parameters
        ----------
        factors : dict or Series
            By the age at which each starts. The last step is as long as the one before it.
        tail : float
            The factor from the end of the last step to ultimate.
        **options
            ``grain`` and ``interpolation``, as in `Pattern`.

        Returns
        -------
        Pattern
        """
        ages, values = positive_by_age(factors, "factor")
        end = ages[-1] + (ages[-1] - ages[-2] if len(ages) > 1 else 12)
        to_ultimate = np.cumprod(np.r_[values, check_number("tail", tail, 0.5)][::-1])[::-1]
        return cls(pd.Series(1 / to_ultimate, np.r_[ages, end]), **options)

    @classmethod
    def from_cumulative_factors(cls, factors: Any, **options: Any) -> "Pattern":
        """Build a pattern from factors to ultimate.

        Parameters
        ----------
        factors : dict or Series
            By age in months.
        **options
            ``grain`` and ``interpolation``, as in `Pattern`.

        Returns
        -------
        Pattern
        """
        ages, values = positive_by_age(factors, "cumulative factor")
        return cls(pd.Series(1 / values, ages), **options)

    @classmethod
    def from_increments(cls, shares: Any, **options: Any) -> "Pattern":
        """Build a pattern from the share of the ultimate that falls in each period.

        Parameters
        ----------
        shares : dict or Series
            By the age at which each period ends.
        **options
            ``grain`` and ``interpolation``, as in `Pattern`.

        Returns
        -------
        Pattern
        """
        ages, values = by_age(shares, "share")
        return cls(pd.Series(values.cumsum(), ages), **options)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Pattern":
        """Build a pattern from what `to_dict` gave, or from a table of a TOML or JSON file.

        Parameters
        ----------
        data : dict
            One of ``shares``, ``increments``, ``factors`` (with any ``tail``) and
            ``cumulative_factors``; and any ``grain`` and ``interpolation``.

        Returns
        -------
        Pattern
        """
        forms = [form for form in _FORMS if form in data] if isinstance(data, Mapping) else []
        if len(forms) != 1:
            raise GlmactError(f"A pattern needs exactly one of the keys {listing(_FORMS)}.")
        form = forms[0]
        options = {key: value for key, value in data.items() if key != form}
        known = ["grain", "interpolation", *(["tail"] if form == "factors" else [])]
        for key in options.keys() - known:
            raise GlmactError(f"A pattern of {form} has no key {key!r}. {suggestion(key, known)}")
        build = cls if form == "shares" else getattr(cls, f"from_{form}")
        return build(data[form], **options)

    def to_dict(self) -> dict[str, Any]:
        """Return the pattern as plain data, which `from_dict` reads."""
        shares = dict(zip(map(str, self._ages), self._shares.tolist(), strict=True))
        grain = {} if self.grain is None else {"grain": self.grain}
        return {"shares": shares, **grain, "interpolation": self.interpolation}

    @property
    def shares(self) -> pd.Series:
        """The cumulative share at each age."""
        return pd.Series(self._shares, pd.Index(self._ages, name="months"), name="share", copy=True)

    @property
    def cumulative_factors(self) -> pd.Series:
        """The factor from each age to ultimate; NaN where the share is zero."""
        shares = self.shares
        return (1 / shares.where(shares > 0)).rename("to_ultimate")

    @property
    def factors(self) -> pd.Series:
        """The factor from each age to the next; NaN where the share is zero."""
        shares = self.shares
        return (shares.shift(-1) / shares.where(shares > 0)).iloc[:-1].rename("factor")

    @property
    def table(self) -> pd.DataFrame:
        """By age: the share, the factor to the next age, and the factor to ultimate."""
        return pd.concat([self.shares, self.factors, self.cumulative_factors], axis=1)

    @property
    def end(self) -> int:
        """The age in months at which development is over."""
        return int(self._ages[-1]) + (0 if self._shares[-1] == 1 else _RUN_OFF_MONTHS)

    def _interpolate(self, ages: Any) -> FloatArray:
        last = self._ages[-1]
        within = np.clip(ages, 0, last)
        shares = np.interp(within, np.r_[0, self._ages], np.r_[0, self._shares])
        between = ~np.isin(within, self._ages)
        if self.interpolation == "cubic" and between.any():
            shares = np.where(between, growth_curve(self._ages, self._shares)(within), shares)
        left = (1 - self._shares[-1]) * 0.5 ** (np.maximum(ages - last, 0) / 12)
        return np.where(ages >= self.end, 1.0, np.where(ages > last, 1 - left, shares))

    def _converted(self, ages: Any, months: int) -> FloatArray:
        """Return the shares of origin periods that are so many ``months`` long."""
        own = months if self.grain is None else GRAINS[self.grain]
        if own <= months:  # a long period is so many short ones, each of its own age
            parts = [self._interpolate(ages - start) for start in range(0, months, own)]
            return np.asarray(np.mean(parts, axis=0))
        # A short period develops like a long one whose claims are, on average, as old.
        claim_age = np.where(ages < months, ages / 2, ages - months / 2)
        like = np.where(claim_age < own / 2, 2 * claim_age, claim_age + own / 2)
        occurred = np.minimum(ages / months, 1) / np.where(like > 0, np.minimum(like / own, 1), 1)
        return np.asarray(self._interpolate(like) * occurred)

    def at(self, ages: Any, *, grain: str | None = None) -> Any:
        """Return the share at any age.

        Parameters
        ----------
        ages : float or list
            In months.
        grain : {"Y", "H", "Q", "M"}, optional
            The length of the origin periods, if it is not the pattern's own.

        Returns
        -------
        float or Series
        """
        check_choice("grain", grain, (None, *GRAINS))
        months = as_numbers("An age in months", ages, 0)
        if grain is not None and self.grain is None:
            raise GlmactError("To convert a pattern, give it its own grain: Pattern(..., grain=).")
        shares = self._converted(months, GRAINS[grain or self.grain or "Y"])
        if not months.ndim:
            return float(shares)
        return pd.Series(shares, pd.Index(list(ages), name="months"), name="share")

    def blend(self, other: "Pattern", credibility: float) -> "Pattern":
        """Average the factors of two patterns, at all the ages of either.

        Parameters
        ----------
        other : Pattern
            Such as a benchmark.
        credibility : float
            The weight of this pattern, from 0 to 1.

        Returns
        -------
        Pattern
        """
        if not isinstance(other, Pattern):
            raise GlmactError(f"A pattern blends with a Pattern, not a {type(other).__name__}.")
        weight = check_number("credibility", credibility, 0, 1, closed=True)
        grain = self.grain or other.grain
        ages = np.union1d(self._ages, other._ages)
        shares = np.array([side._converted(ages, GRAINS[grain or "Y"]) for side in (self, other)])
        following = np.c_[shares[:, 1:], np.ones(2)]
        # A step's factor is infinite where its share is zero; the blend is then of the shares.
        has_begun = (shares > 0).all(axis=0)
        factors = [weight, 1 - weight] @ (following[:, has_begun] / shares[:, has_begun])
        blended = [weight, 1 - weight] @ shares
        later = 1 / np.cumprod(factors[::-1])[::-1]
        blended[~has_begun] *= later[0] / blended[has_begun][0]
        blended[has_begun] = later
        return Pattern(pd.Series(blended, ages), grain=grain, interpolation=self.interpolation)

    def developed(self, timeline: Timeline, width: int) -> FloatArray:
        """Return the share at the end of each of a triangle's development periods.

        Parameters
        ----------
        timeline : Timeline
        width : int
            The number of periods, which may exceed the triangle's.

        Returns
        -------
        array
        """
        if timeline.interpolated and timeline.age_grid is None:
            raise GlmactError(
                "The realigned triangle has no dates, so a pattern has no ages on it."
            )
        counts_up = self._ages[:2].tolist() == [1, 2] and self.grain is None
        if counts_up and timeline.periods_a_year < 12 and self._ages[-1] < 24:
            raise GlmactError(
                f"The pattern's ages, {listing(self._ages, 3)}, seem to count periods. Give them "
                "in months, such as 12, 24, 36; or if they are months, give the pattern a grain."
            )
        return self._converted(timeline.age_months(width), timeline.origin_months)

    def grain_findings(self, timeline: Timeline) -> list[Finding]:
        """Say so if the pattern is, or seems to be, for origin periods of another length.

        Parameters
        ----------
        timeline : Timeline

        Returns
        -------
        list of Finding
        """
        months = timeline.origin_months
        periods = f"{GRAIN_NAMES.get(months, f'{months}-month')} origins"
        if self.grain is not None and GRAINS[self.grain] != months:
            source = GRAIN_NAMES[GRAINS[self.grain]]
            text = f"The pattern is converted from {source} to {periods}, which is approximate."
            return [Finding(text)]
        if self.grain is None and months < 12 and not (np.diff(self._ages) % 12).any():
            text = (
                f"The pattern's ages are whole years apart, but it is applied to {periods}, which "
                "develop sooner. If it is that of annual origins, give it grain='Y' "
                "(--pattern-grain Y)."
            )
            return [Finding(text)]
        return []

    def findings(self, triangle: Triangle) -> list[Finding]:
        """Say where the shares that a triangle's origins take are not ones that were given.

        Parameters
        ----------
        triangle : Triangle

        Returns
        -------
        list of Finding
        """
        timeline = triangle.timeline
        origins = triangle.origins[triangle.ages > 0]
        ages = timeline.age_months(triangle.shape[1])[triangle.ages[triangle.ages > 0] - 1]
        found = self.grain_findings(timeline)
        if (early := ages < self._ages[0]).any():
            text = (
                f"The pattern starts at {self._ages[0]} months, so the share of "
                f"{named('origin', origins[early])} is extrapolated, and can be out by half. "
                "Give the pattern a younger age."
            )
            found.append(Finding(text))
        if (between := ~early & (ages < self._ages[-1]) & ~np.isin(ages, self._ages)).any():
            text = f"The pattern is interpolated for {named('origin', origins[between])}."
            found.append(Finding(text, warning=False))
        if self._shares[-1] != 1:
            text = (
                f"The pattern ends at {self._ages[-1]} months with a share of "
                f"{self._shares[-1]:.1%}. What is left is taken to halve each year."
            )
            found.append(Finding(text, warning=bool((ages > self._ages[-1]).any())))
        return found

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the given shares, and the curve through them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """

        def paint(ax: Any) -> None:
            ages = np.linspace(0, min(self.end, 1.5 * self._ages[-1]), 400)
            ax.plot(ages, self._interpolate(ages), color="C0")
            ax.plot(self._ages, self._shares, "o", color="C0")
            ax.yaxis.set_major_formatter("{x:.0%}")
            ax.set(xlabel="Age in months", ylabel="Share of the ultimate")

        return draw([Chart("Development pattern", paint)], ax)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self._ages.tobytes(), self._shares.tobytes()))

    def __repr__(self) -> str:
        pairs = (f"{age}: {share:.4g}" for age, share in self.shares.items())
        grain = "" if self.grain is None else f", grain={self.grain!r}"
        return f"Pattern({{{listing(pairs, 12)}}}{grain})"


def fitted_pattern(timeline: Timeline, developed: FloatArray) -> Pattern:
    """Return a method's share at the end of each development period as a `Pattern`."""
    grains = {months: grain for grain, months in GRAINS.items()}
    shares = pd.Series(developed, timeline.age_months(len(developed)))
    try:
        return Pattern(shares, grain=grains.get(timeline.origin_months))
    except GlmactError as error:
        raise UndefinedError(f"The factors do not make a pattern. {error}") from None
