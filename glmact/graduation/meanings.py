"""What a table says of its own ages and exposure, checked against what the user says."""

import re

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice
from glmact.core.data import column, numbers
from glmact.core.errors import GlmactError
from glmact.core.types import Column, FloatArray
from glmact.graduation.ages import AGE_BASES, read_labels

#: Columns that `exposure_by_age` and `read_hmd` add, since ``attrs`` do not survive a merge.
EXACT_AGE = "from_exact_age"
OPEN_AGE = "open_age"
AMOUNT_DEATHS = "amount_deaths"
AMOUNT_EXPOSURE = "amount_exposure"
AMOUNT_SQUARES = "amount_squared_exposure"


def find_age(source: pd.DataFrame, names: list[str]) -> str:
    """Return the formula's column named age, or else the data's, or the formula's only one."""
    for candidates in (names, list(source.columns)):
        found = [name for name in candidates if str(name).strip().lower() == "age"]
        if found:
            return found[0]
    if len(names) == 1:
        return names[0]
    raise GlmactError("No column is named age. Say which holds the ages, as in age='attained'.")


def read_ages(source: pd.DataFrame, age: str) -> tuple[FloatArray, FloatArray]:
    """Return each row's first and last age, as `read_labels` does, with any rows flagged open."""
    first, last = read_labels(column(source, age, "age"))
    if OPEN_AGE in source:
        last = np.where(numbers(source, OPEN_AGE, "flag") > 0, np.inf, last)
    return first, last


def find_age_basis(source: pd.DataFrame, ages: FloatArray, given: str | None) -> str:
    """Return the basis asked for, or that on which `exposure_by_age` made the table."""
    check_choice("age_basis", given, (None, *AGE_BASES))
    recorded = source.attrs.get("age_basis")
    if recorded is None and given is None and EXACT_AGE in source:
        shifts = set((ages - numbers(source, EXACT_AGE, EXACT_AGE)).tolist())
        recorded = next((name for name, shift in AGE_BASES.items() if shifts == {shift}), None)
        if recorded is None:
            raise GlmactError(
                f"{EXACT_AGE} shows that the ages were not counted by last birthday, but no "
                "longer matches them. Give age_basis='nearest' or 'next'."
            )
    if given and recorded and given != recorded:
        raise GlmactError(
            f"The exposure was counted by age {recorded} birthday, but age_basis is {given!r}. "
            "Leave it out; or if you have relabelled the ages, clear the table's attrs."
        )
    return given or recorded or "last"


def is_initial(source: pd.DataFrame, exposure: Column, given: str | None) -> bool:
    """Whether exposure is initial: as the user says, or else as its column's name does."""
    check_choice("exposure_type", given, (None, "central", "initial"))
    name = exposure if isinstance(exposure, str) else getattr(exposure, "name", "")
    words = set(re.split(r"[^a-z]+", str(name).lower()))
    named = next((kind for kind in ("central", "initial") if kind in words), None)
    if name == "exposure" and "initial_exposure" in source:
        is_copy = source["exposure"].equals(source["initial_exposure"])
        named = None if is_copy else "central"
    if given and named and given != named:
        raise GlmactError(
            f"exposure_type is {given!r}, but the column {name!r} holds {named} exposure. Give "
            f"the column of {given} exposure, or exposure_type={named!r}."
        )
    return (given or named) == "initial"


def amount_variances(source: pd.DataFrame, exposure: Column) -> FloatArray | None:
    """Return the variance over the mean of each row's deaths by amount; None for lives."""
    if not isinstance(exposure, str) or exposure != AMOUNT_EXPOSURE:
        return None
    if AMOUNT_SQUARES not in source:
        return None
    squares = numbers(source, AMOUNT_SQUARES, AMOUNT_SQUARES)
    amounts = numbers(source, exposure, "exposure")
    return np.asarray(np.divide(squares, amounts, out=np.ones(len(source)), where=amounts > 0))
