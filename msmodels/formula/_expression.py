"""Evaluating a factor's compiled code on rows, with the transforms that were fitted for it."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import CodeType
from typing import Any, Protocol

import cloudpickle
import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import ArrayLike

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.formula._starts import RecordStarts
from msmodels.formula._steps import DependenceAnalysis
from msmodels.formula._syntax import reads, required
from msmodels.formula._values import Json, decode, encode
from msmodels.formula.splines._basis import Spline
from msmodels.inputs._columns import Data, FittedColumn
from msmodels.numerics._arrays import Bools, Column, Floats
from msmodels.timescales._bands import band
from msmodels.timescales._dependence import Dependence, LinearCombination

#: A function that a formula calls.
Function = Callable[..., ArrayLike]
#: The names that compiled code may use besides its own placeholders.
KNOWN_NAMES = {"np": np, "pd": pd, "abs": abs, "band": band}
_PATSY_TRANSFORMS = {
    name: getattr(patsy.builtins, name).__patsy_stateful_transform__
    for name in ("center", "standardize", "bs", "cr", "cc", "te")
}


class Stateful(Protocol):
    """patsy's protocol for a function that learns from the data of a fit."""

    memorize_chunk: Callable[..., None]
    memorize_finish: Callable[[], None]
    transform: Function


@dataclass(frozen=True, eq=False)
class Memorized:
    """What a stateful transform has learnt. patsy's own objects refuse to be pickled."""

    kind: type[Stateful]
    state: Mapping[str, ArrayLike]

    @classmethod
    def of(cls, fitted: Stateful) -> "Memorized":
        state = {
            key: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
            for key, value in vars(fitted).items()
        }
        return cls(type(fitted), state)

    def __reduce__(self) -> tuple[object, ...]:
        return Memorized, (self.kind, self.state)

    @cached_property
    def _restored(self) -> Stateful:
        restored = object.__new__(self.kind)
        vars(restored).update(self.state)
        return restored

    @property
    def name(self) -> str | None:
        """patsy's name for it; None for a user's."""
        return next((name for name, kind in _PATSY_TRANSFORMS.items() if kind is self.kind), None)

    @property
    def knots(self) -> Floats | None:
        """Where it bends, if that is known."""
        if self.name in ("center", "standardize"):
            return np.empty(0)
        return np.unique(self.state["_all_knots"]) if self.name in ("bs", "cr") else None

    def __call__(self, *args: object, **options: object) -> ArrayLike:
        return self._restored.transform(*args, **options)


