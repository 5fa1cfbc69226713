"""Recover the terms of a statsmodels fit, and check them against its design matrix."""

import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from statsmodels.base.model import Model

from msmodels._messages import some
from msmodels.adapters._formulaic import FormulaicTerm, formulaic_terms
from msmodels.adapters._terms import (
    ColumnTerm,
    check_row_wise,
    matrix_of,
    numbers,
    spread,
    straight_beyond,
    take,
)
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats
from msmodels.transitions.forms._linear import BaseTerm, DesignTerm

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from statsmodels.gam.smooth_basis import UnivariateGamSmoother

_CHECKED_ROWS = 200


class _PatsyTerm(Protocol):
    factors: tuple[object, ...]


@runtime_checkable
class _PatsyDesign(Protocol):
    """patsy's DesignInfo."""

    factor_infos: Mapping[object, object]
    column_names: list[str]
    terms: list["_PatsyTerm"]

    def subset(self, which_terms: Sequence[object]) -> "_PatsyDesign": ...


@dataclass(frozen=True, eq=False)
class RecoveredDesign:
    """A fit's terms, its design matrix, and the rows of data behind that."""

    terms: list[DesignTerm]
    matrix: Floats
    table: pd.DataFrame


def recover(
    model: Model,
    label: str,
    data: pd.DataFrame | None,
    columns: Sequence[str] | None,
    context: Mapping[str, object] | None,
) -> RecoveredDesign:
    smoothers = model.smoother.smoothers if hasattr(model, "smoother") else []
    spec = _spec(model)
    if spec is None and model.exog is None:
        raise MsmodelsError(
            f"The {label} fit has no formula, and its data were removed. Wrap it before "
            "remove_data()."
        )
    linear = model.k_exog_linear if smoothers else len(_names(model))
    plain = [] if spec is not None else _plain_names(model, linear)
    names = _choose_names(model, plain, columns, label)
    if spec is None:
        terms: list[DesignTerm] = [ColumnTerm(name, i) for i, name in enumerate(names[:linear])]
        given = {
            name: model.exog[:, i] for i, name in enumerate(names[:linear]) if name is not None
        }
        table = pd.DataFrame(given, index=pd.RangeIndex(len(model.exog)))
    else:
        table = _rows(model, data, label)
        terms = _spec_terms(spec, table, _names(model)[:linear], context)
    for smoother, name in zip(smoothers, names[len(plain) :], strict=True):
        start = max((term.slice.stop for term in terms), default=0)
        terms.append(_smooth_term(smoother, str(name), start))
        table = table.assign(**{str(name): smoother.x})
    return RecoveredDesign(terms, _checked_matrix(model, terms, table, label), table)


def _names(model: Model) -> list[str]:
    """Of the design's columns. A negative binomial model lists its dispersion after them."""
    names = list(model.exog_names)
    return (
        names[: len(names) - getattr(model, "k_extra", 0)]
        if model.exog is None
        else names[: model.exog.shape[1]]
    )


def _spec(model: Model) -> "_PatsyDesign | ModelSpec | None":
    """patsy's DesignInfo or formulaic's ModelSpec, under the names of statsmodels 0.14 and 0.15."""
    for name in ("model_spec", "design_info"):
        for spec in (vars(model).get(f"{name}_linear"), vars(model.data).get(name)):
            if spec is not None:
                return spec
    # A matrix that the user made with either engine carries its description.
    made = model.data.orig_exog
    return getattr(made, "design_info", None) or getattr(made, "model_spec", None)


def _spec_terms(
    spec: "_PatsyDesign | ModelSpec",
    table: pd.DataFrame,
    names: list[str],
    context: Mapping[str, object] | None,
) -> list[DesignTerm]:
    if not isinstance(spec, _PatsyDesign):
        return list(formulaic_terms(spec, names, context=context))
    # After pickling, PHReg's design has an intercept that its coefficients lack.
    if len(spec.column_names) > len(names):
        spec = spec.subset([term for term in spec.terms if term.factors])
    return list(Design.from_patsy(spec, table).terms)


def _plain_names(model: Model, count: int) -> list[str | None]:
    """For a fit without a formula: each column's name, "" if it has none, None for the constant."""
    source = getattr(model, "data_linear", model.data).orig_exog
    given = list(pd.DataFrame(source)) if isinstance(source, pd.DataFrame | pd.Series) else []
    names = [name if isinstance(name, str) else "" for name in given] or [""] * count
    constant = np.flatnonzero((model.exog[:, :count] == 1).all(axis=0))[:1]
    return [None if i in constant else name for i, name in enumerate(names)]


def _choose_names(
    model: Model, plain: list[str | None], columns: Sequence[str] | None, label: str
) -> list[str | None]:
    """The names of the plain columns and then of the smoothed ones."""
    smoothed = model.smoother.variable_names if hasattr(model, "smoother") else []
    names = plain + ["" if name == f"x{i}" else name for i, name in enumerate(smoothed)]
    wanted = [i for i, name in enumerate(names) if name is not None]
    given = [columns] if isinstance(columns, str) else columns
    if given is None and "" not in names:
        return names
    if given is None or len(given) != len(wanted) or len(set(given)) != len(given):
        raise MsmodelsError(
            f"The {label} fit needs a name for each of its {len(wanted)} columns that no formula "
            "names, apart from the constant. Give them in order, smoothed ones last: "
            "ms.as_transition(fit, columns=[...])."
        )
    renamed = dict(zip(wanted, given, strict=True))
    return [renamed.get(i) for i in range(len(names))]


