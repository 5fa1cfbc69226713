"""Warn of terms that move with time, where holding them at each record's start changed the fit."""

import numpy as np

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.formula._design import Design
from msmodels.formula._starts import RecordStarts
from msmodels.formula._term import Term
from msmodels.lexis.records._selection import describe
from msmodels.numerics._arrays import Floats, Ints
from msmodels.numerics._risk_sets import RiskSets, event_risk_sets
from msmodels.numerics._ties import just_before
from msmodels.numerics.inference._newton import Solution
from msmodels.regression.base._piecewise_constant import MOST_DRIFT, mean_drift
from msmodels.regression.base._sample import Sample, spread

#: The error in a column that is tolerated, as a share of the differences that estimate its effect.
_MOST_ERROR = 0.15
_EVENTS, _RIVALS, _CANDIDATES = 400, 10, 20_000


def warn_of_held_terms(
    sample: Sample,
    design: Design,
    solution: Solution,
    timescale: str,
    *,
    risk_sets: tuple[Floats, RiskSets] | None = None,
    scale: float = 1.0,
) -> None:
    """Compare terms as they were held with their values at event times.

    Given a Cox fit's event times and ``risk_sets``, only differences within a risk set count: a
    change that all share goes into the baseline. ``scale`` turns the predictor into a log rate.
    """
    clocks = tuple(sample.layout.timescales)
    terms = [term for term in design.terms if term.dependence.varies(clocks)]
    if not terms:
        return
    start = sample.data[timescale].to_numpy(dtype=float)
    times, sets = risk_sets or event_risk_sets(start, start + sample.duration, sample.event)[::2]
    if (sets.stop - sets.first).max() <= 1:  # split at every event time
        return
    rows = np.flatnonzero(sample.event)
    if risk_sets:
        rows = _with_rivals(rows[:: -(-len(rows) // _EVENTS)], sets)
    at = times[sets.stop[rows[: len(rows) // 2]] - 1] if risk_sets else times[sets.stop[rows] - 1]
    elapsed = just_before((np.tile(at, 2) if risk_sets else at) - start[rows])
    early = RecordStarts(sample.at(rows, 0.0), clocks)
    late = sample.at(rows, elapsed / sample.duration[rows])

    def is_held(term: Term) -> bool:
        try:
            with np.errstate(all="ignore"):
                running = term.matrix(late, len(rows))
        except MsmodelsError:  # It runs into a level in which no record starts.
            return any(factor.levels for factor in term.factors)
        error = np.nan_to_num(running - term.matrix(early, len(rows)), posinf=0, neginf=0)
        rounding = 1e-6 * np.abs(running).max(axis=0)
        if risk_sets:
            error, running = (np.subtract(*np.split(x, 2)) / 2**0.5 for x in (error, running))
        else:
            running = running - running.mean(axis=0)
        size, usual = (np.sqrt(np.mean(x**2, axis=0)) for x in (error, running))
        cov = solution.cov[term.slice, term.slice] * sample.unit
        drift = scale * mean_drift(error, solution.params[term.slice], cov)
        return bool(drift > MOST_DRIFT or (size > _MOST_ERROR * usual + rounding).any())

    if len(rows) and (held := [term for term in terms if is_held(term)]):
        clock = next(name for name in (timescale, *clocks) if name in held[0].columns)
        remedy = "Pass exact=True to let it run, or split" if risk_sets else "Split"
        warn(
            f"In the fit of {describe(sample.transitions)}, {some(term.name for term in held)} "
            f"moves with the timescale {clock!r}, but was held at each record's start, and the "
            f"records are too long for that. {remedy} them where it steps, or finely, with "
            f"lex.split({clock}=...). If the value at entry is meant, use a column that holds it."
        )


def _with_rivals(events: Ints, sets: RiskSets) -> Ints:
    """Pairs of records in one risk set: first all that have the event, then all the others."""
    records = len(sets.first)
    candidates = spread(min(records, _CANDIDATES), records).astype(np.intp)
    first, stop, pairs = sets.first[candidates], sets.stop[candidates], []
    for number, event in enumerate(events):
        time = sets.stop[event] - 1
        rivals = candidates[(first <= time) & (time < stop) & (candidates != event)]
        step = 1 + len(rivals) // _RIVALS
        chosen = rivals[number % step :: step]
        pairs.append([np.full(len(chosen), event), chosen])
    return np.hstack(pairs).ravel()
