"""Records for the parts to which other libraries' fits and Nelson-Aalen estimates reduce."""

from typing import NoReturn

from msmodels.adapters._external import DrawWarning
from msmodels.adapters._formulaic import FormulaicTerm, Tabulated, tabulate
from msmodels.adapters._statsmodels import ExternalOffset
from msmodels.adapters._statsmodels_design import BSplineSmooth, CyclicSmooth
from msmodels.adapters._terms import ColumnTerm, SeenLevels
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._term import Term
from msmodels.numerics.inference._draws import Estimate
from msmodels.storage._codec import Fields, Kind
from msmodels.storage._functions import Named
from msmodels.transitions._parts import Part, Scalar, Steps
from msmodels.transitions.forms._baselines import Bands, LogSpline
from msmodels.transitions.forms._linear import Additive, ExpTerms
from msmodels.transitions.forms._parametric import (
    Lifetime,
    LifetimeBaseline,
    LifetimeRate,
    LinearPredictor,
    UnitTerm,
    WeibullRatio,
)
from msmodels.transitions.forms._strata import InStratum


def _part_fields(part: Part) -> Fields:
    for piece in part.pieces:
        if not any(type(piece) is kind.cls for kind in KINDS):
            raise MsmodelsError(
                "The hazard of this fit is computed by its own library's code, which a model file "
                "cannot hold. Use a standard family, or ms.parametric."
            )
    return {"factors": part.multipliers, "baseline": part.baseline}


def _column_fields(term: ColumnTerm) -> Fields:
    return {"column": term.name if term.columns else None, "position": term.slice.start}


def _offset_fields(offset: ExternalOffset) -> Fields:
    source = offset.source
    return {"source": source if isinstance(source, str) else Named.of(source)}


def _refuse_cyclic(term: CyclicSmooth) -> NoReturn:
    raise MsmodelsError(
        f"The cyclic smooth {term.name} cannot be stored. Write it as cc() in a formula."
    )


_TABULATED = Kind("tabulated term", Tabulated, "name start design table breaks")

KINDS = [
    Kind("part", Part, _part_fields, attributes={"factors": "multipliers"}),
    Kind("estimate", Estimate, "key params cov ranges auxiliary caveat"),
    # Baselines
    Kind(
        "steps",
        Steps,
        "timescale times jumps probability last estimate variance slopes number earliest",
    ),
    Kind("bands", Bands, "timescale rates breaks last estimate slopes"),
    Kind("log spline", LogSpline, "timescale knots estimate positions"),
    Kind("lifetime baseline", LifetimeBaseline, "lifetime timescale"),
    # Multipliers
    Kind("scalar", Scalar, "value"),
    Kind("rate ratio", ExpTerms, "terms estimate shift"),
    Kind("additive rate", Additive, "terms estimate"),
    Kind("foreign offset", ExternalOffset, _offset_fields),
    Kind("stratum", InStratum, "names labels number"),
    Kind("seen levels", SeenLevels, "name levels"),
    Kind("caveat", DrawWarning, "message"),
    Kind("weibull ratio", WeibullRatio, "lifetime"),
    Kind("lifetime rate", LifetimeRate, "lifetime timescale"),
    Kind("lifetime", Lifetime, "family estimate location log_spread shape"),
    Kind("predictor", LinearPredictor, "terms start sign shift"),
    # Terms
    Kind(
        "term", Term, lambda t: {"design": Design(t.name, (t,), [])}, lambda design: design.terms[0]
    ),
    Kind("unit term", UnitTerm, ""),
    Kind("column term", ColumnTerm, _column_fields),
    Kind("smooth term", CyclicSmooth, _refuse_cyclic),
    Kind("smooth term", BSplineSmooth, "column start width knots degree intercept constraint"),
    _TABULATED,
    Kind(_TABULATED.name, FormulaicTerm, lambda t: _TABULATED.take_apart(tabulate(t)), Tabulated),
]
