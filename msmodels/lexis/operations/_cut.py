"""Dated events written into the records: cut, cut_many and add_events, all through `_enter`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import counted, name_ids, some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, as_state, state_mask
from msmodels.lexis.construct._states import read_labels, refuse_misspelt, warn_if_alike
from msmodels.lexis.operations._moments import (
    Moments,
    carry_forward,
    divide,
    locate,
    marked,
    person_times,
    read_dated,
)
from msmodels.lexis.records._follow_up import FollowUp, Timeline
from msmodels.lexis.records._frame import (
    codes,
    firsts,
    frame,
    lasts,
    latest,
    refuse_taken,
    running_total,
    state_columns,
)
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Bools, Floats, Ints
from msmodels.numerics._ties import TIE


@dataclass(frozen=True)
class Rules:
    """The options that the three operations share."""

    timescale: str | None
    precursor_states: Any = None
    split_states: bool = False
    tie_gap: float | None = None
    dayfirst: bool | None = None
    #: New clocks, with the states that restart them.
    restarts: Mapping[str, tuple[State, ...]] = field(default_factory=dict)
    #: How to keep a recorded transition that a new state would overwrite.
    remedy: str = ", or use cut_many to keep both events"


@dataclass
class _History:
    """Each piece's state, next state and event, as positions in ``states``."""

    states: list[State]
    state: Ints
    following: Ints
    event: Bools


def cut(
    records: FollowUp, at: Any, to_state: State, new_timescale: str | None, rules: Rules
) -> FollowUp:
    records.refuse_stacked("cut")
    as_state(to_state)
    timescale = records.timescale(rules.timescale)
    restarts = {} if new_timescale is None else {new_timescale: (to_state,)}
    times = person_times(records, timescale, at, "at", rules.dayfirst)
    person = np.flatnonzero(~np.isnan(times))
    times, target = times[person], np.zeros(len(person), dtype=np.intp)
    return _enter(records, person, times, target, [to_state], replace(rules, restarts=restarts))


