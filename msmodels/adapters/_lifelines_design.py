"""Recover the terms of a lifelines regression, which keeps its formulas but not its rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from lifelines import CoxTimeVaryingFitter
from lifelines.fitters import RegressionFitter
from numpy.typing import ArrayLike

from msmodels.adapters._external import without_infinite
from msmodels.adapters._formulaic import FormulaicTerm, formulaic_terms
from msmodels.adapters._terms import (
    ColumnTerm,
    PiecewiseConstant,
    SeenLevels,
    check_row_wise,
    matrix_of,
    spread,
    take,
)
from msmodels.errors import MsmodelsError
from msmodels.numerics._arrays import Floats
from msmodels.transitions._parts import Frame
from msmodels.transitions.forms._linear import DesignTerm


def terms_by_parameter(fit: RegressionFitter, label: str) -> dict[str, list[DesignTerm]]:
    """Each parameter's terms, with slices into all the coefficients."""
    index = fit.params_.index
    found: dict[str, list[DesignTerm]] = {}
    for parameter, spec in fit.regressors.mappings.items():
        rows = np.arange(len(index))
        if index.nlevels > 1:
            rows = rows[index.get_level_values(0) == parameter]
        names, start = index.get_level_values(-1)[rows].tolist(), int(rows[0]) if len(rows) else 0
        if isinstance(spec, list):
            columns = [None if name == "Intercept" else str(name) for name in names]
            found[parameter] = [ColumnTerm(name, start + i) for i, name in enumerate(columns)]
        else:
            terms = formulaic_terms(spec, names, start)
            for term in terms:
                _probe(term, fit, label)
            found[parameter] = [*terms]
    return found


def parameter_slices(terms: Mapping[str, Sequence[DesignTerm]]) -> dict[str, slice]:
    """Where each parameter's coefficients lie among all."""
    return {
        name: slice(min(t.slice.start for t in group), max(t.slice.stop for t in group))
        for name, group in terms.items()
    }


def _probe(term: FormulaicTerm, fit: RegressionFitter, label: str) -> None:
    """Look for dependence on other rows, on made-up rows around a typical one."""
    centre = _central_row(fit)
    for name in sorted(term.columns - term.levels.keys()):
        rows = {c: np.repeat(_typical(centre, c, term), 4) for c in term.columns}
        if rows[name].dtype.kind not in "fiu":
            continue
        rows[name] = rows[name] + np.array([-0.002, -0.001, 0.001, 0.003])
        evaluated = False
        # Made-up values may be no levels of C(x), or lie outside a spline's knots.
        with suppress(MsmodelsError), np.errstate(all="ignore"):
            evaluated = bool(np.isfinite(term.matrix(rows, 4)).all())
        if evaluated:
            with np.errstate(all="ignore"):
                check_row_wise(term, Frame(rows, 4), label)


def _central_row(fit: RegressionFitter) -> pd.DataFrame:
    return pd.DataFrame() if isinstance(fit, CoxTimeVaryingFitter) else fit._central_values


def _typical(centre: pd.DataFrame, name: str, term: FormulaicTerm) -> np.ndarray:
    if name in term.levels:
        return np.array(term.levels[name][:1], dtype=object)
    return centre[name].to_numpy()[:1] if name in centre else np.ones(1)


def typical_rows(fit: RegressionFitter, terms: Sequence[DesignTerm], size: int) -> Frame | None:
    """Copies of the fit's central row, if it has kept one with all that the terms read."""
    centre = _central_row(fit)
    if isinstance(fit, CoxTimeVaryingFitter) or any(
        name not in centre for term in terms for name in term.columns
    ):
        return None
    return take(centre, terms, np.zeros(size, dtype=np.intp))


def typical_records(
    fit: RegressionFitter, terms: Sequence[DesignTerm], start: ArrayLike | None
) -> PiecewiseConstant | None:
    """The central row, over the lengths of the fit's records."""
    if isinstance(fit, CoxTimeVaryingFitter):
        return None
    lengths = np.asarray(fit.durations, float) - (0 if start is None else np.asarray(start, float))
    lengths = lengths[np.asarray(fit.event_observed, dtype=bool)]
    lengths = lengths[spread(len(lengths), 200)]
    rows = typical_rows(fit, terms, len(lengths))
    return None if rows is None else PiecewiseConstant(terms, rows, lengths)


def finite_covariance(
    fit: RegressionFitter,
    terms: Sequence[DesignTerm],
    cov: Floats | None,
    naive: Floats | None,
    label: str,
) -> Floats | None:
    """The covariance without levels that have no events, seen by switching each indicator."""
    rows, width = typical_rows(fit, terms, 1), len(fit.params_)
    if rows is None:
        return cov
    indicator = np.isin(matrix_of(terms, rows, width)[0], (0, 1)) & (fit._norm_std.to_numpy() < 0.6)
    return without_infinite(cov, naive, np.eye(width)[indicator], list(fit.params_.index), label)


def empty_levels(fit: RegressionFitter, terms: Sequence[DesignTerm]) -> list[SeenLevels]:
    """Guards for categories without rows, whose columns lifelines gives a coefficient of 0."""
    guards = []
    for term in terms:
        empty = fit.params_.to_numpy()[term.slice] == 0
        if empty.any() and isinstance(term, FormulaicTerm) and term.name in term.levels:
            levels = np.array(term.levels[term.name], dtype=object)
            seen = ~term.matrix({term.name: levels}, len(levels))[:, empty].any(axis=1)
            guards.append(SeenLevels(term.name, levels[seen].tolist()))
    return guards


def with_errors(cov: Floats | None, errors: pd.Series) -> Floats | None:
    """The covariance rescaled to other standard errors."""
    if cov is None:
        return None
    naive = np.sqrt(np.diag(cov))
    ratio = np.divide(np.asarray(errors, float), naive, out=np.zeros(len(naive)), where=naive > 0)
    return cov * np.outer(ratio, ratio) if np.isfinite(ratio).all() else None
