"""Evaluating expressions over columns, in the syntax of ``DataFrame.query``.

pandas' own evaluator cannot mix dates with decimal years, as ``Per - dob`` does. Here each operand
that holds dates becomes decimal years at the moment it meets an operator.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.inputs._caller import callers_variables
from msmodels.inputs._times import LONGEST_SPAN

_T = TypeVar("_T")

_TOKENS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]+`|@\w+|[&|]""")
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS = {
    **{name: f for name, f in vars(np).items() if isinstance(f, np.ufunc)},
    **{"np": np, "pd": pd, "where": np.where, "round": np.round, "nan": np.nan, "inf": np.inf},
    **{"int": int, "float": float, "str": str, "bool": bool},
}
_DAYS_IN_PERIODS = (365, 365.24, 365.2425, 365.25, 30.4375, 30.44)


class Expression:
    """One evaluation. ``years`` converts dates and returns anything else as it is."""

    def __init__(self, text: str, data: pd.DataFrame, years: Callable[[object], object]) -> None:
        self.text, self.data, self._to_years = text, data, years
        self.columns: set[str] = set()
        self._aliases: dict[str, str] = {}
        self._conversions = 0

    def evaluate(self) -> object:
        try:
            tree = ast.parse(_TOKENS.sub(self._translate, self.text).strip(), mode="eval")
        except SyntaxError:
            raise unknown("column or expression", self.text, self.data.columns) from None
        try:
            return self._value(tree.body)
        except MsmodelsError:
            raise
        except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError) as error:
            kinds = ", ".join(f"{c!r} holds {self._describe(c)}" for c in sorted(self.columns))
            raise MsmodelsError(f"Cannot compute {self.text!r}: {error}. {kinds}") from error

    def _describe(self, name: str) -> str:
        column = _categories_as_numbers(self.data[name].dropna())
        if column.dtype.kind not in "OU":
            return str(column.dtype)
        words = column[pd.to_numeric(column.astype(object), errors="coerce").isna()]
        if len(words):
            return f"text such as {words.iloc[0]!r}"
        return "numbers stored as text (convert it with pd.to_numeric)"

    def _translate(self, match: re.Match[str]) -> str:
        token = match.group()
        if token[0] in "'\"":
            return token
        if token in "&|":  # as in pandas, these bind less tightly than comparisons
            return " and " if token == "&" else " or "
        alias = f"_alias_{len(self._aliases)}"
        self._aliases[alias] = token
        return alias

    def _value(self, node: ast.expr, keep_dates: bool = False) -> Any:
        """Whatever the user wrote: a column, a constant, or any variable of theirs."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._look_up(self._aliases.get(name, name))
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                return [self._value(item) for item in items]
            case ast.Dict(keys, values):
                return {
                    self._value(k): self._value(v) for k, v in zip(keys, values, strict=True) if k
                }
            case ast.BoolOp(op, items):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, map(self._value, items))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return np.logical_not(self._value(operand))
            case ast.UnaryOp(op, operand):
                return -self._value(operand) if isinstance(op, ast.USub) else self._value(operand)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                if keep_dates:
                    return _ARITHMETIC[type(op)](self._value(left, True), self._value(right, True))
                return self._arithmetic(left, op, right)
            case ast.Compare(left, ops, others) if not any(
                isinstance(op, ast.Is | ast.IsNot) for op in ops
            ):
                sides = [self._value(side) for side in (left, *others)]
                return reduce(operator.and_, map(self._compare, sides, ops, sides[1:]))
            case ast.Attribute(owner, name) if not name.startswith("_"):
                return getattr(self._value(owner, keep_dates=name == "dt"), name)
            case ast.Subscript(owner, key):
                return self._value(owner)[self._value(key)]
            case ast.Slice(lower, upper, step):
                return slice(*(part and self._value(part) for part in (lower, upper, step)))
            case ast.Call(function, arguments, keywords):
                return self._call(function, arguments, keywords)
        raise MsmodelsError(
            f"{self.text!r} uses syntax that expressions lack ({ast.unparse(node)}). "
            "Compute the values first, and pass them."
        )

    def _call(
        self, node: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]
    ) -> object:
        known = isinstance(node, ast.Name) and node.id in _FUNCTIONS
        function: Any = _FUNCTIONS[ast.unparse(node)] if known else self._value(node)
        values = [self._value(argument) for argument in arguments]
        if isinstance(function, np.ufunc):
            values = [_missing_as_floats(value) for value in values]
        if isinstance(function, np.ufunc) or function is np.where:
            values = [self._years(value) for value in values]
        return function(*values, **{str(k.arg): self._value(k.value) for k in keywords})

    def _look_up(self, name: str) -> object:
        if name.startswith("@"):
            variables = callers_variables()
            if name[1:] not in variables:
                raise MsmodelsError(f"{self.text!r} uses {name}, but no such variable is defined.")
            return variables[name[1:]]
        name = name.strip("`")
        if name in self.data.columns:
            self.columns.add(name)
            return self.data[name]
        if name in ("np", "pd", "nan", "inf", "int", "float", "str", "bool"):
            return _FUNCTIONS[name]
        error = unknown("column", name, self.data.columns)
        raise MsmodelsError(f"{error} In an expression, a label needs quotes and a variable an @.")

    def _years(self, value: object) -> object:
        converted = self._to_years(value)
        if converted is value:
            return _categories_as_numbers(value)
        self._conversions += 1
        return converted if isinstance(converted, float) else pd.Series(converted, self.data.index)

    def _operand(self, node: ast.expr) -> tuple[object, bool]:
        """Its value, and whether dates went into it."""
        before = self._conversions
        value = self._years(_missing_as_floats(self._value(node)))
        if (
            _is_text(value)
            and pd.to_numeric(pd.Series(value).dropna(), errors="coerce").notna().all()
        ):
            raise TypeError("text cannot be used in arithmetic")
        return _widened(value), self._conversions > before

    def _arithmetic(self, left: ast.expr, op: ast.operator, right: ast.expr) -> object:
        (a, a_dated), (b, b_dated) = self._operand(left), self._operand(right)
        divides = isinstance(op, ast.Div | ast.FloorDiv) and isinstance(right, ast.Constant)
        if divides and a_dated and b in _DAYS_IN_PERIODS:
            raise MsmodelsError(
                f"In {self.text!r} a difference of dates is in years already: "
                f"do not divide it by {b}."
            )
        result = _ARITHMETIC[type(op)](a, b)
        if a_dated != b_dated and isinstance(op, ast.Add | ast.Sub):
            self._check_years(*((a, b) if a_dated else (b, a)), isinstance(op, ast.Sub))
        return result

    def _check_years(self, dated: object, numbers: object, subtracted: bool) -> None:
        """Beside a date, numbers must be spans of years, or calendar years to subtract."""
        size = pd.Series(numbers).abs()
        wrong = (size > LONGEST_SPAN) & ~(size.between(1000, 3000) & subtracted)
        if wrong.any() and pd.Series(dated).between(1000, 3000).any():
            raise MsmodelsError(
                f"{self.text!r} combines dates with numbers that are not calendar years or spans "
                f"of years ({some(size[wrong].head(3))}). Divide days by 365.25; convert "
                "spreadsheet serial numbers with ms.decimal_year(x, origin='1899-12-30')."
            )

    def _compare(self, a: Any, op: ast.cmpop, b: Any) -> object:
        equality = isinstance(op, ast.Eq | ast.NotEq)
        if (equality and isinstance(b, list)) or isinstance(op, ast.In | ast.NotIn):
            self._check_states(a, b)
            _refuse_text_against_number(a, b)
            found = a.isin(b)
            return found if isinstance(op, ast.In | ast.Eq) else ~found
        self._check_states(a, [b])
        self._check_states(b, [a])
        a, b = self._years(a), self._years(b)
        if equality:
            _refuse_text_against_number(a, b)
        return _COMPARISONS[type(op)](a, b)

    def _check_states(self, column: object, labels: Iterable[object]) -> None:
        """A misspelt state would match nothing, silently."""
        if getattr(column, "name", None) in ("lex_state", "lex_next") and hasattr(column, "cat"):
            for label in labels:
                if isinstance(label, str) and label not in column.cat.categories:
                    raise unknown("state", label, column.cat.categories)


def _categories_as_numbers(value: _T) -> _T | pd.Series:
    """Unordered categories that are numbers compute as numbers."""
    if isinstance(value, pd.Series | pd.Index | pd.Categorical):
        kind = value.dtype
        if kind.name == "category" and kind.categories.dtype.kind in "fiu" and not kind.ordered:
            return value.astype(float if pd.isna(value).any() else kind.categories.dtype)
    return value


def _missing_as_floats(value: _T) -> _T | pd.Series:
    """A column of dates may be all missing, above all in one partition, and then has no type."""
    if isinstance(value, pd.Series) and value.dtype.kind in "OU" and value.isna().all():
        return pd.Series(np.nan, value.index)
    return value


def _widened(value: _T) -> _T | pd.Series:
    """Files hold narrow and unsigned numbers, in which arithmetic would wrap around or round."""
    if not isinstance(value, pd.Series) or value.dtype.kind not in "biuf":
        return value
    wide = "Float64" if value.dtype.kind == "f" else "Int64"
    return value.astype(wide.lower() if isinstance(value.dtype, np.dtype) else wide)


def _kind(value: object) -> str:
    if isinstance(kind := getattr(value, "dtype", None), pd.CategoricalDtype):
        value = kind.categories
    return pd.api.types.infer_dtype(value if pd.api.types.is_list_like(value) else [value])


def _is_text(value: object) -> bool:
    return isinstance(value, pd.Series) and _kind(value) == "string"


def _refuse_text_against_number(a: object, b: object) -> None:
    kinds = {_kind(a), _kind(b)}
    if "string" in kinds and kinds & {"integer", "floating", "mixed-integer-float"}:
        raise TypeError("text is never equal to a number")
