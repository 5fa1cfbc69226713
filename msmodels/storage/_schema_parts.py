"""Records for the parts to which foreign fits and Nelson-Aalen estimates reduce."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from msmodels.adapters._external import DrawWarning
from msmodels.adapters._formulaic import FormulaicTerm
from msmodels.adapters._statsmodels import _ExpOffset
from msmodels.adapters._statsmodels_design import Smooth
from msmodels.adapters._terms import Column, Seen
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.numerics.inference._draws import Estimate
from msmodels.storage._codec import Kind
from msmodels.storage._functions import Named
from msmodels.storage._tabulated import Tabulated, tabulate
from msmodels.transitions._parts import Part, Scalar, Steps
from msmodels.transitions.forms._baselines import Bands, LogSpline
from msmodels.transitions.forms._linear import Additive, ExpTerms
from msmodels.transitions.forms._parametric import (
    Lifetime,
    LifetimeBaseline,
    LifetimeRate,
    Linear,
    WeibullRatio,
    _One,
)
from msmodels.transitions.forms._strata import InStratum


def _part_fields(part: Part) -> dict[str, Any]:
    for piece in (*part.multipliers, *filter(None, [part.baseline])):
        if not any(type(piece) is kind.cls for kind in KINDS):
            raise MsmodelsError(
                "The hazard of this fit is computed by its own library's code, which a model file "
                "cannot hold. Use a standard family, or ms.parametric."
            )
    return {"factors": part.multipliers, "baseline": part.baseline}


def _column_fields(term: Column) -> dict[str, Any]:
    return {"column": term.name if term.columns else None, "position": term.slice.start}


def _offset_fields(offset: Any) -> dict[str, Any]:
    source = offset.source
    return {"source": source if isinstance(source, str) else Named.of(source.transition.function)}


def _smooth_fields(term: Smooth) -> dict[str, Any]:
    if term._spline is None:
        raise MsmodelsError(
            f"The cyclic smooth {term.name} cannot be stored. Write it as cc() in a formula."
        )
    return {
        "column": term._column,
        "start": term.slice.start,
        "width": term.slice.stop - term.slice.start,
        "knots": np.asarray(term._spline.t),
        "degree": term._spline.k,
        "intercept": term._spline.c.shape[0] == term._spline.c.shape[1],
        "constraint": term._constraint,
    }


def _smooth(
    column: str, start: int, width: int, intercept: bool, constraint: Any, **own: Any
) -> Smooth:
    smoother = SimpleNamespace(
        dim_basis=width, include_intercept=intercept, ctransf=constraint, **own
    )
    return Smooth(smoother, column, start)


_TABULATED = Kind("tabulated term", Tabulated, "name start design table breaks")

KINDS = [
    Kind("part", Part, _part_fields, attributes={"factors": "multipliers"}),
    Kind("estimate", Estimate, "key params cov ranges"),
    # Baselines
    Kind(
        "steps",
        Steps,
        "timescale times jumps probability last estimate variance slopes number earliest",
    ),
    Kind("bands", Bands, "timescale rates breaks last estimate slopes"),
    Kind("log spline", LogSpline, "timescale knots estimate positions"),
    Kind("lifetime baseline", LifetimeBaseline, "lifetime timescale"),
    # Factors
    Kind("scalar", Scalar, "value"),
    Kind("rate ratio", ExpTerms, "terms estimate shift"),
    Kind("additive rate", Additive, "terms estimate"),
    Kind("foreign offset", _ExpOffset, _offset_fields),
    Kind("stratum", InStratum, "names labels number"),
    Kind("seen levels", Seen, "name levels"),
    Kind("caveat", DrawWarning, "message"),
    Kind("weibull ratio", WeibullRatio, "lifetime"),
    Kind("lifetime rate", LifetimeRate, "lifetime timescale"),
    Kind("lifetime", Lifetime, "family estimate location log_spread shape"),
    Kind("predictor", Linear, "terms start sign shift"),
    # Terms
    Kind(
        "term", Term, lambda t: {"design": Design(t.name, (t,), [])}, lambda design: design.terms[0]
    ),
    Kind("unit term", _One, ""),
    Kind("column term", Column, _column_fields),
    Kind("smooth term", Smooth, _smooth_fields, _smooth),
    _TABULATED,
    Kind(_TABULATED.name, FormulaicTerm, lambda t: _TABULATED.take_apart(tabulate(t)), Tabulated),
]
