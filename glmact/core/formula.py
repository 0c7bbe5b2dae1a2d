"""The formula language: patsy's, with ``offset(x)`` and random terms such as ``(1 | group)``."""

import ast
import tokenize
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from patsy import ModelDesc, PatsyError

from glmact.core.adapter import Evaluator, parse_tree
from glmact.core.errors import GlmactError

if TYPE_CHECKING:
    from glmact.core.smooth_formula import SmoothTerm

#: A term is a product of factors, each a Python expression; the intercept has none.
Term = tuple[str, ...]


@dataclass(frozen=True)
class RandomTerm:
    """Effects ``terms`` that vary with the combinations of the ``groups`` expressions."""

    terms: tuple[Term, ...]
    groups: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        """The groups' names, in which ``Q('risk class')`` is just the column's."""
        return [unquoted(code) for code in self.groups]

    @property
    def name(self) -> str:
        """The grouping as the user would write it: ``a`` or ``a:b``."""
        return ":".join(self.labels)

    @property
    def code(self) -> str:
        """The term as a formula writes it."""
        return f"({written(self.terms)} | {':'.join(self.groups)})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``(1 | a/b)`` appears as two random terms, for ``a`` and ``a:b``.

    Calls of ``s`` are among the ``terms`` until `with_smooths` moves them to ``smooths``.
    """

    text: str
    responses: tuple[str, ...]
    terms: tuple[Term, ...]
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]
    smooths: tuple["SmoothTerm", ...] = field(default=(), kw_only=True)

    @property
    def expressions(self) -> list[str]:
        """Every Python expression in the formula, once each."""
        terms = [*self.terms, *(term for item in self.random for term in item.terms)]
        groups = [group for item in self.random for group in item.groups]
        factors = [factor for term in terms for factor in term]
        factors += [code for item in self.smooths for code in item.variables]
        return list(dict.fromkeys([*self.responses, *factors, *self.offsets, *groups]))


def term_name(term: Term) -> str:
    """Return patsy's name for a term."""
    return ":".join(term) or "Intercept"


def written(terms: Sequence[Term]) -> str:
    """Return some terms as a formula writes them, with or without the intercept."""
    return " + ".join(["1" if () in terms else "0", *(":".join(term) for term in terms if term)])


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Parse ``text``; with ``response=False`` it must have a right-hand side only."""
    if not isinstance(text, str):
        raise GlmactError(
            f"The formula comes first and is a string such as 'y ~ x', not {type(text).__name__}."
        )
    sides = [piece for _, piece in _split(text, "~", text)]
    left, right = ("", *sides)[-2:]
    if len(sides) > 2 or not right.strip() or bool(left.strip()) != response:
        form = "'response ~ terms'" if response else "'~ terms'"
        raise GlmactError(f"The formula {text!r} must have the form {form}.")

    fixed = ""
    random = []
    for sign, piece in _split(right, "+-", text):
        parts = _random_parts(piece.strip(), text)
        if parts is None:
            fixed += sign + piece
        elif sign == "-":
            raise GlmactError(f"The random term {piece.strip()} cannot be subtracted in {text!r}.")
        else:
            random += _random_terms(*parts, text)
    names = [frozenset(item.groups) for item in random]
    if len(set(zip(names, (item.terms for item in random), strict=True))) < len(random):
        raise GlmactError(f"The formula {text!r} has the same random term twice. Remove one.")

    responses, terms = _patsy_terms(f"{left} ~ {fixed.strip() or '1'}", text)
    if any(len(term) != 1 for term in responses):
        raise GlmactError(f"The response of {text!r} must be a column or an expression in I(...).")
    offsets = [term for term in terms if any(map(_is_offset, term))]
    if any(len(term) > 1 for term in offsets):
        raise GlmactError(f"offset() cannot be part of an interaction in {text!r}.")
    return Formula(
        text,
        tuple(term[0] for term in responses),
        tuple(term for term in terms if term not in offsets),
        tuple(term[0] for term in offsets),
        tuple(random),
    )


def unquoted(code: str) -> str:
    """Return an expression's name, in which ``Q('risk class')`` is just the column's."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return code


def _is_offset(code: str) -> bool:
    node = ast.parse(code, mode="eval").body
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == "offset"


