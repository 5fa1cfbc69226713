"""The transitions, records and events that ``from_state`` and ``to_state`` stand for."""

from typing import Any

import numpy as np

from msmodels._messages import some, warn
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, as_pairs, listed, state_code
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.numerics._arrays import Bools, Ints


def choose_transitions(
    records: FollowUp, from_state: Any, to_state: Any, pairs: Any = None
) -> tuple[tuple[State, State], ...]:
    """The transitions meant: those that occur, and any named for an origin that has none.

    ``pairs`` names them one by one instead.
    """
    if pairs is not None:
        if from_state is not None or to_state is not None:
            raise MsmodelsError("Give either transitions=, or from_state and to_state.")
        return _named(records, pairs)
    origins, destinations = _states(records, from_state), _states(records, to_state)
    stacked = records.stacked
    seen = _pairs(records, "lex_next", records.data["lex_event"].to_numpy(dtype=bool))
    possible = _pairs(records, "lex_target", slice(None)) if stacked else seen
    leaving = [pair for pair in possible if origins is None or pair[0] in origins]
    if destinations is None:
        ends = list(dict.fromkeys(pair[1] for pair in leaving))
        absorbing = [state for state in ends if state in records.absorbing]
        destinations = ends if stacked or len(ends) == 1 else absorbing
        if leaving and not destinations:
            raise MsmodelsError(
                f"None of the transitions {describe(tuple(leaving))} ends in an absorbing state. "
                "Say which to model with from_state= and to_state=."
            )
    chosen = [pair for pair in leaving if pair[1] in destinations]
    if set(chosen).isdisjoint(seen):
        raise MsmodelsError(
            f"There are no events from {some(origins) if origins else 'any state'} to "
            f"{some(destinations) or 'any state'} to fit. The records hold: "
            f"{describe(tuple(seen)) or 'no transitions'}."
        )
    for origin in [] if stacked else origins or []:
        if all(pair[0] != origin for pair in chosen):
            if not (records.data["lex_state"] == origin).any():
                raise MsmodelsError(f"Nobody is followed in {origin!r}: take it out of from_state.")
            others = [state for state in destinations if state != origin]
            chosen += [(origin, state) for state in others or destinations]
    return tuple(chosen)


def _named(records: FollowUp, given: Any) -> tuple[tuple[State, State], ...]:
    states = records.states
    pairs = tuple(
        (states[state_code(a, states)], states[state_code(b, states)]) for a, b in as_pairs(given)
    )
    seen = tuple(_pairs(records, "lex_next", records.data["lex_event"].to_numpy(dtype=bool)))
    held = f"The records hold: {describe(seen) or 'no transitions'}."
    followed = _pairs(records, "lex_target" if records.stacked else "lex_state", slice(None))
    if idle := tuple((a, b) for a, b in pairs if (a, b if records.stacked else a) not in followed):
        raise MsmodelsError(f"Nobody is at risk of {describe(idle)}. {held}")
    if (absent := tuple(pair for pair in pairs if pair not in seen)) == pairs:
        raise MsmodelsError(f"There are no events of {describe(pairs)} to fit. {held}")
    if absent:
        warn(f"There are no events of {describe(absent)}, but its time at risk counts. {held}")
    return pairs


def _states(records: FollowUp, given: Any) -> list[State] | None:
    if given is None:
        return None
    states = records.states
    labels = listed(given, states)
    if not labels:
        raise MsmodelsError("from_state and to_state each need at least one state, or None.")
    return list(dict.fromkeys(states[state_code(label, states)] for label in labels))


def _codes(records: FollowUp, column: str) -> Ints:
    """Each record's state in this column, by its place in ``records.states``."""
    labels = records.data[column].astype("category").array
    places = {state: i for i, state in enumerate(records.states)}
    return np.array([places[label] for label in labels.categories], dtype=np.intp)[labels.codes]


def _pairs(records: FollowUp, column: str, rows: Bools | slice) -> list[tuple[State, State]]:
    states = records.states
    found = np.unique(
        _codes(records, "lex_state")[rows] * len(states) + _codes(records, column)[rows]
    )
    return [(states[code // len(states)], states[code % len(states)]) for code in found]


def at_risk_of(
    records: FollowUp, transitions: tuple[tuple[State, State], ...]
) -> tuple[Bools, Bools]:
    """Which records are at risk of these transitions, and which end in one."""
    states = records.states
    modelled = np.zeros((len(states), len(states)), dtype=bool)
    for pair in transitions:
        modelled[states.index(pair[0]), states.index(pair[1])] = True
    origin, following = _codes(records, "lex_state"), _codes(records, "lex_next")
    event = records.data["lex_event"].to_numpy(dtype=bool) & modelled[origin, following]
    if records.stacked:
        target = _codes(records, "lex_target")
        at_risk, event = modelled[origin, target], event & (target == following)
    else:
        at_risk = (modelled.sum(axis=1) > 0)[origin]
    return at_risk, event


def stacked_at_risk(
    records: FollowUp, transitions: tuple[tuple[State, State], ...]
) -> tuple[Ints, Ints, Bools]:
    """Each record once for each transition that it is at risk of: its row, that one, the event."""
    states = records.states
    origins, targets = np.array([[states.index(state) for state in pair] for pair in transitions]).T
    at_risk = _codes(records, "lex_state")[:, None] == origins
    if records.stacked:
        at_risk &= _codes(records, "lex_target")[:, None] == targets
    rows, number = np.nonzero(at_risk)
    event = records.data["lex_event"].to_numpy(dtype=bool)[rows]
    return rows, number, event & (_codes(records, "lex_next")[rows] == targets[number])


def describe(transitions: tuple[tuple[State, State], ...]) -> str:
    """Transitions as messages name them."""
    return ", ".join(f"{origin} -> {destination}" for origin, destination in transitions)
