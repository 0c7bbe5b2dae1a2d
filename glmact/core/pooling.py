"""Which parts of an expression work row by row, and which pool the rows that they are given.

A term such as ``I(x - x.mean())`` must keep its fitted meaning on new rows. Its summaries are
therefore frozen, and what remains is either shown by its syntax to work row by row, or is checked
against the fitted rows at every use.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

#: The level of a missing value.
MISSING = "(missing)"


def filled(values: pd.Series, value: Any = None) -> pd.Series:
    """Stand for ``filled()``: put ``value`` in each gap, or make the gaps a level of their own."""
    if not isinstance(values, pd.Series):
        values = pd.Series(values)
    if value is None:
        labels = values.astype("category").cat.as_unordered()
        is_listed = MISSING in labels.cat.categories.tolist()
        return (labels if is_listed else labels.cat.add_categories(MISSING)).fillna(MISSING)
    if isinstance(values.dtype, pd.CategoricalDtype):  # a band is written as its text
        value = next((level for level in values.cat.categories if str(level) == value), value)
        if value not in values.cat.categories.tolist():
            values = values.cat.add_categories([value])
    elif values.isna().all():  # gaps alone have no type
        return pd.Series(value, values.index)
    return values.where(values.notna(), value)


def offset(values: object) -> object:
    """Stand for ``offset()`` in a formula."""
    return values


#: Calls that treat a missing value in their receiver or arguments as a value.
_FILLERS = frozenset(
    [
        "combine_first",
        "filled",
        "fillna",
        "fmax",
        "fmin",
        "isfinite",
        "isna",
        "isnan",
        "isnull",
        "nan_to_num",
        "notna",
        "notnull",
    ]
)
#: Functions and methods that work row by row in all their arguments, or only in the first.
_IN_ALL = (patsy.builtins.I, filled, offset, np.where, np.clip, np.round, pd.isna, pd.notna)
_IN_FIRST = (patsy.builtins.C, np.digitize, np.interp, np.isin, np.nan_to_num, pd.cut)
_STATEFUL = tuple(
    getattr(patsy.builtins, name) for name in ("bs", "cc", "cr", "center", "scale", "standardize")
)
_METHODS_IN_ALL = frozenset(
    ["abs", "between", "clip", "fillna", "isna", "mask", "notna", "round", "where"]
)
_METHODS_IN_FIRST = frozenset(("astype", "isin", "map"))
_SCALARS = (bool, int, float, str, type(None), np.generic, pd.Timestamp, pd.Timedelta)
_CONTAINERS = (list, tuple, set, dict, range, np.ndarray, pd.Series, pd.Index, type)

_ROWS = "rows"
_SCALAR = "scalar"
_TABLE = "table"
_UNKNOWN = "unknown"


def names_read(node: ast.AST) -> set[str]:
    """Return the names in some code, with those quoted in ``Q()``."""
    found = set()
    for part in ast.walk(node):
        match part:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                found.add(str(name))
            case ast.Name(id=name):
                found.add(name)
    return found


def filled_names(tree: ast.AST) -> set[str]:
    """Return the names whose missing values the code deals with, as in ``x.fillna(0)``."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    fillers = (call for call in calls if ast.unparse(call.func).rpartition(".")[2] in _FILLERS)
    return {name for call in fillers for name in names_read(call)}


