"""``ms.plot.terms``: what each variable of a fit does to the rate, against a reference value."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._intervals import level, limits
from msmodels.plotting import _layout as layout
from msmodels.plotting import _style as style
from msmodels.reporting._groups import Groups

if TYPE_CHECKING:
    from msmodels.formula._factor import Factor
    from msmodels.formula._term import Term
    from msmodels.regression.base._fitted import Fitted
    from msmodels.regression.base._results import HazardResults
    from msmodels.regression.base._sample import Sample

_POINTS = 201
#: The share of the records left out at each end, where a few would set the whole scale.
_TAIL = 0.005
_MOST_DISCRETE = 6


@dataclass(frozen=True)
class _Axis:
    """A variable's values, the columns' values that give them, and those at its reference."""

    #: Numbers, or the names of levels.
    x: Floats | list[str]
    rows: pd.DataFrame
    reference: pd.DataFrame


#: An axis and, by the levels that its variable interacts with, the estimates and their errors.
_Effect = tuple[_Axis, dict[str, tuple[Floats, Floats]]]


def terms(
    fit: HazardResults,
    x: str | Sequence[str] | None = None,
    *,
    reference: Mapping[str, Any] | None = None,
    ci: float = 0.95,
    ax: layout.GivenAxes = None,
) -> layout.Panels:
    """Draw what each variable of a fit does to the rate, with its band, in a panel of its own.

    Curves are rate ratios against a reference value, where the band closes. An additive fit gives
    rate differences, and a parametric one time ratios. All terms in one variable make one curve,
    and an interaction with a factor makes a curve for each level. Curves span the central 99% of
    the records.

    Parameters
    ----------
    fit : a result of ``ms.poisson``, ``ms.cox`` or ``ms.parametric``
        It must still hold its records.
    x : str or list of str, optional
        The variables to draw: columns, or expressions such as ``"Age - DMdur"``. By default all.
    reference : dict, optional
        Reference values, by column. By default the first level, or the median at the events.
        In an interaction of two numbers, the other one is held there. An expression of several
        columns always has its default reference.
    ci : float
        The level of the bands.
    ax : Axes, or one for each variable, optional

    Returns
    -------
    Axes, or an array of them if there are several variables

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> data = pd.DataFrame({"age": [50, 55, 60, 70], "years": 10, "end": list("HDHD")})
    >>> lex = ms.Lexis(data, {"Age": "age"}, duration="years", entry_state="H", exit_state="end")
    >>> ax = ms.plot.terms(ms.poisson("Age", lex).fit(), reference={"Age": 60})
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('Age', 'Rate ratio')
    """
    # Imported late, so that the other figures do not wait for statsmodels.
    from msmodels.regression.base._results import HazardResults

    if not isinstance(fit, HazardResults):
        raise MsmodelsError("terms draws the result of .fit() of ms.poisson, cox or parametric.")
    fitted, sample = fit._fitted, getattr(fit.model, "_sample", None)
    if sample is None:
        raise MsmodelsError(
            "This fit no longer holds its records, so the range of its variables is unknown. "
            "Use ms.plot.rates(fit, new, reference=...)."
        )
    ci, found = level(ci), _effects(fitted, sample, reference or {})
    if not found:
        raise MsmodelsError(f"The formula {fitted.formula!r} has no variable to draw.")
    chosen = [str(name) for name in style.choose("variable", x, list(found))]
    axes = layout.panels(ax, len(chosen), sharex=False, sharey=False)
    for panel, name in zip(axes, chosen, strict=True):
        keys = _draw(panel, found[name], ci, log=fitted.multiplicative)
        layout.legend(
            [panel],
            keys if len(keys) > 1 or "" not in fitted.by_transition() else [],
            resize=ax is None,
        )
        layout.annotate(panel, name, fitted.effect_label)
    return layout.finish(axes, resize=ax is None)


def _draw(ax: Axes, effect: _Effect, ci: float, log: bool) -> style.Entries:
    """Draw one variable, and give the legend's entries."""
    axis, curves = effect
    palette = style.assign_colors(list(curves), None, "level")
    for i, (label, (estimate, se)) in enumerate(curves.items()):
        # What the data do not determine has no error, and is not drawn.
        values = np.stack([np.where(np.isnan(se), np.nan, estimate), *limits(estimate, se, ci)])
        values = np.exp(values.clip(-200, 200)) if log else values
        if isinstance(axis.x, list):
            at = np.arange(len(axis.x), dtype=np.float64) + style.side_by_side(i, len(palette))
            style.points(ax, at, values[0], values[1:], color=palette[label])
        else:
            style.curve(ax, axis.x, values[0], values[1:], color=palette[label])
    layout.rule(ax, float(log))
    if isinstance(axis.x, list):
        layout.categories(ax, axis.x)
    if log:
        layout.log_axis(ax)
    return [(style.line_key(palette[label]), label) for label in curves]