def _rows(model: Model, data: pd.DataFrame | None, label: str) -> pd.DataFrame:
    """The rows of the data that the fit kept."""
    source = getattr(model.data, "frame", None) if data is None else data
    if source is None:
        raise MsmodelsError(
            f"The {label} fit does not keep the data that its matrix was made from. Pass them: "
            "ms.as_transition(fit, data=frame)."
        )
    table = source if isinstance(source, pd.DataFrame) else pd.DataFrame(dict(source))
    if model.exog is not None and len(table) == len(model.exog):
        return table
    dropped = getattr(model.data, "missing_row_idx", [])
    table = table[~np.isin(np.arange(len(table)), dropped)]
    if model.exog is not None and len(table) > len(model.exog):  # GEE does not note them
        named = set(re.findall(r"\w+", str(getattr(model, "formula", ""))))
        kept = pd.Index(model.data.row_labels if model.data.row_labels is not None else [])
        by_label = table.index.is_unique and kept.isin(table.index).all() and len(kept)
        table = (
            table.loc[kept] if by_label else table.dropna(subset=[c for c in table if c in named])
        )
    if model.exog is not None and len(table) != len(model.exog):
        raise MsmodelsError(
            f"The {label} fit has {len(model.exog):,} rows, but its data now have {len(table):,}. "
            "Pass the rows that it was fitted to: ms.as_transition(fit, data=frame)."
        )
    return table


def _checked_matrix(
    model: Model, terms: list[DesignTerm], table: pd.DataFrame, label: str
) -> Floats:
    chosen = spread(len(table), _CHECKED_ROWS)
    rows, width = take(table, terms, chosen), len(_names(model))
    for term in terms:
        if isinstance(term, FormulaicTerm) and term.columns:
            check_row_wise(term, take(table, [term], chosen), label)
    if model.exog is None:
        return matrix_of(terms, take(table, terms), width)
    theirs = np.asarray(model.exog, dtype=float)
    margin = 1e-8 * np.abs(theirs[chosen]).max(axis=0, initial=0)
    same = (np.abs(matrix_of(terms, rows, width) - theirs[chosen]) <= margin).all(axis=0)
    if not same.all():
        raise MsmodelsError(
            f"The formula of the {label} fit no longer gives its columns "
            f"{some(np.array(_names(model))[~same].tolist())}. The data or a variable such as the "
            "knots changed after the fit, or before it was unpickled. Fit it again, or pass the "
            "data as they were: ms.as_transition(fit, data=frame)."
        )
    return theirs


def _smooth_term(smoother: "UnivariateGamSmoother", column: str, start: int) -> DesignTerm:
    """A smooth term of GLMGam."""
    place = column, start, smoother.dim_basis
    if hasattr(smoother, "include_intercept"):
        spline = smoother.knots, smoother.degree, smoother.include_intercept
        return BSplineSmooth(*place, *spline, smoother.ctransf)
    spec = getattr(smoother, "model_spec", None) or getattr(smoother, "design_info", None)
    if spec is None:
        raise MsmodelsError(
            f"A {type(smoother).__name__} smoother cannot be evaluated at new rows. Use "
            "BSplines or CyclicCubicSplines, or Ps() in ms.poisson."
        )
    terms = _spec_terms(spec, pd.DataFrame({"x": smoother.x}), list(spec.column_names), None)
    return CyclicSmooth(*place, terms[0], smoother.ctransf)


class _Smooth(BaseTerm):
    def __init__(self, column: str, start: int, width: int, constraint: Floats | None) -> None:
        self.column, self.start, self.width, self.constraint = column, start, width, constraint
        self.name, self.columns = f"s({column})", frozenset([column])
        self.slice = slice(start, start + width)

    @abstractmethod
    def _basis(self, x: Floats) -> Floats: ...

    def matrix(self, data: Data, size: int) -> Floats:
        basis = self._basis(numbers(data, self.column))
        return basis if self.constraint is None else basis @ self.constraint


class BSplineSmooth(_Smooth):
    """statsmodels' B-splines stop at their outer knots. These go on as lines."""

    def __init__(
        self,
        column: str,
        start: int,
        width: int,
        knots: Floats,
        degree: int,
        intercept: bool,
        constraint: Floats | None,
    ) -> None:
        super().__init__(column, start, width, constraint)
        self.knots, self.degree = np.asarray(knots, dtype=float), int(degree)
        self.intercept, self.breaks = bool(intercept), {column: np.unique(knots)}
        coding = np.eye(len(knots) - degree - 1)
        self._spline = BSpline(knots, coding if intercept else coding[:, 1:], degree)

    def _basis(self, x: Floats) -> Floats:
        return straight_beyond(self._spline, x, *self.knots[[self.degree, -self.degree - 1]])


class CyclicSmooth(_Smooth):
    """A cyclic cubic spline, which statsmodels writes as a formula's term in ``x``."""

    def __init__(
        self, column: str, start: int, width: int, term: DesignTerm, constraint: Floats | None
    ) -> None:
        super().__init__(column, start, width, constraint)
        self._term = term

    def _basis(self, x: Floats) -> Floats:
        return self._term.matrix({"x": x}, len(x))
