"""Compiling a factor's text: look up its names, and fit its splines and other transforms."""

import ast
import builtins
import copy
import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from msmodels._messages import unknown
from msmodels.errors import MsmodelsError
from msmodels.formula._expression import KNOWN_NAMES, Expression, Function, Memorized, Stateful
from msmodels.formula._operators import Kind, Operators, regrouped
from msmodels.formula._syntax import called, column_of, operands, parse, reads
from msmodels.formula._training import Training
from msmodels.formula.splines._basis import Spline
from msmodels.formula.splines._knots import Argument
from msmodels.formula.splines._natural import Ns, PatsyNs, Ps, fit_ns, fit_ps
from msmodels.inputs._columns import FittedColumn, as_array, kind_of

T = TypeVar("T")

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.NamedExpr)
_FROM_R = {
    "c": "Write a list, as in [0, 30, 100].",
    "cluster": 'Use .fit(cov_type="cluster") for persons, or .fit(groups="column").',
    "factor": "Write C(x).",
    "frailty": "There are no frailties here. Use C(group), or strata= in ms.cox.",
    "ifelse": "Write np.where(condition, a, b).",
    "offset": "Pass offset= to ms.poisson or ms.cox. The time at risk needs none.",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "poly": "Write x + I(x ** 2), or the spline Ns(x, df=2).",
    "pspline": "Write Ps(x), in ms.poisson.",
    "relevel": "Write C(x, Treatment(level)).",
    "s": "Write Ps(x), in ms.poisson.",
    "strata": "Pass strata= to ms.cox.",
    "tt": "Write the term with a clock, as in x:np.log(t), and pass exact=True.",
}


