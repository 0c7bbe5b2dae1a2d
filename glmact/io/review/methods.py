"""Estimators from the ``[methods]`` tables of a review file.

A method's keys are the arguments of its class, so a new option needs no change here.
"""

import inspect
import re
from dataclasses import fields
from functools import cache
from typing import Any

from glmact import reserving
from glmact.core.errors import GlmactError, listing, suggestion
from glmact.io.review.tables import Table, checked, with_number_keys
from glmact.reserving import ChainLadder, Pattern, ReserveReview, ReservingMethod, Tail, Triangle

_ALIASES = {
    "mack": "chainladder",
    "bf": "bornhuetterferguson",
    "glm": "reserveglm",
    "odp": "reserveglm",
    "dynamic": "dynamicreserve",
    "loglinear": "loglinearreserve",
    "munich": "munichchainladder",
    "nonlinear": "nonlinearchainladder",
    "threshold": "thresholdchainladder",
    "cluster": "poissoncluster",
}
_CROSS_CLASSIFIED = "incremental ~ C(origin) + C(dev)"
#: A formula is Python, and a review file must be safe to run, so only these words may be in one.
_FORMULA_WORDS = {
    *("incremental", "origin", "dev", "calendar", "exposure"),
    *("C", "I", "s", "bs", "cr", "df", "k", "log", "exp", "sqrt", "offset"),
}
_FORMULA_MARKS = re.compile(r"[ ~+\-*/:()|,<>=]|\d+(?:\.\d+)?(?![\w.])|([A-Za-z]+)(?![\w.])")


@cache
def _classes() -> dict[str, type[ReservingMethod]]:
    """Return every reserving method by its name in a review file, such as ``cape-cod``."""
    found = (getattr(reserving, name) for name in reserving.__all__)
    return {
        re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower(): kind
        for kind in found
        if isinstance(kind, type) and issubclass(kind, ReservingMethod)
        if not inspect.isabstract(kind) and kind is not ReserveReview
    }


@cache
def _parameters(kind: type) -> dict[str, inspect.Parameter]:
    """Return the arguments that a file may give; a ``**`` one stands for the chain ladder's."""
    found: dict[str, inspect.Parameter] = {}
    for name, parameter in inspect.signature(kind.__init__).parameters.items():  # type: ignore[misc]
        if parameter.kind is parameter.VAR_KEYWORD:
            passed = _parameters(ChainLadder).items()
            found |= {key: one for key, one in passed if key not in ("triangle", *found)}
        elif name not in ("self", "namespace"):
            found[name] = parameter
    return found


def _takes_triangle(parameter: inspect.Parameter) -> bool:
    return bool(re.search(r"\bTriangle\b", str(parameter.annotation)))


@cache
def _triangle_arguments(kind: type) -> list[str]:
    return [name for name, one in _parameters(kind).items() if _takes_triangle(one)]


def _class_of(options: Table, where: str) -> type[ReservingMethod]:
    name = options.get("method")
    if not isinstance(name, str):
        raise GlmactError(f'{where} needs a method, such as method = "chain-ladder".')
    plain = re.sub(r"[^a-z]", "", name.lower())
    for known, kind in _classes().items():
        if known.replace("-", "") == _ALIASES.get(plain, plain):
            return kind
    raise GlmactError(f"{where} has an unknown method {name!r}. {suggestion(name, _classes())}")


def check_method(options: Any, where: str) -> None:
    """Refuse a method's table if it has a key that the method does not take."""
    if not isinstance(options, dict):
        raise GlmactError(f"{where} must be a table, not {options!r}.")
    kind = _class_of(options, where)
    own = _triangle_arguments(kind)[0]
    names = [name for name in _parameters(kind) if name != own]
    checked(options, {"method": (str,), "data": (str,), **dict.fromkeys(names, ())}, where)


def merged(shared: Table, own: Table, where: str) -> dict[str, Table]:
    """Return a segment's methods: the shared ones, with its own options over theirs.

    ``false`` takes away a shared method or option. A table that names a method starts afresh.
    """
    found = dict(shared)
    for name, options in own.items():
        here = f"[{where}.methods.{name}]"
        if name not in shared and not (isinstance(options, dict) and "method" in options):
            known = suggestion(name, shared) if shared else ""
            raise GlmactError(f"{here} is not in [methods], and names no method. {known}".strip())
        if options is False:
            del found[name]
            continue
        if isinstance(options, dict) and "method" not in options:
            options = shared[name] | options
        check_method(options, here)
        found[name] = options
    return found


