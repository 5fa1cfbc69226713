"""The Aalen-Johansen estimator of the probability of being in each state.

lifelines' version is for competing risks only, jitters ties and miscounts entries at event times.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmodels._messages import warn
from msmodels.empirical._curves import VARIANCES, Curve, Estimated
from msmodels.empirical._head_counts import person_groups
from msmodels.empirical._increments import Increments, warn_if_sparse, weighted
from msmodels.errors import MsmodelsError
from msmodels.inputs._arguments import as_number, as_times, position
from msmodels.inputs._states import state_code
from msmodels.inputs._times import dates_as_years
from msmodels.lexis._lexis import Lexis, checked
from msmodels.lexis.records._arrays import Records
from msmodels.numerics._arrays import Bools, Floats
from msmodels.numerics._ties import merge_ties, tolerance
from msmodels.numerics.inference._intervals import SCALES, level
from msmodels.reporting._groups import By, labels, members
from msmodels.reporting._occupancy import RESERVED, Occupancy


def aalen_johansen(
    lex: Lexis,
    times: ArrayLike | None = None,
    timescale: str | None = None,
    start_time: float | None = None,
    start_state: Hashable | list[Any] | None = None,
    landmark: bool = False,
    by: By = None,
    weights: str | ArrayLike | None = None,
    variance: str = "jackknife",
    *,
    ci: float | None = 0.95,
    interval: str = "log-log",
    process: str | None = None,
) -> Occupancy:
    """Estimate the probability of being in each state, allowing for censoring and late entry.

    With two states it is the Kaplan-Meier curve. It warns if a state that holds some of the
    probability has nobody at risk, or if the curve hangs on very few persons.

    Parameters
    ----------
    lex : Lexis
        The follow-up.
    times : array_like, optional
        When to report. By default at the start, at each transition and at the last exit.
    timescale : str, optional
        The clock. By default, time since each person's entry.
    start_time : float, optional
        Only transitions after it count. By default, each group's first entry.
    start_state : label or list of labels, optional
        Start everyone here. A list gives a curve from each, under the index level
        ``from_state``, so ``lex.states`` gives the whole transition matrix. By default the
        curve starts from the mix of states observed at ``start_time``; if that is not given and
        persons enter at different times, from the mix at risk at the first transition.
    landmark : bool
        Use only the persons who are observed in ``start_state`` at ``start_time``. The curve
        from a state then holds even if the process is not Markov.
    by : str or list of str, optional
        Columns that group the persons, by their values when they enter the curve.
    weights : str or array_like, optional
        Sampling weights: a column, an expression or one for each record.
    variance : {"jackknife", "greenwood"}
        The infinitesimal jackknife over persons, or Greenwood's, which assumes a Markov process
        and no weights. Both include the uncertainty of an observed starting mix.
    ci : float or None
        The level of the limits. None skips the errors.
    interval : {"log-log", "log", "plain"}
        The scale on which the limits are symmetric.
    process : str, optional
        For lives of a combined model, the states of this process alone.

    Returns
    -------
    Occupancy

    Examples
    --------
    >>> import pandas as pd, msmodels as ms
    >>> people = pd.DataFrame({"years": [1, 1, 1, 2, 3], "end": ["Ill", "Dead", None, "Ill", None]})
    >>> lex = ms.Lexis(people, {"t": 0}, {"t": "years"}, entry_state="Well", exit_state="end",
    ...                states=["Well", "Ill", "Dead"])
    >>> ms.aalen_johansen(lex, times=[1, 2]).prob
    state  Well  Ill  Dead
    time
    1.0     0.6  0.2   0.2
    2.0     0.3  0.5   0.2
    """
    ci = None if ci is None else level(ci)
    records = Records.of(checked(lex)._records, timescale).of_process(lex._records, process)
    if start_time is not None:
        start_time = read_start_time(start_time, records)
    _check_options(start_time, landmark, weights is not None, variance, interval)
    records, weight = weighted(lex, records, weights)
    records = _after(replace(records, event=records.origin != records.target), start_time)
    at = _times(records, times, start_time)
    _warn_of_restarts(lex, records, timescale)
    several = isinstance(start_state, list)
    groups, group = person_groups(lex, records, by, (*RESERVED, *["from_state"] * several))
    starts = _start_states(start_state, records.states)
    rows = groups.times(labels([records.states[s or 0] for s in starts], "from_state"))
    rows = rows if several else groups

    curves: list[Curve | None] = []
    sparse = []
    for in_group in map(records.take, members(group, len(groups))):
        for state in starts:
            place = rows.place(len(curves))
            curve, found = _estimate(
                in_group, weight, start_time, state, landmark, variance if ci else None, at[-1]
            )
            curves.append(curve)
            sparse += [text + place for text in found]
    if not any(curves):
        raise MsmodelsError(f"There is no landmark estimate: {sparse[0]}.")
    warn_if_sparse(
        sparse, "The curve is unreliable from there on: start later, end earlier or pool groups."
    )
    return Occupancy(Estimated(rows, at, records.states, curves, ci, interval, timescale))


def _warn_of_restarts(lex: Lexis, records: Records, timescale: str | None) -> None:
    """The product of the steps takes one who moves at t to meet the next state's hazards at t."""
    restarts = (lex._layout.timescales[timescale] or ()) if timescale else ()
    again = np.array([state in restarts for state in records.states]) & ~records.absorbing
    if (records.event & again[records.target]).any():
        warn(
            f"The clock {timescale!r} starts again at some of these transitions, so the curves "
            "are not the probabilities of being in each state. Use a clock that runs on, or "
            f"predict from ms.MultiStateModel(ms.nelson_aalen(lex, {timescale!r}))."
        )


