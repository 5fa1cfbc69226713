"""One event per person, several once-only events, and recurrent events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from msmodels._messages import some, unknown
from msmodels.errors import MsmodelsError
from msmodels.lexis.construct._states import check_label, read_labels, refuse_misspelt
from msmodels.lexis.operations._events import Rules, enter
from msmodels.lexis.records._frame import counted, firsts, name_ids, running_total
from msmodels.lexis.records._layout import State
from msmodels.lexis.records._moments import locate, person_times, read_dated
from msmodels.numerics._arrays import Ints

if TYPE_CHECKING:
    from msmodels.lexis._lexis import Lexis


def cut(lex: "Lexis", at: Any, to_state: State, rules: Rules, dayfirst: bool | None) -> "Lexis":
    times = person_times(lex, at, "at", dayfirst)
    size = len(times)
    return enter(lex, np.arange(size), times, np.zeros(size, dtype=np.intp), [to_state], rules)


def cut_many(
    lex: "Lexis", events: Any, ordered: bool, clocks: Any, rules: Rules, dayfirst: bool | None
) -> "Lexis":
    if not isinstance(events, Mapping) or not events:
        raise MsmodelsError("events must map each state to its times, as in {'Ins': 'doins'}.")
    names = list(events)
    for name in names:
        check_label(name)
    times = np.column_stack(
        [person_times(lex, at, f"the time of {name!r}", dayfirst) for name, at in events.items()]
    )
    moments = locate(lex, rules.timescale, np.arange(times.size) // len(names), times.ravel())
    person, which = np.divmod(moments.given, len(names))
    target, sequences = _sequences(person, which, len(names), ordered)
    labels = [_label([names[i] for i in sequence], ordered) for sequence in sequences]
    if len(set(labels)) < len(labels):
        raise MsmodelsError(f"The names {some(names)} make one label for two states. Rename one.")
    restarts = _new_clocks(clocks, names)
    if restarts and not ordered and len(names) > 1:
        raise MsmodelsError(
            "new_timescales needs ordered=True: otherwise entry to a state such as 'A+B' does not "
            "say which clock starts."
        )
    last = {label: names[sequence[-1]] for label, sequence in zip(labels, sequences, strict=True)}
    restarts = {c: tuple(s for s in labels if last[s] in given) for c, given in restarts.items()}
    at = times.ravel()[moments.given]
    return enter(lex, person, at, target, labels, replace(rules, clocks=restarts))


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


def _label(names: list[State], ordered: bool) -> State:
    return names[0] if len(names) == 1 else ("-" if ordered else "+").join(map(str, names))


def add_events(
    lex: "Lexis",
    table: Any,
    at: Any,
    to_state: Any,
    id: Any,
    clocks: Any,
    rules: Rules,
    dayfirst: bool | None,
) -> "Lexis":
    columns, person, times = read_dated(lex, table, at, id, "events", dayfirst)
    refuse_misspelt(columns, to_state, "to_state", lex.states)
    target, labels = read_labels(columns, to_state, "to_state", [])
    if (target < 0).any():
        raise MsmodelsError(
            f"to_state is missing for {counted((target < 0).sum(), 'event')} "
            f"({name_ids(columns.ids[target < 0])}). Correct or remove those rows."
        )
    order = sorted(labels, key=str)
    target = np.array([order.index(label) for label in labels], dtype=np.intp)[target]
    rules = replace(rules, clocks=_new_clocks(clocks, order))
    return enter(lex, person, times, target, order, rules)


def _new_clocks(clocks: Any, states: list[State]) -> dict[str, tuple[State, ...]]:
    """From {state: clock} to each clock's states."""
    if clocks is None:
        return {}
    if not isinstance(clocks, Mapping):
        raise MsmodelsError("new_timescales must map states to clocks, as in {'Ins': 'tIns'}.")
    for state in clocks:
        if state not in states:
            raise unknown("state in new_timescales", state, states)
    return {name: tuple(s for s in clocks if clocks[s] == name) for name in clocks.values()}
