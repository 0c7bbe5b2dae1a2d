"""A formula applied to data: the rows in use, their response, weights, offset and design."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import Treatment

from glmact.core.data import as_frame, column, numbers, per_row, plain, refuse_rows, rows, to_floats
from glmact.core.design import Design, Values
from glmact.core.errors import GlmactError, counted, listing, warn
from glmact.core.expression import Expression, caller_namespace, unboxed
from glmact.core.factors import (
    Levels,
    combine,
    factor_values,
    lookalike_note,
    numbers_as_text_note,
    to_levels,
)
from glmact.core.formula import Formula, RandomTerm, Term, parse_formula
from glmact.core.matrix import DesignMatrix
from glmact.core.smooth_design import Known, SmoothDesign
from glmact.core.smooth_formula import calls_smooth
from glmact.core.types import BoolArray, Column, Data, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """One random term: each fitted row's group, and the effects that vary between groups.

    ``levels`` is a MultiIndex for a nested grouping, so a child label reused under another parent
    is another group.
    """

    term: RandomTerm
    codes: IntArray
    levels: pd.Index
    design: Design
    matrix: FloatArray
    groups: tuple[Expression, ...]

    _row_data = ("codes", "matrix")

    def encode(self, frame: pd.DataFrame) -> tuple[IntArray, FloatArray]:
        """Return new rows' group codes (-1 where unseen) and their effect columns."""
        keys = [_group_values(group, frame).astype(object).to_numpy() for group in self.groups]
        labels = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
        return self.levels.get_indexer(labels), self.design.encode(frame).toarray()


def _on_index(value: Any, index: pd.Index) -> pd.Series:
    aligned = isinstance(value, pd.Series) and value.index.is_(index)
    return value if aligned else pd.Series(value).set_axis(index)


def _group_values(group: Expression, frame: pd.DataFrame) -> pd.Series:
    value = unboxed(group.evaluate(frame))
    if np.shape(value) != (len(frame),):
        raise GlmactError(f"The grouping {group.code} must give one label for each row.")
    return plain(pd.Series(value))


def _refuse_stray_smooths(formula: Formula, namespace: Mapping[str, object]) -> None:
    for code in formula.expressions:
        if calls_smooth(code, namespace):
            raise GlmactError(
                f"{code} cannot be fitted here. s() is a term of its own in the main formula of "
                "GLM, HGLM, ReserveGLM or Graduation. Elsewhere, use a spline with no penalty, "
                "such as cr(x, df=4, constraints='center')."
            )


