"""Renaming, pooling and reordering states."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, as_state, state_mask
from msmodels.lexis.construct._states import declared_order, warn_if_alike
from msmodels.lexis.records._follow_up import FollowUp, Timeline
from msmodels.lexis.records._frame import codes, state_columns, take
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Bools


def relabel(records: FollowUp, mapping: object, states: Any, within: str | None) -> FollowUp:
    records.refuse_stacked("relabel")
    if within not in (None, "keep", "drop"):
        raise unknown("within rule", within, ("keep", "drop"))
    layout, data = records.layout, records.data
    mapping = mapping.to_dict() if isinstance(mapping, pd.Series) else mapping
    if not isinstance(mapping, Mapping):
        raise MsmodelsError("Map old states to new ones, as in {'Dead(Ins)': 'Dead'}.")
    one_process = any(mapping == labels for labels in layout.processes.values())
    state_mask([] if one_process else list(mapping), records.states)
    new = {state: as_state(mapping.get(state, state)) for state in records.states}
    order = list(dict.fromkeys(new.values()))
    order = order if states is None else declared_order(states, order)
    warn_if_alike(order)
    place = np.array([order.index(label) for label in new.values()], dtype=np.intp)
    state, following = place[codes(data, "lex_state")], place[codes(data, "lex_next")]
    event = _events_left(records, state == following, within, one_process)
    relabelled = take(data, None, state_columns(order, state, following, event))
    layout = replace(
        records.layout,
        timescales={c: s and _renamed(s, new) for c, s in layout.timescales.items()},
        counts={name: _renamed(s, new) for name, s in layout.counts.items()},
        absorbing=layout.absorbing and _all_of(layout.absorbing, new),
        processes=_processes(layout.processes, new),
    )
    result = records.with_data(relabelled, layout, records.persons())
    return _of_one_process(records, result) if one_process else _retraced(records, result)


def _events_left(records: FollowUp, stays: Bools, within: str | None, one_process: bool) -> Bools:
    """Which events remain. ``stays`` marks the records that now end in their own state."""
    data = records.data
    event, stayed = (
        data["lex_event"].to_numpy(),
        codes(data, "lex_state") == codes(data, "lex_next"),
    )
    ambiguous, what = stays & ~stayed, "between the pooled states"
    if one_process:  # the other processes' moves are plainly not this one's
        event = event & ~ambiguous
        ambiguous, what = event & stayed, "within a joint state, which may be of any process"
    if within is None and ambiguous.any():
        text = (
            f"Pooling removes {{count}} {what} ({{ids}}). Pass within='drop' to confirm, or "
            "within='keep' to keep them as moves within the state."
        )
        warn(counting(text, "transition", data["lex_id"][ambiguous]))
    return event & (~ambiguous | (within == "keep"))


def _renamed(states: tuple[State, ...], new: Mapping[State, State]) -> tuple[State, ...]:
    return tuple(dict.fromkeys(new[state] for state in states if state in new))


def _all_of(states: tuple[State, ...], new: Mapping[State, State]) -> tuple[State, ...]:
    """The new states that pool nothing but the given ones."""
    mixed = {label for old, label in new.items() if old not in states}
    return tuple(label for label in _renamed(states, new) if label not in mixed)


def _processes(
    processes: Mapping[str, Mapping[State, State]], new: Mapping[State, State]
) -> dict[str, dict[State, State]]:
    """The processes whose state can still be read from the new labels."""
    kept = {}
    for name, labels in processes.items():
        pairs = dict.fromkeys((new[old], labels[old]) for old in labels if old in new)
        if len(pairs) == len(dict(list(pairs))):
            kept[name] = dict(list(pairs))
    return kept


def _retraced(old: FollowUp, records: FollowUp) -> FollowUp:
    """Clocks restart at, and counts count, the entries to the pooled states."""
    line, changed = Timeline.of(old), {}
    for name, states in {**records.layout.timescales, **records.layout.counts}.items():
        before = line.entries(old.data, {**old.layout.timescales, **old.layout.counts}[name])
        now = line.entries(records.data, states)
        if (before != now).any():
            update = line.recount if name in records.layout.counts else line.retrace
            changed[name] = update(old.data[name].to_numpy(), before, now)
    if not changed:
        return records
    warn(
        f"The values of {some(changed)} have changed: they now follow the entries to the pooled "
        "states."
    )
    return records.with_data(take(records.data, None, changed))


def _of_one_process(old: FollowUp, records: FollowUp) -> FollowUp:
    """One process of a combined model keeps the clocks and counts that its own events explain."""
    line, layout, others = Timeline.of(old), records.layout, set()
    for name, states in layout.timescales.items():
        if (
            states
            and line.jumps(records.data[name].to_numpy(), line.entries(records.data, states)).any()
        ):
            others.add(name)
    for name, states in layout.counts.items():
        steps = np.diff(records.data[name].to_numpy(), prepend=0)
        if (steps != line.entries(records.data, states))[line.joined].any():
            others.add(name)
    layout = replace(
        records.layout,
        timescales={c: s for c, s in layout.timescales.items() if c not in others},
        durations=layout.durations - others,
        breaks={c: b for c, b in layout.breaks.items() if c not in others},
        counts={c: s for c, s in layout.counts.items() if c not in others},
    )
    return records.with_data(records.data.drop(columns=list(others)), layout)
