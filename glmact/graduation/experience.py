"""Deaths and exposures, checked, weighted and sorted into cells."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from glmact.core.checks import check_choice
from glmact.core.data import as_frame, column, numbers, refuse_rows, rows
from glmact.core.errors import GlmactError, counted, listing, warn
from glmact.core.formula import Formula
from glmact.core.frame import ModelFrame
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.families.dual import DualGamma

#: How far the start of a year of age lies below its label.
AGE_BASES = {"last": 0.0, "nearest": 0.5, "next": 1.0}
OLDEST = 150
#: A force of mortality outside these limits is warned of.
PLAUSIBLE = (1e-5, 1.5)
_FEW_DEATHS = 10


class Experience:
    """The data of a graduation. Arrays cover the rows with exposure and a positive weight.

    Attributes
    ----------
    table : DataFrame
        Age and the other columns that the rates depend on.
    keys : list of str
        The columns that tell cells apart, with age last; ``derived`` are the rest, which the keys
        determine in these data.
    cells : DataFrame
        A row of ``table`` for each cell, in order, cells without exposure included; ``cell`` is
        each row's position in it.
    used : array of bool
        The rows that inform the fit: under the dual model, those with deaths.
    """

    _row_data = ("deaths", "exposure", "inflation", "used", "weights")

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        *,
        exposure: Column,
        response: str = "deaths",
        exposure_type: str = "central",
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
        also: Sequence[str] = (),
    ) -> None:
        check_choice("response", response, ("deaths", "exposure"))
        check_choice("exposure_type", exposure_type, ("central", "initial"))
        source = as_frame(data)
        age_basis = _age_basis(age_basis, getattr(data, "attrs", {}).get("age_basis"))
        source, open_ages = _read_ages(source, age)
        self.dual = response == "exposure"
        self.initial = exposure_type == "initial"
        if self.dual and self.initial:
            raise GlmactError("response='exposure' models central exposure, not initial exposure.")
        if exposure is None:
            raise GlmactError("A graduation needs exposure=, the column of years at risk.")
        self.age_basis = age_basis
        self.weighted = weights is not None
        self.frame = frame = ModelFrame(formula, source, weights=weights, exposure=exposure)
        if frame.response.ndim != 1:
            raise GlmactError(f"The left of {frame.formula.text!r} must be one column, the deaths.")
        index = frame.data.index
        assert frame.exposure is not None
        self.deaths = frame.response
        self.exposure = frame.exposure
        self.notes = list(frame.notes)
        self._check_counts(index, exposure)

        terms = [code for code in frame.expressions if code not in frame.formula.responses]
        names = list(dict.fromkeys(c for code in terms for c in frame.expressions[code].columns))
        self.age = _find_age(source, names) if age is None else age
        names = list(dict.fromkeys([self.age, *names, *also]))
        whole = pd.DataFrame({name: column(source, name).array for name in names}, source.index)
        self.table = whole.iloc[frame.positions]
        self.ages = numbers(self.table, self.age, "age")
        outside = ~((self.ages >= 0) & (self.ages <= OLDEST))
        refuse_rows(index, outside, f"{self.age} is not an age from 0 to {OLDEST}", "Correct it.")
        if open_ages[frame.positions].any():
            self.notes.append(
                f"The open age group is fitted as age {self.ages[open_ages[frame.positions]][0]:g} "
                "alone, though it holds older lives too. Leave it out if that matters."
            )
        empty = (numbers(source, exposure, "exposure") == 0) & whole.notna().all(axis=1).to_numpy()
        empty &= numbers(source, 1.0 if weights is None else weights, "weights") > 0
        self._sort_into_cells(whole[empty])

        ratio, self.duplicates = self._duplicates(variance_ratio, duplicates)
        #: What weights and duplicates multiply each row's variance by.
        self.inflation: FloatArray = ratio / frame.weights
        self.used: BoolArray = self.deaths > 0 if self.dual else np.ones(len(index), bool)
        if not self.used.all():
            lost = self.exposure[~self.used].sum() / self.exposure.sum()
            self.note(
                f"{counted(int((~self.used).sum()), 'cell')} without deaths weighted out of the "
                f"dual model ({rows(index, ~self.used)}). They hold {100 * lost:.2g}% of the "
                "exposure, and leaving it out biases the rates upwards. response='deaths' keeps it."
            )
        #: Variance weights of the deaths, as in (4.4); the dual model's are these times the deaths.
        self.weights = self.used / self.inflation

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        """The cells' labels say all that rates and life tables need of the data."""
        table = self.cells.iloc[np.unique(self.cell)]
        ages = table[self.age].to_numpy(dtype=float)
        return state | {"table": table, "ages": ages, "cell": self.cell[:1].copy()}

    def note(self, text: str) -> None:
        """Warn, and keep the words for the summary."""
        self.notes.append(text)
        warn(text)

    def _check_counts(self, index: pd.Index, exposure: Column) -> None:
        formula = self.frame.formula
        found = self.frame.expressions
        name = formula.responses[0]
        if isinstance(exposure, str) and exposure in found[name].columns:
            raise GlmactError(
                f"{exposure} is both the exposure and in the left of the formula. Put the deaths "
                "on the left as counts, whichever the response."
            )
        for code in formula.offsets:
            if isinstance(exposure, str) and exposure in found[code].columns:
                raise GlmactError(
                    f"The offset {code} would count {exposure} twice. Take it out of the formula: "
                    "exposure= already allows for it."
                )
        refuse_rows(index, self.deaths < 0, f"{name} is negative", "Correct or remove it.")
        if not self.deaths.any():
            raise GlmactError(f"There is nothing to graduate: {name} is zero in every row.")
        if self.initial:
            self._cover_deaths(index, name)
        elif self.deaths.sum() > self.exposure.sum():
            self.note("There are more deaths than years of exposure. Check the columns and units.")
        if self.deaths.sum() < PLAUSIBLE[0] * self.exposure.sum():
            self.note(
                f"There is under one death in {1 / PLAUSIBLE[0]:,.0f} years of exposure. Check "
                f"that {name} holds counts and not rates, and that exposure is in years."
            )

    def _cover_deaths(self, index: pd.Index, name: str) -> None:
        """Allow for lives that join a cell late in their year of age, and die in it."""
        short = self.deaths > self.exposure
        raised = np.maximum(self.exposure, self.deaths)
        is_slight = raised.sum() <= 1.02 * self.exposure.sum()
        problem = f"{name} exceeds the initial exposure"
        refused = short & ~(is_slight & (self.deaths <= _FEW_DEATHS))
        refuse_rows(index, refused, problem, "Is the exposure central?")
        if short.any():
            self.notes.append(
                f"{problem} in {rows(index, short)}, as it can where a few lives are at risk for "
                "part of a year of age. The exposure there is raised to the deaths, which adds "
                f"{raised.sum() / self.exposure.sum() - 1:.2%} to its total."
            )
            self.exposure = raised

    @cached_property
    def band_widths(self) -> pd.Series | None:
        """The width of each age, if ages such as 0, 1, 5, 10 are the starts of bands."""
        starts = np.unique(self.cells[self.age].to_numpy(dtype=float))
        is_round = (starts % 5 == 0) | (starts == 1)
        if self.age_basis != "last" or np.count_nonzero(starts >= 5) < 3 or not is_round.all():
            return None
        gaps = np.diff(starts)
        return pd.Series(np.r_[gaps, gaps[-1]], starts)

    def _sort_into_cells(self, empty: pd.DataFrame) -> None:
        def count(names: list[str]) -> int:
            return int(self.table.reset_index(drop=True).groupby(names, observed=True).ngroups)

        others = [name for name in self.table.columns if name != self.age]
        keys = [self.age]
        for name in sorted(others, key=lambda name: count([name])):
            if count([*keys, name]) > count(keys):
                keys.append(name)
        self.groups: list[str] = [name for name in others if name in keys]
        self.keys = [*self.groups, self.age]
        self.derived: list[str] = [name for name in others if name not in keys]
        both = (pd.concat([self.table, empty]) if len(empty) else self.table).reset_index(drop=True)
        codes = both.groupby(self.keys, observed=True).ngroup().to_numpy()
        self.cells = both.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
        self.cell: IntArray = codes[: len(self.table)]

    def _duplicates(
        self, ratio: Column | None, moments: Sequence[Column] | None
    ) -> tuple[FloatArray, str]:
        """Return the variance ratios, and the convention in words.

        The first term of (5.5) comes from (5.3), which holds only if all the lives in a cell have
        the same, random, number of policies. So it is added only if asked for.
        """
        index = self.table.index

        def read(spec: Column, role: str) -> FloatArray:
            values = numbers(self.frame.argument(spec, role).to_frame(role), role, role)
            advice = "Every policyholder has at least one policy; give 1 where none has more."
            refuse_rows(index, ~(values >= 1), f"{role} is missing or below 1", advice)
            return values

        if moments is None:
            if ratio is None:
                return np.ones(len(index)), ""
            return read(ratio, "variance_ratio"), "variances multiplied by the given ratios"
        if ratio is not None or not isinstance(moments, tuple | list) or len(moments) not in (2, 3):
            raise GlmactError(
                "Give either variance_ratio, or duplicates=(mean, mean square) of the number of "
                "policies that a life holds."
            )
        mean, square = (read(spec, "duplicates") for spec in moments[:2])
        problem = "The second moment of duplicates is below the square of the first"
        refuse_rows(index, square < mean**2 * (1 - 1e-12), problem, "Give E[D^2], not a variance.")
        if len(moments) == 3:
            check_choice("The third item of duplicates", moments[2], ("printed",))
            if not self.dual:
                raise GlmactError("The printed (5.5) is for the dual model: response='exposure'.")
            words = "(5.5) of Renshaw et al. (1997) as printed, as if a cell's lives shared one D"
            return square / mean + (square / mean**2 - 1) * self.deaths, words
        dropped = ", which is (5.5) of Renshaw et al. (1997) without its first term" * self.dual
        return square / mean, f"variances multiplied by E[D^2] / E[D]{dropped}"

    def require_ages(self, least: int, what: str) -> None:
        """Refuse data with fewer than ``least`` ages that inform the fit."""
        found = np.unique(self.ages[self.used])
        if len(found) < least:
            raise GlmactError(
                f"Too few ages: {what} needs at least {least}, and the data have {len(found)} "
                f"with {'deaths' if self.dual else 'exposure'} ({listing(f'{a:g}' for a in found)}"
                f", in {rows(self.table.index, self.used)}). Add ages, or fit a simpler model."
            )

    def plain_columns(self) -> list[str]:
        """Return the formula's terms if each is a numeric column as it stands, and else nothing."""
        frame = self.frame
        names = []
        for term in filter(None, frame.formula.terms):
            code = term[0]
            columns = frame.expressions[term[0]].columns
            bare = len(columns) == 1 and (
                code == columns[0] or code in (f"Q({columns[0]!r})", f'Q("{columns[0]}")')
            )
            if len(term) > 1 or not bare or code in frame.design.levels:
                return []
            names.append(columns[0])
        return [] if frame.random or frame.formula.offsets else names

    def by_cell(self, values: FloatArray) -> FloatArray:
        """Sum the rows' values in each cell."""
        return np.bincount(self.cell, values, len(self.cells)).astype(float, copy=False)

    def labels(self, table: pd.DataFrame) -> pd.Index:
        """Return the index of some cells: age, after any other keys."""
        return table.set_index(self.keys).index

    def observations(self) -> tuple[FloatArray, FloatArray]:
        """Return each row's response and variance weight, in the form (3.4b) or (3.5b)."""
        if self.dual:
            response, deaths = DualGamma.observations(self.deaths, self.exposure)
            return response, deaths * self.weights
        return self.deaths / self.exposure, self.exposure * self.weights

    def family(self, link: families.links.Link | None = None) -> families.Family:
        """Return the law of the response."""
        if self.dual:
            return DualGamma(link)
        return (families.Binomial if self.initial else families.Poisson)(link, check_link=False)

    def unit_deviances(self, rate: FloatArray) -> FloatArray:
        """Return each row's weighted deviance, which (3.7) shows is the same under the dual."""
        expected = rate * self.exposure
        half = special.kl_div(self.deaths, expected)
        if self.initial:
            half = half + special.kl_div(self.exposure - self.deaths, self.exposure - expected)
        return np.asarray(2 * self.weights * np.where(self.used, np.maximum(half, 0), 0))

    def death_variances(self, rate: FloatArray) -> FloatArray:
        """Return the variance of each row's deaths at unit scale."""
        return np.asarray(rate * self.exposure * self.inflation * (1 - rate if self.initial else 1))

    def saturated_loglike(self) -> float | None:
        """Return the log-likelihood of the crude rates; weights leave only a quasi-likelihood."""
        if np.any(self.weights[self.used] != 1):
            return None
        deaths = self.deaths[self.used]
        exposure = self.exposure[self.used]

        def poisson(count: FloatArray) -> float:
            return float(np.sum(special.xlogy(count, count) - count - special.gammaln(count + 1)))

        if self.initial:
            return poisson(deaths) + poisson(exposure - deaths) - poisson(exposure)
        return poisson(deaths) + (float(np.log(deaths / exposure).sum()) if self.dual else 0.0)


