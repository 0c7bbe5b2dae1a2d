"""The ``s(...)`` terms of a formula, and their options."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.checks import check_choice, check_count, check_number, vector
from glmact.core.errors import GlmactError, listing, suggestion
from glmact.core.expression import Expression, caller_namespace
from glmact.core.formula import Formula, parse_formula, unquoted

#: The options that each kind of term takes, and the most variables.
_OPTIONS = {
    "spline": ("by", "k", "knots", "df", "shape", "beyond", "log", "shrink"),
    "fused": ("k", "shape"),
    "credibility": ("split",),
}
_MOST_VARIABLES = {"spline": 2, "fused": 1, "credibility": 6}
MAX_KNOTS = 500


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    """A call of ``s``, with its options. A ``by`` factor is the last of the ``variables``.

    ``sources`` are the options that named the user's own variables.
    """

    code: str
    variables: tuple[str, ...]
    kind: str = "spline"
    by: bool = False
    k: tuple[int | None, ...] = (None, None)
    knots: tuple[tuple[float, ...] | None, ...] = (None, None)
    log: tuple[bool, ...] = (False, False)
    df: float | None = None
    shape: str | None = None
    beyond: str = "constant"
    shrink: bool = True
    split: Mapping[str, list[Any]] = field(default_factory=dict)
    sources: tuple[Expression, ...] = ()

    @property
    def name(self) -> str:
        """The term without its options."""
        labels = [unquoted(code) for code in self.variables]
        if self.by:
            labels[-1] = f"by={labels[-1]}"
        return f"{'s' if self.kind == 'spline' else self.kind}({', '.join(labels)})"


def calls_smooth(code: str, namespace: Mapping[str, object]) -> bool:
    """Whether ``s`` is called anywhere in some code, and is not a function of the user's."""
    if callable(namespace.get("s")):
        return False
    return any(_is_smooth(node) for node in ast.walk(ast.parse(code, mode="eval")))


