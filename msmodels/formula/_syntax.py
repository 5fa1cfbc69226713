"""Reading a factor's code without running it: its columns, and its dependence on time."""

import ast
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from msmodels.numerics._arrays import Floats
from msmodels.timescales._dependence import Breakpoint, Dependence, LinearCombination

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
_CLIPS = {"minimum", "maximum", "fmin", "fmax", "clip"}
_BENDS_AT_ZERO = {"abs", "absolute", "fabs", "sign", "heaviside"}
_BINS = {"band", "cut", "digitize"}
#: Calls that add no step in time to those of their arguments.
_STEPLESS = {
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "square", "sin", "cos", "tanh"),
    *("where", "fillna", "nan_to_num", "isnan", "astype"),
    *("logical_and", "logical_or", "logical_not"),
}
_INVERSES = {"log": np.exp, "log1p": np.expm1, "sqrt": np.square}


def called(node: ast.AST) -> str | None:
    """The last name of the function that a node calls."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def column_of(node: ast.AST, available: Collection[str]) -> str | None:
    """The column that a node stands for: a bare name, or ``Q("any name")``."""
    if isinstance(node, ast.Name) and node.id in available:
        return node.id
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        name = getattr(node.args[0], "value", None)
        return name if isinstance(name, str) and name in available else None
    return None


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
    tests = ast.Compare | ast.BitAnd | ast.BitOr | ast.Invert
    return any(isinstance(part, tests) or called(part) in _HIDE_MISSING for part in ast.walk(node))


@dataclass(frozen=True)
class DependenceAnalysis:
    """Finds the `Dependence` of compiled code, given what its placeholders stand for."""

    columns: Mapping[str, str]
    constants: Mapping[str, object]
    #: Of each fitted transform; None where they are not known.
    knots: Mapping[str, Floats | None]

    def dependence(self, tree: ast.AST) -> Dependence:
        columns = frozenset(self.columns[key] for key in reads(tree, self.columns))
        nodes = list(ast.walk(tree))
        return Dependence(
            columns,
            tuple(self._arguments(tree)),
            tuple(point for node in nodes for point in self._breakpoints(node) or ()),
            tuple(a for node in nodes if self._may_hide_steps(node) for a in self._arguments(node)),
        )

    def _linear(self, node: ast.AST) -> LinearCombination | None:
        """The node as a linear combination of columns, if it is one."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            return LinearCombination.of(self.columns[node.id])
        if isinstance(value := self._constant(node), Real):
            return LinearCombination({}, float(value))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            inner = self._linear(node.operand)
            return inner and inner.times(-1)
        if isinstance(node, ast.BinOp):
            left, right = self._linear(node.left), self._linear(node.right)
            return _arithmetic(left, node.op, right) if left and right else None
        return None

    def _arguments(self, node: ast.AST) -> Iterator[LinearCombination]:
        """The largest linear combinations of which it is a function."""
        linear = self._linear(node)
        if linear is None and isinstance(node, ast.Compare) and len(node.ops) == 1:
            linear = self._difference(node.left, node.comparators[0])
        if linear is None:
            for child in operands(node):
                yield from self._arguments(child)
        elif linear.slopes:
            yield linear

    def _may_hide_steps(self, node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.FloorDiv | ast.Mod)
        if not isinstance(node, ast.Call | ast.Compare) or called(node) in _STEPLESS:
            return False
        return self._breakpoints(node) is None

    def _constant(self, node: ast.AST) -> object:
        return self.constants.get(node.id) if isinstance(node, ast.Name) else None

    def _difference(self, left: ast.AST, right: ast.AST) -> LinearCombination | None:
        first, second = self._linear(left), self._linear(right)
        return first.plus(second, -1) if first and second else None

    def _breakpoints(self, node: ast.AST) -> list[Breakpoint] | None:
        """Where this operation itself steps or bends; None if that is not known."""
        if isinstance(node, ast.Compare):
            return self._crossings(node.left, node.comparators[:1])
        if not isinstance(node, ast.Call):
            return None
        name, args = called(node) or "", [*node.args, *(k.value for k in node.keywords)]
        if isinstance(node.func, ast.Attribute) and reads(node.func, self.columns):
            args.insert(0, node.func.value)
        if name in _CLIPS and args:
            limits = [a for a in args[1:] if reads(a, self.columns) or self._linear(a)]
            return self._crossings(args[0], limits)
        values: object = self.knots.get(name)
        if name in _BENDS_AT_ZERO:
            values = [0.0]
        elif name in _BINS and len(args) > 1 and np.asarray(self._constant(args[1])).ndim == 1:
            values = self._constant(args[1])
        if not args or values is None or np.asarray(values).dtype.kind not in "fiu":
            return None
        return self._reaching(args[0], np.asarray(values, dtype=float))

    def _reaching(self, node: ast.AST, values: Floats) -> list[Breakpoint] | None:
        """Where an expression takes these values."""
        inverse = _INVERSES.get(called(node) or "")
        if inverse is not None and isinstance(node, ast.Call) and len(node.args) == 1:
            with np.errstate(over="ignore"):
                return self._reaching(node.args[0], inverse(values))
        branches = self._branches(node)
        return None if branches is None else [Breakpoint(branch, values) for branch in branches]

    def _branches(self, node: ast.AST) -> list[LinearCombination] | None:
        """The linear combinations that a value may equal, in rows with or without gaps."""
        choices: list[ast.AST] = [node]
        if isinstance(node, ast.Call) and called(node) in ("nan_to_num", "fillna", "where"):
            owner = getattr(node.func, "value", node.func)
            is_method = bool(reads(owner, self.columns))
            choices = [*[owner] * is_method, *node.args[called(node) == "where" :]]
        branches = [self._linear(choice) for choice in choices]
        return [branch for branch in branches if branch] if all(branches) else None

    def _crossings(self, node: ast.AST, others: list[ast.expr]) -> list[Breakpoint] | None:
        differences = [self._difference(node, other) for other in others]
        return [Breakpoint(d, np.zeros(1)) for d in differences if d] if all(differences) else None


def _arithmetic(
    left: LinearCombination, op: ast.operator, right: LinearCombination
) -> LinearCombination | None:
    if isinstance(op, ast.Add | ast.Sub):
        return left.plus(right, 1 if isinstance(op, ast.Add) else -1)
    if isinstance(op, ast.Mult) and not (left.slopes and right.slopes):
        return left.times(right.constant) if left.slopes else right.times(left.constant)
    if isinstance(op, ast.Div) and not right.slopes and right.constant:
        return left.times(1 / right.constant)
    return None
