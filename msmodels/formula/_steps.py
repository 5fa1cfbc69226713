"""Reading from a factor's code where it steps or bends, or that this cannot be known.

A test such as ``np.abs(Per - 2009) < 0.01`` is solved from the outside in, until what is left is a
linear combination of columns. Whatever resists that is reported as undeclared.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np

from msmodels.formula._syntax import called, operands, reads
from msmodels.numerics._arrays import Floats
from msmodels.timescales._dependence import Breakpoint, Dependence, LinearCombination

#: Breakpoints, and the combinations in which there may be others.
Found: TypeAlias = Iterator[Breakpoint | LinearCombination]

_TESTS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "between"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
}
_CLIPS = {"minimum", "maximum", "fmin", "fmax", "clip"}
_ABSOLUTE = {"abs", "absolute", "fabs"}
_SIGNS = {"sign", "heaviside"}
_BINS = {"band": "breaks", "cut": "bins", "digitize": "bins", "isin": "values"}
_FILLS = {"nan_to_num", "fillna"}
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "fix": 0.0, "rint": 0.5}
_LOGIC = {"logical_and", "logical_or", "logical_not", "logical_xor"}
_GAPS = {"isnan", "isfinite", "isna", "notna", "isnull", "notnull"}
#: Calls that add no step in time to those of their arguments.
_STEPLESS = {
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "square", "cbrt", "reciprocal"),
    *("sin", "cos", "tanh", "arctan", "add", "subtract", "multiply", "divide", "power"),
    *("where", "mask", "select", "column_stack", *_LOGIC, *_FILLS, *_GAPS),
}
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "exp": np.log,
    "sqrt": np.square,
}
_ZERO = np.zeros(1)
#: The log of a bell-shaped term at its peak, and down its sides until nothing is left of it.
_DOWN_A_PEAK = -(np.array([0.0, 1, 2, 4]) ** 2)
#: Steps that repeat faster, as those of ``np.round(Age, 6)``, are too many to list.
_SHORTEST_PERIOD = 1e-3


class _Stairs(NamedTuple):
    """About ``inner / unit``. It steps at ``shift`` plus each multiple of ``width``."""

    inner: ast.expr
    width: float
    shift: float = 0.0
    unit: float = 1.0


@dataclass(frozen=True)
class DependenceAnalysis:
    """Finds the `Dependence` of compiled code, given what its placeholders stand for."""

    columns: Mapping[str, str]
    constants: Mapping[str, object]
    #: Of each fitted transform; None where they are not known.
    knots: Mapping[str, Floats | None]

    def dependence(self, tree: ast.AST) -> Dependence:
        with np.errstate(all="ignore"):
            found = list(self._steps(tree))
        return Dependence(
            frozenset(self.columns[key] for key in reads(tree, self.columns)),
            tuple(self._arguments(tree)),
            tuple(one for one in found if isinstance(one, Breakpoint)),
            tuple(one for one in found if isinstance(one, LinearCombination)),
        )

    def _steps(self, node: ast.AST) -> Found:
        """Where the node steps or bends."""
        if not reads(node, self.columns) or self.linear(node):
            return
        name, args = self._call(node)
        knots = self._numbers(node, 1, "xp") if name == "interp" else self.knots.get(name)
        if isinstance(node, ast.Compare):
            for left, right in pairwise([node.left, *node.comparators]):
                yield from self._meetings(left, right)
        elif name in _TESTS:
            for other in args[1:]:
                yield from self._meetings(args[0], other)
        elif name in _SIGNS:
            yield from self._crossings(args[0], _ZERO)
        elif name in _BINS and (edges := self._numbers(node, 1, _BINS[name])) is not None:
            if edges.ndim:
                yield from self._crossings(args[0], edges.ravel())
            elif name == "band":
                yield from self._crossings(args[0], _ZERO, float(edges))
            else:
                yield from self._unsolved(args[0])
        elif stairs := self._stairs(node):
            yield from self._crossings(stairs.inner, _ZERO + stairs.shift, stairs.width)
        else:
            if remainder := self._remainder(node):
                yield from self._crossings(remainder[0], _ZERO, remainder[1])
            elif name in _CLIPS:
                for other in args[1:]:
                    yield from self._meetings(args[0], other)
            elif name in _ABSOLUTE or knots is not None:
                yield from self._crossings(args[0], _ZERO if knots is None else knots)
            elif name in _FILLS | _GAPS:
                yield from self._edges_of_domain(args[0])
            elif name == "exp" and any(self._power(part) for part in ast.walk(node)):
                peak = self._crossings(args[0], _DOWN_A_PEAK)
                yield from (point for point in peak if isinstance(point, Breakpoint))
            elif self._may_hide_steps(node):
                for child in operands(node):
                    yield from () if self._is_stepwise(child) else self._arguments(child)
            for child in operands(node):
                yield from self._steps(child)

    def _meetings(self, left: ast.expr, right: ast.expr) -> Found:
        """Where one side passes the other."""
        if difference := self._difference(left, right):
            yield Breakpoint(difference, _ZERO)
            return
        if not reads(left, self.columns):
            left, right = right, left
        if isinstance(value := self._constant(right), Real):
            yield from self._crossings(left, np.array([value], dtype=float))
        elif isinstance(value, str | None) and not reads(right, self.columns):
            yield from self._steps(left)
        else:
            yield from self._unsolved(left)
            yield from self._unsolved(right)

    def _crossings(self, node: ast.expr, values: Floats, period: float = 0.0) -> Found:
        """Where the node reaches or jumps over one of the values, which may have a period."""
        values = values[np.isfinite(values)]
        name, args = self._call(node)
        if not reads(node, self.columns) or not len(values):
            return
        if linear := self.linear(node):
            fine = 0 < period < _SHORTEST_PERIOD * max(map(abs, linear.slopes.values()))
            yield linear if fine else Breakpoint(linear, values, period)
        elif scaled := self._scaled(node):
            inner, slope, constant = scaled
            yield from self._crossings(inner, (values - constant) / slope, period / abs(slope))
        elif name in _FILLS | _CLIPS:
            yield from self._edges_of_domain(args[0]) if name in _FILLS else ()
            for branch in args:
                yield from self._crossings(branch, values, period)
        elif name in ("where", "mask") and len(args) > 1:
            condition = args.pop(self._is_method(node))
            yield from self._steps(condition)
            for branch in args:
                yield from self._crossings(branch, values, period)
        elif (remainder := self._remainder(node)) and not 0 < period < remainder[1] / 1000:
            inner, length = remainder
            inside = Breakpoint(LinearCombination({}), values, period).within(0, length)
            yield from self._crossings(inner, np.union1d(inside % length, 0), length)
        elif not period and (solved := self._solved(node, values)):
            yield from self._crossings(*solved)
        else:
            yield from self._unsolved(node)

    def _solved(self, node: ast.expr, values: Floats) -> tuple[ast.expr, Floats, float] | None:
        """A function's argument, with where it gives these values and the period of that."""
        name, args = self._call(node)
        if stairs := self._stairs(node):
            step = np.floor((values * stairs.unit - stairs.shift) / stairs.width + 1e-9)
            near = np.unique(step[:, None] + [-1, 0, 1])
            return stairs.inner, stairs.shift + stairs.width * near, 0.0
        if name in _INVERSES:
            return args[0], _INVERSES[name](values), 0.0
        if name in ("sin", "cos"):
            angles = np.append(np.arccos(values), -np.arccos(values))
            return args[0], angles + np.pi / 2 * (name == "sin"), 2 * np.pi
        if power := (args[0], 1.0) if name in _ABSOLUTE else self._power(node):
            roots = np.abs(values) ** (1 / power[1])
            return power[0], np.union1d(roots, -roots), 0.0
        return None

    def _edges_of_domain(self, node: ast.expr) -> Found:
        """Where a log or a root stops being missing."""
        for part in ast.walk(node):
            name, args = self._call(part)
            if name in _INVERSES and name != "exp":
                yield from self._crossings(args[0], _ZERO - (name == "log1p"))
            elif (power := self._power(part)) and power[1] % 1:
                yield from self._crossings(power[0], _ZERO)

    def _unsolved(self, node: ast.AST) -> Found:
        """Where it may pass a value: at its steps, and anywhere if it is not flat between them."""
        yield from self._steps(node)
        if not self._is_stepwise(node):
            yield from self._arguments(node)

    def _may_hide_steps(self, node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.FloorDiv | ast.Mod)
        if called(node) == "astype":
            return self._cast(node) != "f"
        return isinstance(node, ast.Call) and called(node) not in _STEPLESS

    def _is_stepwise(self, node: ast.AST) -> bool:
        """Whether it is constant between its steps, so that any function of it is too."""
        if isinstance(node, ast.Name):
            return node.id not in self.columns
        if isinstance(node, ast.Compare) or called(node) in {*_TESTS, *_SIGNS, *_BINS, *_GAPS}:
            return True
        return bool(self._stairs(node)) or all(map(self._is_stepwise, operands(node)))

    def _arguments(self, node: ast.AST) -> Iterator[LinearCombination]:
        """The largest linear combinations of which it is a function."""
        linear = self.linear(node)
        if linear is None and isinstance(node, ast.Compare) and len(node.ops) == 1:
            linear = self._difference(node.left, node.comparators[0])
        if linear is None:
            for child in operands(node):
                yield from self._arguments(child)
        elif linear.slopes:
            yield linear

    def linear(self, node: ast.AST) -> LinearCombination | None:
        """The node as a linear combination of columns, if it is one."""
        if isinstance(node, ast.Name) and node.id in self.columns:
            return LinearCombination.of(self.columns[node.id])
        if isinstance(value := self._constant(node), Real):
            return LinearCombination({}, float(value))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            inner = self.linear(node.operand)
            return inner and inner.times(-1)
        if isinstance(node, ast.BinOp):
            left, right = self.linear(node.left), self.linear(node.right)
            return _arithmetic(left, node.op, right) if left and right else None
        return None

    def _difference(self, left: ast.AST, right: ast.AST) -> LinearCombination | None:
        first, second = self.linear(left), self.linear(right)
        return first.plus(second, -1) if first and second else None

    def _scaled(self, node: ast.AST) -> tuple[ast.expr, float, float] | None:
        """The node as an operand times a number, plus a number."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return node.operand, -1.0, 0.0
        if not isinstance(node, ast.BinOp):
            return None
        inner = node.left if reads(node.left, self.columns) else node.right
        left, right = (
            LinearCombination.of("") if side is inner else self.linear(side)
            for side in (node.left, node.right)
        )
        whole = _arithmetic(left, node.op, right) if left and right else None
        if whole is None or list(whole.slopes) != [""] or not whole.slopes[""]:
            return None
        return inner, whole.slopes[""], whole.constant

    def _stairs(self, node: ast.AST) -> _Stairs | None:
        name, args = self._call(node)
        if name in _ROUNDINGS or (name == "astype" and self._cast(node) in ("i", "u")):
            return _Stairs(args[0], 1.0, _ROUNDINGS.get(name, 0.0))
        if name in ("round", "around"):
            digits = self._constant(args[1]) if len(args) > 1 else 0
            width = 10.0 ** -float(digits) if isinstance(digits, Real | int) else None
            return _Stairs(args[0], width, width / 2) if width else None
        divided = self._with_number(node, ast.FloorDiv, "floor_divide")
        return divided and _Stairs(*divided, unit=divided[1])

    def _remainder(self, node: ast.AST) -> tuple[ast.expr, float] | None:
        return self._with_number(node, ast.Mod, "mod", "remainder")

    def _power(self, node: ast.AST) -> tuple[ast.expr, float] | None:
        name, args = self._call(node)
        return (args[0], 2.0) if name == "square" else self._with_number(node, ast.Pow, "power")

    def _with_number(
        self, node: ast.AST, op: type[ast.operator], *names: str
    ) -> tuple[ast.expr, float] | None:
        """The operands of this operator or function, if the second is a number above 0."""
        name, args = self._call(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, op):
            args = [node.left, node.right]
        elif name not in names or len(args) != 2:
            return None
        value = self._constant(args[1])
        return (args[0], float(value)) if isinstance(value, Real) and float(value) > 0 else None

    def _call(self, node: ast.AST) -> tuple[str, list[ast.expr]]:
        """The name of the function or method that it calls on a column, and all the arguments."""
        if not isinstance(node, ast.Call):
            return "", []
        owner = [node.func.value] if self._is_method(node) else []  # type: ignore[attr-defined]
        args = [*owner, *node.args]
        return (
            (called(node) or "", [*args, *(k.value for k in node.keywords)]) if args else ("", [])
        )

    def _is_method(self, node: ast.AST) -> bool:
        function = getattr(node, "func", None)
        return isinstance(function, ast.Attribute) and bool(reads(function, self.columns))

    def _constant(self, node: ast.AST) -> object:
        return self.constants.get(node.id) if isinstance(node, ast.Name) else None

    def _numbers(self, node: ast.AST, place: int, keyword: str) -> Floats | None:
        """An argument of a call, if it is constant numbers."""
        keywords = getattr(node, "keywords", [])
        args = self._call(node)[1]
        given = args[place : len(args) - len(keywords)][:1]
        given += [k.value for k in keywords if k.arg == keyword]
        value = self._constant(given[0]) if given else None
        numbers = np.asarray(list(value) if isinstance(value, set | frozenset) else value)
        return numbers.astype(float) if numbers.dtype.kind in "fiu" else None

    def _cast(self, node: ast.AST) -> str | None:
        """The kind of NumPy type that ``astype`` is given."""
        try:
            return np.dtype(self._constant(self._call(node)[1][1]) or object).kind  # type: ignore[call-overload]
        except (TypeError, IndexError):
            return None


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
