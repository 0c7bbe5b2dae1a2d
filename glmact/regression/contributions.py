"""The linear predictor as a sum of parts, each a function of a few columns of the data.

A part can be evaluated on any values of its own columns. Where ``predict`` would refuse a row, for
an unseen level or an undefined number, the part is NaN.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from glmact.core.axes import BandAxis, LevelAxis
from glmact.core.data import numbers, plain
from glmact.core.design import Design, Values
from glmact.core.errors import GlmactError, UndefinedError, held_warnings
from glmact.core.expression import Expression, unboxed
from glmact.core.factors import Levels
from glmact.core.formula import Term, term_name
from glmact.core.frame import ModelFrame, RandomDesign
from glmact.core.smooth_design import SmoothDesign
from glmact.core.types import FloatArray, IntArray
from glmact.regression.fitting import Fit

Part = Callable[[pd.DataFrame], FloatArray]


@dataclass(frozen=True)
class Grouping:
    """Columns whose own values name groups, where every group that is not known is treated alike.

    ``listed`` are the values that are told apart, if not all the fitted ones are.
    """

    columns: tuple[str, ...]
    listed: tuple[Any, ...] | None = None


@dataclass(frozen=True, eq=False)
class Contribution:
    """One term's share of the linear predictor.

    Attributes
    ----------
    name : str
    kind : {"fitted", "credibility", "random", "offset"}
    columns : tuple of str
        The columns of the data that it reads.
    evaluate : callable
        From a frame of those columns to a value for each row.
    expressions : tuple of Expression
        Its factors.
    groups : tuple of Grouping
    breaks : tuple of float
        Numbers at which it jumps, beyond any that its expressions name.
    """

    name: str
    kind: str
    columns: tuple[str, ...]
    evaluate: Part
    expressions: tuple[Expression, ...] = ()
    groups: tuple[Grouping, ...] = ()
    breaks: tuple[float, ...] = ()


def columns_read(expressions: Iterable[Expression]) -> tuple[str, ...]:
    """Return the columns that some expressions read, once each."""
    return tuple(dict.fromkeys(name for item in expressions for name in item.columns))


def bare_column(code: str) -> str | None:
    """Return the column whose own values an expression gives: ``x``, ``C(x)``, ``filled(x)``."""
    match ast.parse(code, mode="eval").body:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(name)]):
            return str(name)
        case ast.Call(func=ast.Name(id="C" | "I" | "filled"), args=[inner, *_]):
            return bare_column(ast.unparse(inner))
    return None


def _value(expression: Expression, frame: pd.DataFrame) -> Any:
    value = unboxed(expression.evaluate(frame))
    if np.shape(value)[:1] != (len(frame),):
        raise GlmactError(f"{expression.code} does not give one value for each row.")
    return value


def _labels(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    return plain(pd.Series(_value(expression, frame)))


def _level_codes(expression: Expression, known: tuple[Any, ...], frame: pd.DataFrame) -> IntArray:
    codes, found = pd.factorize(_labels(expression, frame))
    # The code of a missing value, -1, reads the last level, which the fit never saw.
    return Levels(codes, (*found.tolist(), object())).recode(known)


def _numbers(expression: Expression, frame: pd.DataFrame) -> FloatArray:
    try:
        matrix = np.asarray(_value(expression, frame), dtype=float).reshape(len(frame), -1)
    except GlmactError:
        raise
    except (TypeError, ValueError):
        raise GlmactError(f"{expression.code} does not always give numbers.") from None
    return np.where(np.isfinite(matrix), matrix, np.nan)


def factor_values(design: Design, codes: Iterable[str], frame: pd.DataFrame) -> Values:
    """Evaluate some of a design's factors, with -1 for an unseen level and NaN for no number."""
    return {
        code: _level_codes(design.expressions[code], design.levels[code], frame)
        if code in design.levels
        else _numbers(design.expressions[code], frame)
        for code in codes
    }


def term_part(design: Design, term: Term, params: FloatArray, sample: Values) -> Part:
    """Return one term's columns times their ``params``, as a function of its own factors.

    A term is linear in each factor, so it is known from its values at each level and at each unit
    vector. ``sample`` holds every factor's value on one row.
    """
    ordered = sorted(term, key=lambda code: code not in design.levels)
    shape = [len(design.levels.get(code) or sample[code][0]) for code in ordered]
    size = prod(shape)
    values = {code: np.repeat(value, size, axis=0) for code, value in sample.items()}
    for code, width, at in zip(ordered, shape, np.indices(shape), strict=True):
        values[code] = at.ravel() if code in design.levels else np.eye(width)[at.ravel()]
    own = np.zeros(len(params))
    own[design.slices[term]] = params[design.slices[term]]
    effects = design.build(values, size).dot(own).reshape(shape)

    def evaluate(frame: pd.DataFrame) -> FloatArray:
        found = factor_values(design, ordered, frame)
        codes = tuple(found[code] for code in ordered if code in design.levels)
        part = np.broadcast_to(effects[codes], (len(frame), *shape[len(codes) :]))
        for code in ordered[len(codes) :]:
            part = np.einsum("ij...,ij->i...", part, found[code])
        return np.where(np.any([at < 0 for at in codes], axis=0), np.nan, part)

    return evaluate


