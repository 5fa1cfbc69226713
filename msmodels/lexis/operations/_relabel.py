"""Renaming, pooling and reordering states."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msmodels._messages import some, unknown, warn
from msmodels.errors import MsmodelsError
from msmodels.lexis.construct._states import check_label, declared_order, warn_if_alike
from msmodels.lexis.records._frame import among, codes, state_columns, take
from msmodels.lexis.records._history import Timeline
from msmodels.lexis.records._layout import State
from msmodels.lexis.records._warnings import counting
from msmodels.numerics._arrays import Bools

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def relabel(lex: "Lexis", mapping: Any, states: Any, within: str | None) -> "Lexis":
    if within not in (None, "keep", "drop"):
        raise unknown("within rule", within, ("keep", "drop"))
    layout, data = lex._layout, lex.data
    mapping = mapping.to_dict() if isinstance(mapping, pd.Series) else mapping
    if not isinstance(mapping, Mapping):
        raise MsmodelsError("Map old states to new ones, as in {'Dead(Ins)': 'Dead'}.")
    one_process = any(mapping == own for own in layout.processes.values())
    among(lex.states, [] if one_process else list(mapping))
    new = {state: check_label(mapping.get(state, state)) for state in lex.states}
    order = list(dict.fromkeys(new.values()))
    order = order if states is None else declared_order(states, order)
    warn_if_alike(order)
    place = np.array([order.index(label) for label in new.values()], dtype=np.intp)
    state, following = place[codes(data, "lex_state")], place[codes(data, "lex_next")]
    event = _events_left(lex, state == following, within, one_process)
    result = lex._with(
        take(data, None, state_columns(order, state, following, event)),
        timescales={c: s and _renamed(s, new) for c, s in layout.timescales.items()},
        counts={name: _renamed(s, new) for name, s in layout.counts.items()},
        absorbing=layout.absorbing and _all_of(layout.absorbing, new),
        processes=_processes(layout.processes, new),
    )._of_persons(lex._persons())
    return _own_history(lex, result) if one_process else _retraced(lex, result)


def _events_left(lex: "Lexis", stays: Bools, within: str | None, one_process: bool) -> Bools:
    """Which events remain. ``stays`` marks the records that now end in their own state."""
    data = lex.data
    event, stayed = (
        data["lex_event"].to_numpy(),
        codes(data, "lex_state") == codes(data, "lex_next"),
    )
    doubtful, what = stays & ~stayed, "between the pooled states"
    if one_process:  # the other processes' moves are plainly not this one's
        event = event & ~doubtful
        doubtful, what = event & stayed, "within a joint state, which may be of any process"
    if within is None and doubtful.any():
        text = (
            f"Pooling removes {{count}} {what} ({{ids}}). Pass within='drop' to confirm, or "
            "within='keep' to keep them as moves within the state."
        )
        warn(counting(text, "transition", data["lex_id"][doubtful]))
    return event & (~doubtful | (within == "keep"))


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
    for name, own in processes.items():
        pairs = dict.fromkeys((new[old], own[old]) for old in own if old in new)
        if len(pairs) == len(dict(list(pairs))):
            kept[name] = dict(list(pairs))
    return kept


def _retraced(old: "Lexis", lex: "Lexis") -> "Lexis":
    """Clocks restart at, and counts count, the entries to the pooled states."""
    line, changed = Timeline.of(old), {}
    for name, states in {**lex._layout.timescales, **lex._layout.counts}.items():
        before = line.entries(old.data, {**old._layout.timescales, **old._layout.counts}[name])
        now = line.entries(lex.data, states)
        if (before != now).any():
            update = line.recount if name in lex._layout.counts else line.retrace
            changed[name] = update(old.data[name].to_numpy(), before, now)
    if not changed:
        return lex
    warn(
        f"The values of {some(changed)} have changed: they now follow the entries to the pooled "
        "states."
    )
    return lex._with(take(lex.data, None, changed))


def _own_history(old: "Lexis", lex: "Lexis") -> "Lexis":
    """One process of a combined model keeps the clocks and counts that its own events explain."""
    line, layout, foreign = Timeline.of(old), lex._layout, set()
    for name, states in layout.timescales.items():
        if (
            states
            and line.surprises(lex.data[name].to_numpy(), line.entries(lex.data, states)).any()
        ):
            foreign.add(name)
    for name, states in layout.counts.items():
        steps = np.diff(lex.data[name].to_numpy(), prepend=0)
        if (steps != line.entries(lex.data, states))[line.joined].any():
            foreign.add(name)
    return lex._with(
        lex.data.drop(columns=list(foreign)),
        timescales={c: s for c, s in layout.timescales.items() if c not in foreign},
        durations=layout.durations - foreign,
        breaks={c: b for c, b in layout.breaks.items() if c not in foreign},
        counts={c: s for c, s in layout.counts.items() if c not in foreign},
    )
