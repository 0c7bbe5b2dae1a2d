"""What a rating plan holds, how it prices policies, and how it describes itself."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.data import as_frame, per_row
from glmact.core.errors import GlmactError, counted, suggestion, warn
from glmact.core.results import Result
from glmact.core.types import Column, Data, FloatArray
from glmact.pricing.rating import report
from glmact.pricing.rating.contents import Contents
from glmact.pricing.rating.readings import read_numbers
from glmact.pricing.rating.scoring import Batch
from glmact.pricing.rating.table import RateTable
from glmact.report import Chart, Finding, Section, Table


class PlanBase(Result):
    """The part of `RatingPlan` that only reads its contents."""

    contents: Contents

    @property
    def base_rate(self) -> float:
        """The rate of a policy whose relativities are all 1."""
        return self.contents.base_rate

    @property
    def names(self) -> list[str]:
        """The names of the tables."""
        return [table.name for table in self.contents.tables]

    @property
    def columns(self) -> list[str]:
        """The rating variables: the columns that the tables read."""
        return self.contents.columns

    @property
    def exposure(self) -> str | None:
        """The column by which a rate is multiplied."""
        return self.contents.basis.exposure

    @property
    def history(self) -> list[str]:
        """Where the plan came from, and each change since."""
        return list(self.contents.history)

    def _table(self, name: str) -> RateTable:
        if not isinstance(name, str) or name not in self.names:
            raise GlmactError(f"The plan has no table {name!r}. {suggestion(name, self.names)}")
        return self.contents.tables[self.names.index(name)]

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._table(name).frame()

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def relativities(self) -> pd.DataFrame:
        """Return all the tables as one, by table and level.

        Returns
        -------
        DataFrame
            The ``relativity`` and fitted ``volume`` of each cell that has a price.
        """
        return report.stacked(self.contents)

    @cached_property
    def params(self) -> pd.Series:
        """The base rate, and then every relativity."""
        index = pd.MultiIndex.from_tuples([("base rate", "")], names=["table", "level"])
        first = pd.Series([self.base_rate], index)
        parts = [first, self.relativities()["relativity"]] if self.names else [first]
        return pd.concat(parts).rename("relativity")

    # Pricing.

    def _price(self, data: Data, exposure: Column | None) -> tuple[Batch, pd.DataFrame]:
        frame = as_frame(data)
        batch = Batch(frame, self.contents.rules)
        amounts = self._exposures(frame, exposure)
        rates = np.full(len(frame), self.base_rate)
        with np.errstate(over="ignore", invalid="ignore"):
            for table in self.contents.tables:
                rates *= batch.relativities(table)
            for tie in self.contents.ties:
                batch.apply_tie(tie, rates)
            is_beyond = np.isinf(rates * amounts) | np.isinf(rates)
            batch.refer(
                "the rate is too large to hold", is_beyond | (np.isnan(rates) & ~batch.is_odd)
            )
            batch.refer("the exposure is missing, negative or not a number", ~(amounts >= 0))
            rates[is_beyond] = np.nan
            predictions = rates * np.where(amounts >= 0, amounts, np.nan)
        return batch, pd.DataFrame({"rate": rates, "prediction": predictions}, frame.index)

    def _exposures(self, frame: pd.DataFrame, given: Column | None) -> FloatArray:
        basis = self.contents.basis
        if given is None and not basis.is_per_exposure:
            return np.ones(len(frame))
        if given is None and basis.exposure not in frame.columns:
            where = (
                "Give" if basis.exposure is None else f"Add the column {basis.exposure!r}, or give"
            )
            raise GlmactError(
                f"The plan's rates are per unit of exposure. {where} exposure= (--exposure): a "
                "column, or 1 for the rates themselves."
            )
        spec: Any = basis.exposure if given is None else given
        return read_numbers(per_row(frame, spec, "exposure"))

    def predict(self, data: Data, *, exposure: Column | None = None) -> pd.Series:
        """Return each policy's rate times its exposure.

        A policy with an unseen level, a missing value or a number out of range is dealt with by
        the plan's rules (`with_rules`), and named in a warning. By default it gets NaN. The
        warning also names a policy priced at zero, as a level without claims is.

        Parameters
        ----------
        data : DataFrame
        exposure : str or array, optional
            By default the plan's own column, if it has one; 1 gives rates.

        Returns
        -------
        Series
        """
        batch, prices = self._price(data, exposure)
        if batch.is_odd.any():
            warn(
                f"{counted(int(batch.is_odd.sum()), 'row')} flagged. {batch.account()} score() "
                "gives each row's flag, and with_rules() sets what is done."
            )
        return prices["prediction"].rename(None)

    def score(
        self, data: Data, *, exposure: Column | None = None, detail: bool = False
    ) -> pd.DataFrame:
        """Price a batch, saying for each policy what was odd about it.

        Parameters
        ----------
        data : DataFrame
        exposure : str or array, optional
            As in `predict`.
        detail : bool
            Also give each table's relativity, so that a price can be traced by hand.

        Returns
        -------
        DataFrame
            ``rate``, ``prediction`` (the rate times the exposure) and ``flag``, which is empty
            for an ordinary policy.
        """
        batch, prices = self._price(data, exposure)
        for table in self.contents.tables if detail else ():
            prices[f"relativity {table.name}"] = batch.relativities(table)
        prices["flag"] = np.array(batch.flags(), dtype=object)
        return prices

    # Description.

    def _title(self) -> str:
        return "Rating plan"

    def _facts(self) -> dict[str, str]:
        return report.facts(self.contents)

    def _conventions(self) -> dict[str, str]:
        return report.conventions(self.contents)

    def _findings(self) -> list[Finding]:
        return report.findings(self.contents)

    def _tables(self) -> list[Table]:
        return report.summary_tables(self.contents)

    def _charts(self) -> dict[str, Chart]:
        return report.charts(self.contents)

    def _sections(self) -> list[Section]:
        return report.sections(self.contents)
