"""A factor of a formula, numeric or categorical, and finding its levels in the records."""

import ast
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmodels.errors import MsmodelsError
from msmodels.formula._expression import Expression
from msmodels.formula._syntax import called
from msmodels.formula._training import Training
from msmodels.inputs._columns import (
    Data,
    as_array,
    get_column,
    kind_of,
    labelled,
    level_codes,
    sorted_labels,
)
from msmodels.numerics._arrays import Column, Floats, Ints
from msmodels.timescales._dependence import Breakpoint, Dependence
from msmodels.timescales._integrate import search_life_lines

_MOST_LEVELS = 2000


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression that gives ``width`` numbers for a row, or else one of ``levels``."""

    name: str
    expression: Expression
    width: int = 0
    levels: tuple[Hashable, ...] | None = None

    @property
    def dependence(self) -> Dependence:
        return self.expression.dependence

    def find_steps(
        self, data: Data, timescales: Collection[str], length: Floats
    ) -> list[Breakpoint]:
        """Search for its undeclared steps, along records that start at ``data``."""

        def values(rows: Data, size: int) -> Floats | Ints:
            if self.levels is None:
                return self.numbers(rows, size)
            # Levels that nobody reaches are not among its own.
            value, complete = self.expression.evaluate(rows)
            codes = np.full(size, -1)
            codes[slice(None) if complete is None else complete] = labelled(_unboxed(value))[0]
            return codes

        read = {c.name: get_column(data, c.name) for c in self.expression.columns.values()}
        return search_life_lines(values, read, timescales, length, codes=self.levels is not None)

    def numbers(self, data: Data, size: int) -> Floats:
        if not size:
            return np.empty((0, self.width))
        value, complete = self.expression.evaluate(data)
        if complete is None:
            return _floats(value, self.name).reshape(size, self.width)
        filled = np.full((size, self.width), np.nan, order="F")
        filled[complete] = _floats(value, self.name).reshape(-1, self.width)
        return filled

    def dot(self, data: Data, size: int, coef: Floats) -> Floats:
        if self.expression.spline is not None:
            spline, argument = self.expression.spline
            x, complete = argument.evaluate(data)
            if complete is None:
                return spline.dot(x, coef)
        numbers = self.numbers(data, size)
        return (coef.T * numbers.T).T if self.width == 1 and coef.size < 8 else numbers @ coef

    def codes(self, data: Data, size: int) -> Ints:
        """Each row's level, or -1."""
        levels, columns = self.levels or (), self.expression.columns
        if self.expression.code in columns:
            name = columns[self.expression.code].name
            return level_codes(get_column(data, name), levels, f"Column {name!r}")
        value, complete = self.expression.evaluate(data)
        codes = level_codes(_unboxed(value), levels, f"The term {self.name}")
        if complete is None:
            return codes
        filled = np.full(size, -1, dtype=np.intp)
        filled[complete] = codes
        return filled


def learn_factor(
    name: str, expression: Expression, coding: Mapping[str, Any] | None, training: Training
) -> tuple[Factor, object]:
    """A factor of numbers or of levels, and its contrast. ``coding`` holds C's arguments."""
    sample = training.sample(expression)
    check_row_wise(expression, sample)
    value = expression.evaluate(sample)[0]
    if not np.size(_unboxed(value)):
        value = expression.evaluate(training.data)[0]
    kind = kind_of(_unboxed(value)) if np.ndim(_unboxed(value)) == 1 else "number"
    if coding is None and hasattr(value, "contrast"):  # from a function that returns C(...)
        coding = vars(value)
    if coding is None and kind not in ("text", "category", "bool"):
        if kind == "date":
            raise MsmodelsError(f"The term {name} holds dates. Convert them with ms.decimal_year.")
        return Factor(name, expression, int(np.prod(_floats(value, name).shape[1:]))), None
    levels, contrast = (coding or {}).get("levels"), (coding or {}).get("contrast")
    if levels is None and kind == "bool":
        return Factor(name, expression, levels=(False, True)), contrast
    levels = _used_levels(name, expression, levels, training)
    return Factor(name, expression, levels=levels), contrast