class ModelFrame:
    """The arrays that a formula makes of a table.

    Rows with a missing value are dropped, with a warning. Rows of zero weight, or of zero exposure
    and zero response, are *idle*: they take no part in anything that is learned, but have a place
    in `index`. Every array here covers the fitted rows only.

    Parameters
    ----------
    formula : str or Formula
    data : DataFrame
    weights, exposure, offset, freq_weights : str or array, optional
    extra : dict, optional
        Other per-row arguments, by name; they are kept in step with the rows, in ``extra``.
    namespace : dict, optional
        Where names that are not columns are looked up; by default, the user's variables.

    Attributes
    ----------
    index : Index
        Labels of the complete rows; ``active`` marks the fitted ones among them.
    positions : array
        Where each fitted row stands in the data.
    response, weights, offset : array
        ``offset`` sums the formula's offsets and the argument, without the exposure.
    exposure, frequencies : array or None
        ``weights`` include the frequencies.
    design, matrix, values
        The fixed terms' coding, design matrix and evaluated factors.
    random : list of RandomDesign
    notes : list of str
        What was done about rows left out, for the summary.
    """

    _row_data = (
        *(
            "_source",
            "_complete",
            "_all",
            "_given",
            "data",
            "index",
            "active",
            "positions",
            "extra",
        ),
        *("response", "weights", "frequencies", "exposure", "offset", "matrix", "values"),
    )

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        *,
        weights: Column | None = None,
        exposure: Column | None = None,
        offset: Column | None = None,
        freq_weights: Column | None = None,
        extra: Mapping[str, Column] | None = None,
        namespace: Mapping[str, object] | None = None,
    ) -> None:
        self.formula = formula if isinstance(formula, Formula) else parse_formula(formula)
        # A copy, so that changing the data afterwards cannot change a result.
        table = self._source = as_frame(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)
        namespace = caller_namespace() if namespace is None else namespace
        _refuse_stray_smooths(self.formula, namespace)
        self.expressions = {c: Expression(c, table, namespace) for c in self.formula.expressions}
        given = {"weights": weights, "exposure": exposure, "offset": offset}
        given["freq_weights"] = freq_weights
        #: The column name of each argument that was given, or None where it was an array.
        self.sources = {
            role: spec if isinstance(spec, str) else None
            for role, spec in given.items()
            if spec is not None
        }
        arrays = {
            role: numbers(table, spec, role) for role, spec in given.items() if spec is not None
        }
        others = {role: per_row(table, spec, role) for role, spec in (extra or {}).items()}
        for role in arrays.keys() - {"offset"}:
            problem = (
                f"{role.capitalize()} is negative" if role == "exposure" else "A weight is negative"
            )
            refuse_rows(table.index, arrays[role] < 0, problem, "Correct or remove it.")

        self.notes: list[str] = []
        used = list(dict.fromkeys(c for item in self.expressions.values() for c in item.columns))
        complete = self._complete = self._complete_rows(table, {**arrays, **others})
        self._kept = {*used, *filter(None, self.sources.values())}
        table = table.loc[:, table.columns.isin(used)]
        self._all = table if complete.all() else table[complete]
        self._given = {role: values[complete] for role, values in arrays.items()}
        self.index = self._all.index
        self.active = self._active_rows()
        self.positions: IntArray = np.flatnonzero(complete)[self.active]
        self.data = self._all if self.active.all() else self._all[self.active]
        self.extra = {role: values.iloc[self.positions] for role, values in others.items()}

        for expression in self.expressions.values():
            expression.learn(self.data)
        fitted = {role: values[self.active] for role, values in self._given.items()}
        self.weights: FloatArray = fitted.get("weights", np.ones(len(self.data)))
        self.frequencies: FloatArray | None = fitted.get("freq_weights")
        if self.frequencies is not None:
            self.weights = self.weights * self.frequencies
        self.exposure: FloatArray | None = fitted.get("exposure")
        self.offset: FloatArray = self.formula_offset(self.data) + fitted.get("offset", 0.0)
        self._note_double_exposure()
        self.response = self.evaluate_response(self.data)
        self._bases: dict[str, object] = {}
        known: Known = {}
        smooths = [
            SmoothDesign(term, self.expressions, self.data, known) for term in self.formula.smooths
        ]
        self.design, self.values = self.code_terms(self.formula.terms, smooths)
        self.matrix: DesignMatrix = self.design.build(self.values, len(self.data))
        self.random = [self._random_design(term) for term in self.formula.random]
        self._note_levels()

    def move_empty_bases(self, edges: FloatArray) -> None:
        """Give each factor a base level whose effect is finite, so that contrasts with it are.

        ``edges`` is -1 or 1 for a response that a mean reaches only at that infinity, else 0.
        """
        inside = np.flatnonzero(edges == 0)
        for code, base in self.design.bases.items() if edges.any() else ():
            levels = self.design.levels[code]
            codes = self.values[code]
            if (codes[inside] == base).any():
                continue
            finite = np.abs(np.bincount(codes, edges)) < np.bincount(codes)
            if (code,) in self.design.slices and not finite[base] and finite.any():
                self._bases[code] = levels[int(finite.argmax())]
                self.notes.append(
                    f"The base level of {code} is {self._bases[code]!r}, since {levels[base]!r} "
                    "has no finite effect."
                )
        if self._bases:
            self.design, self.values = self.code_terms(self.formula.terms, self.design.smooths)
            self.matrix = self.design.build(self.values, len(self.data))

    def _note_double_exposure(self) -> None:
        if self.exposure is None or not self.offset.any():
            return
        if np.allclose(self.offset, np.log(self.exposure)):
            self.notes.append("The offset is the log of the exposure, which so counts twice.")
            warn(f"{self.notes[-1]} Give one of them.")

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn(text)

    def _note_levels(self) -> None:
        """Warn of factors whose levels look like a fault in the data."""
        designs = [self.design, *(item.design for item in self.random)]
        levels = {code: found for design in designs for code, found in design.levels.items()}
        notes = [note for smooth in self.design.smooths for note in smooth.notes]
        for code, found in levels.items():
            notes += lookalike_note(code, found)
            columns = self.expressions[code].columns
            is_bare = len(columns) == 1 and code in (
                columns[0],
                f"Q({columns[0]!r})",
                f'Q("{columns[0]}")',
            )
            if is_bare and not isinstance(self.data[columns[0]].dtype, pd.CategoricalDtype):
                notes += numbers_as_text_note(code, found)
        for item in self.random:
            for at, name in enumerate(item.term.labels):
                found = item.levels.unique(at)
                notes += [] if found.dtype.kind in "iuf" else lookalike_note(name, found)
        for note in dict.fromkeys(notes):
            self._note(note)

    def _complete_rows(self, table: pd.DataFrame, arguments: Mapping[str, Any]) -> BoolArray:
        index = table.index
        gaps = {
            name: np.asarray(pd.isna(getattr(values, "array", values)))
            for name, values in arguments.items()
        }
        for expression in self.expressions.values():
            for name in expression.required:
                gaps[name] = gaps.get(name, False) | column(table, name).isna().to_numpy()
        missing = np.zeros(len(index), bool)
        for gap in gaps.values():
            missing |= gap
        for code, expression in self.expressions.items():
            if expression.required != expression.columns and not missing.all():
                gaps[code] = np.zeros(len(index), bool)
                gaps[code][~missing] = expression.undefined(table[~missing])
                missing = missing | gaps[code]
        where = listing(name for name, gap in gaps.items() if gap.any())
        if missing.all():
            cause = f"every row lacks a value in {where}" if len(index) else "the data are empty"
            raise GlmactError(f"There is nothing to fit: {cause}.")
        if missing.any():
            self._note(
                f"{counted(int(missing.sum()), 'row')} dropped for missing values in {where} "
                f"({rows(index, missing)})."
            )
        return np.asarray(~missing)

    def _active_rows(self) -> BoolArray:
        active = np.ones(len(self.index), dtype=bool)
        for role in self._given.keys() & {"weights", "freq_weights"}:
            active &= self._given[role] > 0
        if "exposure" in self._given:
            unexposed = active & (self._given["exposure"] == 0)
            if unexposed.any() and self.formula.responses:
                response = self.evaluate_response(self._all[unexposed])
                refuse_rows(
                    self.index[unexposed],
                    np.any(response.reshape(len(response), -1) != 0, axis=1),
                    f"{self.formula.responses[0]} is not zero but the exposure is zero",
                    "Correct the exposure, or remove those rows.",
                )
            active = active & ~unexposed
        if not active.any():
            raise GlmactError("There is nothing to fit: every row has zero weight or exposure.")
        if not active.all():
            idle = counted(int((~active).sum()), "row")
            self.notes.append(f"{idle} of zero weight or exposure left out of the fit.")
        return active

    def _numeric(self, code: str, frame: pd.DataFrame) -> FloatArray:
        value = self.expressions[code].evaluate(frame)
        if np.shape(value) != (len(frame),):
            raise GlmactError(f"{code} in the formula must give one number for each row.")
        floats = to_floats(plain(_on_index(value, frame.index)), code)
        refuse_rows(frame.index, np.isnan(floats), f"{code} is undefined", "Correct or remove it.")
        return floats

    def evaluate_response(self, frame: pd.DataFrame) -> FloatArray:
        """Return the response on some rows: a vector, or a column for each of several."""
        parts = [self._numeric(code, frame) for code in self.formula.responses]
        return parts[0] if len(parts) == 1 else np.reshape(parts, (len(parts), len(frame))).T

    def formula_offset(self, frame: pd.DataFrame) -> FloatArray:
        """Return the sum of the formula's ``offset()`` terms on some rows."""
        parts = (self._numeric(code, frame) for code in self.formula.offsets)
        return sum(parts, np.zeros(len(frame)))

    def code_terms(
        self, terms: Sequence[Term], smooths: Sequence[SmoothDesign] = ()
    ) -> tuple[Design, Values]:
        """Code any terms made of the formula's factors, and evaluate them on the fitted rows."""
        found = {
            code: factor_values(code, self.expressions[code].evaluate(self.data), self.data.index)
            for code in dict.fromkeys(code for term in terms for code in term)
        }
        for code, value in found.items():
            if code in self._bases and isinstance(value, Levels):
                found[code] = replace(value, contrast=Treatment(self._bases[code]))
        values = {c: v.codes if isinstance(v, Levels) else v for c, v in found.items()}
        design = Design(terms, self.expressions, found, len(self.data), smooths)
        return design, values | design.smooth_values(self.data)

    def _random_design(self, term: RandomTerm) -> RandomDesign:
        groups = tuple(self.expressions[code] for code in term.groups)
        parts = [to_levels(g.code, _group_values(g, self.data), self.data.index) for g in groups]
        codes, example = combine([part.codes for part in parts], len(self.data))
        keys = [pd.Index(part.levels, tupleize_cols=False)[part.codes[example]] for part in parts]
        levels = pd.MultiIndex.from_arrays(keys, names=term.labels)
        design, values = self.code_terms(term.terms)
        matrix = design.build(values, len(self.data)).toarray()
        return RandomDesign(
            term,
            codes,
            levels if len(keys) > 1 else keys[0].rename(term.name),
            design,
            matrix,
            groups,
        )

    def argument(self, spec: Column, role: str) -> pd.Series:
        """Return any column of the data, or per-row argument, on the fitted rows."""
        if isinstance(spec, str):
            self.keep_columns([spec])
        return per_row(self._source, spec, role).iloc[self.positions]

    def source_rows(self) -> pd.DataFrame:
        """Return the fitted rows with all the data's columns, or in a saved model those it uses."""
        return self._source.iloc[self.positions]

    def keep_columns(self, names: Iterable[str]) -> None:
        """Save these columns of the data with the model, though its formula does not read them."""
        self._kept.update(names)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "_source" in state:
            state["_source"] = self._source.loc[:, self._source.columns.isin(self._kept)]
        return state

    def all_rows(self) -> tuple[pd.DataFrame, dict[str, FloatArray]]:
        """Return the complete rows, and any weights, exposure and offset given for them."""
        table = self._source if self._complete.all() else self._source[self._complete]
        return table, self._given

    def encode_idle(self) -> tuple[DesignMatrix, BoolArray, FloatArray, FloatArray | None]:
        """Return the idle rows' design, which can be predicted, their offset and exposure."""
        table = self._all[~self.active]
        given = {role: values[~self.active] for role, values in self._given.items()}
        size = len(table)
        if size:
            # Nothing in an idle row may stop a fit: a wild value only costs it its prediction.
            with suppress(GlmactError):
                values = self.design.values(table)
                offset = self.formula_offset(table) + given.get("offset", 0.0)
                known = ~self.design.unseen(values, size)
                values.update({code: np.maximum(values[code], 0) for code in self.design.levels})
                return self.design.build(values, size), known, offset, given.get("exposure")
        return self.matrix.take(np.zeros(size, np.intp)), np.zeros(size, bool), np.zeros(size), None

    def idle_response(self) -> FloatArray:
        """Return the idle rows' response, or NaN where it is not a single number."""
        if self.response.ndim == 1 and not self.active.all():
            with suppress(GlmactError):
                return self.evaluate_response(self._all[~self.active])
        return np.full(np.count_nonzero(~self.active), np.nan)

    def spread(
        self, values: FloatArray, idle: float | FloatArray, name: str | None = None
    ) -> pd.Series:
        """Return values of the fitted rows as a Series over `index`, with ``idle`` elsewhere."""
        full = np.empty(len(self.index))
        full[self.active] = values
        full[~self.active] = idle
        return pd.Series(full, index=self.index, name=name)

    def new_rows(
        self, data: Data, *, exposure: Column | None = None, offset: Column | None = None
    ) -> tuple[pd.DataFrame, FloatArray, FloatArray | None]:
        """Check rows to predict, and return them with their offset and exposure.

        An exposure or offset that the fit took from a column is taken from the same column.
        """
        table = as_frame(data)
        for code, expression in self.expressions.items():
            for name in () if code in self.formula.responses else expression.required:
                gaps = column(table, name, "part of the formula").isna().to_numpy()
                refuse_rows(table.index, gaps, f"{name} is missing", "Fill or drop those rows.")
        self._check_new_arguments({"exposure": exposure, "offset": offset})
        found: dict[str, FloatArray] = {}
        for role, spec in (("exposure", exposure), ("offset", offset)):
            spec = self.sources.get(role) if spec is None else spec
            absent = spec is None or (isinstance(spec, str) and spec not in table.columns)
            if absent and role in self.sources:
                where = f"Add the column {spec!r}, or pass" if spec is not None else "Pass"
                raise GlmactError(f"The model was fitted with an {role}. {where} {role}=.")
            if spec is not None:
                found[role] = numbers(table, spec, role)
                bad = np.isnan(found[role]) | ((found[role] < 0) & (role == "exposure"))
                refuse_rows(table.index, bad, f"The {role} is missing or invalid", "Correct it.")
        return table, self.formula_offset(table) + found.get("offset", 0.0), found.get("exposure")

    def _check_new_arguments(self, given: Mapping[str, Column | None]) -> None:
        """Warn of an exposure or offset that comes on top of the fit's, and not in its place."""
        own = [*self.formula.offsets]
        own += [f"the {role} of the fit" for role in given if role in self.sources]
        for role, spec in given.items():
            if spec is not None and role not in self.sources and own:
                warn(
                    f"{role}= is applied on top of {listing(own)}, and does not replace it. For "
                    "rates, set the column behind that offset to 1 in the new rows, or fit with "
                    "exposure= and predict with exposure=1."
                )
