"""Whether terms that were held at each record's start can be let run in a prediction."""

import numpy as np

from msmodels._messages import some
from msmodels.formula._design import Design
from msmodels.regression._newton import Solution
from msmodels.regression._sample import Sample

#: The mean change of the log rate, between a record's start and its event, that is tolerated.
_MOST_DRIFT = 0.05


def frozen_terms_refusal(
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
    early, late = sample.at(rows, 0.0), sample.at(rows, 1.0)
    change = np.zeros((len(rows), len(solution.params)))
    for term in moving:
        change[:, term.slice] = term.matrix(late, len(rows)) - term.matrix(early, len(rows))
    variance = np.einsum("ij,ij->i", change @ solution.cov, change).clip(0) * sample.unit
    sizes = scale * np.sqrt((change @ solution.params) ** 2 + variance)
    drift = np.average(sizes, weights=None if sample.weights is None else sample.weights[rows])
    if drift <= _MOST_DRIFT:
        return None
    moving = [term for term in moving if change[:, term.slice].any()]
    read = [name for name in clocks if any(name in term.columns for term in moving)] or [*clocks]
    others = [name for name in clocks if name != read[0]]
    since = next((name for name in others if name in sample.layout.durations), None)
    fixed = f"I({read[0]} - {since})" if since else f"{read[0]} at entry"
    return (
        f"the term {some(term.name for term in moving)} moves with time, but was held at each "
        f"record's start, and the records are too long for that: the log rate moves by {drift:.2f} "
        f"on average before an event ({_MOST_DRIFT} is allowed). Split the records more finely, "
        f"with lex.split({read[0]}=...), or use a term that stays constant, such as {fixed}."
    )