def _depths(text: str, formula: str) -> Iterator[tuple[int, int]]:
    """Yield the position and bracket depth of each character outside quotes."""
    depth = 0
    quote = ""
    escaped = False
    for position, char in enumerate(text):
        if quote:
            quote = "" if char == quote and not escaped else quote
            escaped = char == "\\" and not escaped
        elif char in "'\"":
            quote = char
        else:
            depth -= char in ")]}"
            if depth < 0:
                break
            yield position, depth
            depth += char in "([{"
    if depth or quote:
        raise GlmactError(f"The formula {formula!r} has an unmatched bracket or quote.")


def _split(text: str, separators: str, formula: str) -> list[tuple[str, str]]:
    """Split outside brackets and quotes; each piece comes with the separator before it."""
    cuts = [at for at, depth in _depths(text, formula) if depth == 0 and text[at] in separators]
    starts = [-1, *cuts]
    ends = [*cuts, len(text)]
    return [(text[a] if a >= 0 else "", text[a + 1 : b]) for a, b in zip(starts, ends, strict=True)]


def _random_parts(piece: str, formula: str) -> tuple[str, str] | None:
    """Return the two sides of ``(effects | groups)``, or None for any other piece."""
    outer = [at for at, depth in _depths(piece, formula) if depth == 0]
    if not piece.startswith("(") or outer != [0, len(piece) - 1]:
        return None
    sides = [side for _, side in _split(piece[1:-1], "|", formula)]
    if len(sides) == 1:
        return None
    if len(sides) > 2 or not all(side.strip() for side in sides):
        raise GlmactError(
            f"The random term {piece} in {formula!r} must have the form (1 | group), "
            "(1 + x | group) or (1 | a/b). For uncorrelated effects write (1 | g) + (0 + x | g)."
        )
    return sides[0], sides[1]


def _random_terms(effects: str, grouping: str, formula: str) -> list[RandomTerm]:
    terms = _patsy_terms(f"~ {effects}", formula)[1]
    if not terms or any(_is_offset(factor) for term in terms for factor in term):
        raise GlmactError(f"The random term ({effects}|{grouping}) names no effect that can vary.")
    groupings = _patsy_terms(f"~ 0 + ({grouping})", formula)[1]
    if not groupings or () in groupings:
        raise GlmactError(f"The random term ({effects}|{grouping}) needs a column after the bar.")
    return [RandomTerm(tuple(terms), groups) for groups in groupings]


@lru_cache(maxsize=256)
def _patsy_terms(text: str, formula: str) -> tuple[list[Term], list[Term]]:
    try:
        tree = parse_tree(" ".join(text.splitlines()))
        description = ModelDesc.from_formula(tree)
    except (PatsyError, SyntaxError, AssertionError, RecursionError, tokenize.TokenError) as error:
        reason = getattr(error, "message", "its syntax is wrong")
        raise GlmactError(f"The formula {formula!r} cannot be read: {reason}.") from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    for term in left + right:
        for code in term:
            _check_expression(code, formula)
    _refuse_arithmetic(tree, formula)
    return left, right


def _refuse_arithmetic(tree: Any, formula: str) -> None:
    """Refuse x**2, x*x or a - b where patsy, reading them as operations on terms, gives x or a."""
    pending = list(tree.args)
    while pending:
        node = pending.pop()
        pending += node.args
        if len(node.args) != 2 or node.type == "+":
            continue
        first = set(Evaluator().eval(node.args[0]).terms)
        second = first if node.type == "**" else set(Evaluator().eval(node.args[1]).terms)
        if (second and not first & second) if node.type == "-" else len(first | second) == 1:
            written = node.origin.relevant_code()
            raise GlmactError(
                f"In {formula!r}, {node.type} combines terms and does no arithmetic, so "
                f"{written!r} would leave out a part of what it says. Write a calculation inside "
                "I(...), as in I(x**2) or I(a - b)."
            )


def _check_expression(code: str, formula: str) -> None:
    try:
        tree = ast.parse(code, mode="eval")
    except (SyntaxError, ValueError):
        raise GlmactError(
            f"{code!r} in the formula {formula!r} is not a valid term. List the columns, joined "
            "by +, and write one whose name has spaces or signs as Q('column name')."
        ) from None
    if isinstance(getattr(tree.body, "op", None), ast.BitOr):
        raise GlmactError(
            f"The bar in {formula!r} must be in a bracket of its own that is added to the rest, "
            "as in 'y ~ x + (1 | group)'."
        )
    # As in R, age^2 looks like a square; Python would silently take an exclusive or.
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise GlmactError(
            f"Write ** for a power in {code!r}, as in I(x**2): in Python, ^ is an exclusive or."
        )