class RowWise:
    """Decides from its syntax whether code gives each row a value from that row alone.

    ``scope`` holds the names that are not ``columns``.
    """

    def __init__(self, columns: Collection[str], scope: Mapping[str, object]) -> None:
        self.columns = columns
        self.scope = scope

    def __call__(self, node: ast.AST) -> bool:
        return self._kind(node) == _ROWS

    def _kind(self, node: ast.AST) -> str:
        match node:
            case ast.Constant():
                return _SCALAR
            case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(name)]):
                return self._kind_of_name(str(name))
            case ast.UnaryOp(operand=operand):
                return self._combined([operand])
            case ast.BinOp(left=left, right=right) if not isinstance(node.op, ast.MatMult):
                return self._combined([left, right])
            case ast.Compare(ops=[op]) if not isinstance(op, ast.In | ast.NotIn):
                return self._combined([node.left, *node.comparators])
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return _TABLE if self._fixed(items) else _UNKNOWN
            case ast.Dict(keys=keys, values=values):
                return _TABLE if self._fixed([*filter(None, keys), *values]) else _UNKNOWN
            case ast.Attribute(value=ast.Name(id=name), attr=attr) if self.scope.get(name) is np:
                return _SCALAR if isinstance(getattr(np, attr, ()), float) else _UNKNOWN
            case ast.Call():
                return self._kind_of_call(node)
        return _UNKNOWN

    def _kind_of_name(self, name: str) -> str:
        if name in self.columns:
            return _ROWS
        value = self.scope.get(name, self)
        if isinstance(value, _SCALARS):
            return _SCALAR
        return _TABLE if isinstance(value, _CONTAINERS) else _UNKNOWN

    def _combined(self, operands: list[ast.expr]) -> str:
        kinds = set(map(self._kind, operands))
        if not kinds <= {_ROWS, _SCALAR}:
            return _UNKNOWN
        return _ROWS if _ROWS in kinds else _SCALAR

    def _fixed(self, operands: list[ast.expr]) -> bool:
        return set(map(self._kind, operands)) <= {_SCALAR, _TABLE}

    def _kind_of_call(self, call: ast.Call) -> str:
        operands = [*call.args, *(keyword.value for keyword in call.keywords)]
        function = self._resolve(call.func)
        if isinstance(function, type) and function.__module__ == "patsy.contrasts":
            return _TABLE
        in_all = isinstance(function, np.ufunc) and function.signature is None
        in_all |= any(function is known for known in _IN_ALL) and bool(call.args)
        in_first = any(function is known for known in (*_IN_FIRST, *_STATEFUL))
        if isinstance(call.func, ast.Attribute) and self(call.func.value):
            operands.insert(0, call.func.value)
            in_all = call.func.attr in _METHODS_IN_ALL
            in_first = call.func.attr in _METHODS_IN_FIRST
        if any(keyword.arg in ("method", "limit") for keyword in call.keywords):
            return _UNKNOWN  # fillna then reads the neighbouring rows
        if function is pd.cut and (len(operands) < 2 or self._kind(operands[1]) != _TABLE):
            return _UNKNOWN  # a number of bands takes its edges from the rows
        if in_all:
            return self._combined(operands)
        if in_first and operands and self(operands[0]) and self._fixed(operands[1:]):
            return _ROWS
        return _UNKNOWN

    def _resolve(self, node: ast.expr) -> object:
        match node:
            case ast.Name(id=name):
                return self.scope.get(name)
            case ast.Attribute(value=ast.Name(id=name), attr=attr) if name not in self.columns:
                module = self.scope.get(name)
                return getattr(module, attr, None) if module is np or module is pd else None
        return None


class Freezer(ast.NodeTransformer):
    """Replaces each summary of the rows, such as ``x.median()``, by a name for its fitted value.

    ``evaluate`` runs code on the ``size`` fitted rows. The values are left in ``frozen``.
    """

    def __init__(self, row_wise: RowWise, evaluate: Callable[[str], Any], size: int) -> None:
        self.row_wise = row_wise
        self.evaluate = evaluate
        self.size = size
        self.frozen: dict[str, object] = {}

    def visit(self, node: ast.AST) -> Any:
        has_own_names = isinstance(node, ast.Lambda) or hasattr(node, "generators")
        reads_rows = not names_read(node).isdisjoint(self.row_wise.columns)
        if has_own_names or not reads_rows or self.row_wise(node):
            return node
        # len(x) is how code makes a value for each row, so it has to follow the rows.
        if isinstance(node, ast.Call) and ast.unparse(node.func) not in ("len", "np.size"):
            value = self.evaluate(ast.unparse(node))
            is_table = isinstance(value, np.ndarray | pd.Series | list | dict)
            if is_table and np.shape(value)[:1] != (self.size,):
                return self._freeze(value)
            if value is not None and isinstance(value, _SCALARS):
                return self._freeze(value)
        return self.generic_visit(node)

    def _freeze(self, value: object) -> ast.Name:
        name = f"_frozen_{len(self.frozen)}"
        self.frozen[name] = value
        return ast.Name(name, ast.Load())
