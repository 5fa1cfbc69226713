"""Records in other forms: stacked by transition, Epi's, mstate's, and start-stop rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import listed, state_mask
from msmodels.lexis.construct._other_forms import EPI_NAMES, RESTARTS
from msmodels.lexis.records._arrays import unstack
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import (
    RESERVED,
    Name,
    codes,
    frame,
    like_states,
    spare_name,
    take,
)
from msmodels.numerics._arrays import Bools, Column, Floats, expand
from msmodels.numerics._ties import merge_ties


def to_frame(records: FollowUp) -> pd.DataFrame:
    records.refuse_stacked("to_frame")
    data = records.data
    within = data["lex_event"].to_numpy() & (codes(data, "lex_state") == codes(data, "lex_next"))
    table = data.drop(columns=[] if within.any() else "lex_event").rename(columns=EPI_NAMES)
    # Once the records from before a restart are filtered out, the columns cannot show it.
    if restarts := {name: list(at) for name, at in records.layout.timescales.items() if at}:
        table.attrs[RESTARTS] = restarts
    return table


def to_start_stop(
    records: FollowUp, timescale: str | None, from_state: Any, to_state: Any, columns: Any
) -> pd.DataFrame:
    timescale = records.timescale(timescale)
    states, state = records.states, codes(records.data, "lex_state")
    at_risk = state_mask(states if from_state is None else from_state, states)[state]
    ends = state_mask(list(records.absorbing) if to_state is None else to_state, states)
    if not ends.any():
        raise MsmodelsError("No state is absorbing. Name the event's state in to_state=.")
    if records.stacked:
        at_risk &= ends[codes(records.data, "lex_target")]
    data = take(records.data, np.flatnonzero(at_risk & (records.data["lex_dur"].to_numpy() > 0)))
    if (
        records.stacked
        and len(data)
        and columns is not None
        and "lex_target" not in listed(columns)
    ):
        data = unstack(records.with_data(data))[0].data  # nothing would tell the copies apart
    start, stop = _interval(data, timescale)
    event = data["lex_event"].to_numpy() & ends[codes(data, "lex_next")]
    if columns is None:
        columns = [c for c in data if c not in ("lex_id", "lex_dur", "lex_event", timescale)]
    leading = {"lex_id": data["lex_id"], "start": start, "stop": stop, "event": event.astype(int)}
    table = _beside(leading, data, [records.table().named(name).name for name in listed(columns)])
    # A level with no rows, such as an absorbing state, would make the other program's fit singular.
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return table


def to_long(records: FollowUp, timescale: str | None, transitions: object) -> pd.DataFrame:
    records.refuse_stacked("to_long")
    timescale = records.timescale(timescale)
    matrix, data = possible(records, transitions), stack(records, transitions).data
    idle = matrix.sum(axis=1)[codes(records.data, "lex_state")] == 0
    if idle.any():
        warn(
            f"The long form leaves out {counted(idle.sum(), 'record')} in states with no "
            f"transition ({name_ids(records.data['lex_id'][idle])}). Name their exits in "
            "transitions=."
        )
    origin, target = codes(data, "lex_state").astype(int), codes(data, "lex_target").astype(int)
    start, stop = _interval(data, timescale)
    leading = {
        "id": data["lex_id"],
        "from": origin + 1,
        "to": target + 1,
        "trans": np.cumsum(matrix).reshape(matrix.shape)[origin, target],
        "Tstart": start,
        "Tstop": stop,
        "time": stop - start,
        "status": data["lex_event"].to_numpy().astype(int),
    }
    skipped = [*RESERVED, timescale, *(["id"] if records.layout.id_column == "id" else [])]
    return _beside(leading, data, [name for name in data.columns if name not in skipped])


def _interval(data: pd.DataFrame, timescale: str) -> tuple[Floats, Floats]:
    """Starts and stops with ties made exact, because other programs compare times exactly."""
    start = data[timescale].to_numpy()
    if (missing := np.isnan(start)).any():
        raise MsmodelsError(
            f"{timescale!r} is missing in {counted(missing.sum(), 'record')} "
            f"({name_ids(data['lex_id'][missing])}). Choose the states in which it runs."
        )
    stop = start + data["lex_dur"].to_numpy()
    times, place = merge_ties(np.concatenate([start, stop]))
    tied_start, tied_stop = np.split(times[place], 2)
    return tied_start, np.where(tied_stop > tied_start, tied_stop, stop)


def _beside(
    leading: Mapping[Name, Column | pd.Series], data: pd.DataFrame, names: list[Name]
) -> pd.DataFrame:
    taken = [*leading, *data.columns]
    others = [(spare_name(name, taken) if name in leading else name, data[name]) for name in names]
    return frame(dict([*leading.items(), *others]))


def possible(records: FollowUp, transitions: object) -> Bools:
    """A matrix of origins by destinations: the given transitions, or else the observed ones."""
    states, data = records.states, records.data
    matrix = np.zeros((len(states), len(states)), dtype=bool)
    if transitions is None:
        event = data["lex_event"].to_numpy()
        matrix[codes(data, "lex_state")[event], codes(data, "lex_next")[event]] = True
    elif isinstance(transitions, Mapping):
        for origin, targets in transitions.items():
            matrix[state_mask([origin], states)] = state_mask(targets, states)
    else:
        raise MsmodelsError(
            "transitions must map states to their exits: {'Well': ['Ill', 'Dead']}."
        )
    if not matrix.any():
        raise MsmodelsError("There are no transitions. Name the possible ones in transitions=.")
    return matrix


def stack(records: FollowUp, transitions: object) -> FollowUp:
    records.refuse_stacked("stack")
    data, matrix = records.data, possible(records, transitions)
    state, n_exits = codes(data, "lex_state"), matrix.sum(axis=1)
    rows, rank = expand(n_exits[state])
    target = np.nonzero(matrix)[1][(np.cumsum(n_exits) - n_exits)[state[rows]] + rank]
    event = data["lex_event"].to_numpy()[rows] & (codes(data, "lex_next")[rows] == target)
    new = {
        "lex_next": like_states(data, np.where(event, target, state[rows]).astype(state.dtype)),
        "lex_event": event,
    }
    stacked = take(data, rows, new)
    place = list(stacked.columns).index("lex_event") + 1
    stacked.insert(place, "lex_target", like_states(data, target.astype(state.dtype)))
    idle = take(data, np.flatnonzero(n_exits[state] == 0))
    # A state with no exits loses its records here, but that does not make it absorbing.
    layout = replace(records.layout, absorbing=records.absorbing)
    return records.with_data(stacked, layout).with_dropped(idle, "no transition to stack")
