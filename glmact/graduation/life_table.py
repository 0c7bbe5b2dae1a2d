"""Life tables from a graduation, with the uncertainty of its parameters."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmact.core.checks import check_choice, check_count, check_number
from glmact.core.errors import GlmactError, suggestion
from glmact.core.types import FloatArray, IntArray
from glmact.graduation import infancy
from glmact.graduation.curve import Curve
from glmact.graduation.experience import AGE_BASES, OLDEST, Experience
from glmact.graduation.survival import CLOSINGS, annuity_values, closing_doubts, decrements
from glmact.graduation.values.contracts import Contract, value_and_slopes
from glmact.graduation.values.interest import check_interest
from glmact.graduation.values.valuation import check_ages

Where = Mapping[str, Any] | None
Ages = Sequence[int] | IntArray | None
MAX_TABLES = 2_000
_SPANS = {"last": "x to x + 1", "nearest": "x - 1/2 to x + 1/2", "next": "x - 1 to x"}


def age_convention(basis: str) -> str:
    """Say what an age in the data means."""
    return (
        f"age {basis} birthday: the rate labelled x holds from exact age {_SPANS[basis]}; "
        "life tables are at exact ages"
    )


@dataclass(frozen=True)
class Basis:
    """What a life table needs beside its rates; see `MortalityResults.life_table`."""

    close: str = "constant"
    interest: float | None = None
    alpha: float = 0.05
    radix: float = 100_000

    def __post_init__(self) -> None:
        check_choice("close", self.close, CLOSINGS)
        check_number("alpha", self.alpha, 0, 1)
        check_number("radix", self.radix, 0)
        if self.interest is not None:
            check_interest(self.interest)


@dataclass(frozen=True, eq=False)
class Path:
    """One life table's forces of mortality, ``mu``, and their loadings on its cells' predictors."""

    curve: Curve
    label: dict[str, Any]
    ages: IntArray
    cells: pd.DataFrame
    mu: FloatArray
    loadings: FloatArray
    doubts: list[str]
    #: Whether the table starts with the first year of life, and treats it apart.
    infant: bool

    def estimates(
        self, values: FloatArray, slopes: FloatArray, alpha: float
    ) -> dict[str, FloatArray]:
        """Return functions of ``mu`` with delta-method errors, and intervals on the log scale."""
        se = np.sqrt(self.curve.variance(self.cells, slopes @ self.loadings))
        with np.errstate(over="ignore"):
            reach = np.exp(-special.ndtri(alpha / 2) * se / np.where(values > 0, values, np.inf))
        return {"estimate": values, "se": se, "lower": values / reach, "upper": values * reach}

    def log_root(self) -> FloatArray:
        """Return R such that ``R @ R.T`` is the covariance of log mu."""
        loadings = self.loadings / np.where(self.mu > 0, self.mu, np.inf)[:, None]
        covariance = loadings @ self.curve.covariance(self.cells, loadings.T)
        values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
        # The symmetric root, which unlike the eigenvectors' signs is the same on every machine.
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


def table_ages(data: Experience, ages: Ages) -> IntArray:
    """Return the consecutive exact ages of a table; by default, those that the data cover."""
    if ages is None:
        shift = AGE_BASES[data.age_basis]
        youngest, oldest = data.age_range
        first = max(int(np.ceil(youngest - shift)), 0)
        return np.arange(first, max(int(np.floor(oldest - shift)), first) + 1)
    listed = list(ages[: OLDEST + 2]) if isinstance(ages, range) or np.ndim(ages) == 1 else []
    found = np.array([check_count("Each age", age, 0, OLDEST) for age in listed], dtype=np.intp)
    if not len(found) or np.any(np.diff(found) != 1):
        raise GlmactError(f"ages must rise one year at a time, as range(60, 111) does: {ages!r}.")
    return found


def running(where: Where) -> dict[str, list[Any]]:
    """Return the lists that run along the ages; one of distinct names asks for several tables."""
    lists = where.items() if isinstance(where, Mapping) else ()
    found = {name: list(value) for name, value in lists if np.ndim(value) == 1}
    return {name: values for name, values in found.items() if not _are_names(values)}


def _are_names(values: list[Any]) -> bool:
    is_name = [isinstance(value, str) and not value[:1].isdigit() for value in values]
    return all(is_name) and len(set(values)) == len(values)


def _sub_tables(data: Experience, where: Where) -> list[dict[str, Any]]:
    """Return the values of the keys that ``where`` leaves open, for each table wanted."""
    if where is not None and not isinstance(where, Mapping):
        raise GlmactError(f"where must be a dict such as {{'sex': 'male'}}, not {where!r}.")
    known = [*data.groups, *data.derived]
    cells = data.cells
    for name, value in (where or {}).items():
        if name not in known:
            hint = suggestion(name, known) if known else "They depend on age alone."
            raise GlmactError(f"where names {name!r}, on which the rates do not depend. {hint}")
        if np.ndim(value) > 1 or not np.size(value):
            raise GlmactError(f"where[{name!r}] must be a value, or a list of one for each age.")
        if np.ndim(value) == 0 and (cells[name] == value).any():
            cells = cells[cells[name] == value]
    free = [name for name in data.groups if name not in (where or {})]
    labels = cells[free].drop_duplicates().to_dict("records") if free else [{}]
    for name, values in (where or {}).items():
        if np.ndim(values) and name not in running(where):
            labels = [{**label, name: value} for label in labels for value in values]
    if len(labels) > MAX_TABLES:
        raise GlmactError(
            f"That makes {len(labels):,} life tables; the limit is {MAX_TABLES:,}. Choose with "
            f"where={{{next(iter(labels[0]))!r}: ...}}."
        )
    return list(labels)


def _reading_notes(data: Experience, where: Where) -> list[str]:
    """Say where the ages or ``where`` could have been meant another way."""
    notes = []
    if data.bands is not None and data.bands.guessed:
        notes.append(data.bands.describe())
    if data.bands is None and (gap := np.median(np.diff(np.unique(data.ages)))) > 1:
        notes.append(
            f"The data's ages are {gap:g} or more apart, and each is read as a single year of age. "
            "If they stand for bands, label each as in '60-64'."
        )
    for name, values in running(where).items():
        is_time = re.search("dur|year|select|period|time", name, re.IGNORECASE)
        if not is_time and len(values) == len(set(values)) == data.cells[name].nunique() == 2:
            notes.append(
                f"Each life has {name} {values[0]} for a year, and {values[1]} after. For a table "
                f"of each, leave {name} out of where."
            )
    return notes


def paths(curve: Curve, ages: IntArray, where: Where) -> Iterator[Path]:
    """Yield the forces of mortality of each table wanted."""
    data = curve.experience
    size = len(ages)
    labels = _sub_tables(data, where)
    shift = AGE_BASES[data.age_basis]
    whole = data.bands is not None or bool(np.all(data.ages % 1 == 0))
    if not whole and data.age_basis != "nearest":
        raise GlmactError(
            f"{data.age} is not in whole years, so a life table cannot tell which year of age a "
            "rate covers. If the ages are mid-points, fit with age_basis='nearest'."
        )
    # Half of the year from x to x + 1 is spent at age x nearest birthday, and half at x + 1.
    steps = [0, 1] if whole and shift == 0.5 else [int(shift) if whole else shift]
    share = np.tile(np.eye(size), len(steps)) / len(steps)
    notes = _reading_notes(data, where)
    read_at = np.concatenate([ages + step for step in steps])
    for label in labels:
        columns: dict[str, Any] = {data.age: read_at}
        for name, value in {**(where or {}), **label}.items():
            values = list(value) if np.ndim(value) else [value]
            columns[name] = (values + values[-1:] * size)[:size] * len(steps)
        cells = pd.DataFrame(columns, pd.Index(columns[data.age]))
        cells = curve.complete(cells)
        linear = curve.checked(cells)
        mu = curve.force(linear)
        doubts = [*notes, *curve.doubts(cells, mu)]
        mu = share @ mu
        loadings = share * curve.slope(linear)
        infant = data.has_infants and ages[0] == 0 and size > 1 and mu[0] < 1
        if infant and data.initial:
            loadings[0] *= infancy.slope(_infant_rate, mu[:1])
            mu[:1] = _infant_rate(mu[:1])
        yield Path(curve, label, ages, cells, mu, loadings, doubts, bool(infant))


def _infant_rate(force: FloatArray) -> FloatArray:
    """Return the central rate in infancy, from the constant force that has the same q."""
    return infancy.central_rate(-np.expm1(-force))


def tabulate(curve: Curve, ages: Ages, where: Where, basis: Basis) -> pd.DataFrame:
    """Return the life tables wanted, joined."""
    found = paths(curve, table_ages(curve.experience, ages), where)
    table = stack([(path, _columns(path, basis)) for path in found], basis.close, closes=True)
    if basis.interest is not None:
        table.attrs["annuity"] = f"annuities are whole-life and due, at {100 * basis.interest:g}%"
    return table


def value(
    curve: Curve, contract: Contract, age: object, last_age: int | None, where: Where, basis: Basis
) -> pd.DataFrame:
    """Return a contract's value at some ages, on each of the tables wanted."""
    wanted = np.array(check_ages("age", age))
    last = table_ages(curve.experience, None)[-1] if last_age is None else last_age
    last = check_count("last_age", last, 0, OLDEST)
    if wanted.max() > last:
        raise GlmactError(f"Give an age of at most {last}, or a greater last_age.")
    # Values that run along the ages start afresh for each life; otherwise one table serves.
    batches = np.split(wanted, len(wanted)) if running(where) else [wanted]
    found = [
        [
            (path, _values(path, contract, batch - batch.min(), basis))
            for path in paths(curve, np.arange(batch.min(), last + 1), where)
        ]
        for batch in batches
    ]
    parts = [part for same_label in zip(*found, strict=True) for part in same_label]
    table = stack(parts, basis.close, closes=contract.reaches(last - int(wanted.max())))
    table.attrs |= {"benefit": contract.describe(), "interest": contract.curve.describe()}
    return table


