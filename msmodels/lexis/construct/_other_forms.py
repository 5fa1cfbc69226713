"""Records, as yet unchecked, from the forms of R's Epi, mstate and Biograph."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._columns import as_array
from msmodels.inputs._states import listed, state_mask
from msmodels.inputs._table import Table, as_table, read_ids
from msmodels.inputs._times import LONGEST_SPAN
from msmodels.lexis.construct._from_table import Arguments, assemble
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.lexis.records._frame import firsts, lasts, take
from msmodels.numerics._arrays import Column, Floats, Ints, distinct, expand
from msmodels.timescales._bands import read_breaks

EPI_NAMES = {
    "lex_id": "lex.id",
    "lex_dur": "lex.dur",
    "lex_state": "lex.Cst",
    "lex_next": "lex.Xst",
    "lex_event": "lex.event",
}
#: The key in a frame's ``attrs`` for the states that restart each clock.
RESTARTS = "lex_restarts"
_LONG = ("id", "from", "to", "Tstart", "Tstop", "status")
_UNITS = ("cmc", "year", "age")


def from_frame(table: Any, timescales: Any, states: Any, breaks: Any) -> FollowUp:
    ours = {theirs: name for name, theirs in EPI_NAMES.items()}
    ours |= {theirs.replace(".", "_"): name for theirs, name in ours.items()}
    data = as_table(as_table(table).rename(columns=ours))
    for name, theirs in list(EPI_NAMES.items())[:4]:
        if name not in data.columns:
            raise unknown("column", theirs, as_table(table).columns)
    if "lex_target" in data.columns or "lex.Tr" in data.columns:
        raise MsmodelsError("These records are stacked. Read the unstacked ones, then .stack().")
    if timescales is None:
        timescales = [name for name in data.loc[:, :"lex_dur"].columns if name not in EPI_NAMES]
        if not timescales or any(data[name].dtype.kind not in "fiu" for name in timescales):
            raise MsmodelsError("Name the columns that are clocks, in timescales=.")
    names = list(timescales) if isinstance(timescales, Mapping) else listed(timescales)
    clocks = {name: Table(data).named(name).name for name in names}
    event = "lex_event" if "lex_event" in data.columns else None
    given = Arguments(clocks, None, "lex_dur", "lex_state", "lex_next", "lex_id", states, [], event)
    records = assemble(data, given)
    if not isinstance(timescales, Mapping):
        marked = getattr(table, "attrs", {}).get(RESTARTS, {})
        known = {c: [s for s in marked.get(c, ()) if s in records.states] for c in clocks}
        timescales = {clock: restarts for clock, restarts in known.items() if restarts}
    return _with_restarts_and_breaks(records, timescales, breaks or {})


def _with_restarts_and_breaks(
    records: FollowUp, timescales: Mapping[str, Any], breaks: Mapping[str, Any]
) -> FollowUp:
    """Add what a frame does not show: restarts and breaks."""
    clocks, data = dict(records.layout.timescales), records.data
    for name, given in timescales.items():
        chosen = state_mask([] if given is None else given, records.states)
        clocks[name] = tuple(records.states[i] for i in np.flatnonzero(chosen)) or None
    first = firsts(records.persons())
    durations = {c for c in clocks if clocks[c] or (data[c].to_numpy()[first] == 0).all()}
    starts = {name: data[records.timescale(name)].to_numpy() for name in breaks}
    edges = {
        name: read_breaks(breaks[name], "breaks", start, start + data["lex_dur"].to_numpy())
        for name, start in starts.items()
    }
    layout = replace(
        records.layout, timescales=clocks, durations=frozenset(durations), breaks=edges
    )
    return records.with_data(data, layout)


def from_long(table: Any, timescales: Any, states: Any) -> FollowUp:
    columns = Table(as_table(table))
    data, (main, *others) = columns.data, listed(timescales)
    id, origin, target, start, stop, _ = map(columns.named, _LONG)
    columns.ids = read_ids(columns, "id")
    event = columns.flags("status", "status")
    sojourn, first = distinct((id, origin, start, stop), len(data))
    twice = event & (np.bincount(sojourn, event)[sojourn] > 1)
    if twice.any():
        raise MsmodelsError(
            f"One stay ends in several transitions ({name_ids(id[twice])}). "
            "Only one of its rows may have status 1."
        )
    rows = first.copy()
    rows[sojourn[event]] = np.flatnonzero(event)
    origin, target, states = _named_states(origin, target, states)
    extra = [name for name in data.columns if name not in (*_LONG[1:], "trans", "time")]
    varying = [name for name in extra if _differs(as_array(data[name]), first[sojourn])]
    if varying:
        warn(
            f"The columns {some(varying)} differ between the transitions of one stay, and are left "
            "out. For effects by transition, use .stack() and lex_target."
        )
    sojourns = take(data[[name for name in extra if name not in varying]], rows)
    entry = {main: start.array[rows], **{c: columns.named(c).name for c in others}}
    exit, ends = {main: stop.array[rows]}, (origin.array[rows], target.array[rows])
    given = Arguments(entry, exit, None, *ends, "id", states, [], event[rows])
    return assemble(sojourns, given)


def _differs(values: Column, rows: Ints) -> bool:
    """Whether any value is not that of its row in ``rows``. Missing values are equal."""
    return not pd.Series(values).equals(pd.Series(values.take(rows)))


def _named_states(
    origin: pd.Series, target: pd.Series, states: Any
) -> tuple[pd.Series, pd.Series, Any]:
    """mstate numbers its states from 1; ``states`` gives their names."""
    numbers = pd.concat([origin, target]).dropna().unique()
    if not pd.api.types.is_numeric_dtype(numbers):
        return origin, target, states
    if states is None:
        return origin, target, sorted(numbers)
    names = dict(enumerate(listed(states), start=1))
    if unnamed := [number for number in numbers if number not in names]:
        raise MsmodelsError(f"states names the states 1 to {len(names)}, but not {some(unnamed)}.")
    return origin.map(names.get), target.map(names.get), states


def from_paths(
    table: Any,
    sequence: str,
    prefix: str | list[str],
    entry: Any,
    exit: Any,
    born: Any,
    id: str | None,
    unit: str | None,
    within: str,
    separator: str | None,
    states: Any,
    dayfirst: bool | None,
) -> FollowUp:
    if within not in ("keep", "drop"):
        raise unknown("within rule", within, ("keep", "drop"))
    columns = Table(as_table(table), dayfirst)
    id = id or next((c for c in ("ID", "id") if c in columns.data.columns), None)
    ids = columns.ids = read_ids(columns, id)
    if pd.Index(ids).has_duplicates:
        raise MsmodelsError(
            f"Paths are one per person, but {name_ids(ids[pd.Index(ids).duplicated()])} repeat."
        )
    labels, person, rank, state = _sojourns(columns, sequence, separator)
    starts = _starts(columns, entry, prefix, np.bincount(person, minlength=len(ids)))[person, rank]
    ends = columns.times(exit, "exit")[person]
    if (early := np.where(lasts(person), ends, np.roll(starts, -1)) < starts).any():
        raise MsmodelsError(
            "The entry, transitions and exit are not in order of time for "
            f"{name_ids(ids[person[early]])}. Correct the dates."
        )
    if within == "drop":
        real = firsts(person) | firsts(state)
        person, state, starts, ends = person[real], state[real], starts[real], ends[real]
    event = ~lasts(person)
    following = np.where(event, np.roll(state, -1), state)
    ends = np.where(event, np.roll(starts, -1), ends)
    # A history that ends with its last transition has no sojourn after it.
    kept = np.flatnonzero(event | firsts(person) | (ends != starts))
    person, kind = person[kept], pd.Index(labels, dtype=object, tupleize_cols=False)
    clocks, duration = _age_and_period(columns, born, unit, person, starts[kept], ends[kept])
    moves = kind[state[kept]], kind[following[kept]]
    given = Arguments(
        clocks, None, duration, *moves, ids[person], states, [], event[kept], dayfirst
    )
    records = assemble(take(columns.data, person), given)
    layout = replace(records.layout, id_column=id if isinstance(id, str) else None)
    return FollowUp(records.data, layout)


def _sojourns(
    columns: Table, name: str, separator: str | None
) -> tuple[list[str], Ints, Ints, Ints]:
    """The states, and each sojourn's person, rank and state. Each distinct path is parsed once."""
    which, texts = pd.factorize(columns.named(name))
    paths = [
        [part.strip() for part in text.split(separator)] if separator else list(text.strip())
        for text in map(str, texts)
    ]
    wrong = np.array([not p or not all(s[:1].isalnum() for s in p) for p in paths] + [True])[which]
    if wrong.any():
        raise MsmodelsError(
            f"{name!r} is missing or is not a sequence of states for "
            f"{name_ids(columns.ids[wrong])}. Each letter is a state, unless separator= is given."
        )
    flat, labels = pd.factorize(np.array([s for path in paths for s in path], dtype=object))
    sizes = np.array([len(path) for path in paths], dtype=np.intp)
    person, rank = expand(sizes[which])
    return list(labels), person, rank, flat[(np.cumsum(sizes) - sizes)[which[person]] + rank]


