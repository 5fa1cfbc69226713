"""Whether terms that were held at each record's start can be let run in a prediction."""

import numpy as np

from msmodels.formula._design import Design
from msmodels.numerics._arrays import Floats
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._sample import Sample

#: The mean change of the log rate, between a record's start and its event, that is tolerated.
MOST_DRIFT = 0.05
#: The share of a record at which to look for it: a step at the very end is the next record's.
NEAR_END = 1 - 1e-4


def piecewise_constant_error(
    sample: Sample, design: Design, solution: Solution, scale: float = 1.0
) -> str | None:
    """Why the fit cannot serve as a transition, if its records are too long for its terms.

    The change counts with its standard error, so that a term does not pass merely because
    freezing it has washed out its effect. ``scale`` turns the linear predictor into a log rate.
    """
    clocks = tuple(sample.layout.timescales)
    moving = [term for term in design.terms if term.moves(clocks)]
    if not moving:
        return None
    rows = np.flatnonzero(sample.event)
    early, late = sample.at(rows, 0.0), sample.at(rows, NEAR_END)
    change = np.zeros((len(rows), len(solution.params)))
    for term in moving:
        change[:, term.slice] = term.matrix(late, len(rows)) - term.matrix(early, len(rows))
    weights = None if sample.weights is None else sample.weights[rows]
    drift = scale * mean_drift(change, solution.params, solution.cov * sample.unit, weights)
    if drift <= MOST_DRIFT:
        return None
    worst = max(moving, key=lambda t: np.abs(change[:, t.slice] @ solution.params[t.slice]).sum())
    read = [name for name in clocks if name in worst.columns] or [*clocks]
    others = [name for name in clocks if name != read[0]]
    since = next((name for name in others if name in sample.layout.durations), None)
    fixed = f"I({read[0]} - {since})" if since else f"{read[0]} at entry"
    return (
        f"the term {worst.name!r} moves with time, but was held at each "
        f"record's start, and the records are too long for that: the log rate moves by {drift:.2f} "
        f"on average before an event ({MOST_DRIFT} is allowed). Split the records more finely, "
        f"with lex.split({read[0]}=...), or use a term that stays constant, such as {fixed}."
    )


def mean_drift(change: Floats, params: Floats, cov: Floats, weights: Floats | None = None) -> float:
    """The mean size of ``change @ params``, with its standard error."""
    variance = np.einsum("ij,ij->i", change @ cov, change).clip(0)
    return float(np.average(np.sqrt((change @ params) ** 2 + variance), weights=weights))
