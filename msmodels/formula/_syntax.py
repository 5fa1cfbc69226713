"""Reading a factor's code without running it: its columns, and which may be missing."""

import ast
import unicodedata
from collections.abc import Collection

from msmodels.errors import MsmodelsError

#: The pattern of a piece of text in code.
QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_FROM_R = {"as.factor(": "C(x)", "as.numeric(": "1 * x", "is.na(": "pd.isna(x)"}
#: Calls by which a formula says what a missing value is to mean.
_HANDLE_MISSING = {
    *("nan_to_num", "isnan", "isfinite", "fmax", "fmin"),
    *("fillna", "isna", "notna", "isnull", "notnull"),
}
#: Calls that, like a comparison, give an ordinary answer for a missing value.
_HIDE_MISSING = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between", "isin", "digitize", "where", "select"),
    *("logical_and", "logical_or", "logical_not", "startswith", "endswith", "contains"),
}


def parse(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        hints = (
            f"For {r}x) write {ours}." for r, ours in _FROM_R.items() if r in code.replace(" ", "")
        )
        hint = next(hints, 'Write a column with an unusual name as Q("its name").')
        raise MsmodelsError(f"The term {code} is not valid Python. {hint}") from error


def called(node: ast.AST) -> str | None:
    """The last name of the function that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def column_of(node: ast.AST, available: Collection[str]) -> str | None:
    """The column that a node stands for: a bare name, ``ph.ecog``, or ``Q("any name")``."""
    if isinstance(node, ast.Name) and node.id in available:
        return node.id
    if isinstance(node, ast.Name | ast.Attribute) and (written := _dotted(node)):
        if written in available:
            return written
        # Python respells some letters in names, such as the micro sign.
        unusual = (name for name in available if isinstance(name, str) and not name.isascii())
        return next((n for n in unusual if unicodedata.normalize("NFKC", n) == written), None)
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) and name in available else None
    return None


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Attribute):
        return (owner := _dotted(node.value)) and f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def operands(node: ast.AST) -> list[ast.AST]:
    """A node's children, without the name of a function: a column may be called ``C``."""
    children = list(ast.iter_child_nodes(node))
    is_named_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    return children[1:] if is_named_call else children


def reads(node: ast.AST, available: Collection[str]) -> list[str]:
    """The columns in a node, in order of appearance."""
    name = column_of(node, available)
    if name is not None:
        return [name]
    return list(dict.fromkeys(c for child in operands(node) for c in reads(child, available)))


def required(node: ast.AST, available: Collection[str]) -> set[str]:
    """The columns that must not be missing, as the code does not provide for that."""
    name = column_of(node, available)
    if name is not None:
        return {name}
    if called(node) in _HANDLE_MISSING and not _hides_missing(node):
        return set()
    children = operands(node)
    provided: set[str] = set()
    if isinstance(node, ast.Call) and called(node) == "where" and len(node.args) == 3:
        # A branch passes NaN on only where it is chosen, or the condition may test for NaN.
        condition = node.args[0]
        children = [condition, *filter(_hides_missing, node.args[1:])]
        provided = set(reads(condition, available)) - required(condition, available)
    return set().union(*(required(child, available) for child in children)) - provided


def _hides_missing(node: ast.AST) -> bool:
    tests = ast.Compare | ast.BitAnd | ast.BitOr | ast.Invert | ast.BoolOp | ast.Not
    return any(isinstance(part, tests) or called(part) in _HIDE_MISSING for part in ast.walk(node))
