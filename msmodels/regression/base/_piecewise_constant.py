"""Were the records too long for time-varying terms that a fit took to be constant on each?

A prediction lets such terms vary. Where the fit has a baseline, the change in the log rate before
an event must be small.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._starts import RecordStarts
from msmodels.formula._term import Term
from msmodels.inputs._columns import Data
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._sample import Sample
from msmodels.transitions.forms._linear import DesignTerm

#: The mean change of the log rate, between a record's start and its event, that is tolerated.
MOST_DRIFT = 0.05
#: The share by which events expected in continuous time may miss those observed.
MOST_MISS = 0.05
#: The share of a record at which to look for drift: a step at the very end is the next record's.
NEAR_END = 1 - 1e-4
_EVENTS_TRIED, _FEWEST_DEFINED = 500, 0.8


def piecewise_constant_error(
    sample: Sample, design: Design, solution: Solution, scale: float = 1.0, has_exact: bool = False
) -> str | None:
    """Why the fit cannot serve as a transition, if its records are too long for its terms.

    The change counts with its standard error, so that a term does not pass merely because
    being piecewise constant has washed out its effect. ``scale`` turns the linear predictor into
    a log rate.
    """
    timescales = tuple(sample.layout.timescales)
    varying = [term for term in design.terms if term.dependence.varies(timescales)]
    if not varying:
        return None
    rows = np.flatnonzero(sample.event)
    remedy = "Fit with exact=True, or split" if has_exact else "Split"
    try:
        change = _change(varying, sample, rows, len(solution.params))
    except MsmodelsError as error:
        # Knots and levels were learnt at the records' starts, and the last events lie past them.
        rows = rows[:: 1 + len(rows) // _EVENTS_TRIED]
        change = _change_where_defined(varying, sample, rows, len(solution.params))
        defined = ~np.isnan(change[:, 0])
        if defined.mean() < _FEWEST_DEFINED:
            return (
                f"its terms were held at each record's start, and have no value at many of the "
                f"events. {error} {remedy} the records more finely."
            )
        rows, change = rows[defined], change[defined]
    weights = None if sample.weights is None else sample.weights[rows]
    drift = scale * mean_drift(change, solution.params, solution.cov * sample.unit, weights)
    if drift <= MOST_DRIFT:
        return None
    worst = max(varying, key=lambda t: np.abs(change[:, t.slice] @ solution.params[t.slice]).sum())
    read = [name for name in timescales if name in worst.columns] or [*timescales]
    others = [name for name in timescales if name != read[0]]
    since = next((name for name in others if name in sample.layout.durations), None)
    fixed = f"I({read[0]} - {since})" if since else f"{read[0]} at entry"
    return (
        f"the term {worst.name!r} moves with time, but was held at each "
        f"record's start, and the records are too long for that: the log rate moves by {drift:.2f} "
        f"on average before an event ({MOST_DRIFT} is allowed). {remedy} the records more finely, "
        f"with lex.split({read[0]}=...), or use a term that stays constant, such as {fixed}."
    )


def _change(terms: list[Term], sample: Sample, rows: Ints, width: int) -> Floats:
    early = RecordStarts(sample.at(rows, 0.0), tuple(sample.layout.timescales))
    return design_change(terms, early, sample.at(rows, NEAR_END), len(rows), width)


def _change_where_defined(terms: list[Term], sample: Sample, rows: Ints, width: int) -> Floats:
    """NaN where a term has no value at the record's end, as past the knots of ``bs()``."""
    with suppress(MsmodelsError):
        return _change(terms, sample, rows, width)
    if len(rows) == 1:
        return np.full((1, width), np.nan)
    halves = np.array_split(rows, 2)
    return np.vstack([_change_where_defined(terms, sample, half, width) for half in halves])


def design_change(
    terms: Iterable[DesignTerm], early: Data, late: Data, size: int, width: int
) -> Floats:
    """The design at ``late`` less that at ``early``, with 0 in the columns of other terms."""
    change = np.zeros((size, width))
    for term in terms:
        change[:, term.slice] = term.matrix(late, size) - term.matrix(early, size)
    return change


def mean_drift(change: Floats, params: Floats, cov: Floats, weights: Floats | None = None) -> float:
    """The mean size of ``change @ params``, with its standard error."""
    variance = np.einsum("ij,ij->i", change @ cov, change).clip(0)
    return float(np.average(np.sqrt((change @ params) ** 2 + variance), weights=weights))