def _used_levels(
    name: str, expression: Expression, declared: Iterable[Hashable] | None, training: Training
) -> tuple[Hashable, ...]:
    if expression.code in expression.columns and training.varies(expression):
        raise MsmodelsError(
            f"The term {name} would have a new level at every moment, for in an exact fit the "
            "clocks run along each record. Use band(clock, breaks)."
        )
    used: dict[Hashable, None] = {}
    categories: dict[Hashable, None] = {}
    for rows in training.visited(expression):
        if expression.code in expression.columns:
            value = get_column(rows, expression.columns[expression.code].name)
        else:
            value = _unboxed(expression.evaluate(rows)[0])
        codes, labels = labelled(value)
        if called(expression.tree) == "cut" and (codes < 0).any():
            raise MsmodelsError(
                f"In the term {name}, some values lie outside the bins, which are open on one "
                "side. Extend the bins, or use band(x, breaks), whose outer bands have no end."
            )
        if isinstance(value, pd.Categorical):
            categories |= dict.fromkeys(labels)
        counts = np.bincount(codes[codes >= 0], minlength=len(labels))
        used |= {label: None for label, count in zip(labels, counts, strict=True) if count}
        if len(used) > _MOST_LEVELS:
            raise MsmodelsError(
                f"The term {name} has more than {_MOST_LEVELS:,} levels. If it is a measurement, "
                "make it numeric with pd.to_numeric, or group it with band(x, breaks)."
            )
    if not used:
        raise MsmodelsError(f"The term {name} is missing for every record.")
    if declared is None:
        return tuple(level for level in categories or sorted_labels(list(used)) if level in used)
    order = python_levels(declared)
    for label in used.keys() - set(order):
        raise MsmodelsError(f"The term {name} has the level {label!r}, which levels= omits.")
    return tuple(level for level in order if level in used)


def check_row_wise(expression: Expression, sample: Mapping[str, Column]) -> None:
    """Refuse code whose value for a row depends on the other rows: it cannot predict."""
    if _visibly_row_wise(expression):
        return
    _compare_with_parts(expression, sample)
    # What fills a gap shows only where there is one.
    optional = [name for name in sample if name not in expression.required]
    numbers = [name for name in optional if sample[name].dtype.kind in "fiu"]
    if numbers and len(sample[numbers[0]]) > 1:
        gaps = np.arange(len(sample[numbers[0]])) == 0
        with_gaps = {**sample, **{name: np.where(gaps, np.nan, sample[name]) for name in numbers}}
        try:
            expression.evaluate(with_gaps)
        except MsmodelsError:
            return
        _compare_with_parts(expression, with_gaps)


def _compare_with_parts(expression: Expression, sample: Mapping[str, Column]) -> None:
    whole = _as_objects(expression, sample)
    n = len(next(iter(sample.values())))
    parts = [slice(0, n // 2), slice(n // 2, n), slice(None, None, -1)]
    parts += [slice(i, i + 1) for i in np.linspace(0, n - 1, min(n, 5)).astype(int)]
    for rows in parts if n > 1 else ():
        try:
            part = _as_objects(expression, {name: values[rows] for name, values in sample.items()})
            if whole is not None and part is not None and _same(whole[rows], part):
                continue
        except MsmodelsError:
            pass
        raise MsmodelsError(
            f"The value of {expression.text} for a row depends on the other rows, so predictions "
            "would be wrong. Compute the mean, breaks or the like before the fit and name that "
            "variable in the formula, use center(x), or add the term as a column with lex.assign."
        )


def _visibly_row_wise(expression: Expression) -> bool:
    """Whether the code shows that it treats each row by itself."""
    if any(np.asarray(value).ndim for value in expression.constants.values()):
        return False
    for node in ast.walk(expression.tree):
        name = called(node)
        if isinstance(node, ast.Subscript) or (name is None and isinstance(node, ast.Call)):
            return False
        is_ufunc = isinstance(vars(np).get(name or ""), np.ufunc)
        if name is not None and name not in expression.transforms and not is_ufunc:
            return False
    return True


def _as_objects(expression: Expression, rows: Mapping[str, Column]) -> np.ndarray | None:
    """Its values as objects, one row each; None if it does not give one for each row."""
    result, complete = expression.evaluate(rows)
    value = np.asarray(_unboxed(result), dtype=object)
    size = len(next(iter(rows.values())))
    complete = np.ones(size, dtype=bool) if complete is None else complete
    if not value.ndim or len(value) != complete.sum():
        return None
    filled = np.full((size, int(np.prod(value.shape[1:]))), np.nan, dtype=object)
    filled[complete] = value.reshape(-1, filled.shape[1])
    return filled


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if pd.isna(first).all() and pd.isna(second).all():
        return True
    if first.shape != second.shape:
        return False
    try:
        a, b = first.astype(float), second.astype(float)
    except (TypeError, ValueError):
        known = ~pd.isna(first)
        return bool(
            (pd.isna(first) == pd.isna(second)).all() and (first[known] == second[known]).all()
        )
    scale = np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, rtol=1e-9, atol=1e-12 * scale, equal_nan=True)


def python_levels(levels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    return tuple(level.item() if isinstance(level, np.generic) else level for level in levels)


def _unboxed(value: Any) -> Column:
    """Plain values, also from a user's function that returns ``C(...)``."""
    return as_array(value.data if hasattr(value, "contrast") else value)


def _floats(value: ArrayLike, name: str) -> Floats:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise MsmodelsError(f"The term {name} must give numbers: {error}.") from error