def _check_options(
    start_time: float | None, landmark: bool, weighted: bool, variance: str, scale: str
) -> None:
    position("variance", variance, list(VARIANCES))
    position("interval", scale, SCALES)
    if start_time is None and landmark:
        raise MsmodelsError("landmark=True needs start_time, the time of the landmark.")
    if variance == "greenwood" and weighted:
        raise MsmodelsError(
            "Greenwood's variance does not hold with sampling weights. Use variance='jackknife'."
        )


def read_start_time(time: Any, records: Records) -> float:
    """A number, or a date if the records are on a calendar."""
    years = dates_as_years(time, "start_time", records.start)
    return as_number(years if np.ndim(time) or not np.ndim(years) else years[0], "start_time")


def _start_states(
    start_state: Hashable | list[Hashable] | None, states: list[Hashable]
) -> list[int | None]:
    if start_state is None:
        return [None]
    given = start_state if isinstance(start_state, list) else [start_state]
    if not given:
        raise MsmodelsError("start_state is an empty list. Name at least one state.")
    return list(dict.fromkeys(state_code(state, states) for state in given))


def _after(records: Records, time: float | None) -> Records:
    """The records that reach beyond a time, and those of no length that start there."""
    if time is None:
        return records
    margin = tolerance(time)
    kept = (records.end > time + margin) | (records.start >= time - margin)
    if not kept.any():
        raise MsmodelsError(
            f"Nobody is followed after start_time={time:g}: the last exit is at "
            f"{records.end.max():g}. Check timescale=, which is time since entry by default."
        )
    return records.take(kept)


def _times(records: Records, times: ArrayLike | None, start_time: float | None) -> Floats:
    if times is None:
        first = records.start.min() if start_time is None else start_time
        return merge_ties(np.append(records.end[records.event], [first, records.end.max()]))[0]
    at = as_times(times, known=records.start)
    if start_time is not None and at[0] < start_time - tolerance(start_time):
        raise MsmodelsError(
            f"times begin at {at[0]:g}, before start_time={start_time:g}. They are values of the "
            "clock, and do not count from start_time."
        )
    return at


def _estimate(
    records: Records,
    weight: Floats,
    start_time: float | None,
    state: int | None,
    landmark: bool,
    variance: str | None,
    until: float,
) -> tuple[Curve | None, list[str]]:
    """One group's curve from one start, and its empty or tiny risk sets."""
    time = float(records.start.min() if start_time is None else start_time)
    present = records.entering() & (records.start <= time + tolerance(time))
    if landmark and (state is None or not records.absorbing[state]):
        chosen = present if state is None else present & (records.origin == state)
        if not chosen.any():
            where = "" if state is None else f" in {records.states[state]!r}"
            return None, [f"nobody is observed{where} at {time:g}"]
        kept = np.isin(records.person, records.person[chosen])
        records, present = records.take(kept), present[kept]
    jumps = Increments.of(records, weight[records.row])
    if not present.any() or (start_time is None and not present[records.firsts()].all()):
        present = _first_at_risk(jumps)
    curve = Curve.of(jumps, time, present if state is None else state, variance)
    return curve, list(jumps.sparse_risk_sets((time, max(time, until)), curve.prob))


def _first_at_risk(jumps: Increments) -> Bools:
    """The records at risk at the first transition, or all of them if there is none."""
    if not len(jumps.times):
        return jumps.records.entering()
    return (jumps.sets.first == 0) & (jumps.sets.stop > 0)
