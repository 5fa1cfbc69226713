"""What a stored formula may contain. Everything else is refused, at saving and at loading.

A factor's code is an expression over placeholders: ``_c0`` is a column, ``_k0`` a constant,
``_t0`` a spline or other fitted transform, and ``_f0`` a function that the user passes to ``load``.
"""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._syntax import reads

_NUMPY = """
    abs absolute add arctan cbrt ceil clip column_stack cos digitize divide exp expm1 fabs floor
    floor_divide fmax fmin heaviside interp isfinite isin isnan log log10 log1p log2 logical_and
    logical_not logical_or maximum minimum mod multiply nan_to_num power reciprocal remainder rint
    round select sign sin sqrt square subtract tanh trunc where
"""
_SERIES = """
    abs astype between clip eq fillna ge gt isin isna isnull le lt map mask ne notna notnull replace
    round where
"""
_FUNCTIONS = frozenset(
    ["abs", "band", "pd.cut", "pd.isna", "pd.notna", *(f"np.{name}" for name in _NUMPY.split())]
)
_METHODS = frozenset(
    [*_SERIES.split(), *(f"str.{name}" for name in ("startswith", "endswith", "lower", "upper"))]
)

_PLACEHOLDERS = {"columns": "_c", "constants": "_k", "transforms": "_t", "functions": "_f"}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor, ast.UAdd, ast.USub, ast.Invert),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_LONGEST = 2000


class _Disallowed(Exception):
    pass


def check_factor(factor: Mapping[str, Any]) -> None:
    try:
        for table, prefix in _PLACEHOLDERS.items():
            for name in factor[table]:
                if not re.fullmatch(rf"{prefix}[0-9]+", name):
                    raise _Disallowed(f"the name {name!r}")
        if len(factor["code"]) > _LONGEST:
            raise _Disallowed(f"more than {_LONGEST:,} characters")
        _reads_column(ast.parse(factor["code"], mode="eval").body, factor)
    except _Disallowed as found:
        raise MsmodelsError(
            f"The term {factor['text']} uses {found}, which a model file may not hold. Move that "
            "into a function of your own, call it in the formula, and pass it to ms.load."
        ) from None


def _reads_column(node: ast.AST, factor: Mapping[str, Collection[str]]) -> bool:
    """Check a node. Every operation must be on a column, which rules out such as 9 ** 9 ** 9."""
    if isinstance(node, ast.Name):
        if node.id not in factor["columns"] and node.id not in factor["constants"]:
            raise _Disallowed(f"the name {node.id!r}")
        return node.id in factor["columns"]
    if isinstance(node, _OPERATORS):
        return False
    found = [_reads_column(child, factor) for child in _operands(node, factor)]
    if not any(found) and not isinstance(node, ast.Slice | ast.Tuple):
        raise _Disallowed("an operation on no column")
    return any(found)


def _operands(node: ast.AST, factor: Mapping[str, Collection[str]]) -> list[ast.AST]:
    if isinstance(node, ast.Call):
        return _call_operands(node, factor)
    if isinstance(node, ast.Attribute):
        raise _Disallowed(f"the attribute .{node.attr}")
    arithmetic = ast.BinOp | ast.UnaryOp | ast.Compare
    if not isinstance(node, arithmetic | ast.List | ast.Tuple | ast.Subscript | ast.Slice):
        raise _Disallowed(f"the syntax {type(node).__name__}")
    return [child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.Load)]


def _call_operands(call: ast.Call, factor: Mapping[str, Collection[str]]) -> list[ast.AST]:
    name = ast.unparse(call.func)
    operands: list[ast.AST] = [*call.args, *(keyword.value for keyword in call.keywords)]
    if any(keyword.arg in (None, "out", "copy", "inplace") for keyword in call.keywords):
        raise _Disallowed("an argument that may change its input")
    if name in _FUNCTIONS:
        if len(call.args) > getattr(vars(np).get(name.removeprefix("np.")), "nin", np.inf):
            raise _Disallowed("an argument that may change its input")
        return operands
    if name in factor["transforms"] or name in factor["functions"]:
        return operands
    if not isinstance(call.func, ast.Attribute) or re.fullmatch(r"(np|pd)[.\w]+", name):
        raise _Disallowed(f"the function {name}")
    owner, method = call.func.value, call.func.attr
    if isinstance(owner, ast.Attribute) and owner.attr == "str":
        owner, method = owner.value, f"str.{method}"
    if method not in _METHODS or not reads(owner, factor["columns"]):
        raise _Disallowed(f"the method .{method}")
    return [owner, *operands]