def _effects(
    fitted: Fitted, sample: Sample, reference: Mapping[str, Hashable]
) -> dict[str, _Effect]:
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
    every = [factor for of_variable in factors.values() for factor in of_variable]
    levels = {name: found for name in read if (found := _levels(sample, name, every)) is not None}
    events = sample.at_events()
    usual = {
        name: levels[name][:1] if name in levels else [_median(events[name], spread[name])]
        for name in read
    }
    typical = pd.DataFrame(usual | {name: [value] for name, value in reference.items()})
    found_effects = {}
    for name, of_variable in factors.items():
        if len(_columns(of_variable[0])) == 1:
            axis = _column_axis(spread[name], levels.get(name), typical[[name]])
        elif (composite := _expression_axis(of_variable[0], spread, events)) is not None:
            axis = composite
        else:
            warn(f"The term {some([name])} has no single variable to be drawn against: left out.")
            continue
        terms = [term for term in fitted.design.terms if set(of_variable) & set(term.factors)]
        curves: dict[str, tuple[Floats, Floats]] = {}
        for transition, one in fitted.by_transition().items():
            if own := [term for term in terms if term in one.design.terms]:
                each = _effect(one, own, axis, typical, levels, sample.data)[1]
                curves |= {", ".join(filter(None, [transition, k])): v for k, v in each.items()}
        found_effects[name] = axis, curves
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


def _levels(sample: Sample, name: str, factors: list[Factor]) -> list[Hashable] | None:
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


def _column_axis(
    column: pd.Series, levels: list[Hashable] | None, reference: pd.DataFrame
) -> _Axis:
    if levels is not None:
        names = [style.name(value) for value in levels]
        return _Axis(names, pd.DataFrame({column.name: levels}), reference)
    low, high = column.dropna().astype(float).quantile([_TAIL, 1 - _TAIL])
    # The band closes at the reference, which must therefore be one of the points.
    x = np.union1d(np.linspace(low, high, _POINTS), reference.to_numpy(dtype=float))
    return _Axis(x, pd.DataFrame({column.name: x}), reference)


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
        return _Axis(names, rows.iloc[example], rows.iloc[example[:1]])
    middle = np.searchsorted(x, np.median(values(events))).clip(0, len(x) - 1)
    low, high = np.quantile(found, [_TAIL, 1 - _TAIL])
    grid = np.searchsorted(x, np.linspace(low, high, _POINTS))
    kept = np.union1d(grid.clip(0, len(x) - 1), middle)
    return _Axis(x[kept], rows.iloc[example[kept]], rows.iloc[example[[middle]]])


def _effect(
    fitted: Fitted,
    terms: list[Term],
    axis: _Axis,
    typical: pd.DataFrame,
    levels: Mapping[str, list[Hashable]],
    data: pd.DataFrame,
) -> _Effect:
    from msmodels.regression.base._new_data import design_rows

    read = {name for term in terms for name in term.columns}
    partners = [name for name in levels if name in read and name not in axis.rows]
    keys = Groups.of(data, partners)[0].keys
    curves = {}
    for i, label in enumerate(style.group_names(keys)):
        fixed = typical.assign(**{name: keys[name].array[[i]] for name in partners})
        with np.errstate(invalid="ignore"):  # as at the logarithm of a clock's 0
            at, against = (
                design_rows(fitted.design, _with(fixed, part), terms)
                for part in (axis.rows, axis.reference)
            )
        at[np.isinf(at)] = np.nan
        rows = np.pad(at - against, ((0, 0), (0, len(fitted.params) - at.shape[1])))
        curves[label] = rows @ fitted.params, fitted.standard_errors(rows)
    return axis, curves


def _with(row: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    repeated = row.iloc[np.zeros(len(columns), dtype=int)]
    return repeated.assign(**{name: columns[name].array for name in columns})
