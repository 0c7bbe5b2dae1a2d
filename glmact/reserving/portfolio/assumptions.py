"""An estimator, its options and an incurred triangle for each segment of a book."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import signature
from typing import Any

import pandas as pd

from glmact.core.errors import GlmactError, listing, suggestion
from glmact.reserving.portfolio.portfolio import Portfolio, describe_key
from glmact.reserving.triangle import Triangle

Builder = Callable[[Triangle], Any]


def by_key(given: Mapping[Any, Any], index: pd.Index, name: str, part: Any = None) -> list[Any]:
    """Return the entry for each triangle, or None; the labels are keys, or values of one part."""
    levels = {level: index.get_level_values(level).tolist() for level in index.names}
    choices = [index.tolist()] if part not in levels else []
    if index.nlevels > 1 or part in levels:
        choices += [levels[part]] if part in levels else levels.values()
    fitting = [labels for labels in choices if set(given) <= set(labels)]
    if not fitting:
        known = {label for labels in choices for label in labels}
        odd = [label for label in given if label not in known]
        cause = f"{listing(map(repr, odd), 3)}, which no triangle has" if odd else "a mix of labels"
        raise GlmactError(
            f"{name} names {cause}. Label it by whole keys, or by one of {listing(index.names)}."
        )
    if len(fitting) > 1 and given:
        raise GlmactError(
            f"The labels of {name} fit more than one of {listing(index.names)}. Use whole keys."
        )
    return [given.get(label) for label in fitting[0]]


def _options(assumptions: Any, index: pd.Index) -> list[Mapping[str, Any]]:
    part = None
    if isinstance(assumptions, pd.DataFrame):
        if assumptions.index.has_duplicates:
            raise GlmactError("assumptions has two rows for one key. Keep one.")
        part = assumptions.index.name
        assumptions = {
            key: {name: value for name, value in row.items() if not _is_blank(value)}
            for key, row in assumptions.to_dict("index").items()
        }
    rows = assumptions.values() if isinstance(assumptions, Mapping) else [None]
    if not all(isinstance(row, Mapping) for row in rows):
        raise GlmactError(
            "assumptions must be a DataFrame with a row for each key, or a dict such as "
            "{'motor': {'loss_ratio': 0.7}}."
        )
    return [row or {} for row in by_key(assumptions, index, "assumptions", part)]


def _is_blank(value: Any) -> bool:
    return bool(pd.api.types.is_scalar(value) and pd.isna(value))


def _check_options(builder: Any, names: list[str]) -> None:
    """Refuse at once an option that would make every fit fail."""
    is_class = isinstance(builder, type)
    parameters = signature(builder.__init__ if is_class else builder).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in names:
            if name not in parameters:
                known = suggestion(name, [other for other in parameters if other != "self"])
                raise GlmactError(f"The estimator takes no option {name!r}. {known}")


def _with_incurred(builder: Any, incurred: Portfolio, key: Any, paid: Triangle) -> Any:
    try:
        second = incurred[key]
    except GlmactError as error:
        raise GlmactError(f"The incurred claims are lacking. {error}") from None
    return builder(paid, incurred=second)


def builders(
    estimator: Any, book: Portfolio, assumptions: Any, incurred: Portfolio | None
) -> list[Builder]:
    """Return, for each triangle of a book, the function that builds its estimator."""
    index = book.index
    each = [estimator] * len(book)
    if isinstance(estimator, Mapping):
        each = by_key(estimator, index, "The dict of estimators")
    for at, builder in enumerate(each):
        if builder is None and isinstance(estimator, Mapping):
            if isinstance(book.entries[at], Triangle):
                raise GlmactError(f"Give an estimator for {describe_key(index, index[at])} too.")
        elif not callable(builder):
            raise GlmactError(
                f"The estimator must be a class or a function of a Triangle, such as ChainLadder, "
                f"not a {type(builder).__name__}."
            )
    if assumptions is None and incurred is None:
        return each
    options = _options({} if assumptions is None else assumptions, index)
    for at, (key, own) in enumerate(zip(book, options, strict=True)):
        if each[at] is not None:
            _check_options(each[at], [*own] if incurred is None else [*own, "incurred"])
            each[at] = partial(each[at], **own)
            if incurred is not None:
                each[at] = partial(_with_incurred, each[at], incurred, key)
    return each
