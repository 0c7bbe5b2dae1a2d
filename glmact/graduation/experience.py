"""Deaths and exposures, checked, weighted and sorted into cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

from glmact.core.checks import check_choice
from glmact.core.data import as_frame, column, numbers, refuse_rows, rows
from glmact.core.errors import GlmactError, counted, listing, warn
from glmact.core.formula import Formula, parse_formula
from glmact.core.frame import ModelFrame
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray
from glmact.families.dual import DualGamma
from glmact.graduation import infancy, meanings
from glmact.graduation.ages import AGE_BASES as AGE_BASES
from glmact.graduation.ages import OLDEST as OLDEST
from glmact.graduation.ages import (
    OPEN_REACH,
    Bands,
    find_bands,
    may_be_bands,
    whole_if_possible,
)
from glmact.graduation.counts import FEW_DEATHS, Counts, covariates

#: A force of mortality outside these limits is warned of.
PLAUSIBLE = (1e-5, 1.5)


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
    bands : Bands or None
        Any groups of ages. ``table``, ``cells`` and ``ages`` hold the ages that they are fitted at.
    has_infants : bool
        Whether age 0 is the first year of life, with the high mortality of real infants.
    """

    _row_data = ("deaths", "exposure", "death_size", "inflation", "used", "weights")

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        *,
        exposure: Column,
        response: str = "deaths",
        exposure_type: str | None = None,
        weights: Column | None = None,
        variance_ratio: Column | None = None,
        duplicates: Sequence[Column] | None = None,
        age: str | None = None,
        age_basis: str | None = None,
        also: Sequence[str] = (),
    ) -> None:
        check_choice("response", response, ("deaths", "exposure"))
        if exposure is None:
            raise GlmactError("A graduation needs exposure=, the column of years at risk.")
        source = as_frame(data)
        self.dual = response == "exposure"
        self.initial = meanings.is_initial(source, exposure, exposure_type)
        if self.dual and self.initial:
            raise GlmactError("response='exposure' models central exposure, not initial exposure.")
        self.notes: list[str] = []
        formula = formula if isinstance(formula, Formula) else parse_formula(formula)
        names = covariates(formula, source)
        self.age = meanings.find_age(source, names) if age is None else age
        first, last = meanings.read_ages(source, self.age)
        self.age_basis = meanings.find_age_basis(source, first, age_basis)
        counts = Counts(formula, source, exposure, weights)
        source = self._place_ages(source, first, last, counts)
        if (unexposed := counts.unexposed(first)).any():
            weights = np.where(unexposed, 0.0, counts.weights)
            self.note(
                f"{counted(int(unexposed.sum()), 'row')} at extreme ages left out, with deaths but "
                f"no exposure ({rows(source.index, unexposed)})."
            )
        self.frame = frame = ModelFrame(formula, source, weights=weights, exposure=exposure)
        if frame.response.ndim != 1:
            raise GlmactError(f"The left of {formula.text!r} must be one column, the deaths.")
        assert frame.exposure is not None
        self.deaths = frame.response
        self.exposure = frame.exposure
        self.notes += frame.notes
        self._check_counts(frame.data.index, exposure)
        empty = (counts.exposure == 0) & (counts.weights > 0)
        self._sort_into_cells(source, list(dict.fromkeys([self.age, *names, *also])), empty)
        self._weigh(variance_ratio, duplicates, meanings.amount_variances(source, exposure))
        self.has_infants = self._find_infants()

    def _find_infants(self) -> bool:
        youngest = np.unique(self.ages)[:2]
        if self.age_basis == "nearest" or len(youngest) < 2 or youngest[0] != self._first_year:
            return False
        if youngest[1] < youngest[0] + 1:  # the data divide the first year themselves
            return False
        rows = [self.ages == age for age in youngest]
        return infancy.is_apparent(
            *(self.deaths[at].sum() / self.exposure[at].sum() for at in rows)
        )

    @property
    def _first_year(self) -> float:
        """The label of the first year of life: 0, or by age next birthday 1."""
        return AGE_BASES[self.age_basis]

    def infants(self, table: pd.DataFrame) -> BoolArray:
        """Mark the rows whose rates follow the rule for the first year of life."""
        if not self.has_infants:
            return np.zeros(len(table), bool)
        return np.asarray(numbers(table, self.age, "age") == self._first_year)

    def _place_ages(
        self, source: pd.DataFrame, first: FloatArray, last: FloatArray, counts: Counts
    ) -> pd.DataFrame:
        """Return the data with each row's age as the number at which it is fitted."""
        outside = (first < 0) | (first > OLDEST)
        problem = f"{self.age} is not an age from 0 to {OLDEST}"
        refuse_rows(source.index, outside & (counts.weights > 0), problem, "Correct it.")
        self.bands: Bands | None = None
        if may_be_bands(first, last):
            counted_in = counts.weights > 0
            self.bands = find_bands(
                first, last, counts.deaths * counted_in, counts.exposure * counted_in
            )
        if self.bands is None and source[self.age].dtype.kind != "O":
            return source
        if self.bands is not None:
            first = self.bands.locate(first)
        source = source.copy()
        source[self.age] = whole_if_possible(first)
        return source

    def _weigh(
        self, ratio: Column | None, moments: Sequence[Column] | None, amounts: FloatArray | None
    ) -> None:
        """Set each row's variance from its weight, its duplicates and the spread of its amounts."""
        index = self.table.index
        ratios, self.duplicates = self._duplicates(ratio, moments)
        #: The size of a death: 1, or in a study by amounts their mean square over their mean.
        self.death_size: FloatArray = np.ones(len(index))
        self.by_amounts = amounts is not None
        if amounts is not None:
            self.death_size = amounts[self.frame.positions]
            spread = "variances allow for the spread of the amounts"
            self.duplicates = "; ".join(filter(None, [spread, self.duplicates]))
        #: What weights, duplicates and amounts multiply each row's variance by.
        self.inflation: FloatArray = ratios * self.death_size / self.frame.weights
        self.used: BoolArray = self.deaths > 0 if self.dual else np.ones(len(index), bool)
        if not self.used.all():
            lost = self.exposure[~self.used].sum() / self.exposure.sum()
            self.note(
                f"{counted(int((~self.used).sum()), 'cell')} without deaths weighted out of the "
                f"dual model ({rows(index, ~self.used)}). They hold {100 * lost:.2g}% of the "
                "exposure, and leaving it out biases the rates upwards. response='deaths' keeps it."
            )
        #: Variance weights of the deaths; the dual model's are these times the deaths.
        self.weights = self.used / self.inflation

    @property
    def age_range(self) -> tuple[float, float]:
        """The youngest and oldest labels of age that the rows with exposure cover."""
        ends = np.array([self.ages.min(), self.ages.max()])
        if self.bands is None:
            return float(ends[0]), float(ends[1])
        oldest = self.bands.last_of(ends)[1]
        oldest = oldest if np.isfinite(oldest) else max(OPEN_REACH, np.ceil(ends[1]))
        return float(self.bands.first_of(ends)[0]), float(oldest)

    def place_new(self, table: pd.DataFrame, *, are_single: bool) -> pd.DataFrame:
        """Return new rows with their ages as numbers, and any band at the age it is fitted at."""
        given = column(table, self.age, "part of the model")
        if self.bands is None and given.dtype.kind != "O":
            return table
        first, last = meanings.read_ages(table, self.age)
        if self.bands is not None:
            first = self.bands.place(table.index, first, last, are_single=are_single)
        else:
            problem = f"The fit is by single ages, but {self.age} is a band"
            refuse_rows(table.index, np.isfinite(last) & (last > first), problem, "Give ages.")
        return table.assign(**{self.age: whole_if_possible(first)})

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return some of the data's cells, with each band's first age as its age."""
        if self.bands is None:
            return table
        first = self.bands.first_of(table[self.age].to_numpy(dtype=float))
        return table.assign(**{self.age: whole_if_possible(first)})

    def _without_rows(self, state: dict[str, Any]) -> dict[str, Any]:
        """The cells' labels say all that rates and life tables need of the data."""
        table = self.cells.iloc[np.unique(self.cell)]
        ages = table[self.age].to_numpy(dtype=float)
        return state | {"table": table, "ages": ages, "cell": self.cell[:1].copy()}

    def make_central(self) -> None:
        """Take half the deaths off initial exposure, for a model that needs it central."""
        if self.initial:
            infants = self.infants(self.table)
            crude = self.by_cell(self.deaths)[self.cell] / self.by_cell(self.exposure)[self.cell]
            lived = np.full(len(crude), 0.5)
            lived[infants] = infancy.share_lived(
                infancy.central_rate(np.minimum(crude[infants], 0.5))
            )
            self.exposure = self.exposure - self.deaths * (1 - lived)
            self.initial = False
            text = "Initial exposure is made central by taking off half the deaths"
            self.notes.append(f"{text}, and more in infancy." if self.has_infants else f"{text}.")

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
        refused = short & ~(is_slight & (self.deaths <= FEW_DEATHS))
        refuse_rows(index, refused, problem, "Is the exposure central?")
        if short.any():
            self.notes.append(
                f"{problem} in {rows(index, short)}, as it can where a few lives are at risk for "
                "part of a year of age. The exposure there is raised to the deaths, which adds "
                f"{raised.sum() / self.exposure.sum() - 1:.2%} to its total."
            )
            self.exposure = raised

    def _sort_into_cells(self, source: pd.DataFrame, names: list[str], is_empty: BoolArray) -> None:
        whole = pd.DataFrame({name: column(source, name).array for name in names}, source.index)
        self.table = whole.iloc[self.frame.positions]
        self.ages = numbers(self.table, self.age, "age")
        refuse_rows(self.table.index, np.isnan(self.ages), f"{self.age} is missing", "Fill it in.")
        empty = whole[is_empty & whole.notna().all(axis=1).to_numpy()]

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

        The first term of (5.5) in Renshaw et al. (1997) holds only if all the lives in a cell have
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
        words = "variances multiplied by E[D^2] / E[D]"
        if self.dual:
            words += ", which is (5.5) of Renshaw et al. (1997) without its first term"
        return square / mean, words

    def require_ages(self, least: int, what: str) -> None:
        """Refuse data with fewer than ``least`` ages that inform the fit."""
        found = np.unique(self.ages[self.used])
        if len(found) < least:
            raise GlmactError(
                f"Too few ages: {what} needs at least {least}, and the data have {len(found)} "
                f"with {'deaths' if self.dual else 'exposure'} ({listing(f'{a:g}' for a in found)}"
                f", in {rows(self.table.index, self.used)}). Add ages, or fit a simpler model."
            )

    def plain_columns(self, *, factors: bool = False) -> list[str]:
        """Return the formula's terms if each is a plain column, and else nothing.

        They must be numeric, unless ``factors`` are allowed.
        """
        frame = self.frame
        names = []
        for term in filter(None, frame.formula.terms):
            code = term[0]
            columns = frame.expressions[term[0]].columns
            bare = len(columns) == 1 and (
                code == columns[0] or code in (f"Q({columns[0]!r})", f'Q("{columns[0]}")')
            )
            if len(term) > 1 or not bare or (code in frame.design.levels and not factors):
                return []
            names.append(columns[0])
        return [] if frame.random or frame.formula.offsets else names

    def by_cell(self, values: FloatArray) -> FloatArray:
        """Sum the rows' values in each cell."""
        return np.bincount(self.cell, values, len(self.cells)).astype(float, copy=False)

    def labels(self, table: pd.DataFrame) -> pd.Index:
        """Return the index of some cells: age, after any other keys."""
        return self.labelled(table).set_index(self.keys).index

    def observations(self) -> tuple[FloatArray, FloatArray]:
        """Return each row's response, a crude rate or its reciprocal, and variance weight."""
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
        """Return each row's weighted deviance, which is the same under the dual model."""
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