@dataclass(frozen=True, eq=False)
class Expression:
    """Python code over placeholders, and what each of them stands for.

    ``_c0`` is a column, ``_k0`` a constant, ``_t0`` a fitted transform such as a spline, and
    ``_f0`` a function of the user's, kept with the name that it had in the formula.
    """

    text: str
    code: str
    columns: Mapping[str, FittedColumn]
    constants: Mapping[str, object]
    transforms: Mapping[str, Spline | Memorized]
    functions: Mapping[str, tuple[str, Function]]

    def __reduce__(self) -> tuple[object, ...]:
        # cloudpickle carries lambdas and functions from scripts and notebooks.
        fields = [getattr(self, name) for name in self.__dataclass_fields__]
        return _unpickle, (cloudpickle.dumps(fields),)

    @cached_property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @cached_property
    def dependence(self) -> Dependence:
        return self._analysis().dependence(self.tree)

    @cached_property
    def linear(self) -> LinearCombination | None:
        """It as a linear combination of columns, if it is one."""
        return self._analysis().linear(self.tree)

    def _analysis(self) -> DependenceAnalysis:
        names = {key: column.name for key, column in self.columns.items()}
        knots = {key: transform.knots for key, transform in self.transforms.items()}
        return DependenceAnalysis(names, self.constants, knots)

    @cached_property
    def required(self) -> frozenset[str]:
        """The columns whose missing values make the result missing."""
        return frozenset(self.columns[key].name for key in required(self.tree, self.columns))

    @cached_property
    def spline(self) -> tuple[Spline, "Expression"] | None:
        """If it is a spline of something: that spline, and its argument."""
        if not isinstance(self.tree, ast.Call):
            return None
        spline = self.transforms.get(getattr(self.tree.func, "id", ""))
        return (spline, self.part(self.tree.args[0])) if isinstance(spline, Spline) else None

    def part(self, node: ast.expr) -> "Expression":
        """A subexpression, with only the columns that it reads."""
        columns = {key: self.columns[key] for key in reads(node, self.columns)}
        code = ast.unparse(node)
        return Expression(self.text, code, columns, self.constants, self.transforms, self.functions)

    def evaluate(self, data: Data) -> tuple[ArrayLike, Bools | None]:
        """Its value on the complete rows, and which those are: None if all."""
        if isinstance(data, RecordStarts) and self._may_step(data.timescales):
            data = data.past_steps([c.name for c in self.columns.values()], self.evaluate)
        inputs, complete = {}, None
        for key, column in self.columns.items():
            inputs[key], missing = column.read(data)
            if column.name in self.required and missing.any():
                complete = ~missing if complete is None else complete & ~missing
            elif inputs[key].dtype.kind == "b" and missing.any():
                inputs[key] = self._with_gaps(inputs[key], missing)
        if complete is not None:
            if not complete.any():
                return np.empty(0), complete
            inputs = {key: values[complete] for key, values in inputs.items()}
        if self.code in inputs:
            return inputs[self.code], complete
        if self._wants_series:
            inputs = {key: pd.Series(values, copy=True) for key, values in inputs.items()}
        return self._run(inputs), complete

    def _may_step(self, timescales: Collection[str]) -> bool:
        if self.spline is not None:
            return self.spline[1]._may_step(timescales)
        moving = any(point.combination.speed(timescales) for point in self.dependence.breakpoints)
        return moving or not self.dependence.smooth(timescales)

    def _with_gaps(self, truths: Bools, missing: Bools) -> Column:
        """Truth values in a type that can show ``fillna`` or ``np.isnan`` which are missing."""
        if self._wants_series:
            return pd.arrays.BooleanArray(truths, missing)
        return np.where(missing, np.nan, truths)

    def _run(self, inputs: Mapping[str, ArrayLike]) -> ArrayLike:
        try:
            with np.errstate(all="ignore"):
                return eval(self._compiled, {**self._namespace, **inputs})
        except MsmodelsError:
            raise
        except Exception as error:
            raise MsmodelsError(
                f"The term {self.text} could not be computed. {type(error).__name__}: {error}"
            ) from error

    @cached_property
    def _compiled(self) -> CodeType:
        return compile(self.code, "<formula>", "eval")

    @cached_property
    def _namespace(self) -> dict[str, object]:
        functions = {key: function for key, (_, function) in self.functions.items()}
        return {**KNOWN_NAMES, **self.constants, **self.transforms, **functions}

    @cached_property
    def _wants_series(self) -> bool:
        """Methods and users' functions get Series, as they would from patsy."""
        attributes = (node for node in ast.walk(self.tree) if isinstance(node, ast.Attribute))
        return bool(self.functions) or any(reads(node, self.columns) for node in attributes)

    def to_dict(self) -> dict[str, Json]:
        return {
            "text": self.text,
            "code": self.code,
            "columns": {
                key: [c.name, c.kind, encode(c.levels), c.ordered]
                for key, c in self.columns.items()
            },
            "constants": {key: encode(value) for key, value in self.constants.items()},
            "transforms": {
                key: _dump_transform(t, self.text) for key, t in self.transforms.items()
            },
            "functions": {key: name for key, (name, _) in self.functions.items()},
        }

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], functions: Mapping[str, Function]
    ) -> "Expression":
        absent = [name for name in stored["functions"].values() if name not in functions]
        if absent:
            raise MsmodelsError(
                f"The term {stored['text']} calls your own {some(absent)}. Pass it by name: "
                f"functions={{{absent[0]!r}: ...}}."
            )
        columns = {
            key: FittedColumn(name, kind, decode(levels), ordered)
            for key, (name, kind, levels, ordered) in stored["columns"].items()
        }
        return cls(
            stored["text"],
            stored["code"],
            columns,
            {key: decode(value) for key, value in stored["constants"].items()},
            {key: _load_transform(value) for key, value in stored["transforms"].items()},
            {key: (name, functions[name]) for key, name in stored["functions"].items()},
        )


def _unpickle(fields: bytes) -> Expression:
    return Expression(*cloudpickle.loads(fields))


def _dump_transform(transform: Spline | Memorized, term: str) -> dict[str, Json]:
    if isinstance(transform, Spline):
        kind = "Ps" if transform.penalised else "Ns"
        knots, pieces = transform.knots.tolist(), transform.pieces.tolist()
        return {"kind": kind, "knots": knots, "pieces": pieces}
    if transform.name:
        return {"kind": transform.name, "state": encode(dict(transform.state))}
    raise MsmodelsError(
        f"The term {term} uses your own stateful transform, which cannot be stored. "
        "Write it as a plain function of the columns."
    )


def _load_transform(stored: Mapping[str, Any]) -> Spline | Memorized:
    kind = stored["kind"]
    if kind in _PATSY_TRANSFORMS:
        return Memorized(_PATSY_TRANSFORMS[kind], decode(stored["state"]))
    if kind not in ("Ns", "Ps"):
        raise MsmodelsError(f"The stored formula uses an unknown transform, {kind!r}.")
    knots, pieces = np.array(stored["knots"], dtype=float), np.array(stored["pieces"], dtype=float)
    return Spline(knots, pieces, kind == "Ps")