def design_contributions(frame: ModelFrame, params: FloatArray) -> list[Contribution]:
    """Return the fixed terms' parts, given a coefficient for every column of the design."""
    design = frame.design
    sample = {code: frame.values[code][:1] for code in design.expressions}
    found = []
    for term in design.slices:
        expressions = tuple(design.expressions[code] for code in term)
        part = term_part(design, term, params, sample)
        found.append(
            Contribution(term_name(term), "fitted", columns_read(expressions), part, expressions)
        )
    return found


def _smooth_contribution(smooth: SmoothDesign, coefficients: FloatArray) -> Contribution:
    expressions = tuple(axis.expression for axis in smooth.axes)

    def evaluate(frame: pd.DataFrame) -> FloatArray:
        values = [_labels(expression, frame) for expression in expressions]
        pairs = zip(smooth.axes, values, strict=True)
        known = np.all([axis.is_defined(labels) for axis, labels in pairs], axis=0)
        part = np.full(len(frame), np.nan)
        if known.any():
            with held_warnings():  # a plan has its own word for labels that it does not know
                columns = smooth.encode([one[known] for one in values], frame.index[known])
            part[known] = columns.dot(coefficients)
        return part

    groups = tuple(
        Grouping(tuple(axis.columns), None if axis.apart == axis.levels else axis.apart)
        for axis in smooth.axes
        if isinstance(axis, LevelAxis) and axis.columns == [bare_column(axis.code)]
    )
    breaks = tuple(x for axis in smooth.axes if isinstance(axis, BandAxis) for x in axis.breaks)
    kind = "credibility" if smooth.term.kind == "credibility" else "fitted"
    columns = columns_read(expressions)
    return Contribution(smooth.term.name, kind, columns, evaluate, expressions, groups, breaks)


def _formula_offset(expression: Expression) -> Contribution:
    def evaluate(frame: pd.DataFrame) -> FloatArray:
        return _numbers(expression, frame)[:, 0]

    columns = tuple(expression.columns)
    return Contribution(expression.code, "offset", columns, evaluate, (expression,))


def _column_offset(name: str | None) -> Contribution:
    if name is None:
        raise UndefinedError(
            "The offset was given as an array, so it is no function of the data. Put it in a "
            "column, and give offset= that column's name."
        )
    return Contribution(name, "offset", (name,), lambda frame: numbers(frame, name, "offset"))


def fixed_contributions(frame: ModelFrame, fit: Fit) -> list[Contribution]:
    """Return the parts of the fixed terms and offsets. A column with no estimate adds nothing."""
    params = np.zeros(len(frame.design.names))
    params[fit.identification.keep] = fit.params
    found = design_contributions(frame, params)
    for smooth, place in zip(frame.design.smooths, frame.matrix.smooth_slices, strict=True):
        if params[place].any():  # one that is shrunk to nothing needs no column
            found.append(_smooth_contribution(smooth, params[place]))
    found += [_formula_offset(frame.expressions[code]) for code in frame.formula.offsets]
    if "offset" in frame.sources:
        found.append(_column_offset(frame.sources["offset"]))
    return found


def random_contribution(
    random: RandomDesign, effects: FloatArray, data: pd.DataFrame
) -> Contribution:
    """Return a random term's part, given its ``effects`` by group; an unseen group adds nothing."""
    design = random.design
    sample = design.values(data.iloc[:1])
    units = np.eye(len(design.names))
    columns = [
        (at, term_part(design, term, units[at], sample))
        for term, span in design.slices.items()
        for at in range(span.start, span.stop)
    ]

    def evaluate(frame: pd.DataFrame) -> FloatArray:
        keys = [_labels(group, frame).astype(object).to_numpy() for group in random.groups]
        labels = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
        codes = random.levels.get_indexer(labels)
        parts = [column(frame) * effects[codes, at] for at, column in columns]
        return np.asarray(np.sum(parts, axis=0) * (codes >= 0))

    expressions = (*random.groups, *design.expressions.values())
    own = [group for group in random.groups if group.columns == [bare_column(group.code)]]
    return Contribution(
        random.term.name,
        "random",
        columns_read(expressions),
        evaluate,
        expressions,
        (Grouping(columns_read(own)),) if own else (),
    )
