"""The transitions, records and events that ``from_state`` and ``to_state`` stand for."""

from typing import Any

import numpy as np

from msmodels._messages import some
from msmodels.errors import MsmodelsError
from msmodels.inputs._states import State, listed, state_code
from msmodels.lexis.records._follow_up import FollowUp
from msmodels.numerics._arrays import Bools, Ints


def choose_transitions(
    records: FollowUp, from_state: Any, to_state: Any
) -> tuple[tuple[State, State], ...]:
    """The transitions meant: those that occur, and any named for an origin that has none."""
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


def describe(transitions: tuple[tuple[State, State], ...]) -> str:
    """Transitions as messages name them."""
    return ", ".join(f"{origin} -> {destination}" for origin, destination in transitions)
