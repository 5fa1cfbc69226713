"""Recover the terms of a statsmodels fit, and check them against its own design matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from msmodels._messages import some
from msmodels.adapters._formulaic import FormulaicTerm, formulaic_terms
from msmodels.adapters._terms import (
    BaseTerm,
    Column,
    check_rows_apart,
    matrix_of,
    numbers,
    spread,
    straight_beyond,
    take,
)
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.numerics._arrays import Floats

_CHECKED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Recovered:
    """A fit's terms, its design matrix, and the rows of data behind that."""

    terms: list[Any]
    matrix: Floats
    table: pd.DataFrame


def recover(
    model: Any,
    label: str,
    data: pd.DataFrame | None,
    columns: Sequence[str] | None,
    context: Mapping[str, Any] | None,
) -> Recovered:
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
        terms: list[Any] = [Column(name, i) for i, name in enumerate(names[:linear])]
        own = {name: model.exog[:, i] for i, name in enumerate(names[:linear]) if name is not None}
        table = pd.DataFrame(own, index=pd.RangeIndex(len(model.exog)))
    else:
        table = _rows(model, data, label)
        terms = _spec_terms(spec, table, _names(model)[:linear], context)
    for smoother, name in zip(smoothers, names[len(plain) :], strict=True):
        start = max((term.slice.stop for term in terms), default=0)
        terms.append(Smooth(smoother, str(name), start))
        table = table.assign(**{str(name): smoother.x})
    return Recovered(terms, _checked_matrix(model, terms, table, label), table)


def _names(model: Any) -> list[str]:
    """Of the design's columns. A negative binomial model lists its dispersion after them."""
    names = list(model.exog_names)
    return (
        names[: len(names) - getattr(model, "k_extra", 0)]
        if model.exog is None
        else names[: model.exog.shape[1]]
    )


def _spec(model: Any) -> Any:
    """patsy's DesignInfo or formulaic's ModelSpec, under the names of statsmodels 0.14 and 0.15."""
    for name in ("model_spec", "design_info"):
        for spec in (vars(model).get(f"{name}_linear"), vars(model.data).get(name)):
            if spec is not None:
                return spec
    # A matrix that the user made with either engine carries its own.
    made = model.data.orig_exog
    return getattr(made, "design_info", None) or getattr(made, "model_spec", None)


def _spec_terms(
    spec: Any, table: pd.DataFrame, names: list[str], context: Mapping[str, Any] | None
) -> list[Any]:
    if not hasattr(spec, "factor_infos"):
        return list(formulaic_terms(spec, names, context=context))
    # After pickling, PHReg's design has an intercept that its coefficients lack.
    if len(spec.column_names) > len(names):
        spec = spec.subset([term for term in spec.terms if term.factors])
    return list(Design.from_patsy(spec, table).terms)


def _plain_names(model: Any, count: int) -> list[str | None]:
    """For a fit without a formula: each column's name, "" if it has none, None for the constant."""
    source = getattr(model, "data_linear", model.data).orig_exog
    given = list(pd.DataFrame(source)) if isinstance(source, pd.DataFrame | pd.Series) else []
    names = [name if isinstance(name, str) else "" for name in given] or [""] * count
    constant = np.flatnonzero((model.exog[:, :count] == 1).all(axis=0))[:1]
    return [None if i in constant else name for i, name in enumerate(names)]


def _choose_names(
    model: Any, plain: list[str | None], columns: Sequence[str] | None, label: str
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


def _rows(model: Any, data: pd.DataFrame | None, label: str) -> pd.DataFrame:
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
    if model.exog is not None and len(table) != len(model.exog):
        raise MsmodelsError(
            f"The {label} fit has {len(model.exog):,} rows, but its data now have {len(table):,}. "
            "Pass the rows that it was fitted to: ms.as_transition(fit, data=frame)."
        )
    return table


def _checked_matrix(model: Any, terms: list[Any], table: pd.DataFrame, label: str) -> Floats:
    chosen = spread(len(table), _CHECKED_ROWS)
    rows, width = take(table, terms, chosen), len(_names(model))
    for term in terms:
        if isinstance(term, FormulaicTerm) and term.columns:
            check_rows_apart(term, take(table, [term], chosen), label)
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


class Smooth(BaseTerm):
    """A smooth term of GLMGam. B-splines, which stop at their outer knots, go on as lines."""

    def __init__(self, smoother: Any, column: str, start: int) -> None:
        self.name, self._column, self.columns = f"s({column})", column, frozenset([column])
        self.slice = slice(start, start + smoother.dim_basis)
        self._spline, self._cyclic = None, []
        spec = getattr(smoother, "model_spec", None) or getattr(smoother, "design_info", None)
        if hasattr(smoother, "include_intercept"):
            coding = np.eye(len(smoother.knots) - smoother.degree - 1)
            coding = coding if smoother.include_intercept else coding[:, 1:]
            self._spline = BSpline(smoother.knots, coding, smoother.degree)
            self.breaks = {column: np.unique(smoother.knots)}
        elif spec is not None:
            self._cyclic = _spec_terms(
                spec, pd.DataFrame({"x": smoother.x}), list(spec.column_names), None
            )
        else:
            raise MsmodelsError(
                f"A {type(smoother).__name__} smoother cannot be evaluated at new rows. Use "
                "BSplines or CyclicCubicSplines, or Ps() in ms.poisson."
            )
        self._constraint = smoother.ctransf

    def matrix(self, data: Any, size: int) -> Floats:
        x = numbers(data, self._column)
        if self._spline is None:
            basis = self._cyclic[0].matrix({"x": x}, size)
        else:
            knots, degree = self._spline.t, self._spline.k
            basis = straight_beyond(self._spline, x, knots[degree], knots[-degree - 1])
        return basis if self._constraint is None else basis @ self._constraint
