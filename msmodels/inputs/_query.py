"""Evaluating expressions over columns, in the syntax of ``DataFrame.query``.

pandas' own evaluator cannot mix dates with decimal years, as ``Per - dob`` does. Here each operand
that holds dates becomes decimal years at the moment it meets an operator.
"""

import ast
import operator
import re
from collections.abc import Callable, Collection, Iterable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._caller import callers_variables
from msmodels.inputs._containers import plain
from msmodels.inputs._dates import holds_dates
from msmodels.inputs._logic import is_binary, is_condition, joined, truth, unknown_where
from msmodels.inputs._times import (
    LONGEST_SPAN,
    holds_whole_dates,
    on_calendar,
    yyyymmdd_as_years,
)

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
_DAYS_IN_PERIODS = (365, 365.24, 365.2425, 365.25, 30, 30.4, 30.4375, 30.44, 30.5, 7, 10_000)
_UNQUOTED_DATE = re.compile(r"(?<![\w.])(1[89]|20)\d\d-\d\d?-\d\d?(?![\w.])|^(1[89]|20)\d\d-\d\d$")
_ORDERING_METHODS = ("between", "clip", "min", "max", "lt", "le", "gt", "ge")


class Expression:
    """One evaluation. ``years`` converts dates and returns anything else as it is.

    A missing value equals nothing and is neither less nor greater, as in ``DataFrame.query``. With
    ``three_valued``, a comparison with a missing covariate is itself missing, as in R and in
    formulas. Dates and ``timescales`` are not such covariates: they are missing until they occur.
    """

    def __init__(
        self,
        text: str,
        data: pd.DataFrame,
        years: Callable[[object], object],
        timescales: Collection[str] = (),
        three_valued: bool = False,
    ) -> None:
        self.text, self.data, self._to_years = text, data, years
        self._timescales, self._three_valued = timescales, three_valued
        self.columns: set[str] = set()
        self._aliases: dict[str, str] = {}
        self._conversions = 0

    def evaluate(self) -> object:
        if date := _UNQUOTED_DATE.search(_TOKENS.sub("_", self.text)):
            raise MsmodelsError(
                f"In {self.text!r}, {date[0]} would be a subtraction. Write a date in full, and "
                "in an expression put it in quotes, as in \"entered > '2001-12-31'\"."
            )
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
                return self._logical(items, isinstance(op, ast.And))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return np.logical_not(truth(_categories_as_numbers(self._value(operand))))
            case ast.UnaryOp(op, operand):
                number = _as_number(self._value(operand))
                return -number if isinstance(op, ast.USub) else number
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                if keep_dates:
                    return _ARITHMETIC[type(op)](self._value(left, True), self._value(right, True))
                return self._arithmetic(left, op, right)
            case ast.Compare(left, ops, others) if not any(
                isinstance(op, ast.Is | ast.IsNot) for op in ops
            ):
                return self._comparison([left, *others], ops)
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

    def _logical(self, items: list[ast.expr], both: bool) -> object:
        for item in items:
            match item:
                case ast.Compare(ast.Constant(), _, [ast.Constant()]):
                    raise TypeError(
                        f"{ast.unparse(item)} is compared first, before & or |. To test a bit, "
                        "use parentheses, as in (flags & 4) > 0"
                    )
        values = (_categories_as_numbers(self._value(item)) for item in items)
        return reduce(partial(joined, both=both), values)

    def _comparison(self, nodes: list[ast.expr], ops: list[ast.cmpop]) -> object:
        match nodes[0]:
            case ast.UnaryOp(ast.Invert(), operand) if not is_binary(self._value(operand)):
                raise TypeError("~ is applied before the comparison. Use parentheses: ~(x == 2)")
        before = self._conversions
        sides = [self._value(node) for node in nodes]
        if self._conversions > before:
            self._refuse_days(nodes, sides)
        results = []
        for i, op in enumerate(ops):
            result = self._compare(sides[i], op, sides[i + 1])
            if isinstance(result, pd.Series):
                result = result.fillna(isinstance(op, ast.NotEq)).astype(bool)
                for k in (i, i + 1) if self._three_valued else ():
                    result = unknown_where(result, self._unknown(nodes[k], sides[k]))
            results.append(result)
        return reduce(operator.and_, results)

    def _refuse_days(self, nodes: list[ast.expr], sides: list[Any]) -> None:
        """``left - entered > 365`` would hold for nobody."""
        limits = [x for x in sides if isinstance(x, int | float) and LONGEST_SPAN < x < np.inf]
        for node, side in zip(nodes, sides, strict=True) if limits else ():
            match node:
                case ast.BinOp(ast.Name(), ast.Sub(), ast.Name()) if np.abs(side).max() < 150:
                    raise MsmodelsError(
                        f"In {self.text!r} a difference of dates is in years, but {limits[0]} "
                        "looks like days. Divide it by 365.25."
                    )

    def _unknown(self, node: ast.expr, value: Any) -> pd.Series:
        """Where a value is missing because a covariate is."""
        missing = pd.Series(False, self.data.index)
        if not isinstance(value, pd.Series) or not value.hasnans:
            return missing
        names = (self._aliases.get(n.id, n.id) for n in ast.walk(node) if isinstance(n, ast.Name))
        for name in self.columns.difference(self._timescales) & {n.strip("`") for n in names}:
            column = self.data[name]
            years = column.dtype.kind in "fiu" and on_calendar(plain(column))
            if not years and not holds_dates(column):
                missing |= column.isna()
        return missing & value.isna()

    def _call(
        self, node: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]
    ) -> object:
        three_valued = self._three_valued
        # Other functions cannot take a missing condition.
        self._three_valued &= _is_name(node, "astype") or ast.unparse(node) in ("where", "np.where")
        result = self._called(node, arguments, keywords)
        self._three_valued = three_valued
        return result

    def _called(
        self, node: ast.expr, arguments: list[ast.expr], keywords: list[ast.keyword]
    ) -> object:
        known = isinstance(node, ast.Name) and node.id in _FUNCTIONS
        function: Any = _FUNCTIONS[ast.unparse(node)] if known else self._value(node)
        values = [self._value(argument) for argument in arguments]
        if isinstance(function, np.ufunc):
            values = [_missing_as_floats(value) for value in values]
        if isinstance(function, np.ufunc) or function is np.where:
            values = [self._years(value) for value in values]
        if function is np.where and isinstance(values[0], pd.Series) and values[0].hasnans:
            chosen = np.where(truth(values[0]).fillna(False).astype(bool), *values[1:])
            return pd.Series(chosen, self.data.index).mask(values[0].isna())
        owner: Any = getattr(function, "__self__", None)
        if _is_name(node, *_ORDERING_METHODS) and _is_text(owner):  # dates, not their spelling
            function = getattr(self._years(owner), function.__name__)
            values = [self._years(value) for value in values]
        if _is_name(node, "astype") and is_condition(owner) and np.any(pd.isna(owner)):
            return owner.dropna().astype(*values).reindex(owner.index)
        return function(*values, **{str(k.arg): self._value(k.value) for k in keywords})

    def _look_up(self, name: str) -> object:
        if name.startswith("@"):
            variables = callers_variables()
            if name[1:] not in variables:
                raise MsmodelsError(f"{self.text!r} uses {name}, but no such variable is defined.")
            return plain(variables[name[1:]])
        name = name.strip("`")
        if name in self.data.columns:
            self.columns.add(name)
            return plain(self.data[name])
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

    def _operand(self, node: ast.expr) -> tuple[Any, bool]:
        """Its value, and whether dates went into it."""
        before = self._conversions
        value = self._years(_missing_as_floats(self._value(node)))
        if (
            _is_text(value)
            and pd.to_numeric(pd.Series(value).dropna(), errors="coerce").notna().all()
        ):
            raise TypeError("text cannot be used in arithmetic")
        return _as_number(value), self._conversions > before

    def _arithmetic(self, left: ast.expr, op: ast.operator, right: ast.expr) -> object:
        (a, a_dated), (b, b_dated) = self._operand(left), self._operand(right)
        if isinstance(op, ast.Add | ast.Sub):
            (a, a_dated), (b, b_dated) = self._whole(a, a_dated), self._whole(b, b_dated)
        divides = isinstance(op, ast.Div | ast.FloorDiv) and np.ndim(b) == 0
        rescaled = any(isinstance(node, ast.Mult | ast.Compare) for node in ast.walk(left))
        if divides and a_dated and not rescaled and b in _DAYS_IN_PERIODS:
            raise MsmodelsError(
                f"In {self.text!r} a difference of dates is in years already: "
                f"do not divide it by {b}."
            )
        if isinstance(op, ast.Pow):  # whole numbers would wrap around, or refuse to be inverted
            powers = operator.pow(operator.mul(a, 1.0), b)
            if np.any(np.abs(powers) >= 2**63) or np.any(np.less(b, 0)):
                return powers
        result = _ARITHMETIC[type(op)](a, b)
        if a_dated != b_dated and isinstance(op, ast.Add | ast.Sub):
            self._check_years(*((a, b) if a_dated else (b, a)), isinstance(op, ast.Sub))
        return result

    def _whole(self, value: Any, dated: bool = False) -> tuple[Any, bool]:
        """Dates such as 20000131 as decimal years, and whether dates went into the value."""
        if not holds_whole_dates(value):
            return value, dated
        self._conversions += 1
        return pd.Series(yyyymmdd_as_years(value, repr(self.text)), value.index), True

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
        if equality and (b is None or b is np.nan):
            raise TypeError("nothing equals a missing value. Use x.isna() or x.notna()")
        if (equality and isinstance(b, list)) or isinstance(op, ast.In | ast.NotIn):
            self._check_states(a, b)
            _refuse_text_against_number(a, b)
            dated = self._to_years(a) is not a
            found = self._among_dates(a, b) if dated else a.isin(b)
            return found if isinstance(op, ast.In | ast.Eq) else ~found
        self._check_states(a, [b])
        self._check_states(b, [a])
        a, b = self._years(a), self._years(b)
        a, b = self._beside(a, b), self._beside(b, a)
        if equality:
            _refuse_text_against_number(a, b)
        return _COMPARISONS[type(op)](a, b)

    def _among_dates(self, column: pd.Series, dates: Iterable[object]) -> pd.Series:
        return pd.Series(self._years(column)).isin([self._years(date) for date in dates])

    def _beside(self, value: Any, other: Any) -> Any:
        """20000131 is a date if it is compared with dates or calendar years."""
        column = pd.Series(value) if isinstance(value, int) else value
        if not holds_whole_dates(column) or _kind(other) not in ("integer", "floating"):
            return value
        if not on_calendar(np.atleast_1d(other)):
            return value
        years = self._whole(column)[0]
        return years if column is value else years.iloc[0]

    def _check_states(self, column: object, labels: Iterable[object]) -> None:
        """A misspelt state would match nothing, silently."""
        if getattr(column, "name", None) in ("lex_state", "lex_next") and hasattr(column, "cat"):
            for label in labels:
                if isinstance(label, str) and label not in column.cat.categories:
                    raise unknown("state", label, column.cat.categories)
        elif texts := [label for label in labels if isinstance(label, str)]:
            _warn_of_spelling(column, texts)


def _warn_of_spelling(column: Any, labels: list[str]) -> None:
    """A label that the column has only in another case, or with spaces, would match nothing."""
    found = set(column.dropna().unique()) if _is_text(column) else set()
    spelt = {text.strip().casefold(): text for text in found}
    for label in labels:
        if label not in found and (near := spelt.get(label.strip().casefold())):
            warn(f"{column.name!r} is never {label!r}. Did you mean {near!r}?")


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


def _as_number(value: Any) -> Any:
    """Conditions count as 0 and 1, where NumPy would add them as ``or``."""
    if not is_condition(value):
        return value
    return plain(value.astype("Int64")) if isinstance(value, pd.Series) else value * 1


def _is_name(node: ast.expr, *names: str) -> bool:
    return ast.unparse(node).rpartition(".")[2] in names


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
