"""What each variable of a fit contributes to its linear predictor, against a reference."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.formula._factor import Factor
from msmodels.formula._term import Term
from msmodels.numerics._arrays import Floats
from msmodels.plotting import _style as style
from msmodels.regression.base._fitted import Fitted
from msmodels.regression.base._new_data import design_rows
from msmodels.regression.base._sample import Sample
from msmodels.reporting._groups import Groups

_POINTS = 201
#: The share of the records left out at each end, where a few would set the whole scale.
_TAIL = 0.005
_MOST_DISCRETE = 6


@dataclass(frozen=True)
class Effect:
    """One variable's values and, by the levels that it interacts with, its estimates and errors."""

    x: Any
    discrete: bool
    curves: dict[str, tuple[Floats, Floats]]


@dataclass(frozen=True)
class _Axis:
    """A variable's values, the columns' values that give them, and those at its reference."""

    x: Any
    discrete: bool
    rows: pd.DataFrame
    reference: pd.DataFrame


def effects(fitted: Fitted, sample: Sample, reference: Mapping[str, Any]) -> dict[str, Effect]:
    """By name: each column, and each expression of several columns such as ``Age - DMdur``.

    All terms in a variable count together, so that ``x + I(x**2)`` is one curve.
    """
    factors: dict[str, list[Factor]] = {}
    for term in fitted.design.terms:
        for factor in filter(_columns, term.factors):
            factors.setdefault(_variable(factor), []).append(factor)
    read = [name for name in sample.data if name in fitted.design.columns]
    for name in reference.keys() - set(read):
        raise unknown("column in reference", name, read)
    # Both ends of the records, since a clock runs on after the start.
    picked = np.arange(0, sample.size, 1 + sample.size // 50_000)
    spread = pd.concat([sample.at(picked, 0.0), sample.at(picked, 1.0)], ignore_index=True)
    every = [factor for own in factors.values() for factor in own]
    levels = {name: found for name in read if (found := _levels(sample, name, every)) is not None}
    events = sample.at_events()
    usual = {
        name: levels[name][:1] if name in levels else [_median(events[name], spread[name])]
        for name in read
    }
    typical = pd.DataFrame(usual | {name: [value] for name, value in reference.items()})
    found_effects = {}
    for name, own in factors.items():
        if len(_columns(own[0])) == 1:
            axis = _column_axis(spread[name], levels.get(name), typical[[name]])
        elif (composite := _expression_axis(own[0], spread, events)) is not None:
            axis = composite
        else:
            warn(f"The term {some([name])} has no single variable to be drawn against: left out.")
            continue
        terms = [term for term in fitted.design.terms if set(own) & set(term.factors)]
        found_effects[name] = _effect(fitted, terms, axis, typical, levels, sample.data)
    return found_effects


def _columns(factor: Factor) -> list[str]:
    return list(dict.fromkeys(column.name for column in factor.expression.columns.values()))


def _variable(factor: Factor) -> str:
    if len(_columns(factor)) == 1:
        return _columns(factor)[0]
    if factor.expression.spline is None:
        return re.sub(r"^I\((.*)\)$", r"\1", factor.name)
    argument = factor.expression.spline[1]
    if re.search(r"\b_[ktf]\d", argument.code):
        return factor.name
    return re.sub(r"\b_c\d+", lambda key: argument.columns[key[0]].name, argument.code)


def _levels(sample: Sample, name: str, factors: list[Factor]) -> list[Any] | None:
    """A column's values if it has few, the formula's first level first; else None."""
    column = sample.data[name]
    for factor in factors:
        bare = factor.expression.code in factor.expression.columns
        if bare and factor.levels and _columns(factor) == [name]:
            return list(factor.levels)
    numeric = column.dtype.kind in "iuf"
    if name in sample.layout.timescales or (numeric and column.nunique() > _MOST_DISCRETE):
        return None
    return Groups.of(column.dropna().to_frame(), name)[0].keys[name].tolist()


def _median(at_events: pd.Series, everywhere: pd.Series) -> float:
    return float((at_events if at_events.notna().any() else everywhere).dropna().median())


def _column_axis(column: pd.Series, levels: list[Any] | None, reference: pd.DataFrame) -> _Axis:
    if levels is not None:
        names = [style.name(level) for level in levels]
        return _Axis(names, True, pd.DataFrame({column.name: levels}), reference)
    low, high = column.dropna().astype(float).quantile([_TAIL, 1 - _TAIL])
    # The band closes at the reference, which must therefore be one of the points.
    x = np.union1d(np.linspace(low, high, _POINTS), reference.to_numpy(dtype=float))
    return _Axis(x, False, pd.DataFrame({column.name: x}), reference)


def _expression_axis(factor: Factor, spread: pd.DataFrame, events: pd.DataFrame) -> _Axis | None:
    """Real records stand for the values, since only they are known to be possible."""

    def values(frame: pd.DataFrame) -> Floats:
        if factor.levels is not None:
            return factor.codes(frame, len(frame)).astype(float)
        if factor.expression.spline is not None:
            return np.asarray(factor.expression.spline[1].evaluate(frame)[0], dtype=float)
        return factor.numbers(frame, len(frame))[:, 0]

    if factor.width > 1 and factor.expression.spline is None:
        return None
    rows = spread[_columns(factor)]
    found = values(rows)
    x, example = np.unique(found, return_index=True)
    if factor.levels is not None:
        names = [style.name(factor.levels[int(code)]) for code in x]
        return _Axis(names, True, rows.iloc[example], rows.iloc[example[:1]])
    middle = np.searchsorted(x, np.median(values(events))).clip(0, len(x) - 1)
    low, high = np.quantile(found, [_TAIL, 1 - _TAIL])
    grid = np.searchsorted(x, np.linspace(low, high, _POINTS))
    kept = np.union1d(grid.clip(0, len(x) - 1), middle)
    return _Axis(x[kept], False, rows.iloc[example[kept]], rows.iloc[example[[middle]]])


def _effect(
    fitted: Fitted,
    terms: list[Term],
    axis: _Axis,
    typical: pd.DataFrame,
    levels: Mapping[str, Any],
    data: pd.DataFrame,
) -> Effect:
    read = {name for term in terms for name in term.columns}
    partners = [name for name in levels if name in read and name not in axis.rows]
    keys = Groups.of(data, partners)[0].keys
    curves = {}
    for i, label in enumerate(style.group_names(keys)):
        held = typical.assign(**{name: keys[name].array[[i]] for name in partners})
        at, against = (
            design_rows(fitted.design, _with(held, part), terms)
            for part in (axis.rows, axis.reference)
        )
        rows = np.pad(at - against, ((0, 0), (0, len(fitted.ancillary))))
        curves[label] = rows @ fitted.params, fitted.standard_errors(rows)
    return Effect(axis.x, axis.discrete, curves)


def _with(row: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    repeated = row.iloc[np.zeros(len(columns), dtype=int)]
    return repeated.assign(**{name: columns[name].array for name in columns})