def _values(path: Path, contract: Contract, starts: IntArray, basis: Basis) -> pd.DataFrame:
    values = np.empty(len(starts))
    slopes = np.zeros((len(starts), len(path.mu)))
    for row, start in enumerate(starts):
        values[row], slopes[row, start:] = value_and_slopes(
            contract, path.mu[start:], basis.close, infant=path.infant and start == 0
        )
    return pd.DataFrame(path.estimates(values, slopes, basis.alpha), starts)


def _columns(path: Path, basis: Basis) -> pd.DataFrame:
    columns = decrements(path.mu, basis.radix, infant=path.infant)
    wanted = {"e": (0.0, "continuous")}
    if basis.interest is not None:
        wanted["annuity"] = basis.interest, "due"
    for name, (rate, timing) in wanted.items():
        values, slopes = annuity_values(path.mu, rate, timing, basis.close, infant=path.infant)
        found = path.estimates(values, slopes, basis.alpha)
        columns |= {name if k == "estimate" else f"{name}_{k}": v for k, v in found.items()}
    return pd.DataFrame(columns)


def stack(parts: Sequence[tuple[Path, pd.DataFrame]], close: str, *, closes: bool) -> pd.DataFrame:
    """Join tables under their labels, with their conventions and any warnings in ``attrs``.

    ``closes`` says whether the values depend on the closing rule.
    """
    first = parts[0][0]
    age = parts[0][0].curve.experience.age
    keys = pd.concat([pd.DataFrame({**p.label, age: p.ages[t.index]}) for p, t in parts])
    table = pd.concat([t for _, t in parts]).set_axis(keys.set_index(list(keys)).index)
    table.attrs = {
        "age": age_convention(first.curve.experience.age_basis),
        "closing": f"closed at age {first.ages[-1]}: {CLOSINGS[close]}",
        "within_year": "constant force; e is the complete expectation of life",
        "uncertainty": "parameter error only, by the delta method",
    }
    if any(path.infant for path, _ in parts):
        table.attrs["infancy"] = infancy.CONVENTION
    doubts = []
    for path, _ in parts:
        doubts += path.doubts
        if closes:
            doubts += closing_doubts(path.mu, int(path.ages[-1]), close)
    if doubts:
        table.attrs["warnings"] = " ".join(list(dict.fromkeys(doubts))[:4])
    return table