class Compiler(ast.NodeTransformer):
    """Compiles one factor. Without ``training``, its transforms must be fitted already."""

    def __init__(
        self,
        text: str,
        available: Collection[str],
        env: Mapping[str, object],
        training: Training | None,
        learnt: dict[str, FittedColumn],
    ) -> None:
        self.text, self.available, self.training, self.learnt = text, available, training, learnt
        self.env, self.builtin = env, {**_PATSY, **KNOWN_NAMES, "Ns": Ns, "Ps": Ps}
        self.columns: dict[str, FittedColumn] = {}
        self.constants: dict[str, object] = {}
        self.transforms: dict[str, Spline | Memorized] = {}
        self.functions: dict[str, tuple[str, Function]] = {}
        #: The arguments of ``C``.
        self.coding: dict[str, Any] | None = None
        #: None for another library's formula, which keeps the meaning that it was fitted with.
        self._operators = training and Operators(
            text, self._kind, self._sampled, partial(_bind, self.constants, "_k")
        )

    def compile(self, code: str) -> Expression:
        tree = parse(code)
        if self.training is not None:
            tree = regrouped(code, self.available)
            _refuse_caret(tree, self.text)
        if not reads(tree, self.available):
            self._value(tree)
            raise MsmodelsError(
                f"The term {self.text} reads no column of the records, so it could not be "
                "computed for a prediction. Add it as a column with lex.assign."
            )
        if self._operators and isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            sides = map(self._rewrite, copy.deepcopy([tree.left, tree.right]))
            self._operators.refuse_grouping(*sides)
        while isinstance(tree, ast.Call) and self._function(tree.func) is _PATSY["I"] and tree.args:
            tree = tree.args[0]
        if isinstance(tree, ast.Call) and self._function(tree.func) is _PATSY["C"]:
            self.coding = self._options(patsy.builtins.C, tree)
            tree = tree.args[0]
        return self._expression(self._rewrite(tree))

    def visit(self, node: ast.AST) -> ast.AST:
        """Called by ``generic_visit`` on each child of a node."""
        return self._rewrite(node) if isinstance(node, ast.expr) else self.generic_visit(node)

    def _expression(self, node: ast.expr) -> Expression:
        tables = self.columns, self.constants, self.transforms, self.functions
        return Expression(self.text, "", *tables).part(node)

    def _rewrite(self, node: ast.expr) -> ast.expr:
        """The node with placeholders for its columns, constants and functions."""
        if isinstance(node, ast.Slice | ast.Starred):
            return self._rewrite_children(node)
        name = column_of(node, self.available)
        if name is not None:
            return self._column(name)
        if not reads(node, self.available):
            return _bind(self.constants, "_k", _snapshot(self._value(node)))
        if isinstance(node, _SCOPES):
            raise MsmodelsError(
                f"The term {self.text} has a lambda or a comprehension over a column. "
                "Move it into a function, and call that in the formula."
            )
        if self._operators and isinstance(node, ast.Compare):
            self._operators.refuse_negated(node)
        node = self._call(node) if isinstance(node, ast.Call) else self._rewrite_children(node)
        return self._operators.rewrite(node) if self._operators else node

    def _sampled(self, node: ast.expr) -> pd.Series:
        """A compiled operand's values in a few records."""
        part = self._expression(node)
        return pd.Series(as_array(part.evaluate(self._need_training().sample(part))[0]).ravel())

    def _kind(self, node: ast.expr) -> Kind:
        """What a compiled operand holds in the records."""
        part, training = self._expression(node), self._need_training()
        value = part.evaluate(training.sample(part))[0]
        if part.columns and (not np.size(value) or kind_of(as_array(value)) == "integer"):
            value = part.evaluate(training.data)[0]
        array = as_array(value).ravel()
        if pd.api.types.infer_dtype(getattr(array, "categories", array)) == "string":
            return "text"
        kind = kind_of(array)
        if kind not in ("integer", "number"):
            return "condition" if kind == "bool" else "other"
        if not part.columns:
            return "mask" if kind == "integer" else "number"
        values = pd.Series(array).dropna()
        binary = ((values == 0) | (values == 1)).all()
        if kind == "integer":
            return "indicator" if binary else "integer"
        # Truth values come as numbers only while some are missing.
        with_gaps = binary and all(column.kind == "bool" for column in part.columns.values())
        return "truths" if with_gaps else "number"

    def _rewrite_children(self, node: ast.expr) -> ast.expr:
        self.generic_visit(node)
        return node

    def _column(self, name: str) -> ast.Name:
        for key, column in self.columns.items():
            if column.name == name:
                return ast.Name(key)
        if name not in self.learnt:
            self.learnt[name] = self.training.column(name) if self.training else FittedColumn(name)
        return _bind(self.columns, "_c", self.learnt[name])

    def _call(self, node: ast.Call) -> ast.expr:
        function = self._function(node.func)
        if function is None:
            return self._rewrite_children(node)
        if (function is _PATSY["I"] or function is _PATSY["C"]) and node.args:
            return self._rewrite(node.args[0])
        owner: Stateful | None = getattr(function, "__self__", None)
        if isinstance(owner, PatsyNs):
            return self._transform(owner.spline, [self._rewrite(node.args[0])], [])
        if function is Ns or function is Ps:
            return self._spline(function, node)
        args = [self._rewrite(arg) for arg in node.args]
        keywords = [ast.keyword(k.arg, self._rewrite(k.value)) for k in node.keywords]
        if owner is not None and hasattr(owner, "memorize_finish"):
            return self._transform(Memorized.of(owner), args, keywords)
        if hasattr(function, "__patsy_stateful_transform__"):
            fitted = self._learn(function.__patsy_stateful_transform__(), args, keywords)
            return self._transform(fitted, args, keywords)
        name = _library_name(function)
        if name is not None:
            return ast.Call(parse(name), args, keywords)
        named = (ast.unparse(node.func), _snapshot(function))
        return ast.Call(_bind(self.functions, "_f", named), args, keywords)

    def _transform(
        self, fitted: Spline | Memorized, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> ast.Call:
        return ast.Call(_bind(self.transforms, "_t", fitted), args, keywords)

    def _spline(self, function: Function, node: ast.Call) -> ast.Call:
        options = self._options(function, node)
        name, tree = ast.unparse(node.args[0]), self._rewrite(node.args[0])
        argument, training = self._expression(tree), self.training
        observed = Argument(name, lambda: self._need_training().values(argument))
        if training is not None and training.events is not None:
            events, key = training.events, _bare_column(argument)
            source = argument if key is None else argument.part(ast.Name(key))
            duration = key is not None and argument.columns[key].name in training.durations
            over_time = partial(training.over_time, argument) if training.runs(argument) else None
            observed = Argument(
                name, observed.values, lambda: source.evaluate(events)[0], duration, over_time
            )
        spline = (fit_ns if function is Ns else fit_ps)(observed, **options)
        return self._transform(spline, [tree], [])

    def _learn(
        self, fitted: Stateful, args: list[ast.expr], keywords: list[ast.keyword]
    ) -> Memorized:
        training = self._need_training()

        def value(node: ast.expr) -> ArrayLike:
            part = self._expression(node)
            return training.values(part) if part.columns else part.evaluate({})[0]

        values, options = [value(arg) for arg in args], {k.arg: value(k.value) for k in keywords}
        try:
            fitted.memorize_chunk(*values, **options)  # type: ignore[arg-type]
            fitted.memorize_finish()
        except (TypeError, ValueError) as error:
            raise MsmodelsError(f"The term {self.text} could not be set up: {error}") from error
        return Memorized.of(fitted)

    def _need_training(self) -> Training:
        if self.training is None:
            raise MsmodelsError(
                f"The term {self.text} has not remembered the data of its fit: patsy does that "
                "only for a transform under a bare name. Import it by name and fit again."
            )
        return self.training

    def _options(self, function: Function, node: ast.Call) -> dict[str, Any]:
        """A call's arguments after the first, by name."""
        args = [self._value(arg) for arg in node.args[1:]]
        options = {str(k.arg): self._value(k.value) for k in node.keywords if k.arg}
        for keyword in node.keywords:
            options |= {} if keyword.arg else self._value(keyword.value)
        try:
            if not node.args:
                raise TypeError("the column must come first, without a keyword")
            bound = inspect.signature(function).bind(None, *args, **options).arguments
        except TypeError as error:
            raise MsmodelsError(f"The term {self.text} is miswritten: {error}.") from error
        return dict(list(bound.items())[1:])

    def _function(self, node: ast.expr) -> Function | None:
        """What is called; None for a method of a column."""
        if not isinstance(node, ast.Name):
            return None if reads(node, self.available) else self._value(node)
        for names in (self.env, self.builtin, vars(builtins)):
            if callable(function := names.get(node.id)):
                return function
        error = unknown("function", node.id, ["Ns", "Ps", "C", "I", "band"])
        if node.id in _FROM_R:
            error = MsmodelsError(f"Unknown function {node.id!r}. {_FROM_R[node.id]}")
        elif callable(getattr(np, node.id, None)):
            error = MsmodelsError(f"Unknown function {node.id!r}. Did you mean np.{node.id}?")
        raise MsmodelsError(f"In the term {self.text}: {error}")

    def _value(self, node: ast.expr) -> Any:
        """The value of code that reads no column."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
            raise unknown("column", self._value(node.args[0]), self.available)
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        scope = {n: s[n] for s in (self.builtin, self.env) for n in names if n in s}
        for part in ast.walk(node):
            if isinstance(part, ast.Call) and isinstance(part.func, ast.Name):
                scope[part.func.id] = self._function(part.func)
        for name in _free_names(node):
            if name not in scope and not hasattr(builtins, name):
                raise self._unknown_name(name)
        if isinstance(node, ast.Call) and scope.get(called(node) or "") in (Ns, Ps):
            raise self._unknown_name(ast.unparse(node.args[0]) if node.args else "")
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
        except Exception as error:
            raise MsmodelsError(
                f"In the term {self.text}, {ast.unparse(node)} could not be computed. "
                f"{type(error).__name__}: {error}"
            ) from error

    def _unknown_name(self, name: str) -> MsmodelsError:
        if name in self.available:
            return MsmodelsError(
                f"In the term {self.text}, an option depends on the column {name!r}. Compute "
                "its value before the fit, and name that variable in the formula."
            )
        return MsmodelsError(f"In the term {self.text}: {unknown('column', name, self.available)}")


def _refuse_caret(tree: ast.expr, text: str) -> None:
    """R's power is Python's exclusive or, which on whole numbers gives nonsense with no error."""
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        raise MsmodelsError(
            f"The term {text} has ^, which in Python is not a power. Write I(x ** 2) for a square, "
            "or != for an exclusive or."
        )


def _bind(table: dict[str, T], prefix: str, value: T) -> ast.Name:
    key = f"{prefix}{len(table)}"
    table[key] = value
    return ast.Name(key)


def _free_names(node: ast.AST) -> list[str]:
    if isinstance(node, _SCOPES):
        return []
    if isinstance(node, ast.Name):
        return [node.id]
    return [name for child in operands(node) for name in _free_names(child)]


def _bare_column(argument: Expression) -> str | None:
    """The column that is a spline's argument, as it stands or with its gaps filled."""
    tree = argument.tree
    if isinstance(tree, ast.Call) and called(tree) in ("nan_to_num", "fillna"):
        tree = tree.args[0] if called(tree) == "nan_to_num" else getattr(tree.func, "value", tree)
    return tree.id if isinstance(tree, ast.Name) and tree.id in argument.columns else None


def _library_name(function: Function) -> str | None:
    """The name of a function that needs no storing, however it was imported."""
    name = getattr(function, "__name__", "")
    for prefix, module in (("np", np), ("pd", pd)):
        if vars(module).get(name) is function:
            return f"{prefix}.{name}"
    return name if KNOWN_NAMES.get(name) is function else None


def _snapshot(value: T) -> T:
    """A copy that later changes do not reach, even changes to a function's global variables."""
    with suppress(Exception):  # What cannot be copied still works in this process.
        if callable(value):
            return cloudpickle.loads(cloudpickle.dumps(value))
        return copy.deepcopy(value)
    return value