def _starts(columns: Table, entry: Any, prefix: str | list[str], n_sojourns: Ints) -> Floats:
    """The time at which each sojourn starts, persons by sojourns."""
    chosen = prefix
    if isinstance(chosen, str):
        found = [re.fullmatch(re.escape(chosen) + r"(\d+)", str(c)) for c in columns.data.columns]
        chosen = [match[0] for match in sorted(filter(None, found), key=lambda m: int(m[1]))]
    first = columns.times(entry, "entry")
    starts = np.column_stack([first, *(columns.times(c, "A transition") for c in chosen)])
    needed = np.arange(1, starts.shape[1]) < n_sojourns[:, None]
    wrong = (np.isnan(starts[:, 1:]) == needed).any(axis=1) | (n_sojourns > starts.shape[1])
    if wrong.any():
        raise MsmodelsError(
            f"In {counted(wrong.sum(), 'row')} ({name_ids(columns.ids[wrong])}) the path does not "
            f"have one transition for each time in the columns {some(chosen) or 'of prefix='}."
        )
    return starts


def _age_and_period(
    columns: Table, born: Any, unit: str | None, person: Ints, starts: Floats, ends: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Age, and calendar time where it is known, in years."""
    if unit is None and not (np.nanmin(starts, initial=2000) > 1500 and np.nanmax(ends) < 2500):
        raise MsmodelsError(
            "The times are not dates or calendar years. Say what they are: unit='cmc' for "
            "century month codes, 'age' for ages, or 'year'."
        )
    if unit not in (None, *_UNITS):
        raise unknown("unit", unit, _UNITS)
    birth = None if born is None or unit == "age" else columns.times(born, "born")[person]
    # Time spans, which also count as dated, can be ages.
    if columns.dated and (unit == "cmc" or (unit == "age" and (ends > LONGEST_SPAN).any())):
        raise MsmodelsError(
            f"unit={unit!r} is for numbers, but some of the times are dates. If all are dates, "
            "leave unit= out; otherwise convert them to one unit first."
        )
    if unit == "age":
        return {"Age": starts}, ends - starts
    steps = 12 if unit == "cmc" else 1
    clocks = {} if birth is None else {"Age": (starts - birth) / steps}
    clocks["Per"] = 1900 + (starts - 1) / 12 if unit == "cmc" else starts
    return clocks, (ends - starts) / steps