def _is_smooth(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "s"


def with_smooths(
    formula: str | Formula, namespace: Mapping[str, object] | None = None, beyond: str = "constant"
) -> Formula:
    """Parse a formula for a model that takes smooth terms; ``beyond`` is their default rule."""
    parsed = formula if isinstance(formula, Formula) else parse_formula(formula)
    namespace = caller_namespace() if namespace is None else namespace
    if callable(namespace.get("s")):
        return parsed
    ordinary = []
    smooths = list(parsed.smooths)
    for term in parsed.terms:
        if not any(_is_smooth(ast.parse(code, mode="eval").body) for code in term):
            ordinary.append(term)
        elif len(term) > 1:
            raise GlmactError(
                f"A smooth term cannot be part of an interaction, as in {':'.join(term)}. Write "
                "s(x, by=factor) for a curve at each level, or s(x, z) for a surface."
            )
        else:
            smooths.append(_read_term(term[0], namespace, beyond))
    names = [(item.kind, frozenset(item.variables)) for item in smooths]
    if twice := [
        item.code for item, name in zip(smooths, names, strict=True) if names.count(name) > 1
    ]:
        raise GlmactError(f"{listing(twice)} smooth the same variables. Keep one of them.")
    return replace(parsed, terms=tuple(ordinary), smooths=tuple(smooths))


def _read_term(code: str, namespace: Mapping[str, object], beyond: str) -> SmoothTerm:
    call = ast.parse(code, mode="eval").body
    assert isinstance(call, ast.Call)
    try:
        return _checked_term(code, call, namespace, beyond)
    except GlmactError as error:
        raise GlmactError(f"In {code}: {error}") from None


def _checked_term(
    code: str, call: ast.Call, namespace: Mapping[str, object], beyond: str
) -> SmoothTerm:
    given = {str(keyword.arg): ast.unparse(keyword.value) for keyword in call.keywords}
    known = dict.fromkeys(["kind", *(name for names in _OPTIONS.values() for name in names)])
    for name in given.keys() - known:
        raise GlmactError(f"s() has no option {name}. {suggestion(name, known)}")
    sources = {name: _option(name, text, namespace) for name, text in given.items() if name != "by"}
    options = {name: source.evaluate(pd.DataFrame()) for name, source in sources.items()}
    options = {name: value for name, value in options.items() if value is not None}
    kind = options.pop("kind", "spline")
    check_choice("kind", kind, _OPTIONS)
    for name in {*options, *given.keys() & {"by"}} - set(_OPTIONS[kind]):
        raise GlmactError(f"kind={kind!r} takes {listing(_OPTIONS[kind], 10)}, and not {name}.")
    variables = _variables(call, kind, given.get("by"))
    count = len(call.args)
    check_choice("shape", options.get("shape"), (None, "increasing", "decreasing"))
    check_choice("beyond", options.setdefault("beyond", beyond), ("constant", "linear"))
    check_choice("shrink", options.get("shrink", True), (True, False))
    if "df" in options:
        if len(variables) > 1:
            raise GlmactError("df= is for a single curve. Limit a surface with k=.")
        options["df"] = check_number("df", options["df"], 1, closed=True)
    if "k" in options and "knots" in options:
        raise GlmactError("Give k or knots, not both: k is the number of knots.")
    if "k" in options:
        options["k"] = tuple(check_count("k", k, 2, MAX_KNOTS) for k in _each("k", options, count))
    if "log" in options:
        options["log"] = _each("log", options, count)
        for value in options["log"]:
            check_choice("log", value, (True, False))
    if "knots" in options:
        options["knots"] = _knots(options["knots"], count)
    if "split" in options:
        options["split"] = _split(options["split"], variables)
    outside = tuple(source for source in sources.values() if source.outside)
    return SmoothTerm(code, variables, kind, "by" in given, sources=outside, **options)


def _option(name: str, text: str, namespace: Mapping[str, object]) -> Expression:
    try:
        return Expression(text, pd.DataFrame(), namespace)
    except GlmactError:
        raise GlmactError(
            f"{name}= takes a fixed value, such as a number or a word in quotes, and not {text}."
        ) from None


def _variables(call: ast.Call, kind: str, by: str | None) -> tuple[str, ...]:
    if not call.args or any(isinstance(node, ast.Constant | ast.Starred) for node in call.args):
        raise GlmactError(
            "s() takes columns without quotes, and then options by name, as in s(age, k=10)."
        )
    if len(call.args) > _MOST_VARIABLES[kind]:
        raise GlmactError(
            f"kind={kind!r} takes at most {_MOST_VARIABLES[kind]} of them. Write a term for each."
        )
    variables = [ast.unparse(node) for node in call.args] + ([] if by is None else [by])
    if by is not None and by[0] in "'\"":
        raise GlmactError("by= takes a column without quotes, as in s(age, by=gender).")
    if len(set(variables)) < len(variables):
        raise GlmactError("A variable is named twice. Remove one.")
    return tuple(variables)


def _each(name: str, options: Mapping[str, Any], count: int) -> tuple[Any, ...]:
    """Return an option that is given once, or once for each variable."""
    value = options[name]
    if not isinstance(value, list | tuple):
        return (value,) * count
    if len(value) != count:
        raise GlmactError(f"{name}= takes one value, or one for each of the {count} variables.")
    return tuple(value)


def _knots(value: Any, count: int) -> tuple[tuple[float, ...] | None, ...]:
    lists = [value] if count == 1 else value
    if not isinstance(lists, list | tuple) or len(lists) != count:
        raise GlmactError("A surface takes a list of knots for each variable, as [[...], [...]].")
    found = [None if one is None else np.unique(vector("knots", one, -np.inf)) for one in lists]
    if any(one is not None and len(one) > MAX_KNOTS for one in found):
        raise GlmactError(f"There may be at most {MAX_KNOTS} knots.")
    return tuple(None if one is None else tuple(one) for one in found)


def _split(value: Any, variables: tuple[str, ...]) -> dict[str, list[Any]]:
    """Return each variable's breaks, or the levels that stand apart, by its code."""
    codes = {unquoted(code): code for code in variables} | {code: code for code in variables}
    if not isinstance(value, Mapping) and len(variables) == 1:
        value = {variables[0]: value}
    if not isinstance(value, Mapping) or any(np.ndim(one) != 1 for one in value.values()):
        raise GlmactError("split= takes a list for each variable, as in {'age': [25, 60]}.")
    for name in value.keys() - codes.keys():
        raise GlmactError(f"split= names no variable {name!r}. {suggestion(name, codes)}")
    return {codes[name]: list(one) for name, one in value.items()}