def cut_many(
    records: FollowUp, events: object, ordered: bool, new_timescales: object, rules: Rules
) -> FollowUp:
    records.refuse_stacked("cut_many")
    timescale = records.timescale(rules.timescale)
    if not isinstance(events, Mapping) or not events:
        raise MsmodelsError("events must map each state to its times, as in {'Ins': 'doins'}.")
    names = list(events)
    for name in names:
        as_state(name)
    times = np.column_stack(
        [
            person_times(records, timescale, at, f"the time of {name!r}", rules.dayfirst)
            for name, at in events.items()
        ]
    )
    moments = locate(records, timescale, np.arange(times.size) // len(names), times.ravel())
    person, which = np.divmod(moments.given, len(names))
    target, sequences = _sequences(person, which, len(names), ordered)
    join = "-".join if ordered else "+".join
    labels = [join(str(names[i]) for i in s) if len(s) > 1 else names[s[0]] for s in sequences]
    if len(set(labels)) < len(labels):
        raise MsmodelsError(f"The names {some(names)} make one label for two states. Rename one.")
    restarts = _restarts(new_timescales, names)
    if restarts and not ordered and len(names) > 1:
        raise MsmodelsError(
            "new_timescales needs ordered=True: otherwise entry to a state such as 'A+B' does not "
            "say which clock starts."
        )
    last = {label: names[sequence[-1]] for label, sequence in zip(labels, sequences, strict=True)}
    restarts = {c: tuple(s for s in labels if last[s] in given) for c, given in restarts.items()}
    at = times.ravel()[moments.given]
    remedy = ", or give all the events in one call, on the records from before any cut"
    return _enter(
        records, person, at, target, labels, replace(rules, restarts=restarts, remedy=remedy)
    )


def _sequences(
    person: Ints, which: Ints, size: int, ordered: bool
) -> tuple[Ints, list[tuple[int, ...]]]:
    """Number the events so far after each one. Single events come first, whether met or not."""
    known: dict[tuple[int, ...], int] = {(i,): i for i in range(size)}
    target, rank = which.copy(), running_total(np.ones_like(which), firsts(person))
    for step in range(2, rank.max(initial=0) + 1):
        rows, so_far = np.flatnonzero(rank == step), list(known)
        pairs, pair = np.unique(target[rows - 1] * size + which[rows], return_inverse=True)
        grown = [(*so_far[p // size], int(p % size)) for p in pairs]
        numbers = [known.setdefault(g if ordered else tuple(sorted(g)), len(known)) for g in grown]
        target[rows] = np.array(numbers)[pair]
    return target, list(known)


def add_events(
    records: FollowUp,
    table: Any,
    at: Any,
    to_state: Any,
    id: Any,
    new_timescales: object,
    within: str | None,
    rules: Rules,
) -> FollowUp:
    records.refuse_stacked("add_events")
    if within not in (None, "keep", "drop"):
        raise unknown("within rule", within, ("keep", "drop"))
    timescale = records.timescale(rules.timescale)
    columns, person, times = read_dated(records, timescale, table, at, id, "events", rules.dayfirst)
    refuse_misspelt(columns, to_state, "to_state", records.states)
    target, labels = read_labels(columns, to_state, "to_state", [at] if isinstance(at, str) else [])
    if (target < 0).any():
        raise MsmodelsError(
            f"to_state is missing for {counted((target < 0).sum(), 'event')} "
            f"({name_ids(columns.ids[target < 0])}). Correct or remove those rows."
        )
    order = sorted(labels, key=str)
    target = np.array([order.index(label) for label in labels], dtype=np.intp)[target]
    # Events only lead on; statuses also name the states in which persons are followed already.
    followed = set(records.states) - set(records.absorbing)
    named = isinstance(to_state, str) and to_state in columns.used and "status" in to_state.lower()
    statuses = named or (len(order) > 1 and not followed.isdisjoint(order))
    if within == "drop" or (within is None and statuses):
        repeats, seen = _repeats(records, locate(records, timescale, person, times), target, order)
        if within == "drop":
            times = times.copy()
            times[repeats] = np.nan
        elif seen.any():
            text = (
                "The table has {count} for the state that the person is already in ({ids}), and "
                "each counts as a transition. If its rows are statuses, pass within='drop'; if "
                "they are events that recur, within='keep'."
            )
            warn(counting(text, "row", columns.ids[repeats[seen]]))
    remedy = ", or put the recorded events in the same table"
    rules = replace(rules, restarts=_restarts(new_timescales, order), remedy=remedy)
    return _enter(records, person, times, target, order, rules)


def _repeats(
    records: FollowUp, moments: Moments, target: Ints, labels: list[State]
) -> tuple[Ints, Bools]:
    """The events that lead to the state that holds already, and which fall during follow-up."""
    states, target = records.states, target[moments.given]
    place = np.array([states.index(s) if s in states else -1 for s in labels], dtype=np.intp)
    differs = place[target] != codes(records.data, "lex_state")[moments.row]
    moved = running_total(differs, firsts(records.persons()[moments.row])) > differs
    repeated = np.where(moved, target == np.roll(target, 1), ~differs)
    return moments.given[repeated], moments.offset[repeated] > 0


def _restarts(clocks: object, states: list[State]) -> dict[str, tuple[State, ...]]:
    """From {state: clock} to each clock's states."""
    if clocks is None:
        return {}
    if not isinstance(clocks, Mapping):
        raise MsmodelsError("new_timescales must map states to clocks, as in {'Ins': 'tIns'}.")
    for state in clocks:
        if state not in states:
            raise unknown("state in new_timescales", state, states)
    return {name: tuple(s for s in clocks if clocks[s] == name) for name in clocks.values()}


def _enter(
    records: FollowUp, person: Ints, at: Floats, target: Ints, labels: list[State], rules: Rules
) -> FollowUp:
    """Move each ``person`` to ``labels[target]`` at the time ``at``."""
    refuse_taken([c for c in rules.restarts if not records.layout.timescales.get(c)], records.data)
    timescale = records.timescale(rules.timescale)
    states = [*records.states, *(label for label in labels if label not in records.states)]
    transient = [state for state in records.states if state not in records.absorbing]
    chosen = transient if rules.precursor_states is None else rules.precursor_states
    precursor = np.pad(state_mask(chosen, records.states), (0, len(states) - len(records.states)))
    target = np.array([states.index(label) for label in labels], dtype=np.intp)[target]
    moments = locate(records, timescale, person, at)
    if rules.tie_gap is not None:
        at = _moved_apart(records, moments, person, at, target, rules.tie_gap)
        moments = locate(records, timescale, person, at)
    target, row = target[moments.given], moments.row
    applies = precursor[codes(records.data, "lex_state")[row]]
    # An event during a state that it cannot replace divides nothing, but holds for later ones.
    at_end = moments.offset == records.data["lex_dur"].to_numpy()[row]
    offset = np.where(applies | at_end, moments.offset, np.minimum(moments.offset, 0.0))
    whose = records.persons()[row]
    records, after = divide(records, row, offset)
    line = Timeline.of(records)
    followed = np.append(records.persons(), -1)[after] == whose
    current = carry_forward(after[followed], target[followed], line.first)
    ended = marked(len(records), after[offset > 0] - 1, target[offset > 0])
    _report_ties(records, after[(offset > 0) & ~lasts(moments.tie)] - 1, rules)
    history = _restate(records, line, states, precursor, current, ended, rules)
    renamed = _split_states(history, records, line, precursor) if rules.split_states else {}
    # Entries that no record shows (before entry, or in a gap) still start the clocks.
    seen = np.flatnonzero(followed)
    seen = seen[precursor[codes(records.data, "lex_state")[after[seen]]]]
    lag = np.where(offset[seen] > 0, line.gap[after[seen]], 0.0 - offset[seen])
    return _finish(records, line, history, labels, renamed, rules, (after[seen], target[seen], lag))


def _moved_apart(
    records: FollowUp, moments: Moments, person: Ints, at: Floats, target: Ints, gap: float
) -> Floats:
    """Move events that meet a later or a recorded event earlier, one gap for each."""
    if (
        not isinstance(gap, Real)
        or isinstance(gap, np.timedelta64)
        or not 2 * TIE < float(gap) < np.inf
    ):
        raise MsmodelsError(
            f"tie_gap must be a positive length of time, such as 1 / 365.25, not {gap!r}."
        )
    data, row, given = records.data, moments.row, moments.given
    last = lasts(moments.tie)
    later = (np.flatnonzero(last)[np.cumsum(last) - last]) - np.arange(len(row))
    recorded = data["lex_event"].to_numpy()[row] & (
        (moments.offset == data["lex_dur"].to_numpy()[row])
        & (codes(data, "lex_next")[row] != target[given][np.arange(len(row)) + later])
    )
    moved = at.copy()
    moved[given] -= float(gap) * (later + recorded) * (moments.offset > 0)
    shifted = moved[given] != at[given]
    passed = shifted & ~firsts(person[given]) & (moved[given] <= np.roll(moved[given], 1) + TIE)
    passed |= shifted & (
        at[given] - moved[given] >= _sojourn_time(records)[row] + moments.offset - TIE
    )
    if passed.any():
        raise MsmodelsError(
            f"tie_gap={gap:g} moves an event back to the person's entry or previous event "
            f"({name_ids(data['lex_id'].iloc[row[passed]])}). Use a smaller gap."
        )
    return moved


def _sojourn_time(records: FollowUp) -> Floats:
    """At each record's start, the time since the person's entry or latest transition."""
    begins = firsts(records.persons()) | np.roll(records.data["lex_event"].to_numpy(), 1)
    elapsed = records.elapsed()
    return elapsed - elapsed[latest(begins)]


def _report_ties(records: FollowUp, rows: Ints, rules: Rules) -> None:
    if not len(rows):
        return
    ids = records.data["lex_id"].iloc[rows]
    tied = "{count} fell at the same time as another of the same person ({ids})"
    remedy = "Pass tie_gap= to put them that far apart, in the order given."
    if rules.restarts:
        text = f"{tied}, so a state is skipped and its clock cannot start. {remedy}"
        raise MsmodelsError(str(counting(text, "event", ids)))
    text = f"{tied}; together they make one transition, to the last one's state. {remedy}"
    warn(counting(text, "event", ids))


def _restate(
    records: FollowUp,
    line: Timeline,
    states: list[State],
    precursor: Bools,
    current: Ints,
    ended: Ints,
    rules: Rules,
) -> _History:
    """``current`` is the target of the latest event, ``ended`` of one at the piece's end."""
    data, ids = records.data, records.data["lex_id"]
    state, following = codes(data, "lex_state"), codes(data, "lex_next")
    event = data["lex_event"].to_numpy()
    replaced = (current >= 0) & precursor[state]
    overwritten = event & replaced & precursor[following] & (state != following)
    clash = (ended >= 0) & event & ~overwritten & (ended != following) & precursor[state]
    continues = np.roll(line.joined, -1)
    stands = event & ~overwritten & ~(precursor[following] & continues)
    made = (ended >= 0) & ~stands & precursor[following]
    upcoming = np.where(made, ended, current)
    for rows, outcome in ((clash & stands, "stands"), (clash & ~stands, "leads to the new state")):
        if rows.any():
            text = (
                "{count} fell at the time of a recorded event ({ids}). The recorded event "
                f"{outcome}. To keep both, pass tie_gap=, which moves the new one that much "
                "earlier."
            )
            warn(counting(text, "event", ids[rows]))
    if rules.precursor_states is None and overwritten.any():
        text = (
            "The new state overwrites {count} ({ids}). Name the states that it may replace in "
            f"precursor_states={rules.remedy}."
        )
        warn(counting(text, "later transition", ids[overwritten]))
    history = _History(
        states,
        np.where(replaced, current, state),
        np.where((upcoming >= 0) & precursor[following], upcoming, following),
        (event & ~overwritten) | made,
    )
    _report_revived(records, history, replaced)
    return history


def _report_revived(records: FollowUp, history: _History, replaced: Bools) -> None:
    reached = np.intersect1d(history.state[replaced], codes(records.data, "lex_next"))
    revived = [records.states[i] for i in reached if records.states[i] in records.absorbing]
    if revived:
        warn(
            f"Follow-up now goes on in {some(revived)}, which was absorbing. To end follow-up "
            "there, add .query() on lex_state, or give that time as the exit."
        )


def _split_states(
    history: _History, records: FollowUp, line: Timeline, precursor: Bools
) -> dict[State, State]:
    """Rename the states entered after a new one, as Dead(Ins). Returns their former names."""
    was = codes(records.data, "lex_state")
    changed = history.state != was
    source = latest(changed | line.first)
    been, via = changed[source], history.state[source]
    former: dict[State, State] = {}
    size = len(history.states)
    for now, old in ((history.state, was), (history.following, codes(records.data, "lex_next"))):
        rows = np.flatnonzero(been & ~precursor[old] & (now != via))
        pairs, pair = np.unique(now[rows] * size + via[rows], return_inverse=True)
        names = [f"{history.states[p // size]}({history.states[p % size]})" for p in pairs]
        former |= {name: history.states[p // size] for name, p in zip(names, pairs, strict=True)}
        history.states += [name for name in names if name not in history.states]
        now[rows] = np.array([history.states.index(name) for name in names], dtype=np.intp)[pair]
    return former


def _finish(
    records: FollowUp,
    line: Timeline,
    history: _History,
    labels: list[State],
    former: Mapping[State, State],
    rules: Rules,
    unseen: tuple[Ints, Ints, Floats],
) -> FollowUp:
    """Order the states, and bring clocks and counts in line with the new history."""
    layout, data = records.layout, records.data

    def widened(states: tuple[State, ...]) -> tuple[State, ...]:
        return (*states, *(new for new, old in former.items() if old in states))

    ends = widened(records.absorbing)
    order = _ordered(history.states, records, ends)
    if len(order) > len(records.states) and any(label not in records.states for label in labels):
        warn_if_alike(order)
    place = np.array([order.index(state) for state in history.states])
    new = state_columns(order, place[history.state], place[history.following], history.event)
    entered = frame(new)
    clocks = {name: states and widened(states) for name, states in layout.timescales.items()}
    for name, states in rules.restarts.items():
        clocks[name] = tuple(dict.fromkeys([*(clocks.get(name) or ()), *states]))
    rows, target, lag = unseen
    for name, restarts in clocks.items():
        if restarts:
            starts = np.isin(target, np.flatnonzero([s in restarts for s in history.states]))
            since = np.full(len(data), np.nan)
            np.fmin.at(since, rows[starts], lag[starts])
            unstarted = np.broadcast_to(np.nan, len(data))
            old = data[name].to_numpy() if name in layout.timescales else unstarted
            before = line.entries(data, layout.timescales.get(name))
            new[name] = line.retrace(old, before, line.entries(entered, restarts), since)
    counts = {name: widened(states) for name, states in layout.counts.items()}
    for name, states in counts.items():
        before = line.entries(data, layout.counts[name])
        new[name] = line.recount(data[name].to_numpy(), before, line.entries(entered, states))
    names = pd.unique(np.array(["lex_id", *clocks, *data.columns], dtype=object))
    layout = replace(
        records.layout,
        timescales=clocks,
        durations=layout.durations | set(rules.restarts),
        counts=counts,
        absorbing=layout.absorbing and tuple(s for s in ends if s not in labels),
        processes=layout.processes if len(order) == len(records.states) else {},
    )
    data = frame({name: new[name] if name in new else data[name] for name in names})
    return records.with_data(data, layout, records.persons())


def _ordered(states: list[State], records: FollowUp, absorbing: tuple[State, ...]) -> list[State]:
    """New transient states follow the last transient one; new absorbing ones come last."""
    old, new = records.states, states[len(records.states) :]
    place = max((i + 1 for i, state in enumerate(old) if state not in absorbing), default=0)
    living = [state for state in new if state not in absorbing]
    return [*old[:place], *living, *old[place:], *(state for state in new if state in absorbing)]