def _find_age(source: pd.DataFrame, names: list[str]) -> str:
    """Return the formula's column named age, or else the data's, or the formula's only one."""
    for candidates in (names, list(source.columns)):
        found = [name for name in candidates if str(name).strip().lower() == "age"]
        if found:
            return found[0]
    if len(names) == 1:
        return names[0]
    raise GlmactError("No column is named age. Say which holds the ages, as in age='attained'.")


def _age_basis(given: str | None, recorded: str | None) -> str:
    """Return the basis asked for, or that on which `exposure_by_age` made the table."""
    check_choice("age_basis", given, (None, *AGE_BASES))
    if given and recorded and given != recorded:
        raise GlmactError(
            f"The exposure was counted by age {recorded} birthday, but age_basis is {given!r}. "
            "Leave it out; or if you have relabelled the ages, clear the table's attrs."
        )
    return given or recorded or "last"


def _read_ages(source: pd.DataFrame, age: str | None) -> tuple[pd.DataFrame, BoolArray]:
    """Return the data with ages such as "65" and "110+" as numbers, and the rows that are open."""
    is_open = np.zeros(len(source), dtype=bool)
    names = [name for name in source if name == age or (age is None and str(name).lower() == "age")]
    if len(names) != 1 or source[names[0]].dtype.kind != "O":
        return source, is_open
    given = source[names[0]]
    text = given.astype(str).str.strip()
    ages = pd.to_numeric(text.str.removesuffix("+"), errors="coerce")
    problem = f"{names[0]} is not a single age"
    advice = "Give numbers; label a band by its first age, and an open one as in '110+'."
    refuse_rows(source.index, (ages.isna() & given.notna()).to_numpy(), problem, advice)
    source = source.copy()
    source[names[0]] = ages
    return source, text.str.endswith("+").fillna(False).to_numpy(dtype=bool)