def _check_formula(formula: Any) -> None:
    text = formula if isinstance(formula, str) else "?"
    words = {found[1] for found in _FORMULA_MARKS.finditer(text) if found[1]}
    is_tower = bool(re.search(r"\*\*(?! ?\d(?:\.\d+)?(?!\d| ?\*\*))|<<", text))
    if _FORMULA_MARKS.sub("", text) or words - _FORMULA_WORDS or is_tower or len(text) > 300:
        raise GlmactError(
            "A formula in a review file may hold only numbers, operators, small powers and the "
            f"words {listing(sorted(_FORMULA_WORDS), 20)}. For more, build the review in Python."
        )


def _tail(given: Any) -> Any:
    if isinstance(given, str):
        return given.replace("-", "_")
    if not isinstance(given, dict):
        return given
    if "factor" not in given:
        return Pattern.from_dict(given)
    options = checked(given, {part.name: () for part in fields(Tail)}, "The tail")
    return Tail(**{**options, "factor": _tail(options["factor"])})


class Builder:
    """Builds one segment's estimators; a method that lends its pattern is built first."""

    def __init__(self, tables: dict[str, Table], triangles: dict[str, Triangle]) -> None:
        self._tables = tables
        self._triangles = triangles
        self._built: dict[str, ReservingMethod | None] = {}

    def estimator(self, name: str) -> ReservingMethod:
        """Return the method of that name."""
        if name not in self._built:
            self._built[name] = None
            try:
                self._built[name] = self._build(self._tables[name])
            except GlmactError as error:
                raise GlmactError(f"Method {name!r}: {error}") from None
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                raise GlmactError(
                    f"Method {name!r} has an option of the wrong kind ({error}). Correct it."
                ) from None
        built = self._built[name]
        if built is None:
            raise GlmactError(f"Its pattern leads back to {name!r}. Name a chain ladder.")
        return built

    def _triangle(self, name: Any) -> Triangle:
        if not isinstance(name, str) or name not in self._triangles:
            raise GlmactError(f"[data] has no {name!r}. {suggestion(name, self._triangles)}")
        return self._triangles[name]

    def _build(self, table: Table) -> ReservingMethod:
        kind = _class_of(table, "It")
        parameters = _parameters(kind)
        own, *others = _triangle_arguments(kind)
        options = {
            key: value
            for key, value in table.items()
            if key in parameters
            and (value is not False or isinstance(parameters[key].default, bool))
        }
        for name in others:
            if name in options or parameters[name].default is inspect.Parameter.empty:
                options[name] = self._triangle(options.get(name, name))
        if "formula" in parameters:
            _check_formula(options.setdefault("formula", _CROSS_CLASSIFIED))
        triangle = self._triangle(table.get("data", "paid"))
        readers: dict[str, Any] = {
            "tail": _tail,
            "incurred_tail": _tail,
            "pattern": lambda given: self._pattern(given, kind, triangle),
        }
        options = {key: readers.get(key, with_number_keys)(value) for key, value in options.items()}
        options[own] = triangle
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in options:
                raise GlmactError(f"It needs the key {name}.")
        return kind(**options)

    def _pattern(self, given: Any, kind: type, triangle: Triangle) -> Any:
        """Read a table of shares or factors, or the name of the method that lends its own."""
        if isinstance(given, dict):
            return Pattern.from_dict(given)
        if not isinstance(given, str) or given not in self._tables:
            if given not in ("chainladder", "additive"):
                known = suggestion(given, [*self._tables, "additive"])
                raise GlmactError(f"Its pattern {given!r} is not a method of the review. {known}")
            return given
        lender = self.estimator(given)
        accepted = str(_parameters(kind)["pattern"].annotation)
        if lender.triangle is triangle and re.search(rf"\b{type(lender).__name__}\b", accepted):
            return lender
        pattern = getattr(lender.fit(), "pattern", None)
        if pattern is None:
            raise GlmactError(f"Method {given!r} has no pattern to lend. Name a chain ladder.")
        return pattern
